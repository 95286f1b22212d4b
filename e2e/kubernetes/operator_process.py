"""The operator as a process beside a control plane, with only the rights that its chart grants."""

import re
import signal
from contextlib import ExitStack
from http.client import HTTPConnection
from pathlib import Path
from typing import Self

from harness import binary
from kubernetes.processes import WAIT_SECONDS, daemon, started
from s3_server import free_ports


def operator_binary() -> Path:
    return binary("tickwell-operator")


class Operator:
    """Runs for the length of a `with` block."""

    def __init__(self, kubeconfig: Path, *flags: str) -> None:
        [self.port] = free_ports(1)
        self.log = kubeconfig.with_name(f"operator-{self.port}.log")
        self._flags = flags
        self._env = {"KUBECONFIG": str(kubeconfig), "TICKWELL_OPERATOR_HTTP_ADDR": f"127.0.0.1:{self.port}"}

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            self.process = stack.enter_context(daemon([operator_binary(), *self._flags], self.log, self._env))
            started(self.process, self.log, lambda: self.http("/ready")[0] == 200)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        # Gently, so that the next operator need not wait out the lease.
        with self._stack:
            self.stop()

    def stop(self) -> int:
        self.process.send_signal(signal.SIGTERM)
        return self.process.wait(WAIT_SECONDS)

    def http(self, path: str) -> tuple[int, str]:
        connection = HTTPConnection("127.0.0.1", self.port, timeout=WAIT_SECONDS)
        try:
            connection.request("GET", path)
            response = connection.getresponse()
            return response.status, response.read().decode()
        finally:
            connection.close()

    def metric(self, name: str) -> float:
        """The sum over all labels."""
        samples = re.findall(rf"^tickwell_operator_{name}(?:{{.*}})? (\S+)$", self.http("/metrics")[1], re.MULTILINE)
        return sum(map(float, samples))

    def peak_memory_bytes(self) -> int:
        [kilobytes] = re.findall(r"VmHWM:\s+(\d+) kB", Path(f"/proc/{self.process.pid}/status").read_text())
        return int(kilobytes) * 1024
