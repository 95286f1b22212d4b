"""Databases, tables and their descriptions."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from cluster import Member
from sql_checks import column, crash, refusal, rows, states

TWICE = "VALUES ('a', 1, 1, 1), ('a', 1, 2, NULL), ('b', 1, 3, 3)"


@pytest.mark.parametrize(
    ("definition", "kept"),
    [
        ("(h STRING, ts TIMESTAMP, v INT, w INT)", [(1, 1), (2, None), (3, 3)]),
        ("(h STRING TAG, ts TIMESTAMP, v INT, w INT)", [(1, 1), (2, None), (3, 3)]),
        ("(h STRING TAG, ts TIMESTAMP, v INT, w INT, TIMESTAMP KEY(TS))", [(2, None), (3, 3)]),
        ("(h STRING TAG, ts TIMESTAMP NOT NULL TIMESTAMP KEY, v INT, w INT)", [(2, None), (3, 3)]),
        ("(h STRING, ts TIMESTAMP KEY, v INT, w INT)", [(3, 3)]),
        ("(h STRING, ts TIMESTAMP, v INT, w INT, PRIMARY KEY(ts, h))", [(2, None), (3, 3)]),
        ("(h STRING PRIMARY KEY, ts TIMESTAMP, v INT, w INT)", [(2, None), (3, 3)]),
        ("(h STRING TAG, ts TIMESTAMP KEY, v INT, w INT) WITH (update_mode='APPEND')", [(1, 1), (2, None), (3, 3)]),
        ("(h STRING TAG, ts TIMESTAMP KEY, v INT, w INT) WITH (update_mode='FIRST')", [(1, 1), (3, 3)]),
        ("(h STRING TAG, ts TIMESTAMP KEY, v INT, w INT) WITH (update_mode=last_non_null)", [(2, 1), (3, 3)]),
    ],
)
def test_the_key_decides_which_duplicates_stay_also_in_a_recreated_table(node, definition, kept):
    node.sql(f"CREATE TABLE t {definition}")
    statement = node.sql("SHOW CREATE TABLE t")[0]["create_statement"]
    for _ in range(2):
        node.sql(f"INSERT INTO t {TWICE}")
        assert rows(node, "SELECT v, w FROM t ORDER BY v") == kept
        node.sql(f"DROP TABLE t; {statement}")


def test_a_primary_key_is_exactly_the_stored_key(node):
    reply = node.sql("CREATE TABLE t (id INT, h STRING TAG, ts TIMESTAMP, PRIMARY KEY(id, ts))")
    assert "TAG has no effect on 'h'" in reply["warnings"][0]
    assert [row["column_role"] for row in node.sql("DESCRIBE t")] == ["tag", "field", "time"]
    assert "add 'ts' to PRIMARY KEY" in refusal(node, "CREATE TABLE u (id INT PRIMARY KEY, ts TIMESTAMP KEY)")


def test_show_create_table_recreates_every_type_and_option(node):
    node.sql(
        """CREATE TABLE "odd ""name"" " (
          "the tag" VARCHAR TAG DEFAULT 'it''s' COMMENT 'a ''comment''', ts DATETIME DEFAULT now() TIMESTAMP KEY,
          a BOOL, b TINYINT, c SMALLINT, d INTEGER DEFAULT 1 + 2 NOT NULL, e INT8, f UINT8, g UINT16, h UINT32,
          i BIGINT UNSIGNED, j REAL, k DOUBLE PRECISION, l NUMERIC(12, 2), m DECIMAL(50, 1), n BLOB, o DATE, p TIME,
          q TIMESTAMP, r TIMESTAMP(9), s TIMESTAMPTZ, t DURATION, u INT[][], v STRUCT<x INT, "y z" STRUCT<w TEXT> >,
          w MAP(STRING, DOUBLE[]),
        ) WITH (ttl='36h', segment_duration='2h', update_mode='FIRST') COMMENT 'all types'"""
    )
    name = '"odd ""name"" "'
    described, [shown] = node.sql(f"DESCRIBE {name}"), node.sql(f"SHOW CREATE TABLE {name}")
    types = {row["column_name"]: row["data_type"] for row in described}
    assert [types[key] for key in ["ts", "e", "i", "q", "s"]] == ["TIMESTAMP(6)", "BIGINT", "UINT64"] + [
        "TIMESTAMP"
    ] * 2
    assert "ttl='36h'" in shown["create_statement"]
    node.sql(f"DROP TABLE {name}; {shown['create_statement']}")
    assert node.sql(f"SHOW COLUMNS FROM {name}") == described
    assert node.sql(f"SHOW CREATE TABLE {name}") == [shown]


def test_brackets_in_a_members_name_are_shown_as_they_are(node):
    declared = 'STRUCT<"a>>>b" STRUCT<"c"">>" STRUCT<">" INT> > >'
    node.sql(f"CREATE TABLE t (s {declared})")
    node.sql("CREATE OR REPLACE" + node.sql("SHOW CREATE TABLE t")[0]["create_statement"].removeprefix("CREATE"))
    assert [row["data_type"] for row in node.sql("DESCRIBE t")] == [declared]
    assert node.arrow("SELECT s FROM t").schema[0].type[0].name == "a>>>b"


def test_clients_that_race_to_define_what_is_missing_all_succeed(node):
    script = """CREATE DATABASE IF NOT EXISTS d{0}; CREATE TABLE IF NOT EXISTS d{0}.t (h STRING TAG, gone INT);
        ALTER TABLE d{0}.t ADD COLUMN IF NOT EXISTS n INT, DROP COLUMN IF EXISTS gone;
        INSERT INTO d{0}.t VALUES ('a', 1)"""
    with ThreadPoolExecutor(4) as pool:
        for race in range(5):
            list(pool.map(node.sql, [script.format(race)] * 4))
            assert column(node, f"SELECT sum(n) FROM d{race}.t") == [4]


def test_a_length_that_is_not_enforced_gets_a_warning(node):
    assert "no effect" in node.sql("CREATE TABLE t (s VARCHAR(3))")["warnings"][0]


def test_create_table_as_is_atomic_and_may_read_the_table_that_it_replaces(node):
    assert node.sql("CREATE TABLE t AS SELECT value AS n FROM generate_series(0, 9)")["affected_rows"] == 10
    refusal(node, "CREATE OR REPLACE TABLE t AS SELECT 1 / n AS n FROM t")
    refusal(node, "CREATE TABLE u AS SELECT 1 / n AS n FROM t")
    assert column(node, "SHOW TABLES") == ["t"]
    node.sql("CREATE TABLE IF NOT EXISTS t AS SELECT 1 AS other")
    node.sql("CREATE OR REPLACE TABLE t AS SELECT n * 2 AS n FROM t")
    node.sql("CREATE TABLE keyed (h STRING TAG, ts TIMESTAMP KEY) AS SELECT 'a', n % 3 FROM t")
    node.sql("CREATE TABLE inferred (PRIMARY KEY(h, ts)) AS SELECT * FROM keyed UNION ALL SELECT * FROM keyed")
    crash(node)
    assert column(node, "SELECT sum(n) FROM t") == [90]
    assert column(node, "SELECT count(*) FROM keyed") == column(node, "SELECT count(*) FROM inferred") == [3]


def test_altered_columns_never_show_another_columns_values(node):
    node.sql("CREATE TABLE t (ts TIMESTAMP KEY, a INT, b INT); INSERT INTO t VALUES (1, 1, 10); FLUSH TABLE t")
    node.sql("INSERT INTO t VALUES (2, 2, 20)")
    node.sql("ALTER TABLE t DROP COLUMN A, RENAME COLUMN b TO a, ADD COLUMN b INT, ADD c DOUBLE NOT NULL DEFAULT 0.1")
    node.sql("ALTER TABLE t ADD COLUMN IF NOT EXISTS b STRING, DROP COLUMN IF EXISTS gone")
    node.sql("ALTER TABLE t RENAME TO u; INSERT INTO u (ts, b) VALUES (3, 3)")
    for state in states(node, "u"):
        assert rows(node, "SELECT a, b, c FROM u ORDER BY ts") == [(10, None, 0.1), (20, None, 0.1), (None, 3, 0.1)], (
            state
        )


def test_an_alteration_is_all_or_nothing(node):
    node.sql("CREATE TABLE t (ts TIMESTAMP KEY, a INT)")
    refusal(node, "ALTER TABLE t ADD b INT, DROP COLUMN ts")
    assert column(node, "DESCRIBE t") == ["ts", "a"]


@pytest.mark.parametrize("form", ["SET ttl='1d'", "SET (ttl = '1d')", "MODIFY SETTING ttl='1d', comment='x'"])
def test_a_changed_ttl_takes_effect(node, form):
    node.sql("CREATE TABLE t (ts TIMESTAMP KEY); INSERT INTO t VALUES (now()), (now() - INTERVAL '2 days')")
    node.sql(f"ALTER TABLE t {form}")
    assert column(node, "SELECT count(*) FROM t") == [1]


def test_databases_hold_tables_apart(node):
    node.sql("CREATE DATABASE Lab; CREATE DATABASE IF NOT EXISTS Lab; CREATE TABLE t AS SELECT 1 AS n")
    assert column(node, "USE lab; CREATE TABLE t AS SELECT 2 AS n; SELECT n FROM t") == [2]
    assert rows(node, "SELECT a.n, LAB.T.N FROM t a, lab.t") == [(1, 2)]
    assert column(node, "SHOW DATABASES") == ["Lab", "public"]
    assert column(node, "SHOW TABLES FROM lab LIKE 'T%'") == ["t"]
    assert "CASCADE" in refusal(node, "DROP DATABASE lab")
    node.sql("DROP DATABASE lab CASCADE; DROP DATABASE IF EXISTS lab")
    assert column(node, "SHOW DATABASES") == ["public"]


def test_a_misspelt_name_in_a_list_drops_nothing(node):
    node.sql("CREATE TABLE a AS SELECT 1 AS n; CREATE TABLE b AS SELECT 1 AS n")
    refusal(node, "DROP TABLE a, c")
    node.sql("TRUNCATE TABLE b; DROP TABLE IF EXISTS a, c")
    assert column(node, "SHOW TABLES") == ["b"]
    assert column(node, "SELECT count(*) FROM b") == [0]


def test_a_script_stops_at_the_statement_that_fails(node):
    message = refusal(node, "CREATE TABLE a (s STRING DEFAULT ';'); /* ; */ SELECT 1 / 0; CREATE TABLE b (n INT)")
    assert message.startswith("statement 2")
    assert column(node, "SHOW TABLES") == ["a"]


def test_system_tables_describe_the_node(node):
    node.sql("CREATE TABLE t (h STRING TAG, ts TIMESTAMP KEY) PARTITION BY KEY(h) PARTITIONS 1")
    node.sql("INSERT INTO t VALUES ('a', 1000), ('b', 2000)")
    assert rows(node, "SELECT memtable_rows, files FROM system.tables") == [(2, 0)]
    node.sql("FLUSH TABLE t")
    [file] = node.sql("SELECT * FROM system.files WHERE table_name = 't'")
    assert (file["row_count"], file["series"], file["max_time"]) == (2, 2, "1970-01-01T00:00:02Z")
    if isinstance(node, Member):
        store = node.cluster.store
        assert store.objects()[file["path"].removeprefix(f"{store.url}/")] == file["bytes"]
    else:
        assert (node.data_dir / file["path"]).stat().st_size == file["bytes"]
    assert column(node, "SELECT name FROM system.memory WHERE limit_bytes > 0") == [
        "writes",
        "caches",
        "queries",
        "total",
    ]
    assert column(node, "SELECT query FROM SYSTEM.QUERIES") == ["SELECT query FROM SYSTEM.QUERIES"]
    assert column(node, "SELECT TABLE_NAME FROM information_schema.tables WHERE table_schema = 'public'") == ["t"]
    assert "time_bucket" in column(node, "SHOW FUNCTIONS LIKE 'time%'")
    assert rows(node, "DESCRIBE SELECT h, count(*) AS n FROM t GROUP BY h") == [("h", "STRING"), ("n", "BIGINT")]


def test_what_is_not_supported_is_refused_and_changes_nothing(node):
    node.sql("CREATE TABLE t (ts TIMESTAMP KEY, v INT)")
    causes = {
        "CREATE TABLE t (n INT)": "already exists",
        "CREATE TABLE u (n INT) ENGINE=MergeTree": "ENGINE",
        "CREATE TABLE u (n INT UNIQUE)": "UNIQUE",
        "CREATE TABLE IF NOT EXISTS u (n INT, n INT)": "already a column 'n'",
        "CREATE TABLE u (n DOUBEL)": "did you mean 'DOUBLE'",
        "CREATE TABLE u (n INT, TIMESTAMP KEY(n))": "must be a TIMESTAMP",
        "CREATE TABLE u (n INT DEFAULT 'x')": "DEFAULT of column 'n'",
        "CREATE TABLE u (n INT) WITH (tll='1d')": "did you mean 'ttl'",
        "CREATE TABLE u (n INT) AS SELECT 1, 2": "columns is 2",
        "CREATE TABLE system.u (n INT)": "only be read",
        "CREATE DATABASE information_schema": "only be read",
        "CREATE EXTERNAL TABLE u STORED AS CSV LOCATION 'u.csv'": "COPY",
        "CREATE VIEW u AS SELECT 1": "CREATE VIEW is not supported",
        "CREATE INDEX i ON t (v)": "CREATE INDEX is not supported",
        "ALTER TABLE t ALTER COLUMN v TYPE DOUBLE": "cannot be changed",
        "ALTER TABLE t ADD r DOUBLE DEFAULT random()": "rows that exist",
        "SET datafusion.execution.batch_size = 1": "SET statements are not supported",
        "BEGIN": "transaction",
        "EXPLAIN DELETE FROM t": "EXPLAIN takes a query",
        "WITH x AS (SELECT 1) INSERT INTO t SELECT 1, 1": "only SELECT",
        "USE nowhere": "nowhere",
        "-- nothing": "no statement",
    }
    for statement, cause in causes.items():
        assert cause in refusal(node, statement), statement
    assert column(node, "SHOW TABLES") == ["t"]
    assert column(node, "DESCRIBE t") == ["ts", "v"]
