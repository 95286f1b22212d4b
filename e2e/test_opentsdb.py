"""OpenTSDB's put."""

import gzip
import json

import pytest

from influx import post, types, write
from sql_checks import column, rows


@pytest.fixture(scope="module")
def node(module_node):
    return module_node


def point(metric, timestamp=1_700_000_000, value=1, **tags):
    return {"metric": metric, "timestamp": timestamp, "value": value, "tags": tags}


def put(node, points, path="/api/put"):
    return post(node, json.dumps(points), path)


def test_one_point_or_an_array_on_either_route(node):
    assert put(node, point("sys.load", host="a")).status == 204
    points = [
        point("sys.load", 1_700_000_000_001, "2.5", host="a", core=3),
        point("sys.load", "1700000002", -3e-2, host='b "é'),
        point("sys.load", 1_700_000_003.25, "4"),
    ]
    packed = gzip.compress(json.dumps(points).encode())
    assert post(node, packed, "/opentsdb/api/put?sync&sync_timeout=60000", Content_Encoding="gzip").status == 204
    assert types(node, '"sys.load"') == {
        "timestamp": "TIMESTAMP",
        "host": "STRING",
        "value": "DOUBLE",
        "core": "STRING",
    }
    assert rows(node, 'SELECT CAST("timestamp" AS BIGINT), host, core, value FROM "sys.load" ORDER BY 1') == [
        (1_700_000_000_000, "a", None, 1),
        (1_700_000_000_001, "a", "3", 2.5),
        (1_700_000_002_000, 'b "é', None, -0.03),
        (1_700_000_003_250, None, None, 4),
    ]


def test_seconds_end_where_32_bits_do(node):
    assert put(node, [point("edge", time) for time in [1, 2**32 - 1, 2**32]], "/api/put?db=tsdb").status == 204
    assert column(node, 'SELECT CAST("timestamp" AS BIGINT) FROM tsdb.edge ORDER BY 1') == [
        1000,
        2**32,
        (2**32 - 1) * 1000,
    ]


def test_bad_points_are_named_and_the_others_stored(node):
    bad = [
        (point("mixed", value="high"), "'high' is not a finite number"),
        (point("mixed", value="NaN"), "not a finite number"),
        (point("mixed", value=2**53 + 1), "column 'value' is DOUBLE"),
        (point("mixed", timestamp=10**13), "neither seconds"),
        (point("mixed", timestamp=-1), "neither seconds"),
        (point("mixed", timestamp=1.0001), "neither seconds"),
        (point("mixed", host=["a"]), "not a string or a number"),
        ({**point("mixed"), "tags": {"value": "a"}}, "'value' cannot be a tag"),
        (point(""), "name cannot be empty"),
        ({"metric": "mixed", "value": 1}, "missing field `timestamp`"),
        (7, "expected"),
    ]
    points = [point("mixed", host="a"), *(given for given, _ in bad), point("mixed", host="b")]
    response = put(node, points, "/api/put?details")
    reply = response.json()
    assert (response.status, reply["success"], reply["failed"]) == (400, 2, len(bad))
    for error, (given, cause) in zip(reply["errors"], bad, strict=True):
        assert error["datapoint"] == given
        assert cause in error["error"]
    assert put(node, points, "/api/put?summary").json() == {"success": 2, "failed": len(bad)}
    error = put(node, points).json()["error"]
    assert error["code"] == 400
    assert error["message"].startswith("partial write: point 2: the value 'high'")
    assert put(node, points, "/opentsdb/api/put").json() == error
    assert column(node, "SELECT host FROM mixed ORDER BY host") == ["a", "b"]


def test_a_summary_of_success_and_a_body_that_is_no_json(node):
    response = put(node, [point("fine")], "/api/put?details=true")
    assert (response.status, response.json()) == (200, {"success": 1, "failed": 0, "errors": []})
    for body in ["", "put fine 1 1 a=b", json.dumps([point("cut")])[:-1]]:
        response = post(node, body, "/api/put")
        assert response.status == 400
        assert "not a point or an array" in response.json()["error"]["message"]


def test_a_table_from_line_protocol_takes_puts(node):
    write(node, "both,host=a value=1i,extra=2 1700000000000000000")
    assert put(node, point("both", value=2**53 + 1, host="a")).status == 204
    assert rows(node, "SELECT value, extra FROM both") == [(2**53 + 1, 2)]
    assert "beyond the range" in put(node, point("both", 9_999_999_999_999)).json()["error"]["message"]
