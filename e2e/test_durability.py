"""kill -9 at random moments, while clients write and the node flushes and compacts.

Each client has one request under way at most, and knows what its rows must be. After a crash they are exactly that,
or exactly that with the whole of the unanswered request applied.
"""

import io
import random
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from http.client import HTTPException

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from harness import SqlError, wait_until

KILLS = 100
# Small enough that memtables flush by themselves, and that a bulk write is staged in files.
MEMORY_LIMIT = "64MiB"
BULK_ROWS = 250_000
DAY_MS = 86_400_000

TABLES = {
    "events": "(writer STRING TAG, ts TIMESTAMP NOT NULL, batch BIGINT, n BIGINT, TIMESTAMP KEY(ts))"
    " WITH (update_mode='APPEND')",
    "bulk": "(host STRING TAG, ts TIMESTAMP NOT NULL, batch BIGINT, n BIGINT, pad STRING, TIMESTAMP KEY(ts))"
    " WITH (update_mode='APPEND')",
    "keyed": "(host STRING TAG, ts TIMESTAMP NOT NULL, id BIGINT, v BIGINT, TIMESTAMP KEY(ts))",
    "unkeyed": "(host STRING TAG, ts TIMESTAMP NOT NULL, id BIGINT, v BIGINT, TIMESTAMP KEY(ts))"
    " WITH (update_mode='APPEND')",
}


class Client:
    """`state` maps a key to (row count, sum). A request's changes map a key to its new entry, or to None."""

    query: str

    def __init__(self, seed):
        self.random = random.Random(seed)
        self.state = {}
        self.unanswered = {}
        self.acknowledged = 0

    def step(self, node):
        raise NotImplementedError

    def send(self, changes, request):
        self.unanswered = changes
        request()
        self.apply_unanswered()
        self.acknowledged += 1

    def apply_unanswered(self):
        for key, entry in self.unanswered.items():
            if entry is None:
                del self.state[key]
            else:
                self.state[key] = entry
        self.unanswered = {}

    def check(self, node):
        columns = [column.to_pylist() for column in node.arrow(self.query).columns]
        found = {key: (count, total) for key, count, total in zip(*columns, strict=True)}
        if found != self.state:
            self.apply_unanswered()
        self.unanswered = {}
        keys = sorted(found.keys() | self.state.keys())
        wrong = [(key, found.get(key), self.state.get(key)) for key in keys if found.get(key) != self.state.get(key)]
        assert not wrong, f"{self.query}: {len(wrong)} wrong, as (key, found, expected): {wrong[:10]}"


class SmallWriter(Client):
    """Appends a few rows at a time, to a table that other writers share."""

    def __init__(self, name):
        super().__init__(name)
        self.name = name
        self.query = f"SELECT batch, count(*), sum(n) FROM events WHERE writer = '{name}' GROUP BY batch"

    def step(self, node):
        batch = len(self.state)
        values = [self.random.randrange(10**9) for _ in range(self.random.randint(1, 20))]
        rows = ", ".join(f"('{self.name}', {n % (3 * DAY_MS)}, {batch}, {n})" for n in values)
        self.send({batch: (len(values), sum(values))}, lambda: node.sql(f"INSERT INTO events VALUES {rows}"))


class BulkWriter(Client):
    """Imports more than a write may hold in memory, and removes old imports to keep the table small."""

    query = "SELECT batch, count(*), sum(n) FROM bulk GROUP BY batch"

    def __init__(self):
        super().__init__("bulk")
        self.files = [self.make_file(batch) for batch in range(3)]

    @staticmethod
    def make_file(batch):
        n = np.arange(BULK_ROWS)
        columns = {
            "host": pa.array(n % 7).cast(pa.string()),
            "ts": pa.array(n * 10, pa.timestamp("ms")),
            "batch": np.full(BULK_ROWS, batch),
            "n": n,
            "pad": pa.repeat("x" * 64, BULK_ROWS),
        }
        file = io.BytesIO()
        pq.write_table(pa.table(columns), file)
        return file.getvalue()

    def step(self, node):
        absent = [batch for batch in range(len(self.files)) if batch not in self.state]
        if absent:
            entry = (BULK_ROWS, BULK_ROWS * (BULK_ROWS - 1) // 2)
            self.send({absent[0]: entry}, lambda: self.post(node, self.files[absent[0]]))
        elif self.random.random() < 0.5:
            self.send(dict.fromkeys(self.state), lambda: node.sql("TRUNCATE TABLE bulk"))
        else:
            batch = self.random.choice(sorted(self.state))
            self.send({batch: None}, lambda: node.sql(f"DELETE FROM bulk WHERE batch = {batch}"))

    @staticmethod
    def post(node, file):
        response = node.http("POST", "/v1/import/bulk", file)
        assert response.status == 200, response.body


class Editor(Client):
    """Inserts, updates and deletes ranges of rows. Where the table has a key, it also writes over rows."""

    def __init__(self, table):
        super().__init__(table)
        self.table = table
        self.query = f"SELECT id, count(*), sum(v) FROM {table} GROUP BY id"

    def step(self, node):
        start = self.random.randrange(500)
        ids = range(start, start + self.random.randint(1, 40))
        present = [id for id in ids if id in self.state]
        where = f"WHERE id BETWEEN {ids[0]} AND {ids[-1]}"
        written = ids if self.table == "keyed" else [id for id in ids if id not in self.state]
        choice = self.random.random()
        if choice < 0.5 and written:
            changes = {id: (1, self.random.randrange(10**9)) for id in written}
            rows = ", ".join(f"('h{id % 5}', {id * DAY_MS // 100}, {id}, {v})" for id, (_, v) in changes.items())
            statement = f"INSERT INTO {self.table} VALUES {rows}"
        elif choice < 0.8:
            changes = {id: (1, self.state[id][1] + 1) for id in present}
            statement = f"UPDATE {self.table} SET v = v + 1 {where}"
        else:
            changes = dict.fromkeys(present)
            statement = f"DELETE FROM {self.table} {where}"
        self.send(changes, lambda: node.sql(statement))


class Maintainer:
    def __init__(self):
        self.random = random.Random("maintainer")
        self.acknowledged = 0

    def step(self, node):
        try:
            node.sql(f"{self.random.choice(['FLUSH', 'COMPACT'])} TABLE {self.random.choice(list(TABLES))}")
        except SqlError as error:
            # TRUNCATE does not wait for a compaction: it cancels it.
            if "being truncated" not in error.message:
                raise
        self.acknowledged += 1


def work_until_killed(worker, node, killed):
    try:
        while not killed.is_set():
            worker.step(node)
    except (OSError, HTTPException):
        if not killed.is_set():
            raise


def test_no_acknowledged_row_is_lost_or_doubled_over_100_kills(make_node):
    node = make_node("--memory-limit", MEMORY_LIMIT).start()
    for name, definition in TABLES.items():
        node.sql(f"CREATE TABLE {name} {definition}")
    clients = [SmallWriter("a"), SmallWriter("b"), BulkWriter(), Editor("keyed"), Editor("unkeyed")]
    workers = [*clients, Maintainer()]
    moments = random.Random(2)

    with ThreadPoolExecutor(len(workers)) as pool:
        for kill in range(KILLS):
            killed = threading.Event()
            wanted = [worker.acknowledged + 1 for worker in workers]
            running = [pool.submit(work_until_killed, worker, node, killed) for worker in workers]
            try:
                # However slow the machine, some rounds let every kind of request finish.
                while kill % 10 == 0 and not any(task.done() for task in running):
                    if all(worker.acknowledged >= count for worker, count in zip(workers, wanted, strict=True)):
                        break
                    time.sleep(0.01)
                time.sleep(moments.uniform(0.02, 0.8))
                assert node.process.poll() is None, node.log()
            finally:
                killed.set()
                node.kill()
            for task in running:
                task.result()
            if moments.random() < 0.2:
                # And once more, in the middle of recovery.
                node.spawn()
                time.sleep(moments.uniform(0, 0.05))
            node.restart()
            for client in clients:
                client.check(node)

    assert all(worker.acknowledged >= KILLS // 10 for worker in workers)
    for table in TABLES:
        node.sql(f"COMPACT TABLE {table}")
    assert node.stop() == 0
    node.start()
    for client in clients:
        client.check(node)
    # What the interrupted writes, flushes and compactions left behind is gone.
    listed = node.sql("SELECT count(*) AS n FROM system.files")[0]["n"]
    wait_until(lambda: len(list(node.data_dir.rglob("*.parquet"))) == listed)
