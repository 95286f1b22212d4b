{{- /* A template, because Helm never upgrades what is in a chart's crds folder. */ -}}
{{- if .Values.crds.install }}
{{- if not (include "operator.foreignCrd" .) }}
{{- $crd := .Files.Get "files/tickwellclusters.yaml" | fromYaml }}
{{- /* Older servers refuse CEL rules. The operator makes the same checks, and reports them in the status. */}}
{{- if semverCompare "<1.25.0-0" .Capabilities.KubeVersion.Version }}
{{- include "operator.stripRules" $crd.spec }}
{{- end }}
apiVersion: {{ $crd.apiVersion }}
kind: {{ $crd.kind }}
metadata:
  name: {{ $crd.metadata.name }}
  labels:
    {{- include "operator.labels" . | nindent 4 }}
  annotations:
    # Deleting the definition would delete every TickwellCluster.
    helm.sh/resource-policy: keep
spec:
  {{- toYaml $crd.spec | nindent 2 }}
{{- end }}
{{- end }}
