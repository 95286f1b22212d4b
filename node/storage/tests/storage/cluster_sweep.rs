//! A cluster's sweep takes all that is garbage, and nothing else.

use std::time::Duration;

use object_store::ObjectStoreExt;
use tickwell_model::*;

use crate::support::*;
use crate::switchboard::*;

const GRACE: Option<Duration> = Some(Duration::from_millis(40));

async fn data_files(cluster: &Switchboard) -> Vec<String> {
    cluster.bucket.keys("/data/").await
}

#[tokio::test(flavor = "multi_thread")]
async fn the_sweep_spares_a_slow_writer_and_takes_only_what_is_abandoned() {
    let cluster = with_table(GRACE).await;
    let rows = sorted((0..100).flat_map(spread).collect());
    let [mut slow, mut expelled] = [1, 2].map(|node| cluster.table(node).write());
    expelled.insert(batch(&rows)).await.unwrap();
    cluster.state.lock().admission += 1;
    slow.insert(batch(&rows)).await.unwrap();
    assert_eq!(expelled.commit().await.unwrap_err().kind(), ErrorKind::Unavailable);
    // Its files go only after several sweeps, all of which see the slow writer's too.
    let staged = data_files(&cluster).await;
    eventually(async || data_files(&cluster).await.iter().filter(|key| staged.contains(key)).count() < staged.len())
        .await;
    tokio::time::sleep(Duration::from_millis(200)).await;
    slow.commit().await.unwrap();
    cluster.table(0).flush().await.unwrap();
    assert!(cluster.read().await == rows);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_replaced_file_goes_though_one_that_was_written_with_it_stays() {
    let (cluster, days_later) = (with_table(GRACE).await, 500_000_000);
    let table = cluster.table(0);
    cluster.engines[0].alter_table(&table, option("segment_duration", "1d")).await.unwrap();
    for (first, second) in [(1, days_later), (2, 3)] {
        insert(&table, &spread(first)).await.unwrap();
        insert(&table, &spread(second)).await.unwrap();
        table.flush().await.unwrap();
    }
    table.compact().await.unwrap();
    eventually(async || data_files(&cluster).await.len() == 2 * SLOTS as usize).await;
    assert_eq!(cluster.read().await, sorted([1, 2, 3, days_later].map(spread).concat()));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_table_that_is_dropped_while_its_log_has_no_owner_leaves_the_log() {
    let cluster = with_table(GRACE).await;
    let has_records = async || {
        for key in cluster.bucket.keys("log/").await {
            let Ok(object) = cluster.bucket.get(&key.into()).await else { continue };
            if String::from_utf8_lossy(&object.bytes().await.unwrap()).contains("\"records\"") {
                return true;
            }
        }
        false
    };
    insert(&cluster.table(0), &spread(1)).await.unwrap();
    assert!(has_records().await);
    cluster.state.lock().move_slot(0, NOBODY);
    cluster.engines[0].drop_table(&cluster.table(0)).await.unwrap();
    cluster.state.lock().move_slot(0, 1);
    eventually(async || !has_records().await).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_table_that_is_abandoned_while_no_controller_leads_goes_later() {
    let cluster = Switchboard::start(GRACE).await;
    let engine = &cluster.engines[1];
    let kept = engine.prepare_table(name("t"), spec(Duplicates::All)).await.unwrap();
    insert(kept.table(), &spread(1)).await.unwrap();
    let abandoned = engine.prepare_table(name("abandoned"), spec(Duplicates::All)).await.unwrap();
    let id = abandoned.table().id();
    cluster.state.lock().next_failure = Some(Error::internal("no leader answered"));
    drop(abandoned);
    eventually(async || engine.table_by_id(id).is_err()).await;
    engine.publish_table(kept, false).await.unwrap();
    assert_eq!(cluster.read().await, spread(1));
}
