# Compute nodes that follow their load. The autoscaler needs Kubernetes 1.23 and a metrics server.
# It needs the Secret s3, as in cluster.yaml.
apiVersion: tickwell.io/v1alpha1
kind: TickwellCluster
metadata:
  name: dashboards
spec:
  objectStore:
    url: s3://your-bucket/dashboards
    credentialsSecret: s3
    region: us-east-1
  compute:
    # No replicas here, or each apply would undo the autoscaler's work.
    resources:
      requests: {cpu: "1", memory: 2Gi}
      limits: {memory: 2Gi}
---
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: dashboards
spec:
  scaleTargetRef:
    apiVersion: tickwell.io/v1alpha1
    kind: TickwellCluster
    name: dashboards
  minReplicas: 2
  maxReplicas: 8
  metrics:
    - type: Resource
      resource:
        name: cpu
        target: {type: Utilization, averageUtilization: 70}
