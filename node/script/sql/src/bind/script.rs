//! Expressions that are left to the interpreter, with the columns that they mention put in its scope.

use std::sync::Arc;

use tickwell_script_language::ast::{Binding, Expr};
use tickwell_script_language::{Columns, Interpreter};
use tickwell_script_value::{Groups, Kind, Result, Text, Value, Vector, cancel, ensure};

use super::{Binder, mention};
use crate::rows::column_of;
use crate::term::{Op, Term};

/// A column as it was written: with or without its table.
pub type Mention = (Option<Text>, Text);

/// Begins the names that stand in for bound terms. No script can write it.
const PLACEHOLDER: char = '\0';

pub struct Script {
    pub(super) expr: Expr,
    /// What the expression calls each argument.
    pub(super) names: Vec<Mention>,
    /// Set for a correlated subquery, which sees one row at a time.
    pub for_each_row: bool,
    /// Whether it names an aggregate or a function of sequences.
    pub across: bool,
}

pub struct Scope(pub Vec<(Mention, Value)>);

impl Columns for Scope {
    fn column(&self, table: Option<&str>, name: &str) -> Result<Option<Value>> {
        let found = self.0.iter().rev().find(|((of, held), _)| of.as_deref() == table && held == name);
        Ok(found.map(|(_, value)| value.clone()))
    }
}

impl Script {
    pub fn same(&self, other: &Self) -> bool {
        self.names == other.names && self.expr.to_string() == other.expr.to_string()
    }

    /// Whether the aggregate that it names is applied within each row.
    pub fn is_by_row(&self) -> bool {
        self.expr.function_name() == Some("byRow")
    }

    pub fn evaluate(&self, args: Vec<Value>, count: usize, interpreter: &mut Interpreter) -> Result<Value> {
        let mut run = |values: Vec<Value>| {
            interpreter.evaluate_in(&self.expr, Arc::new(Scope(self.names.iter().cloned().zip(values).collect())))
        };
        if !self.for_each_row {
            return run(args);
        }
        let columns = args.into_iter().map(|arg| column_of(arg, count)).collect::<Result<Vec<_>>>()?;
        let distinct = Groups::of(&columns)?;
        let results = distinct.firsts.iter().map(|row| {
            cancel::check()?;
            let result = run(columns.iter().map(|column| column.get(*row as usize)).collect())?;
            ensure!(result.size()? == 1, "a subquery that refers to the outer row must give one value");
            Ok(result)
        });
        Ok(Vector::from_values(results.collect::<Result<_>>()?).take(&distinct.ids).into())
    }
}

impl Binder<'_> {
    pub(super) fn script(&mut self, expr: &Expr) -> Result<Term> {
        let mut script = Script { expr: Expr::Empty, names: Vec::new(), for_each_row: false, across: false };
        let (mut expr, mut args) = (expr.clone(), Vec::new());
        self.gather_inside(&mut expr, &mut script, &mut args)?;
        let may_change = self.lasting && matches!(expr, Expr::Call(_));
        script.expr = expr;
        let op = Op::Script(Arc::new(script));
        if may_change { Ok(Term::new(op, args)) } else { self.apply(op, args) }
    }

    fn gather(&mut self, expr: &mut Expr, script: &mut Script, args: &mut Vec<Term>) -> Result<()> {
        if let (Some(term), Some((table, name))) = (self.column(expr), mention(expr)) {
            let written = (table.map(Text::from), Text::from(name));
            if !script.names.contains(&written) {
                script.names.push(written);
                args.push(term);
            }
        } else if let Some(term) = self.only_in_sql(expr)? {
            let name = format!("{PLACEHOLDER}{}", args.len());
            *expr = Expr::name(&name);
            script.names.push((None, name.into()));
            args.push(term);
        } else {
            self.gather_inside(expr, script, args)?;
        }
        Ok(())
    }

    fn gather_inside(&mut self, expr: &mut Expr, script: &mut Script, args: &mut Vec<Term>) -> Result<()> {
        let across = |kind| matches!(kind, Kind::Aggregate | Kind::Sequence);
        match expr {
            Expr::Quote(_) | Expr::Lambda(..) => Ok(()),
            Expr::Name(name) => {
                let is_function = matches!(name.variable, Binding::Function | Binding::Global | Binding::Shared);
                script.across |= is_function && matches!(&name.function, Some(Value::Function(f)) if across(f.kind()));
                Ok(())
            }
            Expr::Call(call) | Expr::Partial(call) if call.callee.as_name().is_some() => {
                if let Some(function) = self.function(call) {
                    script.across |= across(function.kind());
                    if call
                        .callee
                        .as_name()
                        .is_some_and(|name| name != function.name() && name.to_lowercase() == function.name())
                    {
                        call.callee = Expr::Constant(function.into());
                    }
                }
                call.arguments.iter_mut().try_for_each(|argument| self.gather(&mut argument.value, script, args))
            }
            _ => {
                let mut result = Ok(());
                expr.children_mut(&mut |child| {
                    if result.is_ok() {
                        result = self.gather(child, script, args);
                    }
                });
                result
            }
        }
    }
}
