"""SELECT against DuckDB: the language, names in any case, and comparisons with times."""

import datetime as dt
import random

import duckdb
import pyarrow as pa
import pytest

from sql_checks import assert_same_answer, column, refusal, rows


@pytest.fixture(scope="module")
def both(module_node):
    """The same rows in a node, half of them flushed, and in DuckDB."""
    rng = random.Random(7)
    start = dt.datetime(2024, 1, 1)

    def maybe(value):
        return "NULL" if rng.random() < 0.1 else repr(value)

    readings = [
        f"({maybe(rng.choice(['a', 'b', 'c', '']))}, '{start + dt.timedelta(milliseconds=61_001 * n)}', "
        f"{maybe(rng.randrange(-400, 400) / 4)}, {maybe(rng.randrange(10))}, {maybe(rng.randrange(10) / 10)})"
        for n in range(400)
    ]
    oracle = duckdb.connect()
    oracle.sql("SET TimeZone = 'UTC'")
    module_node.sql("CREATE TABLE Readings (Host STRING TAG, ts TIMESTAMP KEY, v DOUBLE, n INT, f FLOAT)")
    oracle.sql("CREATE TABLE Readings (Host STRING, ts TIMESTAMP, v DOUBLE, n INT, f FLOAT)")
    for run in (module_node.sql, oracle.sql):
        run("CREATE TABLE hosts (host STRING, Rack INT, since DATE)")
        run("INSERT INTO hosts VALUES ('a', 1, '2023-12-31'), ('b', 2, '2024-01-01'), ('z', 2, NULL)")
        run("INSERT INTO readings VALUES " + ", ".join(readings[::2]))
    module_node.sql("FLUSH TABLE readings")
    for run in (module_node.sql, oracle.sql):
        run("INSERT INTO readings VALUES " + ", ".join(readings[1::2]))
    return module_node, oracle


LANGUAGE = [
    "SELECT * FROM readings",
    "SELECT host, count(*), count(v), sum(n), avg(v), min(ts), max(f) FROM readings GROUP BY host",
    "SELECT n % 3 AS k, median(v), stddev(v) FROM readings GROUP BY k HAVING count(*) > 40",
    "SELECT host, n, count(*) FROM readings GROUP BY ROLLUP (host, n)",
    "SELECT n + 1, count(*) FROM readings GROUP BY GROUPING SETS ((n + 1), ())",
    "SELECT n * 2 + 1, sum(n * n - 1) FROM readings GROUP BY n * 2 + 1 ORDER BY n * 2 + 1",
    "SELECT count(DISTINCT n), count(*) FILTER (WHERE v > 0), count(*) FILTER (WHERE v > 50) FROM readings",
    "SELECT DISTINCT ON (host) host, v FROM readings ORDER BY host, ts DESC",
    "SELECT ts, lag(v) OVER w, sum(n + 1) OVER w FROM readings WINDOW w AS (PARTITION BY host ORDER BY ts)",
    "SELECT host, ts FROM readings QUALIFY row_number() OVER (PARTITION BY host ORDER BY ts DESC) = 2",
    "SELECT h.rack, count(r.v) FROM hosts h LEFT JOIN readings r ON r.host = h.host AND r.n > 4 GROUP BY 1",
    "SELECT h.host, r.ts FROM hosts h FULL JOIN readings r ON r.n + 1 = h.rack WHERE r.v > 90 OR r.v IS NULL",
    "SELECT host FROM hosts h WHERE EXISTS (SELECT 1 FROM readings r WHERE r.host = h.host AND r.v > 10)",
    "SELECT host FROM hosts WHERE rack NOT IN (SELECT n FROM readings WHERE n > 1)",
    "SELECT host, (SELECT max(v) FROM readings r WHERE r.host = h.host AND n = 3) FROM hosts h",
    "SELECT count(*) FROM readings WHERE v > (SELECT avg(v) FROM readings WHERE host = 'a')",
    "SELECT host FROM hosts UNION SELECT host FROM readings EXCEPT SELECT 'b'",
    "WITH RECURSIVE up(n) AS (SELECT 1 UNION ALL SELECT N + 1 FROM UP WHERE n < 5) SELECT sum(n) FROM up",
    "SELECT CASE WHEN v > 0 THEN 'up' WHEN v < 0 THEN 'down' END AS way, count(*) FROM readings GROUP BY way",
    "SELECT upper(host) || '!', substr(host, 1, 1), coalesce(n, -1) FROM readings WHERE host LIKE '_'",
    "SELECT date_trunc('hour', ts), extract(minute FROM ts), CAST(ts AS DATE) FROM readings WHERE n = 1",
    "SELECT ts FROM readings ORDER BY v DESC NULLS LAST, ts LIMIT 5 OFFSET 3",
    "SELECT ts FROM readings ORDER BY ts FETCH FIRST 3 ROWS ONLY",
    "SELECT v, v, * FROM readings WHERE n = 2",
    "SELECT ts, CAST(ts AS DATE), ts FROM readings WHERE n = 2",
    "SELECT * FROM (VALUES (1, 'x'), (2, NULL)) AS t(a, b)",
    "SELECT * FROM (VALUES (1, (SELECT max(n) FROM readings)), (2, 3)) AS t(a, b)",
    "SELECT DISTINCT n + 1 FROM readings ORDER BY n + 1",
    "SELECT n * 2 - n + 7 * (n - 1) * n, v, readings.v FROM readings",
    "SELECT count(*) FROM (SELECT * FROM readings ORDER BY random() LIMIT 17)",
    "SELECT 1 FROM (SELECT * FROM readings ORDER BY random() LIMIT 3 OFFSET 398)",
    "FROM hosts",
    "SELECT unnest([1, 2, 3]) AS x",
    "SELECT * FROM generate_series(1, 2 + 3)",
    "SELECT count(*) FROM readings WHERE f = 0.1",
    "SELECT count(*) FROM readings WHERE f IN (0.1, 0.7) OR f BETWEEN 0.2 AND 0.3",
    "SELECT count(*) FROM readings WHERE n > 2.5 AND n < 10000000000",
]

NAMES = [
    "SELECT HOST, Ts, \"V\" FROM READINGS WHERE hOST = 'a'",
    "SELECT R.HOST, h.RACK FROM readings r JOIN HOSTS H ON r.host = H.HOST WHERE R.N = 1",
    "SELECT READINGS.host, Hosts.* FROM readings, hosts WHERE readings.HOST = HOSTS.host AND n = 1",
    "SELECT host AS host, MAX(V) AS V FROM readings GROUP BY HOST ORDER BY HOST",
    "SELECT host AS Machine, Count(*) AS Total FROM readings GROUP BY machine HAVING TOTAL > 1 ORDER BY MACHINE",
    "WITH Recent AS (SELECT host, v AS Value FROM readings WHERE n = 9) SELECT RECENT.VALUE FROM recent",
    "SELECT X.a FROM (SELECT v AS A FROM readings) x WHERE A > 90",
    "SELECT T.FIRST FROM hosts AS t(First, Second, Third) WHERE second = 2",
    "SELECT * EXCLUDE (TS, F) FROM readings WHERE N = 4",
    "SELECT RACK FROM hosts a JOIN (SELECT rack, count(*) AS c FROM hosts GROUP BY 1) b USING (RACK)",
    "SELECT host FROM hosts UNION ALL SELECT 'q' ORDER BY HOST",
    "SELECT rack FROM hosts h WHERE (SELECT count(*) FROM readings WHERE HOST = H.HOST AND N = RACK) > 0",
]

TIMES = [
    f"SELECT count(*) FROM readings WHERE {condition}"
    for op in ["=", "<>", "<", "<=", ">", ">="]
    for condition in [
        f"ts {op} '2024-01-01 00:01:01.001'",
        f"ts {op} '2024-01-01 00:01:01.0015'",
        f"TIMESTAMP '2024-01-01 00:01:01.0005' {op} ts",
        f"NOT ts {op} '2024-01-01 00:01:01.0015'::TIMESTAMP",
        f"ts {op} '9999-12-31'",
        f"ts {op} '1000-01-01'",
        f"ts {op} DATE '2024-01-01'",
        f"(ts - INTERVAL '3 hours')::DATE {op} '2023-12-31'",
        f"DATE '2024-01-01' {op} (ts - INTERVAL '3 hours')::DATE",
        f"ts {op} TIMESTAMP '2024-01-01 02:00:00' - INTERVAL '1 hour'",
        f"ts {op} now() - INTERVAL '1 day'",
    ]
] + [
    "SELECT ts FROM readings WHERE ts BETWEEN '2024-01-01 00:01:01.0011' AND '2024-01-01 00:03:03.0031'",
    "SELECT count(*) FROM readings WHERE ts NOT BETWEEN '1500-01-01' AND '2024-01-01 00:03:03.0029'",
    "SELECT ts FROM readings WHERE ts IN ('2024-01-01', '2024-01-01 00:01:01.0015', '2024-01-01 00:02:02.002')",
    "SELECT count(*) FROM readings WHERE ts NOT IN ('2024-01-01 00:00:00.0001', '3000-01-01')",
    "SELECT ts > '2024-01-01 03:00:00.0001', count(*) FROM readings GROUP BY 1",
    "SELECT host FROM readings GROUP BY host HAVING min(ts) > '2024-01-01 00:01:01.0015'",
    "SELECT host, since = TIMESTAMP '2024-01-01 12:00:00', since < TIMESTAMP '2024-01-01 12:00:00' FROM hosts",
    "SELECT count(*) FROM readings WHERE ts BETWEEN '2024-1-1 1:05' AND TIMESTAMP '2024/01/01 02:30'",
    "SELECT count(*) FROM readings WHERE ts::DATE BETWEEN '2024-01-01' AND current_date",
    "SELECT (ts - INTERVAL '3 hours')::DATE = '2024-01-01', count(*) FROM readings GROUP BY 1",
    "SELECT count(*) FROM readings WHERE ts::DATE > NULL OR date_part('year', ts) = 2023",
    "SELECT host FROM hosts WHERE since >= '2024-01-01'",
]


@pytest.mark.parametrize("query", LANGUAGE + NAMES + TIMES)
def test_answers_match_duckdb(both, query):
    assert_same_answer(*both, query)


def test_results_keep_the_declared_spelling_and_name_expressions_as_written(both):
    node, _ = both
    result = node.arrow("SELECT HOST, MAX(V) + 1, COUNT(*), `host` FROM readings GROUP BY 1")
    assert result.column_names == ["Host", "max(v) + 1", "count(*)", "Host_2"]


def test_strings_are_never_views(both):
    node, _ = both
    result = node.arrow("SELECT substr(host, 1), 1::TEXT, arrow_cast(host, 'Utf8View') FROM hosts")
    assert set(result.schema.types) == {pa.string()}


def test_names_that_differ_only_in_case_must_be_exact(node):
    node.sql('CREATE TABLE t ("ab" INT, "AB" INT, "a b" INT, "a.b" INT); INSERT INTO t VALUES (1, 2, 3, 4)')
    assert rows(node, 'SELECT ab, AB, `A B`, t."A.B" FROM t') == [(1, 2, 3, 4)]
    assert "'Ab'" in refusal(node, "SELECT Ab FROM t")


def test_an_integer_counts_in_the_unit_of_the_time_that_it_meets(node):
    node.sql("CREATE TABLE t (ms TIMESTAMP, us DATETIME, ns TIMESTAMP(9), day DATE)")
    node.sql("INSERT INTO t VALUES (-5, -5, -5, -5), (7, 7, 7, 7)")
    assert column(node, "SELECT us FROM t WHERE us > 0") == ["1970-01-01T00:00:00.000007Z"]
    for name in ["ms", "us", "ns", "day"]:
        for condition in [f"{name} = 7", f"-5 >= {name}", f"{name} BETWEEN 6 AND 3 + 4", f"{name} IN (7, 8)"]:
            assert column(node, f"SELECT count(*) FROM t WHERE {condition}") == [1], condition
        assert column(node, f"SELECT {name} > 6 FROM t ORDER BY {name}") == [False, True]


def test_times_beyond_a_columns_range_compare_rightly(node):
    node.sql("CREATE TABLE t (ms TIMESTAMP, ns TIMESTAMP(9))")
    node.sql("INSERT INTO t VALUES ('1066-10-14', '1969-12-31 23:59:59.999999999'), ('3000-01-01', NULL)")
    assert column(node, "SELECT ms FROM t WHERE ms > now()") == ["3000-01-01T00:00:00Z"]
    assert column(node, "SELECT count(*) FROM t WHERE ms < '1066-10-14 00:00:00.0001'") == [1]
    assert column(node, "SELECT ns < '3000-01-01' FROM t ORDER BY ms") == [True, None]
    assert column(node, "SELECT count(*) FROM t WHERE ns > TIMESTAMP '1000-01-01'") == [1]


def test_rows_are_numbered_at_random_even_if_no_column_is_read(both):
    places = column(both[0], "SELECT row_number() OVER (ORDER BY random()) FROM readings")
    assert sorted(places) == list(range(1, 401))


def test_a_zoned_time_is_compared_as_an_instant(both):
    node, _ = both
    for time in ["'2024-01-01T01:00:00+01:00'", "TIMESTAMP '2024-01-01 01:00:00' AT TIME ZONE 'Europe/Paris'"]:
        assert column(node, f"SELECT ts FROM readings WHERE ts = {time}") == ["2024-01-01T00:00:00Z"]


@pytest.mark.parametrize("limit", ["'2024-01-01 00:00:00.0005'", "now() - INTERVAL '1 hour'", "'2999-01-01'", "17"])
def test_a_time_filter_leaves_the_column_uncast(both, limit):
    node, _ = both
    plan = node.sql(f"EXPLAIN SELECT v FROM readings WHERE ts > {limit}")[0]["plan"]
    assert "ts > TimestampMillisecond(" in plan


@pytest.mark.parametrize("condition", ["ts::DATE = '2024-01-01'", "date_part('year', ts) = 2024"])
def test_a_filter_on_a_day_or_a_year_becomes_a_range(both, condition):
    node, _ = both
    plan = node.sql(f"EXPLAIN SELECT v FROM readings WHERE {condition}")[0]["plan"]
    assert "ts >= TimestampMillisecond(1704067200000" in plan


@pytest.mark.parametrize(
    "expression",
    ["9223372036854775807 + 1", "n * 9223372036854775807", "-9223372036854775807 - n", "2147483647::INT + n"],
)
def test_integer_overflow_is_an_error(both, expression):
    node, _ = both
    assert "overflow" in refusal(node, f"SELECT max({expression}) FROM readings")


@pytest.mark.parametrize(
    ("query", "cause"),
    [
        ("SELECT hots FROM readings", "did you mean 'Host'"),
        ("SELECT * FROM redings", "Readings"),
        ("SELECT * FROM nowhere.readings", "nowhere"),
        ("SELECT rack FROM hosts a, hosts b", "ambiguous"),
        ("SELECT host FROM hosts a, readings b WHERE HOST = 'a'", "HOST"),
        ("SELECT sum(host) FROM readings", "argument types 'sum(Utf8)'"),
        ("SELECT maxx(v) FROM readings", "maxx"),
        ("SELECT * FROM readings WHERE ts > 'yesterday'", "'yesterday' is not a time"),
        ("SELECT n / 0 FROM readings", "division by zero"),
        ("SELECT 'a", "never closed"),
        ("SELECT 1 +", "syntax error"),
        ("SELEC 1", "did you mean 'SELECT'"),
        ("SELECT $1", "parameters is 1"),
        ("SELECT * FROM readings TABLESAMPLE (10)", "TABLESAMPLE"),
        ("SELECT * INTO other FROM readings", "SELECT INTO"),
        ("SELECT * FROM readings PREWHERE n = 1", "PREWHERE"),
        ("SELECT __seq FROM readings", "__seq"),
    ],
)
def test_a_wrong_query_is_refused_with_its_cause(both, query, cause):
    assert cause in refusal(both[0], query)
