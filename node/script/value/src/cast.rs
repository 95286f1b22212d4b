//! Conversions between types: `cast` when a script asks for one, `conform` when a value is stored in a typed place.

mod parse;

use crate::{
    Category, Data, Declared, Error, Number, Ragged, Result, Scalar, Symbols, Type, Value, Vector, bail, decimal,
    display, ensure, invalid, lanes, memory, shape, temporal,
};

fn impossible(from: impl Into<Declared>, to: impl Into<Declared>) -> Error {
    invalid!("cannot convert {} to {}", from.into(), to.into())
}

/// Fails unless values of one type may be stored as the other without the script asking.
fn check_implicit(from: Type, to: Type) -> Result<()> {
    let allowed = match (from.category(), to.category()) {
        (Category::Nothing, _) | (_, Category::Mixed) => true,
        (a, b) if a == b => true,
        (Category::Integral, Category::Temporal) | (Category::Temporal, Category::Integral) => true,
        (Category::Literal, Category::Binary | Category::Decimal) => true,
        (_, Category::Literal) => from == Type::Char,
        _ => from.is_numeric() && to.is_numeric(),
    };
    ensure!(allowed, "incompatible type: expected {to}, not {from}");
    Ok(())
}

/// An integer of any width, or null if it does not fit.
#[inline]
fn narrowed(value: i64, width: usize) -> i64 {
    if width == 8 || value.unsigned_abs() < 1 << (8 * width - 1) { value } else { i64::NULL }
}

impl Scalar {
    /// Numbers are rounded. What the new type cannot hold becomes null, except that an integer wraps around, and that a
    /// decimal's overflow is an error.
    pub fn cast(&self, to: Type) -> Result<Self> {
        let from = self.ty();
        let counted = |value: i64| Self::Int(to, narrowed(value, to.width().unwrap_or(8)));
        Ok(match (self, to.category()) {
            _ if from == to || to == Type::Any => self.clone(),
            _ if self.is_null() => Self::null(to),
            (Self::Text(_, text), _) if to == Type::Blob => Self::Blob(text.as_bytes().into()),
            (Self::Text(_, text), Category::Literal) => Self::Text(to, text.clone()),
            (Self::Blob(bytes), _) => {
                let text = std::str::from_utf8(bytes).map_err(|_| invalid!("the BLOB is not UTF-8 text"))?;
                Self::from(text).cast(to)?
            }
            (Self::Text(_, text), _) => parse::leniently(to, text)?,
            (_, Category::Literal) => Self::from(display::plain(self)).cast(to)?,
            (Self::Bits(Type::Uuid | Type::IpAddr | Type::Int128, bits), _)
                if matches!(to, Type::Uuid | Type::IpAddr | Type::Int128) =>
            {
                Self::Bits(to, *bits)
            }
            (Self::Int(Type::Duration, _) | Self::Bits(..), _) => return Err(impossible(from, to)),
            (_, Category::Logical) => (self.as_real() != Some(0.0)).into(),
            (Self::Int(_, value), Category::Temporal) if from.is_temporal() => {
                temporal::check_convertible(from, to)?;
                Self::Int(to, temporal::convert(*value, from, to))
            }
            (Self::Int(_, value), Category::Integral) => Self::int(to, *value),
            (Self::Int(_, value), Category::Temporal) => counted(*value),
            (Self::Real(_, value), Category::Floating) if !value.is_finite() => Self::Real(to, *value),
            (Self::Real(_, value), Category::Integral | Category::Temporal) => counted(value.to_int()),
            (Self::Decimal(_, digits), Category::Integral) => {
                let whole = decimal::rescale((*digits, from.scale()), 0);
                counted(whole.and_then(|whole| whole.try_into().ok()).unwrap_or(i64::NULL))
            }
            (_, Category::Floating) => Self::real(to, self.as_real().unwrap_or(f64::NAN)),
            (Self::Real(_, value), Category::Decimal) => decimal::fit(to, decimal::from_real(*value, to.scale()))?,
            (_, Category::Decimal) => {
                let parts = decimal::parts(self).ok_or_else(|| impossible(from, to))?;
                decimal::fit(to, decimal::rescale(parts, to.scale()))?
            }
            (_, _) if to == Type::Complex => Self::halves(to, self.as_real().unwrap_or_default(), 0.0),
            _ => return Err(impossible(from, to)),
        })
    }

    /// As [`Self::cast`], but refuses to mix kinds, such as texts and numbers, and to lose a value to overflow.
    #[inline]
    pub fn conform(self, to: Type) -> Result<Self> {
        if self.ty() == to || self.is_null() {
            return self.cast(to);
        }
        check_implicit(self.ty(), to)?;
        let cast = self.cast(to)?;
        let wrapped = to.is_integral() && self.ty().is_counted() && cast != self;
        let lost = cast.is_null() && !self.ty().is_text() && !self.as_real().is_some_and(f64::is_nan);
        ensure!(!wrapped && !lost, "{} does not fit in {to}", display::quoted(&self));
        Ok(cast)
    }

    /// The key of type `ty` that equals this value, if there is one.
    pub fn as_key(&self, ty: Type) -> Result<Option<Self>> {
        if self.ty() == ty || self.is_null() || (ty.is_text() && self.ty().is_text()) {
            return self.cast(ty).map(Some);
        }
        check_implicit(self.ty(), ty)?;
        let exact = |key: &Self| match ty {
            Type::Float => true,
            _ if ty.is_temporal() && self.ty().is_temporal() => key.cast(self.ty()).is_ok_and(|back| back == *self),
            _ => !ty.is_numeric() || self.ty().is_text() || key.compare(self).is_eq(),
        };
        Ok(self.cast(ty).ok().filter(|key| !key.is_null() && exact(key)))
    }

    /// The type that a constant such as `INT`, or a name such as `"INT"`, stands for.
    pub fn as_declared(&self) -> Result<Declared> {
        match (self.as_str(), self.as_int()) {
            (Some(name), _) => Declared::parse(name),
            (_, Some(code)) => Declared::from_code(code),
            _ => bail!("{} is not a data type", display::quoted(self)),
        }
    }
}

impl Vector {
    /// [`Scalar::cast`] of each element. For an array vector, the elements of a flat vector or a tuple become rows.
    pub fn cast(&self, to: impl Into<Declared>) -> Result<Self> {
        self.convert(to.into(), false)
    }

    /// [`Scalar::conform`] of each element.
    pub fn conform(&self, to: impl Into<Declared>) -> Result<Self> {
        self.convert(to.into(), true)
    }

    fn convert(&self, to: Declared, implicit: bool) -> Result<Self> {
        if self.declared() == to {
            return Ok(self.clone());
        }
        let target = Self::empty(to);
        memory::admit(self.len(), target.width())?;
        let one = |scalar: Scalar| if implicit { scalar.conform(to.ty) } else { scalar.cast(to.ty) };
        match self.data() {
            _ if self.is_empty() => Ok(target),
            _ if target.ty() == Type::Any => Ok(Self::tuple(self.iter().collect())),
            Data::Ragged(_) if implicit && !to.array => Err(impossible(self.declared(), to)),
            Data::Ragged(ragged) => Ok(ragged.with_values(ragged.values().convert(to.ty.into(), implicit)?)?.into()),
            _ if to.array => {
                let row = |item: Value| {
                    let row = memory::descend(|| item.to_vector()?.convert(to.ty.into(), implicit))?;
                    Ok(if row.is_empty() { Value::NULL } else { row.into() })
                };
                Ok(Ragged::from_rows(to.ty, self.iter().map(row).collect::<Result<Vec<_>>>()?)?.into())
            }
            Data::Any(items) => {
                let scalar = |item: &Value| match item {
                    Value::Nothing => Ok(Scalar::Void),
                    Value::Scalar(scalar) => one(scalar.clone()),
                    other => Err(invalid!("incompatible type: expected {to}, not {}", other.type_name())),
                };
                Self::from_scalars(to.ty, items.iter().map(scalar).collect::<Result<Vec<_>>>()?)
            }
            _ if implicit && self.ty().category() != to.ty.category() && self.scalars().all(|s| s.is_null()) => {
                Self::nulls(to, self.len())
            }
            _ if implicit => {
                check_implicit(self.ty(), to.ty)?;
                let cast = self.cast_flat(to.ty, false)?;
                if cast.has_nulls() {
                    let mut lost = (0..self.len()).filter(|at| cast.is_null(*at) && !self.is_null(*at));
                    lost.try_for_each(|at| one(self.scalar(at)).map(drop))?;
                }
                Ok(cast)
            }
            _ => self.cast_flat(to.ty, true),
        }
    }

    fn cast_flat(&self, to: Type, wrap: bool) -> Result<Self> {
        let (from, width) = (self.ty(), to.width().unwrap_or(8));
        let plain = from.is_counted() || from.is_floating();
        match (self.data(), to) {
            _ if from == Type::Void => Self::nulls(to, self.len()),
            (Data::Text(texts), Type::Symbol) => Ok(texts.iter().collect::<Symbols>().into()),
            (Data::Symbol(symbols), Type::String) => Ok(Self::from_texts(symbols.iter().cloned())),
            (_, Type::Double) if plain => lanes::map(self.clone(), to, |x: f64| x),
            (_, Type::Float) if plain => {
                lanes::map(self.clone(), to, |x: f64| if x.is_finite() { f32::from_real(x) } else { x as f32 })
            }
            (_, Type::Bool) if plain => {
                lanes::map(self.clone(), to, |x: f64| if x == f64::NULL { i8::NULL } else { i8::from(x != 0.0) })
            }
            _ if from.is_temporal() && to.is_temporal() => {
                temporal::check_convertible(from, to)?;
                match temporal::unit_ns(from).zip(temporal::unit_ns(to)) {
                    Some((fine, coarse)) if fine < coarse && !temporal::is_time_of_day(to) => {
                        let ratio = coarse / fine;
                        let floor = |value: i64| if value == i64::NULL { value } else { value.div_euclid(ratio) };
                        lanes::map_ints(self.clone(), to, |value| narrowed(floor(value), width))
                    }
                    _ => lanes::map_ints(self.clone(), to, |value| temporal::convert(value, from, to)),
                }
            }
            _ if wrap && from.is_counted() && to.is_integral() => lanes::map_ints(self.clone(), to, |value| value),
            _ if plain && to.is_counted() => lanes::map_ints(self.clone(), to, |value| narrowed(value, width)),
            _ => Self::from_scalars(to, self.scalars()),
        }
    }
}

impl Value {
    /// Converts every element, and keeps the form.
    pub fn cast(self, to: impl Into<Declared>) -> Result<Self> {
        let to = to.into();
        match self {
            Self::Scalar(scalar) if !to.array => Ok(scalar.cast(to.ty)?.into()),
            Self::Function(_) | Self::Object(_) if to.ty.is_text() => Ok(display::whole(&self)?.into()),
            Self::Vector(vector) if to.array || to.ty == Type::Any => Ok(vector.cast(to)?.into()),
            Self::Vector(vector) if vector.as_tuple().is_some_and(|items| items.iter().all(is_single)) => {
                let items = vector.iter().map(|item| Ok(item.cast(to)?.as_scalar().cloned().unwrap_or(Scalar::Void)));
                Ok(Vector::from_scalars(to.ty, items.collect::<Result<Vec<_>>>()?)?.into())
            }
            other if to.array => bail!("cannot convert {} to {to}", other.type_name()),
            other => shape::map(other, shape::EVERY_COLUMN, &|vector| vector.cast(to)),
        }
    }
}

fn is_single(value: &Value) -> bool {
    value.form() == crate::Form::Scalar
}
