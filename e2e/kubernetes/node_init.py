"""Process 1 of the test node's namespaces. It follows the plan that node.py wrote, and lives until its input closes.

The kernel then ends every process of the node and drops its mounts and its network, however the tests ended.
"""

import ctypes
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

CLONE_NEWCGROUP = 0x02000000
CGROUPS = Path("/sys/fs/cgroup")
# The kubelet sets these, and no namespace confines them. It gets plain files in their place.
MACHINE_SETTINGS = [
    "kernel/keys/root_maxbytes",
    "kernel/keys/root_maxkeys",
    "kernel/panic",
    "kernel/panic_on_oops",
    "vm/overcommit_memory",
    "vm/panic_on_oom",
]


def mount(*args: str | Path) -> None:
    subprocess.run(["mount", "--no-mtab", *args], check=True)


def enter_cgroups(groups: dict[str, str]) -> None:
    """Makes the node's own groups look like the roots."""
    for group in groups.values():
        Path(group, "cgroup.procs").write_text("0")
    if ctypes.CDLL(None, use_errno=True).unshare(CLONE_NEWCGROUP) != 0:
        raise OSError(ctypes.get_errno(), "cannot make a cgroup namespace")
    subprocess.run(["umount", "--no-mtab", "--recursive", CGROUPS], check=True)
    if "" in groups:
        mount("-t", "cgroup2", "cgroup2", CGROUPS)
        (CGROUPS / "init").mkdir()
        (CGROUPS / "init/cgroup.procs").write_text("0")
        controllers = (CGROUPS / "cgroup.controllers").read_text().split()
        (CGROUPS / "cgroup.subtree_control").write_text(" ".join(f"+{name}" for name in controllers))
        return
    mount("-t", "tmpfs", "tmpfs", CGROUPS)
    for kinds in groups:
        folder = CGROUPS / kinds.removeprefix("name=")
        folder.mkdir()
        mount("-t", "cgroup", "-o", kinds, "cgroup", folder)


def shield_the_machine() -> None:
    for folder in ("/run", "/var/lib", "/var/log"):
        mount("-t", "tmpfs", "tmpfs", folder)
    for setting in MACHINE_SETTINGS:
        real, copy = Path("/proc/sys", setting), Path("/run", setting.replace("/", "."))
        copy.write_text(real.read_text())
        mount("--bind", copy, real)
    # Shared among the node's containers only: `unshare` has cut the ties to the machine's mounts.
    mount("--make-rshared", "/")


def main(plan_path: str) -> None:
    if os.getpid() != 1:
        sys.exit("node.py starts this in namespaces of its own; anywhere else it would hide the machine's folders")
    plan = json.loads(Path(plan_path).read_text())
    enter_cgroups(plan["cgroups"])
    shield_the_machine()
    for command in plan["network"]:
        subprocess.run(["ip", *command.split()], check=True)
    Path("network-ready").touch()
    for name, command in plan["daemons"].items():
        with open(f"{name}.log", "wb") as log:
            subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log)
        # The kubelet gives up if containerd is not there yet.
        deadline = time.monotonic() + 120
        while not Path("containerd.sock").exists() and time.monotonic() < deadline:
            time.sleep(0.1)
    # Has the kernel reap the orphans that process 1 inherits.
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    sys.stdin.read()


if __name__ == "__main__":
    main(sys.argv[1])
