//! A damaged or missing object is named. It never makes an answer wrong.

use std::fs;
use std::path::Path;

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use tickwell_model::{Duplicates, ErrorKind, FileOptions, Result};
use tickwell_storage::Engine;

use crate::support::*;

/// A folder with a file, tombstones, journals of several entries, and unflushed records.
async fn populate(folder: &Path) -> Vec<Row> {
    populate_with(folder, FileOptions::default()).await
}

async fn populate_with(folder: &Path, files: FileOptions) -> Vec<Row> {
    let (engine, mut rng) = (Engine::open(config(folder)).await.unwrap(), StdRng::seed_from_u64(3));
    let table = engine.create_table(name("t"), with_files(spec(Duplicates::Last), files)).await.unwrap();
    insert(&table, &random_rows(&mut rng, 500, 0..999)).await.unwrap();
    table.flush().await.unwrap();
    replace(&table, |row| row.ts < 50, &[]).await.unwrap();
    table.flush().await.unwrap();
    for ts in 0..3 {
        insert(&table, &[row("late", ts, 1.0)]).await.unwrap();
    }
    read(&table)
}

async fn reopen_and_read(folder: &Path) -> Result<Vec<Row>> {
    let engine = Engine::open(config(folder)).await?;
    try_read(&*engine.table(&name("t"))?)
}

/// All but the first seal, which recovery no longer needs.
fn needed_objects(folder: &Path) -> Vec<std::path::PathBuf> {
    ["catalog/", "log/0/0000000001", "tables/"].iter().flat_map(|part| files_under(folder, part)).collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_changed_or_cut_object_is_named() {
    change_and_cut(FileOptions::default(), needed_objects).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_changed_or_cut_hybrid_file_is_named() {
    change_and_cut(HYBRID, |folder| files_under(folder, ".parquet")).await;
}

async fn change_and_cut(files: FileOptions, victims: fn(&Path) -> Vec<std::path::PathBuf>) {
    let (folder, mut rng) = (tempfile::tempdir().unwrap(), StdRng::seed_from_u64(4));
    let expected = populate_with(folder.path(), files).await;
    for path in victims(folder.path()) {
        let (sound, mut named) = (fs::read(&path).unwrap(), 0);
        for attempt in 0..40 {
            let (mut damaged, at) = (sound.clone(), rng.random_range(0..sound.len()));
            if attempt % 8 == 0 {
                damaged.truncate(at)
            } else {
                damaged[at] ^= 1 << rng.random_range(0..8)
            }
            fs::write(&path, damaged).unwrap();
            match reopen_and_read(folder.path()).await {
                // Some bytes of a Parquet file are only for other readers: its tags are also in its index.
                Ok(rows) => {
                    assert!(rows == expected && path.extension().is_some(), "byte {at} of {path:?} went unnoticed")
                }
                Err(error) => {
                    assert_eq!(error.kind(), ErrorKind::Corrupt, "{error}");
                    assert!(error.message().contains(path.to_str().unwrap()), "{path:?}: {error}");
                    named += 1;
                }
            }
        }
        assert!(named >= 30, "{path:?}");
        fs::write(&path, sound).unwrap();
    }
    assert_eq!(reopen_and_read(folder.path()).await.unwrap(), expected);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_missing_object_is_named_and_nothing_else_is_deleted() {
    let folder = tempfile::tempdir().unwrap();
    let expected = populate(folder.path()).await;
    // Nothing can know of the log's newest object but itself.
    let newest = files_under(folder.path(), "log/").pop().unwrap();
    for path in needed_objects(folder.path()).into_iter().filter(|path| *path != newest) {
        let sound = fs::read(&path).unwrap();
        fs::remove_file(&path).unwrap();
        let error = reopen_and_read(folder.path()).await.expect_err(path.to_str().unwrap());
        assert!(
            error.message().contains(path.to_str().unwrap()) && error.message().contains("missing"),
            "{path:?}: {error}"
        );
        fs::write(&path, sound).unwrap();
        assert_eq!(reopen_and_read(folder.path()).await.unwrap(), expected);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_missing_folder_is_not_taken_for_a_new_store() {
    let (folder, aside) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    let expected = populate(folder.path()).await;
    for part in ["catalog", "log", "tables"] {
        fs::rename(folder.path().join(part), aside.path().join(part)).unwrap();
        let error = reopen_and_read(folder.path()).await.unwrap_err();
        assert!(error.message().contains(part) && error.message().contains("missing"), "{error}");
        fs::rename(aside.path().join(part), folder.path().join(part)).unwrap();
    }
    assert_eq!(reopen_and_read(folder.path()).await.unwrap(), expected);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_newer_format_is_refused() {
    let folder = tempfile::tempdir().unwrap();
    populate(folder.path()).await;
    for part in ["catalog/", "log/", "manifest/"] {
        let path = files_under(folder.path(), part).pop().unwrap();
        let sound = fs::read(&path).unwrap();
        let mut newer = sound.clone();
        newer[sound.iter().position(|byte| *byte == b' ').unwrap() + 1] = b'9';
        fs::write(&path, newer).unwrap();
        let error = reopen_and_read(folder.path()).await.unwrap_err();
        assert!(error.message().contains("version 9, from a newer Tickwell"), "{error}");
        fs::write(&path, sound).unwrap();
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_data_file_with_a_newer_index_is_refused() {
    let folder = tempfile::tempdir().unwrap();
    populate(folder.path()).await;
    let path = files_under(folder.path(), ".parquet").pop().unwrap();
    let (mut file, start) = (fs::read(&path).unwrap(), b"tickwell-index 1");
    let tail = file.windows(start.len()).position(|bytes| bytes == start).unwrap();
    let sound_crc = crc32fast::hash(&file[tail..]).to_string();
    file[tail + start.len() - 1] = b'9';
    for path in files_under(folder.path(), "manifest/") {
        let entry = fs::read_to_string(&path).unwrap();
        let body = entry.split_once('\n').unwrap().1.replace(&sound_crc, &crc32fast::hash(&file[tail..]).to_string());
        fs::write(path, format!("tickwell-manifest 1 {:08x}\n{body}", crc32fast::hash(body.as_bytes()))).unwrap();
    }
    fs::write(&path, file).unwrap();
    let error = reopen_and_read(folder.path()).await.unwrap_err();
    assert!(error.message().contains("index format version 9, from a newer Tickwell"), "{error}");
    assert!(error.message().contains(path.to_str().unwrap()), "{error}");
}

/// Believing these would silently leave rows out.
#[tokio::test(flavor = "multi_thread")]
async fn shards_or_a_log_group_that_a_table_cannot_have_are_refused() {
    for (from, to) in [("shards\":1", "shards\":8"), ("log_group\":0", "log_group\":3")] {
        let folder = tempfile::tempdir().unwrap();
        populate(folder.path()).await;
        for path in files_under(folder.path(), "catalog/") {
            let body = fs::read_to_string(&path).unwrap().split_once('\n').unwrap().1.replace(from, to);
            fs::write(path, format!("tickwell-catalog 1 {:08x}\n{body}", crc32fast::hash(body.as_bytes()))).unwrap();
        }
        let error = reopen_and_read(folder.path()).await.unwrap_err();
        assert!(error.message().contains("that it cannot have"), "{error}");
    }
}
