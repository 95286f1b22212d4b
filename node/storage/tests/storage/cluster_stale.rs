//! A node that lags behind the cluster, for a pause or a lost message, harms no data and fails no other's request.

use std::time::Duration;

use arrow::datatypes::DataType;
use tickwell_model::*;

use crate::flaky_bucket::Fault;
use crate::support::*;
use crate::switchboard::*;

#[tokio::test(flavor = "multi_thread")]
async fn an_owner_whose_failed_put_was_trimmed_away_acknowledges_nothing_in_its_place() {
    let cluster = with_table(None).await;
    insert(&cluster.table(0), &spread(1)).await.unwrap();
    cluster.bucket.fail_next_put("log/", Fault::Late);
    cluster.table(0).flush().await.unwrap();
    cluster.state.lock().freeze_view(0);
    (0..SLOTS).for_each(|slot| cluster.state.lock().move_slot(slot, 1));
    insert(&cluster.table(1), &spread(2)).await.unwrap();
    cluster.table(1).flush().await.unwrap();
    eventually(async || cluster.bucket.keys("log/0/0000000001/").await.len() == 1).await;

    let thaw = || cluster.state.lock().thaw_view(0);
    cluster.helped_once_refused(insert(&cluster.table(0), &spread(3)), thaw).await.unwrap();
    thaw();
    // A frozen view keeps its lease, so the old owner may have taken the log back. Only a new one tells what is stored.
    cluster.state.lock().move_slot(0, 2);
    assert_eq!(cluster.read().await, sorted([1, 2, 3].map(spread).concat()));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_takeover_that_is_overtaken_reports_no_damage_and_does_no_harm() {
    let cluster = with_table(None).await;
    insert(&cluster.table(0), &spread(1)).await.unwrap();
    cluster.table(0).flush().await.unwrap();
    cluster.state.lock().move_slot(0, 1);
    let (table, pause) = (cluster.table(1), cluster.bucket.pause_next_get("tables/"));
    let overtake = async {
        pause.wait().await;
        cluster.state.lock().move_slot(0, 2);
        insert(&cluster.table(2), &spread(2)).await.unwrap();
        cluster.table(2).flush().await.unwrap();
        pause.wait().await;
    };
    let cut = tokio::join!(table.cut(), overtake).0.unwrap();
    assert_eq!(cluster.read_at(&cut).await, sorted([1, 2].map(spread).concat()));
    // The late one has fenced its successor's manifest on its way out.
    insert(&table, &spread(3)).await.unwrap();
    table.flush().await.unwrap();
    assert_eq!(cluster.read().await, sorted([1, 2, 3].map(spread).concat()));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_table_that_is_dropped_during_a_takeover_does_not_read_as_empty() {
    let cluster = with_table(None).await;
    insert(&cluster.table(0), &spread(1)).await.unwrap();
    cluster.state.lock().unannounced = true;
    cluster.state.lock().move_slot(0, 1);
    cluster.engines[0].drop_table(&cluster.table(0)).await.unwrap();
    assert_eq!(cluster.table(2).cut().await.unwrap_err().kind(), ErrorKind::NotFound);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_exclusive_write_knows_every_column_that_has_been_written() {
    let cluster = with_table(None).await;
    cluster.state.lock().unannounced = true;
    let added = Alteration::AddColumn(ColumnSpec::new("added", DataType::Int64));
    cluster.engines[0].alter_table(&cluster.table(0), vec![added]).await.unwrap();
    insert(&cluster.table(0), &spread(1)).await.unwrap();
    let table = cluster.table(2);
    assert!(table.schema().position("added").is_err());
    let _write = table.write_exclusive().await;
    table.schema().position("added").unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_holder_that_missed_a_longer_ttl_expires_nothing() {
    let cluster = with_table(None).await;
    insert(&cluster.table(0), &spread(1)).await.unwrap();
    cluster.table(0).flush().await.unwrap();
    cluster.engines[0].alter_table(&cluster.table(0), option("ttl", "1d")).await.unwrap();
    cluster.state.lock().unannounced = true;
    cluster.engines[0].alter_table(&cluster.table(0), option("ttl", "none")).await.unwrap();
    let catch_up = || {
        tokio::task::block_in_place(|| cluster.engines.iter().for_each(|engine| engine.refresh_catalog().unwrap()));
    };
    cluster.helped_once_refused(cluster.table(1).upkeep(), catch_up).await.unwrap();
    catch_up();
    assert_eq!(cluster.read().await, spread(1));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_writer_that_waits_for_memory_is_not_failed_by_a_shard_that_has_moved() {
    let cluster = with_table(None).await;
    insert(&cluster.table(0), &spread(1)).await.unwrap();
    cluster.table(0).flush().await.unwrap();
    insert(&cluster.table(0), &spread(2)).await.unwrap();
    cluster.read().await;
    cluster.state.lock().move_slot(1, 2);
    cluster.read().await;

    let memory = cluster.engines[1].memory();
    let mut taken = memory.reserve(MemoryUse::Writes);
    taken.grow(memory.ceiling(MemoryUse::Writes) + 1);
    let (table, rows) = (cluster.table(1), spread(3));
    let free = async {
        tokio::time::sleep(Duration::from_millis(200)).await;
        drop(taken);
    };
    tokio::join!(insert(&table, &rows), free).0.unwrap();
    assert_eq!(cluster.read().await, sorted([1, 2, 3].map(spread).concat()));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_write_whose_first_copy_went_unanswered_is_never_called_failed() {
    let cluster = with_table(None).await;
    cluster.state.lock().replies_to_lose = 1;
    cluster.state.lock().next_failure = Some(Error::new(ErrorKind::OutOfMemory, "out of memory"));
    let error = insert(&cluster.table(1), &spread(1)).await.unwrap_err();
    assert!(error.kind() == ErrorKind::TimedOut && error.message().contains("may or may not be stored"), "{error}");
    assert_eq!(cluster.read().await, spread(1));
}
