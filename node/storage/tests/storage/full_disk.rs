use rand::SeedableRng;
use rand::rngs::StdRng;
use tickwell_model::{Duplicates, ErrorKind};
use tickwell_storage::Engine;

use crate::simulated_disk::SimulatedDisk;
use crate::support::*;

#[tokio::test(flavor = "multi_thread")]
async fn a_full_disk_refuses_writes_serves_reads_and_recovers() {
    let (folder, mut rng) = (tempfile::tempdir().unwrap(), StdRng::seed_from_u64(1));
    let disk = SimulatedDisk::new(folder.path());
    let engine = Engine::open(disk.config(folder.path())).await.unwrap();
    let table = engine.create_table(name("t"), spec(Duplicates::All)).await.unwrap();
    let (mut model, small, large) =
        (Model::new(Duplicates::All), random_rows(&mut rng, 10, 0..99), random_rows(&mut rng, 900, 0..99));
    for rows in [&large, &small] {
        insert(&table, rows).await.unwrap();
        model.insert(rows);
    }
    disk.set_free_bytes(Some(100));
    for refused in [insert(&table, &small).await.map(drop), insert(&table, &large).await.map(drop), table.flush().await]
    {
        assert_eq!(refused.unwrap_err().kind(), ErrorKind::DiskFull);
    }
    assert_eq!(read(&table), model.rows);

    engine.close().await.unwrap();
    let engine = Engine::open(disk.config(folder.path())).await.unwrap();
    let table = engine.table(&name("t")).unwrap();
    assert_eq!(read(&table), model.rows);
    assert!(insert(&table, &small).await.unwrap_err().message().contains("the disk is full"));

    disk.set_free_bytes(None);
    insert(&table, &small).await.unwrap();
    model.insert(&small);
    table.compact().await.unwrap();
    assert_eq!(read(&table), model.rows);
}

#[tokio::test(flavor = "multi_thread")]
async fn truncate_and_drop_free_space_on_a_full_disk() {
    let (folder, mut rng) = (tempfile::tempdir().unwrap(), StdRng::seed_from_u64(2));
    let disk = SimulatedDisk::new(folder.path());
    let engine = Engine::open(disk.config(folder.path())).await.unwrap();
    let kept = engine.create_table(name("kept"), spec(Duplicates::All)).await.unwrap();
    for truncate in [true, false] {
        disk.set_free_bytes(None);
        let table = engine.create_table(name(&format!("big_{truncate}")), spec(Duplicates::All)).await.unwrap();
        insert(&table, &random_rows(&mut rng, 5_000, 0..9_999)).await.unwrap();
        disk.set_free_bytes(Some(0));
        assert_eq!(insert(&kept, &[row("a", 1, 1.0)]).await.unwrap_err().kind(), ErrorKind::DiskFull);
        if truncate { table.truncate().await } else { engine.drop_table(&table).await }.unwrap();
        insert(&kept, &[row("a", 1, 1.0)]).await.unwrap();
    }
    assert_eq!(read(&kept).len(), 2);
}
