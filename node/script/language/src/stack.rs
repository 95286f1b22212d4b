//! Bounds on recursion, and room on the stack for what they allow.

/// How deeply brackets and blocks may nest.
pub const MAX_NESTING: usize = 400;
/// How tall the tree of one expression may be. A sum of n terms is n tall.
pub const MAX_HEIGHT: usize = 1500;
/// How many calls of user functions may be under way at once.
pub const MAX_CALLS: usize = 2000;
/// How many expressions, statements and calls may be under way at once, in all those calls.
pub const MAX_DEPTH: usize = 30_000;

/// Enough for a built-in function, or to copy or drop a tree of `MAX_HEIGHT`.
const RESERVE_BYTES: usize = if cfg!(debug_assertions) { 3 << 20 } else { 1 << 20 };
const SEGMENT_BYTES: usize = 16 << 20;

/// Runs one step of a recursion, on a new piece of stack if this one is nearly used up.
#[inline]
pub fn deeper<T>(step: impl FnOnce() -> T) -> T {
    stacker::maybe_grow(RESERVE_BYTES, SEGMENT_BYTES, step)
}
