"""The control groups that hold the test node, and under which its kubelet makes the pods'."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from kubernetes.processes import eventually

ROOT = Path("/sys/fs/cgroup")
# The scheduler weighs a group like one process, but this one stands for dozens.
CPU_SHARES = 8 * 1024


@contextmanager
def node_cgroups(name: str) -> Iterator[dict[str, Path]]:
    """Makes a group in each hierarchy, keyed by its controllers. Version 2 has one hierarchy, whose key is empty."""
    if (ROOT / "cgroup.controllers").exists():
        # In version 2 a group with processes, such as the caller's, cannot pass controllers on to children.
        groups = {"": ROOT / name}
    else:
        # Below the caller's, so that its limits hold for the node too.
        lines = (line.split(":", 2) for line in Path("/proc/self/cgroup").read_text().splitlines())
        groups = {kinds: ROOT / kinds.removeprefix("name=") / own[1:] / name for _, kinds, own in lines if kinds}
    with ExitStack() as stack:
        for kinds, group in groups.items():
            group.mkdir()
            stack.callback(_remove, group)
            if "cpuset" in kinds.split(","):
                for setting in ("cpuset.cpus", "cpuset.mems"):
                    (group / setting).write_text((group.parent / setting).read_text())
            if "cpu" in kinds.split(","):
                (group / "cpu.shares").write_text(str(CPU_SHARES))
        yield groups


def _remove(group: Path) -> bool:
    def attempt() -> bool:
        try:
            for folder, _, _ in os.walk(group, topdown=False):
                os.rmdir(folder)
        except OSError:
            # Busy until the kernel has ended the last process in it.
            return False
        return True

    return eventually(f"the removal of {group}", attempt)
