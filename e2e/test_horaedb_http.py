"""HoraeDB's `POST /sql`: its bodies, headers, reply shapes and errors."""

import gzip
import json
from http.client import IncompleteRead

import pytest

from serving import FAILS_LATE


def post(node, body, **headers):
    return node.http("POST", "/sql", body, {name.replace("_", "-"): value for name, value in headers.items()})


def run(node, body, **headers):
    response = post(node, body, **headers)
    assert response.status == 200, response.body
    return response.json()


def test_the_body_is_sql_or_json_and_double_quotes_make_a_string(module_node):
    query = 'SELECT 2 AS z, "text" AS a'
    for body in (query, json.dumps({"query": query})):
        assert post(module_node, body).body == b'{"rows":[{"z":2,"a":"text"}]}'
    assert run(module_node, gzip.compress(query.encode()), content_encoding="gzip") == {"rows": [{"z": 2, "a": "text"}]}
    assert run(module_node, "SELECT 1 AS n WHERE false") == {"rows": []}


def test_values_are_spelled_as_horaedb_spells_them(module_node):
    columns = "k string TAG DICTIONARY, raw varbinary, big uint64, day date, at time, ok boolean, v double"
    create = f"CREATE TABLE kinds ({columns}, ts timestamp NOT NULL, TIMESTAMP KEY(ts)) ENGINE=Analytic"
    assert run(module_node, f"{create} WITH (enable_ttl='false')") == {"affected_rows": 0}
    full = "(-5, 'line\nbreak', X'00ff', 18446744073709551615, '2031-05-06', '07:08:09', true, 3)"
    insert = f"INSERT INTO kinds (ts, k, raw, big, day, at, ok, v) VALUES {full}, (9{', NULL' * 7})"
    assert run(module_node, insert) == {"affected_rows": 2}
    first, second = run(module_node, "SELECT * FROM kinds ORDER BY ts")["rows"]
    assert list(first)[:2] == ["tsid", "ts"]
    values = {"k": "line\nbreak", "raw": [0, 255], "big": 2**64 - 1, "day": "2031-05-06", "at": "07:08:09", "ok": True}
    assert first == {"tsid": first["tsid"], "ts": -5, "v": 3.0, **values}
    assert second == {"tsid": 0, "ts": 9, "v": None, **dict.fromkeys(values)}
    assert module_node.sql("SELECT ts FROM kinds WHERE ok") == [{"ts": "1969-12-31T23:59:59.995Z"}]


def test_finer_times_are_rounded_down_to_milliseconds(module_node):
    module_node.sql("CREATE TABLE fine (ts TIMESTAMP(9) TIMESTAMP KEY); INSERT INTO fine VALUES (-1), (2999999)")
    assert run(module_node, "SELECT ts FROM fine ORDER BY ts") == {"rows": [{"ts": -1}, {"ts": 2}]}


def test_headers_choose_the_database(module_node):
    module_node.sql("CREATE DATABASE plant; CREATE TABLE plant.valves AS SELECT 7 AS n")
    for header in ("x_horaedb_schema", "x_ceresdb_schema"):
        reply = run(module_node, "SELECT n FROM valves", x_horaedb_catalog="horaedb", **{header: "plant"})
        assert reply == {"rows": [{"n": 7}]}
    assert "no effect" in run(module_node, "SELECT 1", x_horaedb_access_tenant="plant")["warnings"][0]


@pytest.mark.parametrize(
    ("body", "headers", "cause"),
    [
        ("SELEKT 1", {}, "SELEKT"),
        ("SELECT * FROM absent", {}, "absent"),
        ("CREATE DATABASE public", {}, "public"),
        ('{"sql": "SELECT 1"}', {}, "query"),
        ("", {}, "empty"),
        ("SELECT 1", {"x_horaedb_schema": "nowhere"}, "nowhere"),
        ("SELECT 1", {"x_horaedb_catalog": "other"}, "catalog 'other'"),
    ],
)
def test_a_wrong_request_is_a_400_that_names_its_cause(module_node, body, headers, cause):
    response = post(module_node, body, **headers)
    assert (response.status, response.json()["code"]) == (400, 400)
    assert cause in response.json()["message"]


def test_expired_rows_are_told_of_and_a_keyed_write_is_applied_once(module_node):
    run(module_node, "CREATE TABLE brief (ts timestamp NOT NULL, v int) ENGINE=Analytic WITH (update_mode='APPEND')")
    reply = run(module_node, "INSERT INTO brief (ts, v) VALUES (1, 1)")
    assert reply["affected_rows"] == 0 and "1 row was dropped as expired" in reply["warnings"][0]
    for _ in range(2):
        run(module_node, "INSERT INTO brief (ts, v) VALUES (4000000000000, 2)", idempotency_key="once")
    assert run(module_node, "SELECT v FROM brief") == {"rows": [{"v": 2}]}


def test_a_long_result_is_streamed_and_a_late_failure_breaks_it_off(module_node):
    response = post(module_node, "SELECT value AS n FROM range(150000)")
    assert response.headers["Transfer-Encoding"] == "chunked"
    assert sorted(row["n"] for row in response.json()["rows"]) == list(range(150000))
    with pytest.raises(IncompleteRead):
        post(module_node, FAILS_LATE.replace("3000000", "300000"))


def test_it_needs_the_password(start_node):
    node = start_node(env={"TICKWELL_ADMIN_PASSWORD": "correct horse"})
    assert post(node, "SELECT 1 AS n").json()["code"] == 401
    assert run(node, "SELECT 1 AS n", **node.credentials()) == {"rows": [{"n": 1}]}
