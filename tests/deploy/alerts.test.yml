# For `promtool test rules`.
rule_files: [../../deploy/prometheus/alerts.yml]
tests:
  - name: Only the cell that fails its viewers is named
    interval: 1m
    input_series:
      - {series: 'cellcache_requests_total{instance="cell-1"}', values: 0+600x20}
      - {series: 'cellcache_errors_total{instance="cell-1"}', values: 0+30x20}
      - {series: 'cellcache_requests_total{instance="cell-2"}', values: 0+600x20}
      - {series: 'cellcache_errors_total{instance="cell-2"}', values: 0+1x20}
    alert_rule_test:
      - eval_time: 15m
        alertname: CellcacheViewerErrors
        exp_alerts:
          - exp_labels: {severity: critical, instance: cell-1}
            exp_annotations: {summary: 5% of requests to cell-1 fail. Check the origin.}

  - name: A second lost cell is critical, and a first is not
    interval: 1m
    input_series:
      - {series: 'up{job="cellcache-cell", instance="cell-1"}', values: 0 0 0 0 0 0 0}
      - {series: 'up{job="cellcache-cell", instance="cell-2"}', values: 1 1 1 1 0 0 0}
    alert_rule_test:
      - {eval_time: 3m, alertname: CellcacheSeveralCellsDown, exp_alerts: []}
      - eval_time: 6m
        alertname: CellcacheSeveralCellsDown
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: 2 cells are down. By default, popular content survives the loss of one at a time.

  - name: A cell is known by its metrics under any job name, and another program is not ours
    interval: 1m
    input_series:
      - {series: 'up{job="pods", instance="a"}', values: 1 1 0x20}
      - {series: 'cellcache_capacity_bytes{job="pods", instance="a"}', values: 9 9 stale}
      - {series: 'up{job="pods", instance="mail"}', values: 1 1 0x20}
    alert_rule_test:
      - eval_time: 15m
        alertname: CellcacheServiceDown
        exp_alerts:
          - exp_labels: {severity: warning, job: pods, instance: a}
            exp_annotations: {summary: a does not answer.}

  - name: Cells that are no longer targets at all are counted by the controller
    interval: 1m
    input_series:
      - {series: 'cellcache_controller_cells{job="pods", instance="c", state="silent"}', values: 1x9}
      - {series: 'cellcache_controller_cells{job="pods", instance="c", state="unreachable"}', values: 1x9}
    alert_rule_test:
      - eval_time: 5m
        alertname: CellcacheSeveralCellsDown
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: 2 cells are down. By default, popular content survives the loss of one at a time.
