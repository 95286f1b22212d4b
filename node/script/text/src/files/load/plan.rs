//! How one column is read, and the `schema` table in which a script says so.

use tickwell_formats::rows::Spelling;
use tickwell_script_value::{Category, Declared, Frame, Result, Text, Type, ensure, invalid};

use crate::time::Pattern;

/// Which spellings of a value are taken.
#[derive(Clone)]
pub enum Accepts {
    /// Only what confirms a type that was guessed from other rows.
    Guessed,
    /// Only what has one meaning whatever the rest of the column is.
    Plain,
    /// All that the column's survey has made clear.
    Surveyed,
    /// Only integers, since what a point or a comma means is open.
    Unpunctuated,
}

#[derive(Clone)]
pub struct ColumnPlan {
    pub name: Text,
    pub declared: Declared,
    /// Among the file's columns, if it is not the column's own.
    pub position: Option<usize>,
    pub pattern: Option<Pattern>,
    /// What separates and what surrounds the values in a row of an array vector.
    pub separator: Text,
    pub brackets: Option<(u8, u8)>,
    pub spelling: Spelling,
    pub accepts: Accepts,
    /// Whether dates are written as digits alone.
    pub has_compact_dates: bool,
    /// Why a value that is not plain cannot be read.
    pub doubt: Option<String>,
}

impl ColumnPlan {
    pub fn new(name: &str, declared: Declared) -> Self {
        Self {
            name: name.into(),
            declared,
            position: None,
            pattern: None,
            separator: ",".into(),
            brackets: None,
            spelling: Spelling::default(),
            accepts: Accepts::Surveyed,
            has_compact_dates: false,
            doubt: None,
        }
    }

    /// What to do about a value of the column that can be read in two ways.
    pub fn advice(&self) -> &'static str {
        match self.declared.ty.is_temporal() {
            true => "give the column a format, such as 'dd/MM/yyyy', in schema",
            false => "in schema, make the column DOUBLE if a point starts the fraction, or else STRING",
        }
    }
}

/// A table with the columns `name` and `type`, and perhaps `format` and `col`.
pub fn read_schema(schema: &Frame, separator: &str) -> Result<Vec<ColumnPlan>> {
    let column = |name: &str| schema.find(name).map(|at| &schema.columns()[at]);
    let required = column("name").zip(column("type").or(column("typeString")));
    let (names, types) = required.ok_or_else(|| invalid!("schema must have the columns name and type"))?;
    ensure!(!names.is_empty(), "schema must have a row");
    let (formats, positions) =
        (column("format").map(|c| c.texts()).transpose()?, column("col").map(|c| c.ints()).transpose()?);
    let plan = |row: usize, name: &Text| {
        let mut plan = ColumnPlan::new(name, types.scalar(row).as_declared()?);
        let ty = plan.declared.ty;
        let is_readable = match ty.category() {
            Category::Nothing | Category::System | Category::Mixed => false,
            Category::Literal => !plan.declared.array,
            _ => !matches!(ty, Type::Complex | Type::Point),
        };
        ensure!(is_readable, "{} cannot be read from text", plan.declared);
        if let Some(format) = formats.as_ref().map(|formats| &formats[row]).filter(|format| !format.is_empty()) {
            ensure!(ty.is_temporal(), "only dates and times have a format, not {ty}");
            let pattern = Pattern::new(format)?;
            tickwell_script_value::temporal::check_convertible(pattern.result_type()?, ty)?;
            plan.pattern = Some(pattern);
        }
        let position = positions.as_ref().map(|positions| usize::try_from(positions[row])).transpose();
        plan.position = position.map_err(|_| invalid!("col must be 0 or more"))?;
        plan.separator = separator.into();
        Ok(plan)
    };
    let names = names.texts()?;
    let plans = names.iter().enumerate().map(|(row, name)| {
        plan(row, name)
            .map_err(|error: tickwell_script_value::Error| error.context(format_args!("schema, column '{name}'")))
    });
    plans.collect()
}
