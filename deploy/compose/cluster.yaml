# Three nodes and three NATS servers behind HAProxy, with Prometheus and Grafana. See docs/deploy.md.
name: waypost

x-node: &node
  image: waypost
  pull_policy: never
  environment:
    WAYPOST_ADMIN_LISTEN: 0.0.0.0:9901
    WAYPOST_ADMIN_TOKEN: ${WAYPOST_ADMIN_TOKEN:?run ./setup.sh first}
    WAYPOST_NATS: nats://nats-1:4222,nats://nats-2:4222,nats://nats-3:4222
    WAYPOST_CLUSTER_MONITORS: nats-1:8222,nats-2:8222,nats-3:8222
    WAYPOST_CLUSTER_USER: waypost
    WAYPOST_CLUSTER_PASSWORD: ${NATS_PASSWORD:?run ./setup.sh first}
    WAYPOST_WEB_TRUSTED_PROXIES: 172.29.0.2
    WAYPOST_DRAIN_DELAY: 5s
    WAYPOST_DRAIN_TIMEOUT: 20s
    WAYPOST_LOG_FORMAT: json
  depends_on:
    nats-1: { condition: service_healthy }
    nats-2: { condition: service_healthy }
    nats-3: { condition: service_healthy }
  ulimits: { nofile: 262144 }
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: unless-stopped
  # More than the drain's delay and timeout together.
  stop_grace_period: 35s

x-nats: &nats
  image: nats:2.15.1-alpine
  command: [--config, /etc/nats/nats.conf]
  healthcheck:
    test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:8222/healthz?js-enabled-only=true"]
    interval: 3s
    start_period: 30s
  restart: unless-stopped

x-nats-environment: &nats-environment
  NATS_PASSWORD: ${NATS_PASSWORD:?run ./setup.sh first}
  NATS_ROUTES: '["nats://route:${NATS_PASSWORD}@nats-1:6222", "nats://route:${NATS_PASSWORD}@nats-2:6222", "nats://route:${NATS_PASSWORD}@nats-3:6222"]'

services:
  # Run once, by hand. Were it run at every start, lost data would be replaced by empty streams unnoticed.
  init:
    <<: *node
    build: { context: ../.., dockerfile: deploy/Dockerfile }
    pull_policy: build
    profiles: [init]
    command: [cluster, init, --max-size, "${MAX_SIZE:-4GiB}"]
    restart: "no"

  waypost-1:
    <<: *node
    hostname: waypost-1
    ports: ["127.0.0.1:9901:9901"]
    volumes: ["waypost-1:/data"]
  waypost-2:
    <<: *node
    hostname: waypost-2
    ports: ["127.0.0.1:9902:9901"]
    volumes: ["waypost-2:/data"]
  waypost-3:
    <<: *node
    hostname: waypost-3
    ports: ["127.0.0.1:9903:9901"]
    volumes: ["waypost-3:/data"]

  nats-1:
    <<: *nats
    environment: { <<: *nats-environment, NATS_NAME: nats-1 }
    volumes: ["nats-1:/data", "../nats/nats.conf:/etc/nats/nats.conf:ro"]
  nats-2:
    <<: *nats
    environment: { <<: *nats-environment, NATS_NAME: nats-2 }
    volumes: ["nats-2:/data", "../nats/nats.conf:/etc/nats/nats.conf:ro"]
  nats-3:
    <<: *nats
    environment: { <<: *nats-environment, NATS_NAME: nats-3 }
    volumes: ["nats-3:/data", "../nats/nats.conf:/etc/nats/nats.conf:ro"]

  proxy:
    image: haproxy:3.2-alpine
    environment:
      CERTIFICATE: /run/secrets/site.pem
    ports: ["443:443"]
    networks:
      default: { ipv4_address: 172.29.0.2 }
    volumes: ["../haproxy/haproxy.cfg:/usr/local/etc/haproxy/haproxy.cfg:ro"]
    secrets: [site.pem]
    sysctls: { net.ipv4.ip_unprivileged_port_start: 0 }
    ulimits: { nofile: 262144 }
    restart: unless-stopped

  prometheus:
    image: prom/prometheus:v3.5.0
    ports: ["127.0.0.1:9090:9090"]
    volumes: ["prometheus:/prometheus", "../prometheus:/etc/prometheus:ro"]
    secrets: [admin_token]
    restart: unless-stopped

  grafana:
    image: grafana/grafana:12.1.0
    environment:
      GF_SECURITY_ADMIN_PASSWORD: ${GRAFANA_PASSWORD:?run ./setup.sh first}
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/waypost.json
      GF_ANALYTICS_REPORTING_ENABLED: "false"
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - grafana:/var/lib/grafana
      - ../grafana/datasource.yml:/etc/grafana/provisioning/datasources/waypost.yml:ro
      - ../grafana/provider.yml:/etc/grafana/provisioning/dashboards/waypost.yml:ro
      - ../grafana/waypost.json:/etc/grafana/dashboards/waypost.json:ro
    restart: unless-stopped

networks:
  default:
    ipam:
      # The proxy's fixed address lies outside the range that is handed out.
      config: [{ subnet: 172.29.0.0/24, gateway: 172.29.0.1, ip_range: 172.29.0.128/25 }]

secrets:
  admin_token: { file: secrets/admin_token }
  site.pem: { file: secrets/site.pem }

volumes:
  waypost-1:
  waypost-2:
  waypost-3:
  nats-1:
  nats-2:
  nats-3:
  prometheus:
  grafana:
