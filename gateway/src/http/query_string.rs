//! URL parameters. One that is unknown or repeated is refused, since ignoring it would hide a typo.

use axum::http::Uri;
use tickwell_model::{Error, Result, names};

use crate::headers::shorten;

pub(super) struct QueryString(Vec<(&'static str, String)>);

impl QueryString {
    /// A name matches one of `known` whether it is written with `-` or `_`.
    pub(super) fn parse(uri: &Uri, known: &[&'static str]) -> Result<Self> {
        let mut pairs = Vec::new();
        for (name, value) in url::form_urlencoded::parse(uri.query().unwrap_or("").as_bytes()) {
            let name = find(&name, known).ok_or_else(|| unknown("URL parameter", &name, known))?;
            if pairs.iter().any(|(seen, _)| *seen == name) {
                return Err(Error::invalid(format!("the URL parameter '{name}' is given twice")));
            }
            if value.contains(char::REPLACEMENT_CHARACTER) && name != "name" {
                return Err(Error::invalid(format!("the URL parameter '{name}' is not UTF-8")));
            }
            pairs.push((name, value.into_owned()));
        }
        Ok(Self(pairs))
    }

    pub(super) fn get(&self, name: &str) -> Option<&str> {
        self.0.iter().find(|(known, _)| *known == name).map(|(_, value)| value.as_str())
    }
}

pub(super) fn find(name: &str, known: &[&'static str]) -> Option<&'static str> {
    let name = name.replace('-', "_");
    known.iter().copied().find(|known| known.replace('-', "_") == name)
}

pub(super) fn unknown(what: &str, name: &str, known: &[&str]) -> Error {
    let choices = if known.is_empty() { "none".to_owned() } else { known.join(", ").replace('-', "_") };
    let hint = names::suggestion(name, known.iter().copied());
    Error::invalid(format!("unknown {what} '{}' (this route takes {choices}){hint}", shorten(name, 100)))
}
