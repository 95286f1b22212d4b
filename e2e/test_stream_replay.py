"""Replay of stored tables, and its BLOBs as DolphinDB's client reads them."""

from decimal import Decimal

import dolphindb
import pytest

from harness import SqlError, wait_until

HISTORY = """
setRandomSeed(11)
db = database("dfs://history", HASH, [SYMBOL, 3])
trades = table(rand(`p`q`r`s, 900) as sym, 2031.03.02 + rand(3, 900) as day, second(rand(86400, 900)) as at,
    0..899 as n)
quotes = select sym, concatDateTime(day, at) + rand(5, 900) as ts, n + 1000 as n from trades
storedTrades = db.createPartitionedTable(trades, `trades, `sym).append!(trades)
storedQuotes = db.createPartitionedTable(quotes, `quotes, `sym).append!(quotes)
"""


def test_data_sources_that_are_cut_differently_merge_by_time(ddb):
    ddb.run(HISTORY)
    ddb.run("""
        cuts = 06:00:00 18:00:00
        byParts = replayDS(<select concatDateTime(day, at) as ts, n from storedTrades>, `day, `at, cuts)
        byDays = replayDS(<select ts, n from storedQuotes where date(ts) < 2031.03.04>, `ts)
        oneColumn = replayDS(<select ts, n from storedQuotes where date(ts) < 2031.03.04>, `ts, `ts, [12:00m])
        out = table(1:0, `ts`n, [DATETIME, INT])
        replay([byParts, byDays, oneColumn], out, `ts, sortColumns=`n)
        early = select ts, n from quotes where date(ts) < 2031.03.04
        all = unionAll([(select concatDateTime(day, at) as ts, n from trades), early, early], false)
    """)
    assert list(ddb.run("each(size, [byParts, byDays, oneColumn])")) == [9, 2, 4]
    assert list(ddb.run("out.n")) == list(ddb.run("exec n from all order by ts, n"))
    assert ddb.run("all(mr(byParts, part -> isSorted(part.ts)))")
    with pytest.raises(RuntimeError, match="times that rise"):
        ddb.run("replayDS(<select * from storedTrades>, `day, `at, reverse(cuts))")


def test_the_clients_deserializer_reads_mixed_rows(ddb, ddb_node):
    ddb.run("""
        share table(timestamp(1 3) as at, symbol(`p`q) as sym, decimal64(1.25 -2, 2) as price,
                    arrayVector(2 3, 7 8 9) as sizes) as orders
        share table(timestamp([2]) as at, ["é"] as note, [0.5] as level, decimal128([-7.5], 20) as wide) as alerts
        share streamTable(1:0, `at`kind`body, [TIMESTAMP, SYMBOL, BLOB]) as mixed
        go
        replay(dict(`order`alert, [orders, alerts]), `mixed, `at)
    """)
    got, session = [], ddb_node.dolphindb()
    session.enableStreaming()
    reader = dolphindb.streamDeserializer({"order": "orders", "alert": "alerts"}, ddb)
    session.subscribe(*ddb_node.dolphindb_addr, got.append, "mixed", "reader", 0, streamDeserializer=reader)
    try:
        wait_until(lambda: len(got) == 3)
    finally:
        session.unsubscribe(*ddb_node.dolphindb_addr, "mixed", "reader")
        session.close()
    assert [row[0].astype("int64") for row in got] == [1, 2, 3]
    assert [got[0][1:3], got[2][1:3]] == [["p", Decimal("1.25")], ["q", Decimal("-2.00")]]
    assert [list(got[0][3][0]), list(got[2][3][0])] == [[7, 8], [9]]
    assert [got[0][4], got[1][1:]] == ["order", ["é", 0.5, Decimal("-7.5"), "alert"]]


def test_a_waiting_replay_can_be_stopped(ddb_node):
    script = "t = table(2031.03.02 2032.03.02 as day); share t[0:0] as slow; go; replay(t, slow, `day, , 1, false)"
    with pytest.raises(SqlError, match="time"):
        ddb_node.script(script, parameters="?timeout=500ms")
    assert ddb_node.script("size(slow)")["text"] == "1"
