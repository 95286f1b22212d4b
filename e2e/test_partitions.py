"""PARTITION BY: a partitioned table answers as a plain one does, and its rows lie where the docs say."""

import itertools
import random
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyarrow as pa
import pytest
from pyarrow import flight

from cluster import Member
from sql_checks import column, comparable, refusal, rows, states

COLUMNS = "(h STRING TAG, unit INT TAG, ts TIMESTAMP KEY, v BIGINT, w BIGINT)"
METHODS = ["KEY(h) PARTITIONS 5", "KEY(ts, unit) PARTITIONS 3", "HASH(unit) PARTITIONS 4", "RANDOM PARTITIONS 3"]
MODES = ["OVERWRITE", "APPEND", "FIRST", "LAST_NON_NULL"]
QUERIES = [
    "SELECT count(*), count(w), sum(v), sum(w), min(ts), max(ts) FROM {t}",
    "SELECT {h}, unit, count(*), sum(v), max(w), max(ts) FROM {t} GROUP BY 1, 2",
    "SELECT time_bucket(INTERVAL '10 seconds', ts), count(*), sum(v) FROM {t} GROUP BY 1",
    "SELECT * FROM {t} WHERE ts < 40",
    "SELECT count(*), sum(v) FROM {t} WHERE {h} = 'h1'",
    "SELECT count(*), sum(v) FROM {t} WHERE {h} IN ('h2', '') OR {h} IS NULL",
    "SELECT count(*), sum(v) FROM {t} WHERE unit = -1",
    "SELECT count(*), sum(v) FROM {t} WHERE unit IS NULL AND {h} <> 'h0'",
    "SELECT * FROM {t} WHERE unit = 2 AND ts = 7",
    "SELECT array_agg(v ORDER BY ts DESC, v) FROM (SELECT ts, v FROM {t} ORDER BY ts DESC, v LIMIT 7)",
    "SELECT DISTINCT ON ({h}, unit) {h}, unit, ts FROM {t} ORDER BY {h}, unit, ts DESC",
]
# No two rows move onto one key: which of them would win is not defined.
CHANGES = [
    "UPDATE {t} SET v = v + 1, w = NULL WHERE v % 3 = 0",
    "UPDATE {t} SET h = 'h1' WHERE h = 'h2'",
    "UPDATE {t} SET unit = unit + 1 WHERE ts < 30",
    "UPDATE {t} SET h = CASE h WHEN 'h0' THEN 'h3' ELSE 'h0' END, ts = ts + INTERVAL '1 hour' WHERE h IN ('h0', 'h3')",
    "DELETE FROM {t} WHERE h = 'h1' AND unit = 1",
    "DELETE FROM {t} WHERE v % 7 = 0 OR ts = 3",
]


class Twins:
    """For each update_mode, a partitioned table and a plain one that get the same statements."""

    def __init__(self, node, method):
        self.node, self.host, self.rng = node, "h", random.Random(5)
        self.pairs = [(f"parts_{mode}", f"plain_{mode}") for mode in MODES]
        # Without the clause, a cluster would split the plain table too.
        one_shard = "PARTITION BY RANDOM" if isinstance(node, Member) else ""
        for mode, (parts, plain) in zip(MODES, self.pairs, strict=True):
            node.sql(f"CREATE TABLE {plain} {COLUMNS} {one_shard} WITH (update_mode='{mode}')")
            node.sql(f"CREATE TABLE {parts} {COLUMNS} PARTITION BY {method} WITH (update_mode='{mode}')")

    def run(self, statement):
        for parts, plain in self.pairs:
            assert self.node.sql(statement.format(t=parts)) == self.node.sql(statement.format(t=plain)), parts

    def insert(self, *more):
        """Rows that often repeat a key, their own or a stored one."""
        choices = [
            ["'h0'", "'h1'", "'h2'", "'h3'", "''", "NULL"],
            [-1, 0, 1, 2, "NULL"],
            range(40),
            range(1000),
            [*range(3), "NULL"],
            *more,
        ]
        values = (", ".join(str(self.rng.choice(options)) for options in choices) for _ in range(400))
        self.run("INSERT INTO {t} VALUES " + ", ".join(f"({row})" for row in values))

    def agree(self, when):
        for (parts, plain), query in itertools.product(self.pairs, QUERIES):
            expected = comparable(rows(self.node, query.format(t=plain, h=self.host)), ordered=False)
            for tuned in (True, False):
                found = rows(self.node, query.format(t=parts, h=self.host), tuned)
                assert comparable(found, ordered=False) == expected, (when, parts, query, tuned)

    def agree_in_every_state(self):
        for state in states(self.node, ", ".join(parts for parts, _ in self.pairs)):
            self.agree(state)


@pytest.mark.parametrize("method", METHODS)
def test_a_partitioned_table_answers_as_a_plain_one_through_every_change(node, method):
    twins = Twins(node, method)
    twins.insert()
    twins.run("FLUSH TABLE {t}")
    twins.insert()
    twins.run("TRUNCATE TABLE {t}")
    assert column(node, "SELECT count(*) FROM parts_append") == [0]
    for step, change in enumerate(CHANGES):
        twins.insert()
        if step % 2:
            twins.run("FLUSH TABLE {t}")
        twins.run(change)
        twins.agree(change)
    twins.run("ALTER TABLE {t} ADD COLUMN line STRING TAG, RENAME COLUMN h TO host")
    twins.host = "host"
    twins.insert(["'x'", "NULL"])
    twins.run("ALTER TABLE {t} RENAME COLUMN unit TO u, RENAME COLUMN ts TO at")
    twins.insert(["'x'", "NULL"])
    twins.run("ALTER TABLE {t} RENAME COLUMN u TO unit, RENAME COLUMN at TO ts")
    twins.run("DELETE FROM {t} WHERE line = 'x' AND v < 300")
    twins.agree_in_every_state()
    assert column(node, "SELECT count(*) FROM parts_first")[0] > 500


def put(node, name, table):
    with node.flight() as client:
        writer, reader = client.do_put(flight.FlightDescriptor.for_path(name), table.schema)
        with writer:
            writer.write_table(table, max_chunksize=50_000)
            writer.done_writing()
            reader.read()


def many_rows(count):
    """About a third of them repeat a key."""
    rng = np.random.default_rng(9)
    return pa.table(
        {
            "h": pa.array([f"h{n}" for n in range(6)]).take(rng.integers(0, 6, count)),
            "unit": pa.array(rng.integers(-1, 3, count), pa.int32()),
            "ts": pa.array(rng.integers(0, count // 24, count), pa.timestamp("ms")),
            "v": np.arange(count),
            "w": pa.array(rng.integers(0, 1000, count), mask=rng.random(count) < 0.5),
        }
    )


@pytest.mark.parametrize("method", [METHODS[0], *METHODS[2:]])
def test_a_write_too_large_for_the_log_keeps_its_place_among_small_ones(start_node, method):
    # A write is staged as files once it passes a fortieth of the memory.
    node = start_node("--memory-limit", "256MiB")
    twins = Twins(node, method)
    twins.insert()
    large = many_rows(400_000)
    for name in itertools.chain(*twins.pairs):
        put(node, name, large)
    assert column(node, "SELECT min(file_rows) FROM system.tables")[0] > 100_000
    twins.insert()
    twins.run(CHANGES[1])
    twins.agree_in_every_state()


def test_a_write_that_fails_at_its_last_row_reaches_no_shard(start_node):
    node = start_node("--memory-limit", "256MiB")
    node.sql("CREATE TABLE t (h STRING TAG, n INT NOT NULL) PARTITION BY KEY(h) PARTITIONS 4")
    for last in (100, 1_000_000):
        refusal(node, f"INSERT INTO t SELECT 'h' || value % 9, nullif(value, {last}) FROM generate_series(1, {last})")
    for state in states(node, "t"):
        assert column(node, "SELECT count(*) FROM t") == [0], state


def test_a_reader_sees_each_write_in_all_shards_or_in_none(node):
    node.sql("CREATE TABLE t (unit INT TAG, n INT) PARTITION BY HASH(unit) PARTITIONS 8")
    writes = [f"INSERT INTO t SELECT value, {n} FROM generate_series(0, 7)" for n in range(60)]
    writes[10::10] = ["FLUSH TABLE t", "UPDATE t SET unit = (unit + 1) % 8"] * 2 + ["COMPACT TABLE t"]
    with ThreadPoolExecutor(1) as pool:
        writing = pool.submit(lambda: [node.sql(write) for write in writes])
        while not writing.done():
            assert rows(node, "SELECT n, count(*) FROM t GROUP BY n HAVING count(*) <> 8 OR sum(unit) <> 28") == []
        writing.result()
    assert column(node, "SELECT count(*) FROM t") == [55 * 8]


def shard_of(text, shards):
    """FNV-1a over the value and a mark of whether there is one, then the last step of SplitMix64."""
    state = 0xCBF29CE484222325
    for byte in b"\0" if text is None else text.encode() + b"\1":
        state = (state ^ byte) * 0x100000001B3 % 2**64
    for shift, factor in [(30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)]:
        state = (state ^ state >> shift) * factor % 2**64
    return state % shards


def sizes(node, table="t"):
    """The rows in each shard."""
    return column(
        node, f"SELECT file_rows + memtable_rows FROM system.shards WHERE table_name = '{table}' ORDER BY shard"
    )


def test_rows_lie_in_the_shards_that_their_method_names(node):
    source = "SELECT nullif('h' || value, 'h7') AS h, nullif(value * value - 50, -1) AS n FROM generate_series(0, 299)"
    for table, method in [("by_key", "KEY(h)"), ("by_hash", "HASH(n)"), ("dealt", "RANDOM")]:
        node.sql(f"CREATE TABLE {table} PARTITION BY {method} PARTITIONS 6 AS {source}")
    by_key = Counter(shard_of(h, 6) for h, _ in rows(node, source))
    by_hash = Counter((n or 0) % 6 for _, n in rows(node, source))
    for state in states(node, "by_key, by_hash, dealt"):
        assert sizes(node, "by_key") == [by_key[shard] for shard in range(6)], state
        assert sizes(node, "by_hash") == [by_hash[shard] for shard in range(6)], state
        assert sum(sizes(node, "dealt")) == 300, state


def test_single_rows_are_dealt_out_too(node):
    node.sql("CREATE TABLE t (n INT) PARTITION BY RANDOM PARTITIONS 4")
    node.sql("INSERT INTO t VALUES (1);" * 100)
    assert sum(sizes(node)) == 100
    assert min(sizes(node)) > 5


def test_a_filter_on_the_partition_key_finds_its_rows_whatever_the_type(node):
    values = {
        "TINYINT": ["-1", "2", "3.0"],
        "UINT64": ["0", "18446744073709551615"],
        "BOOLEAN": ["true", "false"],
        "FLOAT": ["0.1", "0.0", "'NaN'::FLOAT"],
        "DOUBLE": ["0.1", "2", "'NaN'::DOUBLE"],
        "DECIMAL(6, 2)": ["1.5", "2", "-0.01"],
        "VARBINARY": ["X'00'", "X'ff01'"],
        "DATE": ["'2024-02-29'", "DATE '1969-12-31'"],
        "TIMESTAMP(6)": ["'2024-01-01 00:00:00.000001'", "17", "DATE '2024-01-02'"],
    }
    for declared, literals in values.items():
        node.sql(f"CREATE OR REPLACE TABLE t (k {declared}, n INT) PARTITION BY KEY(k) PARTITIONS 7")
        node.sql("INSERT INTO t VALUES (NULL, -1), " + ", ".join(f"({k}, {n})" for n, k in enumerate(literals)))
        for n, literal in enumerate(literals):
            assert column(node, f"SELECT n FROM t WHERE k = {literal}") == [n], (declared, literal)
        assert column(node, "SELECT n FROM t WHERE k IS NULL") == [-1], declared


def test_system_tables_agree_about_a_partitioned_table(node):
    node.sql("CREATE TABLE t (unit INT TAG, ts TIMESTAMP KEY) PARTITION BY HASH(unit) PARTITIONS 3")
    node.sql("CREATE TABLE other (n INT); INSERT INTO t VALUES (0, 1), (2, 1), (5, 1); FLUSH TABLE t")
    node.sql("INSERT INTO t VALUES (1, 1), (2, 2)")
    figures = "files, file_rows, memtable_rows"
    assert rows(node, f"SELECT table_name, shard, {figures} FROM system.shards ORDER BY 1, 2") == [
        ("other", 0, 0, 0, 0),
        ("t", 0, 1, 1, 0),
        ("t", 1, 0, 0, 1),
        ("t", 2, 1, 2, 1),
    ]
    assert rows(node, f"SELECT {figures} FROM system.tables s WHERE upper(s.table_name) LIKE 'T'") == [(2, 3, 2)]
    assert rows(node, "SELECT shard, row_count FROM system.files ORDER BY shard") == [(0, 1), (2, 2)]
    assert column(node, "SELECT sum(bytes) FROM system.files") == column(
        node, "SELECT sum(file_bytes) FROM system.shards"
    )
    assert column(node, "SELECT count(*) FROM system.shards WHERE table_name = 'other' OR memtable_rows > 0") == [3]
    assert column(node, "SELECT count(*) FROM system.files WHERE database_name = 'nowhere'") == [0]
    assert column(node, "SELECT count(*) FROM system.shards s JOIN system.nodes n ON s.node = n.name") == [4]
    assert column(node, "SELECT sum(shards) FROM system.nodes") == [4]
    stored = "SELECT unit, s.file_rows FROM t JOIN system.shards s ON unit = shard AND table_name = 't' WHERE ts = 1"
    assert rows(node, f"{stored} ORDER BY 1") == [(0, 1), (1, 0), (2, 2)]


def test_a_node_finds_itself_in_system_nodes(node):
    [own] = node.sql(f"SELECT * FROM system.nodes WHERE http_addr = '{node.http_url.removeprefix('http://')}'")
    assert (f"grpc://{own['flight_addr']}", own["state"], own["queries"]) == (node.flight_url, "serving", 1)
    assert own["cpu_seconds"] > 0
    assert column(node, "SELECT count(*) FROM system.nodes WHERE is_leader") == [1]


@pytest.mark.parametrize(
    ("written", "shown", "shards"),
    [
        ('PARTITION BY KEY(`A"b`, TS) PARTITIONS 8', 'PARTITION BY KEY("a""b", "ts") PARTITIONS 8', 8),
        ("WITH (ttl = '1d') partition by hash(unit) partitions 2 COMMENT 'c'", 'HASH("unit") PARTITIONS 2', 2),
        ("PARTITION BY RANDOM PARTITIONS 1024 WITH (update_mode = 'FIRST')", "RANDOM PARTITIONS 1024 WITH", 1024),
        ("PARTITION BY KEY(unit)", 'KEY("unit") PARTITIONS 1 WITH', 1),
        ("PARTITION BY KEY(v) PARTITIONS 2 WITH (update_mode = 'APPEND')", '"v" INT TAG', 2),
    ],
)
def test_show_create_table_recreates_the_partitions(node, written, shown, shards):
    node.sql(f'CREATE TABLE t ("a""b" STRING TAG, unit UINT8 TAG, ts TIMESTAMP KEY, v INT) {written}')
    [created] = node.sql("SHOW CREATE TABLE t")
    assert shown in created["create_statement"]
    node.sql(f"DROP TABLE t; {created['create_statement']}")
    assert node.sql("SHOW CREATE TABLE t") == [created]
    assert column(node, "SELECT count(*) FROM system.shards") == [shards]


def test_show_create_table_follows_a_rename_and_shows_no_default(node):
    node.sql("CREATE TABLE t (h STRING TAG) PARTITION BY KEY(h) PARTITIONS 2; ALTER TABLE t RENAME COLUMN h TO host")
    assert 'KEY("host")' in node.sql("SHOW CREATE TABLE t")[0]["create_statement"]
    assert "PARTITION" not in node.sql("CREATE TABLE u (h STRING TAG); SHOW CREATE TABLE u")[0]["create_statement"]


@pytest.mark.parametrize("method", ["KEY", "HASH"])
def test_linear_says_that_it_has_no_effect(node, method):
    clause = f"{method}(n) PARTITIONS 5 AS SELECT value AS n FROM generate_series(1, 99)"
    [warning] = node.sql(f"CREATE TABLE t PARTITION BY LINEAR {clause}")["warnings"]
    assert "LINEAR has no effect" in warning
    assert "warnings" not in node.sql(f"CREATE TABLE u PARTITION BY {clause}")
    assert sizes(node, "t") == sizes(node, "u")


def test_a_table_is_partitioned_anew_by_replacing_it(node):
    node.sql("CREATE TABLE t (PRIMARY KEY(n)) PARTITION BY KEY(n) PARTITIONS 2 AS SELECT value AS n FROM range(30)")
    assert "fixed when it is created" in refusal(node, "ALTER TABLE t PARTITION BY HASH(n) PARTITIONS 3")
    node.sql("CREATE OR REPLACE TABLE t (PRIMARY KEY(n)) PARTITION BY HASH(n) PARTITIONS 3 AS SELECT * FROM t")
    for state in states(node, "t"):
        assert sizes(node) == [10, 10, 10], state
        assert column(node, "SELECT sum(n) FROM t") == [435], state


def test_a_wrong_clause_is_refused_with_its_cause(node):
    causes = {
        "KEY(v)": "not part of the table's key",
        "KEY(hots)": "did you mean 'host'",
        "KEY(host, HOST)": "named twice",
        "KEY(list) WITH (update_mode = 'APPEND')": "list, struct or map",
        "KEY()": "a column to partition by",
        "KEY(host": "Expected: )",
        "KEY host": "Expected: (",
        "HASH(host)": "one integer column",
        "HASH(unit, unit)": "one integer column",
        "HASH(unit + 1)": "not expressions",
        "HASH(year(ts))": "not expressions",
        "KEY('host')": "not expressions",
        "RANGE(ts) (PARTITION p0 VALUES LESS THAN (5))": "RANGE is not supported",
        "LIST(unit)": "LIST is not supported",
        "(host)": "HASH(column) or RANDOM",
        "LINEAR RANDOM": "HASH(column) or RANDOM",
        "KEY(host) PARTITIONS 2 SUBPARTITION BY HASH(unit)": "named or divided",
        "KEY(host) PARTITION BY RANDOM": "at most one PARTITION BY",
        "KEY(host) PARTITIONS 4 ENGINE=MergeTree": "ENGINE",
    } | {f"RANDOM PARTITIONS {count}": "from 1 to 1024" for count in ["0", "1025", "-1", "2.5", "'2'", "9" * 30, ""]}
    table = "CREATE TABLE t (host STRING TAG, unit INT TAG, ts TIMESTAMP KEY, v INT, list INT[])"
    for clause, cause in causes.items():
        assert cause in refusal(node, f"{table} PARTITION BY {clause}"), clause
    assert "write PARTITION BY" in refusal(node, f"{table} PARTITIONED BY (host)")
    assert column(node, "SHOW TABLES") == []
    node.sql("CREATE TABLE t (n INT, m INT) PARTITION BY KEY(n) PARTITIONS 2")
    assert "cannot be dropped" in refusal(node, "ALTER TABLE t DROP COLUMN n")
