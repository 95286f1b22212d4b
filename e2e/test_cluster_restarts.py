"""Several nodes stop at once, or the only one of its role does."""

import pytest

from cluster_checks import wait_for_progress
from ledger import Ledger
from stores import Folder
from workload import Workload


@pytest.fixture
def start(make_cluster, tmp_path):
    """Starts a cluster with default settings, and gives it and a ledger of its tables."""

    def start(data):
        cluster = make_cluster(store=Folder(tmp_path / "store")).start(controllers=1, data=data)
        ledger = Ledger("a", "b")
        ledger.create_tables(cluster.compute)
        return cluster, ledger

    return start


def stop_together(nodes):
    for node in nodes:
        node.process.terminate()
    assert [node.process.wait(60) for node in nodes] == [0] * len(nodes)


def test_two_of_three_data_nodes_stopping_at_once_fail_no_request(start):
    cluster, ledger = start(data=3)
    with Workload(ledger, [cluster.compute, cluster.data[0]]) as workload:
        wait_for_progress(workload)
        stop_together(cluster.data[1:])
        wait_for_progress(workload)
    assert workload.failures == []
    assert set(cluster.settle().holders("a")) == {cluster.data[0]}
    ledger.check(cluster.compute)


@pytest.mark.parametrize("data", [1, 3])
def test_requests_wait_while_every_data_node_restarts(start, data):
    cluster, ledger = start(data)
    with Workload(ledger, [cluster.compute]) as workload:
        wait_for_progress(workload)
        stop_together(cluster.data)
        cluster.revive()
        wait_for_progress(workload)
    assert workload.failures == []
    ledger.check(cluster.compute)


def test_a_killed_cluster_answers_its_first_request_from_new_addresses(start):
    cluster, ledger = start(data=2)
    with Workload(ledger, [cluster.compute]) as workload:
        wait_for_progress(workload)
    cluster.kill()
    for node in cluster.nodes:
        node.spawn()
    ledger.check(cluster.compute.wait_until_ready())
