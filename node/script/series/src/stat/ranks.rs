//! The rank of each row among the rows of its window.

use tickwell_script_value::{NULL_INT, NULL_REAL, Result, Type, Vector};

use super::ordered::slide_sorted;
use crate::kernel::Sorted;
use crate::over::Over;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Ties {
    Min,
    Max,
    Average,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Ranking {
    pub ascending: bool,
    /// Otherwise a null is the smallest value.
    pub ignore_nulls: bool,
    pub ties: Ties,
    pub percent: bool,
}

impl Ranking {
    pub(super) fn of_last_rows(self, x: &Vector, over: Over) -> Result<Vector> {
        let ranked = |key: i64| key != NULL_INT || !self.ignore_nulls;
        let rank = |key, sorted: &Sorted<i64>| if ranked(key) { self.rank(key, sorted) } else { NULL_REAL };
        let ranks = slide_sorted(&over.walk().ordinals(x)?, over, ranked, rank)?;
        if self.percent || self.ties == Ties::Average { Ok(ranks) } else { ranks.cast(Type::Int) }
    }

    fn rank(self, key: i64, sorted: &Sorted<i64>) -> f64 {
        let (below, through) = (|| sorted.count(|other| *other < key), || sorted.count(|other| *other <= key));
        let least = || if self.ascending { below() } else { sorted.len() - through() } as f64;
        let most = || if self.ascending { through() } else { sorted.len() - below() } as f64 - 1.0;
        let rank = match self.ties {
            Ties::Min => least(),
            Ties::Max => most(),
            Ties::Average => least().midpoint(most()),
        };
        if self.percent { (rank + 1.0) / sorted.len() as f64 } else { rank }
    }
}
