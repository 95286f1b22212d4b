"""Prometheus metrics, and traces as a collector receives them."""

import os
import socket
from http.client import IncompleteRead
from pathlib import Path

import pyarrow as pa
import pytest
from pyarrow import flight

from collector import Collector, spans_of
from harness import StartError
from serving import FAILS_LATE, PATIENCE_SECONDS, isolate, metrics, wait_for

TRACE, PARENT = "0af7651916cd43dd8448eb211c80319c", "b7ad6b7169203331"


@pytest.fixture
def collector():
    with Collector() as server:
        yield server


def test_requests_rows_and_errors_are_counted_by_protocol(node):
    node.sql("CREATE TABLE t (n INT)")
    node.sql("INSERT INTO t VALUES (1), (2), (3)")
    node.sql("FLUSH TABLE t")
    node.http("POST", "/v1/sql", "SELECT * FROM nowhere")
    with node.flight() as client:
        client.do_get(flight.Ticket(b"SELECT * FROM t")).read_all()
        with pytest.raises(pa.ArrowInvalid):
            client.do_get(flight.Ticket(b"SELEC"))
    expected = {
        'requests_total{protocol="http",route="/v1/sql"}': 4,
        'requests_total{protocol="flight",route="DoGet"}': 2,
        'request_duration_seconds_count{protocol="flight",route="DoGet"}': 2,
        'errors_total{protocol="http",kind="not_found"}': 1,
        'errors_total{protocol="flight",kind="invalid"}': 1,
        'rows_affected_total{protocol="http"}': 3,
        'rows_returned_total{protocol="flight"}': 3,
        "storage_rows_written_total": 3,
        "storage_tables": 1,
        "storage_file_rows": 3,
    }
    samples = metrics(node)
    assert {name: samples[f"tickwell_{name}"] for name in expected} == expected
    assert sum(value for name, value in samples.items() if name.startswith("tickwell_errors")) == 2
    assert all(f'tickwell_memory_used_bytes{{use="{use}"}}' in samples for use in ("writes", "caches", "queries"))


def test_a_streamed_reply_is_counted_by_how_it_ends(node):
    node.sql("SELECT * FROM generate_series(1, 200000)")
    with pytest.raises(IncompleteRead):
        node.http("POST", "/v1/sql", FAILS_LATE)
    errors = {name: value for name, value in metrics(node).items() if name.startswith("tickwell_errors")}
    assert errors == {'tickwell_errors_total{protocol="http",kind="invalid"}': 1}


def test_no_request_can_add_a_series(node):
    def series_after(names):
        for name in names:
            node.http("GET", f"/{name}")
            node.http("POST", f"/v1/import/{name}", "n\n1\n")
        metrics(node)
        return set(metrics(node))

    assert series_after(["a"]) == series_after(["b", "c", "d"])


def test_the_memory_limit_is_given_or_a_share_of_the_machine(make_node):
    assert metrics(make_node("--memory-limit", "200MiB").start())["tickwell_memory_limit_bytes"] == 200 << 20
    machine = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGESIZE")
    assert 64 << 20 <= metrics(make_node().start())["tickwell_memory_limit_bytes"] <= machine / 2
    with pytest.raises(StartError, match="too small"):
        make_node("--memory-limit", "512").start()


@pytest.mark.skipif(not Path("/proc/self/cgroup").exists(), reason="needs Linux")
@pytest.mark.parametrize(("listed", "file"), [("0::", "memory.max"), (":memory:", "memory/memory.limit_in_bytes")])
@pytest.mark.parametrize(("container", "expected"), [(728 << 20, 300 << 20), (50 << 20, 64 << 20)])
def test_the_default_memory_limit_follows_the_cgroup(make_node, listed, file, container, expected):
    if listed not in Path("/proc/self/cgroup").read_text():
        pytest.skip("this system does not use that version of cgroups")
    # Only the node sees these files, which limit nothing.
    root = "/sys/fs/cgroup"
    setup = f"mount -t tmpfs none {root} && mkdir {root}/memory && echo {container} > {root}/{file}"
    assert metrics(isolate(make_node(), "mount", setup).start())["tickwell_memory_limit_bytes"] == expected
    greedy = isolate(make_node("--memory-limit", "1GiB"), "mount", setup).start()
    assert "--memory-limit is 1" in greedy.log()


@pytest.mark.parametrize("protocol", ["http", "flight"])
def test_a_request_continues_its_callers_trace(make_node, collector, protocol):
    node = make_node("--otlp-endpoint", collector.url, "--log", "error").start()
    query, traceparent = "SELECT * FROM generate_series(1, 300000)", f"00-{TRACE}-{PARENT}-01"
    if protocol == "http":
        node.http("POST", "/v1/sql", query, {"traceparent": traceparent})
    else:
        options = flight.FlightCallOptions(headers=[(b"traceparent", traceparent.encode())])
        node.flight().do_get(flight.Ticket(query), options).read_all()
    assert node.stop() == 0
    spans = {span.name: span for span in collector.spans() if span.trace == TRACE}
    request, execute = spans["/v1/sql" if protocol == "http" else "DoGet"], spans["execute"]
    assert (request.parent, execute.parent) == (PARENT, request.id)
    assert (execute.attributes["db.namespace"], execute.attributes["tickwell.rows"]) == ("public", 300_000)
    assert (request.resource["service.name"], request.failed) == ("tickwell", False)
    assert {path for path, _, _ in collector.requests} == {"/v1/traces"}


def test_spans_tell_the_kind_of_a_failure_but_no_literal(make_node, collector):
    node = make_node("--otlp-endpoint", collector.url).start()
    for query in ("SELECT CAST('hunter2' AS INT)", "SELECT /* hunter2 */ 1", "SELECT $$hunter2$$", "SELECT 987654321"):
        node.http("POST", "/v1/sql", query, {"traceparent": "malformed"})
    node.stop()
    failed = {span.name: span.attributes for span in collector.spans() if span.failed}
    assert failed["/v1/sql"]["error.type"] == failed["execute"]["error.type"] == "invalid"
    assert failed["execute"]["db.query.summary"] == "SELECT CAST(..."
    assert not any(b"hunter2" in body or b"987654321" in body for _, _, body in collector.requests)


def test_the_standard_variables_configure_the_export(make_node, collector):
    variables = {
        "OTEL_EXPORTER_OTLP_TRACES_ENDPOINT": collector.url + "/custom",
        "OTEL_EXPORTER_OTLP_HEADERS": "x-api-key=sesame",
        "OTEL_SERVICE_NAME": "ticks",
        "OTEL_RESOURCE_ATTRIBUTES": "zone=a",
        "OTEL_BSP_SCHEDULE_DELAY": "10",
    }
    node = make_node("--log", "trace", env=variables).start()
    node.http("POST", "/v1/sql", "SELECT 1", {"traceparent": f"00-{TRACE}-{PARENT}-00"})
    node.sql("SELECT 2")
    wait_for(lambda: any(span.name == "execute" for span in collector.spans()), "a span from the running node")
    node.stop()
    path, headers, _ = collector.requests[0]
    assert (path, headers["x-api-key"]) == ("/custom", "sesame")
    assert all(span.resource["service.name"] == "ticks" and span.resource["zone"] == "a" for span in collector.spans())
    assert not any(span.trace == TRACE for span in collector.spans()), "the caller chose not to sample"
    assert "sesame" not in node.log()


def test_spans_can_travel_by_grpc(make_node):
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(PATIENCE_SECONDS)
        variables = {"OTEL_EXPORTER_OTLP_PROTOCOL": "grpc", "OTEL_BSP_SCHEDULE_DELAY": "10"}
        make_node("--otlp-endpoint", f"http://127.0.0.1:{server.getsockname()[1]}", env=variables).start()
        with server.accept()[0] as connection, connection.makefile("rb") as frames:
            connection.settimeout(PATIENCE_SECONDS)
            connection.sendall(bytes([0, 0, 0, 4, 0, 0, 0, 0, 0]))  # HTTP/2's SETTINGS, all left as they are
            assert frames.read(24).startswith(b"PRI * HTTP/2.0")
            kind = None
            while kind != 0:  # DATA
                head = frames.read(9)
                kind, payload = head[3], frames.read(int.from_bytes(head[:3]))
    assert [(span.name, span.resource["service.name"]) for span in spans_of(payload[5:])] == [("/ready", "tickwell")]


@pytest.mark.parametrize("switch", [{"OTEL_SDK_DISABLED": "true"}, {"OTEL_TRACES_EXPORTER": "none"}])
def test_the_export_can_be_turned_off(make_node, collector, switch):
    node = make_node(env={"OTEL_EXPORTER_OTLP_ENDPOINT": collector.url, **switch}).start()
    node.sql("SELECT 1")
    assert (node.stop(), collector.requests) == (0, [])


@pytest.mark.parametrize("protocol", ["http/protobuf", "grpc"])
def test_a_collector_that_refuses_is_logged_and_harms_no_request(make_node, collector, protocol):
    # The collector speaks no gRPC, so it refuses that too.
    collector.status = 400
    variables = {"OTEL_EXPORTER_OTLP_PROTOCOL": protocol, "OTEL_BSP_SCHEDULE_DELAY": "10"}
    node = make_node(env={"OTEL_EXPORTER_OTLP_ENDPOINT": collector.url, **variables}).start()
    wait_for(lambda: "spans are dropped" in node.log(), "the warning")
    assert node.sql("SELECT 1 AS n") == [{"n": 1}]
    assert node.stop() == 0
    assert node.log().count("spans are dropped") == 1


def test_settings_that_could_not_work_stop_the_start(make_node, collector):
    for flags, cause in [
        (["--otlp-endpoint", collector.url.replace("http", "https")], "TLS"),
        (["--otlp-endpoint", collector.url.replace("//", "//me:sesame@")], "OTEL_EXPORTER_OTLP_HEADERS"),
        (["--log", "verbose"], "verbose"),
    ]:
        with pytest.raises(StartError, match=cause) as refusal:
            make_node(*flags).start()
        assert "sesame" not in str(refusal.value)
