//! Generates the aggregate, `m`, `tm`, `cum`, `row` and `TopN` functions from one table of statistics.

mod members;
mod options;
mod top;

use tickwell_script_value::{Call, Groups, Result, Value, Vector, ensure};

use members::{Family, MEMBERS, Member};
pub(crate) use options::interpolation;
use options::{Options, Params};
pub(crate) use top::{Leaders, TopTies};

use crate::forms::{self, NUMERIC, along, lead};
use crate::kernel::Pick;
use crate::live::{Catalog, Walk};
use crate::over::{Over, Parts};
use crate::stat::Stat;
use crate::window::Window;
use crate::{rows, weighted};

pub(crate) fn register(catalog: &mut Catalog) {
    for member in MEMBERS {
        for family in member.families {
            let signature = signature(member, *family);
            let function = Generated { member, params: Params::of(&signature) };
            match family {
                Family::Aggregate => {
                    let grouped = function.clone();
                    let aggregate = catalog.library.add(&signature, move |call| function.aggregate(call));
                    aggregate.grouped(move |a, g| grouped.grouped(a, g));
                }
                Family::Moving => catalog.add(&signature, move |call, walk| function.moving(call, walk)),
                Family::Timed => catalog.add(&signature, move |call, walk| function.timed(call, walk)),
                Family::Running => catalog.add(&signature, move |call, walk| function.running(call, walk)),
                Family::Row => {
                    catalog.library.add(&signature, move |call| function.row(call)).elementwise();
                }
                Family::RowRunning => {
                    catalog.library.add(&signature, move |call| function.row_running(call)).elementwise();
                }
                Family::MovingTop | Family::TimedTop | Family::RunningTop => {
                    catalog.add(&signature, move |call, walk| function.top(call, walk));
                }
            }
        }
    }
}

fn signature(member: &Member, family: Family) -> String {
    let Member { name, inputs, required, optional, .. } = member;
    let capital = name[..1].to_uppercase() + &name[1..];
    let ties = |default: &str| format!("{optional}, [ascending=true], [tiesMethod='{default}']");
    match family {
        Family::Aggregate => format!("{name}({inputs}{required}{optional})"),
        Family::Moving => format!("m{name}({inputs}{required}, window{optional}, [minPeriods])"),
        Family::Timed => format!("tm{name}(T, {inputs}{required}, window{optional})"),
        Family::Running => format!("cum{name}({inputs}{required}{optional})"),
        Family::Row if *inputs == "X" && optional.is_empty() => format!("row{capital}(args...)"),
        Family::Row => format!("row{capital}({inputs}{optional})"),
        Family::RowRunning => format!("rowCum{name}({inputs})"),
        Family::MovingTop => {
            let default = if member.takes_oldest_ties() { "oldest" } else { "latest" };
            format!("m{name}TopN({inputs}, S{required}, window, top{})", ties(default))
        }
        Family::TimedTop => format!("tm{name}TopN(T, {inputs}, S, window, top{})", ties("latest")),
        Family::RunningTop => format!("cum{name}TopN({inputs}, S, top{})", ties("latest")),
    }
}

/// One statistic in one family.
#[derive(Clone)]
struct Generated {
    member: &'static Member,
    params: Params,
}

impl Generated {
    fn stat(&self, args: &[Value]) -> Result<Stat> {
        (self.member.stat)(&Options { args, params: &self.params })
    }

    /// The series that the statistic is taken of.
    fn data(&self, call: &Call) -> Result<Vec<Value>> {
        let first = usize::from(self.params.position("T") == 0);
        let series =
            |at| if let Value::Nothing = call.arg(at) { Err(call.wrong(at, "data")) } else { Ok(call.arg(at).clone()) };
        (first..first + self.member.arity()).map(series).collect()
    }

    fn aggregate(&self, call: &mut Call) -> Result<Value> {
        let (stat, data) = (self.stat(call.args)?, self.data(call)?);
        forms::reduce(&data, stat.applies(), &mut |columns, parts| stat.compute(columns, Over::Each(parts)))
    }

    fn grouped(&self, args: &[Value], groups: &Groups) -> Result<Option<Vector>> {
        let (data, options) = args.split_at(self.member.arity().min(args.len()));
        if options.iter().any(|option| option.as_vector().is_some()) {
            return Ok(None);
        }
        grouped(&self.stat(args)?, data, groups)
    }

    fn moving(&self, call: &mut Call, walk: Walk) -> Result<Value> {
        let (stat, data, at) = (self.stat(call.args)?, self.data(call)?, self.params.position("window"));
        if let (Stat::Mean, Some(weights)) = (&stat, call.arg(at).as_vector()) {
            return weighted::moving_average(&data[0], weights, walk);
        }
        let window = Window::of_data(call, lead(&data), at)?;
        let least = min_periods(call, self.params.position("minPeriods"), &window)?;
        let least = least.or(matches!(stat, Stat::Count).then_some(1));
        let applies = if let Stat::Picked(..) = stat { stat.applies() } else { NUMERIC };
        along(&data, applies, &mut |columns| {
            window.require(least, columns, stat.compute(columns, walk.moving(&window))?, walk)
        })
    }

    fn time_window(&self, call: &mut Call, walk: Walk) -> Result<(Window, usize)> {
        let times = call.vector(0)?;
        Ok((Window::of_times(call, &times, self.params.position("window"), false, walk)?, times.len()))
    }

    fn timed(&self, call: &mut Call, walk: Walk) -> Result<Value> {
        let (stat, data, (window, len)) = (self.stat(call.args)?, self.data(call)?, self.time_window(call, walk)?);
        along(&data, NUMERIC, &mut |columns| {
            columns[0].check_len(len)?;
            stat.compute(columns, walk.moving(&window))
        })
    }

    fn running(&self, call: &mut Call, walk: Walk) -> Result<Value> {
        let stat = self.stat(call.args)?;
        let applies = if let Stat::Picked(..) = stat { stat.applies() } else { NUMERIC };
        along(&self.data(call)?, applies, &mut |columns| stat.compute(columns, walk.running()))
    }

    fn row(&self, call: &mut Call) -> Result<Value> {
        let stat = self.stat(call.args)?;
        let rows = match self.member.arity() {
            1 => rows::Rows::side_by_side(if self.member.optional.is_empty() { call.args } else { &call.args[..1] })?,
            _ => rows::Rows::paired(call.arg(0), call.arg(1))?,
        };
        Ok(stat.compute(&rows.columns, Over::Each(rows.parts()))?.into())
    }

    fn row_running(&self, call: &mut Call) -> Result<Value> {
        let rows = match self.member.arity() {
            1 => rows::Rows::of(call.arg(0))?,
            _ => rows::Rows::paired(call.arg(0), call.arg(1))?,
        };
        rows.with_values(self.stat(call.args)?.compute(&rows.columns, Over::Running(rows.parts()))?)
    }
}

pub(crate) fn min_periods(call: &Call, at: usize, window: &Window) -> Result<Option<usize>> {
    let least = call.optional(at, Call::count)?;
    if let (Some(least), Window::Rows(width)) = (least, window) {
        ensure!(least <= *width, "minPeriods must be at most the window, {width}, not {least}");
    }
    Ok(least)
}

/// A statistic of all groups in one pass, if its arguments are whole columns.
pub(crate) fn grouped(stat: &Stat, data: &[Value], groups: &Groups) -> Result<Option<Vector>> {
    let takes_rows = matches!(stat, Stat::Count | Stat::Picked(Pick::First | Pick::Last, _));
    let column = |value: &Value| {
        value.as_vector().filter(|column| (column.is_flat() || takes_rows) && column.len() == groups.ids.len()).cloned()
    };
    let columns = data.iter().map(column).collect::<Option<Vec<_>>>().filter(|columns| !columns.is_empty());
    columns.map(|columns| stat.compute(&columns, Over::Each(Parts::Groups(groups)))).transpose()
}
