"""Fixtures. A test marked `pods` gets the testbed, and any other a control plane with the operator as a process."""

import uuid
from collections.abc import Generator, Iterator
from contextlib import ExitStack, suppress
from pathlib import Path

import pytest

from kubernetes import tools
from kubernetes.api import Api, ApiError, Object
from kubernetes.audit import Audit, validate_strictly
from kubernetes.control_plane import ControlPlane
from kubernetes.database import OPERATOR_NAMESPACE, RELEASE, install_operator
from kubernetes.operator_process import Operator
from kubernetes.processes import CommandError, tail
from kubernetes.testbed import Settings, Testbed, existing_testbed, own_testbed
from kubernetes.volumes import Volumes
from programs import MissingInstaller

pytest.register_assert_rewrite("kubernetes.clients")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item: pytest.Function) -> Generator[None, pytest.TestReport, pytest.TestReport]:
    report = yield
    if report.failed and report.when == "call":
        for fixture in item.funcargs.values():
            if isinstance(fixture, Operator):
                report.sections.append(("operator", tail(fixture.log)))
            elif isinstance(fixture, Api) and fixture.namespace:
                with suppress(CommandError, ApiError):
                    report.sections.append((fixture.namespace, describe(fixture)))
    return report


def describe(api: Api) -> str:
    parts = [api.kubectl("get", "twc,statefulsets,pods,pvc", "--output=wide")]
    for pod in api.items("pods")[:10]:
        with suppress(CommandError):
            parts.append(f"--- {pod['metadata']['name']}\n{api.kubectl('logs', pod['metadata']['name'], '--tail=25')}")
    return "\n".join(parts)


@pytest.fixture(scope="package")
def installer() -> None:
    try:
        tools.kubectl()
    except MissingInstaller as missing:
        pytest.skip(str(missing))


@pytest.fixture(scope="package")
def plane(installer: None) -> Iterator[ControlPlane]:
    """The operator's chart is installed, but there is no node to run its pod."""
    with ControlPlane() as plane, Volumes(plane.api, plane.folder / "volumes"):
        install_operator(plane.api.new_namespace(OPERATOR_NAMESPACE), {})
        yield plane


@pytest.fixture(scope="package")
def operator_kubeconfig(plane: ControlPlane) -> Path:
    return plane.kubeconfig_of(OPERATOR_NAMESPACE, RELEASE)


@pytest.fixture(scope="module")
def operator(plane: ControlPlane, operator_kubeconfig: Path) -> Iterator[Operator]:
    """Whatever a module has it do, it must keep within its rights and send only valid objects."""
    audit = Audit(plane.audit_log)
    with Operator(operator_kubeconfig) as operator:
        yield operator
        assert operator.process.poll() is None, tail(operator.log)
    assert not audit.forbidden()
    validate_strictly(audit.emitted())


@pytest.fixture
def audit(plane: ControlPlane) -> Audit:
    return Audit(plane.audit_log)


@pytest.fixture(scope="package")
def testbed() -> Iterator[Testbed]:
    """It never skips: whoever asks for the tests with pods should not see success without them."""
    settings = Settings.given()
    with existing_testbed(settings) if settings else own_testbed() as testbed:
        yield testbed


@pytest.fixture(scope="package")
def operator_pod(testbed: Testbed) -> Iterator[Api]:
    """The namespace where Helm has installed the operator."""
    repository, _, tag = testbed.settings.image.rpartition(":")
    with ExitStack() as stack:
        api = testbed.api.new_namespace(OPERATOR_NAMESPACE)
        stack.callback(testbed.api.delete, "namespaces", OPERATOR_NAMESPACE)
        stack.callback(api.helm, "uninstall", RELEASE, "--ignore-not-found")
        install_operator(api, {"image": {"repository": repository, "tag": tag}}, "--wait")
        yield api


@pytest.fixture
def api(request: pytest.FixtureRequest) -> Iterator[Api]:
    """A namespace of the test's own."""
    has_pods = request.node.get_closest_marker("pods") is not None
    whole: Api = request.getfixturevalue("operator_pod") if has_pods else request.getfixturevalue("plane").api
    api = whole.new_namespace()
    yield api
    api.delete("tickwellclusters")
    # Clearing out a namespace takes hundreds of requests, so it is left where it costs nothing.
    if has_pods:
        api.within(None).delete("namespaces", str(api.namespace))


@pytest.fixture
def object_store(request: pytest.FixtureRequest, api: Api) -> Object:
    """A `spec.objectStore` on a new prefix, whose Secret exists. Without pods, nothing ever connects to it."""
    url, endpoint, region, key_id, key = "s3://ticks", "http://127.0.0.1:9000", "us-east-1", "test", "secret-of-a-test"
    if request.node.get_closest_marker("pods"):
        given: Settings = request.getfixturevalue("testbed").settings
        url, endpoint, region = given.s3_url, given.s3_endpoint, given.s3_region
        key_id, key = given.s3_access_key_id, given.s3_secret_access_key
    keys = {"AWS_ACCESS_KEY_ID": key_id, "AWS_SECRET_ACCESS_KEY": key}
    api.create("secrets", {"metadata": {"name": "s3"}, "stringData": keys})
    return {"url": f"{url}/{uuid.uuid4().hex}", "credentialsSecret": "s3", "endpoint": endpoint, "region": region}
