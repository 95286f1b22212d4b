from collections.abc import Callable, Iterator
from pathlib import Path

import pytest

from harness import REPOSITORY, Argument, Environment, Node


@pytest.fixture
def make_node(tmp_path: Path) -> Iterator[Callable[..., Node]]:
    """Makes nodes, not yet started, each on a new folder unless given one. They end with the test."""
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
def node(make_node: Callable[..., Node]) -> Node:
    """A started node with no tables."""
    return make_node().start()


@pytest.fixture(scope="session")
def shared() -> Path:
    """The folder of outside test material beside the checkout."""
    path = REPOSITORY.parent / "shared"
    if not path.is_dir():
        pytest.skip(f"needs the outside test files in {path}")
    return path
