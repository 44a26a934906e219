# Tarry with a broker, Prometheus and Grafana:
#
#   docker compose -f deploy/container/compose.yaml up --build
#
# Nothing here asks for a password, so the ports are published only on loopback.
name: tarry

services:
  tarry:
    build: ../..
    command: [run, -c, /etc/tarry/cache-purge.toml]
    environment:
      TARRY_MQTT_URL: mqtt://mosquitto:1883
    volumes:
      - ../../config:/etc/tarry:ro
      - tarry:/var/lib/tarry
    ports: ["127.0.0.1:9883:9883"]
    depends_on: [mosquitto]
    restart: unless-stopped
    init: true
    read_only: true
    tmpfs: [/tmp]
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]

  mosquitto:
    image: eclipse-mosquitto:2
    volumes:
      - ./mosquitto.conf:/mosquitto/config/mosquitto.conf:ro
      - mosquitto:/mosquitto/data
    ports: ["127.0.0.1:1883:1883"]
    restart: unless-stopped

  prometheus:
    image: prom/prometheus:v3.5.0
    volumes:
      - ./prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ../prometheus/tarry.rules.yml:/etc/prometheus/tarry.rules.yml:ro
      - prometheus:/prometheus
    ports: ["127.0.0.1:9090:9090"]
    restart: unless-stopped

  grafana:
    image: grafana/grafana:12.1.0
    environment:
      PROMETHEUS_URL: http://prometheus:9090
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/tarry.json
    volumes:
      - ../grafana/provisioning:/etc/grafana/provisioning:ro
      - ../grafana/dashboards:/etc/grafana/dashboards:ro
    ports: ["127.0.0.1:3000:3000"]
    depends_on: [prometheus]
    restart: unless-stopped

volumes:
  tarry:
  mosquitto:
  prometheus:
