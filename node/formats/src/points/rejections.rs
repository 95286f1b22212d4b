//! What of a request was not stored: how much, and why for the first of it. Rows that share an origin count as one.

use hashbrown::HashSet;

const KEPT: usize = 100;
const DESCRIBED: usize = 10;

#[derive(Clone, Debug, Default)]
pub struct Rejections {
    origins: HashSet<u64>,
    /// How many more there are, which cannot come again.
    settled: u64,
    first: Vec<(u64, String)>,
}

impl Rejections {
    pub fn count(&self) -> u64 {
        self.settled + self.origins.len() as u64
    }

    /// The lowest origins, in order, each with its cause.
    pub fn first(&self) -> &[(u64, String)] {
        &self.first
    }

    /// As "line 3: why; line 7: why; and 12 more", if `noun` is "line".
    pub fn describe(&self, noun: &str) -> Option<String> {
        let described = self.first.iter().take(DESCRIBED).map(|(origin, why)| format!("{noun} {origin}: {why}"));
        let more = self.count().checked_sub(DESCRIBED as u64).filter(|more| *more > 0);
        let parts: Vec<_> = described.chain(more.map(|more| format!("and {more} more"))).collect();
        (!parts.is_empty()).then(|| parts.join("; "))
    }

    pub fn merge(&mut self, other: Self) {
        self.settled += other.settled;
        self.origins.extend(other.origins);
        other.first.into_iter().for_each(|(origin, why)| self.keep(origin, || why));
    }

    /// Keeps only the count of the origins so far, so that a request of any length needs bounded memory.
    pub fn settle(&mut self) {
        self.settled += std::mem::take(&mut self.origins).len() as u64;
    }

    pub fn name_table(&mut self, table: &str) {
        self.first.iter_mut().for_each(|(_, why)| *why = format!("table '{table}': {why}"));
    }

    pub(super) fn add(&mut self, origin: u64, why: impl FnOnce() -> String) {
        self.origins.insert(origin);
        self.keep(origin, why);
    }

    pub(super) fn bytes(&self) -> usize {
        self.origins.allocation_size()
    }

    fn keep(&mut self, origin: u64, why: impl FnOnce() -> String) {
        if let Err(place @ ..KEPT) = self.first.binary_search_by_key(&origin, |(kept, _)| *kept) {
            self.first.insert(place, (origin, why()));
            self.first.truncate(KEPT);
        }
    }
}
