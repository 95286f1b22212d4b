//! Makes comparisons with constants read `subject op literal`, in the subject's own type.
//!
//! Coercion compares a millisecond column with a string or with `now()` by casting both to nanoseconds. That hides the
//! column from pruning, and fails outside the years 1678 to 2261. Here the casts are taken off and the constant is
//! rounded in the direction that keeps the answer: `ts < 1.5 ms` is `ts < 2 ms`, and `ts <= 1.5 ms` is `ts <= 1 ms`.
//!
//! For a cached plan the same is done at each run: a constant that differs by run becomes a [`Slot`].

use std::sync::Arc;

use arrow::compute::kernels::cast_utils::string_to_datetime;
use arrow::datatypes::{DataType, Field, TimeUnit};
use chrono::Utc;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DFSchema, Result as DfResult, ScalarValue, plan_datafusion_err};
use datafusion::logical_expr::expr::{InList, Placeholder};
use datafusion::logical_expr::{Between, BinaryExpr, Expr, ExprSchemable, LogicalPlan, Operator, binary_expr, lit};
use tickwell_model::padded_time;
use tickwell_model::types::tick_ns;

use super::constants::{Constants, differs_by_run, is_constant};
use super::rewrite::{self, Site};

const SLOT_PREFIX: &str = "$slot";

/// A constant of a cached plan, and the comparison that it stands in.
pub(super) struct Slot {
    pub source: Expr,
    op: Operator,
    to: DataType,
}

impl Slot {
    /// `None` if no value of the subject's type can stand in for this run's.
    pub fn value(&self, constants: &Constants) -> Option<ScalarValue> {
        match fit(constants.value(&self.source).ok()?, self.op, &self.to).ok()? {
            Fitted::Value(value) if !value.is_null() => Some(value),
            _ => None,
        }
    }

    pub fn position(expr: &Expr) -> Option<usize> {
        let Expr::Placeholder(placeholder) = expr else { return None };
        placeholder.id.strip_prefix(SLOT_PREFIX)?.parse().ok()
    }
}

enum Fitted<T> {
    Value(T),
    /// The comparison has this outcome for every subject that is not NULL.
    Always(bool),
}

pub(super) struct Comparisons<'a> {
    constants: Constants<'a>,
    slots: Option<Vec<Slot>>,
}

impl<'a> Comparisons<'a> {
    pub fn evaluated(constants: Constants<'a>) -> Self {
        Self { constants, slots: None }
    }

    pub fn deferred(constants: Constants<'a>) -> Self {
        Self { constants, slots: Some(Vec::new()) }
    }

    pub fn into_slots(self) -> Vec<Slot> {
        self.slots.unwrap_or_default()
    }

    /// `plan` has been through type coercion.
    pub fn rewrite(&mut self, plan: LogicalPlan) -> DfResult<LogicalPlan> {
        rewrite::expressions(plan, is_comparison, |expr, site| {
            let rewritten = match &expr {
                Expr::BinaryExpr(BinaryExpr { left, op, right }) if is_constant(left) => {
                    self.compare(right, op.swap().unwrap_or(*op), left, site)?
                }
                Expr::BinaryExpr(BinaryExpr { left, op, right }) => self.compare(left, *op, right, site)?,
                Expr::Between(between) => self.between(between, site)?,
                Expr::InList(list) => self.in_list(list, site)?,
                _ => None,
            };
            Ok(rewritten.map_or(Transformed::no(expr), Transformed::yes))
        })
    }

    fn compare(&mut self, subject: &Expr, op: Operator, constant: &Expr, site: &Site) -> DfResult<Option<Expr>> {
        if let Some(time) = day_of(subject, &site.schema)
            && is_constant(constant)
        {
            return self.compare_day(time, op, constant, site);
        }
        let Some((subject, to)) = self.subject(subject, std::slice::from_ref(constant), site) else { return Ok(None) };
        Ok(Some(match self.operand(constant, op, &to, site)? {
            Fitted::Value(operand) => binary_expr(subject.clone(), op, operand),
            Fitted::Always(outcome) => always(subject, outcome),
        }))
    }

    /// `ts::DATE = day` becomes a range of `ts`.
    fn compare_day(&mut self, time: &Expr, op: Operator, day: &Expr, site: &Site) -> DfResult<Option<Expr>> {
        use Operator::{Eq, Gt, GtEq, Lt, LtEq};
        let next_day = day.clone() + lit(ScalarValue::new_interval_mdn(0, 1, 0));
        let mut limit = |op, day: &Expr| self.compare(time, op, day, site);
        Ok(match op {
            Lt | GtEq => limit(op, day)?,
            LtEq => limit(Lt, &next_day)?,
            Gt => limit(GtEq, &next_day)?,
            Eq => limit(GtEq, day)?.zip(limit(Lt, &next_day)?).map(|(from, to)| from.and(to)),
            _ => None,
        })
    }

    fn between(&mut self, Between { expr, negated, low, high }: &Between, site: &Site) -> DfResult<Option<Expr>> {
        use Operator::{And, Gt, GtEq, Lt, LtEq, Or};
        let (below, join, above) = if *negated { (Lt, Or, Gt) } else { (GtEq, And, LtEq) };
        let (from, to) = (self.compare(expr, below, low, site)?, self.compare(expr, above, high, site)?);
        if from.is_none() && to.is_none() {
            return Ok(None);
        }
        let as_written = |op, limit: &Expr| binary_expr(expr.as_ref().clone(), op, limit.clone());
        Ok(Some(binary_expr(
            from.unwrap_or_else(|| as_written(below, low)),
            join,
            to.unwrap_or_else(|| as_written(above, high)),
        )))
    }

    fn in_list(&mut self, InList { expr, list, negated }: &InList, site: &Site) -> DfResult<Option<Expr>> {
        let Some((subject, to)) = self.subject(expr, list, site) else { return Ok(None) };
        let mut possible = Vec::with_capacity(list.len());
        for item in list {
            if let Fitted::Value(operand) = self.operand(item, Operator::Eq, &to, site)? {
                possible.push(operand);
            }
        }
        Ok(Some(if possible.is_empty() {
            always(subject, *negated)
        } else {
            subject.clone().in_list(possible, *negated)
        }))
    }

    /// The subject without its widening casts, and its type, if comparing it with `constants` is ours to rewrite.
    fn subject<'e>(&self, subject: &'e Expr, constants: &[Expr], site: &Site) -> Option<(&'e Expr, DataType)> {
        if is_constant(subject) || !constants.iter().all(is_constant) {
            return None;
        }
        let (subject, to) = unwidened(subject, &site.schema)?;
        // Given a literal, the optimiser turns `date_part('year', ts) = 2024` into a range, which beats a cached plan.
        if matches!(subject, Expr::ScalarFunction(call) if call.name() == "date_part") {
            return None;
        }
        let deferred = |constant: &Expr| self.slots.is_some() && varies(constant);
        let wanted = match constants.iter().any(deferred) {
            true => site.in_filter && (is_utc_time(&to) || constants.iter().all(deferred)),
            false => is_utc_time(&to),
        };
        wanted.then_some((subject, to))
    }

    fn operand(&mut self, constant: &Expr, op: Operator, to: &DataType, site: &Site) -> DfResult<Fitted<Expr>> {
        let source = match unwidened(constant, &site.schema) {
            Some((source, _)) if is_utc_time(to) => written_time(source, &site.schema),
            Some((source, _)) if to.is_integer() => source,
            _ => constant,
        };
        match &mut self.slots {
            Some(slots) if varies(constant) => {
                let id = format!("{SLOT_PREFIX}{}", slots.len());
                slots.push(Slot { source: source.clone(), op, to: to.clone() });
                let field = Arc::new(Field::new("", to.clone(), false));
                Ok(Fitted::Value(Expr::Placeholder(Placeholder::new_with_field(id, Some(field)))))
            }
            _ => Ok(match fit(self.constants.value(source)?, op, to)? {
                Fitted::Value(value) => Fitted::Value(lit(value)),
                Fitted::Always(outcome) => Fitted::Always(outcome),
            }),
        }
    }
}

fn is_comparison(expr: &Expr) -> bool {
    use Operator::{Eq, Gt, GtEq, Lt, LtEq, NotEq};
    matches!(
        expr,
        Expr::BinaryExpr(BinaryExpr { op: Eq | NotEq | Lt | LtEq | Gt | GtEq, .. })
            | Expr::Between(_)
            | Expr::InList(_)
    )
}

fn varies(constant: &Expr) -> bool {
    !matches!(constant.exists(|expr| Ok(differs_by_run(expr))), Ok(false))
}

/// `outcome`, or NULL where the subject is.
fn always(subject: &Expr, outcome: bool) -> Expr {
    let (subject, unknown) = (subject.clone(), lit(ScalarValue::Boolean(None)));
    if outcome { subject.is_not_null().or(unknown) } else { subject.is_null().and(unknown) }
}

fn is_utc_time(data_type: &DataType) -> bool {
    match data_type {
        DataType::Timestamp(_, zone) => zone.as_deref().is_none_or(|zone| matches!(zone, "UTC" | "+00:00")),
        other => *other == DataType::Date32,
    }
}

/// The `ts` of `ts::DATE`.
fn day_of<'e>(expr: &'e Expr, schema: &DFSchema) -> Option<&'e Expr> {
    let Expr::Cast(cast) = expr else { return None };
    let is_timestamp = || matches!(cast.expr.get_type(schema), Ok(DataType::Timestamp(_, None)));
    (*cast.field.data_type() == DataType::Date32 && is_timestamp()).then_some(&cast.expr)
}

/// What is under the casts that lose nothing, and its type.
fn unwidened<'e>(mut expr: &'e Expr, schema: &DFSchema) -> Option<(&'e Expr, DataType)> {
    let mut to = expr.get_type(schema).ok()?;
    while let Expr::Cast(cast) = expr {
        let from = cast.expr.get_type(schema).ok()?;
        let widens = match &to {
            _ if is_utc_time(&from) => is_utc_time(&to) && tick_ns(&to) <= tick_ns(&from),
            DataType::Decimal128(20.., 0) => from.is_integer(),
            _ => {
                let keeps_sign = to.is_signed_integer() || from.is_unsigned_integer();
                from.is_integer() && to.is_integer() && keeps_sign && from.primitive_width() < to.primitive_width()
            }
        };
        if !widens {
            break;
        }
        (expr, to) = (&cast.expr, from);
    }
    Some((expr, to))
}

/// The string under a cast to nanoseconds, which [`fit`] reads for any year.
fn written_time<'e>(constant: &'e Expr, schema: &DFSchema) -> &'e Expr {
    match constant {
        Expr::Cast(cast)
            if matches!(cast.field.data_type(), to @ DataType::Timestamp(TimeUnit::Nanosecond, _) if is_utc_time(to))
                && cast.expr.get_type(schema).is_ok_and(|from| from.is_string()) =>
        {
            &cast.expr
        }
        other => other,
    }
}

fn fit(value: ScalarValue, op: Operator, to: &DataType) -> DfResult<Fitted<ScalarValue>> {
    if value.data_type() == *to {
        return Ok(Fitted::Value(value));
    }
    let Some((instant, tick)) = nanoseconds(&value)?.zip(tick_ns(to)) else {
        return value.cast_to(to).map(Fitted::Value);
    };
    let (floor, exact) = (instant.div_euclid(tick.into()), instant.rem_euclid(tick.into()) == 0);
    let ticks = match op {
        Operator::Lt | Operator::GtEq => floor + i128::from(!exact),
        Operator::LtEq | Operator::Gt => floor,
        _ if exact => floor,
        _ => return Ok(Fitted::Always(op == Operator::NotEq)),
    };
    let value = match to {
        DataType::Timestamp(unit, zone) => i64::try_from(ticks).ok().map(|ticks| match unit {
            TimeUnit::Second => ScalarValue::TimestampSecond(Some(ticks), zone.clone()),
            TimeUnit::Millisecond => ScalarValue::TimestampMillisecond(Some(ticks), zone.clone()),
            TimeUnit::Microsecond => ScalarValue::TimestampMicrosecond(Some(ticks), zone.clone()),
            TimeUnit::Nanosecond => ScalarValue::TimestampNanosecond(Some(ticks), zone.clone()),
        }),
        _ => i32::try_from(ticks).ok().map(|days| ScalarValue::Date32(Some(days))),
    };
    let beyond_every_subject = match op {
        Operator::Lt | Operator::LtEq => ticks > 0,
        Operator::Gt | Operator::GtEq => ticks < 0,
        _ => op == Operator::NotEq,
    };
    Ok(value.map_or(Fitted::Always(beyond_every_subject), Fitted::Value))
}

/// Since 1970. `None` for NULL, and for a value that is no time.
fn nanoseconds(value: &ScalarValue) -> DfResult<Option<i128>> {
    use ScalarValue as V;
    if let Some(Some(text)) = value.try_as_str() {
        let unreadable = |_| {
            plan_datafusion_err!(
                "'{text}' is not a time; write it like '2024-01-31 08:00:00' or '2024-01-31T08:00:00Z'"
            )
        };
        let time = string_to_datetime(&Utc, text)
            .or_else(|_| string_to_datetime(&Utc, &padded_time(text)))
            .map_err(unreadable)?;
        return Ok(Some(i128::from(time.timestamp()) * 1_000_000_000 + i128::from(time.timestamp_subsec_nanos())));
    }
    let ticks = match value {
        V::TimestampSecond(ticks, _) | V::TimestampMillisecond(ticks, _) => *ticks,
        V::TimestampMicrosecond(ticks, _) | V::TimestampNanosecond(ticks, _) => *ticks,
        V::Date32(days) => days.map(i64::from),
        _ => None,
    };
    Ok(ticks.zip(tick_ns(&value.data_type())).map(|(ticks, tick)| i128::from(ticks) * i128::from(tick)))
}
