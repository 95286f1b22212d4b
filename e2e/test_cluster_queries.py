"""Queries in a cluster: the answers of a standalone node, computed where the shards are, whole or not at all."""

import random
import re
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pyarrow as pa
import pyarrow.flight
import pytest

from cluster import Cluster
from harness import Node, SqlError, wait_until
from sql_checks import comparable, refusal, rows
from stores import Folder

LAYOUTS = {
    "plain": "",
    "keyed": "PARTITION BY KEY(host) PARTITIONS 8",
    "paired": "PARTITION BY KEY(rack, host) PARTITIONS 5",
    "hashed": "PARTITION BY HASH(rack) PARTITIONS 7",
    "dealt": "PARTITION BY RANDOM PARTITIONS 4",
    "timed": "PARTITION BY KEY(ts) PARTITIONS 6",
    "single": "PARTITION BY KEY(host) PARTITIONS 1",
}
COLUMNS = "host STRING TAG, rack INT TAG, ts TIMESTAMP(3) NOT NULL, v DOUBLE, n BIGINT, d DECIMAL(12, 2), s STRING"
HOSTS = [f"'h{number}'" for number in range(14)]


def values(seed: int, count: int) -> str:
    """No two rows share a time, so that first, last and nearest have one answer. Sums of `v` are exact."""
    rng = random.Random(seed)

    def maybe(value: object) -> object:
        return "NULL" if rng.random() < 0.1 else value

    def row(second: int) -> str:
        moment = f"'2024-01-01 {second // 3600:02}:{second // 60 % 60:02}:{second % 60:02}'"
        fields = [rng.randrange(-400, 400) / 4, rng.randrange(-50, 50), rng.randrange(9999) / 100, f"'s{second % 5}'"]
        return ", ".join(map(str, [maybe(rng.choice(HOSTS)), maybe(rng.randrange(-2, 3)), moment, *map(maybe, fields)]))

    return ", ".join(f"({row(second)})" for second in rng.sample(range(7200), count))


def fill(node: Node, table: str, layout: str, seed: int = 0) -> None:
    """Half of the rows are in files."""
    node.sql(f"CREATE TABLE {table} ({COLUMNS}, TIMESTAMP KEY(ts)) {layout}")
    listed = values(seed, 600)
    middle = listed.index("), (", len(listed) // 2)
    node.sql(f"INSERT INTO {table} VALUES {listed[: middle + 1]}; FLUSH TABLE {table}")
    node.sql(f"INSERT INTO {table} VALUES {listed[middle + 2 :]}")


@pytest.fixture(scope="module")
def pair(tmp_path_factory: pytest.TempPathFactory) -> Iterator[tuple[Cluster, Node]]:
    """A cluster and a standalone node with the same tables: two of each layout."""
    folder = tmp_path_factory.mktemp("queries")
    with Cluster(folder, Folder(folder / "store")) as cluster, Node(folder / "alone") as alone:
        cluster.start(controllers=1, data=3, compute=1)
        for name, layout in LAYOUTS.items():
            for seed, table in enumerate([name, f"{name}2"]):
                fill(cluster.compute, table, layout, seed)
                fill(alone, table, "", seed)
        yield cluster, alone


@pytest.fixture
def compute(pair: tuple[Cluster, Node]) -> Node:
    return pair[0].compute


def assert_agree(node: Node, alone: Node, query: str, ordered: bool = False) -> None:
    ordered = ordered or "ORDER BY" in query.rsplit(")", 1)[-1]
    expected = alone.arrow(query)
    wanted = comparable(rows(alone, query), ordered)
    assert node.arrow(query).schema == expected.schema, query
    for tuned in (True, False):
        assert comparable(rows(node, query, tuned), ordered) == wanted, f"tuned={tuned}: {query}"


def plan(node: Node, query: str, verb: str = "EXPLAIN") -> str:
    return next(row["plan"] for row in node.sql(f"{verb} {query}") if row["plan_type"] != "logical_plan")


def head_and_tasks(node: Node, query: str) -> tuple[str, str]:
    head, _, tasks = plan(node, query).partition("\nStage ")
    return head, tasks


def shards_read(explained: str) -> int:
    return sum(map(int, re.findall(r"Gather: .*?shards=(\d+)", explained)))


class Queries:
    """Seeded queries that each have one right answer."""

    KEYS = ("host", "rack", "s", "date_bin(INTERVAL '20 minutes', ts)", "upper(host)", "n % 3")
    CALLS = (
        "count(*)", "count(v)", "sum(v)", "sum(n)", "sum(d)", "avg(v)", "avg(n)", "avg(d)", "min(v)", "max(n)",
        "max(s)", "min(ts)", "max(ts)", "first_value(v ORDER BY ts)", "last_value(s ORDER BY ts)", "count(DISTINCT s)",
        "last_value(n ORDER BY ts) IGNORE NULLS", "first_value(n ORDER BY ts DESC) FILTER (WHERE v > 0)", "median(v)",
        "sum(n * 2 + rack) FILTER (WHERE s = 's1')", "round(stddev(v), 5)", "round(covar_pop(v, n), 4)",
        "bool_or(v > 90)", "approx_distinct(s)", "delta(v, ts)", "increase(n, ts)", "bit_xor(n)",
        "string_agg(s, '' ORDER BY ts)",
    )  # fmt: skip
    WINDOWS = ("lag(v)", "sum(v)", "row_number()", "max(n)", "avg(v)", "count(s)")
    JOINS = ("JOIN", "LEFT JOIN", "RIGHT JOIN", "FULL JOIN")

    def __init__(self, seed: int, table: str) -> None:
        self.rng = random.Random(seed)
        self.table = table

    def condition(self, of: str = "") -> str:
        rng = self.rng
        choices = [
            f"{of}host = {rng.choice(HOSTS)}",
            f"{of}host IN ({', '.join(rng.sample(HOSTS, rng.randint(2, 5)))})",
            f"({of}host = {rng.choice(HOSTS)} OR {of}rack = 1)",
            f"{of}host IS NULL",
            f"{of}host NOT IN ('h1', 'h2')",
            f"{of}rack = {rng.randrange(-2, 4)}",
            f"{of}rack IN (-1, 2)",
            f"{of}ts >= '2024-01-01 01:{rng.randrange(60):02}:00'",
            f"{of}v > {rng.randrange(-100, 110)}",
            f"{of}n + 1 < {rng.randrange(50)}",
            f"{of}v > (SELECT min(v) + 30 FROM {self.table}2)",
        ]
        return " AND ".join(rng.sample(choices, rng.choice([0, 1, 1, 2]))) or "true"

    def other(self) -> str:
        return self.rng.choice([self.table, self.table, *LAYOUTS]) + "2"

    def on(self) -> str:
        return " AND ".join(f"a.{key} = b.{key}" for key in self.rng.choice([["host"], ["rack"], ["host", "rack"]]))

    def scan(self) -> str:
        order = self.rng.choice(
            ["", "ORDER BY ts DESC LIMIT 7", "ORDER BY host, ts", "ORDER BY -v, ts LIMIT 9 OFFSET 4"]
        )
        columns = self.rng.choice(["*", "v", "s, n * 3 AS m"])
        return f"SELECT {columns} FROM {self.table} WHERE {self.condition()} {order}"

    def aggregate(self) -> str:
        keys = self.rng.sample(self.KEYS, self.rng.randint(0, 2))
        items = [*keys, *self.rng.sample(self.CALLS, self.rng.randint(1, 3))]
        places = ", ".join(str(place + 1) for place in range(len(keys)))
        ends = ["", "HAVING count(*) > 3", f"ORDER BY {places} DESC LIMIT 4", f"ORDER BY {places}"]
        rest = f"GROUP BY {places} {self.rng.choice(ends)}" if keys else ""
        named = ", ".join(f"{item} AS c{place}" for place, item in enumerate(items))
        return f"SELECT {named} FROM {self.table} WHERE {self.condition()} {rest}"

    def window(self) -> str:
        keys = self.rng.choice(["PARTITION BY host", "PARTITION BY host, rack", "PARTITION BY rack", ""])
        call = f"{self.rng.choice(self.WINDOWS)} OVER ({keys} ORDER BY ts ROWS 3 PRECEDING)"
        inner = f"SELECT host, ts, {call} AS w FROM {self.table} WHERE {self.condition()}"
        return self.rng.choice(
            [inner, f"SELECT host, max(w) FROM ({inner}) GROUP BY 1", f"SELECT sum(w) FROM ({inner})"]
        )

    def join(self) -> str:
        left, right = (f"(SELECT * FROM {table} WHERE {self.condition()})" for table in (self.table, self.other()))
        joined = f"{left} a {self.rng.choice(self.JOINS)} {right} b ON {self.on()} AND a.n < b.n - 60"
        key = self.rng.choice(["a.host", "b.host", "b.rack", "a.host, a.rack"])
        return f"SELECT {key}, count(*), sum(a.v), max(b.ts) FROM {joined} GROUP BY {key}"

    def asof(self) -> str:
        joined = f"{self.table} a ASOF JOIN {self.other()} b MATCH_CONDITION (a.ts >= b.ts) ON {self.on()}"
        items, rest = self.rng.choice([("a.ts, b.ts AS t, b.v", ""), ("b.host, avg(a.v - b.v)", "GROUP BY 1")])
        return f"SELECT {items} FROM {joined} WHERE {self.condition('a.')} {rest}"

    def nested(self) -> str:
        own, other = (f"FROM {table} WHERE {self.condition()}" for table in (self.table, self.other()))
        negated = self.rng.choice(["", "NOT"])
        matched = f"SELECT 1 FROM {self.other()} b WHERE {self.on()} AND b.v > 95"
        return self.rng.choice([
            f"SELECT ts {own} AND host {negated} IN (SELECT host {other} AND v > 90)",
            f"SELECT ts FROM {self.table} a WHERE {negated} EXISTS ({matched})",
            f"SELECT host, count(*) FROM (SELECT host {own} UNION ALL SELECT host {other}) GROUP BY 1",
            f"SELECT count(*) {own} UNION ALL SELECT n {other}",
            f"SELECT host, s {own} EXCEPT SELECT host, s {other}",
            f"SELECT DISTINCT ON (host) host, v {own} ORDER BY host, ts DESC",
            f"SELECT host, rack, sum(n) {own} GROUP BY ROLLUP (host, rack)",
            f"SELECT sum(v) FROM (SELECT v {own} ORDER BY ts LIMIT 11)",
        ])  # fmt: skip


@pytest.mark.parametrize("table", LAYOUTS)
@pytest.mark.parametrize("kind", ["scan", "aggregate", "window", "join", "asof", "nested"])
def test_random_queries_answer_as_one_node_does(pair: tuple[Cluster, Node], table: str, kind: str) -> None:
    cluster, alone = pair
    queries = Queries(list(LAYOUTS).index(table), table)
    for turn in range(40 if kind == "aggregate" else 12):
        assert_agree(cluster.nodes[turn % len(cluster.nodes)], alone, getattr(queries, kind)())


@pytest.mark.parametrize(
    "query",
    [
        "WITH RECURSIVE r(k) AS (SELECT 0 UNION ALL SELECT k + 1 FROM r, (SELECT max(rack) m FROM keyed) "
        "WHERE k < m + 3) SELECT * FROM r",
        "SELECT table_name, count(*) FROM system.tables JOIN keyed ON length(table_name) = rack + 4 GROUP BY 1",
        "SELECT host, time_bucket_gapfill(INTERVAL '5 minutes', ts) b, locf(max(v)) FROM plain "
        "WHERE ts >= '2024-01-01' AND ts < '2024-01-01 01:00:00' GROUP BY 1, 2",
        "SELECT (SELECT max(v) FROM dealt) - v FROM keyed ORDER BY ts LIMIT 5",
        "SELECT (SELECT max(v) FROM dealt) - v FROM keyed WHERE host = 'h1' ORDER BY ts",
        "SELECT unnest([n, rack]) FROM hashed WHERE v > 90",
        "SELECT [v, n] AS l, named_struct('s', s) AS t FROM plain ORDER BY ts LIMIT 3",
        'SELECT "A.b"."V v" FROM (SELECT v AS "V v" FROM plain) AS "A.b" WHERE "V v" > 99',
        "SELECT count(*) FROM plain WHERE CAST(d AS INT) = 5 OR ts - TIMESTAMP '2024-01-01' > INTERVAL '1 hour'",
        "SELECT count(*) FROM plain WHERE " + "abs(" * 40 + "v" + ")" * 40 + " > 50 AND host = 'h1'",
        "SELECT count(*) FROM plain WHERE " + " OR ".join(f"v * n = {number}" for number in range(300)),
        "SELECT count(*) FROM (SELECT * FROM plain ORDER BY random() LIMIT 17)",
        "SELECT count(*), max(v), last_value(v ORDER BY ts) FROM plain WHERE host = 'nobody' AND host = 'h1'",
        "SELECT count(*) FROM plain a, keyed b WHERE a.v > 99 AND b.v > a.v",
        "SELECT avg(2.0) FILTER (WHERE random() < 0.5), avg(CASE WHEN random() < 0.5 THEN 3.0 END) FROM plain",
        "SELECT count(DISTINCT n), count(*) FROM (SELECT now() AS n, current_date FROM plain) WHERE n <= now()",
        "SELECT date_trunc('hour', ts AT TIME ZONE 'Asia/Kolkata'), count(*) FROM plain GROUP BY 1",
        "SELECT count(*) FROM hashed WHERE rack IN (1.0, 1.5, '2', 99999999999)",
        "SELECT count(*) FROM hashed a JOIN hashed2 b ON a.rack IS NOT DISTINCT FROM b.rack AND a.n = b.n",
        "SELECT __total_0, count(*) FROM (SELECT n + 1 AS __total_0 FROM plain) GROUP BY 1",
        "SELECT count(*) FROM timed WHERE ts = (SELECT max(ts) FROM timed)",
    ],
    ids=lambda query: query[:60],
)
def test_unusual_queries_answer_as_one_node_does(pair: tuple[Cluster, Node], query: str) -> None:
    assert_agree(pair[0].compute, pair[1], query)


@pytest.mark.parametrize("table", LAYOUTS)
def test_small_results_come_in_one_nodes_order(pair: tuple[Cluster, Node], table: str) -> None:
    for query in [
        f"SELECT * FROM {table}",
        f"SELECT v + 1 FROM {table} AS t WHERE n > 0",
        f"SELECT s FROM {table} LIMIT 50 OFFSET 100",
        f"SELECT max(v) FROM {table} GROUP BY host, rack",
    ]:
        assert rows(pair[0].compute, query) == rows(pair[1], query), query


@pytest.mark.parametrize(
    ("query", "most"),
    [
        ("SELECT * FROM plain WHERE host = 'h3'", 1),
        ("SELECT * FROM keyed WHERE 'h3' = host AND v > 0", 1),
        ("SELECT avg(v) FROM keyed WHERE host IN ('h1', 'h2')", 2),
        ("SELECT * FROM hashed WHERE rack = -2", 1),
        ("SELECT * FROM timed WHERE ts = '2024-01-01 00:10:00'", 1),
        ("SELECT * FROM timed WHERE ts IN ('2024-01-01 00:10:00', '2024-01-01 01:10:00')", 2),
        ("SELECT * FROM paired WHERE host = 'h1' AND rack IN (0, 1)", 2),
        ("SELECT * FROM plain a JOIN plain2 b USING (host) WHERE a.host = 'h1'", 2),
        (
            "SELECT b.v FROM plain a ASOF JOIN plain2 b MATCH_CONDITION (a.ts >= b.ts) "
            "USING (host) WHERE a.host = 'h1'",
            2,
        ),
    ],
)
def test_a_filter_on_the_partition_key_visits_only_its_shards(compute: Node, query: str, most: int) -> None:
    assert 1 <= shards_read(plan(compute, query)) <= most


def test_a_bound_parameter_selects_its_shard(compute: Node) -> None:
    with compute.adbc() as connection, connection.cursor() as cursor:
        for table, column, value in [("keyed", "host", "h3"), ("keyed", "host", "h4"), ("hashed", "rack", 1)]:
            cursor.execute(f"EXPLAIN SELECT v FROM {table} WHERE {column} = ?", (value,))
            assert shards_read(dict(cursor.fetchall())["physical_plan"]) == 1


@pytest.mark.parametrize(
    ("query", "operator"),
    [
        ("SELECT * FROM plain WHERE v > 9 AND n * 2 < 7", "filter=["),
        ("SELECT host, median(v) FROM plain GROUP BY host", "AggregateExec"),
        ("SELECT host, last_value(v ORDER BY ts) FROM plain GROUP BY host", "read=latest"),
        ("SELECT host, avg(v) OVER (PARTITION BY host, rack ORDER BY ts ROWS 9 PRECEDING) FROM plain", "SeriesWindow"),
        ("SELECT a.v, b.n FROM plain a JOIN plain2 b ON a.host = b.host AND a.n = b.n", "HashJoinExec"),
        (
            "SELECT a.host, avg(a.v - b.v) FROM plain a ASOF JOIN plain2 b MATCH_CONDITION (a.ts >= b.ts) "
            "ON a.host = b.host AND a.rack = b.rack GROUP BY 1",
            "SeriesAsofAggregate",
        ),
    ],
)
def test_work_within_a_partition_key_runs_wholly_on_the_data_nodes(compute: Node, query: str, operator: str) -> None:
    head, tasks = head_and_tasks(compute, query)
    assert head.startswith("Gather: stage=1, nodes=3"), head
    assert tasks.count("shards=[") >= 3 <= tasks.count(operator), tasks


@pytest.mark.parametrize(
    ("query", "operator"),
    [
        ("SELECT count(*), sum(n), avg(v), first_value(v ORDER BY ts) FROM plain", "SeriesAggregate"),
        ("SELECT date_bin(INTERVAL '1 minute', ts) b, max(v) FROM plain GROUP BY b ORDER BY b DESC LIMIT 5", "limit=5"),
        ("SELECT rack, stddev(v), avg(d) FROM plain GROUP BY rack", "AggregateExec"),
        ("SELECT * FROM plain ORDER BY ts DESC LIMIT 3", "newest=3"),
        ("SELECT * FROM plain LIMIT 3", "limit=3"),
        ("SELECT count(*) FROM plain WHERE v > (SELECT avg(v) FROM keyed)", "filter=[v > "),
    ],
)
def test_work_across_partitions_starts_on_the_data_nodes(compute: Node, query: str, operator: str) -> None:
    assert head_and_tasks(compute, query)[1].count(operator) >= 3


def test_explain_analyze_counts_each_nodes_rows(compute: Node) -> None:
    explained = plan(compute, "SELECT * FROM keyed", "EXPLAIN ANALYZE")
    assert sorted(re.findall(r"Stage 1 on (\w+): public.keyed", explained)) == ["data1", "data2", "data3"]
    assert sum(map(int, re.findall(r"SeriesScan.*output_rows=(\d+)", explained))) == 600


@pytest.mark.parametrize(
    "query",
    [
        "SELECT n / (n - n) FROM plain",
        "SELECT CAST(s AS INT) FROM plain WHERE s = 's1'",
        "SELECT max(9223372036854775807 + n) FROM plain WHERE n = 1",
    ],
)
def test_an_error_on_a_data_node_reads_as_one_nodes(pair: tuple[Cluster, Node], query: str) -> None:
    assert refusal(pair[0].compute, query) == refusal(pair[1], query)


def test_a_long_error_on_a_data_node_is_not_taken_for_its_loss(compute: Node) -> None:
    assert "Cannot cast" in refusal(compute, "SELECT CAST(repeat(chr(1), 5000) || s AS INT) FROM plain")


def test_a_total_breaks_its_ties_alike_at_every_run(compute: Node) -> None:
    query = "SELECT last_value(host ORDER BY date_trunc('day', ts)), sum(v / 3) FROM plain"
    assert len({rows(compute, query)[0] for _ in range(30)}) == 1


def test_a_query_never_misses_a_table_that_is_being_replaced_or_altered(pair: tuple[Cluster, Node]) -> None:
    reader, writer = pair[0].compute, pair[0].data[0]
    replace = "CREATE OR REPLACE TABLE swapped (k INT TAG, w INT) AS SELECT value, 0 FROM range(20)"
    writer.sql(replace)
    changes = [replace, "ALTER TABLE swapped ADD line STRING TAG", "ALTER TABLE swapped DROP COLUMN w"] * 10
    with ThreadPoolExecutor(1) as pool:
        changing = pool.submit(lambda: [writer.sql(change) for change in changes])
        while not changing.done():
            assert len(reader.sql("SELECT * FROM swapped")) == 20
        changing.result()
    writer.sql("DROP TABLE swapped")
    assert "swapped" in refusal(reader, "SELECT * FROM swapped")


def test_a_sum_fails_only_if_its_total_overflows(compute: Node) -> None:
    columns = "k INT TAG, ts TIMESTAMP KEY, n BIGINT, u BIGINT UNSIGNED"
    compute.sql(f"CREATE TABLE huge ({columns}) PARTITION BY HASH(k) PARTITIONS 2")
    big = 2**63 - 1
    compute.sql(f"INSERT INTO huge VALUES (0, 1, {big}, {big}), (0, 2, {big}, 2), (1, 1, -{big}, 3), (1, 2, -9, 4)")
    assert "nodes=2" in plan(compute, "SELECT sum(n) FROM huge")
    assert rows(compute, "SELECT sum(n), sum(u) FROM huge") == [(big - 9, big + 9)]
    assert "overflow" in refusal(compute, "SELECT sum(abs(n)) FROM huge")
    compute.sql("DROP TABLE huge")


@pytest.mark.parametrize("name", LAYOUTS)
def test_statements_that_read_and_write_do_as_on_one_node(pair: tuple[Cluster, Node], name: str) -> None:
    compute, alone = pair[0].compute, pair[1]
    table = f"changed_{name}"
    fill(compute, table, LAYOUTS[name])
    fill(alone, table, "")
    for statement in [
        f"UPDATE {table} SET host = 'moved', v = v + 1 WHERE n > 30",
        f"DELETE FROM {table} WHERE host = 'h1' OR v < (SELECT avg(v) - 50 FROM {table})",
        f"DELETE FROM {table} WHERE host IN (SELECT host FROM {name}2 WHERE v > 99)",
        f"INSERT INTO {table} SELECT * FROM {name}2 WHERE rack = 1",
        f"CREATE OR REPLACE TABLE {table} AS SELECT host, sum(v) AS v FROM {table} GROUP BY host",
    ]:
        assert compute.sql(statement) == alone.sql(statement), statement
        assert_agree(compute, alone, f"SELECT * FROM {table}")
    for node in (compute, alone):
        node.sql(f"DROP TABLE {table}")


def test_a_large_scan_keeps_each_rows_tags(compute: Node) -> None:
    """Neighbours differ only in their last byte, or in where one ends and the next begins."""
    names = ["", "a", "aa", "aaa", "aab", "ab", "é", "éé"]
    site = f"{names}[value % 8 + 1]"
    tags = f"'h' || value % 5 AS host, {site} AS site, nullif('r' || value % 3, 'r0') AS rack"
    unit = "CASE WHEN value < 3000 THEN value::TEXT ELSE '' END"
    source = f"SELECT {tags}, {unit} AS unit, value AS n FROM range(300000)"
    columns = "host STRING TAG, site STRING TAG, rack STRING TAG, unit STRING TAG, n BIGINT"
    compute.sql(f"CREATE TABLE long ({columns}) AS {source}")
    assert "merge=" not in plan(compute, "SELECT * FROM long")
    assert compute.arrow("SELECT * FROM long").sort_by("n").equals(compute.arrow(source).sort_by("n"))
    compute.sql("DROP TABLE long")


def test_a_merged_result_of_many_batches_comes_in_the_order_of_its_series(compute: Node) -> None:
    source = "SELECT 'h' || CASE WHEN value < 9000 THEN value ELSE value % 7 END, value, value FROM range(90000)"
    compute.sql(f"CREATE TABLE runs (host STRING TAG, ts TIMESTAMP KEY, n BIGINT) AS {source}")
    assert compute.arrow("SELECT n FROM runs").equals(compute.arrow("SELECT n FROM runs ORDER BY host, ts"))
    compute.sql("DROP TABLE runs")


def test_many_queries_at_once_all_finish(compute: Node) -> None:
    query = " UNION ALL ".join(["SELECT count(*) AS c FROM plain"] * 12)
    with ThreadPoolExecutor(24) as pool:
        assert list(pool.map(lambda _: rows(compute, query), range(48))) == [[(600,)] * 12] * 48


ROWS = 1_200_000
# Far more than every buffer between a data node and a client holds.
WIDE = "SELECT n, repeat(host, 100) FROM big"
SLOW = "SELECT count(*) FROM big WHERE md5(repeat(host || n, 20)) <> ''"
ENDLESS = "SELECT count(*) FROM big a JOIN big b ON a.host = b.host AND a.n + b.n < 0"


@pytest.fixture
def loaded(make_cluster: Callable[..., Cluster], tmp_path: Path) -> Cluster:
    cluster = make_cluster("--lease", "2s", store=Folder(tmp_path / "store")).start(controllers=1, data=2, compute=1)
    cluster.compute.sql("CREATE TABLE big (host STRING TAG, ts TIMESTAMP KEY, n BIGINT)")
    series = f"SELECT 'host' || value % 40, to_timestamp_seconds(value), value FROM generate_series(1, {ROWS})"
    cluster.compute.sql(f"INSERT INTO big {series}")
    return cluster


def cpu_seconds(cluster: Cluster) -> float:
    return float(cluster.compute.sql("SELECT sum(cpu_seconds) AS s FROM system.nodes WHERE role = 'data'")[0]["s"])


@pytest.mark.parametrize("fault", ["kill", "pause", "stop"])
@pytest.mark.parametrize("statement", [SLOW, f"CREATE TABLE copied AS {SLOW}"], ids=["query", "create"])
def test_a_statement_that_loses_a_node_is_run_again(loaded: Cluster, fault: str, statement: str) -> None:
    before = cpu_seconds(loaded)
    with ThreadPoolExecutor(1) as pool:
        reply = pool.submit(loaded.compute.sql, statement)
        wait_until(lambda: reply.done() or cpu_seconds(loaded) > before + 0.1)
        getattr(loaded.data[0], fault)()
        answer = reply.result()
    answer = answer if statement == SLOW else loaded.compute.sql("SELECT * FROM copied")
    assert [list(row.values()) for row in answer] == [[ROWS]]


@pytest.mark.parametrize("fault", ["kill", "pause"])
def test_a_result_that_loses_a_node_midway_ends_in_an_error(loaded: Cluster, fault: str) -> None:
    with loaded.compute.flight() as client:
        reader = client.do_get(pyarrow.flight.Ticket(WIDE.encode()))
        assert reader.read_chunk().data.num_rows > 0
        getattr(loaded.data[0], fault)()
        with pytest.raises(pa.ArrowException, match="lost node data1"):
            for _ in reader:
                pass
    assert rows(loaded.compute, "SELECT count(*) FROM big") == [(ROWS,)]


def test_a_cancelled_query_stops_on_the_data_nodes(loaded: Cluster) -> None:
    def is_idle() -> bool:
        before = cpu_seconds(loaded)
        time.sleep(0.5)
        return cpu_seconds(loaded) < before + 0.05

    before = cpu_seconds(loaded)
    with ThreadPoolExecutor(1) as pool:
        reply = pool.submit(loaded.compute.sql, ENDLESS)
        wait_until(lambda: reply.done() or cpu_seconds(loaded) > before + 0.5)
        (running,) = loaded.compute.sql("SELECT id FROM system.queries WHERE query LIKE 'SELECT count%'")
        loaded.compute.sql(f"KILL QUERY {running['id']}")
        with pytest.raises(SqlError, match="cancelled"):
            reply.result()
    wait_until(is_idle)
