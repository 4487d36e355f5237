image:
  # No image is published. Build deploy/Dockerfile, push it, and name it here.
  repository: pincer
  # The chart's appVersion by default.
  tag: ""
  pullPolicy: IfNotPresent
  pullSecrets: []

# This cluster's name, for `filter.clusters` and path templates.
cluster: unknown
# Sinks in these namespaces may read every namespace and the node, and use the agent's cloud identity.
adminNamespaces: []
# Sinks and shared destinations to create in the release's namespace, each as `NAME: SPEC`. With either,
# that namespace is an administrators' one, and the agent may read the Secrets that they name.
sinks: {}
destinations: {}
# Ranges to open or close to tenants' destinations and module URLs.
allowAddresses: []
denyAddresses: []
# Flags for both the agent and the operator, so that they judge alike. For example --max-sink-rules=100.
extraArgs: []

# Also run the sinks of another cluster.
sync:
  # That cluster's operator.
  url: ""
  # A Secret in the release's namespace with the keys `token` and `ca.crt`. Lobster's operator needs none.
  secretName: ""
  # False when the Secret has no `ca.crt`, because a public authority signed the certificate.
  privateCa: true
  # True: this cluster's operator polls, and serves the agents. False: every agent polls.
  relay: true
  interval: 10s

agent:
  port: 9191
  # On the node: positions, undelivered output and compiled code.
  statePath: /var/lib/pincer
  podLogsPath: /var/log/pods
  # Log files in emptyDir volumes. The folder also holds every pod's mounted Secrets.
  emptyDirs:
    enabled: true
    path: /var/lib/kubelet/pods
  # With cri-dockerd, pods' logs are links into this folder.
  docker:
    enabled: false
    path: /var/lib/docker/containers
  # For `journald` sources. A volatile journal is in /run/log/journal. `path: auto` takes whichever a
  # node has, and mounts /var/log and /run/log for it.
  journal:
    enabled: false
    path: /var/log/journal
  # Folders for `nodefile` sources, mounted read-only at the same paths.
  hostPaths: []
  # How long a stopping agent may deliver. The pod gets 10 seconds more.
  graceSeconds: 20
  extraArgs: []
  env: []
  resources:
    requests: {cpu: 100m, memory: 128Mi}
    # The agent derives its caps from this. 256Mi is the least; modules in JavaScript or Python need 1Gi.
    limits: {memory: 1Gi}
  # For example {type: spc_t}, where SELinux keeps containers from the node's logs.
  seLinuxOptions: {}
  serviceAccountAnnotations: {}
  podAnnotations: {}
  priorityClassName: ""
  nodeSelector: {kubernetes.io/os: linux}
  tolerations: [{operator: Exists}]
  affinity: {}

operator:
  enabled: true
  replicas: 2
  # `kubernetes` checks each caller's token and rights. `none` lets anyone who can connect do anything.
  auth: kubernetes
  tls:
    enabled: true
    # A Secret with tls.crt, tls.key and ca.crt. By default the chart makes one, and keeps it on upgrades.
    secretName: ""
    # More DNS names for the chart's own certificate, such as the one that other clusters use.
    extraNames: []
  service:
    type: ClusterIP
    port: 8443
    annotations: {}
  extraArgs: []
  env: []
  resources:
    requests: {cpu: 50m, memory: 128Mi}
    limits: {memory: 3Gi}
  podAnnotations: {}
  priorityClassName: ""
  nodeSelector: {kubernetes.io/os: linux}
  tolerations: []
  affinity: {}

rbac:
  # Adds sinks and modules to the built-in `admin` and `edit` roles.
  aggregateToEdit: true
  # And to `view`, whose holders can then read any keys that are written in a sink.
  aggregateToView: true

# Needs the Prometheus operator.
podMonitor:
  enabled: false
  interval: 15s
  labels: {}
