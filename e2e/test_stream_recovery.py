"""kill -9 under a writer: the stream keeps what it acknowledged, and engines resume from their snapshots."""

import itertools
import json
import random
from concurrent.futures import ThreadPoolExecutor
from http.client import HTTPException

from harness import wait_until

KILLS = 4
BATCH_ROWS = 7
# The first engine's state is a running sum, and the second's a window that only the very last rows close.
START = """
enableTableShareAndPersistence(streamTable(1:0, `at`key`n, [TIMESTAMP, SYMBOL, LONG]), `ticks, preCache=5)
share table(1:0, `key`rows`total, [SYMBOL, LONG, LONG]) as running
share table(1:0, `at`key`rows`total, [TIMESTAMP, SYMBOL, LONG, LONG]) as windows
go
engines = [
    createReactiveStateEngine("sums", <[cumcount(n), cumsum(n)]>, ticks, running, `key,
        snapshotDir=getHomeDir(), snapshotIntervalInMsgCount=50),
    createTimeSeriesEngine("bars", 60000, 60000, <[count(n), sum(n)]>, ticks, windows, `at, keyColumn=`key,
        snapshotDir=getHomeDir(), snapshotIntervalInMsgCount=80)]
resumed = each(getSnapshotMsgId, engines)
for (i in 0:2) {
    subscribeTable(, `ticks, "engine" + string(i), resumed[i] + 1, appendMsg{engines[i]}, true, handlerNeedMsgId=true)
}
resumed
"""


def write(node, batch):
    """Sends a batch under a key of its own, so that it can be sent again."""
    rows = f"n = {batch * BATCH_ROWS} + til({BATCH_ROWS}); insert into ticks values (timestamp(n / 10), `a`b[n % 2], n)"
    reply = node.http("POST", "/v1/script", json.dumps({"script": rows}), {"Idempotency-Key": f"batch-{batch}"})
    assert reply.status == 200, reply.body


def write_until_killed(node, first):
    """Returns the first batch that was not acknowledged."""
    for batch in itertools.count(first):
        try:
            write(node, batch)
        except (OSError, HTTPException):
            return batch


def test_snapshotting_engines_lose_and_repeat_no_row(make_node):
    node, batch, chance = make_node(), 0, random.Random(6)
    for _ in range(KILLS):
        run = node.start().dolphindb().run
        resumed = run(START)
        assert batch * BATCH_ROWS <= run("getPersistenceMeta(ticks).totalSize") <= (batch + 1) * BATCH_ROWS
        with ThreadPoolExecutor() as pool:
            writer = pool.submit(write_until_killed, node, batch)
            try:
                target = max(resumed) + chance.randrange(1, 300)
                wait_until(lambda run=run, target=target: min(run("each(getSnapshotMsgId, engines)")) > target)
            finally:
                node.kill()
            batch = writer.result()

    run = node.start().dolphindb().run
    assert min(run(START)) > 0
    write(node, batch)
    rows = (batch + 1) * BATCH_ROWS
    expected = [[key, len(own), sum(own)] for key, own in (("a", range(0, rows, 2)), ("b", range(1, rows, 2)))]
    run("insert into ticks values (timestamp(600000 600000), `a`b, long(NULL NULL))")
    wait_until(lambda: run("size(windows)") == 2)
    assert run("select key, rows, total from windows order by key").values.tolist() == expected
    wait_until(lambda: run("exec count(*) from running") == rows + 2 - run("resumed[0] + 1"))
    assert run("select last(rows), last(total) from running group by key order by key").values.tolist() == expected
    assert node.sql("SELECT count(*) AS rows FROM __streams.ticks WHERE __offset = n") == [{"rows": rows}]
