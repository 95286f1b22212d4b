"""`POST /v1/script`."""

import json
from concurrent.futures import ThreadPoolExecutor

import pytest

from collector import Collector
from harness import SqlError
from serving import metrics, wait_for


def test_the_reply_has_what_was_printed_and_the_last_value(ddb_node):
    assert ddb_node.script("print('a'); print(1 + 1); 2 4 6 / 2") == {"printed": "a\n2\n", "text": "[1,2,3]"}
    assert ddb_node.script("x = 1") == {"printed": "", "text": ""}


def test_a_table_comes_with_its_columns_and_rows(ddb_node):
    script = """table(1b NULL as b, 0.1f NULL as f, symbol(['say "x"', '']) as s, decimal32(1.5 NULL, 2) as d,
        2031.02.03 NULL as day, 2031.02.03T04:05:06.070 NULL as at, 04:05m NULL as clock, blob(['hi', '']) as raw,
        array(INT[], 0).append!([1 NULL, [3]]) as list, (1, 'xy') as mixed)"""
    reply = ddb_node.script(script)
    types = ["BOOL", "FLOAT", "SYMBOL", "DECIMAL32(2)", "DATE", "TIMESTAMP", "MINUTE", "BLOB", "INT[]", "ANY"]
    assert [column["type"] for column in reply["columns"]] == types
    assert [list(row) for row in reply["rows"]] == [[column["name"] for column in reply["columns"]]] * 2
    assert [list(row.values()) for row in reply["rows"]] == [
        [True, 0.1, 'say "x"', 1.5, "2031-02-03", "2031-02-03T04:05:06.070Z", "04:05:00", "\\x6869", [1, None], 1],
        [*[None] * 8, [3], "xy"],
    ]
    assert set(ddb_node.script(script, parameters="?rows=false")) == {"printed", "text"}
    assert ddb_node.script("table(1:0, [`a], [INT])")["rows"] == []
    assert ddb_node.script("table(1..50000 as a)")["rows"] == [{"a": a} for a in range(1, 50001)]


def test_only_a_named_session_keeps_its_variables(ddb_node):
    ddb_node.script("x = 1", "one")
    ddb_node.script("x = 2")
    assert ddb_node.script("x", "one")["text"] == "1"
    for session in ("two", None):
        with pytest.raises(SqlError, match="recognize the token x"):
            ddb_node.script("x", session)


def test_the_requests_of_a_session_take_turns(ddb_node):
    ddb_node.script("n = 0", "counter")
    with ThreadPoolExecutor(8) as pool:
        replies = pool.map(lambda _: ddb_node.script("m = n; sleep(2); n = m + 1; n", "counter"), range(24))
        assert sorted(int(reply["text"]) for reply in replies) == list(range(1, 25))


def test_an_idle_session_is_evicted_and_a_busy_one_is_not(make_node):
    node = make_node("--session-timeout", "200ms").start()
    assert node.script("x = 1; sleep(600); exec count(*) from getSessionMemoryStat()", "s")["text"] == "1"
    wait_for(lambda: metrics(node)["tickwell_script_sessions"] == 0, "the eviction")
    assert node.script("defined(`x)", "s")["text"] == "false"


def test_an_error_names_its_line_and_keeps_what_was_printed(ddb_node):
    response = ddb_node.http("POST", "/v1/script", json.dumps({"script": "print(1)\n1 + [1, 2] + [1, 2, 3]"}))
    assert (response.status, response.json()["code"], response.json()["printed"]) == (400, 400, "1\n")
    assert "line #2" in response.json()["message"]


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ("1 + 1", "not JSON of the form"),
        ('{"session": "s"}', "missing field `script`"),
        ('{"script": "1", "sesion": "s"}', "unknown field `sesion`"),
        (json.dumps({"script": "1", "session": "s" * 256}), "at most 255 bytes"),
    ],
    ids=lambda value: value[:20],
)
def test_a_malformed_request_is_refused(ddb_node, body, cause):
    response = ddb_node.http("POST", "/v1/script", body)
    assert response.status == 400 and cause in response.json()["message"]


def test_the_route_is_under_the_rules_of_access(ddb_node, make_node):
    body = json.dumps({"script": "1"})
    assert ddb_node.http("POST", "/v1/script", body, {"Origin": "https://example.test"}).status == 403
    guarded = make_node(env={"TICKWELL_ADMIN_PASSWORD": "sesame"}).start()
    assert guarded.http("POST", "/v1/script", body).status == 401
    guarded.script("x = 1; logout()", "s")
    assert guarded.script("x", "s")["text"] == "1"


def test_a_repeated_idempotency_key_stores_once(ddb_node):
    ddb_node.script("database('dfs://once', VALUE, 1 2).createPartitionedTable(table(1 as a), `t, `a)")
    body = json.dumps({"script": "loadTable('dfs://once', `t).append!(table(1 2 as a))"})
    for key in ("first", "first", "second"):
        assert ddb_node.http("POST", "/v1/script", body, {"Idempotency-Key": key}).status == 200
    assert ddb_node.sql("SELECT count(*) AS n FROM once.t") == [{"n": 4}]


def test_a_retry_is_recognised_after_it_skips_another_table_or_computes_in_parallel(ddb_node):
    ddb_node.script("database('dfs://retry', VALUE, 1 2).createPartitionedTable(table(1 as a), `t, `a)")
    script = """row = table(1 as a)
        if (!existsTable('dfs://retry', `first)) database('dfs://retry').createDimensionTable(row, `first).append!(row)
        peach(sqrt, 1..4)
        loadTable('dfs://retry', `t).append!(row)"""
    for _ in range(2):
        assert (
            ddb_node.http("POST", "/v1/script", json.dumps({"script": script}), {"Idempotency-Key": "k"}).status == 200
        )
    assert ddb_node.sql("SELECT count(*) AS n FROM retry.t") == [{"n": 1}]


def test_modules_come_from_their_folder(ddb_node, modules_dir):
    (modules_dir / "units.dos").write_text("module units\ndef kilo(x) { return x * 1000 }\n")
    assert ddb_node.script("use units\nkilo(2) + units::kilo(1)")["text"] == "3000"


def test_scripts_are_counted_and_traced_without_their_literals(make_node):
    with Collector() as collector:
        node = make_node("--otlp-endpoint", collector.url).start()
        node.script("strlen('secret')")
        node.dolphindb().run("upper('secret')")
        labels = ['protocol="http",route="/v1/script"', 'protocol="dolphindb",route="script"']
        counters = [f"tickwell_requests_total{{{pairs}}}" for pairs in labels]
        wait_for(lambda: [metrics(node)[counter] for counter in counters] == [1, 1], "both to be counted")
        assert node.stop() == 0
    summaries = [span.attributes.get("db.query.summary") for span in collector.spans()]
    assert list(filter(None, summaries)) == ["strlen(...", "upper(..."]
