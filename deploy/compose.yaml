# Two nodes on one Redis, in plain HTTP on this machine's loopback: put a proxy with TLS in front.
# The variables come from the file .env beside this one. Keep it: the keys do not open without SEAL_SECRET.
name: ams

x-node: &node
  build: ..
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: unless-stopped
  stop_grace_period: 15s
  depends_on: [redis]
  environment:
    AMS_LISTEN: 0.0.0.0:10200
    AMS_INTERNAL_LISTEN: 0.0.0.0:10201
    AMS_ALLOW_PLAINTEXT: "true"
    AMS_REDIS_URL: redis://redis:6379/0
    AMS_REDIS_PASSWORD: ${REDIS_PASSWORD:?set REDIS_PASSWORD in .env}
    AMS_KEY_ROTATION_SEAL_SECRET: ${SEAL_SECRET:?set SEAL_SECRET in .env}

services:
  node1:
    <<: *node
    ports: ["127.0.0.1:10200:10200", "127.0.0.1:10201:10201"]
  node2:
    <<: *node
    ports: ["127.0.0.1:10210:10200", "127.0.0.1:10211:10201"]
  redis:
    image: redis:7
    restart: unless-stopped
    command: [redis-server, --appendonly, "yes", --appendfsync, always, --maxmemory-policy, noeviction, --requirepass, "${REDIS_PASSWORD}"]
    volumes: ["redis:/data"]

volumes:
  redis:
