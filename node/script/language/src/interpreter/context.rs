//! The interpreter as built-in functions see it.

use std::path::PathBuf;
use std::sync::Arc;

use rand::SeedableRng;
use rand::rngs::StdRng;
use tickwell_script_value::{Context, Error, ErrorKind, Frame, Function, Result, Value, ensure, invalid};

use super::{Interpreter, too_deep};
use crate::{Code, stack};

impl Context for Interpreter {
    fn call(&mut self, function: &Function, args: &mut [Value]) -> Result<Value> {
        if self.entered {
            return self.invoke(function, args, &[]);
        }
        self.enter(|interpreter| {
            interpreter.invoke(function, args, &[]).map_err(|error| interpreter.locate(error, None))
        })
    }

    fn function(&mut self, name: &str) -> Result<Function> {
        self.names.environment.library.function(name).map_or_else(|| self.find_function(name), Ok)
    }

    fn eval(&mut self, code: &Value, columns: Option<&Frame>) -> Result<Value> {
        let expression = Code::of(code).ok_or_else(|| invalid!("expected quoted code, not {}", code.type_name()))?;
        ensure!(self.calls < stack::MAX_CALLS, "{}", too_deep());
        self.calls += 1;
        let result = match columns {
            Some(frame) => self.evaluate_in(expression, Arc::new(frame.clone())),
            None => self.evaluate(expression),
        };
        self.calls -= 1;
        result
    }

    fn variable(&mut self, name: &str) -> Result<Option<Value>> {
        let found = Self::variable(self, name).map_or_else(|| self.shared(name), |own| Ok(Some(own)))?;
        found.map(|value| self.enlist(value)).transpose()
    }

    fn detach(&mut self) -> Result<Box<dyn Context + Send>> {
        Ok(Box::new(self.fork()))
    }

    fn print(&mut self, line: &str) -> Result<()> {
        if let Some(printer) = &self.printer {
            printer.lock()(line);
        }
        Ok(())
    }

    fn random(&mut self) -> Result<&mut StdRng> {
        Ok(self.random.get_or_insert_with(|| StdRng::seed_from_u64(rand::random())))
    }

    fn file(&mut self, path: &str) -> Result<PathBuf> {
        let forbidden = || Error::new(ErrorKind::Forbidden, "this session may not use the server's files");
        self.files_allowed.then(|| PathBuf::from(path)).ok_or_else(forbidden)
    }
}
