"""Traces and metrics of a cluster."""

import pytest

from collector import Collector
from serving import metrics, wait_for
from stores import Folder

WRITE, READ, PARENT = "1" * 32, "2" * 32, "b7ad6b7169203331"
CREATE = "CREATE TABLE m (host STRING TAG, ts TIMESTAMP NOT NULL, v BIGINT, TIMESTAMP KEY(ts))"
FILL = "INSERT INTO m SELECT 'h' || value % 50, to_timestamp_millis(value), value FROM generate_series(1, 20000)"
QUERY = "SELECT v % 7 AS k, count(*) FROM m GROUP BY k"


@pytest.fixture
def collector():
    with Collector() as server:
        yield server


def test_one_trace_follows_a_request_across_the_nodes(make_cluster, collector, tmp_path):
    cluster = make_cluster("--otlp-endpoint", collector.url, store=Folder(tmp_path / "store")).start(1, 2, 1)
    cluster.compute.sql(CREATE)
    for trace, statement in [(WRITE, FILL), (READ, QUERY)]:
        assert (
            cluster.compute.http("POST", "/v1/sql", statement, {"traceparent": f"00-{trace}-{PARENT}-01"}).status == 200
        )
    assert [node.stop() for node in reversed(cluster.nodes)] == [0] * 4

    spans = collector.spans()
    read, write = ([span for span in spans if span.trace == trace] for trace in (READ, WRITE))
    assert {span.attributes["tickwell.node"] for span in read if span.name == "ExecuteTask"} >= {"data1", "data2"}
    assert {span.attributes.get("tickwell.node") for span in write} & {"data1", "data2"}
    assert len({span.resource["service.instance.id"] for span in read}) >= 3
    for trace in (read, write):
        ids = {span.id for span in trace}
        assert [(span.name, span.parent) for span in trace if span.parent not in ids] == [("/v1/sql", PARENT)]
        assert not any(span.failed for span in trace)
    # Joining, heartbeats and the hand-overs began no trace.
    assert {span.name for span in spans if not span.parent} == {"/ready", "/v1/sql"}
    requests = {span.trace for span in spans if span.name == "/v1/sql"}
    assert all(span.trace in requests for span in spans if span.name != "/ready")


def test_each_node_counts_its_own_calls_and_its_requests_to_the_bucket(make_cluster):
    cluster = make_cluster("--lease", "2s").start(1, 1, 1)
    (data,) = cluster.data
    for statement in (CREATE, FILL, "FLUSH TABLE m", QUERY):
        cluster.compute.sql(statement)
    wait_for(lambda: metrics(data)['tickwell_requests_total{protocol="cluster",route="query"}'], "the tasks to end")
    held, front = metrics(data), metrics(cluster.compute)
    assert (held["tickwell_storage_file_rows"], front["tickwell_storage_file_rows"]) == (20_000, 0)
    assert held['tickwell_requests_total{protocol="cluster",route="call"}'] > 0
    assert all(held[f'tickwell_store_requests_total{{operation="{name}"}}'] > 0 for name in ("get", "put", "list"))
    assert held["tickwell_store_written_bytes_total"] > held["tickwell_storage_file_bytes"] > 0
    assert 0 < held["tickwell_process_cpu_seconds_total"] < 600

    # With its memory gone and its disk wiped, it has to fetch the files.
    data.wipe()
    cluster.revive().compute.sql(QUERY)
    fresh = metrics(data)
    assert all(fresh[f"tickwell_store_{name}"] > 0 for name in ("disk_cache_misses_total", "disk_cache_bytes"))
    assert fresh["tickwell_store_read_bytes_total"] >= fresh["tickwell_store_disk_cache_bytes"]
