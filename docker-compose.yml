# docker compose up --build --scale worker=4

x-cacheplace: &cacheplace
  build: .
  init: true
  restart: unless-stopped
  environment:
    CACHEPLACE_REDIS_URL: redis://redis:6379/0
    CACHEPLACE_API_KEYS: ${CACHEPLACE_API_KEYS:-}
    CACHEPLACE_LOG_FORMAT: ${CACHEPLACE_LOG_FORMAT:-text}
  depends_on:
    redis:
      condition: service_healthy

services:
  api:
    <<: *cacheplace
    command: ["serve", "--workers", "0"]
    ports:
      # Loopback only. Set CACHEPLACE_API_KEYS before you publish it further.
      - "127.0.0.1:8000:8000"

  worker:
    <<: *cacheplace
    command: ["worker"]
    # The image's check asks the API, which a worker does not run.
    healthcheck:
      disable: true

  redis:
    image: redis:7-alpine
    restart: unless-stopped
    # The append-only file holds everything. Snapshots are off, since one that fails would stop all writes.
    command: [
      "redis-server", "--appendonly", "yes", "--appendfsync", "always",
      "--save", "", "--stop-writes-on-bgsave-error", "no",
      "--maxmemory", "${CACHEPLACE_MAX_STORE_BYTES:-2147483648}", "--maxmemory-policy", "noeviction",
    ]
    volumes:
      - jobs:/data
    healthcheck:
      test: ["CMD", "redis-cli", "-e", "ping"]
      interval: 5s
      start_period: 1m

volumes:
  jobs:
