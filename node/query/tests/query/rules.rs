//! What each rule prunes, as `EXPLAIN` shows it, and the cases that random queries do not reach.

use crate::answer::{Row, Value};
use crate::database::{AMPLE_MEMORY, Database, rows};

const SAMPLE: &str = "
    CREATE TABLE m (host STRING TAG, ts TIMESTAMP NOT NULL, v DOUBLE, n BIGINT, TIMESTAMP KEY(ts));
    INSERT INTO m VALUES ('1', 0, 1, 0), ('1', 60000, 2, 5), ('2', 0, 3, 2), ('2', 120000, 4, 1)";

async fn database(setup: &str) -> Database {
    let database = Database::new(AMPLE_MEMORY).await;
    database.run(setup).await;
    database
}

fn ints<const N: usize>(rows: &[[i64; N]]) -> Vec<Row> {
    rows.iter().map(|row| row.map(Value::from).to_vec()).collect()
}

/// The rows, in an order that the query fixes, once both plans have given the same.
async fn agreed(database: &Database, sql: &str) -> Vec<Row> {
    let tuned = database.run(sql).await;
    assert_eq!(tuned, rows(&database.batches(sql, false).await), "{sql}");
    tuned
}

#[tokio::test(flavor = "multi_thread")]
async fn explain_shows_what_is_pruned_and_no_needless_operator() {
    let database = database(SAMPLE).await;
    let minute = "date_bin(INTERVAL '1 minute', ts)";
    let cases = [
        ("SELECT v FROM m WHERE host = '1'".to_owned(), "series=[host = "),
        ("SELECT v FROM m WHERE ts >= '1970-01-01 00:01:00'".to_owned(), "time=[1970-01-01T00:01:00..]"),
        ("SELECT v FROM m WHERE ts < now() - INTERVAL '1 day'".to_owned(), "time=[..2"),
        ("SELECT v FROM m WHERE n > 1".to_owned(), "filter=[n > "),
        ("SELECT ts FROM m WHERE host = '1' ORDER BY ts LIMIT 3".to_owned(), "limit=3"),
        ("SELECT host, ts FROM m ORDER BY host DESC, ts".to_owned(), "order=[host DESC"),
        ("SELECT host, last_value(v ORDER BY ts) FROM m GROUP BY host ORDER BY host".to_owned(), "read=latest"),
        ("SELECT host, min(ts), max(ts) FROM m GROUP BY host".to_owned(), "read=ends"),
        ("SELECT min(ts), max(ts), count(*) FROM m".to_owned(), "read=span"),
        (
            "SELECT sum(v) FROM m WHERE ts >= (SELECT max(ts) FROM m) - INTERVAL '1 minute'".to_owned(),
            "time=[1970-01-01T00:01:00..]",
        ),
        ("SELECT DISTINCT host FROM m".to_owned(), "read=ends"),
        ("SELECT count(*) FROM m".to_owned(), "compute=[count(*)]"),
        (
            format!("SELECT {minute} AS b, max(v) FROM m GROUP BY b ORDER BY b DESC LIMIT 2"),
            "order=newest first, limit=2",
        ),
        (
            format!("SELECT {minute} AS b, host, sum(v) / sum(n) FROM m GROUP BY 1, 2 ORDER BY 1, 2"),
            "order=oldest first",
        ),
    ];
    for (sql, shown) in cases {
        let plan = database.plan(&sql, true).await;
        assert!(plan.contains(shown), "no '{shown}' in {plan}");
        for operator in ["SortExec", "FilterExec", "AggregateExec", "RepartitionExec"] {
            assert!(!plan.contains(operator), "{operator} in {plan}");
        }
        let plain = database.plan(&sql, false).await;
        assert!(plain.contains("FullScan") && !plain.contains("Series"), "{plain}");
    }
    assert!(database.plan("SELECT * FROM m ORDER BY ts DESC LIMIT 2", true).await.contains("newest=2"));
}

#[tokio::test(flavor = "multi_thread")]
async fn other_queries_run_on_the_tuned_scan() {
    let database = database(SAMPLE).await;
    let cases = [
        ("SELECT count(DISTINCT n), count(*) FROM m WHERE host = '1'", ints(&[[2, 2]])),
        ("SELECT n % 2, count(*) FROM m WHERE host = '2' GROUP BY 1 ORDER BY 1", ints(&[[0, 1], [1, 1]])),
        ("SELECT count(*) FROM m WHERE host = '2' GROUP BY ROLLUP(host)", ints(&[[2], [2]])),
        ("SELECT n FROM m WHERE host = '1' AND random() < 2 ORDER BY ts", ints(&[[0], [5]])),
        ("SELECT n FROM m WHERE host = '1' AND v > (SELECT min(v) FROM m) ORDER BY ts", ints(&[[5]])),
        (
            "SELECT a.n, b.n FROM m a JOIN m b ON a.ts = b.ts WHERE a.host = '1' ORDER BY 2",
            ints(&[[0, 0], [0, 2], [5, 5]]),
        ),
        (
            "WITH RECURSIVE r AS (SELECT 0 AS k UNION ALL SELECT k + 1 FROM r JOIN m ON n = k WHERE host <> 'x') \
             SELECT max(k) FROM r",
            ints(&[[3]]),
        ),
    ];
    for (sql, expected) in cases {
        assert_eq!(agreed(&database, sql).await, expected, "{sql}");
        assert!(database.plan(sql, true).await.contains("series=[host"), "{sql}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn some_tags_are_keys_enough_while_they_tell_the_series_apart() {
    let database = database(
        "CREATE TABLE m (rack INT TAG, host STRING TAG, ts TIMESTAMP NOT NULL, n BIGINT, TIMESTAMP KEY(ts));
         INSERT INTO m VALUES (1, 'a', 10, 1), (1, 'a', 30, 2), (1, 'b', 20, 4)",
    )
    .await;
    let window = "SELECT sum(n) OVER (PARTITION BY host ORDER BY ts) FROM m ORDER BY host, ts";
    let join = "SELECT coalesce(r.n, 0) FROM m l ASOF JOIN m r MATCH_CONDITION (l.ts > r.ts) ON l.host = r.host \
                ORDER BY l.host, l.ts";
    let check = async |sql: &str, is_tuned: bool, expected: &[[i64; 1]]| {
        let plan = database.plan(sql, true).await;
        assert_eq!(plan.contains("SeriesWindow") || plan.contains("SeriesAsof"), is_tuned, "{plan}");
        assert_eq!(agreed(&database, sql).await, ints(expected), "{sql}");
    };
    check(window, true, &[[1], [3], [4]]).await;
    check(join, true, &[[0], [1], [0]]).await;

    // The plans are cached by now, and the host's second series must still be noticed.
    database.run("INSERT INTO m VALUES (2, 'a', 20, 8)").await;
    check(window, false, &[[1], [9], [11], [4]]).await;
    check(join, false, &[[0], [1], [8], [0]]).await;
    check(&window.replace("FROM m", "FROM m WHERE rack = 1"), true, &[[1], [3], [4]]).await;
    check(&window.replace("FROM m", "FROM m WHERE ts > '1970-01-01 00:00:00.025'"), true, &[[2]]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_subquery_that_bounds_time_keeps_its_meaning() {
    let database = database(SAMPLE).await;
    let last = "(SELECT max(ts) FROM m)";
    let pruned = [
        (format!("SELECT count(*) FROM m WHERE ts = (SELECT max(ts) FROM m WHERE ts < {last})"), 1),
        (format!("SELECT count(*) FROM m WHERE ts BETWEEN {last} - INTERVAL '1 minute' AND {last}"), 2),
        (format!("SELECT count(e) FROM (SELECT {last} AS e FROM m WHERE ts < {last}) GROUP BY e"), 3),
        (format!("SELECT (SELECT sum(n) FROM m WHERE ts < {last})"), 7),
        ("WITH e AS (SELECT max(ts) AS t FROM m) SELECT count(*) FROM m WHERE (SELECT t FROM e) > ts".to_owned(), 3),
        ("SELECT count(*) FROM m WHERE ts > (SELECT ts FROM m WHERE n > 9)".to_owned(), 0),
    ];
    for (sql, expected) in pruned {
        assert_eq!(agreed(&database, &sql).await, ints(&[[expected]]), "{sql}");
        assert!(database.plan(&sql, true).await.contains("time=["), "{sql}");
    }
    let correlated = "SELECT n FROM m a WHERE ts = (SELECT max(ts) FROM m b WHERE b.host = a.host) ORDER BY n";
    assert_eq!(agreed(&database, correlated).await, ints(&[[1], [5]]));
    let many = "SELECT n FROM m WHERE ts > (SELECT ts FROM m)";
    assert!(database.try_batches(many, true).await.unwrap_err().message().contains("more than one row"));

    let recent = format!("SELECT sum(n) FROM m WHERE ts = {last}");
    assert_eq!(database.run(&recent).await, ints(&[[1]]));
    database.run(&format!("DELETE FROM m WHERE ts = {last}")).await;
    assert_eq!(database.run(&recent).await, ints(&[[5]]));
}

#[tokio::test(flavor = "multi_thread")]
async fn an_expression_does_not_fail_for_rows_that_are_not_read() {
    let database = database(SAMPLE).await;
    database.run("INSERT INTO m VALUES ('text', 0, -1, 1); FLUSH TABLE m").await;
    let by_number = "SELECT CAST(host AS INT), count(*) FROM m WHERE v > 0 GROUP BY 1 ORDER BY 1";
    assert_eq!(agreed(&database, by_number).await, ints(&[[1, 2], [2, 2]]));
    assert_eq!(agreed(&database, "SELECT sum(10 / n) FROM m WHERE n > 0").await, ints(&[[27]]));

    // One refused row among many is not copied away before the expression is tried.
    database.run("INSERT INTO m SELECT '3', value, 0, value % 500 FROM range(1000)").await;
    assert_eq!(agreed(&database, "SELECT sum(n / n) FROM m WHERE n > 0 AND host = '3'").await, ints(&[[998]]));
    database.run("DELETE FROM m WHERE host = '3'").await;

    let by_cast = "SELECT count(*) FROM m WHERE CAST(host AS INT) > 1";
    assert!(database.try_batches(by_cast, true).await.unwrap_err().message().contains("text"));
    database.run("DELETE FROM m WHERE host = 'text'").await;
    assert_eq!(agreed(&database, by_cast).await, ints(&[[2]]));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_time_that_has_no_bucket_is_left_to_the_function() {
    let database = database(SAMPLE).await;
    database.run("INSERT INTO m VALUES ('1', '9999-12-31', 0, 0)").await;
    let sql = "SELECT date_bin(INTERVAL '1 day', ts) AS b, count(*) FROM m GROUP BY b ORDER BY b";
    let outcome = async |tuned| database.try_batches(sql, tuned).await.map(|batches| rows(&batches));
    assert_eq!(outcome(true).await, outcome(false).await);
    let sql = "SELECT time_bucket(INTERVAL '1 day', ts) AS b, count(*) FROM m GROUP BY b ORDER BY b DESC LIMIT 2";
    assert_eq!(agreed(&database, sql).await, ints(&[[253_402_214_400_000, 1], [0, 4]]));
}

#[tokio::test(flavor = "multi_thread")]
async fn tables_without_tags_or_with_dates_are_tuned_too() {
    let database = database(
        "CREATE TABLE bare (n BIGINT); INSERT INTO bare VALUES (9223372036854775807), (NULL), (-7);
         CREATE TABLE daily (d DATE NOT NULL, n SMALLINT, TIMESTAMP KEY(d));
         INSERT INTO daily VALUES ('1969-12-31', 1), ('1970-01-01', 2), ('1970-01-31', 3), ('1970-02-01', 4)",
    )
    .await;
    let cases = [
        ("SELECT count(*), count(n), sum(n), min(n) FROM bare", ints(&[[3, 2, i64::MAX - 7, -7]])),
        ("SELECT sum(n), max(d) FROM daily WHERE d > TIMESTAMP '1969-12-31 12:00:00'", ints(&[[9, 31]])),
        ("SELECT d, max(n) FROM daily GROUP BY d ORDER BY d DESC LIMIT 2", ints(&[[31, 4], [30, 3]])),
        ("SELECT sum(n) FROM daily GROUP BY date_trunc('month', d) ORDER BY 1", ints(&[[1], [4], [5]])),
        ("SELECT n FROM daily ORDER BY d DESC LIMIT 1", ints(&[[4]])),
    ];
    for (sql, expected) in cases {
        assert_eq!(agreed(&database, sql).await, expected, "{sql}");
        assert!(!database.plan(sql, true).await.contains("AggregateExec"), "{sql}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn every_type_can_be_a_key_be_compared_and_be_picked() {
    let database = Database::new(AMPLE_MEMORY).await;
    let numbers = ["TINYINT", "INT", "UINT8", "UINT64", "FLOAT", "DOUBLE", "DECIMAL(10, 2)", "DECIMAL(50, 2)"];
    let others = ["BOOLEAN", "STRING", "DATE", "TIMESTAMP(6)"];
    for kind in numbers.into_iter().chain(others) {
        let of = |number: &str| format!("CAST(CAST({number} AS INT) AS {kind})");
        let (k, x, one) = (of("nullif(value % 4, 3)"), of("nullif(value % 7, 5)"), of("1"));
        database
            .run(&format!(
                "DROP TABLE IF EXISTS t; CREATE TABLE t (k {kind} TAG, ts TIMESTAMP NOT NULL, x {kind}, xs INT[], TIMESTAMP KEY(ts));
                 INSERT INTO t SELECT {k}, value, {x}, [value, 1] FROM range(41)"
            ))
            .await;
        let ends = "first_value(x ORDER BY ts), last_value(x ORDER BY ts) IGNORE NULLS, first_value(xs ORDER BY ts)";
        for sql in [
            format!("SELECT k, min(x), max(x), count(x) FROM t WHERE x >= {one} GROUP BY k ORDER BY k"),
            format!("SELECT k, {ends} FROM t GROUP BY k ORDER BY k DESC"),
            "SELECT k, last_value(x ORDER BY ts), last_value(xs ORDER BY ts) FROM t GROUP BY k ORDER BY k".to_owned(),
            format!("SELECT k, ts, x, xs FROM t WHERE k = {one} AND x <> {one} ORDER BY ts"),
        ] {
            assert!(!agreed(&database, &sql).await.is_empty(), "{sql}");
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn more_groups_than_fit_in_memory_come_out_in_order() {
    const ROWS: i64 = 1_200_000;
    let database = Database::new(96 << 20).await;
    // Ever sparser times defeat the estimate that rows are spread evenly.
    let setup = format!(
        "CREATE TABLE m (k BIGINT TAG, ts TIMESTAMP(9) NOT NULL, n BIGINT, TIMESTAMP KEY(ts));
         INSERT INTO m SELECT value % 3, to_timestamp_nanos(value * value * value / 2 + value), value FROM range({ROWS})"
    );
    database.run(&setup).await;
    let measures = "min(n), max(n), sum(n), avg(n), count(*), first_value(n ORDER BY ts), last_value(n ORDER BY ts)";
    for (group, order) in [("ts", "ts"), ("ts, k", "ts DESC, k"), ("k, ts", "k, ts")] {
        let sql = format!("SELECT {measures} FROM m GROUP BY {group} ORDER BY {order}");
        let mut expected: Vec<_> = (0..ROWS).collect();
        match order {
            "ts DESC, k" => expected.reverse(),
            "k, ts" => expected.sort_by_key(|n| n % 3),
            _ => {}
        }
        let batches = database.batches(&sql, true).await;
        let sums = batches.iter().flat_map(|batch| rows(&[batch.project(&[2]).unwrap()])).flatten();
        assert!(sums.eq(expected.into_iter().map(Value::from)), "{sql}");
    }
}
