//! The items of a grouped query, bound once for an engine that meets its groups a few at a time.

use tickwell_script_language::Interpreter;
use tickwell_script_language::ast::Expr;
use tickwell_script_value::{Frame, Groups, Kind, Result, Table, Text, Value, Vector, invalid};

use crate::bind::Binder;
use crate::measure::{self, Splitter};
use crate::rows::{Rows, column_of};
use crate::schema::Schema;
use crate::term::Term;

/// A measure gives one value from a group's rows. An item is computed from the group's keys and measures.
///
/// Rows come as the layout's columns, of which those that are not read may be empty.
pub struct Aggregation {
    items: Vec<Term>,
    measures: Vec<Term>,
    keys: usize,
}

impl Aggregation {
    /// `keys` are positions in `layout`.
    pub fn bind(items: &[Expr], layout: &Frame, keys: &[usize], interpreter: &mut Interpreter) -> Result<Self> {
        let mut schema = Schema::default();
        schema.add(Text::new(), Table::new(layout.clone()))?;
        let items = Binder { lasting: true, ..Binder::new(&schema, interpreter) }.bind_all(items)?;
        let keys: Vec<Term> = keys.iter().copied().map(Term::Column).collect();
        let mut splitter = Splitter::new(&keys, &schema);
        let items = items.iter().map(|item| splitter.split(item)).collect::<Result<_>>()?;
        Ok(Self { items, measures: splitter.measures, keys: keys.len() })
    }

    pub fn measures(&self) -> usize {
        self.measures.len()
    }

    /// The name of a built-in aggregate whose arguments are computed row by row. `count(*)` has no argument.
    pub fn plain_aggregate(&self, measure: usize) -> Option<&str> {
        if self.measures[measure].is_row_count() {
            return Some("count");
        }
        let (function, args) = self.measures[measure].as_call()?;
        let is_column = |arg: &Term| arg.is_row_wise() && arg.constant().is_none();
        (function.kind() == Kind::Aggregate && args.iter().all(is_column)).then(|| function.name())
    }

    /// The arguments of a [`Self::plain_aggregate`], for each row.
    pub fn arguments(&self, measure: usize, rows: &Frame, interpreter: &mut Interpreter) -> Result<Vec<Vector>> {
        let Some((_, args)) = self.measures[measure].as_call() else {
            return Ok(vec![Vector::filled(&true.into(), rows.rows())?]);
        };
        Term::each_column(args, &Rows::of(rows.rows(), rows.columns().to_vec()), interpreter)
    }

    /// The columns that a measure reads. `None` if it has nothing to do with the rows, as `now()`.
    pub fn columns(&self, measure: usize) -> Option<Vec<usize>> {
        let (measure, columns) = (&self.measures[measure], self.measures[measure].columns());
        (!columns.is_empty() || measure.looks_across_rows()).then(|| columns.into_iter().collect())
    }

    /// A value for each group.
    pub fn measure(
        &self,
        measure: usize,
        columns: &[Vector],
        groups: Groups,
        interpreter: &mut Interpreter,
    ) -> Result<Vector> {
        let rows = Rows::of(groups.ids.len(), columns.to_vec());
        let values = measure::by_groups(&self.measures[measure..=measure], rows, groups, interpreter)?;
        values.into_iter().next().ok_or_else(|| invalid!("the aggregate gave no value"))
    }

    /// Whether an item is just what script code returns, which may be several values.
    pub fn is_scripted(&self, item: usize) -> bool {
        let Term::Column(column) = self.items[item] else { return false };
        let measure = column.checked_sub(self.keys).map(|at| &self.measures[at]);
        measure.is_some_and(|measure| measure.as_call().is_none() && !measure.columns().is_empty())
    }

    /// The `width` columns of an item for `count` groups, given their keys and then their measures.
    pub fn item(
        &self,
        (item, width): (usize, usize),
        groups: Vec<Vector>,
        count: usize,
        interpreter: &mut Interpreter,
    ) -> Result<Vec<Vector>> {
        let column = match &self.items[item] {
            Term::Constant(list @ Value::Vector(_)) => Vector::filled(list, count)?,
            term => column_of(term.value(&Rows::of(count, groups), interpreter)?, count)?,
        };
        // Short lists become scalars unless another group has a longer one, which must make no difference.
        if width == 1 && !column.is_flat() && self.is_scripted(item) {
            return Ok(vec![Vector::from_values(column.iter().map(measure::unlisted).collect())]);
        }
        measure::parts_of_rows(&column, width)
    }
}
