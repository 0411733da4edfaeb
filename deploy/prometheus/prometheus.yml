global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files: [alerts.yml]

scrape_configs:
  - job_name: waypost
    authorization: { credentials_file: /run/secrets/admin_token }
    static_configs:
      - targets: ["waypost-1:9901", "waypost-2:9901", "waypost-3:9901"]
