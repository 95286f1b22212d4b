//! Putting values into bins.

use tickwell_script_value::shape::{self, EVERY_COLUMN};
use tickwell_script_value::{
    Call, Library, NO_ROW, NULL_INT, NULL_REAL, Result, Scalar, Type, Value, Vector, bail, decimal, ensure, memory,
    sort,
};

use super::distinct::sorted_groups;
use super::sorted::count_below;
use crate::construct::count_up;
use crate::forms::{pair, positive};

pub fn register(library: &mut Library) {
    library.add("digitize(x, bins, [right=false])", digitize);
    let parameters = "(vector, dataRange, bucketNum, [includeOutbound=false])";
    library
        .add(&format!("bucket{parameters}"), |call| {
            shape::map(call.arg(0).clone(), EVERY_COLUMN, &|values| {
                Ok(Vector::from_ints(Type::Int, buckets(call, &values)?))
            })
        })
        .elementwise();
    library.add(&format!("bucketCount{parameters}"), |call| {
        let count = positive(call, 2)? + 2 * usize::from(call.flag(3, false)?);
        memory::admit(count, 12)?;
        let mut sizes = vec![0; count];
        buckets(call, &call.vector(0)?)?.iter().filter(|at| **at != NULL_INT).for_each(|at| sizes[*at as usize] += 1);
        Ok(Vector::from_ints(Type::Int, sizes).into())
    });
    library.add("cutPoints(X, binNum, [freq])", cut_points);
    library.add("qcut(X, q, [labels], [dropDuplicates=false])", qcut).sequence();
    library.add("volumeBar(X, interval, [label='seq'])", volume_bar).sequence();
}

fn digitize(call: &mut Call) -> Result<Value> {
    let (bins, right) = (call.vector(1)?, call.flag(2, false)?);
    let keys = sort::ordinals(&bins)?;
    let rising = keys.is_sorted();
    ensure!(rising || keys.iter().rev().is_sorted(), "bins must be in ascending or descending order");
    let sorted = if rising { bins.clone() } else { bins.reversed() };
    shape::map(call.arg(0).clone(), EVERY_COLUMN, &|values| {
        let mut counts = count_below(&sorted, &values, !right)?;
        if !rising {
            counts.iter_mut().for_each(|count| *count = sorted.len() as u32 - *count);
        }
        Ok(Vector::from_rows(&counts))
    })
}

/// The bucket of each value, or [`NULL_INT`].
fn buckets(call: &Call, values: &Vector) -> Result<Vec<i64>> {
    let (range, count, outbound) = (pair(call, 1)?, positive(call, 2)? as i64, call.flag(3, false)?);
    let range = if range.ty().is_temporal() && values.ty().is_temporal() { range.cast(values.ty())? } else { range };
    ensure!(!range.has_nulls() && range.scalar(0).compare(&range.scalar(1)).is_lt(), "dataRange must rise");
    let numbered = |place: Option<i64>| match place {
        Some(place) if outbound => place.clamp(-1, count) + 1,
        Some(place) if (0..count).contains(&place) => place,
        _ => NULL_INT,
    };
    if range.ty().is_counted() && values.ty().is_counted() {
        let (low, high) = (i128::from(range.ints()?[0]), i128::from(range.ints()?[1]));
        ensure!((high - low) % i128::from(count) == 0, "the width of dataRange must be a multiple of bucketNum");
        let place =
            |value: i64| (i128::from(value) - low).div_euclid((high - low) / i128::from(count)).clamp(-1, count.into());
        return Ok(values
            .ints()?
            .iter()
            .map(|value| numbered((*value != NULL_INT).then(|| place(*value) as i64)))
            .collect());
    }
    let (low, high) = (range.reals()?[0], range.reals()?[1]);
    let place = |value: f64| match ((value - low) * count as f64 / (high - low)).floor() as i64 {
        _ if value >= high => count,
        place => place.min(count - 1),
    };
    let known = |value: f64| value != NULL_REAL && !value.is_nan();
    Ok(values.reals()?.iter().map(|value| numbered(known(*value).then(|| place(*value)))).collect())
}

/// A value just above `last`, to end the last range, which excludes its end.
fn successor(last: Scalar) -> Result<Scalar> {
    let next = match &last {
        Scalar::Int(ty, value) => Scalar::int(*ty, value.wrapping_add(1)),
        Scalar::Real(Type::Float, value) => Scalar::real(Type::Float, (*value as f32).next_up().into()),
        Scalar::Real(ty, value) => Scalar::real(*ty, value.next_up()),
        Scalar::Decimal(ty, digits) => decimal::fit(*ty, digits.checked_add(1))?,
        Scalar::Text(_, text) => {
            let mut chars: Vec<char> = text.chars().collect();
            chars.last_mut().into_iter().for_each(|last| *last = (*last..=char::MAX).nth(1).unwrap_or(*last));
            chars.into_iter().collect::<String>().into()
        }
        other => bail!("values of type {} cannot be cut into ranges", other.ty()),
    };
    ensure!(next.compare(&last).is_gt(), "no value of type {} is above the largest of X", last.ty());
    Ok(next)
}

fn cut_points(call: &mut Call) -> Result<Value> {
    let (values, count) = (call.vector(0)?, positive(call, 1)?);
    let weights = call.optional(2, Call::vector)?.map_or_else(|| Vector::filled(&1.into(), values.len()), Ok)?;
    weights.check_len(values.len())?;
    let groups = sorted_groups(&values)?;
    let mut totals = vec![0.0; groups.count()];
    for (id, weight) in groups.ids.iter().zip(weights.reals()?.iter()) {
        ensure!(*weight >= 0.0, "freq cannot hold nulls or negative numbers");
        totals[*id as usize] += weight;
    }
    let distinct: Vec<(u32, f64)> =
        groups.firsts.into_iter().zip(totals).filter(|(row, _)| !values.is_null(*row as usize)).collect();
    ensure!(count <= distinct.len(), "binNum is {count}, but X has only {} distinct values", distinct.len());
    let total: f64 = distinct.iter().map(|(_, weight)| weight).sum();
    let (mut starts, mut before) = (Vec::new(), 0.0);
    for (at, (row, weight)) in distinct.iter().enumerate() {
        let (bins_left, due) = (count - starts.len(), before >= total * starts.len() as f64 / count as f64);
        if bins_left > 0 && (due || bins_left == distinct.len() - at) {
            starts.push(*row);
        }
        before += weight;
    }
    let mut points = values.take(&starts);
    points.push(successor(values.scalar(distinct[distinct.len() - 1].0 as usize))?.into())?;
    Ok(points.into())
}

fn quantile_levels(call: &Call) -> Result<Vec<f64>> {
    if call.arg(1).as_scalar().is_some() {
        let count = positive(call, 1)?;
        memory::admit(count, 16)?;
        return Ok((0..=count).map(|at| at as f64 / count as f64).collect());
    }
    let levels = call.vector(1)?.reals()?.into_owned();
    let valid = levels.len() > 1 && levels.is_sorted() && levels.iter().all(|level| (0.0..=1.0).contains(level));
    ensure!(valid, "q must hold at least two levels that rise from 0 to 1");
    Ok(levels)
}

fn qcut(call: &mut Call) -> Result<Value> {
    let (values, levels) = (call.vector(0)?.nans()?, quantile_levels(call)?);
    let mut sorted: Vec<f64> = values.iter().copied().filter(|value| !value.is_nan()).collect();
    sorted.sort_unstable_by(f64::total_cmp);
    let quantile = |level: &f64| {
        let place = level * sorted.len().saturating_sub(1) as f64;
        let (below, above) = (sorted.get(place.floor() as usize)?, sorted.get(place.ceil() as usize)?);
        Some(below + (above - below) * place.fract())
    };
    let mut edges: Vec<f64> = levels.iter().filter_map(quantile).collect();
    if call.flag(3, false)? {
        edges.dedup();
    }
    let distinct = edges.len() == 2 || edges.is_sorted_by(|a, b| a < b);
    ensure!(distinct, "two quantiles are equal; pass dropDuplicates=true to merge their bins");
    let bin = |value: &f64| {
        let within = edges.first().zip(edges.last()).is_some_and(|(low, high)| (low..=high).contains(&value));
        if within { edges.partition_point(|edge| edge < value).saturating_sub(1) as u32 } else { NO_ROW }
    };
    let bins: Vec<u32> = values.iter().map(bin).collect();
    let labels = match call.optional(2, Call::vector)? {
        Some(labels) => {
            let count = if edges.is_empty() { levels.len() } else { edges.len().max(2) } - 1;
            ensure!(labels.len() == count, "{} labels for {count} bins", labels.len());
            labels
        }
        None => count_up(levels.len())?,
    };
    Ok(labels.take(&bins).into())
}

fn volume_bar(call: &mut Call) -> Result<Value> {
    let (column, interval) = (call.vector(0)?, call.real(1)?);
    let label = call.choice(2, &["seq", "left", "right"])?;
    ensure!(interval != 0.0, "interval cannot be 0");
    let whole = column.ty().is_counted();
    let volumes: Vec<f64> =
        column.reals()?.iter().map(|volume| if *volume == NULL_REAL { 0.0 } else { *volume }).collect();
    let threshold = match volumes.iter().sum::<f64>() * interval {
        _ if !(0.0..1.0).contains(&interval) => interval,
        share if whole => share.floor(),
        share => share,
    };
    let (mut labels, mut bars, mut before, mut sum) = (Vec::with_capacity(volumes.len()), 0.0, 0.0, 0.0);
    for (row, volume) in volumes.iter().enumerate() {
        sum += volume;
        if row + 1 == volumes.len() || if threshold < 0.0 { sum <= threshold } else { sum >= threshold } {
            labels.resize(
                row + 1,
                match label {
                    "seq" => bars,
                    "left" => before,
                    _ => before + sum,
                },
            );
            (bars, before, sum) = (bars + 1.0, before + sum, 0.0);
        }
    }
    let ty = match label {
        "seq" => Type::Int,
        _ if whole => Type::Long,
        _ => Type::Double,
    };
    Ok(Vector::from_reals(labels).cast(ty)?.into())
}
