{{- if .Values.podMonitor.enabled }}
{{- $name := include "tickwell.name" . -}}
# /metrics needs the password, and a PodMonitor takes even the user's name from a Secret.
apiVersion: v1
kind: Secret
metadata:
  name: {{ $name }}-metrics
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "tickwell.labels" . | nindent 4 }}
data:
  username: {{ b64enc "admin" }}
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: {{ quote $name }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- merge (include "tickwell.labels" . | fromYaml) (.Values.podMonitor.labels | default dict) | toYaml | nindent 4 }}
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: tickwell
      app.kubernetes.io/instance: {{ quote $name }}
  podTargetLabels: [app.kubernetes.io/instance, app.kubernetes.io/component]
  podMetricsEndpoints:
    - port: http
      path: /metrics
      interval: {{ .Values.podMonitor.interval }}
      basicAuth:
        username: {name: {{ $name }}-metrics, key: username}
        password: {name: {{ $name }}-admin, key: password}
      {{- with .Values.tls }}
      scheme: https
      tlsConfig:
        {{- if $.Values.podMonitor.tlsConfig }}
        {{- toYaml $.Values.podMonitor.tlsConfig | nindent 8 }}
        {{- else }}
        serverName: {{ $name }}.{{ $.Release.Namespace }}.svc
        ca:
          secret: {name: {{ quote .secretName }}, key: ca.crt}
        {{- end }}
      {{- end }}
{{- end }}
