# Ships every container's output and the nodes' services to Elasticsearch or OpenSearch.
# First: kubectl -n pincer-system create secret generic elasticsearch --from-literal=apiKey=KEY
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
        elasticsearch:
          destination: &url https://elasticsearch.logging:9200
          index: 'kubernetes-{{TimeLayout "2006.01.02"}}'
          secretRef: {name: elasticsearch}
      - name: journal
        interval: 5s
        filter:
          sources:
            - {type: journald, path: kubelet.service}
            - {type: journald, path: containerd.service}
        elasticsearch:
          destination: *url
          index: 'node-{{TimeLayout "2006.01.02"}}'
          secretRef: {name: elasticsearch}
