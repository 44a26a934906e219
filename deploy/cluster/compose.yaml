# Three NATS nodes, an edge node, PostgreSQL and two workers in containers:
#
#   POSTGRES_PASSWORD=... docker compose -f deploy/cluster/compose.yaml up
#
# Devices and consumers connect to 127.0.0.1:18830. The workers' pages are on 9884 and 9885.

name: tarry-cluster

x-nats: &nats
  image: nats:2
  command: [--config, /etc/nats/nats.conf]
  restart: unless-stopped
  networks: { default: { aliases: [nats] } }  # the name nats resolves to all three nodes

x-node: &node
  STORE_DIR: '"/data"'
  MQTT_LISTEN: '"0.0.0.0:1883"'
  ROUTE_LISTEN: '"0.0.0.0:6222"'
  ROUTE_1: '"nats://nats-1:6222"'
  ROUTE_2: '"nats://nats-2:6222"'
  ROUTE_3: '"nats://nats-3:6222"'

x-worker: &worker
  build: ../..
  command: [run, -c, /etc/tarry/tarry.toml]
  restart: unless-stopped
  init: true
  volumes: ["./tarry.toml:/etc/tarry/tarry.toml:ro"]
  environment:
    PGPASSWORD: ${POSTGRES_PASSWORD:?choose a password for the database}
    TARRY_HTTP_LISTEN: 0.0.0.0:9883

services:
  nats-1:
    <<: *nats
    environment: { <<: *node, NODE_NAME: nats-1 }
    volumes: ["./nats.conf:/etc/nats/nats.conf:ro", "nats-1:/data"]
    ports: ["127.0.0.1:18831:1883"]
  nats-2:
    <<: *nats
    environment: { <<: *node, NODE_NAME: nats-2 }
    volumes: ["./nats.conf:/etc/nats/nats.conf:ro", "nats-2:/data"]
    ports: ["127.0.0.1:18832:1883"]
  nats-3:
    <<: *nats
    environment: { <<: *node, NODE_NAME: nats-3 }
    volumes: ["./nats.conf:/etc/nats/nats.conf:ro", "nats-3:/data"]
    ports: ["127.0.0.1:18833:1883"]
  edge:
    <<: *nats
    networks: [default]  # no nats alias, so that workers do not connect here
    environment: { <<: *node, NODE_NAME: edge }
    volumes: ["./edge.conf:/etc/nats/nats.conf:ro"]
    ports: ["127.0.0.1:18830:1883"]
  postgres:
    image: postgres:15
    restart: unless-stopped
    environment:
      POSTGRES_USER: tarry
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?choose a password for the database}
    volumes: ["postgres:/var/lib/postgresql/data"]
  worker-1:
    <<: *worker
    ports: ["127.0.0.1:9884:9883"]
  worker-2:
    <<: *worker
    ports: ["127.0.0.1:9885:9883"]

volumes: { nats-1: {}, nats-2: {}, nats-3: {}, postgres: {} }
