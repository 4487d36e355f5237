# The metadata that a log's path holds, in large batches, with no storage and no telemetry.
receivers:
  file_log:
    include: ["${env:LOGS}/*/*/0.log"]
    start_at: beginning
    include_file_name: false
    include_file_path: true
    initial_buffer_size: 256KiB
    resource: {k8s.node.name: bench}
    operators:
    - {type: container, format: containerd}
exporters:
  otlp_http:
    endpoint: ${env:URL}
    compression: zstd
    compression_params: {level: 1}
    sending_queue:
      sizer: items
      queue_size: 32768
      block_on_overflow: true
      batch: {min_size: 8192, flush_timeout: 200ms}
service:
  telemetry:
    logs: {level: warn}
    metrics: {level: none}
  pipelines:
    logs: {receivers: [file_log], exporters: [otlp_http]}
