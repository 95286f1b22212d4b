"""Events between DolphinDB's client and a CEP engine."""

import itertools
from decimal import Decimal

import dolphindb.settings as keys
import numpy as np
import pytest
from dolphindb.cep import Event, EventClient, EventSender
from dolphindb.typing import Scalar, Vector

from serving import wait_for

NUMBERS = itertools.count()
UUID = "0f1e2d3c-4b5a-6978-8796-a5b4c3d2e1f0"
WIDE = "000102030405060708090a0b0c0d0e0f"
# For each type that the client has, one value in Python and in a script.
VALUES = {
    "BOOL": (True, "true"),
    "CHAR": (65, "'A'"),
    "SHORT": (-300, "-300h"),
    "INT": (70_000, "70000"),
    "LONG": (1 << 40, "1099511627776"),
    "FLOAT": (1.5, "1.5f"),
    "DOUBLE": (-2.25, "-2.25"),
    "DATE": (np.datetime64("2031-05-01"), "2031.05.01"),
    "MONTH": (np.datetime64("2031-05"), "2031.05M"),
    "TIME": (np.datetime64("1970-01-01T01:02:03.004"), "01:02:03.004"),
    "MINUTE": (np.datetime64("1970-01-01T01:02"), "01:02m"),
    "SECOND": (np.datetime64("1970-01-01T01:02:03"), "01:02:03"),
    "DATETIME": (np.datetime64("2031-05-01T01:02:03"), "2031.05.01T01:02:03"),
    "TIMESTAMP": (np.datetime64("2031-05-01T01:02:03.004"), "2031.05.01T01:02:03.004"),
    "NANOTIME": (np.datetime64("1970-01-01T01:02:03.004005006"), "01:02:03.004005006"),
    "NANOTIMESTAMP": (np.datetime64("2031-05-01T01:02:03.004005006"), "2031.05.01T01:02:03.004005006"),
    "DATEHOUR": (np.datetime64("2031-05-01T01"), "datehour(2031.05.01T01:00:00)"),
    "STRING": ("wéir", "'wéir'"),
    "SYMBOL": ("lock", "'lock'"),
    "BLOB": (b"raw", "blob('raw')"),
    "UUID": (UUID, f"uuid('{UUID}')"),
    "INT128": (WIDE, f"int128('{WIDE}')"),
    "IPADDR": ("192.0.2.9", "ipaddr('192.0.2.9')"),
    "DECIMAL32(2)": (Decimal("1.25"), "decimal32('1.25', 2)"),
    "DECIMAL64(4)": (Decimal("-7.0625"), "decimal64('-7.0625', 4)"),
    "DECIMAL128(20)": (Decimal("3.00000000000000000001"), "decimal128('3.00000000000000000001', 20)"),
}


def annotation(form, type_name):
    name, _, scale = type_name.rstrip(")").partition("(")
    code = getattr(keys, f"DT_{name}")
    return form[code, int(scale)] if scale else form[code]


@pytest.fixture
def listen(ddb_node):
    """Subscribes to events from the first on, and gives the list that they go to."""
    subscribed = []

    def start(table, classes, **options):
        client, got = EventClient(classes, **options), []
        client.subscribe(*ddb_node.dolphindb_addr, got.append, table, offset=0)
        subscribed.append((client, table))
        return got

    yield start
    for client, table in subscribed:
        client.unsubscribe(*ddb_node.dolphindb_addr, table)


class Echo:
    """An engine that emits each event of its one class, whose fields have the types of `VALUES`."""

    def __init__(self, ddb, form):
        self.ddb, self.name = ddb, f"Sample{next(NUMBERS)}"
        # The client has no SYMBOL scalar.
        self.fields = {f"f{at}": name for at, name in enumerate(VALUES) if form is Vector or name != "SYMBOL"}
        annotations = {field: annotation(form, name) for field, name in self.fields.items()}
        self.event = type(self.name, (Event,), {"__annotations__": annotations})
        members = "\n".join(f"{field} :: {name}{' VECTOR' * (form is Vector)}" for field, name in self.fields.items())
        assignments = "\n".join(f"{field} = {field}_" for field in self.fields)
        self.input, self.output = f"{self.name}In", f"{self.name}Out"
        ddb.run(f"""
            class {self.name} {{
                {members}
                def {self.name}({", ".join(f"{field}_" for field in self.fields)}) {{ {assignments} }}
            }}
            class {self.name}Echo : CEPMonitor {{
                def {self.name}Echo() {{}}
                def answer(event) {{ emitEvent(event) }}
                def onload() {{ addEventListener(handler=answer, eventType="{self.name}", times="all") }}
            }}
            share streamTable(1:0, `kind`body, [STRING, BLOB]) as {self.input}
            share streamTable(1:0, `kind`body, [SYMBOL, BLOB]) as {self.output}
            serializer = streamEventSerializer(`{self.name}Writer, {self.name}, {self.output})
            engine = createCEPEngine(`{self.name}Engine, <{self.name}Echo()>, {self.input}, {self.name},
                outputTable=serializer)
            subscribeTable(tableName=`{self.input}, actionName=`engine, handler=engine, msgAsTable=true)
        """)
        self.sender = EventSender(ddb, self.input, [self.event])

    def send(self, value_of):
        self.sender.sendEvent(self.event(*(value_of(VALUES[name][0]) for name in self.fields.values())))

    def make(self, expression_of):
        """Has a script give the engine an event."""
        arguments = ", ".join(expression_of(name, VALUES[name][1]) for name in self.fields.values())
        self.ddb.run(f"appendEvent(`{self.name}Engine, {self.name}({arguments}))")

    def values(self, event):
        return {name: getattr(event, field) for field, name in self.fields.items()}


def arrived(events, count):
    wait_for(lambda: len(events) >= count, f"{count} events")
    return events


def test_scalars_of_every_type_pass_through_an_engine(ddb, listen):
    echo = Echo(ddb, Scalar)
    sent, echoed = listen(echo.input, [echo.event]), listen(echo.output, [echo.event])
    echo.send(lambda value: value)
    echo.send(lambda value: None)
    arrived(echoed, 2)
    echo.make(lambda name, literal: literal)
    filled, nulls, made = (echo.values(event) for event in arrived(echoed, 3))
    expected = {name: VALUES[name][0] for name in echo.fields.values()}
    assert filled == made == echo.values(arrived(sent, 2)[0]) == expected
    assert repr(nulls) == repr(echo.values(sent[1]))
    assert ddb.run(f"eqObj({echo.output}.body, {echo.input}.body[0 1 0])")


@pytest.mark.parametrize("length", [0, 1, 300])
def test_vectors_of_every_type_pass_through_an_engine(ddb, listen, length):
    echo = Echo(ddb, Vector)
    sent, echoed = listen(echo.input, [echo.event]), listen(echo.output, [echo.event])
    echo.send(lambda value: [value] * length)
    echo.send(lambda value: [value, None])
    arrived(echoed, 2)
    echo.make(lambda name, literal: f"array({name}, 0).append!(take({literal}, {length}))")
    filled, with_nulls, made = (echo.values(event) for event in arrived(echoed, 3))
    expected = {name: [value] * length for name, (value, _) in VALUES.items()}
    for values in (filled, made):
        assert {name: list(vector) for name, vector in values.items()} == expected
    assert repr(with_nulls) == repr(echo.values(arrived(sent, 2)[1]))


class Reading(Event):
    site: Scalar[keys.DT_STRING]
    at: Scalar[keys.DT_TIMESTAMP]
    level: Scalar[keys.DT_DOUBLE]


class Flood(Event):
    site: Scalar[keys.DT_STRING]
    at: Scalar[keys.DT_TIMESTAMP]
    readings: Scalar[keys.DT_INT]


def test_a_monitor_for_each_key_answers_the_clients_events(ddb, listen):
    ddb.run("""
        class Reading {
            site :: STRING
            at :: TIMESTAMP
            level :: DOUBLE
            def Reading(s, t, l) { site = s; at = t; level = l }
        }
        class Flood {
            site :: STRING
            at :: TIMESTAMP
            readings :: INT
            def Flood(s, t, r) { site = s; at = t; readings = r }
        }
        class Keeper : CEPMonitor {
            seen :: INT
            def Keeper() { seen = 0 }
            def read(reading) {
                seen += 1
                if (reading.level > 5) emitEvent(Flood(reading.site, reading.at, seen))
            }
            def onload() { addEventListener(handler=read, eventType="Reading", times="all") }
        }
        share streamTable(1:0, `at`kind`body`site, [TIMESTAMP, SYMBOL, BLOB, STRING]) as readings
        share streamTable(1:0, `at`kind`body`site, [TIMESTAMP, SYMBOL, BLOB, STRING]) as floods
        alerts = streamEventSerializer(`floodWriter, Flood, floods, eventTimeField=`at, commonField=`site)
        keepers = createCEPEngine(`keepers, <Keeper()>, readings, Reading, timeColumn=`at, outputTable=alerts,
            dispatchKey=`site, useSystemTime=false, eventTimeField=`at)
        subscribeTable(tableName=`readings, actionName=`keepers, handler=keepers, msgAsTable=true)
    """)
    columns = {"eventTimeFields": "at", "commonFields": ["site"]}
    floods, sender = listen("floods", [Flood], **columns), EventSender(ddb, "readings", [Reading], **columns)
    start = np.datetime64("2031-05-01T00:00:00.000")
    for step, (site, level) in enumerate([("weir", 1.0), ("lock", 6.0), ("weir", 2.0), ("weir", 7.5)]):
        sender.sendEvent(Reading(site, start + step, level))
    expected = [("lock", start + 1, 1), ("weir", start + 3, 3)]
    assert sorted((flood.site, flood.at, flood.readings) for flood in arrived(floods, 2)) == expected
    assert ddb.run("exec site from floods order by at").tolist() == ["lock", "weir"]
