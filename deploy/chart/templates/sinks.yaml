{{- $name := include "pincer.name" . }}
{{- /* Everything that may hold a destination: rules, and shared destinations. */}}
{{- $holders := values .Values.destinations }}
{{- range .Values.sinks }}{{ $holders = concat $holders (.logExportRules | default list) }}{{ end }}
{{- $secrets := list }}
{{- range $holders }}
{{- range append (values .) . }}
{{- if kindIs "map" . }}
{{- with dig "secretRef" "name" "" . }}{{ $secrets = append $secrets . }}{{ end }}
{{- end }}
{{- end }}
{{- end }}
{{- range $kind, $specs := dict "LobsterDestination" .Values.destinations "LobsterSink" .Values.sinks }}
{{- range $key, $spec := $specs }}
---
apiVersion: lobster.io/v1
kind: {{ $kind }}
metadata:
  name: {{ quote $key }}
  namespace: {{ $.Release.Namespace }}
  labels:
    {{- include "pincer.labels" $ | nindent 4 }}
spec:
  {{- toYaml $spec | nindent 2 }}
{{- end }}
{{- end }}
{{- /* An empty list of names would grant every Secret. */}}
{{- if $secrets }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: {{ $name }}-secrets
  namespace: {{ .Release.Namespace }}
  labels:
    {{- include "pincer.labels" . | nindent 4 }}
rules:
  - apiGroups: [""]
    resources: [secrets]
    resourceNames: {{ $secrets | uniq | sortAlpha | toJson }}
    verbs: [get, list, watch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: {{ $name }}-secrets
  namespace: {{ .Release.Namespace }}
  labels:
    {{- include "pincer.labels" . | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: {{ $name }}-secrets}
subjects:
  - {kind: ServiceAccount, name: {{ $name }}-agent, namespace: {{ .Release.Namespace }}}
{{- end }}
