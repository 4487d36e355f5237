{{- $name := include "pincer.name" . }}
{{- range $component := ternary (list "agent" "operator") (list "agent") .Values.operator.enabled }}
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: {{ $name }}-{{ $component }}
  namespace: {{ $.Release.Namespace }}
  labels:
    {{- include "pincer.labels" $ | nindent 4 }}
  {{- if eq $component "agent" }}
  annotations: {{ toJson $.Values.agent.serviceAccountAnnotations }}
  {{- end }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: {{ $name }}-{{ $component }}
  labels:
    {{- include "pincer.labels" $ | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: {{ $name }}-{{ $component }}}
subjects:
  - {kind: ServiceAccount, name: {{ $name }}-{{ $component }}, namespace: {{ $.Release.Namespace }}}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ $name }}-{{ $component }}
  labels:
    {{- include "pincer.labels" $ | nindent 4 }}
rules:
  # The API server's addresses, which are closed to tenants.
  - apiGroups: [discovery.k8s.io]
    resources: [endpointslices]
    resourceNames: [kubernetes]
    verbs: [get]
  - apiGroups: [lobster.io]
    resources: [lobsterdestinations]
    verbs: [get, list, watch]
  {{- if eq $component "agent" }}
  - apiGroups: [lobster.io]
    resources: [lobstersinks, lobstermodules]
    verbs: [get, list, watch]
  - apiGroups: [""]
    resources: [pods, namespaces]
    verbs: [list, watch]
  - apiGroups: [""]
    resources: [events]
    verbs: [create]
  {{- else }}
  - apiGroups: [lobster.io]
    resources: [lobstersinks, lobstermodules]
    verbs: [get, list, watch, create, patch, delete]
  - apiGroups: [lobster.io]
    resources: [lobstersinks/status, lobstermodules/status, lobsterdestinations/status]
    verbs: [patch]
  # For a destination that is granted by labels.
  - apiGroups: [""]
    resources: [namespaces]
    verbs: [get]
  # To see whether the installed definition is Lobster's, which drops Pincer's fields.
  - apiGroups: [apiextensions.k8s.io]
    resources: [customresourcedefinitions]
    resourceNames: [lobstersinks.lobster.io]
    verbs: [get]
  {{- if eq $.Values.operator.auth "kubernetes" }}
  - apiGroups: [authentication.k8s.io]
    resources: [tokenreviews]
    verbs: [create]
  - apiGroups: [authorization.k8s.io]
    resources: [subjectaccessreviews]
    verbs: [create]
  {{- end }}
  {{- end }}
{{- end }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ $name }}-edit
  labels:
    {{- include "pincer.labels" . | nindent 4 }}
    rbac.authorization.k8s.io/aggregate-to-edit: {{ quote .Values.rbac.aggregateToEdit }}
rules:
  - apiGroups: [lobster.io]
    resources: [lobstersinks, lobstermodules]
    verbs: [get, list, watch, create, update, patch, delete, deletecollection]
---
# Bound in all namespaces, this is also what /sync asks of another cluster.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ $name }}-view
  labels:
    {{- include "pincer.labels" . | nindent 4 }}
    rbac.authorization.k8s.io/aggregate-to-view: {{ quote .Values.rbac.aggregateToView }}
rules:
  - apiGroups: [lobster.io]
    resources: [lobstersinks, lobstermodules]
    verbs: [get, list, watch]
