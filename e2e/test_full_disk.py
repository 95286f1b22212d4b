"""A full disk refuses writes, keeps serving reads, and recovers. The disk is a small tmpfs in a private namespace."""

import errno
import json
import os
import shutil
import subprocess
from dataclasses import dataclass
from pathlib import Path

import pytest

from harness import SqlError, binary, wait_until
from remote_storage import post, series

INSUFFICIENT_STORAGE = 507
CREATE = "CREATE TABLE m (host STRING TAG, ts TIMESTAMP NOT NULL, v DOUBLE, TIMESTAMP KEY(ts))"


@dataclass
class Disk:
    path: Path
    # The command that runs another where `path` is mounted.
    enter: list[str]
    # A file on the disk, as seen from outside the namespace.
    ballast: Path

    def fill(self):
        with self.ballast.open("ab", buffering=0) as ballast, pytest.raises(OSError) as refusal:
            for _ in range(1 << 16):
                ballast.write(bytes(4096))
        assert refusal.value.errno == errno.ENOSPC


@pytest.fixture
def disk(tmp_path):
    if not (shutil.which("unshare") and shutil.which("nsenter")):
        pytest.skip("needs Linux's unshare and nsenter")
    path = tmp_path / "disk"
    path.mkdir()
    is_root = os.geteuid() == 0
    unshare = ["unshare", "--mount"] + ([] if is_root else ["--map-root-user"])
    # The namespace lasts until `cat` sees the end of its input.
    script = 'mount -t tmpfs -o size=16m tmpfs "$0" && echo mounted && exec cat'
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    with subprocess.Popen([*unshare, "sh", "-c", script, path], text=True, **pipes) as holder:
        if holder.stdout.readline() != "mounted\n":
            pytest.skip(f"cannot mount a tmpfs in a new namespace: {holder.stderr.read().strip()}")
        enter = ["nsenter", f"--target={holder.pid}", "--mount"]
        enter += [] if is_root else ["--user", "--preserve-credentials"]
        yield Disk(path, enter, Path(f"/proc/{holder.pid}/root{path}/ballast"))


@pytest.fixture
def node(disk, make_node, tmp_path):
    """A node on the disk, with 100 rows in a file and 100 only in its log."""
    node = make_node(data_dir=disk.path / "data")
    node.command = [*disk.enter, binary(), "serve"]
    node.log_path = tmp_path / "node.log"
    node.start()
    node.sql(CREATE)
    insert(node, 0, 100)
    node.sql("FLUSH TABLE m")
    insert(node, 100, 100)
    return node


def insert(node, first, count):
    node.sql(f"INSERT INTO m SELECT 'a', value, random() FROM range({first}, {first + count})")


def count(node):
    return node.sql("SELECT count(v) AS n FROM m")[0]["n"]


def write_until_refused(node):
    """Returns how many rows were acknowledged: the log may still have room in space that it already holds."""
    rows = count(node)
    with pytest.raises(SqlError, match="disk is full") as refusal:
        for _ in range(2000):
            insert(node, rows, 1000)
            rows += 1000
    assert refusal.value.status == INSUFFICIENT_STORAGE
    return rows


def test_writes_are_refused_reads_go_on_and_space_brings_recovery(disk, node):
    disk.fill()
    rows = write_until_refused(node)
    assert count(node) == rows
    for statement in ["FLUSH TABLE m", "CREATE TABLE other (v DOUBLE)"]:
        with pytest.raises(SqlError, match="disk is full"):
            node.sql(statement)
    imported = node.cli("import", "imported", "-", stdin="v\n" + "1.5\n" * 100_000)
    assert imported.returncode == 1
    assert "disk is full" in imported.stderr
    assert count(node) == rows

    disk.ballast.unlink()
    insert(node, rows, 10)
    node.sql("FLUSH TABLE m")
    node.sql("COMPACT TABLE m")
    assert count(node) == rows + 10
    assert count(node.restart()) == rows + 10
    assert node.sql("SELECT table_name FROM information_schema.tables WHERE table_schema = 'public'") == [
        {"table_name": "m"}
    ]


def test_line_protocol_is_told_to_retry_and_the_retry_creates_its_tables(disk, node):
    disk.fill()
    lines = "m,host=b,rack=r v=1 0\nnew v=2 0"
    response = node.http("POST", "/api/v2/write", lines)
    assert (response.status, response.json()["code"]) == (INSUFFICIENT_STORAGE, "unavailable")
    disk.ballast.unlink()
    assert node.http("POST", "/api/v2/write", lines).status == 204
    assert count(node.restart()) == 201
    assert node.sql("SELECT v FROM new") == [{"v": 2}]


@pytest.mark.parametrize("handler", ["engine", "append!{engine}", "appendMsg{engine}, handlerNeedMsgId=true"])
def test_an_engine_keeps_its_results_until_there_is_space(disk, node, handler):
    node.script(f"""
        rows = table(1:0, `key`x`noise, [SYMBOL, LONG, DOUBLE])
        out = database("dfs://live", HASH, [SYMBOL, 1]).createTable(rows, `sums)
        share streamTable(rows) as source
        engine = createReactiveStateEngine("sums", <[cumsum(x), noise]>, rows, out, `key)
        subscribeTable(tableName="source", actionName="sums", handler={handler}, msgAsTable=true)
    """)
    disk.fill()
    write = "source.tableInsert(take(`a, 20000), take(1, 20000), rand(1.0, 20000))"
    node.script(write)
    wait_until(lambda: "disk is full" in node.script("getStreamEngineStat().ReactiveStreamEngine.lastErrMsg")["text"])
    node.script(write)
    wait_until(lambda: "has yet to take" in node.script("getStreamingStat().subWorkers.lastErrMsg")["text"])
    with pytest.raises(SqlError, match="has yet to take"):
        node.script('getStreamEngine("sums").tableInsert(`a, 1, 0.0)')

    disk.ballast.unlink()
    stored = "SELECT count(*) AS n, count(DISTINCT x) AS different, max(x) AS last FROM live.sums"
    wait_until(lambda: node.sql(stored)[0]["last"] == 40_000)
    assert node.sql(stored) == [{"n": 40_000, "different": 40_000, "last": 40_000}]


@pytest.mark.parametrize("end", ["kill", "stop"])
def test_a_node_starts_on_a_full_disk_and_serves_reads(disk, node, end):
    disk.fill()
    rows = write_until_refused(node)
    getattr(node, end)()
    disk.fill()
    assert count(node.start()) == rows
    rows = write_until_refused(node)

    disk.ballast.unlink()
    insert(node, rows, 10)
    assert count(node.restart()) == rows + 10


def test_a_write_larger_than_the_disk_stores_nothing_and_gives_its_space_back(disk, node):
    with pytest.raises(SqlError, match="disk is full"):
        insert(node, 200, 8_000_000)
    assert count(node) == 200
    # What the write had staged is removed in the background.
    wait_until(lambda: shutil.disk_usage(disk.ballast.parent).free > 8 << 20)
    insert(node, 200, 100_000)
    assert count(node.restart()) == 100_200


@pytest.mark.parametrize("statement", ["DROP TABLE large", "TRUNCATE TABLE large"])
def test_sql_can_free_a_full_disk(disk, node, statement):
    node.sql("CREATE TABLE large AS SELECT random() AS v FROM range(500000)")
    node.sql("FLUSH TABLE large")
    disk.fill()
    rows = write_until_refused(node)
    node.sql(statement)
    wait_until(lambda: shutil.disk_usage(disk.ballast.parent).free > 1 << 20)
    insert(node, rows, 10)
    assert count(node.restart()) == rows + 10


def test_a_limit_on_file_size_refuses_the_write_instead_of_ending_the_node(make_node):
    node = make_node()
    node.command = ["sh", "-c", 'ulimit -f 4096 && exec "$@"', "sh", binary(), "serve"]
    node.start().sql(CREATE)
    insert(node, 0, 10)
    with pytest.raises(SqlError, match="disk is full"):
        insert(node, 10, 2_000_000)
    assert count(node) == 10


def test_senders_of_metrics_are_told_to_retry(disk, node):
    sample = series("up", {}, (1, 1.0))
    gauge = {"name": "heat", "gauge": {"dataPoints": [{"timeUnixNano": 1, "asInt": 1}]}}
    export = json.dumps({"resourceMetrics": [{"scopeMetrics": [{"metrics": [gauge]}]}]})

    def statuses():
        otlp = node.http("POST", "/v1/metrics?db=new", export, {"Content-Type": "application/json"})
        return post(node, "/api/v1/write", sample).status, otlp.status

    disk.fill()
    write_until_refused(node)
    assert statuses() == (INSUFFICIENT_STORAGE, 503)
    disk.ballast.unlink()
    wait_until(lambda: statuses() == (204, 200))
