//! Splits a quoted query into data sources, by its table's partitions or by others.

mod days;

use std::collections::BTreeMap;
use std::sync::Arc;

use tickwell_model::names::same_ignoring_case;
use tickwell_model::{Key, Level, Rule};
use tickwell_script_language::ast::Expr;
use tickwell_script_language::sql::{GroupingKind, Select, Statement};
use tickwell_script_language::{Code, Interpreter};
use tickwell_script_value::ops::Binary;
use tickwell_script_value::source::{Filter, Part, Scan, Source};
use tickwell_script_value::{Call, Groups, Kind, Library, Result, Table, Text, Value, cancel, ensure, invalid};

use super::source::{DataSource, Recipe};
use super::view::View;
use crate::stored::{Domain, InMemory, StoredTable, scheme};

/// A query of one table, with its variables captured.
struct Query {
    select: Select,
    table: Table,
    text: String,
    /// Those of its conditions that can rule partitions out.
    filters: Vec<Filter>,
}

pub(super) fn register(library: &mut Library) {
    library.add("sqlDS(sqlObj, [forcePartition=false])", sql_sources);
    library.add("repartitionDS(query, [column], [partitionType], [partitionScheme], [local=true])", repartition);
    library.add("multiTableRepartitionDS(query, [column], [partitionType], [partitionScheme], [local=true])", |call| {
        let queries = call.vector(0)?.iter().map(|code| Query::of(call, &code)).collect::<Result<Vec<_>>>()?;
        split(call, &queries)
    });
    library.add("loadTableBySQL(sql)", load_by_query);
    days::register(library);
}

impl Query {
    fn of(call: &mut Call, code: &Value) -> Result<Self> {
        let not_a_query = || invalid!("expected a quoted query of one table, such as <select * from t>");
        let expr = Code::of(code).ok_or_else(not_a_query)?;
        let Expr::Sql(statement) = Interpreter::of(call)?.capture(expr)? else { return Err(not_a_query()) };
        let Statement::Select(select) = *statement else { return Err(not_a_query()) };
        let from = select.from.as_ref().filter(|from| from.joins.is_empty()).ok_or_else(not_a_query)?;
        let named = if let Expr::Alias(table, _) = &from.first { table } else { &from.first };
        let Value::Table(table) = Interpreter::of(call)?.evaluate(named)? else { return Err(not_a_query()) };
        let filters = if table.source().is_some() { tickwell_script_sql::filters_of(call, code)? } else { Vec::new() };
        Ok(Self { select: *select, table, text: expr.to_string(), filters })
    }

    fn parts(&self) -> Result<Vec<Part>> {
        View { table: self.table.clone(), filters: Vec::new() }.parts(&self.filters)
    }

    fn partition_columns(&self) -> Result<Vec<Text>> {
        self.table.source().map_or_else(|| Ok(Vec::new()), |source| source.partition_columns())
    }

    /// The query over the rows that pass the filters.
    fn within(&self, filters: Vec<Filter>) -> Result<Value> {
        let (mut select, view) = (self.select.clone(), Expr::Constant(View::table(self.table.clone(), filters).into()));
        if let Some(from) = &mut select.from {
            // Its columns may still be named with the table's variable.
            let alias = match &from.first {
                Expr::Alias(_, alias) => Some(alias.clone()),
                other => other.as_name().map(|name| Box::new(Expr::Constant(name.into()))),
            };
            from.first = alias.map_or_else(|| view.clone(), |alias| Expr::Alias(Box::new(view.clone()), alias));
        }
        Code::value(Statement::Select(Box::new(select)).into())
    }

    fn is_stored(&self) -> bool {
        StoredTable::of(&self.table).is_some()
    }

    /// Whether the query's answer is that of each partition in turn.
    fn is_divisible(&self, call: &mut Call) -> Result<bool> {
        let Select { grouping, order, limit, distinct, items, .. } = &self.select;
        let is_key = |column: &Text| {
            grouping.keys.iter().any(|key| key.as_name().is_some_and(|key| same_ignoring_case(key, column)))
        };
        let stays_within = match grouping.keys.is_empty() {
            true => !items.iter().any(|item| spans_rows(item, call)),
            false => grouping.kind != GroupingKind::Pivot && self.partition_columns()?.iter().all(is_key),
        };
        Ok(stays_within && grouping.cumulative.is_empty() && order.is_empty() && limit.is_none() && !distinct)
    }
}

fn spans_rows(expr: &Expr, call: &mut Call) -> bool {
    let function = expr.function_name().and_then(|name| call.context.function(name).ok());
    let mut spans = function.is_some_and(|function| matches!(function.kind(), Kind::Aggregate | Kind::Sequence));
    expr.children(&mut |child| spans = spans || spans_rows(child, call));
    spans
}

fn source(queries: Vec<Value>, travels: bool, text: String) -> Result<Value> {
    cancel::check().map(|()| DataSource::value(Recipe::Queries { queries, travels }, text, Vec::new()))
}

fn by_partitions(query: &Query, travels: bool) -> Result<Vec<Value>> {
    let of_part = |part: Part| {
        let place = if part.path.is_empty() { String::new() } else { format!(" [partition = {}]", part.path) };
        source(
            vec![query.within(part.filters().collect())?],
            travels && query.is_stored(),
            format!("{}{place}", query.text),
        )
    };
    query.parts()?.into_iter().map(of_part).collect()
}

fn sql_sources(call: &mut Call) -> Result<Value> {
    let query = Query::of(call, &call.arg(0).clone())?;
    ensure!(
        call.flag(1, false)? || query.partition_columns()?.is_empty() || query.is_divisible(call)?,
        "the query cannot be split by partitions, as it orders, limits or groups rows across them; see forcePartition"
    );
    Ok(Value::tuple(by_partitions(&query, true)?))
}

fn repartition(call: &mut Call) -> Result<Value> {
    let Some(codes) = call.arg(0).as_tuple().map(<[Value]>::to_vec) else {
        ensure!(call.given(1), "column must be given with one query");
        let query = Query::of(call, &call.arg(0).clone())?;
        return split(call, &[query]);
    };
    let travels = !call.flag(4, true)?;
    let whole = |code: &Value| {
        let query = Query::of(call, code)?;
        source(vec![query.within(Vec::new())?], travels && query.is_stored(), query.text)
    };
    Ok(Value::tuple(codes.iter().map(whole).collect::<Result<Vec<_>>>()?))
}

/// A source for each partition that the call's arguments describe, which reads all of the queries.
fn split(call: &Call, queries: &[Query]) -> Result<Value> {
    let travels = !call.flag(4, true)? && queries.iter().all(Query::is_stored);
    let Some(column) = call.optional(1, Call::text)? else {
        let each = queries.iter().map(|query| by_partitions(query, travels)).collect::<Result<Vec<_>>>()?;
        return Ok(Value::tuple(each.concat()));
    };
    let level = call.optional(2, |call, at| scheme::level(scheme::method(call.arg(at))?, call.arg(3)))?;
    let mut shares: BTreeMap<Key, (String, Vec<Value>)> = BTreeMap::new();
    for query in queries {
        let filters = match &level {
            Some(level) => new_partitions(query, &column, level)?,
            None => own_partitions(query, &column)?,
        };
        for (key, filter) in filters {
            let text = || format!("{} [{column}: partition {}]", query.text, shares.len());
            let share = (text(), Vec::new());
            shares.entry(key).or_insert(share).1.push(query.within(vec![filter])?);
        }
    }
    Ok(Value::tuple(
        shares.into_values().map(|(text, queries)| source(queries, travels, text)).collect::<Result<Vec<_>>>()?,
    ))
}

fn own_partitions(query: &Query, column: &str) -> Result<BTreeMap<Key, Filter>> {
    let level = query.partition_columns()?.iter().position(|name| same_ignoring_case(name, column));
    let level = level.ok_or_else(|| invalid!("'{column}' is no partition column, so a partitionType must be given"))?;
    let keys = query.parts()?.into_iter().filter_map(|part| part.keys.get(level).cloned());
    Ok(keys.filter_map(|key| Some((scheme::key(&key)?, Filter::Partition(level, key)))).collect())
}

fn new_partitions(query: &Query, column: &Text, level: &Level) -> Result<BTreeMap<Key, Filter>> {
    scheme::check_column(level, column, query.table.layout()?.column(column)?.declared())?;
    let compare = |op, key: &Key| scheme::comparison(level, column, op, key);
    let filters: Vec<Filter> = match &level.rule {
        Rule::Value(keys) => keys.iter().map(|key| compare(Binary::Eq, key)).collect(),
        Rule::Range(bounds) => bounds
            .windows(2)
            .map(|ends| Filter::And(vec![compare(Binary::Ge, &ends[0]), compare(Binary::Lt, &ends[1])]))
            .collect(),
        Rule::List(lists) => {
            lists.iter().map(|list| Filter::Or(list.iter().map(|key| compare(Binary::Eq, key)).collect())).collect()
        }
        Rule::Hash(buckets) => {
            let scan = Scan { columns: Some(vec![column.clone()]), any_order: true, ..Scan::default() };
            let values = View { table: query.table.clone(), filters: query.filters.clone() }
                .scan(&scan)?
                .column(column)?
                .clone();
            let values = values.take(&Groups::by(&values)?.firsts);
            let mut members = vec![Vec::new(); *buckets as usize];
            for (row, bucket) in scheme::partitions(level, &values)?.scalars().enumerate() {
                members[bucket.as_int().unwrap_or(0) as usize].push(row as u32);
            }
            members.iter().map(|rows| Filter::In(column.clone(), values.take(rows))).collect()
        }
    };
    Ok((0..).map(Key::Number).zip(filters).collect())
}

fn load_by_query(call: &mut Call) -> Result<Value> {
    let query = Query::of(call, &call.arg(0).clone())?;
    let Select { grouping, order, limit, exec, .. } = &query.select;
    let is_plain = grouping.keys.is_empty() && order.is_empty() && limit.is_none() && !exec;
    ensure!(is_plain, "the query must be a select without top, limit, group by, context by or order by");
    let Value::Table(rows) = call.context.eval(&query.within(Vec::new())?, None)? else {
        return Err(invalid!("the query must give a table"));
    };
    let domain: Option<Domain> = StoredTable::of(&query.table).map(StoredTable::domain).transpose()?;
    let domain =
        domain.filter(|domain| !domain.levels.is_empty()).and_then(|domain| domain.resolved(&rows.layout().ok()?).ok());
    Ok(domain
        .map_or_else(|| rows.clone(), |domain| Table::from_source(Arc::new(InMemory::new(domain, rows.clone()))))
        .into())
}
