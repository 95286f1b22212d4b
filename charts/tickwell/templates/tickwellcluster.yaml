{{- $spec := dict }}
{{- /* Helm adds `global` to a chart that is part of another. */}}
{{- range $field, $value := omit .Values "name" "podMonitor" "global" }}
{{- if $value }}{{ $_ := set $spec $field $value }}{{ end }}
{{- end -}}
apiVersion: tickwell.io/v1alpha1
kind: TickwellCluster
metadata:
  name: {{ include "tickwell.name" . | quote }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "tickwell.labels" . | nindent 4 }}
spec:
  {{- toYaml $spec | nindent 2 }}
