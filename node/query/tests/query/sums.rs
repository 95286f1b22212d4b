//! A sum of integers is exact or an error, in every tuned operator, however large its parts are on the way.

use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, RecordBatch, TimestampMillisecondArray};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use crate::answer::{Row, Value};
use crate::database::{AMPLE_MEMORY, Database, rows};
use crate::history::pick;

/// Values that are often huge. Most lists undo each value soon after, so that their sums fit, at least in the end.
fn random_values(rng: &mut StdRng) -> Vec<i64> {
    let (count, stretch) = (pick(rng, &[3, 40, 20_000]), pick(rng, &[1, 1, 4, 20_000]));
    let limit = pick(rng, &[1 << 20, 1 << 50, 1 << 62, i64::MAX]);
    let least = pick(rng, &[0, -limit]);
    let values: Vec<_> = (0..count).map(|_| rng.random_range(least..=limit)).collect();
    if rng.random_bool(0.3) {
        return values;
    }
    values.chunks(stretch).flat_map(|part| part.iter().copied().chain(part.iter().map(|value| 1 - value))).collect()
}

/// Checks the query's one column against `exact`, and says whether that fits.
async fn check(database: &Database, sql: &str, operator: &str, exact: &[i128]) -> bool {
    assert!(database.plan(sql, true).await.contains(operator), "no {operator} for {sql}");
    let fitting: Option<Vec<Row>> = exact.iter().map(|sum| Some(vec![i64::try_from(*sum).ok()?.into()])).collect();
    match (database.try_batches(sql, true).await, &fitting) {
        (Ok(batches), Some(expected)) => assert!(rows(&batches) == *expected, "wrong sums from {sql}"),
        (Err(error), None) => assert!(error.message().contains("overflow"), "{sql}: {error}"),
        (outcome, _) => panic!("{sql} gave the error {:?}; fits: {}", outcome.err(), fitting.is_some()),
    }
    fitting.is_some()
}

#[tokio::test(flavor = "multi_thread")]
async fn signed_sums_are_exact_or_fail() {
    let seed = std::env::var("TICKWELL_TEST_SEED").map_or(0, |seed| seed.parse().unwrap());
    let (database, mut rng) = (Database::new(AMPLE_MEMORY).await, StdRng::seed_from_u64(seed));
    database.run("CREATE TABLE m (ts TIMESTAMP NOT NULL, n BIGINT, TIMESTAMP KEY(ts))").await;
    let mut outcomes = Vec::new();
    for _ in 0..40 {
        let values = random_values(&mut rng);
        let times: ArrayRef = Arc::new(TimestampMillisecondArray::from_iter_values(0..values.len() as i64));
        let columns = [("ts", times), ("n", Arc::new(Int64Array::from(values.clone())))];
        database.run("TRUNCATE TABLE m").await;
        database.insert("m", RecordBatch::try_from_iter(columns).unwrap()).await;

        let sum = |values: &[i64]| values.iter().map(|value| i128::from(*value)).sum::<i128>();
        let running = values.iter().scan(0, |total, value| {
            *total += i128::from(*value);
            Some(*total)
        });
        let cases = [
            ("SELECT sum(n) FROM m", "SeriesAggregate", vec![sum(&values)]),
            (
                "SELECT sum(n) FROM m GROUP BY date_trunc('second', ts) ORDER BY date_trunc('second', ts)",
                "SeriesAggregate",
                values.chunks(1000).map(sum).collect(),
            ),
            ("SELECT sum(n) OVER (ORDER BY ts) FROM m ORDER BY ts", "SeriesWindow", running.collect()),
            (
                "SELECT sum(n) OVER (ORDER BY ts ROWS 7 PRECEDING) FROM m ORDER BY ts",
                "SeriesWindow",
                (0..values.len()).map(|row| sum(&values[row.saturating_sub(7)..=row])).collect(),
            ),
            (
                "SELECT sum(r.n) FROM m l ASOF JOIN m r MATCH_CONDITION (l.ts >= r.ts)",
                "SeriesAsofAggregate",
                vec![sum(&values)],
            ),
        ];
        for (sql, operator, exact) in cases {
            outcomes.push(check(&database, sql, operator, &exact).await);
        }
    }
    assert!(outcomes.contains(&true) && outcomes.contains(&false));
}

#[tokio::test(flavor = "multi_thread")]
async fn sums_reach_the_very_ends_of_their_types() {
    let database = Database::new(AMPLE_MEMORY).await;
    let ends = [("BIGINT", i128::from(i64::MAX), 1), ("BIGINT", i64::MIN.into(), -1), ("UINT64", u64::MAX.into(), 1)];
    for (kind, end, step) in ends {
        database
            .run(&format!(
                "DROP TABLE IF EXISTS m; CREATE TABLE m (ts TIMESTAMP NOT NULL, n {kind}, TIMESTAMP KEY(ts));
                 INSERT INTO m SELECT value, {step} FROM range(100); INSERT INTO m VALUES (100, NULL), (101, {})",
                end - 100 * step
            ))
            .await;
        let queries = [
            "SELECT CAST(sum(n) AS STRING) FROM m",
            "SELECT CAST(max(s) AS STRING) FROM (SELECT sum(n) OVER () AS s FROM m)",
            "SELECT CAST(sum(r.n) AS STRING) FROM m l ASOF JOIN m r MATCH_CONDITION (l.ts >= r.ts)",
        ];
        for sql in queries {
            assert_eq!(database.run(sql).await, [[Value::Text(end.to_string())]], "{kind}: {sql}");
        }
        database.run(&format!("INSERT INTO m VALUES (102, {step})")).await;
        for sql in queries {
            let error = database.try_batches(sql, true).await.expect_err(sql);
            assert!(error.message().contains("overflow"), "{kind}: {sql}: {error}");
        }
    }
}
