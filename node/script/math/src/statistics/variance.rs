//! One-way analysis of variance, of one variable and of several.

use tickwell_script_value::{Groups, sort};

use crate::input::{Arguments, require_same_len};
use crate::numeric::dense::{self, Dense};
use crate::numeric::law::Law;
use crate::numeric::spectral::symmetric_eigen;
use crate::numeric::{dot, mean, moved, position_of_max, scaled, spread};
use crate::output::{matrix, positions, reals, record};
use crate::{Call, Library, Result, Value, ensure, invalid};

pub fn register(library: &mut Library) {
    library.add("anova(X)", anova);
    library.add("manova(X, group)", manova);
}

fn anova(call: &mut Call) -> Result<Value> {
    let present = |column: &[f64]| column.iter().copied().filter(|value| !value.is_nan()).collect::<Vec<_>>();
    let groups: Vec<_> = dense::columns(&call.grid(0)?).map(present).filter(|group| !group.is_empty()).collect();
    let all = groups.concat();
    ensure!(groups.len() > 1 && all.len() > groups.len(), "X needs two or more columns, and more values than columns");
    let center = mean(&all);
    let between: f64 = groups.iter().map(|group| group.len() as f64 * (mean(group) - center).powi(2)).sum();
    let within: f64 = groups.iter().map(|group| spread(group)).sum();
    let (df_between, df_within) = (groups.len() - 1, all.len() - groups.len());
    let (numerator, denominator) = (df_between as f64, df_within as f64);
    let statistic = between / numerator / (within / denominator);
    Ok(record(vec![
        ("pValue", Law::F { numerator, denominator }.tails(statistic).above.into()),
        ("fValue", statistic.into()),
        ("ssBetween", between.into()),
        ("dfBetween", df_between.into()),
        ("ssWithin", within.into()),
        ("dfWithin", df_within.into()),
    ]))
}

/// The falling eigenvalues of `inverse(within) × between`, and vectors along which the groups have unit variance.
fn canonical(within: &Dense, between: &Dense, df_within: usize) -> Result<(Vec<f64>, Dense)> {
    let singular = || invalid!("the variables depend on each other within the groups");
    let whiten = dense::inverse(&dense::cholesky(within)?.ok_or_else(singular)?)?.ok_or_else(singular)?.transpose();
    let (mut values, vectors) =
        symmetric_eigen(&dense::product(&whiten.transpose(), &dense::product(between, &whiten)?)?)?;
    values.reverse();
    let signed = |column: &[f64]| {
        let leading = column[position_of_max(&column.iter().map(|value| value.abs()).collect::<Vec<_>>())];
        scaled(column, (df_within as f64).sqrt().copysign(leading))
    };
    let mut columns: Vec<_> = dense::columns(&dense::product(&whiten, &vectors)?).map(signed).collect();
    columns.reverse();
    Ok((values, dense::from_columns(within.nrows(), &columns)?))
}

fn manova(call: &mut Call) -> Result<Value> {
    let (mut x, labels) = (call.finite_grid(0)?, call.vector(1)?);
    require_same_len(x.nrows(), labels.len(), "the columns of X and group")?;
    let groups = Groups::by(&labels)?;
    let order = sort::order_by(&labels.take(&groups.firsts), true)?;
    let groups = groups.renumbered(&order);
    let ((rows, variables), count, sizes) = (x.shape(), groups.count(), groups.sizes());
    ensure!(
        count > 1 && rows >= count + variables,
        "there must be two or more groups, and a row for each group and variable"
    );
    dense::center(&mut x);
    let (group_of, mut means) = (|row: usize| groups.ids[row] as usize, dense::zeros(count, variables)?);
    for row in 0..rows {
        (0..variables).for_each(|at| means[(group_of(row), at)] += x[(row, at)] / sizes[group_of(row)] as f64);
    }
    let fitted = dense::build(rows, variables, &|row, at| means[(group_of(row), at)])?;
    let inside = dense::build(rows, variables, &|row, at| x[(row, at)] - fitted[(row, at)])?;
    let (within, between) = (dense::gram(&inside)?, dense::gram(&fitted)?);
    let (values, vectors) = canonical(&within, &between, rows - count)?;

    let dimensions = 0..variables.min(count - 1);
    let lambdas: Vec<f64> = dimensions
        .clone()
        .map(|from| values[from..dimensions.end].iter().map(|value| 1.0 / (1.0 + value)).product())
        .collect();
    let statistics: Vec<f64> =
        lambdas.iter().map(|lambda| ((count + variables) as f64 / 2.0 + 1.0 - rows as f64) * lambda.ln()).collect();
    let dfs: Vec<usize> = dimensions.map(|from| (variables - from) * (count - 1 - from)).collect();
    let p = statistics.iter().zip(&dfs).map(|(statistic, df)| Law::chi_square(*df as f64).tails(*statistic).above);
    let (centers, offsets) =
        (dense::product(&means, &vectors)?.transpose(), dense::product(&inside, &vectors)?.transpose());
    let apart =
        |a, b| moved(dense::column(&centers, a), -1.0, dense::column(&centers, b)).iter().map(|gap| gap * gap).sum();
    Ok(record(vec![
        ("dfT", (rows - 1).into()),
        ("dfB", (count - 1).into()),
        ("gnames", labels.take(&groups.firsts).into()),
        ("gmdist", matrix(dense::build(count, count, &apart)?)?),
        ("mdist", reals(dense::columns(&offsets).map(|offset| dot(offset, offset)).collect())),
        ("chisq", reals(statistics.clone())),
        ("B", matrix(between)?),
        ("lambda", reals(lambdas)),
        ("W", matrix(within)?),
        ("T", matrix(dense::gram(&x)?)?),
        ("chisqdf", positions(dfs.clone()).into()),
        ("P", reals(p.collect())),
        ("dfW", (rows - count).into()),
        ("eigenval", reals(values)),
        ("eigenvec", matrix(vectors.clone())?),
        ("canon", matrix(dense::product(&x, &vectors)?)?),
    ]))
}
