#!/usr/bin/env python3
"""Loads the same rows as line protocol and through Flight's DoPut, and compares the rates. Prints Markdown.

TICKWELL_BIN picks the binary. The exit status is 1 if the stored rows differ from those that were sent.
"""

import argparse
import gzip
import statistics
import sys
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.flight

from cluster_benchmark import progress, table
from harness import Node
from stream_benchmark import seconds

START_NS = 1_735_689_600 * 10**9
MESSAGE_ROWS = 65_536
REQUEST_ROWS = 5_000
HOSTS = 1_000
SYMBOLS = 500
# The tags of a host beside its name, and how many values each has.
HOST_TAGS = {"region": 9, "zone": 27, "rack": 100, "os": 3, "arch": 2, "team": 4, "service": 20, "release": 2, "env": 3}
CPU_FIELDS = ["user", "system", "idle", "nice", "iowait", "irq", "softirq", "steal", "guest", "guest_nice"]
SQL_TYPES = {
    pa.string(): "STRING TAG",
    pa.float64(): "DOUBLE",
    pa.int64(): "BIGINT",
    pa.timestamp("ns"): "TIMESTAMP(9)",
}


def cpu(rows: int, random: np.random.Generator) -> pa.Table:
    """Every host reports ten percentages every ten seconds."""
    row = np.arange(rows)
    hosts = {"host": [f"host-{n}" for n in range(HOSTS)]}
    hosts |= {tag: [f"{tag}-{n}" for n in random.integers(count, size=HOSTS)] for tag, count in HOST_TAGS.items()}
    tags = {tag: pa.array(values).take(row % HOSTS) for tag, values in hosts.items()}
    fields = {f"usage_{field}": (100 * random.random(rows)).round(2) for field in CPU_FIELDS}
    return pa.table({"time": pa.array(START_NS + row // HOSTS * 10**10, pa.timestamp("ns")), **tags, **fields})


def trades(rows: int, random: np.random.Generator) -> pa.Table:
    """A few symbols have most of the trades."""
    symbols = pa.array([f"S{n:03}" for n in range(SYMBOLS)]).take((SYMBOLS * random.random(rows) ** 3).astype(int))
    times = pa.array(START_NS + random.integers(1, 5_000_000, rows).cumsum(), pa.timestamp("ns"))
    prices = (20 + 400 * random.random(rows)).round(2)
    return pa.table({"time": times, "symbol": symbols, "price": prices, "size": random.integers(1, 2_000, rows)})


def tags_of(rows: pa.Table) -> list[str]:
    return [field.name for field in rows.schema if field.type == pa.string()]


def as_lines(rows: pa.Table) -> bytes:
    """The tags come before the fields, and no name or tag needs an escape."""
    parts, tags = ["m"], tags_of(rows)
    for place, name in enumerate(rows.column_names[1:]):
        suffix = "i" if rows[name].type == pa.int64() else ""
        parts += [f"{' ' if place == len(tags) else ','}{name}=", rows[name].cast(pa.string()), suffix]
    lines = pc.binary_join_element_wise(*parts, " ", rows["time"].cast(pa.int64()).cast(pa.string()), "\n", "")
    return "".join(lines.to_pylist()).encode()


def slices(rows: pa.Table, size: int) -> Iterator[pa.Table]:
    return (rows.slice(start, size) for start in range(0, len(rows), size))


def put(node: Node, streams: list[pa.Table]) -> None:
    with node.flight() as client:
        for rows in streams:
            writer, _ = client.do_put(pyarrow.flight.FlightDescriptor.for_path("m"), rows.schema)
            writer.write_table(rows, max_chunksize=MESSAGE_ROWS)
            writer.close()


def post(node: Node, bodies: list[bytes], encoding: str = "identity") -> None:
    for body in bodies:
        response = node.http("POST", "/api/v2/write", body, {"Content-Encoding": encoding})
        if response.status != 204:
            raise RuntimeError(response.body)


@dataclass
class Outcome:
    rate: float
    correct: bool


def measure(rows: pa.Table, load: Callable[[Node], None], rounds: int) -> Outcome:
    """Each load goes to a new node, into the table that line protocol would create."""
    columns = ", ".join(f'"{field.name}" {SQL_TYPES[field.type]}' for field in rows.schema)
    times, key = [], [(name, "ascending") for name in ["time", tags_of(rows)[0]]]
    for number in range(rounds):
        with tempfile.TemporaryDirectory() as folder, Node(Path(folder) / "data") as node:
            node.sql(f"CREATE TABLE m ({columns}, TIMESTAMP KEY(time)) WITH (update_mode='LAST_NON_NULL')")
            times.append(seconds(partial(load, node)))
            if number == 0:
                correct = node.arrow("SELECT * FROM m").cast(rows.schema).sort_by(key).equals(rows.sort_by(key))
    return Outcome(len(rows) / statistics.median(times), correct)


def compare(name: str, rows: pa.Table, rounds: int) -> bool:
    progress(f"{name}: writing the lines")
    batches = list(slices(rows, REQUEST_ROWS))
    bodies = [as_lines(batch) for batch in batches]
    packed = [gzip.compress(body, compresslevel=1) for body in bodies]
    cases = {
        "One request": (partial(put, streams=[rows]), partial(post, bodies=[b"".join(bodies)])),
        f"{REQUEST_ROWS:,} rows a request": (partial(put, streams=batches), partial(post, bodies=bodies)),
        "The same, with gzip": (partial(put, streams=batches), partial(post, bodies=packed, encoding="gzip")),
    }
    lines, correct = [], True
    for case, loads in cases.items():
        progress(f"{name}: {case}")
        flight, text = (measure(rows, load, rounds) for load in loads)
        correct &= (same := flight.correct and text.correct)
        rates = [f"{outcome.rate / 1e6:.2f}" for outcome in (flight, text)]
        lines.append([case if same else f"{case} (WRONG)", *rates, f"{text.rate / flight.rate:.2f}"])
    heading = f"{name}: {len(rows):,} rows, {sum(map(len, bodies)) // len(rows)} bytes a line"
    table(heading, ["Million rows a second", "Flight", "Line protocol", "Ratio"], lines)
    return correct


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000, help="of cpu; trades has four times as many")
    parser.add_argument("--rounds", type=int, default=3)
    args = parser.parse_args()
    random = np.random.default_rng(7)
    correct = compare("cpu", cpu(args.rows, random), args.rounds)
    correct &= compare("trades", trades(4 * args.rows, random), args.rounds)
    return 0 if correct else 1


if __name__ == "__main__":
    sys.exit(main())
