//! The next placement, from the last one and what a controller has observed. It reads no clock and makes no call.
//!
//! One rule keeps reads fresh: a slot gets a new holder only once the old one is known to have let go. It has said so,
//! or it has been told through the placement and a whole lease has passed since.

use crate::Role;
use crate::placement::{Intent, Member, Placement, Profile, Slot};

/// It keeps the placement small, and is within what a log group remembers of senders.
const MAX_MEMBERS: usize = 1000;

pub(crate) trait Observations {
    /// What a node last said of itself, or `None` if it has been silent for too long.
    fn intent(&self, member: &Member) -> Option<Intent>;
    /// Whether a whole lease of this member has passed since the controller first read the placement with this number.
    fn has_outwaited(&self, member: &Member, number: u64) -> bool;
    /// Whether the node is known to have taken in the placement with this number.
    fn has_seen(&self, node: &str, number: u64) -> bool;
    /// The nodes that are alive and want to serve.
    fn candidates(&self) -> Vec<Profile>;
}

/// `number` is the one that the result will have.
pub(crate) fn next(last: &Placement, number: u64, leader: &str, slots: u32, seen: &impl Observations) -> Placement {
    let members = last.members.iter().filter_map(|member| review(member, number, seen)).collect();
    let mut next = Placement { leader: Some(leader.to_owned()), members, slots: last.slots.clone() };
    let room = MAX_MEMBERS.saturating_sub(last.members.len());
    let newcomers = seen.candidates().into_iter().filter(|profile| last.member(&profile.peer.id).is_none()).take(room);
    next.members.extend(newcomers.map(|profile| Member { profile, admitted: number, leaving: false, suspected: None }));
    next.slots = last.slots.iter().map(|slot| settle(slot, &next, number, seen)).collect();
    next.slots.resize(next.slots.len().max(slots as usize), Slot::Vacant);
    balance(&mut next, number);
    next
}

/// `None` expels the member.
fn review(member: &Member, number: u64, seen: &impl Observations) -> Option<Member> {
    match (seen.intent(member), member.suspected) {
        (Some(Intent::Gone), _) => None,
        (Some(intent), _) => {
            Some(Member { leaving: member.leaving || intent == Intent::Leaving, suspected: None, ..member.clone() })
        }
        (None, Some(since)) => (!seen.has_outwaited(member, since)).then(|| member.clone()),
        (None, None) => Some(Member { suspected: Some(number), ..member.clone() }),
    }
}

/// Ends the tenure of an expelled holder, and a move whose first half is done.
fn settle(slot: &Slot, next: &Placement, number: u64, seen: &impl Observations) -> Slot {
    match slot {
        Slot::Held { node, .. } if next.member(node).is_none() => Slot::Vacant,
        Slot::Moving { from, to, since } => {
            let has_let_go = |from: &Member| seen.has_seen(from.id(), *since) || seen.has_outwaited(from, *since);
            match (next.member(from).is_none_or(has_let_go), next.member(to).is_some_and(|to| to.is_fit(Role::Data))) {
                (true, true) => Slot::Held { node: to.clone(), since: number },
                (true, false) => Slot::Vacant,
                (false, _) => slot.clone(),
            }
        }
        _ => slot.clone(),
    }
}

/// Fills the vacant slots, relieves the nodes that are leaving, and evens out the rest with as few moves as it can.
fn balance(placement: &mut Placement, number: u64) {
    let fit: Vec<String> = placement
        .members
        .iter()
        .filter(|member| member.is_fit(Role::Data))
        .map(|member| member.id().to_owned())
        .collect();
    let is_leaving = |node: &str| placement.members.iter().any(|member| member.leaving && member.id() == node);
    let slots = &mut placement.slots;
    for place in 0..slots.len() {
        if slots[place] == Slot::Vacant || slots[place].holder().is_some_and(is_leaving) {
            let burden = |node: &&String| (share(slots, node), crowding(slots, node, place));
            let Some(to) = fit.iter().min_by_key(burden) else { return };
            give(&mut slots[place], to, number);
        }
    }
    while let Some((poorest, richest)) =
        fit.iter().min_by_key(|node| share(slots, node)).zip(fit.iter().max_by_key(|node| share(slots, node)))
        && share(slots, richest) > share(slots, poorest) + 1
    {
        let held = (0..slots.len()).filter(|place| slots[*place].holder() == Some(richest));
        let cost = |place: &usize| crowding(slots, poorest, *place) - crowding(slots, richest, *place);
        let Some(place) = held.min_by_key(cost) else { return };
        give(&mut slots[place], poorest, number);
    }
}

fn give(slot: &mut Slot, to: &str, number: u64) {
    *slot = match &*slot {
        Slot::Held { node, since } if *since < number => {
            Slot::Moving { from: node.clone(), to: to.to_owned(), since: number }
        }
        _ => Slot::Held { node: to.to_owned(), since: number },
    };
}

/// The slots that a node has or is getting.
fn places<'a>(slots: &'a [Slot], node: &'a str) -> impl Iterator<Item = usize> + 'a {
    let is_its =
        move |slot: &Slot| slot.holder() == Some(node) || matches!(slot, Slot::Moving { to, .. } if to == node);
    (0..slots.len()).filter(move |place| is_its(&slots[*place]))
}

fn share(slots: &[Slot], node: &str) -> usize {
    places(slots, node).count()
}

/// How close a node's other slots are to `place`. A table's shards lie in neighbouring slots, which should therefore be
/// on different nodes.
fn crowding(slots: &[Slot], node: &str, place: usize) -> i64 {
    let distance = |other: usize| other.abs_diff(place).min(slots.len() - other.abs_diff(place)) as i64;
    places(slots, node).filter(|other| *other != place).map(|other| (1 << 30) / distance(other).pow(2)).sum()
}
