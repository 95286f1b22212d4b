//! Shards on several nodes, with each hazard staged on purpose. The black-box tests meet the same ones by chance.

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use tickwell_model::*;

use crate::flaky_bucket::Fault;
use crate::support::*;
use crate::switchboard::*;

#[tokio::test(flavor = "multi_thread")]
async fn moves_lost_replies_and_failed_puts_change_no_answer() {
    for (seed, files) in trials(16) {
        let (mut rng, policy) = (StdRng::seed_from_u64(seed), POLICIES[seed as usize % 4]);
        let (cluster, mut model, mut spec) = (Switchboard::start(None).await, Model::new(policy), spec(policy));
        spec.options.files = files;
        spec.options.partitioning = match seed / 4 % 4 {
            0 => None,
            1 => Some(Partitioning::new(PartitionMethod::Random, Vec::new(), 3)),
            2 => Some(Partitioning::new(PartitionMethod::Key, vec!["ts".into(), "host".into()], 7)),
            _ => Some(Partitioning::new(PartitionMethod::Key, vec!["host".into()], 1)),
        };
        for other in 0..rng.random_range(0..4) {
            cluster.engines[0].create_table(name(&format!("other{other}")), spec.clone()).await.unwrap();
        }
        let group = cluster.engines[1].create_table(name("t"), spec).await.unwrap().log_group();
        for step in 0..50 {
            let (table, count) = (cluster.table(rng.random_range(0..3)), [1, 20, 400][rng.random_range(0..3)]);
            let (rows, from) = (random_rows(&mut rng, count, 0..400), rng.random_range(0..400));
            match rng.random_range(0..8) {
                0 | 1 => cluster.state.lock().move_slot(rng.random_range(0..SLOTS), rng.random_range(0..3)),
                2 => {
                    let mut state = cluster.state.lock();
                    state.replies_to_lose = rng.random_range(1..3);
                    state.move_on_loss = rng.random_bool(0.5).then(|| (group, rng.random_range(0..3)));
                }
                _ => {}
            }
            match rng.random_range(0..20) {
                0..10 => {
                    if rng.random_bool(0.2) {
                        cluster
                            .bucket
                            .fail_next_put("log/", [Fault::Refused, Fault::ReplyLost][rng.random_range(0..2)]);
                    }
                    insert(&table, &rows).await.unwrap();
                    model.insert(&rows);
                }
                10..13 => {
                    let doomed = |row: &Row| (from..from + 150).contains(&row.ts);
                    let mut write = table.write_exclusive().await;
                    let mut found = cluster.scan_at(&table.cut().await.unwrap()).await;
                    found.retain(|(row, _)| doomed(row));
                    write.delete(identities(&found)).await.unwrap();
                    write.insert(batch(&rows)).await.unwrap();
                    write.commit().await.unwrap();
                    model.replace(doomed, &rows);
                }
                13..17 => table.flush().await.unwrap(),
                17 => table.upkeep().await.unwrap(),
                18 => table.compact().await.unwrap(),
                _ => {
                    table.truncate().await.unwrap();
                    model.rows.clear();
                }
            }
            cluster.state.lock().replies_to_lose = 0;
            // Reading brings every shard up to date, which some moves should find undone.
            if step % 3 == 1 {
                assert!(cluster.read().await == sorted(model.rows.clone()), "seed {seed}, {policy:?}, step {step}");
            }
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_cut_is_answered_as_it_was_after_later_writes_flushes_and_a_truncation() {
    let cluster = with_table(None).await;
    insert(&cluster.table(0), &spread(1)).await.unwrap();
    let cut = cluster.table(1).cut().await.unwrap();
    insert(&cluster.table(2), &spread(2)).await.unwrap();
    assert_eq!(cluster.read().await.len(), 40);
    cluster.table(0).compact().await.unwrap();
    cluster.table(0).truncate().await.unwrap();
    assert_eq!(cluster.read().await, []);
    assert_eq!(cluster.read_at(&cut).await, spread(1));
}

#[tokio::test(flavor = "multi_thread")]
async fn an_owner_that_missed_its_removal_acknowledges_nothing() {
    let cluster = with_table(None).await;
    insert(&cluster.table(0), &spread(1)).await.unwrap();
    cluster.state.lock().freeze_view(0);
    (0..SLOTS).for_each(|slot| cluster.state.lock().move_slot(slot, 1));
    insert(&cluster.table(1), &spread(2)).await.unwrap();
    // The log is trimmed down to its seal, which alone stands in the old owner's way.
    cluster.table(1).flush().await.unwrap();
    cluster.state.lock().replies_to_lose = 1;
    let (stale, rows) = (cluster.table(0), spread(3));
    let wake = async {
        while cluster.state.lock().replies_to_lose > 0 {
            tokio::task::yield_now().await;
        }
        cluster.state.lock().thaw_view(0);
    };
    tokio::join!(insert(&stale, &rows), wake).0.unwrap();
    cluster.state.lock().move_slot(0, 2);
    assert_eq!(cluster.read().await, sorted([spread(1), spread(2), spread(3)].concat()));
}

#[tokio::test(flavor = "multi_thread")]
async fn an_exclusive_write_that_a_failover_let_another_overtake_stores_nothing() {
    let cluster = with_table(None).await;
    let mut write = cluster.table(1).write_exclusive().await;
    write.insert(batch(&spread(1))).await.unwrap();
    cluster.state.lock().move_slot(0, 2);
    insert(&cluster.table(0), &spread(2)).await.unwrap();
    assert_eq!(write.commit().await.unwrap_err().kind(), ErrorKind::Unavailable);
    assert_eq!(cluster.read().await, spread(2));
}

#[tokio::test(flavor = "multi_thread")]
async fn an_idempotency_key_outlasts_flushes_and_moves() {
    let cluster = with_table(None).await;
    for round in 0..4 {
        let mut write = cluster.table(round % 3).write();
        write.idempotency_key("once".into()).unwrap();
        write.insert(batch(&[row("a", 1, 1.0)])).await.unwrap();
        assert_eq!(write.commit().await.unwrap().warnings.len(), usize::from(round > 0));
        if round == 1 {
            cluster.table(0).flush().await.unwrap();
        }
        cluster.state.lock().move_slot(0, (round + 1) % 3);
    }
    assert_eq!(cluster.read().await, [row("a", 1, 1.0)]);
}
