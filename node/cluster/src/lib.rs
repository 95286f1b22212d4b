//! Tickwell's cluster: who is in it, who holds what, and how its nodes call each other.
//!
//! ```text
//! every node ──heartbeat──▶ bucket ◀──placement── the leading controller
//!      ▲                      │
//!      └── placement, catalog ┘   reading both is what renews a node's lease
//! ```
//!
//! There is no consensus here: the bucket's create-only puts order the placements. A heartbeat is only a hint, and no
//! answer is wrong for one that is late, lost or repeated.

mod alone;
mod clock;
mod cluster;
mod controller;
mod load;
mod placement;
mod plan;
mod transport;

pub use alone::Alone;
pub use cluster::{Addresses, Cluster, ClusterSettings, ScriptCalls, ScriptNode};
pub use load::cpu_seconds;
pub use placement::Role;
pub use transport::{MAX_STREAMS, Peer, Tls, Transport, client_trusting, grpc_status, is_internal, method, reply};
