# Two nodes on one PostgreSQL, in plain HTTP on this machine's loopback: put a proxy with TLS in front.
# The variables come from the file .env beside this one. Keep it: the keys do not open without SEAL_SECRET.
name: ams

x-node: &node
  build: ..
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: unless-stopped
  stop_grace_period: 15s
  depends_on: {postgres: {condition: service_healthy}}
  environment:
    AMS_LISTEN: 0.0.0.0:10200
    AMS_INTERNAL_LISTEN: 0.0.0.0:10201
    AMS_ALLOW_PLAINTEXT: "true"
    AMS_POSTGRES_URL: postgres://ams:${POSTGRES_PASSWORD:?set POSTGRES_PASSWORD in .env}@postgres:5432/ams?sslmode=disable
    AMS_KEY_ROTATION_SEAL_SECRET: ${SEAL_SECRET:?set SEAL_SECRET in .env}

services:
  node1:
    <<: *node
    ports: ["127.0.0.1:10200:10200", "127.0.0.1:10201:10201"]
  node2:
    <<: *node
    ports: ["127.0.0.1:10210:10200", "127.0.0.1:10211:10201"]
  postgres:
    image: postgres:15
    restart: unless-stopped
    environment:
      POSTGRES_USER: ams
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD}
    healthcheck: {test: [CMD, pg_isready, --host, 127.0.0.1, --username, ams], interval: 2s, retries: 30}
    volumes: ["postgres:/var/lib/postgresql/data"]

volumes:
  postgres:
