//! `replayDS`: splits a query into data sources by day, and by times of day within each.

use tickwell_script_language::ast::Expr;
use tickwell_script_language::sql::Order;
use tickwell_script_value::ops::Binary;
use tickwell_script_value::source::{Filter, GroupKey, Scan, Source, Summary};
use tickwell_script_value::{
    Call, Groups, Library, Result, Scalar, Text, Type, Value, Vector, ensure, invalid, sort, temporal,
};

use super::{Query, View, source};

const MAX_SOURCES: usize = 1 << 20;

/// A temporal column of the query's table.
struct Times {
    name: Text,
    ty: Type,
}

pub(super) fn register(library: &mut Library) {
    library.add("replayDS(sqlObj, [dateColumn], [timeColumn], [timeRepartitionSchema])", replay_sources);
}

fn replay_sources(call: &mut Call) -> Result<Value> {
    let mut query = Query::of(call, &call.arg(0).clone())?;
    ensure!(query.select.limit.is_none(), "a query with top or limit cannot be split");
    let layout = query.table.layout()?;
    let times = |name: Text| {
        let column = layout.column(&name)?;
        let is_time = column.is_flat() && column.ty().is_temporal();
        ensure!(is_time, "the column '{name}' is {}, not a time", column.declared());
        Ok(Times { name: layout.names()[layout.position(&name)?].clone(), ty: column.ty() })
    };
    let date = call.optional(1, Call::text)?.or_else(|| layout.names().first().cloned());
    let date = times(date.ok_or_else(|| invalid!("the table has no columns"))?)?;
    let time = call.optional(2, Call::text)?.map(times).transpose()?;
    let cuts = call.optional(3, |call, at| cuts(call, at, time.as_ref()))?.unwrap_or_default();
    let time = time.as_ref().unwrap_or(&date);
    if query.select.order.is_empty() && query.select.grouping.keys.is_empty() && !query.select.distinct {
        let names = [&date.name].into_iter().chain((time.name != date.name).then_some(&time.name));
        query.select.order =
            names.map(|name| Order { key: Expr::name(name), ascending: true, nulls_first: None }).collect();
    }

    let days = days(&query, &date)?;
    ensure!(days.len().saturating_mul(cuts.len() + 1) <= MAX_SOURCES, "that is more than {MAX_SOURCES} data sources");
    let mut sources = Vec::new();
    for day in &days {
        let of_day = day.clone().map(|day| Filter::CompareAs(date.name.clone(), Binary::Eq, day));
        let bound = |op, cut: &Scalar| bound(&date, time, day.as_ref(), op, cut);
        for part in 0..=cuts.len() {
            let from = part.checked_sub(1).map(|before| bound(Binary::Ge, &cuts[before]));
            let filters = [of_day.clone(), from, cuts.get(part).map(|cut| bound(Binary::Lt, cut))];
            let text = format!("{} [{}: part {}]", query.text, date.name, sources.len());
            sources.push(source(
                vec![query.within(filters.into_iter().flatten().collect())?],
                query.is_stored(),
                text,
            )?);
        }
    }
    Ok(Value::tuple(sources))
}

fn cuts(call: &Call, at: usize, time: Option<&Times>) -> Result<Vec<Scalar>> {
    let (cuts, time) = (call.vector(at)?, time.ok_or_else(|| invalid!("timeRepartitionSchema needs a timeColumn"))?);
    let rises = cuts.is_flat() && cuts.ty().is_temporal() && !cuts.has_nulls() && cuts.ints()?.is_sorted();
    ensure!(rises, "timeRepartitionSchema must be times that rise, without nulls");
    temporal::check_convertible(time.ty, cuts.ty()).map(|()| cuts.scalars().collect())
}

/// The days or months that the query may have rows of, in order. Times of day are all of one day, `None`.
fn days(query: &Query, date: &Times) -> Result<Vec<Option<Scalar>>> {
    if temporal::is_time_of_day(date.ty) {
        return Ok(vec![None]);
    }
    let ty = if date.ty == Type::Month { Type::Month } else { Type::Date };
    let view = View { table: query.table.clone(), filters: query.filters.clone() };
    let summary = Summary { keys: vec![GroupKey::Converted(date.name.clone(), ty)], ..Summary::default() };
    let all: Vector = match view.summarize(&summary)?.and_then(|columns| columns.into_iter().next()) {
        Some(days) => days,
        None => {
            let scan = Scan { columns: Some(vec![date.name.clone()]), any_order: true, ..Scan::default() };
            view.scan(&scan)?.column(&date.name)?.cast(ty)?
        }
    };
    let distinct = all.take(&Groups::by(&all)?.firsts);
    Ok(distinct.take(&sort::order_by(&distinct, true)?).scalars().map(Some).collect())
}

/// Where one column has both the day and the time, the bound is a value of its own, which storage can seek.
fn bound(date: &Times, time: &Times, day: Option<&Scalar>, op: Binary, cut: &Scalar) -> Filter {
    let joined = || {
        let day = day.filter(|day| day.ty() == Type::Date && date.name == time.name)?.as_int()?;
        let nanoseconds = temporal::split(cut.ty(), cut.as_int()?).1;
        temporal::is_time_of_day(cut.ty()).then(|| Scalar::int(time.ty, temporal::assemble(time.ty, day, nanoseconds)))
    };
    Filter::CompareAs(time.name.clone(), op, joined().unwrap_or_else(|| cut.clone()))
}
