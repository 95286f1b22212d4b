"""Runs a cluster of `tickwell serve` processes on one store.

Nodes are named for their role and numbered from 1 (`data2`), and keep their names through restarts.
"""

import shutil
import time
from collections.abc import Callable, Iterable
from http.client import HTTPException
from pathlib import Path
from typing import Any, Self, TypeVar

from harness import START_SECONDS, Argument, Environment, Node, SqlError, StartError
from stores import Store

T = TypeVar("T")

# How a request can fail while nodes come and go.
FAILURES = (SqlError, OSError, HTTPException)


def eventually(attempt: Callable[[], T], seconds: float = START_SECONDS) -> T:
    """Repeats a request, or a check of its reply, until it passes. Only for what may safely happen twice."""
    deadline = time.monotonic() + seconds
    while True:
        try:
            return attempt()
        except (*FAILURES, AssertionError):
            if time.monotonic() > deadline:
                raise
        time.sleep(0.1)


class Member(Node):
    def __init__(self, cluster: "Cluster", name: str, role: str, *flags: Argument, env: Environment = None) -> None:
        super().__init__(cluster.folder / name, "--role", role, "--name", name, *flags, env=env)
        self.cluster = cluster
        self.name = name
        self.role = role

    def __repr__(self) -> str:
        return self.name

    def wipe(self) -> None:
        """kill -9, and the loss of the local disk."""
        self.kill()
        if self.data_dir.exists():
            shutil.rmtree(self.data_dir)


class Cluster:
    """`flags` and `env` go to every node. As a context manager it kills its nodes at the end."""

    def __init__(self, folder: Path, store: Store, *flags: Argument, env: Environment = None) -> None:
        self.folder = folder
        self.store = store
        self.flags = list(flags)
        self.env = dict(env or {})
        self.nodes: list[Member] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.kill()

    def __getitem__(self, name: str) -> Member:
        return {node.name: node for node in self.nodes}[name]

    def having(self, role: str) -> list[Member]:
        return [node for node in self.nodes if node.role == role]

    @property
    def controllers(self) -> list[Member]:
        return self.having("controller")

    @property
    def data(self) -> list[Member]:
        return self.having("data")

    @property
    def compute(self) -> Member:
        """The first compute node."""
        return self.having("compute")[0]

    def running(self) -> list[Member]:
        """The nodes that are neither ended nor paused."""
        return [node for node in self.nodes if node.is_running() and not node.paused]

    def make(self, role: str, *flags: Argument, env: Environment = None) -> Member:
        """A new node, not yet started."""
        name = f"{role}{len(self.having(role)) + 1}"
        variables = {**self.store.env, **self.env, **(env or {})}
        store = ["--object-store", self.store.url]
        self.nodes.append(Member(self, name, role, *store, *self.flags, *flags, env=variables))
        return self.nodes[-1]

    def add(self, role: str, *flags: Argument, env: Environment = None) -> Member:
        """Starts a new node, without waiting for it to be ready: see `settle`."""
        return self.make(role, *flags, env=env).spawn().wait_until_listening()

    def start(self, controllers: int = 2, data: int = 3, compute: int = 1) -> Self:
        for role in ["controller"] * controllers + ["data"] * data + ["compute"] * compute:
            self.make(role).spawn()
        return self.settle()

    def revive(self) -> Self:
        """Resumes the paused nodes, starts those that have ended, and settles."""
        for node in self.nodes:
            if not node.is_running():
                node.spawn()
            elif node.paused:
                node.resume()
        return self.settle()

    def settle(self) -> Self:
        """Waits until the running nodes are ready, are the only members, and share the log groups evenly."""
        nodes = self.running()
        for node in nodes:
            node.wait_until_listening()
        eventually(lambda: self._check_settled(nodes))
        return self

    def _check_settled(self, nodes: list[Member]) -> None:
        for node in nodes:
            if not node.is_running():
                raise StartError(f"{node} exited:\n{node.log()}")
            ready = node.http("GET", "/ready")
            assert ready.status == 200, f"{node} is not ready: {ready.body!r}"
        # Each node learns of the placement in its own time.
        for node in nodes:
            rows = node.sql("SELECT name, role, state, is_leader, log_groups FROM system.nodes")
            serving = [row for row in rows if row["state"] == "serving"]
            seen = f"{node} sees {rows}"
            assert sorted(row["name"] for row in serving) == sorted(node.name for node in nodes), seen
            assert sum(row["is_leader"] for row in serving) == 1, seen
            assert not any(row["log_groups"] for row in rows if row not in serving), seen
            groups = [row["log_groups"] for row in serving if row["role"] == "data"]
            assert not groups or 0 < max(groups) <= min(groups) + 1, seen

    def sql(self, text: str) -> Any:
        """Runs a statement on the running node that was made last."""
        return self.running()[-1].sql(text)

    def leader(self) -> Member:
        (row,) = self.sql("SELECT name FROM system.nodes WHERE is_leader")
        return self[row["name"]]

    def holders(self, table: str) -> list[Member]:
        """The node of each of a table's shards."""
        rows = self.sql(f"SELECT node FROM system.shards WHERE table_name = '{table}' ORDER BY shard")
        return [self[row["node"]] for row in rows]

    def owner(self, table: str) -> Member:
        """The node that commits a table's writes. One shard always lies with it."""
        rows = self.sql(f"SELECT node, log_group FROM system.shards WHERE table_name = '{table}' ORDER BY shard")
        return self[rows[rows[0]["log_group"] % len(rows)]["node"]]

    def empty(self) -> None:
        """Drops every table, and every database but `public`."""
        for row in self.sql("SHOW DATABASES"):
            if row["database_name"] != "public":
                self.sql(f"DROP DATABASE {quoted(row['database_name'])} CASCADE")
        for row in self.sql("SHOW TABLES"):
            self.sql(f"DROP TABLE {quoted(row['table_name'])}")

    def kill(self) -> None:
        for node in self.nodes:
            node.kill()

    def logs(self, lines: int = 150) -> str:
        """The last lines of all nodes' logs, restarts included, merged by time."""
        entries = (entry for node in self.nodes if node.log_path.exists() for entry in _entries(node))
        return "\n".join([f"--- {self.folder}", *(line for _, line in sorted(entries, key=lambda e: e[0])[-lines:])])


def quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def _entries(node: Member) -> Iterable[tuple[str, str]]:
    """A log's lines, each with the last time that was printed."""
    moment = ""
    for line in node.log_path.read_text(errors="replace").splitlines():
        if line[:4].isdigit():
            moment = line.split()[0]
        yield moment, f"{node.name:<12}{line[:400]}"
