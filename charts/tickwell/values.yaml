# Apart from `name` and `podMonitor`, every value is the field of that name in a TickwellCluster's spec, and an empty
# one is left to the operator. `kubectl explain twc.spec` describes them all.

# The name of the TickwellCluster and its Service; the release's if empty.
name: ""

# Such as registry.example.com/tickwell:0.1.0. The operator's default if empty.
image: ""
imagePullPolicy: ""
imagePullSecrets: []

# Settings of `tickwell serve`, such as {query-timeout: 5m}.
config: {}

# Without a url, the database is one pod with a volume. With one, it is a cluster on that bucket.
objectStore: {}
#   url: s3://bucket/prefix
#   credentialsSecret: s3    # with the keys AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY
#   endpoint: https://s3.example.com
#   region: us-east-1

# The volume of the one pod. It can grow, but not shrink.
storage: {}
#   size: 10Gi
#   storageClassName: fast

# Each takes resources, nodeSelector, tolerations, affinity, topologySpreadConstraints, priorityClassName and
# podTemplate. The roles of a cluster also take replicas; leave compute's out if an autoscaler sets it.
standalone: {}
controller: {}
data: {}
compute: {}

tls: {}
#   secretName: ticks-tls

service: {}
#   type: LoadBalancer
#   annotations: {}

serviceAccountName: ""

# Surge or InPlace: whether a role of one replica gets a second pod for the length of a rollout.
updateStrategy: ""

# For pods that have IPv6 addresses.
ipv6: false

# The operator changes nothing while this is true.
paused: false

# Needs the Prometheus operator's definitions.
podMonitor:
  enabled: false
  interval: 30s
  # Those by which your Prometheus selects monitors.
  labels: {}
  # With `tls`. If empty, it trusts that Secret's ca.crt and expects the name NAME.NAMESPACE.svc.
  tlsConfig: {}
