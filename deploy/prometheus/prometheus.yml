# The alerts and the dashboard expect the job to be called imapproxy.
rule_files: ["*alerts.yml"]

scrape_configs:
  - job_name: imapproxy
    scrape_interval: 15s
    static_configs:
      # Each proxy's admin.address. /metrics needs no token.
      - targets: ["127.0.0.1:9143"]
