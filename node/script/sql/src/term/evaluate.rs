//! Evaluates a term over rows.

use std::ops::Range;

use tickwell_script_language::Interpreter;
use tickwell_script_value::{Context, Error, NO_ROW, Result, Type, Value, Vector, bail, ensure, index, memory};

use super::{Op, Term};
use crate::rows::{Rows, column_of, true_rows};

/// `None` on the threads that evaluate pure terms.
pub type Session<'a> = Option<&'a mut Interpreter>;

impl Term {
    pub fn value(&self, rows: &Rows, interpreter: &mut Interpreter) -> Result<Value> {
        self.evaluate(rows, &(0..rows.count), &mut Some(interpreter))
    }

    /// A value for each row.
    pub fn column(&self, rows: &Rows, interpreter: &mut Interpreter) -> Result<Vector> {
        column_of(self.value(rows, interpreter)?, rows.count)
    }

    pub fn each_column(terms: &[Self], rows: &Rows, interpreter: &mut Interpreter) -> Result<Vec<Vector>> {
        terms.iter().map(|term| term.column(rows, interpreter)).collect()
    }

    pub fn each_value(terms: &[Self], rows: &Rows, interpreter: &mut Interpreter) -> Result<Vec<Value>> {
        terms.iter().map(|term| term.value(rows, interpreter)).collect()
    }

    /// Sees only the rows in `range`.
    pub fn evaluate(&self, rows: &Rows, range: &Range<usize>, session: &mut Session) -> Result<Value> {
        match self {
            Self::Constant(value) => Ok(value.clone()),
            Self::Column(id) => Ok(rows.column(*id)?.slice(range.clone()).into()),
            Self::Apply(apply) => memory::with_stack(|| {
                let args = apply.args.iter().map(|arg| arg.evaluate(rows, range, session)).collect::<Result<_>>()?;
                apply.op.run(args, range.len(), session)
            }),
        }
    }
}

impl Op {
    /// `count` is the number of rows that the arguments were evaluated over.
    pub fn run(&self, mut args: Vec<Value>, count: usize, session: &mut Session) -> Result<Value> {
        let no_session = || Error::unsupported("this expression needs a session");
        match (self, session) {
            (Self::Call(function), Some(interpreter)) => Context::call(&mut **interpreter, function, &mut args),
            (Self::Call(function), None) => function.as_builtin().ok_or_else(no_session)?.call_detached(&mut args),
            (Self::RowCount, _) => Ok(count.into()),
            (Self::Case, _) => case(args),
            (Self::Lookup, _) => index::get(&args[0], &args[1..]),
            (Self::Over(window), Some(interpreter)) => window.evaluate(args, count, interpreter).map(Value::from),
            (Self::Script(script), Some(interpreter)) => script.evaluate(args, count, interpreter),
            (Self::Over(_) | Self::Script(_), None) => Err(no_session()),
            (Self::Partitions(_), _) => bail!("sample and partition must each be a whole condition of where"),
        }
    }
}

fn case(mut args: Vec<Value>) -> Result<Value> {
    let count = args.iter().find_map(Value::as_vector).map(Vector::len);
    let rows = count.unwrap_or(1);
    // `else` is a last branch that always holds. Earlier branches overwrite the picks of later ones.
    args.insert(args.len() - 1, true.into());
    let (mut picks, mut pool, mut pooled) = (vec![NO_ROW; rows], Vec::new(), 0);
    for branch in args.chunks_exact(2).rev() {
        let values = branch[1].to_vector()?;
        let stride = if branch[1].as_vector().is_some() { values.check_len(rows).map(|()| 1)? } else { 0 };
        memory::admit(pooled + values.len(), values.width())?;
        true_rows(&branch[0], rows)?.into_iter().for_each(|row| picks[row as usize] = pooled as u32 + row * stride);
        pooled += values.len();
        pool.push(values);
    }
    let typed = pool.iter().all(|values| values.ty() != Type::Any);
    let pool = Vector::concat(&pool)?;
    ensure!(!typed || pool.ty() != Type::Any, "the branches of case must give values of one type");
    let chosen = pool.take(&picks);
    Ok(if count.is_some() { chosen.into() } else { chosen.get(0) })
}
