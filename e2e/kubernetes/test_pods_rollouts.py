"""Rollouts: one pod at a time, in a safe order, stopping at a pod that fails."""

import ssl
import time

import pytest

from certificates import self_signed
from kubernetes.clients import Writer, reach
from kubernetes.database import Database, is_serving
from kubernetes.departures import Departures
from kubernetes.images import CRASH_MESSAGE
from kubernetes.processes import eventually
from kubernetes.relay import loopback

pytestmark = pytest.mark.pods

SMALL = {"controller": {"replicas": 1}, "data": {"replicas": 2}, "compute": {"replicas": 0}}


def assert_one_at_a_time(departures, order, pods):
    """When each pod stopped, all the other `pods` were serving."""
    assert [each.pod for each in departures.seen] == order
    for each in departures.seen:
        assert not each.down and pods - {each.pod} <= each.up, each


def test_a_change_of_configuration_rolls_one_pod_at_a_time_and_fails_no_request(testbed, api, object_store):
    database = Database(api).apply({"objectStore": object_store, "compute": {"replicas": 1}})
    database.reaches("Ready")
    pods, began = set(database.pods()), time.monotonic()
    with reach(testbed, database) as client, Writer(client, "http") as writer:
        with Departures(api) as departures:
            database.change({"config": {"memory-limit": "300MiB"}}).reaches("Ready")
        print(f"rolled in {time.monotonic() - began:.0f} s; {writer}")
        # The last is the spare that stood in for the only compute pod.
        order = ["controller-1", "controller-0", "data-1", "data-0", "compute-0", "compute-1"]
        assert_one_at_a_time(departures, [f"db-{pod}" for pod in order], pods)
        writer.check()
        assert f"tickwell_memory_limit_bytes {300 << 20}\n" in client.metrics()
        # A port-forward is tied to one pod, and so does break.
        assert not writer.retries or not testbed.node


def test_a_change_of_a_secret_rolls_one_pod_at_a_time(testbed, api, object_store):
    database = Database(api).apply(SMALL | {"objectStore": object_store, "updateStrategy": "InPlace"})
    database.reaches("Ready")
    pods, old = set(database.pods()), database.uids()
    with reach(testbed, database) as client:
        client.sql("CREATE TABLE IF NOT EXISTS m AS SELECT 7 AS v")
        with Departures(api) as departures:
            api.patch("secrets", "db-admin", {"stringData": {"password": "a new password"}})
            database.replaces(old)
        assert_one_at_a_time(departures, ["db-controller-0", "db-data-1", "db-data-0"], pods)
        with pytest.raises(AssertionError, match="401"):
            client.sql("SELECT 1")
        client.password = "a new password"
        assert client.sql("SELECT v FROM m") == [{"v": 7}]


def test_a_rollout_stops_at_an_image_that_fails_and_recovers(testbed, api, object_store):
    settings = testbed.settings
    database = Database(api).apply({"objectStore": object_store})
    database.reaches("Ready")
    spared = database.uids() - {database.pods()["db-controller-1"]["metadata"]["uid"]}
    version = database.status()["version"]
    failures = [("localhost/tickwell:missing", "ImageUnavailable", "localhost/tickwell:missing")]
    if settings.crashing_image:
        failures.append(
            (settings.crashing_image, "PodCrashing", CRASH_MESSAGE if testbed.node else "exits with status")
        )
    with reach(testbed, database) as client, Writer(client, "flight") as writer:
        for image, reason, said in failures:
            cause = database.change({"image": image, "imagePullPolicy": "Never"}).cause("Degraded", reason)
            assert "db-controller-1" in cause and said in cause
            # Longer than a good pod would hold up the next.
            time.sleep(12)
            status = database.status()
            assert (status["ready"], status["Ready"]["status"], status["version"]) == ("5/6", "True", version)
            assert spared <= database.uids()

        # A pod that is lost meanwhile comes back with the image that works.
        lost = database.pods()["db-data-0"]["metadata"]["uid"]
        api.delete("pods", "db-data-0")
        eventually(
            "a new pod", lambda: lost not in database.uids() and sum(map(is_serving, database.pods().values())) == 5
        )
        writer.advances()

        database.change({"image": None, "imagePullPolicy": None}).reaches("Ready")
        assert spared - {lost} <= database.uids()
        writer.advances()
        writer.check()


def test_tls_serves_clients_and_a_renewed_certificate_needs_no_restart(testbed, api, object_store, tmp_path):
    host = f"db.{api.namespace}.svc"

    def issue(name):
        authority = self_signed(tmp_path, f"{name}-authority")
        identity = authority.issue(name, f"DNS:{host}")
        return authority.cert.read_text(), {"tls.crt": identity.cert.read_text(), "tls.key": identity.key.read_text()}

    def is_trusted(authority):
        try:
            with loopback(client.http_port) as plain:
                ssl.create_default_context(cadata=authority).wrap_socket(plain, server_hostname=host).close()
        except OSError:
            return False
        return True

    def query(authority, text):
        option = "adbc.flight.sql.client_option"
        options = {f"{option}.tls_root_certs": authority, f"{option}.tls_override_hostname": host}
        with client.adbc("grpc+tls", options) as connection, connection.cursor() as cursor:
            return cursor.execute(text).fetch_arrow_table().to_pylist()

    first, files = issue("first")
    api.create("secrets", {"metadata": {"name": "tls"}, "type": "kubernetes.io/tls", "stringData": files})
    database = Database(api).apply({"objectStore": object_store, "tls": {"secretName": "tls"}})
    assert database.reaches("Ready")["endpoints"] == {
        "http": f"https://{host}:8440",
        "flight": f"grpc+tls://{host}:8815",
    }
    before = database.uids()
    with reach(testbed, database) as client:
        eventually("a handshake", lambda: is_trusted(first))
        query(first, "CREATE TABLE m (host STRING TAG, ts TIMESTAMP KEY, v BIGINT)")
        query(first, "INSERT INTO m VALUES " + ", ".join(f"('h{n}', {n}, {n})" for n in range(100)))
        with pytest.raises(AssertionError, match="TLS"):
            client.sql("SELECT 1")

        second, files = issue("second")
        assert not is_trusted(second)
        api.patch("secrets", "tls", {"stringData": files})
        eventually("the new certificate", lambda: is_trusted(second))
        assert query(second, "SELECT sum(v) AS total FROM m") == [{"total": 4950}]
    assert database.uids() == before
