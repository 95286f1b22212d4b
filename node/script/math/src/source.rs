//! Reading numeric columns from a table, or from the data sources that `sqlDS` makes.

use crate::numeric::dense::{self, Dense};
use crate::numeric::householder::Qr;
use crate::{Call, Frame, Library, Result, Text, Value, Vector, ensure, input, invalid, output};

/// What to keep of each source's rows. The results are stacked.
pub type Digest = fn(Dense) -> Result<Dense>;

/// Reads the named columns, or all of them, of the first argument. Returns their names and the stacked digests.
pub fn read(call: &mut Call, names: Option<Vec<Text>>, digest: Digest) -> Result<(Vec<Text>, Dense)> {
    let of_frame = move |frame: &Frame| -> Result<Value> {
        let names = names.clone().unwrap_or_else(|| frame.names().to_vec());
        let columns = names.iter().map(|name| frame.column(name).cloned()).collect::<Result<Vec<_>>>()?;
        Ok(Value::tuple([Vector::from_texts(names).into(), output::matrix(digest(input::columns(&columns)?)?)?]))
    };
    let parts = match call.arg(0).clone() {
        Value::Table(table) => Value::tuple([of_frame(&table.frame()?)?]),
        sources @ (Value::Vector(_) | Value::Object(_)) => {
            let mut private = Library::default();
            private.add("readColumns(table)", move |call| of_frame(&call.frame(0)?));
            let map = private.function("readColumns").map(Value::from).unwrap_or_default();
            call.invoke("mr", [sources, map, Value::Nothing, Value::Nothing, false.into()])?
        }
        _ => return Err(call.wrong(0, "a table, or data sources from sqlDS")),
    };
    let parts: Vec<Vector> = parts.to_vector()?.iter().map(|part| part.to_vector()).collect::<Result<_>>()?;
    let names = parts.first().ok_or_else(|| invalid!("there are no data sources"))?.get(0).to_vector()?;
    let blocks = parts.iter().map(|part| input::grid(&part.get(1))).collect::<Result<Vec<_>>>()?;
    let stacked = stack(&blocks)?;
    ensure!(!stacked.is_empty(), "there is no data");
    Ok((names.texts()?.into_owned(), stacked))
}

fn stack(blocks: &[Dense]) -> Result<Dense> {
    let width = blocks.first().map_or(0, Dense::ncols);
    ensure!(blocks.iter().all(|block| block.ncols() == width), "the data sources differ in their columns");
    let (mut whole, mut start) = (dense::zeros(blocks.iter().map(Dense::nrows).sum(), width)?, 0);
    for block in blocks {
        for (at, column) in dense::columns(block).enumerate() {
            dense::column_mut(&mut whole, at)[start..][..column.len()].copy_from_slice(column);
        }
        start += block.nrows();
    }
    Ok(whole)
}

/// The rows of a model's arguments `(ds, yColName, xColNames)`, which must have no nulls.
pub struct Training {
    pub names: Vec<Text>,
    pub x: Dense,
    pub y: Vec<f64>,
    pub weights: Vec<f64>,
}

impl Training {
    /// `weights_at` is the position of the argument that may name a column of weights.
    pub fn read(call: &mut Call, weights_at: Option<usize>) -> Result<Self> {
        let names = call.texts(2)?;
        ensure!(!names.is_empty(), "xColNames must name at least one column");
        let weight = weights_at.map(|at| call.optional(at, Call::text)).transpose()?.flatten();
        let wanted: Vec<Text> = names.iter().cloned().chain([call.text(1)?]).chain(weight).collect();
        let (wanted, all) = read(call, Some(wanted), Ok)?;
        for (name, column) in wanted.iter().zip(dense::columns(&all)) {
            input::require_finite(column, &format!("the column '{name}'"))?;
        }
        let weights = dense::columns(&all).nth(names.len() + 1).map_or_else(|| vec![1.0; all.nrows()], <[f64]>::to_vec);
        input::require_weights(&weights)?;
        let x = dense::pick_columns(&all, &(0..names.len()).collect::<Vec<_>>())?;
        Ok(Self { x, y: dense::column(&all, names.len()).to_vec(), weights, names })
    }
}

/// The triangle R of a column of ones followed by the data, with nulls as 0. It is small, yet it has the same sums of
/// products as the rows have, so a source's rows need not be kept.
pub fn triangle(mut data: Dense) -> Result<Dense> {
    input::zero_nulls(data.as_mut_slice());
    input::require_finite(data.as_slice(), "the data")?;
    let with_ones = |row, column: usize| column.checked_sub(1).map_or(1.0, |column| data[(row, column)]);
    let qr = Qr::new(dense::build(data.nrows(), data.ncols() + 1, &with_ones)?, false)?;
    qr.r(qr.tau.len())
}

/// The number of rows behind stacked triangles.
pub fn row_count(triangles: &Dense) -> usize {
    crate::numeric::length(dense::column(triangles, 0)).powi(2).round() as usize
}

/// A small matrix with the same sums of products as the data sources' columns, centred and standardised if asked.
pub fn condensed(call: &mut Call, centered: bool, standardized: bool) -> Result<Dense> {
    let names = call.optional(1, Call::texts)?;
    let (names, triangles) = read(call, names, triangle)?;
    let count = row_count(&triangles);
    let qr = Qr::new(triangles, false)?;
    // The first row of the merged triangle holds the means, and the others what is left after them.
    let r = qr.r(qr.tau.len())?;
    let deviation = |column: &[f64]| crate::numeric::length(&column[1..]) / (count as f64 - 1.0).sqrt();
    let varies = |column: &[f64]| deviation(column) > 1e-13 * column[0].abs() / (count as f64).sqrt();
    let mut units = vec![1.0; names.len()];
    for ((unit, column), name) in units.iter_mut().zip(dense::columns(&r).skip(1)).zip(&names).filter(|_| standardized)
    {
        ensure!(varies(column), "the column '{name}' does not vary, so it cannot be normalized");
        *unit = deviation(column);
    }
    dense::build(r.nrows(), names.len(), &|row, at| {
        if row == 0 && centered { 0.0 } else { r[(row, at + 1)] / units[at] }
    })
}
