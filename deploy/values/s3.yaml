# Archives every container's output and the nodes' services in S3, in two objects a minute from each node.
cluster: my-cluster

agent:
  journal: {enabled: true, path: auto}
  serviceAccountAnnotations:
    eks.amazonaws.com/role-arn: arn:aws:iam::111122223333:role/pincer

sinks:
  cluster-logs:
    logExportRules:
      - name: containers
        interval: 1m
        filter:
          namespace: "*"
          sources: [{type: stdstream}]
          optOut: true
        format: json
        s3Bucket:
          bucketName: &bucket my-logs
          region: &region eu-west-1
          pathTemplate: '/{{.Cluster}}/containers/{{TimeLayout "2006/01/02"}}'
          groupBy: rule
          compression: gzip
      - name: journal
        interval: 1m
        filter:
          sources:
            - {type: journald, path: kubelet.service}
            - {type: journald, path: containerd.service}
        format: json
        s3Bucket:
          bucketName: *bucket
          region: *region
          pathTemplate: '/{{.Cluster}}/journal/{{TimeLayout "2006/01/02"}}'
          groupBy: rule
          compression: gzip
