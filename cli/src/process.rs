//! Limits and signals of the process.

use std::time::Duration;

use tickwell_model::Result;
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;

use crate::terminal;

/// What a shell reports for a process that Ctrl-C ended.
const INTERRUPTED_STATUS: i32 = 130;
/// Wrappers such as `timeout` pass one signal on twice: to the process, and to its group.
const ECHO_TIME: Duration = Duration::from_millis(200);

pub fn prepare() {
    raise_open_file_limit();
    // A write past `ulimit -f` then fails like one to a full disk, where the default would end the process.
    // SAFETY: ignoring a signal installs no handler.
    unsafe { libc::signal(libc::SIGXFSZ, libc::SIG_IGN) };
}

/// Files and connections share the limit, and its usual soft value is 1024.
fn raise_open_file_limit() {
    let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: `limit` is a valid place to write to.
    if unsafe { libc::getrlimit(libc::RLIMIT_NOFILE, &mut limit) } != 0 {
        return;
    }
    // Some systems report no hard limit and yet refuse a large one.
    let mut wanted = limit.rlim_max.min(1 << 20);
    while wanted > limit.rlim_cur {
        // SAFETY: the argument is a valid `rlimit`.
        if unsafe { libc::setrlimit(libc::RLIMIT_NOFILE, &libc::rlimit { rlim_cur: wanted, ..limit }) } == 0 {
            return;
        }
        wanted /= 2;
    }
}

/// A token that SIGTERM or Ctrl-C cancels. A Ctrl-C after that exits at once, which loses nothing acknowledged.
pub fn stop_on_signal() -> Result<CancellationToken> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let token = CancellationToken::new();
    let stop = token.clone();
    tokio::spawn(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => terminal::note("Stopping; Ctrl-C again exits at once."),
        }
        stop.cancel();
        tokio::time::sleep(ECHO_TIME).await;
        if tokio::signal::ctrl_c().await.is_ok() {
            std::process::exit(INTERRUPTED_STATUS);
        }
    });
    Ok(token)
}
