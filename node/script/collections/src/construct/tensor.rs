//! Tensors: arrays of up to ten dimensions that can be made and shown, but not computed with.

use std::fmt::Write;

use tickwell_script_value::{
    Flavor, Library, Matrix, Object, Result, Type, Value, Vector, bail, cancel, display, ensure,
};

const MAX_DIMENSIONS: usize = 10;
const SHOWN_ROWS: usize = 30;

/// The last dimension varies fastest.
pub struct Tensor {
    shape: Vec<usize>,
    values: Vector,
}

pub fn register(library: &mut Library) {
    library.add("tensor(X)", |call| {
        let tensor = Tensor::of(call.arg(0), MAX_DIMENSIONS)?;
        let ty = tensor.values.ty();
        ensure!(ty.is_numeric() && !ty.is_decimal(), "a tensor holds BOOLs, integers or floats, not {ty}");
        Ok(Value::object(tensor))
    });
}

impl Tensor {
    pub const FORM: i32 = 10;

    fn of(value: &Value, dimensions_left: usize) -> Result<Self> {
        cancel::check()?;
        ensure!(dimensions_left > 0, "a tensor has at most {MAX_DIMENSIONS} dimensions");
        let by_rows = |matrix: &Matrix| Self {
            shape: vec![matrix.rows(), matrix.columns()],
            values: matrix.transposed().values().clone(),
        };
        let tuple = match value {
            Value::Matrix(matrix) => return Ok(by_rows(matrix)),
            Value::Table(table) => return Ok(by_rows(&Matrix::from_columns(table.frame()?.columns())?)),
            Value::Vector(vector) if !vector.is_flat() => vector,
            other => return other.to_vector().map(|values| Self { shape: vec![values.len()], values }),
        };
        let parts = tuple.iter().map(|item| Self::of(&item, dimensions_left - 1)).collect::<Result<Vec<_>>>()?;
        let Some(first) = parts.first() else { bail!("an empty tuple has no type") };
        let alike = parts.iter().all(|part| part.shape == first.shape && part.values.ty() == first.values.ty());
        ensure!(alike, "the elements of the tuple must have one type and one shape");
        let values: Vec<Vector> = parts.iter().map(|part| part.values.clone()).collect();
        // The vectors of a plain tuple are columns.
        if first.shape.len() == 1 && tuple.flavor() == Flavor::Plain && tuple.as_ragged().is_none() {
            return Ok(by_rows(&Matrix::from_columns(&values)?));
        }
        Ok(Self { shape: [&[parts.len()], first.shape.as_slice()].concat(), values: Vector::concat(&values)? })
    }

    /// Such as `int[2][3]`, without the first dimensions.
    fn layout(&self, from: usize) -> String {
        let name = self.values.ty().name().to_lowercase();
        self.shape[from..].iter().fold(name, |text, len| format!("{text}[{len}]"))
    }
}

impl Object for Tensor {
    fn ty(&self) -> Type {
        self.values.ty()
    }

    fn type_name(&self) -> String {
        format!("{} TENSOR", self.ty())
    }

    fn text(&self) -> String {
        let mut text = format!("tensor<{}>", self.layout(0));
        for at in 0..self.shape[0].min(SHOWN_ROWS) {
            let element = match self.shape[1..] {
                [] => self.values.get(at),
                [width] => self.values.slice(at * width..(at + 1) * width).into(),
                _ => Value::Nothing,
            };
            let line = format!("{at}: {} {}", self.layout(1), display::text(&element).unwrap_or_default());
            let _ = write!(text, "\n{}", line.trim_end());
        }
        if self.shape[0] > SHOWN_ROWS { text + "\n..." } else { text }
    }
}
