//! Where an error arose, and what `catch` sees of it.

use tickwell_script_value::{Error, Value, Vector, display};

use super::Interpreter;

/// What is known of the error that is on its way out. Built-in functions add their names in front of its message.
pub(super) struct Failure {
    message: String,
    line: u32,
    function: Option<String>,
    thrown: Option<Value>,
}

impl Interpreter {
    /// The record of this error. One left by an error that a built-in function swallowed is discarded.
    fn take_failure(&mut self, error: &Error) -> Option<Failure> {
        self.failure.take().filter(|failure| error.message().ends_with(&failure.message))
    }

    /// Each statement that an error leaves calls this. The innermost is recorded.
    #[cold]
    pub(super) fn note_failure(&mut self, error: &Error, line: u32) {
        let known = self.take_failure(error);
        self.failure = known.or_else(|| Some(self.new_failure(error, line, None)));
    }

    fn new_failure(&self, error: &Error, line: u32, thrown: Option<Value>) -> Failure {
        let name = |name: &str| if name.is_empty() { "a lambda".to_owned() } else { name.to_owned() };
        let function = self.running.function.as_ref().map(|function| name(function.name()));
        Failure { message: error.message().to_owned(), line, function, thrown }
    }

    pub(super) fn throw(&mut self, value: Value, line: u32) -> Error {
        let value = match &value {
            Value::Pair(caught) if caught.ty().is_text() => caught.get(1),
            _ => value,
        };
        let error = Error::invalid(display::text(&value).unwrap_or_else(|_| value.type_name()));
        self.failure = Some(self.new_failure(&error, line, Some(value)));
        error
    }

    /// The pair that `catch` binds: who raised the error, and its message or what was thrown.
    pub(super) fn caught(&mut self, error: &Error) -> Value {
        match self.take_failure(error).and_then(|failure| failure.thrown) {
            Some(thrown) => match thrown.as_str() {
                Some(text) => Value::Pair(Vector::from_texts(["USER", text])),
                None => Value::tuple(["USER".into(), thrown]),
            },
            None => Value::Pair(Vector::from_texts(["SYSTEM_Operator", error.message()])),
        }
    }

    /// Adds the line of the script, and the function and its line, to an error that leaves the interpreter.
    pub(super) fn locate(&mut self, error: Error, statement_line: Option<u32>) -> Error {
        // A script that a function runs fails at that function's line, and `catch` still needs the record.
        if self.calls > 1 {
            return error;
        }
        let (line, within) = match self.take_failure(&error) {
            Some(Failure { function: Some(name), line, .. }) => (statement_line, format!("in {name}, line {line}: ")),
            Some(Failure { line, .. }) if statement_line.is_some() => (Some(line), String::new()),
            _ => (statement_line, String::new()),
        };
        let line = line.map(|line| format!("[line #{line}] ")).unwrap_or_default();
        Error::new(error.kind(), format!("{line}{within}{}", error.message()))
    }
}
