"""The operator as a process: leadership, restarts, and its cost with many resources."""

import time

from kubernetes.database import OPERATOR_CHART, OPERATOR_NAMESPACE, RELEASE, Database
from kubernetes.operator_process import Operator
from kubernetes.pod_reports import report_ready
from kubernetes.processes import eventually

RESOURCES = 100


def test_only_the_leader_writes_and_a_standby_takes_over(plane, api, operator_kubeconfig):
    def holder():
        return plane.api.within(OPERATOR_NAMESPACE).get("leases", "tickwell-operator")["spec"].get("holderIdentity")

    with Operator(operator_kubeconfig) as first:
        Database(api, "a").create({}).has_pods(1)
        holders = {holder()}
        with Operator(operator_kubeconfig) as second:
            Database(api, "b").create({}).has_pods(1)
            assert (first.metric("leader"), second.metric("leader"), second.http("/health")[0]) == (1, 0, 200)
            assert first.metric("writes_total") > 0 and second.metric("writes_total") == 0

            assert first.stop() == 0
            Database(api, "c").create({}).has_pods(1)
            holders.add(holder())
            with Operator(operator_kubeconfig) as third:
                # It has no chance to give up the lease, so this takes until that ends.
                second.process.kill()
                Database(api, "d").create({}).has_pods(1)
                assert third.metric("leader") == 1 and len(holders | {holder()}) == 3


def test_an_operator_with_another_lease_leaves_a_resource_to_the_one_that_runs_it(plane, api, operator_kubeconfig):
    api.helm("install", RELEASE, OPERATOR_CHART, values={"watchNamespace": api.namespace})
    with Operator(plane.kubeconfig_of(api.namespace, RELEASE), f"--namespace={api.namespace}"):
        database = Database(api).create({})
        database.has_pods(1)
        before = database.reaches("Creating")["lease"], database.uids()
        with Operator(operator_kubeconfig, "--default-image=localhost/tickwell:other") as other:
            eventually("a pass", lambda: other.metric("reconciles_total"))
        assert (database.status()["lease"], database.uids()) == before
        assert (
            ":other"
            not in api.get("statefulsets", "db-standalone")["spec"]["template"]["spec"]["containers"][0]["image"]
        )


def test_with_many_resources_it_stays_small_and_goes_quiet(api, object_store, audit, operator_kubeconfig):
    with Operator(operator_kubeconfig) as operator:
        for number in range(RESOURCES):
            store = object_store | {"url": f"{object_store['url']}/{number}"}
            Database(api, f"db{number}").create({"objectStore": store} if number % 2 else {})
        pods = RESOURCES // 2 * (6 + 1)
        eventually("every pod", lambda: sum(each["status"]["replicas"] for each in api.items("statefulsets")) == pods)
        for pod in api.items("pods"):
            report_ready(api, pod["metadata"]["name"])
        eventually(
            "all to be ready", lambda: {each["status"]["phase"] for each in api.items("tickwellclusters")} == {"Ready"}
        )
        written = audit.settle(2)
        time.sleep(5)
        assert len(audit.writes()) == written
        peak = operator.peak_memory_bytes()

    # A new process reads everything at once, and must find nothing to write.
    with Operator(operator_kubeconfig) as operator:
        eventually("a pass over them all", lambda: operator.metric("reconciles_total") >= RESOURCES)
        assert audit.settle(1) == written
        peak = max(peak, operator.peak_memory_bytes())
    print(f"{RESOURCES} resources with {pods} pods: {written} writes, at most {peak / 1e6:.1f} MB resident")
    assert peak < 100e6
