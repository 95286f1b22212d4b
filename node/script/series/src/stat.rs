//! The statistics that come in families, and the kernel that each takes for each type of data.

mod ordered;
mod ranks;
mod runs;

use tickwell_script_value::shape::{Applies, EVERY_COLUMN};
use tickwell_script_value::{Data, Error, NO_ROW, Result, Scalar, Type, Vector, decimal, parallel};

pub(crate) use ordered::valid_reals;
pub(crate) use ranks::{Ranking, Ties};

use crate::drive::run;
use crate::forms::NUMERIC;
use crate::input::{any_null, blank, keys, numbers, positions, presence};
use crate::kernel::{
    Count, Extreme, Joint, Mean, Paired, Pick, Power, Product, Quantile, Shape, Spread, Streak, Sum, Trend,
};
use crate::live;
use crate::over::{Over, Parts, range};

#[derive(Clone, Debug)]
pub(crate) enum Stat {
    Count,
    Sum,
    Mean,
    Power(Power),
    /// That of integers is a LONG, except in a moving window.
    Product,
    Max,
    Min,
    /// The last column's value in the row that is picked by the first. Rows equal to the scalar count as null.
    Picked(Pick, Option<Scalar>),
    /// The place of the picked row in its part or window.
    Position(Pick),
    Spread(Spread),
    Shape(Shape),
    Joint(Joint),
    Paired(Paired),
    Trend(Trend),
    Streak {
        largest: bool,
    },
    /// Of the first column, in the rows where the second is not null.
    Context(&'static Stat),
    Quantile(Quantile),
    Deviation {
        median: bool,
    },
    Rank(Ranking),
    /// How many rows just before each are below it, or else above it.
    Range {
        below: bool,
    },
    Drawdown {
        ratio: bool,
    },
}

fn unsupported_window() -> Error {
    Error::unsupported("this statistic has no kernel for such windows")
}

impl Stat {
    /// The columns of a table that it is taken of.
    pub fn applies(&self) -> Applies {
        match self {
            Self::Count | Self::Max | Self::Min | Self::Picked(..) | Self::Position(_) | Self::Rank(_) => EVERY_COLUMN,
            _ => NUMERIC,
        }
    }

    /// The columns are flat and equally long.
    pub fn compute(&self, columns: &[Vector], over: Over) -> Result<Vector> {
        let (x, reals) = (&columns[0], || columns.iter().map(numbers).collect::<Result<Vec<_>>>());
        match self {
            Self::Count => run(Count, &[presence(x)], over, Type::Int),
            Self::Sum => total(x, over, None),
            Self::Streak { largest } => total(x, over, Some(*largest)),
            Self::Mean if x.ty().is_decimal() => decimal_mean(x, over),
            Self::Mean => run(Mean, &reals()?, over, Type::Double),
            Self::Power(power) => run(*power, &reals()?, over, Type::Double),
            Self::Product if x.ty().is_counted() && !over.is_moving() => {
                run(Product::<i64>::default(), columns, over, Type::Long)
            }
            Self::Product => run(Product::<f64>::default(), &reals()?, over, Type::Double),
            Self::Max => extreme::<true>(x, over),
            Self::Min => extreme::<false>(x, over),
            Self::Picked(pick, except) => {
                let candidates = except.as_ref().map_or(Ok(x.clone()), |except| without(x, except))?;
                picked(*pick, &candidates, &columns[columns.len() - 1], over)
            }
            Self::Position(pick) if let Over::Live(pass, window) = over => live::position(pass, *pick, x, window),
            Self::Position(pick) => Ok(Vector::from_rows(&places(picked_rows(*pick, x, over)?, over))),
            Self::Spread(spread) => run(*spread, &reals()?, over, Type::Double),
            Self::Shape(shape) => run(*shape, &reals()?, over, Type::Double),
            Self::Joint(joint) => run(*joint, &reals()?, over, Type::Double),
            Self::Paired(paired) => run(*paired, &reals()?, over, Type::Double),
            Self::Trend(trend) => run(*trend, &reals()?, over, Type::Double),
            Self::Context(stat) => stat.compute(&[blank(x.clone(), positions(&any_null(columns)))?], over),
            Self::Quantile(quantile) => ordered::quantile(*quantile, x, over),
            Self::Deviation { median } => ordered::deviation(*median, x, over),
            Self::Rank(ranking) => ranking.of_last_rows(x, over),
            Self::Range { below } => runs::range(*below, x, over),
            Self::Drawdown { ratio } => runs::drawdown(*ratio, x, over),
        }
    }
}

/// A sum, or with `streak` that of a run of positive values, in the type that holds it exactly.
fn total(x: &Vector, over: Over, streak: Option<bool>) -> Result<Vector> {
    macro_rules! in_type {
        ($total:ty, $column:expr, $ty:expr) => {
            match streak {
                Some(largest) => run(Streak::<$total>::new(largest), std::slice::from_ref($column), over, $ty),
                None => run(Sum::<$total>::default(), std::slice::from_ref($column), over, $ty),
            }
        };
    }
    match x.ty() {
        ty if ty.is_counted() => in_type!(i64, x, Type::Long),
        ty if ty.is_decimal() => {
            let wide = Type::Decimal128(ty.scale());
            let sums = in_type!(i128, x, wide)?;
            match ty {
                _ if sums.as_slice().is_some_and(|sums| sums.contains(&i128::MAX)) => Err(decimal::overflow(wide)),
                Type::Decimal32(scale) => sums.cast(Type::Decimal64(scale)),
                _ => Ok(sums),
            }
        }
        _ => in_type!(f64, &numbers(x)?, Type::Double),
    }
}

/// Sums the digits exactly, and only then divides.
fn decimal_mean(x: &Vector, over: Over) -> Result<Vector> {
    let sums = match total(x, over, None) {
        // A stream has kept only the digits' sums, and cannot start again.
        Err(_) if !matches!(over, Over::Live(..)) => return run(Mean, &[numbers(x)?], over, Type::Double),
        sums => sums?,
    };
    let counts = run(Count, &[presence(x)], over, Type::Int)?;
    Ok(Vector::from_reals(sums.reals()?.iter().zip(&*counts.reals()?).map(|(sum, count)| sum / count).collect()))
}

fn extreme<const MAX: bool>(x: &Vector, over: Over) -> Result<Vector> {
    let columns = std::slice::from_ref(x);
    match x.data() {
        Data::I32(_) => run(Extreme::<i32, MAX>::default(), columns, over, x.ty()),
        Data::I64(_) => run(Extreme::<i64, MAX>::default(), columns, over, x.ty()),
        Data::F32(_) | Data::F64(_) => run(Extreme::<f64, MAX>::default(), columns, over, Type::Double)?.cast(x.ty()),
        _ => picked(if MAX { Pick::FirstMax } else { Pick::FirstMin }, x, x, over),
    }
}

/// `x` with nulls for its elements that equal `value`.
fn without(x: &Vector, value: &Scalar) -> Result<Vector> {
    let comparable = x.ty().common(value.ty()).is_some() || x.ty().is_counted() && value.ty().is_integral();
    tickwell_script_value::ensure!(comparable, "cannot compare {} with {}", x.ty(), value.ty());
    blank(x.clone(), (0..x.len()).filter(|row| x.scalar(*row).compare(value).is_eq()))
}

/// `values` in the rows that are picked by `x`.
fn picked(pick: Pick, x: &Vector, values: &Vector, over: Over) -> Result<Vector> {
    match over {
        // The families that run live have one series, which is `x` wherever a row can be picked.
        Over::Live(pass, window) => live::picked(pass, pick, x, window),
        _ => Ok(values.take(&picked_rows(pick, x, over)?)),
    }
}

/// [`NO_ROW`] where there is none to pick.
fn picked_rows(pick: Pick, x: &Vector, over: Over) -> Result<Vec<u32>> {
    let (len, found) = (x.len(), |row: Option<usize>| vec![row.map_or(NO_ROW, |row| row as u32)]);
    let column = match (pick, over) {
        (Pick::First, Over::Each(Parts::Whole)) => return Ok(found((0..len).next())),
        (Pick::Last, Over::Each(Parts::Whole)) => return Ok(found(len.checked_sub(1))),
        (Pick::FirstValid, Over::Each(Parts::Whole)) => return Ok(found((0..len).find(|row| !x.is_null(*row)))),
        (Pick::LastValid, Over::Each(Parts::Whole)) => return Ok(found((0..len).rfind(|row| !x.is_null(*row)))),
        (Pick::First, Over::Each(Parts::Groups(groups))) => return Ok(groups.firsts.clone()),
        (Pick::Last, Over::Each(Parts::Groups(groups))) => {
            let mut lasts = vec![NO_ROW; groups.count()];
            groups.ids.iter().zip(0..).for_each(|(id, row)| lasts[*id as usize] = row);
            return Ok(lasts);
        }
        (Pick::FirstMax, Over::Each(Parts::Whole)) if let Some(values) = long_reals(x) => {
            return Ok(found(first_of(values, &extreme::<true>(x, over)?)));
        }
        (Pick::FirstMin, Over::Each(Parts::Whole)) if let Some(values) = long_reals(x) => {
            return Ok(found(first_of(values, &extreme::<false>(x, over)?)));
        }
        (Pick::First, Over::Moving(window)) => return Ok((0..len).map(|row| window.start(row) as u32).collect()),
        (Pick::First | Pick::Last | Pick::FirstValid | Pick::LastValid, _) => presence(x),
        _ => keys(x)?,
    };
    let rows = run(pick, &[column], over, Type::Int)?;
    Ok(parallel::map(rows.as_slice::<i32>().unwrap_or_default(), |row| *row as u32))
}

fn long_reals(x: &Vector) -> Option<&[f64]> {
    x.as_slice().filter(|values| values.len() >= parallel::CHUNK)
}

/// Finding an extreme and then looking for it both use vector instructions, which carrying its position cannot.
fn first_of(values: &[f64], extreme: &Vector) -> Option<usize> {
    let wanted = extreme.scalar(0).as_real()?;
    let start = values.chunks(parallel::CHUNK).position(|chunk| chunk.contains(&wanted))? * parallel::CHUNK;
    values[start..].iter().position(|x| *x == wanted).map(|at| start + at)
}

/// Turns positions in the whole vector into places in each part or window.
fn places(mut rows: Vec<u32>, over: Over) -> Vec<u32> {
    if let Over::Each(Parts::Groups(groups)) = over {
        let mut places = vec![0; rows.len()];
        for (id, row) in groups.ids.iter().zip(0..) {
            places[*id as usize] += u32::from(row < rows[*id as usize]);
        }
        return places.into_iter().zip(rows).map(|(place, row)| if row == NO_ROW { row } else { place }).collect();
    }
    for (at, row) in rows.iter_mut().enumerate().filter(|(_, row)| **row != NO_ROW) {
        match over {
            Over::Each(Parts::Segments(ends)) => *row -= range(ends, at).start as u32,
            Over::Each(Parts::Across(height)) => *row /= height as u32,
            Over::Moving(window) => *row -= window.start(at) as u32,
            _ => {}
        }
    }
    rows
}
