"""Subscribers over the network: DolphinDB's client, Flight, and server-sent events."""

import itertools
import json
import signal
from contextlib import suppress
from decimal import Decimal
from http.client import IncompleteRead

import dolphindb
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import flight

from frames import Wire, call, int32
from harness import Node, SqlError
from relay import Relay
from serving import metrics, wait_for
from stores import Folder
from subscribers import EventStream, follow, wait_for_subscribers

pytestmark = pytest.mark.filterwarnings("ignore:The parameter .* is deprecated")
NUMBERS = itertools.count()
LAYOUT = "streamTable(1:0, `n`site, [LONG, SYMBOL])"
SITES = ["weir", "lock", "ford"]
# The client subscribes once more if its own threads take longer than the interval to read the answer.
RESUME = {"resub": True, "resubscribe_interval": 300}
STALLED = "tickwell_stream_stalled_subscribers_total"


class Stream:
    """Row `n` has the offset `n`, and the sites take turns."""

    def __init__(self, node, rows=0, persisted=False):
        self.node, self.name, self.rows = node, f"s{next(NUMBERS)}", 0
        if persisted:
            node.script(f"enableTableShareAndPersistence({LAYOUT}, `{self.name}, asynWrite=false)")
        else:
            node.script(f"share {LAYOUT} as {self.name}")
        node.script(f"setStreamTableFilterColumn({self.name}, `site)")
        if rows:
            self.add(rows)

    def add(self, rows):
        numbers = f"n = {self.rows}..{self.rows + rows - 1}"
        self.node.script(f"{numbers}; tableInsert({self.name}, n, {json.dumps(SITES)}[n % 3])")
        self.rows += rows


@pytest.fixture
def subscribe():
    """Subscribes with DolphinDB's client, and gives the list of what the handler gets. Name it after the node."""
    client = dolphindb.ThreadedClient()

    def start(address, table, action="", **options):
        got = []
        client.subscribe(*address, got.append, table, action, **options)
        return got

    start.client = client
    yield start
    for topic in client.topics:
        client.unsubscribe(topic)


@pytest.fixture
def relay(ddb_node):
    relay = Relay(ddb_node.dolphindb_addr)
    yield relay
    relay.close()


def numbers_until(got, last):
    wait_for(lambda: got and got[-1][0] >= last, f"row {last}")
    return [row[0] for row in got]


def read_until(reader, end):
    """The batches of a Flight stream up to an offset, each with its metadata."""
    chunks = []
    while not chunks or chunks[-1][1]["next_offset"] < end:
        chunk = reader.read_chunk()
        chunks.append((chunk.data, json.loads(chunk.app_metadata.to_pybytes())))
    return chunks


def column(chunks, name="n"):
    return [value for batch, _ in chunks for value in batch[name].to_pylist()]


def publish(table):
    """The request of a client that reads on the same connection, for new rows."""
    host, table, action = (f"\x12\x00{text}\x00".encode() for text in ("localhost", table, "raw"))
    return call("publishTable", host, b"\x04\x00" + int32(0), table, action, tail="131104_1_4_64")


def test_the_client_gets_old_rows_from_an_offset_and_then_new_ones(ddb_node, subscribe):
    stream = Stream(ddb_node, 20_000)
    old = subscribe(ddb_node.dolphindb_addr, stream.name, "old", offset=7)
    new = subscribe(ddb_node.dolphindb_addr, stream.name, "new")
    stream.add(1)
    stream.add(2)
    assert numbers_until(old, 20_002) == list(range(7, 20_003))
    wait_for(lambda: len(new) == 3, "the new rows")
    assert new == [[20_000, "ford"], [20_001, "weir"], [20_002, "lock"]]

    listed = ddb_node.script(f"select * from getStreamingStat().pubTables where tableName = `{stream.name}")["rows"]
    assert len(listed) == 2
    for action in ("old", "new"):
        subscribe.client.unsubscribe(*ddb_node.dolphindb_addr, stream.name, action)
    wait_for_subscribers(ddb_node, 0)


def test_the_client_filters_and_batches(ddb_node, subscribe):
    stream, address = Stream(ddb_node, 30), ddb_node.dolphindb_addr
    by_value = subscribe(address, stream.name, "a", offset=0, filter=np.array(["lock"]))
    by_function = subscribe(address, stream.name, "b", offset=0, filter="rows -> select * from rows where n % 10 = 9")
    lists = subscribe(address, stream.name, "c", offset=0, batch_size=8, throttle=0.05)
    tables = subscribe(address, stream.name, "d", offset=0, batch_size=8, throttle=0.05, msg_as_table=True)
    stream.add(30)
    assert numbers_until(by_value, 58) == list(range(1, 60, 3))
    assert numbers_until(by_function, 59) == list(range(9, 60, 10))
    wait_for(lambda: sum(map(len, lists)) == sum(map(len, tables)) == 60, "all batches")
    assert [row[0] for rows in lists for row in rows] == list(range(60))
    assert pd.concat(tables).to_dict("list") == {"n": list(range(60)), "site": SITES * 20}


def test_a_session_of_the_client_subscribes_whatever_port_it_offers(ddb_node):
    stream, session, got = Stream(ddb_node, 2), dolphindb.Session(), []
    session.enableStreaming(18_848)
    session.subscribe(*ddb_node.dolphindb_addr, got.append, stream.name, offset=0)
    assert numbers_until(got, 1) == [0, 1]
    session.unsubscribe(*ddb_node.dolphindb_addr, stream.name)
    wait_for_subscribers(ddb_node, 0)


def test_the_client_gets_every_kind_of_column(ddb_node, subscribe):
    types = "[BOOL, TIMESTAMP, DOUBLE, STRING, BLOB, DECIMAL64(2), INT[], UUID]"
    ddb_node.script(f"share streamTable(1:0, `b`t`x`s`raw`d`list`id, {types}) as kinds")
    got = subscribe(ddb_node.dolphindb_addr, "kinds")
    uuid = "0f1e2d3c-4b5a-6978-8796-a5b4c3d2e1f0"
    ddb_node.script(
        f"insert into kinds values (true, 2031.05.01T01:02:03.004, 0.5, 'é', blob('z'), 1.25, [1 2], uuid('{uuid}'))"
    )
    wait_for(lambda: got, "the row")
    assert got[0].pop(6).tolist() == [1, 2]
    assert got == [[True, np.datetime64("2031-05-01T01:02:03.004"), 0.5, "é", b"z", Decimal("1.25"), uuid]]


def test_a_cut_connection_loses_and_repeats_no_row(ddb_node, relay, subscribe):
    stream = Stream(ddb_node, 9)
    everything = subscribe(relay.address, stream.name, "all", offset=0, **RESUME)
    filtered = subscribe(relay.address, stream.name, "some", offset=0, **RESUME, filter=np.array(["weir"]))
    for _ in range(2):
        stream.add(30)
        numbers_until(everything, stream.rows - 1)
        numbers_until(filtered, stream.rows - 3)
        relay.cut()
        stream.add(30)
        relay.mend(ddb_node.dolphindb_addr)
    assert numbers_until(everything, 128) == list(range(129))
    assert numbers_until(filtered, 126) == list(range(0, 129, 3))


def test_a_client_that_has_had_no_row_resumes_where_it_began(ddb_node, relay, subscribe):
    stream, witness = Stream(ddb_node, 5), Stream(ddb_node, 1)
    got = subscribe(relay.address, stream.name, **RESUME)
    # A whole subscription later, the relay has passed on the first one's opening.
    numbers_until(subscribe(relay.address, witness.name, offset=0), 0)
    relay.cut()
    stream.add(3)
    relay.mend(ddb_node.dolphindb_addr)
    assert numbers_until(got, 7) == [5, 6, 7]


def test_the_end_of_one_subscription_does_not_double_the_clients_others(ddb_node, subscribe):
    stream = Stream(ddb_node, 1)
    cut, other = (subscribe(ddb_node.dolphindb_addr, stream.name, name, offset=0, **RESUME) for name in ("x", "y"))
    assert numbers_until(cut, 0) == numbers_until(other, 0) == [0]
    status = f"select subscriber from getStreamingStat().pubTables where tableName = `{stream.name}, actions = `x"
    [before] = ddb_node.script(status)["rows"]
    host, port = before["subscriber"].split(":")
    ddb_node.script(f"stopPublishTable('{host}', {port}, `{stream.name}, `x)")
    wait_for(lambda: any(row != before for row in ddb_node.script(status)["rows"]), "the client to subscribe again")
    stream.add(2)
    stream.add(2)
    assert numbers_until(cut, 4) == numbers_until(other, 4) == [0, 1, 2, 3, 4]


@pytest.mark.parametrize("stop", [Node.kill, Node.stop])
def test_the_client_resumes_a_persisted_stream_after_a_restart(make_node, subscribe, stop):
    node = make_node().start()
    stream, relay = Stream(node, 10, persisted=True), Relay(node.dolphindb_addr)
    got = subscribe(relay.address, stream.name, offset=0, **RESUME, filter=np.array(["weir", "ford"]))
    numbers_until(got, 9)
    relay.cut()
    stream.add(10)
    stop(node)
    node.start()
    stream.add(10)
    relay.mend(node.dolphindb_addr)
    assert numbers_until(got, 29) == [n for n in range(30) if n % 3 != 1]
    subscribe.client.unsubscribe(*relay.address, stream.name)
    relay.close()


def test_any_node_of_a_cluster_serves_a_stream_also_behind_a_load_balancer(make_cluster, tmp_path, subscribe):
    cluster = make_cluster(store=Folder(tmp_path / "store")).start(controllers=1, data=1, compute=1)
    stream, balancer = Stream(cluster.data[0], 3), Relay(cluster.data[0].dolphindb_addr, cluster.compute.dolphindb_addr)
    # A subscription takes three connections, so these two end on different nodes.
    clients = [subscribe(balancer.address, stream.name, action, offset=0) for action in ("a", "b")]
    reader = follow(cluster.compute, stream.name, offset=0, filter=["ford"])
    with EventStream(cluster.compute, stream.name) as events:
        stream.add(3)
        assert [row["n"] for row in events.rows(3)] == [3, 4, 5]
        assert column(read_until(reader, 6)) == [2, 5]
        assert [numbers_until(got, 5) for got in clients] == [list(range(6))] * 2
        for topic in subscribe.client.topics:
            subscribe.client.unsubscribe(topic)
        balancer.close()
        cluster.compute.script(f"dropStreamTable(`{stream.name})")
        assert events.event().data["code"] == 404


def test_the_clients_writers_fill_a_stream(ddb, ddb_node, subscribe):
    stream = Stream(ddb_node)
    got = subscribe(ddb_node.dolphindb_addr, stream.name)
    appender = dolphindb.TableAppender(tableName=stream.name, ddbSession=ddb)
    assert appender.append(pd.DataFrame({"n": range(10), "site": "weir"})) == 10
    writer = dolphindb.MultithreadedTableWriter(
        *ddb_node.login(), "", stream.name, batchSize=50, throttle=0.01, threadCount=2, partitionCol="site"
    )
    for n in range(10, 500):
        assert writer.insert(n, SITES[n % 3]).succeed()
    writer.waitForThreadCompletion()
    assert writer.getStatus().succeed()
    wait_for(lambda: len(got) == 500, "all rows")
    assert sorted(row[0] for row in got) == list(range(500))


def test_the_clients_writer_leaves_out_the_column_that_the_stream_stamps(ddb, ddb_node):
    ddb.run("share streamTable(1:0, `n`at, [LONG, TIMESTAMP]) as stamped; setStreamTableTimestamp(stamped, `at)")
    writer = dolphindb.MultithreadedTableWriter(*ddb_node.login(), "", "stamped", enableStreamTableTimestamp=True)
    assert writer.insert(4).succeed()
    writer.waitForThreadCompletion()
    assert ddb.run("exec n from stamped where isValid(at)").tolist() == [4]


def test_the_client_is_told_why_it_cannot_subscribe(ddb, ddb_node, subscribe):
    stream = Stream(ddb_node, 3)
    ddb.run("share table(1 as n) as plain")
    for table, options, cause in [
        ("nowhere", {}, "nowhere"),
        ("plain", {}, "stream"),
        (stream.name, {"offset": 4}, "4"),
    ]:
        with pytest.raises(RuntimeError, match=cause):
            subscribe(ddb_node.dolphindb_addr, table, **options)
    with pytest.raises(RuntimeError, match="never connects to a subscriber"):
        ddb.run("publishTable", "127.0.0.1", ddb_node.dolphindb_addr[1], stream.name, "old", 0)
    with pytest.raises(RuntimeError, match="no such subscriber"):
        ddb.run("stopPublishTable", "127.0.0.1", 1, stream.name)
    wait_for_subscribers(ddb_node, 0)


def test_flight_gives_the_schema_at_once_and_each_batch_its_offsets(ddb_node):
    stream = Stream(ddb_node, 20_000)
    new, old = follow(ddb_node, stream.name), follow(ddb_node, stream.name, offset=5, filter=["lock"])
    assert new.schema == pa.schema({"n": pa.int64(), "site": pa.string()})
    assert (new.schema.metadata, old.schema.metadata) == ({b"offset": b"20000"}, {b"offset": b"5"})
    stream.add(3)
    [(batch, place)] = read_until(new, 20_003)
    assert (batch["n"].to_pylist(), place) == ([20_000, 20_001, 20_002], {"offset": 20_000, "next_offset": 20_003})
    chunks = read_until(old, 20_003)
    assert column(chunks) == list(range(7, 20_003, 3))
    assert [place["offset"] for _, place in chunks] == [5] + [place["next_offset"] for _, place in chunks[:-1]]
    new.cancel()
    old.cancel()
    wait_for_subscribers(ddb_node, 0)


def test_flight_keeps_batches_small_though_symbols_grow_as_arrow(ddb_node):
    stream = Stream(ddb_node)
    ddb_node.script(f"tableInsert({stream.name}, 0..999, symbol(take(repeat('x', 6000), 1000)))")
    reader = follow(ddb_node, stream.name, offset=0)
    chunks = read_until(reader, 1000)
    reader.cancel()
    assert max(batch.nbytes for batch, _ in chunks) < 3 << 20
    assert all(batch["n"].to_pylist() == list(range(place["offset"], place["next_offset"])) for batch, place in chunks)


def test_events_show_rows_as_scripts_replies_do_whatever_the_text(ddb_node):
    ddb_node.script("share streamTable(1:0, `at`note`x`list, [TIMESTAMP, STRING, DOUBLE, INT[]]) as notes")
    forged = "a\n\nevent: error\r\ndata: {}\n\nid: 99\u2028"
    with EventStream(ddb_node, "notes") as events:
        assert events.response.headers["Content-Type"] == "text/event-stream"
        opening = events.event()
        ddb_node.dolphindb().run("note -> tableInsert(notes, 2031.05.01T01:02:03.004, note, double(), [1 2])", forged)
        shown, event = ddb_node.script("select * from notes"), events.event()
        assert (opening.name, opening.data) == ("columns", {"columns": shown["columns"]})
        assert (event.name, event.data) == ("message", {"offset": 0, "next_offset": 1, "rows": shown["rows"]})
        assert (shown["rows"][0]["note"], events.last_id) == (forged, "1")
    wait_for_subscribers(ddb_node, 0)


def test_events_resume_from_the_last_id(ddb_node):
    stream = Stream(ddb_node, 4)
    with EventStream(ddb_node, stream.name) as events:
        events.event()
    stream.add(6)
    with EventStream(ddb_node, stream.name, {"Last-Event-ID": events.last_id}, offset=0, filter=["weir"]) as events:
        assert [row["n"] for row in events.rows(2)] == [6, 9]
    stream.add(3)
    with EventStream(ddb_node, stream.name, {"Last-Event-ID": events.last_id}, filter=["weir"]) as events:
        assert events.rows(1) == [{"n": 12, "site": "weir"}]


def test_a_filter_is_written_as_the_rows_are(ddb_node):
    ddb_node.script("share streamTable(1 2 as n, 2031.05.01T00:00:00.000 + 0 1 as at) as timed")
    with pytest.raises(SqlError, match="no filter column"):
        EventStream(ddb_node, "timed", filter=[1])
    ddb_node.script("setStreamTableFilterColumn(timed, `at)")
    with EventStream(ddb_node, "timed", offset=0, filter=["2031-05-01T00:00:00.001Z"]) as events:
        assert events.rows(1) == [{"n": 2, "at": "2031-05-01T00:00:00.001Z"}]
    for wrong, cause in [(["noon"], "value 1 is no TIMESTAMP"), ([], "no values"), ("x -> x", "JSON array")]:
        with pytest.raises(SqlError, match=cause):
            EventStream(ddb_node, "timed", filter=wrong)


def test_a_wrong_request_gets_an_ordinary_error(ddb_node):
    name = Stream(ddb_node, 3).name
    for path, status in [("nowhere", 404), (f"{name}?offset=4", 400), (f"{name}?offset=x", 400), (f"{name}?at=1", 400)]:
        assert ddb_node.http("GET", f"/v1/streams/{path}").json()["code"] == status
    assert "takes GET" in ddb_node.http("POST", f"/v1/streams/{name}").json()["message"]
    with pytest.raises(pa.ArrowKeyError, match="nowhere"):
        follow(ddb_node, "nowhere")
    with pytest.raises(pa.ArrowInvalid, match="unknown field `from`"):
        follow(ddb_node, name, **{"from": 1})


def test_subscribers_learn_of_a_new_column(ddb_node, subscribe):
    stream = Stream(ddb_node)
    got, reader = subscribe(ddb_node.dolphindb_addr, stream.name), follow(ddb_node, stream.name)
    with EventStream(ddb_node, stream.name) as events:
        events.event()
        ddb_node.script(f"addColumn({stream.name}, `depth, INT); insert into {stream.name} values (0, `weir, 5)")
        assert [column["name"] for column in events.event().data["columns"]] == ["n", "site", "depth"]
        assert events.rows(1) == [{"n": 0, "site": "weir", "depth": 5}]
    with pytest.raises(pa.ArrowInvalid, match="new columns; follow it again from 0"):
        reader.read_chunk()
    wait_for(lambda: got == [[0, "weir", 5]], "the wider row")


def test_subscribers_get_the_last_rows_of_a_dropped_stream_and_then_its_end(ddb_node):
    stream = Stream(ddb_node)
    reader = follow(ddb_node, stream.name)
    with EventStream(ddb_node, stream.name) as events, Wire(ddb_node) as wire:
        assert wire.ask(publish(stream.name)) == "OK"
        ddb_node.script(f"insert into {stream.name} values (0, `weir); dropStreamTable(`{stream.name})")
        assert [(event.name, event.data.get("code")) for event in events] == [
            ("columns", None),
            ("message", None),
            ("error", 404),
        ]
        assert b"weir" in wire.replies.read()
    assert column(read_until(reader, 1)) == [0]
    with pytest.raises(pa.ArrowKeyError, match="dropped"):
        reader.read_chunk()


def test_every_protocol_needs_the_password(make_node, subscribe):
    node = make_node(env={"TICKWELL_ADMIN_PASSWORD": "a long secret"}).start()
    stream = Stream(node, 1)
    assert node.http("GET", f"/v1/streams/{stream.name}").status == 401
    with pytest.raises(flight.FlightUnauthenticatedError):
        node.flight().do_get(flight.Ticket(json.dumps({"stream": stream.name})))
    with Wire(node) as wire:
        assert "log in first" in wire.ask(publish(stream.name))
    with pytest.raises(RuntimeError, match="password"):
        subscribe(node.dolphindb_addr, stream.name, userid="admin", password="123456")

    got = subscribe(node.dolphindb_addr, stream.name, offset=0, userid="admin", password="a long secret")
    with EventStream(node, stream.name, offset=0) as events:
        assert events.rows(1) == [{"n": 0, "site": "weir"}]
    assert column(read_until(follow(node, stream.name, offset=0), 1)) == numbers_until(got, 0) == [0]


def test_a_quiet_subscription_outlasts_the_timeouts_and_is_told_how_far_it_is(make_node):
    node = make_node("--subscriber-timeout", "2s", "--query-timeout", "1s").start()
    stream = Stream(node)
    reader = follow(node, stream.name, filter=["ford"])
    with EventStream(node, stream.name, filter=["ford"]) as events:
        events.event()
        stream.add(2)
        beats = [events.block() for _ in range(5)]
        assert beats[-1] == {"": "heartbeat", "id": "2"}
        assert column(read_until(reader, 2)) == []
        stream.add(1)
        assert events.rows(1) == [{"n": 2, "site": "ford"}]
    assert column(read_until(reader, 3)) == [2]


def test_metrics_count_engines_subscriptions_and_their_errors(ddb_node):
    before, stream = metrics(ddb_node), Stream(ddb_node)
    ddb_node.script(f"""
        createReactiveStateEngine(`counted, <cumsum(n)>, {stream.name}, table(1:0, `site`n, [SYMBOL, LONG]), `site)
        subscribeTable(tableName=`{stream.name}, handler=def(rows) {{ throw "no" }})
    """)
    stream.add(1)
    names = [f"tickwell_stream_{name}" for name in ("engines", "subscriptions", "errors_total")]
    wait_for(lambda: all(metrics(ddb_node)[name] == before[name] + 1 for name in names), "one more of each")


def flood(node):
    """Writes more than the sockets of a client that reads nothing can hold."""
    node.script("tableInsert(wide, 0..1999, take(repeat('x', 20000), 2000))")


def test_stalled_subscribers_are_cut_off_and_can_resume(make_node):
    node = make_node(env={"TICKWELL_SUBSCRIBER_TIMEOUT": "1s"}).start()
    node.script("share streamTable(1:0, `n`text, [LONG, STRING]) as wide")
    reader = follow(node, "wide")
    with EventStream(node, "wide") as events, Wire(node) as wire:
        assert wire.ask(publish("wide")) == "OK"
        flood(node)
        wait_for(lambda: metrics(node)[STALLED] == 3, "all three to be cut off")
        wait_for_subscribers(node, 0)
        assert 0 < len(wire.replies.read()) < 2000 * 20_000
        seen = []
        with suppress(IncompleteRead):
            for event in events:
                seen += [row["n"] for row in event.data.get("rows", [])]
    with EventStream(node, "wide", {"Last-Event-ID": events.last_id}) as events:
        assert [*seen, events.rows(1)[0]["n"]] == list(range(len(seen) + 1))
    chunks = []
    with pytest.raises(flight.FlightTimedOutError, match="unread for 1s"):
        while True:
            chunks += read_until(reader, 0)
    end = chunks[-1][1]["next_offset"]
    assert column(chunks) == list(range(end))
    assert column(read_until(follow(node, "wide", offset=end), end + 1))[0] == end


def test_subscribers_do_not_hold_up_a_stop(make_node):
    node = make_node().start()
    quiet = Stream(node).name
    node.script("share streamTable(1:0, `n`text, [LONG, STRING]) as wide")
    readers = [follow(node, name) for name in (quiet, "wide")]
    with EventStream(node, quiet) as events, EventStream(node, "wide"), Wire(node) as idle, Wire(node) as stalled:
        assert idle.ask(publish(quiet)) == stalled.ask(publish("wide")) == "OK"
        flood(node)
        node.process.send_signal(signal.SIGTERM)
        assert list(events)[-1].data == {"code": 503, "message": "the node is shutting down"}
        with pytest.raises(flight.FlightUnavailableError, match="shutting down"):
            readers[0].read_chunk()
        assert node.process.wait(60) == 0
    assert "did not finish" not in node.log()
