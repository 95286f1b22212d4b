//! A runtime's memory, held to the job's limit and counted in the node's budget.

use std::cell::OnceCell;
use std::ptr::null_mut;
use std::rc::Rc;

use rquickjs::allocator::{Allocator, RustAllocator};
use tickwell_model::units::format_bytes;
use tickwell_model::{Error, ErrorKind, MemoryUse, Reservation, Result};

use crate::EngineConfig;
use crate::stop::Stop;

/// The budget is asked for this much at a time. The first step holds an idle runtime, which so cannot fail half built.
const STEP_BYTES: usize = 1 << 20;
/// A stopped job gets no block this large. QuickJS asks whether to stop only every 10,000 steps, and a step that needs
/// such a block is a slow one.
const LARGE_BYTES: usize = 1 << 20;
/// QuickJS crashes if some of its small allocations fail, as in its compiler and in `bind`. So code that passes its limit
/// is interrupted, and until then may take this much more in small blocks.
const OVERDRAFT_BYTES: usize = 32 << 20;

/// Set once the code has asked for more memory than it may have.
pub(super) type Refusal = OnceCell<Error>;

pub(super) struct Heap {
    used: usize,
    limit: usize,
    held: Reservation,
    refusal: Rc<Refusal>,
    stop: Stop,
}

impl Heap {
    pub fn new(config: &EngineConfig, stop: &Stop) -> Result<(Self, Rc<Refusal>)> {
        let (mut held, refusal) = (config.memory.reserve(MemoryUse::Queries), Rc::default());
        held.try_grow(STEP_BYTES)?;
        let (limit, stop) = (config.limits.memory_bytes, stop.clone());
        Ok((Self { used: 0, limit, held, refusal: Rc::clone(&refusal), stop }, refusal))
    }

    /// Whether `more` bytes may be allocated.
    fn admits(&mut self, more: usize) -> bool {
        if more >= LARGE_BYTES && self.stop.check().is_err() {
            return false;
        }
        let wanted = self.used.saturating_add(more);
        if wanted <= self.held.bytes() {
            return true;
        }
        if self.refusal.get().is_none()
            && let Err(error) = self.grow_to(wanted)
        {
            _ = self.refusal.set(error);
        }
        wanted <= self.held.bytes() + if more < LARGE_BYTES { OVERDRAFT_BYTES } else { 0 }
    }

    fn grow_to(&mut self, wanted: usize) -> Result<()> {
        if wanted > self.limit {
            let message = format!("out of memory: a script may hold {} (--job-memory-limit)", format_bytes(self.limit));
            return Err(Error::new(ErrorKind::TooLarge, message));
        }
        self.held.try_grow((wanted - self.held.bytes()).next_multiple_of(STEP_BYTES))
    }

    /// Counts a block that [`RustAllocator`] has just returned.
    fn counted(&mut self, block: *mut u8) -> *mut u8 {
        if !block.is_null() {
            // SAFETY: the block is that allocator's.
            self.used += unsafe { RustAllocator::usable_size(block) };
        }
        block
    }

    fn release(&mut self, bytes: usize) {
        self.used -= bytes;
        if self.held.bytes() > self.used + 4 * STEP_BYTES {
            self.held.resize(self.used + STEP_BYTES);
        }
    }
}

// SAFETY: every block comes from `RustAllocator`, and goes back to it.
unsafe impl Allocator for Heap {
    fn alloc(&mut self, size: usize) -> *mut u8 {
        if self.admits(size) { self.counted(RustAllocator.alloc(size)) } else { null_mut() }
    }

    fn calloc(&mut self, count: usize, size: usize) -> *mut u8 {
        if self.admits(count.saturating_mul(size)) {
            self.counted(RustAllocator.calloc(count, size))
        } else {
            null_mut()
        }
    }

    unsafe fn dealloc(&mut self, block: *mut u8) {
        // SAFETY: the caller passes a live block of this allocator.
        unsafe {
            self.release(Self::usable_size(block));
            RustAllocator.dealloc(block);
        }
    }

    unsafe fn realloc(&mut self, block: *mut u8, size: usize) -> *mut u8 {
        if block.is_null() {
            return self.alloc(size);
        }
        // SAFETY: the caller passes a live block of this allocator.
        let before = unsafe { Self::usable_size(block) };
        if !self.admits(size.saturating_sub(before)) {
            return null_mut();
        }
        // SAFETY: as above. If this fails, the block stays as it was.
        let moved = self.counted(unsafe { RustAllocator.realloc(block, size) });
        self.release(if moved.is_null() { 0 } else { before });
        moved
    }

    unsafe fn usable_size(block: *mut u8) -> usize {
        // SAFETY: the caller passes a live block of this allocator.
        unsafe { RustAllocator::usable_size(block) }
    }
}
