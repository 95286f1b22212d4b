"""A real Kubernetes for the operator's tests, and those tests. `__main__.py` runs the cluster by hand."""
