//! Charts: data and titles, which a client draws.

use tickwell_script_value::{
    Call, Dict, Library, Matrix, Object, Result, Text, Type, Value, Vector, display, ensure, memory,
};

use crate::forms::{columns_of, pair, positive};

/// The constants, with the numbers by which clients know them.
const CHART_TYPES: [(&str, i32); 8] = [
    ("AREA", 0),
    ("BAR", 1),
    ("COLUMN", 2),
    ("HISTOGRAM", HISTOGRAM),
    ("LINE", LINE),
    ("PIE", 5),
    ("SCATTER", 6),
    ("SURFACE", 10),
];
const HISTOGRAM: i32 = 3;
const LINE: i32 = 4;

pub struct Chart {
    fields: Dict,
}

impl Chart {
    /// `title` (three strings or more), `chartType`, `stacking`, `data` (a matrix with a column for each series) and,
    /// if given, `extras`.
    pub fn fields(&self) -> &Dict {
        &self.fields
    }

    fn value(mut titles: Vec<Text>, kind: i32, stacking: bool, data: Matrix, extras: Option<Dict>) -> Value {
        titles.resize(titles.len().max(3), Text::new());
        let fields = [
            ("title", Vector::from_texts(titles).into()),
            ("chartType", kind.into()),
            ("stacking", stacking.into()),
            ("data", data.into()),
        ];
        Value::object(Self {
            fields: Dict::record(fields.into_iter().chain(extras.map(|extras| ("extras", extras.copy().into())))),
        })
    }
}

impl Object for Chart {
    fn ty(&self) -> Type {
        Type::Any
    }

    fn type_name(&self) -> String {
        "CHART".to_owned()
    }

    fn text(&self) -> String {
        display::text(&self.fields.clone().into()).unwrap_or_else(|_| self.type_name())
    }

    fn member(&self, name: &str) -> Option<Value> {
        self.fields.field(name)
    }
}

pub fn register(library: &mut Library) {
    CHART_TYPES.into_iter().for_each(|(name, code)| library.add_constant(name, code));
    library.add("plot(data, [labels], [title], [chartType=LINE], [stacking=false], [extras])", plot);
    library.add("plotHist(data, [binNum], [range], [title])", plot_histogram);
}

fn series(call: &Call) -> Result<Matrix> {
    let names = match call.arg(0) {
        Value::Matrix(matrix) => return Ok(matrix.clone()),
        Value::Table(table) => Some(Vector::from_texts(table.layout()?.names().iter().cloned())),
        data if data.as_tuple().is_some() => None,
        _ => call.label(0).map(|name| Vector::from_texts([name.clone()])),
    };
    Matrix::from_columns(&columns_of(call.arg(0))?)?.with_labels(None, names)
}

fn plot(call: &mut Call) -> Result<Value> {
    let data = series(call)?;
    ensure!(data.ty().is_numeric() || data.ty().is_temporal(), "data must be numbers, not {}", data.ty());
    let points = call.optional(1, Call::vector)?.or_else(|| data.row_labels().cloned());
    let data = data.clone().with_labels(points, data.column_labels().cloned())?;
    let code = call.optional(3, Call::int)?.unwrap_or(LINE.into());
    let kind = CHART_TYPES.iter().find(|(_, kind)| i64::from(*kind) == code);
    let (_, kind) = kind.ok_or_else(|| call.wrong(3, "LINE, PIE, COLUMN, BAR, AREA, SCATTER or SURFACE"))?;
    let titles = call.optional(2, Call::texts)?.unwrap_or_default();
    Ok(Chart::value(titles, *kind, call.flag(4, false)?, data, call.optional(5, Call::dict)?))
}

/// The chart holds the count of each bin, labelled by where the bin starts. The last bin includes its end.
fn plot_histogram(call: &mut Call) -> Result<Value> {
    let mut values = series(call)?.values().nans()?;
    values.retain(|value| value.is_finite());
    ensure!(!values.is_empty(), "data holds no number");
    let count = call.optional(1, positive)?.unwrap_or_else(|| values.len().isqrt().min(100));
    let (low, high) = match call.optional(2, pair)? {
        Some(range) => range.nans().map(|ends| (ends[0], ends[1]))?,
        None => values.iter().fold((f64::MAX, f64::MIN), |(low, high), value| (low.min(*value), high.max(*value))),
    };
    ensure!(low <= high, "range must rise");
    memory::admit(count, 20)?;
    let (width, mut sizes) = ((high - low) / count as f64, vec![0; count]);
    for value in values.iter().filter(|value| (low..=high).contains(*value)) {
        sizes[(((value - low) / width) as usize).min(count - 1)] += 1;
    }
    let starts = Vector::from_reals((0..count).map(|bin| low + width * bin as f64).collect());
    let data = Matrix::new(Vector::from_ints(Type::Int, sizes), count, 1)?.with_labels(Some(starts), None)?;
    Ok(Chart::value(call.optional(3, Call::texts)?.unwrap_or_default(), HISTOGRAM, false, data, None))
}
