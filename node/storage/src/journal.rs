//! A value kept as numbered, create-only objects: each is a checkpoint of the whole value or an edit of the one before.
//! The catalog and every manifest are journals.
//!
//! Creating the next number is what commits a change, so two processes can never both believe that theirs was made.

use std::sync::Arc;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tickwell_model::Result;

use crate::context::Context;
use crate::envelope::{Format, from_json, to_json};
use crate::store::{Claim, missing, taken_over};

const EDITS_PER_CHECKPOINT: u64 = 16;
/// How often a starting process tries to get in between the entries of the one that it replaces.
const TAKEOVER_ATTEMPTS: usize = 8;

pub(crate) trait Journaled: Clone + Serialize + DeserializeOwned {
    type Edit: Serialize + DeserializeOwned;
    const FORMAT: Format;

    fn apply(&mut self, edit: &Self::Edit);

    /// Refuses a stored value that this release would misread.
    fn check(&self) -> Result<()> {
        Ok(())
    }
}

#[derive(Serialize, Deserialize)]
struct Entry<S, E> {
    writer: String,
    #[serde(flatten)]
    body: Body<S, E>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Body<S, E> {
    Checkpoint(S),
    Edit(E),
}

pub(crate) struct Journal<S> {
    context: Arc<Context>,
    prefix: String,
    value: S,
    /// The oldest entry that has not been deleted.
    oldest: u64,
    /// The newest entry; 0 before the first.
    number: u64,
    /// Set when the next entry must be a checkpoint: after a failed put, an edit may lie in the store unapplied.
    needs_checkpoint: bool,
}

impl<S: Journaled> Journal<S> {
    /// A journal with no entries yet.
    pub fn empty(context: &Arc<Context>, prefix: String, value: S) -> Self {
        Self { context: Arc::clone(context), prefix, value, oldest: 1, number: 0, needs_checkpoint: true }
    }

    /// Reads a journal, if it has entries. In a bucket it also adds one, which fences the last writer.
    pub fn open(context: &Arc<Context>, prefix: &str) -> Result<Option<Self>> {
        for _ in 0..TAKEOVER_ATTEMPTS {
            let Some(mut journal) = Self::load(context, prefix)? else { return Ok(None) };
            if !context.store.is_shared() || journal.try_commit(None, false)? {
                return Ok(Some(journal));
            }
        }
        Err(taken_over())
    }

    /// Reads a journal, if it has entries, and fences nobody.
    pub fn load(context: &Arc<Context>, prefix: &str) -> Result<Option<Self>> {
        let numbers = numbers(context, prefix)?;
        let (Some(&oldest), Some(&number)) = (numbers.first(), numbers.last()) else { return Ok(None) };
        let mut edits = Vec::new();
        for at in (1..=number).rev() {
            let key = entry_key(prefix, at);
            let entry = context.store.read(&key, None).and_then(|bytes| Self::decode(&bytes));
            match entry.map_err(|error| context.store.blame(&key, error))?.body {
                Body::Edit(edit) => edits.push(edit),
                Body::Checkpoint(mut value) => {
                    edits.iter().rev().for_each(|edit| value.apply(edit));
                    value.check().map_err(|error| context.store.blame(prefix, error))?;
                    let (context, prefix) = (Arc::clone(context), prefix.to_owned());
                    return Ok(Some(Self { context, prefix, value, oldest, number, needs_checkpoint: false }));
                }
            }
        }
        Err(context.store.blame(&entry_key(prefix, 0), missing()))
    }

    fn decode(object: &bytes::Bytes) -> Result<Entry<S, S::Edit>> {
        from_json(&S::FORMAT.unwrap(object)?)
    }

    pub fn value(&self) -> &S {
        &self.value
    }

    pub fn number(&self) -> u64 {
        self.number
    }

    /// Fails, naming the entry, if the journal ends before one that is known to have been written.
    pub fn check_reaches(&self, number: u64) -> Result<()> {
        if self.number < number {
            Err(self.context.store.blame(&entry_key(&self.prefix, number), missing()))
        } else {
            Ok(())
        }
    }

    /// Makes an edit durable and applies it. After an error the value is unchanged.
    pub fn commit(&mut self, edit: &S::Edit) -> Result<()> {
        self.try_commit(Some(edit), false)?.then_some(()).ok_or_else(taken_over)
    }

    /// Commits an edit that frees space, even on a full disk.
    pub fn commit_urgently(&mut self, edit: &S::Edit) -> Result<()> {
        self.try_commit(Some(edit), true)?.then_some(()).ok_or_else(taken_over)
    }

    /// Returns false if another process has written the next entry.
    fn try_commit(&mut self, edit: Option<&S::Edit>, urgent: bool) -> Result<bool> {
        self.context.check_running()?;
        let (context, mut next) = (Arc::clone(&self.context), self.value.clone());
        edit.into_iter().for_each(|edit| next.apply(edit));
        // Each turn passes one of our own failed puts, and every failure left at most one.
        loop {
            let number = self.number + 1;
            let edit =
                edit.filter(|_| !self.needs_checkpoint && (urgent || number - self.oldest < EDITS_PER_CHECKPOINT));
            let entry =
                Entry { writer: context.writer.clone(), body: edit.map_or(Body::Checkpoint(&next), Body::Edit) };
            let (key, object) = (entry_key(&self.prefix, number), S::FORMAT.wrap(&[&to_json(&entry)?, b"\n"]));
            self.needs_checkpoint = true;
            match if urgent { context.store.claim_urgently(&key, &object) } else { context.store.claim(&key, &object) }?
            {
                Claim::Lost(found) if Self::decode(&found).is_ok_and(|entry| entry.writer == context.writer) => {
                    self.number = number
                }
                Claim::Lost(_) => return Ok(false),
                // A writer that was paused can win a number whose entry has since been written and deleted.
                Claim::Won if context.store.is_shared() && numbers(&context, &self.prefix)?.last() > Some(&number) => {
                    return Ok(false);
                }
                Claim::Won => {
                    (self.value, self.number, self.needs_checkpoint) = (next, number, false);
                    if edit.is_none() {
                        self.delete_before(number);
                    }
                    return Ok(true);
                }
            }
        }
    }

    fn delete_before(&mut self, number: u64) {
        (self.oldest..number).for_each(|old| self.context.store.discard(&entry_key(&self.prefix, old)));
        self.oldest = number;
    }

    pub fn delete_all(&mut self) {
        self.delete_before(self.number + 1);
    }
}

fn entry_key(prefix: &str, number: u64) -> String {
    format!("{prefix}/{number:020}")
}

fn numbers(context: &Context, prefix: &str) -> Result<Vec<u64>> {
    let number =
        |key: &String| key.strip_prefix(prefix)?.strip_prefix('/').filter(|name| name.len() == 20)?.parse().ok();
    Ok(context.store.list(prefix)?.iter().filter_map(number).collect())
}
