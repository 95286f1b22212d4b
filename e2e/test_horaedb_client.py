"""HoraeDB's gRPC service, through its Python client. What that client cannot send goes through a bare channel."""

import asyncio
import json
import time

import grpc
import horaedb_client as horaedb
import pyarrow as pa
import pytest

from serving import field, fields, metrics
from stores import Folder

VALUE = horaedb.ValueBuilder()
# Each type's builder, a value at its edge, and the column that it makes. The client has int16 and uint16 swapped.
TYPES = {
    "double": (-1.5e300, "DOUBLE"),
    "float": (0.25, "FLOAT"),
    "int64": (-(2**63), "BIGINT"),
    "int32": (-(2**31), "INT"),
    "uint16": (-(2**15), "SMALLINT"),
    "int8": (-128, "TINYINT"),
    "uint64": (2**64 - 1, "UINT64"),
    "uint32": (2**32 - 1, "UINT32"),
    "int16": (2**16 - 1, "UINT16"),
    "uint8": (255, "UINT8"),
    "bool": (True, "BOOLEAN"),
    "string": ("naïve '; --", "STRING"),
    "varbinary": (b"\x00\xff", "VARBINARY"),
    "timestamp": (-7, "TIMESTAMP"),
}


def address(node):
    return node.flight_url.removeprefix("grpc://")


class Client:
    def __init__(self, node, mode="Direct", database="public", password=None):
        builder = horaedb.Builder(address(node), getattr(horaedb.Mode, mode))
        builder.set_default_database(database)
        if password:
            builder.set_authorization(horaedb.Authorization("admin", password))
        self.client = builder.build()
        self.context = horaedb.RpcContext()
        self.context.timeout_ms = 120_000

    def call(self, method, request):
        async def call():
            return await getattr(self.client, method)(self.context, request)

        return asyncio.run(call())

    def execute(self, sql):
        return self.call("sql_query", horaedb.SqlQueryRequest(["any"], sql))

    def rows(self, sql):
        return [{cell.name(): cell.value() for cell in row.iter_columns()} for row in self.execute(sql).iter_rows()]

    def write(self, *points):
        """Each point is a table, a time, tags and fields. Returns how many were stored, and how many were not."""
        request = horaedb.WriteRequest()
        for table, time_ms, tags, values in points:
            point = horaedb.PointBuilder(table)
            point.set_timestamp(time_ms)
            for name, value in tags.items():
                point.set_tag(name, value)
            for name, value in values.items():
                point.set_field(name, value)
            request.add_point(point.build())
        reply = self.call("write", request)
        return reply.get_success(), reply.get_failed()


def reading(table, time_ms, site, **values):
    return table, time_ms, {"site": VALUE.string(site)}, {name: VALUE.double(v) for name, v in values.items()}


@pytest.mark.parametrize("mode", ["Direct", "Proxy"])
def test_a_table_is_defined_written_and_read(module_node, mode):
    client, now = Client(module_node, mode), int(time.time()) * 1000
    columns = "site string TAG DICTIONARY, rpm double, gear bigint DEFAULT 3, at timestamp NOT NULL, TIMESTAMP KEY(at)"
    assert client.execute(f"CREATE TABLE `{mode}` ({columns}) ENGINE=Analytic").affected_rows == 0
    points = reading(mode, now, "east", rpm=1), reading(mode, now, "west", rpm=2), reading(mode, 5, "expired", rpm=0)
    assert client.write(*points) == (2, 1)
    assert client.write((mode, now, {"site": VALUE.string("west")}, {"gear": VALUE.int8(4)})) == (1, 0)
    assert client.execute(f'INSERT INTO `{mode}` (at, site, rpm) VALUES ({now}, "east", 9)').affected_rows == 1

    rows = client.rows(f"SELECT * FROM `{mode}` ORDER BY site")
    assert len({row.pop("tsid") for row in rows}) == 2
    assert rows == [{"at": now, "site": "east", "rpm": 9, "gear": 3}, {"at": now, "site": "west", "rpm": 0, "gear": 4}]
    assert module_node.sql(f'SELECT rpm FROM "{mode}" ORDER BY site') == [{"rpm": 9}, {"rpm": None}]
    assert client.rows(f"SELECT * FROM `{mode}` WHERE site = 'none'") == []
    assert client.rows(f"EXISTS TABLE `{mode}`") == [{"result": 1}]


def test_every_type_makes_a_column_and_comes_back(module_node):
    client = Client(module_node)
    values = {name: getattr(VALUE, name)(value) for name, (value, _) in TYPES.items()}
    tags = {f"tag_{name}": value for name, value in values.items()}
    cells = {f"field_{name}": value for name, value in values.items()}
    assert client.write(("kinds", 12, tags, cells | {"absent": VALUE.null()})) == (1, 0)
    expected = {f"{role}_{name}": kind for role in ("tag", "field") for name, kind in TYPES.items()}
    expected["timestamp"] = (12, "TIMESTAMP")
    described = {row["column_name"]: row["data_type"] for row in module_node.sql("DESCRIBE kinds")}
    assert described == {name: sql_type for name, (_, sql_type) in expected.items()}
    [row] = client.rows("SELECT * FROM kinds")
    row = {name: bytes(value) if name.endswith("varbinary") else value for name, value in row.items()}
    assert row == {name: value for name, (value, _) in expected.items()}


def test_a_write_adds_columns_and_replaces_whole_rows_for_sql_and_scripts(module_node):
    client = Client(module_node)
    first = reading("fans", 1, "a", rpm=1), reading("fans", 2, "a", rpm=2), reading("belts", 1, "a", slip=3)
    assert client.write(*first) == (3, 0)
    assert client.write(reading("fans", 2, "a", amps=4)) == (1, 0)
    rows = [{"rpm": 1, "amps": None}, {"rpm": None, "amps": 4}]
    assert module_node.sql("SELECT rpm, amps FROM fans ORDER BY timestamp") == rows
    assert (
        module_node.script('select rpm, amps from loadTable("dfs://public", `fans) order by timestamp')["rows"] == rows
    )


def test_rows_that_conflict_are_counted_or_else_named(module_node):
    client = Client(module_node)
    assert client.write(reading("strict", 1, "a", v=1)) == (1, 0)
    bad = ("strict", 2, {}, {"v": VALUE.string("high")})
    assert client.write(bad, reading("strict", 3, "a", v=3)) == (1, 1)
    with pytest.raises(Exception, match="400.*no row was stored.*'v'"):
        client.write(bad)
    assert client.rows("SELECT v FROM strict ORDER BY v") == [{"v": 1}, {"v": 3}]


def test_results_come_in_types_that_the_client_decodes(module_node):
    module_node.sql(
        "CREATE TABLE wide (ns TIMESTAMP(9), day DATE, clock TIME, price DECIMAL(30, 2), sizes INT[], n INT);"
        "INSERT INTO wide VALUES (-1, '2031-05-06', '07:08:09', 1234567890123456789012.34, [1, 2], 5)"
    )
    extras = "arrow_cast('v', 'Utf8View') AS view, arrow_cast('l', 'LargeUtf8') AS large, NULL AS nothing"
    assert Client(module_node).rows(f"SELECT *, nullif(n, 5) AS masked, {extras} FROM wide") == [
        {"ns": -1, "day": "2031-05-06", "clock": "07:08:09", "price": "1234567890123456789012.34", "sizes": "[1,2]"}
        | {"n": 5, "masked": 0, "view": "v", "large": "l", "nothing": None}
    ]
    assert Client(module_node).execute("SELECT value FROM range(20000)").num_rows() == 20000


def test_errors_are_in_the_reply_and_are_counted(module_node):
    with pytest.raises(Exception, match="400.*missing"):
        Client(module_node).execute("SELECT * FROM missing")
    with pytest.raises(Exception, match="400.*nowhere"):
        Client(module_node, database="nowhere").write(reading("t", 1, "a", v=1))
    assert metrics(module_node)['tickwell_errors_total{protocol="horaedb",kind="not_found"}'] == 2


def test_a_result_is_bounded_by_the_memory_limit(start_node):
    client = Client(start_node("--memory-limit", "64MiB"))
    with pytest.raises(Exception, match="413.*select fewer rows"):
        client.execute("SELECT value FROM range(1000000000)")
    assert client.rows("SELECT 1 AS n") == [{"n": 1}]


def test_it_needs_the_password(start_node):
    node = start_node(env={"TICKWELL_ADMIN_PASSWORD": "correct horse"})
    for mode, password in [("Direct", None), ("Proxy", None), ("Proxy", "wrong")]:
        with pytest.raises(Exception, match="Unauthenticated"):
            Client(node, mode, password=password).write(reading("t", 1, "a", v=1))
    assert node.sql("SHOW TABLES") == []
    assert Client(node, password="correct horse").write(reading("t", 1, "a", v=1)) == (1, 0)


def test_any_node_of_a_cluster_takes_any_table(make_cluster, tmp_path):
    cluster = make_cluster(store=Folder(tmp_path / "store")).start(controllers=1, data=2)
    for number, node in enumerate(cluster.nodes):
        points = [reading("spread", number, f"site{site}", **{f"v{number}": 1}) for site in range(8)]
        assert Client(node).write(*points) == (8, 0)
    total = " + ".join(f"sum(v{number})" for number in range(len(cluster.nodes)))
    for node in cluster.nodes:
        assert Client(node).rows(f"SELECT {total} AS n FROM spread") == [{"n": 8 * len(cluster.nodes)}]


def bare_call(node, method, message, **options):
    with grpc.insecure_channel(address(node), options=[("grpc.enable_http_proxy", 0)]) as channel:
        reply, call = channel.unary_unary(f"/storage.StorageService/{method}").with_call(message, **options)
        return reply, dict(call.trailing_metadata())


def test_a_route_is_the_address_that_was_dialled(module_node):
    reply, _ = bare_call(module_node, "Route", field(2, b"pumps"))
    host, port = address(module_node).split(":")
    assert fields(reply)[2] == [field(1, "pumps") + field(2, field(1, host) + field(2, int(port)))]


def test_a_request_may_be_gzipped_within_the_limit(module_node):
    sql = field(3, b"SELECT 42 AS answer" + b" " * 100)
    reply, _ = bare_call(module_node, "SqlQuery", sql, compression=grpc.Compression.Gzip)
    [stream] = fields(fields(reply)[3][0])[1]
    assert pa.ipc.open_stream(stream).read_all().to_pylist() == [{"answer": 42}]
    for message, compression, code in [
        (bytes(33 << 20), grpc.Compression.Gzip, grpc.StatusCode.RESOURCE_EXHAUSTED),
        (sql, grpc.Compression.Deflate, grpc.StatusCode.UNIMPLEMENTED),
    ]:
        with pytest.raises(grpc.RpcError) as refused:
            bare_call(module_node, "SqlQuery", message, compression=compression)
        assert refused.value.code() == code


def test_malformed_requests_and_absent_methods_are_named(module_node):
    cells = [field(1, name_index) + field(2, field(7, int8)) for name_index, int8 in [(0, 7), (0, 256), (5, 7)]]
    rows = b"".join(field(2, field(1, time_ms) + field(2, cell)) for time_ms, cell in enumerate(cells))
    _, trailers = bare_call(module_node, "Write", field(2, field(1, b"raw") + field(3, b"v") + field(4, rows)))
    [warning] = json.loads(trailers["tickwell-warnings"])
    assert "row 2: the value of 'v' does not fit" in warning and "row 3: a value has the name index 5" in warning
    assert module_node.sql("SELECT v FROM raw") == [{"v": 7}]

    assert b"protobuf" in bare_call(module_node, "Write", b"\xff")[0]
    with pytest.raises(grpc.RpcError, match="there is no method /storage.StorageService/PromQuery"):
        bare_call(module_node, "PromQuery", b"")
