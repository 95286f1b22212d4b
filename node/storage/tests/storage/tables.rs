use arrow::array::{Array, AsArray};
use arrow::datatypes::DataType;
use tickwell_model::{Alteration, ColumnSpec, Duplicates, ErrorKind, TableName, TimeRange};
use tickwell_storage::Engine;

use crate::support::*;

#[tokio::test(flavor = "multi_thread")]
async fn a_folder_has_one_engine_at_a_time() {
    let (folder, engine, _) = fresh(Duplicates::All).await;
    let error = Engine::open(config(folder.path())).await.unwrap_err();
    assert!(error.message().contains("in use by another Tickwell process"), "{error}");
    engine.close().await.unwrap();
    assert_eq!(Engine::open(config(folder.path())).await.unwrap().tables().len(), 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_column_dropped_and_added_again_starts_empty_and_a_renamed_one_keeps_its_values() {
    let (folder, engine, table) = fresh(Duplicates::All).await;
    let noted = |ts| Row { note: Some("kept".into()), ..row("a", ts, 1.0) };
    insert(&table, &[noted(1)]).await.unwrap();
    table.flush().await.unwrap();
    insert(&table, &[noted(2)]).await.unwrap();
    let rename = |from: &str, to: &str| Alteration::RenameColumn { from: from.into(), to: to.into() };
    let changes = vec![
        rename("note", "was"),
        Alteration::DropColumn("v".into()),
        Alteration::AddColumn(ColumnSpec::new("v", DataType::Float64)),
    ];
    engine.alter_table(&table, changes).await.unwrap();
    table.compact().await.unwrap();
    engine.alter_table(&table, vec![rename("was", "note")]).await.unwrap();
    insert(&table, &[noted(3)]).await.unwrap();
    drop(engine);
    let engine = Engine::open(config(folder.path())).await.unwrap();
    assert_eq!(
        read(&engine.table(&name("T")).unwrap()),
        [Row { v: None, ..noted(1) }, Row { v: None, ..noted(2) }, noted(3)]
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn an_added_tag_has_its_default_in_older_rows() {
    let (_folder, engine, table) = fresh(Duplicates::Last).await;
    insert(&table, &[row("a", 1, 1.0)]).await.unwrap();
    table.flush().await.unwrap();
    insert(&table, &[row("a", 1, 2.0)]).await.unwrap();
    let rack = ColumnSpec { backfill: Some("r0".into()), ..ColumnSpec::tag("rack", DataType::Utf8) };
    engine.alter_table(&table, vec![Alteration::AddColumn(rack)]).await.unwrap();
    insert(&table, &[row("a", 1, 3.0)]).await.unwrap();
    for _ in 0..2 {
        assert_eq!(read(&table), [row("a", 1, 3.0), row("a", 1, 2.0)]);
        let snapshot = table.snapshot().unwrap();
        let set = snapshot.series(TimeRange::ALL).unwrap();
        let racks = set.tag(id(&snapshot, "rack")).unwrap().as_string::<i32>();
        assert!(racks.is_null(0) && racks.value(1) == "r0");
        table.compact().await.unwrap();
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_dropped_table_leaves_nothing_and_its_name_starts_afresh() {
    let (folder, engine, table) = fresh(Duplicates::All).await;
    insert(&table, &[row("a", 1, 1.0)]).await.unwrap();
    table.flush().await.unwrap();
    insert(&table, &[row("a", 2, 1.0)]).await.unwrap();
    engine.drop_table(&table).await.unwrap();
    assert_eq!(files_under(folder.path(), "tables/").len(), 0);
    assert_eq!(insert(&table, &[row("a", 3, 1.0)]).await.unwrap_err().kind(), ErrorKind::NotFound);
    engine.create_table(name("t"), spec(Duplicates::All)).await.unwrap();
    drop(engine);
    assert_eq!(read(&Engine::open(config(folder.path())).await.unwrap().table(&name("t")).unwrap()), []);
}

#[tokio::test(flavor = "multi_thread")]
async fn names_resolve_without_case_and_a_database_in_use_is_kept() {
    let (_folder, engine, _) = fresh(Duplicates::All).await;
    engine.create_database("Plant").await.unwrap();
    engine.create_table(TableName::new("plant", "Pumps"), spec(Duplicates::All)).await.unwrap();
    assert_eq!(engine.table(&TableName::new("PLANT", "pumps")).unwrap().name(), TableName::new("Plant", "Pumps"));
    assert_eq!(
        engine.create_table(TableName::new("Plant", "PUMPS"), spec(Duplicates::All)).await.unwrap_err().kind(),
        ErrorKind::AlreadyExists
    );
    assert!(engine.table(&TableName::new("Plant", "pump")).unwrap_err().message().ends_with("did you mean 'Pumps'?"));
    assert!(engine.drop_database("plant", false).await.unwrap_err().message().contains("CASCADE"));
    engine.drop_database("plant", true).await.unwrap();
    assert_eq!((engine.databases(), engine.tables().len()), (vec!["public".to_owned()], 1));
}

#[tokio::test(flavor = "multi_thread")]
async fn other_peoples_files_in_the_folder_are_left_alone() {
    let (folder, engine, table) = fresh(Duplicates::All).await;
    let data = format!("tables/{}/0/data/mine.parquet", table.id());
    let paths = ["tmp/notes.txt", "tables/7/report.csv", "log/app.log", "catalog/index.html", &data]
        .map(|path| folder.path().join(path));
    for path in &paths {
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(path, "mine").unwrap();
    }
    drop(engine);
    Engine::open(config(folder.path())).await.unwrap();
    assert!(paths.iter().all(|path| path.exists()));
}
