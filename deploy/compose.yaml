# Two nodes on one PostgreSQL, in plain HTTP on this machine's loopback: put a proxy with TLS in front.
# make-env.sh saves the variables in the file .env beside this one. Keep it: the keys do not open without SEAL_SECRET.
name: ams

x-ams: &ams
  build: ..
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-node: &node
  <<: *ams
  restart: unless-stopped
  # The longest shutdown_delay, 10 s for the requests in flight, and 5 s to spare.
  stop_grace_period: 135s
  depends_on:
    postgres: {condition: service_healthy}
    guard: {condition: service_completed_successfully}
  environment: &settings
    # Each node keeps the removals that it has seen in a volume of its own, and writes them back after a restore.
    AMS_DATA_DIR: /var/lib/ams-node
    AMS_LISTEN: 0.0.0.0:10200
    AMS_INTERNAL_LISTEN: 0.0.0.0:10201
    AMS_ALLOW_PLAINTEXT: "true"
    AMS_TOKEN_ISSUER: ${ISSUER:?run deploy/make-env.sh, and read docs/upgrading.md if you had Redis}
    # A proxy on this machine comes in through the network's gateway.
    AMS_TRUSTED_PROXIES: ${NETWORK:-172.30.102}.1
    AMS_SHUTDOWN_DELAY: ${SHUTDOWN_DELAY:-10s}
    AMS_POSTGRES_URL: postgres://ams:${POSTGRES_PASSWORD:?run deploy/make-env.sh}@postgres:5432/ams?sslmode=disable
    AMS_KEY_ROTATION_SEAL_SECRET: ${SEAL_SECRET:?run deploy/make-env.sh}

services:
  node1:
    <<: *node
    ports: ["127.0.0.1:10200:10200", "127.0.0.1:10201:10201"]
    volumes: ["settings:/var/lib/ams:ro,nocopy", "node1:/var/lib/ams-node"]
  node2:
    <<: *node
    ports: ["127.0.0.1:10210:10200", "127.0.0.1:10211:10201"]
    volumes: ["settings:/var/lib/ams:ro,nocopy", "node2:/var/lib/ams-node"]
  postgres:
    image: postgres:15
    restart: unless-stopped
    environment:
      POSTGRES_USER: ams
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD}
    healthcheck: {test: [CMD, pg_isready, --host, 127.0.0.1, --username, ams], interval: 2s, retries: 30}
    volumes: ["postgres:/var/lib/postgresql/data"]
  # Keeps the nodes from starting on an empty PostgreSQL while the users are still in Redis.
  guard:
    image: postgres:15
    network_mode: none
    volumes: ["redis:/redis:ro"]
    entrypoint:
      - sh
      - -ec
      - |
        files=$$(ls /redis)
        if [ -n "$$files" ] && [ ! -e /redis/moved ]; then
          echo "The users are still in Redis. Move them as docs/upgrading.md says." >&2
          exit 1
        fi

  # "docker compose run --rm move" runs these four in order.
  redis:
    profiles: [move]
    image: redis:7
    networks: [move]
    command: [redis-server, --appendonly, "yes", --appendfsync, always, --maxmemory-policy, noeviction]
    healthcheck: {test: [CMD-SHELL, "redis-cli ping | grep -q PONG"], interval: 2s, retries: 300}
    volumes: ["redis:/data"]
  move-backup:
    <<: *ams
    profiles: [move]
    networks: [move]
    depends_on: {redis: {condition: service_healthy}}
    command: [backup, /var/lib/ams/redis.backup, --config, /etc/ams/from-redis.yaml]
    volumes: &moving ["move:/var/lib/ams", "./from-redis.yaml:/etc/ams/from-redis.yaml:ro"]
  move-restore:
    <<: *ams
    profiles: [move]
    networks: [default, move]
    depends_on:
      postgres: {condition: service_healthy}
      move-backup: {condition: service_completed_successfully}
    environment: *settings
    command: [restore, /var/lib/ams/redis.backup, --moved-from, /etc/ams/from-redis.yaml]
    volumes: *moving
  move:
    profiles: [move]
    image: postgres:15
    network_mode: none
    depends_on: {move-restore: {condition: service_completed_successfully}}
    volumes: ["redis:/redis"]
    entrypoint: [touch, /redis/moved]

networks:
  default:
    ipam:
      config:
        - subnet: ${NETWORK:-172.30.102}.0/24
          gateway: ${NETWORK:-172.30.102}.1
  # Redis has no password here, so only the move can reach it.
  move: {internal: true}

volumes:
  settings:
  node1:
  node2:
  postgres:
  redis:
  move:
