//! What a statement is: one for the engine, or one about the session, which the gateway runs itself.

use tickwell_model::Error;
use tickwell_runtime::TokenKind;

use super::copy::CopyStatement;
use super::failure::Outcome;
use super::settings;
use super::words::Words;

/// The engine tells its statements apart by their first word too. What is not listed here counts as a write.
const QUERY_STARTS: [&str; 10] =
    ["SELECT", "WITH", "VALUES", "FROM", "(", "EXPLAIN", "SHOW", "DESCRIBE", "DESC", "EXISTS"];
const UPKEEP_STARTS: [&str; 4] = ["USE", "KILL", "FLUSH", "COMPACT"];
const REFUSED_STARTS: [(&[&str], &str); 3] = [
    (&["PREPARE", "EXECUTE"], "use the driver's prepared statements"),
    (&["DECLARE", "FETCH", "MOVE"], "results are streamed, and a driver's fetch size pages through them"),
    (&["LISTEN", "NOTIFY"], "subscribe to a stream table through another protocol"),
];

/// Settings by name, each with its value or `None` for its default.
pub(super) type Assignments = Vec<(String, Option<String>)>;

pub(super) enum Command {
    Empty,
    /// It returns rows, and changes nothing.
    Query,
    /// It returns no rows, and changes none.
    Upkeep {
        tag: &'static str,
    },
    /// The tag of one that changes rows is followed by their count.
    Write {
        tag: String,
        counts_rows: bool,
    },
    Copy(CopyStatement),
    Begin {
        tag: &'static str,
        modes: Assignments,
    },
    End {
        commits: bool,
        chains: bool,
    },
    Savepoint(String),
    Release(String),
    RollbackTo(String),
    Set {
        tag: &'static str,
        assignments: Assignments,
        is_local: bool,
    },
    ResetAll,
    /// In these three, `None` stands for `ALL`.
    Show(Option<String>),
    Deallocate(Option<String>),
    Close(Option<String>),
    DiscardAll,
    /// It forgets something that a session here never has.
    Forget {
        tag: &'static str,
    },
}

impl Command {
    /// `sql` is one statement, or none.
    pub fn of(sql: &str) -> Outcome<Self> {
        let mut words = Words::new(sql);
        if words.peek().is_none() {
            return Ok(Self::Empty);
        }
        let mut own = words.clone();
        if let Some(command) = session_command(&mut own)? {
            return if own.peek().is_none() { Ok(command) } else { Err(own.expected("the end of the statement")) };
        }
        for (starts, remedy) in REFUSED_STARTS {
            if let Some(start) = words.accept_any(starts) {
                return Err(Error::unsupported(format!("{start} is not supported: {remedy}")).into());
            }
        }
        Ok(if words.accept_any(&QUERY_STARTS).is_some() {
            Self::Query
        } else if let Some(tag) = words.accept_any(&UPKEEP_STARTS) {
            Self::Upkeep { tag }
        } else {
            write(words)
        })
    }

    /// Whether a transaction that has failed takes it.
    pub fn may_end_failure(&self) -> bool {
        matches!(self, Self::Empty | Self::End { .. } | Self::RollbackTo(_))
    }
}

fn write(words: Words) -> Command {
    let mut words = words.map(|word| word.text.to_uppercase()).filter(|word| word != "OR" && word != "REPLACE");
    let verb = words.next().unwrap_or_default();
    let (tag, counts_rows) = match verb.as_str() {
        // The 0 once was the row's oid.
        "INSERT" => ("INSERT 0".to_owned(), true),
        "UPDATE" | "DELETE" | "COPY" => (verb, true),
        "CREATE" | "ALTER" | "DROP" => (format!("{verb} {}", words.next().unwrap_or_default()), false),
        "TRUNCATE" => ("TRUNCATE TABLE".to_owned(), false),
        _ => (verb, false),
    };
    Command::Write { tag, counts_rows }
}

fn session_command(words: &mut Words) -> Outcome<Option<Command>> {
    let name_or_all = |words: &mut Words| (!words.accept("ALL")).then(|| words.folded_name()).transpose();
    let Some(first) = words.next().filter(|first| first.kind == TokenKind::Word) else { return Ok(None) };
    Ok(Some(match first.text.to_ascii_uppercase().as_str() {
        "BEGIN" => {
            words.accept_any(&["WORK", "TRANSACTION"]);
            Command::Begin { tag: "BEGIN", modes: modes(words, "")? }
        }
        "START" if words.accept("TRANSACTION") => Command::Begin { tag: "START TRANSACTION", modes: modes(words, "")? },
        "COMMIT" | "END" => end(words, true)?,
        "ROLLBACK" | "ABORT" => end(words, false)?,
        "SAVEPOINT" => Command::Savepoint(words.folded_name()?),
        "RELEASE" => Command::Release(savepoint(words)?),
        "SET" => set(words)?,
        "RESET" if words.accept("ALL") => Command::ResetAll,
        "RESET" => Command::Set { tag: "RESET", assignments: vec![(setting(words)?, None)], is_local: false },
        "SHOW" if words.accept("ALL") => Command::Show(None),
        "SHOW" => match setting(words) {
            Ok(name) if settings::is_setting(&name) => Command::Show(Some(name)),
            _ => return Ok(None),
        },
        "DEALLOCATE" => {
            words.accept("PREPARE");
            Command::Deallocate(name_or_all(words)?)
        }
        "CLOSE" => Command::Close(name_or_all(words)?),
        "DISCARD" => match words.expect(&["ALL", "PLANS", "SEQUENCES", "TEMP", "TEMPORARY"])? {
            "ALL" => Command::DiscardAll,
            _ => Command::Forget { tag: "DISCARD" },
        },
        "UNLISTEN" if words.next().is_some() => Command::Forget { tag: "UNLISTEN" },
        "COPY" => return Ok(CopyStatement::read(words)?.map(Command::Copy)),
        _ => return Ok(None),
    }))
}

fn end(words: &mut Words, commits: bool) -> Outcome<Command> {
    words.accept_any(&["WORK", "TRANSACTION"]);
    if !commits && words.accept("TO") {
        return savepoint(words).map(Command::RollbackTo);
    }
    Ok(Command::End { commits, chains: words.accept_any(&["AND CHAIN", "AND NO CHAIN"]) == Some("AND CHAIN") })
}

fn savepoint(words: &mut Words) -> Outcome<String> {
    words.accept("SAVEPOINT");
    words.folded_name()
}

/// A transaction's modes, as the settings that they stand for.
fn modes(words: &mut Words, prefix: &str) -> Outcome<Assignments> {
    const LEVELS: [&str; 4] = ["read committed", "read uncommitted", "repeatable read", "serializable"];
    let mut modes = Vec::new();
    while words.peek().is_some() {
        let mode = words.expect(&["ISOLATION LEVEL", "READ ONLY", "READ WRITE", "DEFERRABLE", "NOT DEFERRABLE"])?;
        let (name, value) = match mode {
            "ISOLATION LEVEL" => ("isolation", words.expect(&LEVELS)?),
            "READ ONLY" => ("read_only", "on"),
            "READ WRITE" => ("read_only", "off"),
            "DEFERRABLE" => ("deferrable", "on"),
            _ => ("deferrable", "off"),
        };
        modes.push((format!("{prefix}transaction_{name}"), Some(value.to_owned())));
        words.accept(",");
    }
    Ok(modes)
}

fn set(words: &mut Words) -> Outcome<Command> {
    let command = |assignments, is_local| Command::Set { tag: "SET", assignments, is_local };
    if words.accept("SESSION CHARACTERISTICS AS TRANSACTION") {
        return Ok(command(modes(words, "default_")?, false));
    }
    let is_local =
        !words.clone().accept("SESSION AUTHORIZATION") && words.accept_any(&["SESSION", "LOCAL"]) == Some("LOCAL");
    if words.accept("TRANSACTION") {
        return Ok(command(modes(words, "")?, true));
    }
    let name = setting(words)?;
    // `TIME ZONE` and its like go without `TO`, and a zone may be `INTERVAL '+00:00' HOUR TO MINUTE`.
    words.accept_any(&["TO", "=", "INTERVAL"]);
    let value = match words.accept("DEFAULT") || (name == "timezone" && words.accept("LOCAL")) {
        true => None,
        false => Some(words.list(",", Words::value)?.join(", ")),
    };
    words.accept("HOUR TO MINUTE");
    Ok(command(vec![(name, value)], is_local))
}

/// A setting's name, in lower case.
fn setting(words: &mut Words) -> Outcome<String> {
    const PHRASES: [(&str, &str); 5] = [
        ("TIME ZONE", "timezone"),
        ("NAMES", "client_encoding"),
        ("SCHEMA", "search_path"),
        ("SESSION AUTHORIZATION", "session_authorization"),
        ("TRANSACTION ISOLATION LEVEL", "transaction_isolation"),
    ];
    match PHRASES.iter().find(|(phrase, _)| words.accept(phrase)) {
        Some((_, name)) => Ok((*name).to_owned()),
        None => Ok(words.list(".", Words::name)?.join(".").to_lowercase()),
    }
}
