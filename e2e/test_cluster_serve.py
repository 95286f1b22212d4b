"""`tickwell serve` in a cluster: its flags, its readiness, and how it stops."""

import os
import re
import signal
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import urlsplit

import pytest
from pyarrow import flight

from harness import SqlError, binary, environment, run_cli
from serving import ENDLESS_WORK, PATIENCE_SECONDS, ready_status, wait_for
from stores import Folder

CREATE = "CREATE TABLE m (host STRING TAG, ts TIMESTAMP NOT NULL, v BIGINT, TIMESTAMP KEY(ts))"
FILL = "INSERT INTO m SELECT 'h' || value % 50, to_timestamp_millis(value), value FROM generate_series(1, {})"
LOOPBACK = ["--http-addr", "127.0.0.1:0", "--flight-addr", "127.0.0.1:0"]


@pytest.fixture
def folder(tmp_path):
    return Folder(tmp_path / "store")


def test_a_flag_without_effect_says_so(make_node, make_cluster, folder):
    def warned_of(node):
        return re.findall(r"warning: (--\S+) has no effect", node.log())

    flags = ["--lease", "3s", "--gc-grace", "1m", "--log-groups", "4", "--default-partitions", "2"]
    assert warned_of(make_node(*flags).start()) == flags[::2]
    assert warned_of(make_node("--disk-cache", "1GiB", "--tls-ca", "ca.pem").start()) == ["--disk-cache", "--tls-ca"]
    cluster = make_cluster(*flags, store=folder)
    assert warned_of(cluster.add("controller")) == []
    assert warned_of(cluster.add("data", "--query-timeout", "2m")) == ["--log-groups", "--query-timeout"]


def test_the_settings_take_effect_from_a_configuration_file(make_cluster, folder, tmp_path):
    config = tmp_path / "cluster.toml"
    durations = 'lease = "2s"\ngc-grace = "4s"\n'
    config.write_text(f'log-groups = 5\ndefault_partitions = 3\nadvertise-host = "localhost"\n{durations}')
    cluster = make_cluster("--config", config, store=folder).start(1, 1, 1)
    cluster.sql(CREATE)
    assert len(cluster.holders("m")) == 3
    (data,) = cluster.data
    ports = [f"localhost:{urlsplit(url).port}" for url in (data.http_url, data.flight_url)]
    rows = cluster.sql("SELECT http_addr, flight_addr, log_groups FROM system.nodes WHERE role = 'data'")
    assert [list(row.values()) for row in rows] == [[*ports, 5]]
    with pytest.raises(SqlError, match="4s"):
        cluster.sql(ENDLESS_WORK)


def test_the_demo_is_no_node_of_a_cluster(folder, tmp_path):
    refused = run_cli("demo", "--role", "data", "--object-store", folder.url, *LOOPBACK, cwd=tmp_path)
    assert (refused.returncode, "standalone" in refused.stderr, list(tmp_path.iterdir())) == (1, True, [])


def test_a_node_says_why_it_is_not_ready_and_serves_nothing_until_it_is(make_cluster, folder):
    cluster = make_cluster(store=folder)
    node = cluster.add("compute")
    assert (node.http("GET", "/health").status, node.http("GET", "/metrics").status) == (200, 200)
    refusal = node.http("GET", "/ready")
    assert (refusal.status, "controller" in refusal.json()["message"]) == (503, True)
    assert node.http("POST", "/v1/sql?timeout=50ms", "SHOW TABLES").status in (503, 504)
    options = flight.FlightCallOptions(headers=[(b"timeout", b"50ms")])
    with node.flight() as client, pytest.raises((flight.FlightUnavailableError, flight.FlightTimedOutError)):
        list(client.list_flights(options=options))
    cluster.add("controller")
    cluster.add("data")
    cluster.settle().controllers[0].sql(CREATE)
    with node.flight() as client:
        assert [info.descriptor.path for info in client.list_flights()] == [[b"public", b"m"]]


def test_a_node_without_a_data_folder_cleans_up_after_itself_and_after_the_killed(folder, tmp_path):
    scratch = tmp_path / "scratch"
    (scratch / "another program's").mkdir(parents=True)
    processes = []

    def folders():
        return set(scratch.glob("tickwell-*"))

    def start():
        before = folders()
        command = [binary(), "serve", "--role", "compute", "--object-store", folder.url, *LOOPBACK]
        env = environment({"TMPDIR": str(scratch)})
        processes.append(subprocess.Popen(command, stdout=subprocess.PIPE, cwd=tmp_path, env=env))
        assert b"is serving" in processes[-1].stdout.readline()
        (own,) = folders() - before
        return own

    try:
        killed, living = start(), start()
        assert living.stat().st_mode & 0o777 == 0o700
        processes[0].kill()
        processes[0].wait()
        for path in scratch.iterdir():
            os.utime(path, (time.time() - 3600,) * 2)
        newest = start()
        assert (killed.exists(), folders()) == (False, {living, newest})
        for process in processes[1:]:
            process.terminate()
            assert process.wait(PATIENCE_SECONDS) == 0
        assert [path.name for path in scratch.iterdir()] == ["another program's"]
        assert not (tmp_path / "tickwell-data").exists()
    finally:
        for process in processes:
            process.kill()
            process.communicate()


def test_a_stopping_node_finishes_an_upload_that_needs_other_nodes(make_cluster, folder):
    cluster = make_cluster(store=folder).start(1, 2, 0)
    cluster.sql(CREATE)
    leaving, staying = cluster.data
    draining = threading.Event()

    def body():
        yield b"host,ts,v\na,2026-01-01T00:00:00Z,1\n"
        draining.wait(PATIENCE_SECONDS)
        yield b"b,2026-01-01T00:00:00Z,2\n"

    with ThreadPoolExecutor(1) as pool:
        upload = pool.submit(leaving.http, "POST", "/v1/import/m", body())
        wait_for(lambda: any(leaving.data_dir.glob(".tickwell-tmp/upload-*")), "the upload")
        leaving.process.send_signal(signal.SIGTERM)
        wait_for(
            lambda: ready_status(leaving) == 503 and "shutting down" in str(leaving.http("GET", "/").body), "the drain"
        )
        with leaving.flight() as client, pytest.raises(flight.FlightUnavailableError, match="shutting down"):
            client.do_get(flight.Ticket("SELECT 1"))
        draining.set()
        assert upload.result().json()["affected_rows"] == 2
    assert leaving.process.wait(PATIENCE_SECONDS) == 0
    assert staying.sql("SELECT sum(v) AS total FROM m") == [{"total": 3}]


def test_a_stopping_node_finishes_its_part_of_another_nodes_query(make_cluster, folder):
    cluster = make_cluster(store=folder).start(1, 2, 1)
    rows = 3_000_000
    cluster.sql(CREATE)
    cluster.sql(FILL.format(rows))
    leaving = cluster.data[0]
    with cluster.compute.flight() as client:
        # More than the buffers on the way can hold.
        reader = client.do_get(flight.Ticket("SELECT v, repeat(host, 30) AS padding FROM m"))
        first = reader.read_chunk().data.num_rows
        leaving.process.send_signal(signal.SIGTERM)
        wait_for(
            lambda: ready_status(leaving) == 503 and "shutting down" in str(leaving.http("GET", "/").body), "the drain"
        )
        assert first + sum(chunk.data.num_rows for chunk in reader) == rows
    assert leaving.process.wait(PATIENCE_SECONDS) == 0
    assert "cancelling" not in leaving.log()
