# Scrapes a gate with a token that can do nothing else:
#   tokengate auth add-token --config CONFIG --label prometheus --role read --path /api/v1/metrics
# Prometheus reads the token file anew for each scrape, so rotating it needs no reload.
rule_files:
  - alerts.yml

scrape_configs:
  - job_name: tokengate
    scrape_interval: 15s
    metrics_path: /api/v1/metrics
    authorization:
      credentials_file: tokengate.token
    static_configs:
      - targets: ["127.0.0.1:8080"]
