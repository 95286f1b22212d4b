"""What the tests of membership, failover and the bucket share."""

from collections.abc import Sequence

from cluster import Member, eventually
from harness import Node, wait_until
from workload import Workload

# For tests in which the defaults are not the point.
QUICK = ["--lease", "2s", "--log-groups", "6"]


def create(node: Node, table: str = "m", options: str = "") -> None:
    columns = "(host STRING TAG, ts TIMESTAMP NOT NULL, v BIGINT, TIMESTAMP KEY(ts))"
    node.sql(f"CREATE TABLE {table} {columns} PARTITION BY KEY(host) PARTITIONS 6 {options}")


def insertion(values: range, table: str = "m") -> str:
    return (
        f"INSERT INTO {table} SELECT concat('h', value % 100), value, value FROM range({values.start}, {values.stop})"
    )


def totals(node: Node, table: str = "m") -> tuple[int, int]:
    (row,) = node.sql(f"SELECT count(*) AS n, coalesce(sum(v), 0) AS total FROM {table}")
    return row["n"], row["total"]


def totals_of(values: Sequence[int]) -> tuple[int, int]:
    return len(values), sum(values)


def is_ready(node: Node) -> bool:
    return node.http("GET", "/ready").status == 200


def wait_until_expelled(node: Member) -> None:
    """Waits until the others have taken over from a node that is dead, paused or cut off from the bucket."""
    witness = next(other for other in reversed(node.cluster.running()) if other is not node)

    def check() -> None:
        rows = witness.sql("SELECT name, state, is_leader, log_groups FROM system.nodes")
        own = [row for row in rows if row["name"] == node.name]
        assert all(row["state"] != "serving" and not row["is_leader"] and not row["log_groups"] for row in own), own

    eventually(check)


def wait_for_progress(workload: Workload, writes: int = 10) -> None:
    """Waits for that many more acknowledged writes, and one more read."""
    wanted, reads = workload.ledger.stored() + writes, workload.done["read"]
    wait_until(lambda: workload.ledger.stored() >= wanted and workload.done["read"] > reads)
