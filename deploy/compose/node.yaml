# One node, without TLS: ./setup.sh && docker compose -f node.yaml up -d
name: waypost-node

services:
  waypost:
    image: waypost
    build: { context: ../.., dockerfile: deploy/Dockerfile }
    pull_policy: build
    environment:
      WAYPOST_ADMIN_LISTEN: 0.0.0.0:9901
      WAYPOST_ADMIN_TOKEN: ${WAYPOST_ADMIN_TOKEN:?run ./setup.sh first}
    ports: ["3001:3001", "127.0.0.1:9901:9901"]
    volumes: ["data:/data"]
    ulimits: { nofile: 262144 }
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    restart: unless-stopped
    # More than drain.timeout.
    stop_grace_period: 30s

volumes:
  data:
