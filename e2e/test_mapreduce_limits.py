"""A job is held to its time and memory, outgrows the node's memory by spilling, and spreads over a cluster."""

import re
import socket
from urllib.parse import urlsplit

import pytest

from harness import SqlError, wait_until
from jobs import ROUTE, attempt, run
from stores import Folder

COUNT = """var keys = EVQL.mapTable({table: "t", map_fn(row) { MAP; return [[row.n % 10, 1]]; }});
    EVQL.downloadResults([EVQL.reduce({sources: [keys], reduce_fn: (key, values) => [[key, [...values].length]]})])"""


def held_by_queries(node):
    return next(row["used_bytes"] for row in node.sql("SELECT * FROM system.memory") if "queries" in row.values())


@pytest.fixture(scope="module")
def node(module_node):
    module_node.sql("CREATE TABLE t AS SELECT value AS n FROM range(5000)")
    return module_node


@pytest.mark.parametrize(
    ("script", "line"),
    [
        ("\n(() => { for (;;) try { for (;;) {} } catch {} })()", 2),
        ("\n/(a+)+$/.test('a'.repeat(64) + 'b')", 2),
        ("\nfor (const text = 'a'.repeat(8e6); ; ) text.toUpperCase()", 2),
        ("for (;;) try { new Promise(() => { for (;;) {} }); } catch {}", None),
        ("function again() { Promise.resolve().then(again); }\nagain()", None),
        (COUNT.replace("MAP", "\n\n(() => { for (;;) {} })()"), 3),
        (COUNT.replace("MAP", "").replace("[...values].length", "(() => { for (;;) {} })()"), 2),
    ],
)
def test_a_job_ends_at_its_time_limit(node, script, line):
    error = attempt(node, script, timeout="1s").error
    assert error.endswith("the job timed out after 1s") and (line is None or error.startswith(f"line {line}: "))
    wait_until(lambda: held_by_queries(node) == 0)


def test_the_caller_does_not_wait_for_a_call_that_cannot_be_interrupted(start_node):
    error = attempt(start_node(), "[].reverse.call({length: 2 ** 53 - 1})", timeout="100ms").error
    assert error == "the job timed out after 100ms"


def leave_at_the_first_log(node, script):
    address = urlsplit(node.http_url)
    with socket.create_connection((address.hostname, address.port)) as client:
        client.sendall(
            f"POST {ROUTE} HTTP/1.1\r\nHost: localhost\r\nContent-Length: {len(script)}\r\n\r\n{script}".encode()
        )
        assert b"event: log\n" in iter(client.makefile("rb").readline, b"")
        assert held_by_queries(node) > 0
    wait_until(lambda: held_by_queries(node) == 0)


def test_a_job_ends_when_its_client_leaves(node):
    leave_at_the_first_log(node, COUNT.replace("MAP", "console.log('in'); for (;;) {}"))


def test_a_task_that_catches_its_cancellation_is_not_cached(node):
    node.sql("CREATE TABLE one AS SELECT 1 AS n")
    script = """EVQL.downloadResults(EVQL.mapTable({table: "one", cache_key: "k", map_fn() {
        try { while (LOGS) console.log("x".repeat(1000)); } catch { return []; }
        return [["k", 1]];
    }}))"""
    leave_at_the_first_log(node, script.replace("LOGS", "true"))
    assert run(node, script.replace("LOGS", "false")).pairs == [("k", 1)]


def test_flags_limit_memory_and_time(start_node):
    node = start_node("--job-memory-limit", "8MiB", "--job-timeout", "2s")
    node.sql("CREATE TABLE t AS SELECT 1 AS n")
    for greedy in [
        "for (var all = []; ; ) all.push({n: all.length})",
        "new ArrayBuffer(1e9)",
        "for (var s = 'x'; ; ) s = (s + s).toUpperCase()",
    ]:
        for script in (greedy, COUNT.replace("MAP", greedy)):
            assert re.fullmatch(r"(line \d: )?out of memory: a script may hold 8.0 MiB.*", attempt(node, script).error)
    assert attempt(node, "for (;;) {}", timeout="1h").error.endswith("timed out after 2s")
    assert run(node, COUNT.replace("MAP", "")).pairs == [("1", 1)]


def test_the_node_survives_wherever_the_memory_runs_out(start_node):
    node = start_node("--job-memory-limit", "2MiB")
    for value in ["(function () {}).bind(1, 2, 3)(4)", "(0, eval)(`(class A${i} { #p = 1; m(...a) { () => a; } })`)"]:
        for pad in range(1_300_000, 1_380_000, 4177):
            script = f"var pad = new ArrayBuffer({pad}), all; for (var i = 0; ; i++) all = [all, {value}]"
            assert "out of memory: a script may hold 2.0 MiB" in attempt(node, script).error


def test_a_job_needs_the_password(make_node):
    node = make_node(env={"TICKWELL_ADMIN_PASSWORD": "secret"}).start()
    assert node.http("POST", ROUTE, "console.log(1)").status == 401
    assert run(node, "console.log(1)").logs == ["1"]
    with pytest.raises(SqlError, match="absent"):
        run(node, "1", database="absent")


def test_a_shuffle_may_be_larger_than_memory(start_node):
    node = start_node("--memory-limit", "64MiB")
    node.sql("CREATE TABLE t AS SELECT value AS n FROM range(150000)")
    script = """var wide = EVQL.mapTable({table: "t",
            map_fn: (row) => [[row.n % 2 ? "hot" : row.n % 1000, String(row.n).padEnd(1000)]]});
        EVQL.downloadResults([EVQL.reduce({sources: [wide], reduce_fn(key, values) {
            let sum = 0;
            for (const value of values) sum += parseInt(value.slice(1, 8));
            return [[key, sum]];
        }})])"""
    expected = {str(key): sum(range(key, 150_000, 1000)) for key in range(0, 1000, 2)}
    assert dict(run(node, script).pairs) == expected | {"hot": sum(range(1, 150_000, 2))}


def test_map_tasks_spread_over_a_cluster_and_outlive_a_node(make_cluster, tmp_path):
    cluster = make_cluster(store=Folder(tmp_path / "store")).start(controllers=1, data=2, compute=2)
    node, peer = cluster.having("compute")
    node.sql("CREATE TABLE t (host INT TAG, ts TIMESTAMP KEY, n BIGINT)")
    node.sql("INSERT INTO t SELECT value % 40, value, value FROM range(20000)")
    script, counts = (
        COUNT.replace("MAP", "if (row.n % 100 == 0) console.log(row.n)"),
        [(str(k), 2000) for k in range(10)],
    )

    job = run(node, script)
    assert job.pairs == counts and sorted(map(int, job.logs)) == list(range(0, 20000, 100))
    assert 0 < job.tasks("remote") < job.tasks("total")
    assert run(node, script).logs == []
    peer.sql("UPDATE t SET n = n + 10 WHERE n = 700")
    job = run(node, script)
    assert job.pairs == counts and len(job.logs) < 50
    assert attempt(node, COUNT.replace("MAP", "\nrow.no.member")).error.startswith("line 2: TypeError")

    peer.kill()
    job = run(node, script, cache="false")
    assert job.pairs == counts and len(job.logs) == 199
