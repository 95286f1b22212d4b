//! Random writes, deletes, flushes, compactions and restarts, against a plain model.

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use tickwell_model::TimeRange;
use tickwell_storage::{Engine, Table};

use crate::simulated_disk::SimulatedDisk;
use crate::support::*;

fn check(table: &Table, model: &Model, rng: &mut StdRng, span: i64, context: &str) {
    let (snapshot, from) = (table.snapshot().unwrap(), rng.random_range(-span..span));
    for time in [TimeRange::ALL, TimeRange::new(from, from + rng.random_range(0..span))] {
        let expected: Vec<Row> = model.rows.iter().filter(|row| time.contains(row.ts)).cloned().collect();
        for backwards in [false, true] {
            let found: Vec<Row> = scan(&snapshot, time, backwards).unwrap().into_iter().map(|(row, _)| row).collect();
            assert!(
                found == expected,
                "{context}: {time:?}, backwards {backwards}: {} rows for {}",
                found.len(),
                expected.len()
            );
        }
        let last: Vec<Row> =
            expected.chunk_by(|a, b| a.host == b.host).map(|rows| rows[rows.len() - 1].clone()).collect();
        assert_eq!(latest(&snapshot, time), last, "{context}: latest in {time:?}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn every_policy_reads_as_its_model() {
    for (seed, files) in trials(24) {
        let (mut rng, policy) = (StdRng::seed_from_u64(seed), POLICIES[seed as usize % 4]);
        let (folder, span) = (tempfile::tempdir().unwrap(), [20, 300, 5_000][rng.random_range(0..3)]);
        let (disk, block_rows) = (SimulatedDisk::new(folder.path()), [37, 600][rng.random_range(0..2)]);
        let open = || {
            let mut config = disk.config(folder.path());
            config.thresholds.block_rows = block_rows;
            config.background = seed % 5 == 0;
            Engine::open(config)
        };
        let mut engine = open().await.unwrap();
        let (mut table, mut model) =
            (engine.create_table(name("t"), with_files(spec(policy), files)).await.unwrap(), Model::new(policy));
        for step in 0..70 {
            let (from, count) = (rng.random_range(-span..span), [1, 5, 60, 700][rng.random_range(0..4)]);
            let times = from..from + rng.random_range(1..span);
            let mut rows = random_rows(&mut rng, count, times.clone());
            if rng.random_bool(0.2) {
                rows.iter_mut().zip(from..).for_each(|(row, ts)| (row.host, row.ts) = (Some("a".into()), ts));
            }
            let action = rng.random_range(0..40);
            match action {
                0..18 => {
                    insert(&table, &rows).await.unwrap();
                    model.insert(&rows);
                }
                18..23 => {
                    let doomed = |row: &Row| times.contains(&row.ts) && row.v.is_none_or(|v| v < 500.0);
                    let replacements = if action % 2 == 0 { &rows[..] } else { &[] };
                    replace(&table, doomed, replacements).await.unwrap();
                    model.replace(doomed, replacements);
                }
                23..30 => table.flush().await.unwrap(),
                30..34 => table.upkeep().await.unwrap(),
                34 => {
                    table.compact().await.unwrap();
                    assert_eq!(
                        table.stats().file_rows,
                        model.rows.len() as u64,
                        "seed {seed}: a compaction left spent rows"
                    );
                }
                35 => engine
                    .alter_table(&table, option("segment_duration", ["auto", "100ms", "1s"][step % 3]))
                    .await
                    .unwrap(),
                36 if step % 4 == 0 => {
                    table.truncate().await.unwrap();
                    model.rows.clear();
                }
                37 if files == HYBRID => {
                    let format = option("storage_format", ["hybrid", "columnar", "hybrid"][step % 3]);
                    let codec = option("compression", ["lz4", "snappy", "uncompressed", "zstd"][step % 4]);
                    engine.alter_table(&table, [format, codec].concat()).await.unwrap();
                }
                _ => {
                    drop((table, engine));
                    engine = open().await.unwrap();
                    table = engine.table(&name("t")).unwrap();
                }
            }
            // Reading sorts the memtable, so some writes must go unread.
            if rng.random_bool(0.6) {
                check(
                    &table,
                    &model,
                    &mut rng,
                    span,
                    &format!("seed {seed}, {policy:?}, step {step}, action {action}"),
                );
            }
        }
    }
}
