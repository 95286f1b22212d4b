//! A bucket has no lock, and a put's outcome can be unknown.

use std::sync::Arc;

use object_store::ObjectStoreExt;
use rand::SeedableRng;
use rand::rngs::StdRng;
use tempfile::TempDir;
use tickwell_model::{Duplicates, ErrorKind};
use tickwell_storage::{Engine, EngineConfig};

use crate::flaky_bucket::{Fault, FlakyBucket};
use crate::power_loss::random_step;
use crate::support::*;

async fn open(bucket: &Arc<FlakyBucket>) -> (Arc<Engine>, TempDir) {
    let folder = tempfile::tempdir().unwrap();
    (
        Engine::open(EngineConfig { bucket: Some(Arc::clone(bucket) as _), ..tiny(config(folder.path())) })
            .await
            .unwrap(),
        folder,
    )
}

#[tokio::test(flavor = "multi_thread")]
async fn the_bucket_alone_holds_the_data() {
    for policy in POLICIES {
        let (bucket, mut rng, mut model) =
            (FlakyBucket::new(), StdRng::seed_from_u64(policy as u64), Model::new(policy));
        open(&bucket).await.0.create_table(name("t"), spec(policy)).await.unwrap();
        for _ in 0..10 {
            let (engine, _folder) = open(&bucket).await;
            assert!(read(&engine.table(&name("t")).unwrap()) == model.rows);
            for _ in 0..12 {
                random_step(&engine, &mut model, &mut rng).await.unwrap();
            }
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_replaced_owner_can_change_nothing_even_after_the_log_is_trimmed() {
    let bucket = FlakyBucket::new();
    let (old, _old_folder) = open(&bucket).await;
    let paused = old.create_table(name("t"), spec(Duplicates::All)).await.unwrap();
    insert(&paused, &[row("a", 1, 1.0)]).await.unwrap();

    let (new, _new_folder) = open(&bucket).await;
    let table = new.table(&name("t")).unwrap();
    for ts in 2..40 {
        insert(&table, &[row("a", ts, 1.0)]).await.unwrap();
        table.flush().await.unwrap();
    }
    let attempts = [
        insert(&paused, &[row("lost", 0, 0.0)]).await.map(drop),
        paused.flush().await,
        paused.truncate().await,
        old.drop_table(&paused).await,
    ];
    for refused in attempts {
        assert_eq!(refused.unwrap_err().kind(), ErrorKind::Unavailable);
    }
    drop((table, new));
    assert_eq!(
        read(&open(&bucket).await.0.table(&name("t")).unwrap()),
        (1..40).map(|ts| row("a", ts, 1.0)).collect::<Vec<_>>()
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_replaced_owner_cannot_write_where_its_failed_put_was_trimmed_away() {
    let bucket = FlakyBucket::new();
    let (old, _old_folder) = open(&bucket).await;
    let paused = old.create_table(name("t"), spec(Duplicates::All)).await.unwrap();
    bucket.fail_next_put("log", Fault::Late);
    insert(&paused, &[row("a", 1, 1.0)]).await.unwrap_err();

    let (new, _new_folder) = open(&bucket).await;
    new.table(&name("t")).unwrap().flush().await.unwrap();
    eventually(async || bucket.keys("log/0/0000000001/").await.len() == 1).await;
    for _ in 0..2 {
        assert_eq!(insert(&paused, &[row("lost", 0, 0.0)]).await.unwrap_err().kind(), ErrorKind::Unavailable);
    }
    assert_eq!(read(&open(&bucket).await.0.table(&name("t")).unwrap()), [row("a", 1, 1.0)]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_put_with_an_unknown_outcome_reads_the_same_before_and_after_a_restart() {
    for (fault, acknowledged, stored) in
        [(Fault::Refused, false, 2), (Fault::ReplyLost, true, 3), (Fault::Late, false, 3)]
    {
        let bucket = FlakyBucket::new();
        let (engine, _folder) = open(&bucket).await;
        let table = engine.create_table(name("t"), spec(Duplicates::All)).await.unwrap();
        insert(&table, &[row("a", 1, 1.0)]).await.unwrap();
        bucket.fail_next_put("log", fault);
        assert_eq!(insert(&table, &[row("a", 2, 2.0)]).await.is_ok(), acknowledged, "{fault:?}");
        insert(&table, &[row("a", 3, 3.0)]).await.unwrap();
        let before = read(&table);
        assert_eq!(before.len(), stored, "{fault:?}");

        bucket.fail_next_put("catalog", fault);
        assert_eq!(engine.create_database("first").await.is_ok(), acknowledged, "{fault:?}");
        engine.create_database("second").await.unwrap();
        bucket.fail_next_put(format!("tables/{}/0/manifest", table.id()).leak(), fault);
        assert_eq!(table.flush().await.is_ok(), acknowledged, "{fault:?}");
        table.flush().await.unwrap();

        let (reopened, _folder) = open(&bucket).await;
        assert_eq!(read(&reopened.table(&name("t")).unwrap()), before, "{fault:?}");
        assert_eq!(reopened.databases(), engine.databases(), "{fault:?}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_update_that_failed_cannot_take_effect_under_the_next() {
    for truncate in [false, true] {
        let bucket = FlakyBucket::new();
        let (engine, _folder) = open(&bucket).await;
        let table = engine.create_table(name("t"), spec(Duplicates::All)).await.unwrap();
        insert(&table, &[row("a", 1, 1.0)]).await.unwrap();
        bucket.fail_next_put("log", Fault::Late);
        replace(&table, |_| true, &[row("a", 1, 2.0)]).await.unwrap_err();
        let updated = [row("a", 1, 3.0)];
        if truncate { table.truncate().await } else { replace(&table, |_| true, &updated).await.map(drop) }.unwrap();
        assert_eq!(read(&table), if truncate { &[][..] } else { &updated });
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_newer_catalog_is_refused_before_its_owner_is_fenced() {
    let bucket = FlakyBucket::new();
    let (engine, _folder) = open(&bucket).await;
    let table = engine.create_table(name("t"), spec(Duplicates::All)).await.unwrap();
    bucket.put(&format!("catalog/{:020}", 99).into(), "tickwell-catalog 99 00000000\n".into()).await.unwrap();
    let folder = tempfile::tempdir().unwrap();
    let older = EngineConfig { bucket: Some(Arc::clone(&bucket) as _), ..config(folder.path()) };
    assert!(Engine::open(older).await.unwrap_err().message().contains("from a newer Tickwell"));
    insert(&table, &[row("a", 1, 1.0)]).await.unwrap();
}
