"""Stores with shards, as the first release with clusters left them when it was killed.

Every later release must read them, so neither the stores nor the rows expected here may change. Run as a script, this
file makes them, and refuses if they exist.
"""

import json
import shutil
import tempfile
import threading
from contextlib import suppress
from pathlib import Path

import pytest

from cluster import FAILURES, Cluster
from cluster_checks import QUICK
from harness import REPOSITORY, Node, SqlError, StartError, wait_until
from stores import Folder

STANDALONE = REPOSITORY / "node/storage/tests/stored/2-standalone"
CLUSTER = REPOSITORY / "node/storage/tests/stored/2-cluster"

COLUMNS = "(host STRING TAG, rack INT TAG, ts TIMESTAMP KEY, v BIGINT)"
KEYED = {
    "by_key": "PARTITION BY KEY(host) PARTITIONS 3",
    "by_hash": "PARTITION BY HASH(rack) PARTITIONS 2",
    "by_row": "PARTITION BY RANDOM PARTITIONS 2",
}
EDITED = {**KEYED, "dealt": "PARTITION BY RANDOM PARTITIONS 2 WITH (update_mode='APPEND')"}
STAGED_ROWS = 100_000


def insertion(table, values):
    columns = "nullif(concat('h', value % 7), 'h0'), value % 5 - 2, value, value"
    return f"INSERT INTO {table} SELECT {columns} FROM range({values.start}, {values.stop})"


def rows_of(values):
    return [(f"h{v % 7}" if v % 7 else None, v % 5 - 2, v, v) for v in values]


def read(node, table):
    rows = node.arrow(f"SELECT host, rack, ts::BIGINT AS t, v FROM {table} ORDER BY ts")
    return list(zip(*(column.to_pylist() for column in rows.columns), strict=True))


def fill(node):
    """Leaves rows and tombstones in files and in the log, and in the log also a staged file."""
    for table, options in EDITED.items():
        node.sql(f"CREATE TABLE {table} {COLUMNS} {options}")
        node.reply(insertion(table, range(100)), "flushed")
        node.sql(f"DELETE FROM {table} WHERE v = 1; FLUSH TABLE {table}")
        node.reply(insertion(table, range(100, 106)), "logged")
        node.sql(f"DELETE FROM {table} WHERE v IN (2, 100); UPDATE {table} SET v = -3 WHERE v = 3")
    node.sql(
        f"CREATE TABLE emptied {COLUMNS} {KEYED['by_hash']}; {insertion('emptied', range(4))}; FLUSH TABLE emptied"
    )
    node.sql(f"CREATE TABLE staged {COLUMNS} {KEYED['by_key']}")
    node.sql(f"INSERT INTO staged SELECT 'h', 0, value, 7 FROM range({STAGED_ROWS})")


def truncate(node):
    node.sql(f"TRUNCATE TABLE emptied; {insertion('emptied', range(4, 6))}")


def check(node):
    assert {row["table_name"] for row in node.sql("SHOW TABLES")} == {*EDITED, "emptied", "staged"}
    edited = [*rows_of([0]), ("h3", 1, 3, -3), *rows_of([*range(4, 100), *range(101, 106)])]
    for table in EDITED:
        for key in ["flushed", "logged"]:
            assert node.reply(insertion(table, range(500, 501)), key)["warnings"], f"{table} forgot the key {key}"
        assert read(node, table) == edited, table
    assert read(node, "emptied") == rows_of(range(4, 6))
    assert read(node, "staged") == [("h", 0, ts, 7) for ts in range(STAGED_ROWS)]


def check_through_a_rewrite(node):
    check(node)
    # A row that went to another shard than its stored namesake would be there twice.
    for table in KEYED:
        node.sql(insertion(table, range(4, 100)))
    check(node)
    node.sql(f"COMPACT TABLE {', '.join(EDITED)}, emptied, staged")
    check(node)


def test_a_standalone_store_reads_the_same_and_can_be_rewritten(make_node, tmp_path):
    node = make_node(data_dir=shutil.copytree(STANDALONE, tmp_path / "copy")).start()
    check_through_a_rewrite(node)
    check(node.restart())


@pytest.mark.parametrize("stored", [STANDALONE, CLUSTER], ids=lambda path: path.name)
def test_a_cluster_reads_the_same_and_can_rewrite_it(make_cluster, tmp_path, stored):
    cluster = make_cluster(*QUICK, store=Folder(shutil.copytree(stored, tmp_path / "copy")))
    cluster.start(controllers=1, data=2, compute=0)
    check_through_a_rewrite(cluster.data[0])
    wait_until(lambda: len(list(cluster.store.path.glob("cluster/nodes/*"))) == len(cluster.nodes))
    assert "cannot read every heartbeat" not in cluster.controllers[0].log()


def from_a_newer_release(tmp_path, pattern):
    """A copy of the cluster's store, in which the objects that match have version 9."""
    store = Folder(shutil.copytree(CLUSTER, tmp_path / "copy"))
    for path in store.path.glob(pattern):
        kind, _, rest = path.read_bytes().split(b" ", 2)
        path.write_bytes(b" ".join([kind, b"9", rest]))
    return store


def refusal(kind):
    return f"{kind} format version 9, from a newer Tickwell"


def test_a_newer_catalog_keeps_a_node_from_starting(make_cluster, tmp_path):
    with pytest.raises(StartError, match=refusal("catalog")):
        make_cluster(store=from_a_newer_release(tmp_path, "catalog/*")).make("controller").start()


def test_a_newer_placement_is_not_replaced(make_cluster, tmp_path):
    store = from_a_newer_release(tmp_path, "cluster/placement/*")
    placements = set(store.path.glob("cluster/placement/*"))
    node = make_cluster(*QUICK, store=store).add("controller")
    wait_until(lambda: refusal("placement") in node.http("GET", "/ready").body.decode())
    wait_until(lambda: "cannot watch over the cluster" in node.log())
    assert set(store.path.glob("cluster/placement/*")) == placements


def test_a_newer_heartbeat_is_reported_and_goes_once_it_is_silent(make_cluster, tmp_path):
    store = from_a_newer_release(tmp_path, "cluster/nodes/*")
    node = make_cluster(*QUICK, store=store).make("controller").start()
    assert refusal("heartbeat") in node.log()
    wait_until(lambda: len(list(store.path.glob("cluster/nodes/*"))) == 1)


@pytest.mark.parametrize(("kind", "pattern"), [("log", "log/*/*/*"), ("manifest", "tables/*/*/manifest/*")])
def test_a_newer_log_or_manifest_fails_what_needs_it(make_cluster, tmp_path, kind, pattern):
    cluster = make_cluster(*QUICK, store=from_a_newer_release(tmp_path, pattern))
    with pytest.raises(SqlError, match=refusal(kind)):
        read(cluster.start(controllers=1, data=1, compute=0).data[0], "by_key")


def keep(folder, stored):
    shutil.copytree(folder, stored, ignore=shutil.ignore_patterns(".tickwell*"))


def make_standalone(scratch):
    """Its truncation is only in the log, because a file stood in the way of the flush that follows one."""
    with Node(scratch / "alone", "--memory-limit", "64MiB") as node:
        fill(node)
        (file,) = node.sql("SELECT min(path) AS path FROM system.files WHERE table_name = 'emptied'")
        manifest = Path(file["path"]).parent.with_name("manifest")
        aside = manifest.rename(scratch / "aside")
        manifest.touch()
        truncate(node)
    manifest.unlink()
    aside.rename(manifest)
    keep(node.data_dir, STANDALONE)


def make_cluster_store(scratch):
    """It ends with a table half made, a node under suspicion, and a slot on the move."""
    store = Folder(scratch / "store")
    # Those who open the store call its dead nodes, and must reach nothing else.
    address = ["--flight-addr", "127.99.0.1:0"]
    flags = ["--lease", "3s", "--log-groups", "4", "--memory-limit", "64MiB", *address]

    def never_finish():
        with suppress(*FAILURES):
            cluster.compute.sql("CREATE TABLE unfinished AS SELECT max(value % 7) AS v FROM range(1000000000000)")

    def is_troubled():
        newest = max(store.path.glob("cluster/placement/*")).read_text()
        placement = json.loads(newest.partition("\n")[2])["checkpoint"]
        return "moving" in newest and any(member["suspected"] for member in placement["members"])

    with Cluster(scratch, store, *flags) as cluster:
        fill(cluster.start(controllers=1, data=1).compute)
        truncate(cluster.compute)
        threading.Thread(target=never_finish).start()
        wait_until(lambda: "filled_by" in max(store.path.glob("catalog/*")).read_text())
        cluster.data[0].pause()
        cluster.add("data")
        wait_until(is_troubled)
    keep(store.path, CLUSTER)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        make_standalone(Path(folder))
        make_cluster_store(Path(folder))
