# Ships every container's output and the nodes' services to the log groups of Container Insights.
cluster: my-cluster

agent:
  journal: {enabled: true, path: auto}
  serviceAccountAnnotations:
    eks.amazonaws.com/role-arn: arn:aws:iam::111122223333:role/pincer

sinks:
  cluster-logs:
    logExportRules:
      - name: containers
        interval: 5s
        filter:
          namespace: "*"
          sources: [{type: stdstream}]
          optOut: true
        format: json
        cloudWatch:
          region: &region eu-west-1
          logGroup: /aws/containerinsights/{{.Cluster}}/application
          logStream: "{{.Namespace}}/{{.Pod}}/{{.Container}}"
      - name: journal
        interval: 5s
        filter:
          sources:
            - {type: journald, path: kubelet.service}
            - {type: journald, path: containerd.service}
        format: json
        cloudWatch:
          region: *region
          logGroup: /aws/containerinsights/{{.Cluster}}/dataplane
          logStream: "{{.SourcePath}}"
