# promtool test rules alerts.test.yaml
rule_files: [alerts.yaml]
evaluation_interval: 1m
tests:
- name: loss fires when it happens, or at an agent's first scrape, and then ends
  interval: 1m
  input_series:
  - {series: 'pincer_lost_bytes_total{node="a",reason="truncated"}', values: 0x29 2048x40}
  - {series: 'pincer_lost_bytes_total{node="a",reason="unreadable"}', values: 0x70}
  - {series: 'pincer_lost_bytes_total{instance="b:9191",reason="rotated_away"}', values: _x50 1048576x20}
  alert_rule_test:
  - {alertname: PincerLogsLost, eval_time: 29m}
  - alertname: PincerLogsLost
    eval_time: 31m
    exp_alerts:
    - exp_labels: {severity: critical, node: a, reason: truncated}
      exp_annotations: {summary: a lost 2kiB of logs (truncated)}
  - alertname: PincerLogsLost
    eval_time: 52m
    exp_alerts:
    - exp_labels: {severity: critical, instance: 'b:9191', reason: rotated_away}
      exp_annotations: {summary: 'b:9191 lost 1MiB of logs (rotated_away)'}
  - {alertname: PincerLogsLost, eval_time: 68m}

- name: gaps and dropped lines do the same
  interval: 1m
  input_series:
  - {series: 'pincer_gaps_total{node="a"}', values: 1x29 2x30}
  - {series: 'pincer_dropped_lines_total{node="a",reason="set_aside"}', values: 1x29 2x30}
  - {series: 'pincer_dropped_lines_total{node="a",reason="blank"}', values: 1+1x60}
  alert_rule_test:
  - alertname: PincerLogGaps
    eval_time: 1m
    exp_alerts: &gap
    - exp_labels: {severity: warning, node: a}
      exp_annotations: {summary: Logs on a may have been deleted unread}
  - {alertname: PincerLogGaps, eval_time: 25m}
  - {alertname: PincerLogGaps, eval_time: 31m, exp_alerts: *gap}
  - alertname: PincerLinesDropped
    eval_time: 1m
    exp_alerts: &dropped
    - exp_labels: {severity: warning, node: a, reason: set_aside}
      exp_annotations: {summary: a could not use some lines (set_aside)}
  - {alertname: PincerLinesDropped, eval_time: 25m}
  - {alertname: PincerLinesDropped, eval_time: 31m, exp_alerts: *dropped}

- name: lasting trouble fires, and passing trouble does not
  interval: 1m
  input_series:
  - {series: 'pincer_rule_lag_bytes{node="a",sink_namespace="n",sink_name="s",sink_contents_name="r"}', values: 33554432x20}
  - {series: 'pincer_rule_lag_bytes{node="b",sink_namespace="n",sink_name="s",sink_contents_name="r"}', values: 33554432x8 0 33554432x10}
  - {series: 'pincer_rule_state{node="a",sink_namespace="n",sink_name="s",sink_contents_name="r",state="failing"}', values: 1x20}
  - {series: 'pincer_rule_state{node="b",sink_namespace="n",sink_name="s",sink_contents_name="r",state="failing"}', values: 1x8 0 1x10}
  - {series: 'pincer_rule_state{node="c",sink_namespace="n",sink_name="s",sink_contents_name="r",state="suspended"}', values: 1x20}
  - {series: 'pincer_rule_state{node="d",sink_namespace="n",sink_name="s",sink_contents_name="r",state="suspended"}', values: 0x11 1x8}
  - {series: 'pincer_rule_state{node="e",sink_namespace="n",sink_name="s",sink_contents_name="r",state="spool_full"}', values: 1x13 0 1x5}
  - {series: 'pincer_rule_state{node="f",sink_namespace="n",sink_name="s",sink_contents_name="r",state="spool_full"}', values: 0x11 1 0x7}
  - {series: 'pincer_spool_errors_total{node="a"}', values: 0+5x20}
  - {series: 'pincer_spool_errors_total{node="b"}', values: 0x12 1x7}
  alert_rule_test:
  - alertname: PincerRuleLagging
    eval_time: 15m
    exp_alerts:
    - exp_labels: {severity: warning, node: a, sink_namespace: 'n', sink_name: s, sink_contents_name: r}
      exp_annotations: {summary: n/s/r is 32MiB behind on a}
  - alertname: PincerDestinationFailing
    eval_time: 15m
    exp_alerts:
    - exp_labels: {severity: warning, node: a, sink_namespace: 'n', sink_name: s, sink_contents_name: r, state: failing}
      exp_annotations: {summary: n/s/r cannot deliver from a}
  - alertname: PincerModuleSuspended
    eval_time: 15m
    exp_alerts:
    - exp_labels: {severity: warning, node: c, sink_namespace: 'n', sink_name: s, sink_contents_name: r, state: suspended}
      exp_annotations: {summary: n/s/r is suspended on c}
  - alertname: PincerSpoolFull
    eval_time: 15m
    exp_alerts:
    - exp_labels: {severity: critical, node: e, sink_namespace: 'n', sink_name: s, sink_contents_name: r, state: spool_full}
      exp_annotations: {summary: n/s/r has no room in the spool on e}
  - alertname: PincerStateDiskFailing
    eval_time: 15m
    exp_alerts:
    - exp_labels: {severity: critical, node: a}
      exp_annotations: {summary: a cannot write its state folder}

- name: a refused definition is one alert, which ends when the rule runs
  interval: 1m
  input_series:
  - {series: 'pincer_rule_definition_refused{node="a",sink_namespace="n",sink_name="s",sink_contents_name="edited"}', values: 1x15 0x60}
  - {series: 'pincer_rule_definition_refused{node="b",sink_namespace="n",sink_name="s",sink_contents_name="edited"}', values: 1x15 0x60}
  - {series: 'lobster_log_sink_invalid_request_total{node="a",sink_namespace="n",sink_name="s",sink_contents_name="edited"}', values: 1x75}
  - {series: 'lobster_log_sink_invalid_request_total{node="a",sink_namespace="n",sink_name="s",sink_contents_name="new"}', values: _x20 1x70}
  alert_rule_test:
  - alertname: PincerDefinitionRefused
    eval_time: 10m
    exp_alerts:
    - exp_labels: {severity: warning, sink_namespace: 'n', sink_name: s, sink_contents_name: edited}
      exp_annotations: {summary: The definition of n/s/edited is refused}
  - alertname: PincerDefinitionRefused
    eval_time: 30m
    exp_alerts:
    - exp_labels: {severity: warning, sink_namespace: 'n', sink_name: s, sink_contents_name: new}
      exp_annotations: {summary: The definition of n/s/new is refused}
  - {alertname: PincerDefinitionRefused, eval_time: 85m}
