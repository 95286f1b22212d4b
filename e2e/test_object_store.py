"""With --object-store the store holds everything: a node with an empty data folder carries on from it."""

import pytest

from harness import SqlError, StartError, run_cli
from s3_server import BUCKET, SECRET_KEY
from stores import Folder

CREATE = "CREATE TABLE m (host STRING TAG, ts TIMESTAMP NOT NULL, v BIGINT, TIMESTAMP KEY(ts))"
TOTALS = "SELECT count(*) AS rows, sum(v) AS total FROM m"


def start_on(store, make_node, *flags):
    return make_node("--object-store", store.url, *flags, env=store.env).start()


def insert(node, first, end):
    node.sql(f"INSERT INTO m SELECT concat('h', value % 5), value, value FROM range({first}, {end})")


def totals(values):
    return [{"rows": len(values), "total": sum(values)}]


def test_a_node_with_an_empty_folder_finds_every_acknowledged_row(store, make_node):
    first = start_on(store, make_node, "--memory-limit", "64MiB")
    first.sql(CREATE)
    # One write is staged in files, one flushed, and the last two are only in the log.
    insert(first, 0, 200_000)
    insert(first, 200_000, 200_100)
    first.sql("FLUSH TABLE m")
    insert(first, 200_100, 200_200)
    first.sql("DELETE FROM m WHERE v < 50")
    first.kill()
    assert not list(first.data_dir.rglob("*.parquet"))
    assert any(key.endswith(".parquet") for key in store.objects())

    second = start_on(store, make_node)
    assert second.sql(TOTALS) == totals(range(50, 200_200))
    second.sql("COMPACT TABLE m")
    assert second.stop() == 0
    assert start_on(store, make_node).sql(TOTALS) == totals(range(50, 200_200))


def test_sql_opens_a_store_without_a_server(store, make_node, tmp_path):
    node = start_on(store, make_node)
    node.sql(CREATE)
    insert(node, 0, 10)
    node.kill()
    flags = ["--data-dir", tmp_path / "scratch", "--object-store", store.url, "--format", "csv"]
    assert run_cli("sql", TOTALS, *flags, env=store.env).stdout.split() == ["rows,total", "10,45"]


def test_a_second_node_on_a_folder_store_is_refused(make_node, tmp_path):
    store = Folder(tmp_path / "store")
    start_on(store, make_node)
    with pytest.raises(StartError, match="in use"):
        start_on(store, make_node)


def test_a_second_node_on_a_bucket_fences_the_first(bucket, make_node):
    first = start_on(bucket, make_node)
    first.sql(CREATE)
    insert(first, 0, 10)
    second = start_on(bucket, make_node)
    for statement in ["INSERT INTO m VALUES ('late', 1, 1000)", "CREATE TABLE late (v INT)"]:
        with pytest.raises(SqlError, match="taken over"):
            first.sql(statement)
    first.stop()
    insert(second, 10, 20)
    assert second.restart().sql(TOTALS) == totals(range(20))


def test_everything_is_kept_under_the_prefix(bucket, make_node):
    node = start_on(bucket, make_node)
    node.sql(CREATE)
    insert(node, 0, 10)
    assert node.stop() == 0
    assert any(key.endswith(".parquet") for key in bucket.objects())
    # Other tests' prefixes are as long as this one's first part.
    top = bucket.client.list_objects_v2(Bucket=BUCKET, Delimiter="/")
    assert "Contents" not in top
    assert {len(entry["Prefix"]) for entry in top["CommonPrefixes"]} == {bucket.prefix.index("/") + 1}


def test_a_missing_bucket_is_named_and_the_secret_is_not(bucket, make_node):
    with pytest.raises(StartError, match="s3://absent") as refusal:
        make_node("--object-store", "s3://absent", env=bucket.env).start()
    assert SECRET_KEY not in str(refusal.value)


@pytest.mark.parametrize("url", ["just/a/path", "file://relative/path"])
def test_other_urls_are_refused(make_node, url):
    with pytest.raises(StartError, match="file:///absolute/folder or s3://bucket/prefix"):
        make_node("--object-store", url).start()
