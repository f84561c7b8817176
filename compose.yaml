# An API, two workers and Redis on one machine: docker compose up --build
# More workers: docker compose up --scale worker=4
x-pnlsca: &pnlsca
  build: .
  environment:
    PNLSCA_REDIS_URL: redis://redis:6379/0
    PNLSCA_STORAGE_URL: /shared
    PNLSCA_API_KEYS: ${PNLSCA_API_KEYS:-}
    PNLSCA_WEBHOOK_HOSTS: ${PNLSCA_WEBHOOK_HOSTS:-}
    PNLSCA_WEBHOOK_SECRET: ${PNLSCA_WEBHOOK_SECRET:-}
  volumes:
    - files:/shared
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  init: true
  restart: unless-stopped
  stop_grace_period: 30s  # above PNLSCA_DRAIN_SECONDS
  cpus: 2
  depends_on:
    redis:
      condition: service_healthy

services:
  api:
    <<: *pnlsca
    command: [serve]
    ports:
      - 127.0.0.1:8000:8000

  worker:
    <<: *pnlsca
    command: [worker]
    deploy:
      replicas: 2

  redis:
    image: redis:7.2.12-alpine
    # A job that got its 202 must be on disk, and must never be evicted.
    command: [redis-server, --appendonly, "yes", --appendfsync, always, --maxmemory-policy, noeviction]
    volumes:
      - redis:/data
    restart: unless-stopped
    healthcheck:
      test: [CMD, redis-cli, ping]
      interval: 2s

volumes:
  files:
  redis:
