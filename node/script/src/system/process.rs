//! Waiting, the log, and the system's commands.

use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Command, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use tickwell_script_value::{Call, Error, ErrorKind, Library, Result, Value, cancel, display};

use crate::Caller;

const CHECK_PERIOD: Duration = Duration::from_millis(10);
const LOG_LEVELS: [&str; 4] = ["DEBUG", "INFO", "WARNING", "ERROR"];
const MAX_LOGGED_BYTES: usize = 16 << 10;

pub(super) fn register(library: &mut Library) {
    library.add("sleep(X)", |call| {
        let length = call.real(0).ok().and_then(|milliseconds| Duration::try_from_secs_f64(milliseconds / 1e3).ok());
        let (length, started) = (length.ok_or_else(|| call.wrong(0, "milliseconds, 0 or more"))?, Instant::now());
        while let Some(left) = length.checked_sub(started.elapsed()) {
            cancel::check()?;
            thread::sleep(left.min(CHECK_PERIOD));
        }
        Ok(Value::Nothing)
    });
    for (number, name) in LOG_LEVELS.into_iter().enumerate() {
        library.add_constant(name, number);
    }
    library.add("writeLog(X1, X...)", |call| log("INFO", call.rest(0)));
    library.add("writeLogLevel(level, X1, X...)", |call| {
        let level = call.count(0).ok().and_then(|number| LOG_LEVELS.get(number));
        log(level.ok_or_else(|| call.wrong(0, "DEBUG, INFO, WARNING or ERROR"))?, call.rest(1))
    });
    library.add("shell(cmd)", shell);
}

fn log(level: &str, values: &[Value]) -> Result<Value> {
    for value in values {
        let text = display::print(value)?;
        // As a quoted field, so that no text can pass for another line of the log.
        let text = &text[..text.floor_char_boundary(MAX_LOGGED_BYTES)];
        match level {
            "DEBUG" => tracing::debug!(text, "writeLog"),
            "INFO" => tracing::info!(text, "writeLog"),
            "WARNING" => tracing::warn!(text, "writeLog"),
            _ => tracing::error!(text, "writeLog"),
        }
    }
    Ok(Value::Nothing)
}

/// Gives the status as C's `system` does. Cancelling the script ends the command, and all that it started.
fn shell(call: &mut Call) -> Result<Value> {
    if !Caller::of(call)?.engine().config.enable_shell {
        return Err(Error::new(ErrorKind::Forbidden, "permission denied: the node runs without --enable-shell true"));
    }
    let mut command = Command::new("/bin/sh");
    command.arg("-c").arg(call.text(0)?.as_str()).env_remove("TICKWELL_ADMIN_PASSWORD");
    let mut child = command.stdin(Stdio::null()).process_group(0).spawn()?;
    loop {
        if let Some(status) = child.try_wait()? {
            return Ok(status.into_raw().into());
        }
        if let Err(error) = cancel::check() {
            // SAFETY: this takes no pointer, and the group is the child's own, whose id is not yet free for reuse.
            unsafe { libc::killpg(child.id() as libc::pid_t, libc::SIGKILL) };
            return child.wait().map_err(Error::from).and(Err(error));
        }
        thread::sleep(CHECK_PERIOD);
    }
}
