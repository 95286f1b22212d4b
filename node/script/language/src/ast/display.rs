//! Writes an expression as script text, with brackets only where precedence needs them.

use std::fmt::{self, Display, Formatter};

use tickwell_script_value::{Scalar, Value};

use super::{Argument, CallExpr, CallStyle, Expr, Operator};
use crate::{code, stack};

const TIGHTEST: u8 = 20;

impl Expr {
    /// The name of the function that a call or a partial application names.
    pub fn function_name(&self) -> Option<&str> {
        let (Self::Call(call) | Self::Partial(call)) = self else { return None };
        match &call.callee {
            Self::Name(name) => Some(name.text.trim_start_matches("::")),
            Self::Constant(value) => crate::function::name_of(value),
            _ => None,
        }
    }

    pub(crate) fn precedence(&self) -> u8 {
        match self {
            Self::Binary(operator, ..) => operator.precedence(),
            Self::Chain(..) => Operator::COMPARISON,
            Self::Unary(..) => Operator::UNARY,
            Self::Call(call)
                if call.style == CallStyle::Prefix
                    || self.function_name() == Some("at") && call.style == CallStyle::Infix =>
            {
                0
            }
            Self::Call(call) if call.style == CallStyle::Infix => Operator::COMPARISON,
            Self::Ternary(_) | Self::Alias(..) | Self::Sql(_) => 0,
            _ => TIGHTEST,
        }
    }

    fn write(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Self::Constant(value) => f.write_str(&code::constant_text(value)),
            Self::Empty => Ok(()),
            Self::Name(name) => write_name(f, &name.text),
            Self::Unary(operator, operand) => write!(f, "{} {}", operator.symbol(), Operand(operand, Operator::UNARY)),
            Self::Binary(operator, left, right) => {
                let (symbol, precedence) = (operator.symbol(), operator.precedence());
                let left = Operand(left, precedence + u8::from(operator.compares()));
                write!(f, "{left} {symbol} {}", Operand(right, precedence + 1))
            }
            Self::Chain(first, rest) => {
                write!(f, "{}", Operand(first, Operator::COMPARISON + 1))?;
                rest.iter().try_for_each(|(operator, operand)| {
                    write!(f, " {} {}", operator.symbol(), Operand(operand, Operator::COMPARISON + 1))
                })
            }
            Self::Ternary(parts) => {
                let [condition, chosen, otherwise] = parts.each_ref().map(|part| Operand(part, TIGHTEST));
                write!(f, "{condition} ? {chosen} : {otherwise}")
            }
            Self::Call(call) => write_call(f, call),
            Self::Partial(call) => write!(f, "{}{{{}}}", Operand(&call.callee, TIGHTEST), Listed(&call.arguments)),
            Self::Adverb(function, adverb, rule) => {
                write!(f, "{}:{}", Operand(function, TIGHTEST), adverb.letter)?;
                rule.iter().try_for_each(|rule| write!(f, "{rule}"))
            }
            Self::Index(object, indexes) => write!(f, "{}[{}]", Operand(object, TIGHTEST), Listed(indexes)),
            Self::Member(object, member) => {
                write!(f, "{}.", Operand(object, TIGHTEST))?;
                write_name(f, member)
            }
            Self::List(items) => write!(f, "[{}]", Listed(items)),
            Self::Tuple(items) | Self::Columns(items) if items.len() == 1 => write!(f, "enlist({})", items[0]),
            Self::Tuple(items) | Self::Columns(items) => write!(f, "({})", Listed(items)),
            Self::Dictionary(entries) => {
                let entries: Vec<_> = entries.iter().map(|(key, value)| format!("{key}: {value}")).collect();
                write!(f, "{{{}}}", Listed(&entries))
            }
            Self::Alias(value, alias) => match &**alias {
                Self::Constant(Value::Scalar(Scalar::Text(_, name))) if code::is_plain_name(name) => {
                    write!(f, "{value} as {name}")
                }
                _ => write!(f, "{value} as {alias}"),
            },
            Self::Lambda(definition, _) => write!(f, "{{{}}}", definition.source.text),
            Self::Quote(quoted) => write!(f, "< {quoted} >"),
            Self::Macro(name, many) => write!(f, "{}{}", if *many { "_$$" } else { "_$" }, name.text),
            Self::Star => f.write_str("*"),
            Self::Sql(statement) => write!(f, "{statement}"),
        }
    }
}

impl Display for Expr {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        stack::deeper(|| self.write(f))
    }
}

impl Display for Argument {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        self.name.iter().try_for_each(|name| write!(f, "{name}="))?;
        write!(f, "{}", self.value)
    }
}

fn write_name(f: &mut Formatter<'_>, name: &str) -> fmt::Result {
    let plain =
        name == "*" || name.starts_with('@') || name.trim_start_matches("::").split("::").all(code::is_plain_name);
    if plain { f.write_str(name) } else { write!(f, "_{name:?}") }
}

fn write_call(f: &mut Formatter<'_>, call: &CallExpr) -> fmt::Result {
    let callee = Operand(&call.callee, TIGHTEST);
    match (call.style, &call.arguments[..]) {
        (CallStyle::Infix, [left, right]) if call.callee.as_name().and_then(Operator::from_function).is_none() => {
            let [left, right] = [left, right].map(|argument| Operand(&argument.value, Operator::INFIX_CALL + 1));
            write!(f, "{left} {callee} {right}")
        }
        (CallStyle::Prefix, [argument]) => write!(f, "{callee} {argument}"),
        // Only this form finds the method of an instance.
        (CallStyle::Method, [receiver, rest @ ..]) if matches!(&call.callee, Expr::Name(name) if name.function.is_none()) =>
        {
            write!(f, "{}.{callee}({})", Operand(&receiver.value, TIGHTEST), Listed(rest))
        }
        (_, arguments) => write!(f, "{callee}({})", Listed(arguments)),
    }
}

/// An expression in a place that needs at least this precedence.
struct Operand<'a>(&'a Expr, u8);

impl Display for Operand<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        if self.0.precedence() < self.1 { write!(f, "({})", self.0) } else { write!(f, "{}", self.0) }
    }
}

struct Listed<'a, T>(&'a [T]);

impl<T: Display> Display for Listed<'_, T> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        self.0.iter().enumerate().try_for_each(|(index, item)| write!(f, "{}{item}", if index > 0 { ", " } else { "" }))
    }
}
