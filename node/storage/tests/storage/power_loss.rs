//! The disk stops between any two system calls, during writes, flushes, compactions, DDL and recovery itself.

use std::sync::Arc;

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use tickwell_model::{Result, TableSpec};
use tickwell_storage::Engine;

use crate::simulated_disk::SimulatedDisk;
use crate::support::*;

/// Does something random to table `t`, and makes `model` what the table holds if that took effect.
pub async fn random_step(engine: &Arc<Engine>, model: &mut Model, rng: &mut StdRng) -> Result<()> {
    let table = engine.table(&name("t"))?;
    let count = [1, 20, 400][rng.random_range(0..3)];
    let (rows, from) = (random_rows(rng, count, 0..400), rng.random_range(0..400));
    match rng.random_range(0..20) {
        0..9 => {
            model.insert(&rows);
            insert(&table, &rows).await.map(drop)
        }
        9..11 => {
            let doomed = |row: &Row| (from..from + 150).contains(&row.ts);
            model.replace(doomed, &rows);
            replace(&table, doomed, &rows).await.map(drop)
        }
        11..15 => table.flush().await,
        15..17 => table.upkeep().await,
        17 => table.compact().await,
        18 => {
            model.rows.clear();
            table.truncate().await
        }
        _ => {
            model.replace(|_| true, &rows);
            let options = table.schema().options().clone();
            let new = engine.prepare_table(name("t"), TableSpec { options, ..spec(model.policy) }).await?;
            insert(new.table(), &rows).await?;
            engine.publish_table(new, true).await.map(drop)
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn acknowledged_writes_survive_and_the_rest_are_whole_or_absent() {
    let (mut unacknowledged_kept, mut unacknowledged_lost) = (0, 0);
    for (seed, files) in trials(24) {
        let (mut rng, policy) = (StdRng::seed_from_u64(seed), POLICIES[seed as usize % 4]);
        let folder = tempfile::tempdir().unwrap();
        let disk = SimulatedDisk::new(folder.path());
        let spec = with_files(sharded(policy, [1, 1, 3][seed as usize % 3]), files);
        Engine::open(disk.config(folder.path())).await.unwrap().create_table(name("t"), spec).await.unwrap();
        let (mut acknowledged, mut attempted) = (Model::new(policy), Model::new(policy));
        for crash in 0..40 {
            if rng.random_bool(0.2) {
                disk.stop_after(rng.random_range(0..40));
                drop(Engine::open(disk.config(folder.path())).await);
                disk.lose_power(&mut rng);
            }
            let context = format!("seed {seed}, {policy:?}, crash {crash}");
            let engine =
                Engine::open(disk.config(folder.path())).await.unwrap_or_else(|error| panic!("{context}: {error}"));
            let found =
                try_read(&engine.table(&name("t")).unwrap()).unwrap_or_else(|error| panic!("{context}: {error}"));
            assert!(
                found == acknowledged.rows || found == attempted.rows,
                "{context}: neither the old rows nor the new"
            );
            if acknowledged != attempted {
                *(if found == attempted.rows { &mut unacknowledged_kept } else { &mut unacknowledged_lost }) += 1;
            }
            // What a reader has seen must not vanish later either.
            (acknowledged.rows, attempted.rows) = (found.clone(), found);
            disk.stop_after(rng.random_range(0..250));
            while random_step(&engine, &mut attempted, &mut rng).await.is_ok() {
                acknowledged = attempted.clone();
            }
            assert!(disk.is_stopped(), "{context}: a step failed on a sound disk");
            drop(engine);
            if rng.random_bool(0.7) { disk.lose_power(&mut rng) } else { disk.resume() }
        }
    }
    assert!(unacknowledged_kept > 0 && unacknowledged_lost > 0, "the crashes missed one side of the commit point");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_failed_system_call_fails_one_operation_and_no_more() {
    for seed in 0..24 {
        let (mut rng, policy) = (StdRng::seed_from_u64(seed), POLICIES[seed as usize % 4]);
        let folder = tempfile::tempdir().unwrap();
        let disk = SimulatedDisk::new(folder.path());
        let engine = Engine::open(disk.config(folder.path())).await.unwrap();
        engine.create_table(name("t"), sharded(policy, [1, 1, 3][seed as usize % 3])).await.unwrap();
        let mut model = Model::new(policy);
        for step in 0..60 {
            let mut attempted = model.clone();
            disk.glitch_after(rng.random_range(0..40));
            if random_step(&engine, &mut attempted, &mut rng).await.is_ok() {
                model = attempted;
            }
            disk.resume();
            assert!(read(&engine.table(&name("t")).unwrap()) == model.rows, "seed {seed}, step {step}");
        }
        // Each journal and the log move on past their failed puts.
        let table = engine.table(&name("t")).unwrap();
        engine.alter_table(&table, option("comment", "sound")).await.unwrap();
        model.insert(&[row("z", 1, 1.0)]);
        insert(&table, &[row("z", 1, 1.0)]).await.unwrap();
        table.flush().await.unwrap();
        drop((table, engine));
        disk.lose_power(&mut rng);
        let engine = Engine::open(disk.config(folder.path())).await.unwrap();
        assert!(read(&engine.table(&name("t")).unwrap()) == model.rows, "seed {seed}, after a restart");
    }
}
