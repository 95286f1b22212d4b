"""Where the tests with real pods run: a cluster of their own, or the one that TICKWELL_TEST_* variables describe."""

import os
import re
import socket
import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import MISSING, dataclass, fields
from pathlib import Path
from subprocess import Popen

import s3_server
from harness import binary
from kubernetes import images
from kubernetes.api import Api, connect
from kubernetes.control_plane import NODE_IP, ControlPlane
from kubernetes.node import Node
from kubernetes.operator_process import operator_binary
from kubernetes.processes import CommandError, daemon, started
from kubernetes.relay import Relay, loopback
from kubernetes.volumes import Volumes

PREFIX = "TICKWELL_TEST_"


@dataclass(frozen=True)
class Settings:
    """Each field has a variable: `s3_url` is TICKWELL_TEST_S3_URL. Nothing is taken from any other."""

    kubeconfig: str
    image: str
    next_image: str
    s3_url: str
    s3_endpoint: str
    s3_access_key_id: str
    s3_secret_access_key: str
    s3_region: str = s3_server.REGION
    crashing_image: str = ""

    @staticmethod
    def given() -> "Settings | None":
        values = {field.name: os.environ.get(PREFIX + field.name.upper()) for field in fields(Settings)}
        if not any(values.values()):
            return None
        needed = [field.name for field in fields(Settings) if field.default is MISSING]
        if missing := [PREFIX + name.upper() for name in needed if not values[name]]:
            raise ValueError(f"to test on an existing cluster, also set {', '.join(missing)}")
        return Settings(**{name: value for name, value in values.items() if value})

    def variables(self) -> dict[str, str]:
        return {PREFIX + name.upper(): value for name, value in vars(self).items()}


@dataclass(frozen=True)
class Testbed:
    __test__ = False

    settings: Settings
    api: Api
    # Absent on an existing cluster.
    node: Node | None

    @contextmanager
    def forward(self, api: Api, service: str, port: int) -> Iterator[int]:
        """A loopback port that leads to a Service, whichever pods are behind it at the time."""
        with ExitStack() as stack:
            if node := self.node:
                relay = Relay(lambda: node.dial(api.get("services", service)["spec"]["clusterIP"], port))
            else:
                relay = Relay(_PortForward(stack, api, service, port).connect)
            yield stack.enter_context(relay).port


class _PortForward:
    """`kubectl port-forward`, started again whenever it has ended with its pod."""

    def __init__(self, stack: ExitStack, api: Api, service: str, port: int) -> None:
        self._command = api.kubectl_command("port-forward", "--address=127.0.0.1", f"service/{service}", f":{port}")
        self._log = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="tickwell-forward-")), "forward.log")
        self._running = stack.enter_context(ExitStack())
        self._process: Popen[bytes] | None = None
        self._lock = threading.Lock()

    def connect(self) -> socket.socket:
        with self._lock:
            if self._process is None or self._process.poll() is not None:
                self._running.close()
                self._log.unlink(missing_ok=True)
                self._process = self._running.enter_context(daemon(self._command, self._log))
                try:
                    started(self._process, self._log, self._ports)
                except CommandError as error:
                    raise ConnectionError(str(error)) from None
            return loopback(int(self._ports()[0]))

    def _ports(self) -> list[str]:
        return re.findall(r"Forwarding from 127\.0\.0\.1:(\d+) ", self._log.read_text())


@contextmanager
def own_testbed() -> Iterator[Testbed]:
    """A control plane, a node that has the images, volumes and an S3 server."""
    programs = {"tickwell": binary(), "tickwell-operator": operator_binary()}
    with (
        s3_server.S3Server() as s3,
        ControlPlane() as plane,
        Volumes(plane.api, plane.folder / "volumes"),
        Node(plane) as node,
    ):
        node.load(images.tickwell(plane.folder, programs))
        node.admit(s3.port)
        settings = Settings(
            kubeconfig=str(plane.kubeconfig),
            image=images.FIRST,
            next_image=images.NEXT,
            crashing_image=images.CRASHING,
            s3_url=f"s3://{s3_server.BUCKET}",
            s3_endpoint=f"http://{NODE_IP}:{s3.port}",
            s3_access_key_id=s3_server.ACCESS_KEY,
            s3_secret_access_key=s3_server.SECRET_KEY,
        )
        yield Testbed(settings, plane.api, node)


@contextmanager
def existing_testbed(settings: Settings) -> Iterator[Testbed]:
    with connect(Path(settings.kubeconfig).resolve(strict=True)) as api:
        if api.find("customresourcedefinitions", "tickwellclusters.tickwell.io") and api.items("tickwellclusters"):
            raise ValueError("this cluster has TickwellClusters, which the operator under test would take over")
        yield Testbed(settings, api, None)
