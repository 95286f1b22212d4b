//! Reads the parameters that several joins have.

use tickwell_script_value::{Call, Frame, Result, Table, Text, Type, Value, ensure, invalid};
use tickwell_stream_core::columns;

use crate::sides::{LEFT, RIGHT};

const PARAMS: [&str; 2] = ["leftTable", "rightTable"];
const DEFAULT_DELAY_NS: u64 = 3_000_000_000;

/// The two tables, and the columns by which their rows meet.
pub struct Inputs {
    /// Each with the name by which the script passed it.
    pub tables: [(Text, Table); 2],
    pub layouts: [Frame; 2],
    pub keys: [Vec<usize>; 2],
    /// A side without one has the system time.
    pub times: [Option<usize>; 2],
}

impl Inputs {
    pub fn read(call: &Call) -> Result<Self> {
        Self::with_right(call, call.table(call.at("rightTable"))?)
    }

    pub fn with_right(call: &Call, right: Table) -> Result<Self> {
        let label = |side: usize| call.label(call.at(PARAMS[side])).cloned().unwrap_or_default();
        let tables = [(label(LEFT), call.table(call.at("leftTable"))?), (label(RIGHT), right)];
        let layouts = [tables[LEFT].1.layout()?, tables[RIGHT].1.layout()?];
        let mut inputs = Self { tables, layouts, keys: Default::default(), times: [None; 2] };
        for (side, names) in matching_names(call)?.iter().enumerate() {
            inputs.keys[side] = names.iter().map(|name| inputs.position(side, name)).collect::<Result<_>>()?;
        }
        if let Some(names) = call.optional(call.at("timeColumn"), Call::texts)? {
            ensure!(matches!(names.len(), 1 | 2), "timeColumn must be one name, or the left and the right table's");
            let (left, right) = (inputs.set_time(LEFT, &names[0])?, inputs.set_time(RIGHT, &names[names.len() - 1])?);
            ensure!(left == right, "the time columns must have one type, not {left} and {right}");
        }
        Ok(inputs)
    }

    fn position(&self, side: usize, name: &str) -> Result<usize> {
        self.layouts[side].position(name).map_err(|error| error.context(PARAMS[side]))
    }

    pub fn set_time(&mut self, side: usize, name: &str) -> Result<Type> {
        let found = columns::time_column(&self.layouts[side], name, true);
        let (at, ty) = found.map_err(|error| error.context(PARAMS[side]))?;
        self.times[side] = Some(at);
        Ok(ty)
    }

    pub fn time_type(&self) -> Type {
        self.times[LEFT].map_or(Type::Timestamp, |at| self.layouts[LEFT].columns()[at].ty())
    }

    /// The type in which each pair of matching columns is compared.
    pub fn key_types(&self) -> Result<Vec<Type>> {
        let common = |(left, right): (&usize, &usize)| {
            let name = &self.layouts[LEFT].names()[*left];
            let [left, right] = [&self.layouts[LEFT].columns()[*left], &self.layouts[RIGHT].columns()[*right]];
            let common = left.ty().common(right.ty()).filter(|_| left.is_flat() && right.is_flat());
            // A SYMBOL stays one, so that the output's keys need no hashing.
            common.map(|ty| if ty.is_text() { left.ty() } else { ty }).ok_or_else(|| {
                invalid!("the matching column '{name}' cannot compare {} with {}", left.declared(), right.declared())
            })
        };
        self.keys[LEFT].iter().zip(&self.keys[RIGHT]).map(common).collect()
    }

    /// How long so many steps of the time column take.
    pub fn milliseconds(&self, steps: i64) -> i64 {
        columns::milliseconds(self.time_type(), steps)
    }

    /// Of `maxDelayedTime`, in steps of the time column.
    pub fn default_delay(&self) -> i64 {
        DEFAULT_DELAY_NS.div_ceil(columns::step_ns(self.time_type()).unsigned_abs()) as i64
    }
}

fn matching_names(call: &Call) -> Result<[Vec<Text>; 2]> {
    let at = call.at("matchingColumn");
    let names = |value: &Value| Some(value.to_vector().ok()?.texts().ok()?.into_owned());
    let both = match call.arg(at).as_tuple() {
        Some([left, right]) => names(left).zip(names(right)),
        _ => names(call.arg(at)).map(|names| (names.clone(), names)),
    };
    let both = both.filter(|(left, right)| call.given(at) && !left.is_empty() && left.len() == right.len());
    both.map(Into::into).ok_or_else(|| call.wrong(at, "names of columns, or a tuple of as many left as right ones"))
}

pub fn flag(call: &Call, name: &str) -> Result<bool> {
    call.flag(call.at(name), false)
}
