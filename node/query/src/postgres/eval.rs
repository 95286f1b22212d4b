//! Runs queries of the catalog, a row at a time.
//!
//! Tools send what DataFusion cannot plan: subqueries that read the outer row anywhere, `ARRAY(SELECT ...)`, functions
//! that give several rows in the list of columns, and casts that look up names. The catalog is small, so such a query
//! is compiled to closures instead. Each of its tables has a [`Slot`] for the row that it is at, which any closure may
//! read, however deep its subquery. A [`Memo`] keeps what was computed until one of the slots that it read moves on.

mod calls;
mod expressions;
mod from;
mod functions;
mod operators;
mod query;
mod scope;
mod select;

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, BooleanArray, Int64Array, ListArray, RecordBatch, StringArray};
use arrow::buffer::OffsetBuffer;
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::common::ScalarValue;
use datafusion::sql::sqlparser::ast::Query;
use tickwell_model::{Error, ErrorKind, Reservation, Result};

use super::PostgresType;
use super::catalog::Catalog;
use super::value::{Row, Value};
use crate::error::from_df;
use crate::statements::conform_columns;
pub(super) use functions::is_function;
use query::Plan;
use scope::Compiler;

/// Of all the steps of one query together.
const MAX_ROWS: usize = 5_000_000;
const STEPS_BETWEEN_CHECKS: usize = 256;

type Slot = usize;

pub(super) struct Compiled {
    plan: Plan,
    slots: usize,
    pub result: SchemaRef,
    pub parameters: SchemaRef,
    /// Whether its parameters and columns are known to be of types that a [`Value`] holds exactly.
    pub is_plain: bool,
}

impl Compiled {
    pub fn new(query: &Query, parameters: usize) -> Result<Self> {
        let mut compiler = Compiler::new(parameters);
        let plan = compiler.query(query)?;
        let parameter = |(kind, n): (&Option<_>, usize)| shown(*kind).field(&format!("${n}"));
        let parameters: Vec<_> = compiler.parameters.iter().zip(1..).map(parameter).collect();
        let result: Vec<_> = plan.columns.iter().map(|(name, kind)| shown(*kind).field(name)).collect();
        let (result, parameters) = (Arc::new(Schema::new(result)), Arc::new(Schema::new(parameters)));
        let is_held = |kind: PostgresType| {
            let field = shown(Some(kind)).element().field("");
            field.data_type().is_integer() || matches!(field.data_type(), DataType::Utf8 | DataType::Boolean)
        };
        let is_plain = compiler.parameters.iter().all(|kind| kind.is_some_and(is_held))
            && plan.columns.iter().all(|(_, kind)| kind.is_none_or(is_held));
        Ok(Self { plan, slots: compiler.slots, result, parameters, is_plain })
    }

    /// `check` fails once the query should stop.
    pub fn run(
        &self,
        catalog: Catalog,
        parameters: &[ScalarValue],
        memory: Reservation,
        check: Box<dyn Fn() -> Result<()>>,
    ) -> Result<RecordBatch> {
        let run = Run {
            catalog,
            parameters: parameters.iter().map(parameter).collect::<Result<_>>()?,
            current: RefCell::new(vec![Row::default(); self.slots]),
            memory: RefCell::new(memory),
            rows: Cell::new(0),
            steps: Cell::new(0),
            check,
        };
        let rows = (self.plan.rows)(&run)?;
        let column = |(position, (_, kind)): (usize, &(String, Option<PostgresType>))| {
            let values = rows.iter().map(|row| run.catalog.cast(&row[position], *kind, shown(*kind)));
            array(&values.collect::<Result<Vec<_>>>()?, shown(*kind))
        };
        let columns = self.plan.columns.iter().enumerate().map(column).collect::<Result<_>>()?;
        conform_columns(columns, rows.len(), &self.result)
    }
}

/// Types whose values differ from their text only inside PostgreSQL reach a client as text.
fn shown(kind: Option<PostgresType>) -> PostgresType {
    use PostgresType as T;
    match kind.unwrap_or(T::TEXT) {
        kind if kind.is_array => shown(Some(kind.element())).array(),
        kind if kind.names_object() || matches!(kind, T::INT2VECTOR | T::OIDVECTOR | T::REGPROC | T::RECORD) => T::TEXT,
        kind => kind,
    }
}

fn parameter(value: &ScalarValue) -> Result<Value> {
    Ok(match value {
        _ if value.is_null() => Value::Null,
        ScalarValue::List(list) if !list.value_type().is_nested() => {
            let items = list.value(0);
            let item = |at| parameter(&ScalarValue::try_from_array(&items, at).map_err(from_df)?);
            (0..items.len()).map(item).collect::<Result<Vec<_>>>()?.into()
        }
        // The place where it stands gives it its type, as if it were a literal.
        _ => value.to_string().into(),
    })
}

fn array(values: &[Value], kind: PostgresType) -> Result<ArrayRef> {
    let all = values.iter();
    Ok(if kind.is_array {
        let items = array(&all.clone().flat_map(Value::items).cloned().collect::<Vec<_>>(), kind.element())?;
        let offsets = OffsetBuffer::from_lengths(all.clone().map(|value| value.items().len()));
        let field = Arc::new(Field::new_list_field(items.data_type().clone(), true));
        Arc::new(ListArray::try_new(field, offsets, items, Some(all.map(|value| !value.is_null()).collect()))?)
    } else if kind == PostgresType::BOOL {
        Arc::new(all.map(|value| (!value.is_null()).then(|| *value == Value::Bool(true))).collect::<BooleanArray>())
    } else if kind.is_number() {
        Arc::new(all.map(|value| value.int().ok()).collect::<Int64Array>())
    } else {
        Arc::new(all.map(|value| value.text().ok()).collect::<StringArray>())
    })
}

/// One run of a query.
struct Run {
    catalog: Catalog,
    parameters: Vec<Value>,
    /// By slot. An empty row is the row of NULLs that an outer join makes up.
    current: RefCell<Vec<Row>>,
    memory: RefCell<Reservation>,
    rows: Cell<usize>,
    steps: Cell<usize>,
    check: Box<dyn Fn() -> Result<()>>,
}

impl Run {
    fn set(&self, slot: Slot, row: Row) -> Result<()> {
        self.current.borrow_mut()[slot] = row;
        self.steps.set(self.steps.get() + 1);
        if self.steps.get().is_multiple_of(STEPS_BETWEEN_CHECKS) { (self.check)() } else { Ok(()) }
    }

    fn save(&self, slots: &[Slot]) -> Vec<Row> {
        slots.iter().map(|slot| Rc::clone(&self.current.borrow()[*slot])).collect()
    }

    fn restore(&self, slots: &[Slot], rows: &[Row]) -> Result<()> {
        slots.iter().zip(rows).try_for_each(|(slot, row)| self.set(*slot, Rc::clone(row)))
    }

    /// Counts a row that is kept. Nothing is given back before the query ends.
    fn charge(&self, bytes: usize) -> Result<()> {
        self.rows.set(self.rows.get() + 1);
        if self.rows.get() > MAX_ROWS {
            let message = format!("a query of PostgreSQL's catalog may make at most {MAX_ROWS} rows on its way");
            return Err(Error::new(ErrorKind::TooLarge, message));
        }
        self.memory.borrow_mut().try_grow(bytes + 3 * size_of::<Row>())
    }

    fn keep(&self, row: Row) -> Result<Row> {
        self.charge(row.iter().map(Value::bytes).sum()).map(|()| row)
    }
}

/// What was last computed from some slots, and the rows that they were at.
struct Memo<T> {
    reads: Vec<Slot>,
    last: RefCell<Option<(Vec<Row>, T)>>,
}

impl<T: Clone> Memo<T> {
    fn new(reads: &[Slot]) -> Self {
        Self { reads: reads.to_vec(), last: RefCell::new(None) }
    }

    fn get(&self, run: &Run, compute: &dyn Fn() -> Result<T>) -> Result<T> {
        let now = run.save(&self.reads);
        if let Some((then, value)) = &*self.last.borrow()
            && then.iter().zip(&now).all(|(then, now)| Rc::ptr_eq(then, now))
        {
            return Ok(value.clone());
        }
        let value = compute()?;
        self.last.replace(Some((now, value.clone())));
        Ok(value)
    }
}
