//! Statistics of two series. A row counts only if neither of its values is null.

use tickwell_script_value::NULL_REAL;

use super::moments::RECENTRE_ROWS;
use super::{Statistic, not_negative, real_if, stored};

/// A series of less variance is constant, and has no correlation.
const MIN_CORRELATED_VARIANCE: f64 = 1e-12;

/// Sums about an origin, as for the variance.
#[derive(Clone, Copy, Debug, Default)]
pub struct CoMoments {
    count: i64,
    origin: [f64; 2],
    sums: [f64; 2],
    squares: [f64; 2],
    products: f64,
}

stored!([] CoMoments: count, origin, sums, squares, products);

impl CoMoments {
    #[inline]
    fn about(self, origin: [f64; 2]) -> Self {
        let shift = [0, 1].map(|i| self.origin[i] - origin[i]);
        let sums = [0, 1].map(|i| self.sums[i] + self.count as f64 * shift[i]);
        let squares = [0, 1].map(|i| self.squares[i] + shift[i] * (self.sums[i] + sums[i]));
        let products = self.products + shift[0] * self.sums[1] + shift[1] * sums[0];
        Self { count: self.count, origin, sums, squares, products }
    }

    #[inline]
    fn add(mut self, row: [f64; 2]) -> Self {
        if row[0] == NULL_REAL || row[1] == NULL_REAL {
            return self;
        }
        if self.count == 0 {
            self.origin = row;
        }
        let distance = [0, 1].map(|i| row[i] - self.origin[i]);
        self.count += 1;
        self.sums = [0, 1].map(|i| self.sums[i] + distance[i]);
        self.squares = [0, 1].map(|i| self.squares[i] + distance[i] * distance[i]);
        self.products += distance[0] * distance[1];
        if self.count % RECENTRE_ROWS == 0 { self.about(self.means()) } else { self }
    }

    #[inline]
    fn merge(self, other: Self) -> Self {
        if self.count == 0 || other.count == 0 {
            return if self.count == 0 { other } else { self };
        }
        let other = other.about(self.origin);
        Self {
            count: self.count + other.count,
            origin: self.origin,
            sums: [0, 1].map(|i| self.sums[i] + other.sums[i]),
            squares: [0, 1].map(|i| self.squares[i] + other.squares[i]),
            products: self.products + other.products,
        }
    }

    fn add_all(self, rows: &[[f64; 2]]) -> Self {
        let valid = |row: &&[f64; 2]| (row[0] != NULL_REAL) & (row[1] != NULL_REAL);
        let Some(&origin) = rows.iter().find(valid) else { return self };
        let (mut count, mut sums, mut squares, mut products) = (0, [0.0; 2], [0.0; 2], 0.0);
        for row in rows.iter().filter(valid) {
            let (y, x) = (row[0] - origin[0], row[1] - origin[1]);
            (sums, squares) = ([sums[0] + y, sums[1] + x], [squares[0] + y * y, squares[1] + x * x]);
            products += y * x;
            count += 1;
        }
        let block = Self { count, origin, sums, squares, products };
        if self.count == 0 { block } else { self.about(self.means()).merge(block) }
    }

    #[inline]
    fn means(self) -> [f64; 2] {
        [0, 1].map(|i| self.origin[i] + self.sums[i] / self.count as f64)
    }
}

/// A regression is of the first series on the second.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Joint {
    Covariance,
    PopulationCovariance,
    Correlation,
    Slope,
    Intercept,
    MeanSquaredError,
}

impl Statistic for Joint {
    type Row = [f64; 2];
    type State = CoMoments;
    type Out = f64;

    #[inline]
    fn add(self, state: CoMoments, row: [f64; 2]) -> CoMoments {
        state.add(row)
    }

    #[inline]
    fn merge(self, earlier: CoMoments, later: CoMoments) -> CoMoments {
        earlier.merge(later)
    }

    fn add_all(self, state: CoMoments, rows: &[[f64; 2]]) -> CoMoments {
        state.add_all(rows)
    }

    #[inline]
    fn result(self, state: CoMoments) -> f64 {
        let n = state.count as f64;
        // Each is the count times a sum about the mean.
        let [yy, xx] = [0, 1].map(|i| not_negative(n * state.squares[i] - state.sums[i] * state.sums[i]));
        let xy = n * state.products - state.sums[0] * state.sums[1];
        match self {
            Self::Covariance => real_if(true, xy / (n * (n - 1.0))),
            Self::PopulationCovariance => real_if(true, xy / (n * n)),
            Self::Correlation => {
                let (least, both) = (MIN_CORRELATED_VARIANCE * n * (n - 1.0), xx * yy);
                let scale = if both.is_finite() { both.sqrt() } else { xx.sqrt() * yy.sqrt() };
                real_if(xx > least && yy > least && scale.is_finite(), (xy / scale).clamp(-1.0, 1.0))
            }
            Self::Slope => real_if(true, xy / xx),
            Self::Intercept => real_if(true, state.means()[0] - xy / xx * state.means()[1]),
            Self::MeanSquaredError => real_if(xx > 0.0, not_negative(yy - xy / xx * xy) / (n * n)),
        }
    }
}

/// A series against its rows' positions, which start at 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Trend {
    Slope,
    Intercept,
    /// Weighted 1, 2, 3 and so on.
    WeightedMean,
}

impl Statistic for Trend {
    type Row = f64;
    /// With the number of rows, null or not.
    type State = (f64, CoMoments);
    type Out = f64;

    const ORDERED: bool = true;

    #[inline]
    fn add(self, (rows, state): Self::State, x: f64) -> Self::State {
        (rows + 1.0, state.add([x, rows]))
    }

    #[inline]
    fn merge(self, (rows, earlier): Self::State, (more, mut later): Self::State) -> Self::State {
        later.origin[1] += rows;
        (rows + more, earlier.merge(later))
    }

    #[inline]
    fn result(self, (_, state): Self::State) -> f64 {
        match self {
            Self::Slope => Joint::Slope.result(state),
            Self::Intercept => Joint::Intercept.result(state),
            Self::WeightedMean => {
                let weighted = state.about([state.origin[0], -1.0]);
                real_if(true, state.origin[0] + weighted.products / weighted.sums[1])
            }
        }
    }
}

/// Sums of products. The second series is the weights.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Paired {
    WeightedSum,
    WeightedSquares,
    WeightedMean,
    Euclidean,
    Tanimoto,
    Cosine,
}

impl Statistic for Paired {
    type Row = [f64; 2];
    type State = (bool, [f64; 3]);
    type Out = f64;

    #[inline]
    fn add(self, state: Self::State, [x, y]: [f64; 2]) -> Self::State {
        let terms = match self {
            _ if x == NULL_REAL || y == NULL_REAL => return state,
            Self::WeightedSum | Self::WeightedMean => [x * y, y, 0.0],
            Self::WeightedSquares => [x * x * y, 0.0, 0.0],
            Self::Euclidean | Self::Tanimoto => [(x - y) * (x - y), x * y, 0.0],
            Self::Cosine => [x * y, x * x, y * y],
        };
        self.merge(state, (true, terms))
    }

    #[inline]
    fn merge(self, earlier: Self::State, later: Self::State) -> Self::State {
        let (a, b) = (earlier.1, later.1);
        (earlier.0 | later.0, [a[0] + b[0], a[1] + b[1], a[2] + b[2]])
    }

    #[inline]
    fn result(self, (any, [a, b, c]): Self::State) -> f64 {
        let value = match self {
            Self::WeightedSum | Self::WeightedSquares => a,
            Self::WeightedMean => a / b,
            Self::Euclidean => a.sqrt(),
            Self::Tanimoto => a / (a + b),
            Self::Cosine => (a / (b.sqrt() * c.sqrt())).clamp(-1.0, 1.0),
        };
        real_if(any, value)
    }
}
