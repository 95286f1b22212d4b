"""Stored databases through DolphinDB's client: definitions, types, writes, and what native SQL sees of them."""

import json
import threading

import pytest


@pytest.fixture
def run(node):
    session = node.dolphindb()
    yield session.run
    session.close()


def rows(run, query):
    return [tuple(row) for row in run(query).itertuples(index=False)]


def column(run, query):
    return list(run(query))


def refused(run, script, cause):
    with pytest.raises(RuntimeError) as raised:
        run(script)
    assert cause in str(raised.value).split("script:")[0]


RANGED = """
db = database("dfs://shop", RANGE, 0 10 20)
pt = db.createPartitionedTable(table(1:0, `id`v, [INT, LONG]), `sales, `id)
"""

# A script's value, and what SQL shows for it.
TYPES = {
    "BOOL": ("true", True),
    "CHAR": ("char(-127)", -127),
    "SHORT": ("short(300)", 300),
    "INT": ("-2147483647", -2147483647),
    "LONG": ("9007199254740993l", 9007199254740993),
    "FLOAT": ("1.5f", 1.5),
    "DOUBLE": ("-0.25", -0.25),
    "DATE": ("1969.12.31", "1969-12-31"),
    "MONTH": ("1999.02M", "1999-02-01"),
    "MINUTE": ("23:59m", "23:59:00"),
    "SECOND": ("00:00:01", "00:00:01"),
    "TIME": ("01:02:03.004", "01:02:03.004"),
    "NANOTIME": ("01:02:03.000000004", "01:02:03.000000004"),
    "DATEHOUR": ("datehour(1960.05.06T07:08:09)", "1960-05-06T07:00:00"),
    "DATETIME": ("2031.05.06T07:08:09", "2031-05-06T07:08:09"),
    "TIMESTAMP": ("2031.05.06T07:08:09.010", "2031-05-06T07:08:09.010"),
    "NANOTIMESTAMP": ("2031.05.06T07:08:09.000000010", "2031-05-06T07:08:09.000000010"),
    "SYMBOL": ('"é"', "é"),
    "STRING": ('"it\'s"', "it's"),
    "BLOB": ('blob("xy")', None),
    "UUID": ('uuid("00112233-4455-6677-8899-aabbccddeeff")', None),
    "IPADDR": ('ipaddr("10.0.0.7")', None),
    "INT128": ('int128("0123456789abcdef0123456789abcdef")', None),
    "COMPLEX": ("complex(1.5, -2.0)", None),
    "POINT": ("point(0.0, 0.0)", None),
    "DECIMAL32(2)": ('decimal32("-21474836.47", 2)', "-21474836.47"),
    "DECIMAL64(4)": ('decimal64("1.0001", 4)', "1.0001"),
    "DECIMAL128(20)": ('decimal128("0.12345678901234567891", 20)', "0.12345678901234567891"),
}


def test_every_type_comes_back_the_same_after_a_crash_and_from_files(node, run):
    names = [f"c{at}" for at in range(len(TYPES))]
    make = f"""
    t = table(1:0, {names + ["levels"]}, [{", ".join(TYPES)}, DOUBLE[]])
    insert into t values ({", ".join(value for value, _ in TYPES.values())}, [[1.5, NULL, 3.0]])
    insert into t values ({", ".join(["NULL"] * len(TYPES))}, [[2.0]])
    """
    run(make + 'database("dfs://kinds", VALUE, 1..2).createTable(t, `t).append!(t)')
    compare = """
    back = select * from loadTable("dfs://kinds", `t)
    [each(eqObj, back.values(), t.values()), back.schema().colDefs.typeString == t.schema().colDefs.typeString]
    """
    node.kill()
    again = node.restart().dolphindb().run
    for _ in range(2):
        assert [all(same) for same in again(make + compare)] == [True, True]
        again("flushOLAPCache()")
    assert node.sql("SELECT count(*) AS n FROM system.files WHERE database_name = 'kinds'")[0]["n"] > 0

    shown = node.sql(
        f"SELECT {', '.join(f'{name}::STRING AS {name}' for name in names[:19] + names[25:])} FROM kinds.t"
    )
    for name, (_, expected) in zip(names, TYPES.values(), strict=True):
        if expected is not None:
            assert [row[name] for row in shown] == [json.dumps(expected, ensure_ascii=False).strip('"'), None]
    stored = node.arrow("SELECT c20, c8 FROM kinds.t")
    assert stored["c20"][0].as_py().hex() == "00112233445566778899aabbccddeeff"
    assert stored.schema.field("c8").metadata == {b"dolphindb.type": b"MONTH"}


def test_a_table_made_by_sql_is_read_and_written(node, run):
    node.sql("""
    CREATE TABLE t (host STRING TAG, ts TIMESTAMP(6) NOT NULL, big UINT64, tiny UINT8, price DECIMAL(7, 2),
                    pair STRUCT<a INT>, TIMESTAMP KEY(ts));
    INSERT INTO t VALUES ('b', 2, 9223372036854775807, 255, 1.25, {'a': 1}), ('', 1, 1, 0, NULL, NULL),
                         (NULL, 3, 2, 1, NULL, NULL)
    """)
    run('t = loadTable("dfs://public", `t)')
    types = ["STRING", "NANOTIMESTAMP", "LONG", "SHORT", "DECIMAL32(2)", "STRING"]
    assert column(run, "t.schema().colDefs.typeString") == types
    assert rows(run, "select long(ts), big, tiny, pair from t where host = `b") == [(2000, 2**63 - 1, 255, "{a: 1}")]
    assert rows(run, "select count(*), count(host) as named from t group by host") == [("", 2, 0), ("b", 1, 1)]
    run('update t set tiny = 7 where host = ""')
    changed = node.sql("SELECT host, tiny FROM t ORDER BY ts")
    assert changed == [{"host": "", "tiny": 7}, {"host": "b", "tiny": 255}, {"host": None, "tiny": 7}]
    refused(run, "update t set tiny = 256", "256")
    node.sql("CREATE TABLE notes (id INT, note STRING); INSERT INTO notes VALUES (1, ''), (2, 'x')")
    run('notes = loadTable("dfs://public", `notes); update notes set note = iif(id == 2, "y", note)')
    assert node.sql("SELECT note FROM notes ORDER BY id") == [{"note": ""}, {"note": "y"}]


@pytest.mark.parametrize(
    ("declared", "value"),
    [("UINT64", 2**63), ("INT", -(2**31)), ("BIGINT", -(2**63)), ("TINYINT", -128), ("TIMESTAMP(6)", 2**62)],
)
def test_a_value_that_scripts_cannot_hold_is_an_error(node, run, declared, value):
    node.sql(f"CREATE TABLE t (id INT, v {declared}); INSERT INTO t VALUES (1, 5), (2, {value})")
    refused(run, 'select * from loadTable("dfs://public", `t)', "column 'v'")
    assert column(run, 'exec long(v) > 0 from loadTable("dfs://public", `t) where id = 1') == [True]


def test_a_writer_of_the_old_columns_survives_an_added_column(node, run):
    run(RANGED + "old = table(1 2 as id, 10 20 as v); addColumn(pt, `note`score, [STRING, DOUBLE])")
    run("pt.append!(old); pt.append!(table([3] as id, [30] as v, [`c] as note))")
    run("pt.append!(table([4] as id, [40] as v, [`d] as note, [0.5] as score))")
    refused(run, "pt.append!(table([5] as id))", "the rows to add have 1")
    rows = [tuple(row.values()) for row in node.sql("SELECT * FROM shop.sales ORDER BY id")]
    assert rows == [(1, 10, None, None), (2, 20, None, None), (3, 30, "c", None), (4, 40, "d", 0.5)]


def test_sql_writes_respect_the_partitions_and_the_types(node, run):
    run(RANGED + "addColumn(pt, `m, MONTH)")
    reply = node.reply(
        "INSERT INTO shop.sales VALUES (15, 1, '2024-02-29'), (20, 2, NULL), (NULL, 3, NULL), (0, 4, NULL)"
    )
    assert reply["affected_rows"] == 2
    assert reply["warnings"] == [
        "2 rows were not stored: outside every partition of the database",
        "1 time was rounded down to fit column 'm', a MONTH",
    ]
    assert column(run, "exec v from pt") == [4, 1]
    assert column(run, "exec v from pt where m = 2024.02M") == [1]
    assert run("addRangePartitions(db, 20 30 40)") == 2
    assert node.reply("INSERT INTO shop.sales VALUES (39, 5, NULL)") == {"affected_rows": 1}
    refused(run, "addRangePartitions(db, 50 60)", "must start with the last bound")


def test_rows_outside_every_partition_are_reported(node, run):
    run(RANGED)
    reply = node.script('loadTable("dfs://shop", `sales).tableInsert(table(1 25 NULL as id, 1 2 3 as v))')
    assert (reply["text"], reply["warnings"]) == (
        "1",
        ["2 rows were not stored: outside every partition of the database"],
    )
    refused(run, "update pt set id = 99", "outside every partition")
    assert rows(run, "select * from pt") == [(1, 1)]


def test_updates_and_upserts_keep_the_order_of_arrival(run):
    run(RANGED + "pt.append!(table(12 7 3 11 7 as id, 1..5 as v)); pt.append!(table(1 10 as id, 6 7 as v))")
    assert column(run, "exec v from pt") == [2, 3, 5, 6, 1, 4, 7]
    run("update pt set v = -v where id in 3 12; delete from pt where v = 4")
    assert column(run, "exec v from pt") == [2, -3, 5, 6, -1, 7]
    assert list(run("tableUpsert(pt, table(7 9 9 10 as id, 20 21 22 NULL as v), true, `id)")) == [1, 3]
    assert column(run, "exec v from pt") == [20, -3, 5, 6, 22, -1, 7]
    run("upsert!(pt, table(2 as id, 0 as v), keyColNames=`id, sortColumns=`v)")
    assert column(run, "exec v from pt") == [-3, 0, 5, 6, 20, 22, -1, 7]


@pytest.mark.parametrize(
    ("engine", "options", "expected"),
    [
        ("TSDB", "sortColumns=`sym`at", [2, 5, 1, 4, 3]),
        ("TSDB", "sortColumns=`sym`at, keepDuplicates=FIRST", [2, 1, 3]),
        ("IOTDB", "sortColumns=`sym`at, keepDuplicates=LAST, latestKeyCache=true", [5, 4, 3]),
        ("PKEY", "primaryKey=`day`sym", [5, 3]),
    ],
)
@pytest.mark.parametrize("at", ["second", "int", "timestamp"])
def test_engines_order_rows_and_keep_duplicates(run, engine, options, expected, at):
    run(f"""
    t = table(2024.01.01 + 0 0 1 0 0 as day, take(`x, 5) as sym, {at}(9 8 1 9 8) as at, 1..5 as v)
    db = database("dfs://ticks", VALUE, 2024.01.01..2024.01.02, engine="{engine}")
    pt = db.createPartitionedTable(t, `pt, `day, {options})
    pt.append!(t[0:3]); flushTSDBCache(); flushPKEYCache(); pt.append!(t[3:5])
    """)
    assert column(run, "exec v from pt") == expected
    assert column(run, "exec top 2 v from pt") == expected[:2]
    assert rows(run, "select first(v), last(v) from pt group by sym") == [("x", expected[0], expected[-1])]
    assert sum(column(run, "exec sum(v) from pt group by at")) == sum(expected)


def test_schema_has_what_clients_read_and_survives_a_restart(node, run):
    run("""
    levels = [database("", VALUE, 2024.01M..2024.02M), database("", HASH, [SYMBOL, 4])]
    t = table(symbol(`p`q) as sym, 2024.03.05T01:00:00.000 + 0 1 as ts, decimal64(1 2, 3) as price)
    db = database("dfs://deep", COMPO, levels, engine="TSDB")
    pt = db.createPartitionedTable(t, `pt, `ts`sym, sortColumns=`sym`ts)
    pt.append!(t); setColumnComment(pt, {price: "net"}); setTableComment(pt, "quotes"); rename!(pt, `ts, `time)
    """)
    node.kill()
    again = node.restart().dolphindb().run
    schema = again('schema(loadTable("dfs://deep", `pt))')
    listed = ["partitionColumnName", "partitionColumnIndex", "partitionType", "partitionColumnType", "sortColumns"]
    assert [list(schema[name]) for name in listed] == [["time", "sym"], [1, 0], [1, 5], [7, 17], ["sym", "time"]]
    assert [str(month) for month in schema["partitionSchema"][0]] == ["2024-01", "2024-02", "2024-03"]
    assert (schema["partitionSchema"][1], schema["engineType"], schema["tableComment"]) == (4, "TSDB", "quotes")
    assert list(schema["colDefs"].iloc[2]) == ["price", "DECIMAL64(3)", 38, 3, "net"]
    assert again('schema(database("dfs://deep")).engineType') == "TSDB"


def test_partitions_are_found_and_dropped(run):
    run("""
    levels = [database("", VALUE, 2024.01.01..2024.01.03), database("", LIST, [`a`b, `c])]
    db = database("dfs://parts", COMPO, levels)
    t = table(2024.01.01T12:00:00 + 86400 * 0 0 1 1 2 2 as ts, `a`c`b`c`a`c as sym, 1..6 as v)
    pt = db.createPartitionedTable(t, `pt, `ts`sym).append!(t)
    dropPartition(db, "/20240101/List1", `pt)
    """)
    assert [run(f'existsPartition("dfs://parts/20240101/List{n}", `pt)') for n in (0, 1)] == [True, False]
    run("dropPartition(db, 2024.01.02, `pt, deleteSchema=true)")
    assert (column(run, "exec v from pt"), run("size(schema(db).partitionSchema[0])")) == ([1, 5, 6], 2)
    refused(run, "dropPartition(db, [date(), [`c]], `pt)", "a null names no partition")
    run("dropPartition(db, [, [`b]], `pt)")
    assert column(run, "exec v from pt") == [6]
    assert run("addValuePartitions(db, 2024.01.03..2024.01.05)") == 2


def test_a_value_with_a_slash_is_its_own_partition(run):
    run("""
    t = table(["A", "A/B", "/B", "B"] as s, 1..4 as v); db = database("dfs://pairs", VALUE, t.s)
    pt = db.createPartitionedTable(t, `pt, `s).append!(t); dropPartition(db, "/A", `pt)
    """)
    refused(run, 'dropPartition(db, "/B", `pt)', "both a path and")
    run('dropPartition(db, "/%2FB", `pt)')
    assert column(run, "exec v from pt") == [2, 4]


def test_an_update_keeps_a_row_among_its_ties_and_off_other_keys(run):
    run("""
    t = table(`a`a`b`a as s, timestamp(5 5 5 5) as ts, 1..4 as v)
    db = database("dfs://ties", VALUE, t.s, engine="TSDB")
    every = db.createPartitionedTable(t, `every, `s, sortColumns=`s`ts).append!(t)
    newest = db.createPartitionedTable(t, `newest, `s, sortColumns=`s`ts, keepDuplicates=LAST).append!(t)
    update every set v = 10 where v = 1; update newest set v = v + 1
    """)
    refused(run, "update newest set s = `b where s = `a", "part of the table's key")
    assert [column(run, f"exec v from {name}") for name in ("every", "newest")] == [[10, 2, 4, 3], [5, 4]]


def test_tables_and_databases_are_listed_renamed_and_dropped(node, run):
    run(RANGED + 'pt.append!(table(1 as id, 2 as v)); db.createTable(pt, "o\\"; DROP TABLE sales; --")')
    assert column(run, "getTables(db)") == ['o"; DROP TABLE sales; --', "sales"]
    run("dropTable(db, getTables(db)[0]); renameTable(db, `sales, `sold)")
    assert column(run, "getClusterDFSTables()") == ["dfs://shop/sold"]
    refused(run, "select * from pt", "not found")
    run('truncate("dfs://shop", `sold)')
    assert node.sql("SELECT count(*) AS n FROM shop.sold") == [{"n": 0}]
    run('createCatalog("firm"); createSchema("firm", "dfs://shop", "retail"); renameSchema("firm", "retail", "r")')
    assert rows(run, 'getSchemaByCatalog("firm")') == [("r", "dfs://shop")]
    run('dropDatabase("dfs://shop")')
    assert column(run, '[existsDatabase("dfs://shop"), existsTable("dfs://shop", `sold)]') == [False, False]
    assert rows(run, 'getSchemaByCatalog("firm")') == []
    run('dropCatalog("firm")')


def test_retention_hides_old_days(run):
    run("""
    t = table(today() - 0 1 30 as day, 1..3 as v)
    db = database("dfs://recent", VALUE, t.day)
    pt = db.createPartitionedTable(t, `pt, `day).append!(t)
    setRetentionPolicy(db, 240)
    """)
    assert (column(run, "exec v from pt"), run("schema(db).retentionHours")) == ([2, 1], 240)
    assert run("db.createPartitionedTable(t, `later, `day).tableInsert(t)") == 2


def test_a_database_on_the_disk_keeps_copies_of_tables(run):
    run('db = database("/nowhere/db"); t = table(3 1 2 as x); saveTable(db, t); saveTable(db, t, `t, true)')
    run("copy = loadTable(db, `t); delete from copy where x = 1")
    assert column(run, 'loadTable("/nowhere/db", `t).x') == [3, 1, 2, 3, 1, 2]
    run("saveTable(db, copy, `t)")
    assert column(run, "loadTable(db, `t).x") == [3, 2, 3, 2]


def test_a_partitioned_table_in_memory(run):
    run("""
    model = keyedTable(`k, 1:0, `k`v, [INT, INT])
    pt = database("", RANGE, 0 5 9).createPartitionedTable(model, `pt, `k)
    pt.append!(table(7 1 9 7 2 as k, 1..5 as v)); update pt set v = 0 where k = 1
    """)
    assert rows(run, "select * from pt") == [(1, 0), (2, 5), (7, 4)]
    assert run("mr(sqlDS(<select * from pt>), size)") == [2, 1]


def test_a_request_with_a_key_writes_once(node, run):
    run(RANGED)
    script = """
    truncate("dfs://shop", `sales); pt = loadTable("dfs://shop", `sales)
    pt.append!(table(1 as id, 1 as v)); update pt set v = v + 10
    """
    for _ in range(2):
        headers = {"Idempotency-Key": "once", "Content-Type": "application/json"}
        assert node.http("POST", "/v1/script", json.dumps({"script": script}).encode(), headers).status == 200
    assert rows(run, "select * from pt") == [(1, 11)]


def test_concurrent_updates_lose_nothing(node, run):
    run(RANGED + "pt.append!(table(1 2 as id, 0 0 as v))")
    script = 'pt = loadTable("dfs://shop", `sales); for (i in 1..10) update pt set v = v + 1 where id = 1'
    threads = [threading.Thread(target=node.script, args=[script]) for _ in range(3)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert rows(run, "select * from pt") == [(1, 30), (2, 0)]


def test_bad_definitions_are_refused(run):
    run(RANGED + 't = table(1 as id, 1.5 as x, `a as s); keyed = database("dfs://keyed", VALUE, 1..2, engine="PKEY")')
    for script, cause in {
        'database("dfs://none")': "not found",
        'database("dfs://shop", HASH, [INT, 2])': "already exists",
        'dropDatabase("dfs://SHOP")': "the database is dfs://shop",
        'saveTable(database("/disk"), t, `t, "yes")': "append must be",
        'database("dfs://x", RANGE, 5 1)': "rising",
        'database("dfs://x", VALUE, 1.5 2.5)': "not DOUBLE",
        'database("dfs://x", HASH, [INT, 0])': "buckets",
        'database("dfs://x", LIST, [1 2, 2 3])': "two lists",
        'database("dfs://x", COMPO, [db])': "2 or 3",
        'database("dfs://x", SEQ, 2)': "SEQ",
        'database("dfs://x", VALUE, 1..2, engine="IMOLTP")': "engine must be",
        "db.createPartitionedTable(t, `a, `s)": "its partitions are of INT",
        "db.createPartitionedTable(t, `a, `id`s)": "needs 1 partition column",
        'db.createPartitionedTable(t, `a, "abs(id)")': "by the call",
        "db.createPartitionedTable(t, `a, `id, sortColumns=`s)": "not OLAP",
        'db.createPartitionedTable(t, `a, `id, encryptMode="aes_128_ctr")': "not encrypted",
        "db.createPartitionedTable(t, `sales, `id)": "already exists",
        "keyed.createPartitionedTable(t, `a, `id, primaryKey=`s)": "must include the partition column",
        "dropColumns!(pt, `id)": "cannot be dropped",
        "addColumn(pt, `V, INT)": "already a column",
        "dropPartition(db, 99, `sales)": "outside every partition",
        "setRetentionPolicy(db, 24)": "not partitioned by date",
        "pt.append!(t)": "has 2 columns",
    }.items():
        refused(run, script, cause)
