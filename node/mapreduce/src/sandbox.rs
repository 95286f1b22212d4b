//! A QuickJS runtime with the language's own library and nothing else: no files, network, modules or timers.

mod heap;
mod held;

use std::rc::Rc;

use rquickjs::context::EvalOptions;
use rquickjs::{Coerced, Context, Ctx, Exception, FromJs, Function, Object, Runtime, Value, qjs};
use tickwell_model::{Error, Result};

use self::heap::{Heap, Refusal};
pub(crate) use self::held::{Held, Realm};
use crate::EngineConfig;
use crate::stage::Code;
use crate::stop::Stop;

/// What the script is called in stack traces.
const SCRIPT_NAME: &str = "job.js";
const LINE_PREFIX: &str = "line ";
const MAX_MESSAGE_BYTES: usize = 4096;
const SCRIPT_STACK_BYTES: usize = 2 << 20;
/// The rest is for the queries that a script's calls plan.
pub(crate) const THREAD_STACK_BYTES: usize = 16 << 20;

pub(crate) type Logger = Box<dyn Fn(String) -> Result<()>>;

/// A failure under JavaScript. An exception's details stay in the runtime until [`Sandbox::explain`] reads them.
pub(crate) enum Fault {
    Script(rquickjs::Error),
    Other(Error),
}

pub(crate) type Fallible<T> = std::result::Result<T, Fault>;

impl From<rquickjs::Error> for Fault {
    fn from(error: rquickjs::Error) -> Self {
        Self::Script(error)
    }
}

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        Self::Other(error)
    }
}

pub(crate) struct Sandbox {
    pub runtime: Runtime,
    stop: Stop,
    refusal: Rc<Refusal>,
}

impl Sandbox {
    pub fn new(config: &EngineConfig, stop: &Stop) -> Result<Self> {
        let (heap, refusal) = Heap::new(config, stop)?;
        let runtime = Runtime::new_with_alloc(heap).map_err(|error| Error::internal(error.to_string()))?;
        runtime.set_max_stack_size(SCRIPT_STACK_BYTES);
        Ok(Self { runtime, stop: stop.clone(), refusal })
    }

    /// Gives `work` a new context, and what `common.js` exports there.
    pub fn run<T>(&self, log: Logger, work: impl for<'js> FnOnce(&Ctx<'js>, Object<'js>) -> Fallible<T>) -> Result<T> {
        let context = Context::full(&self.runtime).map_err(|error| Error::internal(error.to_string()))?;
        self.interrupt_on_stop(&context);
        context.with(|ctx| {
            let outcome = common(&ctx, log).and_then(|common| work(&ctx, common));
            outcome.map_err(|fault| self.explain(&ctx, fault))
        })
    }

    /// A promise's executor turns an interrupt into a rejection, and a loop around it would go on for ever. So code that
    /// outlives an interrupt gets no more stack for calls.
    fn interrupt_on_stop(&self, context: &Context) {
        let (stop, runtime, mut was_stopped) = (self.stop.clone(), context.get_runtime_ptr(), false);
        let refusal = Rc::clone(&self.refusal);
        self.runtime.set_interrupt_handler(Some(Box::new(move || {
            if was_stopped {
                // SAFETY: the runtime owns this handler, and is calling it.
                unsafe { qjs::JS_SetMaxStackSize(runtime, 1) };
            }
            was_stopped = stop.check().is_err() || refusal.get().is_some();
            was_stopped
        })));
    }

    /// Like [`Self::run`], for a task: `work` gets what `task.js` makes of `code`.
    pub fn run_task<T>(
        &self,
        log: Logger,
        code: &Code,
        work: impl for<'js> FnOnce(&Ctx<'js>, Object<'js>) -> Fallible<T>,
    ) -> Result<T> {
        let outcome = self.run(log, |ctx, common| {
            let load = prelude(ctx, "task.js", include_str!("task.js"))?;
            let compile = Function::new(ctx.clone(), compile)?;
            work(ctx, load.call((common, compile, code.closure.as_str(), code.lines.clone()))?)
        });
        outcome.map_err(|error| at_line(error, code.line()))
    }

    /// Fails if the code was stopped or refused memory. It may have caught that, and so have given a result which the
    /// same code would not give again.
    pub fn check_undisturbed(&self) -> Result<()> {
        self.stop.check()?;
        self.refusal.get().cloned().map_or(Ok(()), Err)
    }

    pub fn explain(&self, ctx: &Ctx, fault: Fault) -> Error {
        let (trace, thrown) = (take_trace(ctx), ctx.catch());
        let exception = thrown.as_object().cloned().and_then(Exception::from_object);
        let trace = exception.and_then(|exception| exception.stack()).or(trace);
        let error = match fault {
            Fault::Other(error) => return error,
            Fault::Script(rquickjs::Error::Utf8(_)) => Error::invalid("a text has half of a surrogate pair"),
            Fault::Script(fault) => self.check_undisturbed().err().unwrap_or_else(|| match fault {
                rquickjs::Error::Exception => described(thrown),
                other => Error::invalid(other.to_string()),
            }),
        };
        at_line(error, trace.as_deref().and_then(line_in))
    }
}

fn described(thrown: Value) -> Error {
    let (ctx, is_error) = (thrown.ctx().clone(), thrown.is_error());
    let shown = if thrown.is_object() && !is_error { ctx.json_stringify(&thrown).ok().flatten() } else { None };
    let shown = shown.or_else(|| Some(Coerced::<rquickjs::String>::from_js(&ctx, thrown).ok()?.0));
    let text = shown.and_then(|text| text.to_string_lossy().ok());
    let text = text.as_deref().unwrap_or("a value that cannot be shown");
    let text = &text[..text.floor_char_boundary(MAX_MESSAGE_BYTES)];
    Error::invalid(if is_error { text.to_owned() } else { format!("the script threw {text}") })
}

fn common<'js>(ctx: &Ctx<'js>, log: Logger) -> Fallible<Object<'js>> {
    let log = move |ctx: Ctx<'js>, text: rquickjs::String<'js>| {
        log(text.to_string_lossy()?).map_err(|error| Exception::throw_message(&ctx, error.message()))
    };
    Ok(prelude(ctx, "common.js", include_str!("common.js"))?.call((Function::new(ctx.clone(), log)?,))?)
}

/// One of our files, each of which is a single function.
pub(crate) fn prelude<'js>(ctx: &Ctx<'js>, name: &str, source: &str) -> rquickjs::Result<Function<'js>> {
    evaluate(ctx, name, source.to_owned(), true)?.get()
}

/// Runs text of the script, whose line numbers are then the script's.
pub(crate) fn compile<'js>(ctx: Ctx<'js>, source: String) -> rquickjs::Result<Value<'js>> {
    evaluate(&ctx, SCRIPT_NAME, source, false)
}

fn evaluate<'js>(ctx: &Ctx<'js>, name: &str, source: String, strict: bool) -> rquickjs::Result<Value<'js>> {
    let mut options = EvalOptions::default();
    (options.strict, options.filename) = (strict, Some(name.to_owned()));
    ctx.eval_with_options(source, options)
}

/// Where the last value was thrown. Only an `Error` carries that itself.
fn take_trace(ctx: &Ctx) -> Option<String> {
    const ERROR_BACK_TRACE: std::ffi::c_int = 2;
    let mut trace = qjs::JS_UNDEFINED;
    // SAFETY: this command takes a context and a place, and moves a value of that context into the place.
    let trace = unsafe {
        qjs::js_std_cmd(ERROR_BACK_TRACE, ctx.as_raw().as_ptr(), &raw mut trace);
        Value::from_raw(ctx.clone(), trace)
    };
    trace.as_string()?.to_string_lossy().ok()
}

/// The innermost line of the script in a stack trace.
pub(crate) fn line_in(trace: &str) -> Option<u32> {
    let (_, after) = trace.split_once(&format!("{SCRIPT_NAME}:"))?;
    after.split(|c: char| !c.is_ascii_digit()).next()?.parse().ok()
}

/// Puts `line` in front of a message that names none yet.
pub(crate) fn at_line(error: Error, line: Option<u32>) -> Error {
    match line.filter(|line| *line > 0 && !error.message().starts_with(LINE_PREFIX)) {
        Some(line) => error.context(format_args!("{LINE_PREFIX}{line}")),
        None => error,
    }
}
