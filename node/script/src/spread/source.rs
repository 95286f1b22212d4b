//! A data source: a way to get a table, which is followed when and where the table is needed.

use parking_lot::Mutex;
use tickwell_script_value::{Call, Context, Function, Library, Object, Result, Type, Value, bail, memory};

#[derive(Clone)]
pub(super) enum Recipe {
    /// Quoted queries, whose rows follow each other. Any node may run them if `travels`.
    Queries {
        queries: Vec<Value>,
        travels: bool,
    },
    Call(Function, Vec<Value>),
}

pub(super) struct DataSource {
    pub recipe: Recipe,
    pub text: String,
    pub state: Mutex<State>,
}

#[derive(Default)]
pub(super) struct State {
    pub transforms: Vec<Function>,
    keeps: bool,
    kept: Option<Value>,
}

impl DataSource {
    pub(super) fn value(recipe: Recipe, text: String, transforms: Vec<Function>) -> Value {
        Value::object(Self { recipe, text, state: Mutex::new(State { transforms, ..State::default() }) })
    }

    /// A source that is cached is read where its cache is.
    pub(super) fn travels(&self) -> bool {
        let state = self.state.lock();
        matches!(self.recipe, Recipe::Queries { travels: true, .. }) && !state.keeps && state.kept.is_none()
    }

    fn read(&self, context: &mut dyn Context) -> Result<Value> {
        let (kept, transforms) = {
            let state = self.state.lock();
            (state.kept.clone(), state.transforms.clone())
        };
        let data = match kept {
            Some(kept) => kept,
            None => {
                transforms.iter().try_fold(self.follow(context)?, |data, change| context.call(change, &mut [data]))?
            }
        };
        let mut state = self.state.lock();
        state.kept = state.keeps.then(|| data.clone());
        Ok(if state.keeps { data.copy() } else { data })
    }

    fn follow(&self, context: &mut dyn Context) -> Result<Value> {
        let queries = match &self.recipe {
            Recipe::Call(function, arguments) => return context.call(function, &mut arguments.clone()),
            Recipe::Queries { queries, .. } => queries,
        };
        let mut all = Value::Nothing;
        for query in queries {
            match (&all, context.eval(query, None)?) {
                (Value::Nothing, first) => all = first,
                (Value::Table(all), Value::Table(more)) => drop(all.append(&more.frame()?)?),
                _ => bail!("each query of a data source must give a table"),
            }
        }
        Ok(all)
    }
}

/// The data of a source, or the result of a function that stands for one.
pub(super) fn read(source: &Value, context: &mut dyn Context) -> Result<Value> {
    match (source.as_object::<DataSource>(), source) {
        (Some(source), _) => memory::descend(|| source.read(context)),
        (_, Value::Function(function)) => context.call(function, &mut []),
        (_, other) => bail!("expected a data source, not {}", other.type_name()),
    }
}

impl Object for DataSource {
    fn ty(&self) -> Type {
        Type::DataSource
    }

    fn text(&self) -> String {
        format!("DataSource< {} >", self.text)
    }
}

/// One source, or a tuple of them.
pub(super) fn listed(call: &Call, at: usize) -> Result<Vec<Value>> {
    let sources: Vec<Value> = call.vector(at).map_err(|_| call.wrong(at, "a tuple of data sources"))?.iter().collect();
    let is_source = |value: &Value| value.as_object::<DataSource>().is_some() || matches!(value, Value::Function(_));
    if sources.iter().all(is_source) { Ok(sources) } else { Err(call.wrong(at, "a tuple of data sources")) }
}

fn change_each(call: &Call, change: impl Fn(&mut State)) -> Result<()> {
    for source in listed(call, 0)? {
        change(&mut source.as_object::<DataSource>().ok_or_else(|| call.wrong(0, "data sources"))?.state.lock());
    }
    Ok(())
}

pub(super) fn register(library: &mut Library) {
    library.add("dataSource(func, args...)", |call| {
        let function = call.function(0)?;
        let text = function.name().to_owned();
        Ok(DataSource::value(Recipe::Call(function, call.rest(1).to_vec()), text, Vec::new()))
    });
    library.add("transDS!(ds, transFunc)", |call| {
        let function = call.function(1)?;
        let add = |state: &mut State| {
            state.transforms.push(function.clone());
            state.kept = None;
        };
        change_each(call, add).map(|()| call.arg(0).clone())
    });
    library.add("cacheDS!(ds)", |call| change_each(call, |state| state.keeps = true).map(|()| true.into()));
    library.add("cacheDSNow(ds)", |call| {
        change_each(call, |state| state.keeps = true)?;
        let sizes = listed(call, 0)?.into_iter().map(|source| read(&source, call.context)?.size());
        Ok(sizes.sum::<Result<usize>>()?.into())
    });
    library.add("clearDSCache!(ds)", |call| change_each(call, |state| state.keeps = false).map(|()| Value::Nothing));
    library.add("clearDSCacheNow(ds)", |call| {
        change_each(call, |state| (state.keeps, state.kept) = (false, None)).map(|()| Value::Nothing)
    });
}
