"""A cluster as its user sees it: the API, kubectl and Helm, all bound to one kubeconfig."""

import json
import secrets
import socket
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from http.client import HTTPConnection
from pathlib import Path
from typing import Any
from urllib.parse import urlencode

from harness import Argument
from kubernetes import tools
from kubernetes.processes import WAIT_SECONDS, daemon, eventually, run, started

Object = dict[str, Any]

GROUPS = {
    "apis/apiextensions.k8s.io/v1": ["customresourcedefinitions"],
    "apis/apps/v1": ["deployments", "statefulsets"],
    "apis/coordination.k8s.io/v1": ["leases"],
    "apis/policy/v1": ["poddisruptionbudgets"],
    "apis/rbac.authorization.k8s.io/v1": ["clusterroles", "roles"],
    "apis/storage.k8s.io/v1": ["storageclasses"],
    "apis/tickwell.io/v1alpha1": ["tickwellclusters"],
}


class ApiError(Exception):
    def __init__(self, status: int, message: str) -> None:
        super().__init__(f"{status}: {message}")
        self.status = status


class Api:
    """Objects are named by their plural, such as `pods`. A name may end in a subresource, such as `a/status`."""

    def __init__(self, kubeconfig: Path, folder: Path, namespace: str | None = None) -> None:
        self.kubeconfig = kubeconfig
        self.folder = folder
        self.namespace = namespace

    def within(self, namespace: str | None) -> "Api":
        return Api(self.kubeconfig, self.folder, namespace)

    def connection(self) -> HTTPConnection:
        connection = HTTPConnection("localhost")
        connection.sock = socket.socket(socket.AF_UNIX)
        connection.sock.settimeout(WAIT_SECONDS)
        connection.sock.connect(str(self.folder / "proxy.sock"))
        return connection

    def request(self, method: str, path: str, body: Object | None = None) -> Object:
        connection = self.connection()
        try:
            headers = {"Content-Type": "application/merge-patch+json" if method == "PATCH" else "application/json"}
            connection.request(method, path, None if body is None else json.dumps(body), headers)
            response = connection.getresponse()
            text = response.read().decode()
        finally:
            connection.close()
        reply: Object = json.loads(text) if text.startswith("{") else {"message": text}
        if response.status >= 300:
            raise ApiError(response.status, reply["message"])
        return reply

    def _path(self, plural: str, name: str = "") -> str:
        group = next((group for group, plurals in GROUPS.items() if plural in plurals), "api/v1")
        scope = f"/namespaces/{self.namespace}" if self.namespace else ""
        return f"/{group}{scope}/{plural}/{name}".rstrip("/")

    def get(self, plural: str, name: str) -> Object:
        return self.request("GET", self._path(plural, name))

    def find(self, plural: str, name: str) -> Object | None:
        try:
            return self.get(plural, name)
        except ApiError as error:
            if error.status != 404:
                raise
            return None

    def wait_for(self, plural: str, name: str) -> Object:
        return eventually(f"{plural}/{name}", lambda: self.find(plural, name))

    def items(self, plural: str, selector: str = "") -> list[Object]:
        return list(self.request("GET", f"{self._path(plural)}?{urlencode({'labelSelector': selector})}")["items"])

    def create(self, plural: str, body: Object, name: str = "") -> Object:
        return self.request("POST", self._path(plural, name), body)

    def patch(self, plural: str, name: str, change: Object) -> Object:
        return self.request("PATCH", self._path(plural, name), change)

    def delete(self, plural: str, name: str = "", **options: object) -> None:
        """Without a name, deletes them all."""
        self.request("DELETE", self._path(plural, name), options)

    def kubectl_command(self, *args: Argument) -> list[Argument]:
        scope = [f"--namespace={self.namespace}"] if self.namespace else []
        return [tools.kubectl(), f"--kubeconfig={self.kubeconfig}", f"--cache-dir={self.folder}/cache", *scope, *args]

    def kubectl(self, *args: Argument, stdin: str = "") -> str:
        return run(*self.kubectl_command(*args), stdin=stdin)

    def apply(self, manifest: Object) -> None:
        self.kubectl("apply", "--filename=-", stdin=json.dumps(manifest))

    def helm(self, *args: Argument, values: Object | None = None, version: str = tools.HELM_4) -> str:
        env = {f"HELM_{kind}_HOME": str(self.folder / "helm") for kind in ("CACHE", "CONFIG", "DATA")}
        env |= {"KUBECONFIG": str(self.kubeconfig), "KUBECACHEDIR": str(self.folder / "cache")}
        env["HELM_NAMESPACE"] = self.namespace or "default"
        given = [] if values is None else ["--values=-"]
        return run(tools.helm(version), *args, *given, stdin=json.dumps(values), env=env)

    def new_namespace(self, name: str = "") -> "Api":
        """One that admits only pods of the `restricted` profile."""
        name = name or f"tickwell-test-{secrets.token_hex(4)}"
        labels = {"pod-security.kubernetes.io/enforce": "restricted"}
        self.within(None).create("namespaces", {"metadata": {"name": name, "labels": labels}})
        self.within(name).wait_for("serviceaccounts", "default")
        return self.within(name)


@contextmanager
def connect(kubeconfig: Path) -> Iterator[Api]:
    """Requests go through `kubectl proxy`, which knows every way of signing in, on a socket in a private folder."""
    with tempfile.TemporaryDirectory(prefix="tickwell-api-") as name:
        api = Api(kubeconfig, Path(name))
        log = api.folder / "proxy.log"
        with daemon(api.kubectl_command("proxy", f"--unix-socket={name}/proxy.sock"), log) as proxy:
            started(proxy, log, (api.folder / "proxy.sock").exists)
            yield api
