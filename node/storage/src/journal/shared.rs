//! A journal that many nodes follow and any may extend. Nobody is fenced: of two proposals for a number, one loses.

use bytes::Bytes;
use tickwell_model::{Error, ErrorKind, Result};

use super::{Journal, Journaled, entry_key, numbers, numbers_of};
use crate::context::{Context, unique_name};
use crate::store::Claim;

/// Entries stay for this long, so that a proposer can tell a successor of its entry from one of a deleted namesake.
const KEPT_ENTRIES: u64 = 128;
const ENTRIES_PER_PURGE: u64 = 32;

impl<S: Journaled> Journal<S> {
    /// Takes in every entry that was committed before the call, and returns whether there was any.
    pub fn refresh(&mut self) -> Result<bool> {
        let Some(last) = last_after(&self.context, &self.prefix, self.number)? else { return Ok(false) };
        let known = (self.number > 0).then_some((self.number, &self.value));
        (self.value, self.number) = (Self::read_up_to(&self.context, &self.prefix, last, known)?, last);
        Ok(true)
    }

    /// The newest stored entry; 0 before the first.
    pub fn last_number(context: &Context, prefix: &str) -> Result<u64> {
        Ok(numbers(context, prefix)?.pop().unwrap_or(0))
    }

    /// The next entry's number, and bytes that no other proposal has.
    pub fn propose(&self, edit: &S::Edit) -> Result<(u64, Bytes)> {
        let mut next = self.value.clone();
        next.apply(edit);
        let is_checkpoint = self.number.is_multiple_of(S::EDITS_PER_CHECKPOINT);
        Ok((self.number + 1, self.encode(unique_name(), &next, (!is_checkpoint).then_some(edit))?))
    }

    /// Stores a proposal, and returns whether it is the journal's entry. It may be repeated after an error.
    pub fn decide(context: &Context, prefix: &str, number: u64, proposal: &Bytes) -> Result<bool> {
        Self::decode(proposal)?;
        if let Claim::Lost(_) = context.store.claim(&entry_key(prefix, number), proposal)? {
            return Ok(false);
        }
        if last_after(context, prefix, number)?.is_some_and(|last| last - number >= KEPT_ENTRIES) {
            let message = "the change was held up for so long that it may not have been made; check, and make it again";
            return Err(Error::new(ErrorKind::TimedOut, message));
        }
        if number.is_multiple_of(ENTRIES_PER_PURGE) {
            let old =
                numbers(context, prefix).unwrap_or_default().into_iter().filter(|old| old + KEPT_ENTRIES < number);
            old.for_each(|old| context.store.discard(&entry_key(prefix, old)));
        }
        Ok(true)
    }
}

fn last_after(context: &Context, prefix: &str, number: u64) -> Result<Option<u64>> {
    Ok(numbers_of(prefix, &context.store.list_after(prefix, &entry_key(prefix, number))?).pop())
}
