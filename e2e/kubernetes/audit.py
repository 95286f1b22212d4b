"""What the operator asked of the API server, from that server's own audit log."""

import json
import time
from collections.abc import Iterable
from pathlib import Path

import kubernetes_validate

from kubernetes.api import Object
from kubernetes.processes import eventually

NEWEST_KUBERNETES = "1.37"


class Audit:
    """The requests since it was made, or since the server started."""

    def __init__(self, log: Path, from_start: bool = False) -> None:
        self._log = log
        self._offset = 0 if from_start else log.stat().st_size
        self._requests: list[Object] = []

    def requests(self) -> list[Object]:
        with self._log.open("rb") as log:
            log.seek(self._offset)
            # The last line may be only half written.
            lines = [line for line in log if line.endswith(b"\n")]
        self._offset += sum(map(len, lines))
        self._requests += [request for request in map(json.loads, lines) if "objectRef" in request]
        return self._requests

    def writes(self) -> list[Object]:
        """Refused ones too, but not the renewals of the leader's lease."""
        writes = (request for request in self.requests() if request["verb"] not in ("get", "list", "watch"))
        return [request for request in writes if request["objectRef"]["resource"] != "leases"]

    def settle(self, seconds: float) -> int:
        """Waits for a spell with no write, and returns the number of writes before it."""

        def attempt() -> bool:
            before = len(self.writes())
            time.sleep(seconds)
            return len(self.writes()) == before

        eventually("the operator to stop writing", attempt)
        return len(self.writes())

    def forbidden(self) -> set[str]:
        """What RBAC refused."""
        denied = (each for each in self.requests() if each["annotations"]["authorization.k8s.io/decision"] != "allow")
        return {f"{request['verb']} {request['requestURI']}" for request in denied}

    def rights_used(self) -> set[tuple[str, str, str]]:
        """Each as an API group, a resource and a verb."""
        used = set()
        for request in self.requests():
            target = request["objectRef"]
            right = target.get("apiGroup", ""), "/".join(filter(None, [target["resource"], target.get("subresource")]))
            used.add((*right, request["verb"]))
            # An apply that makes its object needs both rights.
            if request["responseStatus"].get("code") == 201:
                used.add((*right, "create"))
        return used

    def emitted(self) -> list[Object]:
        """The whole objects of Kubernetes' own kinds that were sent and accepted."""
        accepted = (request for request in self.requests() if request["responseStatus"].get("code", 0) < 300)
        bodies = (request.get("requestObject", {}) for request in accepted)
        return [body for body in bodies if body.get("kind") not in (None, "DeleteOptions", "TickwellCluster")]


def validate_strictly(objects: Iterable[Object]) -> None:
    """Raises for an unknown field, and for a kind or version that the newest Kubernetes has no schema for.

    That is slow, so objects with the same fields of the same types are checked once.
    """
    for distinct in {repr((each["apiVersion"], each["kind"], _shape(each))): each for each in objects}.values():
        assert kubernetes_validate.validate(distinct, NEWEST_KUBERNETES, strict=True) == NEWEST_KUBERNETES


def _shape(value: object) -> object:
    if isinstance(value, dict):
        return {key: _shape(inner) for key, inner in value.items()}
    return [_shape(inner) for inner in value] if isinstance(value, list) else type(value)
