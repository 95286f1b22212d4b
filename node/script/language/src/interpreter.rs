//! Runs scripts for one session.

mod assign;
mod call;
mod context;
mod evaluate;
mod execute;
mod failure;
mod index;
mod invoke;
mod lend;
mod names;
mod numbers;
mod quote;
mod transaction;

use std::any::Any;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use parking_lot::Mutex;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use tickwell_script_value::{Call, Context, Error, Frame, Function, Result, Table, Value, cancel, display, invalid};

use self::execute::Flow;
use self::failure::Failure;
use self::transaction::Transaction;
use crate::ast::{Expr, MapReduce, Statement, StatementKind};
use crate::lexer::{Token, TokenKind};
use crate::parser::Parser;
use crate::session::Session;
use crate::variables::{Slot, Variable};
use crate::{Environment, Instance, stack};

/// The columns that a query puts in front of the variables.
pub trait Columns: Send + Sync {
    /// `name`, or `table.name`.
    fn column(&self, table: Option<&str>, name: &str) -> Result<Option<Value>>;
}

impl Columns for Frame {
    fn column(&self, table: Option<&str>, name: &str) -> Result<Option<Value>> {
        Ok(self.find(name).filter(|_| table.is_none()).map(|at| self.columns()[at].clone().into()))
    }
}

type Printer = Arc<Mutex<Box<dyn FnMut(&str) + Send>>>;
type WorkerScope = Arc<dyn Fn(&mut dyn FnMut()) + Send + Sync>;

/// The running function.
#[derive(Default)]
struct Activation {
    function: Option<Function>,
    /// Where its variables start in `Interpreter::slots`.
    first_slot: usize,
    /// The scopes before this one belong to its callers' queries, and it does not see them.
    first_scope: usize,
}

pub struct Interpreter {
    pub(crate) names: Session,
    slots: Vec<Slot>,
    scopes: Vec<Arc<dyn Columns>>,
    running: Activation,
    calls: usize,
    depth: usize,
    /// Whether this thread is already inside [`Self::enter`].
    entered: bool,
    failure: Option<Failure>,
    transaction: Option<Transaction>,
    cancelled: Arc<AtomicBool>,
    printer: Option<Printer>,
    state: Option<Arc<dyn Any + Send + Sync>>,
    pub(crate) worker_scope: Option<WorkerScope>,
    files_allowed: bool,
    random: Option<StdRng>,
}

impl Interpreter {
    /// It prints nowhere and may use no files, until it is told otherwise.
    pub fn new(environment: Arc<Environment>) -> Self {
        Self {
            names: Session::new(environment),
            slots: Vec::new(),
            scopes: Vec::new(),
            running: Activation::default(),
            calls: 0,
            depth: 0,
            entered: false,
            failure: None,
            transaction: None,
            cancelled: Arc::default(),
            printer: None,
            state: None,
            worker_scope: None,
            files_allowed: false,
            random: None,
        }
    }

    /// The interpreter that called a built-in function.
    pub fn of<'a>(call: &'a mut Call<'_>) -> Result<&'a mut Self> {
        (&mut *call.context as &mut dyn Any)
            .downcast_mut()
            .ok_or_else(|| Error::unsupported("this call needs a session"))
    }

    /// An interpreter for a job: the same functions, state and access to files, but no variables, no printer and a
    /// cancellation flag of its own.
    pub fn fork(&self) -> Self {
        Self {
            names: self.names.fork(),
            state: self.state.clone(),
            files_allowed: self.files_allowed,
            ..Self::new(self.names.environment.clone())
        }
    }

    /// A fork that does part of this interpreter's request: it prints to the same place, and is cancelled with it.
    pub fn worker(&mut self) -> Self {
        Self {
            cancelled: self.cancelled.clone(),
            printer: self.printer.clone(),
            worker_scope: self.worker_scope.clone(),
            random: self.random.as_mut().map(|random| StdRng::seed_from_u64(random.random())),
            calls: self.calls,
            depth: self.depth,
            ..self.fork()
        }
    }

    pub fn environment(&self) -> &Arc<Environment> {
        &self.names.environment
    }

    pub fn set_printer(&mut self, printer: impl FnMut(&str) + Send + 'static) {
        self.printer = Some(Arc::new(Mutex::new(Box::new(printer))));
    }

    pub fn cancel_flag(&self) -> Arc<AtomicBool> {
        self.cancelled.clone()
    }

    /// The interpreter never clears the flag.
    pub fn set_cancel_flag(&mut self, flag: Arc<AtomicBool>) {
        self.cancelled = flag;
    }

    pub fn allow_files(&mut self, allowed: bool) {
        self.files_allowed = allowed;
    }

    /// The state of the program that embeds the interpreter, such as the user. Forks inherit it.
    pub fn session(&self) -> Option<&Arc<dyn Any + Send + Sync>> {
        self.state.as_ref()
    }

    pub fn set_session(&mut self, state: Arc<dyn Any + Send + Sync>) {
        self.state = Some(state);
    }

    /// `peach` and its kin start threads. Each hands its work to `scope`, which can set up what the thread needs.
    pub fn set_worker_scope(&mut self, scope: impl Fn(&mut dyn FnMut()) + Send + Sync + 'static) {
        self.worker_scope = Some(Arc::new(scope));
    }

    pub fn set_variable(&mut self, name: &str, value: Value) {
        let position = self.names.variables.allocate(name);
        *self.names.variables.at(position) = Variable { slot: Slot::Own(value), constant: false };
    }

    /// A variable of the session, not a shared one.
    pub fn variable(&self, name: &str) -> Option<Value> {
        self.names.variables.get(name)?.get().ok()?
    }

    /// In the order in which they were first assigned.
    pub fn variables(&self) -> Vec<(Arc<str>, Value)> {
        self.names.variables.iter().filter_map(|(name, slot)| Some((name.clone(), slot.get().ok()??))).collect()
    }

    /// Gives `new` to each variable that holds `old`, in the session and in the functions that are running.
    pub fn replace_table(&mut self, old: &Table, new: &Table) -> Result<()> {
        let replace = |value: &mut Value| {
            if matches!(value, Value::Table(held) if held.same(old)) {
                *value = new.clone().into();
            }
        };
        for slot in self.slots.iter_mut().chain(self.names.variables.slots_mut()) {
            match slot {
                Slot::Own(value) => replace(value),
                Slot::Linked(link) => {
                    link.hold()?.try_borrow_mut().into_iter().for_each(|mut value| replace(&mut value))
                }
                Slot::Empty => {}
            }
        }
        Ok(())
    }

    pub fn remove_variable(&mut self, name: &str) {
        self.names.variables.remove(name);
    }

    pub fn clear_variables(&mut self) {
        self.names.variables.clear();
    }

    /// What `mapr` declared for the function of this qualified name.
    pub fn map_reduce(&self, name: &str) -> Option<Arc<MapReduce>> {
        self.names.map_reduces.get(name).cloned()
    }

    /// Forgets the functions and queries that were under way. For use after a panic has been caught.
    pub fn reset(&mut self) {
        (self.slots, self.scopes, self.running) = Default::default();
        (self.calls, self.depth, self.entered, self.failure, self.transaction) = Default::default();
    }

    /// Runs a script. Returns the value of its last statement, if that is an expression.
    pub fn run(&mut self, script: &str) -> Result<Value> {
        if !self.entered {
            self.names.variables.compact();
        }
        self.enter(|interpreter| {
            let outer = interpreter.activate(None);
            let result = interpreter.run_segments(script);
            interpreter.deactivate(outer);
            result
        })
    }

    fn run_segments(&mut self, script: &str) -> Result<Value> {
        let (mut next, mut last) = (Token::first(script), Value::Nothing);
        while next.kind != TokenKind::End {
            let mut parser = Parser::resume(script, next, &mut self.names);
            let statements = parser.segment()?;
            next = parser.rest_of(script);
            for statement in &statements {
                // Holding the last value would make the next change to it copy the whole vector.
                last = Value::Nothing;
                match self.top_statement(statement, &mut last) {
                    Ok(Flow::Return(value)) => return Ok(value),
                    Ok(_) => {}
                    Err(error) => return Err(self.locate(error, Some(statement.line))),
                }
            }
        }
        Ok(last)
    }

    fn top_statement(&mut self, statement: &Statement, last: &mut Value) -> Result<Flow> {
        cancel::check()?;
        let StatementKind::Expression(expression) = &statement.kind else { return self.execute(statement) };
        *last = self.value_of(expression)?;
        Ok(Flow::Next)
    }

    /// Every way into the interpreter goes through here, so that its work can be cancelled and its depth is bounded.
    fn enter<T>(&mut self, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        if std::mem::replace(&mut self.entered, true) {
            return self.deeper(work);
        }
        let result = cancel::scope(Some(self.cancelled.clone()), || self.deeper(work));
        self.entered = false;
        result
    }

    #[inline]
    fn deeper<T>(&mut self, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        if self.depth >= stack::MAX_DEPTH {
            return Err(too_deep());
        }
        self.depth += 1;
        let result = stack::deeper(|| work(self));
        self.depth -= 1;
        result
    }

    /// Starts a function, or a script, with no variables and no columns. Returns what [`Self::deactivate`] needs.
    fn activate(&mut self, function: Option<Function>) -> Activation {
        self.calls += 1;
        std::mem::replace(
            &mut self.running,
            Activation { function, first_slot: self.slots.len(), first_scope: self.scopes.len() },
        )
    }

    fn deactivate(&mut self, outer: Activation) {
        self.calls -= 1;
        self.slots.truncate(self.running.first_slot);
        self.running = outer;
    }

    pub fn evaluate(&mut self, expression: &Expr) -> Result<Value> {
        self.enter(|interpreter| interpreter.value_of(expression))
    }

    /// Evaluates with `columns` in front of the columns of outer queries, and of the variables.
    pub fn evaluate_in(&mut self, expression: &Expr, columns: Arc<dyn Columns>) -> Result<Value> {
        self.scopes.push(columns);
        let result = self.evaluate(expression);
        self.scopes.pop();
        result
    }

    /// A value as the terminal shows it, which for an instance is up to its `repr` or `str`.
    pub fn terminal_text(&mut self, value: &Value) -> Result<String> {
        display::text(&self.presented(value, ["repr", "str"])?)
    }

    /// What the first of these methods returns, if the value has one; else the value.
    pub(crate) fn presented(&mut self, value: &Value, methods: [&str; 2]) -> Result<Value> {
        match methods.iter().find_map(|name| Instance::method(value, name)) {
            Some(method) => self.call(&method, &mut []),
            None => Ok(value.clone()),
        }
    }
}

#[cold]
fn too_deep() -> Error {
    invalid!("The recursion is too deep (the limit is {} calls)", stack::MAX_CALLS)
}
