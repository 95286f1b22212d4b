"""The Helm charts."""

import json
import shutil
import tomllib

import pytest
import yaml

from harness import REPOSITORY
from kubernetes import tools
from kubernetes.audit import Audit, validate_strictly
from kubernetes.control_plane import ControlPlane
from kubernetes.database import CRD, DATABASE_CHART, OPERATOR_CHART, RELEASE, Database, install_operator
from kubernetes.operator_process import Operator, operator_binary
from kubernetes.pod_reports import report_ready
from kubernetes.processes import CommandError, eventually, run

CRD_FILE = REPOSITORY / "crds" / "tickwellclusters.yaml"
MONITORED = {"podMonitor": {"enabled": True, "labels": {"release": "prometheus"}}}
OPERATOR_VALUES = MONITORED | {
    "image": {"repository": "localhost/tickwell", "tag": "1.2"},
    "imagePullSecrets": [{"name": "registry"}],
    "replicas": 2,
    "watchNamespace": "ticks",
    "podAnnotations": {"note": 'a: "b"\n{{ c }}'},
    "podLabels": {"team": "7", "app.kubernetes.io/name": "other"},
    "podSecurityContext": {"runAsUser": None, "runAsGroup": None},
    "nodeSelector": {"disk": "fast"},
    "tolerations": [{"operator": "Exists"}],
    "affinity": {"nodeAffinity": {}},
    "priorityClassName": "high",
}


def render(api, chart, values, *flags):
    text = api.helm("template", "db", chart, *flags, values=values)
    return [document for document in yaml.safe_load_all(text) if document]


def only(kind, objects):
    [found] = [each for each in objects if each["kind"] == kind]
    return found


def test_the_definition_is_the_one_that_the_types_generate():
    assert CRD_FILE.read_text() == run(operator_binary(), "crd")
    assert (OPERATOR_CHART / "files" / CRD_FILE.name).read_text() == CRD_FILE.read_text()


@pytest.mark.parametrize("chart", [OPERATOR_CHART, DATABASE_CHART], ids=lambda chart: chart.name)
def test_a_chart_passes_lint_and_has_the_version_of_the_program(plane, chart):
    for version in (tools.HELM_3, tools.HELM_4):
        plane.api.helm("lint", "--strict", "--kube-version", tools.CURRENT, chart, values=MONITORED, version=version)
    program = tomllib.loads((REPOSITORY / "Cargo.toml").read_text())["workspace"]["package"]["version"]
    assert yaml.safe_load((chart / "Chart.yaml").read_text())["appVersion"] == program


@pytest.mark.parametrize("values", [{}, OPERATOR_VALUES], ids=["defaults", "every value"])
def test_the_operators_objects_are_strictly_valid(plane, values):
    objects = render(plane.api, OPERATOR_CHART, values)
    validate_strictly(each for each in objects if each["kind"] != "PodMonitor")
    assert only("CustomResourceDefinition", objects)["spec"] == yaml.safe_load(CRD_FILE.read_text())["spec"]


def test_strict_validation_notices_a_stray_field_and_a_removed_version():
    budget = {"apiVersion": "policy/v1", "kind": "PodDisruptionBudget", "metadata": {"name": "a"}, "spec": {}}
    validate_strictly([budget])
    with pytest.raises(Exception, match="stray"):
        validate_strictly([budget | {"spec": {"stray": 1}}])
    with pytest.raises(Exception) as removed:
        validate_strictly([budget | {"apiVersion": "policy/v1beta1"}])
    assert "Couldn't find schema" in removed.value.message


def test_the_operators_values_take_effect(plane):
    objects = render(plane.api, OPERATOR_CHART, OPERATOR_VALUES)
    deployment = only("Deployment", objects)["spec"]
    metadata, pod = deployment["template"]["metadata"], deployment["template"]["spec"]
    for field in ("imagePullSecrets", "nodeSelector", "tolerations", "affinity", "priorityClassName"):
        assert pod[field] == OPERATOR_VALUES[field]
    assert (deployment["replicas"], metadata["annotations"]) == (2, OPERATOR_VALUES["podAnnotations"])
    assert "runAsUser" not in pod["securityContext"] and metadata["labels"]["team"] == "7"
    variables = {each["name"]: each["value"] for each in pod["containers"][0]["env"]}
    assert variables["TICKWELL_OPERATOR_DEFAULT_IMAGE"] == pod["containers"][0]["image"] == "localhost/tickwell:1.2"
    assert variables["TICKWELL_OPERATOR_NAMESPACE"] == "ticks"
    assert not [each for each in objects if each["kind"].startswith("ClusterRole")]
    for selector in (deployment["selector"], only("PodMonitor", objects)["spec"]["selector"]):
        assert selector["matchLabels"].items() <= metadata["labels"].items()


@pytest.mark.parametrize(
    ("chart", "values", "named"),
    [
        (OPERATOR_CHART, {"replica": 2}, "replica"),
        (OPERATOR_CHART, {"log": "warn,kube=debug"}, "log"),
        (OPERATOR_CHART, {"watchNamespace": "a,b"}, "watchNamespace"),
        (DATABASE_CHART, {"data": {"replicas": "three"}}, "replicas"),
        (DATABASE_CHART, {"objectStore": {"region": "eu-west-1"}}, "url"),
        (DATABASE_CHART, {"storage": {"sise": "1Gi"}}, "sise"),
    ],
)
def test_a_wrong_value_is_refused_by_name(plane, chart, values, named):
    with pytest.raises(CommandError, match=f"(?s)schema.*{named}"):
        render(plane.api, chart, values)


def test_the_databases_values_are_the_fields_of_the_spec():
    [version] = yaml.safe_load(CRD_FILE.read_text())["spec"]["versions"]
    schema = json.loads((DATABASE_CHART / "values.schema.json").read_text())
    values = {
        name: value for name, value in schema["properties"].items() if name not in ("global", "name", "podMonitor")
    }
    spec = version["schema"]["openAPIV3Schema"]["properties"]["spec"]["properties"]
    assert values.keys() == spec.keys()
    for name, value in values.items():
        value = schema["definitions"]["role"] if "$ref" in value else value
        assert value.get("properties", {}).keys() == spec[name].get("properties", {}).keys(), name
    assert yaml.safe_load((DATABASE_CHART / "values.yaml").read_text()).keys() == spec.keys() | {"name", "podMonitor"}


def test_the_databases_chart_makes_a_cluster_that_its_monitor_would_find(api, object_store, operator_kubeconfig):
    api.create("secrets", {"metadata": {"name": "tls"}, "stringData": {"tls.crt": "a", "tls.key": "b", "ca.crt": "c"}})
    values = {"objectStore": object_store, "compute": {"replicas": 0}, "tls": {"secretName": "tls"}}
    values["config"] = {"disk-cache": 20_000_000_000}
    notes = api.helm("install", "db", DATABASE_CHART, values=values)
    assert api.get("tickwellclusters", "db")["spec"] == values
    with Operator(operator_kubeconfig):
        pods = Database(api).has_pods(4)
        assert all(url in notes for url in Database(api).reaches("Creating")["endpoints"].values())

    objects = render(api, DATABASE_CHART, values | MONITORED)
    validate_strictly([only("Secret", objects)])
    api.create("secrets", only("Secret", objects))
    monitor = only("PodMonitor", objects)["spec"]
    [endpoint] = monitor["podMetricsEndpoints"]
    assert endpoint["scheme"] == "https"
    for reference in (*endpoint["basicAuth"].values(), endpoint["tlsConfig"]["ca"]["secret"]):
        assert reference["key"] in api.get("secrets", reference["name"])["data"]
    for pod in pods.values():
        assert monitor["selector"]["matchLabels"].items() <= pod["metadata"]["labels"].items()
        assert endpoint["port"] in [port["name"] for port in pod["spec"]["containers"][0]["ports"]]


def test_a_namespaces_administrator_may_make_a_database_and_a_viewer_only_see_it(api):
    for role in ("admin", "view"):
        api.kubectl("create", "rolebinding", role, f"--clusterrole={role}", f"--user={role}")
    create = ["create", f"--filename={REPOSITORY}/examples/standalone.yaml"]
    with pytest.raises(CommandError, match="forbidden"):
        api.kubectl(*create, "--as=view")
    api.kubectl(*create, "--as=admin")
    api.kubectl("scale", "twc/ticks", "--replicas=1", "--as=admin")
    assert "ticks" in api.kubectl("get", "twc", "--as=view")


def test_a_second_operator_serves_one_namespace_with_rights_in_no_other(plane, api, audit):
    notes = api.helm("install", RELEASE, OPERATOR_CHART, values={"watchNamespace": api.namespace})
    assert "installed by something else" in notes
    eventually("the restricted profile to admit the operator's pod", lambda: api.items("pods"))
    elsewhere = Database(plane.api.new_namespace()).create({})
    with Operator(plane.kubeconfig_of(api.namespace, RELEASE), f"--namespace={api.namespace}"):
        Database(api).create({}).has_pods(1)
    assert not elsewhere.status() and not audit.forbidden()
    elsewhere.delete()


def test_on_the_oldest_kubernetes_it_installs_upgrades_the_definition_and_leaves_it(installer, tmp_path):
    with ControlPlane(tools.OLDEST) as plane:
        api = plane.api.new_namespace()
        earlier = shutil.copytree(OPERATOR_CHART, tmp_path / "earlier")
        (earlier / "files" / CRD_FILE.name).write_text(CRD_FILE.read_text().replace("twc", "earlier"))
        api.helm("install", RELEASE, earlier, version=tools.HELM_3)
        assert plane.api.get("customresourcedefinitions", CRD)["spec"]["names"]["shortNames"] == ["earlier"]
        install_operator(api, {}, version=tools.HELM_3)
        assert plane.api.get("customresourcedefinitions", CRD)["spec"]["names"]["shortNames"] == ["twc"]

        keys = {"AWS_ACCESS_KEY_ID": "test", "AWS_SECRET_ACCESS_KEY": "secret-of-a-test"}
        api.create("secrets", {"metadata": {"name": "s3"}, "stringData": keys})
        store = {"url": "s3://ticks", "endpoint": "http://127.0.0.1:9000", "credentialsSecret": "s3"}
        api.helm("install", "db", DATABASE_CHART, values={"objectStore": store}, version=tools.HELM_3)
        with Operator(plane.kubeconfig_of(api.namespace, RELEASE)):
            for pod in Database(api).has_pods(6):
                report_ready(api, pod)
            Database(api).reaches("Ready")
            Audit(plane.audit_log).settle(1)
            assert len(api.kubectl("get", "poddisruptionbudgets", "--output=name").split()) == 3
            Database(api, "alone").create({}).has_pods(1)
            # The server has no rule against this, so it is the operator that refuses.
            assert "data-dir" in Database(api).change({"config": {"data-dir": "/"}}).cause("Blocked", "InvalidSpec")

        api.helm("uninstall", RELEASE, version=tools.HELM_3)
        assert "deletionTimestamp" not in plane.api.get("customresourcedefinitions", CRD)["metadata"]
        assert len(Database(api).pods()) == 6
        install_operator(api, {}, version=tools.HELM_3)
        assert CRD in api.helm("get", "manifest", RELEASE, version=tools.HELM_3)
