"""Counter rates against their definitions in DuckDB, and the examples of the manual."""

import re

import numpy as np
import pyarrow as pa
import pytest

from harness import REPOSITORY, SqlError
from timeseries_oracle import Pair, skewed, with_nulls

ALL = "increase(v, ts), rate(v, ts), irate(v, ts), delta(v, ts)"


@pytest.fixture(scope="module")
def pair(module_node):
    """The table has no time column, so its rows stay shuffled."""
    rng, rows = np.random.default_rng(5), 60_000
    table = {
        "host": skewed(rng, [f"h{n}" for n in range(15)], rows),
        "ts": with_nulls(rng, np.arange(rows) * 1500 - 9_000_000, 0.01).cast(pa.timestamp("ms")),
        "v": with_nulls(rng, np.cumsum(rng.integers(0, 10, rows)) % 5000),
    }
    pair = Pair(module_node)
    pair.create("c", "(host STRING, ts TIMESTAMP, v BIGINT)", pa.table(table).take(rng.permutation(rows)), parts=3)
    return pair


@pytest.mark.parametrize("keys", ["host", "host, time_bucket(INTERVAL '1 minute', ts)"])
def test_rates_count_resets_in_any_order_of_rows(pair, keys):
    steps = f"""SELECT *, lag(v) OVER w AS v0, lag(ts) OVER w AS ts0, if(v < v0, v, v - v0) AS growth
                FROM c WHERE v IS NOT NULL AND ts IS NOT NULL WINDOW w AS (PARTITION BY {keys} ORDER BY ts)"""
    theirs = f"""SELECT {keys}, sum(growth), sum(growth) / epoch(max(ts) - min(ts)),
                        last(growth / epoch(ts - ts0) ORDER BY ts), sum(v - v0) FROM ({steps}) GROUP BY {keys}"""
    pair.check(f"SELECT {keys}, {ALL} FROM c GROUP BY {keys} HAVING count(v) > 0 AND count(ts) > 0", theirs)


def test_a_small_counter_by_hand(pair):
    def changes(rows):
        samples = f"(SELECT v, to_timestamp(s) AS ts FROM (VALUES {rows}) r(s, v)) c"
        return list(pair.node.sql(f"SELECT {ALL} FROM {samples}")[0].values())

    assert changes("(20, 3), (0, 10), (30, 8), (10, 17), (25, NULL)") == [15, 0.5, 0.5, -2]
    assert changes("(0, 10), (5, NULL)") == [None] * 4
    assert changes("(0, 12), (0, 10)") == [2, None, None, 2]


def test_rates_as_window_functions(pair):
    rows = "(SELECT * FROM c WHERE v IS NOT NULL AND ts IS NOT NULL AND host = 'h3')"
    steps = f"(SELECT *, lag(v) OVER (ORDER BY ts) AS v0, if(v < v0, v, v - v0) AS growth FROM {rows})"
    pair.check(
        f"SELECT ts, increase(v, ts) OVER (ORDER BY ts ROWS 9 PRECEDING) AS a, increase(v, ts) OVER (ORDER BY ts) AS b,"
        f" delta(v, ts) OVER (ORDER BY ts ROWS 9 PRECEDING) AS c FROM {rows} r",
        "SELECT ts, sum(growth) OVER (ORDER BY ts ROWS 8 PRECEDING), sum(growth) OVER (ORDER BY ts),"
        f" sum(v - v0) OVER (ORDER BY ts ROWS 8 PRECEDING) FROM {steps}",
    )


def test_samples_count_against_the_memory_limit(start_node):
    node = start_node("--memory-limit", "128MiB")
    samples = "(SELECT value AS v, to_timestamp_millis(value) AS ts FROM range(20000000)) c"
    with pytest.raises(SqlError, match="memory"):
        node.sql(f"SELECT increase(v, ts) FROM {samples}")
    assert node.sql(f"SELECT irate(v, ts) AS r FROM {samples}") == [{"r": 1000}]


@pytest.mark.parametrize("call", ["rate(v)", "rate(ts, v)", "rate(host, ts)"])
def test_wrong_arguments_show_the_right_ones(pair, call):
    with pytest.raises(SqlError, match=r"rate\(requests, ts\)"):
        pair.node.sql(f"SELECT {call} FROM c")


def test_the_manuals_examples_run(node):
    tables, *examples = re.findall(r"```sql\n(.*?)```", (REPOSITORY / "docs/time-series.md").read_text(), re.DOTALL)
    node.sql(tables)
    for table in ("cpu", "trades", "quotes"):
        node.sql(f"INSERT INTO {table} VALUES ('a', '2025-01-01 01:00:00', 1, 2), ('a', '2025-01-01 01:30:00', 3, 4)")
    for query in filter(str.strip, "".join(examples).split(";")):
        assert node.sql(query), query
