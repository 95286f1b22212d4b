//! Decision trees on binned features.
//!
//! A tree is a matrix with a column for each node: the feature tested (-1 in a leaf), the threshold, the position of
//! the left child (the right one follows it), and then the node's outputs.

use rand::rngs::StdRng;
use rand::seq::SliceRandom;

use crate::numeric::dense::{self, Dense};
use crate::numeric::{add_scaled, dot, moved, sorted};
use crate::{Result, admit, bail, check};

const HEADER: usize = 3;

/// A feature's thresholds, and for each row the number of thresholds below its value.
pub struct Binned {
    thresholds: Vec<f64>,
    bins: Vec<usize>,
}

impl Binned {
    pub fn new(values: &[f64], max_bins: usize) -> Self {
        let order = sorted(values.to_vec());
        let mut distinct = order.clone();
        distinct.dedup();
        let cuts: Vec<f64> = match distinct.len() <= max_bins {
            true => distinct.clone(),
            false => (1..max_bins).map(|cut| order[cut * order.len() / max_bins - 1]).collect(),
        };
        let halfway =
            |cut: &f64| distinct.get(distinct.partition_point(|value| value <= cut)).map(|next| cut.midpoint(*next));
        let mut thresholds: Vec<f64> = cuts.iter().filter_map(halfway).collect();
        thresholds.dedup();
        let bins = values.iter().map(|value| thresholds.partition_point(|threshold| threshold < value)).collect();
        Self { thresholds, bins }
    }
}

/// The Gini impurity of classes is the variance of their indicator vectors, so both kinds of tree split alike.
pub struct Grower<'a> {
    pub features: &'a [Binned],
    pub targets: &'a [f64],
    /// `None` for regression.
    pub classes: Option<usize>,
    pub features_per_split: usize,
    pub max_depth: usize,
    pub min_gain: f64,
}

struct Split {
    feature: usize,
    bin: usize,
    gain: f64,
}

impl Grower<'_> {
    pub fn outputs(&self) -> usize {
        self.classes.unwrap_or(1)
    }

    /// Adds a row to sums laid out as the total weight, then the weighted outputs.
    fn tally(&self, sums: &mut [f64], row: usize, weight: f64) {
        sums[0] += weight;
        match self.classes {
            Some(_) => sums[1 + self.targets[row] as usize] += weight,
            None => sums[1] += weight * self.targets[row],
        }
    }

    pub fn grow(&self, weights: &[f64], random: &mut StdRng) -> Result<Dense> {
        let height = HEADER + self.outputs();
        let mut nodes = vec![0.0; height];
        let mut open = vec![(0, 0, (0..weights.len()).filter(|row| weights[*row] > 0.0).collect::<Vec<_>>())];
        while let Some((node, depth, rows)) = open.pop() {
            check()?;
            let mut sums = vec![0.0; 1 + self.outputs()];
            rows.iter().for_each(|row| self.tally(&mut sums, *row, weights[*row]));
            add_scaled(&mut nodes[node * height + HEADER..], 1.0 / sums[0], &sums[1..]);
            nodes[node * height] = -1.0;
            if depth >= self.max_depth || rows.iter().all(|row| self.targets[*row] == self.targets[rows[0]]) {
                continue;
            }
            let Some(Split { feature, bin, .. }) = self.best_split(&rows, weights, &sums, random)? else { continue };
            let (binned, left) = (&self.features[feature], nodes.len() / height);
            nodes[node * height..][..HEADER].copy_from_slice(&[feature as f64, binned.thresholds[bin], left as f64]);
            admit(nodes.len() + 2 * height)?;
            nodes.resize(nodes.len() + 2 * height, 0.0);
            let (lower, higher) = rows.iter().partition(|row| binned.bins[**row] <= bin);
            open.extend([(left, depth + 1, lower), (left + 1, depth + 1, higher)]);
        }
        Ok(Dense::from_vec(height, nodes.len() / height, nodes))
    }

    fn best_split(&self, rows: &[usize], weights: &[f64], total: &[f64], random: &mut StdRng) -> Result<Option<Split>> {
        let mut order: Vec<usize> = (0..self.features.len()).collect();
        order.shuffle(random);
        let mut best: Option<Split> = None;
        // A feature that is the same in all of the node's rows does not use up one of its tries.
        let varies = |feature: &usize| {
            rows.iter().any(|row| self.features[*feature].bins[*row] != self.features[*feature].bins[rows[0]])
        };
        for feature in order.into_iter().filter(varies).take(self.features_per_split) {
            let binned = &self.features[feature];
            let mut bins = dense::zeros(total.len(), binned.thresholds.len() + 1)?;
            rows.iter()
                .for_each(|row| self.tally(dense::column_mut(&mut bins, binned.bins[*row]), *row, weights[*row]));
            let filled: Vec<usize> = (0..bins.ncols()).filter(|bin| bins[(0, *bin)] > 0.0).collect();
            let mut left = vec![0.0; total.len()];
            for pair in filled.windows(2) {
                add_scaled(&mut left, 1.0, dense::column(&bins, pair[0]));
                let excess = moved(&left[1..], -left[0] / total[0], &total[1..]);
                let gain = dot(&excess, &excess) / (left[0] * (total[0] - left[0]));
                if gain.is_finite() && gain >= self.min_gain && best.as_ref().is_none_or(|best| gain > best.gain) {
                    best = Some(Split { feature, bin: (pair[0] + pair[1] - 1) / 2, gain });
                }
            }
        }
        Ok(best)
    }
}

/// The outputs of the leaf that a row falls into. The tree comes from a script, so nothing about it is trusted.
pub fn leaf<'a>(tree: &'a Dense, x: &Dense, row: usize) -> Result<&'a [f64]> {
    let mut at = 0;
    while tree.nrows() > HEADER && at < tree.ncols() {
        let node = dense::column(tree, at);
        if node[0] < 0.0 {
            return Ok(&node[HEADER..]);
        }
        match x.get((row, node[0] as usize)) {
            Some(value) if node[2] as usize > at => {
                at = (node[2] as usize).saturating_add(usize::from(*value > node[1]))
            }
            _ => break,
        }
    }
    bail!("the model's trees are damaged")
}
