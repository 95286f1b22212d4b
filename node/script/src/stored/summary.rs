//! Hands grouped aggregates to native SQL, in the forms that its time-series operators take.

use arrow::array::RecordBatch;
use arrow::compute::cast;
use arrow::datatypes::{DataType, TimeUnit};
use tickwell_model::names::quote;
use tickwell_model::{Column, Duplicates, Grain, Rule};
use tickwell_script_value::ops::Binary;
use tickwell_script_value::source::{Aggregate, Filter, GroupKey, Summary};
use tickwell_script_value::{Declared, Groups, Result, Text, Type, Vector, sort};

use super::conditions::{Conditions, comparable};
use super::opened::{Opened, ROW_IDS};
use super::scan::is_exact;
use super::scheme;
use crate::arrow::{extend_from_arrow, grain, is_read_as_text, script_type};

/// An expression of SQL, and the type of its values in scripts.
type Output = (String, Declared);

impl Opened<'_> {
    pub(super) fn summarize(&self, summary: &Summary) -> Result<Option<Vec<Vector>>> {
        let conditions = Conditions::of(self, &summary.filters)?;
        if !conditions.rest.is_empty() || (summary.keys.is_empty() && summary.aggregates.is_empty()) {
            return Ok(None);
        }
        let Some(mut columns) = self.summary_columns(summary, &conditions, false)? else { return Ok(None) };
        let count = summary.keys.len();
        // SQL has a group for NULL and one for the empty string, if it wrote both.
        let may_repeat = columns[..count].iter().any(|key| !key.ty().is_counted() && key.has_nulls());
        if may_repeat && Groups::of(&columns[..count])?.count() < columns[0].len() {
            let Some(merged) = self.summary_columns(summary, &conditions, true)? else { return Ok(None) };
            columns = merged;
        }
        for (column, aggregate) in columns[count..].iter_mut().zip(&summary.aggregates) {
            let is_count = matches!(aggregate, Aggregate::Rows | Aggregate::Count(_));
            if is_count && column.ints()?.iter().all(|count| i32::try_from(*count).is_ok()) {
                *column = column.cast(Type::Int)?;
            }
        }
        if count > 0 {
            let order =
                sort::order(&columns[..count].iter().map(|key| sort::Key::new(key.clone(), true)).collect::<Vec<_>>())?;
            columns.iter_mut().for_each(|column| *column = column.take(&order));
        }
        Ok(Some(columns))
    }

    fn summary_columns(
        &self,
        summary: &Summary,
        conditions: &Conditions,
        blank_is_null: bool,
    ) -> Result<Option<Vec<Vector>>> {
        let keys = summary.keys.iter().map(|key| self.group_key(key, blank_is_null));
        let aggregates = summary.aggregates.iter().map(|aggregate| self.aggregate(aggregate, summary));
        let Some(outputs) = keys.chain(aggregates).collect::<Result<Option<Vec<Output>>>>()? else { return Ok(None) };
        // No column can have a name with a control character.
        let list: Vec<_> = outputs.iter().enumerate().map(|(at, (sql, _))| format!("{sql} AS \"\t{at}\"")).collect();
        let keys: Vec<_> = outputs[..summary.keys.len()].iter().map(|(sql, _)| sql.as_str()).collect();
        let tail = if keys.is_empty() { String::new() } else { format!(" GROUP BY {}", keys.join(", ")) };
        let mut columns: Vec<Vector> = outputs.iter().map(|(_, declared)| Vector::empty(*declared)).collect();
        for batch in self.select(&list.join(", "), conditions, &tail)? {
            append(&mut columns, &batch?)?;
        }
        Ok(Some(columns))
    }

    fn group_key(&self, key: &GroupKey, blank_is_null: bool) -> Result<Option<Output>> {
        let (GroupKey::Column(name) | GroupKey::Converted(name, _) | GroupKey::Bar(name, _)) = key;
        let Some(column) = comparable(self.column(name)?) else { return Ok(None) };
        let own = script_type(column).ty;
        Ok(match key {
            GroupKey::Converted(_, ty) if *ty != own => truncated(column, *ty).map(|sql| (sql, (*ty).into())),
            GroupKey::Bar(_, width) => bar(column, *width).map(|sql| (sql, own.into())),
            _ => Some((if blank_is_null { value(column) } else { quote(&column.name) }, own.into())),
        })
    }

    fn aggregate(&self, aggregate: &Aggregate, summary: &Summary) -> Result<Option<Output>> {
        let number = |name: &Text| {
            let (column, Declared { ty, array }) = self.column(name).map(|column| (column, script_type(column)))?;
            let is_number = !array && (ty.is_integral() || ty.is_floating()) && column.data_type.is_numeric();
            Ok::<_, tickwell_model::Error>(is_number.then(|| (quote(&column.name), ty)))
        };
        let real = |sql: String| (sql, Declared::from(Type::Double));
        let weighted = |x: &Text, weight: &Text| {
            let both = number(x)?.zip(number(weight)?);
            Ok::<_, tickwell_model::Error>(
                both.map(|((x, _), (weight, _))| (format!("sum(CAST({x} AS DOUBLE) * {weight})"), x, weight)),
            )
        };
        Ok(match aggregate {
            Aggregate::Rows => Some(("count(*)".to_owned(), Type::Long.into())),
            Aggregate::Count(name) => {
                comparable(self.column(name)?).map(|column| (format!("count({})", value(column)), Type::Long.into()))
            }
            Aggregate::Sum(name) => number(name)?
                .map(|(x, ty)| (format!("sum({x})"), if ty.is_integral() { Type::Long } else { Type::Double }.into())),
            Aggregate::Avg(name) => number(name)?.map(|(x, _)| real(format!("avg({x})"))),
            Aggregate::Std(name) => number(name)?.map(|(x, _)| real(format!("stddev({x})"))),
            Aggregate::Var(name) => number(name)?.map(|(x, _)| real(format!("var_samp({x})"))),
            Aggregate::Wsum(x, weight) => weighted(x, weight)?.map(|(sum, ..)| real(sum)),
            Aggregate::Wavg(x, weight) => weighted(x, weight)?.map(|(sum, x, weight)| {
                real(format!("{sum} / NULLIF(sum({weight}) FILTER (WHERE {x} IS NOT NULL), 0)"))
            }),
            Aggregate::Min(name) | Aggregate::Max(name) => {
                let function = if let Aggregate::Min(_) = aggregate { "min" } else { "max" };
                comparable(self.column(name)?)
                    .map(|column| (format!("{function}({})", value(column)), script_type(column)))
            }
            Aggregate::First(name) | Aggregate::Last(name) => {
                let function = if let Aggregate::First(_) = aggregate { "first_value" } else { "last_value" };
                let column =
                    Some(self.column(name)?).filter(|column| !script_type(column).array && !is_read_as_text(column));
                let call = |(column, order): (&Column, String)| {
                    (format!("{function}({} ORDER BY {order})", quote(&column.name)), script_type(column))
                };
                column.zip(self.order_in_group(summary)).map(call)
            }
        })
    }

    /// What orders the rows of one group, if SQL can say it.
    fn order_in_group(&self, summary: &Summary) -> Option<String> {
        let names = |name: &Text, column: &Column| self.column(name).is_ok_and(|named| named.id == column.id);
        let is_fixed = |column: &Column| {
            summary.keys.iter().any(|key| matches!(key, GroupKey::Column(name) if names(name, column)))
                || summary
                    .filters
                    .iter()
                    .any(|filter| matches!(filter, Filter::Compare(name, Binary::Eq, _) if names(name, column)))
        };
        let is_time = |column: &Column| self.schema.time_column().is_some_and(|time| time.id == column.id);
        let sorted = self.sort_columns().iter().map(|name| self.column(name).ok()).collect::<Option<Vec<_>>>()?;
        let sorted: Vec<&Column> = sorted.into_iter().filter(|column| !is_fixed(column)).collect();
        let mut order = Vec::new();
        for (level, column) in
            self.schema.levels().filter(|(_, column)| !is_fixed(column)).collect::<Vec<_>>().into_iter().rev()
        {
            let follows_sorting = order.is_empty() && sorted.first().is_some_and(|first| first.id == column.id);
            match level.rule {
                Rule::Value(_) | Rule::Range(_) if follows_sorting => {}
                Rule::Value(_) if is_exact(level, column) => order.insert(0, quote(&column.name)),
                Rule::Value(_) => order.insert(0, truncated(column, scheme::type_of(level))?),
                _ => return None,
            }
        }
        let by_time_alone = order.is_empty()
            && matches!(sorted[..], [only] if is_time(only))
            && !self.keeps_arrival()
            && self.schema.tags().all(is_fixed);
        order.extend(sorted.iter().map(|column| quote(&column.name)));
        let has_ties = self.schema.options().duplicates == Duplicates::All;
        if order.is_empty() || (has_ties && !(by_time_alone && self.runs_by_series(summary))) {
            order.extend(ROW_IDS.map(quote));
        }
        Some(order.iter().map(|key| format!("{key} NULLS FIRST")).collect::<Vec<_>>().join(", "))
    }

    /// Whether the summary is computed series by series, where rows of equal time are met in the order written.
    fn runs_by_series(&self, summary: &Summary) -> bool {
        let is = |name: &Text, test: &dyn Fn(&Column) -> bool| self.column(name).is_ok_and(test);
        let is_instant = |column: &Column| {
            matches!(column.data_type, DataType::Timestamp(..))
                && self.schema.time_column().is_some_and(|time| time.id == column.id)
        };
        let is_plain = |column: &Column| column.data_type.primitive_width().is_some() && !column.data_type.is_decimal();
        let buckets =
            summary.keys.iter().filter(|key| !matches!(key, GroupKey::Column(name) if is(name, &|column| column.tag)));
        let by_buckets = match buckets.collect::<Vec<_>>()[..] {
            [] => true,
            [GroupKey::Converted(name, _) | GroupKey::Bar(name, _)] => is(name, &is_instant),
            _ => false,
        };
        by_buckets
            && summary.aggregates.iter().all(|aggregate| match aggregate {
                Aggregate::Min(name) | Aggregate::Max(name) => is(name, &is_plain),
                Aggregate::Std(_) | Aggregate::Var(_) => false,
                _ => true,
            })
    }
}

fn append(columns: &mut [Vector], batch: &RecordBatch) -> Result<()> {
    for (column, array) in columns.iter_mut().zip(batch.columns()) {
        // A time of day is rounded as a number of nanoseconds.
        match matches!(grain(column.ty()), Some(Grain::TimeOfDay(_))) && array.data_type().is_integer() {
            true => extend_from_arrow(column, &cast(array, &DataType::Time64(TimeUnit::Nanosecond))?)?,
            false => extend_from_arrow(column, array)?,
        }
    }
    Ok(())
}

/// The column, with an empty string as the null that it is to scripts.
fn value(column: &Column) -> String {
    let name = quote(&column.name);
    match script_type(column).ty {
        Type::Blob => format!("NULLIF({name}, X'')"),
        ty if ty.is_text() => format!("NULLIF({name}, '')"),
        _ => name,
    }
}

/// An instant rounded down to a coarser type.
pub(super) fn truncated(column: &Column, to: Type) -> Option<String> {
    let unit = match to {
        Type::Month => "month",
        Type::Date => "day",
        Type::DateHour => "hour",
        Type::DateTime => "second",
        Type::Timestamp => "millisecond",
        _ => return None,
    };
    let is_coarser = grain(to)?.contains(grain(script_type(column).ty)?);
    let is_instant = matches!(column.data_type, DataType::Timestamp(..));
    (is_coarser && is_instant).then(|| format!("date_trunc('{unit}', {})", quote(&column.name)))
}

fn bar(column: &Column, width: i64) -> Option<String> {
    let (name, ty) = (quote(&column.name), script_type(column).ty);
    let rounded = |width: i64| {
        let number = format!("CAST({name} AS BIGINT)");
        format!("({number} - ({number} % {width} + {width}) % {width})")
    };
    let width = Some(width).filter(|width| (1..1 << 61).contains(width))?;
    match (grain(ty), &column.data_type) {
        (Some(Grain::Instant(step)), DataType::Timestamp(..)) => {
            Some(format!("date_bin(INTERVAL '{} nanoseconds', {name})", width.checked_mul(step)?))
        }
        (Some(Grain::TimeOfDay(step)), _) => width.checked_mul(step).filter(|ns| *ns < 1 << 61).map(rounded),
        (Some(Grain::DAY), _) => Some(rounded(width)),
        (None, stored) if stored.is_signed_integer() => Some(rounded(width)),
        _ => None,
    }
}
