"""Short runs of `fault_run.py`."""

import random

import pytest

from fault_run import FAULT_SECONDS, FLAGS, KINDS, Fault, Run


def test_every_acknowledged_batch_is_whole_and_once_after_every_kind_of_fault(make_faulty_cluster):
    run = Run(make_faulty_cluster(*FLAGS, seed=1).start())
    run.inflict(run.plan(len(KINDS)))
    run.check()
    print(run.summary())
    assert all(run.workload.done[kind] for kind in ["write", "keyed write", "large write", "read"])


def test_the_check_fails_without_fencing_and_only_then(make_faulty_cluster):
    cluster = make_faulty_cluster(*FLAGS).start(controllers=1, data=2)
    run = Run(cluster)

    def depose_an_owner():
        owner = cluster.settle().owner("a")
        run.inflict([Fault("stalled_bucket", owner, 0, FAULT_SECONDS[1], random.Random(1))])
        cluster.settle()

    depose_an_owner()
    run.ledger.check(*cluster.nodes)

    # Either a batch is gone, or the next owner finds that the log's seal was overwritten.
    lost = r"acknowledged by \w+, is missing|reports damage: .*/log/"
    with run.without_fencing(), pytest.raises(AssertionError, match=lost):
        # On a busy machine the stall may end before the takeover has begun.
        for _ in range(5):
            depose_an_owner()
            run.ledger.check(cluster.compute)
