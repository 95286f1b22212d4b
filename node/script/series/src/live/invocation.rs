//! A state function with its arguments, of which some are columns of each batch.

use tickwell_script_value::{Context, Function, NULL_INT, Object, Result, Type, Value, Vector, bail, ensure, invalid};

use super::Pass;
use super::catalog::{Body, body_of};

/// The parameters that take a series. All others take a constant.
const SERIES: [&str; 20] = [
    "X",
    "Y",
    "S",
    "T",
    "times",
    "obj",
    "other",
    "high",
    "low",
    "close",
    "input",
    "cond",
    "trueValue",
    "initial",
    "funcArgs",
    "segment",
    "cumValue",
    "prevCumValue",
    "membership",
    "prevMembership",
];

const OMITTED: Argument = Argument::Fixed(Value::Nothing);

#[derive(Clone)]
pub enum Argument {
    /// `Value::Nothing` if it is omitted.
    Fixed(Value),
    /// By its place among the columns of a batch.
    Column(usize),
    Tuple(Vec<Argument>),
    /// A state function for another to call, with `None` for the places that are open.
    Partial(Function, Vec<Option<Argument>>),
}

#[derive(Clone)]
pub(super) struct Invocation {
    function: Function,
    body: &'static Body,
    arguments: Vec<Argument>,
    /// The column of times, for a function that has one.
    times: Option<usize>,
}

impl Object for Invocation {
    fn ty(&self) -> Type {
        Type::FunctionDef
    }

    fn text(&self) -> String {
        self.name().to_owned()
    }
}

fn parameter(function: &Function, at: usize) -> &str {
    function.params().get(at).or(function.params().last()).map_or("an argument", |param| &param.name)
}

fn takes_series(function: &Function, at: usize) -> bool {
    match (function.name(), parameter(function, at)) {
        ("sumbars", "Y") => false,
        ("talibNull", _) | ("accumulate", "init") => true,
        (_, name) => SERIES.contains(&name),
    }
}

fn check(function: &Function, at: usize, argument: &Argument, samples: &[Vector]) -> Result<()> {
    let (name, series) = (parameter(function, at), takes_series(function, at));
    let several =
        name == "funcArgs" || matches!(function.name(), "accumulate" | "genericStateIterate" | "genericTStateIterate");
    match argument {
        Argument::Column(column) if series => {
            let mixed = samples.get(*column).is_some_and(|sample| sample.ty() == Type::Any);
            ensure!(!mixed, "{name} must be a column of one type, not ANY");
        }
        Argument::Tuple(items) if series && several => {
            items.iter().try_for_each(|item| check(function, at, item, samples))?;
        }
        Argument::Fixed(Value::Vector(none)) if several && none.is_empty() => {}
        Argument::Fixed(Value::Scalar(_) | Value::Nothing) => {}
        Argument::Fixed(_) if !series || name == "init" => {}
        Argument::Partial(inner, _) => bail!("{name} cannot be the state function {}", inner.name()),
        _ if series => bail!("{name} must be a column or a scalar"),
        _ => bail!("{name} must be a constant"),
    }
    Ok(())
}

/// The place of the argument that is another state function, which this one runs on series of its own making.
pub fn driven_argument(function: &Function) -> Option<usize> {
    match function.name() {
        "talib" | "segmentby" | "byColumn" => Some(0),
        "conditionalIterate" => Some(2),
        "stateIterate" => Some(3),
        _ => None,
    }
}

/// Turns the driven function into a call, and moves into it the arguments that are meant for it.
fn nest(outer: &Function, arguments: &mut [Argument], samples: &[Vector]) -> Result<()> {
    let Some(at) = driven_argument(outer) else { return Ok(()) };
    let Some(Argument::Partial(function, bound)) = arguments.get(at).cloned() else {
        bail!("{} must be a built-in state function, such as cumsum or mavg{{, 3}}", parameter(outer, at));
    };
    ensure!(driven_argument(&function).is_none(), "it cannot be given {}", function.name());
    let mut taken = arguments[1..].iter_mut().map(|argument| std::mem::replace(argument, OMITTED));
    let mut rest = match outer.name() {
        "talib" | "byColumn" => taken.collect(),
        "segmentby" => match taken.next() {
            Some(Argument::Tuple(items)) => items,
            other => Vec::from_iter(other),
        },
        // An iteration adds its own results to the columns.
        _ => vec![Argument::Column(samples.len())],
    }
    .into_iter();
    let mut all: Vec<_> = bound.into_iter().map(|bound| bound.or_else(|| rest.next()).unwrap_or(OMITTED)).collect();
    all.extend(rest);
    arguments[at] = Argument::Fixed(Value::object(Invocation::new(function, all, samples)?));
    Ok(())
}

impl Invocation {
    pub fn new(function: Function, mut arguments: Vec<Argument>, samples: &[Vector]) -> Result<Self> {
        let name = function.name();
        let body = body_of(&function).ok_or_else(|| invalid!("{name} is not a state function"))?;
        nest(&function, &mut arguments, samples).map_err(|error| error.context(name))?;
        let mut times = None;
        for (at, argument) in arguments.iter().enumerate() {
            check(&function, at, argument, samples).map_err(|error| error.context(name))?;
            match (parameter(&function, at), argument) {
                ("T" | "times", Argument::Column(column)) => times = Some(*column),
                ("T", _) => bail!("{name}: T must be a column"),
                _ => {}
            }
        }
        Ok(Self { function, body, arguments, times })
    }

    pub fn name(&self) -> &str {
        self.function.name()
    }

    pub fn is_timed(&self) -> bool {
        self.times.is_some()
    }

    /// Whether it, or the function that it drives, `is` so.
    fn any(&self, is: fn(&Self) -> bool) -> bool {
        let inner =
            |argument: &Argument| matches!(argument, Argument::Fixed(value) if value.as_object().is_some_and(is));
        is(self) || self.arguments.iter().any(inner)
    }

    pub fn calls_script(&self) -> bool {
        self.any(|call| call.arguments.iter().any(|argument| matches!(argument, Argument::Fixed(Value::Function(_)))))
    }

    /// Besides a script's function, some refuse certain values, and some can run out of memory or of calendar.
    pub fn may_fail(&self) -> bool {
        let is_uneven = |call: &Self| {
            let mut durations = call.arguments.iter().filter_map(|argument| match argument {
                Argument::Fixed(value) => value.as_scalar()?.as_duration(),
                _ => None,
            });
            durations.any(|duration| duration.unit.nanoseconds().is_none())
        };
        let refuses = |call: &Self| {
            let name = call.name();
            name == "sumbars" || name.starts_with("dynamicGroup") || name.ends_with("WindowData")
        };
        self.calls_script() || self.any(is_uneven) || self.any(refuses)
    }

    /// The constant that is given for the parameter of this name.
    pub fn constant(&self, name: &str) -> Option<&Value> {
        match self.arguments.get(self.function.params().iter().position(|param| param.name == name)?)? {
            Argument::Fixed(value) if !value.is_void() => Some(value),
            _ => None,
        }
    }

    /// The places of the columns that are its arguments.
    pub fn columns(&self) -> Vec<usize> {
        let arguments = self.arguments.iter().flat_map(|argument| match argument {
            Argument::Tuple(items) => items,
            other => std::slice::from_ref(other),
        });
        arguments.filter_map(|argument| if let Argument::Column(at) = argument { Some(*at) } else { None }).collect()
    }

    /// Rows that are out of order take no part, and give null.
    pub fn run(&self, context: &mut dyn Context, pass: &Pass) -> Result<Vec<Vector>> {
        let Some(times) = self.times.map(|at| &pass.columns[at]) else { return self.call(context, pass) };
        ensure!(times.is_flat() && times.ty().is_counted(), "{}: the times must be temporal or integers", self.name());
        let timely = pass.scan(NULL_INT, times.ints()?.iter(), |latest, time| {
            *latest = (*latest).max(*time);
            *time == *latest && *time != NULL_INT
        });
        pass.note_late(&timely);
        pass.within(&timely, &mut |pass| self.call(context, pass))
    }

    fn call(&self, context: &mut dyn Context, pass: &Pass) -> Result<Vec<Vector>> {
        let arguments = self.arguments.iter().enumerate().map(|(at, argument)| self.value(at, argument, pass));
        let mut arguments = arguments.collect::<Result<Vec<_>>>()?;
        let builtin = self.function.as_builtin().ok_or_else(|| invalid!("{} is not built in", self.name()))?;
        builtin.call_as(context, &mut arguments, |call| (self.body)(call, pass))
    }

    /// A constant that stands for a series is repeated for each row.
    fn value(&self, at: usize, argument: &Argument, pass: &Pass) -> Result<Value> {
        Ok(match argument {
            Argument::Fixed(value) if value.is_void() || !takes_series(&self.function, at) => value.clone(),
            // An iteration without inputs.
            Argument::Fixed(none) if none.as_vector().is_some_and(Vector::is_empty) && self.name() != "accumulate" => {
                none.clone()
            }
            Argument::Fixed(value) => Vector::filled(value, pass.len())?.into(),
            Argument::Column(column) => pass.columns[*column].clone().into(),
            Argument::Tuple(items) => {
                Value::tuple(items.iter().map(|item| self.value(at, item, pass)).collect::<Result<Vec<_>>>()?)
            }
            Argument::Partial(function, _) => function.clone().into(),
        })
    }
}
