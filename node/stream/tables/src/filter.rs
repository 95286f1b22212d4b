//! Which rows of a stream a reader wants.

use std::ops::Range;

use hashbrown::HashSet;
use tickwell_script_language::Interpreter;
use tickwell_script_value::ops::{self, Binary};
use tickwell_script_value::{
    Context, Frame, Function, Groups, Result, Scalar, Text, Type, Value, Vector, bail, ensure, invalid,
};
use tickwell_stream_core::Buckets;

use crate::Outline;

/// The rows that a reader wants of some consecutive ones.
pub struct Batch {
    /// There may be none.
    pub rows: Frame,
    /// The offsets of all rows that were looked at.
    pub scanned: Range<u64>,
    origin: Origin,
}

enum Origin {
    All,
    Positions(Vec<u32>),
    /// A function made the rows.
    Unknown,
}

impl Batch {
    pub(crate) fn whole(first: u64, rows: Frame) -> Self {
        Self { scanned: first..first + rows.rows() as u64, rows, origin: Origin::All }
    }

    fn keep(self, positions: Vec<u32>) -> Self {
        if positions.len() == self.rows.rows() {
            return self;
        }
        Self { rows: self.rows.take(&positions), origin: Origin::Positions(positions), ..self }
    }

    /// Rows that a function made all have the last offset that was scanned.
    pub fn offset(&self, row: usize) -> u64 {
        match &self.origin {
            Origin::All => self.scanned.start + row as u64,
            Origin::Positions(positions) => self.scanned.start + u64::from(positions[row]),
            Origin::Unknown => self.scanned.end.saturating_sub(1),
        }
    }
}

pub(crate) enum Filter {
    Column(usize, Test),
    /// It takes a table, and gives the rows to keep or a truth for each row.
    Function(Function),
}

pub(crate) enum Test {
    Among(HashSet<Scalar>),
    /// From the first of two values, up to but without the second. A null is no bound.
    Within(Vector),
    InBuckets(Buckets, Range<i64>),
}

impl Filter {
    /// From the argument `filter` of `subscribeTable`.
    pub(crate) fn of(value: &Value, outline: &Outline, interpreter: &mut Interpreter) -> Result<Option<Self>> {
        let filter = match (value, value.as_str()) {
            _ if value.is_null() => return Ok(None),
            (Value::Function(function), _) => Self::Function(function.clone()),
            (_, Some(text)) => Self::Function(function_in(text, interpreter)?),
            (Value::Vector(_) | Value::Pair(_) | Value::Set(_), _) => {
                let unset = || invalid!("this filter needs a column; choose it with setStreamTableFilterColumn");
                let name = outline.filter_column.as_ref().ok_or_else(unset)?;
                let test = Test::of(value, outline.layout.column(name)?.ty(), interpreter);
                Self::Column(outline.layout.position(name)?, test.map_err(|error| error.context("filter"))?)
            }
            _ => bail!("filter must be a vector, a pair, a tuple or a function, not {}", value.type_name()),
        };
        Ok(Some(filter))
    }

    /// As the status shows it.
    pub(crate) fn subject(&self, layout: &Frame) -> Text {
        match self {
            Self::Column(at, _) => layout.names()[*at].clone(),
            Self::Function(function) => function.name().into(),
        }
    }

    pub(crate) fn apply(&self, batch: Batch, interpreter: &mut Interpreter) -> Result<Batch> {
        let truths = match self {
            Self::Column(at, test) => test.truths(&batch.rows.columns()[*at])?,
            Self::Function(function) => match interpreter.call(function, &mut [batch.rows.clone().into()])? {
                Value::Table(table) => return Ok(Batch { rows: table.frame()?, origin: Origin::Unknown, ..batch }),
                Value::Vector(truths) if truths.ty() == Type::Bool && truths.len() == batch.rows.rows() => truths,
                other => bail!("the filter must give a table or a truth for each row, not {}", other.type_name()),
            },
        };
        Ok(batch.keep(truths.true_rows()?))
    }
}

/// A function's name, or a lambda.
fn function_in(text: &str, interpreter: &mut Interpreter) -> Result<Function> {
    let found = Context::function(interpreter, text).or_else(|_| {
        let parse = Context::function(interpreter, "parseExpr")?;
        let code = interpreter.call(&parse, &mut [text.into()])?;
        match interpreter.eval(&code, None)? {
            Value::Function(function) => Ok(function),
            other => Err(invalid!("it is {}", other.type_name())),
        }
    });
    found.map_err(|error| invalid!("a filter that is one string must be a function, and values a vector: {error}"))
}

impl Test {
    /// `ty` is that of the column.
    pub(crate) fn of(value: &Value, ty: Type, interpreter: &mut Interpreter) -> Result<Self> {
        let test = match (value, value.as_tuple()) {
            (Value::Pair(bounds), _) => Self::Within(bounds.clone()),
            (_, Some([count, wanted])) if count.ty().is_integral() => Self::in_buckets(count, wanted, interpreter)?,
            _ => {
                let values = value.to_vector()?;
                ensure!(values.iter().all(|item| item.as_scalar().is_some()), "the values must be scalars");
                let keys = values.scalars().filter_map(|value| value.as_key(ty).transpose());
                Self::Among(keys.collect::<Result<_>>()?)
            }
        };
        test.truths(&Vector::nulls(ty, 1)?).map(|_| test)
    }

    fn in_buckets(count: &Value, wanted: &Value, interpreter: &mut Interpreter) -> Result<Self> {
        let range = match wanted {
            Value::Pair(ends) => ends.scalar(0).as_int().zip(ends.scalar(1).as_int()),
            other => other.as_int().map(|bucket| (bucket, bucket.saturating_add(1))),
        };
        match (count.as_int(), range) {
            (Some(count), Some((start, end))) if 0 <= start && start < end && end <= count => {
                Ok(Self::InBuckets(Buckets::new(count, interpreter)?, start..end))
            }
            _ => bail!("a tuple must hold a number of buckets, and one of them or a range of them, counted from 0"),
        }
    }

    pub(crate) fn truths(&self, column: &Vector) -> Result<Vector> {
        match self {
            Self::Among(values) if column.len() == 1 => Ok(Vector::from_bools([values.contains(&column.scalar(0))])),
            Self::Among(values) => {
                let groups = Groups::by(column)?;
                let wanted = groups.firsts.iter().map(|row| values.contains(&column.scalar(*row as usize)));
                Ok(Vector::from_bools(wanted).take(&groups.ids))
            }
            Self::Within(bounds) => {
                let compare = |op, at| match bounds.is_null(at) {
                    true => Vector::filled(&true.into(), column.len()).map(Value::from),
                    false => ops::binary(op, column.clone().into(), bounds.get(at)),
                };
                ops::binary(Binary::And, compare(Binary::Ge, 0)?, compare(Binary::Lt, 1)?)?.to_vector()
            }
            Self::InBuckets(buckets, wanted) => {
                Ok(Vector::from_bools(buckets.of(column)?.iter().map(|bucket| wanted.contains(bucket))))
            }
        }
    }
}
