//! Anything that a variable can hold.

use std::any::Any;
use std::fmt;
use std::sync::Arc;

use crate::{
    Dict, Flavor, Form, Frame, Function, Matrix, Result, Scalar, Set, Table, Type, Vector, bail, display, invalid,
};

#[derive(Clone, Default)]
pub enum Value {
    /// An omitted argument, or the result of a statement that has none.
    #[default]
    Nothing,
    Scalar(Scalar),
    Vector(Vector),
    /// A vector of two elements.
    Pair(Vector),
    Matrix(Matrix),
    Set(Set),
    Dict(Dict),
    Table(Table),
    Function(Function),
    Object(Arc<dyn Object>),
}

/// A value that another crate defines: code, a class or its instance, a database, a file, a data source.
pub trait Object: Any + Send + Sync {
    fn ty(&self) -> Type;

    /// As the terminal shows it.
    fn text(&self) -> String;

    /// As `typestr` gives it.
    fn type_name(&self) -> String {
        self.ty().name().to_owned()
    }

    /// `object.name`.
    fn member(&self, _name: &str) -> Option<Value> {
        None
    }
}

impl Value {
    pub const NULL: Self = Self::Scalar(Scalar::Void);

    pub fn tuple(items: impl IntoIterator<Item = Self>) -> Self {
        Self::Vector(Vector::tuple(items.into_iter().collect()))
    }

    pub fn object(object: impl Object) -> Self {
        Self::Object(Arc::new(object))
    }

    /// Functions and objects are scalars.
    pub fn form(&self) -> Form {
        match self {
            Self::Nothing | Self::Scalar(_) | Self::Function(_) | Self::Object(_) => Form::Scalar,
            Self::Vector(_) => Form::Vector,
            Self::Pair(_) => Form::Pair,
            Self::Matrix(_) => Form::Matrix,
            Self::Set(_) => Form::Set,
            Self::Dict(_) => Form::Dict,
            Self::Table(_) => Form::Table,
        }
    }

    /// The type of the elements; of a dictionary, that of its values.
    pub fn ty(&self) -> Type {
        match self {
            Self::Nothing => Type::Void,
            Self::Scalar(scalar) => scalar.ty(),
            Self::Vector(vector) | Self::Pair(vector) => vector.ty(),
            Self::Matrix(matrix) => matrix.ty(),
            Self::Set(set) => set.ty(),
            Self::Dict(dict) => dict.value_type(),
            Self::Table(_) => Type::Dictionary,
            Self::Function(_) => Type::FunctionDef,
            Self::Object(object) => object.ty(),
        }
    }

    /// As `typestr` gives it.
    pub fn type_name(&self) -> String {
        let name = self.ty().name();
        match self {
            Self::Vector(vector) if vector.flavor() == Flavor::Huge => format!("HUGE {name} VECTOR"),
            Self::Vector(vector) if vector.as_ragged().is_some() => format!("FAST {name}[] VECTOR"),
            Self::Vector(_) if matches!(self.ty(), Type::String | Type::Blob | Type::Any) => format!("{name} VECTOR"),
            Self::Vector(_) => format!("FAST {name} VECTOR"),
            Self::Pair(_) => format!("{name} PAIR"),
            Self::Matrix(_) => format!("FAST {name} MATRIX"),
            Self::Set(_) => format!("{name} SET"),
            Self::Dict(dict) => format!("{}->{name} DICTIONARY", dict.key_type().name()),
            Self::Table(table) => table.type_name(),
            Self::Object(object) => object.type_name(),
            Self::Nothing | Self::Scalar(_) | Self::Function(_) => name.to_owned(),
        }
    }

    /// The number of elements, or of a table's rows. 1 for a scalar.
    pub fn size(&self) -> Result<usize> {
        Ok(match self {
            Self::Vector(vector) | Self::Pair(vector) => vector.len(),
            Self::Matrix(matrix) => matrix.values().len(),
            Self::Set(set) => set.len(),
            Self::Dict(dict) => dict.len(),
            Self::Table(table) => table.rows()?,
            _ => 1,
        })
    }

    /// A null scalar of any type, or nothing.
    pub fn is_null(&self) -> bool {
        matches!(self, Self::Nothing) || self.as_scalar().is_some_and(Scalar::is_null)
    }

    /// The untyped `NULL`, or nothing.
    pub fn is_void(&self) -> bool {
        matches!(self, Self::Nothing | Self::Scalar(Scalar::Void))
    }

    /// What `if` makes of the value. A null is false.
    pub fn is_true(&self) -> Result<bool> {
        match self {
            _ if self.is_null() => Ok(false),
            Self::Scalar(scalar) if scalar.ty().is_numeric() => Ok(scalar.as_real() != Some(0.0)),
            Self::Vector(vector) if vector.len() == 1 && vector.is_flat() => vector.get(0).is_true(),
            _ => bail!("a condition must be a logical scalar, not {}", self.type_name()),
        }
    }

    pub fn as_scalar(&self) -> Option<&Scalar> {
        if let Self::Scalar(scalar) = self { Some(scalar) } else { None }
    }

    pub fn as_int(&self) -> Option<i64> {
        self.as_scalar()?.as_int()
    }

    pub fn as_real(&self) -> Option<f64> {
        self.as_scalar()?.as_real()
    }

    pub fn as_str(&self) -> Option<&str> {
        self.as_scalar()?.as_str()
    }

    pub fn as_vector(&self) -> Option<&Vector> {
        if let Self::Vector(vector) = self { Some(vector) } else { None }
    }

    pub fn as_tuple(&self) -> Option<&[Self]> {
        self.as_vector()?.as_tuple()
    }

    pub fn as_object<T: Object>(&self) -> Option<&T> {
        if let Self::Object(object) = self { (&**object as &dyn Any).downcast_ref() } else { None }
    }

    /// The elements of a scalar, vector, pair, matrix or set. A function or an object becomes a tuple of one.
    pub fn to_vector(&self) -> Result<Vector> {
        match self {
            Self::Nothing => Ok(Scalar::Void.into()),
            Self::Scalar(scalar) => Ok(scalar.clone().into()),
            Self::Vector(vector) | Self::Pair(vector) => Ok(vector.clone()),
            Self::Matrix(matrix) => Ok(matrix.values().clone()),
            Self::Set(set) => Ok(set.to_vector()),
            Self::Function(_) | Self::Object(_) => Ok(Vector::tuple(vec![self.clone()])),
            Self::Dict(_) | Self::Table(_) => Err(invalid!("expected a vector, not {}", self.type_name())),
        }
    }

    /// A value that later changes to this one do not affect. What a tuple or a dictionary holds is still shared.
    pub fn copy(&self) -> Self {
        match self {
            Self::Set(set) => set.copy().into(),
            Self::Dict(dict) => dict.copy().into(),
            Self::Table(table) => table.copy().into(),
            other => other.clone(),
        }
    }
}

impl fmt::Debug for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&display::text(self).unwrap_or_else(|_| self.type_name()))
    }
}

macro_rules! forms {
    ($($form:ident),*) => {$(
        impl From<$form> for Value {
            #[inline]
            fn from(value: $form) -> Self {
                Self::$form(value)
            }
        }
    )*};
}

forms!(Scalar, Vector, Matrix, Set, Dict, Table, Function);

impl From<Frame> for Value {
    fn from(frame: Frame) -> Self {
        Self::Table(Table::new(frame))
    }
}
