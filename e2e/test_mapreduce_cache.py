"""A job's results are reused for as long as they are right, and no longer."""

import random

import pytest

from harness import wait_until
from jobs import run

ROWS = 20_000
TABLES = {
    "series": "(host STRING TAG, ts TIMESTAMP, v BIGINT, TIMESTAMP KEY(ts))",
    "events": "(ts TIMESTAMP, v BIGINT, host STRING, PRIMARY KEY(ts, host))",
    "keyless": "(host STRING, ts TIMESTAMP, v BIGINT)",
}


def script(options="", factor="1", before=""):
    """Sums by host. Each row that is mapped is a line in the log."""
    return f"""{before}
        var rows = EVQL.mapTable({{table: "t", {options}
            map_fn(row) {{ console.log(); return [[row.host, row.v * {factor}]]; }}}});
        EVQL.downloadResults([EVQL.reduce({{sources: [rows],
            reduce_fn: (host, values) => [[host, [...values].reduce((sum, v) => sum + JSON.parse(v), 0)]]}})])"""


def fill(node, columns=TABLES["series"], rows=ROWS):
    node.sql(f"CREATE OR REPLACE TABLE t {columns}")
    node.sql(f"INSERT INTO t (host, ts, v) SELECT 'h' || (value % 50), value * 1000, value FROM range({rows})")


def mapped(node, text=None, factor=1, **parameters):
    """How many rows the job had to map. Its answer must be SQL's."""
    job = run(node, text or script(), **parameters)
    sums = node.sql(f"SELECT host, sum(v) * {factor} AS total FROM t GROUP BY host ORDER BY host")
    assert job.pairs == [(row["host"], row["total"]) for row in sums]
    return len(job.logs)


@pytest.mark.parametrize("kind", TABLES)
def test_a_change_recomputes_only_what_it_touches(node, kind):
    fill(node, TABLES[kind])
    assert [mapped(node), mapped(node)] == [ROWS, 0]
    for change in [
        f"INSERT INTO t (host, ts, v) SELECT 'h' || value, {ROWS * 1000}, 1 FROM range(50)",
        "INSERT INTO t (host, ts, v) VALUES ('h7', 7000, -1)",
        "UPDATE t SET v = 0 WHERE v = 12345",
        "DELETE FROM t WHERE v = 321",
    ]:
        node.sql(change)
        assert 0 < mapped(node) < ROWS / 4, change
    for upkeep in ["FLUSH TABLE t", "COMPACT TABLE t", "CREATE TABLE other (n INT)"]:
        node.sql(upkeep)
        assert mapped(node) == 0, upkeep
    node.sql("TRUNCATE TABLE t")
    assert run(node, script()).pairs == []


def test_random_histories_never_give_a_stale_answer(node):
    fill(node, rows=500)
    chance = random.Random(7)
    for _ in range(60):
        host, ts, v = chance.randrange(60), chance.randrange(600) * 1000, chance.randrange(500)
        changes = [
            f"INSERT INTO t (host, ts, v) VALUES ('h{host}', {ts}, {v})",
            f"INSERT INTO t (host, ts, v) VALUES ('h{host}', {ts * 10**6}, {v})",
            f"UPDATE t SET v = v + 1 WHERE host = 'h{host}'",
            f"DELETE FROM t WHERE v BETWEEN {v} AND {v + 5}",
            "ALTER TABLE t DROP COLUMN v, ADD COLUMN v BIGINT DEFAULT 3",
            "FLUSH TABLE t",
            "COMPACT TABLE t",
        ]
        node.sql(chance.choice(changes))
        mapped(node)
    fill(node, rows=400)
    assert mapped(node) == 400


def test_code_broadcasts_and_parameters_are_part_of_the_key(node):
    fill(node, rows=100)
    variants = [
        lambda n: script(factor=str(n)),
        lambda n: script(f"params: {{n: {n}}},", "params.n"),
        lambda n: script(factor="n", before=f"var n = {n}; EVQL.broadcast('n');"),
        lambda n: script(factor="outer()", before=f"const outer = () => inner(); function inner() {{ return {n}; }}"),
    ]
    for variant in variants:
        assert [mapped(node, variant(n), n) for n in (2, 3, 2)] == [100, 100, 0]
    assert mapped(node, script(factor="2", before="\n\nfunction unused() {}"), 2) == 0


def test_a_key_by_hand_stands_for_the_code_but_not_for_the_data(node):
    fill(node, rows=100)
    assert mapped(node, script("cache_key: 'a',")) == 100
    assert mapped(node, script("cache_key: 'a',", factor="1.0")) == 0
    assert mapped(node, script("cache_key: 'b',")) == 100
    node.sql("DELETE FROM t WHERE v = 5")
    assert 0 < mapped(node, script("cache_key: 'b',")) < 100


def test_the_cache_can_be_switched_off(node, start_node):
    fill(node, rows=100)
    assert [mapped(node, cache="false"), mapped(node), mapped(node, cache="false")] == [100] * 3
    assert mapped(node, script("cache: false,")) == 100
    without = start_node("--job-cache", "0")
    fill(without, rows=100)
    assert [mapped(without), mapped(without)] == [100, 100]


def test_chunks_with_equal_rows_are_each_mapped(node):
    node.sql("CREATE TABLE t AS SELECT 'h' AS host, 1 AS v FROM range(5000)")
    assert [mapped(node), mapped(node)] == [5000, 0]


def test_expired_rows_leave_a_cached_result(node):
    node.sql(f"CREATE TABLE t {TABLES['series']} WITH (ttl = '1h')")
    node.sql("INSERT INTO t VALUES ('new', now(), 1), ('old', now() - INTERVAL '3598 seconds', 1)")
    wait_until(lambda: run(node, script()).pairs == [("new", 1)])


def test_the_cache_keeps_to_its_size(start_node):
    node = start_node("--job-cache", "1MiB")
    fill(node, rows=2000)
    for n in range(12):
        run(node, f"EVQL.execute(EVQL.mapTable({{table: 't', map_fn: () => [[{n}, 'x'.repeat(200)]]}}))")
    assert 0 < sum(path.stat().st_size for path in node.data_dir.rglob("pairs-*")) <= 1 << 20
