"""What the status says is wrong."""

import pytest

from kubernetes.database import Database
from kubernetes.pod_reports import report_ready, report_waiting
from kubernetes.processes import eventually
from kubernetes.volumes import FIXED_CLASS

pytestmark = pytest.mark.usefixtures("operator")


def test_it_is_ready_only_once_every_pod_is_and_kubectl_shows_it(api, object_store):
    database = Database(api).create({"objectStore": object_store, "image": "localhost:5000/tickwell:1.2.3"})
    *most, last = database.has_pods(6)
    for pod in most:
        report_ready(api, pod)
    eventually("all but one pod", lambda: database.status().get("ready") == "5/6")
    status = database.status()
    assert [status[kind]["status"] for kind in ("Ready", "Progressing", "Degraded")] == ["False", "True", "False"]

    report_ready(api, last)
    status = database.reaches("Ready")
    assert [status[kind]["status"] for kind in ("Ready", "Progressing", "Degraded")] == ["True", "False", "False"]
    host = f"db.{api.namespace}.svc"
    assert status["endpoints"] == {"http": f"http://{host}:8440", "flight": f"grpc://{host}:8815"}
    header, row = (line.split() for line in api.kubectl("get", "twc").splitlines())
    assert header == ["NAME", "PHASE", "READY", "CONTROLLER", "DATA", "COMPUTE", "VERSION", "AGE"]
    assert row[:-1] == ["db", "Ready", "6/6", "2", "2", "2", "1.2.3"]
    eventually("an event", lambda: "Ready" in database.event_reasons())


def test_a_missing_secret_or_key_is_named_until_it_is_there(api, object_store):
    database = Database(api).create({"objectStore": object_store | {"credentialsSecret": "later"}})
    assert "later" in database.cause("Blocked", "SecretMissing")
    assert "later" in api.kubectl("get", "twc", "--output=wide")
    api.create("secrets", {"metadata": {"name": "later"}, "stringData": {"AWS_ACCESS_KEY_ID": "test"}})
    eventually("the key's name", lambda: "AWS_SECRET_ACCESS_KEY" in database.cause("Blocked", "SecretMissing"))
    assert not database.pods()
    api.patch("secrets", "later", {"stringData": {"AWS_SECRET_ACCESS_KEY": "secret-of-a-test"}})
    database.reaches("Creating", "Healthy")
    assert "certificate" in database.change({"tls": {"secretName": "certificate"}}).cause("Blocked", "SecretMissing")
    eventually("an event", lambda: "SecretMissing" in database.event_reasons())


@pytest.mark.parametrize(
    ("waiting", "last", "reason", "said"),
    [
        (
            "CrashLoopBackOff",
            {"exitCode": 2, "message": "log\nerror: no such setting\n"},
            "PodCrashing",
            "no such setting",
        ),
        ("CrashLoopBackOff", {"exitCode": 137, "reason": "OOMKilled"}, "PodCrashing", "memory limit"),
        ("ImagePullBackOff", None, "ImageUnavailable", "localhost/tickwell:9"),
    ],
)
def test_a_failing_pod_is_named_with_its_cause(api, waiting, last, reason, said):
    database = Database(api).create({})
    [pod] = database.has_pods(1)
    report_waiting(api, pod, waiting, last)
    cause = database.cause("Degraded", reason)
    assert pod in cause and said in cause
    assert database.status()["Ready"]["status"] == "False"


def test_a_secret_that_a_pod_prints_stays_out_of_the_status(api, object_store):
    database = Database(api).create({"objectStore": object_store})
    database.has_pods(6)
    printed = f"error: tried secret-of-a-test and {database.password()}"
    report_waiting(api, "db-data-0", "CrashLoopBackOff", {"exitCode": 1, "message": printed})
    assert database.cause("Degraded", "PodCrashing").endswith("tried *** and ***")


def test_a_pod_that_the_namespace_will_not_admit_is_explained(api):
    as_root = {"spec": {"securityContext": {"runAsUser": 0}}}
    database = Database(api).create({"standalone": {"podTemplate": as_root}})
    assert "violates PodSecurity" in database.cause("Degraded", "PodNotCreated")
    database.change({"standalone": None}).has_pods(1)


def test_a_child_that_the_api_server_rejects_is_explained(api):
    database = Database(api).create({"standalone": {"podTemplate": {"spec": {"hostnme": "a"}}}})
    assert "hostnme" in database.cause("Degraded", "Rejected")
    database.change({"standalone": None}).has_pods(1)


def test_a_volume_that_cannot_grow_is_explained(api):
    database = Database(api).create({"storage": {"size": "1Gi", "storageClassName": FIXED_CLASS}})
    eventually("a volume", lambda: api.wait_for("persistentvolumeclaims", "db-data")["status"]["phase"] == "Bound")
    assert "db-data" in database.change({"storage": {"size": "2Gi"}}).cause("Degraded", "ClaimNotExpanded")
    database.change({"storage": {"size": "1Gi"}}).reaches("Creating", "Healthy")


def test_someone_elses_object_of_the_same_name_is_left_alone(api):
    theirs = api.create("services", {"metadata": {"name": "db"}, "spec": {"ports": [{"port": 80}]}})
    database = Database(api).create({})
    assert "Service db" in database.cause("Blocked", "NameConflict")
    assert api.get("services", "db") == theirs
