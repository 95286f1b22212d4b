//! Settles what `1,234` and `01/02/2024` mean: by the column's other values, then its file's other columns, then the
//! other files. What is still open after that is an error.

use crate::import::options::{DateOrder, DecimalMark};
use crate::import::profile::{Dates, Example, Family, Numbers, Profile};
use crate::import::survey::File;

const ORDERS: [DateOrder; 3] = [DateOrder::Dmy, DateOrder::Mdy, DateOrder::Ymd];
const MARKS: [DecimalMark; 2] = [DecimalMark::Point, DecimalMark::Comma];

/// The conventions that some column can only be read with.
#[derive(Clone, Copy, Default)]
pub(crate) struct Conventions {
    marks: [bool; 2],
    orders: [bool; 3],
}

/// The value that leaves a question open, and what to tell the user after showing it.
pub(crate) type Open<'a> = (&'a Example, String);

impl Conventions {
    pub(crate) fn of(files: &[File]) -> Self {
        Self::of_columns(files.iter().flat_map(|file| &file.columns).filter_map(|column| column.profile.as_deref()))
    }

    pub(crate) fn of_columns<'a>(profiles: impl Iterator<Item = &'a Profile>) -> Self {
        let mut found = Self::default();
        for profile in profiles {
            if let (Family::Number, [mark]) = (profile.family(), &possible_marks(&profile.numbers)[..]) {
                found.marks[*mark as usize] = true;
            }
            if let (Family::Date, [order]) = (profile.family(), &possible_orders(&profile.dates)[..]) {
                found.orders[*order as usize] = true;
            }
        }
        found
    }

    pub(crate) fn uses(&self, mark: DecimalMark) -> bool {
        self.marks[mark as usize]
    }
}

fn possible_marks(numbers: &Numbers) -> Vec<DecimalMark> {
    MARKS.into_iter().filter(|mark| numbers.misfit[*mark as usize].is_none()).collect()
}

fn possible_orders(dates: &Dates) -> Vec<DateOrder> {
    use DateOrder::{Dmy, Mdy, Ymd};
    let mut orders: Vec<_> = ORDERS.into_iter().filter(|order| dates.misfit[*order as usize].is_none()).collect();
    let Some(separator) = dates.open_separator else { return orders };
    // Nobody writes the month first with dots.
    if separator == '.' && orders.contains(&Dmy) {
        orders.retain(|order| *order != Mdy);
    }
    // Most dates with a two-digit year could also start with it. That is rare except with dashes, so it stays possible
    // only if it brings the dates closer together.
    let days = |order: DateOrder| dates.span[order as usize].map_or(0, |(first, last)| last - first);
    let beats_year_first = |order: &DateOrder| *order != Ymd && days(*order) + i32::from(separator == '-') <= days(Ymd);
    if orders.iter().any(beats_year_first) {
        orders.retain(|order| *order != Ymd);
    }
    orders
}

/// The only one of `possible` that the nearest evidence uses.
fn by_evidence<T: Copy>(
    possible: &[T],
    evidence: [Conventions; 2],
    uses: impl Fn(&Conventions, T) -> bool,
) -> Option<T> {
    let used = |found: &Conventions| possible.iter().copied().filter(|one| uses(found, *one)).collect::<Vec<_>>();
    evidence.iter().map(used).find(|used| !used.is_empty()).filter(|used| used.len() == 1).map(|used| used[0])
}

/// `None`: no one mark reads all the numbers.
pub(crate) fn decimal_mark(
    numbers: &Numbers,
    delimiter: Option<u8>,
    evidence: [Conventions; 2],
) -> Result<Option<DecimalMark>, Open<'_>> {
    let possible = possible_marks(numbers);
    let Some(example) = numbers.ambiguous.as_ref().filter(|_| possible.len() > 1) else {
        return Ok(possible.first().copied());
    };
    // 1.234 is in doubt only where decimal commas are in use, as semicolons between fields suggest.
    let commas_in_use = delimiter == Some(b';') || (delimiter != Some(b',') && evidence[0].uses(DecimalMark::Comma));
    if !numbers.ambiguous_comma && !commas_in_use {
        return Ok(Some(DecimalMark::Point));
    }
    by_evidence(&possible, evidence, Conventions::uses).map(Some).ok_or_else(|| {
        let advice = "is ambiguous: it could have a fraction or a thousands separator; pass --decimal-separator point \
                      or --decimal-separator comma";
        (example, advice.to_owned())
    })
}

/// `None`: the order makes no difference.
pub(crate) fn date_order(dates: &Dates, evidence: [Conventions; 2]) -> Result<Option<DateOrder>, Open<'_>> {
    let possible = possible_orders(dates);
    let mut misfits: Vec<&Example> = dates.misfit[..2].iter().flatten().collect();
    misfits.sort_by_key(|example| example.line);
    match (&possible[..], &dates.ambiguous, &misfits[..]) {
        ([], _, [earlier, later]) => {
            let Example { line, text } = earlier;
            Err((
                later,
                format!("has day and month in another order than {text} on line {line}, so no --date-order fits"),
            ))
        }
        ([order], ..) => Ok(Some(*order)),
        (_, None, _) => Ok(None),
        (_, Some(example), _) => {
            by_evidence(&possible, evidence, |found, order| found.orders[order as usize]).map(Some).ok_or_else(|| {
                let flags: Vec<_> = possible
                    .iter()
                    .map(|order| format!("--date-order {} ({})", flag(*order), meaning(*order)))
                    .collect();
                (example, format!("is ambiguous; pass {}", flags.join(" or ")))
            })
        }
    }
}

fn flag(order: DateOrder) -> &'static str {
    ["dmy", "mdy", "ymd"][order as usize]
}

pub(crate) fn meaning(order: DateOrder) -> &'static str {
    ["day first", "month first", "year first"][order as usize]
}
