use std::sync::Arc;

use parking_lot::Mutex;
use tickwell_model::{ErrorKind, MemoryBudget, MemoryUse, Reclaim, Reservation};

struct Cache(Mutex<Reservation>);

impl Reclaim for Cache {
    fn reclaim(&self, bytes: usize) {
        self.0.lock().shrink(bytes);
    }
}

#[test]
fn caches_give_way_and_queries_stop_at_their_ceiling() {
    let budget = MemoryBudget::new(1000);
    let mut cached = budget.reserve(MemoryUse::Caches);
    cached.grow(700);
    let cache = Arc::new(Cache(Mutex::new(cached)));
    budget.register(Arc::downgrade(&cache) as _);

    let mut query = budget.reserve(MemoryUse::Queries);
    query.try_grow(600).unwrap();
    assert_eq!((budget.used(MemoryUse::Caches), budget.total_used()), (400, 1000));
    assert_eq!(query.try_grow(1).unwrap_err().kind(), ErrorKind::OutOfMemory);
    drop(query);
    assert_eq!(budget.total_used(), 400);
}
