//! Window functions over one series in time order.

mod call;
mod frame;
mod general;
mod sliding;
mod stable_sums;
mod stage;

pub(super) use call::{BoundCall, Call};
pub(super) use stable_sums::StableSums;
pub(crate) use stable_sums::{is_stable_sum, stable_sum};
pub(super) use stage::Windows;
