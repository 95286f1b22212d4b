//! The values of the script language, their operators, and the table in which built-in functions are registered.
//!
//! Vectors and matrices are copy-on-write: cloning one is cheap, and changing the clone leaves the original as it was.
//! Sets, dictionaries and tables are handles: a clone is the same object, and `copy` makes another.

mod call;
pub mod cancel;
mod cast;
pub mod decimal;
mod dict;
pub mod display;
mod duration;
mod element;
mod frame;
mod function;
mod groups;
pub mod index;
pub mod lanes;
mod library;
mod matrix;
pub mod memory;
pub mod ops;
pub mod parallel;
pub mod report;
mod scalar;
mod set;
pub mod shape;
pub mod sort;
mod symbols;
mod table;
pub mod temporal;
mod types;
mod value;
mod vector;

pub use call::{Call, Context};
pub use dict::{Dict, Entries};
pub use duration::{Duration, Unit};
pub use element::{Blob, Data, Element, NULL_INT, NULL_REAL, Number, Text};
pub use frame::Frame;
pub use function::{Builtin, Defined, Function, Kind, Param};
pub use groups::{Groups, Partition};
pub use library::Library;
pub use matrix::Matrix;
pub use ops::register;
pub use scalar::Scalar;
pub use set::Set;
pub use symbols::Symbols;
pub use table::{Table, TableKind, WeakTable, published, source};
pub use tickwell_model::{Error, ErrorKind, Result, names::suggestion};
pub use types::{Category, Declared, Form, Type};
pub use value::{Object, Value};
pub use vector::{Flavor, NO_ROW, Ragged, Vector};

/// An error of the kind `Invalid`, with the arguments of `format!`.
#[macro_export]
macro_rules! invalid {
    ($($message:tt)*) => { $crate::Error::invalid(format!($($message)*)) };
}

/// Returns [`invalid!`] from the function.
#[macro_export]
macro_rules! bail {
    ($($message:tt)*) => { return Err($crate::invalid!($($message)*)) };
}

/// [`bail!`] unless the condition holds.
#[macro_export]
macro_rules! ensure {
    ($condition:expr, $($message:tt)*) => {
        let holds: bool = $condition;
        if !holds {
            $crate::bail!($($message)*)
        }
    };
}
