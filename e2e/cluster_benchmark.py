#!/usr/bin/env python3
"""Compares a cluster on SeaweedFS with a standalone node, and prints the figures of docs/benchmark.md as Markdown.

The data, the queries and the way to load and compare them come from the driver of the standalone benchmark, which is
not part of this repository. TICKWELL_BIN picks the binary. The exit status is 1 if any answer differs.
"""

import argparse
import importlib
import statistics
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any
from urllib.parse import urlsplit

import pyarrow as pa
from pyarrow import flight

from cluster import Cluster
from harness import Node
from s3_server import S3Server
from serving import metrics
from stores import Bucket

SEED = 7
OPERATIONS = ["put", "get", "list", "delete"]
# The queries that work through most rows of a table. The others are answered from an index, or from a few blocks.
HEAVY = ("double-groupby-", "high-cpu-all", "tick-")
BATCH_ROWS = 1_000
IDLE_SECONDS = 5
# Each node counts the CPU time of all its threads.
CPU = "tickwell_process_cpu_seconds_total"


def progress(text: str) -> None:
    print(time.strftime("%H:%M:%S"), text, file=sys.stderr, flush=True)


def table(heading: str, columns: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    lines = [" | ".join(map(str, row)) for row in [columns, *rows]]
    print(f"\n### {heading}\n\n| {lines[0]} |\n|---|{'--:|' * (len(columns) - 1)}")
    print("\n".join(f"| {line} |" for line in lines[1:]), flush=True)


class Workload:
    """The outside driver, at a scale. It remembers the standalone node's answers, and which others differed."""

    def __init__(self, folder: Path, scale: float, rounds: int) -> None:
        sys.dont_write_bytecode = True
        sys.path.append(str(folder))
        self.driver = importlib.import_module("compare")
        generator = importlib.import_module("workloads")
        # Fewer hosts rather than a shorter day, since the queries' windows lie anywhere in it.
        hosts = max(8, round(1_000 * scale))
        ticks = generator.ticks(round(2_000_000 * scale), round(10_000_000 * scale), seed=SEED)
        self.data: dict[str, pa.Table] = dict(
            zip(self.driver.KEY, (generator.cpu(hosts, seed=SEED), *ticks), strict=True)
        )
        # The first round warms up.
        self.rounds: list[dict[str, str]] = [generator.queries("tickwell", SEED + n, hosts) for n in range(rounds + 1)]
        self.heavy = [name for name in self.rounds[0] if name.startswith(HEAVY)]
        self.answers: dict[str, pa.Table] = {}
        self.compared = 0
        self.wrong: set[str] = set()

    def connect(self, node: Node) -> Any:
        port = {"flight": urlsplit(node.flight_url).port}
        return self.driver.Tickwell(SimpleNamespace(dir=node.data_dir, flight=node.adbc, port=port, sql=node.sql))

    def load(self, client: Any) -> None:
        for name, rows in self.data.items():
            client.load(name, rows)

    def compact(self, client: Any) -> None:
        for name in self.data:
            client.settle(name)

    def check(self, label: str, sql: str, result: pa.Table) -> None:
        """The first answer to a query's text is the right one."""
        answer = self.driver.plain(result, ordered="ORDER BY" in sql.rpartition(")")[2])
        right = self.answers.setdefault(sql, answer)
        if right is not answer:
            self.compared += 1
            if not self.driver.agree(answer, right):
                self.wrong.add(label)


class Meter:
    """How far some of the nodes' counters move during a piece of work, less what they move by when idle."""

    def __init__(self, nodes: Sequence[Node], counters: Sequence[str]) -> None:
        self.nodes = nodes
        self.counters = counters
        moved, seconds = self._watch(lambda: time.sleep(IDLE_SECONDS))
        self.idle_rates = {key: amount / seconds for key, amount in moved.items()}

    def _read(self) -> dict[tuple[Node, str], float]:
        pages = {node: dict(metrics(node)) for node in self.nodes}
        return {(node, counter): page[counter] for node, page in pages.items() for counter in self.counters}

    def _watch(self, work: Callable[[], object]) -> tuple[dict[tuple[Node, str], float], float]:
        began, before = time.perf_counter(), self._read()
        work()
        seconds = time.perf_counter() - began
        return {key: value - before[key] for key, value in self._read().items()}, seconds

    def measure(self, work: Callable[[], object]) -> dict[tuple[Node, str], float]:
        moved, seconds = self._watch(work)
        return {key: amount - self.idle_rates[key] * seconds for key, amount in moved.items()}


class Requests:
    """The table of a cluster's requests to its bucket."""

    def __init__(self, cluster: Cluster) -> None:
        self.counters = [f'tickwell_store_requests_total{{operation="{operation}"}}' for operation in OPERATIONS]
        self.nodes = list(cluster.nodes)
        self.rows: list[list[str]] = []
        self.rest()

    def rest(self) -> None:
        """Takes the idle rates anew."""
        self.meter = Meter(self.nodes, self.counters)

    def _add(self, label: str, amounts: dict[tuple[Node, str], float], divisor: float) -> None:
        sums = [max(0, sum(amounts[node, counter] for node in self.nodes)) / divisor for counter in self.counters]
        self.rows.append([label, *(f"{value:,.1f}" for value in [*sums, sum(sums)])])

    def count(self, label: str, rows: int, work: Callable[[], object]) -> None:
        progress(label)
        self._add(f"{label}, per million rows", self.meter.measure(work), rows / 1e6)

    def print(self) -> None:
        self._add("Idle, per node and second", self.meter.idle_rates, len(self.nodes))
        table("Requests to the bucket", ["Work", *map(str.upper, OPERATIONS), "All"], self.rows)


def timed(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def compare_times(workload: Workload, clients: dict[str, Any], load_seconds: list[float]) -> None:
    """Each query goes to one and then to the other, so that both meet the same state of the machine."""
    times: dict[str, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
    for queries in workload.rounds:
        for name, sql in queries.items():
            for side, client in clients.items():
                began = time.perf_counter()
                result = client.run(sql)
                times[name][side].append((time.perf_counter() - began) * 1e3)
                workload.check(name, sql, result)
    medians = {name: [statistics.median(runs[1:]) for runs in sides.values()] for name, sides in times.items()}
    ratios = {name: cluster / alone for name, (alone, cluster) in medians.items()}
    heavy = [ratios[name] for name in workload.heavy]
    rows = [
        [f"`{name}`" + " (heavy)" * (name in workload.heavy), f"{alone:.1f}", f"{cluster:.1f}", f"{ratios[name]:.2f}"]
        for name, (alone, cluster) in medians.items()
    ]
    rows += [
        [f"Geometric mean of the {len(heavy)} heavy queries", "", "", f"{statistics.geometric_mean(heavy):.2f}"],
        ["The worst heavy query", "", "", f"{max(heavy):.2f}"],
        [f"Geometric mean of all {len(ratios)}", "", "", f"{statistics.geometric_mean(ratios.values()):.2f}"],
        ["Load, in seconds", *(f"{s:.1f}" for s in load_seconds), f"{load_seconds[1] / load_seconds[0]:.2f}"],
    ]
    table("Times", ["Query", "Standalone, ms", "Cluster, ms", "Ratio"], rows)


def write_batches(node: Node, name: str, rows: pa.Table, writers: int) -> None:
    """Each batch is a write of its own, and a writer sends its next when the last is acknowledged."""

    def write(starts: range) -> None:
        with node.flight() as client:
            for start in starts:
                stream, _ = client.do_put(flight.FlightDescriptor.for_path(name), rows.schema)
                with stream:
                    stream.write_table(rows.slice(start, BATCH_ROWS))

    with ThreadPoolExecutor(writers) as pool:
        list(pool.map(write, [range(0, len(rows), BATCH_ROWS)[n::writers] for n in range(writers)]))


def count_small_writes(workload: Workload, node: Node, requests: Requests) -> None:
    rows = workload.data["cpu"][: len(workload.data["cpu"]) // 20]
    for writers in [1, 8]:
        name = f"batched_{writers}"
        workload.connect(node).load(name, rows[:1])
        label = f"Writes of {BATCH_ROWS:,} rows from {writers} client{'s' * (writers > 1)}"
        requests.count(label, len(rows), partial(write_batches, node, name, rows, writers))
        if node.sql(f"SELECT count(*) AS n FROM {name}") != [{"n": len(rows)}]:
            workload.wrong.add(name)
        node.sql(f"DROP TABLE {name}")


def resize(cluster: Cluster, count: int) -> list[Node]:
    """Starts or stops data nodes, and returns those that then run."""
    running = [node for node in cluster.data if node.is_running()]
    for node in running[count:]:
        node.stop()
    added = [cluster.add("data") for _ in range(count - len(running))]
    cluster.settle()
    return [*running[:count], *added]


def scan_cpu(workload: Workload, cluster: Cluster, count: int) -> list[float]:
    """The milliseconds of CPU for one round of the heavy queries: each data node's, and last the compute node's."""
    progress(f"Scan CPU with {count} data nodes")
    nodes = [*resize(cluster, count), cluster.compute]
    client = workload.connect(cluster.compute)
    results: list[tuple[str, str, pa.Table]] = []

    def run(queries: dict[str, str]) -> None:
        results.extend((name, queries[name], client.run(queries[name])) for name in workload.heavy)

    # Every round's windows are read once first, so that a node that has just got its shards is as warm as the others.
    for queries in workload.rounds[1:]:
        run(queries)
    for name, sql, result in results:
        workload.check(f"{name} on {count} data nodes", sql, result)
    meter = Meter(nodes, [CPU])
    rounds = []
    for queries in workload.rounds[1:]:
        results.clear()
        rounds.append(meter.measure(partial(run, queries)))
    return [statistics.median(used[node, CPU] for used in rounds) * 1e3 for node in nodes]


def compare_scan_cpu(workload: Workload, cluster: Cluster) -> None:
    used = {count: scan_cpu(workload, cluster, count) for count in [4, 2, 1]}
    alone = used[1][0]
    rows = [
        [
            count,
            ", ".join(f"{ms:.0f}" for ms in data),
            f"{statistics.fmean(data) / alone:.2f}",
            f"{max(data) / alone:.2f}",
            f"{1 / count:.2f}",
            f"{compute:.0f}",
        ]
        for count, (*data, compute) in sorted(used.items())
    ]
    columns = [
        "Data nodes",
        "Each one's CPU, ms",
        "Mean ÷ one node's",
        "Busiest ÷ one node's",
        "1/n",
        "Compute node, ms",
    ]
    table("Scan CPU for one round of the heavy queries", columns, rows)


def run(workload: Workload, alone: Node, cluster: Cluster) -> None:
    clients = {"standalone": workload.connect(alone), "cluster": workload.connect(cluster.compute)}
    rows = sum(map(len, workload.data.values()))
    progress(f"Loading {rows:,} rows")
    load_seconds = [timed(partial(workload.load, clients["standalone"]))]
    workload.compact(clients["standalone"])
    requests = Requests(cluster)
    requests.count("Bulk load", rows, lambda: load_seconds.append(timed(partial(workload.load, clients["cluster"]))))
    requests.count("`FLUSH` and `COMPACT` after it", rows, partial(workload.compact, clients["cluster"]))
    requests.rest()
    progress("Queries")
    compare_times(workload, clients, load_seconds)
    alone.kill()
    count_small_writes(workload, cluster.compute, requests)
    requests.print()
    compare_scan_cpu(workload, cluster)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("driver", type=Path, help="compare.py, or the folder that holds it")
    parser.add_argument("--scale", type=float, default=1.0, help="the part of the data to use, from 0.01 (default: 1)")
    parser.add_argument("--rounds", type=int, default=5, help="timed runs of each query (default: 5)")
    args = parser.parse_args()
    folder = args.driver.parent if args.driver.suffix == ".py" else args.driver
    if not (folder / "compare.py").is_file():
        parser.error(
            f"there is no compare.py in {folder}; it holds the data and queries, and is not in this repository"
        )
    if args.scale < 0.01 or args.rounds < 1:
        parser.error("--scale must be at least 0.01, and --rounds at least 1")

    progress("Generating the data")
    workload = Workload(folder, args.scale, args.rounds)
    with (
        tempfile.TemporaryDirectory() as scratch,
        S3Server() as server,
        Node(Path(scratch, "standalone")) as alone,
        Cluster(Path(scratch, "cluster"), Bucket(server)) as cluster,
    ):
        try:
            run(workload, alone, cluster.start(controllers=2, data=3, compute=1))
        except Exception:
            print(cluster.logs(), file=sys.stderr)
            raise
    wrong = ", ".join(sorted(workload.wrong)) or "none"
    print(f"\nAnswers compared with the standalone node's: {workload.compared}. Those that differ: {wrong}.")
    progress("Done")
    return 1 if workload.wrong else 0


if __name__ == "__main__":
    sys.exit(main())
