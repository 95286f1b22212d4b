//! The functions that build SQL as code, and those through which stored databases take a query apart.

use tickwell_script_language::ast::{Binding, CallStyle, Expr, Name};
use tickwell_script_language::sql::{Grouping, GroupingKind, Limit, Order, Select, Statement, Tables, Update};
use tickwell_script_language::{Code, Interpreter};
use tickwell_script_value::source::Filter;
use tickwell_script_value::{Call, Library, Result, Text, Value, Vector, bail, ensure, invalid};

use crate::bind::Binder;
use crate::naming::{derived, name_of, unaliased};
use crate::origin::Origin;
use crate::schema::Schema;
use crate::stored;

pub fn register(library: &mut Library) {
    library.add(
        "sql(select, from, [where], [groupBy], [groupFlag=1], [csort], [ascSort], [having], [orderBy], [ascOrder], \
         [limit], [hint], [exec=false], [map=false], [cgroupBy])",
        select,
    );
    library.add("sqlUpdate(table, updates, [from], [where], [contextBy], [csort], [ascSort], [having])", update);
    library.add("sqlDelete(table, [where], [from])", |call| {
        let from = call.optional(2, tables)?;
        Code::value(Statement::Delete { table: table(call, 0)?, from, conditions: codes(call, 1)?, map: false }.into())
    });
    library.add("sqlCol(colName, [func], [alias], [qualifier])", columns);
    library.add("sqlColAlias(colDefs, [colNames])", |call| {
        let exprs = codes(call, 0)?;
        let names = call.optional(1, Call::texts)?;
        let names = names.map_or_else(|| exprs.iter().map(name_of).collect(), Ok)?;
        quoted(aliased(exprs.iter().map(unaliased).cloned().collect(), names)?, call.arg(0).as_vector().is_some())
    });
    library.add("sqlTuple(colNames)", |call| {
        Code::value(Expr::Tuple(call.texts(0)?.iter().map(|name| Expr::name(name)).collect()))
    });
    library.add("queryTable(code)", |call| {
        let schema = only_table(&query_of(&call.arg(0).clone())?, Interpreter::of(call)?)?;
        Ok(schema.members[0].table.clone().into())
    });
    library.add("queryOn(code, table)", query_on);
}

/// The expressions in quoted code or in a tuple of it. A quoted list gives its items.
pub fn codes(call: &Call, at: usize) -> Result<Vec<Expr>> {
    let mut exprs = Vec::new();
    let mut pending: Vec<Value> = call.given(at).then(|| call.arg(at).clone()).into_iter().collect();
    while let Some(value) = pending.pop() {
        match (Code::of(&value), value.as_vector()) {
            (Some(Expr::List(items)), _) => exprs.extend_from_slice(items),
            (Some(expr), _) => exprs.push(expr.clone()),
            (_, Some(items)) if !items.is_flat() || items.is_empty() => pending.extend(items.iter().rev()),
            _ => return Err(call.wrong(at, "quoted code, or a tuple of it")),
        }
    }
    Ok(exprs)
}

/// As [`codes`], where names of columns will do.
fn keys(call: &Call, at: usize) -> Result<Vec<Expr>> {
    if call.arg(at).ty().is_text() {
        Ok(call.texts(at)?.iter().map(|name| Expr::name(name)).collect())
    } else {
        codes(call, at)
    }
}

fn quoted(mut exprs: Vec<Expr>, many: bool) -> Result<Value> {
    match exprs.len() {
        1 if !many => Code::value(exprs.remove(0)),
        _ => Ok(Value::tuple(exprs.into_iter().map(Code::value).collect::<Result<Vec<_>>>()?)),
    }
}

/// One expression may take several names.
fn aliased(exprs: Vec<Expr>, names: Vec<Text>) -> Result<Vec<Expr>> {
    let names: Vec<Value> = match (exprs.len(), names.len()) {
        (1, 2..) => vec![Vector::from_texts(names).into()],
        (wanted, given) if wanted == given => names.into_iter().map(Value::from).collect(),
        (wanted, given) => bail!("{given} names for {wanted} columns"),
    };
    Ok(exprs
        .into_iter()
        .zip(names)
        .map(|(expr, name)| Expr::Alias(Box::new(expr), Box::new(Expr::Constant(name))))
        .collect())
}

fn columns(call: &mut Call) -> Result<Value> {
    let (function, qualifier) = (call.optional(1, Call::function)?, call.optional(3, Call::text)?);
    let column = |name: &Text| {
        let column = match &qualifier {
            Some(table) => Expr::Member(Box::new(Expr::name(table)), name.as_str().into()),
            None if name == "*" => Expr::Star,
            None => Expr::name(name),
        };
        let applied =
            |function| Expr::apply(Expr::Constant(Value::Function(function)), [column.clone()], CallStyle::Brackets);
        function.clone().map_or(column.clone(), applied)
    };
    let exprs: Vec<Expr> = call.texts(0)?.iter().map(column).collect();
    let exprs = call.optional(2, Call::texts)?.map_or(Ok(exprs.clone()), |names| aliased(exprs, names))?;
    quoted(exprs, call.arg(0).as_vector().is_some())
}

fn held(name: &str, table: Value) -> Expr {
    Expr::Name(Name { text: name.into(), variable: Binding::Captured(table), function: None })
}

/// A table, the name of one, or code that gives one.
fn table(call: &Call, at: usize) -> Result<Expr> {
    match (call.arg(at), Code::of(call.arg(at))) {
        (_, Some(expr)) => Ok(expr.clone()),
        (Value::Table(table), _) => {
            let name = call.label(at).cloned().or(Some(table.name()).filter(|name| !name.is_empty()));
            Ok(held(name.as_deref().unwrap_or("table"), table.clone().into()))
        }
        (name, _) if name.as_str().is_some() => Ok(Expr::call("objByName", [Expr::Constant(name.clone())])),
        _ => Err(call.wrong(at, "a table, its name or quoted code")),
    }
}

fn tables(call: &Call, at: usize) -> Result<Tables> {
    Ok(Tables { first: table(call, at)?, joins: Vec::new() })
}

/// The keys at `at`, whose directions are the next argument.
fn order(call: &Call, at: usize) -> Result<Vec<Order>> {
    let keys = keys(call, at)?;
    let flags = call
        .optional(at + 1, Call::vector)?
        .map_or(Ok(vec![1]), |flags| flags.ints().map(|flags| flags.into_owned()))?;
    if flags.len() != 1 && flags.len() != keys.len() {
        return Err(call.wrong(at + 1, "one flag, or one for each key"));
    }
    Ok(keys
        .into_iter()
        .zip(flags.iter().cycle())
        .map(|(key, flag)| Order { key, ascending: *flag != 0, nulls_first: None })
        .collect())
}

fn limit(call: &Call, at: usize) -> Result<Limit> {
    let count = |value: Value| value.as_int().and_then(|count| usize::try_from(count).ok());
    let limit = match call.arg(at) {
        Value::Pair(ends) => {
            count(ends.get(0)).zip(count(ends.get(1))).map(|(start, end)| Limit::Top(Some(start), end))
        }
        last if last.as_int().is_some_and(|count| count < 0) => {
            Some(Limit::Rows { offset: None, count: Expr::Constant(last.clone()) })
        }
        first => count(first.clone()).map(|count| Limit::Top(None, count)),
    };
    limit.ok_or_else(|| call.wrong(at, "an integer or a pair of integers"))
}

fn select(call: &mut Call) -> Result<Value> {
    let mut keys = self::keys(call, 3)?;
    let kind = match call.optional(4, Call::int)?.unwrap_or(1) {
        _ if keys.is_empty() => GroupingKind::Group,
        0 => GroupingKind::Context,
        1 => GroupingKind::Group,
        2 => GroupingKind::Pivot,
        _ => return Err(call.wrong(4, "0 for context by, 1 for group by or 2 for pivot by")),
    };
    let cumulative = match call.arg(14).as_int().map(|count| keys.len().checked_sub(usize::try_from(count).ok()?)) {
        Some(first) => keys.split_off(first.ok_or_else(|| call.wrong(14, "at most the number of keys in groupBy"))?),
        None => self::keys(call, 14)?,
    };
    let select = Select {
        exec: call.flag(12, false)?,
        distinct: false,
        hints: call.optional(11, Call::count)?.unwrap_or(0) as i32,
        items: codes(call, 0)?,
        from: Some(tables(call, 1)?),
        conditions: codes(call, 2)?,
        grouping: Grouping { kind, keys, cumulative, csort: order(call, 5)?, having: codes(call, 7)? },
        order: order(call, 8)?,
        limit: call.optional(10, limit)?,
        map: call.flag(13, false)?,
    };
    ensure!(!select.items.is_empty(), "select needs a column");
    select.conflict().map_or(Ok(()), |conflict| Err(invalid!("{conflict}")))?;
    Code::value(Statement::Select(Box::new(select)).into())
}

fn update(call: &mut Call) -> Result<Value> {
    let assignments = codes(call, 1)?.into_iter().map(|update| {
        ensure!(
            matches!(update, Expr::Alias(..)),
            "each update needs its column, as in <{update} as {}>",
            derived(&update)
        );
        Ok((name_of(&update)?.as_str().into(), unaliased(&update).clone()))
    });
    let assignments = assignments.collect::<Result<Vec<_>>>()?;
    ensure!(!assignments.is_empty(), "updates needs a column");
    let (keys, csort, having) = (keys(call, 4)?, order(call, 5)?, codes(call, 7)?);
    ensure!(!keys.is_empty() || csort.is_empty() && having.is_empty(), "csort and having need contextBy");
    let grouping = Grouping { kind: GroupingKind::Context, keys, cumulative: Vec::new(), csort, having };
    let (table, from, conditions) = (table(call, 0)?, call.optional(2, tables)?, codes(call, 3)?);
    Code::value(Statement::Update(Box::new(Update { table, assignments, from, conditions, grouping })).into())
}

fn query_of(code: &Value) -> Result<Select> {
    match Code::of(code) {
        Some(Expr::Sql(statement)) if let Statement::Select(select) = &**statement => Ok((**select).clone()),
        _ => bail!("expected a quoted select, such as <select * from t>, not {}", code.type_name()),
    }
}

fn only_table(select: &Select, interpreter: &mut Interpreter) -> Result<Schema> {
    let (origin, schema) =
        Origin::of(select.from.as_ref().ok_or_else(|| invalid!("the query has no table"))?, interpreter)?;
    ensure!(origin.join.is_none(), "the query must read one table, without a join");
    Ok(schema)
}

/// The same query on another table, with the present values of its variables.
fn query_on(call: &mut Call) -> Result<Value> {
    let (mut select, table) = (query_of(call.arg(0))?, call.table(1)?);
    let name = match select.from.take().map(|from| from.first) {
        Some(first @ (Expr::Name(_) | Expr::Alias(..))) => name_of(&first)?,
        _ => "table".into(),
    };
    let mut query = Interpreter::of(call)?.capture(&Statement::Select(Box::new(select)).into())?;
    if let Expr::Sql(statement) = &mut query
        && let Statement::Select(select) = &mut **statement
    {
        select.from = Some(Tables { first: held(&name, table.into()), joins: Vec::new() });
    }
    Code::value(query)
}

/// Those conditions of a quoted `select` that its stored table can apply by itself.
pub fn filters_of(call: &mut Call, code: &Value) -> Result<Vec<Filter>> {
    let (select, interpreter) = (query_of(code)?, Interpreter::of(call)?);
    let schema = only_table(&select, interpreter)?;
    let conditions = Binder::new(&schema, interpreter).conditions(&select.conditions)?;
    Ok(stored::filters(&conditions, &schema.members[0], &schema).0)
}
