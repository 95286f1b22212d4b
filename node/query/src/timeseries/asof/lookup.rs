//! The as-of join of two stored tables on their tags and time columns.
//!
//! It is used when each left series has at most one right series to look in. Keys are compared once a series, to pair
//! them.

use std::fmt;
use std::sync::Arc;

use arrow::datatypes::DataType;
use arrow::row::{RowConverter, SortField};
use datafusion::catalog::Session;
use datafusion::common::Result as DfResult;
use datafusion::logical_expr::{Expr, ExprSchemable, Operator, cast};
use hashbrown::HashMap;
use tickwell_model::types::tick_ns;

use super::node::{AsofJoin, common_type};
use super::probe::{Direction, Probe};
use crate::timeseries::flow::Chunks;
use crate::tuned::{Chunk, Env, Groups, Piece, Premise, Reads, Scan, Selection, Source};

#[derive(Clone, Debug)]
pub(crate) struct Lookup {
    right: Source,
    /// Of tags alone, and of the same types on both sides.
    left_keys: Vec<Expr>,
    right_keys: Vec<Expr>,
    op: Operator,
    direction: Direction,
}

impl Lookup {
    /// `left` has the join's left columns as its outputs. Adds to `premises` that the keys tell the right series
    /// apart, unless that is certain.
    pub(crate) fn of(join: &AsofJoin, left: &Source, premises: &mut Vec<Premise>) -> Option<Self> {
        let right = Source::of(&join.right)?;
        let tick = |side: &Source, time| {
            side.resolve(time).filter(|time| side.is_time(time))?;
            tick_ns(&side.table_schema().time_column()?.data_type)
        };
        let direction = Direction::new(join.op, tick(left, &join.left_time)?, tick(&right, &join.right_time)?);
        let (mut left_keys, mut right_keys, mut identifying) = (Vec::new(), Vec::new(), Vec::new());
        for (left_key, right_key) in &join.on {
            let (left_type, right_type) =
                (left_key.get_type(&left.schema).ok()?, right_key.get_type(&right.schema).ok()?);
            // 0.0 and -0.0 are one key, and may be two series.
            let common = common_type(&left_type, &right_type).filter(|common| !common.is_floating())?;
            let of_tags = |side: &Source, key| side.resolve(key).filter(|key| side.reads(key) != Reads::Rows);
            let (left_key, right_key) = (of_tags(left, left_key)?, of_tags(&right, right_key)?);
            // Any other cast might make two series one.
            if right_type == common || (right_type.is_integer() && common.is_integer()) {
                identifying.push(right_key.clone());
            }
            left_keys.push(cast(left_key, common.clone()));
            right_keys.push(cast(right_key, common));
        }
        if !right.identifies_series(&identifying) {
            premises.push(Premise::one_series_each(&right, right_keys.clone()));
        }
        Some(Self { right, left_keys, right_keys, op: join.op, direction })
    }

    /// Looks up only the right side's columns at `used`.
    pub(crate) fn bind(&self, left: &Source, used: &[usize], session: &dyn Session) -> DfResult<BoundLookup> {
        let values: Vec<_> = used.iter().map(|column| self.right.outputs[*column].clone()).collect();
        Ok(BoundLookup {
            left: Scan::bind(left, &self.left_keys, &[], false, session)?,
            right: Scan::bind(&self.right, &self.right_keys, &values, true, session)?,
            types: used.iter().map(|column| self.right.schema.field(*column).data_type().clone()).collect(),
            direction: self.direction,
        })
    }
}

impl fmt::Display for Lookup {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let uncast = |key: &Expr| if let Expr::Cast(cast) = key { cast.expr.to_string() } else { key.to_string() };
        let pairs = self.left_keys.iter().zip(&self.right_keys);
        let on: Vec<_> = pairs.map(|(left, right)| format!("{} = {}", uncast(left), uncast(right))).collect();
        write!(f, "{}, match=[{}], on=[{}]", self.right, self.op, on.join(", "))
    }
}

#[derive(Clone)]
pub(crate) struct BoundLookup {
    /// Only evaluates the left keys.
    left: Arc<Scan>,
    right: Arc<Scan>,
    types: Vec<DataType>,
    direction: Direction,
}

impl BoundLookup {
    pub(crate) fn pair(&self, left: &mut Selection, env: &Env) -> DfResult<Partners> {
        let mut right = self.right.select(env)?;
        let (left_groups, right_groups) = (self.left.groups(left, &[], env)?, self.right.groups(&mut right, &[], env)?);
        let (mut series, mut paired) = (HashMap::default(), Vec::new());
        for (left_group, right_group) in equal_groups(&left_groups, &right_groups)? {
            let partner = right_groups.members(right_group)[0];
            series.extend(left_groups.members(left_group).iter().map(|left| (*left, partner)));
            paired.push(partner);
        }
        right.series = paired;
        Ok(Partners { lookup: self.clone(), series, right })
    }
}

/// The groups with equal keys, none of them NULL.
fn equal_groups(left: &Groups, right: &Groups) -> DfResult<Vec<(usize, usize)>> {
    if left.keys.is_empty() {
        return Ok((0..left.len().min(right.len())).map(|only| (only, only)).collect());
    }
    let converter = RowConverter::new(left.keys.iter().map(|key| SortField::new(key.data_type().clone())).collect())?;
    let (left_keys, right_keys) = (converter.convert_columns(&left.keys)?, converter.convert_columns(&right.keys)?);
    let by_key: HashMap<_, _> = right_keys.iter().zip(0..).collect();
    let nulls: Vec<_> = left.keys.iter().filter_map(|key| key.logical_nulls()).collect();
    let has_null = |group| nulls.iter().any(|nulls| nulls.is_null(group));
    let keys = left_keys.iter().enumerate().filter(|(group, _)| !has_null(*group));
    Ok(keys.filter_map(|(group, key)| Some((group, *by_key.get(&key)?))).collect())
}

/// Which right series each left one looks in.
pub(crate) struct Partners {
    lookup: BoundLookup,
    series: HashMap<usize, usize>,
    right: Selection,
}

impl Partners {
    /// About how many values the look-ups read, at most.
    pub(crate) fn values(&self) -> usize {
        self.right.values(self.lookup.right.width())
    }

    /// Adds the looked-up columns to the chunks of `left`.
    pub(crate) fn join(self: &Arc<Self>, left: Box<dyn Chunks>, env: &Env) -> DfResult<impl Chunks + use<>> {
        let BoundLookup { right, types, direction, .. } = &self.lookup;
        let probe = Probe::new(right.cursor(&self.right.set, env)?, types.clone(), *direction);
        Ok(Joined { left, partners: Arc::clone(self), probe })
    }
}

struct Joined {
    left: Box<dyn Chunks>,
    partners: Arc<Partners>,
    probe: Probe,
}

impl Chunks for Joined {
    fn seek(&mut self, piece: Piece) -> DfResult<()> {
        let Partners { series, right, .. } = self.partners.as_ref();
        let whole = |&series: &usize| Piece { series, time: right.time.intersect(right.set.time_bounds(series)) };
        self.probe.restart(series.get(&piece.series).map(whole));
        self.left.seek(piece)
    }

    fn next_chunk(&mut self) -> DfResult<Option<Chunk>> {
        let Some(mut chunk) = self.left.next_chunk()? else { return Ok(None) };
        chunk.columns.extend(self.probe.matches(&chunk.times)?);
        Ok(Some(chunk))
    }
}
