"""Gap filling against pandas."""

from datetime import datetime

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from harness import SqlError
from timeseries_oracle import Pair, assert_same_rows, skewed, with_nulls

BUCKET = "time_bucket_gapfill(INTERVAL '1 minute', ts)"
HOURS = "time_bucket_gapfill(INTERVAL '1 hour', ts)"


@pytest.fixture(scope="module")
def samples():
    """Three weeks around 1970. The longest series has more buckets than a batch has rows."""
    rng, rows = np.random.default_rng(4), 50_000
    ms = rng.choice(1_800_000_000, rows, replace=False) - 900_000_000
    hosts = skewed(rng, ["a", None, "", *(f"h{n}" for n in range(11))], rows)
    return pa.table(
        {"host": hosts, "ts": pa.array(ms, pa.timestamp("ms")), "v": with_nulls(rng, rng.normal(size=rows))}
    )


@pytest.fixture(scope="module")
def pair(module_node, samples):
    pair = Pair(module_node)
    pair.create("m", "(host STRING TAG, ts TIMESTAMP, v DOUBLE, TIMESTAMP KEY(ts))", samples, parts=2)
    module_node.sql("CREATE TABLE s (host STRING TAG, ts TIMESTAMP, seen TIMESTAMP, v DOUBLE, TIMESTAMP KEY(ts))")
    module_node.sql(
        "INSERT INTO s VALUES ('a', '2025-01-01 01:10:00', '2025-01-01', 1), ('a', '2025-01-01 04:10:00', NULL, 7)"
    )
    return pair


def filled_by_pandas(samples, first, last):
    frame = samples.to_pandas().fillna({"host": "none"})
    frame = frame[frame.ts.between(first or frame.ts.min(), last or frame.ts.max())]
    parts = []
    for host, rows in frame.groupby("host"):
        buckets = rows.groupby(rows.ts.dt.floor("min")).v
        index = pd.date_range(pd.Timestamp(first or rows.ts.min()).floor("min"), last or rows.ts.max(), freq="min")
        mean, count = buckets.mean().reindex(index), buckets.size().reindex(index, fill_value=0)
        fills = {"held": mean.ffill(), "line": mean.interpolate(limit_area="inside"), "count": count}
        parts.append(pd.DataFrame({"host": host, "b": index, "mean": mean, **fills}))
    return pa.Table.from_pandas(pd.concat(parts), preserve_index=False)


@pytest.mark.parametrize(
    ("where", "first", "last"),
    [
        ("", None, None),
        ("WHERE ts >= '1969-12-31 12:00:30' AND ts < '1970-01-02'", "1969-12-31 12:00:30", "1970-01-01 23:59:59.999"),
        ("WHERE ts >= '1969-12-30 12:00:30' AND ts < '1970-01-03'", "1969-12-30 12:00:30", "1970-01-02 23:59:59.999"),
        ("WHERE ts BETWEEN '1970-01-09' AND '1970-01-13'", "1970-01-09", "1970-01-13"),
        ("WHERE '1970-01-09 00:00:59.999' < ts AND ts > '1970-01-01'", "1970-01-09 00:01:00", None),
        ("WHERE ts <= TIMESTAMP '1969-12-24' + INTERVAL '1 day'", None, "1969-12-25"),
    ],
)
def test_fills_are_those_of_pandas(pair, samples, where, first, last):
    fills = "avg(v) AS mean, locf(avg(v)), interpolate(avg(v)), coalesce(count(*), 0)"
    query = f"SELECT coalesce(host, 'none'), {BUCKET} AS b, {fills} FROM m {where} GROUP BY host, b"
    expected = filled_by_pandas(samples, first, last)
    for tuned in (True, False):
        assert_same_rows(pair.node.arrow(query, tuned), expected, query)


def values(pair, query):
    return pair.node.arrow(query).column("x").to_pylist()


def test_the_aggregate_beneath_is_still_tuned(pair):
    plan = pair.plan(f"SELECT host, {BUCKET} AS b, avg(v) FROM m GROUP BY host, b")
    assert "GapFillExec" in plan and "SeriesAggregate" in plan


def test_an_empty_range_of_one_series_gives_every_bucket(pair):
    query = f"SELECT {HOURS} AS b, coalesce(sum(v), 0) AS x FROM s WHERE ts >= '{{}}' AND ts < '{{}}' GROUP BY b"
    assert values(pair, query.format("2030-01-01 00:00:00", "2030-01-01 03:00:00")) == [0, 0, 0]
    assert values(pair, query.format("2030-01-01 00:30:00", "2030-01-01 00:10:00")) == []
    assert values(pair, query.format("2030-01-01 00:00:00", "2030-01-01 03:00:00") + ", host") == []


def test_limits_may_be_parameters_or_follow_the_clock(pair):
    query = f"SELECT {HOURS} AS b, locf(max(v)) AS x FROM s WHERE ts >= ? AND ts < ? GROUP BY b ORDER BY b"
    with pair.node.adbc() as connection, connection.cursor() as cursor:
        for end, expected in ((3, [None, 1, 1]), (6, [None, 1, 1, 1, 7, 7])):
            cursor.execute(query, (datetime(2025, 1, 1), datetime(2025, 1, 1, end)))
            assert [row[1] for row in cursor.fetchall()] == expected
    recent = f"SELECT {HOURS} AS x FROM s WHERE ts >= now() - INTERVAL '5 hours' AND ts <= now() GROUP BY 1"
    assert [len(values(pair, recent)) for _ in range(2)] == [6, 6]


def test_later_clauses_see_the_added_rows(pair):
    grouped = f"FROM s GROUP BY host, {HOURS}"
    assert values(pair, f"SELECT interpolate(max(v)) AS x {grouped} HAVING count(*) IS NULL ORDER BY x") == [3, 5]
    assert values(pair, f"SELECT max(v) AS x {grouped} HAVING locf(max(v)) = 1 ORDER BY x") == [1, None, None]
    assert values(pair, f"SELECT sum(locf(max(v))) OVER (ORDER BY {HOURS}) AS x {grouped} ORDER BY x") == [1, 2, 3, 10]
    assert values(pair, f"SELECT locf(max(v) * 2) + 1 AS x {grouped} ORDER BY x DESC LIMIT 2") == [15, 3]
    inner = f"SELECT host, {HOURS} AS b, interpolate(max(v)) AS x, count(*) AS n {grouped}"
    assert values(pair, f"SELECT x FROM ({inner}) g WHERE b = '2025-01-01 02:00:00' AND host = 'a'") == [3]
    assert values(pair, f"SELECT count(*) AS x FROM ({inner}) g") == [4]
    assert values(pair, f"SELECT n AS x FROM ({inner}) g UNION ALL SELECT 2 ORDER BY x") == [1, 1, 2, None, None]


def test_a_key_may_be_written_twice(pair):
    query = f"SELECT locf(max(v)) AS x FROM s GROUP BY host, host, {HOURS}, {HOURS} ORDER BY x"
    assert values(pair, query) == [1, 1, 1, 7]


def test_a_null_time_is_a_row_of_its_own(pair):
    query = "SELECT time_bucket_gapfill(INTERVAL '1 hour', seen) AS b, locf(max(v)) AS x FROM s GROUP BY b ORDER BY b"
    assert values(pair, query) == [1, 7]


def test_calendar_buckets_follow_the_zone(pair):
    def starts(width, first, last):
        bucket = f"time_bucket_gapfill(INTERVAL '{width}', ts, 'Europe/Paris')"
        query = f"SELECT {bucket} AS x FROM s WHERE ts BETWEEN '{first}' AND '{last}' GROUP BY x ORDER BY x"
        return [start.strftime("%m-%d %H") for start in values(pair, query)]

    assert starts("1 day", "2025-03-29 12:00:00", "2025-03-31 12:00:00") == ["03-28 23", "03-29 23", "03-30 22"]
    assert starts("1 month", "2025-09-15", "2025-11-15") == ["08-31 22", "09-30 22", "10-31 23"]


@pytest.mark.parametrize(
    ("query", "cause"),
    [
        (f"SELECT {HOURS} FROM s", "whole GROUP BY key"),
        (f"SELECT count(*) FROM s GROUP BY ROLLUP({HOURS})", "whole GROUP BY key"),
        (f"SELECT count(*) FROM s GROUP BY {HOURS}, {BUCKET}", "only one"),
        ("SELECT locf(max(v)) FROM s GROUP BY host", "locf belongs"),
        (f"SELECT max(locf(v)) FROM s GROUP BY {HOURS}", "locf belongs"),
        (f"SELECT locf(interpolate(max(v))) FROM s GROUP BY {HOURS}", "interpolate belongs"),
        (f"SELECT interpolate(max(host)) FROM s GROUP BY {HOURS}", "one number"),
        (f"SELECT count(*) FROM s WHERE ts > '1800-01-01' GROUP BY {BUCKET}", "more than 10000000 rows"),
    ],
)
def test_a_bad_fill_names_its_cause(pair, query, cause):
    with pytest.raises(SqlError, match=cause) as refusal:
        pair.node.sql(query)
    assert refusal.value.status == 400
