#!/usr/bin/env python3
"""Measures MapReduce against QuickJS alone and against its own cache, and a shuffle beyond memory. Prints Markdown.

TICKWELL_BIN picks the binary. It needs Linux, for the memory figure. The exit status is 1 if any answer differs.
"""

import os
import statistics
import sys
import tempfile
from pathlib import Path

import jobs
from cluster_benchmark import progress, table
from harness import Node
from script_benchmark import MIB, memory
from stream_benchmark import seconds

ROWS = 5_000_000
KEY_COUNTS = [1_000, 100_000]
ROUNDS = 5
MEMORY_LIMIT_MIB = 256
VALUE_BYTES = 200

FUNCTIONS = """
    function map(row) { return [[row.url, 1]]; }
    function reduce(url, views) {
        var total = 0;
        while (views.hasNext()) total += JSON.parse(views.next());
        return [[url, total]];
    }
"""
JOB = """
    var views = EVQL.mapTable({table: "views", required_columns: ["url"], map_fn: map});
    EVQL.downloadResults([EVQL.reduce({sources: [views], reduce_fn: reduce})]);
"""
# The same calls from a loop: nothing is read, encoded, grouped or written.
BARE = """
    (function (rows, keys) {
        var urls = Array.from({length: keys}, (_, key) => "/page/" + key), left;
        var views = {hasNext() { return left > 0; }, next() { left--; return "1"; }};
        for (var row = 0; row < rows; row++) map({url: urls[row % keys]});
        for (var url of urls) { left = rows / keys; reduce(url, views); }
    })
"""
SHUFFLE = f"""
    var wide = EVQL.mapTable({{table: "numbers",
        map_fn: (row) => [[row.n * 7919 % 1000003, "x".repeat({VALUE_BYTES})]]}});
    var keys = EVQL.reduce({{sources: [wide], reduce_fn: (key, values) => [["bytes", [...values].join("").length]]}});
    var total = (key, values) => [[key, [...values].reduce((sum, bytes) => sum + Number(bytes), 0)]];
    EVQL.downloadResults([EVQL.reduce({{sources: [keys], reduce_fn: total}})]);
"""


def count_by_key(node: Node, keys: int, cores: int) -> tuple[list[object], bool]:
    progress(f"counting by {keys:,} keys")
    node.sql("CREATE OR REPLACE TABLE views (host STRING TAG, time DATETIME TIMESTAMP KEY, url STRING, ms INT)")
    insert = "INSERT INTO views SELECT 'h' || (value % 100), value * 1000, '/page/' || (value * 7919 % {}), 1 FROM {}"
    node.sql(insert.format(keys, f"range({ROWS})") + "; COMPACT TABLE views")
    counts = "SELECT url, count(*) AS n FROM views GROUP BY url ORDER BY url"
    rounds, correct = [], True

    def timed(script: str) -> float:
        return seconds(lambda: node.http("POST", jobs.ROUTE, script))

    for number in range(ROUNDS):
        bare = timed(f"{FUNCTIONS}{BARE}({ROWS}, {keys})")
        # Parameters of its own make each round's first run one that fills the cache.
        job = FUNCTIONS + JOB.replace("map_fn:", f"params: {number}, map_fn:")
        first, cached = timed(job), timed(job)
        node.sql(insert.format(keys, f"range({ROWS + 100 * number}, {ROWS + 100 * number + 100})"))
        rounds.append((bare, first, cached, timed(job)))
        correct &= jobs.run(node, job).pairs == [(row["url"], row["n"]) for row in node.sql(counts)]
    bare, first, cached, appended = map(statistics.median, zip(*rounds, strict=True))
    figures = [f"{bare:.2f}", f"{first:.2f}", f"{first / (bare / cores):.2f}", f"{cached / first:.1%}"]
    return [f"{keys:,}" if correct else f"{keys:,} (WRONG)", *figures, f"{appended / first:.0%}"], correct


def shuffle_beyond_memory(folder: Path) -> bool:
    progress("shuffling")
    rows = 10 * MEMORY_LIMIT_MIB * MIB // VALUE_BYTES + 1
    with Node(folder, "--memory-limit", f"{MEMORY_LIMIT_MIB}MiB") as node:
        node.sql(f"CREATE TABLE numbers AS SELECT value AS n FROM range({rows})")
        done: list[jobs.Job] = []
        took = seconds(lambda: done.append(jobs.run(node, SHUFFLE)))
        peak = memory(node.process.pid, "VmHWM")
    correct = done[0].pairs == [("bytes", rows * (VALUE_BYTES + len('""')))]
    line = [f"{rows * VALUE_BYTES // MIB:,}", MEMORY_LIMIT_MIB, peak // MIB, f"{took:.0f}" if correct else "WRONG"]
    table("A shuffle beyond memory", ["Values, MiB", "Limit, MiB", "Peak, MiB", "Seconds"], [line])
    return correct


def run() -> bool:
    cores = len(os.sched_getaffinity(0))
    with tempfile.TemporaryDirectory() as folder:
        with Node(Path(folder) / "counts") as node:
            lines, checks = zip(*(count_by_key(node, keys, cores) for keys in KEY_COUNTS), strict=True)
        columns = ["Keys", "Bare, s", "Job, s", f"Job / (bare / {cores})", "Cached rerun", "After an append"]
        table(f"Counting {ROWS:,} rows by key", columns, lines)
        return shuffle_beyond_memory(Path(folder) / "shuffle") and all(checks)


if __name__ == "__main__":
    sys.exit(0 if run() else 1)
