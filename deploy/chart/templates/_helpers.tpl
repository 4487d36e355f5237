{{- define "pincer.name" -}}
{{- ternary .Release.Name (printf "%s-pincer" .Release.Name) (contains "pincer" .Release.Name) | trunc 48 | trimSuffix "-" -}}
{{- end -}}

{{- define "pincer.selector" -}}
app.kubernetes.io/name: pincer
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end -}}

{{- define "pincer.labels" -}}
{{ include "pincer.selector" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
{{- end -}}

{{- define "pincer.image" -}}
image: {{ printf "%s:%s" .Values.image.repository (.Values.image.tag | default .Chart.AppVersion) | quote }}
imagePullPolicy: {{ .Values.image.pullPolicy }}
{{- end -}}

{{- define "pincer.tlsSecret" -}}
{{- .Values.operator.tls.secretName | default (printf "%s-operator-tls" (include "pincer.name" .)) -}}
{{- end -}}

{{- define "pincer.operatorHost" -}}
{{ include "pincer.name" . }}-operator.{{ .Release.Namespace }}.svc
{{- end -}}

{{/* Who polls the other cluster: "operator", "agent" or nobody. */}}
{{- define "pincer.poller" -}}
{{- if .Values.sync.url -}}
{{- ternary "operator" "agent" (and .Values.sync.relay .Values.operator.enabled) -}}
{{- end -}}
{{- end -}}

{{- define "pincer.sharedArgs" -}}
- --log-format=json
{{- $admins := .Values.adminNamespaces }}
{{- if or .Values.sinks .Values.destinations }}{{ $admins = append $admins .Release.Namespace }}{{ end }}
{{- range uniq $admins }}
- {{ printf "--admin-namespace=%s" . | quote }}
{{- end }}
{{- range .Values.allowAddresses }}
- {{ printf "--allow-address=%s" . | quote }}
{{- end }}
{{- range .Values.denyAddresses }}
- {{ printf "--deny-address=%s" . | quote }}
{{- end }}
{{- if .Values.sync.url }}
- --sync-interval={{ .Values.sync.interval }}
{{- end }}
{{- range .Values.extraArgs }}
- {{ quote . }}
{{- end }}
{{- end -}}

{{- define "pincer.syncArgs" -}}
- {{ printf "--sync-url=%s" .Values.sync.url | quote }}
{{- if .Values.sync.secretName }}
- --sync-token-file=/etc/pincer/sync/token
{{- if .Values.sync.privateCa }}
- --sync-ca=/etc/pincer/sync/ca.crt
{{- end }}
{{- end }}
{{- end -}}

{{- define "pincer.nodeAddress" -}}
- name: PINCER_NODE_ADDRESS
  valueFrom: {fieldRef: {fieldPath: status.hostIPs}}
{{- end -}}

{{/* Takes the root, and the agent's or the operator's values. */}}
{{- define "pincer.placement" -}}
{{- $root := index . 0 -}}
{{- $own := index . 1 -}}
enableServiceLinks: false
imagePullSecrets: {{ toJson $root.Values.image.pullSecrets }}
priorityClassName: {{ quote $own.priorityClassName }}
nodeSelector: {{ toJson $own.nodeSelector }}
tolerations: {{ toJson $own.tolerations }}
affinity: {{ toJson $own.affinity }}
{{- end -}}
