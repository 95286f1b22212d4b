//! Piecewise cubics, and the ways of choosing their slopes at the points. X rises strictly, with two values or more.

/// For each interval, the coefficients of falling powers of the distance from its start.
pub fn pieces(x: &[f64], y: &[f64], slopes: &[f64]) -> Vec<[f64; 4]> {
    let (widths, chords) = chords(x, y);
    let piece = |at: usize| {
        let bend = (slopes[at] + slopes[at + 1] - 2.0 * chords[at]) / widths[at];
        [bend / widths[at], (chords[at] - slopes[at]) / widths[at] - bend, slopes[at], y[at]]
    };
    (0..widths.len()).map(piece).collect()
}

/// The interval that holds a point; the outer two go on for ever.
pub fn interval(x: &[f64], point: f64) -> usize {
    x[1..x.len() - 1].partition_point(|knot| *knot <= point)
}

pub fn evaluate(x: &[f64], pieces: &[[f64; 4]], point: f64) -> f64 {
    let at = interval(x, point);
    pieces[at].iter().fold(0.0, |sum, coefficient| sum * (point - x[at]) + coefficient)
}

/// The width of each interval, and the slope of the straight line across it.
fn chords(x: &[f64], y: &[f64]) -> (Vec<f64>, Vec<f64>) {
    x.windows(2).zip(y.windows(2)).map(|(x, y)| (x[1] - x[0], (y[1] - y[0]) / (x[1] - x[0]))).unzip()
}

#[derive(Clone, Copy, PartialEq)]
pub enum End {
    NotAKnot,
    Clamped,
    Natural,
}

/// The slopes that make the second derivative continuous. A not-a-knot end needs three points.
pub fn spline_slopes(x: &[f64], y: &[f64], ends: [End; 2]) -> Vec<f64> {
    let (widths, chords) = chords(x, y);
    let last = widths.len();
    // An end's equation: the weight of its own slope, that of its neighbour's, and the right-hand side.
    let equation = |end: End, outer: usize, inner: usize| match end {
        End::Clamped => (1.0, 0.0, 0.0),
        End::Natural => (2.0, 1.0, 3.0 * chords[outer]),
        // Three points with two such ends leave the cubic free, and the parabola is taken.
        End::NotAKnot if last == 2 && ends[0] == ends[1] => (1.0, 1.0, 2.0 * chords[outer]),
        End::NotAKnot => {
            let (near, far) = (widths[outer], widths[inner]);
            (
                far,
                near + far,
                ((3.0 * near + 2.0 * far) * far * chords[outer] + near * near * chords[inner]) / (near + far),
            )
        }
    };
    let (own, next, right) = equation(ends[0], 0, 1);
    let (mut uppers, mut slopes) = (vec![next / own], vec![right / own]);
    for at in 1..=last {
        let (lower, own, upper, right) = if at < last {
            let (before, after) = (widths[at - 1], widths[at]);
            (after, 2.0 * (before + after), before, 3.0 * (after * chords[at - 1] + before * chords[at]))
        } else {
            let (own, next, right) = equation(ends[1], last - 1, last.saturating_sub(2));
            (next, own, 0.0, right)
        };
        let pivot = own - lower * uppers[at - 1];
        uppers.push(upper / pivot);
        slopes.push((right - lower * slopes[at - 1]) / pivot);
    }
    for at in (0..last).rev() {
        slopes[at] -= uppers[at] * slopes[at + 1];
    }
    slopes
}

/// Fritsch and Carlson's slopes, with which the curve never overshoots the points.
pub fn monotone_slopes(x: &[f64], y: &[f64]) -> Vec<f64> {
    let (widths, chords) = chords(x, y);
    let last = widths.len();
    if last == 1 {
        return vec![chords[0]; 2];
    }
    let edge = |outer: usize, inner: usize| {
        let slope = chords[outer] + widths[outer] * (chords[outer] - chords[inner]) / (widths[outer] + widths[inner]);
        match slope * chords[outer] > 0.0 {
            true if slope.abs() > 3.0 * chords[outer].abs() => 3.0 * chords[outer],
            true => slope,
            false => 0.0,
        }
    };
    let inside = |at: usize| {
        let (before, after) = (2.0 * widths[at] + widths[at - 1], widths[at] + 2.0 * widths[at - 1]);
        if chords[at - 1] * chords[at] > 0.0 {
            (before + after) / (before / chords[at - 1] + after / chords[at])
        } else {
            0.0
        }
    };
    [edge(0, 1)].into_iter().chain((1..last).map(inside)).chain([edge(last - 1, last - 2)]).collect()
}
