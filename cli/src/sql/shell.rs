//! The interactive shell. An error or a Ctrl-C ends the statement, never the shell.

use std::borrow::Cow;
use std::path::PathBuf;
use std::{env, fs, mem};

use clap::ValueEnum;
use rustyline::completion::Completer;
use rustyline::error::ReadlineError;
use rustyline::highlight::Highlighter;
use rustyline::hint::{Hint, Hinter};
use rustyline::history::{FileHistory, History};
use rustyline::validate::{ValidationContext, ValidationResult, Validator};
use rustyline::{Config, Context, Editor, Helper};
use tickwell_model::{Error, ErrorKind, Result};
use tickwell_runtime::is_complete;
use tokio::signal::unix::{SignalKind, signal};

use super::run_text;
use crate::client::Client;
use crate::output::{Format, Printer};
use crate::terminal;

const HISTORY_ENTRIES: usize = 1000;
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
    let mut lines = Lines::new()?;
    // Registered before any editor exists, so this is the handler that each of them restores.
    drop(signal(SignalKind::interrupt())?);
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

/// Reads entries, and keeps them in the history file.
struct Lines {
    config: Config,
    history: FileHistory,
    history_path: Option<PathBuf>,
}

impl Lines {
    fn new() -> Result<Self> {
        let config = Config::builder().max_history_size(HISTORY_ENTRIES).map_err(editor_error)?;
        let config = config.history_ignore_space(true).build();
        let mut history = FileHistory::with_config(&config);
        let history_path = history_path();
        if let Some(path) = &history_path {
            // There is none at first. One that cannot be used is reported when it is written.
            let _ = history.load(path);
        }
        Ok(Self { config, history, history_path })
    }

    /// The next entry, or `None` at Ctrl-D. Ctrl-C gives an empty one.
    fn read(&mut self, prompt: &str) -> Result<Option<String>> {
        // An editor takes over SIGINT for as long as it lives, and a running statement needs that signal.
        let mut editor =
            Editor::with_history(self.config.clone(), mem::take(&mut self.history)).map_err(editor_error)?;
        editor.set_helper(Some(Statements));
        let entry = editor.readline(prompt);
        self.history = mem::take(editor.history_mut());
        match entry {
            Ok(text) => {
                self.remember(&text);
                Ok(Some(text))
            }
            Err(ReadlineError::Interrupted) => Ok(Some(String::new())),
            Err(ReadlineError::Eof) => Ok(None),
            Err(error) => Err(editor_error(error)),
        }
    }

    fn remember(&mut self, text: &str) {
        let (Ok(true), Some(path)) = (self.history.add(text), &self.history_path) else { return };
        let folder = path.parent().map_or(Ok(()), fs::create_dir_all);
        if let Err(error) = folder.map_err(ReadlineError::from).and_then(|()| self.history.append(path)) {
            terminal::warning(format_args!("the history will not be kept: {}: {error}", path.display()));
            self.history_path = None;
        }
    }
}

fn history_path() -> Option<PathBuf> {
    let state = env::var_os("XDG_STATE_HOME").map(PathBuf::from).filter(|path| path.is_absolute());
    Some(state.or_else(|| Some(env::home_dir()?.join(".local/state")))?.join("tickwell/history"))
}

fn editor_error(error: ReadlineError) -> Error {
    Error::new(ErrorKind::Io, format!("cannot read from the terminal: {error}"))
}

/// Makes Enter start a new line until the statement is complete.
struct Statements;

impl Helper for Statements {}

impl Completer for Statements {
    type Candidate = String;
}

impl Validator for Statements {
    fn validate(&self, context: &mut ValidationContext<'_>) -> rustyline::Result<ValidationResult> {
        let text = context.input();
        let is_ready = text.trim().is_empty() || Entry::command(text).is_some() || is_complete(text);
        Ok(if is_ready { ValidationResult::Valid(None) } else { ValidationResult::Incomplete })
    }
}

/// Says why nothing ran. Unlike a plain string, it is never inserted into the text.
struct Unfinished;

impl Hint for Unfinished {
    fn display(&self) -> &str {
        "  (end with ;)"
    }

    fn completion(&self) -> Option<&str> {
        None
    }
}

impl Hinter for Statements {
    type Hint = Unfinished;

    fn hint(&self, text: &str, _cursor: usize, _context: &Context<'_>) -> Option<Unfinished> {
        text.ends_with('\n').then_some(Unfinished)
    }
}

impl Highlighter for Statements {
    fn highlight_hint<'h>(&self, hint: &'h str) -> Cow<'h, str> {
        format!("\x1b[2m{hint}\x1b[0m").into()
    }
}
