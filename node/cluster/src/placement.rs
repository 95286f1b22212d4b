//! What a cluster keeps in its bucket about itself: the placement, and each node's heartbeat. Both are stored formats.

use std::time::Duration;

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};

use crate::transport::Peer;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Role {
    Controller,
    Data,
    Compute,
}

impl Role {
    pub fn name(self) -> &'static str {
        match self {
            Self::Controller => "controller",
            Self::Data => "data",
            Self::Compute => "compute",
        }
    }
}

/// What stays the same while a process runs.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Profile {
    #[serde(flatten)]
    pub peer: Peer,
    pub role: Role,
    pub http_address: String,
    pub version: String,
    pub started: DateTime<Utc>,
    pub lease_ms: u64,
}

impl Profile {
    /// Three heartbeats are missed in this time.
    pub fn silence_limit(&self) -> Duration {
        Duration::from_millis(self.lease_ms) * 3 / 5
    }

    /// After this time on another's clock, the node's lease has ended on its own, though the two differ by a tenth.
    pub fn lease_with_margin(&self) -> Duration {
        Duration::from_millis(self.lease_ms) * 23 / 20
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Intent {
    Serving,
    Leaving,
    /// The process will never serve again, so nobody need wait out its lease.
    Gone,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Heartbeat {
    pub profile: Profile,
    pub count: u64,
    pub intent: Intent,
    /// The number of a placement that the node has taken in.
    pub seen: u64,
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Placement {
    pub leader: Option<String>,
    pub members: Vec<Member>,
    pub slots: Vec<Slot>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Member {
    pub profile: Profile,
    /// The number of the placement that admitted it.
    pub admitted: u64,
    pub leaving: bool,
    /// The number of the placement that found it silent. It does not renew its lease while this is set.
    pub suspected: Option<u64>,
}

/// `since` is the number of the placement that made it so.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Slot {
    Vacant,
    Held {
        node: String,
        since: u64,
    },
    /// Nobody may serve it, but `from` may not know that yet.
    Moving {
        from: String,
        to: String,
        since: u64,
    },
}

impl Member {
    pub fn id(&self) -> &str {
        &self.profile.peer.id
    }

    /// Whether it can be given work in this role.
    pub fn is_fit(&self, role: Role) -> bool {
        self.profile.role == role && !self.leaving && self.suspected.is_none()
    }
}

impl Slot {
    pub fn holder(&self) -> Option<&str> {
        match self {
            Self::Held { node, .. } => Some(node),
            Self::Vacant | Self::Moving { .. } => None,
        }
    }
}

impl Placement {
    pub fn member(&self, id: &str) -> Option<&Member> {
        self.members.iter().find(|member| member.id() == id)
    }

    pub fn holder(&self, slot: u32) -> Option<&Member> {
        self.member(self.slots.get(slot as usize)?.holder()?)
    }

    pub fn is_led_by(&self, id: &str) -> bool {
        self.leader.as_deref() == Some(id)
    }
}
