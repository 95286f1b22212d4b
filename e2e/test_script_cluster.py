"""Scripts on a cluster: stored tables through any node, calls between nodes, and tables in several memories."""

import pytest

from cluster import Cluster, eventually
from cluster_checks import QUICK
from stores import Folder


@pytest.fixture(scope="module")
def nodes(tmp_path_factory):
    folder = tmp_path_factory.mktemp("scripts")
    with Cluster(folder, Folder(folder / "store"), *QUICK) as cluster:
        yield cluster.start(controllers=1, data=2, compute=1)


@pytest.fixture(scope="module")
def run(nodes):
    run = nodes.compute.dolphindb().run
    run("""
    t = table(take(7 2 9 4 0 5, 60) as id, 1..60 as v)
    pt = database("dfs://spread", RANGE, 0 3 6 8 10).createPartitionedTable(t, `pt, `id).append!(t)
    """)
    return run


def test_a_database_is_the_same_on_every_node_and_lies_on_all_data_nodes(nodes, run):
    other = nodes["data2"].dolphindb().run
    expected = sorted(range(1, 61), key=lambda v: [2, 0, 3, 1, 0, 1][(v - 1) % 6])
    assert list(other('exec v from loadTable("dfs://spread", `pt)')) == expected
    other('addRangePartitions(database("dfs://spread"), 10 20)')
    assert run("pt.tableInsert(table(15 as id, 0 as v))") == 1
    other('update loadTable("dfs://spread", `pt) set v = v where id = 4; dropPartition("dfs://spread", 15, `pt)')
    assert list(run("exec v from pt")) == expected
    run("flushOLAPCache()")
    shards = nodes.compute.sql("SELECT DISTINCT node FROM system.shards WHERE table_name = 'pt' AND file_rows > 0")
    assert sorted(row["node"] for row in shards) == ["data1", "data2"]


def test_map_calls_run_on_the_data_nodes(run):
    run("""
    def scaled(x, by): x * by
    def work(part, by) { return table(getNodeAlias() as node, scaled(sum(part.v), by) as total) }
    least = 10
    ds = sqlDS(<select * from pt where v > least>)
    """)
    mapped = run("mr(ds, work{, 3}, unionAll)")
    assert (len(mapped), set(mapped.node), mapped.total.sum()) == (4, {"data1", "data2"}, 3 * sum(range(11, 61)))
    assert set(run("mr(ds, work{, 3}, unionAll, , false)").node) == {"compute1"}
    assert run("imr(ds, 0, def(part, n): size(part) + n, add, , 2)") == 50 + 4 * 50


def test_map_calls_write_to_stored_tables_and_to_the_callers_own(run):
    run('copy = database("dfs://spread").createPartitionedTable(t, `copy, `id); own = t[0:0]')
    run("ds = sqlDS(<select * from pt>); mr(ds, append!{copy}); mr(ds, append!{own})")
    assert list(run("[exec sum(v) from copy, exec sum(v) from own]")) == [1830, 1830]


def test_functions_are_called_on_other_nodes(run):
    assert list(run("rpc(`data2, def(x, f): [getNodeAlias(), f(x)], `a, upper)")) == ["data2", "A"]
    run("def fall(n) { if (n == 0) return 0; return n + fall(n - 1) }")
    assert run("rpc(`data1, fall, 4)") == 10
    named = run("pnodeRun(getNodeAlias)")
    assert list(named.node) == list(named.value) == ["data1", "data2", "compute1"]
    status = run("rpc(getControllerAlias(), getClusterPerf)")
    assert (list(status["mode"]), list(status.state)) == ([0, 0, 4], [1, 1, 1])
    assert list(status.port) == list(run("pnodeRun(getNodePort)").value)
    run("def bounce(n) { return rpc(n % 2 == 0 ? `data1 : `data2, bounce, n + 1) }")
    for script, cause in [
        ("rpc(`data9, now)", "no node"),
        ("rpc(`data1, take, 1)", "on data1"),
        ("bounce(0)", "nested"),
    ]:
        with pytest.raises(RuntimeError, match=cause):
            run(script)


CREATE = "createDistributedInMemoryTable(`live, `k`at`v, `INT`SECOND`LONG, HASH, [INT, 2], `k, RANGE, 0 50 100, `v)"


def test_a_distributed_table_is_shared_and_never_answers_short(nodes, run):
    nodes["data1"].dolphindb().run(CREATE)
    second = nodes["data2"].dolphindb().run
    rows = "table(1..5 as k, 09:00:00 + 1..5 as at, 60 70 10 20 500 as v)"
    assert second(f"loadDistributedInMemoryTable(`live).tableInsert({rows})") == 4
    run("loadDistributedInMemoryTable(`live)")
    assert "live" in list(run("objs(true).name"))
    assert list(run("exec k from live")) == [4, 2, 3, 1]
    assert list(run("schema(live).partitionSites")) == ["data1", "data2"]
    run("update live set v = v + 1 where k > 2; delete from live where v = 70")
    assert list(run("exec v from live where at > 09:00:01")) == [21, 11]
    for script, cause in [(CREATE, "already exists"), ("update live set k = k + 1", "cannot move")]:
        with pytest.raises(RuntimeError, match=cause):
            run(script)

    nodes["data2"].kill()
    with pytest.raises(RuntimeError, match="data2"):
        run("select * from live")
    nodes.revive()
    with pytest.raises(RuntimeError, match="lost its rows on data2"):
        run("select count(*) from live")
    assert eventually(lambda: run("exec sum(v) from pt")) == 1830
    run("dropDistributedInMemoryTable(`live)")
    assert "live" not in list(run("objs(true).name"))
    assert run(f"size({CREATE})") == 0
