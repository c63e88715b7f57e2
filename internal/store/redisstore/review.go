package redisstore

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"strconv"
	"strings"
)

// oldestVersion is the first major version of Redis that has every command used here.
const oldestVersion = 6

var errTooOld = errors.New("AMS needs Redis 6.0 or later")

func (s *Server) checkVersion(ctx context.Context) error {
	info := s.client().InfoMap(ctx, "server")
	if info.Err() != nil {
		return info.Err()
	}
	version := info.Item("Server", "redis_version")
	text, _, _ := strings.Cut(version, ".")
	if major, err := strconv.Atoi(text); err == nil && major < oldestVersion {
		return fmt.Errorf("this server is version %.20s, and %w", version, errTooOld)
	}
	return nil
}

// Review implements shared.Link.
func (s *Server) Review(ctx context.Context) {
	info, err := s.client().InfoMap(ctx).Result()
	if err != nil {
		s.log.Warn("cannot read Redis's settings; check that it has appendonly yes and maxmemory-policy noeviction", "error", err)
		return
	}
	if policy := info["Memory"]["maxmemory_policy"]; strings.HasPrefix(policy, "allkeys") {
		s.log.Warn("Redis's eviction policy can drop deletions, users and lists; set maxmemory-policy noeviction", slog.String("policy", policy))
	}
	if info["Persistence"]["aof_enabled"] != "1" {
		s.log.Warn("Redis has no append-only persistence, so its restart loses recent users and lists; set appendonly yes")
		return
	}
	switch settings, err := s.client().ConfigGet(ctx, "appendfsync").Result(); settings["appendfsync"] {
	case "always":
	case "":
		s.log.Warn("Redis's CONFIG is closed to this node, so the durability check could not run; see yourself that appendfsync is always", "error", err)
	default:
		s.log.Warn("a power cut can cost Redis its latest writes; set appendfsync always", slog.String("appendfsync", settings["appendfsync"]))
	}
}

// warnOfReplicas is called whenever the number of replicas has changed.
func (s *Server) warnOfReplicas() {
	if s.replicas > int64(s.options.MinReplicas) {
		s.log.Warn("Redis has more replicas than redis.min_replicas, so a failover, even a planned one, can pick one that lacks "+
			"acknowledged users and lists; set redis.min_replicas to the number that can become master",
			slog.Int64("replicas", s.replicas), slog.Int("min_replicas", s.options.MinReplicas))
	}
}
