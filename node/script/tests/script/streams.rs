//! Streams over journals, feeds and tables that fail or block on demand.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tickwell_script_language::{Environment, Interpreter};
use tickwell_script_value::source::{Scan, Source};
use tickwell_script_value::{Error, ErrorKind, Frame, Result, Table, Type, Value, Vector};
use tickwell_stream_core::Streams;
use tickwell_stream_tables::{Appended, Directory, Feed, Follow, Follower, Hub, Journal, Outline, Stream};

const LONG_WAIT: Duration = Duration::from_secs(60);
const INT_BYTES: usize = size_of::<i32>();

/// A session with the shared stream `feed` and the shared table `got`, each of one INT column.
struct Node(Interpreter);

impl Node {
    fn new(constructor: &str) -> Self {
        let mut node =
            Self(Interpreter::new(Environment::new(tickwell_script::library(), tickwell_script_sql::runner())));
        node.run(&format!("share {constructor}1:0, [`n], [INT]) as feed; share table(1:0, [`n], [INT]) as got"));
        node
    }

    fn run(&mut self, script: &str) -> String {
        let value = self.0.run(script).unwrap();
        self.0.terminal_text(&value).unwrap().trim().to_owned()
    }

    fn wait_for(&mut self, condition: &str) {
        wait_until(|| self.run(condition) == "true");
    }

    fn stream(&self) -> Stream {
        Stream::shared(self.0.environment(), "feed").unwrap()
    }

    fn in_background(&self, script: String) -> JoinHandle<Result<Value>> {
        let mut session = self.0.fork();
        thread::spawn(move || session.run(&script))
    }

    fn follow(&mut self, offset: i64, filter: &str) -> Follower {
        let (table, action, peer, filter) = ("feed".into(), "far".into(), "peer".into(), self.0.run(filter).unwrap());
        Follower::open(&mut self.0, Follow { table, action, offset, filter, peer }).unwrap()
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        Streams::of(&self.0).stop();
    }
}

fn wait_until(mut is_done: impl FnMut() -> bool) {
    let started = Instant::now();
    while !is_done() {
        assert!(started.elapsed() < LONG_WAIT);
        thread::sleep(Duration::from_millis(2));
    }
}

fn numbers(rows: &Frame) -> Vec<i64> {
    rows.columns()[0].ints().unwrap().into_owned()
}

fn frame(numbers: &[i64]) -> Frame {
    Frame::new([("n", Vector::from_ints(Type::Int, numbers.to_vec()))]).unwrap()
}

/// Fails as often as it has been told to.
#[derive(Default)]
struct Faults(Mutex<usize>);

impl Faults {
    fn check(&self) -> Result<()> {
        let mut left = self.0.lock();
        let is_failing = *left > 0;
        *left -= usize::from(is_failing);
        if is_failing { Err(Error::unavailable("a failover is under way")) } else { Ok(()) }
    }
}

#[derive(Default)]
struct Store {
    rows: Mutex<Vec<i64>>,
    faults: Faults,
    /// An append waits for it.
    door: Mutex<()>,
    appends: AtomicUsize,
    offers: AtomicUsize,
}

impl Journal for Store {
    fn span(&self) -> Range<u64> {
        0..self.rows.lock().len() as u64
    }

    fn read(&self, offsets: Range<u64>) -> Result<Frame> {
        self.faults.check().map(|()| frame(&self.rows.lock()[offsets.start as usize..offsets.end as usize]))
    }

    fn append(&self, next: &mut dyn FnMut() -> Result<(u64, Frame)>) -> Result<Appended> {
        self.appends.fetch_add(1, SeqCst);
        drop(self.door.lock());
        self.faults.check()?;
        let (at, rows) = next()?;
        assert_eq!(at, self.span().end);
        self.rows.lock().extend(numbers(&rows));
        Ok(Appended::Stored)
    }

    fn is_write_keyed(&self) -> bool {
        self.offers.fetch_add(1, SeqCst);
        false
    }

    fn add_columns(&self, _: &Frame) -> Result<()> {
        Err(Error::unsupported("it has one column"))
    }

    fn saved_offset(&self, _: &str) -> Result<Option<u64>> {
        Ok(None)
    }

    fn save_offset(&self, _: &str, _: Option<u64>) -> Result<()> {
        Ok(())
    }
}

impl Source for Store {
    fn type_name(&self) -> String {
        "STORE".to_owned()
    }

    fn layout(&self) -> Result<Frame> {
        Ok(frame(&[]))
    }

    fn rows(&self) -> Result<usize> {
        Ok(self.rows.lock().len())
    }

    fn scan(&self, scan: &Scan) -> Result<Frame> {
        scan.apply(&frame(&self.rows.lock()))
    }

    fn append(&self, rows: Frame) -> Result<usize> {
        Journal::append(self, &mut || Ok((self.span().end, rows.clone()))).map(|_| rows.rows())
    }
}

/// Another node's stream.
struct Remote {
    feed: Arc<dyn Feed>,
    faults: Faults,
}

impl Remote {
    fn of(owner: &Node, faults: usize) -> Arc<Self> {
        Arc::new(Self { feed: owner.stream().feed(owner.0.environment(), "feed"), faults: Faults(faults.into()) })
    }
}

impl Feed for Remote {
    fn outline(&self) -> Result<Outline> {
        self.feed.outline()
    }

    fn read(&self, from: u64, max_rows: usize, wait: Duration) -> Result<Frame> {
        self.faults.check().and_then(|()| self.feed.read(from, max_rows, wait))
    }

    fn saved_offset(&self, action: &str) -> Result<Option<u64>> {
        self.feed.saved_offset(action)
    }

    fn save_offset(&self, action: &str, offset: Option<u64>) -> Result<()> {
        self.feed.save_offset(action, offset)
    }
}

struct OnePeer(Arc<Remote>);

impl Directory for OnePeer {
    fn feed(&self, _: &mut Interpreter, _: &Value, _: &str) -> Result<Option<Arc<dyn Feed>>> {
        Ok(Some(self.0.clone()))
    }
}

#[test]
fn writers_share_a_commit_and_readers_see_only_stored_rows() {
    let (mut node, store) = (Node::new("keyedStreamTable(`n, "), Arc::new(Store::default()));
    node.stream().attach(store.clone(), 0).unwrap();
    node.run("subscribeTable(, `feed, `a, 0, got)");
    let door = store.door.lock();
    let mut writers = vec![node.in_background("feed.tableInsert(0)".into())];
    wait_until(|| store.appends.load(SeqCst) == 1);
    writers.extend((1..=8).map(|n| node.in_background(format!("feed.tableInsert(0 {n} 9)"))));
    wait_until(|| store.offers.load(SeqCst) == 9);
    assert_eq!(node.run("[size(feed), size(got)]"), "[0,0]");
    drop(door);
    let added: i64 = writers.into_iter().map(|writer| writer.join().unwrap().unwrap().as_int().unwrap()).sum();
    assert_eq!(added, 10);
    assert!(store.appends.load(SeqCst) < 9);
    node.wait_for("size(got) == 10");
    assert_eq!(node.run("got.n"), format!("{:?}", store.rows.lock()).replace(' ', ""));
}

#[test]
fn a_failed_write_leaves_no_row_or_key_and_another_nodes_rows_come_first() {
    let (mut node, store) = (Node::new("keyedStreamTable(`n, "), Arc::new(Store::default()));
    node.stream().attach(store.clone(), 0).unwrap();
    *store.faults.0.lock() = 1;
    assert_eq!(node.0.run("feed.tableInsert(1 2)").unwrap_err().kind(), ErrorKind::Unavailable);
    store.rows.lock().extend([7, 2, 7]);
    assert_eq!(node.run("feed.tableInsert(1 2)"), "1");
    assert_eq!(node.run("feed.n"), "[7,2,7,1]");
}

#[test]
fn history_is_read_from_the_journal_again_after_a_failure() {
    let (mut node, store) = (Node::new("streamTable("), Arc::new(Store::default()));
    store.rows.lock().extend(0..150_000);
    node.stream().attach(store.clone(), 10).unwrap();
    *store.faults.0.lock() = 1;
    node.run("subscribeTable(, `feed, `a, 5, got)");
    wait_until(|| *store.faults.0.lock() == 0);
    node.run("feed.tableInsert(150000)");
    node.wait_for("eqObj(got.n, 5..150000)");
    assert_eq!(node.run("size(feed)"), "11");
}

#[test]
fn a_table_gets_its_message_again_after_a_passing_failure() {
    let (mut node, store) = (Node::new("streamTable("), Arc::new(Store::default()));
    *store.faults.0.lock() = 2;
    node.0.set_variable("stored", Table::from_source(store.clone()).into());
    node.run("subscribeTable(, `feed, `a, 0, stored); feed.tableInsert(1 2)");
    wait_until(|| store.appends.load(SeqCst) > 0);
    node.run("feed.tableInsert(3)");
    wait_until(|| *store.rows.lock() == [1, 2, 3]);
    let status = node.run("s = getStreamingStat().subWorkers[0]; (s.failedMsgCount, s.lastErrMsg)");
    assert_eq!(status, r#"(0,"a failover is under way")"#);
}

#[test]
fn a_remote_subscription_rides_out_failures_and_counts_what_it_missed() {
    let (mut owner, mut node) = (Node::new("streamTable("), Node::new("streamTable("));
    let remote = Remote::of(&owner, usize::MAX);
    Hub::of(node.0.environment()).set_directory(Arc::new(OnePeer(remote.clone())));
    node.run("subscribeTable(`owner, `feed, `a, 0, got)");
    owner.run("enableTableCachePurge(feed, 4); feed.tableInsert(0..9); feed.tableInsert(10 11)");
    *remote.faults.0.lock() = 0;
    node.wait_for("eqObj(got.n, 8..11)");
    assert_eq!(node.run("getStreamingStat().subWorkers.failedMsgCount"), "[8]");
}

#[test]
fn readers_follow_a_stream_to_its_next_owner() {
    let (mut next, mut node) = (Node::new("streamTable("), Node::new("streamTable("));
    node.run("subscribeTable(, `feed, `a, 0, got); feed.tableInsert(1 2)");
    let mut follower = node.follow(2, "NULL");
    next.run("feed.tableInsert(1 2 3)");
    node.stream().close(Some(Remote::of(&next, 0)));
    node.wait_for("eqObj(got.n, 1 2 3)");
    assert_eq!(numbers(&follower.next(10, 1000, LONG_WAIT).unwrap().unwrap().rows), [3]);
    assert_eq!(node.0.run("feed.tableInsert(4)").unwrap_err().kind(), ErrorKind::Unavailable);
}

#[test]
fn a_follower_holds_nothing_back_and_learns_what_is_gone() {
    let mut node = Node::new("streamTable(");
    node.run("enableTableCachePurge(feed, 10); setStreamTableFilterColumn(feed, `n); feed.tableInsert(0..9)");
    let (mut stalled, mut picky) = (node.follow(0, "NULL"), node.follow(-3, "[2, 7, 8]"));
    let batch = picky.next(100, 8 * INT_BYTES, LONG_WAIT).unwrap().unwrap();
    assert_eq!((batch.rows.rows(), batch.offset(0), batch.offset(1), batch.scanned), (2, 2, 7, 0..8));
    assert_eq!(node.run("getStreamingStat().pubConns.values()"), r#"(["peer"],[],[10],["feed"])"#);
    node.run("feed.tableInsert(10..2000009); feed.tableInsert(0)");
    let gone = stalled.next(1, 1000, LONG_WAIT).err().unwrap();
    assert_eq!(gone.message(), "offset 0 is gone: the stream table can be read from offsets 2000005 to 2000011");
    let mut last = node.follow(2_000_010, "NULL");
    node.run("dropStreamTable(`feed)");
    assert_eq!(numbers(&last.next(10, 1000, LONG_WAIT).unwrap().unwrap().rows), [0]);
    assert_eq!(last.next(10, 1000, LONG_WAIT).err().unwrap().kind(), ErrorKind::NotFound);
}

#[test]
fn a_writer_that_waits_can_be_cancelled_and_has_written_nothing() {
    let (mut node, store) = (Node::new("streamTable("), Arc::new(Store::default()));
    node.0.set_variable("stored", Table::from_source(store.clone()).into());
    let door = store.door.lock();
    node.run("subscribeTable(, `feed, `a, 0, stored); feed.tableInsert(1)");
    wait_until(|| store.appends.load(SeqCst) == 1);
    node.run("feed.tableInsert(1..1000000)");
    let (stream, cancelled) = (node.stream(), Arc::new(true.into()));
    let write = tickwell_script_value::cancel::scope(Some(cancelled), || stream.table().append(&frame(&[2])));
    assert_eq!(write.unwrap_err().kind(), ErrorKind::Cancelled);
    let patient = node.in_background("feed.tableInsert(3)".into());
    drop(door);
    patient.join().unwrap().unwrap();
    assert_eq!(node.run("[size(feed), last(feed.n)]"), "[1000002,3]");
}

#[test]
fn a_stopping_node_hands_over_rows_that_wait_for_a_batch() {
    let mut node = Node::new("streamTable(");
    node.run("share streamTable(1:0, [`n], [INT]) as next");
    node.run(
        "subscribeTable(, `next, `b, 0, got, false, 100, 3600); subscribeTable(, `feed, `a, 0, next, false, 100, 3600)",
    );
    node.run("feed.tableInsert(1 2 3)");
    Streams::of(&node.0).stop();
    assert_eq!(node.run("got.n"), "[1,2,3]");
}

const COUNTING_MONITORS: &str = r#"
    class Count { n :: INT; def Count(given) { n = given } }
    class Relay : CEPMonitor {
        action :: ANY
        def Relay(given) { action = given }
        def onload() { addEventListener(action, "Count") }
    }
    def relay(name, action, output = NULL) {
        return createCEPEngine(name, <Relay(action)>, table(1:0, `type`body, [STRING, BLOB]), Count, outputTable=output)
    }"#;

#[test]
fn a_stopping_node_lets_events_pass_through_later_engines_and_subscriptions() {
    let mut node = Node::new("streamTable(");
    node.run(COUNTING_MONITORS);
    node.run(
        r#"relay("first", def(count) { sleep(10); appendEvent("second", count) })
        relay("second", count -> objByName("feed").tableInsert(count.n))
        subscribeTable(, `feed, `a, 0, got); appendEvent("first", loop(Count, 1..5))"#,
    );
    Streams::of(&node.0).stop();
    assert_eq!(node.run("got.n"), "[1,2,3,4,5]");
}

#[test]
fn emitted_events_and_a_views_changes_wait_out_a_passing_failure() {
    let (mut node, store) = (Node::new("streamTable("), Arc::new(Store::default()));
    node.0.set_variable("stored", Table::from_source(store.clone()).into());
    node.run(COUNTING_MONITORS);
    // Such an engine refuses rows while `stored` has yet to take its earlier results.
    node.run(
        r#"def onward(name, columns, stored): createReactiveStateEngine(name, <n>, columns, stored)
        events = streamEventSerializer("events", Count, commonField="n",
            outputTable=onward("a", table(1:0, `type`body`n, [STRING, BLOB, INT]), stored))
        view = createDataViewEngine("view", onward("b", table(1:0, `n`at, [INT, TIMESTAMP]), stored), `n, `at)"#,
    );
    *store.faults.0.lock() = 4;
    node.run(r#"relay("source", count -> emitEvent(count), events); for (n in 1..3) appendEvent("source", Count(n))"#);
    wait_until(|| *store.rows.lock() == [1, 2, 3]);
    assert_eq!(node.run(r#"getCEPEngineStat("source").eventsDropped"#), "0");
    *store.faults.0.lock() = 3;
    node.run("for (n in 4..6) view.tableInsert(n)");
    wait_until(|| *store.rows.lock() == [1, 2, 3, 4, 5, 6]);
}
