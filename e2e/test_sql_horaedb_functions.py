"""HoraeDB's functions, under their names and in their calling forms."""

import hashlib
import re
from datetime import UTC, datetime, timedelta, timezone

import duckdb
import pytest

from horaedb_sql import horae
from sql_checks import column, comparable, refusal, rows

STEP_MS = 40_000_001
FILL = f"""SELECT value * {STEP_MS} - 3000000000 AS ts, 'k' || value % 7 AS k, (value % 100) / 4.0::DOUBLE AS x,
           value * 37 % 101 AS n FROM generate_series(1, 1000) AS g(value)"""

# Calls that DuckDB answers alike, and then pairs of ours and DuckDB's.
SHARED = """abs(-x); acos(x / 25); asin(x / 25); atan(x); atan2(x, n); ceil(x); cos(x); exp(x); floor(x); ln(n + 1);
    log10(n + 1); log2(n + 1); power(x, 2); round(x); sin(x); sqrt(x); tan(x); trunc(x); coalesce(nullif(n, 1), -1);
    ascii(k); bit_length(k); char_length(k); character_length(k); concat(k, n); concat_ws('-', k, k); chr(66);
    left(k, 1); length(k); lower('A' || k); lpad(k, 4, 'ab'); ltrim(k, 'k'); md5(k); repeat(k, 2);
    replace(k, 'k', 'q'); reverse(k); right(k, 1); rpad(k, 4, 'ab'); rtrim(k, '1'); split_part(k, 'k', 2);
    starts_with(k, 'k1'); strpos(k, '3'); substr(k, 2, 1); translate(k, 'k1', 'xy'); trim(k, 'k'); upper(k);
    regexp_replace(k, '[0-3]', '#', 'g')"""
SCALARS = [(call.strip(), call.strip()) for call in SHARED.split(";")] + [
    ("signum(x - 3)", "sign(x - 3)"),
    ("btrim(k, 'k')", "trim(k, 'k')"),
    ("initcap(k)", "upper(k)"),
    ("octet_length(k || 'é')", "strlen(k || 'é')"),
    ("regexp_match(k, 'k(.)')", "[k[2]]"),
    ("to_hex(n)", "lower(hex(n))"),
    ("array(n, 1)", "[n, 1]"),
    ("in_list(n, 1, 37, NULL)", "n IN (1, 37, NULL)"),
    ("NOT IN_LIST(k, array('k1', 'k2'))", "k NOT IN ('k1', 'k2')"),
    ("in_list(k, ['k1'], true)", "k <> 'k1'"),
    ("extract(year FROM ts)", "year(epoch_ms(ts))"),
    ("date_part('hour', ts)", "hour(epoch_ms(ts))"),
    ("date_trunc('day', ts)", "date_trunc('day', epoch_ms(ts))::TIMESTAMP"),
    ("date_bin(INTERVAL '1' hour, ts, TIMESTAMP '2001-01-01')", "date_trunc('hour', epoch_ms(ts))"),
    ("from_unixtime(n)", "epoch_ms(n * 1000)"),
    ("to_timestamp('2020-02-03T04:05:06Z')::TIMESTAMP", "TIMESTAMP '2020-02-03 04:05:06'"),
    ("to_timestamp_seconds(n)", "epoch_ms(n * 1000)"),
    ("to_timestamp_millis(n)", "epoch_ms(n)"),
    ("to_timestamp_micros(n * 1000)", "epoch_ms(n)"),
    ("now() > ts AND random() < 1", "true"),
    ("arrow_typeof(n)", "'Int64'"),
]
SHARED_AGGREGATES = """min(x); max(x); count(x); avg(x); sum(x); var_samp(x); var_pop(x); stddev(x); stddev_samp(x);
    stddev_pop(x); covar_samp(x, n); covar_pop(x, n); corr(x, n); array_agg(n ORDER BY ts)"""
AGGREGATES = [(call.strip(), call.strip()) for call in SHARED_AGGREGATES.split(";")] + [
    ("var(x)", "var_samp(x)"),
    ("covar(x, n)", "covar_samp(x, n)"),
]
APPROXIMATE = [
    ("approx_distinct(n)", "count(DISTINCT n)"),
    ("approx_distinct(x)", "count(DISTINCT x)"),
    ("thetasketch_distinct(x)", "count(DISTINCT x)"),
    ("thetasketch_distinct(k)", "1"),
    ("thetasketch_distinct(ts)", "count(*)"),
    ("approx_median(x)", "median(x)"),
    ("approx_percentile_cont(x, 0.9)", "quantile_cont(x, 0.9)"),
    ("approx_percentile_cont_with_weight(x, 2, 0.9)", "quantile_cont(x, 0.9)"),
]
DIGESTS = ["sha224", "sha256", "sha384", "sha512"]


@pytest.fixture(scope="module")
def filled(module_node):
    columns = "(ts timestamp, k string TAG, x double, n bigint)"
    module_node.sql(
        f"CREATE TABLE t {columns} PARTITION BY KEY(k) PARTITIONS 3 ENGINE=Analytic WITH (ttl='none') AS {FILL}"
    )
    return module_node


def both_answers(node, pairs, tail):
    ours, theirs = (", ".join(f"{call} AS c{at}" for at, call in enumerate(side)) for side in zip(*pairs, strict=True))
    return rows(node, f"SELECT {ours} FROM t {tail}"), duckdb.sql(f"SELECT {theirs} FROM ({FILL}) {tail}").fetchall()


@pytest.mark.parametrize(
    ("pairs", "tail"), [(SCALARS, "WHERE n < 40 ORDER BY ts"), (AGGREGATES, "GROUP BY n % 3 ORDER BY n % 3")]
)
def test_functions_answer_as_duckdbs(filled, pairs, tail):
    ours, theirs = (comparable(answer, ordered=True) for answer in both_answers(filled, pairs, tail))
    for at, (call, _) in enumerate(pairs):
        assert [row[at] for row in ours] == [row[at] for row in theirs], call


def test_approximate_aggregates_are_near(filled):
    for ours, theirs in zip(*both_answers(filled, APPROXIMATE, "GROUP BY k ORDER BY k"), strict=True):
        assert ours == pytest.approx(theirs, rel=0.05)
    assert horae(filled, "SELECT thetasketch_distinct(k) FROM t") == [{"thetasketch_distinct(k)": 7}]


def test_digests(filled):
    for name in DIGESTS:
        expected = hashlib.new(name, b"k1").digest()
        assert set(rows(filled, f"SELECT {name}(k), digest(k, '{name}') FROM t WHERE k = 'k1'")) == {
            (expected, expected)
        }


def test_every_function_in_the_manual_is_tested(shared):
    manual = (shared / "reference/horaedb-sql.txt").read_text().split("7 - Scalar Functions")[1]
    cells = re.findall(r"^([a-z][^|\n]*)\|", manual, re.MULTILINE)
    listed = {name.split("(")[0].strip() for cell in cells for name in cell.split("/")}
    called = re.findall(r"(\w+)\(", " ".join(call for call, _ in SCALARS + AGGREGATES + APPROXIMATE))
    assert len(listed) > 80
    assert listed - {*called, *DIGESTS, "digest"} == set()


def start_of(period, time):
    """The bucket of a time on its own wall clock."""
    midnight = time.replace(hour=0, minute=0, second=0, microsecond=0)
    if period.startswith("PT"):
        width = int(period[2:-1]) * {"S": 1, "M": 60, "H": 3600}[period[-1]]
        return datetime.fromtimestamp(time.timestamp() // width * width, UTC)
    starts = {"D": midnight, "W": midnight - timedelta(time.weekday()), "M": midnight.replace(day=1)}
    return starts.get(period[-1], midnight.replace(month=1, day=1))


@pytest.mark.parametrize("period", ["PT11S", "PT7M", "PT5H", "P1D", "P1W", "P1M", "P1Y"])
def test_time_bucket_takes_a_period_after_the_time(filled, period):
    zones = {"": UTC, ", 'yyyy'": UTC}
    if "T" not in period:
        zones[", 'yyyy', '+0800', 'yyyy'"] = timezone(timedelta(hours=8))
    times = [time.replace(tzinfo=UTC) for (time,) in rows(filled, "SELECT ts FROM t ORDER BY ts")]
    for rest, zone in zones.items():
        expected = [start_of(period, time.astimezone(zone)).astimezone(UTC).replace(tzinfo=None) for time in times]
        bucket = f"time_bucket(ts, '{period}'{rest})"
        assert [start for (start,) in rows(filled, f"SELECT {bucket} FROM t ORDER BY ts")] == expected
        counted = sorted((start, expected.count(start)) for start in set(expected))
        for tuned in (True, False):
            assert rows(filled, f"SELECT {bucket}, count(*) FROM t GROUP BY 1 ORDER BY 1", tuned) == counted


def test_wrong_calls_are_explained(filled):
    for call, cause in {
        "time_bucket(ts, 'PT5')": "not a period",
        "time_bucket(ts, '5 minutes')": "INTERVAL stands before",
        "time_bucket(ts, 'PT99999999999H')": "not a period",
        "time_bucket(ts, 'P0D')": "greater than zero",
        "time_bucket(ts, k)": "must be constants",
        "time_bucket(ts, 'P1D', '', 'Mars')": "not a time zone",
        "in_list(n)": "write in_list",
        "in_list(n, [1], 2)": "write in_list",
    }.items():
        assert cause in refusal(filled, f"SELECT {call} FROM t"), call
    assert column(filled, "SELECT count(*) FROM t WHERE in_list(k, 'k1', 'k2')") == [286]


def test_array_takes_no_query(module_node):
    assert "array_agg" in refusal(module_node, "SELECT ARRAY(SELECT 1)")


@pytest.mark.parametrize(
    ("arguments", "warns"),
    [
        ("now(), 'P1D', 'yyyy'", True),
        ("coalesce(now(), now()), 'PT1H', '', 'UTC', 'yyyy'", True),
        ("now(), 'P1D', '', 'Pacific/Fiji'", False),
        ("INTERVAL '1 day', now(), 'Pacific/Fiji'", False),
    ],
)
def test_a_format_of_time_bucket_gets_a_warning(module_node, arguments, warns):
    for _ in range(2):
        assert ("no effect" in str(module_node.reply(f"SELECT time_bucket({arguments})").get("warnings"))) == warns
