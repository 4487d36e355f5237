# Ships every container's output and the nodes' services to Google Cloud Logging.
cluster: my-cluster

agent:
  journal: {enabled: true, path: auto}
  serviceAccountAnnotations:
    iam.gke.io/gcp-service-account: pincer@my-project.iam.gserviceaccount.com

sinks:
  cluster-logs:
    logExportRules:
      - name: containers
        interval: 5s
        filter:
          namespace: "*"
          sources: [{type: stdstream}]
          optOut: true
        cloudLogging:
          project: &project my-project
          logName: stdout
      - name: journal
        interval: 5s
        filter:
          sources:
            - {type: journald, path: kubelet.service}
            - {type: journald, path: containerd.service}
        cloudLogging:
          project: *project
          logName: '{{if eq .SourcePath "kubelet.service"}}kubelet{{else}}container-runtime{{end}}'
