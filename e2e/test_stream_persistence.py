"""Persisted streams on one node: what a restart keeps, and what is refused."""

import json

import pytest

from harness import SqlError, wait_until
from s3_proxy import Effect, Relay, S3Proxy

PLAIN = "streamTable(1:0, `n`tag, [LONG, SYMBOL])"
EVERY_TYPE = """
def ragged(type, a, b): array(type, 0, 3).append!([a, b, a[0:1]])
rows = table([true, NULL, false] as b, ['a', NULL, 127c] as c, [1h, NULL, -32767h] as h, [2, NULL, -2147483647] as i,
    [3l, NULL, 9223372036854775807l] as l, [1.5f, NULL, -0.25f] as f, [0.1, NULL, 1e300] as d,
    [2031.02.03, NULL, 1901.01.01] as day, [2031.02M, NULL, 1901.01M] as mon, [10:30m, NULL, 23:59m] as mi,
    [10:30:05, NULL, 00:00:00] as sec, [10:30:05.007, NULL, 23:59:59.999] as tm,
    [10:30:05.000000007, NULL, 00:00:00.000000001] as nt, datehour([5, NULL, -5]) as dh, datetime([5, NULL, -5]) as dt,
    timestamp([5, NULL, -5]) as ts, nanotimestamp([5, NULL, -5]) as nts, symbol(["é", "", "z"]) as sym,
    ["a b", "", "日本"] as str, blob(["xy", "", "z"]) as bl, decimal32([1.25, NULL, -3], 2) as d32,
    decimal64([1.25, NULL, -3], 9) as d64, decimal128([1.25, NULL, -3], 30) as d128,
    uuid(["0a1b2c3d-0000-4000-8000-00000000000f", "", "ffffffff-0000-4000-8000-000000000001"]) as id,
    ipaddr(["10.1.2.3", "", "::1"]) as ip, complex([1, NULL, 0], [-2, NULL, 0]) as z,
    ragged(INT[], [1, NULL, 3], int([])) as ints, ragged(BOOL[], [true, NULL], [false]) as flags,
    ragged(DECIMAL64(2)[], [1.25, NULL], [2.5]) as sums, ragged(DATE[], [2031.02.03, NULL], [2031.02.04]) as days)
"""


def enable(name, options="", table=PLAIN):
    return f"enableTableShareAndPersistence({table}, `{name}{options and ', '}{options})\ngo\n"


def add(name, first, count):
    return f"{name}.append!(table(long({first} + til({count})) as n, take(`x`y, {count}) as tag))\n"


def delivered(run, name, offset, count, more=""):
    """The values of `n` that a new subscription gets, once there are `count`."""
    run(f"share table(1:0, `n`tag, [LONG, SYMBOL]) as got; go; subscribeTable(, `{name}, `a, {offset}, got{more})")
    wait_until(lambda: run("size(got)") >= count)
    run(f"unsubscribeTable(, `{name}, `a, false)")
    return list(run("got.n"))


def test_a_killed_node_keeps_rows_offsets_and_keys(make_node):
    node = make_node().start()
    keyed = "keyedStreamTable(`n, 1:0, `n`tag, [LONG, SYMBOL])"
    streams = enable("s", "cacheSize=1000, preCache=10") + enable("k", "preCache=0", keyed)
    run = node.dolphindb().run
    run(streams + add("s", 0, 4000) + add("s", 4000, 900) + add("k", 0, 5))
    node.sql("FLUSH TABLE __streams.s")
    run(add("s", 4900, 100))
    assert delivered(run, "s", 0, 5000, ", persistOffset=true") == list(range(5000))
    assert run("size(s)") <= 1000
    run(add("s", 5000, 3))

    run = node.restart().dolphindb().run
    assert run("exec name from getStreamTables(1) where not loaded order by name").tolist() == ["k", "s"]
    run(streams)
    meta = run("getPersistenceMeta(s)")
    assert [meta[key] for key in ("totalSize", "sizeOnDisk", "sizeInMemory", "memoryOffset")] == [5003, 5003, 10, 4993]
    assert delivered(run, "s", -2, 3, ", persistOffset=true") == [5000, 5001, 5002]
    assert delivered(run, "s", 3990, 1013) == list(range(3990, 5003))
    run(add("k", 3, 4))
    assert list(run("k.n")) == list(range(7))
    assert node.sql("SELECT count(*) AS rows FROM __streams.s WHERE __offset = n") == [{"rows": 5003}]
    plan = json.dumps(node.sql("EXPLAIN SELECT n FROM __streams.s WHERE __offset >= 70 AND __offset < 90"))
    assert "70..89" in plan


def test_every_type_comes_back_from_the_log_and_from_files(make_node):
    node = make_node().start()
    opened = EVERY_TYPE + enable("s", table="streamTable(1:0, rows.columnNames(), schema(rows).colDefs.typeString)")
    node.script(opened + "s.append!(rows)")
    for _ in range(2):
        same = node.restart().script(opened + "rows.columnNames()[not each(eqObj, s.values(), rows.values())]")
        assert same["text"] == "[]"
        node.sql("FLUSH TABLE __streams.s")


def test_a_clean_stop_stores_the_queue_of_asynchronous_writes(make_node):
    node = make_node().start()
    run = node.dolphindb().run
    run(enable("s", "asynWrite=true") + "for (i in 0:500) insert into s values (i, `x)")
    assert run("size(s)") == 500
    run("addColumn(s, `more, INT); for (i in 500:3000) insert into s values (i, `x, 1)")
    assert node.stop() == 0
    counts = node.start().sql("SELECT count(*) AS rows, sum(more) AS more FROM __streams.s WHERE __offset = n")
    assert counts == [{"rows": 3000, "more": 2500}]


@pytest.mark.parametrize("is_asynchronous", [False, True])
def test_a_resent_request_is_stored_once(make_node, is_asynchronous):
    node = make_node().start()
    opened = enable("s", f"asynWrite={str(is_asynchronous).lower()}")

    def send(key):
        body = json.dumps({"script": add("s", 0, 2) + add("s", 2, 1) + "size(s)"})
        return node.http("POST", "/v1/script", body, {"Idempotency-Key": key}).json()["text"]

    node.script(opened)
    assert [send("one"), send("one"), send("two")] == ["3", "3", "6"]
    if not is_asynchronous:
        node.restart().script(opened)
        assert [send("two"), send("three")] == ["6", "9"]


def test_offsets_go_on_after_expiry_and_a_clear(make_node):
    node = make_node().start()
    streams = enable("brief", "retentionMinutes=0.002") + enable("s") + enable("paused")
    run = node.dolphindb().run
    run(streams + add("brief", 0, 40) + add("s", 0, 30) + add("paused", 0, 2))
    node.sql("FLUSH TABLE __streams.brief")
    run("clearTablePersistence(s); disableTablePersistence(paused);" + add("s", 30, 1) + add("paused", 2, 1))
    assert [run("size(s)"), run("size(paused)")] == [31, 3]
    wait_until(lambda: run("getPersistenceMeta(brief).diskOffset") == 40)
    wait_until(lambda: not list(node.data_dir.glob("tables/*/*/data/*.parquet")))

    run = node.restart().dolphindb().run
    run(streams + add("s", 30, 2))
    assert list(run("each(t -> getPersistenceMeta(t).totalSize, [brief, s, paused])")) == [40, 32, 2]
    assert delivered(run, "s", -3, 2) == [30, 31]
    with pytest.raises(RuntimeError, match="30"):
        run("subscribeTable(, `s, `early, 29, got)")


def test_dropping_a_stream_deletes_its_rows_and_saved_offsets(ddb, ddb_node):
    ddb.run(enable("gone") + add("gone", 0, 4))
    delivered(ddb.run, "gone", 0, 4, ", persistOffset=true")
    ddb.run("subscribeTable(, `gone, `holding, -1, got)")
    with pytest.raises(RuntimeError, match="still has the subscription"):
        ddb.run("dropStreamTable(`gone)")
    assert ddb.run("getPersistenceMeta(gone).sizeOnDisk") == 4
    ddb.run("unsubscribeTable(, `gone, `holding); dropStreamTable(`gone)")
    assert ddb_node.sql("SELECT * FROM __streams.__offsets") == []
    assert ddb.run(enable("gone") + "getPersistenceMeta(gone).totalSize") == 0
    ddb.run("undef(`gone, SHARED)")
    with pytest.raises(RuntimeError, match="force=true"):
        ddb.run("dropStreamTable(`gone)")
    assert not ddb.run("dropStreamTable(`gone, true); existsStreamTable(`gone)")
    assert list(ddb.run("getClusterDFSDatabases()")) == ["dfs://public"]


def test_enabling_again_keeps_one_stream(ddb):
    ddb.run(f"first = {PLAIN};" + enable("twice", table="first") + add("first", 0, 2))
    ddb.run(enable("twice") + add("first", 2, 1))
    ddb.run("share table(1:0, `n`tag, [LONG, SYMBOL]) as followed; go; subscribeTable(, `twice, `a, 0, followed)")
    ddb.run(f"second = {PLAIN}; enableTableShareAndPersistence(table=second, tableName=`twice);" + add("second", 3, 1))
    assert list(ddb.run("twice.n")) == [0, 1, 2, 3]
    with pytest.raises(RuntimeError, match="has moved"):
        ddb.run(add("first", 5, 1))
    wait_until(lambda: list(ddb.run("followed.n")) == [0, 1, 2, 3])
    ddb.run(f"share {PLAIN} as twice; go; enableTablePersistence(twice);" + add("twice", 4, 1))
    with pytest.raises(RuntimeError, match="taken this one's place"):
        ddb.run(
            f"unused = {PLAIN}; enableTableShareAndPersistence([unused][0], `twice);" + enable("twice", table="unused")
        )
    assert list(ddb.run("twice.n")) == [0, 1, 2, 3, 4]


@pytest.mark.parametrize(
    ("script", "message"),
    [
        (enable("held", table="streamTable(1:0, `n`tag, [INT, SYMBOL])"), r"\(n LONG, tag SYMBOL\).*\(n INT, "),
        (enable("held", table="keyedStreamTable(`n, 1:0, `n`tag, [LONG, SYMBOL])"), r"no key.*the key \(n\)"),
        (enable("HELD"), "in another case"),
        (enable("other", table="held"), "already persisted as 'held'"),
        (enable("other", table="streamTable(1..2 as n)"), "must be empty"),
        (enable("other", table="table(1:0, [`n], [INT])"), "stream table"),
        (enable("other", table="streamTable(1:0, [`n], [ANY])"), "column 'n'.*ANY"),
        (enable("other", "flushMode=2"), "0 or 1"),
        (enable("other", "retentionMinutes=-1"), "positive"),
        (f"enableTablePersistence({PLAIN})", "must be shared"),
        (f"getPersistenceMeta({PLAIN})", "not persisted"),
        (
            enable("months", "asynWrite=true", "streamTable(1:0, [`m], [MONTH])")
            + "months.append!(table(month([2000000000]) as m))",
            "column 'm'.*beyond",
        ),
    ],
)
def test_what_cannot_be_persisted_is_refused(ddb_node, script, message):
    ddb_node.script(enable("held"))
    with pytest.raises(SqlError, match=message):
        ddb_node.script(script)
    assert ddb_node.script("existsStreamTable(`other)")["text"] in ("0", "false")


def test_only_the_stream_changes_its_stored_rows(make_node):
    node = make_node().start()
    node.script(enable("s") + add("s", 0, 3))
    delivered(node.dolphindb().run, "s", 0, 3, ", persistOffset=true")
    for statement in [
        "INSERT INTO __streams.s SELECT * FROM __streams.s",
        "UPDATE __STREAMS.S SET n = 0",
        "DELETE FROM __streams.s WHERE n = 2",
        "TRUNCATE TABLE __streams.s",
        "TRUNCATE TABLE __streams.__offsets",
        "ALTER TABLE __streams.s DROP COLUMN tag",
        "ALTER TABLE __streams.s RENAME TO other",
        "CREATE OR REPLACE TABLE __streams.s (n INT)",
        "DROP TABLE __streams.s",
        "DROP DATABASE __Streams CASCADE",
    ]:
        with pytest.raises(SqlError, match="only be read.*dropStreamTable"):
            node.sql(statement)
    for script in [
        "t.append!(select * from t)",
        "update t set n = 0",
        "delete from t",
        "addColumn(t, `more, INT)",
        "truncate(url, `s)",
        "dropTable(database(url), `s)",
        "dropDatabase(url)",
    ]:
        with pytest.raises(SqlError, match="only be read.*dropStreamTable"):
            node.script(f"url = 'dfs://__streams'; t = loadTable(url, `s); {script}")
    rows = node.arrow("SELECT * FROM __streams.s")
    for mode in ["append", "replace"]:
        with node.adbc() as link, link.cursor() as cursor, pytest.raises(Exception, match="only be read"):
            cursor.adbc_ingest("s", rows, mode, db_schema_name="__streams")
    node.sql("COMPACT TABLE __streams.s")
    assert node.arrow("SELECT * FROM __streams.s") == rows
    assert node.script("[getDFSDatabases(), getDFSTables()].flatten()")["text"] == '["dfs://public"]'
    node.script("dropStreamTable(`s)")
    node.sql("DROP DATABASE __streams CASCADE")


def test_a_users_database_of_the_same_name_stays_the_users(make_node):
    node = make_node().start()
    node.sql("CREATE DATABASE __Streams; CREATE TABLE __streams.mine (n INT)")
    run = node.dolphindb().run
    run(enable("s") + add("s", 0, 2) + "undef(`s, SHARED)")
    assert list(run("getStreamTables().name")) == ["s"]
    assert not run("existsStreamTable(`mine)")
    with pytest.raises(RuntimeError, match="already has a table"):
        run(enable("mine"))
    run(f"share {PLAIN} as mine; dropStreamTable(`mine, true)")
    assert "dfs://__Streams/mine" in run("getDFSTables()")
    assert node.sql("INSERT INTO __streams.mine VALUES (7); SELECT n FROM __streams.mine") == [{"n": 7}]


class Denying(Relay):
    """Delivers a request, and answers with an error that is not worth a retry."""

    def disturb(self, rule, body):
        self.deliver(body)
        self.answer((403, [], b"<Error><Code>AccessDenied</Code></Error>"))


@pytest.mark.parametrize("is_asynchronous", [False, True])
def test_a_write_of_unknown_outcome_leaves_no_gap_and_no_double(make_node, s3, bucket, request, is_asynchronous):
    proxy = S3Proxy(s3.port, "")
    proxy.RequestHandlerClass = Denying
    request.addfinalizer(proxy.close)
    node = make_node("--object-store", bucket.url, env=proxy.env).start()
    node.script(enable("s", f"asynWrite={str(is_asynchronous).lower()}") + add("s", 0, 2) + "size(s)")
    # The put takes effect, and neither its reply nor reading it back says so.
    with proxy.fault(Effect.ERROR_AFTER, path="/log/"), pytest.raises(SqlError, match="AccessDenied"):
        node.script(add("s", 2, 3) + "size(s);" + add("s", 99, 1))
    wait_until(lambda: node.script("size(s)")["text"] == "5")
    wait_until(lambda: node.script(f"try {{ {add('s', 5, 1)} }} catch (refused) {{}}; size(s)")["text"] == "6")
    assert node.script("s.n")["text"] == "[0,1,2,3,4,5]"
    assert node.sql("SELECT __offset AS at, n FROM __streams.s ORDER BY 1") == [{"at": n, "n": n} for n in range(6)]


def test_rows_that_several_threads_write_get_one_offset_each(ddb, ddb_node):
    ddb.run(enable("raced", "cacheSize=1000"))
    ddb.run("""
        def writeMany(first) { for (i in 0:20) insert into raced values (first + 40 * i + til(40), take(`x, 40)) }
        jobs = each(first -> submitJob("writer", "", writeMany, first), 800 * til(4))
        for (job in jobs) getJobReturn(job, true)
    """)
    seen = delivered(ddb.run, "raced", 0, 3200)
    assert sorted(seen) == list(range(3200))
    assert ddb_node.arrow("SELECT n FROM __streams.raced ORDER BY __offset")["n"].to_pylist() == seen
