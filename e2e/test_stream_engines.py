"""What all engines share: snapshot files, chains, and outputs that fail."""

import shutil
import struct
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import REPOSITORY, SqlError, wait_until

# Never replace it: every later release must restore it.
VERSION_1 = REPOSITORY / "e2e/stored/head.v1.snapshot"


def chain(folder, metric="cumsum(value)"):
    """Running sums by sensor, and the total of the latest sums."""
    return f"""
        readings = table(1:0, `sensor`value, [SYMBOL, DOUBLE])
        share table(1:0, `time`total, [TIMESTAMP, DOUBLE]) as totals
        tail = createCrossSectionalEngine("tail", <sum(value)>, readings, totals, `sensor)
        head = createReactiveStateEngine(name="head", metrics=<{metric}>, dummyTable=readings, outputTable=tail,
            keyColumn=`sensor, snapshotDir="{folder}", snapshotIntervalInMsgCount=3)
        getSnapshotMsgId(head)
    """


def feed(node, sensors, values, last_id):
    """The total afterwards."""
    return float(node.script(f'appendMsg("head", ({sensors}, {values}), {last_id}); last(totals.total)')["text"])


def test_a_chain_comes_back_as_it_was_at_its_snapshot(make_node, tmp_path):
    node = make_node().start()
    assert node.script(chain(tmp_path))["text"] == "-1"
    assert feed(node, "`a`b`a", "1.0 2 4", 2) == 7
    assert feed(node, "`c", 8, 3) == 15
    assert node.restart().script(chain(tmp_path))["text"] == "2"
    assert feed(node, "`a", 16, 3) == 23


def test_a_planned_stop_takes_a_last_snapshot(make_node, tmp_path):
    node = make_node().start()
    node.script(chain(tmp_path))
    feed(node, "`a", 5, 0)
    assert node.stop() == 0
    assert node.start().script(chain(tmp_path))["text"] == "0"
    assert feed(node, "`a", 1, 1) == 6


def test_a_snapshot_of_version_1_is_restored(make_node, tmp_path):
    shutil.copy(VERSION_1, tmp_path / "head.snapshot")
    node = make_node().start()
    assert node.script(chain(tmp_path))["text"] == "2"
    assert feed(node, "`a", 16, 3) == 23


def test_a_snapshot_that_does_not_fit_is_refused_and_kept(ddb_node, tmp_path):
    whole, path = VERSION_1.read_bytes(), tmp_path / "head.snapshot"
    for content, metric, cause in [
        (whole, "cummax(value)", "when metrics of 'head' was <cumsum"),
        (whole[:4] + struct.pack("<I", 2) + whole[8:], "cumsum(value)", "version 2.*upgrade"),
        (whole[:-1] + bytes([whole[-1] ^ 1]), "cumsum(value)", "damaged"),
        (whole[:40], "cumsum(value)", "damaged"),
        (b"", "cumsum(value)", "damaged"),
    ]:
        path.write_bytes(content)
        with pytest.raises(SqlError, match=f"head.snapshot.*{cause}"):
            ddb_node.script(chain(tmp_path, metric))
        assert path.read_bytes() == content
        ddb_node.script('dropStreamEngine("tail")')


def test_an_engine_goes_on_when_its_snapshot_cannot_be_written(make_node, tmp_path):
    node, folder = make_node().start(), tmp_path / "snapshots"
    folder.mkdir()
    node.script(chain(folder))
    folder.rmdir()
    assert feed(node, "`a`b`a", "1.0 2 4", 2) == 7
    [status] = node.script("getStreamEngineStat().ReactiveStreamEngine")["rows"]
    assert "no snapshot was taken" in status["lastErrMsg"]
    assert status["snapshotMsgId"] == -1


def test_dropping_an_engine_ends_a_metric_that_never_returns(ddb_node):
    ddb_node.script("""
        share table(1:0, [`n], [INT]) as begun
        go
        def endless(x) { begun.tableInsert(1); do { sleep(1) } while (true) }
        rows = table(1:0, `key`x, [INT, INT])
        createCrossSectionalEngine("stuck", <endless(x)>, rows, table(1:0, `time`y, [TIMESTAMP, INT]), `key)
    """)
    with ThreadPoolExecutor(1) as writer:
        write = writer.submit(ddb_node.script, 'getStreamEngine("stuck").tableInsert(1, 1)')
        wait_until(lambda: ddb_node.script("select * from begun")["rows"])
        assert ddb_node.script("getStreamEngineStat().CrossSectionalEngine")["rows"][0]["name"] == "stuck"
        ddb_node.script('dropStreamEngine("stuck")')
        with pytest.raises(SqlError, match="'stuck' has been dropped"):
            write.result()
