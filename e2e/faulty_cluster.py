"""A cluster on S3 in which each node's bucket, links and clocks can be made to fail."""

import random
from collections.abc import Iterable
from contextlib import AbstractContextManager
from pathlib import Path

from clocks import Clock
from cluster import Cluster, Member
from harness import Argument, Environment
from links import Links
from s3_proxy import S3Proxy
from stores import Bucket

# Each node's monotonic clocks are off by up to this share.
DRIFT = 0.05


class FaultyCluster(Cluster):
    store: Bucket

    def __init__(self, folder: Path, store: Bucket, *flags: Argument, env: Environment = None, seed: int = 0) -> None:
        super().__init__(folder, store, *flags, env=env)
        self.seed = seed
        self.proxies: dict[Member, S3Proxy] = {}
        self.clocks: dict[Member, Clock] = {}
        self._links = Links(lambda: {node.name: node.process.pid for node in self.nodes if node.is_running()})

    def __exit__(self, *_: object) -> None:
        self.kill()
        self._links.close()
        for proxy in self.proxies.values():
            proxy.close()

    def make(self, role: str, *flags: Argument, env: Environment = None) -> Member:
        node = super().make(role, *flags, env=env)
        seed = f"{self.seed} {node}"
        rate = 1 + random.Random(seed).uniform(-DRIFT, DRIFT)
        self.proxies[node] = S3Proxy(self.store.server.port, seed)
        self.clocks[node] = Clock(self.folder / f"{node}.clock", rate)
        node.env |= self.proxies[node].env | self.clocks[node].env
        node.flags += self._links.open(node.name)
        return node

    def cut(
        self, node: Member, others: Iterable[Member] | None = None, reset: bool = False
    ) -> AbstractContextManager[None]:
        """Cuts a node off from the others, by default all. It still reaches the bucket, and clients reach it."""
        return self._links.cut(node.name, (other.name for other in others or self.nodes), reset)
