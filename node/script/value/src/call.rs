//! What a built-in function is given: its arguments, and the session that called it.

use std::any::Any;
use std::path::PathBuf;

use rand::rngs::StdRng;

use crate::{
    Builtin, Declared, Dict, Error, Frame, Function, Matrix, Object, Result, Scalar, Table, Text, Type, Value, Vector,
    display, invalid, memory,
};

/// The session, as built-in functions see it. It can be downcast to the interpreter through `Any`.
pub trait Context: Any {
    /// The function changes its mutable arguments in place, and may take the others.
    fn call(&mut self, function: &Function, args: &mut [Value]) -> Result<Value>;

    /// A built-in or a user's function.
    fn function(&mut self, name: &str) -> Result<Function>;

    /// Evaluates quoted code, in which the names of `columns` come before variables.
    fn eval(&mut self, code: &Value, columns: Option<&Frame>) -> Result<Value>;

    /// A variable of the session, or a shared one.
    fn variable(&mut self, name: &str) -> Result<Option<Value>>;

    /// Writes a line to the client.
    fn print(&mut self, line: &str) -> Result<()>;

    fn random(&mut self) -> Result<&mut StdRng>;

    /// Where a script's path leads. Fails unless the user may use the node's files.
    fn file(&mut self, path: &str) -> Result<PathBuf>;

    /// A session with the same functions and no variables, for calls that outlive this one.
    fn detach(&mut self) -> Result<Box<dyn Context + Send>> {
        no_session()
    }
}

/// The context of [`Builtin::call_detached`].
pub(crate) struct Detached;

fn no_session<T>() -> Result<T> {
    Err(Error::unsupported("this call needs a session"))
}

impl Context for Detached {
    fn call(&mut self, function: &Function, args: &mut [Value]) -> Result<Value> {
        function.as_builtin().map_or_else(no_session, |builtin| memory::descend(|| builtin.call_detached(args)))
    }

    fn function(&mut self, _: &str) -> Result<Function> {
        no_session()
    }

    fn eval(&mut self, _: &Value, _: Option<&Frame>) -> Result<Value> {
        no_session()
    }

    fn variable(&mut self, _: &str) -> Result<Option<Value>> {
        no_session()
    }

    fn print(&mut self, _: &str) -> Result<()> {
        no_session()
    }

    fn random(&mut self) -> Result<&mut StdRng> {
        no_session()
    }

    fn file(&mut self, _: &str) -> Result<PathBuf> {
        no_session()
    }
}

/// Arguments are read by position. Errors name the parameter, and [`Builtin::call`] adds the function's name.
pub struct Call<'a> {
    pub context: &'a mut dyn Context,
    pub args: &'a mut [Value],
    pub(crate) labels: &'a [Option<Text>],
    pub(crate) builtin: &'a Builtin,
}

impl Call<'_> {
    /// `Value::Nothing` if it was omitted.
    pub fn arg(&self, at: usize) -> &Value {
        static NOTHING: Value = Value::Nothing;
        self.args.get(at).unwrap_or(&NOTHING)
    }

    /// The position of a parameter, for functions that have many. One that the function lacks reads as omitted.
    pub fn at(&self, parameter: &str) -> usize {
        self.builtin.params().iter().position(|param| param.name == parameter).unwrap_or(usize::MAX)
    }

    /// Each argument that was given, under its parameter's name.
    pub fn named(&self) -> impl Iterator<Item = (&Text, &Value)> {
        self.builtin.params().iter().map(|param| &param.name).zip(&*self.args).filter(|(_, value)| !value.is_void())
    }

    /// Moves an argument out, so that a temporary's buffer can be reused. Not for a mutable one.
    pub fn take(&mut self, at: usize) -> Value {
        self.args.get_mut(at).map(std::mem::take).unwrap_or_default()
    }

    /// The arguments from this position on.
    pub fn rest(&self, from: usize) -> &[Value] {
        self.args.get(from..).unwrap_or_default()
    }

    /// The name of the variable or column that was passed, or what followed `as`.
    pub fn label(&self, at: usize) -> Option<&Text> {
        self.labels.get(at)?.as_ref()
    }

    /// False for an omitted argument, and for the untyped `NULL`.
    pub fn given(&self, at: usize) -> bool {
        !self.arg(at).is_void()
    }

    /// Reads an argument if it was given: `call.optional(2, Call::int)?.unwrap_or(1)`.
    pub fn optional<T>(&self, at: usize, read: impl FnOnce(&Self, usize) -> Result<T>) -> Result<Option<T>> {
        self.given(at).then(|| read(self, at)).transpose()
    }

    /// "window must be `wanted`, not ...".
    pub fn wrong(&self, at: usize, wanted: &str) -> Error {
        let params = self.builtin.params();
        let name = params.get(at).or(params.last()).map_or("the argument", |param| &param.name);
        match self.arg(at) {
            Value::Nothing => invalid!("{name} must be given, as {wanted}"),
            Value::Scalar(scalar) => invalid!("{name} must be {wanted}, not {}", display::quoted(scalar)),
            other => invalid!("{name} must be {wanted}, not {}", other.type_name()),
        }
    }

    fn read<T>(&self, at: usize, wanted: &str, read: impl FnOnce(&Value) -> Option<T>) -> Result<T> {
        read(self.arg(at)).ok_or_else(|| self.wrong(at, wanted))
    }

    pub fn scalar(&self, at: usize) -> Result<Scalar> {
        self.read(at, "a scalar", |value| value.as_scalar().cloned())
    }

    /// Not null. A floating-point number will do if it is whole.
    pub fn int(&self, at: usize) -> Result<i64> {
        let whole = |real: &f64| real.fract() == 0.0 && real.abs() < 9e15;
        self.read(at, "an integer", |value| value.as_int().or_else(|| value.as_real().filter(whole).map(|x| x as i64)))
    }

    /// An integer from 0 to the largest INT. One that sizes a buffer must then pass [`memory::admit`].
    pub fn count(&self, at: usize) -> Result<usize> {
        let count = self.int(at).ok().and_then(|count| usize::try_from(count).ok());
        count.filter(|count| *count <= memory::MAX_LEN).ok_or_else(|| self.wrong(at, "an integer from 0 to 2147483647"))
    }

    /// An optional integer above 0, by its parameter's name.
    pub fn positive(&self, parameter: &str) -> Result<Option<i64>> {
        self.positive_up_to(parameter, i64::MAX, "a positive integer")
    }

    /// As [`Self::positive`], up to the largest INT.
    pub fn positive_count(&self, parameter: &str) -> Result<Option<usize>> {
        Ok(self.positive_up_to(parameter, memory::MAX_LEN as i64, "a positive INT")?.map(|count| count as usize))
    }

    fn positive_up_to(&self, parameter: &str, most: i64, wanted: &str) -> Result<Option<i64>> {
        self.optional(self.at(parameter), |call, at| {
            call.int(at).ok().filter(|number| (1..=most).contains(number)).ok_or_else(|| call.wrong(at, wanted))
        })
    }

    /// Not null.
    pub fn real(&self, at: usize) -> Result<f64> {
        self.read(at, "a number", Value::as_real)
    }

    pub fn flag(&self, at: usize, default: bool) -> Result<bool> {
        if self.given(at) { self.read(at, "true or false", |value| Some(value.as_real()? != 0.0)) } else { Ok(default) }
    }

    /// A STRING, or a CHAR as one.
    pub fn text(&self, at: usize) -> Result<Text> {
        self.read(at, "a string", |value| match value.as_scalar()? {
            Scalar::Text(_, text) => Some(text.clone()),
            scalar => (scalar.ty() == Type::Char).then(|| display::plain(scalar).into()),
        })
    }

    /// One string, or a vector of them.
    pub fn texts(&self, at: usize) -> Result<Vec<Text>> {
        let many = || self.arg(at).to_vector().ok()?.texts().ok().map(|texts| texts.into_owned());
        self.text(at).map(|text| vec![text]).or_else(|_| self.read(at, "a string or a vector of strings", |_| many()))
    }

    /// Which of `choices` a string is, whatever its case. The first is the default.
    pub fn choice(&self, at: usize, choices: &[&'static str]) -> Result<&'static str> {
        let Some(text) = self.optional(at, Self::text)? else { return Ok(choices[0]) };
        let found = choices.iter().find(|choice| choice.eq_ignore_ascii_case(&text));
        found.copied().ok_or_else(|| self.wrong(at, &format!("one of '{}'", choices.join("', '"))))
    }

    /// A vector or a pair; a scalar or a matrix gives its elements.
    pub fn vector(&self, at: usize) -> Result<Vector> {
        self.read(at, "a vector", |value| if let Value::Nothing = value { None } else { value.to_vector().ok() })
    }

    /// A vector becomes one column.
    pub fn matrix(&self, at: usize) -> Result<Matrix> {
        self.read(at, "a matrix", |value| match value {
            Value::Matrix(matrix) => Some(matrix.clone()),
            Value::Vector(vector) => Matrix::new(vector.clone(), vector.len(), 1).ok(),
            _ => None,
        })
    }

    pub fn dict(&self, at: usize) -> Result<Dict> {
        self.read(at, "a dictionary", |value| if let Value::Dict(dict) = value { Some(dict.clone()) } else { None })
    }

    pub fn table(&self, at: usize) -> Result<Table> {
        self.read(at, "a table", |value| if let Value::Table(table) = value { Some(table.clone()) } else { None })
    }

    /// All rows of a table.
    pub fn frame(&self, at: usize) -> Result<Frame> {
        self.table(at)?.frame()
    }

    pub fn function(&self, at: usize) -> Result<Function> {
        self.read(at, "a function", |value| if let Value::Function(f) = value { Some(f.clone()) } else { None })
    }

    /// `wanted` names the object for the error, as in "a file".
    pub fn object<T: Object>(&self, at: usize, wanted: &str) -> Result<&T> {
        self.arg(at).as_object().ok_or_else(|| self.wrong(at, wanted))
    }

    /// A type, by its constant or its name.
    pub fn declared(&self, at: usize) -> Result<Declared> {
        self.scalar(at).map_err(|_| self.wrong(at, "a data type"))?.as_declared()
    }

    /// Calls another function by its name.
    pub fn invoke(&mut self, name: &str, args: impl IntoIterator<Item = Value>) -> Result<Value> {
        let function = self.context.function(name)?;
        self.apply(&function, args)
    }

    pub fn apply(&mut self, function: &Function, args: impl IntoIterator<Item = Value>) -> Result<Value> {
        self.context.call(function, &mut args.into_iter().collect::<Vec<_>>())
    }
}
