"""The plan cache must never change an answer. The plain plan does not use it, and serves as the oracle."""

import random

import pytest

from harness import SqlError
from sql_checks import column, comparable, rows


def cache_use(node, query):
    return {row["plan_type"]: row["plan"] for row in node.sql(f"EXPLAIN {query}")}["plan_cache"]


@pytest.fixture
def loaded(node):
    node.sql(
        """CREATE TABLE t (h STRING TAG, ts TIMESTAMP KEY, n SMALLINT, u UINT64, v DOUBLE, f FLOAT, d DECIMAL(6, 1));
        INSERT INTO t SELECT 'h' || (value % 4), value * 500, nullif(value % 7, 6), value % 5, value % 9 / 2.0,
          value % 3 / 10.0, value % 4 / 2.0 FROM generate_series(0, 199)"""
    )
    return node


def test_queries_that_differ_only_in_compared_literals_share_a_plan(loaded):
    shape = "SELECT max(v) FROM t WHERE h IN ('{}', 'h2') AND ts >= '{}' AND v > {}"
    assert cache_use(loaded, shape.format("h0", "1970-01-01", 1)) == "miss; stored"
    assert cache_use(loaded, shape.format("h1", "2024-01-01 00:00:00.0005", -3)) == "hit"
    assert column(loaded, "SELECT hits FROM system.plan_cache WHERE query LIKE 'SELECT max(v)%'") == [1]


def test_literals_elsewhere_are_part_of_the_shape(loaded):
    for n in (1, 2):
        query = f"SELECT count(*) FILTER (WHERE n = {n}), {n} FROM t WHERE u = {n} GROUP BY h LIMIT {n}"
        assert loaded.arrow(query).column_names == loaded.arrow(query, tuned=False).column_names
        assert [row[1] for row in rows(loaded, query)] == [n] * n


def test_now_is_read_at_each_run(node):
    node.sql("CREATE TABLE t (ts TIMESTAMP(9) KEY)")
    query = "SELECT count(*) FROM t WHERE ts <= now() + INTERVAL '0 seconds'"
    for count in range(3):
        assert column(node, query) == [count]
        node.sql("INSERT INTO t VALUES (now())")
    assert cache_use(node, query) == "hit"
    for varying in ["now()", "random()"]:
        assert column(node, f"SELECT {varying} FROM t LIMIT 1") != column(node, f"SELECT {varying} FROM t LIMIT 1")


def test_a_plan_does_not_outlive_its_table_or_cross_databases(node):
    query = "SELECT * FROM t WHERE n = 1"
    node.sql("CREATE DATABASE other; CREATE TABLE other.t AS SELECT 1 AS n, 'other' AS s")
    node.sql("CREATE TABLE t AS SELECT 1 AS n")
    assert node.sql(query) == [{"n": 1}]
    assert node.sql(f"USE other; {query}") == [{"n": 1, "s": "other"}]
    node.sql("ALTER TABLE t ADD m INT DEFAULT 2")
    assert node.sql(query) == [{"n": 1, "m": 2}]
    node.sql("CREATE OR REPLACE TABLE t AS SELECT 1.0 AS n, 3 AS k")
    assert node.sql(query) == [{"n": 1, "k": 3}]
    node.sql("TRUNCATE t")
    assert node.sql(query) == []


def test_the_cache_is_bounded(loaded):
    loaded.sql("; ".join(f"SELECT n AS n{shape} FROM t WHERE n = 0" for shape in range(600)))
    assert column(loaded, "SELECT count(*) FROM system.plan_cache")[0] in range(500, 513)


CONDITIONS = [
    "h = {h}",
    "h <> {h}",
    "h IN ({h}, {h})",
    "h IN ({h}, {h}, {h}, {h})",
    "h NOT IN ({h}, {h}, {h}, {h})",
    "h IN ('h1', 'h' || '2', {h}, {h})",
    "n {op} {number}",
    "n + 1 {op} {number}",
    "n IN ({number}, {number}, {number}, {number})",
    "n NOT IN ({number}, NULL)",
    "n BETWEEN {number} AND {number}",
    "u {op} {number}",
    "v {op} {number}",
    "f {op} {number}",
    "d {op} {number}",
    "ts {op} {time}",
    "ts NOT BETWEEN {time} AND {time}",
    "ts IN ({time}, {time})",
    "CAST(ts AS DATE) {op} {time}",
    "date_trunc('minute', ts) {op} {time}",
    "CASE WHEN n = {number} THEN v > {number} ELSE h = {h} END",
    "n IN (SELECT u FROM t WHERE v {op} {number})",
]
QUERIES = [
    "SELECT count(*), sum(v) FROM t WHERE {}",
    "SELECT h, max(ts) FROM t WHERE {} GROUP BY h",
    "SELECT count(*) FROM (SELECT * FROM t WHERE h IN ({{h}}, {{h}}, {{h}}, {{h}})) WHERE {}",
    "WITH c AS (SELECT * FROM t WHERE {}) SELECT count(*) FROM c a LEFT JOIN c b ON a.n = b.u WHERE b.v > {{number}}",
]
VALUES = {
    "h": [["'h0'", "'h1'", "'h2'", "'h3'", "''", "'it''s'"]],
    "number": [["0", "1", "2", "3", "-1", "40000"], ["0.1", "0.5", "2.0", "-0.0", "2.5", "1e30"]],
    "time": [
        ["'1970-01-01'", "'1970-01-01 00:00:30'", "'1970-01-01 00:00:30.0005'", "'2999-01-01'", "'never'"],
        ["TIMESTAMP '1970-01-01 00:01:00'", "TIMESTAMP '1970-01-01 00:00:00.5'"],
        ["0", "30000", "-1"],
    ],
}


def answer(node, query, tuned):
    try:
        result = node.arrow(query, tuned=tuned)
    except SqlError as error:
        return error.status
    return result.schema, comparable([tuple(row.values()) for row in result.to_pylist()], ordered=False)


def test_cached_and_fresh_plans_agree_on_random_filters(loaded):
    rng = random.Random(11)

    class Literals(dict):
        def __getitem__(self, kind):
            return rng.choice(self.setdefault(kind, rng.choice(VALUES[kind])))

    def condition(depth):
        if depth == 0:
            return rng.choice(CONDITIONS).replace("{op}", rng.choice(["=", "<>", "<", "<=", ">", ">="]))
        form = rng.choice(["{} AND {}", "{} AND {}", "({} OR {})", "NOT ({} AND {})"])
        return form.format(condition(depth - 1), condition(rng.randrange(depth)))

    for _ in range(150):
        shape, literals = rng.choice(QUERIES).format(condition(rng.randrange(3))), Literals()
        for _ in range(4):
            query = shape.format_map(literals)
            cached, fresh = answer(loaded, query, tuned=True), answer(loaded, query, tuned=False)
            assert cached == fresh, query
    assert column(loaded, "SELECT sum(hits) FROM system.plan_cache")[0] > 200
