//! The interactive shell. An error or a Ctrl-C ends the statement, never the shell.

use std::borrow::Cow;

use clap::ValueEnum;
use tickwell_model::{Error, ErrorKind, Result};
use tickwell_runtime::is_complete;

use super::run_text;
use crate::client::Client;
use crate::editor::{Dialect, Lines};
use crate::output::{Format, Printer};
use crate::terminal;

const SQL: Dialect = Dialect {
    history_file: "history",
    is_complete: |text| Entry::command(text).is_some() || is_complete(text),
    unfinished_hint: "  (end with ;)",
};
const HELP: &str = "\
End a statement with a semicolon; it may span lines. Ctrl-C cancels it, and Ctrl-R searches the history.
  \\d            list the tables
  \\d TABLE      list a table's columns
  \\format NAME  print rows as table, csv, json or jsonl
  \\?            show this help
  \\q            leave, as do exit, quit and Ctrl-D";

enum Entry<'a> {
    Sql(Cow<'a, str>),
    Format(&'a str),
    Help,
    Quit,
    Unknown(&'a str),
}

impl<'a> Entry<'a> {
    /// The shell's own command that `text` is, if any.
    fn command(text: &'a str) -> Option<Self> {
        let text = text.trim().trim_end_matches(';');
        let (word, argument) = text.split_once(char::is_whitespace).unwrap_or((text, ""));
        Some(match (word.to_ascii_lowercase().as_str(), argument.trim()) {
            ("\\q" | "exit" | "quit", "") => Self::Quit,
            ("\\?" | "help", "") => Self::Help,
            ("\\d", "") => Self::Sql("SHOW TABLES".into()),
            ("\\d", table) => Self::Sql(format!("DESCRIBE {table}").into()),
            ("\\format", name) => Self::Format(name),
            _ if word.starts_with('\\') => Self::Unknown(text),
            _ => return None,
        })
    }
}

pub async fn run(client: &mut Client, mut printer: Printer, max_rows: Option<usize>) -> Result<()> {
    client.check().await?;
    terminal::say(format_args!("Tickwell {}. End statements with ; and type \\? for help.", env!("CARGO_PKG_VERSION")));
    let mut lines = Lines::new(SQL)?;
    while let Some(text) = lines.read(&format!("{}> ", terminal::printable(client.database())))? {
        let outcome = match Entry::command(&text).unwrap_or(Entry::Sql(Cow::Borrowed(&text))) {
            Entry::Quit => break,
            Entry::Help => {
                terminal::say(HELP);
                Ok(())
            }
            Entry::Format(name) => Format::from_str(name, true)
                .map_err(|_| Error::invalid("the formats are table, csv, json and jsonl"))
                .and_then(|format| Printer::new(format, max_rows))
                .map(|changed| printer = changed),
            Entry::Unknown(command) => Err(Error::invalid(format!("'{command}' is not a command; \\? lists them"))),
            Entry::Sql(sql) => tokio::select! {
                biased;
                _ = tokio::signal::ctrl_c() => Err(Error::new(ErrorKind::Cancelled, "cancelled")),
                outcome = run_text(client, &mut printer, &sql) => outcome,
            },
        };
        outcome.unwrap_or_else(terminal::error);
    }
    Ok(())
}
