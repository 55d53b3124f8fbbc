global:
  scrape_interval: 5s
rule_files: [alerts.yml]
scrape_configs:
  - job_name: imapproxy
    static_configs:
      - targets: ["proxy1:9143", "proxy2:9143"]
