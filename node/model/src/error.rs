//! The one error type. Its kind says who is at fault and whether to retry; its message names the cause.

use std::{fmt, io};

use arrow::error::ArrowError;
use serde::{Deserialize, Serialize};

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ErrorKind {
    /// The request is wrong: fix it.
    Invalid,
    NotFound,
    AlreadyExists,
    /// The request is well formed, but Tickwell does not do that.
    Unsupported,
    Unauthenticated,
    Forbidden,
    /// The request is past a stated limit.
    TooLarge,
    /// The memory budget cannot hold the work now; it may fit later.
    OutOfMemory,
    /// Nothing was stored; retry once there is space.
    DiskFull,
    Cancelled,
    TimedOut,
    /// The node is stopping, busy, or no longer owns the data; retry.
    Unavailable,
    /// A stored object is damaged, missing or of a newer format. The message names it.
    Corrupt,
    Io,
    /// A fault in Tickwell, which no input should reach.
    Internal,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Error {
    kind: ErrorKind,
    message: String,
}

impl Error {
    pub fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self { kind, message: message.into() }
    }

    pub fn invalid(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Invalid, message)
    }

    pub fn not_found(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::NotFound, message)
    }

    pub fn unsupported(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Unsupported, message)
    }

    pub fn unavailable(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Unavailable, message)
    }

    pub fn internal(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Internal, message)
    }

    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    pub fn message(&self) -> &str {
        &self.message
    }

    /// Puts what was being done, or to what, in front of the message.
    pub fn context(self, what: impl fmt::Display) -> Self {
        Self { kind: self.kind, message: format!("{what}: {}", self.message) }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Error {}

impl From<&io::Error> for Error {
    fn from(error: &io::Error) -> Self {
        if let Some(ours) = error.get_ref().and_then(|inner| inner.downcast_ref::<Error>()) {
            return ours.clone();
        }
        match error.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded | io::ErrorKind::FileTooLarge => {
                Self::new(ErrorKind::DiskFull, format!("the disk is full ({error})"))
            }
            io::ErrorKind::NotFound => Self::not_found(error.to_string()),
            _ => Self::new(ErrorKind::Io, error.to_string()),
        }
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        Self::from(&error)
    }
}

impl From<ArrowError> for Error {
    fn from(error: ArrowError) -> Self {
        match error {
            ArrowError::ExternalError(inner) => match inner.downcast::<Error>() {
                Ok(ours) => *ours,
                Err(other) => Self::invalid(other.to_string()),
            },
            ArrowError::IoError(_, inner) => inner.into(),
            ArrowError::CastError(message) | ArrowError::ParseError(message) => Self::invalid(message),
            ArrowError::NotYetImplemented(message) => Self::unsupported(message),
            ArrowError::MemoryError(message) => Self::new(ErrorKind::OutOfMemory, message),
            other => Self::invalid(other.to_string()),
        }
    }
}
