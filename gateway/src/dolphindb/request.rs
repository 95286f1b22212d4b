//! A request's head and text.
//!
//! ```text
//! API2 <session> <text bytes> / <flags>_1_<priority>_<parallelism>__<fetch size>__<client>_<sequence number>\n
//! connect\n[login\n<user>\n<password>\nfalse]
//! script\n<code>
//! function\n<expression>\n<count>\n1          followed by that many objects
//! variable\n<name,...>\n<count>\n1            likewise
//! ```

use std::str::FromStr;

use tickwell_model::units::format_bytes;
use tickwell_model::{Error, ErrorKind, Result};
use tickwell_script::{Task, wire};
use tokio::io::{AsyncBufReadExt, AsyncReadExt};

use super::{Input, patiently};
use crate::settings::MAX_STATEMENT_BYTES;

const MAX_HEAD_BYTES: u64 = 256;
/// Until a client has signed in.
const MAX_GUEST_TEXT_BYTES: usize = 64 << 10;
const MAX_ARGUMENTS: usize = 65_536;

const ASYNCHRONOUS: u64 = 1 << 2;
const CLEAR_MEMORY: u64 = 1 << 4;
const COMPRESS: u64 = 1 << 6;
const REVERSE_STREAMING: u64 = 1 << 17;
const NO_DECIMALS: u64 = 1 << 23;
const UNSUPPORTED_FLAGS: [(u64, &str); 3] =
    [(1 << 11, "the Python parser"), (1 << 12, "the kdb parser"), (3 << 19, "an sqlStd other than DolphinDB")];

pub(super) enum Command {
    /// With a user and a password, if the client has them.
    Connect(Option<(String, String)>),
    Script(String),
    Function {
        expression: String,
        count: usize,
    },
    Variables {
        names: Vec<String>,
        count: usize,
    },
    /// Text that cannot be used, though the end of its request is known.
    Unreadable {
        error: Error,
        count: usize,
    },
}

pub(super) struct Request {
    pub command: Command,
    head: Head,
}

struct Head {
    text_bytes: usize,
    flags: u64,
    priority: Option<i32>,
    parallelism: Option<i32>,
    fetch_size: usize,
    /// The same for each attempt at one request.
    identity: Option<String>,
}

/// After an error, the place where the next request starts is unknown.
pub(super) async fn read(input: &mut Input, is_signed_in: bool) -> Result<Request> {
    let mut line = Vec::new();
    patiently(input.take(MAX_HEAD_BYTES).read_until(b'\n', &mut line)).await?;
    let head = str::from_utf8(&line).ok().and_then(parse_head).ok_or_else(|| {
        Error::invalid("this port speaks DolphinDB's protocol, and that is not a request of it; HTTP has another port")
    })?;
    let limit = if is_signed_in { MAX_STATEMENT_BYTES } else { MAX_GUEST_TEXT_BYTES };
    if head.text_bytes > limit {
        let until = if is_signed_in { "" } else { " before a login" };
        let message = format!("a request's text may have at most {}{until}", format_bytes(limit));
        return Err(Error::new(ErrorKind::TooLarge, message));
    }
    let (mut text, mut rest) = (Vec::new(), input.take(head.text_bytes as u64));
    if !is_signed_in {
        // All of it within the time for one silence, or a stranger could hold the connection byte by byte.
        patiently(rest.read_to_end(&mut text)).await?;
    }
    while text.len() < head.text_bytes {
        if patiently(rest.read_buf(&mut text)).await? == 0 {
            return Err(Error::invalid("the request ends within its text"));
        }
    }
    Ok(Request { command: parse_command(&text)?, head })
}

fn parse_head(line: &str) -> Option<Head> {
    let words: Vec<&str> = line.strip_suffix('\n')?.split(' ').collect();
    let (["API" | "API2", session, text_bytes], rest) = words.split_first_chunk()? else { return None };
    session.parse::<u64>().ok()?;
    let fields: Vec<&str> = match rest {
        [] => Vec::new(),
        ["/", tail] => tail.split('_').collect(),
        _ => return None,
    };
    let field = |index: usize| fields.get(index).copied().filter(|field| !field.is_empty());
    let sequence_number = optional::<i64>(field(8))?.map(i64::unsigned_abs).filter(|number| *number != 0);
    Some(Head {
        text_bytes: text_bytes.parse().ok()?,
        flags: optional(field(0))?.unwrap_or(0),
        priority: optional(field(2))?,
        parallelism: optional(field(3))?,
        fetch_size: optional::<i32>(field(5))?.and_then(|rows| usize::try_from(rows).ok()).unwrap_or(0),
        identity: field(7).zip(sequence_number).map(|(client, number)| format!("{client}_{number}")),
    })
}

/// `None` for a field that is there and is no number.
fn optional<T: FromStr>(field: Option<&str>) -> Option<Option<T>> {
    field.map(str::parse).transpose().ok()
}

fn parse_command(text: &[u8]) -> Result<Command> {
    let kind = text.split(|byte| *byte == b'\n').next().unwrap_or_default();
    let rest = text.get(kind.len() + 1..).unwrap_or_default();
    let (subject, count) = match kind {
        b"connect" | b"script" => (rest, 0),
        b"function" | b"variable" => split_count(rest)?,
        _ => return Err(Error::invalid("a request must be connect, script, function or variable")),
    };
    let subject = match str::from_utf8(subject) {
        Ok(subject) => subject,
        Err(error) => {
            let error = Error::invalid(format!("the request's text is not UTF-8 from byte {}", error.valid_up_to()));
            return Ok(Command::Unreadable { error, count });
        }
    };
    Ok(match kind {
        b"connect" => Command::Connect(parse_login(subject)?),
        b"script" => Command::Script(subject.to_owned()),
        b"function" => Command::Function { expression: subject.to_owned(), count },
        _ => Command::Variables { names: subject.split(',').map(str::to_owned).collect(), count },
    })
}

/// The subject may have lines of its own, so the count is found from the end.
fn split_count(text: &[u8]) -> Result<(&[u8], usize)> {
    let mut lines = text.rsplitn(3, |byte| *byte == b'\n');
    let (byte_order, count, subject) = (lines.next(), lines.next(), lines.next());
    let count = count.and_then(|count| str::from_utf8(count).ok()?.parse().ok());
    match (subject, count, byte_order) {
        (_, Some(MAX_ARGUMENTS..), _) => {
            Err(Error::new(ErrorKind::TooLarge, format!("a request must have fewer than {MAX_ARGUMENTS} arguments")))
        }
        (Some(_), Some(1..), Some(b"0")) => Err(Error::unsupported("big-endian arguments are not supported")),
        (Some(subject), Some(count), Some(b"0" | b"1")) => Ok((subject, count)),
        _ => Err(Error::invalid("the request's text must end with a count of objects and their byte order")),
    }
}

/// Errors never quote the text.
fn parse_login(text: &str) -> Result<Option<(String, String)>> {
    if text.is_empty() {
        return Ok(None);
    }
    let pair = text.strip_prefix("login\n").and_then(|rest| rest.strip_suffix("\nfalse")?.split_once('\n'));
    let (user, password) = pair.ok_or_else(|| Error::invalid("a login needs a user and an unencrypted password"))?;
    Ok(Some((user.to_owned(), password.to_owned())))
}

impl Request {
    pub(super) fn route(&self) -> &'static str {
        match self.command {
            Command::Connect(_) => "connect",
            Command::Script(_) => "script",
            Command::Function { .. } => "function",
            Command::Variables { .. } => "variable",
            Command::Unreadable { .. } => "other",
        }
    }

    pub(super) fn argument_count(&self) -> usize {
        match self.command {
            Command::Connect(_) | Command::Script(_) => 0,
            Command::Function { count, .. } | Command::Variables { count, .. } | Command::Unreadable { count, .. } => {
                count
            }
        }
    }

    /// An asynchronous client sets its flag on `connect` too, and yet reads the answer.
    pub(super) fn wants_reply(&self) -> bool {
        self.head.flags & ASYNCHRONOUS == 0 || matches!(self.command, Command::Connect(_))
    }

    /// Whether the client asks for a stream's rows on this same connection.
    pub(super) fn subscribes(&self) -> bool {
        self.head.flags & REVERSE_STREAMING != 0
            && matches!(&self.command, Command::Function { expression, .. } if expression == "publishTable")
    }

    pub(super) fn clears_memory(&self) -> bool {
        self.head.flags & CLEAR_MEMORY != 0
    }

    pub(super) fn check_supported(&self) -> Result<()> {
        match UNSUPPORTED_FLAGS.into_iter().find(|(flag, _)| self.head.flags & flag != 0) {
            Some((_, what)) => Err(Error::unsupported(format!("{what} is not supported"))),
            None => Ok(()),
        }
    }

    pub(super) fn options(&self) -> wire::Options {
        wire::Options {
            compress: self.head.flags & COMPRESS != 0,
            decimals_as_doubles: self.head.flags & NO_DECIMALS != 0,
            block_rows: self.head.fetch_size.try_into().ok(),
        }
    }

    pub(super) fn task(&self) -> Task {
        let mut task = Task::new(self.route());
        if let Command::Script(text) | Command::Function { expression: text, .. } = &self.command {
            task.describe(text);
        }
        task.priority = self.head.priority.unwrap_or(task.priority);
        task.parallelism = self.head.parallelism.unwrap_or(task.parallelism);
        task.write_key = self.head.identity.clone();
        task
    }
}
