"""Line protocol's routes: their clients, parameters, credentials and errors."""

import gzip
import json
import time

import pytest
from influxdb_client import InfluxDBClient, Point, WriteOptions
from influxdb_client.rest import ApiException

from influx import post, refused, send, types, write
from sql_checks import column, rows

HORAEDB = "/influxdb/v1/write"


@pytest.fixture(scope="module")
def node(module_node):
    return module_node


def test_the_client_creates_a_table_of_every_type(node):
    point = Point("pump").tag("site", "north").time(1_700_000_000_123_456_789)
    send(node, point.field("rpm", 9.5).field("starts", -3).field("on", True).field("note", "ok"))
    write(node, "pump,site=north total=18446744073709551615u 1700000000123456789")
    assert types(node, "pump") == {
        **{"time": "TIMESTAMP(9)", "site": "STRING", "note": "STRING", "on": "BOOLEAN"},
        **{"rpm": "DOUBLE", "starts": "BIGINT", "total": "UINT64"},
    }
    query = 'SELECT CAST(time AS BIGINT), site, note, "on", rpm, starts, total FROM pump'
    assert rows(node, query) == [(1_700_000_000_123_456_789, "north", "ok", True, 9.5, -3, 2**64 - 1)]
    assert "3" in node.script('exec starts from loadTable("dfs://public", "pump")')["text"]


def test_the_batching_client_with_gzip(node):
    with InfluxDBClient(node.http_url, token="any", org="acme", enable_gzip=True) as client:
        assert client.ping()
        assert client.version() != "unknown"
        with client.write_api(WriteOptions(batch_size=400)) as api:
            api.write("public", record=[Point("batched").tag("k", n % 7).field("v", n).time(n) for n in range(1000)])
    assert rows(node, "SELECT count(*), sum(v), count(DISTINCT k) FROM batched") == [(1000, 499_500, 7)]


@pytest.mark.parametrize("route", ["/write", "/api/v2/write"])
def test_each_precision_and_nanoseconds_by_default(node, route):
    steps = {
        "": 1,
        "n": 1,
        "ns": 1,
        "u": 10**3,
        "us": 10**3,
        "ms": 10**6,
        "s": 10**9,
        "m": 6 * 10**10,
        "h": 36 * 10**11,
    }
    for precision in steps:
        write(node, f"steps,route={route},p=_{precision} v=1 -7", f"{route}?precision={precision}")
    stored = rows(node, f"SELECT p, CAST(time AS BIGINT) FROM steps WHERE route = '{route}'")
    assert dict(stored) == {f"_{precision}": -7 * step for precision, step in steps.items()}


def test_horaedbs_route_counts_in_milliseconds_and_keeps_finer_times(node):
    response = post(node, "coarse v=1 1700000000001\ncoarse v=2 1700000000002", f"{HORAEDB}?db=public")
    assert (response.status, response.json()) == (200, {"affected_rows": 2})
    assert post(node, "coarse v=3 1700000001", f"{HORAEDB}?precision=s").status == 200
    assert types(node, "coarse") == {"timestamp": "TIMESTAMP", "v": "DOUBLE"}
    times = column(node, 'SELECT CAST("timestamp" AS BIGINT) FROM coarse ORDER BY v')
    assert times == [1_700_000_000_001, 1_700_000_000_002, 1_700_000_001_000]
    assert post(node, "fine v=1 1700000000000001", f"{HORAEDB}?precision=us").status == 200
    assert node.sql("SELECT * FROM fine") == [{"timestamp": "2023-11-14T22:13:20.000001Z", "v": 1}]


def test_a_line_without_a_time_gets_the_present(node):
    before = time.time_ns()
    write(node, "present,k=a v=1\npresent,k=b v=2")
    (stored,) = column(node, "SELECT DISTINCT CAST(time AS BIGINT) FROM present")
    assert before <= stored <= time.time_ns()


def test_each_route_has_its_clients_error_shape(node):
    message = "unknown precision 'days'; there are ns, us, ms, s, m and h"
    shapes = {
        "/write": {"error": message},
        "/api/v2/write": {"code": "invalid", "message": message},
        HORAEDB: {"code": 400, "message": message},
    }
    for route, shape in shapes.items():
        response = post(node, "never v=1", f"{route}?precision=days")
        assert (response.status, response.json()) == (400, shape)
    assert "did you mean 'precision'" in refused(node, "never v=1", "/write?precison=s")
    assert "never" not in column(node, "SHOW TABLES")


def test_the_client_is_told_of_a_conflict_and_the_other_lines_are_stored(node):
    send(node, "clash v=1.5 1")
    with pytest.raises(ApiException) as caught:
        send(node, ["clash v=2.5 2", 'clash v="high" 3', "clash v= 4", "other v=1 1"])
    assert caught.value.status == 400
    assert caught.value.message == (
        "partial write: line 2: table 'clash': field type conflict: column 'v' is DOUBLE, which cannot hold the"
        " STRING 'high'; line 3: the field 'v': it has no value; stored=2 dropped=2"
    )
    assert column(node, "SELECT v FROM clash ORDER BY time") == [1.5, 2.5]
    assert column(node, "SELECT v FROM other") == [1]


def test_a_database_is_created_by_a_write_or_by_telegrafs_statement(node):
    send(node, "m v=1 1", bucket='odd "name')
    write(node, "m v=2 1", "/write?db=plant&rp=autogen&consistency=quorum")
    write(node, "m v=3 1", "/write?db=plant&rp=yearly")
    send(node, "m v=4 2", bucket="plant/yearly")
    assert column(node, 'SELECT v FROM "odd ""name".m') == [1]
    assert column(node, "SELECT v FROM plant.m") == [2]
    assert column(node, 'SELECT v FROM "plant/yearly".m ORDER BY time') == [3, 4]
    for _ in range(2):
        response = post(node, "q=CREATE+DATABASE+%22my+%5C%22db%22", "/query")
        assert (response.status, response.json()) == (200, {"results": [{"statement_id": 0}]})
    assert 'my "db' in column(node, "SHOW DATABASES")
    for statement in ["SELECT+1", "CREATE+DATABASE+x+WITH+DURATION+1d", "CREATE+DATABASE+x;DROP+DATABASE+plant"]:
        assert "only CREATE DATABASE" in refused(node, "", f"/query?q={statement}")
    assert post(node, "m v=1", "/write?db=system").status in (400, 403)


def test_a_broken_body_stores_nothing(node):
    packed = gzip.compress(b"broken v=1 1\n" * 100)
    for body in [packed[:-5], packed[:30], b"broken v=1 1", packed + b"garbage after the end"]:
        assert "not valid gzip" in refused(node, body, Content_Encoding="gzip")
    assert post(node, packed, Content_Encoding="br").status == 415
    assert "broken" not in column(node, "SHOW TABLES")
    write(node, gzip.compress(b"joined v=1 1\njoi") + gzip.compress(b"ned v=2 2"), Content_Encoding="gzip")
    assert column(node, "SELECT v FROM joined ORDER BY time") == [1, 2]
    write(node, b"")


def test_a_key_makes_a_retry_harmless_in_a_table_that_keeps_every_row(node):
    node.sql("CREATE TABLE kept (ts TIMESTAMP, v DOUBLE, TIMESTAMP KEY(ts)) WITH (update_mode='APPEND')")
    write(node, "kept v=1 0", Idempotency_Key="first")
    again = post(node, "kept v=1 0", Idempotency_Key="first")
    assert again.status == 204
    assert "already applied" in json.loads(again.headers["tickwell-warnings"])[0]
    write(node, "kept v=1 0", Idempotency_Key="second")
    assert column(node, "SELECT count(*) FROM kept") == [2]


def test_a_password_is_needed_by_all_but_ping(start_node):
    node = start_node(env={"TICKWELL_ADMIN_PASSWORD": "s3:cr&t"})
    assert [node.http(method, "/ping").status for method in ["GET", "HEAD"]] == [204, 204]
    send(node, "m v=1 1", token="admin:s3:cr&t")
    write(node, "m v=2 2", **node.credentials())
    write(node, "m v=3 3", "/write?u=admin&p=s3:cr%26t")
    for token in ["admin:wrong", "unknown"]:
        with pytest.raises(ApiException) as caught:
            send(node, "m v=4 4", token=token)
        assert (caught.value.status, json.loads(caught.value.body)["code"]) == (401, "unauthorized")
    for path in ["/write", "/write?u=admin&p=wrong", "/write?u=admin", "/query", HORAEDB, "/api/put"]:
        assert post(node, "m v=4 4", path).status == 401
    assert post(node, "SELECT 1", "/v1/sql?u=admin&p=s3:cr%26t").status == 401
    assert column(node, "SELECT v FROM m ORDER BY time") == [1, 2, 3]


@pytest.mark.standalone
def test_a_body_may_exceed_memory_and_its_lines_keep_their_numbers(start_node):
    node = start_node("--memory-limit", "64MiB")
    count, note = 80_000, "x" * 500 + "\n" + "y" * 500
    lines = [f'big,k=k{n % 50} v={n}i,note="{note}"{",late=t" * (n > 70_000)} {n}\n'.encode() for n in range(count)]
    lines[60_000] = b"big v=oops\n"
    response = post(node, (b"".join(lines[start : start + 777]) for start in range(0, count, 777)))
    assert response.status == 400, response.body
    assert response.json()["error"].startswith("partial write: line 120001: the field 'v': 'oops'")
    query = "SELECT count(*), sum(v), count(late), min(length(note)), max(length(note)) FROM big"
    assert rows(node, query) == [(count - 1, sum(range(count)) - 60_000, 9_999, 1001, 1001)]


def test_a_line_has_a_bound(node):
    response = post(node, gzip.compress(b'endless v=1\nendless v="' + b"x" * (17 << 20)), Content_Encoding="gzip")
    assert response.status == 413
    assert "line 2 is longer than 16" in response.json()["error"]
