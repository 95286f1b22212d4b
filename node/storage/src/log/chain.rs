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
use super::format::{Content, Header, Mark, Position, Record, prefix};
use crate::context::{Context, stopped, unique_name};
use crate::envelope::corrupt;
use crate::parallel;
use crate::store::{Claim, missing, taken_over};

const TAKEOVER_ATTEMPTS: usize = 64;

pub(crate) struct Chain {
    context: Arc<Context>,
    /// Tells our objects from those of a successor, which may be in this very process.
    writer: String,
    next: Position,
    floor: u64,
    /// The objects other than seals, with their sizes.
    objects: VecDeque<(Position, usize)>,
    /// Every object found at the start, until it is replayed.
    found: Vec<Position>,
    owned: bool,
    /// Until then the tables lack records, and a mark would call those flushed.
    replayed: bool,
    /// Set while the next slot may hold a put of ours that was reported as failed.
    unsure: bool,
    last_mark: Mark,
}

impl Chain {
    /// Finds the log's end. A bucket's log is taken over at once; a folder is locked, so its log is sealed only for the
    /// first write, and a node can start on a full disk.
    pub fn open(context: &Arc<Context>, group: u32) -> Result<Self> {
        for _ in 0..TAKEOVER_ATTEMPTS {
            let found = positions(context, group)?;
            let last = found.last().copied();
            let mut chain = match Self::at_end(context, group, found) {
                // The last owner has gone on, and trimmed what was listed.
                Err(_) if context.store.is_shared() && positions(context, group)?.last() > last.as_ref() => continue,
                chain => chain?,
            };
            if !context.store.is_shared() || chain.seal()? {
                return Ok(chain);
            }
        }
        Err(Error::new(
            ErrorKind::Unavailable,
            "another Tickwell process keeps writing to this object store; stop it first",
        ))
    }

    fn at_end(context: &Arc<Context>, group: u32, found: Vec<Position>) -> Result<Self> {
        let (mut next, mut floor) = (Position { group, epoch: 0, slot: 1 }, 1);
        if let Some(&last) = found.last() {
            let (header, ..) = read(context, last)?;
            (next, floor) = (last.after(&header.content), header.floor);
        }
        let (objects, last_mark) = Default::default();
        let (context, writer) = (Arc::clone(context), unique_name());
        Ok(Self {
            context,
            writer,
            next,
            floor,
            objects,
            found,
            owned: false,
            replayed: false,
            unsure: false,
            last_mark,
        })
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

    /// Whether the log goes on beyond the next slot, which only a successor's objects can.
    pub fn is_overtaken(&self) -> Result<bool> {
        let later = self.context.store.list_after(&prefix(self.next.group), &self.next.key())?;
        Ok(later.iter().any(|key| Position::parse(self.next.group, key).is_some()))
    }

    /// Returns false if another process got in first.
    fn seal(&mut self) -> Result<bool> {
        let at = self.next;
        let seal = self.header(Content::Seal).encode(&[])?;
        if matches!(self.context.store.claim(&at.key(), &seal)?, Claim::Lost(found) if found != seal) {
            return Ok(false);
        }
        // Had this process been paused, the slot may have been written and trimmed since. Then the seal ends nothing.
        if self.context.store.is_shared() {
            // Only now is the listing sure to be whole: one made while the last owner wrote may have gaps.
            self.found = positions(&self.context, at.group)?;
            if self.found.pop() != Some(at) {
                return Ok(false);
            }
        }
        (self.next, self.owned) = (at.after(&Content::Seal), true);
        Ok(true)
    }

    /// Applies every record from the floor on, and returns the last mark.
    pub fn replay(&mut self, tables: &dyn Tables) -> Result<Mark> {
        let (found, context) = (std::mem::take(&mut self.found), Arc::clone(&self.context));
        let (needless, needed) = found.split_at(found.partition_point(|at| at.slot < self.floor));
        // The last object of an epoch is its seal; any other is left over from a trim.
        let left_over = found.windows(2).take(needless.len()).filter(|pair| pair[0].epoch == pair[1].epoch);
        self.objects.extend(left_over.map(|pair| (pair[0], 0)));
        let mut expected = needed.first().map(|first| Position { slot: self.floor, ..*first });
        for chunk in needed.chunks(context.store.requests_at_once()) {
            for (&at, object) in chunk.iter().zip(parallel::each(chunk, chunk.len(), |at| read(&context, *at))) {
                if let Some(absent) = expected.filter(|expected| expected.slot != at.slot) {
                    return Err(context.store.blame(&absent.key(), missing()));
                }
                let (header, payload, bytes) = object?;
                let after = self.adopt(at, header, payload, bytes, tables);
                expected = Some(after.map_err(|error| context.store.blame(&at.key(), error))?);
            }
        }
        Ok(self.last_mark.clone())
    }

    /// Allows puts, once the log is replayed and the tables are found whole.
    pub fn accept(&mut self) {
        self.replayed = true;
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
            Content::Mark(mark) => {
                tables.restore(&mark);
                self.last_mark = mark;
            }
            Content::Records(records) => {
                for (record, seq) in records.into_iter().zip(at.slot..) {
                    tables.apply(seq, Record::decode(record, &mut payload)?)?;
                }
            }
        }
        self.objects.push_back((at, bytes));
        Ok(after)
    }

    fn header(&self, content: Content) -> Header {
        Header { writer: self.writer.clone(), slot: self.next.slot, floor: self.floor, content }
    }

    /// Makes records durable, and returns the first one's sequence number.
    pub fn append(&mut self, records: &[&Record], tables: &dyn Tables) -> Result<u64> {
        let payloads: Vec<&[u8]> = records.iter().flat_map(|record| record.payloads()).collect();
        let describe =
            |chain: &Self| chain.header(Content::Records(records.iter().map(|record| record.header()).collect()));
        Ok(self.put(describe, &payloads, tables)?.slot)
    }

    fn put(&mut self, describe: impl Fn(&Self) -> Header, payloads: &[&[u8]], tables: &dyn Tables) -> Result<Header> {
        self.context.check_running()?;
        if !self.replayed {
            return Err(stopped());
        }
        if !self.owned && !self.seal()? {
            return Err(taken_over());
        }
        loop {
            let (at, header) = (self.next, describe(self));
            let object = header.encode(payloads)?;
            let was_unsure = std::mem::replace(&mut self.unsure, self.context.store.is_shared());
            let claim = self.context.store.claim(&at.key(), &object)?;
            // A successor that found the failed put has sealed the slot after it, and may have trimmed this one free.
            if was_unsure && self.is_overtaken()? {
                return Err(taken_over());
            }
            self.unsure = false;
            let Claim::Lost(found) = claim else {
                self.objects.push_back((at, object.len()));
                self.next = at.after(&header.content);
                self.context.counters.log_commits.fetch_add(1, Relaxed);
                self.context.counters.log_bytes.fetch_add(object.len() as u64, Relaxed);
                return Ok(header);
            };
            // Our own put, reported as failed, may have arrived after all. Recovery would apply it, so we must.
            let (theirs, payload) =
                Header::decode(&found).map_err(|error| self.context.store.blame(&at.key(), error))?;
            if theirs.writer != self.writer {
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
        // The floor comes first, so that the mark has every flush that the floor relies on.
        let describe = |chain: &Self| {
            let floor = chain.highest_floor(tables);
            Header { floor, ..chain.header(Content::Mark(tables.mark())) }
        };
        let header = self.put(describe, &[], tables)?;
        self.floor = header.floor;
        if let Content::Mark(mark) = header.content {
            self.last_mark = mark;
        }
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

fn positions(context: &Context, group: u32) -> Result<Vec<Position>> {
    Ok(context.store.list(&prefix(group))?.iter().filter_map(|key| Position::parse(group, key)).collect())
}

/// An object's header, payload and size.
fn read(context: &Context, at: Position) -> Result<(Header, Bytes, usize)> {
    let decoded = context.store.read(&at.key(), None).and_then(|object| match Header::decode(&object)? {
        (header, payload) if header.slot == at.slot => Ok((header, payload, object.len())),
        (header, _) => Err(corrupt(format_args!("it belongs in slot {}", header.slot))),
    });
    decoded.map_err(|error| context.store.blame(&at.key(), error))
}
