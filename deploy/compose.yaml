# Two nodes on one Redis, in plain HTTP on this machine's loopback: put a proxy with TLS in front.
name: ams

x-ams: &ams
  build: ..
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  environment:
    AMS_LISTEN: 0.0.0.0:10200
    AMS_INTERNAL_LISTEN: 0.0.0.0:10201
    AMS_ALLOW_PLAINTEXT: "true"
    AMS_REDIS_URL: redis://redis:6379/0
    AMS_REDIS_PASSWORD: ${REDIS_PASSWORD:?set REDIS_PASSWORD}

x-node: &node
  <<: *ams
  restart: unless-stopped
  stop_grace_period: 15s
  volumes: ["settings:/var/lib/ams:ro"]
  depends_on:
    redis: {condition: service_started}
    rotate: {condition: service_completed_successfully}

services:
  # Makes the first key and the settings file that both nodes read. Run it daily to rotate.
  rotate:
    <<: *ams
    command: [keys, rotate, --if-older-than, 720h]
    volumes: ["settings:/var/lib/ams"]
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
  settings:
  redis:
