//! `union` and `with`.

use std::sync::Arc;

use tickwell_script_language::Interpreter;
use tickwell_script_language::ast::Expr;
use tickwell_script_language::sql::CommonTable;
use tickwell_script_value::{Frame, Groups, Result, Text, Type, Value, Vector, ensure};

use crate::bind::Scope;
use crate::naming::derived;

/// The result of `exec` is one column.
fn frame_of(result: &Value, query: &Expr) -> Result<Frame> {
    if let Value::Table(table) = result { table.frame() } else { Frame::new([(derived(query), result.to_vector()?)]) }
}

/// The first query gives the names and the types.
pub fn union(left: &Expr, right: &Expr, all: bool, interpreter: &mut Interpreter) -> Result<Value> {
    let result = interpreter.evaluate(left)?;
    let (first, second) = (frame_of(&result, left)?, frame_of(&interpreter.evaluate(right)?, right)?);
    let widths = [&first, &second].map(|frame| frame.columns().len());
    ensure!(widths[0] == widths[1], "the queries of a union have {} and {} columns", widths[0], widths[1]);
    let columns = first.iter().zip(second.columns()).map(|((name, first), second)| {
        let declared = if first.ty() == Type::Void { second.declared() } else { first.declared() };
        let second = second.conform(declared).map_err(|error| error.context(format_args!("union: column '{name}'")))?;
        Vector::concat(&[first.conform(declared)?, second])
    });
    let mut frame = first.with_columns(columns.collect::<Result<_>>()?)?;
    if !all {
        frame = frame.take(&Groups::of(frame.columns())?.firsts);
    }
    Ok(if let Value::Table(_) = result { frame.into() } else { frame.columns()[0].clone().into() })
}

pub fn with(tables: &[CommonTable], query: &Expr, interpreter: &mut Interpreter) -> Result<Value> {
    let mut named = Vec::new();
    for CommonTable { name, columns, query } in tables {
        let mut result = interpreter.evaluate_in(query, Arc::new(Scope(named.clone())))?;
        if !columns.is_empty() {
            let names = columns.iter().map(|column| Text::from(&**column)).collect();
            let renamed = Frame::from_parts(names, frame_of(&result, query)?.columns().to_vec());
            result = renamed.map_err(|error| error.context(format_args!("with {name}")))?.into();
        }
        named.push(((None, Text::from(&**name)), result));
    }
    interpreter.evaluate_in(query, Arc::new(Scope(named)))
}
