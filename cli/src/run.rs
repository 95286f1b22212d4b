//! `tickwell run`. A file is one script: it shows what it prints, and then its last value.

use std::fs::File;
use std::io::{self, IsTerminal, Read, Write};
use std::path::Path;

use tickwell_gateway::MAX_STATEMENT_BYTES;
use tickwell_model::units::format_bytes;
use tickwell_model::{Error, ErrorKind, Result};
use tickwell_runtime::mapreduce::Request;

use crate::args::RunArgs;
use crate::client::{Client, Scripts};
use crate::editor::{Dialect, Lines};
use crate::{job, terminal};

const SCRIPT: Dialect = Dialect {
    history_file: "script-history",
    is_complete: |text| !tickwell_script::is_unfinished(text),
    unfinished_hint: "  (unfinished)",
};

pub async fn run(args: RunArgs) -> Result<()> {
    let script = match args.file.as_deref() {
        Some(path) if path != Path::new("-") => Some(read(path.display().to_string(), File::open(path))?),
        None if io::stdin().is_terminal() => None,
        _ => Some(read("standard input".to_owned(), Ok(io::stdin()))?),
    };
    let is_job = args.is_job();
    let client = Client::connect_with(args.target, |config| args.script.apply(config)).await?;
    let outcome = async {
        if is_job && let Some((name, script)) = script {
            let request = Request { script, timeout: None, cache: args.cache };
            return job::run(&client, request).await.map_err(|error| error.context(name));
        }
        let scripts = Scripts::open(&client, script.is_none())?;
        let outcome = match script {
            Some((name, text)) => show(&scripts, text).await.map_err(|error| error.context(name)),
            None => shell(&client, &scripts).await,
        };
        scripts.close().await;
        outcome
    };
    let outcome = outcome.await;
    client.close(outcome).await
}

/// The source's name and its text.
fn read(name: String, source: io::Result<impl Read>) -> Result<(String, String)> {
    let mut bytes = Vec::new();
    let outcome = source.and_then(|source| source.take(MAX_STATEMENT_BYTES as u64 + 1).read_to_end(&mut bytes));
    outcome.map_err(|error| Error::from(error).context(format!("cannot read {name}")))?;
    if bytes.len() > MAX_STATEMENT_BYTES {
        let message = format!("{name} is over {}, too large for a script", format_bytes(MAX_STATEMENT_BYTES));
        return Err(Error::new(ErrorKind::TooLarge, message));
    }
    let text = str::from_utf8(&bytes).map_err(|_| Error::invalid(format!("{name} is not UTF-8; save it as UTF-8")))?;
    Ok((name, text.trim_start_matches('\u{feff}').to_owned()))
}

async fn show(scripts: &Scripts<'_>, script: String) -> Result<()> {
    let text = scripts.run(script, print).await?;
    if !text.is_empty() {
        print(text.strip_suffix('\n').unwrap_or(&text));
    }
    Ok(())
}

/// A pipe gets the text as it is, tabs and all.
fn print(line: &str) {
    match io::stdout().is_terminal() {
        true => terminal::say(line),
        false => _ = writeln!(io::stdout(), "{line}"),
    }
}

/// An error or a Ctrl-C ends the statement, never the shell.
async fn shell(client: &Client, scripts: &Scripts<'_>) -> Result<()> {
    client.check().await?;
    terminal::say(format_args!("Tickwell {}, in DolphinDB's language. Ctrl-D leaves.", env!("CARGO_PKG_VERSION")));
    let mut lines = Lines::new(SCRIPT)?;
    while let Some(text) = lines.read("> ")? {
        let outcome = match text.trim().trim_end_matches(';') {
            "" => Ok(()),
            "exit" | "quit" | "\\q" => break,
            _ => tokio::select! {
                biased;
                _ = tokio::signal::ctrl_c() => Err(Error::new(ErrorKind::Cancelled, "cancelled")),
                outcome = show(scripts, text) => outcome,
            },
        };
        outcome.unwrap_or_else(terminal::error);
    }
    Ok(())
}
