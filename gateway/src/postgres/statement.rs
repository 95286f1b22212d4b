//! A prepared statement: the types of its parameters and of its result, and the reading of values bound to it.

use std::collections::BTreeSet;
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, StringArray};
use arrow::datatypes::{DataType, Field, SchemaRef};
use bytes::Bytes;
use parking_lot::Mutex;
use tickwell_model::{Error, ErrorKind, MemoryUse, Reservation, Result, coerce};
use tickwell_runtime::{Description, Lexer, TokenKind};

use super::Connection;
use super::command::Command;
use super::execute::interruptible;
use super::failure::{BAD_VALUE, Failure, Outcome, PROTOCOL_VIOLATION};
use super::rows::Formats;
use super::values::{self, WireType};

pub(super) struct Statement {
    pub sql: String,
    pub command: Command,
    pub parameters: Vec<Parameter>,
    /// How many of them the text uses. A client may declare more.
    used: usize,
    /// It is an `INSERT ... VALUES` with parameters, so many runs can be one write.
    pub is_batchable: bool,
    /// No parameter occurs twice.
    uses_each_once: bool,
    /// The result's types as the client last heard them. It reads later results by these.
    pub promised: Mutex<Option<Vec<WireType>>>,
    _memory: Reservation,
}

pub(super) struct Parameter {
    pub of: WireType,
    /// The type of what it meets in the statement, or `Null`.
    wanted: DataType,
    is_cast: bool,
}

/// A parameter that is only a cell of `VALUES` in a column of numbers. Converting it before the engine does lets runs
/// with a whole number and runs with a fraction share a batch.
#[derive(Clone)]
pub(super) struct NumberCell {
    to: DataType,
    /// Then `to` only stands for the cast's type, and may have fewer decimals.
    is_cast: bool,
}

impl NumberCell {
    /// A value that does not fit is left for the engine, whose error names the column.
    pub fn converted(&self, value: &ArrayRef) -> Option<ArrayRef> {
        let converted = coerce(value, &self.to).ok()?.array;
        let is_exact = || coerce(&converted, value.data_type()).is_ok_and(|back| back.array.as_ref() == value.as_ref());
        (!self.is_cast || is_exact()).then_some(converted)
    }
}

impl Parameter {
    fn read(&self, text: Option<&str>) -> Result<ArrayRef> {
        values::to_array(&StringArray::from(vec![text]), self.of, &self.wanted)
    }
}

impl Statement {
    /// A row with a column for each parameter in use, if there is any.
    pub fn arguments(&self, given: &[Option<Bytes>], formats: &Formats) -> Outcome<Option<RecordBatch>> {
        if given.len() != self.parameters.len() {
            let (wanted, given) = (self.parameters.len(), given.len());
            let message = format!("the number of parameters is {wanted} in the statement, but {given} were bound");
            return Err(Failure::new(PROTOCOL_VIOLATION, message));
        }
        formats.check(given.len())?;
        let read = |at: usize| {
            let parameter = &self.parameters[at];
            let text = given[at].as_ref().map(|bytes| values::to_text(bytes, parameter.of, formats.is_binary(at)));
            let name = format!("${}", at + 1);
            match text.transpose().and_then(|text| parameter.read(text.as_deref())) {
                Ok(array) => Ok((name, array)),
                Err(error) => Err(Failure::coded(BAD_VALUE, error.context(format_args!("parameter {name}")))),
            }
        };
        let columns = (0..self.used).map(read).collect::<Outcome<Vec<_>>>()?;
        Ok((self.used > 0).then(|| RecordBatch::try_from_iter(columns)).transpose().map_err(Error::from)?)
    }
}

impl Connection<'_> {
    /// `declared` has the oids that the client gave for the first parameters.
    pub(super) async fn prepare(&mut self, sql: String, declared: &[u32]) -> Outcome<Arc<Statement>> {
        let command = Command::of(&sql)?;
        self.transaction.admit(&command)?;
        let Shape { highest: used, uses, is_plain_insert, row_counts, casts } = Shape::of(&sql);
        let is_batchable = is_plain_insert && used > 0;
        let count = declared.len().max(used);
        let declared = |at: usize| declared.get(at).and_then(|oid| WireType::declared(*oid));
        // Without its parameters' types a statement may fail to plan, and yet run. So errors wait until then.
        let inferred = match is_batchable || (0..used).any(|at| declared(at).is_none_or(WireType::is_interval)) {
            true => self.describe_sql(&sql, &[]).await.ok().map(|described| described.parameters),
            false => None,
        };
        let (unsettled, row_count) = (Field::new("", DataType::Null, true), Field::new("", DataType::Int64, true));
        let parameter = |at: usize| {
            let field = inferred.as_ref().and_then(|schema| schema.fields().get(at)).map_or(&unsettled, AsRef::as_ref);
            let field = if row_counts.contains(&(at + 1)) { &row_count } else { field };
            let wanted = field.data_type().clone();
            Parameter {
                of: declared(at).unwrap_or_else(|| WireType::of(field)),
                wanted,
                is_cast: casts.contains(&(at + 1)),
            }
        };
        let mut memory = self.shared.node.memory().reserve(MemoryUse::Queries);
        memory.try_grow(sql.len() + count * size_of::<Parameter>())?;
        let (parameters, promised) = ((0..count).map(parameter).collect(), Mutex::default());
        let uses_each_once = uses == used;
        Ok(Arc::new(Statement {
            sql,
            command,
            parameters,
            used,
            is_batchable,
            uses_each_once,
            promised,
            _memory: memory,
        }))
    }

    /// By parameter. They are looked up anew, since the table or the `search_path` may have changed after the statement
    /// was prepared.
    pub(super) async fn number_cells(&mut self, statement: &Statement) -> Vec<Option<NumberCell>> {
        if !statement.uses_each_once {
            return Vec::new();
        }
        let described = self.describe_sql(&statement.sql, &[]).await;
        let fields = described.iter().flat_map(|described| described.parameters.fields().iter());
        let cells = fields.zip(&statement.parameters).map(|(field, parameter)| {
            let to = field.data_type().clone();
            to.is_numeric().then_some(NumberCell { to, is_cast: parameter.is_cast })
        });
        cells.collect()
    }

    /// The columns that the statement would return with parameters of its types. It fails if it could not run.
    pub(super) async fn result_of(&mut self, statement: &Statement) -> Outcome<Option<SchemaRef>> {
        match &statement.command {
            Command::Show(name) => Ok(Some(self.show(name.as_deref())?.schema())),
            Command::Query => {
                let types = statement.parameters[..statement.used].iter().map(|parameter| parameter.read(None));
                let types = types.map(|null| Ok(null?.data_type().clone())).collect::<Result<Vec<_>>>()?;
                Ok(self.describe_sql(&statement.sql, &types).await?.result)
            }
            // A write is planned without its parameters' types, so it may fail here and yet run.
            Command::Write { .. } => match self.describe_sql(&statement.sql, &[]).await {
                Err(failure) if statement.used == 0 || failure.error.kind() != ErrorKind::Invalid => Err(failure),
                _ => Ok(None),
            },
            _ => Ok(None),
        }
    }

    async fn describe_sql(&mut self, sql: &str, types: &[DataType]) -> Outcome<Description> {
        self.settings.apply(&mut self.session);
        interruptible(self.shared.node.describe_for(&self.session, sql, types), &self.backend.cancel, self.input).await
    }
}

/// What a statement's tokens tell of its parameters.
#[derive(Default)]
struct Shape {
    /// The number of the last one.
    highest: usize,
    /// How often they occur.
    uses: usize,
    /// The numbers of those in `LIMIT` and its like, where the engine infers no type.
    row_counts: BTreeSet<usize>,
    /// The numbers of those that are cast.
    casts: BTreeSet<usize>,
    is_plain_insert: bool,
}

impl Shape {
    fn of(sql: &str) -> Self {
        let is_insert = Lexer::new(sql).next().is_some_and(|first| first.is("INSERT"));
        let (mut shape, mut counts_rows) = (Self { is_plain_insert: is_insert, ..Self::default() }, false);
        let mut tokens = Lexer::new(sql).peekable();
        while let Some(token) = tokens.next() {
            if token.kind == TokenKind::Parameter {
                shape.uses += 1;
                // The engine refuses a number that is out of range.
                let number = if token.is("?") { u16::try_from(shape.uses).ok() } else { token.text[1..].parse().ok() };
                let number = usize::from(number.unwrap_or(0));
                shape.highest = shape.highest.max(number);
                shape.row_counts.extend(counts_rows.then_some(number));
                shape.casts.extend(tokens.peek().filter(|next| next.is_any(&["::", "AS"])).map(|_| number));
            }
            counts_rows = token.is_any(&["LIMIT", "OFFSET", "FIRST", "NEXT"]);
            shape.is_plain_insert &= !token.is_any(&["SELECT", "FROM"]);
        }
        shape
    }
}
