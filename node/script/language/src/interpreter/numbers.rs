//! A short cut for the arithmetic of scalar loops, which builds no value until the result.
//!
//! It has no effects, and gives up on anything unusual: a null, an overflow, another type. The general operators then
//! start again, so they alone define what those cases mean.

use tickwell_script_value::{Data, NULL_INT, NULL_REAL, Scalar, Type, Value};

use super::Interpreter;
use crate::ast::{Binding, Expr, Name, Operator};
use crate::variables::Slot;

/// Giving up wastes the work so far, once for each level of the expression.
const MAX_LEVELS: u8 = 8;

#[derive(Clone, Copy)]
pub(super) enum Number {
    /// A BOOL, an INT or a LONG.
    Whole(Type, i64),
    Real(f64),
}

impl Number {
    #[inline]
    fn of(value: &Value) -> Option<Self> {
        match *value {
            Value::Scalar(Scalar::Int(ty @ (Type::Int | Type::Long), whole)) => Self::whole(ty, whole),
            Value::Scalar(Scalar::Real(Type::Double, real)) => Self::real(real),
            _ => None,
        }
    }

    #[inline]
    fn whole(ty: Type, whole: i64) -> Option<Self> {
        let fits = if matches!(ty, Type::Int) { whole.unsigned_abs() <= i32::MAX as u64 } else { whole != NULL_INT };
        if fits { Some(Self::Whole(ty, whole)) } else { None }
    }

    #[inline]
    fn real(real: f64) -> Option<Self> {
        if real.is_finite() && real != NULL_REAL { Some(Self::Real(real)) } else { None }
    }

    /// Only where the conversion is exact.
    #[inline]
    fn as_real(self) -> Option<f64> {
        match self {
            Self::Real(real) => Some(real),
            Self::Whole(Type::Int | Type::Long, whole) if whole.unsigned_abs() < 1 << 53 => Some(whole as f64),
            Self::Whole(..) => None,
        }
    }

    #[inline]
    pub(super) fn value(self) -> Value {
        Value::Scalar(match self {
            Self::Whole(ty, whole) => Scalar::Int(ty, whole),
            Self::Real(real) => Scalar::Real(Type::Double, real),
        })
    }

    #[inline]
    fn operate(self, operator: Operator, other: Self) -> Option<Self> {
        let (Self::Whole(left @ (Type::Int | Type::Long), a), Self::Whole(right @ (Type::Int | Type::Long), b)) =
            (self, other)
        else {
            return on_reals(operator, self.as_real()?, other.as_real()?);
        };
        let whole = match operator {
            Operator::Add => a.checked_add(b)?,
            Operator::Sub => a.checked_sub(b)?,
            Operator::Mul => a.checked_mul(b)?,
            Operator::Div if b > 0 => a.div_euclid(b),
            Operator::Mod if b > 0 => a.rem_euclid(b),
            Operator::Ratio => return on_reals(operator, self.as_real()?, other.as_real()?),
            _ => return compare(operator, a, b),
        };
        Self::whole(if matches!(left, Type::Long) { left } else { right }, whole)
    }
}

#[inline]
fn on_reals(operator: Operator, a: f64, b: f64) -> Option<Number> {
    Number::real(match operator {
        Operator::Add => a + b,
        Operator::Sub => a - b,
        Operator::Mul => a * b,
        Operator::Div | Operator::Ratio => a / b,
        _ => return compare(operator, a, b),
    })
}

#[inline]
fn compare<T: PartialOrd>(operator: Operator, a: T, b: T) -> Option<Number> {
    let holds = match operator {
        Operator::Lt => a < b,
        Operator::Le => a <= b,
        Operator::Eq => a == b,
        Operator::Gt => a > b,
        Operator::Ge => a >= b,
        Operator::Ne => a != b,
        _ => return None,
    };
    Some(Number::Whole(Type::Bool, holds.into()))
}

impl Interpreter {
    #[inline]
    pub(super) fn number(&self, expression: &Expr) -> Option<Number> {
        if self.in_query() { None } else { self.number_within(expression, MAX_LEVELS) }
    }

    /// The result of `name += operand` and the like.
    #[inline]
    pub(super) fn updated_number(&self, name: &Name, operator: Operator, operand: &Expr) -> Option<Number> {
        Number::of(self.held(name)?)?.operate(operator, self.number(operand)?)
    }

    #[inline]
    fn held(&self, name: &Name) -> Option<&Value> {
        let slot = match name.variable {
            Binding::Local(slot) => self.slots.get(self.running.first_slot + slot)?,
            Binding::Session(position) => self.names.variables.slot_at(position)?,
            _ => return None,
        };
        if let Slot::Own(value) = slot { Some(value) } else { None }
    }

    fn number_within(&self, expression: &Expr, levels: u8) -> Option<Number> {
        match expression {
            Expr::Constant(value) => Number::of(value),
            Expr::Name(name) => Number::of(self.held(name)?),
            Expr::Binary(operator, left, right) if levels > 0 => {
                self.number_within(left, levels - 1)?.operate(*operator, self.number_within(right, levels - 1)?)
            }
            Expr::Index(object, indexes) if levels > 0 => {
                let (Expr::Name(name), [index]) = (&**object, &indexes[..]) else { return None };
                let Value::Vector(vector) = self.held(name)? else { return None };
                let Number::Whole(Type::Int | Type::Long, at) = self.number_within(index, levels - 1)? else {
                    return None;
                };
                let at = usize::try_from(at).ok()?;
                match (vector.ty(), vector.data()) {
                    (Type::Int, Data::I32(values)) => Number::whole(Type::Int, (*values.get(at)?).into()),
                    (Type::Long, Data::I64(values)) => Number::whole(Type::Long, *values.get(at)?),
                    (Type::Double, Data::F64(values)) => Number::real(*values.get(at)?),
                    _ => None,
                }
            }
            _ => None,
        }
    }

    /// Does `name[index] = value` if that puts a scalar inside a plain vector of its own type.
    #[inline]
    pub(super) fn overwrite(&mut self, name: &Name, index: &Expr, value: &Value) -> Option<()> {
        let Number::Whole(Type::Int | Type::Long, at) = self.number(index)? else { return None };
        let (at, number) = (usize::try_from(at).ok()?, Number::of(value)?);
        self.check_mutable(name).ok()?;
        let Slot::Own(Value::Vector(vector)) = self.slot(name)? else { return None };
        match (vector.ty(), number) {
            (Type::Int, Number::Whole(Type::Int, whole)) => *vector.as_mut_slice::<i32>()?.get_mut(at)? = whole as i32,
            (Type::Long, Number::Whole(_, whole)) => *vector.as_mut_slice::<i64>()?.get_mut(at)? = whole,
            (Type::Double, Number::Real(real)) => *vector.as_mut_slice::<f64>()?.get_mut(at)? = real,
            _ => return None,
        }
        Some(())
    }
}
