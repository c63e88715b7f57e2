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

func (b *Backend) checkVersion(ctx context.Context) error {
	info := b.client().InfoMap(ctx, "server")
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

// warnOfRisks names the settings of Redis that would lose data.
func (b *Backend) warnOfRisks(ctx context.Context) {
	info, err := b.client().InfoMap(ctx).Result()
	if err != nil {
		b.log.Warn("cannot read Redis's settings; check that it has appendonly yes and maxmemory-policy noeviction", "error", err)
		return
	}
	if policy := info["Memory"]["maxmemory_policy"]; strings.HasPrefix(policy, "allkeys") {
		b.log.Warn("Redis's eviction policy can drop deletions, users and lists; set maxmemory-policy noeviction", slog.String("policy", policy))
	}
	if info["Persistence"]["aof_enabled"] != "1" {
		b.log.Warn("Redis has no append-only persistence, so its restart loses recent users and lists; set appendonly yes")
		return
	}
	switch settings, err := b.client().ConfigGet(ctx, "appendfsync").Result(); settings["appendfsync"] {
	case "always":
	case "":
		b.log.Warn("Redis's CONFIG is closed to this node, so the durability check could not run; see yourself that appendfsync is always", "error", err)
	default:
		b.log.Warn("a power cut can cost Redis its latest writes; set appendfsync always", slog.String("appendfsync", settings["appendfsync"]))
	}
}

// warnOfReplicas is called whenever the number of replicas has changed.
func (b *Backend) warnOfReplicas(replicas int64) {
	if replicas > int64(b.options.MinReplicas) {
		b.log.Warn("Redis has more replicas than redis.min_replicas, so a failover, even a planned one, can pick one that lacks "+
			"acknowledged users and lists; set redis.min_replicas to the number that can become master",
			slog.Int64("replicas", replicas), slog.Int("min_replicas", b.options.MinReplicas))
	}
}
