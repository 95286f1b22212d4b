//! `tickwell run job.js`. Results go to standard output; logs and progress go to standard error.

use std::io::{self, BufWriter, IsTerminal, Write};
use std::time::{Duration, Instant};

use futures::{FutureExt, StreamExt};
use tickwell_model::{Error, ErrorKind, Result};
use tickwell_runtime::mapreduce::{Event, Events, Progress, Request};

use crate::client::Client;
use crate::terminal;

const REPORT_PERIOD: Duration = Duration::from_secs(2);

pub async fn run(client: &Client, request: Request) -> Result<()> {
    let events = client.start_job(request).await?;
    tokio::select! {
        biased;
        _ = tokio::signal::ctrl_c() => Err(Error::new(ErrorKind::Cancelled, "cancelled")),
        outcome = show(events) => outcome,
    }
}

async fn show(mut events: Events) -> Result<()> {
    let (is_terminal, mut reported) = (io::stdout().is_terminal(), Instant::now());
    let mut out = BufWriter::new(io::stdout());
    loop {
        let next = match events.next().now_or_never() {
            Some(next) => next,
            None => {
                out.flush()?;
                events.next().await
            }
        };
        let text = match next.transpose()? {
            None => return Ok(out.flush()?),
            Some(Event::Lines(lines)) => {
                lines.iter().flat_map(|line| [line.strip_suffix('\n').unwrap_or(line), "\n"]).collect()
            }
            Some(Event::Text(text)) => text,
            Some(Event::Log(text)) => {
                out.flush()?;
                terminal::note(text);
                continue;
            }
            Some(Event::Progress(progress)) => {
                if progress.progress >= 1.0 || reported.elapsed() >= REPORT_PERIOD {
                    reported = Instant::now();
                    terminal::note(describe(&progress));
                }
                continue;
            }
        };
        // A pipe gets the text as it is, tabs and all.
        out.write_all(if is_terminal { terminal::printable(&text) } else { text.as_str().into() }.as_bytes())?;
    }
}

fn describe(progress: &Progress) -> String {
    let Progress { progress, num_tasks_completed: done, num_tasks_cached: cached, .. } = progress;
    format!("progress: {:.0}%, tasks done: {done}, from the cache: {cached}", (progress * 100.0).floor())
}
