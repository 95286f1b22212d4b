"""A store with persisted streams, as the first release with them left it when it was killed.

Every later release must read it, so neither the store nor what is expected here may change. Run as a script, this
file makes it, and refuses if it exists.
"""

import re
import shutil
import tempfile
import zlib
from pathlib import Path

import pytest

from harness import REPOSITORY, Node, SqlError, wait_until

STORE = REPOSITORY / "node/storage/tests/stored/4-streams"

FILL = """
enableTableShareAndPersistence(latestKeyedStreamTable(`id, `at, 1:0, `id`at`bid, [SYMBOL, DATETIME, DOUBLE[]]), `quotes,
    cachePurgeTimeColumn=`at, cachePurgeInterval=9H, cacheRetentionTime=3H)
enableTableShareAndPersistence(streamTable(1:0, `n`seen, [INT, TIMESTAMP]), `counts)
go
setStreamTableFilterColumn(quotes, `id)
quotes.append!(table(`p`q as id, datetime(10 20) as at, arrayVector(2 3, 1.5 2.5 3.5) as bid))
counts.append!(table(0..4 as n, timestamp(0..4) as seen))
clearTablePersistence(counts)
undef(`counts, SHARED)
"""
REFILL = """
enableTableShareAndPersistence(streamTable(1:0, `n`seen, [INT, TIMESTAMP]), `counts, asynWrite=true, preCache=1)
go
setStreamTableTimestamp(counts, `seen)
counts.append!(table(5..6 as n))
subscribeTable(, `counts, `reader, 5, def(rows) {}, persistOffset=true)
"""


def test_the_first_store_with_streams_reads_the_same(make_node, tmp_path):
    shutil.copytree(STORE, tmp_path / "copy")
    run = make_node(data_dir=tmp_path / "copy").start().dolphindb().run
    run("quotes.append!(table(`p`q as id, datetime(10 21) as at, arrayVector(1 2, 9.0 4.5) as bid))")
    assert list(run("rowSum(quotes.bid)")) == [4, 3.5, 4.5]
    assert run("getStreamTableFilterColumn(quotes)") == "id"
    meta = run("getPersistenceMeta(counts)")
    assert [meta[key] for key in ("diskOffset", "memoryOffset", "totalSize", "asynWrite")] == [5, 7, 8, True]
    run("share table(1:0, `n`seen, [INT, TIMESTAMP]) as got; go; counts.append!(table([8] as n))")
    run("subscribeTable(, `counts, `reader, -2, got, persistOffset=true)")
    wait_until(lambda: list(run("exec n from got where isValid(seen)")) == [7, 8])


def test_only_a_persisted_stream_keeps_earlier_releases_out(make_node):
    node = make_node().start()

    def version():
        return max((node.data_dir / "catalog").iterdir()).read_bytes().split()[1]

    node.script("database('dfs://plain', VALUE, 1..2)")
    assert version() == b"3"
    node.script(FILL)
    assert version() == b"4"


def test_a_newer_definition_is_refused_and_left_alone(make_node, tmp_path):
    shutil.copytree(STORE, tmp_path / "copy")
    for entry in (tmp_path / "copy/catalog").iterdir():
        head, body = entry.read_bytes().split(b"\n", 1)
        body = re.sub(rb'(\\"version\\":)1', rb"\g<1>2", body)
        entry.write_bytes(head[:-8] + b"%08x\n" % zlib.crc32(body) + body)
    node = make_node(data_dir=tmp_path / "copy").start()
    with pytest.raises(SqlError, match="'counts' has format version 2"):
        node.script("enableTableShareAndPersistence(streamTable(1:0, `n`seen, [INT, TIMESTAMP]), `counts)")
    assert node.sql("SELECT n FROM __streams.counts ORDER BY __offset") == [{"n": 5}, {"n": 6}, {"n": 7}]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, Node(Path(folder) / "data") as made:
        made.script(FILL)
        made.script(REFILL)
        wait_until(
            lambda: made.script("getTopicProcessedOffset(getSubscriptionTopic(`counts, `reader)[0])")["text"] == "6"
        )
        made.script("unsubscribeTable(, `counts, `reader, false); counts.append!(table([7] as n)); size(counts)")
        made.sql("FLUSH TABLE __streams.quotes")
        made.kill()
        shutil.copytree(made.data_dir, STORE, ignore=shutil.ignore_patterns(".tickwell*"))
