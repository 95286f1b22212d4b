//! Syntax that sqlparser reads but DataFusion would pass over in silence, or misread.

use std::ops::ControlFlow;

use datafusion::sql::sqlparser::ast::{
    CastKind, DataType, Expr, Fetch, GroupByExpr, Ident, LimitClause, Query, Select, SelectFlavor, SelectItem, SetExpr,
    SetOperator, SetQuantifier, TableFactor, TypedString, Value, Values, Visit, visit_expressions,
};
use tickwell_model::{Error, ErrorKind, Result, padded_time};

use crate::syntax::parse_query;
use crate::syntax::types::{digits_needed, long_number};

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
        (
            matches!(&query.limit_clause, Some(LimitClause::LimitOffset { limit_by, .. }) if !limit_by.is_empty()),
            "LIMIT BY (use DISTINCT ON, or QUALIFY with row_number)",
        ),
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

pub(super) fn check_select(select: &mut Select) -> Result<()> {
    if select.flavor == SelectFlavor::FromFirstNoSelect {
        (select.flavor, select.projection) = (SelectFlavor::Standard, vec![SelectItem::Wildcard(Default::default())]);
    }
    let (GroupByExpr::All(modifiers) | GroupByExpr::Expressions(_, modifiers)) = &select.group_by;
    let has_pattern = |item: &SelectItem| matches!(item, SelectItem::Wildcard(options) | SelectItem::QualifiedWildcard(_, options) if options.opt_ilike.is_some());
    refuse([
        (select.projection.iter().any(has_pattern), "* ILIKE"),
        (select.projection.is_empty(), "SELECT without columns"),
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

/// Other databases have joins whose first word would be read as the alias of the table before them.
pub(super) fn check_before_join(factor: &TableFactor) -> Result<()> {
    match factor {
        TableFactor::Table { alias: Some(alias), .. } | TableFactor::Derived { alias: Some(alias), .. }
            if !alias.explicit && alias.name.quote_style.is_none() =>
        {
            let word = alias.name.value.to_uppercase();
            refuse([(["ANY", "POSITIONAL", "PASTE"].contains(&word.as_str()), &format!("{word} JOIN"))])
        }
        _ => Ok(()),
    }
}

pub(super) fn check_expression(expr: &Expr) -> Result<()> {
    refuse([
        // DataFusion runs it as `~`, which is what it means nowhere else.
        (matches!(expr, Expr::SimilarTo { .. }), "SIMILAR TO (use LIKE, or ~ with a regular expression)"),
        (matches!(expr, Expr::Collate { .. }), "COLLATE"),
    ])
}

/// DataFusion reads every number with a fraction as a `DOUBLE`, even one that is cast to `DECIMAL`.
pub(super) fn keep_digits(expr: &mut Expr) {
    let is_plain = |digits: &str| !digits.contains(['e', 'E', '_']);
    match expr {
        Expr::Cast { expr, data_type: DataType::Decimal(_) | DataType::Numeric(_) | DataType::Dec(_), .. } => {
            if let Expr::Value(literal) = &mut **expr
                && let Value::Number(digits, _) = &mut literal.value
                && is_plain(digits)
            {
                literal.value = Value::SingleQuotedString(std::mem::take(digits));
            }
        }
        Expr::Value(literal) => {
            if let Value::Number(digits, _) = &literal.value
                && let Some(data_type) = long_number(digits)
            {
                let text = Box::new(Expr::value(Value::SingleQuotedString(digits.clone())));
                *expr = Expr::Cast { kind: CastKind::Cast, expr: text, data_type, array: false, format: None };
            }
        }
        _ => {}
    }
}

/// A literal time may leave out its seconds. `TIMESTAMP` means milliseconds, but one with more digits keeps them.
pub(super) fn complete_time(expr: &mut Expr) {
    let (data_type, literal) = match expr {
        Expr::TypedString(TypedString { data_type, value, .. }) => (data_type, value),
        Expr::Cast { data_type, expr, .. } => match &mut **expr {
            Expr::Value(value) => (data_type, value),
            _ => return,
        },
        _ => return,
    };
    let Value::SingleQuotedString(text) = &mut literal.value else { return };
    if let DataType::Timestamp(digits @ None, _) = data_type {
        *digits = Some(digits_needed(text)).filter(|needed| *needed > 3);
    }
    if matches!(data_type, DataType::Timestamp(..) | DataType::Datetime(_) | DataType::Date) {
        *text = padded_time(text).into_owned();
    }
}

pub(super) fn has_subquery(tree: &impl Visit) -> bool {
    let found = |expr: &Expr| match expr {
        Expr::Subquery(_) | Expr::Exists { .. } | Expr::InSubquery { .. } => ControlFlow::Break(()),
        _ => ControlFlow::Continue(()),
    };
    visit_expressions(tree, found).is_break()
}

/// DataFusion evaluates `VALUES` before any subquery has run, so rows that hold one become a union of `SELECT`s.
pub(super) fn values_as_selects(values: &Values) -> Result<SetExpr> {
    const MAX_ROWS: usize = 500;
    if values.rows.len() > MAX_ROWS {
        return Err(Error::new(ErrorKind::TooLarge, format!("VALUES with a subquery has at most {MAX_ROWS} rows")));
    }
    let blank = *parse_query("SELECT 1")?.body;
    let selects = values.rows.iter().map(|row| {
        let mut body = blank.clone();
        if let SetExpr::Select(select) = &mut body {
            let item = |(expr, n): (&Expr, usize)| SelectItem::ExprWithAlias {
                expr: expr.clone(),
                alias: Ident::new(format!("column{n}")),
            };
            select.projection = row.content.iter().zip(1..).map(item).collect();
        }
        body
    });
    let union = |left, right| SetExpr::SetOperation {
        left: Box::new(left),
        op: SetOperator::Union,
        set_quantifier: SetQuantifier::All,
        right: Box::new(right),
    };
    selects.reduce(union).ok_or_else(|| Error::invalid("VALUES needs a row"))
}
