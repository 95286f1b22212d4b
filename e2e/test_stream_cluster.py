"""Shared tables, streams and engines through any node of a cluster, and what becomes of them when their node fails."""

import json
import re
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from pyarrow.flight import FlightCallOptions, Ticket

from cluster import Cluster, eventually
from cluster_checks import QUICK, wait_until_expelled
from harness import SqlError, wait_until
from stores import Folder
from subscribers import EventStream

COLUMNS = "1:0, `site`n, [SYMBOL, LONG]"


@pytest.fixture(scope="module")
def nodes(tmp_path_factory):
    folder = tmp_path_factory.mktemp("streams")
    with Cluster(folder, Folder(folder / "store"), *QUICK) as cluster:
        yield cluster.start(controllers=1, data=2, compute=1)


def run(node, script):
    """The last value as text. Each node has one session."""
    return node.script(script, "test")["text"].strip()


def numbers(node, table):
    return [row["n"] for row in node.script(f"select n from {table}", "test")["rows"]]


def add(node, table, first, last):
    run(node, f"n = {first}..{last}; tableInsert({table}, table(take(`a`b, size(n)) as site, n))")


def fails(node, script, cause):
    with pytest.raises(SqlError, match=cause):
        run(node, script)


def follow(node, stream, copy, more=""):
    run(node, f"share table({COLUMNS}) as {copy}")
    run(node, f"subscribeTable(tableName=`{stream}, actionName=`{copy}, offset=0, handler={copy}{more})")


def wait_for(node, table, expected):
    def check():
        assert numbers(node, table) == list(expected)

    eventually(check)


def has_open(node, name):
    return run(node, f"defined(`{name}, SHARED)") == "true"


def test_a_shared_table_is_read_and_appended_to_through_other_nodes(nodes):
    holder, other = nodes["data1"], nodes.compute
    run(holder, "share keyedTable(`k, 1:0, `k`at`cost`sizes, [INT, DATE, DECIMAL64(2), INT[]]) as plain")
    rows = "table(1 2 3 as k, 2031.05.06 + 0..2 as at, 1.5 2.5 3.5 as cost, arrayVector(1 3 4, 6..9) as sizes)"
    assert other.script(f"plain.append!({rows})")["rows"] == []
    assert run(other, "tableInsert(`plain, select * from plain where k = 2)") == "0"
    for script in [
        "plain",
        "schema(plain)",
        "typestr(plain)",
        "size(objByName(`plain))",
        "select count(*) from plain where at > 2031.05.06",
        "typestr(exec count(*) from plain)",
        "select top 0 * from plain",
        "select top 1 k, sizes from plain where cost > 2",
        "select sum(cost) from plain where k % 2 = 1 group by at",
        "select * from table(2 5 as k) where k in (exec k from plain)",
    ]:
        assert run(other, script) == run(holder, script), script
    fails(other, "update plain set cost = 0", "'plain' is on data1")
    fails(other, "select nowhere from plain", "unrecognized column name 'nowhere'")
    fails(other, "nowhere", "Cannot recognize the token nowhere")
    assert run(other, "existsStreamTable(`plain) || defined(`plain, SHARED)") == "false"


def test_a_count_a_schema_and_a_filter_do_not_fetch_the_rows(nodes):
    # All of its rows would be more than one message holds.
    run(nodes["data1"], "share table(1..3000 as n, take(string(repeat('xy', 50000)), 3000) as wide) as bulky")
    assert (
        run(nodes.compute, "[size(bulky), exec count(*) from bulky, size(select top 0 * from bulky)]")
        == "[3000,3000,0]"
    )
    assert run(nodes.compute, "schema(bulky).colDefs.name") == '["n","wide"]'
    assert run(nodes.compute, "strlen(exec wide from bulky where n = 7)") == "[100000]"
    run(nodes["data1"], "undef(`bulky, SHARED)")


def test_each_node_keeps_its_own_table_of_a_name(nodes):
    run(nodes.compute, "def own() { if (!defined(`mine, SHARED)) share(table([getNodeAlias()] as who), `mine) }")
    run(nodes.compute, "pnodeRun(own, `data1`data2)")
    assert [run(node, "mine.who[0]") for node in nodes.data] == ["data1", "data2"]
    fails(nodes.compute, "mine", r"several nodes \(data1, data2\)")
    run(nodes["data1"], "undef(`mine, SHARED)")
    assert run(nodes.compute, "mine.who[0]") == "data2"


def test_a_stream_is_followed_and_dropped_through_other_nodes(nodes):
    holder, writer, reader = nodes["data1"], nodes["data2"], nodes.compute
    assert run(reader, "existsStreamTable(`live)") == "false"
    run(holder, f"share streamTable({COLUMNS}) as live")
    assert run(reader, "existsStreamTable(`live)") == "true"
    run(writer, "setStreamTableFilterColumn(live, `site); held = live")
    follow(reader, "live", "whole")
    follow(reader, "live", "odd", ", server=`data1, filter=[`a]")
    fails(reader, "subscribeTable(`data2, `live, `none, 0, whole)", "data2 shares no stream table 'live'")
    add(writer, "live", 1, 4)
    add(reader, "live", 5, 6)
    wait_for(reader, "whole", range(1, 7))
    wait_for(reader, "odd", [1, 3, 5])

    run(writer, "dropStreamTable(`live)")
    assert run(holder, "existsStreamTable(`live)") == "false"
    run(holder, f"share streamTable({COLUMNS}) as live")
    add(writer, "live", 11, 30)
    fails(writer, "held.tableInsert(`a, 0)", "dropped, or replaced")
    wait_until(lambda: run(reader, "getStreamingStat().subWorkers").count("dropped") == 2)
    assert numbers(reader, "whole") == list(range(1, 7))


def test_the_python_client_subscribes_through_another_node(nodes):
    run(nodes["data1"], f"share streamTable({COLUMNS}) as outward")
    session, seen = nodes.compute.dolphindb(), []
    session.enableStreaming()
    address = nodes.compute.dolphindb_addr
    session.subscribe(*address, lambda row: seen.append(row[1]), "outward", "client", offset=0)
    add(nodes["data2"], "outward", 1, 5)
    wait_until(lambda: len(seen) == 5)
    session.unsubscribe(*address, "outward", "client")
    session.close()
    assert seen == [1, 2, 3, 4, 5]


def test_engines_take_rows_and_events_through_other_nodes(nodes):
    holder, other = nodes["data1"], nodes.compute
    event = "class Knock { n :: LONG\n def Knock(n_) { n = n_ } }"
    run(holder, event)
    run(
        holder,
        f"""
        shape = table({COLUMNS}); totals = table({COLUMNS}); pairs = table(1:0, `site`n`m, [SYMBOL, LONG, LONG])
        createReactiveStateEngine(`running, <cumsum(n)>, shape, totals, `site)
        createLookupJoinEngine(`paired, shape, table(1:0, `site`m, [SYMBOL, LONG]), pairs, <[n, m]>, `site)
        share table({COLUMNS}) as knocks
        class Door : CEPMonitor {{
            def Door() {{}}
            def note(knock) {{ objByName(`knocks).tableInsert(`a, knock.n) }}
            def onload() {{ addEventListener(note, `Knock) }}
        }}
        createCEPEngine(`door, <Door()>, table(1:0, `kind`body, [STRING, BLOB]), [Knock])
        """,
    )
    run(other, "running = getStreamEngine(`running)")
    add(other, "running", 1, 4)
    run(other, "appendMsg(running, table(`a`b as site, 5 6 as n), 41)")
    assert numbers(holder, "totals") == [1, 2, 4, 6, 9, 12]
    run(
        other,
        "getRightStream(`paired).tableInsert(`a, 70); appendForJoin(`paired, true, table([`a] as site, [8] as n))",
    )
    assert run(holder, "exec n + m from pairs") == "[78]"
    run(other, event)
    run(other, "appendEvent(`door, Knock(3)); appendEvent(getStreamEngine(`door), [Knock(4), Knock(5)])")
    wait_for(other, "knocks", [3, 4, 5])

    run(other, "dropStreamEngine(`running)")
    fails(holder, "getStreamEngine(`running)", "no engine 'running'")
    run(holder, "createReactiveStateEngine(`running, <n>, shape, totals, `site)")
    fails(other, "running.tableInsert(`a, 1)", "dropped, or replaced")


def test_a_set_up_script_runs_again_through_any_node(nodes):
    owner, second, third = nodes["data1"], nodes["data2"], nodes.compute
    new = f"streamTable({COLUMNS})"
    run(owner, f"first = {new}; enableTableShareAndPersistence(first, `again)")
    add(owner, "first", 1, 1)
    fails(second, "enableTableShareAndPersistence(streamTable(1:0, [`n], [INT]), `again)", "persisted with the columns")
    fails(second, f"enableTableShareAndPersistence(keyedStreamTable(`n, {COLUMNS}), `again)", "no key")
    run(second, f"t = {new}; early = createReactiveStateEngine(`early, <n>, table({COLUMNS}), t, `site)")
    run(second, "setStreamTableFilterColumn(t, `site)")
    for minutes in (50, 60):
        run(second, f"enableTableShareAndPersistence(t, `again, retentionMinutes={minutes})")
        assert run(owner, "getPersistenceMeta(first).retentionMinutes") == str(minutes)
    add(second, "t", 2, 2)
    run(second, "early.tableInsert(`a, 3)")
    run(third, f"def setUp() {{ own = {new}; enableTableShareAndPersistence(own, `again); own.tableInsert(`a, 4) }}")
    run(third, f"setUp(); share {new} as again; go; enableTablePersistence(again); again.tableInsert(`a, 5)")
    add(owner, "first", 6, 6)
    assert numbers(second, "t") == numbers(third, "again") == numbers(owner, "first") == [1, 2, 3, 4, 5, 6]
    assert run(third, "getStreamTableFilterColumn(again)") == "site"
    run(third, "clearTablePersistence(again); dropStreamTable(`again)")


def test_nodes_that_create_a_stream_at_once_get_the_same(nodes):
    script = f"t = streamTable({COLUMNS}); enableTableShareAndPersistence(t, `raced); t.tableInsert(`a, 1)"
    with ThreadPoolExecutor() as pool:
        list(pool.map(lambda node: run(node, script), [*nodes.data, nodes.compute]))
    assert [numbers(node, "t") for node in [*nodes.data, nodes.compute]] == [[1, 1, 1]] * 3
    run(nodes.compute, "dropStreamTable(`raced)")


class Writer(threading.Thread):
    """Appends 1, 2, 3 and so on, and never repeats a request."""

    def __init__(self, node, stream):
        super().__init__(daemon=True)
        self.node, self.stream = node, stream
        self.acknowledged, self.error, self.is_wanted = 0, None, True
        self.start()

    def run(self):
        try:
            while self.is_wanted:
                added = self.node.script(f"{self.stream}.tableInsert(`a, {self.acknowledged + 1})")["text"]
                assert added.strip() == "1"
                self.acknowledged += 1
        except Exception as error:
            self.error = error

    def advance(self):
        wanted = self.acknowledged + 5
        wait_until(lambda: self.error or self.acknowledged >= wanted)
        assert self.error is None

    def finish(self):
        self.advance()
        self.is_wanted = False
        self.join()
        assert self.error is None
        return self.acknowledged


FEED_UNTIL_REFUSED = """
def feed(mutable stream) {
    count = 0
    try { do { stream.tableInsert(`old, count); count += 1; sleep(2) } while (true) } catch (moved) {}
    return count
}
"""


def test_a_paused_owner_is_replaced_and_stalls_nobody_else(nodes):
    paused, heir, other = nodes["data1"], nodes["data2"], nodes.compute
    run(paused, f"held = streamTable({COLUMNS}); enableTableShareAndPersistence(held, `slept)")
    run(paused, f"relay = createReactiveStateEngine(`relay, <n>, table({COLUMNS}), held, `site)")
    run(paused, f"share table({COLUMNS}) as kept; kept.tableInsert(`a, 9)")
    run(heir, f"share table({COLUMNS}) as apart")
    follow(paused, "slept", "atOwner")
    follow(other, "slept", "afar")
    run(other, "far = kept")
    run(paused, f"enableTableShareAndPersistence(streamTable({COLUMNS}), `queued, asynWrite=true)")
    run(paused, FEED_UNTIL_REFUSED + "feeding = submitJob(`feed, `feed, feed, queued)")
    writer, rival = Writer(other, "slept"), Writer(other, "queued")
    writer.advance()

    paused.pause()
    add(other, "apart", 1, 2)
    assert run(other, "existsStreamTable(`absent)") == "false"
    fails(other, "far.tableInsert(`a, 0)", "data1")
    wait_until_expelled(paused)
    last = writer.finish()
    assert has_open(heir, "slept")
    rival.advance()

    nodes.revive()
    # The old owner's queue is stored, although the new owner never stops writing.
    acknowledged = int(run(paused, "getJobReturn(feeding, true)"))
    wait_for(paused, "queued where site = `old", range(acknowledged))
    rival.finish()
    for script in ["held.tableInsert(`a, 0)", "select * from held"]:
        fails(paused, script, "has moved")
    add(paused, "slept", last + 1, last + 2)
    add(paused, "relay", last + 3, last + 3)
    assert not has_open(paused, "slept")
    for node, table in [(paused, "slept"), (paused, "atOwner"), (other, "afar")]:
        wait_for(node, table, range(1, last + 4))
    assert numbers(other, "far") in ([9], [9, 0])


def test_a_persisted_stream_outlives_its_owner(nodes):
    owner, heir, other = nodes["data2"], nodes["data1"], nodes.compute
    run(owner, f"enableTableShareAndPersistence(streamTable({COLUMNS}), `lasting, cacheSize=1000)")
    run(owner, f"share streamTable({COLUMNS}) as fleeting")
    run(other, "setStreamTableFilterColumn(lasting, `site); gone = fleeting")
    follow(other, "lasting", "unbroken", ", persistOffset=true")
    outside = other.flight().do_get(
        Ticket(json.dumps({"stream": "lasting", "offset": 0})), FlightCallOptions(timeout=120)
    )
    events, client, handled = EventStream(other, "lasting", offset=0), other.dolphindb(), []
    client.enableStreaming()
    client.subscribe(*other.dolphindb_addr, lambda row: handled.append(row[1]), "lasting", "client", offset=0)
    writer = Writer(other, "lasting")
    writer.advance()

    owner.kill()
    last, seen = writer.finish(), []
    while len(seen) < last:
        seen += outside.read_chunk().data["n"].to_pylist()
    outside.cancel()
    with events:
        assert seen == [row["n"] for row in events.rows(last)] == list(range(1, last + 1))
    wait_until(lambda: len(handled) >= last)
    client.unsubscribe(*other.dolphindb_addr, "lasting", "client")
    client.close()
    assert handled == seen
    wait_for(other, "unbroken", range(1, last + 1))
    assert has_open(heir, "lasting")
    assert (
        run(other, "[getPersistenceMeta(lasting).totalSize, getStreamTableFilterColumn(lasting)]") == f'({last},"site")'
    )
    fails(other, "size(gone)", "data2")

    nodes.revive()
    fails(other, "size(gone)", "lost when data2 restarted")
    follow(owner, "lasting", "afresh")
    wait_for(owner, "afresh", range(1, last + 1))
    run(owner, "dropStreamTable(`lasting)")
    assert [run(node, "existsStreamTable(`lasting)") for node in nodes.nodes] == ["false"] * 4
    run(other, f"enableTableShareAndPersistence(streamTable({COLUMNS}), `lasting)")
    assert numbers(heir, "lasting") == []


def test_an_owner_that_is_followed_stops_and_hands_its_stream_on(nodes):
    owner, heir, other = nodes["data1"], nodes["data2"], nodes.compute
    run(owner, f"enableTableShareAndPersistence(streamTable({COLUMNS}), `handed, asynWrite=true)")
    catalog = b"".join(entry.read_bytes() for entry in (nodes.folder / "store" / "catalog").glob("0*"))
    assert re.search(rb'"stream owner/handed"[:,]"{\\"version\\":1,\\"node\\":\\"[0-9a-f]{32}\\"}"', catalog)
    for copy in ["first", "second", "third"]:
        follow(other, "handed", f"{copy}Copy")
    writer = Writer(other, "handed")
    writer.advance()

    assert owner.stop() == 0
    wait_for(other, "thirdCopy", range(1, writer.finish() + 1))
    assert has_open(heir, "handed")
    nodes.revive()


def test_a_standalone_node_reopens_a_persisted_stream_by_its_name(make_node):
    node = make_node().start()
    enable = f"t = streamTable({COLUMNS}); enableTableShareAndPersistence(t, `kept)"
    run(node, enable)
    add(node, "kept", 1, 3)
    node.restart()
    assert numbers(node, "kept") == [1, 2, 3]
    follow(node, "kept", "copied")
    run(node, enable)
    add(node, "t", 4, 5)
    assert numbers(node, "kept") == [1, 2, 3, 4, 5]
    wait_for(node, "copied", range(1, 6))
