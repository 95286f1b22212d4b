"""etcd, the API server, the controller manager and the scheduler, on free loopback ports."""

import json
import secrets
import tempfile
from contextlib import ExitStack
from pathlib import Path
from typing import Self

from certificates import self_signed
from kubernetes import tools
from kubernetes.api import Api, ApiError, connect
from kubernetes.processes import daemon, flags, started
from s3_server import free_ports

# These addresses exist only in the node's network namespace.
SERVICE_RANGE = "10.96.0.0/16"
API_SERVICE_IP = "10.96.0.1"
POD_RANGE = "10.244.0.0/24"
NODE_IP = "10.244.0.1"

# Records what service accounts do, which here means the operator: see audit.py.
AUDIT_POLICY = {
    "apiVersion": "audit.k8s.io/v1",
    "kind": "Policy",
    "omitStages": ["RequestReceived"],
    "rules": [{"level": "Request", "userGroups": ["system:serviceaccounts"]}],
}


class ControlPlane:
    """Serves for the length of a `with` block. Without a node, pods are admitted but stay pending."""

    def __init__(self, version: str = tools.CURRENT) -> None:
        self.version = version

    def __enter__(self) -> Self:
        with ExitStack() as self._stack:
            self.folder = Path(self._stack.enter_context(tempfile.TemporaryDirectory(prefix="tickwell-kube-")))
            self.audit_log = self.folder / "audit.jsonl"
            self.audit_log.touch()
            self.port, etcd_port, peer_port = free_ports(3)
            self.authority = self_signed(self.folder, "authority")
            self.identity = self.authority.issue("api", f"IP:127.0.0.1,IP:{API_SERVICE_IP}")
            token = secrets.token_hex(16)
            (self.folder / "tokens.csv").write_text(f"{token},admin,admin,system:masters\n")
            self.kubeconfig = self.write_kubeconfig("admin", token)
            self.api: Api = self._stack.enter_context(connect(self.kubeconfig))
            self._start_etcd(f"http://127.0.0.1:{etcd_port}", f"http://127.0.0.1:{peer_port}")
            self._start_api_server(f"http://127.0.0.1:{etcd_port}")
            self._start_controllers()
            self._stack = self._stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def write_kubeconfig(self, name: str, token: str, namespace: str = "default") -> Path:
        cluster = {"server": f"https://127.0.0.1:{self.port}", "certificate-authority": str(self.authority.cert)}
        config = {
            "apiVersion": "v1",
            "kind": "Config",
            "clusters": [{"name": "test", "cluster": cluster}],
            "users": [{"name": name, "user": {"token": token}}],
            "contexts": [{"name": "test", "context": {"cluster": "test", "user": name, "namespace": namespace}}],
            "current-context": "test",
        }
        path = self.folder / f"{name}.kubeconfig"
        path.touch(0o600)
        path.write_text(json.dumps(config))
        return path

    def kubeconfig_of(self, namespace: str, account: str) -> Path:
        """One with the rights of a service account, and no others."""
        request = {"spec": {"expirationSeconds": 24 * 3600}}
        token = self.api.within(namespace).create("serviceaccounts", request, f"{account}/token")["status"]["token"]
        return self.write_kubeconfig(f"{namespace}.{account}", token, namespace)

    def start_scheduler(self) -> None:
        self._start("kube-scheduler", self._client_settings())

    def _client_settings(self) -> dict[str, object]:
        settings = {"kubeconfig": self.kubeconfig, "leader-elect": "false", "secure-port": 0, "kube-api-qps": 200}
        # Old versions also open a plain port, on every address.
        return settings | ({"port": 0} if self.version == tools.OLDEST else {})

    def _start(self, name: str, settings: dict[str, object], serves: str | None = None) -> None:
        """Starts a part of Kubernetes, and waits until the API has the path `serves`."""
        log = self.folder / f"{name}.log"
        # Trades memory for processor time.
        command = daemon([tools.server(name, self.version), *flags(settings)], log, {"GOGC": "300"})
        process = self._stack.enter_context(command)

        def check() -> bool:
            try:
                return serves is None or bool(self.api.request("GET", serves))
            except ApiError:
                return False

        started(process, log, check)

    def _start_etcd(self, url: str, peer_url: str) -> None:
        settings = {
            "data-dir": "etcd",
            "listen-client-urls": url,
            "advertise-client-urls": url,
            "listen-peer-urls": peer_url,
            "initial-advertise-peer-urls": peer_url,
            "initial-cluster": f"default={peer_url}",
            "unsafe-no-fsync": "true",
        }
        self._stack.enter_context(daemon([tools.etcd(), *flags(settings)], self.folder / "etcd.log"))

    def _start_api_server(self, etcd_url: str) -> None:
        (self.folder / "audit-policy.json").write_text(json.dumps(AUDIT_POLICY))
        settings = {
            "etcd-servers": etcd_url,
            "bind-address": "127.0.0.1",
            "secure-port": self.port,
            "advertise-address": NODE_IP,
            "service-cluster-ip-range": SERVICE_RANGE,
            "tls-cert-file": self.identity.cert,
            "tls-private-key-file": self.identity.key,
            "token-auth-file": "tokens.csv",
            "authorization-mode": "RBAC",
            # As OpenShift does. It asks for more rights of whoever sets an owner.
            "enable-admission-plugins": "OwnerReferencesPermissionEnforcement",
            "service-account-issuer": "tickwell-test",
            "service-account-key-file": self.identity.cert,
            "service-account-signing-key-file": self.identity.key,
            "kubelet-preferred-address-types": "Hostname",
            "kubelet-client-certificate": self.identity.cert,
            "kubelet-client-key": self.identity.key,
            "audit-policy-file": "audit-policy.json",
            "audit-log-path": self.audit_log,
            "audit-log-maxsize": 10_000,
        }
        self._start("kube-apiserver", settings, "/readyz")

    def _start_controllers(self) -> None:
        settings = self._client_settings() | {
            "service-account-private-key-file": self.identity.key,
            "root-ca-file": self.authority.cert,
            "flex-volume-plugin-dir": "flex",
            "horizontal-pod-autoscaler-sync-period": "1s",
            # A busy machine must not have the one node taken for lost.
            "node-monitor-grace-period": "10m",
        }
        self._start("kube-controller-manager", settings, "/api/v1/namespaces/default/serviceaccounts/default")
