"""A TickwellCluster, seen through the Kubernetes API."""

import base64
import shutil
from typing import Self

from harness import REPOSITORY
from kubernetes import tools
from kubernetes.api import Api, Object
from kubernetes.processes import WAIT_SECONDS, CommandError, eventually

CRD = "tickwellclusters.tickwell.io"
OPERATOR_CHART = REPOSITORY / "charts" / "tickwell-operator"
DATABASE_CHART = REPOSITORY / "charts" / "tickwell"
RELEASE = "tickwell-operator"
OPERATOR_NAMESPACE = "tickwell-test-operator"
ROLLOUT_SECONDS = 2 * WAIT_SECONDS


def manifest(name: str, spec: Object) -> Object:
    return {"apiVersion": "tickwell.io/v1alpha1", "kind": "TickwellCluster", "metadata": {"name": name}, "spec": spec}


def install_operator(api: Api, values: Object, *flags: str, version: str = tools.HELM_4) -> None:
    api.helm("upgrade", "--install", RELEASE, OPERATOR_CHART, *flags, values=values, version=version)
    api.kubectl("wait", "--for=condition=Established", f"crd/{CRD}")

    def is_published() -> bool:
        # Discovery and the schema come later still, and kubectl would remember that it did not find them.
        shutil.rmtree(api.folder / "cache", ignore_errors=True)
        try:
            return "objectStore" in api.kubectl("explain", "twc.spec")
        except CommandError:
            return False

    eventually("kubectl to know the resource", is_published)


def is_serving(pod: Object) -> bool:
    ready = any(each["type"] == "Ready" and each["status"] == "True" for each in pod["status"].get("conditions", []))
    return ready and "deletionTimestamp" not in pod["metadata"]


class Database:
    def __init__(self, api: Api, name: str = "db") -> None:
        self.api = api
        self.name = name

    def create(self, spec: Object) -> Self:
        self.api.create("tickwellclusters", manifest(self.name, spec))
        return self

    def apply(self, spec: Object) -> Self:
        self.api.apply(manifest(self.name, spec))
        return self

    def change(self, spec: Object) -> Self:
        """Merges into the spec. `None` removes a field."""
        self.api.patch("tickwellclusters", self.name, {"spec": spec})
        return self

    def delete(self) -> None:
        self.api.delete("tickwellclusters", self.name)
        eventually("the pods to go", lambda: not self.pods())

    def status(self) -> Object:
        """With the conditions by type. It is empty until it is about the current spec."""
        resource = self.api.get("tickwellclusters", self.name)
        status: Object = resource.get("status", {})
        if status.get("observedGeneration") != resource["metadata"]["generation"]:
            return {}
        return status | {each["type"]: each for each in status["conditions"]}

    def reaches(self, phase: str, reason: str | None = None) -> Object:
        """Waits for a phase, and for a reason of the condition Degraded. Returns the status."""

        def attempt() -> Object | None:
            status = self.status()
            return status if status.get("phase") == phase and reason in (None, status["Degraded"]["reason"]) else None

        seconds = ROLLOUT_SECONDS if phase == "Ready" else WAIT_SECONDS
        return eventually(f"{self.name} to be {phase} ({reason or 'any reason'})", attempt, seconds)

    def cause(self, phase: str, reason: str) -> str:
        return str(self.reaches(phase, reason)["Degraded"]["message"])

    def pods(self, role: str = "") -> dict[str, Object]:
        selector = f"app.kubernetes.io/instance={self.name}" + (f",app.kubernetes.io/component={role}" if role else "")
        return {pod["metadata"]["name"]: pod for pod in self.api.items("pods", selector)}

    def has_pods(self, count: int, role: str = "") -> dict[str, Object]:
        eventually(f"{count} {role} pods", lambda: len(self.pods(role)) == count)
        return self.pods(role)

    def uids(self, role: str = "") -> set[str]:
        return {pod["metadata"]["uid"] for pod in self.pods(role).values()}

    def replaces(self, uids: set[str]) -> None:
        """Waits until these pods are gone and others have their place."""

        def attempt() -> bool:
            pods = self.pods().values()
            are_new = all(is_serving(pod) and pod["metadata"]["uid"] not in uids for pod in pods)
            return are_new and self.status().get("ready") == f"{len(pods)}/{len(pods)}"

        eventually("the pods to be replaced", attempt, ROLLOUT_SECONDS)
        self.reaches("Ready")

    def password(self) -> str:
        return base64.b64decode(self.api.get("secrets", f"{self.name}-admin")["data"]["password"]).decode()

    def event_reasons(self) -> list[str]:
        events = self.api.items("events")
        about = {"kind": "TickwellCluster", "name": self.name}
        return [event["reason"] for event in events if about.items() <= event["involvedObject"].items()]
