"""Runs a cluster through a seeded series of faults, under writers and readers, and checks every batch.

The seed fixes the faults, their times and the clients' choices; how they interleave is up to the machine.
"""

import argparse
import random
import shutil
import signal
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path

from cluster import Member
from faulty_cluster import FaultyCluster
from harness import SqlError
from ledger import Ledger
from s3_proxy import Effect
from s3_server import S3Server
from stores import Bucket
from workload import Workload

FLAGS = ["--lease", "2s", "--log-groups", "6", "--gc-grace", "15s", "--memory-limit", "512MiB"]
TABLES = ["a", "b", "c"]
# Methods of `Run`.
KINDS = [
    *["kill", "kill", "stop", "pause", "pause", "cut_link", "cut_bucket"],
    *["bucket_errors", "unanswered_puts", "stalled_bucket", "late_puts", "clock_jump"],
]
# Faults last from well under the lease to well past a failover, and start about this often, so many overlap.
FAULT_SECONDS = (0.3, 7.0)
GAP_SECONDS = (0.5, 4.5)
MAX_OFFSET_SECONDS = 600


@dataclass(frozen=True)
class Fault:
    kind: str
    node: Member
    begins: float
    seconds: float
    choices: random.Random


class Run:
    def __init__(self, cluster: FaultyCluster, say: Callable[[str], None] = print) -> None:
        self.cluster = cluster
        self.say = say
        self.ledger = Ledger(*TABLES)
        self.workload = Workload(self.ledger, cluster.nodes, cluster.seed)
        self.ledger.create_tables(cluster.compute)

    @contextmanager
    def kill(self, fault: Fault) -> Iterator[None]:
        self._expect_running(fault.node)
        fault.choices.choice([fault.node.kill, fault.node.wipe])()
        yield
        fault.node.spawn().wait_until_listening()

    @contextmanager
    def stop(self, fault: Fault) -> Iterator[None]:
        self._expect_running(fault.node)
        fault.node.process.terminate()
        yield
        # As an orchestrator does when a node overstays its time to stop.
        fault.node.kill()
        fault.node.spawn().wait_until_listening()

    @contextmanager
    def pause(self, fault: Fault) -> Iterator[None]:
        self._expect_running(fault.node)
        fault.node.pause()
        yield
        self.workload.probe(fault.node)
        time.sleep(0.05)
        fault.node.resume()

    def cut_link(self, fault: Fault) -> AbstractContextManager[None]:
        others = [node for node in self.cluster.nodes if node is not fault.node]
        others = fault.choices.sample(others, fault.choices.choice([1, 2, len(others)]))
        return self.cluster.cut(fault.node, others, reset=fault.choices.random() < 0.5)

    def cut_bucket(self, fault: Fault) -> AbstractContextManager[object]:
        return self.cluster.proxies[fault.node].fault(Effect.CUT)

    def bucket_errors(self, fault: Fault) -> AbstractContextManager[object]:
        effect = fault.choices.choice([Effect.ERROR_BEFORE, Effect.ERROR_AFTER])
        return self.cluster.proxies[fault.node].fault(effect, chance=fault.choices.choice([0.3, 0.7, 1]))

    def unanswered_puts(self, fault: Fault) -> AbstractContextManager[object]:
        return self.cluster.proxies[fault.node].fault(Effect.NO_REPLY, "PUT", chance=fault.choices.choice([0.3, 1]))

    @contextmanager
    def stalled_bucket(self, fault: Fault) -> Iterator[None]:
        """Every request is delivered at the end. Puts go first, before the node can learn that it was replaced."""
        proxy = self.cluster.proxies[fault.node]
        with proxy.fault(Effect.HELD):
            with proxy.fault(Effect.HELD, "PUT"):
                self.workload.probe(fault.node)
                yield
            time.sleep(0.3)

    def late_puts(self, fault: Fault) -> AbstractContextManager[object]:
        return self.cluster.proxies[fault.node].fault(Effect.LATE, "PUT", chance=fault.choices.choice([0.3, 1]))

    @contextmanager
    def clock_jump(self, fault: Fault) -> Iterator[None]:
        """Two jumps. The clock stays wrong afterwards."""
        clock = self.cluster.clocks[fault.node]
        clock.jump_to(fault.choices.uniform(-MAX_OFFSET_SECONDS, MAX_OFFSET_SECONDS))
        yield
        clock.jump_to(fault.choices.uniform(-MAX_OFFSET_SECONDS, MAX_OFFSET_SECONDS))

    def _expect_running(self, node: Member) -> None:
        if not node.is_running():
            self.ledger.violations.append(f"{node} exited by itself with status {node.process.returncode}")
            node.spawn().wait_until_listening()

    def plan(self, count: int, kinds: Sequence[str] = KINDS) -> list[Fault]:
        """Deals the kinds like cards, so that even a short run has each. A node has one fault at a time."""
        choices = random.Random(self.cluster.seed)
        deck: list[str] = []
        faults: list[Fault] = []
        now = 0.0
        while len(faults) < count:
            now += choices.uniform(*GAP_SECONDS)
            busy = [fault.node for fault in faults if fault.begins + fault.seconds + 1 > now]
            if free := [node for node in self.cluster.nodes if node not in busy]:
                deck = deck or choices.sample(kinds, len(kinds))
                (node,) = choices.choices(free, [3 if node.role == "data" else 1 for node in free])
                seconds = choices.uniform(*FAULT_SECONDS)
                faults.append(Fault(deck.pop(), node, now, seconds, random.Random(choices.random())))
        return faults

    def inflict(self, faults: Sequence[Fault]) -> None:
        """Stops early at the first wrong answer, so that the logs end near its cause."""
        began = time.monotonic()
        latest: dict[Member, Future[None]] = {}
        with ThreadPoolExecutor(len(self.cluster.nodes)) as pool, self.workload:
            for number, fault in enumerate(faults, 1):
                time.sleep(max(0, began + fault.begins - time.monotonic()))
                if self.ledger.violations:
                    break
                if fault.node in latest:
                    latest[fault.node].result()
                moment = time.strftime("%H:%M:%S", time.gmtime())
                what = f"{fault.kind} {fault.node} for {fault.seconds:.1f} s"
                self.say(f"{moment} fault {number}: {what}; {self.ledger.stored()} batches stored")
                latest[fault.node] = pool.submit(self._apply, fault)
            for task in latest.values():
                task.result()

    @contextmanager
    def without_fencing(self) -> Iterator[None]:
        """The bucket ignores create-only puts. A node that starts meanwhile would notice, and refuse it."""
        with ExitStack() as faults:
            for proxy in self.cluster.proxies.values():
                faults.enter_context(proxy.fault(Effect.UNCONDITIONAL))
            yield

    def _apply(self, fault: Fault) -> None:
        with getattr(self, fault.kind)(fault):
            time.sleep(fault.seconds)

    def check(self) -> None:
        """The cluster must mend itself and hold every batch, also after a restart without any local disk."""
        self.ledger.check()
        self._check_tables()
        for node in self.cluster.nodes:
            node.wipe()
            node.spawn()
        self._check_tables()
        panics = [node for node in self.cluster.nodes if "panicked" in node.log_path.read_text(errors="replace")]
        assert not panics, f"{panics} panicked"

    def _check_tables(self) -> None:
        assert self.cluster.running() == self.cluster.nodes, f"only {self.cluster.running()} still run"
        self.cluster.settle()
        choices = random.Random(self.cluster.seed)
        for table in TABLES:
            self.ledger.write(self.cluster.compute, self.ledger.batch(table, choices))
        self.ledger.check(*self.cluster.nodes)

    def summary(self) -> str:
        def counts(counter: Counter[str]) -> str:
            return ", ".join(f"{count} {name}" for name, count in sorted(counter.items())) or "none"

        failures = self.workload.failures
        causes = (f"HTTP {e.status}" if isinstance(e, SqlError) else "broken connection" for _, _, e in failures)
        unusual = [str(e)[:300] for _, _, e in failures if isinstance(e, SqlError) and e.status not in (503, 504)]
        return (
            f"batches stored: {self.ledger.stored()}\n"
            f"requests answered: {counts(self.workload.done)}\n"
            f"requests failed: {counts(Counter(kind for kind, _, _ in failures))}\n"
            f"their errors: {counts(Counter(causes))}\n"
            f"the first of those other than 503 and 504: {unusual[:5]}"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=200)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--without-fencing", action="store_true", help="ignore create-only puts; the run must fail")
    options = parser.parse_args()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    folder = Path(tempfile.mkdtemp(prefix="tickwell-faults-"))
    print(f"the nodes' logs are in {folder}, which stays if the run fails")
    began = time.monotonic()
    with S3Server() as server, FaultyCluster(folder, Bucket(server), *FLAGS, seed=options.seed) as cluster:
        run = Run(cluster.start(), lambda line: print(line, flush=True))
        kinds = [kind for kind in KINDS if not (options.without_fencing and kind in ("kill", "stop"))]
        faults = run.plan(options.faults, kinds)
        try:
            with run.without_fencing() if options.without_fencing else nullcontext():
                run.inflict(faults)
            run.check()
        finally:
            print(run.summary())
            (folder / "failures.txt").write_text("".join(f"{failure}\n" for failure in run.workload.failures))
    print(f"faults: {dict(Counter(fault.kind for fault in faults))}")
    print(f"passed in {time.monotonic() - began:.0f} s: every acknowledged batch is there whole and once")
    shutil.rmtree(folder)


if __name__ == "__main__":
    main()
