//! Functions that describe a sample, or place values within it.

use tickwell_script_value::shape::EVERY_COLUMN;
use tickwell_script_value::{Call, Dict, Frame, Library, Ragged, Result, Type, Value, Vector, bail, ensure, lanes};

use super::{of_columns, per_part};
use crate::families::interpolation;
use crate::forms::{NUMERIC, along, flat, reduce};
use crate::kernel::{Interpolation, Quantile, Spread};
use crate::over::{Over, Parts};
use crate::stat::{Stat, valid_reals};

const DEVIATION: Stat = Stat::Spread(Spread::Deviation);

pub(super) fn register(library: &mut Library) {
    library.add("demean(X)", |call| standardize(call, false)).sequence();
    library.add("zscore(X)", |call| standardize(call, true)).sequence();
    library.add("quantileSeries(X, q, [interpolation='linear'])", |call| {
        Ok(quantiles(&flat(call.arg(0))?, &levels(call, 1, 1.0)?, interpolation(call.args.get(2))?)?.into())
    });
    library.add("percentileRank(X, score, [method='excel'])", percentile_rank).aggregate();
    library.add("stat(X)", stat);
    library
        .add("summary(X, [interpolation], [characteristic], [percentile], [precision], [partitionSampling])", summary);
}

fn whole(stat: &Stat, x: &Vector) -> Result<Vector> {
    stat.compute(std::slice::from_ref(x), Over::Each(Parts::Whole))
}

fn standardize(call: &Call, scaled: bool) -> Result<Value> {
    along(call.args, NUMERIC, &mut |columns| {
        let of_all = |stat| Ok::<_, tickwell_script_value::Error>(whole(stat, &columns[0])?.nans()?[0]);
        let (mean, scale) = (of_all(&Stat::Mean)?, if scaled { of_all(&DEVIATION)? } else { 1.0 });
        lanes::map_reals(columns[0].clone(), move |x| (x - mean) / scale)
    })
}

/// Levels from 0 to `whole`, as fractions.
fn levels(call: &Call, at: usize, whole: f64) -> Result<Vec<f64>> {
    let levels = call.vector(at)?.nans().ok().filter(|levels| levels.iter().all(|level| (0.0..=whole).contains(level)));
    let levels = levels.ok_or_else(|| call.wrong(at, &format!("numbers from 0 to {whole}")))?;
    Ok(levels.into_iter().map(|level| level / whole).collect())
}

fn quantiles(x: &Vector, levels: &[f64], interpolation: Interpolation) -> Result<Vector> {
    let mut values = valid_reals(x)?;
    values.sort_unstable_by(f64::total_cmp);
    let quantile = |level: &f64| {
        Quantile { level: *level, interpolation }.of_ranks(values.len(), |rank| values.get(rank).copied())
    };
    Ok(Vector::from_reals(levels.iter().map(quantile).collect()))
}

fn percentile_rank(call: &mut Call) -> Result<Value> {
    let (score, method) = (call.real(1)?, call.choice(2, &["excel", "rank", "strict", "weak", "mean"])?);
    let mut rank = |part: &[Vector]| {
        let values = valid_reals(&part[0])?;
        let (below, above) = (values.iter().filter(|x| **x < score), values.iter().filter(|x| **x > score));
        let (all, less) = (values.len() as f64, below.clone().count() as f64);
        let through = all - above.clone().count() as f64;
        let share = match method {
            "strict" => less / all,
            "weak" => through / all,
            "mean" => (less + through) / (2.0 * all),
            "rank" => (less + through + f64::from(through > less)) / (2.0 * all),
            _ if through > less && through - less == all => 1.0,
            _ if through > less => less / (less + all - through),
            _ => match (below.copied().reduce(f64::max), above.copied().reduce(f64::min)) {
                (Some(lower), Some(higher)) => {
                    let excel = |x: f64| {
                        let less = values.iter().filter(|other| **other < x).count() as f64;
                        less / (less + values.iter().filter(|other| **other > x).count() as f64)
                    };
                    excel(lower) + (score - lower) / (higher - lower) * (excel(higher) - excel(lower))
                }
                _ => less / all,
            },
        };
        Ok((100.0 * share).into())
    };
    reduce(&call.args[..1], NUMERIC, &mut |columns, parts| per_part(columns, parts, &mut rank))
}

fn stat(call: &mut Call) -> Result<Value> {
    let x = call.arg(0);
    let size = reduce(&call.args[..1], EVERY_COLUMN, &mut |columns, parts| {
        per_part(columns, parts, &mut |part| Ok(part[0].len().into()))
    })?;
    Ok(Dict::record([
        ("Name", call.label(0).cloned().unwrap_or_default().into()),
        ("Size", size),
        ("Count", of_columns(&Stat::Count, x)?),
        ("Min", of_columns(&Stat::Min, x)?),
        ("Max", of_columns(&Stat::Max, x)?),
        ("Avg", of_columns(&Stat::Mean, x)?),
        ("Median", of_columns(&Stat::Quantile(Quantile::MEDIAN), x)?),
        ("Stdev", of_columns(&DEVIATION, x)?),
    ])
    .into())
}

/// A table, or all rows of some data sources.
fn summarized(call: &mut Call) -> Result<Frame> {
    if let Value::Table(table) = call.arg(0) {
        return table.frame();
    }
    let sources = call.vector(0).ok().filter(|sources| sources.iter().all(|source| source.ty() == Type::DataSource));
    let sources = sources.ok_or_else(|| call.wrong(0, "a table or data sources"))?;
    let (copy, union) = (call.context.function("copy")?, call.context.function("unionAll")?);
    match call.invoke("mr", [sources.into(), copy.into(), union.into()])? {
        Value::Table(table) => table.frame(),
        other => bail!("the data sources must give tables, not {}", other.type_name()),
    }
}

/// Exact, so the arguments that allow an approximation are checked and then not needed.
fn summary(call: &mut Call) -> Result<Value> {
    let (frame, interpolation) = (summarized(call)?, interpolation(call.args.get(1))?);
    let wanted = call.optional(2, Call::texts)?.unwrap_or_else(|| vec!["avg".into(), "std".into()]);
    ensure!(wanted.iter().all(|name| name == "avg" || name == "std"), "characteristic must be 'avg', 'std' or both");
    let mut levels = if call.given(3) { levels(call, 3, 100.0)? } else { vec![0.25, 0.5, 0.75] };
    levels.sort_by(f64::total_cmp);
    for at in [4, 5] {
        ensure!(
            call.optional(at, Call::real)?.is_none_or(|x| x > 0.0),
            "precision and partitionSampling must be positive"
        );
    }
    let (names, columns): (Vec<_>, Vec<_>) = frame.iter().filter(|(_, x)| x.ty().is_numeric() && x.is_flat()).unzip();
    let each = |stat: Stat, ty: Type| {
        let values = columns.iter().map(|column| whole(&stat, column).map(|value| value.scalar(0)));
        Vector::from_scalars(ty, values.collect::<Result<Vec<_>>>()?)
    };
    let mut result = vec![
        ("name", Vector::from_texts(names.into_iter().cloned())),
        ("min", each(Stat::Min, Type::Double)?),
        ("max", each(Stat::Max, Type::Double)?),
        ("nonNullCount", each(Stat::Count, Type::Long)?),
        ("count", Vector::new(Type::Long, vec![frame.rows() as i64; columns.len()])),
    ];
    for (name, stat) in [("avg", Stat::Mean), ("std", DEVIATION)] {
        if wanted.iter().any(|wanted| wanted == name) {
            result.push((name, each(stat, Type::Double)?));
        }
    }
    let rows = columns.iter().map(|column| quantiles(column, &levels, interpolation).map(Value::from));
    result.push(("percentile", Ragged::from_rows(Type::Double, rows.collect::<Result<Vec<_>>>()?)?.into()));
    Ok(Frame::new(result)?.into())
}
