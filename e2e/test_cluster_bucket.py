"""The bucket is all that a cluster keeps: what it holds, what is swept from it, and where it may come from."""

import random
import shutil
import time

import pyarrow as pa
import pytest
from pyarrow import flight

from cluster_checks import QUICK, create, insertion, totals, totals_of
from harness import REPOSITORY, StartError, run_cli, wait_until
from ledger import Ledger
from stores import Folder

GRACE_SECONDS = 6
SWEEPING = [*QUICK, "--gc-grace", f"{GRACE_SECONDS}s", "--memory-limit", "64MiB"]


def data_objects(cluster):
    return {key for key in cluster.store.objects() if key.endswith((".parquet", ".deletes"))}


def listed_files(cluster):
    """The names alone, since `path` is a whole URL."""
    return {row["path"].rpartition("tables/")[2] for row in cluster.sql("SELECT path FROM system.files")}


def garbage(cluster):
    return {key.removeprefix("tables/") for key in data_objects(cluster)} - listed_files(cluster)


def everything(node):
    """Each table's definition and rows."""
    tables = node.sql("SELECT database_name, table_name FROM system.tables")
    names = [f'"{table["database_name"]}"."{table["table_name"]}"' for table in tables]
    return {
        name: (node.sql(f"SHOW CREATE TABLE {name}"), sorted(map(repr, node.sql(f"SELECT * FROM {name}"))))
        for name in names
    }


def fill(node):
    """Leaves rows and tombstones in files and in the log, in tables of each kind."""
    create(node, "m")
    create(node, "appended", "WITH (update_mode='APPEND')")
    node.sql("CREATE DATABASE other; CREATE TABLE other.whole (host STRING TAG, ts TIMESTAMP KEY, v BIGINT)")
    for table in ["m", "appended", "other.whole"]:
        node.reply(insertion(range(1_000), table), "flushed")
        node.sql(f"FLUSH TABLE {table}")
        node.reply(insertion(range(900, 1_200), table), "logged")
        node.sql(f"DELETE FROM {table} WHERE v % 7 = 0; UPDATE {table} SET v = -v WHERE v % 11 = 0")
    node.sql("ALTER TABLE m ADD COLUMN added STRING")


def test_a_cluster_comes_back_whole_with_every_local_disk_wiped(make_cluster, store):
    cluster = make_cluster(*QUICK, store=store).start()
    fill(cluster.compute)
    expected = everything(cluster.compute)
    ledger = Ledger("staged")
    ledger.create_tables(cluster.compute)
    ledger.write(cluster.compute, ledger.batch("staged", random.Random(1), large=True))
    for node in cluster.nodes:
        node.wipe()

    # Other nodes, and fewer.
    successor = make_cluster(*QUICK, store=store).start(controllers=1, data=2)
    ledger.check(successor.compute)
    successor.sql("DROP TABLE staged")
    assert everything(successor.compute) == expected


def begin_upload(cluster, node):
    """Sends rows to `m` until some are staged in the store. Returns the open stream and the values sent."""
    before = data_objects(cluster)
    values = range(400_000)
    hosts = pa.array([f"h{v % 100}" for v in values])
    rows = pa.table({"host": hosts, "ts": pa.array(values, pa.timestamp("ms")), "v": values})
    writer, _ = node.flight().do_put(flight.FlightDescriptor.for_path("m"), rows.schema)
    writer.write_table(rows, max_chunksize=20_000)
    wait_until(lambda: data_objects(cluster) - before)
    return writer, values


def test_replaced_files_abandoned_uploads_and_dropped_tables_are_swept(make_cluster):
    cluster = make_cluster(*SWEEPING).start(controllers=1, data=2, compute=2)
    node = cluster.nodes[-1]
    create(node, "dropped")
    node.sql(insertion(range(100), "dropped") + "; FLUSH TABLE dropped")
    (dropped_id,) = {key.split("/")[1] for key in data_objects(cluster)}
    create(node)
    for first in [0, 100, 200]:
        node.sql(insertion(range(first, first + 100)) + "; FLUSH TABLE m")
    _upload = begin_upload(cluster, cluster.compute)
    cluster.compute.kill()

    replaced = data_objects(cluster)
    began = time.monotonic()
    node.sql("COMPACT TABLE m")
    kept = data_objects(cluster)
    assert replaced <= kept or time.monotonic() - began > GRACE_SECONDS / 2
    node.sql("DROP TABLE dropped")
    wait_until(lambda: not garbage(cluster) and not any(dropped_id in key for key in cluster.store.objects()))
    assert len(data_objects(cluster)) == 6

    cluster.kill()
    assert totals(cluster.revive().compute) == totals_of(range(300))


@pytest.mark.parametrize("paused", ["node", "client"])
def test_an_upload_that_pauses_beyond_the_grace_is_whole_or_refused(make_cluster, paused):
    cluster = make_cluster(*SWEEPING).start(controllers=1, data=1)
    create(cluster.compute)
    writer, values = begin_upload(cluster, cluster.compute)
    if paused == "node":
        cluster.compute.pause()
    staged = data_objects(cluster)
    deadline = time.monotonic() + 3 * GRACE_SECONDS
    wait_until(lambda: not staged <= data_objects(cluster) or time.monotonic() > deadline)
    cluster.compute.resume()
    try:
        writer.close()
    except (flight.FlightError, pa.ArrowException) as error:
        print(f"refused: {error}")
        values = []
    assert totals(cluster.settle().compute) == totals_of(values)
    wait_until(lambda: not garbage(cluster))
    assert totals(cluster.data[0].restart()) == totals_of(values)


def test_a_running_query_keeps_the_files_that_are_replaced_under_it(make_cluster):
    cluster = make_cluster(*QUICK, "--gc-grace", "30s", "--memory-limit", "256MiB", "--disk-cache", "0")
    node = cluster.start(controllers=1, data=2).compute
    create(node)
    values = range(3_000_000)
    node.sql(insertion(values))
    reader = node.flight().do_get(flight.Ticket("SELECT * FROM m"))
    first = reader.read_chunk().data
    node.sql("DELETE FROM m WHERE v % 100000 = 0; COMPACT TABLE m; TRUNCATE TABLE m")
    # Longer than a lease, after which no node needs the old version for a new query.
    time.sleep(5)
    seen = pa.concat_tables([pa.table(first), reader.read_all()])["v"].to_numpy()
    assert (len(seen), seen.sum()) == totals_of(values)


@pytest.mark.parametrize("ending", ["stop", "kill"])
def test_a_standalone_folder_becomes_a_clusters_store(make_node, make_cluster, store, ending):
    alone = make_node().start()
    fill(alone)
    expected = everything(alone)
    getattr(alone, ending)()
    cluster = make_cluster(*QUICK, store=adopt(alone.data_dir, store)).start(controllers=1, data=2)
    node = cluster.compute
    assert everything(node) == expected
    assert set(cluster.holders("m")) == set(cluster.data)

    for key in ["flushed", "logged"]:
        assert node.reply(insertion(range(5), "appended"), key)["warnings"]
    node.sql(insertion(range(2_000, 2_100), "appended") + "; DELETE FROM appended WHERE v < 2000")
    node.sql("COMPACT TABLE m; COMPACT TABLE other.whole")
    expected = everything(node)
    cluster.kill()
    assert everything(cluster.revive().compute) == expected
    assert totals(node, "appended") == totals_of(range(2_000, 2_100))


def adopt(folder, store):
    """The two documented ways: the folder where it is, or a copy of it in a bucket."""
    if isinstance(store, Folder):
        return Folder(folder)
    store.upload(folder)
    return store


def test_a_folder_of_the_first_release_becomes_a_clusters_store(make_node, make_cluster, store, tmp_path):
    copies = [shutil.copytree(REPOSITORY / "node/storage/tests/stored/1", tmp_path / name) for name in "ab"]
    expected = everything(make_node(data_dir=copies[0]).start())
    assert len(expected) == 6
    cluster = make_cluster(*QUICK, store=adopt(copies[1], store)).start(controllers=1, data=2)
    assert everything(cluster.compute) == expected
    for table in expected:
        cluster.sql(f"COMPACT TABLE {table}")
    assert everything(cluster.compute) == expected


def test_a_standalone_node_refuses_a_clusters_store(make_node, make_cluster, store, tmp_path):
    cluster = make_cluster(*QUICK, store=store).start(controllers=1, data=1)
    create(cluster.compute)
    cluster.sql(insertion(range(100)))
    with pytest.raises(StartError, match="cluster"):
        make_node("--object-store", store.url, env=store.env).start()
    cluster.sql(insertion(range(100, 200)))

    cluster.kill()
    before = store.objects()
    refusal = run_cli("sql", "SELECT 1", "--data-dir", tmp_path / "scratch", "--object-store", store.url, env=store.env)
    assert refusal.returncode != 0 and "cluster" in refusal.stderr
    assert {key: size for key, size in store.objects().items() if not key.startswith(".tickwell-reserve")} == before
    assert totals(cluster.revive().compute) == totals_of(range(200))


def test_a_cluster_refuses_a_folder_that_a_standalone_node_has_open(make_node, make_cluster):
    alone = make_node().start()
    create(alone)
    with pytest.raises(StartError, match="in use"):
        make_cluster(store=Folder(alone.data_dir)).make("controller").start()
    alone.sql(insertion(range(100)))
    assert totals(alone.restart()) == totals_of(range(100))
