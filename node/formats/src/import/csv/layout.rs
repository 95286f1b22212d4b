//! Finds the header, and the start of the data, among titles, comments and units.
//!
//! The columns' types are taken from the end of the sample. The data starts at the first row that has those types, and
//! the header is the row above it that has words where the data has numbers and dates. In doubt a row is kept, so that
//! a wrong guess ends in an error or a widened column and not in a lost row.

use super::sample::{Class, Row, Sample};
use crate::import::infer::time_name_rank;

const MAX_ROWS_ABOVE_DATA: usize = 200;
const MAX_LINES_LIKE_DATA: usize = 8;
const MAX_UNIT_ROWS: usize = 2;
const UNITS: &str = "s ms us ns sec min h hr m mm cm km ft in mi g mg kg t lb lbs l L ml mL C F K deg degC degF \
                     degrees Pa hPa kPa MPa bar mbar mb psi V mV kV A mA W kW MW Wh kWh MWh Hz kHz rpm N Nm J dB dBm \
                     lux lx ppm ppb mph kmh kt kn knots B KB kB MB GB bytes count pcs units percent USD EUR GBP Volts \
                     Deg Avg Min Max Smp Tot";

/// Indexes into the sample's rows.
pub(super) struct Layout {
    pub(super) header: Option<usize>,
    /// The rows of units, which follow the header.
    pub(super) unit_rows: usize,
    /// The first row of the table: its header, or else its first data.
    pub(super) first: usize,
    /// What each column mostly holds.
    pub(super) classes: Vec<Class>,
}

impl Layout {
    /// `header`: whether there is one, if the user said. `starts_here`: the user said where the table starts.
    pub(super) fn find(sample: &Sample, header: Option<bool>, starts_here: bool) -> Self {
        let table = Table { sample, classes: column_classes(sample) };
        let rows = &sample.rows;
        let top = 0..rows.len().min(MAX_ROWS_ABOVE_DATA);
        // A line such as `Exported,2024-02-01` passes for data, unless a plain header comes right after it.
        let early = rows.iter().take(if starts_here || header == Some(false) { 0 } else { MAX_LINES_LIKE_DATA });
        let worded = early
            .enumerate()
            .find(|(_, row)| row.classes.iter().all(|class| *class == Class::Text) && row.cells.len() == sample.width);
        let from = worded.filter(|(_, row)| table.names_time(row)).map_or(0, |(index, _)| index);
        let data = (from..top.end).find(|index| table.is_data(&rows[*index]));
        let uncommented = rows.iter().position(|row| !row.is_comment).unwrap_or(0);
        let (first, has_header) = match data {
            _ if starts_here => (0, data != Some(0) || table.names_numbers(0)),
            _ if header == Some(false) => (uncommented, false),
            None => (table.first_of_text().unwrap_or(uncommented), true),
            Some(data) => table.header_above(data).map_or((data, table.names_numbers(data)), |found| (found, true)),
        };
        let header = header.unwrap_or(has_header).then_some(first);
        let between = header.zip(data).and_then(|(header, data)| rows.get(header + 1..data)).unwrap_or_default();
        let are_units = between.len() <= MAX_UNIT_ROWS && between.iter().all(|row| table.is_units(row));
        Self { header, unit_rows: if are_units { between.len() } else { 0 }, first, classes: table.classes }
    }
}

fn column_classes(sample: &Sample) -> Vec<Class> {
    let regular: Vec<&Row> =
        sample.rows.iter().filter(|row| row.cells.len() == sample.width && !row.is_comment).collect();
    let later = &regular[regular.len() / 2..];
    let class_of = |column: usize| {
        let count = |class| later.iter().filter(|row| row.classes[column] == class).count();
        let commonest = [Class::Text, Class::Boolean, Class::Number, Class::Date].into_iter().max_by_key(|c| count(*c));
        commonest.filter(|class| count(*class) > 0).unwrap_or(Class::Missing)
    };
    (0..sample.width).map(class_of).collect()
}

fn is_unit(text: &str) -> bool {
    let is_marked =
        text.starts_with(['(', '[']) || text.contains(['°', '%', '/', 'µ', 'μ', '²', '³', '^', '$', '€', '£']);
    let is_amount = text.trim_start_matches(['(', '[', '$', '€', '£', '-']).starts_with(|c: char| c.is_ascii_digit());
    text.split(' ').all(|word| UNITS.split(' ').any(|unit| unit == word))
        || (is_marked && !is_amount && text.len() <= 24)
}

struct Table<'a> {
    sample: &'a Sample,
    classes: Vec<Class>,
}

impl Table<'_> {
    /// The row's cells in the columns that do not hold text: the column's class, the cell's, and the cell's text.
    fn typed<'r>(&'r self, row: &'r Row) -> impl Iterator<Item = (Class, Class, &'r str)> + Clone {
        let cells = self.classes.iter().zip(&row.classes).zip(&row.cells);
        let all = cells.map(|((column, own), cell)| (*column, *own, cell.trimmed(&self.sample.text)));
        all.filter(|(column, ..)| !matches!(column, Class::Text | Class::Missing))
    }

    fn is_data(&self, row: &Row) -> bool {
        let present = self.typed(row).filter(|(_, own, _)| *own != Class::Missing);
        let (fitting, all) =
            (present.clone().filter(|(column, own, _)| column == own).count(), present.clone().count());
        let mut dates = present.filter(|(column, ..)| *column == Class::Date).peekable();
        let fits = if dates.peek().is_some() { dates.any(|(_, own, _)| own == Class::Date) } else { fitting * 2 > all };
        fits && !row.is_comment && (row.cells.len() > 1 || self.sample.width == 1)
    }

    /// Whether the row has a name such as `timestamp` over a column of dates.
    fn names_time(&self, row: &Row) -> bool {
        self.typed(row)
            .any(|(column, own, name)| (column, own) == (Class::Date, Class::Text) && time_name_rank(name) > 0)
    }

    fn header_above(&self, data: usize) -> Option<usize> {
        let rows = &self.sample.rows;
        let words = |row: &Row| self.typed(row).filter(|(_, own, _)| *own == Class::Text).count();
        let is_candidate = |index: &usize| {
            let row = &rows[*index];
            // NumPy and others write the header as the last comment.
            let may_be_header = !row.is_comment || (index + 1 == data && row.cells.len() == self.sample.width);
            may_be_header && words(row) > 0 && (row.filled() > 1 || row.cells.len() >= self.sample.width)
        };
        let merit = |index: &usize| {
            let row = &rows[*index];

            let adjoins_data = rows[index + 1..=data].iter().all(|row| !row.after_blank);
            let fits = row.used_width() <= self.sample.width && row.cells.len() + 1 >= self.sample.width;
            let values = self.typed(row).filter(|(column, own, _)| column == own).count();
            let names = row.filled().min(self.sample.width) - values;
            (fits, names, !row.is_comment, self.names_time(row), adjoins_data, words(row), std::cmp::Reverse(*index))
        };
        // Any other row that touches the data is the header too: better an error about its width than to drop it.
        let touching =
            || (0..data).rev().take_while(|index| !rows[index + 1].after_blank && !rows[*index].is_comment).last();
        (0..data).filter(is_candidate).max_by_key(merit).or_else(touching)
    }

    /// Whether a row that passes for data is a header after all, as `id,1,2` and `country,2023,2024` are.
    fn names_numbers(&self, index: usize) -> bool {
        let row = &self.sample.rows[index];
        if self.typed(row).any(|(_, own, _)| own == Class::Date) {
            return false;
        }
        let counting = |row: &Row| {
            let numbers: Option<Vec<i32>> =
                self.typed(row).filter(|cell| !cell.2.is_empty()).map(|cell| cell.2.parse().ok()).collect();
            numbers.filter(|all| all.len() > 1 && all.windows(2).all(|pair| pair[0].checked_add(1) == Some(pair[1])))
        };
        let next = self.sample.rows.get(index + 1);
        let is_label = |first: i32| (1900..2100).contains(&first) || (first == 0 && row.cells[0].is_empty());
        self.typed(row).any(|(_, own, _)| own == Class::Text)
            || (counting(row).is_some_and(|all| is_label(all[0])) && next.is_some_and(|next| counting(next).is_none()))
    }

    /// Only what is recognised as units counts: any other odd row may be data with mistakes in it.
    fn is_units(&self, row: &Row) -> bool {
        let words = || self.typed(row).filter(|(column, own, _)| (*column, *own) == (Class::Number, Class::Text));
        let units = words().filter(|(.., text)| is_unit(text)).count();
        let only_dashes = row.cells.iter().all(|cell| matches!(cell.trimmed(&self.sample.text), "" | "-"));
        row.cells.len() == self.sample.width
            && self.typed(row).all(|(_, own, _)| matches!(own, Class::Text | Class::Missing))
            && ((units > 0 && units * 2 >= words().count()) || (only_dashes && self.classes.contains(&Class::Date)))
    }

    /// The header of a table that has only text: the first row that is not a comment or a title.
    fn first_of_text(&self) -> Option<usize> {
        let (rows, width) = (&self.sample.rows, self.sample.width);
        let is_title = |(index, row): &(usize, &Row)| {
            let stands_apart = rows.get(index + 1).is_some_and(|next| next.after_blank);
            let lone = row.used_width() == 1 && width > 1 && (stands_apart || width > 2 || rows.len() > index + 2);
            row.is_comment || (lone && !row.is_faulty) || (stands_apart && row.cells.len() != width)
        };
        rows.iter().enumerate().take(MAX_ROWS_ABOVE_DATA).find(|row| !is_title(row)).map(|(index, _)| index)
    }
}
