//! The clock of leases, and the threads that keep to it.

use std::time::Duration;

use parking_lot::{Condvar, Mutex};

#[cfg(target_os = "linux")]
const CLOCK: libc::clockid_t = libc::CLOCK_BOOTTIME;
#[cfg(not(target_os = "linux"))]
const CLOCK: libc::clockid_t = libc::CLOCK_MONOTONIC;

/// Unlike `Instant`, it runs on while the machine is suspended. Nobody can set it.
pub(crate) fn now() -> Duration {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: `time` is a valid place for the result, and the clock exists on this system.
    unsafe { libc::clock_gettime(CLOCK, &mut time) };
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}

/// Ends a thread's sleep, or its next one.
#[derive(Default)]
pub(crate) struct Alarm {
    rung: Mutex<bool>,
    changed: Condvar,
}

impl Alarm {
    pub fn ring(&self) {
        *self.rung.lock() = true;
        self.changed.notify_all();
    }

    pub fn sleep(&self, longest: Duration) {
        let mut rung = self.rung.lock();
        self.changed.wait_while_for(&mut rung, |rung| !*rung, longest);
        *rung = false;
    }
}

/// Logs a repeated step's failures now and then, rather than every time.
pub(crate) struct Complaints {
    step: &'static str,
    last: Option<Duration>,
}

impl Complaints {
    const INTERVAL: Duration = Duration::from_secs(30);

    pub fn new(step: &'static str) -> Self {
        Self { step, last: None }
    }

    pub fn note<T>(&mut self, outcome: &tickwell_model::Result<T>) {
        match outcome {
            Err(error) if self.last.is_none_or(|last| now() - last > Self::INTERVAL) => {
                tracing::warn!("cannot {}: {error}", self.step);
                self.last = Some(now());
            }
            Ok(_) if self.last.take().is_some() => tracing::info!("can {} again", self.step),
            _ => {}
        }
    }
}
