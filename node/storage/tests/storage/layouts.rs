//! Tables in a database that has partitions.

use std::path::Path;
use std::sync::Arc;

use rand::SeedableRng;
use rand::rngs::StdRng;
use tickwell_model::*;
use tickwell_storage::{Engine, Table};

use crate::support::*;

fn ranges(bounds: &[i64]) -> Vec<Level> {
    vec![Level { rule: Rule::Range(bounds.iter().copied().map(Key::Number).collect()), type_name: "TIMESTAMP".into() }]
}

async fn create(engine: &Engine, bounds: &[i64], shards: u32) -> Arc<Table> {
    let options = DatabaseOptions { levels: ranges(bounds), ..DatabaseOptions::default() };
    engine.create_database_with("ranged", Some(options)).await.unwrap();
    let (mut spec, by) = (spec(Duplicates::All), vec!["ts".to_owned()]);
    spec.options.partitioning = Some(Partitioning::new(PartitionMethod::Key, by.clone(), shards));
    spec.options.layout =
        Some(Layout { partition_columns: by, levels: ranges(bounds), arrival_order: true, ..Layout::default() });
    engine.create_table(TableName::new("ranged", "t"), spec).await.unwrap()
}

fn catalog_version(folder: &Path) -> String {
    let newest = std::fs::read_to_string(files_under(folder, "catalog/").pop().unwrap()).unwrap();
    newest.split(' ').nth(1).unwrap().to_owned()
}

#[tokio::test(flavor = "multi_thread")]
async fn row_ids_give_the_order_of_arrival_in_each_partition() {
    let (folder, mut rng, mut written) = (tempfile::tempdir().unwrap(), StdRng::seed_from_u64(5), Vec::new());
    let mut engine = Engine::open(tiny(config(folder.path()))).await.unwrap();
    create(&engine, &[0, 10, 20, 30], 2).await;
    for (step, count) in [3, 40, 2_000, 1, 120, 700, 9, 60].into_iter().enumerate() {
        let table = engine.table(&TableName::new("ranged", "t")).unwrap();
        let rows = random_rows(&mut rng, count, 0..30);
        insert(&table, &rows).await.unwrap();
        written.extend(rows);
        if step % 3 == 1 {
            replace(&table, |row| row.ts == 7, &[]).await.unwrap();
            written.retain(|row| row.ts != 7);
        }
        if step == 5 {
            table.compact().await.unwrap();
        }
        let mut found = scan(&table.snapshot().unwrap(), TimeRange::ALL, false).unwrap();
        found.sort_by_key(|(row, id)| (row.ts / 10, *id));
        written.sort_by_key(|row| row.ts / 10);
        assert!(found.into_iter().map(|(row, _)| row).eq(written.iter().cloned()), "after step {step}");
        drop((table, engine));
        engine = Engine::open(tiny(config(folder.path()))).await.unwrap();
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_row_outside_every_partition_is_counted_and_no_update_loses_one() {
    let folder = tempfile::tempdir().unwrap();
    let engine = Engine::open(config(folder.path())).await.unwrap();
    let table = create(&engine, &[0, 10], 1).await;
    let report = insert(&table, &[row("a", 1, 1.0), row("a", 10, 2.0), row("a", -1, 3.0)]).await.unwrap();
    assert_eq!(report.inserted, 1);
    assert_eq!(report.warnings, ["2 rows were not stored: outside every partition of the database"]);
    let error = replace(&table, |_| true, &[row("a", 10, 1.0)]).await.unwrap_err();
    assert!(error.message().contains("outside every partition"), "{error}");

    let extend = |options: &mut DatabaseOptions| {
        options.levels = ranges(&[0, 10, 20]);
        Ok(())
    };
    engine.alter_database("ranged", extend).await.unwrap();
    insert(&table, &[row("a", 10, 2.0)]).await.unwrap();
    assert_eq!(read(&table), [row("a", 1, 1.0), row("a", 10, 2.0)]);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_catalog_keeps_its_older_version_until_a_script_stores_something() {
    let (folder, engine, _) = fresh(Duplicates::All).await;
    assert_eq!(catalog_version(folder.path()), "2");
    create(&engine, &[0, 10], 1).await;
    assert_eq!(catalog_version(folder.path()), "3");
}
