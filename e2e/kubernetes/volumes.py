"""Stands in for a storage driver: makes a static volume, which is a folder, for each claim, and grows it on request."""

import threading
from contextlib import suppress
from pathlib import Path
from typing import Self

from kubernetes.api import Api, ApiError, Object

CLASS = "folders"
# A class whose volumes cannot grow.
FIXED_CLASS = "fixed-folders"


class Volumes:
    """Serves for the length of a `with` block. A volume's size is only a number: nothing enforces it."""

    def __init__(self, api: Api, folder: Path) -> None:
        self._api = api
        self._folder = folder
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._serve, daemon=True)

    def __enter__(self) -> Self:
        for name in (CLASS, FIXED_CLASS):
            default = {"storageclass.kubernetes.io/is-default-class": str(name == CLASS).lower()}
            settings = {"provisioner": "kubernetes.io/no-provisioner", "allowVolumeExpansion": name == CLASS}
            self._api.create("storageclasses", {"metadata": {"name": name, "annotations": default}, **settings})
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        self._thread.join()

    def _serve(self) -> None:
        while not self._stop.wait(0.5):
            # A claim may change or go meanwhile, and a volume may be made already. The next round sees to it.
            with suppress(ApiError, OSError):
                for claim in self._api.items("persistentvolumeclaims"):
                    with suppress(ApiError):
                        self._tend(claim)

    def _tend(self, claim: Object) -> None:
        metadata, spec = claim["metadata"], claim["spec"]
        size = {"capacity": spec["resources"]["requests"]}
        if spec.get("storageClassName") not in (CLASS, FIXED_CLASS):
            return
        if claim["status"]["phase"] == "Pending":
            self._provide(claim)
        elif claim["status"].get("capacity") != size["capacity"]:
            self._api.patch("persistentvolumes", spec["volumeName"], {"spec": size})
            claims = self._api.within(metadata["namespace"])
            claims.patch("persistentvolumeclaims", f"{metadata['name']}/status", {"status": size})

    def _provide(self, claim: Object) -> None:
        name = f"volume-{claim['metadata']['uid']}"
        # Root's, like a new disk: a pod can write to it only by way of its `fsGroup`.
        (self._folder / name).mkdir(0o755, parents=True, exist_ok=True)
        any_node = {"matchExpressions": [{"key": "kubernetes.io/hostname", "operator": "Exists"}]}
        spec = {
            "accessModes": claim["spec"]["accessModes"],
            "capacity": claim["spec"]["resources"]["requests"],
            "storageClassName": claim["spec"]["storageClassName"],
            "claimRef": {key: claim["metadata"][key] for key in ("namespace", "name", "uid")},
            "local": {"path": str(self._folder / name)},
            "nodeAffinity": {"required": {"nodeSelectorTerms": [any_node]}},
        }
        self._api.create("persistentvolumes", {"metadata": {"name": name}, "spec": spec})
        # Any change has Kubernetes look at the claim now, rather than in its next round.
        touched = {"metadata": {"annotations": {"tickwell.io/test-volume": name}}}
        self._api.within(claim["metadata"]["namespace"]).patch(
            "persistentvolumeclaims", claim["metadata"]["name"], touched
        )
