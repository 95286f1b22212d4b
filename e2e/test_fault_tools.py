"""A fault test proves nothing if its faults do not happen, or if its check cannot fail."""

import random
import socket
import subprocess
import sys
import time

import pytest

from clocks import Clock
from harness import environment
from ledger import Ledger
from links import ADVERTISED_HOST, LISTEN_HOST, Links
from s3_proxy import Effect, S3Proxy

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="cutting links and skewing clocks need Linux")


def test_a_node_sees_its_clock_jump(make_node, tmp_path):
    clock = Clock(tmp_path / "clock")
    node = make_node(env=clock.env).start()
    for offset in [86_400, -86_400]:
        clock.jump_to(offset)
        before = time.time()
        seen = node.sql("SELECT to_unixtime(now()) AS seconds")[0]["seconds"]
        assert before - 1 <= seen - offset <= time.time()


def test_a_nodes_monotonic_clock_runs_at_the_given_rate(make_node, tmp_path):
    began = time.monotonic()
    node = make_node(env=Clock(tmp_path / "clock", rate=100).env).start()
    time.sleep(0.3)
    lines = node.http("GET", "/metrics").body.decode().splitlines()
    (uptime,) = (float(line.split()[1]) for line in lines if line.startswith("tickwell_uptime_seconds"))
    assert 29 <= uptime <= 100 * (time.monotonic() - began)


def test_a_cut_holds_back_one_peers_bytes_and_not_anothers():
    callers = {}
    links = Links(lambda: {name: caller.pid for name, caller in callers.items()})
    port = int(links.open("callee")[1].partition(":")[2])
    connect = f"import socket; name = input(); peer = socket.create_connection(('{ADVERTISED_HOST}', {port}))"
    program = f"{connect}; peer.send(name.encode()); peer.recv(1)"

    def call(name):
        callers[name] = subprocess.Popen([sys.executable, "-c", program], stdin=subprocess.PIPE, env=environment())
        callers[name].stdin.write(f"{name}\n".encode())
        callers[name].stdin.close()
        return listener.accept()[0]

    with socket.create_server((LISTEN_HOST, port)) as listener:
        with links.cut("callee", ["far"]):
            far, near = call("far"), call("near")
            assert near.recv(10) == b"near"
            far.settimeout(0.3)
            with pytest.raises(TimeoutError):
                far.recv(10)
        far.settimeout(None)
        assert far.recv(10) == b"far"
        with links.cut("callee", ["far", "near"], reset=True):
            assert far.recv(10) == near.recv(10) == b""
    assert [caller.wait() for caller in callers.values()] == [0, 0]
    links.close()


@pytest.mark.parametrize("effect", [Effect.ERROR_BEFORE, Effect.ERROR_AFTER, Effect.NO_REPLY, Effect.LATE])
def test_a_standalone_write_is_stored_once_whatever_became_of_its_first_put(make_node, bucket, effect):
    proxy = S3Proxy(bucket.server.port, "seed")
    node = make_node("--object-store", bucket.url, env=proxy.env).start()
    ledger = Ledger("t")
    ledger.create_tables(node)
    with proxy.fault(effect, "PUT", "/log/", times=1) as rule:
        ledger.write(node, ledger.batch("t", random.Random(1)))
    assert rule.hits == 1
    ledger.check(node.restart())
    proxy.close()


@pytest.mark.parametrize(
    ("damage", "finding"),
    [
        ("DELETE FROM t", "is missing"),
        ("DELETE FROM t WHERE n = (SELECT min(n) FROM t)", "rows that sum to"),
        ("INSERT INTO t SELECT * FROM t", "rows that sum to"),
    ],
)
def test_the_ledger_finds_a_lost_a_torn_and_a_doubled_batch(make_node, damage, finding):
    node = make_node().start()
    ledger = Ledger("t")
    ledger.create_tables(node)
    ledger.write(node, ledger.batch("t", random.Random(1)))
    ledger.check(node)
    node.sql(damage)
    with pytest.raises(AssertionError, match=finding):
        ledger.check(node)
