"""Writes a pod's status as a kubelet would, for the tests that have no node."""

from kubernetes.api import Api, Object

LONG_AGO = "2020-01-01T00:00:00Z"


def report_ready(api: Api, pod: str) -> None:
    ready = {"type": "Ready", "status": "True", "lastTransitionTime": LONG_AGO}
    api.patch("pods", f"{pod}/status", {"status": {"phase": "Running", "conditions": [ready]}})


def report_waiting(api: Api, pod: str, reason: str, last: Object | None = None) -> None:
    """`last` is how its container last ended."""
    container = {"name": "tickwell", "image": "localhost/tickwell:9", "imageID": "", "ready": False, "restartCount": 1}
    container |= {"state": {"waiting": {"reason": reason}}, "lastState": {"terminated": last} if last else {}}
    api.patch("pods", f"{pod}/status", {"status": {"containerStatuses": [container]}})
