//! What can be wrong with a resource, in the words of its status.

/// An event's note may have 1,024 bytes.
const MAX_MESSAGE_BYTES: usize = 1000;

/// The variants' names are the conditions' reasons.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reason {
    InvalidSpec,
    ChangeRefused,
    SecretMissing,
    NameConflict,
    Rejected,
    ApiError,
    BucketRefused,
    PodCrashing,
    PodUnschedulable,
    ImageUnavailable,
    PodCannotStart,
    PodNotCreated,
    PodNotReady,
    PodStuck,
    ClaimUnbound,
    ClaimDeleted,
    ClaimNotExpanded,
}

impl Reason {
    /// Whether the operator leaves every child alone until it is put right.
    pub fn blocks(self) -> bool {
        matches!(
            self,
            Self::InvalidSpec | Self::ChangeRefused | Self::SecretMissing | Self::NameConflict | Self::ClaimDeleted
        )
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Problem {
    pub reason: Reason,
    pub message: String,
}

impl Problem {
    pub fn new(reason: Reason, message: impl AsRef<str>) -> Self {
        Self { reason, message: one_line(message.as_ref()) }
    }

    pub fn invalid(message: impl AsRef<str>) -> Self {
        Self::new(Reason::InvalidSpec, message)
    }
}

/// Text from users, pods and the API server, made fit for a status, an event or a log.
pub fn one_line(text: &str) -> String {
    let mut line = text.trim().replace(char::is_control, " ");
    if line.len() > MAX_MESSAGE_BYTES {
        line.truncate(line.floor_char_boundary(MAX_MESSAGE_BYTES));
        line.push_str("...");
    }
    line
}
