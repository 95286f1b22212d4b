//! Applying a function to the members of a dictionary, a tuple or an object, in place.

use indexmap::IndexMap;
use tickwell_script_value::{
    Call, Dict, Error, Function, Library, Result, Scalar, Type, Value, Vector, bail, cancel, display, ensure, invalid,
    memory,
};

use crate::forms::MAX_ATTEMPTS;

pub fn register(library: &mut Library) {
    library.add("dictUpdate!(mutable dictionary, function, keys, parameters, [initFunc=copy])", dict_update);
    library.add("memberModify!(mutable obj, function, indices, parameters)", member_modify);
}

/// What `function` makes of `member`: the member as it has changed it, or else its result.
fn apply(call: &mut Call, function: &Function, member: Value, parameters: &[Value]) -> Result<Value> {
    let mut args = [&[member], parameters].concat();
    let result = call.context.call(function, &mut args)?;
    let changes = function.as_builtin().is_some_and(|_| function.params().first().is_some_and(|first| first.mutable));
    // It changes its table, but returns a count.
    let inserts = function.name() == "tableInsert";
    Ok(if changes || inserts || matches!(result, Value::Nothing) { args.swap_remove(0) } else { result })
}

/// One parameter for each of several keys or indices.
fn pair_up(keys: &Value, parameters: &Value) -> Result<Vec<(Value, Value)>> {
    let Value::Vector(keys) = keys else { return Ok(vec![(keys.clone(), parameters.clone())]) };
    let parameters = match parameters {
        Value::Vector(each) => each.check_len(keys.len()).map(|()| each.clone())?,
        Value::Table(table) => {
            let frame = table.frame()?;
            ensure!(frame.rows() == keys.len(), "{} rows of parameters for {} keys", frame.rows(), keys.len());
            Vector::tuple((0..frame.rows()).map(|row| frame.row(row).into()).collect())
        }
        one => Vector::filled(one, keys.len())?,
    };
    Ok(keys.iter().zip(parameters.iter()).collect())
}

/// The changes of one `dictUpdate!`, which are made together or not at all.
#[derive(Default)]
struct Changes {
    /// For each key, the value that was read and the one to write.
    writes: IndexMap<Scalar, (Option<Value>, Value)>,
    /// Appending to a copy of a vector would cost its whole length each time.
    appends: Vec<(Scalar, Vector)>,
}

impl Changes {
    fn plan(call: &mut Call, dict: &Dict, updates: &[(Value, Value)]) -> Result<Self> {
        let (function, init) = (call.function(1)?, call.optional(4, Call::function)?);
        ensure!(init.is_none() || dict.value_type() == Type::Any, "initFunc needs a dictionary of ANY values");
        let appends = function.as_builtin().is_some_and(|builtin| builtin.name() == "append!");
        let mut changes = Self::default();
        for (key, parameter) in updates {
            cancel::check()?;
            let key = key
                .as_scalar()
                .ok_or_else(|| call.wrong(2, "a scalar or a vector"))?
                .clone()
                .conform(dict.key_type())?;
            let (read, current) = match changes.writes.get(&key) {
                Some((read, written)) => (read.clone(), Some(written.clone())),
                None => dict.get(&key).map(|held| (held.clone(), held))?,
            };
            let value = match (current, &init) {
                (Some(Value::Vector(held)), _)
                    if appends && read.is_some() && held.is_flat() && held.ty() != Type::Void =>
                {
                    changes.appends.push((key, parameter.to_vector()?.conform(held.ty())?));
                    continue;
                }
                (Some(held), _) => apply(call, &function, held, std::slice::from_ref(parameter))?,
                (None, Some(init)) => call.apply(init, [parameter.clone()])?,
                (None, None) => parameter.copy(),
            };
            let (key, value) = dict.conform(key, value)?;
            changes.writes.insert(key, (read, value));
        }
        Ok(changes)
    }

    /// False if another session has changed a value since it was read.
    fn commit(self, dict: &Dict) -> Result<bool> {
        let unchanged = |read: Option<&Value>, held: Option<&Value>| match (read, held) {
            (Some(Value::Scalar(read)), Some(Value::Scalar(held))) => read == held,
            (Some(Value::Vector(read)), Some(Value::Vector(held))) => read.same(held),
            _ => read.is_some() == held.is_some(),
        };
        dict.change(|entries| {
            if !self.writes.iter().all(|(key, (read, _))| unchanged(read.as_ref(), entries.get(key))) {
                return Ok(false);
            }
            for (key, more) in &self.appends {
                if let Some(Value::Vector(held)) = entries.get_mut(key) {
                    held.extend(more)?;
                }
            }
            entries.extend(self.writes.into_iter().map(|(key, (_, value))| (key, value)));
            Ok(true)
        })
    }
}

fn dict_update(call: &mut Call) -> Result<Value> {
    let (dict, updates) = (call.dict(0)?, pair_up(call.arg(2), call.arg(3))?);
    for _ in 0..MAX_ATTEMPTS {
        if Changes::plan(call, &dict, &updates)?.commit(&dict)? {
            return Ok(dict.into());
        }
    }
    Err(Error::unavailable("other sessions keep changing the dictionary; try again"))
}

fn member(owner: &Value, index: &Value) -> Result<Value> {
    let Some(key) = index.as_scalar() else { bail!("an index must be a scalar, not {}", index.type_name()) };
    let found = match (owner, owner.as_tuple()) {
        (_, Some(items)) => key.as_int().and_then(|at| items.get(usize::try_from(at).ok()?)).cloned(),
        (Value::Dict(dict), _) => dict.get(key)?,
        (Value::Object(object), _) => key.as_str().and_then(|name| object.member(name)),
        _ => bail!("expected a tuple, a dictionary or an object, not {}", owner.type_name()),
    };
    found.ok_or_else(|| invalid!("there is no member {}", display::quoted(key)))
}

/// `index` is one that [`member`] has found.
fn set_member(call: &mut Call, owner: &mut Value, index: &Value, value: Value) -> Result<()> {
    match (&mut *owner, index) {
        (Value::Vector(tuple), _) => tuple.set(index.as_int().unwrap_or_default() as usize, value),
        (Value::Dict(dict), Value::Scalar(key)) => dict.insert(key.clone(), value),
        _ => call.invoke("setAttr", [owner.clone(), index.clone(), value]).map(drop),
    }
}

/// `value` after the function has changed what lies at the end of `path` within it.
fn modified(call: &mut Call, mut value: Value, path: &[Value], parameter: &Value) -> Result<Value> {
    let Some((index, rest)) = path.split_first() else {
        let function = call.function(1)?;
        let several = parameter.as_tuple().filter(|_| function.params().len() > 2);
        return apply(call, &function, value, several.unwrap_or(std::slice::from_ref(parameter)));
    };
    let inner = memory::descend(|| modified(call, member(&value, index)?, rest, parameter))?;
    set_member(call, &mut value, index, inner)?;
    Ok(value)
}

fn member_modify(call: &mut Call) -> Result<Value> {
    let (mut owner, indices, parameters) = (call.arg(0).clone(), call.take(2), call.take(3));
    if let Some(path) = indices.as_tuple() {
        ensure!(!path.is_empty(), "indices cannot be empty");
        owner = modified(call, owner, path, &parameters)?;
    } else {
        let updates = pair_up(&indices, &parameters)?;
        let mut draft = owner.copy();
        for (index, parameter) in &updates {
            cancel::check()?;
            draft = modified(call, draft, std::slice::from_ref(index), parameter)?;
        }
        for (index, _) in &updates {
            set_member(call, &mut owner, index, member(&draft, index)?)?;
        }
    }
    call.args[0] = owner.clone();
    Ok(owner)
}
