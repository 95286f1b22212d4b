{{- if and .Values.userRoles (not .Values.watchNamespace) }}
{{- $prefix := printf "%s:%s" .Release.Namespace (include "operator.name" .) -}}
# Whoever has the role edit or admin also gets what view has.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ printf "%s:view" $prefix | quote }}
  labels:
    {{- include "operator.labels" . | nindent 4 }}
    rbac.authorization.k8s.io/aggregate-to-view: "true"
rules:
  - apiGroups: [tickwell.io]
    resources: [tickwellclusters, tickwellclusters/scale, tickwellclusters/status]
    verbs: [get, list, watch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ printf "%s:edit" $prefix | quote }}
  labels:
    {{- include "operator.labels" . | nindent 4 }}
    rbac.authorization.k8s.io/aggregate-to-edit: "true"
rules:
  - apiGroups: [tickwell.io]
    resources: [tickwellclusters]
    verbs: [create, update, patch, delete, deletecollection]
  - apiGroups: [tickwell.io]
    resources: [tickwellclusters/scale]
    verbs: [update, patch]
{{- end }}
