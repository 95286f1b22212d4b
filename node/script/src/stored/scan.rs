//! Reads a stored table's rows in the order that scripts expect: by partition, by sort columns, and then as written.

use std::collections::BTreeMap;

use tickwell_model::names::quote;
use tickwell_model::{Column, Duplicates, Key, Level, ORD_COLUMN, Rule, SEQ_COLUMN};
use tickwell_script_value::source::{Filter, Part, Scan};
use tickwell_script_value::{Frame, Groups, Result, Scalar, Text, Type, Vector, sort};

use super::conditions::Conditions;
use super::opened::{Opened, ROW_IDS, extend, listed};
use super::scheme;
use super::summary::truncated;
use crate::arrow::{grain, script_type};
use tickwell_script_value::source::project;

impl Opened<'_> {
    pub(super) fn scan(&self, scan: &Scan) -> Result<Frame> {
        let names = scan.columns.clone().unwrap_or_else(|| self.names());
        let wanted = self.empty(&names)?;
        if scan.limit == Some(0) || names.is_empty() {
            return Ok(wanted);
        }
        let conditions = Conditions::of(self, &scan.filters)?;
        match scan.limit {
            limit if scan.any_order => self.read(&names, &conditions, &[], limit),
            limit if self.layout().is_none() => self.read(&names, &conditions, &self.key(), limit),
            Some(limit) => self.first_rows(wanted, &scan.filters, limit),
            None => {
                let rows =
                    self.read(&[names.clone(), self.order_columns()].concat(), &conditions, &self.presort(), None)?;
                let order = self.order(&rows)?;
                let mut rows = project(&{ rows }, Some(wanted.names()))?;
                // One column at a time, so that the table is not held twice.
                if !order.is_sorted() {
                    rows.columns_mut().iter_mut().for_each(|column| *column = column.take(&order));
                }
                Ok(rows)
            }
        }
    }

    fn first_rows(&self, mut rows: Frame, filters: &[Filter], limit: usize) -> Result<Frame> {
        let mut order = self.sort_columns();
        if self.schema.options().duplicates == Duplicates::All {
            order.extend(ROW_IDS.map(Text::from));
        }
        for part in self.parts(filters)? {
            let conditions = Conditions::of(self, &filters.iter().cloned().chain(part.filters()).collect::<Vec<_>>())?;
            rows.append(&self.read(rows.names(), &conditions, &order, Some(limit - rows.rows()))?)?;
            if rows.rows() == limit {
                break;
            }
        }
        Ok(rows)
    }

    fn read(&self, names: &[Text], conditions: &Conditions, order: &[Text], limit: Option<usize>) -> Result<Frame> {
        let (mut rows, mut read) = (self.empty(names)?, names.to_vec());
        conditions.rest.iter().try_for_each(|filter| self.domain.add_columns(filter, &mut read))?;
        let (read, mut tail) = (self.empty(&read)?, order_by(order));
        if let Some(limit) = limit.filter(|limit| conditions.rest.is_empty() && i32::try_from(*limit).is_ok()) {
            tail += &format!(" LIMIT {limit}");
        }
        let limit = limit.unwrap_or(usize::MAX);
        for batch in self.select(&listed(read.names()), conditions, &tail)? {
            if conditions.rest.is_empty() {
                extend(&mut rows, &batch?)?;
            } else {
                let mut more = read.clone();
                extend(&mut more, &batch?)?;
                let passing = self.domain.passing(&more, &conditions.rest)?;
                rows.append(&project(&more, Some(rows.names()))?.take(&passing))?;
            }
            if rows.rows() > limit || (rows.rows() == limit && !conditions.rest.is_empty()) {
                return Ok(rows.slice(0..limit));
            }
        }
        Ok(rows)
    }

    /// The order to ask of SQL, which storage gives without a sort and [`Self::order`] relies on.
    pub(super) fn presort(&self) -> Vec<Text> {
        if self.keeps_arrival() { Vec::new() } else { self.key() }
    }

    /// The sort columns, but for a time by which the rows that tie on the others already come.
    fn unsorted_columns(&self) -> Vec<Text> {
        let mut names = self.sort_columns();
        let is_fixed = |name: &str| {
            let mut levels = self.schema.levels().filter(|(_, column)| column.name == name);
            names.iter().any(|sorted| sorted == name) || levels.any(|(level, column)| is_exact(level, column))
        };
        let ends_in_time =
            self.schema.time_column().is_some_and(|time| names.last().is_some_and(|last| *last == time.name));
        if !self.keeps_arrival() && ends_in_time && self.schema.tags().all(|tag| is_fixed(&tag.name)) {
            names.pop();
        }
        names
    }

    pub(super) fn order_columns(&self) -> Vec<Text> {
        let row_ids = ROW_IDS.iter().filter(|_| self.keeps_arrival()).map(|id| Text::from(*id)).collect();
        [self.domain.columns.clone(), self.unsorted_columns(), row_ids].concat()
    }

    /// The positions, in order, of rows that have [`Self::order_columns`] and came in [`Self::presort`].
    pub(super) fn order(&self, rows: &Frame) -> Result<Vec<u32>> {
        let mut keys = Vec::new();
        for (level, name) in self.domain.levels.iter().zip(&self.domain.columns) {
            keys.push(scheme::partitions(level, rows.column(name)?)?);
        }
        for name in self.unsorted_columns() {
            keys.push(rows.column(&name)?.clone());
        }
        if self.keeps_arrival() {
            keys.push(arrival(&rows.column(SEQ_COLUMN)?.ints()?, &rows.column(ORD_COLUMN)?.ints()?));
        }
        match keys.is_empty() {
            true => Ok((0..rows.rows() as u32).collect()),
            false => sort::order(&keys.into_iter().map(|key| sort::Key::new(key, true)).collect::<Vec<_>>()),
        }
    }

    pub(super) fn parts(&self, filters: &[Filter]) -> Result<Vec<Part>> {
        let levels = &self.domain.levels;
        if levels.is_empty() {
            return Ok(vec![scheme::part(levels, Vec::new())]);
        }
        let coarse = self.schema.levels().map(|(level, column)| {
            let coarser = scheme::type_of(level) != script_type(column).ty;
            truncated(column, scheme::type_of(level)).filter(|_| coarser).unwrap_or_else(|| quote(&column.name))
        });
        let coarse = coarse.collect::<Vec<_>>().join(", ");
        let mut found: BTreeMap<Vec<Key>, Vec<Scalar>> = BTreeMap::new();
        for batch in self.select(&coarse, &Conditions::of(self, filters)?, &format!(" GROUP BY {coarse}"))? {
            let keys = levels.iter().zip(batch?.columns().to_vec());
            let keys =
                keys.map(|(level, values)| scheme::partitions_of_stored(level, &values)).collect::<Result<Vec<_>>>()?;
            for row in Groups::of(&keys)?.firsts {
                let scalars: Vec<Scalar> = keys.iter().map(|key| key.scalar(row as usize)).collect();
                found.entry(scalars.iter().filter_map(scheme::key).collect()).or_insert(scalars);
            }
        }
        Ok(found.into_values().map(|keys| scheme::part(levels, keys)).collect())
    }
}

/// Whether each of a level's partitions has one value of its column.
pub(super) fn is_exact(level: &Level, column: &Column) -> bool {
    matches!(level.rule, Rule::Value(_)) && level.grain() == grain(script_type(column).ty)
}

pub(super) fn order_by(names: &[Text]) -> String {
    let keys: Vec<_> = names.iter().map(|name| format!("{} NULLS FIRST", quote(name))).collect();
    if keys.is_empty() { String::new() } else { format!(" ORDER BY {}", keys.join(", ")) }
}

/// One number for each row that rises as its two ids do: the rank of its piece of a write, and its place in that.
fn arrival(seqs: &[i64], ords: &[i64]) -> Vector {
    let pieces = || seqs.iter().zip(ords).map(|(seq, ord)| (*seq, ord >> 32));
    let (mut ranks, mut last) = (BTreeMap::new(), None);
    pieces().filter(|piece| last.replace(*piece) != Some(*piece)).for_each(|piece| _ = ranks.insert(piece, 0));
    ranks.values_mut().zip(0..).for_each(|(rank, number)| *rank = number);
    let mut known = ((-1, -1), 0);
    let number = |(piece, ord): ((i64, i64), &i64)| {
        if piece != known.0 {
            known = (piece, ranks.get(&piece).copied().unwrap_or(0));
        }
        known.1 << 32 | (ord & i64::from(u32::MAX))
    };
    Vector::new(Type::Long, pieces().zip(ords).map(number).collect::<Vec<i64>>())
}
