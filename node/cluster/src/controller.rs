//! A controller's thread. Every controller watches the heartbeats; the leader also writes the placements.
//!
//! Whoever writes a placement leads from then on, and a leader that has been replaced loses its next write.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use tickwell_model::{ErrorKind, Result};
use tickwell_storage::{Board, Engine, Register};

use crate::Cluster;
use crate::clock::{Complaints, now};
use crate::placement::{Heartbeat, Intent, Member, Placement, Profile, Slot};
use crate::plan::{self, Observations};

/// The heartbeat of a node that is no member is deleted after this many leases of silence. A live node posts it again.
const FORGOTTEN_AFTER_LEASES: u32 = 3;

pub(crate) fn run(cluster: &Arc<Cluster>, storage: &Engine) {
    let board = storage.board();
    let (register, unreadable) = (board.placement(), Complaints::new("read every heartbeat"));
    let mut controller = Controller { cluster, storage, board, register, watch: Watch::default(), unreadable };
    let mut complaints = Complaints::new("watch over the cluster");
    while cluster.intent() != Intent::Gone {
        let wrote = controller.round();
        complaints.note(&wrote);
        if !wrote.unwrap_or(false) {
            let is_calm = controller.watch.is_calm(controller.register.value());
            cluster.alarms.controller.sleep(cluster.period() / if is_calm { 1 } else { 5 });
        }
    }
}

struct Controller<'a> {
    cluster: &'a Arc<Cluster>,
    storage: &'a Engine,
    board: Board,
    register: Register<Placement>,
    watch: Watch,
    unreadable: Complaints,
}

#[derive(Default)]
struct Watch {
    /// When the last reading of the heartbeats began. Silence is counted up to then, so a pause here accuses nobody.
    as_of: Duration,
    sightings: HashMap<String, Sighting>,
    /// When a placement that something waits on was first known, by its number.
    learnt: HashMap<u64, Duration>,
    /// The placement that each node has said it has.
    confirmed: HashMap<String, u64>,
}

struct Sighting {
    heartbeat: Option<Heartbeat>,
    since: Duration,
    /// A heartbeat that has never been seen to change may be a dead process's.
    has_changed: bool,
}

impl Controller<'_> {
    /// Returns whether it tried to write a placement.
    fn round(&mut self) -> Result<bool> {
        self.register.refresh()?;
        self.watch.learn(self.register.value());
        self.read_heartbeats()?;
        let (last, own_id) = (self.register.value(), self.cluster.id());
        if !last.is_led_by(own_id) {
            let leader = last.leader.as_ref().and_then(|leader| last.member(leader));
            let is_led = leader.is_some_and(|leader| self.watch.intent(leader) == Some(Intent::Serving));
            let may_lead = self.watch.candidates().iter().any(|profile| profile.peer.id == own_id);
            if is_led || !may_lead || self.cluster.intent() != Intent::Serving {
                return Ok(false);
            }
            self.storage.claim_store()?;
        }
        let number = self.register.number() + 1;
        let next = plan::next(last, number, own_id, self.cluster.settings.log_groups, &self.watch);
        if next == *last {
            return self.forget_the_dead().map(|()| false);
        }
        if self.register.try_set(&next)? {
            log_changes(last, &next);
            self.watch.confirmed.extend(self.cluster.announce_placement(&next, number));
        }
        Ok(true)
    }

    fn read_heartbeats(&mut self) -> Result<()> {
        let began = now();
        let mut nodes = self.board.nodes()?;
        nodes.extend(self.register.value().members.iter().map(|member| member.id().to_owned()));
        nodes.sort_unstable();
        nodes.dedup();
        let heartbeats = self.read_all(&nodes)?;
        let mut earlier = std::mem::take(&mut self.watch.sightings);
        for (node, heartbeat) in nodes.into_iter().zip(heartbeats) {
            let count = |heartbeat: &Option<Heartbeat>| heartbeat.as_ref().map(|heartbeat| heartbeat.count);
            let sighting = match earlier.remove(&node) {
                Some(sighting) if count(&heartbeat) <= count(&sighting.heartbeat) => sighting,
                earlier => Sighting { heartbeat, since: now(), has_changed: earlier.is_some() },
            };
            self.watch.sightings.insert(node, sighting);
        }
        self.watch.as_of = began;
        Ok(())
    }

    /// An unreadable heartbeat counts as none, so that one object cannot stop every failover.
    fn read_all(&mut self, nodes: &[String]) -> Result<Vec<Option<Heartbeat>>> {
        let (mut heartbeats, mut readable) = (Vec::new(), Ok(()));
        for (node, heartbeat) in nodes.iter().zip(self.board.read_all::<Heartbeat>(nodes)) {
            heartbeats.push(match heartbeat {
                Err(error) if error.kind() == ErrorKind::Corrupt => {
                    readable = Err(error);
                    None
                }
                heartbeat => heartbeat?.filter(|heartbeat| heartbeat.profile.peer.id == *node),
            });
        }
        self.unreadable.note(&readable);
        Ok(heartbeats)
    }

    fn forget_the_dead(&self) -> Result<()> {
        let is_dead = |(node, sighting): &(&String, &Sighting)| {
            let heartbeat = sighting.heartbeat.as_ref();
            let lease = heartbeat.map_or(self.cluster.settings.lease, |last| last.profile.lease_with_margin());
            let is_over = heartbeat.is_some_and(|last| last.intent == Intent::Gone)
                || self.watch.silence(sighting) > lease * FORGOTTEN_AFTER_LEASES;
            is_over && self.register.value().member(node).is_none()
        };
        self.watch.sightings.iter().filter(is_dead).try_for_each(|(node, _)| self.board.remove(node))
    }
}

impl Watch {
    fn learn(&mut self, placement: &Placement) {
        let moves = placement.slots.iter().filter_map(|slot| match slot {
            Slot::Moving { since, .. } => Some(*since),
            _ => None,
        });
        let awaited = placement.members.iter().filter_map(|member| member.suspected).chain(moves);
        self.learnt = awaited.map(|number| (number, self.learnt.get(&number).copied().unwrap_or_else(now))).collect();
        self.confirmed.retain(|node, _| placement.member(node).is_some());
    }

    fn silence(&self, sighting: &Sighting) -> Duration {
        self.as_of.saturating_sub(sighting.since)
    }

    /// Whether nothing is about to need a decision.
    fn is_calm(&self, placement: &Placement) -> bool {
        let is_calm = |(node, sighting): (&String, &Sighting)| match (placement.member(node), &sighting.heartbeat) {
            (Some(member), _) => self.silence(sighting) < member.profile.silence_limit() / 2,
            (None, Some(heartbeat)) => self.silence(sighting) > heartbeat.profile.silence_limit(),
            (None, None) => true,
        };
        self.learnt.is_empty() && placement.leader.is_some() && self.sightings.iter().all(is_calm)
    }
}

impl Observations for Watch {
    fn intent(&self, member: &Member) -> Option<Intent> {
        let sighting = self.sightings.get(member.id())?;
        let intent = sighting.heartbeat.as_ref().map_or(Intent::Serving, |heartbeat| heartbeat.intent);
        // Another controller's suspicion stands until this one has seen a sign of life.
        let is_heard = self.silence(sighting) < member.profile.silence_limit()
            && (sighting.has_changed || member.suspected.is_none());
        (is_heard || intent == Intent::Gone).then_some(intent)
    }

    fn has_outwaited(&self, member: &Member, number: u64) -> bool {
        self.learnt.get(&number).is_some_and(|learnt| now() - *learnt > member.profile.lease_with_margin())
    }

    fn has_seen(&self, node: &str, number: u64) -> bool {
        let posted = self.sightings.get(node).and_then(|sighting| Some(sighting.heartbeat.as_ref()?.seen));
        posted.max(self.confirmed.get(node).copied()) >= Some(number)
    }

    fn candidates(&self) -> Vec<Profile> {
        let alive = |sighting: &Sighting| {
            let heartbeat = sighting.heartbeat.as_ref().filter(|heartbeat| heartbeat.intent == Intent::Serving)?;
            (sighting.has_changed && self.silence(sighting) < heartbeat.profile.silence_limit())
                .then(|| heartbeat.profile.clone())
        };
        let mut profiles: Vec<Profile> = self.sightings.values().filter_map(alive).collect();
        profiles.sort_by(|a, b| a.peer.name.cmp(&b.peer.name));
        profiles
    }
}

fn log_changes(last: &Placement, next: &Placement) {
    if last.leader != next.leader {
        tracing::info!("this controller now leads");
    }
    for member in &next.members {
        let name = &member.profile.peer.name;
        match last.member(member.id()).map(|before| (before.suspected, member.suspected)) {
            None => tracing::info!("{name} has joined"),
            Some((None, Some(_))) => {
                tracing::warn!("{name} is silent; it is expelled unless it answers within its lease")
            }
            Some((Some(_), None)) => tracing::info!("{name} is back"),
            Some(_) => {}
        }
    }
    for member in last.members.iter().filter(|member| next.member(member.id()).is_none()) {
        tracing::info!("{} is no longer a member", member.profile.peer.name);
    }
}
