//! `createStreamDispatchEngine`: shares rows among tables by their keys, and writes to each on a thread of its own.
//!
//! Each share is a stream without a name, to which its tables subscribe.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};

use parking_lot::Mutex;
use tickwell_script_language::Interpreter;
use tickwell_script_value::source::Sink;
use tickwell_script_value::{
    Call, Frame, Library, Partition, Result, Scalar, Table, TableKind, Type, Value, Vector, cancel, ensure, invalid,
};
use tickwell_stream_core::{Buckets, Handle, KeyIndex, Nameplate, Stat, Streams, Worker, checked_name};

use crate::subscription::{Handler, Subscription, Terms, drain, end_all};
use crate::{Cache, Stream, now_ns};

const MAX_OUTPUTS: usize = 100;

pub(crate) fn register(library: &mut Library) {
    library.add(
        "createStreamDispatchEngine(name, dummyTable, keyColumn, outputTable, [dispatchType='hash'], \
         [hashByBatch=false], [outputLock=true], [queueDepth=4096], [outputElapsedTime=false], [mode='buffer'])",
        create,
    );
}

struct Dispatcher {
    plate: Nameplate,
    layout: Frame,
    key: usize,
    rule: Rule,
    /// Whether rows carry the time of their arrival.
    is_timed: bool,
    shares: Vec<Stream>,
    subscriptions: Vec<Arc<Subscription>>,
    rows: AtomicI64,
}

enum Rule {
    Hash(Buckets),
    /// The first row's key decides for all.
    HashOfBatch(Buckets),
    Salted(Buckets, u64),
    /// New keys go to each share in turn.
    Uniform(Mutex<KeyIndex>),
}

impl Rule {
    fn read(call: &mut Call, layout: &Frame, key: usize, shares: usize) -> Result<Self> {
        let kind = call.choice(call.at("dispatchType"), &["hash", "uniform", "saltedHash"])?;
        let (by_batch, name) = (call.flag(call.at("hashByBatch"), false)?, call.arg(0).to_vector()?);
        ensure!(!by_batch || kind == "hash", "hashByBatch needs the dispatchType 'hash'");
        let buckets =
            Buckets::new(if kind == "hash" { shares as i64 } else { i32::MAX.into() }, Interpreter::of(call)?)?;
        if kind == "uniform" {
            return Ok(Self::Uniform(KeyIndex::new(layout, &layout.names()[key..=key])?.into()));
        }
        buckets.of(&layout.columns()[key]).map_err(|error| error.context("keyColumn"))?;
        // From the name, so that a key has the same share after a restart.
        let salt = buckets.of(&name)?[0] as u64;
        Ok(match kind {
            "hash" if by_batch => Self::HashOfBatch(buckets),
            "hash" => Self::Hash(buckets),
            _ => Self::Salted(buckets, salt),
        })
    }

    fn shares(&self, keys: &Vector, count: usize) -> Result<Vec<u32>> {
        let share = |number: u64| (number % count as u64) as u32;
        Ok(match self {
            Self::Hash(buckets) => buckets.of(keys)?.iter().map(|bucket| *bucket as u32).collect(),
            Self::HashOfBatch(buckets) => vec![buckets.of(&keys.slice(0..1))?[0] as u32; keys.len()],
            Self::Salted(buckets, salt) => {
                buckets.of(keys)?.iter().map(|hash| share(mixed(*hash as u64 | (salt << 32)))).collect()
            }
            Self::Uniform(index) => {
                let ids = index.lock().ids_of(std::slice::from_ref(keys), keys.len())?;
                ids.iter().map(|id| share((*id).into())).collect()
            }
        })
    }
}

/// The last step of SplitMix64, in which each bit moves all others.
fn mixed(bits: u64) -> u64 {
    let bits = (bits ^ (bits >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let bits = (bits ^ (bits >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    bits ^ (bits >> 31)
}

/// For each copy of the input, the table of each share.
fn outputs(call: &Call, columns: usize) -> Result<Vec<Vec<Table>>> {
    let at = call.at("outputTable");
    let items = |value: &Value| value.as_tuple().map_or_else(|| vec![value.clone()], <[Value]>::to_vec);
    let tables = |copy: &Value| -> Option<Vec<Table>> {
        items(copy).into_iter().map(|item| if let Value::Table(table) = item { Some(table) } else { None }).collect()
    };
    let copies =
        tables(call.arg(at)).map(|only| vec![only]).or_else(|| items(call.arg(at)).iter().map(tables).collect());
    let is_even = |copies: &Vec<Vec<Table>>| copies.iter().all(|copy| copy.len() == copies[0].len());
    let copies = copies.filter(|copies| is_even(copies) && (1..=MAX_OUTPUTS).contains(&copies.concat().len()));
    let wanted = format!("1 to {MAX_OUTPUTS} tables, in a tuple or in equally long tuples");
    let copies = copies.ok_or_else(|| call.wrong(at, &wanted))?;
    for table in copies.iter().flatten() {
        let given = table.layout()?.names().len();
        ensure!(given == columns, "each outputTable must have {columns} columns, not {given}");
    }
    Ok(copies)
}

fn create(call: &mut Call) -> Result<Value> {
    let (name, layout) = (checked_name(call)?, call.table(1)?.layout()?);
    let (key, is_timed) = (layout.position(&call.text(2)?)?, call.flag(call.at("outputElapsedTime"), false)?);
    let copies = outputs(call, layout.names().len() + 2 * usize::from(is_timed))?;
    let rule = Rule::read(call, &layout, key, copies[0].len())?;
    let max_lag = call.optional(call.at("queueDepth"), Call::count)?.unwrap_or(4096) as u64;
    ensure!(max_lag > 0, "queueDepth must be positive");
    call.choice(call.at("mode"), &["buffer", "queue"])?;
    let creator = Interpreter::of(call)?;
    let streams = Streams::of(creator);
    let user = Worker::new(creator, &streams.new_stop())?.user();
    let (shares, subscriptions, rows) = Default::default();
    let plate = Nameplate { name, kind: "StreamDispatchEngine", user };
    let mut engine = Dispatcher { plate, layout, key, rule, is_timed, shares, subscriptions, rows };
    for at in 0..copies[0].len() {
        let share = Stream::of(&Table::of_kind(engine.queued(&engine.layout)?, TableKind::Stream))?;
        share.set_cache(Cache { rows: Some(1), age: None });
        for copy in &copies {
            let terms = Terms { table: engine.plate.name.clone(), max_lag, ..Terms::default() };
            let subscription = Subscription::new(creator, share.private_feed(), terms);
            subscription.start(creator, 0, None, handler(copy[at].clone(), is_timed))?;
            engine.subscriptions.push(subscription);
        }
        engine.shares.push(share);
    }
    streams.add_engine(Arc::new(engine)).map(Value::from)
}

fn handler(table: Table, is_timed: bool) -> Handler {
    let take = move |_: &mut Interpreter, rows: &Frame, _| {
        let mut columns = rows.columns().to_vec();
        if let Some(arrivals) = columns.pop_if(|_| is_timed) {
            let now = now_ns();
            let elapsed = arrivals.ints()?.iter().map(|arrival| (now - arrival).max(0) / 1000).collect();
            columns.push(Vector::from_ints(Type::Long, elapsed));
            columns.push(Vector::from_ints(Type::NanoTimestamp, vec![now; rows.rows()]));
        }
        table.append(&numbered(columns)?).map(drop)
    };
    Handler { take: Box::new(take), is_atomic: true }
}

/// Rows go to a table by position, and numbers cannot clash.
fn numbered(columns: Vec<Vector>) -> Result<Frame> {
    Frame::new(columns.into_iter().enumerate().map(|(at, column)| (at.to_string(), column)))
}

impl Dispatcher {
    /// Rows as a share holds them.
    fn queued(&self, rows: &Frame) -> Result<Frame> {
        let arrivals = self.is_timed.then(|| Vector::from_ints(Type::Long, vec![now_ns(); rows.rows()]));
        numbered(rows.columns().iter().cloned().chain(arrivals).collect())
    }

    fn total(&self, count: impl Fn(&Subscription) -> u64) -> Scalar {
        (self.subscriptions.iter().map(|subscription| count(subscription)).sum::<u64>() as i64).into()
    }
}

/// Also when its creation fails halfway.
impl Drop for Dispatcher {
    fn drop(&mut self) {
        self.subscriptions.iter().for_each(|subscription| subscription.retire(true));
    }
}

impl Sink for Dispatcher {
    fn input_layout(&self) -> &Frame {
        &self.layout
    }

    fn take_rows(&self, rows: &Frame) -> Result<()> {
        if rows.rows() == 0 {
            return Ok(());
        }
        let parts = Partition::of(&self.rule.shares(&rows.columns()[self.key], self.shares.len())?, self.shares.len());
        let (queued, busy) = (self.queued(rows)?, self.shares.iter().zip(parts.iter()));
        let busy: Vec<_> = busy.filter(|(_, part)| !part.is_empty()).collect();
        // A writer that is cancelled has written to no share.
        busy.iter().try_for_each(|(share, _)| share.wait_for_subscribers())?;
        ensure!(!self.subscriptions[0].has_ended(), "the engine '{}' has been dropped", self.plate.name);
        let store = || busy.iter().try_for_each(|(share, part)| share.store(&queued.take(part)).map(drop));
        // Some shares may have their rows, so this is not an error after which to try again.
        cancel::scope(None, store).map_err(|error| invalid!("{error}"))?;
        self.rows.fetch_add(rows.rows() as i64, Relaxed);
        Ok(())
    }
}

impl Handle for Dispatcher {
    fn plate(&self) -> &Nameplate {
        &self.plate
    }

    fn stat(&self) -> Stat {
        let statuses = self.subscriptions.iter().map(|subscription| &subscription.status);
        let latest = statuses.max_by_key(|status| status.time().as_int());
        let rest = vec![
            ("lastErrMsg", latest.map_or("".into(), |status| status.message())),
            ("numRows", self.rows.load(Relaxed).into()),
            ("queueDepth", self.total(Subscription::depth)),
            ("numErrors", self.total(|subscription| subscription.status.count() as u64)),
            ("numLostResults", self.total(|subscription| subscription.progress().failed)),
        ];
        self.plate.stat("OK", rest)
    }

    fn progress(&self) -> Option<u64> {
        drain(&self.subscriptions)
    }

    fn close(&self) {
        if self.subscriptions.iter().all(|subscription| subscription.has_ended()) {
            return;
        }
        Streams::await_rest(&|| self.progress());
        end_all(&self.subscriptions);
    }
}
