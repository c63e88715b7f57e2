#!/usr/bin/env bash
# Runs all benchmarks, in about half an hour. Needs Linux, two idle cores, wrk, nginx, PostgreSQL, PgBouncer and redis-server.
# Arguments go to those of the built binary: -bench REGEXP, -rounds N, -seconds N, -storm-seconds N, and for a peer
# -peer-url URL -peer-client ID [-peer-scope SCOPE] [-peer-pid PID] [-peer-tls-url URL], with its secret in PEER_SECRET.
set -euo pipefail
cd "$(dirname "$0")/.."
go test -p 1 -run '^$' -bench . ./revocation ./verifier ./internal/rules ./internal/logging ./internal/logging/pseudonym
go test ./internal/e2e -run '^$' -bench . -benchtime 1x -timeout 1h "$@"
