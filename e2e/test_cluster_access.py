"""Who may call the nodes of a cluster: other nodes by their tokens, clients by theirs, and both over TLS."""

import queue
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from urllib.parse import urlsplit

import grpc
import pytest
from pyarrow import flight

from certificates import SecureCluster, self_signed
from cluster import FAILURES, Cluster
from harness import StartError
from serving import PATIENCE_SECONDS, wait_for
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
    with Cluster(folder, Folder(folder / "store"), "--log", "trace", env=request.param) as cluster:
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


def test_nodes_can_share_one_self_signed_certificate(secure, tmp_path):
    secure.flags += self_signed(tmp_path, "shared", ELSEWHERE).flags
    check_answers(secure.start(1, 2, 1))


@pytest.mark.parametrize(
    ("inside", "outside", "cause"),
    [
        ("ours", None, "it requires TLS, and this node has none"),
        (None, "ours", "it has no TLS, and this node calls only with TLS"),
        ("ours", "theirs", "invalid peer certificate"),
    ],
)
def test_a_node_with_other_tls_settings_is_told_why_it_cannot_work(secure, tmp_path, inside, outside, cause):
    flags = {None: [], **{name: self_signed(tmp_path, name).flags for name in ("ours", "theirs")}}
    controller = secure.add("controller", *flags[inside])
    secure.add("data", *flags[inside])
    secure.settle()
    controller.sql(CREATE)
    outsider = secure.add("compute", *flags[outside])
    wait_for(lambda: cause in outsider.http("POST", "/v1/sql", "SELECT * FROM m").body.decode(), "the reason")
    assert controller.sql("SELECT count(*) AS n FROM m") == [{"n": 0}]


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
