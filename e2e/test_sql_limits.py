"""Statements that are too large, too slow or too hungry fail alone, or spill and succeed."""

import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import SqlError
from sql_checks import column, refusal, rows

ENDLESS = "SELECT max(value % 7) FROM generate_series(1, 1000000000000)"
# Each batch of the right side meets billions of left rows.
PAIRS = "SELECT max(a.value + b.value) FROM range(500000) a JOIN range(1000000000) b"
ENDLESS_JOIN = f"{PAIRS} ON a.value % 2 = b.value % 2 AND a.value + b.value < 0"
ENDLESS_PRODUCT = f"{PAIRS} ON true"


@pytest.fixture
def numbers(node):
    node.sql("CREATE TABLE t AS SELECT value AS n, 'h' || value AS h FROM generate_series(1, 100)")
    return node


def test_a_chain_of_fifty_thousand_equalities_is_answered(numbers):
    chain = " OR ".join(f"n = {2 * n}" for n in range(50_000))
    assert column(numbers, f"SELECT count(*) FROM t WHERE h <> 'h2' AND ({chain})") == [49]
    assert numbers.sql(f"DELETE FROM t WHERE {chain}")["affected_rows"] == 50


def test_statements_just_within_the_limits_are_answered(numbers):
    answers = {
        "SELECT " + " + ".join(["n"] * 500) + " FROM t WHERE n = 2": 1000,
        "SELECT " + " + ".join(["n::DOUBLE"] * 500) + " FROM t WHERE n = 2": 1000,
        "SELECT count(*) FROM t WHERE " + " AND ".join(f"n <> {2 * n}" for n in range(500)): 50,
        "SELECT count(*) FROM t WHERE " + " OR ".join(f"(n = {n} AND h = 'h{n}')" for n in range(1000)): 100,
        "SELECT count(*) FROM t WHERE n IN (" + ", ".join(map(str, range(50, 100_000))) + ")": 51,
        "SELECT " + "(" * 100 + "1" + ")" * 100: 1,
        "SELECT count(*) FROM (" + " UNION ALL ".join(f"SELECT {n}" for n in range(900)) + ")": 900,
        "SELECT count(*) FROM t " + " ".join(f"JOIN t t{n} ON t.n = t{n}.n" for n in range(60)): 100,
    }
    for query, expected in answers.items():
        assert column(numbers, query) == [expected], query[:60]


def test_statements_beyond_the_limits_are_refused(numbers):
    doubling = ", ".join(f"c{n + 1} AS (SELECT * FROM c{n} UNION ALL SELECT * FROM c{n})" for n in range(16))
    statements = [
        "SELECT " + "(" * 50_000 + "1" + ")" * 50_000,
        "SELECT " + "NOT " * 50_000 + "true",
        "SELECT " + " + ".join(["n"] * 50_000) + " FROM t",
        "SELECT " + " + ".join(["n"] * 50_000) + " +",
        "SELECT 1" + "::INT" * 50_000,
        "SELECT * FROM t WHERE " + " AND ".join(["n > 0"] * 50_000),
        "SELECT * FROM t WHERE " + " OR ".join(f"n > {n}" for n in range(50_000)),
        "SELECT * FROM t WHERE NOT (" + " OR ".join(f"n > {n}" for n in range(50_000)) + ")",
        "SELECT * FROM " + "(SELECT * FROM " * 5000 + "t" + ")" * 5000,
        " UNION ALL ".join(["SELECT 1"] * 50_000),
        "SELECT 1 FROM t " + " ".join(f"JOIN t t{n} ON t.n = t{n}.n" for n in range(2000)),
        f"WITH c0 AS (SELECT n FROM t), {doubling} SELECT count(*) FROM c16",
        "SELECT 1 IN (" + "1, " * 300_000 + "1)",
        "UPDATE t SET n = " + " + ".join(["n"] * 50_000),
        "INSERT INTO t VALUES (" + " + ".join(["1"] * 50_000) + ", 'h')",
        "CREATE TABLE u (n INT" + "[]" * 50_000 + ")",
    ]
    for statement in statements:
        assert len(refusal(numbers, statement)) < 3000, statement[:60]
    assert column(numbers, "SELECT count(*) FROM t") == [100]


@pytest.mark.parametrize("query", [ENDLESS, ENDLESS_JOIN, ENDLESS_PRODUCT], ids=["scan", "join", "product"])
def test_a_query_can_be_listed_and_killed(node, query):
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(node.sql, query)
        while not (ids := column(node, "SELECT id FROM system.queries WHERE query LIKE 'SELECT max%'")):
            assert not running.done()
            time.sleep(0.01)
        # Long enough for it to be deep in its work.
        time.sleep(0.3)
        node.sql(f"KILL QUERY {ids[0]}")
        with pytest.raises(SqlError, match="cancelled"):
            running.result()
    assert "no query" in refusal(node, f"KILL QUERY {ids[0]}")


def test_a_write_that_times_out_stores_nothing(start_node):
    node = start_node("--query-timeout", "500ms")
    node.sql("CREATE TABLE t (n BIGINT)")
    endless_recursion = "WITH RECURSIVE r(n) AS (SELECT 1 UNION ALL SELECT n FROM r) SELECT count(*) FROM r"
    for statement in [ENDLESS, endless_recursion, f"INSERT INTO t SELECT 1 UNION ALL {ENDLESS}"]:
        with pytest.raises(SqlError, match="timed out"):
            node.sql(statement)
    assert column(node, "SELECT count(*) FROM t") == [0]


def test_sorts_groups_and_joins_larger_than_memory_spill(start_node):
    node = start_node("--memory-limit", "256MiB")
    count = 2_000_000
    text = "md5(value::TEXT) || repeat('x', 68)"
    node.sql(f"CREATE TABLE t AS SELECT value AS n, {text} AS s FROM generate_series(1, {count})")
    total = count * (count + 1) // 2
    in_order = "SELECT s, lag(s) OVER (ORDER BY s) AS before FROM t"
    assert rows(node, f"SELECT count(*), count(*) FILTER (WHERE before > s) FROM ({in_order})") == [(count, 0)]
    assert rows(node, "SELECT count(*), sum(m) FROM (SELECT s, max(n) AS m FROM t GROUP BY s)") == [(count, total)]
    assert rows(node, "SELECT count(*), sum(b.n) FROM t a JOIN t b ON a.s = b.s") == [(count, total)]
    assert column(node, "SELECT used_bytes FROM system.memory WHERE name = 'queries'") == [0]


def test_a_query_that_cannot_spill_fails_alone(start_node):
    node = start_node("--memory-limit", "128MiB")
    with pytest.raises(SqlError, match="--memory-limit"):
        node.sql("SELECT cardinality(array_agg(value)) FROM generate_series(1, 100000000)")
    assert column(node, "SELECT 1") == [1]
