# One pod with a 10Gi volume of the default storage class.
apiVersion: tickwell.io/v1alpha1
kind: TickwellCluster
metadata:
  name: ticks
spec: {}
