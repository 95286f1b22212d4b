//! Syntax that sqlparser reads but DataFusion would pass over in silence, or misread.

use datafusion::sql::sqlparser::ast::{
    DataType, Expr, Fetch, GroupByExpr, LimitClause, Query, Select, TableFactor, TypedString, Value,
};
use tickwell_model::{Error, Result};

use crate::syntax::types::digits_needed;

fn refuse<const N: usize>(clauses: [(bool, &str); N]) -> Result<()> {
    match clauses.into_iter().find(|(present, _)| *present) {
        Some((_, clause)) => Err(Error::unsupported(format!("{clause} is not supported"))),
        None => Ok(()),
    }
}

pub(super) fn check_query(query: &mut Query) -> Result<()> {
    fetch_as_limit(query);
    refuse([
        (!query.locks.is_empty(), "FOR UPDATE"),
        (query.for_clause.is_some(), "FOR JSON or XML"),
        (query.settings.is_some(), "SETTINGS"),
        (query.format_clause.is_some(), "FORMAT in a query"),
    ])
}

fn fetch_as_limit(query: &mut Query) {
    let offset = match &query.limit_clause {
        Some(LimitClause::LimitOffset { limit: None, offset, limit_by }) if limit_by.is_empty() => offset.clone(),
        None => None,
        Some(_) => return,
    };
    if let Some(Fetch { quantity, .. }) = query.fetch.take_if(|fetch| !fetch.percent && !fetch.with_ties) {
        let limit = quantity.unwrap_or_else(|| Expr::value(Value::Number("1".to_owned(), false)));
        query.limit_clause = Some(LimitClause::LimitOffset { limit: Some(limit), offset, limit_by: Vec::new() });
    }
}

pub(super) fn check_select(select: &Select) -> Result<()> {
    let (GroupByExpr::All(modifiers) | GroupByExpr::Expressions(_, modifiers)) = &select.group_by;
    refuse([
        (select.into.is_some(), "SELECT INTO (use CREATE TABLE ... AS)"),
        (select.prewhere.is_some(), "PREWHERE"),
        (!select.connect_by.is_empty(), "CONNECT BY"),
        (select.exclude.is_some(), "EXCLUDE after a list of columns"),
        (!modifiers.is_empty(), "GROUP BY ... WITH (use GROUP BY ROLLUP or CUBE)"),
    ])
}

pub(super) fn check_factor(factor: &TableFactor) -> Result<()> {
    match factor {
        TableFactor::Table { sample, version, partitions, with_hints, with_ordinality, .. } => refuse([
            (sample.is_some(), "TABLESAMPLE"),
            (version.is_some(), "reading a table as of an earlier time"),
            (!partitions.is_empty(), "PARTITION after a table's name"),
            (!with_hints.is_empty(), "a table hint"),
            (*with_ordinality, "WITH ORDINALITY"),
        ]),
        TableFactor::Derived { sample, .. } => refuse([(sample.is_some(), "TABLESAMPLE")]),
        _ => Ok(()),
    }
}

/// `TIMESTAMP` means milliseconds, but a literal that is written with more digits keeps them.
pub(super) fn keep_precision(expr: &mut Expr) {
    let (data_type, literal) = match expr {
        Expr::TypedString(TypedString { data_type, value, .. }) => (data_type, &*value),
        Expr::Cast { data_type, expr, .. } => match &**expr {
            Expr::Value(value) => (data_type, value),
            _ => return,
        },
        _ => return,
    };
    if let (DataType::Timestamp(digits @ None, _), Value::SingleQuotedString(text)) = (data_type, &literal.value) {
        *digits = Some(digits_needed(text)).filter(|needed| *needed > 3);
    }
}
