//! Errors and warnings as PostgreSQL's clients get them, with an SQLSTATE.

use pgwire::messages::response::{ErrorResponse, NoticeResponse};
use tickwell_model::{Error, ErrorKind};

pub(super) type Outcome<T = ()> = Result<T, Failure>;

const WARNING: &str = "01000";
pub(super) const PROTOCOL_VIOLATION: &str = "08P01";
pub(super) const BAD_VALUE: &str = "22000";
pub(super) const BAD_ENCODING: &str = "22021";
pub(super) const BAD_SETTING: &str = "22023";
pub(super) const ACTIVE_TRANSACTION: &str = "25001";
pub(super) const READ_ONLY: &str = "25006";
pub(super) const NO_TRANSACTION: &str = "25P01";
pub(super) const FAILED_TRANSACTION: &str = "25P02";
pub(super) const NO_STATEMENT: &str = "26000";
pub(super) const REFUSED_LOGIN: &str = "28000";
pub(super) const NO_PORTAL: &str = "34000";
pub(super) const NO_SAVEPOINT: &str = "3B001";
pub(super) const NO_DATABASE: &str = "3D000";
pub(super) const COMPLETION_UNKNOWN: &str = "40003";
pub(super) const SYNTAX: &str = "42601";
pub(super) const NO_SETTING: &str = "42704";
pub(super) const DUPLICATE_PORTAL: &str = "42P03";
pub(super) const DUPLICATE_STATEMENT: &str = "42P05";
pub(super) const SPENT_PORTAL: &str = "55000";
pub(super) const SHUTDOWN: &str = "57P01";

/// Drivers pick an exception by the code, more finely than the engine's kinds go. These messages begin with their cause,
/// and e2e/test_postgres.py provokes each, so that a new wording cannot go unnoticed.
const CAUSES: [(ErrorKind, &str, &str); 9] = [
    (ErrorKind::Invalid, "syntax error", SYNTAX),
    (ErrorKind::Invalid, "there is no column", "42703"),
    (ErrorKind::Invalid, "division by zero", "22012"),
    (ErrorKind::Invalid, "column '", BAD_VALUE),
    (ErrorKind::Invalid, "Cannot cast", BAD_VALUE),
    (ErrorKind::Invalid, "Invalid function", "42883"),
    (ErrorKind::AlreadyExists, "there is already a column", "42701"),
    (ErrorKind::NotFound, "database '", "3F000"),
    (ErrorKind::AlreadyExists, "database '", "42P04"),
];

pub(super) struct Failure {
    pub error: Error,
    pub code: &'static str,
    /// It ends the connection.
    pub is_fatal: bool,
    /// Further fields of the response, after their letters.
    fields: Vec<(u8, String)>,
}

impl Failure {
    pub fn new(code: &'static str, message: impl Into<String>) -> Self {
        Self::coded(code, Error::invalid(message))
    }

    pub fn coded(code: &'static str, error: Error) -> Self {
        Self { error, code, is_fatal: false, fields: Vec::new() }
    }

    pub fn too_many(what: &str, most: usize) -> Self {
        Error::new(ErrorKind::TooLarge, format!("a connection has at most {most} {what}")).into()
    }

    /// Drivers know this by its routine, and prepare the statement again.
    pub fn changed_result() -> Self {
        let error = Error::unsupported("the statement's result has other types than it had; prepare it again");
        Self { fields: vec![(b'R', "RevalidateCachedQuery".to_owned())], ..error.into() }
    }

    pub fn fatal(self) -> Self {
        Self { is_fatal: true, ..self }
    }

    pub fn with_detail(mut self, detail: Option<String>) -> Self {
        self.fields.extend(detail.map(|detail| (b'D', detail)));
        self
    }

    pub fn response(self) -> ErrorResponse {
        let mut fields = fields(if self.is_fatal { "FATAL" } else { "ERROR" }, self.code, self.error.message());
        fields.extend(self.fields);
        ErrorResponse::new(fields)
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let cause = CAUSES.iter().find(|(kind, start, _)| error.kind() == *kind && error.message().starts_with(start));
        let code = cause.map(|(.., code)| *code).unwrap_or(match error.kind() {
            ErrorKind::Invalid => "42000",
            ErrorKind::NotFound => "42P01",
            ErrorKind::AlreadyExists => "42P07",
            ErrorKind::Unsupported => "0A000",
            ErrorKind::Unauthenticated => "28P01",
            ErrorKind::Forbidden => "42501",
            ErrorKind::TooLarge => "54000",
            ErrorKind::OutOfMemory => "53200",
            ErrorKind::DiskFull => "53100",
            ErrorKind::Cancelled | ErrorKind::TimedOut => "57014",
            ErrorKind::Unavailable => "57P03",
            ErrorKind::Corrupt => "XX001",
            ErrorKind::Io => "58030",
            ErrorKind::Internal => "XX000",
        });
        Self::coded(code, error)
    }
}

pub(super) fn warning(message: &str) -> NoticeResponse {
    NoticeResponse::new(fields("WARNING", WARNING, message))
}

fn fields(severity: &str, code: &str, message: &str) -> Vec<(u8, String)> {
    [(b'S', severity), (b'V', severity), (b'C', code), (b'M', message)].map(|(to, text)| (to, without_nul(text))).into()
}

/// A NUL would end the protocol's string, and what follows it would be read as the next field.
pub(super) fn without_nul(text: &str) -> String {
    text.replace('\0', "\\0")
}
