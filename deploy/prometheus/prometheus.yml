# For the services of docker-compose.yml.
global:
  scrape_interval: 5s
  evaluation_interval: 15s

rule_files: [alerts.yml]

scrape_configs:
  - job_name: cellcache-controller
    static_configs:
      - targets: ["controller:8000"]

  - job_name: cellcache-cell
    metrics_path: /_cellcache/metrics
    static_configs:
      - targets: ["cell-1:8000", "cell-2:8000", "cell-3:8000", "cell-4:8000", "cell-5:8000", "cell-6:8000"]

  - job_name: cellcache-origin
    metrics_path: /_cellcache/metrics
    static_configs:
      - targets: ["origin:8000"]
