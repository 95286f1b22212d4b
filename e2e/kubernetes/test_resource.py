"""The TickwellCluster resource as kubectl shows it, and the specs and changes that are refused."""

import re

import pytest
import yaml

from harness import REPOSITORY
from kubernetes.api import ApiError
from kubernetes.audit import validate_strictly
from kubernetes.database import CRD, Database, manifest
from kubernetes.processes import CommandError, eventually

pytestmark = pytest.mark.usefixtures("operator")


def container(**fields):
    return {"standalone": {"podTemplate": {"spec": {"containers": [{"name": "tickwell", **fields}]}}}}


def test_kubectl_explains_every_field(plane):
    def undescribed(schema, path):
        for name, field in schema.get("properties", {}).items():
            if not field.get("description"):
                yield f"{path}.{name}"
            for inner in (field, field.get("items"), field.get("additionalProperties")):
                yield from undescribed(inner or {}, f"{path}.{name}")

    [version] = plane.api.get("customresourcedefinitions", CRD)["spec"]["versions"]
    assert not list(undescribed(version["schema"]["openAPIV3Schema"], "twc"))
    assert "AWS_ACCESS_KEY_ID" in plane.api.kubectl("explain", "twc.spec.objectStore.credentialsSecret")


@pytest.mark.parametrize("example", sorted((REPOSITORY / "examples").glob("*.yaml")), ids=lambda path: path.name)
def test_an_example_applies_and_its_pods_are_admitted(api, object_store, example):
    """No pod runs here, so nothing follows an example to the bucket or the registry that it names."""
    api.create("secrets", {"metadata": {"name": "trades-tls"}, "stringData": {"tls.crt": "a", "tls.key": "b"}})
    api.kubectl("apply", "--validate=strict", "--warnings-as-errors", f"--filename={example}")
    resource, *others = yaml.safe_load_all(example.read_text())
    validate_strictly(others)
    database = Database(api, resource["metadata"]["name"])
    status = database.reaches("Creating", "Healthy")
    assert "warnings" not in status
    database.has_pods(int(status["ready"].partition("/")[2]))


@pytest.mark.parametrize(
    ("name", "spec", "named"),
    [
        ("a" * 41, {}, "at most 40"),
        ("1st", {}, "start with a letter"),
        ("db", {"objectStore": {}}, "spec.objectStore.url"),
        ("db", {"objectStore": {"url": "file:///data"}}, "s3://bucket"),
        ("db", {"data": {"replicas": 0}}, "spec.data.replicas"),
        ("db", {"compute": {"replicas": -1}}, "spec.compute.replicas"),
        ("db", {"controller": {"replicas": 100_000}}, "spec.controller.replicas"),
        ("db", {"config": {"data-dir": "/tmp"}}, "the operator sets"),
        ("db", {"service": {"type": "ExternalName"}}, "spec.service.type"),
    ],
)
def test_the_api_server_refuses(api, name, spec, named):
    with pytest.raises(ApiError, match=f"422.*{re.escape(named)}"):
        Database(api, name).create(spec)


def test_kubectl_refuses_a_misspelt_field(api):
    with pytest.raises(CommandError, match="spec.objectstore"):
        api.apply(manifest("db", {"objectstore": {"url": "s3://ticks"}}))


@pytest.mark.parametrize(
    ("spec", "named"),
    [
        ({"storage": {"size": "lots"}}, "spec.storage.size"),
        ({"standalone": {"resources": {"requests": {"cpu": 2}, "limits": {"cpu": 1}}}}, "requests.cpu"),
        ({"config": {"data_dir": "/tmp"}}, "data-dir"),
        ({"config": {"log": 'info"\nrole = "data'}}, "spec.config.log"),
        ({"image": ""}, "spec.image"),
        (container(command=["sh"]), "command"),
        (container(env=[{"name": "TICKWELL_DATA_DIR", "value": "/tmp"}]), "TICKWELL_DATA_DIR"),
    ],
)
def test_the_operator_refuses_and_makes_nothing_until_it_is_corrected(api, spec, named):
    database = Database(api).create(spec)
    assert named in database.cause("Blocked", "InvalidSpec")
    assert database.status()["Ready"]["status"] == "False"
    assert not api.items("statefulsets") and not api.items("persistentvolumeclaims")
    database.change(dict.fromkeys(spec)).has_pods(1)


def test_a_change_that_would_leave_the_bucket_behind_is_refused(api, object_store):
    database = Database(api).create({"objectStore": object_store})
    database.has_pods(6)
    before = database.uids()
    for change, named in [
        ({"url": "s3://another"}, object_store["url"]),
        ({"url": object_store["url"] + "/deeper"}, object_store["url"]),
        ({"endpoint": "http://127.0.0.1:9001"}, object_store["endpoint"]),
        (None, "cannot be removed"),
    ]:
        assert named in database.change({"objectStore": change}).cause("Blocked", "ChangeRefused")
        database.change({"objectStore": object_store}).reaches("Creating", "Healthy")
    assert database.uids() == before


def test_a_change_that_would_leave_the_volume_behind_is_refused(api, object_store):
    storage = {"size": "2Gi", "storageClassName": "folders"}
    database = Database(api).create({"storage": storage})
    database.has_pods(1)
    before = database.uids()
    for change, named in [
        ({"storage": {"size": "2G"}}, "cannot shrink"),
        ({"storage": {"storageClassName": "fixed-folders"}}, "storageClassName cannot change"),
        ({"objectStore": object_store}, "cannot be added"),
    ]:
        assert named in database.change(change).cause("Blocked", "ChangeRefused")
        database.change({"storage": storage, "objectStore": None}).reaches("Creating", "Healthy")
    database.change({"storage": {"size": "2048Mi"}}).reaches("Creating", "Healthy")
    assert database.uids() == before
    assert api.get("persistentvolumeclaims", "db-data")["spec"]["resources"]["requests"] == {"storage": "2Gi"}


def test_a_section_without_effect_draws_a_warning(api):
    status = Database(api).create({"data": {"replicas": 3}}).reaches("Creating")
    assert status["warnings"] == ["spec.data has no effect without spec.objectStore"]


def test_the_scale_subresource_drives_the_compute_pods(api, object_store):
    database = Database(api).create({"objectStore": object_store})
    database.has_pods(6)
    for count in (3, 0):
        api.kubectl("scale", "twc/db", f"--replicas={count}")
        pods = database.has_pods(count, "compute")
        eventually(
            "the scale", lambda count=count: api.get("tickwellclusters", "db/scale")["status"]["replicas"] == count
        )
        selector = api.get("tickwellclusters", "db/scale")["status"]["selector"]
        assert {pod["metadata"]["name"] for pod in api.items("pods", selector)} == pods.keys()
    assert len(database.pods()) == 4
    assert api.get("services", "db")["spec"]["selector"]["app.kubernetes.io/component"] == "data"


def test_an_autoscaler_can_set_the_compute_pods(api, object_store):
    database = Database(api).create({"objectStore": object_store})
    database.reaches("Creating")
    api.kubectl("autoscale", "twc/db", "--min=3", "--max=4")
    database.has_pods(3, "compute")
