//! One request to a session, and where its printing goes.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tickwell_model::units::format_bytes;

const MAX_DESCRIPTION_BYTES: usize = 1024;
const MAX_TRANSCRIPT_BYTES: usize = 16 << 20;

/// Takes each line that a script prints. It may block, and is called on the script's threads.
pub type Printer = Arc<dyn Fn(&str) + Send + Sync>;

pub struct Task {
    pub(crate) kind: &'static str,
    description: String,
    /// It can only shorten the node's limit.
    pub timeout: Option<Duration>,
    /// The same for each attempt at one request, whose writes to stored tables are then applied once.
    pub write_key: Option<String>,
    pub printer: Option<Printer>,
    /// These two are only shown by `getConsoleJobs`.
    pub priority: i32,
    pub parallelism: i32,
}

impl Task {
    pub fn new(kind: &'static str) -> Self {
        let description = String::new();
        Self { kind, description, timeout: None, write_key: None, printer: None, priority: 4, parallelism: 2 }
    }

    /// Keeps the start of the script's text.
    pub fn describe(&mut self, text: &str) {
        self.description = text[..text.floor_char_boundary(MAX_DESCRIPTION_BYTES)].to_owned();
    }

    pub fn description(&self) -> &str {
        &self.description
    }
}

impl From<&'static str> for Task {
    fn from(kind: &'static str) -> Self {
        Self::new(kind)
    }
}

/// Printed lines, gathered up to a bound. A last line says so if there were more.
#[derive(Clone)]
pub struct Transcript {
    text: Arc<Mutex<String>>,
    limit: usize,
}

impl Default for Transcript {
    fn default() -> Self {
        Self::of_at_most(MAX_TRANSCRIPT_BYTES)
    }
}

impl Transcript {
    pub(crate) fn of_at_most(limit: usize) -> Self {
        Self { text: Arc::default(), limit }
    }

    pub(crate) fn add(&self, line: &str) {
        let mut text = self.text.lock();
        let Some(room) = self.limit.checked_sub(text.len()) else { return };
        text.push_str(&line[..line.floor_char_boundary(room)]);
        if line.len() >= room {
            text.push_str(&format!("\n... (what was printed after {} is left out)", format_bytes(self.limit)));
        }
        text.push('\n');
    }

    pub fn printer(&self) -> Printer {
        let transcript = self.clone();
        Arc::new(move |line| transcript.add(line))
    }

    pub fn text(&self) -> String {
        self.text.lock().clone()
    }
}
