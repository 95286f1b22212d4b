"""CEP engines, through DolphinDB's own client."""

import re
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest

from serving import wait_for

INPUT = "table(1:0, `time`type`body, [TIMESTAMP, STRING, BLOB])"


@pytest.fixture
def session(ddb_node):
    """A session of its own, whose engines are dropped afterwards."""
    session = ddb_node.dolphindb()
    yield session
    session.run("for (name in getStreamEngineList().engineName) dropStreamEngine(name)")
    session.close()


def sub_engines(session, engine):
    return session.run(f"getCEPEngineStat('{engine}').subEngineStat").set_index("subEngineName")


def wait_for_consumed(session, engine, count):
    wait_for(lambda: sub_engines(session, engine).eventsConsumed.sum() == count, f"{count} consumed events")


def test_events_are_routed_sent_and_emitted(session, ddb_node):
    session.run(f"""
        class Parcel {{ label :: STRING; eventTime :: TIMESTAMP; def Parcel(l) {{ label = l }} }}
        class Depot : CEPMonitor {{
            def sort(parcel) {{
                if (parcel.label == "crate") {{ sendEvent(Parcel("slow")); routeEvent(Parcel("express")) }}
                emitEvent(parcel, "eventTime")
            }}
            def onload() {{ addEventListener(sort, "Parcel") }}
        }}
        share streamTable(1:0, `time`type`body`label, [TIMESTAMP, STRING, BLOB, STRING]) as sorted
        chute = streamEventSerializer("chute", Parcel, sorted, "eventTime", "label")
        started = now()
        createCEPEngine("depot", <Depot()>, {INPUT}, Parcel, outputTable=chute)""")
    # The engine is the node's: another session, which lacks the class, reaches it by name.
    other = ddb_node.dolphindb()
    other.run("appendEvent", "depot", {"eventType": "Parcel", "label": "crate"})
    other.close()
    wait_for(lambda: session.run("sorted.size()") == 3, "three rows")
    assert list(session.run("sorted.label")) == ["crate", "express", "slow"]
    assert session.run("all(sorted.time between started:now())")
    answer = session.run("appendEventWithResponse('depot', Parcel('one'), 'Parcel', 30000, returnType='dict')")
    assert (answer["eventType"], answer["label"]) == ("Parcel", "one")


def test_each_spawned_monitor_counts_its_own_events(session):
    session.run(f"""
        class Arrive {{ ship :: STRING; def Arrive(s) {{ ship = s }} }}
        class Unload {{ ship :: STRING; tons :: INT; def Unload(s, t) {{ ship = s; tons = t }} }}
        class Harbour : CEPMonitor {{
            berth :: INT
            ship :: STRING
            tons :: INT
            def Harbour() {{ berth = 0; tons = 0 }}
            def moor(arrival)
            def weigh(load)
            def arrived(arrival) {{ berth += 1; spawnMonitor(arrival.ship, moor, arrival) }}
            def onload() {{ addEventListener(arrived, "Arrive") }}
            def moor(arrival) {{ ship = arrival.ship; addEventListener(weigh, "Unload", <Unload.ship == ship>) }}
            def weigh(load) {{ tons += load.tons }}
        }}
        harbour = createCEPEngine("harbour", <Harbour()>, {INPUT}, [Arrive, Unload])
        for (i in 1..200) harbour.appendEvent(Arrive("s" + i))
        for (i in 1..400) harbour.appendEvent(Unload("s" + (i % 200 + 1), i))""")
    wait_for_consumed(session, "harbour", 600)
    ships = "getCEPEngineSubMonitor(harbour, 'harbour', 'Harbour').values()"
    assert list(session.run(f"each(m -> m.berth, {ships})")) == list(range(1, 201))
    assert list(session.run(f"each(m -> m.tons, {ships})")) == [600, *range(202, 600, 2)]
    assert session.run("getCEPEngineMonitor(harbour, 'harbour', 'Harbour').tons") == 0


def test_the_status_tells_what_happened(session):
    session.run(f"""
        class Level {{ tank :: STRING; litres :: INT; eventTime :: TIMESTAMP
            def Level(k, l, s) {{ tank = k; litres = l; eventTime = 2030.01.01T00:00:00.000 + s * 1000 }} }}
        class Full {{ tank :: STRING }}
        class Gauge : CEPMonitor {{
            def read(level) {{
                full = Full()
                if (level.litres > 900) {{ routeEvent(full); sendEvent(full); sendEvent(full); emitEvent(full) }}
                if (level.litres > 1000) throw "overflow"
                getDataViewEngine(, "levels").tableInsert(level.tank, level.litres)
            }}
            def onload() {{
                addEventListener(read, "Level", <Level.litres >= 0>)
                addEventListener(def(): 0, wait=1H)
                try {{ createDataViewEngine("levels", objByName("history"), "tank", "time", throttle=10ms) }}
                catch (made) {{}}
            }}
        }}
        share streamTable(1:0, `tank`litres`time, [STRING, INT, TIMESTAMP]) as history
        alerts = streamEventSerializer("alerts", Full, table(1:0, `type`body, [STRING, BLOB]))
        tanks = createCEPEngine("tanks", <Gauge()>, {INPUT}, Level, eventQueueDepth=64, outputTable=alerts,
            dispatchKey="tank", useSystemTime=false)
        tanks.appendEvent((Level("a", -1, 0), Level("a", 5, 1), Level("b", 1200, 2), Level("b", 7, 3)))""")
    wait_for_consumed(session, "tanks", 3)
    wait_for(lambda: session.run("history.size()") == 2, "the view's output")
    wait_for(lambda: sub_engines(session, "tanks").eventsOnInputQueue.sum() == 0, "empty queues")
    wait_for(lambda: session.run("getStreamEngineStat().CEPEngine.eventsOnOutputQueue[0]") == 0, "no output queued")

    status, listed = session.run("getCEPEngineStat(tanks)"), session.run("getStreamEngineStat().CEPEngine").iloc[0]
    assert listed.to_dict() == status["EngineStat"]
    assert "overflow" in listed.pop("lastErrorMessage")
    assert pd.notna(listed.pop("lastErrorTimestamp"))
    assert list(listed) == ["tanks", "admin", "OK", False, 2, 64, 4, 1, 0]
    a, b = (sub_engines(session, "tanks").loc[name] for name in "ab")
    assert list(a)[:10] == [0, 1, 2, 1, 0, 0, 2, 1, pd.Timestamp("2030-01-01 00:00:01"), ""]
    assert list(b)[:9] == [0, 1, 2, 1, 1, 2, 2, 2, pd.Timestamp("2030-01-01 00:00:03")]
    assert "overflow" in b.lastErrorMessage and pd.notna(b.lastErrorTimestamp) and pd.isna(a.lastErrorTimestamp)
    schema = status["eventSchema"].iloc[0]
    assert list(schema)[:3] == ["Level", "tank,litres,eventTime", "STRING,INT,TIMESTAMP"]
    assert (list(schema.fieldTypeId), list(schema.fieldFormId)) == ([18, 4, 12], [0, 0, 0])
    view = status["dataViewEngines"].iloc[0]
    assert list(view.drop(["lastErrorTimestamp", "memoryUsed"])) == [
        *["levels", "admin", "OK", ""],
        *["tank", "history", True, 10, 2],
    ]
    assert view.memoryUsed > 0
    rows = session.run("getDataViewEngine(tanks, 'levels')")
    assert dict(zip(rows.tank, rows.litres, strict=True)) == {"a": 5, "b": 7}


SPINNER = """
    class Spin { n :: INT }
    class Spinner : CEPMonitor {
        def again(spin) { routeEvent(spin) }
        def onload() { addEventListener(again, "Spin") }
    }
    def spin(name) {
        engine = createCEPEngine(name, <Spinner()>, table(1:0, `type`body, [STRING, BLOB]), Spin, eventQueueDepth=3)
        do { engine.appendEvent(Spin()) } while (true)
    }"""


@pytest.mark.parametrize("ending", ["cancelJob(job)", "dropStreamEngine('spinner')"])
def test_a_writer_that_waits_for_room_can_be_released(session, ending):
    session.run(f"{SPINNER}\njob = submitJob('spin', '', spin, 'spinner')")
    wait_for(lambda: session.run("'spinner' in getStreamEngineList().engineName"), "the engine")
    wait_for(lambda: sub_engines(session, "spinner").eventsReceived.sum() == 4, "a full queue")
    session.run(ending)
    wait_for(lambda: session.run("isValid(getJobStatus(job).endTime[0])"), "the job's end")
    assert re.search("cancel|has been dropped", session.run("getJobStatus(job).errorMsg[0]"))


def test_a_monitor_works_on_after_its_session_has_ended(session, ddb_node):
    creator = ddb_node.dolphindb()
    creator.run(f"""
        columns = table(1:0, `id`time, [INT, TIMESTAMP])
        database("dfs://cep", HASH, [INT, 2]).createPartitionedTable(columns, "seen", "id")
        class Seen {{ id :: INT }}
        class Clerk : CEPMonitor {{
            def store(seen) {{ loadTable("dfs://cep", "seen").tableInsert(table(seen.id as id, now() as time)) }}
            def onload() {{ addEventListener(store, "Seen") }}
        }}
        createCEPEngine("clerk", <Clerk()>, {INPUT}, Seen)""")
    creator.close()
    session.run("appendEvent('clerk', {eventType: 'Seen', id: 7})")
    wait_for_consumed(session, "clerk", 1)
    assert list(session.run("exec id from loadTable('dfs://cep', 'seen')")) == [7]


def between(text, start, end):
    return text[text.index(start) + len(start) :].partition(end)[0]


def test_the_reference_documents_own_examples(session, shared):
    routing, spawning, status = (
        (shared / "reference" / f"dolphindb-cep-{name}.txt").read_text()
        for name in ["routing", "spawn-monitor", "status"]
    )
    in_monitor = between(status, "in the current CEP engine.\n", "Example 2").replace("select", "return select")
    session.run(f"""
        class Change {{ sym :: STRING }}
        class StockTick {{ code :: STRING; price :: DOUBLE }}
        class Monitor1 : CEPMonitor {{
            shown :: ANY
            def read() {{ {in_monitor} }}
            def keep(order) {{ getDataViewEngine("dv1").tableInsert(order.sym, order.val0); shown = read() }}
            def onload() {{
                createDataViewEngine("dv1", table(1:0, `sym`val0`time, [STRING, INT, TIMESTAMP]), "sym", "time")
                addEventListener(keep, "Orders")
            }}
        }}
        dummy = table(1:0, `eventTime`eventType`blobs, [TIMESTAMP, STRING, BLOB])
        i = 3""")
    session.run(between(routing, "Examples\n", "To Event Output Queue"))
    wait_for_consumed(session, "test_CEP", 2)
    outside = between(status, 'CEP engine "cep1".\n', "To simply").replace("cep1", "test_CEP")
    by_name = between(status, "function. For example,\n", "Inserting Data")
    for script in ["getCEPEngineMonitor(engine, 'test_CEP', 'Monitor1').shown", outside, by_name]:
        assert session.run(script)[["sym", "val0"]].to_numpy().tolist() == [["b003", 3], ["a000", 5]]

    tables = [re.findall(r"^(\w+) ", rows, re.MULTILINE) for rows in re.findall(r"Description\n((?:\w.*\n)+)", status)]
    stat = session.run("getCEPEngineStat(engine)")
    assert set(tables[0]) == set(stat["EngineStat"])
    assert tables[1:] == [list(stat[key]) for key in ["eventSchema", "subEngineStat", "dataViewEngines"]]
    assert tables[0] == list(session.run("getStreamEngineStat().CEPEngine"))

    session.run(spawning.partition("Examples\n")[2])
    session.run("""
        shares = createCEPEngine("shares", <SimpleShareSearch()>, dummy, [NewStock, StockTick])
        shares.appendEvent((NewStock("X", 1.5), NewStock("Y", 2.5)))
        for (code in ["Z", "Y", "X", "Y"]) shares.appendEvent({eventType: "StockTick", code: code, price: 3})""")
    wait_for_consumed(session, "shares", 5)
    assert sub_engines(session, "shares").loc["shares", ["monitorNumber", "lastErrorMessage"]].tolist() == [3, ""]
    copy = session.run("attributeValues(getCEPEngineSubMonitor(shares, 'shares', 'SimpleShareSearch').MonitorOfY)")
    assert copy == {"numberTicks": 2, "price": 2.5, "stockName": "Y"}


def test_a_stop_that_must_cancel_a_request_still_works_off_events(make_node):
    node = make_node().start()
    node.script(f"""
        enableTableShareAndPersistence(streamTable(1:0, [`id], [INT]), `seen)
        share table(1:0, [`id], [INT]) as begun
        class Seen {{ id :: INT; def Seen(given) {{ id = given }} }}
        class Clerk : CEPMonitor {{
            def store(event) {{ objByName("seen").tableInsert(event.id) }}
            def onload() {{ addEventListener(store, "Seen") }}
            def onunload() {{ store(Seen(2)) }}
        }}
        createCEPEngine("clerk", <Clerk()>, {INPUT}, Seen).appendEvent(Seen(1))""")
    with ThreadPoolExecutor() as pool:
        pool.submit(node.script, "begun.tableInsert(1); sleep(600000)")
        wait_for(lambda: node.dolphindb().run("begun.size()"), "the request")
        assert node.stop() == 0
    assert node.start().sql("SELECT id FROM __streams.seen ORDER BY id") == [{"id": 1}, {"id": 2}]


def test_the_keys_of_a_stream_count_against_the_memory_limit(make_node):
    run = make_node("--memory-limit", "64MiB").start().dolphindb().run
    run("share keyedStreamTable(`a`b`c`d`e`f, 1:0, `a`b`c`d`e`f, take(INT, 6)) as wide")
    with pytest.raises(RuntimeError, match="out of memory"):
        run("for (i in 0:50) { n = i * 10000 + til(10000); wide.tableInsert(n, n, n, n, n, n) }")
    assert run("wide.size()") % 10000 == 0
