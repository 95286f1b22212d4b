"""Subscriptions on a node: they outlive their session, write to stored tables, and end in order."""

from harness import wait_until

SETUP = """
share streamTable(1:0, `n`tag, [INT, SYMBOL]) as feed
go
database("dfs://kept", HASH, [INT, 2]).createPartitionedTable(feed[0:0], `log, `n)
"""
STORED = "exec count(*) from loadTable('dfs://kept', `log)"


def test_a_subscription_fills_a_stored_table_after_its_session_has_ended(make_node):
    node = make_node().start()
    creator = node.dolphindb()
    creator.run(SETUP + "subscribeTable(, `feed, `store, 0, loadTable('dfs://kept', `log), userId='admin')")
    creator.close()
    run = node.dolphindb().run
    for first in range(0, 50, 10):
        run(f"feed.tableInsert({first} + 1..10, take(`x, 10))")
    wait_until(lambda: run("getStreamingStat().subWorkers.processedMsgCount[0]") == 50)
    assert list(run("exec n from loadTable('dfs://kept', `log) order by n")) == list(range(1, 51))


def test_a_stopping_node_stores_the_rows_that_wait_for_a_batch(make_node):
    node = make_node().start()
    node.script(SETUP + "subscribeTable(, `feed, `store, 0, loadTable('dfs://kept', `log), false, 1000, 3600)")
    node.script("feed.tableInsert(1 2 3, `x`y`z)")
    assert node.script(STORED)["text"] == "0"
    assert node.stop() == 0
    assert node.start().script(STORED)["text"] == "3"
