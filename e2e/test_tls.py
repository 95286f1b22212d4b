"""TLS on the clients' ports."""

import json
import ssl
import urllib.request
from http.client import IncompleteRead
from urllib.parse import urlsplit

import adbc_driver_flightsql.dbapi as flightsql
import pyarrow as pa
import pytest
from pyarrow import flight

from certificates import Identity, SecureNode, openssl, self_signed
from harness import Node, StartError, run_cli
from serving import FAILS_LATE, connect, wait_for


@pytest.fixture(scope="module")
def authority(tmp_path_factory):
    return self_signed(tmp_path_factory.mktemp("certificates"), "authority")


@pytest.fixture(scope="module")
def secure(authority, tmp_path_factory):
    with SecureNode(tmp_path_factory.mktemp("secure") / "data", *authority.issue("node").flags) as node:
        yield node


def https_sql(node, ca, text):
    handler = urllib.request.HTTPSHandler(context=ssl.create_default_context(cafile=ca))
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}), handler)
    with opener.open(f"{node.http_url}/v1/sql", text.encode()) as response:
        return json.load(response)["rows"]


def handshake(url, ca, protocols=(), newest=ssl.TLSVersion.TLSv1_3):
    context = ssl.create_default_context(cafile=ca)
    context.maximum_version = newest
    if protocols:
        context.set_alpn_protocols(protocols)
    with context.wrap_socket(connect(url), server_hostname="localhost") as sock:
        return sock.getpeercert()["subject"][0][0][1], sock.selected_alpn_protocol(), sock.version()


def test_http_is_served_over_tls(secure, authority):
    assert (urlsplit(secure.http_url).scheme, urlsplit(secure.flight_url).scheme) == ("https", "grpc+tls")
    rows = https_sql(secure, authority.cert, "SELECT value FROM generate_series(1, 300000)")
    assert [row["value"] for row in rows] == list(range(1, 300_001))
    with pytest.raises(IncompleteRead):
        secure.http("POST", "/v1/sql", FAILS_LATE)


def test_the_driver_and_plain_flight_work_over_tls(secure, authority):
    rows = pa.table({"n": pa.array(range(3_000_000), pa.int64())})
    options = {"adbc.flight.sql.client_option.tls_root_certs": authority.cert.read_text()}
    with flightsql.connect(secure.flight_url, autocommit=True, db_kwargs=options) as db, db.cursor() as cursor:
        assert cursor.adbc_ingest("numbers", rows.to_reader(100_000)) == len(rows)
        assert cursor.execute("SELECT n FROM numbers ORDER BY n").fetch_arrow_table().equals(rows)
    with flight.connect(secure.flight_url, tls_root_certs=authority.cert.read_bytes()) as client:
        assert client.do_get(flight.Ticket("SELECT n FROM numbers ORDER BY n")).read_all().equals(rows)


def test_each_port_offers_its_own_protocol_in_both_versions(secure, authority):
    both = ["h2", "http/1.1"]
    assert handshake(secure.http_url, authority.cert, both) == ("node", "http/1.1", "TLSv1.3")
    assert handshake(secure.flight_url, authority.cert, both, ssl.TLSVersion.TLSv1_2) == ("node", "h2", "TLSv1.2")


def test_a_client_without_tls_is_told_so_and_runs_nothing(secure):
    url = secure.http_url.replace("https", "http")
    refused = run_cli("sql", "CREATE TABLE plain (n INT)", "--url", url)
    assert (refused.returncode, "connect with https://" in refused.stderr) == (1, True)
    with (
        flight.connect(secure.flight_url.replace("+tls", "")) as client,
        pytest.raises(pa.ArrowInvalid, match=r"connect with grpc\+tls://"),
    ):
        client.do_get(flight.Ticket("CREATE TABLE plain (n INT)"))
    assert "plain" not in str(secure.sql("SHOW TABLES"))


def test_a_handshake_that_stalls_is_cut_off_and_holds_up_nobody(secure):
    stalled = [connect(url) for url in (secure.http_url, secure.flight_url) for _ in range(2)]
    for sock in stalled[::2]:
        sock.sendall(b"\x16\x03\x01")
    assert secure.sql("SELECT 1 AS n") == [{"n": 1}]
    for sock in stalled:
        with sock:
            assert sock.recv(100) == b""


def test_the_command_line_checks_the_authority_and_the_name(secure, authority, tmp_path):
    (tmp_path / "rows.csv").write_text("n\n1\n2\n")
    assert secure.cli("import", "loaded", tmp_path / "rows.csv", "--tls-ca", authority.cert).returncode == 0
    query = ["sql", "SELECT sum(n) AS total FROM loaded", "--format", "csv"]
    assert (
        run_cli(*query, "--url", secure.http_url, env={"TICKWELL_TLS_CA": str(authority.cert)}).stdout == "total\n3\n"
    )
    for flags in ([], ["--tls-ca", self_signed(tmp_path, "other").cert]):
        assert "cannot trust" in secure.cli(*query, *flags).stderr
    with SecureNode(tmp_path / "data", *authority.issue("misnamed", "DNS:other.invalid").flags) as misnamed:
        trusting = ["sql", "SELECT 1 AS n", "--format", "csv", "--tls-ca", authority.cert]
        assert "not valid for name" in misnamed.cli(*trusting).stderr
        assert misnamed.cli(*trusting, "--tls-name", "other.invalid").stdout == "n\n1\n"
    assert "not valid for name" in secure.cli(*trusting, "--tls-name", "other.invalid").stderr
    assert "without a port" in secure.cli(*trusting, "--tls-name", "localhost:8440").stderr
    assert "needs --tls-ca" in secure.cli(*query, "--tls-name", "localhost").stderr


def test_the_command_line_never_falls_back_to_plain_text(make_node, authority):
    node = make_node().start()
    assert "needs a --url that begins with https://" in node.cli("sql", "SELECT 1", "--tls-ca", authority.cert).stderr
    assert "does not speak TLS" in run_cli("sql", "SELECT 1", "--url", node.http_url.replace("http", "https")).stderr


def test_a_self_signed_certificate_and_a_chain_both_serve(authority, tmp_path):
    alone = self_signed(tmp_path, "alone")
    middle = authority.issue("middle", authority=True)
    chained = middle.issue("chained")
    chained.cert.write_text(chained.cert.read_text() + middle.cert.read_text())
    for identity, ca in [(alone, alone.cert), (chained, authority.cert)]:
        with SecureNode(tmp_path / "data", *identity.flags) as node:
            assert node.cli("sql", "SELECT 1 AS n", "--format", "csv", "--tls-ca", ca).stdout == "n\n1\n"


def test_an_expired_certificate_is_refused_even_where_it_is_listed(authority, tmp_path):
    expired = authority.issue("expired", days=-1)
    with SecureNode(tmp_path / "data", *expired.flags) as node:
        for ca in (authority.cert, expired.cert):
            assert "expired" in node.cli("sql", "SELECT 1", "--tls-ca", ca).stderr.lower()


def test_renewed_files_serve_without_a_restart_and_broken_ones_do_not(authority, tmp_path):
    def mount(name, cert, key):
        """As the kubelet updates a Secret."""
        (tmp_path / name).mkdir()
        (tmp_path / name / "tls.crt").write_bytes(cert.read_bytes())
        (tmp_path / name / "tls.key").write_bytes(key.read_bytes())
        (tmp_path / "next").symlink_to(name)
        (tmp_path / "next").replace(tmp_path / "live")

    def subjects():
        return {handshake(url, authority.cert)[0] for url in (node.http_url, node.flight_url)}

    old, new = authority.issue("old"), authority.issue("new")
    mount("first", old.cert, old.key)
    with SecureNode(tmp_path / "data", *Identity(tmp_path / "live/tls.crt", tmp_path / "live/tls.key").flags) as node:
        mount("mismatched", new.cert, old.key)
        wait_for(lambda: subjects() == {"old"} and "earlier ones stay in use" in node.log(), "the warning")
        assert subjects() == {"old"}
        mount("renewed", new.cert, new.key)
        wait_for(lambda: subjects() == {"new"}, "the new certificate")
        assert node.log().count("earlier ones stay in use") == 1


def test_files_that_cannot_serve_stop_the_start(authority, tmp_path):
    one, other, locked = authority.issue("one"), authority.issue("other"), tmp_path / "locked.key"
    openssl("pkcs8", "-topk8", "-in", one.key, "-passout", "pass:sesame", "-out", locked)
    for flags, cause in [
        (["--tls-cert", one.cert], "both --tls-cert and --tls-key"),
        (["--tls-key", one.key], "both --tls-cert and --tls-key"),
        (Identity(tmp_path / "absent.pem", one.key).flags, "--tls-cert .*absent.pem"),
        (Identity(one.key, one.key).flags, "no PEM certificate"),
        (Identity(one.cert, one.cert).flags, "no PEM private key"),
        (Identity(one.cert, locked).flags, "without a passphrase"),
        (Identity(one.cert, other.key).flags, "not the key of --tls-cert"),
    ]:
        with pytest.raises(StartError, match=cause) as refusal:
            Node(tmp_path / "data", *flags).start()
        assert one.key.read_text().splitlines()[1] not in str(refusal.value)


def test_an_unfinished_handshake_does_not_hold_up_the_exit(authority, tmp_path):
    with SecureNode(tmp_path / "data", *authority.issue("leaving").flags) as node, connect(node.http_url) as sock:
        sock.sendall(b"\x16")
        node.sql("SELECT 1")
        assert node.stop() == 0
        assert "cancelling" not in node.log()
