# The image that the Dockerfile builds. None is published: see docs/kubernetes.md.
image:
  repository: tickwell
  # The chart's appVersion if empty.
  tag: ""
  pullPolicy: IfNotPresent
# For the operator's own pods, such as [{name: registry}]. A TickwellCluster names its own.
imagePullSecrets: []

# The image of a TickwellCluster that names none; the operator's own if empty. A change rolls those clusters.
defaultImage: ""

# One leads, and the others stand by.
replicas: 1

# Serve only this namespace, and have rights in no other. Empty serves them all.
watchNamespace: ""

# error, warn, info or debug.
log: info

# Add TickwellClusters to Kubernetes' roles view, edit and admin. It has no effect with watchNamespace.
userRoles: true

crds:
  # Install the TickwellCluster definition, and upgrade it with the chart. Uninstalling leaves it.
  install: true

resources:
  requests:
    cpu: 20m
    memory: 64Mi
  limits:
    memory: 256Mi

podSecurityContext:
  runAsNonRoot: true
  # Set these two to null where the platform assigns them, as OpenShift does.
  runAsUser: 10001
  runAsGroup: 10001
  seccompProfile:
    type: RuntimeDefault

podAnnotations: {}
podLabels: {}
nodeSelector: {}
tolerations: []
affinity: {}
priorityClassName: ""

# Needs the Prometheus operator's definitions.
podMonitor:
  enabled: false
  interval: 30s
  # Those by which your Prometheus selects monitors.
  labels: {}
