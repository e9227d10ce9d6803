groups:
  - name: cellcache
    rules:
      # A target is ours if it has had our metrics within a day, whatever its job is called.
      - alert: CellcacheServiceDown
        expr: |
          up == 0 and on (job, instance) (
            last_over_time(cellcache_capacity_bytes[1d])
            or last_over_time(cellcache_controller_plan_version[1d])
            or up{job=~"cellcache-.*"}
          )
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} does not answer."

      - alert: CellcacheSeveralCellsDown
        # The controller also counts a cell that service discovery has dropped.
        expr: |
          count(up == 0 and on (job, instance) (last_over_time(cellcache_capacity_bytes[1d]) or up{job="cellcache-cell"})) > 1
          or max(sum by (job, instance) (cellcache_controller_cells{state=~"silent|unreachable"})) > 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value }} cells are down. By default, popular content survives the loss of one at a time."

      - alert: CellcacheCellUnreachable
        expr: cellcache_controller_cells{state="unreachable"} > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "A cell sends heartbeats but cannot be called. `cellcache status` names it."

      - alert: CellcacheClockSkew
        expr: cellcache_controller_clock_skew_seconds > 30
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "A cell's clock is {{ $value | humanizeDuration }} off. `cellcache status` names it."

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
          summary: "The miss ratio is more than 20 points above its average of the last day."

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
