"""A Kubernetes node (containerd, the kubelet and kube-proxy) in namespaces of its own. It needs root.

Its network has no route out. What crosses is carried by relays in this process, which opens sockets on both sides.
"""

import ctypes
import json
import os
import socket
import subprocess
import sys
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from typing import Self

from kubernetes import images, tools
from kubernetes.api import Object
from kubernetes.cgroups import node_cgroups
from kubernetes.control_plane import NODE_IP, POD_RANGE, SERVICE_RANGE, ControlPlane
from kubernetes.processes import CommandError, flags, isolated, run, started, tail
from kubernetes.relay import Relay, loopback

# The API server reaches the kubelet by the node's name.
NAME = "localhost"
BRIDGE = "pods"
CLONE_NEWNET = 0x40000000
NETWORK = [
    "link set lo up",
    f"link add {BRIDGE} address 02:00:00:00:00:01 type bridge",
    f"address add {NODE_IP}/24 dev {BRIDGE}",
    f"link set {BRIDGE} up",
    f"route add {SERVICE_RANGE} dev {BRIDGE}",
]


class Node:
    """Serves a control plane for the length of a `with` block."""

    def __init__(self, plane: ControlPlane) -> None:
        self.plane = plane
        self.folder = plane.folder / "node"
        self.runtime_socket = self.folder / "containerd.sock"

    def __enter__(self) -> Self:
        if sys.platform != "linux" or os.geteuid() != 0:
            raise PermissionError("the test node needs root on Linux; or set TICKWELL_TEST_KUBECONFIG to use a cluster")
        self._debian, self._programs = tools.debian_root(), tools.node_programs()
        self.folder.mkdir()
        with ExitStack() as self._stack:
            self.plane.start_scheduler()
            kubelet = socket.create_server(("127.0.0.1", 0))
            kubelet_port = kubelet.getsockname()[1]
            self._stack.enter_context(Relay(lambda: self.dial("127.0.0.1", kubelet_port), kubelet))
            self._start(kubelet_port)
            for address in ("127.0.0.1", NODE_IP):
                self.admit(self.plane.port, address)
            try:
                started(self._init, self.folder / "containerd.log", lambda: self._ctr("--timeout=5s", "version"))
                self.load(images.busybox(self.folder))
                started(self._init, self.folder / "kubelet.log", self._is_ready)
            except (CommandError, FileNotFoundError) as error:
                raise CommandError(self.logs()) from error
            self._stack = self._stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def logs(self) -> str:
        return "\n".join(tail(log) for log in sorted(self.folder.glob("*.log")))

    def load(self, archive: Path) -> None:
        """Moves an archive of images into containerd."""
        self._ctr("--namespace=k8s.io", "images", "import", str(archive))
        archive.unlink()

    def crash(self, pod: Object) -> None:
        """Ends a pod's first container with SIGKILL, which no deletion does at once."""
        container = pod["status"]["containerStatuses"][0]["containerID"].removeprefix("containerd://")
        self._ctr("--namespace=k8s.io", "tasks", "kill", "--signal=SIGKILL", container)

    def admit(self, port: int, address: str = NODE_IP) -> None:
        """Lets the node and its pods reach one loopback port of the machine, at `address`."""
        listener = self._socket()
        listener.bind((address, port))
        listener.listen(128)
        self._stack.enter_context(Relay(lambda: loopback(port), listener))

    def dial(self, address: str, port: int) -> socket.socket:
        """Connects from inside the node: to a pod, or through a Service."""
        connection = self._socket()
        try:
            connection.settimeout(5)
            connection.connect((address, port))
        except OSError:
            connection.close()
            raise
        connection.settimeout(None)
        return connection

    def _socket(self) -> socket.socket:
        """A socket stays in the namespace of the thread that made it."""

        def make() -> socket.socket:
            if ctypes.CDLL(None, use_errno=True).setns(self._network, CLONE_NEWNET) != 0:
                raise OSError(ctypes.get_errno(), "cannot enter the node's network")
            return socket.socket()

        with ThreadPoolExecutor(1) as thread:
            return thread.submit(make).result()

    def _ctr(self, *args: str) -> str:
        return run(self._debian / "usr/bin/ctr", f"--address={self.runtime_socket}", *args)

    def _is_ready(self) -> bool:
        node = self.plane.api.find("nodes", NAME)
        conditions = node["status"].get("conditions", []) if node and not node["spec"].get("taints") else []
        return any(each["type"] == "Ready" and each["status"] == "True" for each in conditions)

    def _start(self, kubelet_port: int) -> None:
        groups = self._stack.enter_context(node_cgroups(self.plane.folder.name))
        daemons = {"containerd": self._containerd(), "kubelet": self._kubelet(kubelet_port), "proxy": self._proxy()}
        plan = {"cgroups": groups, "network": NETWORK, "daemons": daemons}
        unshare = ["unshare", "--fork", "--kill-child", "--pid", "--mount-proc", "--net", "--ipc", "--uts"]
        init = [sys.executable, "-I", str(Path(__file__).with_name("node_init.py")), self._write("plan.json", plan)]
        programs = [self._programs, *(self._debian / folder for folder in ("usr/bin", "usr/sbin", "bin", "sbin"))]
        libraries = [self._debian / folder / sysconfig.get_config_var("MULTIARCH") for folder in ("usr/lib", "lib")]
        env = {
            "PATH": os.pathsep.join([*map(str, programs), os.environ["PATH"]]),
            "LD_LIBRARY_PATH": os.pathsep.join(map(str, libraries)),
        }
        log = self.folder / "init.log"
        with log.open("wb") as output:
            self._init = subprocess.Popen(
                [*unshare, *init],
                stdin=subprocess.PIPE,
                stdout=output,
                stderr=output,
                cwd=self.folder,
                env=isolated(env),
                start_new_session=True,
            )
        # Closes its input, and waits for it to end.
        self._stack.enter_context(self._init)
        started(self._init, log, (self.folder / "network-ready").exists)
        self._network = os.open(f"/proc/{self._init.pid}/ns/net", os.O_RDONLY)
        self._stack.callback(os.close, self._network)

    def _write(self, name: str, content: Object) -> str:
        path = self.folder / name
        path.parent.mkdir(exist_ok=True)
        path.write_text(json.dumps(content, default=str))
        return str(path)

    def _containerd(self) -> list[str]:
        addresses = {"type": "host-local", "subnet": POD_RANGE, "gateway": NODE_IP}
        bridge = {"type": "bridge", "bridge": BRIDGE, "isDefaultGateway": True, "hairpinMode": True, "ipam": addresses}
        self._write("cni/pods.conflist", {"cniVersion": "1.0.0", "name": "pods", "plugins": [bridge]})
        config = self.folder / "containerd.toml"
        config.write_text(f"""
            version = 2
            root = "{self.folder}/containerd"
            grpc.address = "{self.runtime_socket}"
            # The first writes to /opt, and the second loads a kernel module.
            disabled_plugins = ["io.containerd.internal.v1.opt", "io.containerd.snapshotter.v1.aufs"]
            [plugins."io.containerd.grpc.v1.cri"]
            sandbox_image = "{images.BUSYBOX}"
            # These let it run where root lacks some rights, and load no profile into the machine's kernel.
            restrict_oom_score_adj = true
            disable_apparmor = true
            cni.bin_dir = "{self._programs.parent}/lib/cni"
            cni.conf_dir = "{self.folder}/cni"
        """)
        return ["containerd", f"--config={config}"]

    def _kubelet(self, port: int) -> list[str]:
        config = {
            "apiVersion": "kubelet.config.k8s.io/v1beta1",
            "kind": "KubeletConfiguration",
            "address": "127.0.0.1",
            "port": port,
            "authentication": {"x509": {"clientCAFile": self.plane.authority.cert}, "webhook": {"enabled": False}},
            "authorization": {"mode": "AlwaysAllow"},
            "containerRuntimeEndpoint": f"unix://{self.runtime_socket}",
            "volumePluginDir": self.folder / "flex",
            "resolvConf": "",
            "oomScoreAdj": 0,
            "failSwapOn": False,
            "makeIPTablesUtilChains": False,
            # The disk is the developer's, and may well be nearly full.
            "evictionHard": {"memory.available": "1Mi"},
            "imageGCHighThresholdPercent": 100,
            # How soon a changed Secret reaches a pod's files.
            "syncFrequency": "10s",
        }
        settings = {
            "config": self._write("kubelet.json", config),
            "kubeconfig": self.plane.kubeconfig,
            "hostname-override": NAME,
            "node-ip": NODE_IP,
            "root-dir": self.folder / "kubelet",
        }
        return ["kubelet", *flags(settings)]

    def _proxy(self) -> list[str]:
        settings = {
            "kubeconfig": self.plane.kubeconfig,
            "hostname-override": NAME,
            "proxy-mode": "nftables",
            "cluster-cidr": POD_RANGE,
            "oom-score-adj": 0,
            # The size of the connection table is the whole machine's: 0 leaves it alone.
            "conntrack-max-per-core": 0,
        }
        return ["kube-proxy", *flags(settings)]
