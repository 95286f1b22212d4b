//! Quoted code as a value.

use tickwell_script_value::{Object, Result, Type, Value, display, ensure};

use crate::ast::Expr;
use crate::stack;

/// Code that is built from other code can double at each step.
const MAX_NODES: usize = 1 << 20;

/// An expression that runs in any session: the local variables that it names have been replaced by their values.
pub struct Code(Expr);

impl Code {
    pub fn value(expression: Expr) -> Result<Value> {
        let (height, nodes) = expression.measure();
        let code = Self(expression);
        ensure!(height <= stack::MAX_HEIGHT, "The code is nested too deeply (the limit is {})", stack::MAX_HEIGHT);
        ensure!(nodes <= MAX_NODES, "The code is too large (the limit is {MAX_NODES} parts)");
        Ok(Value::object(code))
    }

    pub fn of(value: &Value) -> Option<&Expr> {
        value.as_object::<Self>().map(|code| &code.0)
    }

    /// The tree of code, or of a tuple that holds some. Any other value is a constant.
    pub fn expression(value: Value) -> Expr {
        let single = |value: &Value| Self::of(value).cloned().unwrap_or_else(|| Expr::Constant(value.clone()));
        stack::deeper(|| match value.as_tuple() {
            Some(items) if items.iter().any(|item| Self::of(item).is_some()) => {
                Expr::Tuple(items.iter().map(single).collect())
            }
            _ if matches!(value, Value::Nothing) => Expr::Empty,
            _ => single(&value),
        })
    }
}

impl Object for Code {
    fn ty(&self) -> Type {
        Type::Code
    }

    fn text(&self) -> String {
        format!("< {} >", self.0)
    }
}

impl Drop for Code {
    fn drop(&mut self) {
        stack::deeper(|| self.0 = Expr::Empty);
    }
}

/// A value as it appears inside code.
pub fn constant_text(value: &Value) -> String {
    match value {
        Value::Scalar(scalar) => display::quoted(scalar),
        Value::Pair(ends) => format!("{} : {}", display::quoted(&ends.scalar(0)), display::quoted(&ends.scalar(1))),
        Value::Table(table) if !table.name().is_empty() => table.name().to_string(),
        Value::Table(_) => "table".to_owned(),
        Value::Function(function) => crate::function::short_text(function),
        other => display::whole(other).unwrap_or_else(|_| other.type_name()),
    }
}

pub fn is_plain_name(name: &str) -> bool {
    let name = name.strip_suffix('!').unwrap_or(name);
    name.starts_with(|c: char| c.is_alphabetic() || c == '_') && name.chars().all(|c| c.is_alphanumeric() || c == '_')
}
