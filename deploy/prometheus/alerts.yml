groups:
  - name: cellcache
    rules:
      - alert: CellcacheServiceDown
        expr: up{job=~"cellcache-.*"} == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} does not answer."

      - alert: CellcacheSeveralCellsDown
        expr: count(up{job="cellcache-cell"} == 0) > 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value }} cells are down. By default, popular content survives the loss of one at a time."

      - alert: CellcacheViewerErrors
        expr: rate(cellcache_errors_total[5m]) / rate(cellcache_requests_total[5m]) > 0.01
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value | humanizePercentage }} of requests to {{ $labels.instance }} fail. Check the origin."

      - alert: CellcacheOverloaded
        expr: rate(cellcache_overloads_total[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refuses requests. Add cells, or raise --max-requests."

      - alert: CellcacheBackhaulRising
        expr: |
          sum(rate(cellcache_misses_total[15m])) / sum(rate(cellcache_requests_total[15m]))
            > 0.2 + sum(rate(cellcache_misses_total[1d])) / sum(rate(cellcache_requests_total[1d]))
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "GDR is more than 20 points above its average of the last day."

      - alert: CellcacheControllerUnreachable
        expr: cellcache_controller_connected == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot reach the controller, and serves under its last plan."

      - alert: CellcacheReplanFailing
        expr: increase(cellcache_controller_plan_failures_total[1h]) > 1
        labels: {severity: warning}
        annotations:
          summary: "Replanning fails on {{ $labels.instance }}, so the last plan stays. Its log has the cause."

      - alert: CellcachePeersSilent
        expr: cellcache_silent_peers > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot reach {{ $value }} of its peers."

      - alert: CellcacheRepairsBehind
        expr: cellcache_repairs_pending > 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has had repairs waiting for an hour. See --repair-rate."

      - alert: CellcacheDiskFailing
        expr: increase(cellcache_damaged_pieces_total[1h]) > 0 or increase(cellcache_write_failures_total[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: "The disk of {{ $labels.instance }} is full, or has damaged what was stored."
