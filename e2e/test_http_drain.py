"""SIGTERM: requests under way may finish, new ones are refused, and the rest are cancelled."""

import json
import signal
from http.client import HTTPResponse

import pyarrow as pa
import pytest
from pyarrow import flight

from serving import (
    ENDLESS_ROWS,
    ENDLESS_WORK,
    PATIENCE_SECONDS,
    begin_post,
    connect,
    metrics,
    wait_for,
    wait_for_queries,
)


def wait_for_refusal(node, *request):
    def is_refused():
        try:
            return node.http(*request).status == 503
        except ConnectionError:
            # A connection that has sent nothing yet is closed as the drain begins.
            return False

    wait_for(is_refused, f"the refusal of {request}")


def begin_stop(node):
    node.process.send_signal(signal.SIGTERM)
    wait_for_refusal(node, "GET", "/ready")


def begin_drain(node):
    """Readiness ends first, so that nothing is sent to a node that refuses it."""
    begin_stop(node)
    wait_for_refusal(node, "POST", "/v1/sql", "SELECT 1")


def reply(sock):
    response = HTTPResponse(sock)
    response.begin()
    return response.status, json.loads(response.read())


def test_requests_under_way_finish_while_new_ones_are_refused(node):
    node.sql("CREATE TABLE t (n BIGINT)")
    rows = pa.table({"n": [1, 2]})
    writer, _ = node.flight().do_put(flight.FlightDescriptor.for_path("t"), rows.schema)
    writer.write_table(rows)
    wait_for_queries(node, 1)
    with begin_post(node, "/v1/import/t", b"n\n3\n", length=6) as upload:
        wait_for(lambda: list(node.data_dir.glob("*/upload-*")), "the upload to begin")
        begin_drain(node)
        assert node.http("GET", "/health").status == 200
        assert node.http("POST", "/v1/sql", "SELECT 1").json()["code"] == 503
        with pytest.raises(flight.FlightUnavailableError):
            node.flight().do_get(flight.Ticket(b"SELECT 1"))
        upload.sendall(b"4\n")
        assert reply(upload)[1]["affected_rows"] == 2
    writer.close()
    assert node.process.wait(PATIENCE_SECONDS) == 0
    assert "cancelling" not in node.log()
    assert node.start().sql("SELECT sum(n) AS total FROM t") == [{"total": 10}]


def test_during_the_stop_delay_a_node_is_not_ready_but_serves_everything(make_node):
    node = make_node("--stop-delay", "10m").start()
    assert node.http("GET", "/ready").headers["Connection"] is None
    begin_stop(node)
    served = node.http("POST", "/v1/sql", "CREATE TABLE t AS SELECT 1 AS n")
    assert (served.status, served.headers["Connection"]) == (200, "close")
    assert node.flight().do_get(flight.Ticket("SELECT * FROM t")).read_all().num_rows == 1
    assert make_node("--stop-delay", "200ms").start().stop() == 0


def test_a_result_that_is_being_read_arrives_whole(node):
    reader = node.flight().do_get(flight.Ticket(b"SELECT value FROM generate_series(1, 20000000)"))
    begin_drain(node)
    assert reader.read_all().num_rows == 20_000_000
    assert node.process.wait(PATIENCE_SECONDS) == 0


def test_idle_connections_do_not_hold_up_the_exit(node):
    client = node.flight()
    client.do_get(flight.Ticket(b"SELECT 1")).read_all()
    with connect(node.http_url), connect(node.flight_url):
        assert metrics(node)["tickwell_running_queries"] == 0
        assert node.stop() == 0
    assert "cancelling" not in node.log()


def test_what_never_ends_is_cancelled_and_stores_nothing(node):
    node.sql("CREATE TABLE t (n BIGINT)")
    rows = pa.table({"n": [1, 2]})
    writer, _ = node.flight().do_put(flight.FlightDescriptor.for_path("t"), rows.schema)
    writer.write_table(rows)
    with (
        begin_post(node, "/v1/sql", ENDLESS_WORK.encode()) as working,
        begin_post(node, "/v1/sql", ENDLESS_ROWS.encode()),
    ):
        wait_for_queries(node, 3)
        assert node.stop() == 0
        assert reply(working)[0] in (499, 503)
    with pytest.raises(flight.FlightError):
        writer.close()
    assert node.start().sql("SELECT count(*) AS n FROM t") == [{"n": 0}]
