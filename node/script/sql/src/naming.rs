//! The names of a result's columns.

use tickwell_script_language::ast::Expr;
use tickwell_script_language::sql::Statement;
use tickwell_script_value::{Result, Text, Value, bail, display, memory};

pub fn unaliased(expr: &Expr) -> &Expr {
    if let Expr::Alias(value, _) = expr { value } else { expr }
}

/// The names that follow `as`, if it is there. An empty one drops its column.
pub fn aliases(expr: &Expr) -> Result<Option<Vec<Text>>> {
    let Expr::Alias(_, alias) = expr else { return Ok(None) };
    Ok(Some(match &**alias {
        Expr::Constant(Value::Scalar(name)) => vec![display::plain(name).into()],
        Expr::Constant(names) => names.to_vector()?.texts()?.into_owned(),
        Expr::Name(name) => vec![Text::from(&*name.text)],
        Expr::Columns(names) => names.iter().map(derived).collect(),
        other => bail!("{other} is not a name; a macro variable works only in quoted code"),
    }))
}

/// The one name of a key or a table.
pub fn name_of(expr: &Expr) -> Result<Text> {
    match aliases(expr)?.as_deref() {
        None => Ok(derived(expr)),
        Some([name]) => Ok(name.clone()),
        Some(_) => bail!("{} takes one name", unaliased(expr)),
    }
}

/// The name of an expression that has no alias: `avg_price` for `avg(price)`, and `price_mul` for `price * qty`.
pub fn derived(expr: &Expr) -> Text {
    let joined = |first: &str, second: &str| Text::from(format!("{first}_{second}"));
    memory::with_stack(|| match expr {
        Expr::Name(name) => name.text.rsplit("::").next().unwrap_or_default().into(),
        Expr::Member(_, column) => Text::from(&**column),
        Expr::Constant(Value::Function(function)) => function.name().into(),
        Expr::Constant(value) if value.is_void() => "NULL".into(),
        Expr::Constant(Value::Scalar(scalar)) if !scalar.is_null() => display::plain(scalar).into(),
        Expr::Unary(operator, operand) => joined(operator.function(), &derived(operand)),
        Expr::Binary(operator, left, _) => joined(&derived(left), operator.function()),
        Expr::Chain(first, _) => joined(&derived(first), "and"),
        Expr::Index(object, _) => joined(&derived(object), "at"),
        Expr::Ternary(_) => "iif".into(),
        Expr::Adverb(_, adverb, _) => adverb.function.into(),
        Expr::Partial(call) => derived(&call.callee),
        Expr::Lambda(..) => Text::new(),
        Expr::Call(call) => match call.arguments.first().map(|argument| &argument.value) {
            Some(first @ (Expr::Name(_) | Expr::Member(..))) => joined(&derived(&call.callee), &derived(first)),
            _ if matches!(call.callee, Expr::Lambda(..)) => "lambda".into(),
            _ => derived(&call.callee),
        },
        Expr::Sql(statement) => match &**statement {
            Statement::Over(over) => over.call.function_name().unwrap_or("over").into(),
            Statement::Case(_) => "case".into(),
            Statement::Select(select) => select.items.first().and_then(|item| name_of(item).ok()).unwrap_or_default(),
            _ => "query".into(),
        },
        _ => "col".into(),
    })
}

/// The names in use, which differ in more than case.
#[derive(Default)]
pub struct Taken(hashbrown::HashSet<String>);

impl Taken {
    /// Whether the name was still free.
    pub fn claim(&mut self, name: &str) -> bool {
        self.0.insert(name.to_lowercase())
    }

    /// Claims the name or, if it is taken, the name after its table's; failing that, one with a number.
    pub fn unique(&mut self, name: &str, table: &str) -> Text {
        let qualified = if table.is_empty() { name.to_owned() } else { format!("{table}_{name}") };
        let numbered = (1..).map(|number| format!("{qualified}_{number}"));
        let mut candidates = [name.to_owned(), qualified.clone()].into_iter().chain(numbered);
        candidates.find(|candidate| self.claim(candidate)).unwrap_or_default().into()
    }
}
