"""The operator keeps a resource's children as the spec says, and otherwise keeps still."""

import time

import pytest

from kubernetes.api import ApiError
from kubernetes.audit import Audit, validate_strictly
from kubernetes.database import OPERATOR_NAMESPACE, RELEASE, Database
from kubernetes.pod_reports import report_ready
from kubernetes.processes import eventually

pytestmark = pytest.mark.usefixtures("operator")

CHILDREN = [
    ("statefulsets", "db-data"),
    ("services", "db"),
    ("configmaps", "db-config"),
    ("poddisruptionbudgets", "db-data"),
]
TERM = {"key": "zone", "operator": "In", "values": ["a"]}
POD_SETTINGS = {
    # In forms that the API server rewrites.
    "resources": {"requests": {"cpu": "0.5", "memory": "1024Mi"}, "limits": {"memory": 2_000_000_000}},
    "nodeSelector": {"disk": "fast"},
    "tolerations": [{"key": "dedicated", "operator": "Exists"}],
    "affinity": {
        "nodeAffinity": {
            "requiredDuringSchedulingIgnoredDuringExecution": {"nodeSelectorTerms": [{"matchExpressions": [TERM]}]}
        }
    },
    "topologySpreadConstraints": [{"maxSkew": 1, "topologyKey": "zone", "whenUnsatisfiable": "ScheduleAnyway"}],
    "priorityClassName": "system-cluster-critical",
}


def becomes(api, plural, name, is_right):
    def attempt():
        found = api.find(plural, name)
        return found and is_right(found)

    eventually(f"{plural}/{name} to be as it should", attempt)


def test_every_field_takes_effect_in_valid_objects_that_are_then_left_alone(api, object_store, audit):
    api.create("serviceaccounts", {"metadata": {"name": "account"}})
    api.create("secrets", {"metadata": {"name": "tls"}, "stringData": {"tls.crt": "a", "tls.key": "b"}})
    variable = {"name": "OTEL_SERVICE_NAME", "value": "ticks"}
    template = {
        "metadata": {"labels": {"team": "a"}},
        "spec": {"containers": [{"name": "tickwell", "env": [variable]}]},
    }
    role = POD_SETTINGS | {"podTemplate": template}
    common = {
        "image": "localhost/tickwell:2",
        "imagePullPolicy": "Never",
        "imagePullSecrets": [{"name": "registry"}],
        "config": {"query-timeout": "5m", "log_groups": 24},
        "serviceAccountName": "account",
        "tls": {"secretName": "tls"},
        "service": {"type": "LoadBalancer", "annotations": {"a": "b"}},
    }
    roles = dict.fromkeys(["controller", "data", "compute"], role)
    cluster = Database(api).create(common | roles | {"objectStore": object_store})
    alone = Database(api, "alone").create(common | {"standalone": role, "storage": {"size": "1.5Gi"}})
    for pod in (cluster.has_pods(6) | alone.has_pods(1)).values():
        spec, [container] = pod["spec"], pod["spec"]["containers"]
        for field in ("nodeSelector", "affinity", "topologySpreadConstraints", "priorityClassName"):
            assert spec[field] == POD_SETTINGS[field]
        assert POD_SETTINGS["tolerations"][0] in spec["tolerations"] and pod["metadata"]["labels"]["team"] == "a"
        assert (spec["serviceAccountName"], spec["imagePullSecrets"]) == ("account", [{"name": "registry"}])
        assert (container["image"], container["imagePullPolicy"]) == ("localhost/tickwell:2", "Never")
        assert container["resources"] == {"requests": {"cpu": "500m", "memory": "1Gi"}, "limits": {"memory": "2G"}}
        assert variable in container["env"] and {"readinessProbe", "livenessProbe"} <= container.keys()
    service = api.get("services", "db")
    assert (service["spec"]["type"], service["metadata"]["annotations"]["a"]) == ("LoadBalancer", "b")

    kinds = {"StatefulSet", "Service", "ConfigMap", "PodDisruptionBudget", "PersistentVolumeClaim", "Secret", "Event"}
    written = audit.settle(1)
    assert kinds <= {each["kind"] for each in audit.emitted()}
    validate_strictly(audit.emitted())

    # Has it look at both again.
    for name in ("db", "alone"):
        api.patch("services", name, {"metadata": {"annotations": {"added-by": "another controller"}}})
    assert audit.settle(1) == written


def test_deleted_children_come_back(api, object_store):
    Database(api).create({"objectStore": object_store}).has_pods(6)
    for plural, name in CHILDREN:
        uid = api.wait_for(plural, name)["metadata"]["uid"]
        api.delete(plural, name)
        becomes(api, plural, name, lambda found, uid=uid: found["metadata"]["uid"] != uid)


def test_drift_is_repaired(api, object_store):
    Database(api).create({"objectStore": object_store, "config": {"log": "warn"}}).has_pods(6)
    [key] = api.get("configmaps", "db-config")["data"]
    for plural, name, part, change in [
        ("statefulsets", "db-data", "spec", {"replicas": 1}),
        ("statefulsets", "db-data", "spec", {"replicas": 3}),
        ("statefulsets", "db-data", "spec", {"template": {"spec": {"terminationGracePeriodSeconds": 1}}}),
        ("services", "db", "spec", {"selector": {"app.kubernetes.io/instance": "another"}}),
        ("services", "db", "spec", {"selector": {"one-more": "label"}}),
        ("services", "db", "spec", {"type": "NodePort"}),
        ("configmaps", "db-config", "data", {key: 'log = "debug"'}),
        ("poddisruptionbudgets", "db-data", "spec", {"maxUnavailable": 2}),
    ]:
        right = api.wait_for(plural, name)[part]
        api.patch(plural, name, {part: change})
        becomes(api, plural, name, lambda found, part=part, right=right: found[part] == right)


def test_a_field_that_leaves_the_spec_leaves_the_children(api):
    database = Database(api).create(
        {"service": {"annotations": {"a": "b"}}, "standalone": {"nodeSelector": {"a": "b"}}}
    )
    database.has_pods(1)
    database.change({"service": None, "standalone": None})
    becomes(api, "services", "db", lambda found: "a" not in found["metadata"]["annotations"])
    becomes(api, "pods", "db-standalone-0", lambda found: "nodeSelector" not in found["spec"])


def test_a_drain_may_take_one_pod_of_a_role_at_a_time(api, object_store):
    def evict(pod):
        api.create(
            "pods", {"apiVersion": "policy/v1", "kind": "Eviction", "metadata": {"name": pod}}, f"{pod}/eviction"
        )

    for pod in Database(api).create({"objectStore": object_store}).has_pods(6):
        report_ready(api, pod)
    becomes(api, "poddisruptionbudgets", "db-data", lambda budget: budget["status"]["disruptionsAllowed"] == 1)
    evict("db-data-0")
    with pytest.raises(ApiError, match="429.*disruption budget"):
        evict("db-data-1")


def test_while_paused_it_changes_nothing_but_the_status(api, object_store, audit):
    database = Database(api).create({"objectStore": object_store})
    database.has_pods(6)
    database.change({"paused": True}).reaches("Paused")
    before = audit.settle(0.5)
    api.delete("services", "db")
    database.change({"data": {"replicas": 3}, "image": "localhost/tickwell:2"}).reaches("Paused")
    audit.settle(1)
    assert {write["objectRef"].get("subresource") for write in audit.writes()[before:]} == {"status"}
    database.change({"paused": False}).has_pods(3, "data")
    api.wait_for("services", "db")


def test_deletion_removes_the_workloads_and_keeps_the_password_and_the_claim(api, object_store):
    kept = [("secrets", "db-admin"), ("secrets", "alone-admin"), ("persistentvolumeclaims", "alone-data")]
    cluster, alone = Database(api).create({"objectStore": object_store}), Database(api, "alone").create({})
    cluster.has_pods(6), alone.has_pods(1)
    uids, password = [api.get(*each)["metadata"]["uid"] for each in kept], cluster.password()
    assert len(password) >= 20 and password != alone.password()
    cluster.delete(), alone.delete()
    eventually("the children to go", lambda: not any(api.find(*child) for child in CHILDREN))
    cluster.create({"objectStore": object_store}).has_pods(6), alone.create({}).has_pods(1)
    assert [api.get(*each)["metadata"]["uid"] for each in kept] == uids and cluster.password() == password


def test_a_password_that_was_set_beforehand_is_used(api):
    api.create("secrets", {"metadata": {"name": "db-admin"}, "stringData": {"password": "chosen by a user"}})
    database = Database(api).create({})
    database.has_pods(1)
    assert database.password() == "chosen by a user"


def test_bad_resources_block_no_other_and_are_not_retried_in_a_hurry(api, audit):
    bad = {
        "quantity": {"storage": {"size": "9" * 400}},
        "types": {"standalone": {"podTemplate": {"spec": {"containers": 7}}, "affinity": {"nodeAffinity": "x"}}},
        "rejected": {"standalone": {"nodeSelector": {"no spaces": "allowed here"}}},
        "secret": {"tls": {"secretName": "missing"}},
    }
    for name, spec in bad.items():
        Database(api, name).create(spec)
    Database(api).create({}).has_pods(1)
    for name in bad:
        eventually(name, lambda name=name: Database(api, name).status().get("Degraded", {}).get("status") == "True")
    before = audit.settle(1)
    time.sleep(2)
    assert len(audit.writes()) - before <= len(bad)


def test_the_chart_grants_no_right_that_the_operator_does_not_use(plane, api, object_store):
    Database(api).create({"objectStore": object_store}).has_pods(6)
    alone = Database(api, "alone").create({})
    alone.has_pods(1)
    becomes(api, "persistentvolumeclaims", "alone-data", lambda claim: claim["status"]["phase"] == "Bound")
    alone.change({"storage": {"size": "11Gi"}}).reaches("Creating")
    alone.change({"standalone": {"podTemplate": {"spec": {"securityContext": {"runAsUser": 0}}}}})
    alone.reaches("Degraded", "PodNotCreated")
    roles = [
        plane.api.get("clusterroles", f"{OPERATOR_NAMESPACE}:{RELEASE}"),
        plane.api.within(OPERATOR_NAMESPACE).get("roles", f"{RELEASE}-election"),
    ]
    rules = [rule for role in roles for rule in role["rules"]]
    granted = {
        (*rule["apiGroups"], kind, verb) for rule in rules for kind in rule["resources"] for verb in rule["verbs"]
    }
    unused = granted - Audit(plane.audit_log, from_start=True).rights_used()
    assert not unused
