use rand::Rng;
use rand::rngs::StdRng;

use super::{HOST, N, Query, S, Scalar, TS, V, ZONE, ordered};
use crate::answer::{Answer, Row, exactly};
use crate::conditions::Condition;
use crate::history::{Table, pick};

const N_PLUS_ZONE: Scalar = ("n + zone", |p| p.n.zip(p.zone).map(|(n, zone)| n + zone).into());

pub fn random(table: &Table, rng: &mut StdRng) -> Query {
    let condition = Condition::random(table, rng);
    let lists: [&[Scalar]; 7] = [
        &[TS],
        &[TS, HOST, N],
        &[HOST, ZONE, TS],
        &[ZONE, HOST, TS, S],
        &[HOST],
        &[TS, N_PLUS_ZONE],
        &[HOST, ZONE, TS, V, N, S],
    ];
    let columns = pick(rng, &lists);
    let list: Vec<_> = columns.iter().map(|column| column.0).collect();
    let sql = format!("SELECT {} FROM {} WHERE {}", list.join(", "), table.name, condition.sql(""));
    let row = |point| columns.iter().map(|column| column.1(point)).collect::<Row>();
    let rows = table.points.iter().filter(|point| condition.holds(point)).map(row);
    let (sql, answer) = match rng.random_range(0..5) {
        0 => {
            let limit = pick(rng, &[1, 7, 500]);
            (format!("{sql} LIMIT {limit}"), Answer::Sample(limit, rows.collect()))
        }
        // The model does not tell -0 from 0, as a sort does.
        1..4 if !list.contains(&V.0) => {
            ordered(sql, &Vec::from_iter(0..columns.len()), rows.map(exactly).collect(), rng)
        }
        _ => (sql, Answer::Bag(rows.map(exactly).collect())),
    };
    Query { sql, answer, operator: "SeriesScan" }
}
