//! The log's objects: a chain without gaps, extended only by create-only puts.
//!
//! A new owner seals the last epoch in its next slot, so a former owner's next put fails, however long it was paused.
//! Seals are never deleted, and neither is the newest object.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use tickwell_model::{Error, ErrorKind, Result};

use super::Tables;
use super::format::{Content, Encoded, Header, Mark, PREFIX, Position};
use crate::context::Context;
use crate::envelope::corrupt;
use crate::store::{Claim, missing, taken_over};

const TAKEOVER_ATTEMPTS: usize = 64;

pub(crate) struct Chain {
    context: Arc<Context>,
    next: Position,
    floor: u64,
    /// The objects other than seals, with their sizes.
    objects: VecDeque<(Position, usize)>,
    /// Every object found at the start, until it is replayed.
    found: Vec<Position>,
    owned: bool,
    last_mark: Mark,
}

impl Chain {
    /// Finds the log's end. A bucket's log is taken over at once; a folder is locked, so its log is sealed only for the
    /// first write, and a node can start on a full disk.
    pub fn open(context: &Arc<Context>) -> Result<Self> {
        for _ in 0..TAKEOVER_ATTEMPTS {
            let mut chain = Self::find_end(context)?;
            if !context.store.is_shared() || chain.seal()? {
                return Ok(chain);
            }
        }
        Err(Error::new(
            ErrorKind::Unavailable,
            "another Tickwell process keeps writing to this object store; stop it first",
        ))
    }

    fn find_end(context: &Arc<Context>) -> Result<Self> {
        let found = positions(context)?;
        let (mut next, mut floor) = (Position { epoch: 0, slot: 1 }, 1);
        if let Some(&last) = found.last() {
            let (header, ..) = read(context, last)?;
            (next, floor) = (last.after(&header.content), header.floor);
        }
        let (objects, last_mark) = Default::default();
        Ok(Self { context: Arc::clone(context), next, floor, objects, found, owned: false, last_mark })
    }

    /// Whether any record or mark has ever been written.
    pub fn has_history(&self) -> bool {
        self.next.slot > 1
    }

    /// Fails, naming the object, if the log ends before a record that is known to have been in it.
    pub fn check_reaches(&self, seq: u64) -> Result<()> {
        if seq < self.next.slot {
            Ok(())
        } else {
            Err(self.context.store.blame(&Position { slot: seq, ..self.next }.key(), missing()))
        }
    }

    /// Returns false if another process got in first.
    fn seal(&mut self) -> Result<bool> {
        let at = self.next;
        let seal = self.header(Content::Seal).encode(&[])?;
        if matches!(self.context.store.claim(&at.key(), &seal)?, Claim::Lost(found) if found != seal) {
            return Ok(false);
        }
        // Had this process been paused, the slot may have been written and trimmed since. Then the seal ends nothing.
        if self.context.store.is_shared() && positions(&self.context)?.last() > Some(&at) {
            return Ok(false);
        }
        (self.next, self.owned) = (at.after(&Content::Seal), true);
        Ok(true)
    }

    /// Applies every record from the floor on, and returns the last mark.
    pub fn replay(&mut self, tables: &dyn Tables) -> Result<Mark> {
        let (found, context) = (std::mem::take(&mut self.found), Arc::clone(&self.context));
        let store = &context.store;
        let mut expected = self.floor;
        for (place, &at) in found.iter().enumerate() {
            if at.slot < self.floor {
                // The last object of an epoch is its seal; any other is left over from a trim.
                if found.get(place + 1).is_some_and(|next| next.epoch == at.epoch) {
                    self.objects.push_back((at, 0));
                }
                continue;
            }
            if at.slot != expected {
                let epoch = found[..place]
                    .last()
                    .filter(|before| before.slot >= self.floor)
                    .map_or(at.epoch, |before| before.epoch);
                return Err(store.blame(&Position { epoch, slot: expected }.key(), missing()));
            }
            let (header, payload, bytes) = read(&self.context, at)?;
            expected =
                self.adopt(at, header, payload, bytes, tables).map_err(|error| store.blame(&at.key(), error))?.slot;
        }
        Ok(self.last_mark.clone())
    }

    /// Takes in an object that is stored but not applied, and returns the position after it.
    fn adopt(
        &mut self,
        at: Position,
        header: Header,
        mut payload: Bytes,
        bytes: usize,
        tables: &dyn Tables,
    ) -> Result<Position> {
        let after = at.after(&header.content);
        match header.content {
            Content::Seal => return Ok(after),
            Content::Mark(mark) => self.last_mark = mark,
            Content::Records(records) => {
                for (record, seq) in records.into_iter().zip(at.slot..) {
                    tables.apply(seq, record.decode(&self.context, &mut payload)?);
                }
            }
        }
        self.objects.push_back((at, bytes));
        Ok(after)
    }

    fn header(&self, content: Content) -> Header {
        Header { writer: self.context.writer.clone(), slot: self.next.slot, floor: self.floor, content }
    }

    /// Makes records durable, and returns the first one's sequence number.
    pub fn append(&mut self, records: &[&Encoded], tables: &dyn Tables) -> Result<u64> {
        let payloads: Vec<&[u8]> = records.iter().map(|record| &record.payload[..]).collect();
        let describe =
            |chain: &Self| chain.header(Content::Records(records.iter().map(|record| record.header.clone()).collect()));
        Ok(self.put(describe, &payloads, tables)?.slot)
    }

    fn put(&mut self, describe: impl Fn(&Self) -> Header, payloads: &[&[u8]], tables: &dyn Tables) -> Result<Header> {
        self.context.check_running()?;
        if !self.owned && !self.seal()? {
            return Err(taken_over());
        }
        loop {
            let (at, header) = (self.next, describe(self));
            let object = header.encode(payloads)?;
            let Claim::Lost(found) = self.context.store.claim(&at.key(), &object)? else {
                self.objects.push_back((at, object.len()));
                self.next = at.after(&header.content);
                self.context.counters.log_commits.fetch_add(1, Relaxed);
                self.context.counters.log_bytes.fetch_add(object.len() as u64, Relaxed);
                return Ok(header);
            };
            // Our own put, reported as failed, may have arrived after all. Recovery would apply it, so we must.
            let (theirs, payload) =
                Header::decode(&found).map_err(|error| self.context.store.blame(&at.key(), error))?;
            if theirs.writer != self.context.writer {
                return Err(taken_over());
            }
            self.next = self.adopt(at, theirs, payload, found.len(), tables)?;
        }
    }

    /// Deletes the objects whose records are all in files.
    pub fn trim(&mut self, tables: &dyn Tables) -> Result<()> {
        let floor = self.highest_floor(tables);
        let needless = self.objects.iter().take_while(|(at, _)| at.slot < floor).count();
        // A lone mark is as short as a log gets.
        if tables.mark() == self.last_mark && (needless == 0 || self.objects.len() == 1) {
            return Ok(());
        }
        self.put_mark(tables)
    }

    fn highest_floor(&self, tables: &dyn Tables) -> u64 {
        match tables.oldest_unflushed() {
            Some(seq) => self.objects.iter().map(|(at, _)| at.slot).rfind(|slot| *slot <= seq).unwrap_or(self.floor),
            None => self.next.slot,
        }
    }

    /// Adds a mark, and deletes the objects that it makes needless.
    pub fn put_mark(&mut self, tables: &dyn Tables) -> Result<()> {
        let mark = tables.mark();
        let describe =
            |chain: &Self| Header { floor: chain.highest_floor(tables), ..chain.header(Content::Mark(mark.clone())) };
        let header = self.put(describe, &[], tables)?;
        (self.floor, self.last_mark) = (header.floor, mark);
        while let Some((at, _)) = self.objects.pop_front_if(|(at, _)| at.slot < header.floor) {
            self.context.store.discard(&at.key());
        }
        Ok(())
    }

    /// The objects and bytes that recovery would read.
    pub fn size(&self) -> (usize, usize) {
        (self.objects.len(), self.objects.iter().map(|(_, bytes)| bytes).sum())
    }
}

fn positions(context: &Context) -> Result<Vec<Position>> {
    Ok(context.store.list(PREFIX)?.iter().filter_map(|key| Position::parse(key)).collect())
}

/// An object's header, payload and size.
fn read(context: &Context, at: Position) -> Result<(Header, Bytes, usize)> {
    let decoded = context.store.read(&at.key(), None).and_then(|object| match Header::decode(&object)? {
        (header, payload) if header.slot == at.slot => Ok((header, payload, object.len())),
        (header, _) => Err(corrupt(format_args!("it belongs in slot {}", header.slot))),
    });
    decoded.map_err(|error| context.store.blame(&at.key(), error))
}
