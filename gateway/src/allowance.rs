//! The memory that one request may take while it is unpacked, or while its reply is put together.

use tickwell_model::units::format_bytes;
use tickwell_model::{Error, ErrorKind, MemoryUse, Reservation, Result};
use tickwell_runtime::Node;

const MAX_BYTES: usize = 1 << 30;
/// The budget is shared by all cores, so it is not asked for each row.
const STEP_BYTES: usize = 256 << 10;

/// A request that can never fit is too large, and one that does not fit now is out of memory. So senders retry only
/// where that can help.
pub(crate) struct Allowance {
    reservation: Reservation,
    taken: usize,
    max_bytes: usize,
    remedy: &'static str,
}

impl Allowance {
    /// Writes count among the queries too, until they reach storage: what memtables hold is freed only for a writer
    /// that waits there.
    pub(crate) fn new(node: &Node, remedy: &'static str) -> Self {
        let max_bytes = MAX_BYTES.min(node.memory().ceiling(MemoryUse::Queries) / 2);
        Self { reservation: node.memory().reserve(MemoryUse::Queries), taken: 0, max_bytes, remedy }
    }

    pub(crate) fn for_write(node: &Node) -> Self {
        Self::new(node, "send smaller batches")
    }

    pub(crate) fn take(&mut self, bytes: usize) -> Result<()> {
        self.taken = self.taken.saturating_add(bytes);
        if self.taken > self.max_bytes {
            let (limit, remedy) = (format_bytes(self.max_bytes), self.remedy);
            let message = format!("the request needs more than the {limit} of memory that one may have; {remedy}");
            return Err(Error::new(ErrorKind::TooLarge, message));
        }
        match self.taken.saturating_sub(self.reservation.bytes()) {
            0 => Ok(()),
            lacking => self.reservation.try_grow(lacking.max(STEP_BYTES)),
        }
    }
}
