# An administrator's sink: ships every namespace by OTLP, and archives it in one S3 object a minute.
apiVersion: lobster.io/v1
kind: LobsterSink
metadata:
  name: cluster
  namespace: pincer-system
spec:
  type: logExportRules
  logExportRules:
  - name: ship
    interval: 1s
    filter:
      namespace: "*"
      excludeNamespaces: ["ci-*"]
      excludeContainers: [istio-proxy]
      optOut: true
    metadata:
      namespaceLabels: [team]
    otlp:
      destination: http://127.0.0.1:4318
  - name: archive
    interval: 1m
    filter:
      namespace: "*"
    format: json
    s3Bucket:
      destination: http://127.0.0.1:9000
      bucketName: logs
      accessKey: example-key
      secretKey: example-secret
      pathTemplate: /{{.Cluster}}/{{TimeLayout "2006/01/02"}}
      groupBy: rule
      compression: zstd
