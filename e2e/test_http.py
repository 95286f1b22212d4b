"""The HTTP routes: request shapes, result formats, errors, streaming and bounds."""

import csv
import gzip
import io
import json
import re
from http.client import HTTPConnection, IncompleteRead
from urllib.parse import urlsplit

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from serving import ENDLESS_ROWS, ENDLESS_WORK, FAILS_LATE, begin_post, wait_for_queries

TABLE = "CREATE TABLE m (host STRING TAG, ts TIMESTAMP NOT NULL, v DOUBLE, TIMESTAMP KEY(ts))"
READERS = {
    "json": lambda body: [row["n"] for row in json.loads(body)["rows"]],
    "jsonl": lambda body: [json.loads(line)["n"] for line in body.splitlines()],
    "csv": lambda body: [int(row["n"]) for row in csv.DictReader(io.StringIO(body.decode()))],
    "arrow": lambda body: pa.ipc.open_stream(body).read_all()["n"].to_pylist(),
    "parquet": lambda body: pq.read_table(io.BytesIO(body))["n"].to_pylist(),
}


def refusal(response, status):
    """The message of an error that has the promised shape."""
    assert response.status == status, response.body
    assert response.headers["Content-Type"] == "application/json"
    assert sorted(response.json()) == ["code", "message"]
    assert response.json()["code"] == status
    return response.json()["message"]


def with_params(node, query, params):
    return node.http("POST", "/v1/sql", json.dumps({"query": query, "params": params}))


@pytest.mark.parametrize("content_type", [None, "application/x-www-form-urlencoded", "application/json", "text/plain"])
def test_the_body_is_sql_or_json_whatever_it_is_called(node, content_type):
    headers = {"Content-Type": content_type} if content_type else {}
    query = "SELECT 1 + 1 AS n, 'a%20b&c=é' AS s"
    for body in (query, "\ufeff" + query, "\n " + json.dumps({"query": query})):
        assert node.http("POST", "/v1/sql", body, headers).json()["rows"] == [{"n": 2, "s": "a%20b&c=é"}]


def test_a_reply_has_typed_columns_nulls_and_rfc_3339_times(node):
    assert node.reply(TABLE) == {"affected_rows": 0}
    assert node.reply("INSERT INTO m VALUES ('a', '2024-01-02 03:04:05.678', NULL)") == {"affected_rows": 1}
    reply = node.reply("SELECT * FROM m")
    assert [tuple(column.values()) for column in reply["columns"]] == [
        ("host", "STRING"),
        ("ts", "TIMESTAMP"),
        ("v", "DOUBLE"),
    ]
    assert reply["rows"] == [{"host": "a", "ts": "2024-01-02T03:04:05.678Z", "v": None}]


@pytest.mark.parametrize("name", READERS)
def test_every_format_holds_empty_small_and_streamed_results(node, name):
    for rows in (0, 3, 400_000):
        query = f"SELECT value AS n FROM generate_series(0, 400000) WHERE value < {rows} ORDER BY n"
        response = node.http("POST", f"/v1/sql?format={name}", query)
        assert READERS[name](response.body) == list(range(rows))


def test_a_statement_without_rows_answers_json_in_any_format(node):
    response = node.http("POST", "/v1/sql?format=parquet", TABLE)
    assert (response.headers["Content-Type"], response.json()) == ("application/json", {"affected_rows": 0})


def test_parameters_stay_values_and_keep_their_precision(node):
    params = ["x'); DROP TABLE m; --", 2**63 - 1, 2**64 - 1, 0.1, True, None]
    reply = with_params(node, "SELECT $1 AS a, $2 AS b, $3 AS c, $4 AS d, $5 AS e, $6 AS f", params).json()
    assert list(reply["rows"][0].values()) == params


def test_rows_of_parameters_are_one_atomic_insert(node):
    node.sql(TABLE)
    insert = "INSERT INTO m VALUES (?, ?, ?)"
    good = [["a", "2024-01-01T00:00:00Z", 1], ["b", "2024-01-01T00:00:01Z", 2.5], [None, "2024-01-01T00:00:02Z", None]]
    assert "soon" in refusal(with_params(node, insert, [*good, ["c", "soon", 3]]), 400)
    assert node.sql("SELECT count(*) AS n FROM m") == [{"n": 0}]
    assert with_params(node, insert, good).json() == {"affected_rows": 3}
    assert [row["v"] for row in node.sql("SELECT v FROM m ORDER BY ts")] == [1, 2.5, None]


def test_parameters_that_would_be_misread_are_refused(node):
    for params, cause in [
        ([[1], ["a"]], "$1"),
        ([[1], [1, 2]], "row 2"),
        ([[1], 2], "array of arrays"),
        ([{"a": 1}], "$1"),
        ([10**30], "as a string"),
        ([[2**53 + 1], [0.5]], "$1"),
        ({"a": 1}, "params"),
    ]:
        assert cause in refusal(with_params(node, "SELECT $1", params), 400)


def test_every_error_has_a_code_and_a_message_that_names_the_cause(node):
    node.sql(TABLE)
    for method, path, body, status, cause in [
        ("POST", "/v1/sql", "SELEC 1", 400, "SELEC"),
        ("POST", "/v1/sql", "SELECT * FROM nowhere", 404, "nowhere"),
        ("POST", "/v1/sql", TABLE, 409, "m"),
        ("POST", "/v1/sql", "", 400, "empty"),
        ("POST", "/v1/sql", b"SELECT '\xff'", 400, "UTF-8"),
        ("POST", "/v1/sql", '{"query": ', 400, "JSON"),
        ("POST", "/v1/sql", '{"sql": "SELECT 1"}', 400, "sql"),
        ("POST", "/v1/sql", '{"query": "SELECT 1", "params": ' + "[" * 100_000, 400, "JSON"),
        ("POST", "/v1/sql?format=xml", "SELECT 1", 400, "xml"),
        ("POST", "/v1/sql?fromat=csv", "SELECT 1", 400, "did you mean 'format'"),
        ("POST", "/v1/sql?format=csv&format=json", "SELECT 1", 400, "twice"),
        ("POST", "/v1/sql?db=nowhere", "SELECT 1", 404, "nowhere"),
        ("POST", "/v1/sql?timeout=soon", "SELECT 1", 400, "timeout"),
        ("POST", "/v1/sql?tuned=maybe", "SELECT 1", 400, "maybe"),
        ("POST", "/v1/sql?timeout=50ms", ENDLESS_WORK, 504, "50ms"),
        ("GET", "/v1/sql", None, 405, "POST"),
        ("DELETE", "/health", None, 405, "GET"),
        ("GET", "/v2/sql", None, 404, "/v2/sql"),
        ("GET", "/metrics?x=1", None, 400, "'x'"),
    ]:
        assert cause in refusal(node.http(method, path, body), status), (path, body)
    assert node.http("GET", "/v1/sql").headers["Allow"] == "POST"


def test_a_body_past_the_limit_is_413_however_it_is_sent(node):
    huge = b"SELECT 1" + b" " * (33 << 20)
    assert "32.0 MiB" in refusal(node.http("POST", "/v1/sql", huge), 413)
    assert "32.0 MiB" in refusal(node.http("POST", "/v1/sql", iter([huge])), 413)
    assert "32.0 MiB" in refusal(node.http("POST", "/v1/sql", gzip.compress(huge), {"Content-Encoding": "gzip"}), 413)


def test_gzip_is_the_only_content_encoding(node):
    packed = gzip.compress(b"SELECT 7 AS n")
    assert node.http("POST", "/v1/sql", packed, {"Content-Encoding": "gzip"}).json()["rows"] == [{"n": 7}]
    assert "gzip" in refusal(node.http("POST", "/v1/sql", packed[:-6], {"Content-Encoding": "gzip"}), 400)
    assert "'br'" in refusal(node.http("POST", "/v1/sql", packed, {"Content-Encoding": "br"}), 415)


@pytest.mark.parametrize("name", READERS)
def test_an_error_in_a_small_result_is_a_proper_error(node, name):
    query = "SELECT 1 / (20000 - value) AS n FROM generate_series(1, 20000)"
    assert "zero" in refusal(node.http("POST", f"/v1/sql?format={name}", query), 400)


@pytest.mark.parametrize("name", ["json", "jsonl", "csv", "arrow"])
def test_an_error_after_streaming_began_never_looks_complete(node, name):
    with pytest.raises(IncompleteRead):
        node.http("POST", f"/v1/sql?format={name}", FAILS_LATE)
    assert "zero" in node.log()


def test_an_http_10_client_sees_a_late_error_as_a_reset(node):
    sock = begin_post(node, "/v1/sql?format=csv", FAILS_LATE.encode(), version="1.0")
    with sock, pytest.raises(ConnectionResetError):
        sock.makefile("rb").read()


@pytest.mark.parametrize("query", [ENDLESS_WORK, ENDLESS_ROWS])
def test_a_client_that_disconnects_cancels_its_query(node, query):
    with begin_post(node, "/v1/sql?format=csv", query.encode()):
        wait_for_queries(node, 1)
    wait_for_queries(node, 0)


def test_a_statement_that_was_cut_off_does_not_run(node):
    node.sql(TABLE + "; INSERT INTO m VALUES ('a', 1, 1)")
    with begin_post(node, "/v1/sql", b"DELETE FROM m", length=100) as sock:
        sock.shutdown(1)
        assert b" 200 " not in sock.makefile("rb").read()
    assert node.sql("SELECT count(*) AS n FROM m") == [{"n": 1}]


def test_a_connection_serves_many_requests_and_outlives_errors(node):
    connection = HTTPConnection(urlsplit(node.http_url).netloc)
    connection.auto_open = 0
    connection.connect()
    for query, status in [("SELECT 1", 200), ("SELEC", 400), ("SELECT * FROM generate_series(1, 200000)", 200)] * 2:
        connection.request("POST", "/v1/sql", query)
        response = connection.getresponse()
        assert json.loads(response.read()) and response.status == status
    connection.close()


def test_a_repeated_idempotency_key_writes_once(node):
    node.sql("CREATE TABLE t (n INT)")
    for key in ("first", "first", "second"):
        assert node.http("POST", "/v1/sql", "INSERT INTO t VALUES (1)", {"Idempotency-Key": key}).status == 200
    assert node.sql("SELECT count(*) AS n FROM t") == [{"n": 2}]
    assert "Idempotency-Key" in refusal(node.http("POST", "/v1/sql", "SELECT 1", {"Idempotency-Key": "k" * 999}), 400)


def test_warnings_reach_formats_that_have_no_place_for_them(node):
    node.sql(TABLE + " WITH (ttl='1d')")
    script = "INSERT INTO m VALUES ('a', '2001-01-01', 1); SELECT count(*) AS n FROM m"
    in_body = node.reply(script)["warnings"]
    response = node.http("POST", "/v1/sql?format=csv", script)
    assert in_body and json.loads(response.headers["Tickwell-Warnings"]) == in_body
    assert READERS["csv"](response.body) == [0]
    assert "Tickwell-Warnings" not in node.http("POST", "/v1/sql?format=csv", "SELECT 1").headers


def test_the_database_is_chosen_for_one_request(node):
    node.sql("CREATE DATABASE lab; CREATE TABLE lab.t AS SELECT 5 AS n")
    assert node.http("POST", "/v1/sql?db=lab", "SELECT n FROM t").json()["rows"] == [{"n": 5}]
    assert node.sql("USE lab; SELECT n FROM t") == [{"n": 5}]
    assert node.http("POST", "/v1/sql?db=system", "SELECT * FROM queries").json()["rows"]
    assert "USE lasts only" in node.reply("USE lab")["warnings"][0]
    assert refusal(node.http("POST", "/v1/sql", "SELECT n FROM t"), 404)


def test_probes_and_the_page_answer(node):
    assert node.http("GET", "/health").json() == {"status": "ok"}
    assert node.http("HEAD", "/ready").status == 200
    page = node.http("GET", "/")
    assert page.headers["Content-Type"].startswith("text/html")
    links = re.findall(r'href="([^"]+)"', page.body.decode())
    assert links and all(node.http("GET", "/" + link).status == 200 for link in links)


def test_openapi_describes_exactly_what_is_served(node):
    response = node.http("GET", "/openapi.json")
    api = response.json()
    posted = {"/v1/sql", "/v1/script", "/v1/import/{table}"}
    assert set(api["paths"]) >= {*posted, "/v1/streams/{table}", "/health", "/ready", "/metrics", "/openapi.json", "/"}
    assert set(api["paths"]) >= {"/sql", "/api/v1/sql_stream", "/api/v1/tables/create_table", "/api/v1/tables/insert"}
    for method, path in [(method, path) for path, methods in api["paths"].items() for method in methods]:
        answer = node.http(method.upper(), path.format(table="t"))
        assert answer.status != 405 and b'"there is no route /' not in answer.body, path
    assert set(re.findall(r'#/components/schemas/(\w+)"', response.body.decode())) <= set(api["components"]["schemas"])
    for method, path in [*(("post", path) for path in posted), ("get", "/v1/streams/{table}")]:
        described = {p["name"] for p in api["paths"][path][method]["parameters"] if p["in"] == "query"}
        message = refusal(node.http(method.upper(), path.format(table="t") + "?unknown=1", "x"), 400)
        assert described == set(re.search(r"takes (.*)\)", message)[1].split(", "))
