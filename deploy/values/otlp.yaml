# Ships every container's output and the nodes' services to an OpenTelemetry collector.
cluster: my-cluster

agent:
  journal: {enabled: true, path: auto}

sinks:
  cluster-logs:
    logExportRules:
      - name: containers
        interval: 1s
        filter:
          namespace: "*"
          sources: [{type: stdstream}]
          optOut: true
        otlp: &collector
          destination: http://otel-collector.observability:4318
      - name: journal
        interval: 5s
        filter:
          sources:
            - {type: journald, path: kubelet.service}
            - {type: journald, path: containerd.service}
        otlp: *collector
