//! What an operator assumes of the data, and the schema cannot promise.
//!
//! A table often has many tags of which one, such as a host's name, settles the rest. Whether it does is seen in the
//! series index of the very snapshot that the query will read, so the answer cannot change before it runs.

use std::cell::RefCell;

use datafusion::catalog::Session;
use datafusion::common::Result;
use datafusion::logical_expr::Expr;

use super::{Env, Scan, Source};

/// No two of the series that `source` selects agree on all of `keys`.
#[derive(Clone, Debug)]
pub(crate) struct Premise {
    source: Source,
    keys: Vec<Expr>,
}

impl Premise {
    /// `keys` are resolved expressions over tags.
    pub(crate) fn one_series_each(source: &Source, keys: Vec<Expr>) -> Self {
        Self { source: source.clone(), keys }
    }

    fn is_same(&self, other: &Self) -> bool {
        let (own, theirs) = (&self.source, &other.source);
        own.table.table().id() == theirs.table.table().id()
            && (own.time, &own.tag_filters, &self.keys) == (theirs.time, &theirs.tag_filters, &other.keys)
    }

    fn test(&self, session: &dyn Session) -> Result<bool> {
        let scan = Scan::bind(&self.source, &self.keys, &[], false, session)?;
        let env = Env::new(session.config(), session.runtime_env());
        tokio::task::block_in_place(|| {
            let groups = scan.groups(&mut scan.select(&env)?, &[], &env)?;
            Ok(groups.len() == groups.series.len())
        })
    }
}

/// The premises tested for one plan. A rule that is refused at one node is tried again at each node below it.
#[derive(Default)]
pub(super) struct Verdicts(RefCell<Vec<(Premise, bool)>>);

impl Verdicts {
    pub(super) fn holds(&self, premise: &Premise, session: &dyn Session) -> bool {
        if let Some((_, verdict)) = self.0.borrow().iter().find(|(known, _)| known.is_same(premise)) {
            return *verdict;
        }
        // Whatever fails here is reported by the plan that is used instead, if it matters there.
        let verdict = premise.test(session).unwrap_or(false);
        self.0.borrow_mut().push((premise.clone(), verdict));
        verdict
    }
}
