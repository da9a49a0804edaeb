# Example alerting rules for a daemon whose [web] section is scraped as the job "rpstream".
# List this file under rule_files in prometheus.yml. docs/seeing.md describes the metrics.
groups:
  - name: rpstream-daemon
    rules:
      - alert: RpstreamDown
        expr: up{job="rpstream"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "rpstream on {{ $labels.instance }} does not answer"

      - alert: RpstreamUnhealthy
        expr: rpstream_healthy == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "rpstream on {{ $labels.instance }} is still starting, is stuck or cannot write its store; /healthz says which"

      - alert: RpstreamRefusingMessages
        expr: rate(rpstream_refusals_total[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "rpstream keeps refusing messages (cause: {{ $labels.cause }})"

      - alert: RpstreamConnectionDown
        expr: rpstream_connection_up == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "rpstream cannot use {{ $labels.connection }}; rpstream ctl status says why"

      - alert: RpstreamSlow
        expr: histogram_quantile(0.99, rate(rpstream_latency_seconds_bucket[5m])) > 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Batches wait over a second to be tested and stored"

  - name: rpstream-streams
    rules:
      # An alarm that is raised and clears between two scrapes is missed here. The journal and the page have it.
      - alert: RpstreamAlarm
        expr: rpstream_standing_alarms > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.stream }} has a standing alarm"

      - alert: RpstreamStreamStopped
        expr: rpstream_state{state=~"silent|failed"} == 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.stream }} is {{ $labels.state }}"

      # Ten times the default false alarm rate.
      - alert: RpstreamManyOutliers
        expr: >-
          increase(rpstream_outliers_total[1h]) > 0.01 * increase(rpstream_rows_total[1h])
          and increase(rpstream_outliers_total[1h]) >= 10
        labels: {severity: warning}
        annotations:
          summary: "Over 1% of the last hour's rows of {{ $labels.stream }} were flagged"
