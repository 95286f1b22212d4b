//! Differential evolution: a global search that mixes the best candidate with differences of others.

use rand::Rng;
use rand::rngs::StdRng;
use rand::seq::{SliceRandom, index};

use super::descent::LimitedBfgs;
use super::problem::{Bounds, Minimum, Probe, Problem, Stop};
use crate::numeric::{ascending, mean, spread};
use crate::{Result, admit, bail};

pub struct Evolution {
    pub max_iterations: usize,
    pub members_per_variable: usize,
    pub mutation: (f64, f64),
    pub recombination: f64,
    pub relative_tolerance: f64,
    pub absolute_tolerance: f64,
    pub polish: bool,
}

impl Evolution {
    pub const DEFAULT: Self = Self {
        max_iterations: 1000,
        members_per_variable: 15,
        mutation: (0.5, 1.0),
        recombination: 0.7,
        relative_tolerance: 0.01,
        absolute_tolerance: 0.0,
        polish: true,
    };

    pub fn minimize(&self, problem: &Problem, guess: Option<Vec<f64>>, random: &mut StdRng) -> Result<Minimum> {
        let mut members = self.populate(&problem.bounds, random)?;
        if let Some(guess) = guess {
            members[0] = problem.bounds.clamp(guess);
        }
        let mut values = members.iter().map(|member| problem.value(member)).collect::<Result<Vec<_>>>()?;
        let (mut best, mut iterations, mut stop) = (ascending(&values)[0], 0, Stop::IterationLimit);
        while iterations < self.max_iterations && stop != Stop::Converged {
            iterations += 1;
            let scale = self.mutation.0 + random.random::<f64>() * (self.mutation.1 - self.mutation.0);
            for at in 0..members.len() {
                let child = self.breed(&members, at, best, scale, &problem.bounds, random);
                let value = problem.value(&child)?;
                if value <= values[at] {
                    (members[at], values[at]) = (child, value);
                    best = if value <= values[best] { at } else { best };
                }
            }
            let deviation = (spread(&values) / values.len() as f64).sqrt();
            if deviation <= self.absolute_tolerance + self.relative_tolerance * mean(&values).abs() {
                stop = Stop::Converged;
            }
        }
        let mut at = Probe { x: members.swap_remove(best), value: values[best], gradient: Vec::new() };
        if self.polish {
            let settings = LimitedBfgs { max_calls: usize::MAX, ..LimitedBfgs::DEFAULT };
            at = settings.minimize(problem, at.x)?.at;
        }
        Ok(Minimum { at, iterations, stop })
    }

    /// A Latin hypercube: each variable's range is cut into equal slices, and each slice gets one member.
    fn populate(&self, bounds: &Bounds, random: &mut StdRng) -> Result<Vec<Vec<f64>>> {
        let ranges = || bounds.lower.iter().zip(&bounds.upper);
        if ranges().any(|(lower, upper)| !(upper - lower).is_finite()) {
            bail!("differential evolution needs finite bounds for every variable");
        }
        let varying = ranges().filter(|(lower, upper)| lower < upper).count().max(1);
        let size = self.members_per_variable.saturating_mul(varying).max(5);
        admit(size.saturating_mul(bounds.lower.len() + 8))?;
        let (mut members, mut slices) = (vec![Vec::new(); size], (0..size).collect::<Vec<_>>());
        for (lower, upper) in ranges() {
            slices.shuffle(random);
            for (member, slice) in members.iter_mut().zip(&slices) {
                member.push(lower + (upper - lower) * (*slice as f64 + random.random::<f64>()) / size as f64);
            }
        }
        Ok(members)
    }

    fn breed(
        &self,
        members: &[Vec<f64>],
        parent: usize,
        best: usize,
        scale: f64,
        bounds: &Bounds,
        random: &mut StdRng,
    ) -> Vec<f64> {
        let picked = index::sample(random, members.len() - 1, 2);
        let [a, b] = [0, 1].map(|at| &members[picked.index(at) + usize::from(picked.index(at) >= parent)]);
        let mut child = members[parent].clone();
        let forced = random.random_range(0..child.len());
        for (at, gene) in child.iter_mut().enumerate() {
            if at == forced || random.random::<f64>() < self.recombination {
                let (lower, upper) = (bounds.lower[at], bounds.upper[at]);
                *gene = members[best][at] + scale * (a[at] - b[at]);
                if !(lower..=upper).contains(gene) {
                    *gene = lower + (upper - lower) * random.random::<f64>();
                }
            }
        }
        child
    }
}
