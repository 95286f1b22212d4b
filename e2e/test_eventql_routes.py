"""EventQL's routes for tables and SQL."""

import itertools
import json
from http.client import IncompleteRead
from urllib.parse import urlencode

import pytest

from serving import FAILS_LATE

COLUMNS = [
    {"name": "at", "type": "DATETIME"},
    {"name": "id", "type": "uint64"},
    {"name": "note", "type": "STRING", "optional": True},
    {"name": "marks", "type": "UINT32", "repeated": True},
    {
        "name": "stops",
        "type": "OBJECT",
        "repeated": True,
        "subcolumns": [{"name": "km", "type": "DOUBLE"}, {"name": "left", "type": "DATETIME"}],
    },
]
NUMBERS = itertools.count()


def tables(node, route, body, headers=None):
    return node.http("POST", f"/api/v1/tables/{route}", body if isinstance(body, str) else json.dumps(body), headers)


def change(node, route, body=None, **fields):
    """Returns the warnings."""
    response = tables(node, route, fields if body is None else body)
    assert (response.status, response.body) == (201, b"" if route.startswith(("create", "insert")) else b"ok")
    return json.loads(response.headers.get("Tickwell-Warnings", "[]"))


def refusal(response, status):
    assert (response.status, response.headers["Content-Type"]) == (status, "text/plain; charset=utf-8"), response.body
    return response.body.decode()


def sql(node, query, method="POST", **fields):
    if method == "GET":
        return node.http("GET", "/api/v1/sql?" + urlencode({"query": query, **fields}))
    return node.http("POST", "/api/v1/sql", json.dumps({"query": query, **fields}))


def events(response):
    assert response.headers["Content-Type"] == "text/event-stream"
    blocks = [block.split("\n") for block in response.body.decode().split("\n\n") if block.startswith("event")]
    return [(name.removeprefix("event: "), json.loads(data.removeprefix("data: "))) for name, data in blocks]


@pytest.fixture
def trips(module_node):
    """The name of a new table."""
    name = f"trips{next(NUMBERS)}"
    assert change(module_node, "create", table_name=name, primary_key=["at", "id"], columns=COLUMNS) == []
    return name


def test_rows_are_stored_exactly_for_sql_and_scripts_and_replace_by_key(module_node, trips):
    stops = [{"km": 0.1, "left": 1900000000000001}, {"left": "2031-05-06 07:08:10"}]
    first = {"at": "2031-05-06T07:08:09.000001Z", "id": 2**64 - 1, "note": "NULL", "marks": [3, 1], "stops": stops}
    rows = [first, json.dumps({"at": 1900000000000001, "id": "7", "note": "old"}), {"id": 7, "at": 1900000000000001}]
    assert change(module_node, "insert", [{"database": "public", "table": trips, "data": row} for row in rows]) == []
    late = "2030-03-17T17:46:40.000001Z"
    assert module_node.sql(f"SELECT * FROM {trips} ORDER BY id") == [
        {"at": late, "id": 7, "note": None, "marks": None, "stops": None},
        first | {"stops": [{"km": 0.1, "left": late}, {"km": None, "left": "2031-05-06T07:08:10Z"}]},
    ]
    script = f'select note from loadTable("dfs://public", `{trips}) where isValid(note)'
    assert module_node.script(script)["rows"] == [{"note": "NULL"}]


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ({"at": 1, "id": 1, "nota": "x"}, "no field 'nota'; did you mean 'note'"),
        ({"at": 1}, "field 'id': it is missing"),
        ({"at": 1, "id": None}, "field 'id': it is missing"),
        ({"at": 1, "id": -1}, "field 'id': '-1' does not fit UINT64"),
        ({"at": 1, "id": 2**64}, "does not fit UINT64"),
        ({"at": 1, "id": 1.5}, "is not a whole number"),
        ({"at": 1, "id": "N/A"}, "is not a number"),
        ({"at": "soon", "id": 1}, "field 'at': 'soon' is not a date"),
        ({"at": 1, "id": 1, "marks": [1, 2**32]}, "field 'marks': '4294967296' does not fit"),
        ({"at": 1, "id": 1, "marks": 1}, "expected a JSON array"),
        ({"at": 1, "id": 1, "stops": [{"km": 1}, {"km": "far"}]}, "field 'stops': in 'km': 'far'"),
        ({"at": 1, "id": 1, "stops": [{"miles": 1}]}, "the key 'miles'"),
        ('{"at": 1, "id": 1, "id": 2}', "'id' is given twice"),
        ('{"at": 1, "id": 1} {"at": 2, "id": 2}', "expected no more text"),
        ('{"at": 1, "id"', "ends in the middle"),
        ([1], "expected a JSON object"),
    ],
)
def test_a_bad_row_is_named_and_no_row_is_stored(module_node, data, cause):
    module_node.sql("CREATE TABLE IF NOT EXISTS aside (n INT)")
    tables(module_node, "create", {"table_name": "checked", "primary_key": ["at", "id"], "columns": COLUMNS})
    good = [{"table": "aside", "data": {"n": 1}}, {"table": "checked", "data": {"at": 5, "id": 5}}]
    message = refusal(tables(module_node, "insert", [*good, {"table": "checked", "data": data}, *good]), 400)
    assert message.startswith("row 3: ") and cause in message and "--" not in message
    assert module_node.sql("SELECT 1 FROM aside UNION ALL SELECT 1 FROM checked") == []


def test_an_insert_fits_any_table_with_its_defaults_and_warnings(module_node):
    columns = "k string TAG, v int DEFAULT 5, ts timestamp NOT NULL"
    module_node.sql(f"CREATE TABLE other ({columns}) ENGINE=Analytic; CREATE TABLE plain (n INT)")
    rows = [{"k": "a"}, {"k": "b", "v": None}, {"k": "c", "V": 1}, {"k": "d"}, {"k": "e", "ts": 2000000000}]
    body = [{"table": "other", "data": {"ts": "2099-01-01 00:00:00.0001"} | row} for row in rows]
    warnings = " ".join(change(module_node, "insert", [*body, {"table": "plain", "data": {}}]))
    assert all(text in warnings for text in ("4 times rounded down", "1 time stored in the year 1970", "expired"))
    assert [row["v"] for row in module_node.sql("SELECT v FROM other ORDER BY k")] == [5, None, 1, 5]

    many = [{"table": "plain", "data": {"n": n}} for n in range(1000)] * 100
    for _ in range(2):
        assert tables(module_node, "insert", many, {"Idempotency-Key": "once"}).status == 201
    change(module_node, "insert", {"table": "plain", "data": {"n": 1}})
    assert module_node.sql("SELECT count(*) AS rows, sum(n) AS n FROM plain") == [{"rows": 100002, "n": 49950001}]


def shape(description):
    return {
        column["name"]: (column["type"], column["repeated"], shape(column["schema"]) if "schema" in column else None)
        for column in description["columns"]
    }


def test_seconds_with_a_fraction_are_warned_of_too(module_node, trips):
    warnings = change(module_node, "insert", table=trips, data={"at": 1_900_000_000.5, "id": 1})
    assert any("in the year 1970" in warning for warning in warnings)


def test_fields_are_added_and_removed_and_a_description_makes_the_same_table(module_node, trips):
    change(module_node, "insert", [{"table": trips, "data": {"at": 1, "id": 1, "stops": [{"km": 2, "left": 3}]}}])
    change(module_node, "add_field", table=trips, field_name="stops.signs", field_type="STRING", repeated=True)
    [warning] = change(module_node, "add_field", table=trips, field_name="paid", field_type="BOOLEAN", optional=False)
    assert "'paid' is optional" in warning
    change(module_node, "remove_field", table=trips, field_name="stops.left")
    change(module_node, "remove_field", table_name=trips, field_name="marks")
    change(module_node, "insert", [{"table": trips, "data": {"at": 2, "id": 1, "stops": [{"signs": ["x"]}]}}])
    stops = [row["stops"] for row in module_node.sql(f"SELECT stops FROM {trips} ORDER BY at")]
    assert stops == [[{"km": 2, "signs": None}], [{"km": None, "signs": ["x"]}]]

    described = tables(module_node, "describe", {"table": trips}).json()
    first = {"id": 1, "name": "at", "type": "DATETIME", "type_size": 0, "optional": False, "repeated": False}
    assert described["columns"][0] == first | {"encoding_hint": "NONE"}
    assert shape(described) == {
        "at": ("DATETIME", False, None),
        "id": ("UINT64", False, None),
        "note": ("STRING", False, None),
        "stops": ("OBJECT", True, {"km": ("DOUBLE", False, None), "signs": ("STRING", True, None)}),
        "paid": ("BOOLEAN", False, None),
    }
    change(module_node, "create_table", table_name="twin", primary_key=["at", "id"], columns=described["columns"])
    assert tables(module_node, "describe", {"table": "twin"}).json()["columns"] == described["columns"]


def test_an_object_is_added_empty_and_then_filled(module_node, trips):
    change(module_node, "add_field", table=trips, field_name="crew", field_type="OBJECT", repeated=True)
    for name in ("first", "last"):
        change(module_node, "add_field", table=trips, field_name=f"crew.{name}", field_type="STRING")
    change(module_node, "insert", {"table": trips, "data": {"at": 1, "id": 1, "crew": [{"last": "Ng"}]}})
    assert module_node.sql(f"SELECT crew FROM {trips}") == [{"crew": [{"first": None, "last": "Ng"}]}]


def test_names_stay_names_and_tables_are_listed_and_dropped(module_node):
    module_node.sql("CREATE DATABASE fleet")
    odd = "a\"`'\\; DROP TABLE b. --"
    columns = [{"name": odd, "type": "STRING"}, {"name": "r", "type": "OBJECT", "columns": COLUMNS, "optional": "true"}]
    where = {"database": "fleet", "primary_key": [odd], "columns": columns}
    [warning] = change(module_node, "create", table_name=odd, properties=[["partition_size_hint", "5"]], **where)
    assert "partition_size_hint" in warning
    change(module_node, "create", table_name="b", properties=[["comment", odd]], **where)
    older = {"schema": {"columns": [{"id": 1, "name": "n", "type": "UINT32", "optional": "false"}]}}
    assert change(module_node, "create_table", table_name="fleet.c", table_type="static", **older) != []
    change(module_node, "insert", [{"database": "fleet", "table": odd, "data": {odd: odd}}])

    def listed(**fields):
        return [
            table["name"] for table in tables(module_node, "list", {"database": "fleet", **fields}).json()["tables"]
        ]

    assert listed() == [odd, "b", "c"] == listed(order="desc")[::-1]
    change(module_node, "drop", database="fleet", table=odd)
    assert listed() == ["b", "c"]


@pytest.mark.parametrize(
    ("route", "body", "status", "cause"),
    [
        ("create", {"table_name": "t", "columns": COLUMNS}, 400, "primary_key"),
        ("create", {"table_name": "t", "primary_key": ["at"]}, 400, "columns"),
        ("create", {"table_name": "t", "primary_key": ["when"], "columns": COLUMNS}, 400, "when"),
        ("create", {"table_name": "TABLE", "primary_key": ["at"], "columns": COLUMNS, "update": True}, 400, "already"),
        ("add_field", {"table": "TABLE", "field_name": "x", "field_type": "INT, DROP COLUMN note"}, 400, "no type"),
        ("add_field", {"table": "TABLE", "field_name": "x", "field_type": "MONEY"}, 400, "MONEY"),
        ("remove_field", {"table": "TABLE", "field_name": "id"}, 400, "cannot be dropped"),
        ("drop", {"table": "TABLE", "databse": "fleet"}, 400, "databse"),
        ("drop", {"table": "absent"}, 400, "absent"),
        ("describe", {"table": "absent"}, 404, "absent"),
        ("insert", [{"table": "absent", "data": {}}], 403, "absent"),
        ("insert", [{"table": "TABLE"}], 400, "data"),
        ("list", {"database": "nowhere"}, 400, "nowhere"),
        ("list", [[[]]], 400, "invalid request"),
    ],
)
def test_errors_are_plain_text(module_node, trips, route, body, status, cause):
    assert cause in refusal(tables(module_node, route, json.dumps(body).replace("TABLE", trips)), status)


def test_each_statement_has_a_result_whose_cells_are_strings(module_node, trips):
    values = "('2031-05-06 07:08:09', 18446744073709551615, NULL), ('2031-05-06 07:08:09.25', 1, 'a \"b\";\n')"
    script = f"""INSERT INTO {trips} (at, id, note) VALUES {values}; SELECT at, id, note FROM {trips} ORDER BY at;
        SELECT 0.1 + 0.2 AS x, true AS y, "text" AS z; SELECT 1 AS n WHERE false;"""
    rows = [["2031-05-06 07:08:09", "18446744073709551615", "NULL"], ["2031-05-06 07:08:09.250", "1", 'a "b";\n']]
    assert sql(module_node, script).json() == {
        "results": [
            {"type": "table", "columns": [], "rows": [], "affected_rows": 2},
            {"type": "table", "columns": ["at", "id", "note"], "rows": rows},
            {"type": "table", "columns": ["x", "y", "z"], "rows": [["0.30000000000000004", "true", "text"]]},
            {"type": "table", "columns": ["n"], "rows": []},
        ]
    }
    reply = sql(module_node, f"INSERT INTO {trips} (at, id) VALUES ('2031-05-06 07:08:09.0000001', 2)").json()
    assert "rounded down" in reply["warnings"][0]


@pytest.mark.parametrize("method", ["GET", "POST"])
def test_events_tell_of_progress_and_then_the_result_or_the_error(module_node, method):
    query = "SELECT 'a\n\nevent: forged' AS s; SELECT schema_name FROM schemata WHERE schema_name = 'public'"
    *statuses, last = events(sql(module_node, query, method, format="json_sse", database="information_schema"))
    assert [(name, data["progress"]) for name, data in statuses] == [("status", 0), ("status", 0.5), ("status", 1)]
    assert last == ("result", sql(module_node, query, method, database="information_schema").json())
    assert [result["rows"] for result in last[1]["results"]] == [[["a\n\nevent: forged"]], [["public"]]]

    failed = sql(module_node, "SELECT 1; SELECT * FROM absent", method)
    assert failed.status == 500 and failed.json()["error"].startswith("statement 2: ")
    sent = events(sql(module_node, "SELECT 1; SELECT * FROM absent", method, format="json_sse"))
    assert sent[2:] == [("query_error", failed.json()), ("error", failed.json())]
    assert sql(module_node, "SELECT 1", method, format="xml").status == 400


def test_a_get_changes_nothing(module_node, trips, tmp_path):
    copy = f"COPY {trips} TO '{tmp_path}/out.csv'"
    for write in (f"INSERT INTO {trips} (at, id) VALUES (1, 1)", f"SELECT 1; DROP TABLE {trips}; SELECT 1", copy):
        response = sql(module_node, write, "GET")
        assert response.status == 403 and "use POST" in response.json()["error"]
        assert events(sql(module_node, write, "GET", format="json_sse"))[-1][0] == "error"
    assert sql(module_node, rf'SELECT 1 AS "x\"; DROP TABLE {trips}; SELECT 1 --".a', "GET").status != 200
    assert module_node.sql(f"SELECT * FROM {trips}") == [] and not (tmp_path / "out.csv").exists()
    assert "POST" in refusal(module_node.http("GET", "/api/v1/tables/drop"), 405)
    foreign = {"Origin": "http://localhost:1"}
    assert "Origin" in refusal(tables(module_node, "drop", {"table": trips}, foreign), 403)


def test_a_long_result_is_streamed_and_a_late_failure_breaks_it_off(module_node):
    body = json.dumps({"query": "SELECT value FROM range(150000); SELECT 1 AS n"})
    response = module_node.http("POST", "/api/v1/sql_stream", body)
    assert response.headers["Transfer-Encoding"] == "chunked"
    assert [len(result["rows"]) for result in response.json()["results"]] == [150000, 1]
    with pytest.raises(IncompleteRead):
        sql(module_node, FAILS_LATE.replace("3000000", "300000"))


def test_they_need_the_password(start_node):
    node = start_node(env={"TICKWELL_ADMIN_PASSWORD": "correct horse"})
    refusal(tables(node, "list", {}), 401)
    assert (sql(node, "SELECT 1").status, list(sql(node, "SELECT 1").json())) == (401, ["error"])
    for credentials in (node.credentials(), {"Authorization": "Token admin:correct horse"}):
        assert tables(node, "list", "", credentials).json() == {"tables": []}
