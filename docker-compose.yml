# An origin, a controller, six cells, and a load generator that replays a trace and prints its result.
# docs/deploying.md lists the variables that change it.

x-service: &service
  image: ${IMAGE:-cellcache:local}
  pull_policy: never
  init: true
  stop_grace_period: 30s
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

# In bash, since the image has no curl, and starting Python every few seconds in every container adds up.
x-probe: &probe >-
  exec 3<>/dev/tcp/127.0.0.1/8000 && printf 'GET %s HTTP/1.0\r\n\r\n' "$$0" >&3 && head -n 1 <&3 | grep -q ' 200 '

x-healthcheck: &healthcheck
  test: [CMD, bash, -c, *probe, /_cellcache/health]
  interval: 5s
  timeout: 10s
  start_period: 3m

x-cell: &cell
  <<: *service
  command: [serve, cell]
  healthcheck: *healthcheck
  depends_on:
    controller: {condition: service_healthy}

x-cell-environment: &cell-environment
  CELLCACHE_CONTROLLER: http://controller:8000
  CELLCACHE_TOKEN_FILE: /run/cellcache/token
  CELLCACHE_CAPACITY: ${CAPACITY:-32MiB}

services:
  origin:
    <<: *service
    # The one build. The other services use its image.
    pull_policy: build
    build:
      context: .
      args:
        BASE_IMAGE: ${BASE_IMAGE:-python:3.13-slim}
    command: [serve, origin, --media, /media]
    healthcheck: *healthcheck
    ports: ["127.0.0.1:${ORIGIN_PORT:-8007}:8000"]
    volumes: ["${MEDIA:-media}:/media:ro"]

  controller:
    <<: *service
    command: [serve, controller]
    environment:
      CELLCACHE_ORIGIN: ${ORIGIN:-http://origin:8000}
      CELLCACHE_STRATEGY: ${STRATEGY:-adaptive}
      CELLCACHE_DATABASE: ${DATABASE:-}
      # Made at the first start, and read by the others.
      CELLCACHE_TOKEN_FILE: /run/cellcache/token
    healthcheck:
      <<: *healthcheck
      test: [CMD, bash, -c, *probe, /health]
    depends_on: [origin]
    ports: ["127.0.0.1:${CONTROLLER_PORT:-8000}:8000"]
    volumes: ["controller:/var/lib/cellcache", "token:/run/cellcache"]

  cell-1:
    <<: *cell
    environment:
      <<: *cell-environment
      CELLCACHE_ID: cell-1
      CELLCACHE_PEER_URL: http://cell-1:8000
      CELLCACHE_PUBLIC_URL: http://127.0.0.1:${CELL_1_PORT:-8001}
    ports: ["127.0.0.1:${CELL_1_PORT:-8001}:8000"]
    volumes: ["cell-1:/var/lib/cellcache", "token:/run/cellcache:ro"]

  cell-2:
    <<: *cell
    environment:
      <<: *cell-environment
      CELLCACHE_ID: cell-2
      CELLCACHE_PEER_URL: http://cell-2:8000
      CELLCACHE_PUBLIC_URL: http://127.0.0.1:${CELL_2_PORT:-8002}
    ports: ["127.0.0.1:${CELL_2_PORT:-8002}:8000"]
    volumes: ["cell-2:/var/lib/cellcache", "token:/run/cellcache:ro"]

  cell-3:
    <<: *cell
    environment:
      <<: *cell-environment
      CELLCACHE_ID: cell-3
      CELLCACHE_PEER_URL: http://cell-3:8000
      CELLCACHE_PUBLIC_URL: http://127.0.0.1:${CELL_3_PORT:-8003}
    ports: ["127.0.0.1:${CELL_3_PORT:-8003}:8000"]
    volumes: ["cell-3:/var/lib/cellcache", "token:/run/cellcache:ro"]

  cell-4:
    <<: *cell
    environment:
      <<: *cell-environment
      CELLCACHE_ID: cell-4
      CELLCACHE_PEER_URL: http://cell-4:8000
      CELLCACHE_PUBLIC_URL: http://127.0.0.1:${CELL_4_PORT:-8004}
    ports: ["127.0.0.1:${CELL_4_PORT:-8004}:8000"]
    volumes: ["cell-4:/var/lib/cellcache", "token:/run/cellcache:ro"]

  cell-5:
    <<: *cell
    environment:
      <<: *cell-environment
      CELLCACHE_ID: cell-5
      CELLCACHE_PEER_URL: http://cell-5:8000
      CELLCACHE_PUBLIC_URL: http://127.0.0.1:${CELL_5_PORT:-8005}
    ports: ["127.0.0.1:${CELL_5_PORT:-8005}:8000"]
    volumes: ["cell-5:/var/lib/cellcache", "token:/run/cellcache:ro"]

  cell-6:
    <<: *cell
    environment:
      <<: *cell-environment
      CELLCACHE_ID: cell-6
      CELLCACHE_PEER_URL: http://cell-6:8000
      CELLCACHE_PUBLIC_URL: http://127.0.0.1:${CELL_6_PORT:-8006}
    ports: ["127.0.0.1:${CELL_6_PORT:-8006}:8000"]
    volumes: ["cell-6:/var/lib/cellcache", "token:/run/cellcache:ro"]

  loadgen:
    <<: *service
    entrypoint: [sh, -ec]
    command:
      - |
        cellcache generate --requests 3000 --objects 1500 --users 300 --size 256KiB --output /tmp/trace.csv
        exec cellcache replay /tmp/trace.csv --network peer --origin http://origin:8000
    environment:
      CELLCACHE_CONTROLLER: http://controller:8000
      CELLCACHE_TOKEN_FILE: /run/cellcache/token
    depends_on:
      origin: {condition: service_healthy}
      cell-1: {condition: service_healthy}
      cell-2: {condition: service_healthy}
      cell-3: {condition: service_healthy}
      cell-4: {condition: service_healthy}
      cell-5: {condition: service_healthy}
      cell-6: {condition: service_healthy}
    volumes: ["token:/run/cellcache:ro"]

  prometheus:
    profiles: [prometheus]
    image: ${PROMETHEUS_IMAGE:-prom/prometheus:v3.5.0}
    ports: ["127.0.0.1:${PROMETHEUS_PORT:-9090}:9090"]
    volumes: ["./deploy/prometheus:/etc/prometheus:ro", "prometheus:/prometheus"]

  postgres:
    profiles: [postgres]
    image: ${POSTGRES_IMAGE:-postgres:17}
    environment:
      POSTGRES_USER: cellcache
      # Its port is not published: only this project's containers reach it.
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:-cellcache}
    healthcheck:
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, cellcache]
      interval: 2s
      retries: 60
    volumes: ["postgres:/var/lib/postgresql/data"]

volumes:
  token:
  media:
  controller:
  cell-1:
  cell-2:
  cell-3:
  cell-4:
  cell-5:
  cell-6:
  prometheus:
  postgres:
