"""Who may call the nodes of a cluster: other nodes by their tokens, clients by theirs, and both over TLS."""

import queue
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from urllib.parse import urlsplit

import grpc
import pyarrow as pa
import pytest
from pyarrow import flight

from certificates import SecureCluster, self_signed
from cluster import FAILURES, Cluster
from harness import StartError
from serving import PATIENCE_SECONDS, command, field, fields, metrics, wait_for
from stores import Folder

PASSWORD = "open sesame"
TOKEN = "tickwell-node-token"
INTERNAL = ["/tickwell.Cluster/load", "/worker.WorkerService/GetWorkerInfo", "/worker.WorkerService/ExecuteTask"]
CREATE = "CREATE TABLE m (host STRING TAG, ts TIMESTAMP NOT NULL, v BIGINT, TIMESTAMP KEY(ts))"
FILL = "INSERT INTO m SELECT 'h' || value % 50, to_timestamp_millis(value), value FROM generate_series(1, 200000)"
ELSEWHERE = "DNS:other.invalid"


@pytest.fixture(scope="module", params=[{}, {"TICKWELL_ADMIN_PASSWORD": PASSWORD}], ids=["open", "password"])
def guarded(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("guarded")
    with Cluster(folder, Folder(folder / "store"), "--log", "trace", "--lease", "3s", env=request.param) as cluster:
        yield cluster.start(controllers=1, data=1, compute=1)


@pytest.fixture(scope="module")
def token(guarded):
    """What the compute node shows to a data node, caught by listening where that one did."""
    victim, caught = guarded.add("data"), queue.Queue()
    guarded.settle()

    class Listener(grpc.GenericRpcHandler):
        def service(self, call):
            caught.put(dict(call.invocation_metadata)[TOKEN])

    victim.kill()
    server = grpc.server(ThreadPoolExecutor(1), [Listener()])
    server.add_insecure_port(urlsplit(victim.flight_url).netloc)
    server.start()
    # Its load is asked for, until it is expelled.
    with suppress(*FAILURES):
        guarded.compute.sql("SELECT * FROM system.nodes")
    found = caught.get(timeout=PATIENCE_SECONDS)
    server.stop(0).wait()
    guarded.settle()
    return found


@pytest.fixture
def secure(tmp_path):
    """A cluster with no nodes yet, which may be given TLS."""
    with SecureCluster(tmp_path, Folder(tmp_path / "store")) as cluster:
        yield cluster
        print(cluster.logs())


def status(node, path, metadata=()):
    with grpc.insecure_channel(urlsplit(node.flight_url).netloc, [("grpc.enable_http_proxy", 0)]) as channel:
        try:
            channel.unary_unary(path)(b"", metadata=list(metadata), timeout=PATIENCE_SECONDS)
        except grpc.RpcError as error:
            return error.code().name, error.details()
    return "OK", ""


def statuses(cluster, metadata):
    return {status(node, path, metadata) for node in cluster.running() for path in INTERNAL}


def check_answers(cluster):
    cluster.compute.sql(CREATE)
    cluster.compute.sql(FILL)
    for node in cluster.nodes:
        assert node.sql("SELECT count(*) AS n, sum(v) AS total FROM m") == [{"n": 200_000, "total": 20_000_100_000}]
    assert cluster.compute.arrow("SELECT v FROM m ORDER BY v")["v"].to_pylist() == list(range(1, 200_001))


def test_a_call_without_a_node_token_is_refused_even_to_the_administrator(guarded):
    refusal = {("UNAUTHENTICATED", "only the nodes of a cluster may call this method")}
    assert statuses(guarded, []) == refusal
    assert (
        statuses(guarded, [(name.lower(), value) for name, value in guarded.compute.credentials().items()]) == refusal
    )
    for malformed in ("", "abc", "a.b"):
        assert statuses(guarded, [(TOKEN, malformed)]) == {("UNAUTHENTICATED", "the node token is malformed")}


def test_a_token_is_of_no_use_at_another_node(guarded, token):
    misdirected = ("UNAVAILABLE", "the call is for another node than the one that listens at this address")
    assert statuses(guarded, [(TOKEN, token)]) == {misdirected}
    # The sender is a live node too, and its own peer.
    sender, _, signature = token.split(".")
    forged = ("UNAUTHENTICATED", "the node token was not signed by the node it names")
    for wrong in (signature, "0" * 128, "", "not hex"):
        assert statuses(guarded, [(TOKEN, f"{sender}.{sender}.{wrong}")]) == {misdirected, forged}
    strangers = statuses(guarded, [(TOKEN, f"{'f' * 32}.{sender}.{signature}")])
    assert {code for code, _ in strangers} <= {"UNAVAILABLE", "UNAUTHENTICATED"}
    assert not any(signature in node.log() for node in guarded.nodes)


def test_a_bearer_token_works_on_every_node_with_the_same_password(guarded, make_cluster, tmp_path):
    def status_at(node, bearer):
        return node.http("POST", "/v1/sql", "SELECT 1", {"Authorization": bearer}).status

    with guarded.compute.flight() as client:
        bearer = client.authenticate_basic_token("admin", PASSWORD if guarded.env else "123456")[1].decode()
    assert {status_at(node, bearer) for node in guarded.running()} == {200}
    for at in (10, 30, 70):
        altered = bearer[:at] + ("A" if bearer[at] != "A" else "B") + bearer[at + 1 :]
        assert {status_at(node, altered) for node in guarded.running()} == {401}
    other = make_cluster(env={"TICKWELL_ADMIN_PASSWORD": "another"}, store=Folder(tmp_path / "store"))
    assert status_at(other.add("controller"), bearer) == 401


def test_each_call_of_a_prepared_statement_may_reach_another_node(guarded):
    first, second, third = (node.flight() for node in guarded.running()[:3])
    token = first.authenticate_basic_token("admin", PASSWORD if guarded.env else "123456")
    options = flight.FlightCallOptions(headers=[token])

    def descriptor(name, *parts):
        return flight.FlightDescriptor.for_command(command(name, *parts))

    create = descriptor("CommandStatementQuery", field(1, "CREATE TABLE spread AS SELECT * FROM range(10)"))
    second.get_flight_info(create, options)
    request = command("ActionCreatePreparedStatementRequest", field(1, "SELECT count(*) FROM spread WHERE value < $1"))
    (prepared,) = third.do_action(flight.Action("CreatePreparedStatement", request), options)
    handle = fields(fields(prepared.body.to_pybytes())[2][0])[1][0]
    values = pa.table({"$1": [4]})
    writer, reader = first.do_put(descriptor("CommandPreparedStatementQuery", field(1, handle)), values.schema, options)
    writer.write_table(values)
    writer.done_writing()
    bound = fields(reader.read().to_pybytes())[1][0]
    writer.close()
    info = second.get_flight_info(descriptor("CommandPreparedStatementQuery", field(1, bound)), options)
    assert not info.endpoints[0].locations
    assert third.do_get(info.endpoints[0].ticket, options).read_all().column(0).to_pylist() == [4]


def test_a_standalone_node_has_no_methods_for_nodes(make_node):
    node = make_node().start()
    assert {status(node, path)[0] for path in INTERNAL} == {"UNIMPLEMENTED"}


def test_nodes_accept_what_their_authority_signed_whatever_its_names(secure, tmp_path):
    authority = self_signed(tmp_path, "authority")
    secure.flags += ["--tls-ca", authority.cert]
    for number, role in enumerate(["controller", "data", "data"]):
        secure.add(role, *authority.issue(f"node{number}", ELSEWHERE).flags)
    secure.add("compute", *authority.issue("front").flags)
    check_answers(secure.settle())
    with flight.connect(secure.compute.flight_url, tls_root_certs=authority.cert.read_bytes()) as client:
        assert client.do_get(flight.Ticket("SELECT * FROM m")).read_all().num_rows == 200_000


def test_without_an_authority_nodes_work_together_whatever_certificates_they_have(secure, tmp_path):
    """As while TLS is turned on, or a certificate is replaced, one node at a time."""
    secure.add("controller")
    secure.add("data")
    secure.add("data", *self_signed(tmp_path, "one", ELSEWHERE).flags)
    secure.add("compute", *self_signed(tmp_path, "other").issue("expired", days=-1).flags)
    check_answers(secure.settle())
    assert {status(secure.compute, path)[0] for path in INTERNAL} == {"INVALID_ARGUMENT"}


def test_nothing_is_sent_to_a_process_that_has_a_nodes_address_and_certificate_but_not_its_key(secure, tmp_path):
    flags = self_signed(tmp_path, "shared").flags
    secure.flags += [*flags, "--lease", "1m"]
    secure.start(1, 1, 0).sql(CREATE)
    (data,), (controller,) = secure.data, secure.controllers
    data.kill()
    with SecureCluster(tmp_path / "other", Folder(tmp_path / "other store"), *flags) as other:
        impostor = other.add("data", "--flight-addr", urlsplit(data.flight_url).netloc, "--log", "debug")
        controller.sql("SELECT * FROM system.nodes")
        wait_for(lambda: "TLS handshake failed: received fatal alert" in impostor.log(), "the refusal")
        wait_for(lambda: "does not have its key" in controller.log(), "the reason")
        assert not any('protocol="cluster"' in name for name in metrics(impostor))


@pytest.mark.parametrize(
    ("theirs", "cause"), [(False, "it has no --tls-cert"), (True, "invalid peer certificate")], ids=["plain", "foreign"]
)
def test_a_node_with_an_authority_calls_no_node_that_it_did_not_sign(secure, tmp_path, theirs, cause):
    secure.flags += self_signed(tmp_path, "theirs").flags if theirs else []
    secure.start(1, 1, 0).sql(CREATE)
    ours, secure.flags = self_signed(tmp_path, "ours"), []
    outsider = secure.add("compute", *ours.flags, "--tls-ca", ours.cert).wait_until_ready()
    assert outsider.http("POST", "/v1/sql?timeout=1s", "SELECT * FROM m").status == 504
    wait_for(lambda: f"cannot be called with TLS: {cause}" in outsider.log(), "the reason")
    assert outsider.log().count(urlsplit(secure.data[0].flight_url).netloc) == 1
    assert secure.controllers[0].sql("SELECT count(*) AS n FROM m") == [{"n": 0}]


def test_a_node_that_its_own_authority_would_refuse_does_not_start(make_cluster, tmp_path):
    authority, other = self_signed(tmp_path, "authority"), self_signed(tmp_path, "other")
    cluster = make_cluster("--tls-ca", authority.cert, store=Folder(tmp_path / "store"))
    for flags, cause in [
        (other.issue("foreign").flags, "would refuse the certificate in .*foreign.pem"),
        (authority.issue("expired", days=-1).flags, "would refuse .*(?i:expired)"),
        ([], "both --tls-cert and --tls-key"),
    ]:
        with pytest.raises(StartError, match=cause):
            cluster.add("data", *flags)
