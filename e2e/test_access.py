"""Who may call a node: the rules without a password, and authentication with one."""

import base64
import re
import sys
from urllib.parse import urlsplit

import adbc_driver_flightsql.dbapi as flightsql
import adbc_driver_manager
import pyarrow as pa
import pytest
from pyarrow import flight

from clocks import Clock
from harness import StartError
from serving import PATIENCE_SECONDS, isolate, wait_for

PASSWORD = "correct: horse é"
HOUR = 3600
ONE = flight.Ticket(b"SELECT 1")


@pytest.fixture
def locked(make_node):
    return make_node("--log", "trace", env={"TICKWELL_ADMIN_PASSWORD": PASSWORD}).start()


@pytest.fixture
def clock(tmp_path):
    if sys.platform != "linux":
        pytest.skip("skewing a clock needs Linux")
    return Clock(tmp_path / "clock")


def basic(user, password):
    return {"Authorization": "Basic " + base64.b64encode(f"{user}:{password}".encode()).decode()}


def status(node, headers):
    return node.http("POST", "/v1/sql", "SELECT 1", headers).status


@pytest.mark.parametrize("flag", ["--http-addr", "--flight-addr", "--dolphindb-addr", "--postgres-addr"])
@pytest.mark.parametrize("address", ["192.0.2.1:0", "[2001:db8::1]:0"])
def test_without_a_password_only_loopback_is_listened_on(make_node, flag, address):
    # The node has a network of its own, so even a broken guard could not open a port.
    with pytest.raises(StartError, match="refusing to listen.*TICKWELL_ADMIN_PASSWORD"):
        isolate(make_node(flag, address), "net").start()


def test_listening_on_every_address_takes_a_password(make_node):
    # Each node has a network of its own, which nothing else can reach.
    flags = ["--http-addr", "0.0.0.0:0", "--flight-addr", "0.0.0.0:0"]
    refused = isolate(make_node(*flags), "net").spawn()
    assert refused.process.wait(PATIENCE_SECONDS) != 0
    assert "TICKWELL_ADMIN_PASSWORD" in refused.log()
    allowed = isolate(make_node(*flags, env={"TICKWELL_ADMIN_PASSWORD": PASSWORD}), "net").spawn()
    wait_for(lambda: "grpc://" in allowed.log(), "the node to listen")
    assert allowed.stop() == 0


def test_without_a_password_the_customary_login_works_and_a_wrong_one_does_not(node):
    assert [status(node, headers) for headers in ({}, basic("admin", "123456"))] == [200, 200]
    assert [status(node, headers) for headers in (basic("admin", "x"), basic("guest", "123456"))] == [401, 401]
    with node.flight() as client:
        token = client.authenticate_basic_token("admin", "123456")
        assert client.do_get(ONE, flight.FlightCallOptions(headers=[token])).read_all().num_rows == 1
        with pytest.raises(flight.FlightUnauthenticatedError):
            client.authenticate_basic_token("admin", "x")


def test_without_a_password_foreign_hosts_are_refused(node):
    for host in ("localhost", "LOCALHOST:8440", "127.0.0.1:1", "[::1]:8440"):
        assert status(node, {"Host": host}) == 200, host
    for host in ("example.test", "localhost.example.test", "127.0.0.1.example.test:8440", "x@localhost", "192.0.2.1"):
        assert status(node, {"Host": host}) == 403, host
        assert node.http("GET", "/metrics", headers={"Host": host}).json()["code"] == 403


def test_pages_of_other_sites_cannot_run_anything(node):
    port = node.http_url.rpartition(":")[2]
    for origin in (node.http_url, f"http://localhost:{port}"):
        assert status(node, {"Origin": origin}) == 200
    for origin in ("http://example.test", f"http://example.test:{port}", "null", "http://localhost:1"):
        response = node.http("POST", "/v1/sql", "CREATE TABLE t (n INT)", {"Origin": origin})
        assert response.status == 403 and "permission" in response.json()["message"]
        assert "Access-Control-Allow-Origin" not in response.headers
    assert node.sql("SHOW TABLES") == []


def test_with_a_password_only_the_probes_stay_open(locked):
    for method, path in [
        ("POST", "/v1/sql"),
        ("POST", "/v1/import/t"),
        ("GET", "/metrics"),
        ("GET", "/openapi.json"),
        ("GET", "/"),
        ("GET", "/health/../metrics"),
    ]:
        response = locked.http(method, path, "SELECT 1" if method == "POST" else None)
        assert (response.status, response.json()["code"]) == (401, 401)
        assert response.headers["WWW-Authenticate"].startswith("Basic ")
    assert [locked.http("GET", path).status for path in ("/health", "/ready")] == [200, 200]


def test_only_the_right_password_is_accepted(locked):
    assert status(locked, basic("admin", PASSWORD)) == 200
    wrong = [basic("admin", password) for password in ("", "123456", PASSWORD[:-1], PASSWORD + " ")]
    wrong += [basic("root", PASSWORD), basic("", "")]
    wrong += [{"Authorization": value} for value in ("", "Basic", "Basic !!!", "Bearer ", "Bearer x", "Digest x")]
    assert {status(locked, headers) for headers in wrong} == {401}


def test_with_a_password_any_host_is_served_but_no_foreign_page(locked):
    login = {**basic("admin", PASSWORD), "Host": "db.example.test"}
    assert status(locked, login) == 200
    assert status(locked, {**login, "Origin": "https://db.example.test"}) == 200
    assert status(locked, {**login, "Origin": "https://proxy.example.test", "Sec-Fetch-Site": "same-origin"}) == 200
    assert status(locked, {**login, "Origin": "https://other.example.test"}) == 403


def test_with_a_password_every_flight_call_authenticates(locked):
    descriptor = flight.FlightDescriptor.for_command("SELECT 1")
    with locked.flight() as client:
        for call in [
            lambda: client.do_get(ONE).read_all(),
            lambda: client.get_flight_info(descriptor),
            lambda: client.get_schema(descriptor),
            lambda: list(client.list_flights()),
            lambda: client.list_actions(),
            lambda: list(client.do_action("ClosePreparedStatement")),
            lambda: client.do_put(flight.FlightDescriptor.for_path("t"), pa.schema({"n": pa.int8()}))[0].close(),
            lambda: client.authenticate_basic_token("admin", "123456"),
        ]:
            with pytest.raises((flight.FlightUnauthenticatedError, OSError), match="unauthenticated"):
                call()


def test_the_driver_signs_in(locked):
    with locked.adbc() as connection, connection.cursor() as cursor:
        cursor.adbc_ingest("t", pa.table({"n": [4]}))
        assert cursor.execute("SELECT n + ? FROM t", (1,)).fetchall() == [(5,)]
    with pytest.raises(adbc_driver_manager.Error, match="wrong user name or password"):
        flightsql.connect(locked.flight_url, db_kwargs={"username": "admin", "password": "x"})


def test_a_token_serves_both_protocols_until_the_password_changes(locked):
    with locked.flight() as client:
        token = client.authenticate_basic_token("admin", PASSWORD)
        assert client.do_get(ONE, flight.FlightCallOptions(headers=[token])).read_all().num_rows == 1
    bearer = {"Authorization": token[1].decode()}
    assert status(locked, bearer) == 200
    assert status(locked, {"Authorization": bearer["Authorization"][:-1]}) == 401
    assert status(locked.restart(), bearer) == 200
    locked.env["TICKWELL_ADMIN_PASSWORD"] = "another"
    assert status(locked.restart(), bearer) == 401


def test_a_driver_stays_signed_in_through_restarts_while_an_old_token_expires(make_node, clock):
    node = make_node(env={"TICKWELL_ADMIN_PASSWORD": PASSWORD, **clock.env}).start()
    node.flags += ["--flight-addr", urlsplit(node.flight_url).netloc]
    with node.flight() as client:
        first = {"Authorization": client.authenticate_basic_token("admin", PASSWORD)[1].decode()}
    with node.adbc() as connection:
        for hours, expected in [(20, 200), (40, 401), (60, 401)]:
            clock.jump_to(hours * HOUR)
            assert status(node.restart(), first) == expected
            with connection.cursor() as cursor:
                assert cursor.execute("SELECT 1").fetchall() == [(1,)]


def test_a_full_token_table_forgets_the_token_unused_for_longest(make_node, clock):
    node = make_node(env={"TICKWELL_ADMIN_PASSWORD": PASSWORD, **clock.env}).start()
    with node.flight() as client:

        def sign_in():
            return {"Authorization": client.authenticate_basic_token("admin", PASSWORD)[1].decode()}

        used, unused = sign_in(), sign_in()
        assert status(node, used) == 200
        for _ in range(9_999):
            sign_in()
    # Only the table can vouch for tokens that were issued so long ago.
    clock.jump_to(25 * HOUR)
    assert [status(node, used), status(node, unused)] == [200, 401]


def test_no_secret_reaches_the_log_or_the_metrics(locked):
    with locked.flight() as client:
        token = client.authenticate_basic_token("admin", PASSWORD)
        client.do_get(ONE, flight.FlightCallOptions(headers=[token])).read_all()
    assert status(locked, basic("admin", "nearly-right")) == 401
    told = locked.http("GET", "/metrics", headers=locked.credentials()).body.decode()
    assert locked.stop() == 0
    told += locked.log()
    assert re.search(r"DEBUG.*Handshake", told)
    for secret in ("horse", "nearly-right", token[1].decode().split()[1], locked.credentials()["Authorization"][6:]):
        assert secret not in told


def test_an_empty_password_is_not_taken_for_a_password(make_node):
    with pytest.raises(StartError, match="TICKWELL_ADMIN_PASSWORD is empty"):
        make_node(env={"TICKWELL_ADMIN_PASSWORD": ""}).start()
