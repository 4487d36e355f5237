# An administrator shares Loki, with a tenant for each namespace, and `shop` sends its errors there.
apiVersion: lobster.io/v1
kind: LobsterDestination
metadata:
  name: central
  namespace: pincer-system
spec:
  allowedNamespaces: [shop, "team-*"]
  loki:
    destination: http://127.0.0.1:3100
    tenant: "{{.Namespace}}"
---
apiVersion: lobster.io/v1
kind: LobsterSink
metadata:
  name: central
  namespace: shop
spec:
  type: logExportRules
  logExportRules:
  - name: errors
    interval: 5s
    filter:
      include: (?i)error
    destinationRef: {namespace: pincer-system, name: central}
