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
func (s *Server) Review(ctx context.Context) (warnings []string) {
	info, err := s.client().InfoMap(ctx).Result()
	if err != nil {
		const unreadable = "cannot read Redis's settings; " +
			"check that it has appendonly yes and maxmemory-policy noeviction: "
		return []string{unreadable + err.Error()}
	}
	if policy := info["Memory"]["maxmemory_policy"]; strings.HasPrefix(policy, "allkeys") {
		warnings = append(warnings,
			"Redis's eviction policy "+policy+" can drop deletions, users and lists; set maxmemory-policy noeviction")
	}
	if replicas, _ := strconv.Atoi(info["Replication"]["connected_slaves"]); replicas > s.options.MinReplicas {
		warnings = append(warnings, moreReplicas)
	}
	if info["Persistence"]["aof_enabled"] != "1" {
		return append(warnings,
			"Redis has no append-only persistence, so its restart loses recent users and lists; set appendonly yes")
	}
	switch s.client().ConfigGet(ctx, "appendfsync").Val()["appendfsync"] {
	case "always":
	case "":
		warnings = append(warnings, "Redis's CONFIG is closed to this node, so the durability check could not run; "+
			"see yourself that appendfsync is always")
	default:
		warnings = append(warnings, "a power cut can cost Redis its latest writes; set appendfsync always")
	}
	return warnings
}

const moreReplicas = "Redis has more replicas than redis.min_replicas, so a failover, even a planned one, " +
	"can pick one that lacks acknowledged users and lists; set redis.min_replicas to the number that can become master"

// warnOfReplicas is called whenever the number of replicas has changed.
func (s *Server) warnOfReplicas() {
	if s.replicas > int64(s.options.MinReplicas) {
		s.log.Warn(moreReplicas,
			slog.Int64("replicas", s.replicas), slog.Int("min_replicas", s.options.MinReplicas))
	}
}
