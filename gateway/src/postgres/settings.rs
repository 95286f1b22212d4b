//! A session's settings. Each takes effect, or says that it has none, or refuses a value that would be misread.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use pgwire::messages::startup::ParameterStatus;
use tickwell_model::units::{format_duration, parse_duration};
use tickwell_model::{Error, Result};
use tickwell_runtime::{Node, Session};

use super::failure::{BAD_SETTING, Failure, NO_SETTING, Outcome, without_nul};

const MAX_SETTINGS: usize = 256;
const MAX_SETTING_BYTES: usize = 4096;
pub(super) const SEARCH_PATH: &str = "search_path";
const READ_ONLY: &str = "transaction_read_only";
const DEFAULT_READ_ONLY: &str = "default_transaction_read_only";

/// By name in lower case.
pub(super) type Values = Arc<BTreeMap<String, String>>;

#[derive(Clone, Copy)]
enum Rule {
    Text,
    Switch,
    Timeout,
    Databases,
    /// One of these takes effect. Any other value gets a warning.
    Among(&'static [&'static str]),
    /// It keeps its value, which these spell too. Any other gets a warning.
    Fixed(&'static [&'static str]),
    /// Likewise, but any other is an error.
    Strict(&'static [&'static str]),
}

const UTC: Rule = Rule::Fixed(&["etcutc", "gmt", "etcgmt", "z", "0", "00", "0000"]);
const ISOLATION: Rule = Rule::Fixed(&["readuncommitted"]);
const OFF: Rule = Rule::Fixed(&["false"]);
const FACT: Rule = Rule::Strict(&[]);

/// The name, the default, the rule, and whether clients are told of each change.
const KNOWN: [(&str, &str, Rule, bool); 28] = [
    ("application_name", "", Rule::Text, true),
    ("bytea_output", "hex", Rule::Fixed(&[]), false),
    ("client_encoding", "UTF8", Rule::Strict(&["unicode", "sqlascii"]), true),
    ("client_min_messages", "notice", Rule::Among(&["debug1", "log", "notice", "warning", "error"]), false),
    ("DateStyle", "ISO, MDY", Rule::Fixed(&["iso", "isoymd"]), true),
    ("default_transaction_deferrable", "off", OFF, false),
    ("default_transaction_isolation", "read committed", ISOLATION, false),
    (DEFAULT_READ_ONLY, "off", Rule::Switch, true),
    ("extra_float_digits", "1", Rule::Among(&["1", "2", "3"]), false),
    ("in_hot_standby", "off", FACT, true),
    ("integer_datetimes", "on", FACT, true),
    ("IntervalStyle", "postgres", Rule::Fixed(&[]), true),
    ("is_superuser", "on", FACT, true),
    ("jit", "off", OFF, false),
    ("max_identifier_length", "255", FACT, false),
    ("max_index_keys", "32", FACT, false),
    ("role", "none", FACT, false),
    (SEARCH_PATH, "", Rule::Databases, false),
    ("server_encoding", "UTF8", FACT, true),
    ("server_version", "16.0", FACT, true),
    ("server_version_num", "160000", FACT, false),
    ("session_authorization", "", FACT, true),
    ("standard_conforming_strings", "on", Rule::Strict(&["true"]), true),
    ("statement_timeout", "0", Rule::Timeout, false),
    ("TimeZone", "UTC", UTC, true),
    ("transaction_deferrable", "off", OFF, false),
    ("transaction_isolation", "read committed", ISOLATION, false),
    (READ_ONLY, "off", Rule::Switch, false),
];

#[derive(Clone)]
pub(super) struct Settings {
    pub current: Values,
    /// What holds once the transaction has ended, and so without `SET LOCAL`.
    lasting: Values,
    initial: Values,
}

/// A name with a dot is the client's own, to keep any text in.
pub(super) fn is_setting(name: &str) -> bool {
    rule(name).is_some()
}

fn rule(name: &str) -> Option<Rule> {
    let known = KNOWN.iter().find(|(known, ..)| known.eq_ignore_ascii_case(name));
    known.map(|(_, _, rule, _)| *rule).or(name.contains('.').then_some(Rule::Text))
}

impl Settings {
    pub fn new(session: &Session, process_id: i32) -> Self {
        let defaults = KNOWN.iter().map(|(name, default, ..)| (*name, *default));
        let process_id = process_id.to_string();
        let own =
            [(SEARCH_PATH, &session.database), ("session_authorization", &session.user), ("backend_pid", &process_id)];
        let all = defaults.chain(own.map(|(name, value)| (name, value.as_str())));
        Self::with(Arc::new(all.map(|(name, value)| (name.to_lowercase(), value.to_owned())).collect()))
    }

    fn with(values: Values) -> Self {
        Self { current: Arc::clone(&values), lasting: Arc::clone(&values), initial: values }
    }

    /// With what was set in `earlier` as the defaults.
    pub fn starting_from(earlier: &Self) -> Self {
        Self::with(Arc::clone(&earlier.lasting))
    }

    pub fn get(&self, name: &str) -> Outcome<&str> {
        let unknown = || Failure::new(NO_SETTING, format!("there is no setting '{name}'"));
        self.current.get(name).map(String::as_str).ok_or_else(unknown)
    }

    pub fn is_read_only(&self) -> bool {
        self.current[READ_ONLY] == "on"
    }

    pub fn wants_warnings(&self) -> bool {
        self.current["client_min_messages"] != "error"
    }

    /// `None` resets it. Returns a warning if it does less than was asked.
    pub fn set(&mut self, node: &Node, name: &str, value: Option<&str>, is_local: bool) -> Outcome<Option<String>> {
        let Some(rule) = rule(name) else { return Ok(Some(format!("the setting {name} has no effect in Tickwell"))) };
        if name.len() + value.map_or(0, str::len) > MAX_SETTING_BYTES {
            return Err(Failure::too_many("bytes in a setting", MAX_SETTING_BYTES));
        }
        if self.current.len() >= MAX_SETTINGS && !self.current.contains_key(name) {
            return Err(Failure::too_many("settings", MAX_SETTINGS));
        }
        let (value, warning) = match value {
            None => (self.initial.get(name).cloned().unwrap_or_default(), None),
            Some(value) => {
                let checked = check(node, rule, value, self.get(name).unwrap_or_default());
                checked.map_err(|error| Failure::coded(BAD_SETTING, error.context(name)))?
            }
        };
        self.store(name, value, is_local);
        Ok(warning.map(|warning| format!("{name}: {warning}")))
    }

    pub fn store(&mut self, name: &str, value: String, is_local: bool) {
        if !is_local && name != READ_ONLY {
            let lasting = Arc::make_mut(&mut self.lasting);
            lasting.insert(name.to_owned(), value.clone());
            lasting.insert(READ_ONLY.to_owned(), lasting[DEFAULT_READ_ONLY].clone());
        }
        Arc::make_mut(&mut self.current).insert(name.to_owned(), value);
    }

    pub fn reset_all(&mut self) {
        self.return_to(&Self::with(Arc::clone(&self.initial)));
    }

    /// The transaction stays read-only if it is.
    pub fn return_to(&mut self, earlier: &Self) {
        let later = std::mem::replace(self, earlier.clone());
        self.store(READ_ONLY, later.current[READ_ONLY].clone(), true);
    }

    /// At the end of a transaction. One that is chained to it is read-only if it was.
    pub fn settle(&mut self, chains: bool) {
        let ended = std::mem::replace(&mut self.current, Arc::clone(&self.lasting));
        if chains {
            self.store(READ_ONLY, ended[READ_ONLY].clone(), true);
        }
    }

    pub fn apply(&self, session: &mut Session) {
        if !Arc::ptr_eq(&session.settings, &self.current) {
            session.settings = Arc::clone(&self.current);
            session.database.clone_from(&self.current[SEARCH_PATH]);
            session.timeout = timeout(&self.current["statement_timeout"]).ok().filter(|timeout| !timeout.is_zero());
        }
    }

    /// What a client that was last told `reported` has yet to hear.
    pub fn news(&self, reported: &mut Values) -> Vec<ParameterStatus> {
        if Arc::ptr_eq(reported, &self.current) {
            return Vec::new();
        }
        let before = std::mem::replace(reported, Arc::clone(&self.current));
        let status = |name: &str| {
            let key = name.to_lowercase();
            let value = self.current.get(&key).filter(|value| before.get(&key) != Some(value))?;
            Some(ParameterStatus::new(name.to_owned(), without_nul(value)))
        };
        KNOWN.iter().filter(|(.., is_reported)| *is_reported).filter_map(|(name, ..)| status(name)).collect()
    }
}

/// The value to keep, and a warning.
fn check(node: &Node, rule: Rule, value: &str, now: &str) -> Result<(String, Option<String>)> {
    let plain = |text: &str| text.to_lowercase().replace(|c: char| !c.is_alphanumeric(), "");
    let kept = match rule {
        Rule::Text => value.to_owned(),
        Rule::Switch => if switch(value)? { "on" } else { "off" }.to_owned(),
        Rule::Timeout => match timeout(value)? {
            Duration::ZERO => "0".to_owned(),
            timeout => format_duration(timeout),
        },
        Rule::Databases => return first_database(node, value),
        Rule::Among(values) if values.contains(&value.to_lowercase().as_str()) => value.to_lowercase(),
        Rule::Fixed(same) | Rule::Strict(same)
            if plain(value) == plain(now) || same.contains(&plain(value).as_str()) =>
        {
            now.to_owned()
        }
        Rule::Strict(_) => return Err(Error::unsupported(format!("it is always '{now}' in Tickwell, not '{value}'"))),
        Rule::Among(_) | Rule::Fixed(_) => {
            return Ok((now.to_owned(), Some(format!("'{value}' has no effect in Tickwell; it stays '{now}'"))));
        }
    };
    Ok((kept, None))
}

pub(super) fn switch(value: &str) -> Result<bool> {
    match value.to_lowercase().as_str() {
        "on" | "true" | "yes" | "1" => Ok(true),
        "off" | "false" | "no" | "0" => Ok(false),
        _ => Err(Error::invalid(format!("'{value}' is neither on nor off"))),
    }
}

/// A bare number counts milliseconds.
fn timeout(value: &str) -> Result<Duration> {
    value.trim().parse::<u32>().map_or_else(|_| parse_duration(value), |ms| Ok(Duration::from_millis(ms.into())))
}

/// Names resolve in one database only. As in PostgreSQL, entries that do not exist are passed over.
fn first_database(node: &Node, path: &str) -> Result<(String, Option<String>)> {
    let entries = path.split(',').map(|entry| entry.trim().trim_matches('"'));
    let entries = entries.filter(|entry| !["$user", "pg_catalog", "pg_temp"].contains(entry));
    let mut found = entries.filter_map(|entry| node.resolve_database(entry).ok());
    let first = found.next().ok_or_else(|| Error::not_found(format!("'{path}' names no database")))?;
    let warning =
        found.next().map(|next| format!("only '{first}' is searched; write {next}.name for a table of '{next}'"));
    Ok((first, warning))
}
