//! The tuned plan, the plain plan and the model agree, whatever has happened to a table.
//!
//! `TICKWELL_TEST_SEED` picks other histories and queries.

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use tickwell_model::Duplicates;

use crate::database::{AMPLE_MEMORY, Database, rows};
use crate::history::{Spread, Table, pick};
use crate::shapes;

const POLICIES: [Duplicates; 4] = [Duplicates::All, Duplicates::First, Duplicates::Last, Duplicates::LastNonNull];

/// Two tables and what was done to them.
struct Trial {
    database: Database,
    tables: [Table; 2],
    rng: StdRng,
    log: Vec<String>,
}

impl Trial {
    async fn new(case: u64, memory: usize, duplicates: Duplicates, spread: impl Fn(&mut StdRng) -> Spread) -> Self {
        let seed: u64 = std::env::var("TICKWELL_TEST_SEED").map_or(0, |seed| seed.parse().unwrap());
        let mut rng = StdRng::seed_from_u64(seed << 16 | case);
        let (database, spread) = (Database::new(memory).await, spread(&mut rng));
        let log = vec![format!("seed {seed}, case {case}, {duplicates:?}, {spread:?}")];
        let left = Table::create(&database, "m", duplicates, spread.clone()).await;
        let right = Table::create(&database, "q", pick(&mut rng, &POLICIES), spread).await;
        Self { database, tables: [left, right], rng, log }
    }

    async fn change(&mut self, max_rows: usize) {
        let table = &mut self.tables[usize::from(self.rng.random_bool(0.3))];
        self.log.push(table.change(&self.database, &mut self.rng, max_rows).await);
    }

    async fn restart(mut self) -> Self {
        self.log.push("restart".to_owned());
        Self { database: self.database.restart().await, ..self }
    }

    async fn ask(&mut self) {
        let query = shapes::random(&self.tables[0], &self.tables[1], &mut self.rng);
        let plan = self.database.plan(&query.sql, true).await;
        let context = || format!("{}\n{plan}\nafter:\n{}", query.sql, self.log.join("\n"));
        // DataFusion finds some conditions to be contradictions, and then reads nothing.
        assert!(
            plan.contains(query.operator) || plan.contains("EmptyRelation"),
            "no {} in {}",
            query.operator,
            context()
        );
        assert!(!plan.contains("FullScan"), "a full scan in {}", context());
        assert!(!plan.contains("ScalarSubqueryExec"), "a bound that does not prune in {}", context());
        let mut schemas = Vec::new();
        for tuned in [false, true] {
            let outcome = self.database.try_batches(&query.sql, tuned).await.map_err(|error| error.to_string());
            let outcome = outcome.and_then(|batches| {
                let fields = batches.iter().take(1).flat_map(|batch| batch.schema_ref().fields());
                schemas.push(fields.map(|field| (field.name().clone(), field.data_type().clone())).collect::<Vec<_>>());
                query.answer.check(rows(&batches))
            });
            outcome.unwrap_or_else(|why| panic!("tuned={tuned}: {why}\n{}", context()));
        }
        assert!(schemas.iter().any(Vec::is_empty) || schemas[0] == schemas[1], "{schemas:?} in {}", context());
    }
}

/// Few times, on both sides of 1970, so that rows often collide.
fn crowded(rng: &mut StdRng) -> Spread {
    let (reach, step_ms) = (pick(rng, &[5, 40, 300]), pick(rng, &[1000, 10_000, 420_000, 50_000_000]));
    Spread {
        steps: -reach..reach,
        step_ms,
        skew: 0.3,
        host_settles_zone: rng.random_bool(0.4),
        null_share: pick(rng, &[0.0, 0.1, 0.6]),
        odd_share: pick(rng, &[0.0, 0.05]),
    }
}

async fn small_histories(duplicates: Duplicates) {
    for case in 0..4 {
        let mut trial = Trial::new(case * 4 + duplicates as u64, AMPLE_MEMORY, duplicates, crowded).await;
        for step in 0..30 {
            for _ in 0..5 {
                trial.ask().await;
            }
            trial.change(150).await;
            if step % 11 == 10 {
                trial = trial.restart().await;
            }
        }
    }
}

/// Enough rows to be shared between threads, to span blocks, and to have more buckets than a unit may hold.
async fn large_history(case: u64, duplicates: Duplicates, skew: f64) {
    let spread = |_: &mut StdRng| Spread {
        steps: -150_000..250_000,
        step_ms: 1000,
        skew,
        host_settles_zone: skew > 0.0,
        null_share: 0.02,
        odd_share: 0.0001,
    };
    let mut trial = Trial::new(case, AMPLE_MEMORY, duplicates, spread).await;
    trial.tables[0].insert(&trial.database, &mut trial.rng, 250_000).await;
    trial.tables[1].insert(&trial.database, &mut trial.rng, 80_000).await;
    trial.database.run("FLUSH TABLE m").await;
    for _ in 0..3 {
        for _ in 0..10 {
            trial.ask().await;
        }
        trial.change(40_000).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn when_every_row_is_kept() {
    small_histories(Duplicates::All).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn when_the_first_row_wins() {
    small_histories(Duplicates::First).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn when_the_last_row_wins() {
    small_histories(Duplicates::Last).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn when_the_last_value_of_each_field_wins() {
    small_histories(Duplicates::LastNonNull).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn on_many_long_series() {
    large_history(100, Duplicates::All, 0.0).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn on_one_series_that_holds_most_rows() {
    large_history(101, Duplicates::Last, 0.9).await;
}
