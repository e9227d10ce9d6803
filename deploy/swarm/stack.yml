# A controller, and a cell on every node. See docs/deploying.md.
version: "3.9"

x-service: &service
  image: ${IMAGE:?set IMAGE to the cellcache image in your registry}
  init: true
  stop_grace_period: 30s
  cap_drop: [ALL]
  secrets:
    - {source: cellcache-token, target: token, uid: "10001", gid: "10001", mode: 0400}

services:
  controller:
    <<: *service
    command: [serve, controller]
    environment:
      CELLCACHE_ORIGIN: ${ORIGIN:?set ORIGIN to the URL of your origin}
      CELLCACHE_DATABASE: ${DATABASE:-}
      CELLCACHE_TOKEN_FILE: /run/secrets/token
    healthcheck:
      test: [CMD, python, -S, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:8000/health')"]
      interval: 10s
      start_period: 1m
    ports: ["8000:8000"]
    volumes: ["controller:/var/lib/cellcache"]
    deploy:
      # More than one replica needs DATABASE. SQLite lies in a volume of one node, hence the label.
      replicas: ${CONTROLLERS:-1}
      placement:
        constraints: [node.labels.cellcache.controller == true]

  cell:
    <<: *service
    command: [serve, cell]
    environment:
      CELLCACHE_ID: "{{.Node.Hostname}}"
      CELLCACHE_PUBLIC_URL: "http://{{.Node.Hostname}}:8001"
      CELLCACHE_PEER_URL: "http://{{.Task.Name}}:8000"
      CELLCACHE_CONTROLLER: http://controller:8000
      CELLCACHE_CAPACITY: ${CAPACITY:-10GiB}
      CELLCACHE_TOKEN_FILE: /run/secrets/token
    # No health check: Swarm withholds a task's name until it is healthy, and the controller calls it sooner.
    ports:
      # Not through the routing mesh: a redirect names one cell.
      - {target: 8000, published: 8001, mode: host}
    volumes: ["cell:/var/lib/cellcache"]
    deploy:
      mode: global
      update_config: {parallelism: 1, delay: 30s}

secrets:
  cellcache-token:
    external: true

volumes:
  controller:
  cell:
