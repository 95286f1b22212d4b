//! Bounds on the memory and the stack that scripts use.
//!
//! Large buffers are counted in the node's budget, among its queries, and are refused before they are allocated. Small
//! objects are too many to count, so a script also fails if the whole process grows well past the limit.

use std::cell::Cell;
use std::sync::Arc;

use parking_lot::RwLock;
use tickwell_model::units::format_bytes;
use tickwell_model::{MemoryBudget, MemoryUse, Reservation};

use crate::{Error, ErrorKind, Result, invalid};

/// The most elements of a vector, since positions are INTs.
pub const MAX_LEN: usize = i32::MAX as usize;
/// How deep the functions that walk a value follow its tuples and dictionaries.
pub const MAX_DEPTH: usize = 200;
/// Smaller buffers are not counted.
const COUNTED_BYTES: usize = 64 << 10;
/// For a program that installs no budget.
const DEFAULT_CEILING_BYTES: usize = 4 << 30;
const CHECKS_PER_WATCH: u32 = 4096;
/// Asking the system for the size of the process takes as long as filling 100 KiB.
const BYTES_PER_WATCH: usize = 4 << 20;
const STACK_RESERVE_BYTES: usize = 128 << 10;
const STACK_SEGMENT_BYTES: usize = 2 << 20;

static BUDGET: RwLock<Option<Arc<MemoryBudget>>> = RwLock::new(None);

thread_local! {
    static DEPTH: Cell<usize> = const { Cell::new(0) };
    static ADMITTED: Cell<usize> = const { Cell::new(0) };
    static CHECKS: Cell<u32> = const { Cell::new(0) };
}

/// Sets the budget of all scripts in this process.
pub fn install(budget: Arc<MemoryBudget>) {
    *BUDGET.write() = Some(budget);
}

fn exhausted(what: String) -> Error {
    Error::new(ErrorKind::OutOfMemory, format!("out of memory: {what}; undef large variables or raise --memory-limit"))
}

/// Fails unless `len` elements of `width` bytes may be allocated now.
pub fn admit(len: usize, width: usize) -> Result<()> {
    let bytes = len.saturating_mul(width);
    if bytes < COUNTED_BYTES {
        return Ok(());
    }
    let free = BUDGET.read().as_ref().map_or(DEFAULT_CEILING_BYTES, |budget| {
        budget.ceiling(MemoryUse::Queries).saturating_sub(budget.used(MemoryUse::Queries))
    });
    if bytes > free {
        return Err(exhausted(format!("the script needs {} and {} is free", format_bytes(bytes), format_bytes(free))));
    }
    if len > MAX_LEN {
        return Err(Error::new(ErrorKind::TooLarge, format!("a value has at most {MAX_LEN} elements, not {len}")));
    }
    ADMITTED.set(ADMITTED.get().saturating_add(bytes));
    if ADMITTED.get() < BYTES_PER_WATCH {
        return Ok(());
    }
    // After a refusal every call looks, until there is room again.
    watch_process().map(|()| ADMITTED.set(0))
}

pub(crate) fn watch() -> Result<()> {
    CHECKS.set(CHECKS.get().wrapping_add(1));
    if CHECKS.get().is_multiple_of(CHECKS_PER_WATCH) { watch_process() } else { Ok(()) }
}

fn watch_process() -> Result<()> {
    let Some(limit) = BUDGET.read().as_ref().map(|budget| budget.limit()) else { return Ok(()) };
    // The slack is for the program itself, and for freed memory that the allocator has not yet returned.
    match resident_bytes().filter(|resident| *resident > limit + limit / 8 + (256 << 20)) {
        Some(resident) => Err(exhausted(format!("the node holds {}", format_bytes(resident)))),
        None => Ok(()),
    }
}

fn resident_bytes() -> Option<usize> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let line = status.lines().find_map(|line| line.strip_prefix("RssAnon:"))?;
    Some(line.split_whitespace().next()?.parse::<usize>().ok()? << 10)
}

/// Counts a buffer in the budget for as long as it lives.
#[derive(Debug, Default)]
pub struct Charge(Option<Box<Reservation>>);

impl Charge {
    pub fn set(&mut self, bytes: usize) {
        if self.0.is_none() && bytes >= COUNTED_BYTES {
            self.0 = BUDGET.read().as_ref().map(|budget| Box::new(budget.reserve(MemoryUse::Queries)));
        }
        if let Some(reservation) = self.0.as_mut().filter(|reservation| reservation.bytes() != bytes) {
            reservation.resize(bytes);
        }
    }
}

/// Runs one level of a recursion over nested values, and fails at [`MAX_DEPTH`].
pub fn descend<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    struct Level;
    impl Drop for Level {
        fn drop(&mut self) {
            DEPTH.set(DEPTH.get() - 1);
        }
    }
    if DEPTH.get() >= MAX_DEPTH {
        return Err(invalid!("the value is nested more than {MAX_DEPTH} deep, or contains itself"));
    }
    // A tuple that holds another twice, at each of many levels, takes for ever to walk.
    crate::cancel::check()?;
    DEPTH.set(DEPTH.get() + 1);
    let _level = Level;
    with_stack(work)
}

/// Runs `work` on a new stack segment if little of this one is left. For recursion that cannot fail, as in `Drop`.
pub fn with_stack<T>(work: impl FnOnce() -> T) -> T {
    stacker::maybe_grow(STACK_RESERVE_BYTES, STACK_SEGMENT_BYTES, work)
}
