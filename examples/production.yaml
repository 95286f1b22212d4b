# A cluster with a pinned image, TLS and set resources, whose data nodes are spread over zones.
# It needs the Secret s3, as in cluster.yaml, and a certificate:
#   kubectl create secret tls trades-tls --cert=node.pem --key=node.key
apiVersion: tickwell.io/v1alpha1
kind: TickwellCluster
metadata:
  name: trades
spec:
  image: registry.example.com/tickwell:0.1.0
  objectStore:
    url: s3://your-bucket/trades
    credentialsSecret: s3
    region: us-east-1
  tls:
    secretName: trades-tls
  config:
    query-timeout: 5m
    disk-cache: 20GiB
  controller:
    replicas: 2
    resources:
      requests: {cpu: 250m, memory: 512Mi}
      limits: {memory: 512Mi}
  data:
    replicas: 3
    resources:
      requests: {cpu: "4", memory: 16Gi}
      limits: {memory: 16Gi}
    topologySpreadConstraints:
      - maxSkew: 1
        topologyKey: topology.kubernetes.io/zone
        whenUnsatisfiable: ScheduleAnyway
        labelSelector:
          matchLabels:
            app.kubernetes.io/instance: trades
            app.kubernetes.io/component: data
  compute:
    replicas: 2
    resources:
      requests: {cpu: "2", memory: 8Gi}
      limits: {memory: 8Gi}
    podTemplate:
      metadata:
        labels:
          team: markets
      spec:
        containers:
          - name: tickwell
            env:
              - name: OTEL_SERVICE_NAME
                value: trades
