//! Runs Tickwell on Kubernetes.
//!
//! Only [`controller`] and [`leader`] talk to the API server. The rest is pure, and a pass goes through it in this
//! order: [`validate`] and [`refusal`] decide whether a spec may be acted on, [`desired`] builds the objects,
//! [`rollout`] picks the next step, [`drift`] says which objects need a write, and [`report`] makes the status.

pub mod controller;
pub mod desired;
pub mod drift;
pub mod health;
pub mod http;
pub mod leader;
pub mod metrics;
pub mod names;
pub mod observed;
pub mod problem;
pub mod quantity;
pub mod refusal;
pub mod report;
pub mod resource;
pub mod rollout;
pub mod validate;
