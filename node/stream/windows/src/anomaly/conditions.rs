//! Sorts the conditions of an anomaly engine into those of windows and those of rows.

use tickwell_script_language::Interpreter;
use tickwell_script_language::ast::{Binding, Expr};
use tickwell_script_value::{Frame, Kind, Result, Value, ensure};
use tickwell_stream_core::Metric;

/// Each condition has its position among the metrics.
#[derive(Default)]
pub struct Conditions {
    /// They read columns only inside aggregates.
    pub of_windows: Vec<(usize, Expr)>,
    pub of_rows: Vec<RowCondition>,
    /// What the conditions of rows read of the key's last window, under the names of [`aggregate_name`].
    pub aggregates: Vec<Expr>,
}

pub struct RowCondition {
    pub position: usize,
    pub expression: Expr,
    pub needs_window: bool,
}

/// No script can write it.
pub fn aggregate_name(at: usize) -> String {
    format!("aggregate {at}")
}

fn reads_rows(expression: &Expr, layout: &Frame) -> bool {
    match expression {
        Expr::Star => true,
        Expr::Name(name) => !matches!(name.variable, Binding::Function) && layout.find(&name.text).is_some(),
        Expr::Call(call) => call.arguments.iter().any(|argument| reads_rows(&argument.value, layout)),
        _ => {
            let mut found = false;
            expression.children(&mut |child| found |= reads_rows(child, layout));
            found
        }
    }
}

fn kind_of(expression: &Expr, interpreter: &mut Interpreter) -> Kind {
    let Expr::Call(call) = expression else { return Kind::General };
    match interpreter.callee(call) {
        Ok(Value::Function(function)) if call.arguments.len() != 2 || !matches!(function.name(), "min" | "max") => {
            function.kind()
        }
        _ => Kind::General,
    }
}

impl Conditions {
    pub fn of(metrics: &[Metric], layout: &Frame, interpreter: &mut Interpreter) -> Result<Self> {
        let mut conditions = Self::default();
        for (position, metric) in metrics.iter().enumerate() {
            let (mut expression, before) = (metric.expression.clone(), conditions.aggregates.len());
            conditions.take_aggregates(&mut expression, layout, interpreter)?;
            let needs_window = conditions.aggregates.len() > before;
            if needs_window && !reads_rows(&expression, layout) {
                conditions.aggregates.truncate(before);
                conditions.of_windows.push((position, metric.expression.clone()));
            } else {
                conditions.of_rows.push(RowCondition { position, expression, needs_window });
            }
        }
        Ok(conditions)
    }

    fn take_aggregates(&mut self, expression: &mut Expr, layout: &Frame, interpreter: &mut Interpreter) -> Result<()> {
        let (kind, before) = (kind_of(expression, interpreter), self.aggregates.len());
        if kind == Kind::Aggregate && reads_rows(expression, layout) {
            self.aggregates.push(std::mem::replace(expression, Expr::name(&aggregate_name(before))));
            return Ok(());
        }
        let mut result = Ok(());
        expression.children_mut(&mut |child| {
            if result.is_ok() {
                result = self.take_aggregates(child, layout, interpreter);
            }
        });
        let nested = self.aggregates.get(before).filter(|_| kind == Kind::Sequence);
        ensure!(nested.is_none(), "a function of sequences cannot take the aggregate {}", self.aggregates[before]);
        result
    }
}
