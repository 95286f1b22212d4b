//! Which rows a stream keeps in memory.

use tickwell_script_value::{Call, Frame, Result, Vector, ensure, temporal};

/// The default keeps all rows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Cache {
    /// A write that takes the table past this many rows leaves half as many of the earlier ones.
    pub rows: Option<usize>,
    pub age: Option<Age>,
}

/// Once the first row is `interval` older than the newest, those older than `retention` go. Both count the steps of
/// the column's type.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Age {
    pub column: usize,
    pub interval: i64,
    pub retention: i64,
}

impl Cache {
    /// Reads `cacheSize`, and the three arguments from `cachePurgeTimeColumn` on.
    pub fn from_call(call: &Call, layout: &Frame, size_at: usize, time_column_at: usize) -> Result<Self> {
        let rows = call.optional(size_at, Call::count)?.filter(|rows| *rows > 0);
        let by_age = (time_column_at..time_column_at + 3).any(|at| call.given(at));
        Ok(Self { rows, age: by_age.then(|| Age::from_call(call, layout, time_column_at)).transpose()? })
    }

    /// How many of the first rows should go, now that a write has added those after the `earlier` ones. The write's
    /// own rows stay, so that every reader that has kept up gets them.
    pub(super) fn excess(self, held: &Frame, earlier: usize) -> usize {
        let by_size = self.rows.filter(|rows| held.rows() > *rows).map_or(0, |rows| earlier.saturating_sub(rows / 2));
        by_size.max(self.age.map_or(0, |age| age.excess(&held.columns()[age.column], earlier)))
    }
}

impl Age {
    fn from_call(call: &Call, layout: &Frame, at: usize) -> Result<Self> {
        let name = call.text(at)?;
        let (column, times) = (layout.position(&name)?, layout.column(&name)?);
        ensure!(times.is_flat() && times.ty().is_temporal(), "'{name}' must be temporal, not {}", times.declared());
        let steps = |at: usize| {
            let duration = call.scalar(at).ok().and_then(|scalar| scalar.as_duration()).filter(|given| given.count > 0);
            temporal::steps(duration.ok_or_else(|| call.wrong(at, "a positive duration"))?, times.ty())
        };
        let (interval, retention) = (steps(at + 1)?, steps(at + 2)?);
        ensure!(retention < interval, "cacheRetentionTime must be shorter than cachePurgeInterval");
        Ok(Self { column, interval, retention })
    }

    /// As in DolphinDB, the last of the earlier rows stays.
    fn excess(self, times: &Vector, earlier: usize) -> usize {
        let time = |row: usize| times.scalar(row).as_int();
        let Some(newest) = (earlier..times.len()).rev().find_map(time) else { return 0 };
        let unit = temporal::unit_ns(times.ty()).filter(|_| temporal::is_time_of_day(times.ty()));
        let age = |row: usize| match (time(row).map(|time| newest.saturating_sub(time)), unit) {
            (None, _) => i64::MAX,
            // A time of day that is far ahead of the newest is from before midnight.
            (Some(age), Some(unit)) if age < -temporal::DAY_NS / unit / 2 => age + temporal::DAY_NS / unit,
            (Some(age), _) => age,
        };
        if age(0) < self.interval {
            return 0;
        }
        (0..earlier.saturating_sub(1)).take_while(|row| age(*row) > self.retention).count()
    }
}
