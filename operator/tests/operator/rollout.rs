//! The planner against a model of StatefulSets and kubelets, whose steps interleave at random.

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use tickwell_operator::names::Role;
use tickwell_operator::rollout::{self, Group, Pod, State};

const ROLES: [Role; 3] = [Role::Controller, Role::Data, Role::Compute];
const SEEDS: u64 = 2000;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Template {
    Good(u8),
    Crashes(u8),
    /// No pod can be created from it.
    Forbidden,
}

#[derive(Clone, Debug)]
struct Set {
    wanted: i32,
    desired: Template,
    replicas: i32,
    template: Template,
    /// The template that the StatefulSet controller has seen.
    seen: Template,
    pods: Vec<(i32, Template, State)>,
}

impl Set {
    fn serving(&self) -> usize {
        self.pods.iter().filter(|(.., state)| is_serving(*state)).count()
    }
}

fn is_serving(state: State) -> bool {
    matches!(state, State::Ready | State::Settling)
}

struct World {
    seed: u64,
    random: StdRng,
    sets: Vec<Set>,
    may_surge: bool,
    is_bucket_down: bool,
    replaced: Vec<(Role, i32)>,
}

impl World {
    /// A cluster with every pod ready.
    fn new(seed: u64) -> Self {
        let mut random = StdRng::seed_from_u64(seed);
        let set = |role: Role| {
            let (wanted, good) = (random.random_range(role.least_replicas()..4), Template::Good(0));
            let pods = (0..wanted).map(|ordinal| (ordinal, good, State::Ready)).collect();
            Set { wanted, desired: good, replicas: wanted, template: good, seen: good, pods }
        };
        let sets = ROLES.map(set).to_vec();
        Self { seed, random, sets, may_surge: true, is_bucket_down: false, replaced: Vec::new() }
    }

    fn groups(&self) -> Vec<Group> {
        let group = |(role, set): (Role, &Set)| Group {
            role,
            wanted: set.wanted,
            replicas: set.replicas,
            has_template: set.template == set.desired && set.seen == set.desired,
            may_surge: self.may_surge,
            pods: set
                .pods
                .iter()
                .map(|&(ordinal, made, state)| Pod {
                    ordinal,
                    state,
                    is_updated: made == set.desired,
                    is_on_probation: false,
                })
                .collect(),
        };
        ROLES.into_iter().zip(&self.sets).map(group).collect()
    }

    fn run(&mut self, steps: usize) {
        for _ in 0..steps {
            let place = self.random.random_range(0..3);
            match self.random.random_range(0..4) {
                0 => self.operator(),
                1 => self.set_controller(place),
                _ => self.kubelet(place),
            }
        }
    }

    /// One pass, which a restart may cut short after any write.
    fn operator(&mut self) {
        let groups = self.groups();
        let plan = rollout::plan(&groups, true);
        let mut stopped = Vec::from_iter(plan.replace.map(|(role, ordinal)| (role as usize - 1, ordinal)));
        for (place, step) in plan.steps.iter().enumerate() {
            stopped.extend((step.replicas..groups[place].replicas).map(|ordinal| (place, ordinal)));
        }
        assert!(stopped.len() <= 1, "seed {}: {plan:?}", self.seed);
        if let Some(&(place, ordinal)) = stopped.first() {
            self.check_stop(&groups, place, ordinal, plan.replace.is_some());
        }
        let writes = self.random.random_range(0..12);
        for (set, step) in self.sets.iter_mut().zip(&plan.steps).take(writes) {
            set.replicas = step.replicas;
            set.template = if step.takes_template { set.desired } else { set.template };
        }
        if let Some((role, ordinal)) = plan.replace.filter(|_| writes > 3) {
            self.sets[role as usize - 1].pods.iter_mut().find(|pod| pod.0 == ordinal).unwrap().2 = State::Stopping;
            self.replaced.push((role, ordinal));
        }
    }

    fn check_stop(&self, groups: &[Group], place: usize, ordinal: i32, is_replacement: bool) {
        let check = |holds: bool, rule: &str| {
            assert!(holds, "seed {}: {rule}: {place}-{ordinal} in {:?}", self.seed, self.sets)
        };
        let (set, states) = (&self.sets[place], || self.sets.iter().flat_map(|set| &set.pods).map(|pod| pod.2));
        let Some(&(_, made, state)) = set.pods.iter().find(|pod| pod.0 == ordinal) else { return };
        check(states().all(|state| state != State::Stopping), "one pod stops at a time");
        check(!is_replacement || (made != set.desired && set.seen == set.desired), "a replacement is an update");
        if !is_serving(state) {
            return;
        }
        check(states().all(|state| matches!(state, State::Ready | State::Failing)), "no other pod is on its way");
        check(set.serving() > 1 || set.wanted == 0 || !self.may_surge, "a role keeps a pod");
        check(self.sets[..place].iter().all(|earlier| earlier.serving() > 0), "there is a controller to hand over");
        if is_replacement {
            check(groups[..place].iter().all(Group::is_finished), "roles go in order");
            check(set.serving() >= set.wanted as usize, "the role is whole");
        }
    }

    fn set_controller(&mut self, place: usize) {
        let set = &mut self.sets[place];
        set.seen = set.template;
        set.pods.iter_mut().filter(|pod| pod.0 >= set.replicas).for_each(|pod| pod.2 = State::Stopping);
        for ordinal in 0..set.replicas {
            if set.seen != Template::Forbidden && set.pods.iter().all(|pod| pod.0 != ordinal) {
                set.pods.push((ordinal, set.seen, State::Starting));
            }
        }
    }

    /// A node joins only through a controller, and compute is ready only with a data node.
    fn kubelet(&mut self, place: usize) {
        let can_join = !self.is_bucket_down && self.sets[..place].iter().all(|earlier| earlier.serving() > 0);
        let pods = &mut self.sets[place].pods;
        let index = self.random.random_range(0..pods.len().max(1));
        let Some((_, template, state)) = pods.get_mut(index) else { return };
        match *state {
            State::Stopping => drop(pods.remove(index)),
            _ if self.is_bucket_down => *state = State::Failing,
            State::Settling | State::Ready => *state = State::Ready,
            _ if can_join && matches!(template, Template::Good(_)) => *state = State::Settling,
            _ => *state = State::Failing,
        }
    }

    fn want(&mut self, template: Template) {
        self.sets.iter_mut().for_each(|set| set.desired = template);
    }

    fn assert_finishes(&mut self) {
        for _ in 0..200 {
            self.run(50);
            let groups = self.groups();
            if groups.iter().all(Group::is_finished) {
                let plan = rollout::plan(&groups, true);
                assert_eq!(plan.replace, None);
                assert!(plan.steps.iter().zip(&groups).all(|(step, group)| step.replicas == group.wanted));
                return;
            }
        }
        panic!("seed {}: stuck at {:?}", self.seed, self.sets);
    }
}

#[test]
fn an_upgrade_replaces_each_pod_once_in_order() {
    for seed in 0..SEEDS {
        let mut world = World::new(seed);
        let pods = |(role, set): (Role, &Set)| (0..set.wanted).rev().map(move |ordinal| (role, ordinal));
        let expected: Vec<_> = ROLES.into_iter().zip(&world.sets).flat_map(pods).collect();
        world.want(Template::Good(1));
        world.assert_finishes();
        assert_eq!(world.replaced, expected, "seed {seed}");
    }
}

#[test]
fn a_bad_spec_costs_one_pod_even_through_an_outage_and_a_revert_mends_it() {
    for seed in 0..SEEDS {
        let mut world = World::new(seed);
        let (first_bad, bad) =
            (seed as usize % 3, if seed % 2 == 0 { Template::Crashes(0) } else { Template::Forbidden });
        world.want(Template::Good(1));
        world.sets[first_bad..].iter_mut().for_each(|set| set.desired = bad);
        world.run(1500);
        for is_down in [true, false] {
            world.is_bucket_down = is_down;
            world.run(500);
        }
        let lost: usize = world.sets.iter().map(|set| set.wanted as usize - set.serving()).sum();
        assert!(
            lost <= 1 && world.sets.iter().all(|set| set.serving() > 0 || set.wanted == 0),
            "seed {seed}: {:?}",
            world.sets
        );
        assert!(world.sets[first_bad + 1..].iter().all(|set| set.template == Template::Good(0)), "seed {seed}");
        world.want(Template::Good(0));
        world.assert_finishes();
    }
}

#[test]
fn a_revert_replaces_the_failed_pod_before_any_that_serves() {
    for seed in 0..SEEDS / 10 {
        let mut world = World::new(seed);
        world.may_surge = false;
        world.want(Template::Good(1));
        world.sets[1].desired = Template::Crashes(0);
        world.run(1500);
        let failed = world.replaced.pop().unwrap();
        world.replaced.clear();
        world.want(Template::Good(0));
        world.assert_finishes();
        assert_eq!((failed.0, world.replaced[0]), (Role::Data, failed), "seed {seed}");
    }
}

#[test]
fn any_history_is_safe_and_ends_at_the_last_spec() {
    for seed in 0..SEEDS * 5 {
        let mut world = World::new(seed);
        world.may_surge = seed % 4 != 0;
        for _ in 0..12 {
            let (place, number) = (world.random.random_range(0..3), world.random.random_range(0..2));
            let templates =
                [Template::Good(number), Template::Good(number), Template::Crashes(number), Template::Forbidden];
            let template = templates[world.random.random_range(0..4)];
            match world.random.random_range(0..6) {
                0 => world.want(template),
                1 => world.sets[place].desired = template,
                2 | 3 => world.sets[place].wanted = world.random.random_range(ROLES[place].least_replicas()..5),
                4 => world.sets[place].pods.iter_mut().take(1).for_each(|pod| pod.2 = State::Stopping),
                _ => world.is_bucket_down ^= true,
            }
            let steps = world.random.random_range(0..120);
            world.run(steps);
        }
        world.is_bucket_down = false;
        world.want(Template::Good(seed as u8 % 3));
        world.assert_finishes();
    }
}

#[test]
fn an_updated_pod_that_has_crashed_holds_the_rollout_though_it_is_ready() {
    let mut world = World::new(0);
    world.may_surge = false;
    world.sets[1].desired = Template::Good(1);
    (world.sets[1].template, world.sets[1].seen) = (Template::Good(1), Template::Good(1));
    let replaced = |place: usize| {
        let mut groups = world.groups();
        groups[place].pods[0].is_on_probation = true;
        rollout::plan(&groups, true).replace.map(|(role, _)| role)
    };
    assert_eq!((replaced(0), replaced(1)), (None, Some(Role::Data)));
}

#[test]
fn until_a_pod_has_run_every_role_takes_its_template() {
    let mut world = World::new(0);
    world.sets.iter_mut().flat_map(|set| &mut set.pods).for_each(|pod| pod.2 = State::Starting);
    world.want(Template::Good(1));
    let takers =
        |has_run| rollout::plan(&world.groups(), has_run).steps.iter().filter(|step| step.takes_template).count();
    assert_eq!((takers(false), takers(true)), (3, 1));
}
