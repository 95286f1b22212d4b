//! What a client may ask before it has signed in. None of it reaches the parser, the decoder or a script's thread.

use tickwell_model::{Error, ErrorKind, Result};
use tickwell_script::{Session, Value};
use tokio::io::{AsyncBufReadExt, AsyncReadExt};

use super::request::{Command, Request};
use super::{Input, patiently};

const MAX_CREDENTIAL_BYTES: u64 = 4096;
const BOOL_SCALAR: u16 = 1;
const STRING_SCALAR: u16 = 18;

/// The request's answer, or `None` if it is for the session to run. An outer error leaves its arguments unread.
pub(super) async fn answer(session: &Session, request: &Request, input: &mut Input) -> Result<Option<Result<Value>>> {
    match &request.command {
        Command::Connect(None) => return Ok(Some(Ok(Value::Nothing))),
        Command::Connect(Some((user, password))) => {
            return Ok(Some(session.login(user, password, false).map(|()| Value::Nothing)));
        }
        Command::Function { expression, count: 0 } => {
            if let Some(answer) = session.introduce(expression) {
                return Ok(Some(Ok(answer)));
            }
        }
        _ => {}
    }
    if session.is_signed_in() {
        return Ok(None);
    }
    match &request.command {
        Command::Function { expression, count: count @ (2 | 3) } if expression == "login" => {
            let (user, password) = (read_text(input).await?, read_text(input).await?);
            let is_encrypted = *count == 3 && read_flag(input).await?;
            Ok(Some(session.login(&user, &password, is_encrypted).map(|()| Value::from(true))))
        }
        Command::Script(text) => {
            let (user, password) = opening_login(text).ok_or_else(unknown_caller)?;
            session.login(user, password, false).map(|()| None)
        }
        _ => Err(unknown_caller()),
    }
}

fn unknown_caller() -> Error {
    Error::new(ErrorKind::Unauthenticated, "this node requires a user name and password; log in first")
}

async fn read_text(input: &mut Input) -> Result<String> {
    let mut text = Vec::new();
    if patiently(input.read_u16_le()).await? == STRING_SCALAR {
        patiently(input.take(MAX_CREDENTIAL_BYTES).read_until(0, &mut text)).await?;
    }
    let text = text.pop().filter(|end| *end == 0).and_then(|_| String::from_utf8(text).ok());
    text.ok_or_else(|| Error::invalid("login: the user and the password must be strings"))
}

async fn read_flag(input: &mut Input) -> Result<bool> {
    if patiently(input.read_u16_le()).await? != BOOL_SCALAR {
        return Err(Error::invalid("login: the third argument must be a BOOL"));
    }
    Ok(patiently(input.read_u8()).await? != 0)
}

/// The user and the password of a script that opens with `login` and two plain literals, as many scripts do.
fn opening_login(script: &str) -> Option<(&str, &str)> {
    let (user, rest) = literal(script.trim_start().strip_prefix("login")?.trim_start().strip_prefix('(')?)?;
    let (password, rest) = literal(rest.strip_prefix(',')?)?;
    rest.starts_with(')').then_some((user, password))
}

fn literal(text: &str) -> Option<(&str, &str)> {
    let (quote, text) = text.trim_start().split_at_checked(1)?;
    let (literal, rest) = match quote {
        "`" => text.split_at(text.find(|c: char| c == ',' || c == ')' || c.is_whitespace())?),
        "\"" | "'" => text.split_once(quote)?,
        _ => return None,
    };
    Some((literal, rest.trim_start()))
}
