"""Window functions over series against DuckDB."""

import math

import numpy as np
import pyarrow as pa
import pytest

from timeseries_oracle import Pair, skewed, with_nulls

BY_SERIES = "PARTITION BY host ORDER BY ts"
FRAMES = [
    "",
    "ROWS 99 PRECEDING",
    "ROWS UNBOUNDED PRECEDING",
    "ROWS BETWEEN CURRENT ROW AND CURRENT ROW",
    "ROWS BETWEEN 3 PRECEDING AND 5 FOLLOWING",
    "ROWS BETWEEN 9 PRECEDING AND 2 PRECEDING",
    "ROWS BETWEEN 2 FOLLOWING AND 9 FOLLOWING",
    "ROWS BETWEEN UNBOUNDED PRECEDING AND 3 PRECEDING",
    "ROWS BETWEEN 40000 PRECEDING AND 20000 FOLLOWING",
    "ROWS BETWEEN CURRENT ROW AND UNBOUNDED FOLLOWING",
    "RANGE INTERVAL '1 second' PRECEDING",
    "RANGE BETWEEN INTERVAL '5 milliseconds' FOLLOWING AND INTERVAL '20 milliseconds' FOLLOWING",
]


@pytest.fixture(scope="module")
def pair(module_node):
    """The longest series spans several blocks, and the shortest has a few rows."""
    rng, rows = np.random.default_rng(3), 150_000
    ms = np.sort(rng.choice(4 * rows, rows, replace=False)) - rows
    table = {
        "host": skewed(rng, ["a", None, "", *(f"h{n}" for n in range(13))], rows),
        "ts": pa.array(ms, pa.timestamp("ms")),
        "v": with_nulls(rng, rng.normal(10, 5, rows), 0.3),
        "n": rng.integers(-1000, 1000, rows).astype("int32"),
        "note": with_nulls(rng, ms.astype(str)),
    }
    columns = "(host STRING TAG, ts TIMESTAMP, v DOUBLE, n INT, note STRING, TIMESTAMP KEY(ts))"
    pair = Pair(module_node)
    pair.create("m", columns, pa.table(table), parts=3)
    tied = pa.table({**table, "ts": pa.array(ms // 50 * 50, pa.timestamp("ms"))})
    pair.create("tied", f"{columns} WITH (update_mode='APPEND')", tied, parts=2)
    return pair


@pytest.mark.parametrize("frame", FRAMES)
def test_aggregates_over_frames(pair, frame):
    calls = ["sum(v)", "avg(v)", "min(v)", "max(v)", "count(v)", "count(*)", "sum(n)", "avg(n)", "max(n)", "min(ts)"]
    select = ", ".join(f"{call} OVER w AS c{position}" for position, call in enumerate(calls))
    pair.check(f"SELECT ts, host, {select} FROM m WINDOW w AS ({BY_SERIES} {frame})", operator="SeriesWindow")


@pytest.mark.parametrize("frame", ["", "RANGE CURRENT ROW", "RANGE INTERVAL '100 milliseconds' PRECEDING"])
def test_rows_of_one_time_share_a_range_frame(pair, frame):
    query = f"SELECT host, ts, n, sum(n) OVER ({BY_SERIES} {frame}) FROM tied"
    pair.check(query, operator="SeriesWindow")


def test_numbering_and_shifts(pair):
    calls = ["row_number()", "rank()", "lag(v)", "lead(note, 2)", "lag(n, 40000, -1)", "lead(v, -3, 0.5)", "lag(ts, 0)"]
    for select in (calls, calls[:1], calls[2:3]):
        columns = ", ".join(f"{call} OVER ({BY_SERIES}) AS c{position}" for position, call in enumerate(select))
        pair.check(f"SELECT ts, {columns} FROM m WHERE n > -900", operator="SeriesWindow")


def test_a_whole_series_as_the_frame(pair):
    pair.check("SELECT ts, v - avg(v) OVER (PARTITION BY host) FROM m", operator="SeriesWindow")


def test_one_series_needs_no_partition(pair):
    pair.check("SELECT ts, v - lag(v) OVER (ORDER BY ts) FROM m WHERE host = 'a'", operator="SeriesWindow")


def test_windows_chain_with_filters_and_aggregates(pair):
    steps = f"SELECT host, ts, v - lag(v) OVER ({BY_SERIES}) AS step FROM m WHERE n < 900"
    smooth = f"SELECT host, avg(step) OVER ({BY_SERIES} ROWS 9 PRECEDING) AS smooth FROM ({steps}) s WHERE step > 0"
    query = f"SELECT host, max(smooth), count(*) FROM ({smooth}) w GROUP BY host"
    pair.check(query, operator="SeriesWindowAggregate")
    pair.check(f"SELECT host, ts FROM m QUALIFY row_number() OVER ({BY_SERIES}) <= 2", operator="SeriesWindow")


@pytest.mark.parametrize(
    "call",
    [
        "row_number() OVER (PARTITION BY host ORDER BY ts DESC)",
        "rank() OVER (PARTITION BY host ORDER BY n DESC)",
        "sum(v) OVER (PARTITION BY host ORDER BY ts DESC ROWS 2 PRECEDING)",
        f"lag(v) IGNORE NULLS OVER ({BY_SERIES})",
        f"first_value(note) OVER ({BY_SERIES})",
        f"max(note) OVER ({BY_SERIES} ROWS 5 PRECEDING)",
        f"sum(v) FILTER (WHERE n > 0) OVER ({BY_SERIES} ROWS 5 PRECEDING)",
    ],
)
def test_any_function_by_series_needs_no_sort(pair, call):
    query = f"SELECT ts, {call} FROM m"
    pair.check(query, query.replace(") IGNORE NULLS", " IGNORE NULLS)"), "SeriesWindow")


@pytest.mark.parametrize("keys", ["", "PARTITION BY host, n"])
def test_windows_that_are_not_by_series_are_sorted(pair, keys):
    pair.check(f"SELECT ts, sum(v) OVER ({keys} ORDER BY ts ROWS 5 PRECEDING) FROM m", operator="WindowAggExec")


def test_ranks_see_ties(pair):
    pair.check(f"SELECT host, ts, rank() OVER ({BY_SERIES}) FROM tied")


@pytest.mark.parametrize("tuned", [True, False])
def test_a_value_leaves_no_trace_after_its_frame(node, tuned):
    node.sql("CREATE TABLE m (ts TIMESTAMP, v DOUBLE, TIMESTAMP KEY(ts))")
    values = ["1e30", "1", "2", "CAST('NaN' AS DOUBLE)", "3", "4", "CAST('inf' AS DOUBLE)", "NULL", "NULL", "5"]
    node.sql("INSERT INTO m VALUES " + ", ".join(f"({ts}, {value})" for ts, value in enumerate(values)))
    query = (
        "SELECT sum(v) OVER w AS s, max(v) OVER w AS m FROM m WINDOW w AS (ORDER BY ts ROWS 1 PRECEDING) ORDER BY ts"
    )
    sums, maxima = (column.to_pylist() for column in node.arrow(query, tuned).columns)
    nan, inf = math.nan, math.inf
    assert repr(sums) == repr([1e30, 1e30, 3.0, nan, nan, 7.0, inf, inf, None, 5.0])
    assert repr(maxima) == repr([1e30, 1e30, 2.0, nan, nan, 4.0, inf, inf, None, 5.0])
