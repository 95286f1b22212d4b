"""Spellings and edge values on which DataFusion or sqlparser alone would give another answer than DuckDB."""

import datetime as dt
from decimal import Decimal

import duckdb
import pytest

from harness import SqlError
from sql_checks import assert_same_answer, column, comparable, refusal, rows, tuples

TABLES = """
CREATE TABLE t (h STRING {tag}, ts TIMESTAMP {key}, n INT, b BIGINT, d DECIMAL(10, 2), day DATE);
INSERT INTO t VALUES
  ('a', '2024-01-01 00:00:00', 1, 9007199254740993, 1.10, '2024-01-01'),
  ('a', '2024-01-01 00:00:01.5', 2, -5, 2.25, '2024-02-29'),
  ('b', '2024-01-31 23:59:59.999', NULL, NULL, NULL, NULL),
  ('b', '1969-12-31 23:59:59.5', -7, 1, -3.35, '1969-12-31'),
  (NULL, '2024-03-31 01:30:00', 2, 3, 0.30, '2024-03-31'),
  ('', '2024-12-30 12:00:00', 0, 0, 99.99, '2024-12-30');
CREATE TABLE r (h STRING {tag}, ts TIMESTAMP {key}, w INT);
INSERT INTO r VALUES ('a', '2024-01-01 00:00:01', 1), ('a', '2023-01-01', 2), ('b', '2024-01-02', NULL),
  ('z', '2024-01-01', 4), (NULL, '2020-01-01', 2);
CREATE TABLE k (H STRING, x INT);
INSERT INTO k VALUES ('z', 1), ('y', 2), ('a', 3)
"""


@pytest.fixture(scope="module")
def both(module_node):
    oracle = duckdb.connect()
    oracle.execute("SET TimeZone = 'UTC';" + TABLES.format(tag="", key=""))
    module_node.sql(TABLES.format(tag="TAG", key="KEY"))
    return module_node, oracle


VALUES = [
    "n IS DISTINCT FROM 2 OR b > 0, n IS NOT DISTINCT FROM 1 + 1 AND b > 0, NOT n IS DISTINCT FROM 2",
    "n ISNULL, n NOTNULL, 1_000 + n, 1 /*! + 1 */",
    "255 >> 4 & 3, 1 | 2 & 4, 'a' || n + 2, n * 2 || 'a'",
    "INTERVAL '1 day' = INTERVAL '24 hours', INTERVAL '1 day' > INTERVAL '25 hours'",
    "day + INTERVAL '36 hours', day - INTERVAL '1 second', INTERVAL '1 hour' + day",
    "(d + 0.005)::TEXT, (d * -1.1)::TEXT, 12345678901234567.89::TEXT, 0.1234567890123456::DECIMAL(30, 20)::TEXT",
    "n IN (1, 2, 3, 4) AND n IN (5, 6, 7, 8), n NOT IN (1, 2) OR n NOT IN (3, 4), n NOT IN (b, 1, NULL)",
]

CONDITIONS = [
    "ts - TIMESTAMP '2024-01-01' > INTERVAL '1 day'",
    "ts - TIMESTAMP '2024-01-01' < INTERVAL '1 month'",
    "ts - TIMESTAMP '2024-01-01' BETWEEN INTERVAL '1 second' AND INTERVAL '40 days'",
    "now() - ts > INTERVAL '1 day'",
    "sin(3.14159265358979323846) > 0",
    "CAST(d AS INT) = 1",
    "CAST(d AS DECIMAL(10, 1)) = 2.3",
    "TRY_CAST(b AS INT) > 0",
    "n IN (1, 2, 3, 4) AND n NOT IN (1, 5, 6, NULL)",
    "b IN (0, 3, 8, 9) AND b IN (n, n + 1, 6, 7)",
    "n NOT IN (SELECT w FROM r) OR n = 1",
    "n NOT IN (SELECT w FROM r WHERE w > 1) OR n = 1",
    "n NOT IN (SELECT w FROM r WHERE w > 100) OR n = 1",
    "NOT (n IN (SELECT w FROM r) AND b > 0)",
    "(n IN (SELECT w FROM r)) IS NULL",
    "n IN (SELECT min(w) FROM r) OR n NOT IN (SELECT w FROM r WHERE w > 0 UNION SELECT 0)",
    "5 NOT IN (SELECT w FROM r)",
    "n NOT IN (SELECT w FROM r WHERE r.h = t.h)",
]

QUERIES = [
    *(
        f"SELECT {columns} FROM t {kind} JOIN r USING (h)"
        for kind in ["INNER", "LEFT", "RIGHT", "FULL"]
        for columns in ["*", "h, t.h, r.h", "* EXCLUDE (n, w)", "r.*"]
    ),
    "SELECT h, count(*) FROM t FULL JOIN r USING (h) FULL JOIN k USING (h) WHERE h <> 'b' GROUP BY h ORDER BY h",
    "SELECT * FROM t NATURAL JOIN k",
    "SELECT * REPLACE (x + 1 AS x) FROM (SELECT h FROM t) NATURAL FULL JOIN k",
    "SELECT * FROM k LEFT JOIN (SELECT h FROM t) USING (h)",
    "SELECT j.h FROM (k FULL JOIN r USING (h)) j",
    "SELECT * FROM t ANTI JOIN r USING (h)",
    "SELECT h FROM t SEMI JOIN r ON t.h = r.h",
    "SELECT n, w FROM t JOIN r ON t.h IS NOT DISTINCT FROM r.h AND n = w",
    "SELECT * FROM t ASOF JOIN r ON t.h = r.h AND t.ts >= r.ts",
    "SELECT t.ts, w FROM t ASOF LEFT JOIN r ON r.ts > t.ts AND t.h = r.h",
    "SELECT * FROM t ASOF JOIN r USING (h, ts)",
    "SELECT ts, r.ts, x FROM t ASOF LEFT OUTER JOIN r USING (h, ts) JOIN k USING (h)",
    "SELECT n, w FROM t ASOF JOIN (SELECT * FROM r WHERE w = 1) q ON n >= coalesce(w, 0)",
    "SELECT n FROM t EXCEPT ALL SELECT 2",
    "SELECT h, n FROM t INTERSECT ALL SELECT h, w FROM r",
    "SELECT h FROM t EXCEPT ALL SELECT h FROM k EXCEPT ALL SELECT h FROM t WHERE n = -7",
    "SELECT ts, sum(n) OVER (w ORDER BY ts), sum(n) OVER (W) FROM t WINDOW w AS (PARTITION BY h)",
    "SELECT ts, sum(n) OVER (v ROWS 1 PRECEDING) FROM t WINDOW w AS (PARTITION BY h), v AS (w ORDER BY ts)",
    "SELECT n FROM t WINDOW w AS (ORDER BY ts) QUALIFY row_number() OVER w = 1",
    "SELECT -n AS N FROM t ORDER BY n",
    "SELECT * FROM generate_series(TIMESTAMP '2024-01-01', TIMESTAMP '2024-01-02', INTERVAL '12 hours')",
    "SELECT h, sum(DISTINCT n), sum(DISTINCT d), sum(n) FILTER (WHERE b > 0), sum(d) FROM t GROUP BY h",
    "SELECT ts, sum(DISTINCT n) OVER w, sum(d) OVER w FROM t WINDOW w AS (ORDER BY ts ROWS 2 PRECEDING)",
    *(f"SELECT ts, {values} FROM t" for values in VALUES),
    *(f"SELECT ts FROM t WHERE {condition}" for condition in CONDITIONS),
]


@pytest.mark.parametrize("query", QUERIES)
def test_answers_match_duckdb(both, query):
    assert_same_answer(*both, query)


def test_parameters_meet_the_same_rules(both):
    with both[0].adbc() as connection, connection.cursor() as cursor:
        cursor.execute("SELECT count(*) FROM t WHERE ts - ? > INTERVAL '1 day'", [dt.datetime(2024, 1, 1)])
        assert cursor.fetchall() == [(3,)]
        cursor.execute("SELECT h, x FROM r RIGHT JOIN k USING (h) WHERE h IS NOT DISTINCT FROM ? OR x = ?", ["y", 1])
        assert sorted(tuples(cursor.fetch_arrow_table())) == [("y", 2), ("z", 1)]


@pytest.mark.parametrize(
    ("statement", "cause"),
    [
        ("SELECT * FROM t JOIN r", "CROSS JOIN"),
        ("SELECT * FROM t ANY LEFT JOIN r USING (h)", "ANY JOIN"),
        ("SELECT * FROM t JOIN r USING (n)", "right side of the join has no column 'n'"),
        ("SELECT * FROM t ASOF JOIN r ON t.h = r.h", "exactly once"),
        ("SELECT * FROM t ASOF JOIN r ON t.ts > r.ts AND n < w", "exactly once"),
        ("SELECT abs(n) FILTER (WHERE n > 1) FROM t", "abs is not an aggregate"),
        ("SELECT sum(n) OVER (w ORDER BY n) FROM t WINDOW w AS (ORDER BY ts)", "can only add"),
        ("SELECT last(n, ts) FROM t", "last_value(value ORDER BY time)"),
        ("SELECT * ILIKE 'n' FROM t", "ILIKE"),
        ("SELECT h SIMILAR TO 'a' FROM t", "SIMILAR TO"),
        ("SELECT n FROM t LIMIT 1 BY h", "LIMIT BY"),
        ("SELECT n FROM t WHERE row_number() OVER () = 1", "QUALIFY"),
        ("SELECT (SELECT max(w) FROM r WHERE r.ts < t.ts) FROM t", "ASOF JOIN"),
        ("SELECT n FROM t WHERE EXISTS (SELECT count(*) FROM r WHERE r.h = t.h)", "aggregate without GROUP BY"),
        ("SELECT n FROM t WHERE EXISTS (SELECT 1 FROM r WHERE r.h = t.h OFFSET 1)", "OFFSET"),
        ("DELETE FROM t WHER", "WHER"),
        ("UPDATE t SET n = unnest([1, 2])", "unnest"),
    ],
)
def test_what_would_be_misread_is_refused_with_its_cause(both, statement, cause):
    assert cause in refusal(both[0], statement)


@pytest.mark.parametrize(
    ("declared", "largest"), [("BIGINT", 2**63 - 1), ("UINT64", 2**64 - 1), ("DECIMAL(38, 0)", 6 * 10**37)]
)
@pytest.mark.parametrize(
    "query",
    [
        "SELECT sum(v) FROM s",
        "SELECT sum(v) FROM s GROUP BY h",
        "SELECT sum(DISTINCT v), count(DISTINCT ts) FROM s",
        "SELECT sum(v) OVER (PARTITION BY h ORDER BY ts ROWS 1 PRECEDING) FROM s",
    ],
)
def test_a_sum_that_does_not_fit_is_an_error(both, declared, largest, query):
    node, _ = both
    node.sql(f"CREATE OR REPLACE TABLE s (h STRING TAG, ts TIMESTAMP KEY, v {declared})")
    node.sql(f"INSERT INTO s VALUES ('a', 1, {largest}), ('a', 2, {largest - 1})")
    for tuned in (True, False):
        with pytest.raises(SqlError, match="overflow"):
            node.arrow(query, tuned=tuned)


def test_only_the_final_sum_must_fit(both):
    values = ", ".join(f"({sign * (2**63 - 1)})" for sign in (1, 1, -1))
    for clause in ["", "GROUP BY v = 0"]:
        assert rows(both[0], f"SELECT sum(v) FROM (VALUES {values}) s(v) {clause}") == [(2**63 - 1,)]


def test_a_decimal_keeps_its_digits_however_it_is_written(node):
    number = "123456789012345678.91"
    node.sql(f"CREATE TABLE t (n INT, d DECIMAL(20, 2) DEFAULT {number}); INSERT INTO t (n) VALUES (1)")
    node.sql(f"INSERT INTO t VALUES (2, ({number})), (3, {number}::DECIMAL(20, 2)); INSERT INTO t SELECT 4, {number}")
    assert column(node, f"SELECT count(*) FROM t WHERE d = {number}") == [4]
    node.sql("UPDATE t SET d = d + 0.01")
    assert rows(node, "SELECT DISTINCT d FROM t") == [(Decimal("123456789012345678.92"),)]


def test_nan_sorts_above_infinity(node):
    node.sql("CREATE TABLE t (v DOUBLE); INSERT INTO t VALUES ('inf'), ('NaN'), (1)")
    for tuned in (True, False):
        assert comparable(rows(node, "SELECT max(v), min(v) FROM t", tuned), True) == [("NaN", 1)]


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_a_comment_ends_with_its_line(node, tmp_path, newline):
    node.sql("CREATE TABLE notes (n INT, text STRING)")
    node.sql("INSERT INTO notes VALUES (1, 'a'), -- één\n(2, '-- b\nc')".replace("\n", newline))
    node.sql("DELETE FROM notes -- only the first\nWHERE n = 1 -- done".replace("\n", newline))
    query = "SELECT n, -- it's a number\ntext FROM notes".replace("\n", newline)
    assert node.sql(query) == [{"n": 2, "text": f"-- b{newline}c"}]
    script = tmp_path / "script.sql"
    script.write_bytes("-- a title\nSELECT n -- a note\nFROM notes;\n".replace("\n", newline).encode())
    assert node.cli("sql", "--format", "csv", "-f", script).stdout.split() == ["n", "2"]
