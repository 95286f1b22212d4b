//! The next step from the pods that exist to those that are wanted.
//!
//! A plan depends only on what is observed, so the operator may restart at any point. The rules:
//!
//! - Roles take turns, in the order given. A role keeps its old template until its turn, so a pod that is lost during a
//!   bad rollout comes back as it was.
//! - One pod stops at a time. A ready pod is replaced only while its own and all earlier roles are wholly ready, and no
//!   pod of any role is on its way up or down. An updated pod that has crashed lately holds the rollout too.
//! - An outdated pod that is not ready is replaced first, which is how a corrected spec takes effect. But not while an
//!   updated one of its own or an earlier role is also down: then the new spec may be the worse of the two.
//! - A role with one pod gets a spare while that pod is replaced.

use crate::names::Role;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    /// Not ready, with no sign that it will not be.
    Starting,
    /// Ready, but only just: it may still crash, and shards are still moving to it.
    Settling,
    Ready,
    Failing,
    Stopping,
}

#[derive(Clone, Debug)]
pub struct Pod {
    pub ordinal: i32,
    pub state: State,
    pub is_updated: bool,
    /// Whether it has crashed lately, even if it is ready again.
    pub is_on_probation: bool,
}

/// A role's StatefulSet, with no replicas if there is none yet.
#[derive(Clone, Debug)]
pub struct Group {
    pub role: Role,
    pub wanted: i32,
    pub replicas: i32,
    /// Whether a pod that is created now will be an updated one.
    pub has_template: bool,
    pub may_surge: bool,
    pub pods: Vec<Pod>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Step {
    pub replicas: i32,
    /// Whether the role is to have the new template.
    pub takes_template: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Plan {
    /// One for each group.
    pub steps: Vec<Step>,
    /// The pod to delete.
    pub replace: Option<(Role, i32)>,
}

/// `has_run` is whether any container has ever started. Until then there is nothing to protect.
pub fn plan(groups: &[Group], has_run: bool) -> Plan {
    let turn = groups.iter().position(|group| !group.is_finished() || group.is_in_doubt()).unwrap_or(groups.len());
    let step = |(place, group): (usize, &Group)| Step {
        replicas: group.replicas.max(group.wanted),
        takes_template: place <= turn || group.has_template || !has_run,
    };
    let mut plan = Plan { steps: groups.iter().enumerate().map(step).collect(), replace: None };
    if groups.iter().any(Group::is_shrinking) {
        return plan;
    }
    if let Some(place) = (0..groups.len()).find(|place| may_shrink(groups, *place)) {
        plan.steps[place].replicas -= 1;
    } else if let Some((place, pod)) = to_repair(groups, turn, has_run) {
        plan.steps[place].takes_template = true;
        plan.replace = groups[place].has_template.then_some((groups[place].role, pod.ordinal));
    } else if let Some(group) = groups.get(turn)
        && group.has_template
        && !group.is_in_doubt()
        && group.is_ready_below(group.replicas.max(group.wanted))
        && groups.iter().all(Group::is_steady)
    {
        if group.replicas < group.kept() {
            plan.steps[turn].replicas = group.kept();
        } else {
            plan.replace = group.outdated().max_by_key(|pod| pod.ordinal).map(|pod| (group.role, pod.ordinal));
        }
    }
    plan
}

fn may_shrink(groups: &[Group], place: usize) -> bool {
    let group = &groups[place];
    if group.replicas <= group.kept() {
        return false;
    }
    let is_serving =
        group.pod(group.replicas - 1).is_some_and(|pod| matches!(pod.state, State::Ready | State::Settling));
    // A hand-over needs a controller, and data nodes must be there to take over from the last compute node.
    let has_support = groups[..place].iter().all(|earlier| earlier.pods.iter().any(|pod| pod.state == State::Ready));
    !is_serving || (has_support && group.is_ready_below(group.kept()) && groups.iter().all(Group::is_steady))
}

fn to_repair(groups: &[Group], turn: usize, has_run: bool) -> Option<(usize, &Pod)> {
    for (place, group) in groups.iter().enumerate() {
        let is_trial_down = group.pods.iter().any(|pod| pod.is_updated && pod.state != State::Ready);
        if has_run && (is_trial_down || group.awaits_updated_pod()) {
            return None;
        }
        let is_due = |pod: &&Pod| match pod.state {
            State::Failing => true,
            State::Starting => place == turn || !has_run,
            _ => false,
        };
        if let Some(pod) = group.outdated().filter(is_due).max_by_key(|pod| pod.ordinal) {
            return Some((place, pod));
        }
    }
    None
}

impl Group {
    /// Whether it has the wanted pods and no others, all updated and ready.
    pub fn is_finished(&self) -> bool {
        self.has_template
            && self.replicas == self.wanted
            && self.pods.len() == self.wanted as usize
            && self.is_ready_below(self.wanted)
            && self.pods.iter().all(|pod| pod.is_updated)
    }

    fn is_in_doubt(&self) -> bool {
        self.pods.iter().any(|pod| pod.is_updated && pod.is_on_probation)
    }

    fn pod(&self, ordinal: i32) -> Option<&Pod> {
        self.pods.iter().find(|pod| pod.ordinal == ordinal)
    }

    /// The pods that must stay for now: the wanted ones, and any spare.
    fn kept(&self) -> i32 {
        let needs_spare = self.may_surge && self.wanted == 1 && self.pod(0).is_some_and(|pod| !pod.is_updated);
        self.wanted + i32::from(needs_spare)
    }

    fn outdated(&self) -> impl Iterator<Item = &Pod> {
        self.pods.iter().filter(|pod| !pod.is_updated && pod.ordinal < self.kept())
    }

    fn is_ready_below(&self, count: i32) -> bool {
        (0..count).all(|ordinal| self.pod(ordinal).is_some_and(|pod| pod.state == State::Ready))
    }

    fn is_shrinking(&self) -> bool {
        self.pods.iter().any(|pod| pod.state == State::Stopping || pod.ordinal >= self.replicas)
    }

    /// A pod that is missing under the old template is not waited for, since that template may be why.
    fn awaits_updated_pod(&self) -> bool {
        self.has_template && (0..self.replicas.max(self.wanted)).any(|ordinal| self.pod(ordinal).is_none())
    }

    /// Whether waiting would change nothing.
    fn is_steady(&self) -> bool {
        !self.awaits_updated_pod() && self.pods.iter().all(|pod| matches!(pod.state, State::Ready | State::Failing))
    }
}
