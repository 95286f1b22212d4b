//! `tickwell sql`. Statements run one at a time, so each prints its own result, and the first error ends a script.

mod shell;

use std::fs::File;
use std::io::{self, BufRead, BufReader, IsTerminal, Read};
use std::path::Path;
use std::time::Instant;

use tickwell_model::units::format_bytes;
use tickwell_model::{Error, ErrorKind, Result};
use tickwell_runtime::{is_complete, split_statements};

use crate::args::SqlArgs;
use crate::client::Client;
use crate::output::Printer;

/// Stops a data file, given by mistake, from being read whole in search of a semicolon.
const MAX_PENDING_BYTES: usize = 256 << 20;

enum Input {
    Query(String),
    Script { name: String, lines: Box<dyn BufRead> },
    Shell,
}

impl Input {
    fn open(query: Option<String>, file: Option<&Path>) -> Result<Self> {
        Ok(match (query, file) {
            (Some(query), _) => Self::Query(query),
            (None, Some(path)) if path != Path::new("-") => {
                let name = path.display().to_string();
                let file =
                    File::open(path).map_err(|error| Error::from(error).context(format!("cannot read {name}")))?;
                Self::Script { name, lines: Box::new(BufReader::new(file)) }
            }
            (None, None) if io::stdin().is_terminal() => Self::Shell,
            (None, _) => Self::Script { name: "standard input".to_owned(), lines: Box::new(io::stdin().lock()) },
        })
    }
}

pub async fn run(args: SqlArgs) -> Result<()> {
    let input = Input::open(args.query, args.file.as_deref())?;
    let mut printer = Printer::new(args.format, args.max_rows)?;
    let mut client = Client::connect(args.target).await?;
    let outcome = match input {
        Input::Query(query) => run_text(&mut client, &mut printer, &query).await,
        Input::Script { name, lines } => {
            run_script(&mut client, &mut printer, lines).await.map_err(|error| error.context(name))
        }
        Input::Shell => shell::run(&mut client, printer, args.max_rows).await,
    };
    client.close(outcome).await
}

pub async fn run_text(client: &mut Client, printer: &mut Printer, text: &str) -> Result<()> {
    for statement in split_statements(text)? {
        let started = Instant::now();
        printer.print(client.execute(&statement).await?, started).await?;
    }
    Ok(())
}

/// Runs each statement as soon as its last line is read, so a script may be larger than memory or come from a program.
async fn run_script(client: &mut Client, printer: &mut Printer, mut lines: impl BufRead) -> Result<()> {
    let mut pending = String::new();
    let (mut line_number, mut first_line) = (0, 1);
    loop {
        line_number += 1;
        let at_line = |number: usize| move |error: Error| error.context(format!("line {number}"));
        let line = read_line(&mut lines, MAX_PENDING_BYTES - pending.len()).map_err(at_line(line_number))?;
        let is_last = line.is_empty();
        let line = if line_number == 1 { line.trim_start_matches('\u{feff}') } else { &line };
        if pending.is_empty() {
            let is_blank = |part: &str| part.trim().is_empty() || part.trim_start().starts_with("--");
            if !is_last && line.split('\r').all(is_blank) {
                continue;
            }
            first_line = line_number;
        }
        pending.push_str(line);
        if is_last || (may_end_statement(line) && is_complete(&pending)) {
            run_text(client, printer, &std::mem::take(&mut pending)).await.map_err(at_line(first_line))?;
        }
        if is_last {
            return Ok(());
        }
    }
}

/// A quick look that spares a long statement from being tokenised again at each of its lines.
fn may_end_statement(line: &str) -> bool {
    line.split(';').skip(1).map(str::trim).any(|after| after.is_empty() || after.starts_with("--"))
}

/// The next line with its ending; empty at the end of the input.
fn read_line(lines: &mut impl BufRead, max_bytes: usize) -> Result<String> {
    let mut line = Vec::new();
    lines.take(max_bytes as u64 + 1).read_until(b'\n', &mut line)?;
    if line.len() > max_bytes {
        let message =
            format!("a statement is over {}; load data with `tickwell import`", format_bytes(MAX_PENDING_BYTES));
        return Err(Error::new(ErrorKind::TooLarge, message));
    }
    String::from_utf8(line).map_err(|_| Error::invalid("the text is not UTF-8; save the script as UTF-8"))
}
