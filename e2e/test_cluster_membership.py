"""Nodes find each other through the store, and come and go without harm."""

import time

import pytest

from cluster import eventually
from cluster_checks import QUICK, create, insertion, is_ready, totals, totals_of, wait_for_progress
from harness import StartError, wait_until
from ledger import Ledger
from s3_proxy import Effect
from stores import Folder
from workload import Workload


@pytest.mark.parametrize(
    "order", [["compute", "data", "controller"], ["controller", "compute", "data"], ["data", "controller", "compute"]]
)
def test_nodes_may_start_in_any_order(make_cluster, tmp_path, order):
    cluster = make_cluster(*QUICK, store=Folder(tmp_path / "store"))
    for role in order:
        node = cluster.add(role)
        if not cluster.controllers:
            assert node.http("GET", "/health").status == 200
            assert not is_ready(node)
        time.sleep(0.3)
    cluster.settle()
    create(cluster.nodes[0])
    cluster.nodes[1].sql(insertion(range(100)))
    assert totals(cluster.nodes[2]) == totals_of(range(100))


def test_nodes_that_start_at_once_form_one_cluster(make_cluster, store):
    cluster = make_cluster(*QUICK, store=store).start(controllers=3, data=3, compute=1)
    leaders = {node.sql("SELECT name FROM system.nodes WHERE is_leader")[0]["name"] for node in cluster.nodes}
    assert len(leaders) == 1 and cluster.leader().role == "controller"
    listed = cluster.sql("SELECT name, role, http_addr FROM system.nodes")
    assert {(row["name"], row["role"], f"http://{row['http_addr']}") for row in listed} == {
        (node.name, node.role, node.http_url) for node in cluster.nodes
    }
    create(cluster.compute)
    assert set(cluster.holders("m")) == set(cluster.data)
    for at, node in enumerate(cluster.nodes):
        node.sql(insertion(range(at * 100, (at + 1) * 100)))
        assert {totals(reader) for reader in cluster.nodes} == {totals_of(range((at + 1) * 100))}


@pytest.mark.parametrize("role", ["controller", "data", "compute"])
def test_a_bucket_that_ignores_create_only_puts_is_refused(make_faulty_cluster, role):
    cluster = make_faulty_cluster()
    node = cluster.make(role)
    with cluster.proxies[node].fault(Effect.UNCONDITIONAL), pytest.raises(StartError, match="create-only"):
        node.start()
    assert node.process.returncode > 0
    assert not [key for key in cluster.store.objects() if key.startswith(("catalog/", "log/"))]


def test_reads_and_writes_go_on_while_no_controller_leads(make_cluster):
    cluster = make_cluster(*QUICK).start(controllers=2, data=2)
    create(cluster.compute)
    first = cluster.leader()
    first.kill()
    eventually(lambda: cluster.compute.sql("CREATE TABLE IF NOT EXISTS under_the_second (v INT)"))
    second = cluster.leader()
    assert second is not first

    second.kill()
    written, deadline = 0, time.monotonic() + 5
    while time.monotonic() < deadline:
        for node in cluster.running():
            node.sql(insertion(range(written, written + 50)))
            written += 50
            assert totals(cluster.compute) == totals_of(range(written))
        cluster.compute.sql("FLUSH TABLE m")
    assert all(map(is_ready, cluster.running()))

    first.start()
    cluster.compute.sql("DROP TABLE under_the_second")
    assert totals(first) == totals_of(range(written))


def test_a_planned_stop_fails_no_request_sent_to_another_node(make_cluster):
    cluster = make_cluster("--log-groups", "6").start(controllers=2, data=3, compute=2)
    ledger = Ledger("a", "b", "c")
    ledger.create_tables(cluster.compute)
    leader, owner = cluster.leader(), cluster.owner("a")
    for leaving in [owner, leader, cluster.compute]:
        others = [node for node in cluster.nodes if node is not leaving]
        with Workload(ledger, others) as workload:
            wait_for_progress(workload)
            assert leaving.stop() == 0
            wait_for_progress(workload)
            leaving.spawn()
            cluster.settle()
            wait_for_progress(workload)
        assert workload.failures == [], f"while {leaving} stopped and came back"
    ledger.check(*cluster.nodes)


def test_a_joining_node_gets_shards_and_no_data_is_copied(make_cluster):
    cluster = make_cluster(*QUICK).start(controllers=1, data=1)
    create(cluster.compute)
    cluster.compute.sql(insertion(range(10_000)))
    cluster.compute.sql("COMPACT TABLE m")

    def data_objects():
        return {key: size for key, size in cluster.store.objects().items() if "/data/" in key}

    before = data_objects()
    assert len(before) >= 6
    for count in [2, 3]:
        cluster.add("data")
        holders = cluster.settle().holders("m")
        assert [holders.count(node) for node in cluster.data] == [6 // count] * count
        assert totals(cluster.compute) == totals_of(range(10_000))

    for leaving in cluster.data[:2]:
        assert leaving.stop() == 0
        # Handed over before the exit, not taken after it.
        assert leaving not in cluster.holders("m")
    assert totals(cluster.compute) == totals_of(range(10_000))
    assert data_objects() == before


def test_a_node_is_ready_only_while_it_can_serve(make_faulty_cluster):
    cluster = make_faulty_cluster(*QUICK).start(controllers=1, data=2)
    create(cluster.compute)
    cluster.compute.sql(insertion(range(100)))
    for node in [cluster.compute, cluster.data[0]]:
        with cluster.proxies[node].fault(Effect.CUT):
            wait_until(lambda node=node: not is_ready(node))
            assert node.http("GET", "/health").status == 200
            response = node.http("POST", "/v1/sql?timeout=500ms", "SELECT count(*) FROM m")
            assert response.status in (503, 504), response.body
        assert totals(node.wait_until_ready()) == totals_of(range(100))
        cluster.settle()


def test_a_whole_cluster_stops_cleanly_and_comes_back(make_cluster):
    cluster = make_cluster(*QUICK).start(controllers=2, data=2)
    create(cluster.compute)
    cluster.compute.sql(insertion(range(100)))
    for node in cluster.nodes:
        node.process.terminate()
    assert [node.process.wait(60) for node in cluster.nodes] == [0] * len(cluster.nodes)
    assert totals(cluster.revive().compute) == totals_of(range(100))
