//! Checks the tuned path against the plain plan and against a model that is simple enough to be right.

mod agreement;
mod answer;
mod conditions;
mod database;
mod history;
mod rules;
mod shapes;
mod sums;
