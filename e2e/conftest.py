"""Fixtures. With `--cluster`, those that give a started node give the compute node of a cluster on S3 instead."""

import signal
import sys
from collections.abc import Callable, Generator, Iterator
from pathlib import Path
from typing import Any

import pytest

from cluster import Cluster
from faulty_cluster import FaultyCluster
from harness import REPOSITORY, Argument, Environment, Node
from s3_server import S3Server
from stores import Bucket, Folder, Store

# The fixtures that `--cluster` changes.
EITHER_WAY = {"node", "module_node", "start_node"}
# The clusters whose logs go into the report of a failure.
CLUSTERS = pytest.StashKey[list[Cluster]]()


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.addoption("--cluster", action="store_true", help="run the tests of one node against a cluster on S3")


def pytest_configure(config: pytest.Config) -> None:
    config.stash[CLUSTERS] = []
    # So that fixtures end their processes when the run is cut short.
    signal.signal(signal.SIGTERM, signal.default_int_handler)


def pytest_collection_modifyitems(config: pytest.Config, items: list[pytest.Function]) -> None:
    if config.getoption("--cluster"):
        kept = [item for item in items if EITHER_WAY & {*item.fixturenames}]
        kept = [item for item in kept if not item.get_closest_marker("standalone")]
        config.hook.pytest_deselected(items=[item for item in items if item not in kept])
        items[:] = kept


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item: pytest.Item) -> Generator[None, pytest.TestReport, pytest.TestReport]:
    report = yield
    if report.failed:
        report.sections += [("cluster log", cluster.logs()) for cluster in item.config.stash[CLUSTERS]]
    return report


def reported(request: pytest.FixtureRequest, cluster: Cluster) -> Cluster:
    """Has the cluster's logs shown on a failure, for as long as the fixture lasts."""
    clusters = request.config.stash[CLUSTERS]
    clusters.append(cluster)
    request.addfinalizer(lambda: clusters.remove(cluster))
    return cluster


def owned(request: pytest.FixtureRequest, cluster: Cluster) -> Cluster:
    """Ends the cluster with the fixture."""
    request.addfinalizer(cluster.__exit__)
    return reported(request, cluster)


@pytest.fixture(scope="session")
def s3() -> Iterator[S3Server]:
    with S3Server() as server:
        yield server


@pytest.fixture
def bucket(s3: S3Server) -> Bucket:
    return Bucket(s3)


@pytest.fixture(params=["file", "s3"])
def store(request: pytest.FixtureRequest, tmp_path: Path) -> Store:
    """An empty store of each kind."""
    return Folder(tmp_path / "the store") if request.param == "file" else Bucket(request.getfixturevalue("s3"))


@pytest.fixture
def make_node(tmp_path: Path) -> Iterator[Callable[..., Node]]:
    """Makes standalone nodes, not yet started, each on a new folder unless given one. They end with the test."""
    nodes: list[Node] = []

    def make(*flags: Argument, env: Environment = None, data_dir: Path | None = None) -> Node:
        nodes.append(Node(data_dir or tmp_path / f"node{len(nodes)}", *flags, env=env))
        return nodes[-1]

    yield make
    for made in nodes:
        made.kill()
        if made.log_path.exists():
            # pytest shows this only when the test failed.
            print(f"--- {made.log_path}\n{made.log()[-4000:]}")


@pytest.fixture
def make_cluster(request: pytest.FixtureRequest, tmp_path: Path) -> Callable[..., Cluster]:
    """Makes clusters with no nodes yet, each on a new S3 prefix unless given a store. They end with the test."""
    made: list[Cluster] = []

    def make(*flags: Argument, env: Environment = None, store: Store | None = None) -> Cluster:
        store = store or Bucket(request.getfixturevalue("s3"))
        made.append(owned(request, Cluster(tmp_path / f"cluster{len(made)}", store, *flags, env=env)))
        return made[-1]

    return make


@pytest.fixture
def make_faulty_cluster(request: pytest.FixtureRequest, tmp_path: Path, bucket: Bucket) -> Callable[..., Cluster]:
    """Makes the test's one `FaultyCluster`, with no nodes yet."""
    if sys.platform != "linux":
        pytest.skip("cutting links and skewing clocks need Linux")
    return lambda *flags, seed=0: owned(request, FaultyCluster(tmp_path / "faulty", bucket, *flags, seed=seed))


@pytest.fixture(scope="module")
def cluster(request: pytest.FixtureRequest, s3: S3Server, tmp_path_factory: pytest.TempPathFactory) -> Cluster:
    """Two controllers, three data nodes and a compute node on S3, which a module's tests share."""
    return owned(request, Cluster(tmp_path_factory.mktemp("cluster"), Bucket(s3))).start()


@pytest.fixture(scope="session")
def lend_cluster(s3: S3Server, tmp_path_factory: pytest.TempPathFactory) -> Iterator[Callable[..., Cluster]]:
    """Keeps a cluster for each scope of fixture, because emptying one is much quicker than starting one."""
    clusters: dict[str, Cluster] = {}

    def lend(request: pytest.FixtureRequest) -> Cluster:
        if request.scope not in clusters:
            # Many tests kill every node, and then wait out the lease.
            clusters[request.scope] = Cluster(tmp_path_factory.mktemp("cluster"), Bucket(s3), "--lease", "2s")
            return reported(request, clusters[request.scope]).start()
        cluster = reported(request, clusters[request.scope])
        if cluster.running() != cluster.nodes:
            cluster.revive()
        cluster.empty()
        return cluster

    yield lend
    for cluster in clusters.values():
        cluster.kill()


@pytest.fixture
def start_node(
    request: pytest.FixtureRequest, make_node: Callable[..., Node], make_cluster: Callable[..., Cluster]
) -> Callable[..., Node]:
    """Starts a node with flags of its own. With `--cluster`, every node of a new cluster gets them."""

    def start(*flags: Argument, env: Environment = None) -> Node:
        if request.config.getoption("--cluster"):
            return make_cluster(*flags, env=env).start().compute
        return make_node(*flags, env=env).start()

    return start


@pytest.fixture
def node(request: pytest.FixtureRequest, make_node: Callable[..., Node]) -> Node:
    """A started node with no tables."""
    if request.config.getoption("--cluster"):
        cluster: Cluster = request.getfixturevalue("lend_cluster")(request)
        return cluster.compute
    return make_node().start()


@pytest.fixture(scope="module")
def module_node(request: pytest.FixtureRequest, tmp_path_factory: pytest.TempPathFactory) -> Iterator[Node]:
    """A started node, at first with no tables, which a module's tests share."""
    if request.config.getoption("--cluster"):
        yield request.getfixturevalue("lend_cluster")(request).compute
    else:
        with Node(tmp_path_factory.mktemp("module") / "data") as node:
            yield node


@pytest.fixture(scope="module")
def modules_dir(tmp_path_factory: pytest.TempPathFactory) -> Path:
    """Where the scripts of `ddb_node` find modules."""
    return tmp_path_factory.mktemp("modules")


@pytest.fixture(scope="module")
def ddb_node(tmp_path_factory: pytest.TempPathFactory, modules_dir: Path) -> Iterator[Node]:
    """A standalone node for scripts, which a module's tests share."""
    with Node(tmp_path_factory.mktemp("module") / "data", "--modules-dir", modules_dir) as node:
        yield node


@pytest.fixture(scope="module")
def ddb(ddb_node: Node) -> Iterator[Any]:
    """A `dolphindb.Session` on `ddb_node`. A module's tests share its variables."""
    session = ddb_node.dolphindb()
    yield session
    session.close()


@pytest.fixture(scope="session")
def shared() -> Path:
    """The folder of outside test material beside the checkout."""
    path = REPOSITORY.parent / "shared"
    if not path.is_dir():
        pytest.skip(f"needs the outside test files in {path}")
    return path
