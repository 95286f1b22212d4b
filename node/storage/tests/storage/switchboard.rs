//! A cluster of engines in one process. The test moves the slots, loses replies, and lets a node miss a move.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use parking_lot::Mutex;
use tickwell_model::*;
use tickwell_storage::*;

use crate::flaky_bucket::FlakyBucket;
use crate::support::*;

pub const SLOTS: u32 = 4;
/// A holder that is no node.
pub const NOBODY: usize = 3;

/// Each slot's holder, and when it got the slot.
type Holders = Vec<(usize, u64)>;

#[derive(Default)]
pub struct State {
    engines: Vec<Weak<Engine>>,
    holders: Holders,
    moves: u64,
    /// What a node believes in spite of later moves, lease and all.
    stale: HashMap<usize, Holders>,
    /// So many of the next calls are answered, and their replies lost.
    pub replies_to_lose: usize,
    /// A slot that moves as soon as a reply is lost, and where to.
    pub move_on_loss: Option<(u32, usize)>,
    /// Once no reply is to be lost, the next call fails with this and reaches nobody.
    pub next_failure: Option<Error>,
    /// How many calls have been answered with an error.
    refusals: usize,
    /// While it is set, nobody is told of a change to the catalog.
    pub unannounced: bool,
    /// Raising it expels every node, and admits it anew.
    pub admission: u64,
}

impl State {
    pub fn move_slot(&mut self, slot: u32, to: usize) {
        self.moves += 1;
        self.holders[slot as usize] = (to, self.moves);
    }

    pub fn freeze_view(&mut self, node: usize) {
        self.stale.insert(node, self.holders.clone());
    }

    pub fn thaw_view(&mut self, node: usize) {
        self.stale.remove(&node);
    }

    fn holder(&self, seen_by: usize, slot: u32) -> (usize, u64) {
        self.stale.get(&seen_by).unwrap_or(&self.holders)[slot as usize]
    }
}

pub struct Switchboard {
    pub state: Arc<Mutex<State>>,
    pub engines: Vec<Arc<Engine>>,
    pub bucket: Arc<FlakyBucket>,
    _folder: tempfile::TempDir,
}

impl Switchboard {
    /// Three nodes, of which the first leads and holds every slot. With a grace period they also work unasked.
    pub async fn start(gc_grace: Option<Duration>) -> Self {
        Self::start_with(gc_grace, |_| {}).await
    }

    pub async fn start_with(gc_grace: Option<Duration>, adjust: impl Fn(&mut EngineConfig)) -> Self {
        let state = Arc::new(Mutex::new(State { holders: vec![(0, 0); SLOTS as usize], ..State::default() }));
        let (bucket, folder, mut engines) = (FlakyBucket::new(), tempfile::tempdir().unwrap(), Vec::new());
        for node in 0..3 {
            let peers = Arc::new(Line { node, id: node.to_string(), state: Arc::clone(&state) });
            let mut config = tiny(config(&folder.path().join(node.to_string())));
            config.cluster =
                Some(ClusterConfig { peers, default_shards: SLOTS, gc_grace: gc_grace.unwrap_or_default() });
            config.bucket = Some(bucket.clone());
            config.background = gc_grace.is_some();
            adjust(&mut config);
            engines.push(Engine::open(config).await.unwrap());
        }
        state.lock().engines = engines.iter().map(Arc::downgrade).collect();
        tokio::task::block_in_place(|| engines[0].claim_store()).unwrap();
        Self { state, engines, bucket, _folder: folder }
    }

    pub fn table(&self, node: usize) -> Arc<Table> {
        self.engines[node].table(&name("t")).unwrap()
    }

    /// Runs a request, and `help`s it along if a node refuses it.
    pub async fn helped_once_refused<T>(&self, request: impl Future<Output = T>, help: impl Fn()) -> T {
        let before = self.state.lock().refusals;
        let helping = async {
            eventually(async || self.state.lock().refusals > before).await;
            help();
            std::future::pending().await
        };
        tokio::select! {
            outcome = request => outcome,
            never = helping => never,
        }
    }

    /// Table `t` as of a cut, each shard from its holder, with the rows' ids.
    pub async fn scan_at(&self, cut: &Cut) -> Vec<(Row, [u64; 2])> {
        let (table, mut rows) = (self.table(0), Vec::new());
        for node in 0..self.engines.len() {
            let is_held = |shard: &u32| {
                let slot = table.slot_of(*shard) as usize;
                self.state.lock().holders[slot].0 == node
            };
            let shards: Vec<u32> = (0..table.schema().shards()).filter(is_held).collect();
            let snapshot = self.table(node).snapshot_at(cut, &shards).await.unwrap();
            rows.extend(scan(&snapshot, TimeRange::ALL, false).unwrap());
        }
        rows
    }

    pub async fn read_at(&self, cut: &Cut) -> Vec<Row> {
        sorted(self.scan_at(cut).await.into_iter().map(|(row, _)| row).collect())
    }

    pub async fn read(&self) -> Vec<Row> {
        self.read_at(&self.table(2).cut().await.unwrap()).await
    }
}

/// Table `t` has its log on the first node, and shards on all.
pub async fn with_table(gc_grace: Option<Duration>) -> Switchboard {
    let cluster = Switchboard::start(gc_grace).await;
    cluster.engines[1].create_table(name("t"), spec(Duplicates::All)).await.unwrap();
    (1..SLOTS).for_each(|slot| cluster.state.lock().move_slot(slot, slot as usize % 3));
    cluster
}

/// One row for each of many hosts, and so for every shard.
pub fn spread(ts: i64) -> Vec<Row> {
    sorted((0..20).map(|host| row(&format!("h{host}"), ts, 1.0)).collect())
}

pub fn sorted(mut rows: Vec<Row>) -> Vec<Row> {
    rows.sort_by(|a, b| a.partial_cmp(b).unwrap());
    rows
}

struct Line {
    node: usize,
    id: String,
    state: Arc<Mutex<State>>,
}

#[async_trait]
impl Peers for Line {
    fn own_id(&self) -> &str {
        &self.id
    }

    fn slots(&self) -> u32 {
        SLOTS
    }

    fn check_lease(&self) -> Result<()> {
        Ok(())
    }

    fn tenure(&self, slot: u32) -> Option<u64> {
        let (holder, since) = self.state.lock().holder(self.node, slot);
        (holder == self.node).then_some(since)
    }

    fn admission(&self) -> Option<Admission> {
        Some(Admission { node: self.id.clone(), number: self.state.lock().admission })
    }

    fn has_ended(&self, admission: &Admission) -> bool {
        admission.number != self.state.lock().admission
    }

    fn leads(&self) -> bool {
        self.node == 0
    }

    fn members(&self) -> Vec<String> {
        (0..self.state.lock().engines.len()).map(|node| node.to_string()).collect()
    }

    fn route(&self, callee: Callee) -> Result<String> {
        Ok(match callee {
            Callee::Holder(slot) => self.state.lock().holder(self.node, slot).0.to_string(),
            Callee::Leader => "0".to_owned(),
        })
    }

    async fn call(&self, node: &str, request: Bytes) -> Result<Bytes> {
        let engine = {
            let state = &mut *self.state.lock();
            if let Some(failure) = state.next_failure.take_if(|_| state.replies_to_lose == 0) {
                return Err(failure);
            }
            state.engines.get(node.parse::<usize>().unwrap()).and_then(Weak::upgrade)
        };
        let reply = engine.ok_or_else(|| Error::unavailable("it has stopped"))?.answer(request).await;
        let mut state = self.state.lock();
        state.refusals += usize::from(reply.is_err());
        if state.replies_to_lose == 0 {
            return reply;
        }
        state.replies_to_lose -= 1;
        if let Some((slot, to)) = state.move_on_loss.take() {
            state.move_slot(slot, to);
        }
        Err(Error::unavailable("the reply was lost"))
    }

    async fn await_routes(&self, _longest: Duration) {
        tokio::time::sleep(Duration::from_millis(1)).await;
    }

    async fn announce_catalog(&self, number: u64) -> Result<()> {
        if self.state.lock().unannounced {
            return Ok(());
        }
        let engines: Vec<_> = self.state.lock().engines.iter().filter_map(Weak::upgrade).collect();
        for engine in engines {
            engine.reach_catalog(number).await?;
        }
        Ok(())
    }
}
