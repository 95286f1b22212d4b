//! Seeded histories of nodes that join, leave, fall silent and return, and what every placement of them must keep to.
//!
//! The planner is private to the crate, so its two files are compiled in here.

#[path = "../src/placement.rs"]
#[expect(dead_code, reason = "the planner reads no heartbeat")]
mod placement;
#[path = "../src/plan.rs"]
mod plan;
mod transport {
    pub use tickwell_cluster::Peer;
}

use std::collections::{BTreeMap, BTreeSet};

use chrono::DateTime;
use rand::rngs::StdRng;
use rand::seq::IteratorRandom;
use rand::{Rng, SeedableRng};

use crate::placement::{Intent, Member, Placement, Profile, Role, Slot};
use crate::plan::{Observations, next};
use crate::transport::Peer;

const SEEDS: u64 = 300;
const TROUBLED_ROUNDS: usize = 60;
/// Suspicion, expulsion, and a move that waits for another, with room to spare.
const ROUNDS_TO_SETTLE: usize = 8;

/// The nodes as a controller has observed them.
#[derive(Default)]
struct World {
    /// With `None` for a silent node.
    nodes: BTreeMap<String, (Role, Option<Intent>)>,
    /// The newest placement that each node has taken in.
    seen: BTreeMap<String, u64>,
    /// A whole lease has passed since the placements up to this one.
    outwaited: u64,
}

impl Observations for World {
    fn intent(&self, member: &Member) -> Option<Intent> {
        self.nodes[member.id()].1
    }

    fn has_outwaited(&self, _: &Member, number: u64) -> bool {
        self.outwaited >= number
    }

    fn has_seen(&self, node: &str, number: u64) -> bool {
        self.seen.get(node).is_some_and(|seen| *seen >= number)
    }

    fn candidates(&self) -> Vec<Profile> {
        let profile = |(id, (role, _)): (&String, &(Role, _))| Profile {
            peer: Peer { id: id.clone(), name: id.clone(), address: id.clone(), public_key: id.clone(), tls: false },
            role: *role,
            http_address: id.clone(),
            version: String::new(),
            started: DateTime::UNIX_EPOCH,
            lease_ms: 5000,
        };
        self.nodes.iter().filter(|(_, (_, intent))| *intent == Some(Intent::Serving)).map(profile).collect()
    }
}

/// A world, and the placements made of it.
#[derive(Default)]
struct History {
    world: World,
    placement: Placement,
    number: u64,
    slots: u32,
    /// Each slot's last holder, for as long as it may believe that it is, and the placement that said otherwise.
    claims: BTreeMap<usize, (String, Option<u64>)>,
}

impl History {
    fn start(&mut self, role: Role) -> String {
        let id = format!("{:04}", self.world.nodes.len());
        self.world.nodes.insert(id.clone(), (role, Some(Intent::Serving)));
        id
    }

    fn disturb(&mut self, rng: &mut StdRng) {
        let Some(node) = self.world.nodes.keys().choose(rng).cloned().filter(|_| rng.random_bool(0.85)) else {
            self.start([Role::Data, Role::Data, Role::Data, Role::Compute, Role::Controller][rng.random_range(0..5)]);
            return;
        };
        let is_leaving = self.placement.member(&node).is_some_and(|member| member.leaving);
        let intent = &mut self.world.nodes.get_mut(&node).unwrap().1;
        match rng.random_range(0..20) {
            0..7 => drop(self.world.seen.insert(node, self.number)),
            7..10 => self.world.outwaited = rng.random_range(self.world.outwaited..=self.number),
            10 => self.slots = rng.random_range(1..=24),
            _ if *intent == Some(Intent::Gone) => {}
            11..14 => *intent = None,
            14 => *intent = Some(Intent::Leaving),
            15 => *intent = Some(Intent::Gone),
            _ => *intent = Some(if is_leaving { Intent::Leaving } else { Intent::Serving }),
        }
    }

    /// Makes the next placement and checks it. Returns whether it differs from the last.
    fn plan(&mut self) -> bool {
        let planned = next(&self.placement, self.number + 1, "leader", self.slots, &self.world);
        if planned == self.placement {
            return false;
        }
        self.number += 1;
        let last = std::mem::replace(&mut self.placement, planned);
        self.check_members(&last);
        assert_eq!(self.placement.slots.len(), last.slots.len().max(self.slots as usize));
        (0..self.placement.slots.len()).for_each(|place| self.check_slot(place, last.slots.get(place)));
        true
    }

    fn check_members(&mut self, last: &Placement) {
        let ids: BTreeSet<&str> = self.placement.members.iter().map(Member::id).collect();
        assert_eq!(ids.len(), self.placement.members.len(), "a node is a member twice");
        for member in &self.placement.members {
            assert_eq!(member.admitted, last.member(member.id()).map_or(self.number, |before| before.admitted));
            let suspected = last.member(member.id()).and_then(|before| before.suspected).unwrap_or(self.number);
            assert_eq!(member.suspected, self.world.intent(member).is_none().then_some(suspected));
        }
        for expelled in last.members.iter().filter(|member| !ids.contains(member.id())) {
            let lease_ended = expelled.suspected.is_some_and(|since| self.world.outwaited >= since);
            assert!(lease_ended || self.world.intent(expelled) == Some(Intent::Gone), "expelled within its lease");
            self.claims.retain(|_, (node, _)| node != expelled.id());
        }
    }

    fn check_slot(&mut self, place: usize, before: Option<&Slot>) {
        let slot = &self.placement.slots[place];
        let is_fit = |node: &str| self.placement.member(node).is_some_and(|member| member.is_fit(Role::Data));
        let has_heir = self.placement.members.iter().any(|member| member.is_fit(Role::Data));
        assert!(*slot != Slot::Vacant || !has_heir, "a slot is vacant beside a fit node");
        let Slot::Held { node, since } = slot else {
            if let Some((_, told)) = self.claims.get_mut(&place) {
                told.get_or_insert(self.number);
            }
            return;
        };
        let holder = self.placement.member(node).expect("a holder is no member");
        assert!(!(holder.leaving && has_heir), "a leaving node keeps a slot");
        if before != Some(slot) {
            assert!(*since == self.number && is_fit(node), "a new tenure has an old number or an unfit node");
            if let Some((former, told)) = self.claims.insert(place, (node.clone(), None)) {
                let let_go =
                    told.is_some_and(|told| self.world.has_seen(&former, told) || self.world.outwaited >= told);
                assert!(let_go, "two nodes may serve slot {place}");
            }
        }
    }

    /// Lets time pass with no more trouble.
    fn settle(&mut self) {
        for _ in 0..ROUNDS_TO_SETTLE {
            self.world.outwaited = self.number;
            if !self.plan() {
                return self.check_even();
            }
        }
        panic!("the placement keeps changing");
    }

    fn check_even(&self) {
        let fit = self.placement.members.iter().filter(|member| member.is_fit(Role::Data));
        let shares: Vec<usize> = fit.map(|member| self.held_by(member.id())).collect();
        if let Some((least, most)) = shares.iter().min().zip(shares.iter().max()) {
            assert!(most - least <= 1 && shares.iter().sum::<usize>() == self.placement.slots.len(), "{shares:?}");
        }
    }

    fn held_by(&self, node: &str) -> usize {
        self.placement.slots.iter().filter(|slot| slot.holder() == Some(node)).count()
    }

    fn slots_changed_from(&self, before: &Placement) -> usize {
        before.slots.iter().zip(&self.placement.slots).filter(|(before, now)| before != now).count()
    }
}

#[test]
fn no_slot_ever_has_two_holders_and_the_slots_end_up_even() {
    for seed in 0..SEEDS {
        println!("seed {seed}");
        let mut rng = StdRng::seed_from_u64(seed);
        let mut history = History { slots: rng.random_range(1..=16), ..History::default() };
        for _ in 0..TROUBLED_ROUNDS {
            (0..rng.random_range(0..5)).for_each(|_| history.disturb(&mut rng));
            history.plan();
        }
        history.settle();
    }
}

#[test]
fn only_the_slots_of_a_node_that_joins_or_leaves_move() {
    for slots in 1..=24 {
        let (mut history, mut nodes) = (History { slots, ..History::default() }, Vec::new());
        nodes.push(history.start(Role::Data));
        history.settle();
        for _ in 0..8 {
            let (before, node) = (history.placement.clone(), history.start(Role::Data));
            history.settle();
            assert_eq!(history.slots_changed_from(&before), history.held_by(&node));
            nodes.push(node);
        }
        for node in &nodes[1..] {
            let (before, held) = (history.placement.clone(), history.held_by(node));
            history.world.nodes.insert(node.clone(), (Role::Data, Some(Intent::Leaving)));
            history.settle();
            assert_eq!((history.slots_changed_from(&before), history.held_by(node)), (held, 0));
        }
    }
}
