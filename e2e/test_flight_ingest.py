"""Bulk ingest: ADBC's modes, plain DoPut, and streams that are broken or malformed."""

import json
import random
import struct
from datetime import date, datetime
from decimal import Decimal

import adbc_driver_manager
import numpy as np
import pyarrow as pa
import pytest
from pyarrow import flight

from serving import command, connect, field, metrics, wait_for, wait_for_queries

ROWS = pa.table({"n": [1, 2, 2]})


@pytest.fixture
def cursor(node):
    with node.adbc() as connection, connection.cursor() as cursor:
        yield cursor


def stored(node, table="t"):
    return [row["n"] for row in node.sql(f"SELECT n FROM {table} ORDER BY n")]


def put(node, table, *path, options=None):
    with node.flight() as client:
        writer, reader = client.do_put(flight.FlightDescriptor.for_path(*path), table.schema, options)
        with writer:
            writer.write_table(table)
            writer.done_writing()
            report = reader.read()
    return json.loads(report.to_pybytes())


def test_each_mode_treats_a_missing_and_an_existing_table_as_adbc_says(node, cursor):
    with pytest.raises(adbc_driver_manager.Error, match="NOT_FOUND"):
        cursor.adbc_ingest("t", ROWS, mode="append")
    assert cursor.adbc_ingest("t", ROWS, mode="create") == 3
    with pytest.raises(adbc_driver_manager.Error, match="ALREADY_EXISTS"):
        cursor.adbc_ingest("t", ROWS, mode="create")
    cursor.adbc_ingest("t", ROWS, mode="append")
    cursor.adbc_ingest("t", pa.table({"n": [9]}), mode="create_append")
    assert stored(node) == [1, 1, 2, 2, 2, 2, 9]
    cursor.adbc_ingest("t", pa.table({"n": ["new"]}), mode="replace")
    assert stored(node) == ["new"]
    for mode in ("replace", "create_append"):
        cursor.adbc_ingest(f"by_{mode}", ROWS, mode=mode)
        assert stored(node, f"by_{mode}") == [1, 2, 2]
    with pytest.raises(adbc_driver_manager.Error, match="no batch"):
        cursor.adbc_ingest("empty", pa.RecordBatchReader.from_batches(ROWS.schema, []))
    assert cursor.adbc_ingest("empty", ROWS.to_batches()[0].slice(0, 0)) == 0
    assert stored(node, "empty") == []


def test_the_target_may_be_in_another_database_but_not_temporary(node, cursor):
    node.sql("CREATE DATABASE lab")
    cursor.adbc_ingest("t", ROWS, db_schema_name="lab", catalog_name="tickwell")
    assert stored(node, "lab.t") == [1, 2, 2]
    for options, cause in [({"catalog_name": "other"}, "other"), ({"temporary": True}, "temporary")]:
        with pytest.raises(adbc_driver_manager.Error, match=cause):
            cursor.adbc_ingest("u", ROWS, **options)


def test_values_of_every_kind_come_back(node, cursor):
    table = pa.table(
        {
            "n": [1, 2],
            "flag": [True, None],
            "big": pa.array([2**64 - 1, 0], pa.uint64()),
            "text": pa.array(["", None], pa.large_string()),
            "viewed": pa.array(["longer than twelve bytes", None], pa.string_view()),
            "coded": pa.array(["a", "a"]).dictionary_encode(),
            "blob": [b"\x00\xff", None],
            "money": [Decimal("1.25"), None],
            "day": [date(1969, 7, 20), None],
            "moment": [datetime.fromisoformat("1969-07-20T20:17:40.000001"), None],
            "list": [[1.5, None], None],
            "record": [{"a": 1}, None],
            "nothing": [None, None],
        }
    )
    cursor.adbc_ingest("t", table)
    assert cursor.execute("SELECT * FROM t ORDER BY n").fetch_arrow_table().to_pylist() == table.to_pylist()


def test_a_created_table_gets_a_key_only_where_no_row_could_break_it(node, cursor):
    columns = {"host": pa.array(["a", "a", None]).dictionary_encode(), "ts": pa.array([5, 5, 5], pa.timestamp("ms"))}
    loose = pa.table(columns)
    cursor.adbc_ingest("loose", pa.concat_tables([loose, pa.table([[None], [None]], schema=loose.schema)]))
    cursor.adbc_ingest("strict", loose.cast(loose.schema.set(1, loose.schema[1].with_nullable(False))))
    declared = {name: json.dumps(node.sql(f"SHOW CREATE TABLE {name}")) for name in ("loose", "strict")}
    assert "KEY" not in declared["loose"] and "TAG" not in declared["loose"]
    assert "TIMESTAMP KEY" in declared["strict"] and "TAG" in declared["strict"]
    assert [node.sql(f"SELECT count(*) AS n FROM {name}")[0]["n"] for name in declared] == [4, 3]


@pytest.mark.parametrize("mode", ["append", "replace", "create"])
def test_a_source_that_fails_midway_stores_nothing(node, cursor, mode):
    cursor.adbc_ingest("t", ROWS)

    def batches():
        yield from pa.table({"n": np.arange(500_000)}).to_batches(50_000)
        raise ValueError("the source broke")

    with pytest.raises(adbc_driver_manager.Error, match="the source broke"):
        source = pa.RecordBatchReader.from_batches(ROWS.schema, batches())
        cursor.adbc_ingest("u" if mode == "create" else "t", source, mode=mode)
    assert stored(node) == [1, 2, 2]
    assert len(node.sql("SHOW TABLES")) == 1


def test_an_early_refusal_reaches_a_driver_that_has_much_more_to_send(node, cursor):
    node.sql("CREATE TABLE t (n TINYINT)")
    many = pa.table({"n": np.arange(10_000_000)})
    with pytest.raises(adbc_driver_manager.Error, match="128"):
        cursor.adbc_ingest("t", many.to_reader(65536), mode="append")
    with pytest.raises(adbc_driver_manager.Error, match="nowhere"):
        cursor.adbc_ingest("nowhere", many.to_reader(65536), mode="append")
    assert stored(node) == []


def test_the_row_count_leaves_out_rows_that_had_expired(node, cursor):
    node.sql("CREATE TABLE t (ts TIMESTAMP NOT NULL, TIMESTAMP KEY(ts)) WITH (ttl='1d')")
    rows = pa.table({"ts": pa.array([0, 2**42], pa.timestamp("ms"))})
    assert cursor.adbc_ingest("t", rows, mode="append") == 1
    assert len(put(node, rows, "t")["warnings"]) == 1


def test_a_path_names_the_table_to_create_or_append_to(node):
    assert put(node, ROWS, "t") == {"affected_rows": 3, "created": True, "warnings": []}
    assert put(node, ROWS, "public", "t")["created"] is False
    keyed = flight.FlightCallOptions(headers=[(b"idempotency-key", b"once")])
    for _ in range(2):
        put(node, pa.table({"n": [7]}), "public.t", options=keyed)
    assert stored(node) == [1, 1, 2, 2, 2, 2, 7]
    with pytest.raises(pa.ArrowInvalid, match="path"):
        put(node, ROWS, "a", "b", "c")


@pytest.mark.parametrize("codec", ["lz4", "zstd"])
def test_buffers_may_be_compressed_and_dictionaries_may_change(node, codec):
    parts = [pa.table({"n": pa.array([word] * 1000).dictionary_encode()}) for word in ("a", "b")]
    options = flight.FlightCallOptions(write_options=pa.ipc.IpcWriteOptions(compression=codec))
    put(node, pa.concat_tables(parts), "t", options=options)
    assert stored(node) == ["a"] * 1000 + ["b"] * 1000


def test_a_message_may_be_large_but_has_a_limit(node):
    assert put(node, pa.table({"n": np.arange(8_000_000)}), "t")["affected_rows"] == 8_000_000
    too_many = pa.table({"n": np.zeros(34_000_000, np.int64)})
    packed = flight.FlightCallOptions(write_options=pa.ipc.IpcWriteOptions(compression="zstd"))
    for options in (None, packed):
        with pytest.raises((pa.ArrowException, flight.FlightError), match="256.0 MiB"):
            put(node, too_many, "t", options=options)
    assert node.sql("SELECT sum(n) AS total FROM t") == [{"total": sum(range(8_000_000))}]


def ipc_messages(table, **options):
    """The (header, body) of each message in the table's stream."""
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema, options=pa.ipc.IpcWriteOptions(**options)) as writer:
        writer.write_table(table)
    messages = pa.ipc.MessageReader.open_stream(sink.getvalue())
    return [(message.metadata.to_pybytes(), message.body.to_pybytes()) for message in messages]


class RawPut:
    """A DoPut to table t in bare HTTP/2 frames, which can end in ways that no library offers."""

    DATA, HEADERS, RESET, SETTINGS = 0, 1, 3, 4

    def __init__(self, node):
        self.socket = connect(node.flight_url)
        self.socket.sendall(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n")
        self.send(self.SETTINGS, stream=0)
        headers = {
            b":method": b"POST",
            b":scheme": b"http",
            b":path": b"/arrow.flight.protocol.FlightService/DoPut",
            b":authority": b"localhost",
            b"content-type": b"application/grpc",
        }
        block = b"".join(bytes([0, len(name)]) + name + bytes([len(value)]) + value for name, value in headers.items())
        self.send(self.HEADERS, block, flags=4)
        self.send_message(field(1, field(1, 1) + field(3, "t")))
        for header, body in ipc_messages(ROWS):
            self.send_message(field(2, header) + field(1000, body))

    def send(self, kind, payload=b"", flags=0, stream=1):
        self.socket.sendall(len(payload).to_bytes(3) + struct.pack(">BBI", kind, flags, stream) + payload)

    def send_message(self, message):
        self.send(self.DATA, struct.pack(">BI", 0, len(message)) + message)

    def end(self, last=b""):
        self.send(self.DATA, last, flags=1)


ENDINGS = {
    "in good order": lambda call: call.end(),
    "by cancelling": lambda call: call.send(call.RESET, struct.pack(">I", 8)),
    "by a reset without an error": lambda call: call.send(call.RESET, struct.pack(">I", 0)),
    "by closing the connection": lambda call: call.socket.close(),
    "within a message": lambda call: call.end(struct.pack(">BI", 0, 100) + b"short"),
    "with what is not protobuf": lambda call: call.end(struct.pack(">BI", 0, 2) + b"\xff\xff"),
}


@pytest.mark.parametrize("ending", ENDINGS)
def test_only_a_stream_that_ends_in_good_order_is_stored(node, ending):
    node.sql("CREATE TABLE t (n BIGINT)")
    call = RawPut(node)
    with call.socket:
        wait_for_queries(node, 1)
        ENDINGS[ending](call)
        wait_for(lambda: metrics(node)['tickwell_requests_total{protocol="flight",route="DoPut"}'], "the call to end")
    assert stored(node) == ([1, 2, 2] if ending == "in good order" else [])


@pytest.mark.parametrize("compression", [None, "lz4", "zstd"])
def test_damaged_arrow_data_is_the_clients_error(node, compression):
    """Parameters in a ticket meet the same decoder as an upload, and pyarrow sends a ticket's bytes unchecked."""
    columns = [[1, None, 3], ["a", "bb", None], pa.array(["x", "y", "x"]).dictionary_encode(), [[1], [], None]]
    intact = ipc_messages(pa.table(columns, names=list("abcd")), compression=compression)
    rng = random.Random(1)
    refusals = 0

    def run(messages):
        parameters = b"".join(field(3, field(2, bytes(header)) + field(1000, bytes(body))) for header, body in messages)
        handle = field(1, "SELECT $1 IS NULL, $2 IS NULL, $3 IS NULL, $4 IS NULL") + field(2, "public") + parameters
        return client.do_get(flight.Ticket(command("TicketStatementQuery", field(1, handle)))).read_all()

    with node.flight() as client:
        for _ in range(600):
            messages = [[bytearray(part) for part in message] for message in intact]
            part = rng.choice([part for message in messages for part in message if part])
            for _ in range(rng.randint(1, 3)):
                part[rng.randrange(len(part))] = rng.choice([0, 1, 0x7F, 0xFF, rng.randrange(256)])
            try:
                run(messages)
            except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
                refusals += 1
        assert run(intact).num_rows == 3
    assert refusals > 200
    assert "panicked" not in node.log()
