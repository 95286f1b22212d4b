//! The line editor of the shells.

use std::borrow::Cow;
use std::path::PathBuf;
use std::{env, fs, mem};

use rustyline::completion::Completer;
use rustyline::error::ReadlineError;
use rustyline::highlight::Highlighter;
use rustyline::hint::{Hint, Hinter};
use rustyline::history::{FileHistory, History};
use rustyline::validate::{ValidationContext, ValidationResult, Validator};
use rustyline::{Config, Context, Editor, Helper};
use tickwell_model::{Error, ErrorKind, Result};
use tokio::signal::unix::{SignalKind, signal};

use crate::terminal;

const HISTORY_ENTRIES: usize = 1000;

/// What the editor knows of a language. With it, Enter starts a new line until the statement is complete.
#[derive(Clone, Copy)]
pub struct Dialect {
    pub history_file: &'static str,
    pub is_complete: fn(&str) -> bool,
    pub unfinished_hint: &'static str,
}

/// Reads entries, and keeps them in the history file.
pub struct Lines {
    dialect: Dialect,
    config: Config,
    history: FileHistory,
    history_path: Option<PathBuf>,
}

impl Lines {
    pub fn new(dialect: Dialect) -> Result<Self> {
        // Registered before any editor exists, so this is the handler that each of them restores.
        drop(signal(SignalKind::interrupt())?);
        let config = Config::builder().max_history_size(HISTORY_ENTRIES).map_err(editor_error)?;
        let config = config.history_ignore_space(true).build();
        let mut history = FileHistory::with_config(&config);
        let history_path = state_folder().map(|folder| folder.join(dialect.history_file));
        if let Some(path) = &history_path {
            // There is none at first. One that cannot be used is reported when it is written.
            let _ = history.load(path);
        }
        Ok(Self { dialect, config, history, history_path })
    }

    /// The next entry, or `None` at Ctrl-D. Ctrl-C gives an empty one.
    pub fn read(&mut self, prompt: &str) -> Result<Option<String>> {
        // An editor takes over SIGINT for as long as it lives, and a running statement needs that signal.
        let mut editor =
            Editor::with_history(self.config.clone(), mem::take(&mut self.history)).map_err(editor_error)?;
        editor.set_helper(Some(self.dialect));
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

fn state_folder() -> Option<PathBuf> {
    let state = env::var_os("XDG_STATE_HOME").map(PathBuf::from).filter(|path| path.is_absolute());
    Some(state.or_else(|| Some(env::home_dir()?.join(".local/state")))?.join("tickwell"))
}

fn editor_error(error: ReadlineError) -> Error {
    Error::new(ErrorKind::Io, format!("cannot read from the terminal: {error}"))
}

impl Helper for Dialect {}

impl Completer for Dialect {
    type Candidate = String;
}

impl Validator for Dialect {
    fn validate(&self, context: &mut ValidationContext<'_>) -> rustyline::Result<ValidationResult> {
        let text = context.input();
        let is_ready = text.trim().is_empty() || (self.is_complete)(text);
        Ok(if is_ready { ValidationResult::Valid(None) } else { ValidationResult::Incomplete })
    }
}

/// Says why nothing ran. Unlike a plain string, it is never inserted into the text.
pub struct Unfinished(&'static str);

impl Hint for Unfinished {
    fn display(&self) -> &str {
        self.0
    }

    fn completion(&self) -> Option<&str> {
        None
    }
}

impl Hinter for Dialect {
    type Hint = Unfinished;

    fn hint(&self, text: &str, _cursor: usize, _context: &Context<'_>) -> Option<Unfinished> {
        text.ends_with('\n').then_some(Unfinished(self.unfinished_hint))
    }
}

impl Highlighter for Dialect {
    fn highlight_hint<'h>(&self, hint: &'h str) -> Cow<'h, str> {
        format!("\x1b[2m{hint}\x1b[0m").into()
    }
}
