//! Histograms of one variable and of two.

use crate::input::{self, Arguments, Domain};
use crate::numeric::dense::Dense;
use crate::output::{self, reals, record};
use crate::{Call, Library, Result, Value, admit, bail, ensure};

pub fn register(library: &mut Library) {
    library.add("histogram(X, [bins=10], [range], [density=false], [weights])", |call| {
        let range = call.optional(2, |call, at| call.finite(at))?;
        let axis = Axis::new(call.numbers(0)?, call.arg(1), range.as_deref())?;
        let counts = count(call, &[&axis], 3)?;
        Ok(record(vec![("H", reals(counts)), ("edges", reals(axis.edges))]))
    });
    library.add("histogram2d(X, Y, [bins=10], [range], [density=false], [weights])", histogram2d);
}

struct Axis {
    /// NaN for those that are left out.
    values: Vec<f64>,
    edges: Vec<f64>,
}

impl Axis {
    fn new(mut values: Vec<f64>, bins: &Value, range: Option<&[f64]>) -> Result<Self> {
        let present = || values.iter().copied().filter(|value| !value.is_nan());
        let (low, high) = match range {
            None => (present().reduce(f64::min).unwrap_or(0.0), present().reduce(f64::max).unwrap_or(1.0)),
            Some(&[low, high]) if low <= high => (low, high),
            Some(_) => bail!("range must be a lower and an upper bound"),
        };
        values.iter_mut().filter(|value| !(low..=high).contains(*value)).for_each(|value| *value = f64::NAN);
        let edges = if bins.as_vector().is_some() {
            input::numbers(bins)?
        } else {
            let count = if bins.is_void() { 10.0 } else { bins.as_real().unwrap_or(0.0) };
            ensure!(Domain::Natural.holds(count), "bins must be a positive integer, or a vector of edges");
            admit(count as usize + 1)?;
            let (low, high) = if low == high { (low - 0.5, high + 0.5) } else { (low, high) };
            (0..count as usize).map(|at| low + at as f64 * ((high - low) / count)).chain([high]).collect()
        };
        ensure!(
            edges.len() > 1 && edges.is_sorted_by(|a, b| a < b),
            "the edges of the bins must be two or more, and rise"
        );
        Ok(Self { values, edges })
    }

    fn bins(&self) -> usize {
        self.edges.len() - 1
    }

    /// The last bin includes its upper edge.
    fn bin(&self, row: usize) -> Option<usize> {
        let value = Some(self.values[row]).filter(|value| *value <= self.edges[self.bins()])?;
        self.edges[..self.bins()].partition_point(|edge| *edge <= value).checked_sub(1)
    }
}

/// The cells, with the first axis varying fastest. The arguments `density` and `weights` start at `density_at`.
fn count(call: &Call, axes: &[&Axis], density_at: usize) -> Result<Vec<f64>> {
    let rows = axes[0].values.len();
    let weights = call.optional(density_at + 1, |call, at| call.finite(at))?.unwrap_or_else(|| vec![1.0; rows]);
    input::require_same_len(rows, weights.len(), "X and weights")?;
    let len = axes.iter().map(|axis| axis.bins()).product();
    admit(len)?;
    let mut cells = vec![0.0; len];
    for (row, weight) in weights.iter().enumerate() {
        if let Some(cell) = axes.iter().rev().try_fold(0, |cell, axis| Some(cell * axis.bins() + axis.bin(row)?)) {
            cells[cell] += weight;
        }
    }
    if call.flag(density_at, false)? {
        let total: f64 = cells.iter().sum();
        for (mut cell, value) in cells.iter_mut().enumerate() {
            *value /= total;
            for axis in axes {
                *value /= axis.edges[cell % axis.bins() + 1] - axis.edges[cell % axis.bins()];
                cell /= axis.bins();
            }
        }
    }
    Ok(cells)
}

fn histogram2d(call: &mut Call) -> Result<Value> {
    // A matrix has a row for each axis, and a tuple an item, which is read as a column.
    let ranges = call.optional(3, |call, at| call.finite_grid(at))?;
    let ranges = ranges.map(|ranges| if let Value::Matrix(_) = call.arg(3) { ranges.transpose() } else { ranges });
    ensure!(
        ranges.as_ref().is_none_or(|ranges| ranges.shape() == (2, 2)),
        "range must be two bounds for each of two axes"
    );
    let axis = |at: usize| {
        let bins = call.arg(2).as_tuple().filter(|items| items.len() == 2).map_or(call.arg(2), |items| &items[at]);
        Axis::new(call.finite(at)?, bins, ranges.as_ref().map(|ranges| crate::numeric::dense::column(ranges, at)))
    };
    let (x, y) = (axis(0)?, axis(1)?);
    input::require_same_len(x.values.len(), y.values.len(), "X and Y")?;
    let cells = Dense::from_vec(x.bins(), y.bins(), count(call, &[&x, &y], 4)?);
    Ok(record(vec![("H", output::matrix(cells)?), ("xedges", reals(x.edges)), ("yedges", reals(y.edges))]))
}
