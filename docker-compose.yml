# A broker, a simulated plant, kfstream, Prometheus and Grafana: docker compose up --build
# Nothing here asks for a login, so every port is published on loopback only. See docs/deploy.md.
name: kfstream

x-service: &service
  restart: unless-stopped
  security_opt: ["no-new-privileges:true"]
  logging:
    driver: json-file
    options: {max-size: 10m, max-file: "3"}

x-kfstream: &kfstream
  <<: *service
  build: {context: ., dockerfile: deploy/Dockerfile}
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  depends_on:
    mosquitto: {condition: service_healthy}

services:
  mosquitto:
    <<: *service
    image: eclipse-mosquitto:2.0.20
    ports: ["127.0.0.1:${MQTT_PORT:-1883}:1883"]
    volumes:
      - ./deploy/mosquitto/mosquitto.conf:/mosquitto/config/mosquitto.conf:ro
      - mosquitto:/mosquitto/data
    healthcheck:
      test: [CMD, mosquitto_sub, -t, healthcheck, -E]
      interval: 10s

  kfstream:
    <<: *kfstream
    ports: ["127.0.0.1:${KFSTREAM_PORT:-9464}:9464"]
    volumes:
      # The folder, not the file: an editor replaces the file, and a reload would still read the old one.
      - ./deploy/kfstream:/etc/kfstream:ro
      - kfstream:/var/lib/kfstream
    stop_grace_period: 30s

  plant:
    <<: *kfstream
    command: [simulate, /etc/kfstream/kfstream.yaml, --publish, --streams, "t1,t2,t3,t4", --input, "pump=square(2,4,4min)"]
    volumes:
      - ./deploy/kfstream:/etc/kfstream:ro
    init: true
    healthcheck: {disable: true}

  prometheus:
    <<: *service
    image: prom/prometheus:v2.53.2
    ports: ["127.0.0.1:${PROMETHEUS_PORT:-9090}:9090"]
    volumes:
      - ./deploy/prometheus:/etc/prometheus:ro
      - prometheus:/prometheus

  grafana:
    <<: *service
    image: grafana/grafana:11.2.0
    ports: ["127.0.0.1:${GRAFANA_PORT:-3000}:3000"]
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_ANONYMOUS_ORG_ROLE: Viewer
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/kfstream.json
      GF_ANALYTICS_REPORTING_ENABLED: "false"
    volumes:
      - ./deploy/grafana/provisioning/datasources:/etc/grafana/provisioning/datasources:ro
      - ./deploy/grafana/provisioning/dashboards:/etc/grafana/provisioning/dashboards:ro
      - ./deploy/grafana/dashboards:/etc/grafana/dashboards:ro
      - grafana:/var/lib/grafana
    depends_on: [prometheus]

volumes:
  mosquitto:
  kfstream:
  prometheus:
  grafana:
