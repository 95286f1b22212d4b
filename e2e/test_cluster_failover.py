"""What happens when a node dies, freezes or is cut off, and when it comes back."""

import random
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest

from cluster_checks import QUICK, create, insertion, totals, totals_of, wait_for_progress, wait_until_expelled
from harness import SqlError, wait_until
from ledger import Ledger
from s3_proxy import Effect
from serving import begin_post
from workload import Workload

PROMISED_SECONDS = 15
APPEND = "WITH (update_mode='APPEND')"


@pytest.mark.parametrize("fault", ["kill", "pause"])
@pytest.mark.parametrize("role", ["data", "controller", "compute"])
def test_with_default_settings_writes_resume_within_15_seconds(cluster, role, fault):
    cluster.revive()
    ledger, choices = Ledger(f"{role}_{fault}"), random.Random(1)
    (table,) = ledger.tables
    ledger.create_tables(cluster.compute)
    ledger.write(cluster.compute, ledger.batch(table, choices))
    victim = {"data": cluster.owner(table), "controller": cluster.leader(), "compute": cluster.compute}[role]

    getattr(victim, fault)()
    began = time.monotonic()
    node = cluster.running()[-1]
    # One attempt each: the cluster carries a request through the failover.
    ledger.write(node, ledger.batch(table, choices))
    written = time.monotonic() - began
    ledger.check(node)
    read = time.monotonic() - began
    node.sql(f"ALTER TABLE {table} SET (ttl = '1000y')")
    altered = time.monotonic() - began
    print(f"{fault} {role}: wrote after {written:.1f} s, read after {read:.1f} s, altered after {altered:.1f} s")
    assert written < PROMISED_SECONDS

    ledger.check(*cluster.revive().nodes)


def answer(connection):
    """The status and body of the reply to `begin_post(..., version="1.0")`."""
    with connection, connection.makefile("rb") as reply:
        return int(reply.readline().split()[1]), reply.read().partition(b"\r\n\r\n")[2].decode()


@pytest.mark.parametrize("role", ["data", "controller", "compute"])
def test_a_woken_node_serves_nothing_stale_loses_nothing_and_rejoins(make_cluster, role):
    cluster = make_cluster(*QUICK).start(controllers=2, data=2)
    for table in ["m", "dropped"]:
        create(cluster.compute, table, APPEND)
    cluster.compute.sql(insertion(range(100)))
    sleeper = {"data": cluster.owner("m"), "controller": cluster.leader(), "compute": cluster.compute}[role]
    reads = {
        "SELECT count(*) AS n FROM m WHERE v < 200": (200, "n\n200\n"),
        "SELECT * FROM m WHERE v < 0": (200, "host,ts,v,added\n"),
        "SHOW TABLES": (200, "table_name\ncreated\nm\n"),
        "SELECT * FROM dropped": (404, None),
    }
    # Whatever the node caches, it now has.
    for query in reads:
        sleeper.sql(query)

    sleeper.pause()
    wait_until_expelled(sleeper)
    awake = cluster.running()[-1]
    awake.sql(insertion(range(100, 200)))
    awake.sql("DROP TABLE dropped; CREATE TABLE created (v INT); ALTER TABLE m ADD COLUMN added INT")
    awake.sql("COMPACT TABLE m")

    # These wait in its sockets, and so race its discovery that the lease has ended.
    writes = [f"INSERT INTO m (host, ts, v) VALUES ('h{v}', {v}, {v})" for v in range(200, 206)]
    sent = {text: begin_post(sleeper, "/v1/sql?format=csv", text.encode(), version="1.0") for text in [*reads, *writes]}
    sleeper.resume()
    answers = {text: answer(connection) for text, connection in sent.items()}

    for query, (status, body) in reads.items():
        assert answers[query][0] == 503 or answers[query] == (status, body or answers[query][1]), query
    assert {answers[text][0] for text in writes} <= {200, 503}, answers
    expected = [*range(200), *(v for v, text in enumerate(writes, 200) if answers[text][0] == 200)]
    assert {totals(node) for node in cluster.settle().nodes} == {totals_of(expected)}


def test_a_put_that_arrives_after_the_takeover_loses_and_doubles_nothing(make_faulty_cluster):
    cluster = make_faulty_cluster(*QUICK).start(controllers=1, data=2)
    ledger, choices = Ledger("t"), random.Random(1)
    ledger.create_tables(cluster.compute)
    ledger.write(cluster.compute, ledger.batch("t", choices))
    owner = cluster.owner("t")
    with ThreadPoolExecutor() as pool:
        with cluster.proxies[owner].fault(Effect.HELD, "PUT", "/log/") as held:
            write = pool.submit(ledger.write, owner, ledger.batch("t", choices))
            wait_until(lambda: held.hits)
            owner.pause()
            wait_until_expelled(owner)
            ledger.write(cluster.compute, ledger.batch("t", choices))
        owner.resume()
        with suppress(SqlError):
            write.result()
    ledger.check(*cluster.settle().nodes)
    cluster.kill()
    ledger.check(cluster.revive().compute)


@pytest.mark.parametrize("large", [False, True], ids=["logged", "staged"])
@pytest.mark.parametrize("effect", [Effect.NO_REPLY, Effect.CUT], ids=["stored", "not stored"])
def test_a_write_whose_owner_dies_during_its_put_is_applied_once(make_faulty_cluster, effect, large):
    cluster = make_faulty_cluster(*QUICK).start(controllers=1, data=2)
    ledger = Ledger("t")
    ledger.create_tables(cluster.compute)
    ledger.check(cluster.compute)
    owner = cluster.owner("t")
    with ThreadPoolExecutor() as pool, cluster.proxies[owner].fault(effect, "PUT", "/log/") as rule:
        write = pool.submit(ledger.write, cluster.compute, ledger.batch("t", random.Random(1), large))
        wait_until(lambda: rule.hits)
        owner.kill()
        write.result()
    ledger.check(*cluster.running())


def test_edits_and_idempotency_keys_outlive_their_owner(make_cluster):
    cluster = make_cluster(*QUICK).start(controllers=1, data=3)
    node = cluster.compute
    create(node, options=APPEND)

    def fail_over():
        cluster.revive()
        cluster.owner("m").wipe()

    node.reply(insertion(range(100)), "flushed")
    node.sql("FLUSH TABLE m")
    node.reply(insertion(range(100, 200)), "logged")
    node.sql("DELETE FROM m WHERE v % 2 = 1")
    fail_over()
    for key in ["flushed", "logged"]:
        assert node.reply(insertion(range(1000, 1100)), key)["warnings"]
    assert totals(node) == totals_of(range(0, 200, 2))

    fail_over()
    assert node.sql("UPDATE m SET v = v + 1")["affected_rows"] == 100
    assert totals(node) == totals_of(range(1, 200, 2))

    node.sql("TRUNCATE TABLE m")
    node.sql(insertion(range(7)))
    fail_over()
    assert totals(node) == totals_of(range(7))


def test_concurrent_updates_through_a_failover_each_count_once_in_every_shard(make_cluster):
    cluster = make_cluster(*QUICK).start(controllers=1, data=3)
    create(cluster.compute)
    cluster.compute.sql("INSERT INTO m SELECT concat('h', value), 0, 0 FROM range(40)")
    owner = cluster.owner("m")
    nodes = [node for node in cluster.nodes if node is not owner]
    acknowledged, unknown = [], []

    def update(node):
        while len(acknowledged) < 60:
            try:
                assert node.sql("UPDATE m SET v = v + 1")["affected_rows"] == 40
                acknowledged.append(node)
            except SqlError as error:
                assert error.status in (503, 504) and len(unknown) < 20, error
                unknown.append(error.status)
            at_least = len(acknowledged)
            (row,) = node.sql("SELECT count(*) AS n, min(v) AS low, max(v) AS high FROM m")
            assert row["n"] == 40 and row["low"] == row["high"] >= at_least

    with ThreadPoolExecutor() as pool:
        updaters = [pool.submit(update, node) for node in nodes]
        wait_until(lambda: len(acknowledged) >= 20 or any(updater.done() for updater in updaters))
        owner.kill()
        for updater in updaters:
            updater.result()
    count = totals(cluster.compute)[1] / 40
    assert len(acknowledged) <= count <= len(acknowledged) + unknown.count(504)


@pytest.mark.parametrize("reset", [False, True], ids=["silent", "reset"])
def test_a_node_cut_off_from_its_peers_gives_no_wrong_answer(make_faulty_cluster, reset):
    cluster = make_faulty_cluster(*QUICK).start(controllers=1, data=2)
    ledger = Ledger("a", "b")
    ledger.create_tables(cluster.compute)
    with Workload(ledger, cluster.nodes) as workload:
        wait_for_progress(workload)
        with cluster.cut(cluster.owner("a"), reset=reset):
            time.sleep(4)
        wait_for_progress(workload)
    ledger.check(*cluster.settle().nodes)
