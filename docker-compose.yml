# A cluster of any size, with an origin, a load and Prometheus.
# `make cluster NODES=200` writes .env and starts it; docs/containers.md has the rest.
version: "2.4"

x-confined: &confined
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging:
    driver: json-file
    options: {max-size: 1m, max-file: "2"}

x-lab: &lab
  <<: *confined
  image: pcache-lab:local
  build: {context: ., dockerfile: deploy/Dockerfile, target: lab}
  mem_limit: 1g

services:
  node:
    <<: *confined
    image: pcache:local
    build: {context: ., dockerfile: deploy/Dockerfile, target: node}
    mem_limit: ${NODE_MEMORY_LIMIT:-192m}
    environment:
      # Set and empty, each node works alone.
      PCACHE_SECRET: ${PCACHE_SECRET?run make cluster, which writes it to .env}
      PCACHE_JOIN: ${PCACHE_JOIN-node:4128}
      PCACHE_ADMIN_TOKEN: ${PCACHE_ADMIN_TOKEN:-}
      # Docker picks the subnet. All nodes share one host, so a private address is the same server for each.
      PCACHE_ALLOW_CLIENTS: &private 10.0.0.0/8,172.16.0.0/12,192.168.0.0/16
      PCACHE_ALLOW_ORIGINS: *private
      PCACHE_MEMORY: ${PCACHE_MEMORY:-32MiB}
      PCACHE_DISK: ${PCACHE_DISK:-256MiB}
      PCACHE_POLICY: ${PCACHE_POLICY:-}
      PCACHE_REPLICAS_PER_NODE: ${PCACHE_REPLICAS_PER_NODE:-}
      PCACHE_TARGET_HOPS: ${PCACHE_TARGET_HOPS:-}
      PCACHE_KEEP_LOCAL: ${PCACHE_KEEP_LOCAL:-}
      PCACHE_LINKS: ${PCACHE_LINKS:-}
      PCACHE_INTERCEPT: ${PCACHE_INTERCEPT:-}
      PCACHE_LOG_LEVEL: ${PCACHE_LOG_LEVEL:-}
      # Hundreds of nodes share the cores, so more threads would only spin, and a shorter interval crowd out requests.
      PCACHE_INTERVAL: ${PCACHE_INTERVAL:-15s}
      GOMAXPROCS: ${NODE_THREADS:-1}
    healthcheck:
      # Docker spends more on one check than an idle node does in half a minute.
      interval: 90s

  # A scaled service cannot publish a port, so this passes connections to one of its nodes.
  gateway:
    <<: *lab
    command: [relay, node, "3128", "9128"]
    ports:
      - 127.0.0.1:${PROXY_PORT:-3128}:3128
      - 127.0.0.1:${DASHBOARD_PORT:-9128}:9128

  origin:
    <<: *lab
    command: [origin, --listen, ":8080"]

  load:
    <<: *lab
    command: [replay, --discover, "node:3128", --origin, "http://origin:8080", --trace, "${LOAD_TRACE:-zipf:0.9:20000:1000000}", --rate, "${LOAD_RATE:-10}"]
    volumes: ["${LOAD_FILE:-/dev/null}:/trace:ro"]
    depends_on: [origin]
    restart: on-failure:3

  prometheus:
    <<: *confined
    image: ${PROMETHEUS_IMAGE:-prom/prometheus:v3.5.0}
    command:
      - --config.file=/etc/pcache/prometheus.yml
      - --storage.tsdb.path=/prometheus
      - --storage.tsdb.retention.time=2d
    mem_limit: 2g
    volumes: ["./deploy/prometheus:/etc/pcache:ro"]
    ports: ["127.0.0.1:${PROMETHEUS_PORT:-9090}:9090"]
