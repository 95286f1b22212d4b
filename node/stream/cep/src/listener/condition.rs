//! A listener's condition, and the equalities in it by which it can be looked up.
//!
//! Quoting has replaced variables and attributes by their values. So all that can change later is what the condition
//! reads through a handle, as in `self.name`.

use std::sync::Arc;

use tickwell_script_language::ast::{Binding, Expr, Name, Operator};
use tickwell_script_language::{Class, Code, Columns, Instance, Interpreter};
use tickwell_script_value::{Call, Result, Scalar, Text, Type, Value, ensure};

/// Stands for the event. No script can write this name.
const EVENT: &str = "$event";

pub struct Condition {
    expression: Expr,
    /// The `Event.field == operand` that must all hold for the condition to, ordered by field.
    pub equalities: Vec<(Arc<str>, Operand)>,
    /// It has no other part.
    pub is_only_equalities: bool,
}

pub enum Operand {
    Fixed(Scalar),
    /// An instance, and the position of its attribute.
    Attribute(Value, usize),
}

struct Subject(Value);

impl Columns for Subject {
    fn column(&self, table: Option<&str>, name: &str) -> Result<Option<Value>> {
        Ok((table.is_none() && name == EVENT).then(|| self.0.clone()))
    }
}

/// An event as conditions see it.
pub fn subject(event: &Value) -> Arc<dyn Columns> {
    Arc::new(Subject(event.clone()))
}

/// An argument that is quoted code, with the values that its variables have now.
pub fn read_code(call: &mut Call, at: usize) -> Result<Option<Expr>> {
    let code = call.arg(at).clone();
    match Code::of(&code) {
        Some(expression) => Interpreter::of(call)?.capture(expression).map(Some),
        None if code.is_void() => Ok(None),
        None => Err(call.wrong(at, "quoted code, such as <Tick.price > 10>")),
    }
}

/// The first class whose field the expression reads.
pub fn class_named_by(expression: &Expr) -> Option<Text> {
    if let Expr::Member(object, _) = expression
        && let Expr::Name(Name { function: Some(function), variable: Binding::Global | Binding::Function, .. }) =
            &**object
        && let Some(class) = Class::of(function)
    {
        return Some((*class.name).into());
    }
    let mut found = None;
    expression.children(&mut |child| found = found.take().or_else(|| class_named_by(child)));
    found
}

impl Condition {
    /// In `expression` the event goes by the name of its type, or by `event` if no variable has that name.
    pub fn new(mut expression: Expr, event_type: &str) -> Self {
        mark_event(&mut expression, event_type);
        let (mut parts, mut conjuncts) = (Vec::new(), vec![&expression]);
        while let Some(conjunct) = conjuncts.pop() {
            match conjunct {
                Expr::Binary(Operator::And, left, right) => conjuncts.extend([&**left, &**right]),
                Expr::Binary(Operator::Eq, a, b) => parts.push(equality(a, b).or_else(|| equality(b, a))),
                _ => parts.push(None),
            }
        }
        let is_only_equalities = parts.iter().all(Option::is_some);
        let mut equalities: Vec<_> = parts.into_iter().flatten().collect();
        equalities.sort_by(|a, b| a.0.cmp(&b.0));
        Self { expression, equalities, is_only_equalities }
    }

    pub fn holds(&self, subject: &Arc<dyn Columns>, interpreter: &mut Interpreter) -> Result<bool> {
        let truth = interpreter.evaluate_in(&self.expression, Arc::clone(subject))?;
        ensure!(matches!(truth.ty(), Type::Bool | Type::Void), "it gives {}, not true or false", truth.type_name());
        truth.is_true()
    }
}

fn mark_event(expression: &mut Expr, event_type: &str) {
    if let Expr::Name(name) = expression {
        let is_alias = &*name.text == "event" && !matches!(name.variable, Binding::Captured(_));
        if is_alias || name.text.rsplit("::").next() == Some(event_type) {
            *expression = Expr::name(EVENT);
        }
    }
    expression.children_mut(&mut |child| mark_event(child, event_type));
}

fn equality(field: &Expr, other: &Expr) -> Option<(Arc<str>, Operand)> {
    let Expr::Member(event, field) = field else { return None };
    let operand = match other {
        Expr::Member(object, attribute) => {
            let object = known(object)?;
            Operand::Attribute(object.clone(), object.as_object::<Instance>()?.class().position(attribute).ok()?)
        }
        other => Operand::Fixed(known(other)?.as_scalar()?.clone()),
    };
    (event.as_name() == Some(EVENT)).then(|| (Arc::clone(field), operand))
}

fn known(expression: &Expr) -> Option<&Value> {
    match expression {
        Expr::Constant(value) | Expr::Name(Name { variable: Binding::Captured(value), .. }) => Some(value),
        _ => None,
    }
}
