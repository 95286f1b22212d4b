//! DataFusion's memory pool, drawing on the queries' part of the node's budget.
//!
//! An operator spills only when its own request is refused; none can be made to give memory back. So operators that can
//! spill are refused early, which leaves room for newcomers and for those that cannot spill, such as the merge that
//! reads the spills back.

use std::fmt;
use std::sync::Arc;

use datafusion::common::{DataFusionError, Result};
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryLimit, MemoryPool, MemoryReservation};
use parking_lot::Mutex;
use tickwell_model::units::format_bytes;
use tickwell_model::{MemoryBudget, MemoryUse, Reservation};

#[derive(Debug)]
pub(crate) struct BudgetPool {
    ceiling: usize,
    state: Mutex<State>,
}

#[derive(Debug)]
struct State {
    held: Reservation,
    /// The operators that can spill.
    spillers: usize,
}

impl BudgetPool {
    pub fn new(budget: &Arc<MemoryBudget>) -> Self {
        let state = State { held: budget.reserve(MemoryUse::Queries), spillers: 0 };
        Self { ceiling: budget.ceiling(MemoryUse::Queries), state: Mutex::new(state) }
    }

    /// Anyone may use the first third of the pool. Beyond it, an operator may only reach its share of a further quarter.
    /// The margin is wide because growing a hash table, or sorting it to spill, briefly takes twice what is counted.
    fn should_spill(&self, state: &State, holds: usize, wants: usize) -> bool {
        let share = self.ceiling / 4 / state.spillers.max(1);
        state.held.bytes().saturating_add(wants) > self.ceiling / 3 && holds > 0 && holds.saturating_add(wants) > share
    }
}

impl fmt::Display for BudgetPool {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} of {}", format_bytes(self.reserved()), format_bytes(self.ceiling))
    }
}

impl MemoryPool for BudgetPool {
    fn name(&self) -> &str {
        "budget"
    }

    fn register(&self, consumer: &MemoryConsumer) {
        self.state.lock().spillers += usize::from(consumer.can_spill());
    }

    fn unregister(&self, consumer: &MemoryConsumer) {
        self.state.lock().spillers -= usize::from(consumer.can_spill());
    }

    fn grow(&self, _: &MemoryReservation, additional: usize) {
        self.state.lock().held.grow(additional);
    }

    fn shrink(&self, _: &MemoryReservation, shrink: usize) {
        self.state.lock().held.shrink(shrink);
    }

    fn try_grow(&self, reservation: &MemoryReservation, additional: usize) -> Result<()> {
        let consumer = reservation.consumer();
        let mut state = self.state.lock();
        let refused = consumer.can_spill() && self.should_spill(&state, reservation.size(), additional);
        if !refused && state.held.try_grow(additional).is_ok() {
            return Ok(());
        }
        Err(DataFusionError::ResourcesExhausted(format!(
            "out of memory: {} needs {} more, and queries hold {} of their {}; raise --memory-limit",
            consumer.name(),
            format_bytes(additional),
            format_bytes(state.held.bytes()),
            format_bytes(self.ceiling),
        )))
    }

    fn reserved(&self) -> usize {
        self.state.lock().held.bytes()
    }

    fn memory_limit(&self) -> MemoryLimit {
        MemoryLimit::Finite(self.ceiling)
    }
}
