#!/usr/bin/env python3
"""Compares the script language with Polars, and script SQL on a stored table with native SQL. Prints Markdown.

TICKWELL_BIN picks the binary. It needs Linux, for the memory figures. The exit status is 1 if any answer differs.
"""

import argparse
import math
import multiprocessing
import os
import statistics
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import polars as pl

from cluster_benchmark import progress, table
from harness import Node

SEED = 11
SYMBOLS = 1_000
DAY = np.datetime64("2025-03-03", "ms")
UPLOAD_ROWS = 500_000
# Both allocators return freed memory to the system within this time.
SETTLE_SECONDS = 2
MIB = 1 << 20

price, qty = pl.col("price"), pl.col("qty")
Plan = Callable[[pl.LazyFrame, pl.LazyFrame], pl.LazyFrame]


@dataclass
class Query:
    """The script leaves `r` a vector, or a table with a column `v`. The plan has that column too."""

    script: str
    plan: Plan


def column(script: str, expression: pl.Expr) -> Query:
    return Query(script, lambda trades, _: trades.select(v=expression))


def by_symbol(script: str, expression: pl.Expr) -> Query:
    return Query(
        f"select sym, ts, {script} as v from trades context by sym",
        lambda trades, _: trades.select("sym", "ts", v=expression.over("sym")),
    )


QUERIES = {
    "arithmetic": column("(trades.price * trades.qty + 1.5) / (trades.price + 2)", (price * qty + 1.5) / (price + 2)),
    "log and sqrt": column("log(trades.price) * sqrt(trades.qty)", price.log() * qty.sqrt()),
    "condition": column("iif(trades.qty > 500, trades.price, 0.0)", pl.when(qty > 500).then(price).otherwise(0.0)),
    "moving average": column("mavg(trades.price, 100)", price.rolling_mean(100)),
    "moving deviation": column("mstd(trades.price, 100)", price.rolling_std(100)),
    "moving maximum": column("mmax(trades.price, 100)", price.rolling_max(100)),
    "group by symbol": Query(
        "select avg(price) as v, sum(qty) as q, max(price) as high from trades group by sym",
        lambda trades, _: trades.group_by("sym").agg(v=price.mean(), q=qty.sum(), high=price.max()),
    ),
    "group by symbol and hour": Query(
        "select wavg(price, qty) as v, last(price) as close from trades group by sym, bar(ts, 1H)",
        lambda trades, _: trades.group_by("sym", pl.col("ts").dt.truncate("1h")).agg(
            v=(price * qty).sum() / qty.sum(), close=price.last()
        ),
    ),
    "context by, moving average": by_symbol("mavg(price, 20)", price.rolling_mean(20)),
    "context by, running sum": by_symbol("cumsum(price)", price.cum_sum()),
    "as-of join": Query(
        "select sym, ts, price, bid as v from aj(trades, quotes, `sym`ts)",
        lambda trades, quotes: trades.join_asof(quotes, on="ts", by="sym", check_sortedness=False).select(
            "sym", "ts", "price", v="bid"
        ),
    ),
}

# Script SQL, and the same in native SQL.
STORED = {
    "one symbol": (
        "select avg(price) as v from stored where sym = `S7",
        "SELECT avg(price) AS v FROM market.trades WHERE sym = 'S7'",
    ),
    "a field's range, by symbol": (
        "select avg(price) as v from stored where qty > 500 group by sym",
        "SELECT sym, avg(price) AS v FROM market.trades WHERE qty > 500 GROUP BY sym ORDER BY sym",
    ),
    "an afternoon": (
        "select sum(price) as v from stored where ts >= 2025.03.03T12:00:00.000, qty >= 100",
        "SELECT sum(price) AS v FROM market.trades WHERE ts >= '2025-03-03 12:00:00' AND qty >= 100",
    ),
}


def generate(rows: int, folder: Path) -> None:
    """A day of trades and quotes in time order, with the symbols mixed."""
    random = np.random.default_rng(SEED)
    names = pl.Series([f"S{number}" for number in range(SYMBOLS)], dtype=pl.Categorical)
    for name, value in [("trades", "price"), ("quotes", "bid")]:
        columns = {
            "ts": DAY + np.sort(random.integers(0, 86_400_000, rows)),
            "sym": names.gather(random.integers(0, SYMBOLS, rows)),
            value: random.uniform(50, 150, rows),
            "qty": random.integers(1, 1_000, rows, dtype=np.int32),
        }
        frame = pl.DataFrame(columns)
        (frame if name == "trades" else frame.drop("qty")).write_parquet(folder / f"{name}.parquet")


def memory(pid: int, field: str) -> int:
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return next(int(line.split()[1]) << 10 for line in lines if line.startswith(field + ":"))


def measure(pid: int, run: Callable[[], object], rounds: int) -> tuple[float, int]:
    """The median seconds after one warm-up, and the process's peak memory meanwhile."""
    time.sleep(SETTLE_SECONDS)
    Path(f"/proc/{pid}/clear_refs").write_text("5")
    seconds = []
    for _ in range(rounds + 1):
        start = time.perf_counter()
        run()
        seconds.append(time.perf_counter() - start)
    return statistics.median(seconds[1:]), memory(pid, "VmHWM")


@dataclass
class Figures:
    seconds: float
    # Above the process's memory before it had any data.
    peak_bytes: int
    answer: tuple[int, float]


class Polars:
    """Lives in a process of its own, so that its memory can be told apart."""

    frames: list[pl.LazyFrame]
    idle_bytes: int

    @classmethod
    def load(cls, folder: Path) -> None:
        cls.idle_bytes = memory(os.getpid(), "VmRSS")
        paths = [folder / "trades.parquet", folder / "quotes.parquet"]
        cls.frames = [pl.read_parquet(path).rechunk().set_sorted("ts").lazy() for path in paths]

    @classmethod
    def run(cls, name: str, rounds: int) -> Figures:
        """With whichever of its two engines is faster."""
        plan = QUERIES[name].plan(*cls.frames)
        runs = [lambda: plan.collect(engine="in-memory"), lambda: plan.collect(engine="streaming")]
        seconds, peak = min(measure(os.getpid(), run, rounds) for run in runs)
        values = plan.collect()["v"]
        return Figures(seconds, peak - cls.idle_bytes, (values.count(), float(values.sum())))


def upload(session: Any, folder: Path) -> None:
    session.run("trades = table(1:0, `ts`sym`price`qty, [TIMESTAMP, SYMBOL, DOUBLE, INT])")
    session.run("quotes = table(1:0, `ts`sym`bid, [TIMESTAMP, SYMBOL, DOUBLE])")
    for name in ["trades", "quotes"]:
        frame = pd.read_parquet(folder / f"{name}.parquet").astype({"sym": object, "ts": "datetime64[ns]"})
        for start in range(0, len(frame), UPLOAD_ROWS):
            session.run(f"tableInsert{{{name}}}", frame.iloc[start : start + UPLOAD_ROWS])


def agree(ours: tuple[int, float], theirs: tuple[int, float]) -> bool:
    return ours[0] == theirs[0] and math.isclose(ours[1], theirs[1], rel_tol=1e-9)


def in_memory(node: Node, session: Any, folder: Path, rounds: int) -> bool:
    idle_bytes = memory(node.process.pid, "VmRSS")
    upload(session, folder)
    rows, ratios, correct = [], [], True
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as peer:
        peer.submit(Polars.load, folder).result()
        for name, query in QUERIES.items():
            progress(name)
            theirs = peer.submit(Polars.run, name, rounds).result()
            script = f"r = {query.script}; r = NULL"
            seconds, peak = measure(node.process.pid, partial(session.run, script), rounds)
            values = "r.v" if query.script.startswith("select") else "r"
            answer = session.run(f"r = {query.script}; answer = (count({values}), sum({values})); r = NULL; answer")
            correct &= (same := agree(answer, theirs.answer))
            ratios.append((seconds / theirs.seconds, (peak - idle_bytes) / theirs.peak_bytes))
            times = [f"{1e3 * seconds:.1f}", f"{1e3 * theirs.seconds:.1f}", f"{ratios[-1][0]:.2f}"]
            peaks = [(peak - idle_bytes) // MIB, theirs.peak_bytes // MIB, f"{ratios[-1][1]:.2f}"]
            rows.append([name if same else f"{name} (WRONG)", *times, *peaks])
    time_ratio, memory_ratio = (f"**{statistics.geometric_mean(each):.2f}**" for each in zip(*ratios, strict=True))
    rows.append(["Geometric mean", "", "", time_ratio, "", "", memory_ratio])
    table("In memory", ["Query", "Tickwell ms", "Polars ms", "Ratio", "Tickwell MiB", "Polars MiB", "Ratio"], rows)
    return correct


def stored(node: Node, session: Any, rounds: int) -> bool:
    session.run("""
        market = database("dfs://market", HASH, [SYMBOL, 4], engine="TSDB")
        market.createPartitionedTable(trades, `trades, `sym, sortColumns=`sym`ts).append!(trades)
        undef all
    """)
    node.sql("FLUSH TABLE market.trades")
    node.script('stored = loadTable("dfs://market", `trades)', "benchmark")
    rows, correct = [], True
    for name, (script, sql) in STORED.items():
        progress(name)
        runs = [partial(node.script, script, "benchmark"), partial(node.sql, sql)]
        replies = [node.script(script, "benchmark")["rows"], node.sql(sql)]
        answers = [(len(reply), sum(row["v"] for row in reply)) for reply in replies]
        correct &= (same := agree(*answers))
        (ours, our_peak), (native, native_peak) = (measure(node.process.pid, run, 10 * rounds) for run in runs)
        times = [f"{1e3 * ours:.2f}", f"{1e3 * native:.2f}", f"{ours / native:.2f}"]
        rows.append([name if same else f"{name} (WRONG)", *times, our_peak // MIB, native_peak // MIB])
    table("On a stored table", ["Filter", "Script ms", "Native ms", "Ratio", "Script MiB", "Native MiB"], rows)
    return correct


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10_000_000)
    parser.add_argument("--rounds", type=int, default=5)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as name, Node(Path(name) / "data") as node:
        generate(args.rows, Path(name))
        session = node.dolphindb()
        correct = [in_memory(node, session, Path(name), args.rounds), stored(node, session, args.rounds)]
    return 0 if all(correct) else 1


if __name__ == "__main__":
    sys.exit(main())
