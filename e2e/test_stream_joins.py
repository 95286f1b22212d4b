"""Join engines on a node: fed by subscriptions, across a crash, beside stored tables, and short of memory."""

import shutil
import struct
import zlib

import numpy as np
import pandas as pd
import pytest

from harness import REPOSITORY, SqlError, wait_until

# Never replace it: every later release must restore it.
VERSION_1 = REPOSITORY / "e2e/stored/paired.v1.snapshot"


def text(node, script):
    return node.script(script)["text"]


def test_subscribed_streams_join_as_in_pandas(ddb):
    random = np.random.default_rng(6)

    def ticks(rows, column):
        at = np.sort(random.integers(0, 2000, rows))
        return pd.DataFrame({"at": at, "pair": random.choice(["eur", "yen", "chf"], rows), column: random.random(rows)})

    fills = ticks(900, "qty")
    rates = pd.concat([ticks(1500, "rate"), pd.DataFrame({"at": [9999], "pair": ["eur"], "rate": [0.0]})])
    ddb.run("""
        share streamTable(1:0, `at`pair`qty, [LONG, SYMBOL, DOUBLE]) as fills
        share streamTable(1:0, `at`pair`rate, [LONG, SYMBOL, DOUBLE]) as rates
        share table(1:0, `at`pair`worth, [LONG, SYMBOL, DOUBLE]) as worths
        e = createAsofJoinEngine("worth", fills, rates, worths, <qty * rate>, `pair, `at, sortByTime=true)
        subscribeTable(tableName="fills", actionName="left", handler=appendForJoin{e, true}, hash=0)
        subscribeTable(tableName="rates", actionName="right", handler=getRightStream(e), hash=1)
    """)
    for part in range(10):
        ddb.run("tableInsert{fills}", fills[part * 90 : (part + 1) * 90])
        ddb.run("tableInsert{rates}", rates[part * 160 : (part + 1) * 160])
    wait_until(lambda: ddb.run("worths.rows()") == len(fills))
    got, wanted = ddb.run("worths"), pd.merge_asof(fills, rates, on="at", by="pair")
    assert list(got["pair"]) == list(wanted["pair"])
    np.testing.assert_array_equal(got["worth"], wanted["qty"] * wanted["rate"])


def resumed_join(folder):
    return f"""
        enableTableShareAndPersistence(streamTable(1:0, `at`pump, [INT, INT]), "alarms", asynWrite=false)
        enableTableShareAndPersistence(streamTable(1:0, `at`pump`bar, [INT, INT, INT]), "readings", asynWrite=false)
        share table(1:0, `at`pump`total, [INT, INT, LONG]) as totals
        go
        e = createWindowJoinEngine("around", alarms, readings, totals, -100:0, <sum(bar)>, `pump, `at,
            snapshotDir="{folder}", snapshotIntervalInMsgCount=4)
        for (side in [("alarms", getLeftStream(e)), ("readings", getRightStream(e))])
            subscribeTable(tableName=side[0], actionName="join", offset=getSnapshotMsgId(side[1]) + 1, handler=side[1])
    """


def test_each_side_resumes_from_its_own_offset_after_a_kill(make_node, tmp_path):
    node = make_node().start()
    node.script(resumed_join(tmp_path))
    ids = 'e = getStreamEngine("around"); getSnapshotMsgId:E([getLeftStream(e), getRightStream(e)])'
    node.script("insert into readings values (1 2 3, 7 7 7, 1 10 100)")
    wait_until(lambda: text(node, "getStreamEngineStat().WindowJoinEngine.rightTableNumRows") == "[3]")
    node.script("insert into alarms values (5, 7)")
    wait_until(lambda: text(node, ids) == "[0,2]")
    node.script("insert into readings values (4, 7, 1000); insert into alarms values (6, 7)")

    node.restart().script(resumed_join(tmp_path))
    node.script("insert into readings values (9, 7, 0)")
    wait_until(lambda: int(text(node, "totals.rows()")) >= 2)
    assert text(node, "[totals.total, getStreamEngineStat().WindowJoinEngine.numDroppedRows]") == "([1111,1111],[0])"


def paired(folder):
    """The fixture's engine got the left rows (1, a, 10) and (5, a, 20), and the right (0, a, 0.5) and (4, a, 2)."""
    return f"""
        fills = table(1:0, `at`pair`qty, [INT, SYMBOL, INT])
        rates = table(1:0, `at`pair`rate, [INT, SYMBOL, DOUBLE])
        out = table(1:0, `at`pair`worth, [INT, SYMBOL, DOUBLE])
        e = createAsofJoinEngine("paired", fills, rates, out, <qty * rate>, `pair, `at,
            snapshotDir="{folder}", snapshotIntervalInMsgCount=4)
    """


def test_a_state_of_version_1_is_restored_and_a_newer_one_refused(ddb_node, tmp_path):
    whole = VERSION_1.read_bytes()
    one = b"\x05\x00" + struct.pack("<q", 1)
    at = whole.index(one, whole.index(b"right\x00"))
    body = whole[12:at] + b"\x05\x00" + struct.pack("<q", 2) + whole[at + len(one) :]
    (tmp_path / "paired.snapshot").write_bytes(whole[:8] + struct.pack("<I", zlib.crc32(body)) + body)
    with pytest.raises(SqlError, match=r"state has version 2.*upgrade"):
        ddb_node.script(paired(tmp_path))

    shutil.copy(VERSION_1, tmp_path / "paired.snapshot")
    late_and_releasing = "appendForJoin(e, true, (3, `a, 1)); appendForJoin(e, false, (6, `a, 9.0))"
    result = "[out.worth, exec numDroppedRows from getStreamEngineStat().AsofJoinEngine where name = `paired]"
    assert text(ddb_node, f"{paired(tmp_path)}\n{late_and_releasing}\n{result}") == "([40],[1])"


def test_a_lookup_follows_a_stored_table_after_its_session_has_ended(ddb_node):
    ddb_node.script("""
        db = database("dfs://shop", VALUE, 1..3)
        list = table(1 2 as item, 10 20 as cents)
        db.createDimensionTable(list, `prices).append!(list)
        sold = db.createPartitionedTable(table(1:0, `item`total, [INT, INT]), `sold, `item)
        sales = table(1:0, `item`units, [INT, INT])
        createLookupJoinEngine("till", sales, loadTable("dfs://shop", `prices), sold, <units * cents>, `item,
            checkTimes=50ms)
    """)
    ddb_node.script('loadTable("dfs://shop", `prices).append!(table(3 as item, 30 as cents))')
    wait_until(lambda: text(ddb_node, "getStreamEngineStat().LookupJoinEngine.rightTableNumRows") == "[3]")
    ddb_node.script('appendForJoin(getStreamEngine("till"), true, (1 3, 2 2)); dropStreamEngine("till")')
    assert text(ddb_node, 'exec total from loadTable("dfs://shop", `sold) order by item') == "[20,60]"


def test_a_side_that_waits_alone_is_refused_until_the_other_comes(make_node):
    node = make_node("--memory-limit", "64MiB").start()
    node.script("""
        ticks = table(1:0, `at`pair`px, [LONG, INT, DOUBLE])
        share table(1:0, `at`pair`px, [LONG, INT, DOUBLE]) as out
        createAsofJoinEngine("lonely", ticks, ticks, out, <px>, `pair, `at)
    """)
    engine = 'getStreamEngine("lonely")'
    rows = "table(round * 500l + 0..499 as at, take(1, 500) as pair, take(1.0, 500) as px)"
    with pytest.raises(SqlError, match=r"the left side already holds \d+ rows for right rows.*out of memory"):
        node.script(f"for (round in 0:20000) appendForJoin({engine}, true, {rows})")
    held = int(text(node, "getStreamEngineStat().AsofJoinEngine.leftTableNumRows[0]"))
    assert held > 50_000
    node.script(f"appendForJoin({engine}, false, (100000000, 1, 0.0))")
    assert text(node, f"eqObj(out.at, long(0..{held - 1}))") == "true"
    node.script(f"round = 20000; appendForJoin({engine}, true, {rows})")
    assert text(node, "getStreamEngineStat().AsofJoinEngine.numDroppedRows") == "[0]"
