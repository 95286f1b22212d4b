# Two controllers, two data nodes and two compute nodes on a bucket. Make the Secret first:
#   kubectl create secret generic s3 --from-literal=AWS_ACCESS_KEY_ID=... --from-literal=AWS_SECRET_ACCESS_KEY=...
apiVersion: tickwell.io/v1alpha1
kind: TickwellCluster
metadata:
  name: metrics
spec:
  objectStore:
    url: s3://your-bucket/metrics
    credentialsSecret: s3
    region: us-east-1
    # For any provider but AWS:
    # endpoint: https://s3.example.com
