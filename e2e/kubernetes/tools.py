"""The programs that make up the test cluster. They are unpacked into the user's cache folder, never installed."""

import shutil
import subprocess
import sys
from pathlib import Path

from programs import MissingInstaller, conda_programs, installed

CURRENT = "1.34.3"
OLDEST = "1.20.3"
HELM_4 = "4.2.0"
HELM_3 = "3.15.4"
# What conda-forge lacks.
DEBIAN_PACKAGES = ["busybox-static", "containerd", "iproute2", "nftables", "runc"]


def server(name: str, version: str) -> Path:
    return conda_programs(f"kubernetes-server={version}") / name


def etcd() -> Path:
    return conda_programs("etcd=3.4.16") / "etcd"


def kubectl() -> Path:
    return conda_programs(f"kubernetes-client={CURRENT}") / "kubectl"


def helm(version: str) -> Path:
    return conda_programs(f"kubernetes-helm={version}") / "helm"


def node_programs() -> Path:
    """The folder of the kubelet and kube-proxy. The network plugins are in the same environment."""
    return conda_programs(f"kubernetes-node={CURRENT}", "cni-plugins=1.3.0")


def debian_root() -> Path:
    """A folder laid out like `/`, with the packages and whichever of their dependencies this machine lacks."""
    return installed("debian", DEBIAN_PACKAGES, _unpack_into)


def _unpack_into(root: Path) -> None:
    if not shutil.which("apt-get"):
        raise MissingInstaller("the test node takes containerd from apt: use Debian, or set TICKWELL_TEST_KUBECONFIG")
    state = root / "apt"
    for folder in ("lists", "archives"):
        (state / folder / "partial").mkdir(parents=True)
    apt = ["apt-get", "-qq", f"-oDir::State::lists={state}/lists", f"-oDir::Cache={state}", "-oDebug::NoLocking=1"]
    apt.append("-oAPT::Sandbox::User=root")
    # An unrelated source may be down. The download fails if one that matters was.
    subprocess.run([*apt, "update"], stdout=sys.stderr, check=False)
    download = ["install", "--download-only", "--reinstall", "--no-install-recommends", *DEBIAN_PACKAGES]
    subprocess.run([*apt, *download], stdout=sys.stderr, check=True)
    for package in (state / "archives").glob("*.deb"):
        subprocess.run(["dpkg-deb", "--extract", package, root], check=True)
    shutil.rmtree(state)
