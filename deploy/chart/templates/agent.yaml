{{- $agent := .Values.agent }}
{{- $poller := include "pincer.poller" . }}
{{- $hasSyncSecret := and (eq $poller "agent") .Values.sync.secretName }}
{{- $hasRelayCa := and (eq $poller "operator") .Values.operator.tls.enabled }}
{{- /* Mounted at their own paths, so that links between them still lead somewhere. */}}
{{- $logs := dict "pod-logs" $agent.podLogsPath }}
{{- range $name, $source := dict "kubelet-pods" $agent.emptyDirs "docker" $agent.docker "journal" $agent.journal }}
{{- if $source.enabled }}{{ $_ := set $logs $name $source.path }}{{ end }}
{{- end }}
{{- $findsJournal := and $agent.journal.enabled (eq $agent.journal.path "auto") }}
{{- /* Their parents, since making /var/log/journal would change where journald writes. */}}
{{- if $findsJournal }}{{ $_ := set $logs "journal" "/var/log" }}{{ $_ := set $logs "volatile-journal" "/run/log" }}{{ end }}
{{- range $index, $path := $agent.hostPaths }}
{{- if not (has $path (values $logs)) }}{{ $_ := set $logs (printf "host-%d" $index) $path }}{{ end }}
{{- end }}
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: {{ include "pincer.name" . }}-agent
  namespace: {{ .Release.Namespace }}
  labels:
    {{- include "pincer.labels" . | nindent 4 }}
spec:
  selector:
    matchLabels:
      {{- include "pincer.selector" . | nindent 6 }}
      app.kubernetes.io/component: agent
  updateStrategy:
    # No surge: one agent at a time may hold a node's state.
    rollingUpdate: {maxUnavailable: 10%, maxSurge: 0}
  template:
    metadata:
      labels:
        {{- include "pincer.labels" . | nindent 8 }}
        app.kubernetes.io/component: agent
      annotations: {{ toJson $agent.podAnnotations }}
    spec:
      serviceAccountName: {{ include "pincer.name" . }}-agent
      terminationGracePeriodSeconds: {{ add $agent.graceSeconds 10 }}
      {{- include "pincer.placement" (list . $agent) | nindent 6 }}
      containers:
        - name: agent
          {{- include "pincer.image" . | nindent 10 }}
          args:
            - run
            - --kube
            - {{ printf "--cluster=%s" .Values.cluster | quote }}
            - --listen=:{{ $agent.port }}
            - --state-dir=/var/lib/pincer/state
            - --cache-dir=/var/lib/pincer/code
            - --grace={{ $agent.graceSeconds }}s
            - {{ printf "--pod-logs=%s" $agent.podLogsPath | quote }}
            - {{ printf "--kubelet-pods=%s" $agent.emptyDirs.path | quote }}
            {{- if and $agent.journal.enabled (not $findsJournal) }}
            - {{ printf "--journal-dir=%s" $agent.journal.path | quote }}
            {{- end }}
            {{- if eq $poller "agent" }}
            {{- include "pincer.syncArgs" . | nindent 12 }}
            {{- else if eq $poller "operator" }}
            - --sync-url={{ ternary "https" "http" .Values.operator.tls.enabled }}://{{ include "pincer.operatorHost" . }}:{{ .Values.operator.service.port }}
            {{- if eq .Values.operator.auth "kubernetes" }}
            - --sync-token-file=/var/run/secrets/kubernetes.io/serviceaccount/token
            {{- end }}
            {{- if $hasRelayCa }}
            - --sync-ca=/etc/pincer/sync/ca.crt
            {{- end }}
            {{- end }}
            {{- include "pincer.sharedArgs" . | nindent 12 }}
            {{- range $agent.extraArgs }}
            - {{ quote . }}
            {{- end }}
          env:
            - name: PINCER_NODE
              valueFrom: {fieldRef: {fieldPath: spec.nodeName}}
            {{- include "pincer.nodeAddress" . | nindent 12 }}
            {{- with $agent.env }}
            {{- toYaml . | nindent 12 }}
            {{- end }}
          ports:
            - {name: metrics, containerPort: {{ $agent.port }}}
          startupProbe:
            httpGet: {path: /healthz, port: metrics}
            periodSeconds: 2
            failureThreshold: 150
          livenessProbe:
            httpGet: {path: /healthz, port: metrics}
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            timeoutSeconds: 5
          resources: {{ toJson $agent.resources }}
          securityContext:
            # Container logs belong to root, and nobody else may read them.
            runAsUser: 0
            runAsGroup: 0
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            seccompProfile: {type: RuntimeDefault}
            capabilities:
              drop: [ALL]
              {{- if or $agent.emptyDirs.enabled $agent.hostPaths }}
              # For other users' files; the mounts stop writes. DAC_READ_SEARCH would also allow
              # opening files outside the mounts by handle.
              add: [DAC_OVERRIDE]
              {{- end }}
            {{- with $agent.seLinuxOptions }}
            seLinuxOptions: {{ toJson . }}
            {{- end }}
          volumeMounts:
            - {name: state, mountPath: /var/lib/pincer}
            - {name: tmp, mountPath: /tmp}
            {{- range $name, $path := $logs }}
            - name: {{ $name }}
              mountPath: {{ quote $path }}
              readOnly: true
              {{- if eq $name "kubelet-pods" }}
              # An emptyDir in memory is a mount that appears after the agent has started.
              mountPropagation: HostToContainer
              {{- end }}
            {{- end }}
            {{- if or $hasSyncSecret $hasRelayCa }}
            - {name: sync, mountPath: /etc/pincer/sync, readOnly: true}
            {{- end }}
      volumes:
        - name: state
          hostPath: {path: {{ quote $agent.statePath }}, type: DirectoryOrCreate}
        - name: tmp
          emptyDir: {sizeLimit: 1Gi}
        {{- range $name, $path := $logs }}
        - name: {{ $name }}
          hostPath: {path: {{ quote $path }}, type: {{ ternary "DirectoryOrCreate" "Directory" (eq $name "volatile-journal") }}}
        {{- end }}
        {{- if $hasSyncSecret }}
        - name: sync
          secret: {secretName: {{ quote .Values.sync.secretName }}}
        {{- else if $hasRelayCa }}
        - name: sync
          secret:
            secretName: {{ include "pincer.tlsSecret" . | quote }}
            items: [{key: ca.crt, path: ca.crt}]
        {{- end }}
