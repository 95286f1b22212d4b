//! The part of a subscription that its lane's thread owns: it gathers messages, and calls the handler.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use tickwell_script_value::{Frame, Result};
use tickwell_stream_core::{RETRY_PERIOD, Worker, is_passing, now_ms};

use super::lane::Notice;
use super::reader::Reader;
use super::{Handler, Subscription};
use crate::Batch;
use crate::filter::Filter;

pub(super) struct Task {
    subscription: Arc<Subscription>,
    worker: Worker,
    reader: Reader,
    filter: Option<Filter>,
    handler: Handler,
    /// For a message that only time has triggered.
    layout: Frame,
    /// There is a second only if its rows could not join the first, as after `addColumn`.
    messages: VecDeque<Message>,
    last_call: Instant,
    /// After a failure that may pass, nothing is read or handled until then.
    stalled_until: Option<Instant>,
}

struct Message {
    rows: Frame,
    /// The offset of its last row.
    id: Option<u64>,
    /// Where reading had got to, which is further if later rows were filtered out.
    end: u64,
    /// It has been given to the handler, so it must come again unchanged.
    was_tried: bool,
}

/// However the subscription ended, no writer may wait for it.
impl Drop for Task {
    fn drop(&mut self) {
        self.subscription.unwatch();
    }
}

impl Task {
    pub(super) fn new(
        subscription: &Arc<Subscription>,
        worker: Worker,
        layout: Frame,
        filter: Option<Filter>,
        handler: Handler,
    ) -> Self {
        let (subscription, last_call) = (Arc::clone(subscription), Instant::now());
        let (reader, messages, stalled_until) = Default::default();
        Self { subscription, worker, reader, filter, handler, layout, messages, last_call, stalled_until }
    }

    pub(super) fn id(&self) -> u64 {
        self.subscription.id
    }

    pub(super) fn has_ended(&self) -> bool {
        self.subscription.has_ended()
    }

    /// When it has work even if no rows come.
    pub(super) fn deadline(&self) -> Option<Instant> {
        let terms = &self.subscription.terms;
        self.stalled_until.or((terms.is_timed || !self.messages.is_empty()).then(|| self.last_call + terms.throttle))
    }

    pub(super) fn run(&mut self, notice: Option<&Notice>) {
        self.reader.known_end = self.reader.known_end.max(notice.map_or(0, |notice| notice.offsets.end));
        let subscription = Arc::clone(&self.subscription);
        _ = subscription.running.enter(|()| {
            if !self.has_ended() && self.stalled_until.is_none_or(|until| until <= Instant::now()) {
                self.step(notice);
            }
            Ok(())
        });
    }

    fn step(&mut self, notice: Option<&Notice>) {
        let outcome = match (self.stalled_until.take(), notice) {
            (Some(_), _) => {
                let end = self.reader.known_end;
                self.hand_over().map(|()| self.subscription.lane.wake(self.id(), end..end))
            }
            (None, Some(notice)) => self.gather(&notice.offsets, notice.written).and_then(|()| self.hand_over()),
            (None, None) => self.hand_over(),
        };
        if let Err(error) = outcome
            && !self.has_ended()
        {
            self.subscription.record(&error);
            self.stalled_until = Some(Instant::now() + RETRY_PERIOD);
        }
    }

    fn gather(&mut self, offsets: &Range<u64>, written: Instant) -> Result<()> {
        let (subscription, reader) = (&self.subscription, &mut self.reader);
        let read = self.worker.run(|interpreter| {
            subscription.lane.note_party();
            reader.next(subscription, offsets, interpreter)
        });
        let Some(batch) = read? else { return Ok(()) };
        let (scanned, count) = (batch.scanned.clone(), batch.rows.rows());
        let mut progress = subscription.progress();
        (progress.received, progress.received_ms) = (progress.received + count as u64, Some(now_ms()));
        progress.last_latency = written.elapsed();
        progress.total_latency = progress.total_latency.saturating_add(written.elapsed().saturating_mul(count as u32));
        drop(progress);
        let batch = match self.filter.as_ref().filter(|_| count > 0) {
            None => batch,
            Some(filter) => match self.worker.run(|interpreter| filter.apply(batch, interpreter)) {
                Ok(kept) => kept,
                Err(error) if self.has_ended() => return Err(error),
                Err(error) => {
                    subscription.record(&error.context("filter"));
                    subscription.count_failed(count as u64, scanned.end - 1);
                    Batch::whole(scanned.end, self.layout.clone())
                }
            },
        };
        self.enqueue(batch);
        Ok(())
    }

    fn enqueue(&mut self, batch: Batch) {
        let (id, end) = (batch.rows.rows().checked_sub(1).map(|last| batch.offset(last)), batch.scanned.end);
        let joins = |last: &mut Message| {
            let is_alike = !last.was_tried && last.rows.names() == batch.rows.names();
            id.is_none() || (is_alike && last.rows.append(&batch.rows).is_ok())
        };
        match self.messages.back_mut().map(|last| (joins(last), last)) {
            Some((true, last)) => (last.id, last.end) = (id.or(last.id), end),
            _ if id.is_none() => self.note_handled(end),
            _ => self.messages.push_back(Message { rows: batch.rows, id, end, was_tried: false }),
        }
    }

    /// Calls the handler with the messages that are due. After an error the first must be tried again.
    fn hand_over(&mut self) -> Result<()> {
        let subscription = Arc::clone(&self.subscription);
        let terms = &subscription.terms;
        let is_time = self.last_call.elapsed() >= terms.throttle;
        if is_time && terms.is_timed && self.messages.is_empty() {
            let progress = subscription.progress();
            let (rows, id, end) = (self.layout.clone(), progress.last_id, progress.handled);
            self.messages.push_back(Message { rows, id, end, was_tried: false });
        }
        let is_urgent = is_time || subscription.progress().is_hurried;
        while let Some(first) = self.messages.front()
            && (is_urgent || first.was_tried || first.rows.rows() >= terms.batch_rows || self.messages.len() > 1)
            && !self.has_ended()
        {
            self.call_handler()?;
        }
        Ok(())
    }

    fn call_handler(&mut self) -> Result<()> {
        let (subscription, handler) = (&self.subscription, &mut self.handler);
        let Some(message) = self.messages.front_mut() else { return Ok(()) };
        let key = handler.is_atomic.then(|| format!("subscription-{:016x}-{}", subscription.id, message.end));
        (message.was_tried, self.last_call) = (true, Instant::now());
        let outcome = self.worker.run_keyed(key.as_deref(), |interpreter| {
            subscription.lane.note_party();
            (handler.take)(interpreter, &message.rows, message.id.map_or(-1, |id| id as i64))
        });
        self.worker.take_warning().iter().for_each(|warning| subscription.record(warning));
        let (rows, id, end) = (message.rows.rows() as u64, message.id, message.end);
        match outcome {
            Ok(()) => {}
            Err(error) if subscription.stop.is_set() || (handler.is_atomic && is_passing(&error)) => return Err(error),
            Err(error) => {
                subscription.record(&error);
                id.filter(|_| rows > 0).into_iter().for_each(|id| subscription.count_failed(rows, id));
            }
        }
        if message.rows.names() != self.layout.names() {
            self.layout = message.rows.slice(0..0);
        }
        self.messages.pop_front();
        let mut progress = subscription.progress();
        (progress.processed, progress.last_id) = (progress.processed + rows, id);
        drop(progress);
        self.note_handled(end);
        Ok(())
    }

    fn note_handled(&mut self, end: u64) {
        let subscription = &self.subscription;
        let progress = subscription.progress();
        let saves = subscription.terms.saves_offset && !progress.forgets_offset && end > progress.handled;
        drop(progress);
        let save = || subscription.feed.save_offset(&subscription.terms.action, Some(end - 1));
        if saves && let Err(error) = self.worker.run(|_| save()) {
            subscription.record(&error.context("the offset was not saved"));
        }
        subscription.progress().handled = end;
    }
}
