"""Tables with REPEATED and RECORD columns: their definitions, their changes, and the ways in and out."""

import json
import random
from datetime import datetime

import duckdb
import pyarrow as pa
import pytest

from harness import SqlError
from sql_checks import column, refusal, rows, states


def load(node, table, *records):
    reply = node.http("POST", f"/v1/import/{table}", "\n".join(map(json.dumps, records)).encode())
    assert reply.status == 200, reply.body


def test_repeated_and_record_are_lists_and_structs(node):
    warnings = node.reply(
        """CREATE TABLE t (k UINT64, n UINT32 NOT NULL, b BOOLEAN, seen REPEATED DATETIME,
             a REPEATED RECORD (x DOUBLE NOT NULL, b RECORD (c REPEATED RECORD (d REPEATED STRING),)), last STRING
             PRIMARY KEY (k)) WITH partition_size_hint = 5000 AND disable_split = true, comment = 'kept'"""
    )["warnings"]
    assert [warning.split(" has no effect")[0] for warning in warnings] == [
        "NOT NULL",
        "partition_size_hint",
        "disable_split",
    ]
    inner = pa.struct({"c": pa.list_(pa.struct({"d": pa.list_(pa.string())}))})
    nested = [pa.list_(pa.timestamp("us")), pa.list_(pa.struct({"x": pa.float64(), "b": inner}))]
    schema = node.arrow("SELECT * FROM t").schema
    assert schema.types == [pa.uint64(), pa.uint32(), pa.bool_(), *nested, pa.string()]
    statement = node.sql("SHOW CREATE TABLE t")[0]["create_statement"]
    node.sql(f"DROP TABLE t; {statement}")
    assert node.arrow("SELECT * FROM t").schema == schema
    assert "kept" in statement
    assert "no effect" in node.reply("ALTER TABLE t SET PROPERTY enable_async_split = 'true'")["warnings"][0]


def test_a_key_replaces_the_whole_row(node):
    keys = {"STRING": "x", "UINT64": 2**64 - 1, "DATETIME": "2031-02-03 04:05:06"}
    for number, (declared, key) in enumerate(keys.items()):
        node.sql(f"CREATE TABLE t{number} (k {declared} PRIMARY KEY, v STRING, l REPEATED RECORD (n UINT64))")
        load(node, f"t{number}", {"k": key, "v": "old", "l": [{"n": 1}, {"n": 2}]})
        node.sql(f"FLUSH TABLE t{number}")
        load(node, f"t{number}", {"k": key, "l": [{"n": 3}]})
        assert rows(node, f"SELECT v, l.n FROM t{number}") == [(None, 3)]


@pytest.mark.parametrize("layout", ["columnar", pytest.param("hybrid", marks=pytest.mark.standalone)])
def test_a_member_that_is_dropped_and_added_again_starts_empty(node, layout):
    node.sql(
        f"""CREATE TABLE t (h STRING, ts DATETIME, l REPEATED RECORD (a STRING, r RECORD (x BIGINT, y BIGINT)),
          PRIMARY KEY (h, ts)) WITH storage_format = '{layout}'"""
    )
    old = [{"a": "old", "r": {"x": 1, "y": 2}}, None]
    # Series this long have their last rows in the file's index too.
    load(node, "t", *({"h": "filed", "ts": f"2030-01-01 00:00:{second:02}", "l": old} for second in range(40)))
    node.sql("FLUSH TABLE t")
    load(node, "t", {"h": "logged", "ts": "2030-01-01 00:00:00", "l": old})
    node.sql(
        "ALTER TABLE t DROP COLUMN l.a, ADD COLUMN l.a STRING, DROP l.r.x, ADD L.R.x BIGINT, ADD l.z REPEATED DOUBLE"
    )
    new = [{"r": {"y": 4, "x": 3}, "a": "new", "z": [0.5]}]
    load(node, "t", {"h": "new", "ts": "2030-01-01 00:00:00", "l": new})
    emptied = [{"r": {"y": 2, "x": None}, "a": None, "z": None}, None]
    expected = [("filed", emptied), ("logged", emptied), ("new", new)]
    for state in states(node, "t"):
        assert rows(node, "SELECT h, l FROM t WHERE ts = '2030-01-01' ORDER BY h") == expected, state
        assert rows(node, "SELECT h, last_value(l ORDER BY ts) FROM t GROUP BY h ORDER BY h") == expected, state
        assert rows(node, "SELECT count(l.a), sum(l.r.x), sum(l.r.y) FROM t") == [(1, 3, 86)], state


def test_any_history_of_changes_reads_as_the_model_does(node):
    rng = random.Random(3)
    node.sql("CREATE TABLE t (k UINT64 PRIMARY KEY, l REPEATED RECORD (a BIGINT))")
    members, model = {"a"}, {}
    for step in range(70):
        action, member = rng.choice(["write"] * 3 + ["alter"] * 3 + ["FLUSH", "COMPACT", "update"]), rng.choice("abc")
        if action == "write":
            key = rng.randrange(12)
            model[key] = [dict.fromkeys(members, step) for _ in range(rng.randrange(3))]
            load(node, "t", {"k": key, "l": model[key]})
        elif action == "update":
            node.sql(f"UPDATE t SET l = l WHERE k % 3 = {step % 3}")
        elif action != "alter":
            node.sql(f"{action} TABLE t")
        elif members != {member}:
            node.sql(f"ALTER TABLE t DROP l.{member}" if member in members else f"ALTER TABLE t ADD l.{member} BIGINT")
            members ^= {member}
            model = {
                key: [{name: item.get(name) for name in members} for item in items] for key, items in model.items()
            }
        assert dict(rows(node, "SELECT k, l FROM t")) == model, step


@pytest.mark.standalone
def test_compaction_gives_files_the_current_members(node):
    node.sql("CREATE TABLE t (k STRING PRIMARY KEY, r RECORD (a STRING, b STRING))")
    node.sql("INSERT INTO t VALUES ('k', {a: 'x', b: 'y'})")
    node.sql("FLUSH TABLE t; COMPACT TABLE t; ALTER TABLE t DROP r.b, ADD r.b STRING; COMPACT TABLE t")
    files = duckdb.sql(f"SELECT r FROM read_parquet('{node.data_dir}/tables/*/*/data/*.parquet')")
    assert files.fetchall() == [({"a": "x", "b": None},)]


def test_wrong_definitions_and_values_are_refused_and_change_nothing(module_node):
    module_node.sql(
        "CREATE TABLE w (k STRING PRIMARY KEY, l REPEATED RECORD (a BIGINT, b BIGINT), one RECORD (a STRING))"
    )
    before = module_node.arrow("SELECT * FROM w")
    for statement, message in [
        ("CREATE TABLE x (r RECORD ())", "at least one member"),
        ("CREATE TABLE x (r RECORD (a STRING, a STRING))", "already a member 'a'"),
        ("CREATE TABLE x (r RECORD (a STRNG))", "column 'r.a'"),
        ("CREATE TABLE x (r RECORD (a STRING PRIMARY KEY))", "member of a record"),
        ("CREATE TABLE x (k REPEATED STRING PRIMARY KEY)", "part of a key"),
        (f"CREATE TABLE x (r {'RECORD (a ' * 5000}STRING{')' * 5000})", "nest at most"),
        ("CREATE TABLE x (k STRING) WITH partition_size = 1", "unknown table option"),
        ("ALTER TABLE w ADD l.c STRING, ADD l.a STRING", "already a column 'l.a'"),
        ("ALTER TABLE w ADD k.a STRING", "'k' holds STRING values"),
        ("ALTER TABLE w ADD l.q.a STRING", "'l' has no member 'q'"),
        ("ALTER TABLE w ADD l.c STRING DEFAULT 'x'", "takes no DEFAULT"),
        (f"ALTER TABLE w ADD l.c {'REPEATED ' * 15}STRING", "nest at most"),
        ("ALTER TABLE w DROP l.c", "no member 'c'"),
        ("ALTER TABLE w DROP one.a", "last member"),
        ("INSERT INTO w (k, l) VALUES ('k', [{a: 1, c: 2}])", "no member 'c'"),
        ("INSERT INTO w (k, l) VALUES ('k', [{a: 1.5}])", "not a whole number"),
    ]:
        assert message in refusal(module_node, statement)
    module_node.sql("ALTER TABLE w ADD COLUMN IF NOT EXISTS l.a STRING, DROP COLUMN IF EXISTS l.c")
    assert module_node.arrow("SELECT * FROM w") == before


def test_nested_rows_go_in_and_out_by_every_format(module_node):
    node = module_node
    definition = "(at DATETIME PRIMARY KEY, tags REPEATED STRING, l REPEATED RECORD (seen DATETIME, n UINT64))"
    node.sql(f"CREATE TABLE io {definition}")
    spellings = ["2031-03-01T10:00:00Z", "2031-03-01 10:00:01", "2031-03-01T11:00:02.000005+01:00"]
    load(node, "io", *({"at": at, "tags": ['a,"b', ""], "l": [{"seen": at, "n": 2**64 - 1}, {}]} for at in spellings))
    times = [datetime(2031, 3, 1, 10, 0, second, micros) for second, micros in [(0, 0), (1, 0), (2, 5)]]
    expected = [(at, ['a,"b', ""], [{"seen": at, "n": 2**64 - 1}, {"seen": None, "n": None}]) for at in times]
    assert rows(node, "SELECT * FROM io ORDER BY at") == expected
    for form in ["csv", "jsonl", "parquet", "arrow"]:
        exported = node.http("POST", f"/v1/sql?format={form}", b"SELECT * FROM io").body
        node.sql(f"CREATE TABLE io_{form} {definition}")
        assert node.http("POST", f"/v1/import/io_{form}", exported).status == 200
        assert rows(node, f"SELECT * FROM io_{form} ORDER BY at") == expected, form
    with node.adbc() as connection, connection.cursor() as cursor:
        fewer = pa.table({"at": [times[0]], "l": [[{"n": 4}]]})
        cursor.adbc_ingest("io", fewer, mode="append")
        cursor.execute("SELECT l FROM io ORDER BY at LIMIT 1")
        assert cursor.fetchall() == [([{"seen": None, "n": 4}],)]
    stray = node.http("POST", "/v1/import/io", json.dumps({"at": spellings[0], "l": [{"m": 1}]}).encode())
    assert stray.status == 400
    assert column(node, "SELECT count(1) FROM io") == [3]


def test_a_script_reads_lists_and_sees_records_as_text_that_it_cannot_write(module_node):
    module_node.sql("CREATE TABLE s (k STRING PRIMARY KEY, v REPEATED DOUBLE, r RECORD (a STRING))")
    module_node.sql("INSERT INTO s VALUES ('k', [1.5, 2], {a: 'x'})")
    table = 'loadTable("dfs://public", "s")'
    assert module_node.script(f"exec rowSum(v) from {table}")["text"] == "[3.5]"
    assert module_node.script(f"select r from {table}")["rows"] == [{"r": "{a: x}"}]
    with pytest.raises(SqlError, match="column 'r': STRING values cannot be stored as STRUCT"):
        module_node.script(f"{table}.append!(select * from {table})")


def test_values_that_fit_are_stored(module_node):
    module_node.sql("CREATE TABLE fitting (k INT, l INT[], r STRUCT<a INT, b INT>, texts STRING[])")
    # What lies under a NULL is no value, so it need not fit.
    module_node.sql(
        """INSERT INTO fitting (k, l, r) SELECT v * 2, nullif([v], [0.5]), nullif({a: v, b: v}, {a: 0.5, b: 0.5})
          FROM (VALUES (0.5), (1.0)) AS given(v);
        INSERT INTO fitting (k, r, texts)
          VALUES (3, struct(1 AS a, 2), [arrow_cast(0, 'Timestamp(Second, Some("+01:00"))')]);
        INSERT INTO fitting (k, r) VALUES (4, {x: 1, y: 2})"""
    )
    assert rows(module_node, "SELECT l, r, texts FROM fitting ORDER BY k") == [
        (None, None, None),
        ([1], {"a": 1, "b": 1}, None),
        (None, {"a": 1, "b": 2}, ["1970-01-01T01:00:00+01:00"]),
        (None, {"a": 1, "b": 2}, None),
    ]


def test_a_dot_reads_a_member_of_an_item_or_of_a_results_column(module_node):
    module_node.sql("CREATE TABLE dots (l REPEATED RECORD (a INT), r RECORD (a INT))")
    module_node.sql("INSERT INTO dots VALUES ([{a: 8}, {a: 7}], {a: 1})")
    assert rows(module_node, "SELECT l[1].a, dots.l[2].a, (r).a FROM dots") == [(8, 7, 1)]
    assert column(module_node, "SELECT unnest(l) AS l FROM dots ORDER BY l.a") == [{"a": 7}, {"a": 8}]
    assert column(module_node, "SELECT r AS l FROM dots ORDER BY l.a + 1") == [{"a": 1}]
    assert column(module_node, "SELECT sum(l.a) AS l FROM dots GROUP BY l.a ORDER BY l.a") == [7, 8]
