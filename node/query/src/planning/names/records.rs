//! Aggregates `WITHIN RECORD`, and what a `WHERE` on repeated fields means beside them.
//!
//! Such a condition prunes each record: the aggregates see only the flat rows that pass it, and a record in which none
//! does is left out. Flattening for it instead would repeat the record's totals.

use datafusion::sql::sqlparser::ast::BinaryOperator::And;
use datafusion::sql::sqlparser::ast::{Expr, Function};
use tickwell_model::{Error, Result};

use super::members::{Source, parts};
use super::{Callee, Resolver, clauses};
use crate::nested::{self, Path};
use crate::syntax::tree::{self, Next};
use crate::syntax::{balanced, operands};

impl Resolver<'_> {
    pub(super) fn within_record(&self, mut call: Function, pruning: Option<&Expr>) -> Result<Expr> {
        let name = tree::function_name(&call.name);
        if !self.catalog.engine.states.full.aggregate_functions().contains_key(name) {
            return Err(Error::invalid(format!("{} is not an aggregate, so it takes no WITHIN RECORD", call.name)));
        }
        call.filter = all(call.filter.take().map(|filter| *filter), pruning.cloned()).map(Box::new);
        if clauses::has_subquery(&call) {
            return Err(Error::unsupported(
                "a subquery cannot stand inside WITHIN RECORD, or in a condition on a repeated field beside it",
            ));
        }
        nested::aggregate_within(call, &|expr| match expr {
            Expr::Function(inner) if self.aggregates(inner) => Err(Error::invalid(format!(
                "an aggregate WITHIN RECORD cannot hold another, as it does {}",
                inner.name
            ))),
            Expr::Identifier(_) | Expr::CompoundIdentifier(_) | Expr::CompoundFieldAccess { .. } => {
                let path = self.reference(parts(expr)).map(|found| found.path(parts(expr)));
                Ok(Some(path.unwrap_or_else(|| Path { root: expr.clone(), members: Vec::new() })))
            }
            _ => Ok(None),
        })
    }

    /// Whether it is an aggregate or a window function.
    pub(super) fn aggregates(&self, call: &Function) -> bool {
        matches!(self.catalog.callee(tree::function_name(&call.name)), Callee::Other)
    }

    /// Takes the conditions on repeated fields out of `filter`.
    pub(super) fn take_pruning(&self, filter: &mut Option<Expr>) -> Result<Option<Expr>> {
        let (mut pruning, mut kept) = (Vec::new(), Vec::new());
        for mut condition in filter.take().map(|filter| operands(filter, &And)).unwrap_or_default() {
            let (mut is_repeated, mut has_within) = (false, false);
            tree::rewrite(&mut condition, &mut |expr| {
                has_within |= tree::call_within_record(expr).is_some();
                is_repeated |= !has_within && self.repeated(expr)?.is_some();
                Ok(if matches!(expr, Expr::CompoundFieldAccess { .. }) { Next::Skip } else { Next::Enter })
            })?;
            if is_repeated && !has_within { &mut pruning } else { &mut kept }.push(condition);
        }
        *filter = all(kept, None);
        Ok(all(pruning, None))
    }

    /// `filter` with the conditions that [`Self::take_pruning`] took.
    pub(super) fn with_pruning(&mut self, filter: Option<Expr>, mut pruning: Option<Expr>) -> Result<Option<Expr>> {
        if !self.scope().sources.iter().any(Source::is_flattened) {
            pruning = pruning.map(|pruning| tree::within_record(tree::call("bool_or", vec![pruning])));
        }
        self.flatten_names(&mut pruning, None)?;
        Ok(all(filter, pruning))
    }
}

fn all(conditions: impl IntoIterator<Item = Expr>, last: Option<Expr>) -> Option<Expr> {
    let conditions: Vec<_> = conditions.into_iter().chain(last).collect();
    (!conditions.is_empty()).then(|| balanced(conditions, &And))
}
