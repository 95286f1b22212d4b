"""A standalone pod with a volume."""

import re
import shlex

import pyarrow as pa
import pytest

from kubernetes.clients import Writer, reach
from kubernetes.database import DATABASE_CHART, Database
from kubernetes.processes import eventually

pytestmark = pytest.mark.pods


def test_an_empty_spec_serves_flight_and_keeps_its_rows_through_deletion(testbed, api):
    database = Database(api).apply({})
    api.kubectl("wait", "--for=condition=Ready", "twc/db", "--timeout=4m")
    rows = pa.table({"name": ["a", "b"], "v": [1.5, 2.5]})
    with reach(testbed, database) as client:
        client.sql("SELECT 1")
        with client.adbc() as connection, connection.cursor() as cursor:
            assert cursor.adbc_ingest("points", rows) == 2
            assert (
                cursor.execute("SELECT * FROM points ORDER BY name").fetch_arrow_table().to_pydict() == rows.to_pydict()
            )

        database.delete()
        database.apply({}).reaches("Ready")
        assert client.sql("SELECT * FROM points ORDER BY name") == rows.to_pylist()


def test_a_larger_volume_grows_in_place_and_no_row_is_lost_with_the_pod(testbed, api):
    def claim():
        return api.get("persistentvolumeclaims", "db-data")

    database = Database(api).apply({"storage": {"size": "1Gi"}})
    database.reaches("Ready")
    uid = claim()["metadata"]["uid"]
    with reach(testbed, database) as client, Writer(client, "flight") as writer:
        database.apply({"storage": {"size": "2Gi"}})
        eventually("the claim to grow", lambda: claim()["status"]["capacity"] == {"storage": "2Gi"})
        writer.check()

        before = database.uids()
        api.delete("pods", "db-standalone-0")
        database.replaces(before)
        writer.advances()
        writer.check()

        assert "cannot shrink" in database.apply({"storage": {"size": "1Gi"}}).cause("Blocked", "ChangeRefused")
        assert database.status()["Ready"]["status"] == "True"
        writer.advances()
    assert claim()["metadata"]["uid"] == uid


def test_the_charts_notes_lead_to_a_query_and_the_budget_follows_the_limit(testbed, api):
    values = {"standalone": {"resources": {"limits": {"memory": "640Mi"}}}}
    notes = api.helm("install", "db", DATABASE_CHART, values=values)
    wait, _, query = (shlex.split(line) for line in re.findall(r"^  kubectl (.*)", notes, re.MULTILINE))
    api.kubectl(*wait)
    assert api.kubectl(*query, "--format=csv").splitlines()[1:] == ["1"]
    with reach(testbed, Database(api)) as client:
        assert f"tickwell_memory_limit_bytes {(640 - 128) // 2 << 20}\n" in client.metrics()


def test_a_setting_that_the_node_refuses_is_named_and_can_be_corrected(api):
    database = Database(api).apply({"config": {"query-timeot": "5m"}})
    assert "query-timeot" in database.cause("Degraded", "PodCrashing")
    assert database.status()["Ready"]["status"] == "False"
    database.apply({"config": {"query-timeout": "5m"}}).reaches("Ready")
