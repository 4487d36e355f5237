# Ships every container's output and the nodes' services to Loki 3 or later.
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
        loki: &loki
          destination: http://loki-gateway.loki
          # Or "{{.Namespace}}" for a tenant each, with a fixed name in the journal's rule.
          tenant: cluster
      - name: journal
        interval: 5s
        filter:
          sources:
            - {type: journald, path: kubelet.service}
            - {type: journald, path: containerd.service}
        loki: *loki
