//! Calls: the windows that they name, the clauses that they cannot have, and other databases' names for functions.

use datafusion::sql::sqlparser::ast::{
    Function, FunctionArguments, Ident, NamedWindowDefinition, NamedWindowExpr, WindowSpec, WindowType,
};
use tickwell_model::{Error, Result, names};

/// What a name calls.
pub(crate) enum Callee {
    Scalar,
    Other,
    Unknown,
}

/// A name that is not a function here, and what to write for it.
const ELSEWHERE: &[(&[&str], &str)] = &[
    (&["first", "arg_min", "argmin", "min_by"], "first_value(value ORDER BY time)"),
    (&["last", "arg_max", "argmax", "max_by"], "last_value(value ORDER BY time)"),
    (&["count_if", "countif"], "count(*) FILTER (WHERE condition)"),
    (&["iif", "multiif"], "CASE WHEN condition THEN a ELSE b END"),
    (&["epoch", "epoch_ms", "tounixtimestamp"], "date_part('epoch', time), or to_timestamp_millis(number)"),
    (&["year", "month", "day", "hour", "minute", "second", "toyear", "tohour"], "date_part('unit', time)"),
    (&["date_diff", "datediff"], "date_part('epoch', later - earlier), which gives seconds"),
    (&["strftime", "formatdatetime"], "to_char(time, '%Y-%m-%d')"),
    (&["strptime"], "to_timestamp(text, '%Y-%m-%d %H:%M')"),
    (
        &["tostartofminute", "tostartofhour", "tostartofday", "tostartofinterval"],
        "time_bucket(INTERVAL '1 hour', time)",
    ),
    (&["uniq", "uniqexact"], "count(DISTINCT value) or approx_distinct(value)"),
    (&["create_hypertable"], "TIMESTAMP KEY(column) in CREATE TABLE"),
];

/// DataFusion drops in silence what a scalar function cannot use.
pub(super) fn check(call: &Function, name: &str, callee: Callee) -> Result<()> {
    let modified = matches!(&call.args, FunctionArguments::List(list) if list.duplicate_treatment.is_some());
    match callee {
        Callee::Scalar if modified || call.filter.is_some() || call.over.is_some() => {
            Err(Error::invalid(format!("{name} is not an aggregate, so it takes no DISTINCT, FILTER or OVER")))
        }
        Callee::Unknown => match ELSEWHERE.iter().find(|(names, _)| names.contains(&name)) {
            Some((_, instead)) => Err(Error::invalid(format!("there is no function '{name}'; write {instead}"))),
            None => Ok(()),
        },
        _ => Ok(()),
    }
}

/// The `WINDOW` clause, with what each window inherits written out. DataFusion ignores the `w` of `(w ORDER BY ts)`.
#[derive(Default)]
pub(super) struct Windows(Vec<(String, WindowSpec)>);

impl Windows {
    pub fn define(&mut self, NamedWindowDefinition(name, window): NamedWindowDefinition) -> Result<()> {
        if self.0.iter().any(|(known, _)| *known == name.value) {
            return Err(Error::invalid(format!("the window '{}' is defined twice", name.value)));
        }
        let spec = match window {
            NamedWindowExpr::NamedWindow(base) => self.named(&base)?,
            NamedWindowExpr::WindowSpec(spec) => self.completed(spec)?,
        };
        self.0.push((name.value, spec));
        Ok(())
    }

    pub fn write_out(&self, over: &mut WindowType) -> Result<()> {
        *over = WindowType::WindowSpec(match over {
            WindowType::NamedWindow(name) => self.named(name)?,
            WindowType::WindowSpec(spec) if spec.window_name.is_some() => self.completed(spec.clone())?,
            WindowType::WindowSpec(_) => return Ok(()),
        });
        Ok(())
    }

    fn named(&self, name: &Ident) -> Result<WindowSpec> {
        let found = names::find(&name.value, self.0.iter().map(|(known, _)| known.as_str()));
        let missing = || Error::invalid(format!("there is no window '{}' in the WINDOW clause", name.value));
        found.map(|position| self.0[position].1.clone()).ok_or_else(missing)
    }

    fn completed(&self, spec: WindowSpec) -> Result<WindowSpec> {
        let Some(name) = &spec.window_name else { return Ok(spec) };
        let mut base = self.named(name)?;
        let reorders = !spec.order_by.is_empty() && !base.order_by.is_empty();
        if !spec.partition_by.is_empty() || reorders || (spec.window_frame.is_some() && base.window_frame.is_some()) {
            let name = &name.value;
            return Err(Error::invalid(format!("a window can only add an ORDER BY or a frame that '{name}' lacks")));
        }
        base.order_by.extend(spec.order_by);
        base.window_frame = base.window_frame.or(spec.window_frame);
        Ok(base)
    }
}
