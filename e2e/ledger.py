"""Remembers what became of each write, and judges every read by it.

Each row carries the number of its batch, so a batch's row count and sum show whether it is there whole and once.
"""

import random
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from harness import Node, SqlError

COLUMNS = "(host STRING TAG, ts TIMESTAMP NOT NULL, batch BIGINT, n BIGINT, pad STRING, TIMESTAMP KEY(ts))"
# With these, a batch is more than a write may hold in memory, and so is staged in files.
LARGE_ROWS = 20_000
LARGE_PAD = 500
# No fault excuses these errors.
DAMAGE = re.compile("is missing|corrupt")


@dataclass(frozen=True)
class Batch:
    table: str
    number: int
    rows: int
    total: int
    statement: str


class Ledger:
    def __init__(self, *tables: str) -> None:
        self.tables = tables
        self.violations: list[str] = []
        self._batches: list[Batch] = []
        # By table, in the order in which they were acknowledged or first read.
        self._stored: dict[str, dict[int, str]] = {table: {} for table in tables}
        self._refused: set[int] = set()
        self._lock = threading.Lock()

    def create_tables(self, node: Node) -> None:
        """Tables that keep every row, so that a batch applied twice shows."""
        for table in self.tables:
            node.sql(f"CREATE TABLE {table} {COLUMNS} PARTITION BY KEY(host) PARTITIONS 6 WITH (update_mode='APPEND')")

    def batch(self, table: str, choices: random.Random, large: bool = False) -> Batch:
        """A new batch that spans several shards."""
        with self._lock:
            number = len(self._batches)
            if large:
                values = list(range(LARGE_ROWS))
                columns = f"concat('h', value % 100), value, {number}, value, repeat('x', {LARGE_PAD})"
                rows = f"SELECT {columns} FROM range({LARGE_ROWS})"
            else:
                values = [choices.randrange(10**6) for _ in range(choices.randint(4, 16))]
                rows = "VALUES " + ", ".join(f"('h{n % 100}', {n}, {number}, {n}, '')" for n in values)
            self._batches.append(Batch(table, number, len(values), sum(values), f"INSERT INTO {table} {rows}"))
            return self._batches[-1]

    @contextmanager
    def _noting_damage(self, node: Node) -> Iterator[None]:
        try:
            yield
        except SqlError as error:
            if DAMAGE.search(str(error)):
                self.violations.append(f"{node} reports damage: {error}")
            raise

    def write(self, node: Node, batch: Batch, key: str | None = None) -> None:
        with self._noting_damage(node):
            node.reply(batch.statement, key)
        with self._lock:
            self._stored[batch.table].setdefault(batch.number, f"acknowledged by {node}")

    def refused(self, batch: Batch) -> None:
        """The only attempt failed with an error that promises that nothing was stored."""
        self._refused.add(batch.number)

    def stored(self) -> int:
        return sum(map(len, self._stored.values()))

    def read(self, node: Node, table: str, tuned: bool = True) -> None:
        """Reads a table and notes what is wrong with the answer."""
        with self._lock:
            due = dict(self._stored[table])
        with self._noting_damage(node):
            answer = node.arrow(f"SELECT batch, count(*), sum(n) FROM {table} GROUP BY batch", tuned)
        columns = (column.to_pylist() for column in answer.columns)
        found = {number: (rows, total) for number, rows, total in zip(*columns, strict=True)}
        wrong = [f"batch {number}, {due[number]}, is missing" for number in sorted(due.keys() - found.keys())]
        wrong += [f"batch {number} was refused, but is there" for number in found.keys() & self._refused]
        for number, (rows, total) in found.items():
            batch = self._batches[number]
            if (table, rows, total) != (batch.table, batch.rows, batch.total):
                wrong.append(f"batch {number} has {rows} rows that sum to {total}, not {batch.rows} and {batch.total}")
        with self._lock:
            if wrong:
                self.violations.append(f"{table} through {node}: {len(wrong)} wrong: {'; '.join(wrong[:3])}")
            for number in found.keys() - due.keys():
                self._stored[table].setdefault(number, f"read through {node}")

    def check(self, *nodes: Node) -> None:
        """Reads every table through the nodes, and fails if this or any earlier read was wrong."""
        try:
            for node in nodes:
                for table in self.tables:
                    self.read(node, table)
        finally:
            assert not self.violations, "\n".join(self.violations[:10])
