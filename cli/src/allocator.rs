//! Settings of mimalloc.

use std::ffi::{c_int, c_long};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// From this limit up, the freed memory that the allocator keeps for a second is a small part of the whole.
const AMPLE_LIMIT_BYTES: usize = 1 << 30;
const SHORT_PURGE_DELAY_MS: c_long = 10;
/// `mi_option_purge_delay` in mimalloc.h, for which the Rust bindings have no name.
const PURGE_DELAY_OPTION: c_int = 15;

unsafe extern "C" {
    /// Has no effect on an option that a `MIMALLOC_*` variable set.
    fn mi_option_set_default(option: c_int, value: c_long);
}

/// With huge pages, the benchmark's peak memory is a third higher and its cold queries take twice as long, since whole
/// pages are cleared for each buffer. Warm scans are no faster.
pub fn avoid_huge_pages() {
    // SAFETY: this sets a flag of the process, and takes no pointer.
    #[cfg(target_os = "linux")]
    unsafe {
        libc::prctl(libc::PR_SET_THP_DISABLE, 1 as c_long, 0 as c_long, 0 as c_long, 0 as c_long);
    }
}

/// Under a small memory limit, gives up some speed to stay close to it.
pub fn fit_to(memory_limit: usize) {
    if memory_limit < AMPLE_LIMIT_BYTES {
        // SAFETY: this stores one word, and the allocator works with either the old value or the new.
        unsafe { mi_option_set_default(PURGE_DELAY_OPTION, SHORT_PURGE_DELAY_MS) };
    }
}
