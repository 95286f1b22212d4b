#!/usr/bin/env python3
"""Measures streaming against its batch twin, its smaller self and an empty round trip. Prints Markdown.

TICKWELL_BIN picks the binary. It needs Linux, for the memory figures. The exit status is 1 if any answer differs.
"""

import argparse
import json
import math
import queue
import statistics
import sys
import tempfile
import time
import urllib.request
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import pyarrow.flight

from cluster_benchmark import progress, table
from harness import Node
from script_benchmark import MIB, memory

KEYS = 1_000
BATCH_ROWS = 10_000
EVENTS = 200_000
TRIPS = 2_000

FACTORS = {
    "ratio of two ema": "(ema(price, 20) - ema(price, 40)) / (ema(price, 20) + ema(price, 40))",
    "z-score": "(price - mavg(price, 20)) / mstd(price, 20)",
    "running average price": "cumsum(price * qty) / cumsum(qty)",
    "range of changes": "mmax(deltas(price), 50) - mmin(deltas(price), 50)",
    "average over a time": "tmavg(ts, price, 20s)",
    "correlation": "mcorr(price, qty, 20)",
    "place of the maximum": "mimax(price, 20)",
}

TICKS = f"""
    def ticks(n): table(2025.03.03T00:00:00.000 + 0..(n - 1) as ts, rand(symbol("S" + string(1..{KEYS})), n) as sym,
        50 + rand(100.0, n) as price, 1 + rand(999, n) as qty)
    def factors(): table(1:0, `sym`v, [SYMBOL, DOUBLE])
    setRandomSeed(11)
"""

MONITORS = """
    class Tick {
        code :: STRING
        price :: DOUBLE
        def Tick(code_, price_) { code = code_; price = price_ }
    }
    class Watcher : CEPMonitor {
        name :: STRING
        total :: DOUBLE
        count :: INT
        def Watcher(count_) { name = ""; total = 0.0; count = count_ }
        def add(tick) { total += tick.price }
        def watch(name_) {
            name = name_
            addEventListener(handler=add, eventType="Tick", condition=<Tick.code == name>)
        }
        def onload() { for (i in 0:count) spawnMonitor("m" + string(i), watch, "S" + string(i)) }
    }
    class Echo : CEPMonitor {
        def Echo() {}
        def echo(tick) { emitEvent(tick) }
        def onload() { addEventListener(handler=echo, eventType="Tick") }
    }
    blobs = table(1:0, `eventType`blobs, [STRING, BLOB])
    def consumed(engine): sum(getCEPEngineStat(engine).subEngineStat.eventsConsumed)
    def consume(engine, events) {
        wanted = nullFill(consumed(engine), 0) + size(events)
        for (event in events) appendEvent(engine, event)
        do { sleep(1) } while (consumed(engine) < wanted)
    }
"""


def seconds(run: Callable[[], object]) -> float:
    start = time.perf_counter()
    run()
    return time.perf_counter() - start


def reactive(session: Any, rows: int, rounds: int) -> bool:
    session.run(f"{TICKS}; history = ticks({rows})")
    starts = f"0..{rows // BATCH_ROWS - 1} * {BATCH_ROWS}"
    session.run(f"def batchAt(t, at): t[at:(at + {BATCH_ROWS})]\nbatches = loop(batchAt{{history}}, {starts})")
    lines, correct = [], True
    for name, factor in FACTORS.items():
        progress(name)
        times = []
        for _ in range(rounds + 1):
            session.run(f"r = NULL; out = factors(); e = createReactiveStateEngine(`e, <{factor}>, history, out, `sym)")
            batch = seconds(partial(session.run, f"r = select sym, {factor} as v from history context by sym"))
            times.append((seconds(partial(session.run, "for (b in batches) e.tableInsert(b)")), batch))
            session.run("dropStreamEngine(`e)")
        ours, theirs = session.run("((count(out.v), sum(abs(out.v))), (count(r.v), sum(abs(r.v))))")
        correct &= (same := ours[0] == theirs[0] and math.isclose(ours[1], theirs[1], rel_tol=1e-9))
        live, batch = (statistics.median(each) for each in zip(*times[1:], strict=True))
        lines.append(
            [name if same else f"{name} (WRONG)", f"{1e3 * live:.0f}", f"{1e3 * batch:.0f}", f"{live / batch:.2f}"]
        )
    table("The reactive engine", ["Factor", "Live ms", "Batch ms", "Ratio"], lines)
    return correct


def monitors(session: Any, rounds: int) -> None:
    """Each event matches one monitor, chosen at random."""
    session.run(MONITORS)
    costs = {}
    for count in [10, 10_000]:
        progress(f"{count} monitors")
        session.run(f"engine = createCEPEngine(`watchers, <Watcher({count})>, blobs, Tick)")
        session.run(f'events = loop(Tick, "S" + string(rand({count}, {EVENTS})), rand(1.0, {EVENTS}))')
        times = [seconds(partial(session.run, "consume(engine, events)")) for _ in range(rounds + 1)]
        costs[count] = statistics.median(times[1:]) / EVENTS
        session.run("dropStreamEngine(`watchers)")
    lines = [[f"{count:,}", f"{1e6 * cost:.2f}", f"{cost / costs[10]:.2f}"] for count, cost in costs.items()]
    table("Monitors", ["Spawned monitors", "µs an event", "Ratio"], lines)


def long_run(node: Node, session: Any, rows: int) -> bool:
    """A writer, a persisted stream, and a subscribed engine that keeps each key's latest running sum."""
    session.run(f"""{TICKS}
        batches = loop(ticks, take(10 * {BATCH_ROWS}, 10))
        enableTableShareAndPersistence(streamTable(ticks(1)[0:0]), "tape", cacheSize=1000000)
        totals = keyedTable(`sym, 1:0, `sym`v, [SYMBOL, LONG])
        e = createReactiveStateEngine(`totals, <cumsum(qty)>, tape, totals, `sym)
        subscribeTable(tableName="tape", actionName="totals", handler=e, msgAsTable=true)
    """)
    lines, millions = [], rows // 10_000_000
    for tenth in range(1, 11):
        progress(f"{tenth * millions} million rows")
        Path(f"/proc/{node.process.pid}/clear_refs").write_text("5")
        taken = seconds(partial(session.run, f"for (i in 0:{millions}) for (b in batches) tape.tableInsert(b)"))
        lines.append([tenth * millions, memory(node.process.pid, "VmHWM") // MIB, f"{millions / taken:.1f}"])
    session.run(f"do {{ sleep(10) }} while (getStreamingStat().subWorkers.processedMsgCount[0] < {millions}e7)")
    table("A persisted stream", ["Million rows", "Peak MiB", "Million rows a second"], lines)
    return bool(session.run(f"sum(totals.v) == {10 * millions}l * sum(each(b -> sum(b.qty), batches))"))


Receive = Callable[[], object]


@contextmanager
def python_subscriber(node: Node, stream: str) -> Iterator[Receive]:
    rows: queue.SimpleQueue[object] = queue.SimpleQueue()
    session, (host, port, user, password) = node.dolphindb(), node.login()
    session.enableStreaming()
    session.subscribe(host, port, rows.put, stream, "latency", offset=-1, userName=user, password=password)
    yield rows.get
    session.unsubscribe(host, port, stream, "latency")


@contextmanager
def flight_subscriber(node: Node, stream: str) -> Iterator[Receive]:
    reader = node.flight().do_get(pyarrow.flight.Ticket(json.dumps({"stream": stream})))
    yield lambda: next(chunk for chunk in iter(reader.read_chunk, None) if chunk.data.num_rows)
    reader.cancel()


@contextmanager
def http_subscriber(node: Node, stream: str) -> Iterator[Receive]:
    with urllib.request.urlopen(f"{node.http_url}/v1/streams/{stream}") as events:
        yield lambda: next(line for line in events if line.startswith(b'data: {"offset"'))


def latency(node: Node, session: Any) -> None:
    """From before the write is sent until a subscriber in the same process has the row."""
    session.run(f"""{MONITORS}
        def prices(): streamTable(1:0, `sym`price, [SYMBOL, DOUBLE])
        share prices() as plain; share prices() as raw; share prices() as smooth
        enableTableShareAndPersistence(prices(), "durable")
        share streamTable(blobs) as echoes
        go
        e = createReactiveStateEngine(`smoothing, <ema(price, 20)>, raw, smooth, `sym)
        subscribeTable(tableName="raw", actionName="smooth", handler=e, msgAsTable=true)
        cep = createCEPEngine(`echo, <Echo()>, blobs, Tick, outputTable=streamEventSerializer(`out, Tick, echoes))
    """)

    def trips(script: str, receive: Receive) -> list[float]:
        times = [seconds(lambda: (session.run(script), receive())) for _ in range(TRIPS + 100)]
        return statistics.quantiles(times[100:], n=100)

    paths = {
        "stream, to the Python client": ("plain.tableInsert(`A, 1.5)", python_subscriber, "plain"),
        "stream, to Flight": ("plain.tableInsert(`A, 1.5)", flight_subscriber, "plain"),
        "stream, to server-sent events": ("plain.tableInsert(`A, 1.5)", http_subscriber, "plain"),
        "persisted stream, to Flight": ("durable.tableInsert(`A, 1.5)", flight_subscriber, "durable"),
        "stream, reactive engine, stream, to Flight": ("raw.tableInsert(`A, 1.5)", flight_subscriber, "smooth"),
        "monitor, stream, to Flight": ("appendEvent(cep, Tick(`A, 1.5))", flight_subscriber, "echoes"),
    }
    results = {"an empty round trip": trips("1", lambda: None)}
    for name, (script, subscriber, stream) in paths.items():
        progress(name)
        with subscriber(node, stream) as receive:
            results[name] = trips(script, receive)
    lines = [[name, f"{1e6 * cuts[49]:.0f}", f"{1e6 * cuts[98]:.0f}"] for name, cuts in results.items()]
    table("Latency", ["Path", "Median µs", "99th percentile µs"], lines)


@contextmanager
def fresh_node() -> Iterator[tuple[Node, Any]]:
    with tempfile.TemporaryDirectory() as folder, Node(Path(folder) / "data") as node:
        yield node, node.dolphindb()


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10_000_000, help="for the factors")
    parser.add_argument("--persisted-rows", type=int, default=100_000_000)
    parser.add_argument("--rounds", type=int, default=5)
    args = parser.parse_args()
    with fresh_node() as (_, session):
        correct = reactive(session, args.rows, args.rounds)
    with fresh_node() as (_, session):
        monitors(session, args.rounds)
    with fresh_node() as (node, session):
        correct &= long_run(node, session, args.persisted_rows)
    with fresh_node() as (node, session):
        latency(node, session)
    return 0 if correct else 1


if __name__ == "__main__":
    sys.exit(main())
