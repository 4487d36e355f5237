# Prometheus rules for Pincer's agents. docs/troubleshooting.md has a section for each alert.
#
# An agent finds what it lost while it was down before its first scrape, where increase() cannot
# see it. So the alerts on counters also fire for a series that is new and already above 0.
groups:
- name: pincer
  rules:
  - alert: PincerLogsLost
    expr: |
      increase(pincer_lost_bytes_total[15m]) > 0
      or (pincer_lost_bytes_total > 0 unless pincer_lost_bytes_total offset 15m)
    labels: {severity: critical}
    annotations:
      summary: '{{ or $labels.node $labels.instance }} lost {{ humanize1024 $value }}B of logs ({{ $labels.reason }})'

  - alert: PincerLogGaps
    expr: |
      increase(pincer_gaps_total[15m]) > 0
      or (pincer_gaps_total > 0 unless pincer_gaps_total offset 15m)
    labels: {severity: warning}
    annotations:
      summary: 'Logs on {{ or $labels.node $labels.instance }} may have been deleted unread'

  - alert: PincerLinesDropped
    expr: |
      increase(pincer_dropped_lines_total{reason!="blank"}[15m]) > 0
      or (pincer_dropped_lines_total{reason!="blank"} > 0 unless pincer_dropped_lines_total offset 15m)
    labels: {severity: warning}
    annotations:
      summary: '{{ or $labels.node $labels.instance }} could not use some lines ({{ $labels.reason }})'

  - alert: PincerRuleLagging
    expr: pincer_rule_lag_bytes > 16 * 1024 * 1024
    for: 10m
    labels: {severity: warning}
    annotations:
      summary: '{{ $labels.sink_namespace }}/{{ $labels.sink_name }}/{{ $labels.sink_contents_name }} is {{ humanize1024 $value }}B behind on {{ or $labels.node $labels.instance }}'

  - alert: PincerDestinationFailing
    expr: pincer_rule_state{state="failing"} == 1
    for: 10m
    labels: {severity: warning}
    annotations:
      summary: '{{ $labels.sink_namespace }}/{{ $labels.sink_name }}/{{ $labels.sink_contents_name }} cannot deliver from {{ or $labels.node $labels.instance }}'

  # A slow destination frees a little room now and then, so the state comes and goes.
  - alert: PincerSpoolFull
    expr: avg_over_time(pincer_rule_state{state="spool_full"}[5m]) > 0.5
    for: 2m
    labels: {severity: critical}
    annotations:
      summary: '{{ $labels.sink_namespace }}/{{ $labels.sink_name }}/{{ $labels.sink_contents_name }} has no room in the spool on {{ or $labels.node $labels.instance }}'

  - alert: PincerStateDiskFailing
    expr: increase(pincer_spool_errors_total[3m]) > 0
    for: 5m
    labels: {severity: critical}
    annotations:
      summary: '{{ or $labels.node $labels.instance }} cannot write its state folder'

  - alert: PincerModuleSuspended
    expr: pincer_rule_state{state="suspended"} == 1
    for: 5m
    labels: {severity: warning}
    annotations:
      summary: '{{ $labels.sink_namespace }}/{{ $labels.sink_name }}/{{ $labels.sink_contents_name }} is suspended on {{ or $labels.node $labels.instance }}'

  # Every node refuses the same definition, so this is one alert for all of them. A manifest that
  # never became a rule shows only in the counter, and so fires for an hour.
  - alert: PincerDefinitionRefused
    expr: |
      group by (cluster, sink_namespace, sink_name, sink_contents_name) (
        pincer_rule_definition_refused == 1
        or (
          (
            increase(lobster_log_sink_invalid_request_total[1h]) > 0
            or (lobster_log_sink_invalid_request_total unless lobster_log_sink_invalid_request_total offset 1h)
          )
          unless pincer_rule_definition_refused
        )
      )
    for: 5m
    labels: {severity: warning}
    annotations:
      summary: 'The definition of {{ $labels.sink_namespace }}/{{ $labels.sink_name }}/{{ $labels.sink_contents_name }} is refused'
