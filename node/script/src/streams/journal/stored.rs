//! The stored table of one stream: `__offset`, `__arrived`, and then the stream's own columns.
//!
//! The offset takes the place of the time column, so a range of offsets is found by a search. Rows expire by the
//! table's floor, which only rises and is where the offsets go on once no row is left.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, Int64Array, RecordBatch};
use arrow::datatypes::{Decimal128Type, Int64Type};
use tickwell_model::streams::{DATABASE, ID_PROPERTY, id_of};
use tickwell_model::{
    Alteration, DatabaseOptions, Duplicates, Layout, TableName, TableOptions, TableSchema, TableSpec,
};
use tickwell_script_value::{Error, ErrorKind, Frame, Result, Text, Type, Vector, ensure};

use super::RESERVED;
use super::definition::{self, Definition};
use crate::arrow::{column_spec, from_arrow, script_type, to_arrow, to_batch};
use crate::stored::{extend, found, listed, sql_name};
use crate::{Access, Batches, Exclusive, Host};

const OFFSET: &str = "__offset";
const ARRIVED: &str = "__arrived";
const HIDDEN: [(&str, Type); 2] = [(OFFSET, Type::Long), (ARRIVED, Type::Timestamp)];

pub(super) struct Stored {
    pub host: Arc<dyn Host>,
    pub access: Access,
    pub name: TableName,
    pub id: String,
}

/// The stream's columns, with no rows.
pub(super) fn layout_of(schema: &TableSchema) -> Result<Frame> {
    Frame::new(
        schema.columns().iter().skip(HIDDEN.len()).map(|column| (&column.name, Vector::empty(script_type(column)))),
    )
}

/// Creates a table among the streams', unless somebody has just done so.
pub(super) fn create_table(host: &dyn Host, access: &Access, name: &TableName, spec: TableSpec) -> Result<()> {
    let unless_there = |created: Result<()>| match created {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => Ok(()),
        other => other,
    };
    if found(host.database(DATABASE))?.is_none() {
        unless_there(host.create_database(DATABASE, DatabaseOptions::default()))?;
    }
    unless_there(host.create_table(access, name.clone(), spec, None))
}

/// Fails for a value that scripts can hold and a stored table cannot.
pub(super) fn check_values(rows: &Frame) -> Result<()> {
    let check = |column: &Vector| {
        let values = column.as_ragged().map_or(column, |ragged| ragged.values());
        match values.ty() {
            Type::Decimal128(_) => Ok(to_arrow(values)?
                .as_primitive::<Decimal128Type>()
                .validate_decimal_precision(values.ty().precision())?),
            Type::Month | Type::Minute => to_arrow(values).map(drop),
            _ => Ok(()),
        }
    };
    rows.iter()
        .try_for_each(|(name, column)| check(column).map_err(|error| error.context(format_args!("column '{name}'"))))
}

fn column_specs(layout: &Frame) -> Result<Vec<tickwell_model::ColumnSpec>> {
    let spec = |(name, column): (&Text, &Vector)| {
        ensure!(
            !name.starts_with(RESERVED),
            "the column '{name}' cannot be persisted: {RESERVED} starts reserved names"
        );
        column_spec(name, column.declared())
    };
    layout.iter().map(spec).collect()
}

impl Stored {
    /// Names of streams differ by their case, and those of tables do not.
    pub(super) fn schema(host: &dyn Host, name: &str) -> Result<Option<Arc<TableSchema>>> {
        let table = found(host.table(&TableName::new(DATABASE, name)))?;
        Ok(table.filter(|(stored, schema)| stored.table == name && id_of(schema).is_some()).map(|(_, schema)| schema))
    }

    pub(super) fn new(host: Arc<dyn Host>, access: Access, name: &str, schema: &TableSchema) -> Self {
        let access = Access { is_journal: true, ..access };
        Self { host, access, name: TableName::new(DATABASE, name), id: id_of(schema).unwrap_or_default().to_owned() }
    }

    /// The schema of the stream's table, which is created if there is none.
    pub(super) fn find_or_create(
        host: &dyn Host,
        access: &Access,
        name: &str,
        layout: &Frame,
        definition: &Definition,
    ) -> Result<Arc<TableSchema>> {
        if let Some(schema) = Self::schema(host, name)? {
            return Ok(schema);
        }
        let hidden = HIDDEN.iter().map(|(name, ty)| column_spec(name, (*ty).into())).collect::<Result<Vec<_>>>()?;
        let id = format!("{:032x}", rand::random::<u128>());
        let properties = [(definition::PROPERTY.to_owned(), definition.text()?), (ID_PROPERTY.to_owned(), id)].into();
        let order = Layout { sort_columns: vec![OFFSET.to_owned()], properties, ..Layout::default() };
        let spec = TableSpec {
            columns: [hidden, column_specs(layout)?].concat(),
            time_column: Some(OFFSET.to_owned()),
            options: TableOptions { layout: Some(order), ..TableOptions::new(Duplicates::All) },
        };
        create_table(host, access, &TableName::new(DATABASE, name), spec)?;
        let clash = format!("{DATABASE} already has a table of that name, perhaps in another case");
        Self::schema(host, name)?.ok_or(Error::new(ErrorKind::AlreadyExists, clash))
    }

    /// Fails if the table has been dropped, even if another has its name.
    fn current(&self) -> Result<Arc<TableSchema>> {
        let schema = Self::schema(&*self.host, &self.name.table)?.filter(|schema| id_of(schema) == Some(&self.id));
        schema.ok_or_else(|| Error::not_found(format!("the persisted stream '{}' has been dropped", self.name.table)))
    }

    fn alter(&self, alterations: Vec<Alteration>) -> Result<()> {
        self.current().and_then(|_| self.host.alter_table(&self.access, &self.name, alterations))
    }

    pub(super) fn define(&self, definition: &Definition) -> Result<()> {
        let value = definition.text()?;
        match self.current()?.layout().and_then(|layout| layout.properties.get(definition::PROPERTY)) {
            Some(held) if *held == value => Ok(()),
            _ => self.alter(vec![Alteration::SetProperty { name: definition::PROPERTY.to_owned(), value }]),
        }
    }

    pub(super) fn add_columns(&self, added: &Frame) -> Result<()> {
        self.alter(column_specs(added)?.into_iter().map(Alteration::AddColumn).collect())
    }

    /// Expires the rows before an offset, which is no later than the end.
    pub(super) fn raise_floor(&self, offset: u64) -> Result<()> {
        self.alter(vec![Alteration::RaiseFloor(offset as i64)])
    }

    /// Keeps all other writes out, and settles any whose outcome was unknown.
    pub(super) fn hold(&self) -> Result<Box<dyn Exclusive>> {
        let write = self.host.write_exclusive(&self.access, &self.name, None);
        self.current().and(write)
    }

    /// It stays true while the table is held.
    pub(super) fn span(&self) -> Result<Range<u64>> {
        let last = self.one_offset(&format!("max({OFFSET})"), "", &[])?;
        // Read second, since a floor that rises hides the last rows.
        let floor = self.current()?.layout().and_then(Layout::floor).unwrap_or(0) as u64;
        Ok(floor..last.map_or(floor, |last| floor.max(last + 1)))
    }

    /// The first offset whose row arrived at that time or later.
    pub(super) fn first_since(&self, time_ms: i64) -> Result<Option<u64>> {
        let time = to_arrow(&Vector::new(Type::Timestamp, vec![time_ms]))?;
        self.one_offset(OFFSET, &format!("WHERE {ARRIVED} >= $1 ORDER BY {OFFSET} LIMIT 1"), &[time])
    }

    fn one_offset(&self, value: &str, tail: &str, parameters: &[ArrayRef]) -> Result<Option<u64>> {
        let batches = self.select(value, tail, parameters)?.collect::<Result<Vec<_>>>()?;
        let Some(batch) = batches.iter().find(|batch| batch.num_rows() > 0) else { return Ok(None) };
        Ok(from_arrow(batch.column(0), Type::Long.into())?.scalar(0).as_int().map(|offset| offset as u64))
    }

    fn select(&self, list: &str, tail: &str, parameters: &[ArrayRef]) -> Result<Batches> {
        let sql = format!("SELECT {list} FROM {} {tail}", sql_name(&self.name));
        self.host.execute(&self.access, &sql, numbered(parameters)?)
    }

    /// The rows have the columns of `layout`.
    pub(super) fn read(&self, layout: &Frame, offsets: Range<u64>) -> Result<Frame> {
        let ends = [offsets.start, offsets.end].map(|end| Arc::new(Int64Array::from(vec![end as i64])) as ArrayRef);
        let list = format!("{}, {OFFSET}", listed(layout.names()));
        let (mut rows, mut next, mut is_unbroken) = (layout.clone(), offsets.start as i64, true);
        for batch in self.select(&list, &format!("WHERE {OFFSET} >= $1 AND {OFFSET} < $2 ORDER BY {OFFSET}"), &ends)? {
            let batch = batch?;
            let found = batch.columns().last().and_then(|found| found.as_primitive_opt::<Int64Type>());
            let expected = next..next + batch.num_rows() as i64;
            is_unbroken &= found.is_some_and(|found| found.values().iter().copied().eq(expected.clone()));
            next = expected.end;
            extend(&mut rows, &batch)?;
        }
        let (name, Range { start, end }) = (&self.name.table, offsets);
        let floor = self.current()?.layout().and_then(Layout::floor).unwrap_or(0) as u64;
        if is_unbroken && next == end as i64 {
            return Ok(rows);
        }
        ensure!(start >= floor, "offset {start} of '{name}' has expired; its stored rows start at {floor}");
        let message = format!("{} does not have one row for each offset from {start} to {}", self.name, end - 1);
        Err(Error::new(ErrorKind::Corrupt, message))
    }

    /// Rows as they are stored from an offset on.
    pub(super) fn batch(at: u64, rows: &Frame) -> Result<RecordBatch> {
        let offsets = Vector::new(Type::Long, (at as i64..).take(rows.rows()).collect::<Vec<_>>());
        let arrived = Vector::new(Type::Timestamp, vec![crate::now_ms(); rows.rows()]);
        let own = rows.iter().map(|(name, column)| (name.as_str(), column.clone()));
        to_batch(&Frame::new([(OFFSET, offsets), (ARRIVED, arrived)].into_iter().chain(own))?)
    }

    /// Frees the space of the expired rows now.
    pub(super) fn compact(&self) -> Result<()> {
        self.host.execute(&self.access, &format!("COMPACT TABLE {}", sql_name(&self.name)), None).map(drop)
    }

    pub(super) fn drop_table(&self) -> Result<()> {
        let sql = format!("DROP TABLE {}", sql_name(&self.name));
        self.current().and_then(|_| self.host.execute(&self.access, &sql, None)).map(drop)
    }
}

/// As `$1`, `$2` and so on.
pub(super) fn numbered(parameters: &[ArrayRef]) -> Result<Option<RecordBatch>> {
    let named = parameters.iter().zip(1..).map(|(value, number)| (format!("${number}"), Arc::clone(value)));
    Ok((!parameters.is_empty()).then(|| RecordBatch::try_from_iter(named)).transpose()?)
}
