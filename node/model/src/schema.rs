//! A table's columns and keys.
//!
//! Rows that agree on the *series key* (the tags, or the primary key without its time) form a series, stored in the
//! order of the *time column*. Both are optional. Stored data names columns by id, so a rename keeps a column's values
//! and a column that is dropped and added again starts empty.

mod alter;
mod analytic;
mod layout;
mod members;

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::array::{ArrayRef, StringArray, new_null_array};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use serde::{Deserialize, Serialize};

use crate::options::is_default;
use crate::{
    Duplicates, Error, ErrorKind, MAX_SHARDS, PartitionMethod, Partitioning, Result, TableOptions, names, types,
};
pub use alter::Alteration;
pub use analytic::{Analytic, TSID_COLUMN};

/// The hidden column with the sequence number of the write that stored a row.
pub const SEQ_COLUMN: &str = "__seq";
/// The hidden column that orders rows of one write which share a series and a time.
pub const ORD_COLUMN: &str = "__ord";
pub const MAX_COLUMNS: usize = 4096;
/// Reading an older block makes a copy of the value for each of its rows.
const MAX_BACKFILL_BYTES: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct ColumnId(pub u32);

impl ColumnId {
    /// [`SEQ_COLUMN`], a `UInt64` that every table can be asked for.
    pub const SEQ: Self = Self(1);
    /// [`ORD_COLUMN`], a `UInt64` that every table can be asked for.
    pub const ORD: Self = Self(2);
    /// Ids below this are kept for hidden columns.
    pub(crate) const FIRST_VISIBLE: u32 = 16;
}

/// A column as it is declared.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ColumnSpec {
    pub name: String,
    #[serde(rename = "type", with = "types")]
    pub data_type: DataType,
    pub nullable: bool,
    /// Part of the series key.
    pub tag: bool,
    /// Whether it was declared `TAG`, if that differs from [`Self::tag`], as it may under `ENGINE=Analytic`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub declared_tag: Option<bool>,
    /// Declared `DICTIONARY`, which is only shown.
    #[serde(default, skip_serializing_if = "is_default")]
    pub dictionary: bool,
    /// A SQL expression, for writes that leave the column out.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub default: Option<String>,
    /// The columns that [`Self::default`] reads, which must stay as they are.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub default_reads: Vec<String>,
    /// The value, as text, in rows that were written before the column was added.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub backfill: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub comment: Option<String>,
    /// Becomes the Arrow field's metadata.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub metadata: BTreeMap<String, String>,
}

impl ColumnSpec {
    /// A nullable field.
    pub fn new(name: impl Into<String>, data_type: DataType) -> Self {
        Self {
            name: name.into(),
            data_type,
            nullable: true,
            tag: false,
            declared_tag: None,
            dictionary: false,
            default: None,
            default_reads: Vec::new(),
            backfill: None,
            comment: None,
            metadata: BTreeMap::new(),
        }
    }

    pub fn tag(name: impl Into<String>, data_type: DataType) -> Self {
        Self { tag: true, ..Self::new(name, data_type) }
    }

    /// The one value of all rows that were written before the column was added.
    pub fn backfill_value(&self) -> Result<ArrayRef> {
        let Some(text) = &self.backfill else { return Ok(new_null_array(&self.data_type, 1)) };
        Ok(crate::coerce(&(Arc::new(StringArray::from(vec![text.as_str()])) as ArrayRef), &self.data_type)?.array)
    }

    pub fn field(&self) -> Field {
        Field::new(&self.name, self.data_type.clone(), self.nullable)
            .with_metadata(self.metadata.clone().into_iter().collect())
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Column {
    pub id: ColumnId,
    #[serde(flatten)]
    pub spec: ColumnSpec,
    /// Set once a member of the column has been added or dropped.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub added_members: Option<Vec<members::AddedMember>>,
}

impl std::ops::Deref for Column {
    type Target = ColumnSpec;

    fn deref(&self) -> &ColumnSpec {
        &self.spec
    }
}

/// A table as it is declared.
#[derive(Clone, Debug)]
pub struct TableSpec {
    pub columns: Vec<ColumnSpec>,
    /// A `TIMESTAMP` or `DATE` column, which becomes NOT NULL.
    pub time_column: Option<String>,
    pub options: TableOptions,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct TableSchema {
    columns: Vec<Column>,
    time: Option<ColumnId>,
    options: TableOptions,
    next_column_id: u32,
}

impl TableSchema {
    pub fn new(spec: TableSpec) -> Result<Self> {
        let mut schema =
            Self { columns: Vec::new(), time: None, options: spec.options, next_column_id: ColumnId::FIRST_VISIBLE };
        for column in spec.columns {
            schema.push(column)?;
        }
        if let Some(name) = spec.time_column {
            let position = schema.position(&name)?;
            let column = &mut schema.columns[position];
            let stands_in = schema.options.layout.is_some() && types::orders_series(&column.data_type);
            if types::tick_ns(&column.data_type).is_none() && !stands_in {
                let found = types::sql_name(&column.data_type);
                return Err(Error::invalid(format!(
                    "the time column '{name}' must be a TIMESTAMP or DATE, not {found}"
                )));
            }
            (column.spec.nullable, column.spec.tag) = (false, false);
            schema.time = Some(column.id);
        }
        schema.check()?;
        if let Some(partitioning) = schema.options.partitioning.take() {
            schema.options.partitioning = Some(schema.resolve_partitioning(partitioning)?);
        }
        Ok(schema)
    }

    /// All versions of a key must lie in one shard, so only key columns may decide it. In a table that keeps every row
    /// the tags decide no more than the order of rows, so the columns simply become tags.
    fn resolve_partitioning(&mut self, mut partitioning: Partitioning) -> Result<Partitioning> {
        if !(1..=MAX_SHARDS).contains(&partitioning.shards) {
            return Err(Error::invalid(format!("PARTITIONS must be from 1 to {MAX_SHARDS}")));
        }
        let keeps_all = self.options.duplicates == Duplicates::All;
        if partitioning.method == PartitionMethod::Random {
            let key = self.columns.iter().filter(|column| !keeps_all && self.is_key(column));
            return Ok(Partitioning { columns: key.map(|column| column.name.clone()).collect(), ..partitioning });
        }
        let by_remainder = partitioning.method == PartitionMethod::Hash;
        let (mut names, count) = (Vec::new(), partitioning.columns.len());
        for name in &partitioning.columns {
            let position = self.position(name).map_err(|error| error.context("PARTITION BY"))?;
            let (is_key, column) = (self.is_key(&self.columns[position]), &mut self.columns[position]);
            let fault = if names.contains(&column.name) {
                "is named twice"
            } else if by_remainder && (count > 1 || !column.data_type.is_integer()) {
                "cannot be used: HASH takes one integer column, and KEY takes any"
            } else if column.data_type.is_nested() {
                "is a list, struct or map"
            } else if !is_key && !keeps_all {
                "is not part of the table's key; make it a TAG, or part of the PRIMARY KEY"
            } else {
                column.spec.tag |= !is_key;
                names.push(column.name.clone());
                continue;
            };
            return Err(Error::invalid(format!("PARTITION BY: column '{name}' {fault}")));
        }
        if names.is_empty() {
            return Err(Error::invalid("PARTITION BY KEY and HASH need a column"));
        }
        partitioning.columns = names;
        Ok(partitioning)
    }

    /// Splits a table that declares no partitions by its database's, or else by its first tag, if it has one.
    pub fn partitioned_by_default(mut self, shards: u32) -> Self {
        let keeps_order = self.layout().is_some_and(|layout| layout.arrival_order || !layout.levels.is_empty());
        let columns: Vec<&Column> = match keeps_order {
            true => self.levels().map(|(_, column)| column).filter(|column| self.is_key(column)).collect(),
            false => self.given_tags().take(1).collect(),
        };
        let columns: Vec<String> = columns.into_iter().map(|column| column.name.clone()).collect();
        if shards > 1 && !columns.is_empty() && self.options.partitioning.is_none() {
            self.options.partitioning =
                Some(Partitioning { method: PartitionMethod::Key, columns, shards, declared: false });
        }
        self
    }

    pub fn shards(&self) -> u32 {
        self.options.partitioning.as_ref().map_or(1, |partitioning| partitioning.shards)
    }

    /// The columns that decide a row's shard, in the order that [`Self::shards_of`] takes them.
    pub fn partition_columns(&self) -> impl Iterator<Item = &Column> + Clone {
        let names = self.options.partitioning.iter().flat_map(|partitioning| &partitioning.columns);
        names.filter_map(|name| self.columns.iter().find(|column| column.name == *name))
    }

    pub fn columns(&self) -> &[Column] {
        &self.columns
    }

    /// The series key, in sort order.
    pub fn tags(&self) -> impl Iterator<Item = &Column> + Clone {
        self.columns.iter().filter(|column| column.tag)
    }

    pub fn time_column(&self) -> Option<&Column> {
        self.by_id(self.time?)
    }

    pub fn options(&self) -> &TableOptions {
        &self.options
    }

    pub fn by_id(&self, id: ColumnId) -> Option<&Column> {
        self.columns.binary_search_by_key(&id, |column| column.id).ok().map(|position| &self.columns[position])
    }

    /// The place of the column that `name` resolves to.
    pub fn position(&self, name: &str) -> Result<usize> {
        let all = self.columns.iter().map(|column| column.name.as_str());
        names::find(name, all.clone())
            .ok_or_else(|| Error::invalid(format!("there is no column '{name}'{}", names::suggestion(name, all))))
    }

    pub fn is_key(&self, column: &Column) -> bool {
        column.tag || Some(column.id) == self.time
    }

    /// Whether it has anything that catalogs had no place for before their version 5.
    pub fn needs_catalog_5(&self) -> bool {
        let options = &self.options;
        options.analytic.is_some()
            || !is_default(&options.files)
            || options.suspended_ttl_ms.is_some()
            || !options.inert.is_empty()
            || self.has_altered_members()
            || self.columns.iter().any(|column| column.dictionary || !column.default_reads.is_empty())
    }

    pub fn arrow(&self) -> SchemaRef {
        Arc::new(Schema::new(self.columns.iter().map(|column| column.field()).collect::<Vec<_>>()))
    }

    fn push(&mut self, mut spec: ColumnSpec) -> Result<()> {
        if self.columns.len() == MAX_COLUMNS {
            return Err(Error::new(ErrorKind::TooLarge, format!("a table has at most {MAX_COLUMNS} columns")));
        }
        self.check_new_name(&spec.name)?;
        let context = |error: Error| error.context(format_args!("column '{}'", spec.name));
        let data_type = types::storable(&spec.data_type).map_err(context)?;
        if spec.tag && data_type.is_nested() {
            return Err(context(Error::invalid("a list, struct or map cannot be a tag or part of a key")));
        }
        if spec.backfill.as_ref().is_some_and(|text| text.len() > MAX_BACKFILL_BYTES) {
            let message = format!("the DEFAULT of an added column has at most {MAX_BACKFILL_BYTES} bytes");
            return Err(context(Error::new(ErrorKind::TooLarge, message)));
        }
        spec.data_type = data_type;
        spec.backfill_value().map_err(context)?;
        self.columns.push(Column { id: ColumnId(self.next_column_id), spec, added_members: None });
        self.next_column_id += 1;
        Ok(())
    }

    fn check_new_name(&self, name: &str) -> Result<()> {
        names::check("column", name)?;
        if [SEQ_COLUMN, ORD_COLUMN].iter().any(|hidden| hidden.eq_ignore_ascii_case(name)) {
            return Err(Error::invalid(format!("the column name '{name}' is reserved")));
        }
        if self.columns.iter().any(|column| column.name == name) {
            return Err(Error::new(ErrorKind::AlreadyExists, format!("there is already a column '{name}'")));
        }
        Ok(())
    }

    fn check(&self) -> Result<()> {
        let options = &self.options;
        if self.columns.is_empty() {
            return Err(Error::invalid("a table needs at least one column"));
        }
        let has_time = self.time_column().is_some_and(|column| types::tick_ns(&column.data_type).is_some());
        if !has_time && (options.declared_ttl_ms().is_some() || options.segment_duration_ms.is_some()) {
            return Err(Error::invalid("ttl and segment_duration need a time column: declare TIMESTAMP KEY(column)"));
        }
        if options.duplicates != Duplicates::All && !self.columns.iter().any(|column| self.is_key(column)) {
            let mode = options.duplicates.update_mode();
            return Err(Error::invalid(format!("update_mode='{mode}' needs a TIMESTAMP KEY or a PRIMARY KEY")));
        }
        self.check_layout()
    }
}
