//! Updates, deletes and upserts. Each holds its table from its read to its commit, and is one atomic write.
//!
//! Rows stay in Arrow beside their script values, so that what is not changed is written back exactly as it was read.

use std::cell::RefCell;
use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, RecordBatch, UInt32Array};
use arrow::compute::kernels::cmp::distinct;
use arrow::compute::kernels::zip::zip;
use arrow::compute::{cast, concat_batches, take_record_batch};
use arrow::datatypes::{DataType, Field, Schema};
use tickwell_model::{Duplicates, ORD_COLUMN, SEQ_COLUMN, TableName, coerce};
use tickwell_script_value::source::{Edit, Filter, Upsert};
use tickwell_script_value::{Frame, Groups, Result, Text, Vector, ensure, memory, sort};

use super::conditions::Conditions;
use super::opened::{Opened, ROW_IDS, extend, listed};
use super::scan::order_by;
use super::{report, scheme, upsert, write_key};
use crate::Exclusive;
use crate::arrow::to_arrow;
use tickwell_script_value::source::project;

thread_local! {
    static HELD: RefCell<Vec<TableName>> = const { RefCell::new(Vec::new()) };
}

/// Rows in the order of scripts, with all columns and then the row ids.
struct Loaded {
    stored: RecordBatch,
    values: Frame,
}

impl Loaded {
    fn take(&self, rows: &[u32]) -> Result<Self> {
        Ok(Self { stored: take(&self.stored, rows)?, values: self.values.take(rows) })
    }

    fn ids(&self) -> Result<Vec<(i64, i64)>> {
        let (seqs, ords) = (self.values.column(SEQ_COLUMN)?.ints()?, self.values.column(ORD_COLUMN)?.ints()?);
        Ok(seqs.iter().copied().zip(ords.iter().copied()).collect())
    }
}

struct Change<'a> {
    table: &'a Opened<'a>,
    write: Box<dyn Exclusive>,
}

impl Opened<'_> {
    /// A write would wait for ever for the change that it is a part of.
    pub(super) fn check_not_held(&self) -> Result<()> {
        ensure!(!HELD.with_borrow(|held| held.contains(&self.name)), "a table cannot be written within its own update");
        Ok(())
    }

    fn change<T>(&self, work: impl FnOnce(&mut Change) -> Result<T>) -> Result<T> {
        struct Release;
        impl Drop for Release {
            fn drop(&mut self) {
                HELD.with_borrow_mut(Vec::pop);
            }
        }
        self.check_not_held()?;
        let mut change =
            Change { table: self, write: self.host.write_exclusive(&self.access, &self.name, write_key(&self.name))? };
        HELD.with_borrow_mut(|held| held.push(self.name.clone()));
        let _release = Release;
        let outcome = work(&mut change)?;
        report(change.write.commit()?.warnings);
        Ok(outcome)
    }

    pub(super) fn delete(&self, filters: &[Filter]) -> Result<usize> {
        self.change(|change| {
            let (conditions, mut names) = (Conditions::of(self, filters)?, [self.key(), row_ids()].concat());
            conditions.rest.iter().try_for_each(|filter| self.domain.add_columns(filter, &mut names))?;
            let (read, mut count) = (self.empty(&names)?, 0);
            for batch in self.select(&listed(read.names()), &conditions, "")? {
                let mut batch = batch?;
                if !conditions.rest.is_empty() {
                    let mut values = read.clone();
                    extend(&mut values, &batch)?;
                    batch = take(&batch, &self.domain.passing(&values, &conditions.rest)?)?;
                }
                count += batch.num_rows();
                change.write.delete(batch)?;
            }
            Ok(count)
        })
    }

    pub(super) fn rewrite(&self, filters: &[Filter], edit: &mut dyn FnMut(&Frame) -> Result<Edit>) -> Result<usize> {
        self.change(|change| {
            let loaded = self.load(filters)?;
            let edit = edit(&project(&loaded.values, Some(&self.names()))?)?;
            self.check_keys_stay(&loaded.values, &edit)?;
            change.apply(&loaded, &edit, None, &[]).map(|()| edit.rows.len())
        })
    }

    /// A row that moved onto another's key would silently replace it, or vanish.
    fn check_keys_stay(&self, rows: &Frame, edit: &Edit) -> Result<()> {
        let is_keyed = self.schema.options().duplicates != Duplicates::All;
        let Some(replacements) = edit.replacements.as_ref().filter(|_| is_keyed) else { return Ok(()) };
        for name in self.key() {
            let (old, new) = (rows.column(&name)?.take(&edit.rows), replacements.column(&name)?);
            let stays = old.scalars().eq(new.conform(old.declared())?.scalars());
            ensure!(stays, "'{name}' is part of the table's key, so it cannot be updated; delete the row and add it");
        }
        Ok(())
    }

    pub(super) fn upsert(&self, rows: &Frame, options: &Upsert) -> Result<(usize, usize)> {
        let is_olap = self.keeps_arrival() && self.sort_columns().is_empty();
        ensure!(options.sort_columns.is_empty() || is_olap, "only a table of the OLAP engine takes sortColumns");
        let is_keyed = self.schema.options().duplicates != Duplicates::All;
        let own_key = self.schema.given_tags().chain(self.schema.time_column()).map(|column| Text::from(&column.name));
        let own_key = if is_keyed && options.key_columns.is_empty() { own_key.collect() } else { Vec::new() };
        let key = self.empty(&[own_key, options.key_columns.clone(), self.domain.columns.clone()].concat())?;
        ensure!(!key.names().is_empty(), "keyColNames must be given for a table without keys or partitions");
        self.empty(&options.sort_columns)?;
        let rows = self.inside(rows)?;
        self.change(|change| {
            let loaded = self.load(&upsert::candidates(&rows, key.names())?)?;
            let held = project(&loaded.values, Some(&self.names()))?;
            let upsert::Plan { edit, added } = upsert::plan(&held, &rows, key.names(), options.ignore_null)?;
            change.apply(&loaded, &edit, Some(&added), &options.sort_columns)?;
            Ok((added.rows(), rows.rows() - added.rows()))
        })
    }

    /// The rows that have a partition. The others are counted in a warning.
    fn inside(&self, rows: &Frame) -> Result<Frame> {
        let (parts, outside) = scheme::split(&self.domain.levels, &self.domain.columns, rows)?;
        super::report_outside(outside);
        Ok(rows.take(&parts.into_iter().flat_map(|(_, rows)| rows).collect::<Vec<_>>()))
    }

    fn load(&self, filters: &[Filter]) -> Result<Loaded> {
        let (conditions, empty) = (Conditions::of(self, filters)?, self.empty(&[self.names(), row_ids()].concat())?);
        let fields =
            self.schema.columns().iter().map(|column| Field::new(&column.name, column.data_type.clone(), true));
        let ids = ROW_IDS.map(|name| Field::new(name, DataType::UInt64, true));
        let schema = Arc::new(Schema::new(fields.chain(ids).collect::<Vec<_>>()));
        let (mut batches, mut values, mut charge) = (Vec::new(), empty.clone(), memory::Charge::default());
        for batch in self.select(&listed(empty.names()), &conditions, &order_by(&self.presort()))? {
            let mut more = Loaded { stored: conformed(&schema, batch?.columns())?, values: empty.clone() };
            extend(&mut more.values, &more.stored)?;
            if !conditions.rest.is_empty() {
                more = more.take(&self.domain.passing(&more.values, &conditions.rest)?)?;
            }
            values.append(&more.values)?;
            batches.push(more.stored);
            charge.set(values.columns().iter().map(|column| column.bytes() * 2).sum());
        }
        let loaded = Loaded { stored: concat_batches(&schema, &{ batches })?, values };
        loaded.take(&self.order(&loaded.values)?)
    }
}

impl Change<'_> {
    /// Makes an edit of `loaded`, and adds rows. With `sort_by`, the partitions that it touches are sorted.
    fn apply(&mut self, loaded: &Loaded, edit: &Edit, added: Option<&Frame>, sort_by: &[Text]) -> Result<()> {
        ensure!(edit.rows.iter().all(|row| (*row as usize) < loaded.values.rows()), "an edited row does not exist");
        let old = loaded.take(&edit.rows)?;
        let Some(replacements) = &edit.replacements else { return self.write.delete(old.stored) };
        let new = self.stored(&old, Some(replacements))?;
        let added =
            added.map(|added| self.stored(&Loaded { values: added.clone(), ..old.take(&[])? }, None)).transpose()?;
        if !self.table.keeps_arrival() {
            let (old, new) = self.with_ties(old, new)?;
            self.write.delete(old.stored)?;
            return [new].into_iter().chain(added).try_for_each(|rows| self.write.insert(rows));
        }
        if sort_by.is_empty() {
            self.replace_in_place(&old, &new)?;
            return added.into_iter().try_for_each(|rows| self.write.insert(rows));
        }
        self.replace_and_sort(&old, &new, added.unwrap_or_else(|| new.slice(0, 0)), sort_by)
    }

    /// The table's columns in their stored types: `replacements` of the rows, or else the rows' own values.
    fn stored(&self, rows: &Loaded, replacements: Option<&Frame>) -> Result<RecordBatch> {
        let columns = self.table.schema.columns();
        let values = self.table.empty(&self.table.names())?.conform(replacements.unwrap_or(&rows.values).columns())?;
        let count = rows.values.rows();
        ensure!(values.rows() == count, "{} new rows cannot replace {count}", values.rows());
        let column = |at: usize| {
            let (array, held) = (to_arrow(&values.columns()[at])?, rows.stored.column(at));
            let Some(before) = replacements.map(|_| to_arrow(&rows.values.columns()[at])).transpose()? else {
                return Ok(array);
            };
            Ok(match held.data_type() {
                _ if before.to_data() == array.to_data() => Arc::clone(held),
                // An empty value that SQL wrote reads as a null.
                kind @ (DataType::Utf8 | DataType::Binary) => {
                    let array = cast(&array, kind)?;
                    zip(&distinct(&cast(&before, kind)?, &array)?, &array, held)?
                }
                _ => array,
            })
        };
        let schema = rows.stored.schema_ref().project(&(0..columns.len()).collect::<Vec<_>>())?;
        conformed(&Arc::new(schema), &(0..columns.len()).map(column).collect::<Result<Vec<_>>>()?)
    }

    /// Adds the rows whose tags and time equal an updated one's, since a row that is written goes behind them.
    fn with_ties(&self, old: Loaded, new: RecordBatch) -> Result<(Loaded, RecordBatch)> {
        let (table, count) = (self.table, new.num_rows());
        if table.layout().is_none() || table.schema.options().duplicates != Duplicates::All || count == 0 {
            return Ok((old, new));
        }
        let near = table.load(&upsert::candidates(&old.values, &table.key())?)?;
        let both = |name: &Text| Vector::concat(&[old.values.column(name)?.clone(), near.values.column(name)?.clone()]);
        let groups = Groups::of(&table.key().iter().map(both).collect::<Result<Vec<_>>>()?)?;
        // Row ids tell apart only the rows of one key.
        let places: HashMap<_, u32> = groups.ids.iter().zip(old.ids()?).zip(0..).collect();
        let (mut tied, mut picks) = (Vec::new(), Vec::new());
        for (row, key) in (0..).zip(groups.ids[count..].iter().zip(near.ids()?)) {
            if (groups.firsts[*key.0 as usize] as usize) < count {
                tied.push(row);
                picks.push(places.get(&key).copied().unwrap_or(count as u32 + row));
            }
        }
        // An empty tag and a NULL one are two keys in storage, whose rows may share their ids.
        if places.len() != count || picks.iter().filter(|pick| (**pick as usize) < count).count() != count {
            return Ok((old, new));
        }
        let own = near.stored.project(&(0..new.num_columns()).collect::<Vec<_>>())?;
        Ok((near.take(&tied)?, take(&concat_batches(new.schema_ref(), [&new, &own])?, &picks)?))
    }

    /// A row that is written goes to the end of its partition, so those after an updated one are written again.
    fn replace_in_place(&mut self, old: &Loaded, new: &RecordBatch) -> Result<()> {
        let (places, domain) = (places(old)?, &self.table.domain);
        for (part, rows) in scheme::split(&domain.levels, &domain.columns, &old.values)?.0 {
            if rows.is_empty() {
                continue;
            }
            let all = self.table.load(&part.filters().collect::<Vec<_>>())?;
            let ids = all.ids()?;
            let first = ids.iter().position(|id| places.contains_key(id)).unwrap_or(ids.len());
            let tail = all.take(&(first as u32..ids.len() as u32).collect::<Vec<_>>())?;
            self.write.insert(replaced(&tail, &places, new)?)?;
            self.write.delete(tail.stored)?;
        }
        Ok(())
    }

    fn replace_and_sort(
        &mut self,
        old: &Loaded,
        new: &RecordBatch,
        added: RecordBatch,
        sort_by: &[Text],
    ) -> Result<()> {
        let (places, table) = (places(old)?, self.table);
        let values_of = |rows: &RecordBatch| {
            let mut values = table.empty(&table.names())?;
            extend(&mut values, rows).map(|()| values)
        };
        // An upsert moves no row to another partition, as the partition columns are part of its key.
        let touched = concat_batches(new.schema_ref(), [new, &added])?;
        for (part, rows) in scheme::split(&table.domain.levels, &table.domain.columns, &values_of(&touched)?)?.0 {
            let all = table.load(&part.filters().collect::<Vec<_>>())?;
            let fresh = take(&touched, &rows[rows.partition_point(|row| (*row as usize) < new.num_rows())..])?;
            let rows = concat_batches(new.schema_ref(), [&replaced(&all, &places, new)?, &fresh])?;
            let keys = project(&values_of(&rows)?, Some(sort_by))?;
            let keys: Vec<_> = keys.columns().iter().map(|key| sort::Key::new(key.clone(), true)).collect();
            self.write.insert(take(&rows, &sort::order(&keys)?)?)?;
            self.write.delete(all.stored)?;
        }
        Ok(())
    }
}

fn row_ids() -> Vec<Text> {
    ROW_IDS.map(Text::from).into()
}

fn places(rows: &Loaded) -> Result<HashMap<(i64, i64), u32>> {
    Ok(rows.ids()?.into_iter().zip(0..).collect())
}

/// The rows without their ids, and with the row of `new` for each that has a place there.
fn replaced(rows: &Loaded, places: &HashMap<(i64, i64), u32>, new: &RecordBatch) -> Result<RecordBatch> {
    let own = rows.stored.project(&(0..new.num_columns()).collect::<Vec<_>>())?;
    let picks =
        rows.ids()?.into_iter().zip(new.num_rows() as u32..).map(|(id, own)| places.get(&id).copied().unwrap_or(own));
    take(&concat_batches(new.schema_ref(), [new, &own])?, &picks.collect::<Vec<_>>())
}

fn take(batch: &RecordBatch, rows: &[u32]) -> Result<RecordBatch> {
    Ok(take_record_batch(batch, &UInt32Array::from(rows.to_vec()))?)
}

fn conformed(schema: &Arc<Schema>, columns: &[ArrayRef]) -> Result<RecordBatch> {
    let conform = |(field, array): (&Arc<Field>, &ArrayRef)| {
        let coerced = coerce(array, field.data_type())
            .map_err(|error| error.context(format_args!("column '{}'", field.name())))?;
        ensure!(coerced.truncated == 0, "a time is finer than the column '{}' can hold", field.name());
        Ok(coerced.array)
    };
    Ok(RecordBatch::try_new(
        Arc::clone(schema),
        schema.fields().iter().zip(columns).map(conform).collect::<Result<_>>()?,
    )?)
}
