//! The expressions that an engine computes.

use tickwell_script_language::ast::Expr;
use tickwell_script_language::{Code, Interpreter};
use tickwell_script_value::{Call, Result, Text, Value, bail, ensure, memory};

#[derive(Clone)]
pub struct Metric {
    /// Its variables have the values that they had when the engine was created. Columns come before them.
    pub expression: Expr,
    /// What followed `as`: nothing, or a name for each of its results.
    pub names: Vec<Text>,
}

impl Metric {
    /// Reads `<a>`, `<[a, b as x]>`, `(<a>, <b>)` and any nesting of those, as a flat list.
    pub fn read(call: &mut Call, at: usize) -> Result<Vec<Self>> {
        let (value, wrong) = (call.arg(at).clone(), call.wrong(at, "quoted code, such as <[sum(x), max(y)]>"));
        let metrics = Self::of(&value, Interpreter::of(call)?)?;
        if metrics.is_empty() { Err(wrong) } else { Ok(metrics) }
    }

    /// As [`Self::read`]. There are none if the value holds no code.
    pub fn of(value: &Value, interpreter: &mut Interpreter) -> Result<Vec<Self>> {
        let mut metrics = Vec::new();
        if let Some(code) = Code::of(value) {
            flatten(interpreter.capture(code)?, &mut metrics)?;
        }
        for item in value.as_tuple().unwrap_or_default() {
            let more = memory::descend(|| Self::of(item, interpreter))?;
            ensure!(!more.is_empty(), "each metric must be quoted code, not {}", item.type_name());
            metrics.extend(more);
        }
        Ok(metrics)
    }

    /// As the status shows them.
    pub fn text(metrics: &[Self]) -> Text {
        metrics.iter().map(|metric| metric.expression.to_string()).collect::<Vec<_>>().join(", ").into()
    }
}

fn flatten(expression: Expr, metrics: &mut Vec<Metric>) -> Result<()> {
    match expression {
        Expr::List(items) | Expr::Tuple(items) | Expr::Columns(items) => {
            items.into_iter().try_for_each(|item| memory::descend(|| flatten(item, metrics)))?;
        }
        Expr::Alias(expression, alias) => {
            let Expr::Constant(names) = *alias else { bail!("the name of a metric must be a constant, not {alias}") };
            metrics.push(Metric { expression: *expression, names: names.to_vector()?.texts()?.into_owned() });
        }
        expression => metrics.push(Metric { expression, names: Vec::new() }),
    }
    Ok(())
}
