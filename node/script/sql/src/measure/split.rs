//! Splits the items of a grouped query into what reads the rows and what combines the groups' values.

use tickwell_script_value::{Result, bail};

use crate::schema::Schema;
use crate::term::{Op, Term};

/// The terms that it returns read a table with a row for each group, whose columns are the keys and then the measures.
pub struct Splitter<'a> {
    pub keys: &'a [Term],
    pub measures: Vec<Term>,
    schema: &'a Schema,
}

impl<'a> Splitter<'a> {
    pub fn new(keys: &'a [Term], schema: &'a Schema) -> Self {
        Self { keys, measures: Vec::new(), schema }
    }

    pub fn split(&mut self, term: &Term) -> Result<Term> {
        term.rewrite(&mut |part| {
            if let Some(key) = self.keys.iter().position(|key| key.same(part)) {
                return Ok(Some(Term::Column(key)));
            }
            match part {
                Term::Constant(_) => Ok(None),
                Term::Column(id) => {
                    let name = self.schema.owner(*id).name_of(*id);
                    bail!(
                        "the column '{name}' must be a key of the groups, or inside an aggregate such as last({name})"
                    )
                }
                Term::Apply(apply) if apply.op.is_elementwise(&apply.args) || matches!(apply.op, Op::Over(_)) => {
                    Ok(None)
                }
                Term::Apply(_) => Ok(Some(self.measure(part))),
            }
        })
    }

    fn measure(&mut self, term: &Term) -> Term {
        let at = self.measures.iter().position(|measure| measure.same(term)).unwrap_or_else(|| {
            self.measures.push(term.clone());
            self.measures.len() - 1
        });
        Term::Column(self.keys.len() + at)
    }
}
