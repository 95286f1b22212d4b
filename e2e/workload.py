"""Clients that write, read, flush and compact through a cluster's nodes, and keep a ledger.

Each node has clients of its own, so a node that hangs holds up no others.
"""

import random
import threading
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import Self

from cluster import FAILURES, Member
from harness import SqlError
from ledger import Ledger

KEYED_ATTEMPTS = 5
MAX_CLIENTS = 256
UNAVAILABLE = 503


class Workload:
    """Runs for the length of a `with` block. A client that fails in an unforeseen way fails the block."""

    def __init__(self, ledger: Ledger, nodes: Sequence[Member], seed: int = 0) -> None:
        self.ledger = ledger
        self.nodes = list(nodes)
        self.seed = seed
        self.done: Counter[str] = Counter()
        self.failures: list[tuple[str, Member, Exception]] = []
        self._ending = threading.Event()
        self._clients: list[Future[None]] = []
        self._lock = threading.Lock()

    def __enter__(self) -> Self:
        self._ending.clear()
        self._pool = ThreadPoolExecutor(MAX_CLIENTS)
        for node in self.nodes:
            self._start(self._write, [node], rest_seconds=0.3)
            self._start(self._write_with_key, [node], rest_seconds=0.3)
            self._start(self._read, [node], rest_seconds=0.8)
        self._start(self._write_large, self.nodes, rest_seconds=4)
        self._start(self._maintain, self.nodes, rest_seconds=3)
        return self

    def __exit__(self, *_: object) -> None:
        self._ending.set()
        self._pool.shutdown()
        for client in self._clients:
            client.result()

    def probe(self, node: Member) -> None:
        """Sends a node a read and a write of each table, without waiting: a paused node finds them when it wakes."""
        for table in self.ledger.tables:
            choices = random.Random(f"{self.seed} probe {len(self._clients)}")
            for step in (self._read, self._write):
                self._clients.append(self._pool.submit(self._try, step, node, choices, table))

    def _start(self, step: Callable[..., None], nodes: list[Member], rest_seconds: float) -> None:
        choices = random.Random(f"{self.seed} client {len(self._clients)}")

        def run() -> None:
            while not self._ending.wait(choices.uniform(0, 2 * rest_seconds)):
                self._try(step, choices.choice(nodes), choices, choices.choice(self.ledger.tables))

        self._clients.append(self._pool.submit(run))

    @staticmethod
    def _try(step: Callable[..., None], *arguments: object) -> None:
        with suppress(*FAILURES):
            step(*arguments)

    def _request(self, kind: str, node: Member, send: Callable[[], object]) -> None:
        try:
            send()
        except FAILURES as error:
            self.failures.append((kind, node, error))
            raise
        with self._lock:
            self.done[kind] += 1

    def _write(self, node: Member, choices: random.Random, table: str, large: bool = False) -> None:
        """Without a key, a write is never sent twice."""
        batch = self.ledger.batch(table, choices, large)
        try:
            self._request("large write" if large else "write", node, lambda: self.ledger.write(node, batch))
        except SqlError as error:
            if error.status == UNAVAILABLE:
                self.ledger.refused(batch)
            raise

    def _write_with_key(self, node: Member, choices: random.Random, table: str, large: bool = False) -> None:
        """Sent again through any node after a failure, and now and then after a success."""
        batch = self.ledger.batch(table, choices, large)
        kind = "large write" if large else "keyed write"

        def send(through: Member) -> None:
            self._request(kind, through, lambda: self.ledger.write(through, batch, f"batch {batch.number}"))

        for _ in range(KEYED_ATTEMPTS):
            with suppress(*FAILURES):
                send(node)
                if choices.random() < 0.9:
                    return
            if self._ending.wait(0.1):
                return
            node = choices.choice(self.nodes)

    def _write_large(self, node: Member, choices: random.Random, table: str) -> None:
        choices.choice([self._write, self._write_with_key])(node, choices, table, large=True)

    def _read(self, node: Member, choices: random.Random, table: str) -> None:
        self._request("read", node, lambda: self.ledger.read(node, table, tuned=choices.random() < 0.8))

    def _maintain(self, node: Member, choices: random.Random, table: str) -> None:
        verb = choices.choice(["FLUSH", "FLUSH", "COMPACT"])
        self._request(verb.lower(), node, lambda: node.sql(f"{verb} TABLE {table}"))
