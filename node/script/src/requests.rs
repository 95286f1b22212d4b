//! What DolphinDB's clients ask of an interpreter, besides running a script.

use tickwell_script_language::Interpreter;
use tickwell_script_value::{Context, Result, Value, bail, ensure};

/// Calls the function that `expression` gives: a name, a partial application or a lambda.
pub fn call_expression(interpreter: &mut Interpreter, expression: &str, mut arguments: Vec<Value>) -> Result<Value> {
    let callee = match Interpreter::variable(interpreter, expression) {
        Some(function @ Value::Function(_)) => function,
        // A variable of the same name does not hide a function.
        _ if is_name(expression) => interpreter.find_function(expression)?.into(),
        _ => interpreter.run(expression)?,
    };
    let Value::Function(function) = callee else { bail!("what is called is {}, not a function", callee.type_name()) };
    interpreter.call(&function, &mut arguments)
}

/// Sets all of the variables, or none.
pub fn upload(interpreter: &mut Interpreter, names: &[String], values: Vec<Value>) -> Result<()> {
    ensure!(names.len() == values.len(), "{} names for {} values", names.len(), values.len());
    for name in names {
        ensure!(is_name(name), "'{name}' is not a name for a variable");
        // The session's variable would hide the shared one, and later appends would be lost with the session.
        ensure!(interpreter.environment().shared(name).is_none(), "'{name}' is a shared variable; undef it first");
    }
    for (name, value) in names.iter().zip(values) {
        interpreter.set_variable(name, if value.is_void() { Value::NULL } else { value });
    }
    Ok(())
}

pub(crate) fn is_name(text: &str) -> bool {
    text.starts_with(|c: char| c.is_alphabetic() || c == '_') && text.chars().all(|c| c.is_alphanumeric() || c == '_')
}
