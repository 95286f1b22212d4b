"""The disk cache of a bucket's files saves requests, stays within its size, and can be lost or damaged without harm.

A query's decoded columns stay in memory, so each step that must reach the disk cache reads a column of its own.
"""

import shutil
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyarrow as pa
import pytest

from harness import Node, SqlError, wait_until
from s3_proxy import Effect, S3Proxy
from s3_server import BUCKET
from serving import metrics
from stores import Bucket

MIB = 1 << 20
ROWS = 300_000
VALUES = {name: np.random.default_rng(ord(name)).integers(0, 1 << 40, ROWS) for name in "abcd"}
GETS = 'tickwell_store_requests_total{operation="get"}'
HELD = "tickwell_store_disk_cache_bytes"


def fill(node):
    node.sql("CREATE TABLE m (ts TIMESTAMP NOT NULL, a BIGINT, b BIGINT, c BIGINT, d BIGINT, TIMESTAMP KEY(ts))")
    with node.adbc() as connection, connection.cursor() as cursor:
        cursor.adbc_ingest("m", pa.table({"ts": pa.array(range(ROWS), pa.timestamp("ms")), **VALUES}), mode="append")
    node.sql("FLUSH TABLE m; COMPACT TABLE m")


@pytest.fixture(scope="module")
def filled(s3, tmp_path_factory):
    bucket = Bucket(s3)
    with Node(tmp_path_factory.mktemp("filler") / "data", "--object-store", bucket.url, env=bucket.env) as node:
        fill(node)
    return bucket


@pytest.fixture
def start(filled, make_node):
    return lambda *flags, env=None: make_node("--object-store", filled.url, *flags, env=env or filled.env).start()


def check(node, column):
    assert node.sql(f"SELECT sum({column} % 1000003) AS s FROM m") == [{"s": int((VALUES[column] % 1000003).sum())}]


def gets_to_check(node, column):
    before = metrics(node)[GETS]
    check(node, column)
    return metrics(node)[GETS] - before


def pages(node):
    return list(node.data_dir.glob(".tickwell-tmp/cache-*/*"))


def stored_pages(node):
    sizes = [row["bytes"] for row in node.sql("SELECT bytes FROM system.files")]
    assert sum(sizes) > 5 * MIB
    return sum(-(-size // MIB) for size in sizes)


def test_each_page_is_fetched_once(start):
    node = start()
    assert 0 < sum(gets_to_check(node, column) for column in "abcd") <= stored_pages(node)
    samples = metrics(node)
    assert samples["tickwell_store_disk_cache_hits_total"] > samples["tickwell_store_disk_cache_misses_total"] > 0
    assert len(pages(node)) == stored_pages(node)


def test_queries_that_miss_together_share_one_request(start, s3):
    proxy = S3Proxy(s3.port, "")
    node = start(env=proxy.env)
    before = metrics(node)[GETS]
    with ThreadPoolExecutor(4) as pool:
        with proxy.fault(Effect.HELD, "GET", "parquet") as rule:
            checks = [pool.submit(check, node, column) for column in "abcd"]
            wait_until(lambda: rule.hits)
            time.sleep(0.3)
        for done in checks:
            done.result()
    assert metrics(node)[GETS] - before <= stored_pages(node)
    proxy.close()


def test_a_node_reads_its_own_files_from_its_disk_and_forgets_those_it_deletes(bucket, make_node):
    node = make_node("--object-store", bucket.url, env=bucket.env).start()
    fill(node)
    assert gets_to_check(node, "a") == 0
    assert metrics(node)[HELD] > 5 * MIB
    node.sql("DROP TABLE m")
    wait_until(lambda: metrics(node)[HELD] == 0 and not pages(node))
    wait_until(lambda: not any(key.endswith(".parquet") for key in bucket.objects()))


@pytest.mark.parametrize("size", [0, 1000, 2 * MIB])
def test_the_cache_stays_within_its_size(start, size):
    node = start("--disk-cache", str(size))
    for column in "abcd":
        assert gets_to_check(node, column) > 0
        assert sum(page.stat().st_size for page in pages(node)) <= metrics(node)[HELD] <= size
    assert bool(pages(node)) == (size >= MIB)


def garble(page):
    page.write_bytes(bytes(byte ^ 0x55 for byte in page.read_bytes()))


@pytest.mark.parametrize(
    "harm",
    [garble, lambda page: page.write_bytes(b"short"), lambda page: shutil.rmtree(page.parent.parent, True)],
    ids=["garbled", "cut short", "wiped"],
)
def test_a_harmed_cache_is_filled_again(start, harm):
    node = start()
    check(node, "a")
    for page in pages(node):
        harm(page)
    assert gets_to_check(node, "b") > 0
    check(node, "c")
    assert gets_to_check(node, "d") <= 1


def test_a_disk_that_takes_no_page_costs_only_requests(start):
    node = start()
    check(node, "a")
    folder = pages(node)[0].parent
    shutil.rmtree(folder)
    folder.write_text("in the way")
    for column in "bcd":
        assert gets_to_check(node, column) > 0
    assert node.log().count("cannot write to the disk cache") >= 1


def test_damage_in_the_bucket_is_named_and_not_remembered(bucket, make_node):
    def start():
        return make_node("--object-store", bucket.url, env=bucket.env).start()

    node = start()
    fill(node)
    path = node.sql("SELECT path FROM system.files ORDER BY bytes DESC")[0]["path"]
    node.kill()
    where = {"Bucket": BUCKET, "Key": path.removeprefix(f"s3://{BUCKET}/")}
    whole = bucket.client.get_object(**where)["Body"].read()
    bucket.client.put_object(**where, Body=whole[:4] + bytes(MIB) + whole[MIB + 4 :])
    node = start()
    with pytest.raises(SqlError, match="checksum") as refusal:
        check(node, "a")
    assert path in refusal.value.message
    bucket.client.put_object(**where, Body=whole)
    check(node, "a")
