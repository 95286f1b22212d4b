//! Aggregates run by run, grouped by any expressions over tags and at most one time bucket.
//!
//! Tags are grouped once a series, and a bucket's rows are found by searching the sorted times, so no row is hashed.
//! Memory is bounded without spilling: groups are finished one set of tags, and one stretch of time, after another.

mod accumulator;
mod buckets;
mod by_bucket;
mod job;
mod latest;
mod measure;
mod slots;
mod span;
mod units;

use std::fmt;
use std::sync::Arc;

use arrow::compute::SortOptions;
use arrow::datatypes::SchemaRef;
use datafusion::catalog::Session;
use datafusion::common::Result;
use datafusion::logical_expr::{self, Expr};

use self::buckets::Buckets;
use self::job::AggregateJob;
use self::measure::{Function, Measure};
use super::rules::Wish;
use super::source::list;
use super::{Job, Operator, Reads, Scan, Source, TunedNode};

/// A grouping column of the output.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Key {
    /// A place in [`Aggregate::keys`].
    Tags(usize),
    Bucket,
}

/// Which of a series' rows the answer depends on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Reach {
    All,
    /// With neither, only whether there is a row.
    Ends {
        first: bool,
        last: bool,
    },
}

/// The order in which groups come out.
#[derive(Clone, Copy, Debug)]
enum Sequence {
    /// By tags, then by ascending bucket.
    ByTags,
    /// By bucket, then by tags.
    ByBucket { descending: bool },
}

/// What is computed, and how it is laid out.
#[derive(Debug)]
struct Shape {
    schema: SchemaRef,
    layout: Vec<Key>,
    buckets: Option<Buckets>,
    measures: Vec<Measure>,
    reach: Reach,
    sequence: Sequence,
    /// How the leading keys are sorted.
    key_order: Vec<SortOptions>,
    /// How many groups will probably be asked for.
    limit: Option<usize>,
}

#[derive(Debug)]
struct Aggregate {
    source: Source,
    /// The grouping expressions over tags, those of the wished order first.
    keys: Vec<Expr>,
    bucket: Option<Expr>,
    /// The distinct arguments of the measures.
    values: Vec<Expr>,
    shape: Arc<Shape>,
}

/// The tuned form of `aggregate`, if its input, its keys and all its functions have one.
pub(super) fn node(
    aggregate: &logical_expr::Aggregate,
    wish: &Wish,
    session: &dyn Session,
) -> Result<Option<TunedNode>> {
    let Some((operator, is_sorted)) = Aggregate::of(aggregate, wish) else { return Ok(None) };
    if let Some(buckets) = &operator.shape.buckets
        && !buckets.label_all(&operator.source, session)?
    {
        return Ok(None);
    }
    let order = if is_sorted { wish.order.clone() } else { Vec::new() };
    Ok(Some(TunedNode { order, ..TunedNode::new(operator, aggregate.schema.clone()) }))
}

impl Aggregate {
    /// The operator, and whether it grants the wished order.
    fn of(aggregate: &logical_expr::Aggregate, wish: &Wish) -> Option<(Self, bool)> {
        let (source, schema) = (Source::of(&aggregate.input)?, aggregate.schema.inner().clone());
        let groups = aggregate.group_expr.iter().map(|expr| source.resolve(expr)).collect::<Option<Vec<_>>>()?;
        let (by_time, by_tags): (Vec<_>, Vec<_>) =
            (0..groups.len()).partition(|at| source.reads(&groups[*at]) == Reads::Rows);
        let unsortable =
            |at: &usize| schema.field(*at).data_type().is_nested() || schema.field(*at).data_type().is_null();
        if by_time.len() > 1
            || by_tags.iter().any(unsortable)
            || schema.fields().len() != groups.len() + aggregate.aggr_expr.len()
        {
            return None;
        }
        let bucket = by_time.first().copied();
        let buckets = match bucket {
            Some(at) => Some(Buckets::of(&source, &groups[at], schema.field(at).data_type())?),
            None => None,
        };
        let mut values = Vec::new();
        let calls = aggregate.aggr_expr.iter().zip(&schema.fields()[groups.len()..]);
        let measures = calls.map(|(call, field)| Measure::of(call, field.data_type(), &source, &mut values));
        let measures = measures.collect::<Option<Vec<_>>>()?;

        let granted = wish.whole_order().and_then(|order| grant(order, &by_tags, bucket, wish.limit.is_some()));
        let is_sorted = granted.is_some();
        let (sequence, sorted_keys) = granted.unwrap_or((Sequence::ByTags, Vec::new()));
        let (mut key_columns, key_order): (Vec<_>, Vec<_>) = sorted_keys.into_iter().unzip();
        key_columns.extend(by_tags.iter().filter(|at| !key_columns.contains(at)).collect::<Vec<_>>());
        let key = |at| key_columns.iter().position(|column| *column == at).map_or(Key::Bucket, Key::Tags);
        let layout = (0..groups.len()).map(key).collect();
        let limit = wish.limit.filter(|_| is_sorted || (wish.order.is_empty() && !wish.more_keys));
        let reach = if buckets.is_some() { Reach::All } else { reach(&measures) };
        let shape = Arc::new(Shape { schema, layout, buckets, measures, reach, sequence, key_order, limit });
        let keys: Vec<_> = key_columns.iter().map(|at| groups[*at].clone()).collect();
        // Grouping many series by the time itself makes a segment of every row. That pays only if it spares a sort.
        if bucket.is_some_and(|at| source.is_time(&groups[at])) && !is_sorted && !source.identifies_series(&keys) {
            return None;
        }
        Some((Self { source, keys, bucket: bucket.map(|at| groups[at].clone()), values, shape }, is_sorted))
    }

    /// Whether the latest-value cache holds all that is needed.
    fn wants_latest(&self) -> bool {
        self.shape.reach == (Reach::Ends { first: false, last: true }) && self.source.row_filters.is_empty()
    }

    /// Whether it is one row of nothing but the first time, the last time and the count, and the cache will not do.
    fn wants_span(&self) -> bool {
        let is_part = |measure: &Measure| measure.input.is_none() || measure.function.picks_row();
        matches!(self.values.as_slice(), [only] if self.source.is_time(only))
            && self.shape.layout.is_empty()
            && self.shape.measures.iter().all(is_part)
            && self.source.row_filters.is_empty()
            && !self.wants_latest()
    }
}

/// The sequence, and the order of tag columns, that give `order`.
fn grant(
    order: &[(usize, SortOptions)],
    tags: &[usize],
    bucket: Option<usize>,
    limited: bool,
) -> Option<(Sequence, Vec<(usize, SortOptions)>)> {
    let is_bucket = |key: &(usize, SortOptions)| Some(key.0) == bucket;
    let (sequence, keys) = match order {
        // Without tags the buckets ascend anyway, but only `ByBucket` can stop early.
        [only] if is_bucket(only) && tags.is_empty() && !only.1.descending && !limited => (Sequence::ByTags, &[][..]),
        [first, rest @ ..] if is_bucket(first) => (Sequence::ByBucket { descending: first.1.descending }, rest),
        [rest @ .., last] if is_bucket(last) && !last.1.descending && rest.len() == tags.len() => {
            (Sequence::ByTags, rest)
        }
        all => (Sequence::ByTags, all),
    };
    let is_new_tag =
        |(at, key): (usize, &(usize, _))| tags.contains(&key.0) && keys[..at].iter().all(|seen| seen.0 != key.0);
    keys.iter().enumerate().all(is_new_tag).then(|| (sequence, keys.to_vec()))
}

fn reach(measures: &[Measure]) -> Reach {
    let has = |function| measures.iter().any(|measure| measure.function == function);
    match measures.iter().all(|measure| measure.function.picks_row() && !measure.skips_nulls) {
        true => Reach::Ends { first: has(Function::First), last: has(Function::Last) },
        false => Reach::All,
    }
}

impl fmt::Display for Aggregate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}, group=[{}]", self.source, list(&self.keys))?;
        if let Some(bucket) = &self.bucket {
            write!(f, ", bucket={}", bucket.human_display())?;
        }
        write!(f, ", compute=[{}]", list(self.shape.measures.iter().map(|measure| measure.describe(&self.values))))?;
        match self.shape.reach {
            _ if self.wants_span() => write!(f, ", read=span")?,
            Reach::All => {}
            Reach::Ends { .. } => write!(f, ", read={}", if self.wants_latest() { "latest" } else { "ends" })?,
        }
        if let Sequence::ByBucket { descending } = self.shape.sequence {
            write!(f, ", order={} first", if descending { "newest" } else { "oldest" })?;
        }
        self.shape.limit.map_or(Ok(()), |limit| write!(f, ", limit={limit}"))
    }
}

impl Operator for Aggregate {
    fn name(&self) -> &'static str {
        "SeriesAggregate"
    }

    fn bind(&self, session: &dyn Session) -> Result<Arc<dyn Job>> {
        let shape = self.shape.clone();
        let times = shape.buckets.is_some() || shape.measures.iter().any(|measure| measure.function.picks_row());
        let scan = Scan::bind(&self.source, &self.keys, &self.values, times, session)?;
        let counter = self.wants_span().then(|| Scan::bind(&self.source, &[], &[], false, session)).transpose()?;
        Ok(Arc::new(AggregateJob { scan, counter, shape, wants_latest: self.wants_latest() }))
    }
}
