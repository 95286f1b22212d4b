//! What PostgreSQL's functions tell of the session.

use tickwell_model::{Error, Result, names};

use crate::Session;
use crate::system::CATALOG;

pub(super) fn version(session: &Session) -> String {
    let emulated = setting(session, "server_version").unwrap_or_default();
    format!("PostgreSQL {emulated} (Tickwell {})", env!("CARGO_PKG_VERSION"))
}

pub(super) fn setting<'a>(session: &'a Session, name: &str) -> Result<&'a str> {
    let found = session.settings.iter().find(|(known, _)| known.eq_ignore_ascii_case(name));
    found.map(|(_, value)| value.as_str()).ok_or_else(|| {
        let hint = names::suggestion(name, session.settings.keys().map(String::as_str));
        Error::not_found(format!("there is no setting '{name:.100}'{hint}"))
    })
}

/// The value of a keyword such as `current_user`, which needs no parentheses.
pub(super) fn keyword<'a>(session: &'a Session, word: &str) -> Option<&'a str> {
    let (user, schema) = (session.user.as_str(), session.database.as_str());
    let all =
        [("current_user", user), ("session_user", user), ("current_schema", schema), ("current_catalog", CATALOG)];
    all.into_iter().find(|(known, _)| known.eq_ignore_ascii_case(word)).map(|(_, value)| value)
}
