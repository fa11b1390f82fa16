global:
  scrape_interval: 15s

rule_files: [alerts.yml]

scrape_configs:
  # Scrape every node: a queue's figures come from the one that owns it.
  - job_name: sluice
    authorization:
      credentials_file: /run/secrets/metrics_token
    static_configs:
      - targets: ["sluice1:8080", "sluice2:8080"]
