"""Nodes confined as in a pod: process 1, an unknown user, one processor, and a read-only root with only the binary."""

import os
import re
import shlex
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from certificates import SecureCluster, self_signed
from harness import START_SECONDS, StartError, binary
from serving import isolate

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's namespaces")

SERVICE = {
    "TICKWELL_PORT": "tcp://127.0.0.1:8440",
    "TICKWELL_SERVICE_HOST": "127.0.0.1",
    "TICKWELL_SERVICE_PORT": "8440",
    "TICKWELL_SERVICE_PORT_HTTP": "8440",
    "TICKWELL_PORT_8440_TCP_ADDR": "127.0.0.1",
}


def confine(node, root, *read_only):
    """Shows the node its libraries, its data folder and `read_only`, at their usual paths. It has no /etc or /tmp."""
    libraries = re.findall(r"(/\S+) \(", subprocess.run(["ldd", binary()], capture_output=True, text=True).stdout)
    (node.data_dir / "lost+found").mkdir(parents=True, mode=0)
    steps = []
    for path in map(Path, [binary(), *libraries, *read_only, node.data_dir]):
        place = root / path.relative_to("/")
        place.parent.mkdir(parents=True, exist_ok=True)
        place.mkdir() if path.is_dir() else place.touch()
        steps.append(["mount", "--bind", path, place])
    steps = [["mount", "--bind", root, root], *steps, ["mount", "-o", "remount,bind,ro", root]]
    user = ["--map-user=10001", "--map-group=10001", f"--root={root}"]
    processor = ["taskset", "-c", str(min(os.sched_getaffinity(0)))]
    node.command = [*processor, "unshare", "--pid", "--fork", "--kill-child", *user, *node.command]
    return isolate(node, "mount", " && ".join(shlex.join(map(str, step)) for step in steps))


def stop(node):
    """SIGTERM for the process inside, which as process 1 gets only the signals that it handles."""
    outer = node.process.pid
    os.kill(int(Path(f"/proc/{outer}/task/{outer}/children").read_text()), signal.SIGTERM)
    return node.process.wait(START_SECONDS)


def test_a_standalone_node_imports_spills_and_keeps_its_rows(make_node, tmp_path):
    node = confine(make_node("--memory-limit", "32MiB", env=SERVICE), tmp_path / "root").start()
    assert node.http("POST", "/v1/import/t", "n\n1\n2\n").json()["affected_rows"] == 2
    assert node.arrow("SELECT value FROM range(6000000) ORDER BY value % 1000, value").num_rows == 6_000_000
    assert stop(node) == 0
    assert node.start().sql("SELECT sum(n) AS total FROM t") == [{"total": 3}]


def test_a_cluster_works_with_a_certificate_that_names_only_its_service(bucket, tmp_path):
    identity = self_signed(tmp_path, "service", "DNS:tickwell.default.svc")
    env = {**SERVICE, "TICKWELL_ADMIN_PASSWORD": "sesame", "TICKWELL_ADVERTISE_HOST": "127.0.0.1"}
    with SecureCluster(tmp_path, bucket, *identity.flags, env=env) as cluster:
        for role in ("controller", "data", "data"):
            node = cluster.make(role)
            confine(node, tmp_path / f"root of {node}", identity.cert, identity.key).spawn()
        cluster.settle().sql("CREATE TABLE m (host STRING TAG, ts TIMESTAMP NOT NULL, TIMESTAMP KEY(ts))")
        cluster.sql("INSERT INTO m SELECT 'h' || value % 50, value FROM range(1000)")
        assert stop(cluster.data[0]) == 0
        trust = ["--tls-ca", identity.cert, "--tls-name", "tickwell.default.svc"]
        assert node.cli("sql", "SELECT count(*) AS n FROM m", "--format", "csv", *trust).stdout == "n\n1000\n"


def test_a_refused_bucket_is_the_last_line(make_node, bucket, tmp_path):
    env = {**bucket.env, "AWS_SECRET_ACCESS_KEY": "wrong"}
    node = confine(make_node("--role", "data", "--object-store", bucket.url, env=env), tmp_path / "root")
    with pytest.raises(StartError):
        node.start()
    assert node.process.returncode == 1
    assert re.match("error: cannot use the object store .*refuses these credentials", node.log().splitlines()[-1])
