//! A value kept as numbered, create-only objects: each is a checkpoint of the whole value or an edit of the one before.
//! The catalog and every manifest are journals.
//!
//! Creating the next number is what commits a change, so two processes can never both believe that theirs was made.

mod shared;

use std::sync::Arc;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tickwell_model::Result;

use crate::context::{Context, unique_name};
use crate::envelope::{Format, from_json, to_json};
use crate::store::{Claim, missing, taken_over};

/// How often a starting process tries to get in between the entries of the one that it replaces.
const TAKEOVER_ATTEMPTS: usize = 8;

pub(crate) trait Journaled: Clone + Serialize + DeserializeOwned {
    type Edit: Serialize + DeserializeOwned;
    const FORMAT: Format;
    const EDITS_PER_CHECKPOINT: u64 = 16;

    fn apply(&mut self, edit: &Self::Edit);

    /// The oldest version that can hold this value. Releases that know no other can then still read it.
    fn version(&self) -> u32 {
        Self::FORMAT.version
    }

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
    /// Tells our entries from those of a successor, which may be in this very process.
    writer: String,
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
        let (context, writer) = (Arc::clone(context), unique_name());
        Self { context, prefix, writer, value, oldest: 1, number: 0, needs_checkpoint: true }
    }

    /// Reads a journal, if it has entries. In a bucket it also adds one, which fences the last writer.
    pub fn open(context: &Arc<Context>, prefix: &str) -> Result<Option<Self>> {
        for _ in 0..TAKEOVER_ATTEMPTS {
            let loaded = Self::load(context, prefix);
            // The last writer may have just made a checkpoint, and deleted what was listed.
            let raced = loaded.is_err() && context.store.is_shared();
            let Some(mut journal) = (if raced { Self::load(context, prefix) } else { loaded })? else {
                return Ok(None);
            };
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
        let value = Self::read_up_to(context, prefix, number, None)?;
        Ok(Some(Self { oldest, number, needs_checkpoint: false, ..Self::empty(context, prefix.to_owned(), value) }))
    }

    /// The value at entry `number`, from the last checkpoint or else from the one `known` at an earlier entry.
    fn read_up_to(context: &Context, prefix: &str, number: u64, known: Option<(u64, &S)>) -> Result<S> {
        let (mut edits, mut at) = (Vec::new(), number);
        let mut value = loop {
            if let Some((_, value)) = known.filter(|(known, _)| *known == at) {
                break value.clone();
            }
            let key = entry_key(prefix, at);
            let object = if at == 0 { Err(missing()) } else { context.store.read(&key, None) };
            match object.and_then(|bytes| Self::decode(&bytes)).map_err(|error| context.store.blame(&key, error))?.body
            {
                Body::Edit(edit) => edits.push(edit),
                Body::Checkpoint(value) => break value,
            }
            at -= 1;
        };
        edits.iter().rev().for_each(|edit| value.apply(edit));
        value.check().map_err(|error| context.store.blame(prefix, error))?;
        Ok(value)
    }

    /// The entry that leads to `next`: the edit if there is one, and otherwise a checkpoint.
    fn encode(&self, writer: String, next: &S, edit: Option<&S::Edit>) -> Result<bytes::Bytes> {
        let (body, version) = match edit {
            Some(edit) => (Body::Edit(edit), next.version().max(self.value.version())),
            None => (Body::Checkpoint(next), next.version()),
        };
        Ok(Format { version, ..S::FORMAT }.wrap(&[&to_json(&Entry { writer, body })?, b"\n"]))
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
                edit.filter(|_| !self.needs_checkpoint && (urgent || number - self.oldest < S::EDITS_PER_CHECKPOINT));
            let object = self.encode(self.writer.clone(), &next, edit)?;
            let key = entry_key(&self.prefix, number);
            self.needs_checkpoint = true;
            match if urgent { context.store.claim_urgently(&key, &object) } else { context.store.claim(&key, &object) }?
            {
                Claim::Lost(found) if Self::decode(&found).is_ok_and(|entry| entry.writer == self.writer) => {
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
    Ok(numbers_of(prefix, &context.store.list(prefix)?))
}

fn numbers_of(prefix: &str, keys: &[String]) -> Vec<u64> {
    let number =
        |key: &String| key.strip_prefix(prefix)?.strip_prefix('/').filter(|name| name.len() == 20)?.parse().ok();
    keys.iter().filter_map(number).collect()
}
