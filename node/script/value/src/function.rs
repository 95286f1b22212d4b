//! Functions as values.

use std::any::Any;
use std::sync::Arc;

use crate::call::Detached;
use crate::{Call, Context, Groups, Result, Text, Value, Vector, bail, ensure};

#[derive(Clone, Debug)]
pub struct Param {
    pub name: Text,
    pub optional: bool,
    /// The function changes the caller's variable.
    pub mutable: bool,
    /// Takes all remaining arguments.
    pub variadic: bool,
}

/// How a function's result relates to its arguments' rows. All but `General` depend on their arguments alone.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Kind {
    #[default]
    General,
    /// Each row of the result depends on that row alone, so SQL may run it once over all groups.
    Elementwise,
    /// One value from all rows.
    Aggregate,
    /// A row for each row, which depends on the others: a moving window, a rank, a fill.
    Sequence,
}

pub(crate) type Body = Arc<dyn Fn(&mut Call) -> Result<Value> + Send + Sync>;
type GroupedBody = Arc<dyn Fn(&[Value], &Groups) -> Result<Option<Vector>> + Send + Sync>;

/// A function written in Rust. See [`crate::Library::add`].
pub struct Builtin {
    pub(crate) names: Vec<Text>,
    pub(crate) params: Vec<Param>,
    pub(crate) usage: Text,
    pub(crate) kind: Kind,
    pub(crate) is_atomic: bool,
    pub(crate) body: Body,
    pub(crate) grouped: Option<GroupedBody>,
}

impl Builtin {
    pub fn name(&self) -> &str {
        &self.names[0]
    }

    pub fn params(&self) -> &[Param] {
        &self.params
    }

    /// Such as `msum(X, window, [minPeriods])`.
    pub fn usage(&self) -> &str {
        &self.usage
    }

    pub fn kind(&self) -> Kind {
        self.kind
    }

    pub fn elementwise(&mut self) -> &mut Self {
        self.kind = Kind::Elementwise;
        self
    }

    pub fn aggregate(&mut self) -> &mut Self {
        self.kind = Kind::Aggregate;
        self
    }

    pub fn sequence(&mut self) -> &mut Self {
        self.kind = Kind::Sequence;
        self
    }

    /// Whether a call that fails with a passing error has changed nothing, and so may be repeated.
    pub fn is_atomic(&self) -> bool {
        self.is_atomic
    }

    pub fn atomic(&mut self) -> &mut Self {
        self.is_atomic = true;
        self
    }

    /// Gives an aggregate a way to do all groups in one pass. It takes whole columns, and returns a value for each
    /// group, or `None` for arguments that it leaves to a call for each group.
    pub fn grouped(
        &mut self,
        body: impl Fn(&[Value], &Groups) -> Result<Option<Vector>> + Send + Sync + 'static,
    ) -> &mut Self {
        self.grouped = Some(Arc::new(body));
        self.aggregate()
    }

    pub fn call_grouped(&self, args: &[Value], groups: &Groups) -> Result<Option<Vector>> {
        self.check_arguments(args)?;
        self.grouped.as_ref().map_or(Ok(None), |body| body(args, groups).map_err(|error| error.context(self.name())))
    }

    /// `args` are by position, with `Value::Nothing` for those omitted. The function changes its mutable arguments in
    /// place, and may take the others. `labels` name the arguments that were variables or had an `as`; it may be empty.
    pub fn call(&self, context: &mut dyn Context, args: &mut [Value], labels: &[Option<Text>]) -> Result<Value> {
        self.check_arguments(args)?;
        (self.body)(&mut Call { context, args, labels, builtin: self })
            .map_err(|error| if error.message().starts_with(self.name()) { error } else { error.context(self.name()) })
    }

    /// Calls a function that is not `Kind::General` on any thread. It fails as `Unsupported` if it needs the session
    /// after all, such as to call another function.
    pub fn call_detached(&self, args: &mut [Value]) -> Result<Value> {
        self.call(&mut Detached, args, &[])
    }

    /// Runs another body on this function's arguments, as a stream's form of the function does.
    pub fn call_as<T>(
        &self,
        context: &mut dyn Context,
        args: &mut [Value],
        body: impl FnOnce(&mut Call) -> Result<T>,
    ) -> Result<T> {
        self.check_arguments(args)?;
        body(&mut Call { context, args, labels: &[], builtin: self }).map_err(|error| error.context(self.name()))
    }

    fn check_arguments(&self, args: &[Value]) -> Result<()> {
        let (most, variadic) = (self.params.len(), self.params.iter().any(|param| param.variadic));
        ensure!(variadic || args.len() <= most, "{} takes at most {most} arguments, not {}", self.usage, args.len());
        // An empty place before another argument is an omission that the function itself judges.
        if let Some(param) = self.params.iter().skip(args.len()).find(|param| !param.optional) {
            bail!("{} needs the argument {}", self.usage, param.name);
        }
        Ok(())
    }
}

/// A function that the interpreter made: one written in script, a partial application, a bound method.
pub trait Defined: Any + Send + Sync {
    fn name(&self) -> &str;
    fn params(&self) -> &[Param];
    fn kind(&self) -> Kind;
    /// As the terminal shows it.
    fn text(&self) -> String;
}

/// Called through [`Context::call`].
#[derive(Clone)]
pub enum Function {
    Builtin(Arc<Builtin>),
    Defined(Arc<dyn Defined>),
}

impl Function {
    pub fn name(&self) -> &str {
        match self {
            Self::Builtin(builtin) => builtin.name(),
            Self::Defined(defined) => defined.name(),
        }
    }

    pub fn params(&self) -> &[Param] {
        match self {
            Self::Builtin(builtin) => builtin.params(),
            Self::Defined(defined) => defined.params(),
        }
    }

    pub fn kind(&self) -> Kind {
        match self {
            Self::Builtin(builtin) => builtin.kind(),
            Self::Defined(defined) => defined.kind(),
        }
    }

    pub fn as_builtin(&self) -> Option<&Builtin> {
        if let Self::Builtin(builtin) = self { Some(builtin) } else { None }
    }

    pub fn as_defined<T: Defined>(&self) -> Option<&T> {
        if let Self::Defined(defined) = self { (&**defined as &dyn Any).downcast_ref() } else { None }
    }

    pub fn text(&self) -> String {
        match self {
            Self::Builtin(builtin) => builtin.name().to_owned(),
            Self::Defined(defined) => defined.text(),
        }
    }
}
