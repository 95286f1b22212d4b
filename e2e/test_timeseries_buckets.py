"""`time_bucket` against DuckDB and Python's own zone rules."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
import pytest

from harness import SqlError
from timeseries_oracle import Pair

WIDTHS = ["1 second", "7 minutes", "1 hour", "7 hours", "1 day", "3 days", "1 week", "1 month", "5 months", "1 year"]
YEAR_MS = 365 * 86_400_000


@pytest.fixture(scope="module")
def pair(module_node):
    rng = np.random.default_rng(1)
    clock_changes = [1743296400000, 1761440400000, 1508036400000, 1743865200000, 1325239200000, 1730610000000, 0]
    near = [at + np.arange(-200, 200) * 900_000 + shift for at in clock_changes for shift in (-1, 0)]
    ms = np.unique(np.concatenate([rng.integers(-45 * YEAR_MS, 60 * YEAR_MS, 3000), *near]))
    ts = pa.array(ms, pa.timestamp("ms"))
    rows = {"ts": ts, "us": ts.cast(pa.timestamp("us")), "ns": ts.cast(pa.timestamp("ns"))}
    rows["day"] = pa.array((ms // 86_400_000).astype("int32"), pa.date32())
    pair = Pair(module_node)
    columns = "(ts TIMESTAMP, us TIMESTAMP(6), ns TIMESTAMP(9), day DATE, TIMESTAMP KEY(ts))"
    pair.create("t", columns, pa.table(rows), parts=2)
    return pair


@pytest.mark.parametrize("width", [*WIDTHS, "1 day 2 hours", "250 milliseconds"])
def test_buckets_are_duckdbs_in_every_precision(pair, width):
    def call(column):
        return f"time_bucket(INTERVAL '{width}', {column})"

    ours = f"SELECT ts, {call('ts')}, {call('us')}, {call('ns')} FROM t"
    pair.check(ours, f"SELECT ts, {call('us')}, {call('us')}, {call('us')} FROM t")
    assert pair.node.arrow(ours).schema.types[1:] == [pa.timestamp(unit) for unit in ("ms", "us", "ns")]
    pair.check(f"SELECT {call('ts')} AS b, count(*) FROM t GROUP BY b")


@pytest.mark.parametrize("width", ["1 day", "3 days", "1 week", "1 month", "10 years"])
def test_a_date_stays_a_date(pair, width):
    query = f"SELECT ts, time_bucket(INTERVAL '{width}', day) FROM t"
    pair.check(query)
    assert pair.node.arrow(query).schema.types[1] == pa.date32()


@pytest.mark.parametrize("zone", ["Europe/Paris", "Asia/Kolkata", "America/New_York", "Australia/Lord_Howe"])
@pytest.mark.parametrize("width", WIDTHS[1:])
def test_buckets_in_a_zone_are_duckdbs(pair, width, zone):
    # Builds of the zone database differ in what they keep from before 1970.
    query = f"SELECT time_bucket(INTERVAL '{width}', {{}}, '{zone}'){{}} AS b, count(*) FROM t"
    query += " WHERE ts > '1990-01-01' GROUP BY b"
    pair.check(query.format("ts", ""), query.format("ts::TIMESTAMPTZ", "::TIMESTAMP"))


@pytest.mark.parametrize("zone", ["America/Sao_Paulo", "America/Havana", "Pacific/Apia", "Africa/Cairo"])
def test_a_day_starts_at_its_first_instant_when_midnight_is_skipped_or_repeated(pair, zone):
    def local_date(instant):
        return instant.replace(tzinfo=UTC).astimezone(ZoneInfo(zone)).date()

    query = f"SELECT ts, time_bucket(INTERVAL '1 day', ts, '{zone}') AS b FROM t WHERE ts > '1990-01-01'"
    for row in pair.node.arrow(query).to_pylist():
        assert local_date(row["b"]) == local_date(row["ts"]) > local_date(row["b"] - timedelta(milliseconds=1))


@pytest.mark.parametrize(
    "call",
    [
        "date_bin(INTERVAL '7 hours', ts)",
        "date_bin(INTERVAL '5 months', ts)",
        "date_bin(INTERVAL '1 day', ts, TIMESTAMP '2001-02-03 04:05:06')",
        "date_trunc('week', ts)",
        "date_trunc('QUARTER', ts)",
        "date_trunc('hour', ts)",
    ],
)
def test_datafusions_own_buckets_are_the_same_in_both_plans(pair, call):
    query = f"SELECT {call} AS b, count(*) AS n FROM t GROUP BY b ORDER BY b"
    assert pair.node.arrow(query).to_pylist() == pair.node.arrow(query, tuned=False).to_pylist()


def test_constants_nulls_and_offsets(pair):
    row = pair.node.arrow(
        """SELECT time_bucket('1 day', '2025-03-30 12:00:00', '+05:30') AS a,
                  time_bucket(INTERVAL '1 day', TIMESTAMP '2025-03-30 12:00:00', 'europe/paris') AS b,
                  time_bucket(INTERVAL '1 hour', NULL) AS c"""
    ).to_pylist()
    assert row == [{"a": datetime(2025, 3, 29, 18, 30), "b": datetime(2025, 3, 29, 23), "c": None}]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("INTERVAL '0 seconds', ts", "greater than zero"),
        ("INTERVAL '-1 month', ts", "greater than zero"),
        ("INTERVAL '1 month 1 day', ts", "cannot also have days"),
        ("INTERVAL '1 day 1 hour', ts, 'Europe/Paris'", "not both"),
        ("INTERVAL '1500 microseconds', ts", "cannot hold"),
        ("INTERVAL '7 hours', day", "cannot hold"),
        ("INTERVAL '1 day', day, 'Europe/Paris'", "no time zone"),
        ("INTERVAL '1 day', ts, 'Mars/Olympus'", "Mars/Olympus"),
        ("INTERVAL '1 day', ts, CAST(ts AS STRING)", "constants"),
        ("INTERVAL '1 day', 5.5", "takes an INTERVAL"),
        ("INTERVAL '1 day'", "takes an INTERVAL"),
        ("INTERVAL '900 years', ns", "outside the range"),
        ("INTERVAL '2000000000 months', ts", "outside the range"),
        ("INTERVAL '2000000000 days', ts, 'Europe/Paris'", "outside the range"),
    ],
)
def test_a_bad_call_names_its_cause(pair, arguments, cause):
    for query in ("SELECT time_bucket({}) FROM t", "SELECT time_bucket({}) AS b, count(*) FROM t GROUP BY b"):
        with pytest.raises(SqlError, match=cause) as refusal:
            pair.node.sql(query.format(arguments))
        assert refusal.value.status == 400
