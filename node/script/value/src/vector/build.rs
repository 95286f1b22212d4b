//! Making vectors.

use crate::{
    Blob, Data, Declared, Number, Ragged, Result, Scalar, Symbols, Text, Type, Value, Vector, memory, parallel,
};

impl Vector {
    /// Functions, code and other types that have no buffer of their own give a tuple.
    pub fn empty(declared: impl Into<Declared>) -> Self {
        let Declared { ty, array } = declared.into();
        let data = match (ty, ty.width()) {
            _ if array => return Ragged::empty(ty).into(),
            (Type::Float, _) => Data::F32(Vec::new()),
            (Type::Double, _) => Data::F64(Vec::new()),
            (Type::Decimal128(_), _) => Data::I128(Vec::new()),
            (Type::String, _) => Data::Text(Vec::new()),
            (Type::Symbol, _) => Data::Symbol(Symbols::default()),
            (Type::Blob, _) => Data::Blob(Vec::<Blob>::new()),
            (_, Some(1)) => Data::I8(Vec::new()),
            (_, Some(2)) => Data::I16(Vec::new()),
            (_, Some(4)) => Data::I32(Vec::new()),
            (_, Some(8)) => Data::I64(Vec::new()),
            (_, Some(_)) => Data::U128(Vec::new()),
            (_, None) => return Self::tuple(Vec::new()),
        };
        Self::from_data(ty, data)
    }

    pub fn nulls(declared: impl Into<Declared>, len: usize) -> Result<Self> {
        Self::empty(declared).repeat_row(0, len)
    }

    /// `len` copies of a scalar. Any other value fills a tuple.
    pub fn filled(value: &Value, len: usize) -> Result<Self> {
        match value {
            Value::Scalar(scalar) => Self::from(scalar.clone()),
            other => Self::tuple(vec![other.clone()]),
        }
        .repeat_row(0, len)
    }

    pub fn tuple(items: Vec<Value>) -> Self {
        Self::new(Type::Any, items)
    }

    /// A typed vector if the items are scalars that have a common type, and otherwise a tuple.
    pub fn from_values(items: Vec<Value>) -> Self {
        let common = items.iter().try_fold(Type::Void, |ty, item| match item {
            Value::Nothing => Some(ty),
            Value::Scalar(scalar) => {
                // Times of different types stay apart, and so do decimals of different scales.
                let both = |is: fn(Type) -> bool| is(ty) && is(scalar.ty());
                let apart = ty != scalar.ty() && (both(Type::is_temporal) || both(Type::is_decimal));
                ty.common(scalar.ty()).filter(|_| !apart)
            }
            _ => None,
        });
        let typed = common.filter(|_| !items.is_empty()).and_then(|ty| {
            Self::from_scalars(ty, items.iter().map(|item| item.as_scalar().cloned().unwrap_or(Scalar::Void))).ok()
        });
        typed.unwrap_or_else(|| Self::tuple(items))
    }

    /// Casts each scalar to `ty`.
    pub fn from_scalars(ty: Type, scalars: impl IntoIterator<Item = Scalar>) -> Result<Self> {
        let mut vector = Self::empty(ty);
        vector
            .change(|data| {
                scalars.into_iter().try_for_each(|scalar| {
                    data.push(scalar.cast(ty)?);
                    Ok(())
                })
            })
            .map(|()| vector)
    }

    /// A BOOL, integer or temporal vector, from values with `NULL_INT` for nulls. They wrap around to its width.
    pub fn from_ints(ty: Type, values: Vec<i64>) -> Self {
        fn narrow<N: Number>(ty: Type, values: &[i64]) -> Vector {
            Vector::new(ty, parallel::map(values, |value| N::from_int(*value)))
        }
        match ty.width() {
            Some(1) => narrow::<i8>(ty, &values),
            Some(2) => narrow::<i16>(ty, &values),
            Some(4) => narrow::<i32>(ty, &values),
            _ => Self::new(ty, values),
        }
    }

    /// DOUBLEs. NaN and the infinities become null.
    pub fn from_reals(mut values: Vec<f64>) -> Self {
        parallel::update(&mut values, &|_, chunk| chunk.iter_mut().for_each(|value| *value = f64::from_real(*value)));
        Self::new(Type::Double, values)
    }

    pub fn from_bools(values: impl IntoIterator<Item = bool>) -> Self {
        Self::new(Type::Bool, values.into_iter().map(i8::from).collect())
    }

    /// STRINGs.
    pub fn from_texts<S: Into<Text>>(texts: impl IntoIterator<Item = S>) -> Self {
        Self::new(Type::String, texts.into_iter().map(Into::into).collect::<Vec<Text>>())
    }

    /// INTs. [`crate::NO_ROW`] becomes -1.
    pub fn from_rows(rows: &[u32]) -> Self {
        Self::new(Type::Int, parallel::map(rows, |row| *row as i32))
    }

    /// The elements of all parts, in their common type; in a tuple if they have none.
    pub fn concat(parts: &[Self]) -> Result<Self> {
        let Some(first) = parts.first() else { return Ok(Self::empty(Type::Void)) };
        let array = parts.iter().any(|part| part.declared().array);
        let ty = parts.iter().try_fold(first.ty(), |ty, part| match (ty, part.ty()) {
            (Type::Symbol, Type::String) => Some(ty),
            (_, other) => ty.common(other),
        });
        let mut whole = Self::empty(ty.map_or(Type::Any.into(), |ty| Declared { ty, array }));
        let len = parts.iter().map(Self::len).sum();
        memory::admit(len, whole.width())?;
        whole.reserve(len);
        parts.iter().try_for_each(|part| whole.extend(part))?;
        Ok(if whole.ty() == first.ty() { whole.with_flavor(first.flavor()) } else { whole })
    }
}

impl From<Scalar> for Vector {
    fn from(scalar: Scalar) -> Self {
        let mut vector = Self::empty(scalar.ty());
        vector.change(|data| data.push(scalar));
        vector
    }
}

impl From<Symbols> for Vector {
    fn from(symbols: Symbols) -> Self {
        Self::from_data(Type::Symbol, Data::Symbol(symbols))
    }
}

impl From<Ragged> for Vector {
    fn from(ragged: Ragged) -> Self {
        Self::from_data(ragged.values().ty(), Data::Ragged(ragged))
    }
}
