"""A cluster of pods on a bucket."""

import time
import uuid

import pyarrow as pa
import pytest

from kubernetes.clients import Writer, reach
from kubernetes.database import Database, is_serving
from kubernetes.departures import Departures
from kubernetes.processes import eventually

pytestmark = pytest.mark.pods


def shard_holders(client):
    return {row["node"] for row in client.sql("SELECT DISTINCT node FROM system.shards")}


def restarts(database):
    return sum(pod["status"]["containerStatuses"][0]["restartCount"] for pod in database.pods().values())


def test_a_cluster_serves_flight_and_keeps_its_rows_through_deletion(testbed, api, object_store):
    began = time.monotonic()
    database = Database(api).apply({"objectStore": object_store})
    api.kubectl("wait", "--for=condition=Ready", "twc/db", "--timeout=4m")
    print(f"ready after {time.monotonic() - began:.0f} s")
    assert [is_serving(pod) for pod in database.pods().values()] == [True] * 6
    ids = range(10_000)
    rows = pa.table({"host": [f"h{id % 100}" for id in ids], "ts": pa.array(ids, pa.timestamp("ms")), "v": ids})
    totals, expected = "SELECT count(*) AS n, sum(v) AS total FROM m", [{"n": len(ids), "total": sum(ids)}]
    with reach(testbed, database) as client:
        assert {row["name"] for row in client.sql("SELECT name FROM system.nodes")} == database.pods().keys()
        with client.adbc() as connection, connection.cursor() as cursor:
            cursor.execute("CREATE TABLE m (host STRING TAG, ts TIMESTAMP KEY, v BIGINT)")
            assert cursor.adbc_ingest("m", rows, mode="append") == len(ids)
            assert cursor.execute(totals).fetch_arrow_table().to_pylist() == expected

        database.delete()
        database.apply({"objectStore": object_store}).reaches("Ready")
        assert client.sql(totals) == expected


def test_no_acknowledged_row_is_lost_through_deletions_scaling_and_an_upgrade(testbed, operator_pod, api, object_store):
    database = Database(api).apply({"objectStore": object_store})
    database.reaches("Ready")
    with reach(testbed, database) as client, Writer(client, "flight") as one, Writer(client, "http") as other:
        began = time.monotonic()

        def survived(what):
            nonlocal began
            database.reaches("Ready")
            for writer in (one, other):
                writer.advances()
                writer.check()
            print(f"{what} in {time.monotonic() - began:.0f} s; {one}; {other}")
            began = time.monotonic()

        def delete(*names, **options):
            uids = {database.pods()[name]["metadata"]["uid"] for name in names}
            for name in names:
                api.delete("pods", name, **options)
            database.replaces(uids)

        [leader] = client.sql("SELECT name FROM system.nodes WHERE is_leader")
        delete("db-data-0", leader["name"])
        survived("deleted a data pod and the leader")
        delete(*database.pods("compute"))
        survived("deleted the compute pods")
        # Both, since either may own the tables' logs.
        for count, name in enumerate(database.pods("data") if testbed.node else [], 1):
            testbed.node.crash(database.pods()[name])
            eventually("a restart", lambda count=count: restarts(database) == count)
            database.replaces(set())
            survived(f"killed {name}")
        delete(*database.pods(), gracePeriodSeconds=0)
        survived("deleted every pod by force")

        database.change({"data": {"replicas": 3}}).reaches("Ready")
        eventually("shards on three nodes", lambda: shard_holders(client) == {f"db-data-{n}" for n in range(3)})
        survived("scaled from 2 to 3")
        with Departures(api) as departures:
            database.change({"data": {"replicas": 1}})
            survived("scaled from 3 to 1")
        assert [(each.pod, each.down) for each in departures.seen] == [("db-data-2", set()), ("db-data-1", set())]
        assert shard_holders(client) == {"db-data-0"}

        old = database.uids()
        with Departures(api) as departures:
            database.change({"image": testbed.settings.next_image})
            eventually("the upgrade to be half done", lambda: len(old - database.uids()) >= 2)
            assert old & database.uids()
            operator_pod.delete("pods", gracePeriodSeconds=0)
            survived("upgraded, with the operator restarted midway")
        assert not any(each.down for each in departures.seen), departures.seen
        assert not old & database.uids()
        assert {pod["spec"]["containers"][0]["image"] for pod in database.pods().values()} == {
            testbed.settings.next_image
        }
        assert database.status()["version"] == testbed.settings.next_image.rpartition(":")[2]
        assert restarts(database) == 0


def test_wrong_credentials_are_named_and_can_be_corrected(testbed, api, object_store):
    api.patch("secrets", "s3", {"stringData": {"AWS_SECRET_ACCESS_KEY": "not-the-right-key"}})
    database = Database(api).apply({"objectStore": object_store})
    cause = database.cause("Degraded", "BucketRefused")
    print(cause)
    assert object_store["url"].split("/")[2] in cause and "not-the-right-key" not in cause
    assert database.status()["Ready"]["status"] == "False"
    api.patch("secrets", "s3", {"stringData": {"AWS_SECRET_ACCESS_KEY": testbed.settings.s3_secret_access_key}})
    database.reaches("Ready")


def test_a_missing_bucket_is_named_and_can_be_corrected_until_one_has_served(testbed, api, object_store):
    missing = f"missing-{uuid.uuid4().hex}"
    database = Database(api).apply({"objectStore": object_store | {"url": f"s3://{missing}/ticks"}})
    cause = database.cause("Degraded", "BucketRefused")
    print(cause)
    assert missing in cause
    database.apply({"objectStore": object_store}).reaches("Ready")

    before = database.uids()
    database.apply({"objectStore": object_store | {"url": f"{object_store['url']}-2"}})
    assert object_store["url"] in database.cause("Blocked", "ChangeRefused")
    with reach(testbed, database) as client:
        assert client.sql("SELECT count(*) AS n FROM system.nodes WHERE state = 'serving'") == [{"n": 6}]
    assert database.uids() == before
