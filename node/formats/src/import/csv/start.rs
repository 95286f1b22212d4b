//! Reads everything above a CSV file's first row of data, and settles what its rows should look like.

use tickwell_model::{Error, Result, names};

use super::layout::Layout;
use super::sample::{Class, Row, Sample};
use super::tokenize::{Dialect, MAX_FIELDS};
use crate::import::cells::{Cell, Kind, MAX_RECORD_BYTES};
use crate::import::markers::Markers;
use crate::import::options::ImportOptions;
use crate::import::report::{Report, counted, shown};
use crate::import::text::{TextInput, next_line};

pub(super) struct Shape {
    pub(super) dialect: Dialect,
    pub(super) names: Vec<String>,
    /// A row may have this many fields, if those beyond the names are empty.
    pub(super) max_fields: usize,
    pub(super) first_line: u64,
    pub(super) date_column: Option<usize>,
    pub(super) first_is_typed: bool,
    /// Whether a row that equals the header cannot be data.
    header_stands_out: bool,
    /// How the lack of a header was made up for, if the user did not say that there is none.
    no_header: Option<&'static str>,
    /// The number of rows above the table, and the first one's text.
    above: Option<(usize, String)>,
    above_may_be_data: bool,
    /// The line of the units, and their text.
    units: Option<(u64, String)>,
}

impl Shape {
    /// `table`: the columns of the table, if it exists, which a file without a header fills in order.
    pub(super) fn read(
        input: &mut TextInput,
        options: &ImportOptions,
        markers: &Markers,
        table: &[String],
    ) -> Result<Self> {
        let sample = take_sample(input, options, markers)?;
        let rows = &sample.rows;
        let names_table = rows[0]
            .cells
            .iter()
            .all(|cell| names::find(cell.trimmed(&sample.text), table.iter().map(String::as_str)).is_some());
        let known_start = names_table && rows[0].cells.len() >= sample.width;
        let layout = Layout::find(
            &sample,
            options.header.or(known_start.then_some(true)),
            options.skip_rows.is_some() || known_start,
        );
        let first = &rows[layout.first];
        if first.is_faulty {
            let message =
                format!("the first row has a stray quote, or over {MAX_FIELDS} fields; see --quote and --skip-rows");
            return Err(input.at(first.line, Error::invalid(message)));
        }
        let data = &rows[layout.first + usize::from(layout.header.is_some()) + layout.unit_rows..];
        let in_order = layout.header.is_none() && (first.used_width()..=first.cells.len()).contains(&table.len());
        let names = match layout.header {
            Some(_) => header_names(&sample, first, data),
            None if in_order => table.to_vec(),
            None if sample.is_whole_file => vec![String::new(); filled_width(first, data)],
            None => vec![String::new(); first.cells.len()],
        };
        let line_text = |row: &Row| shown(sample.text[row.start..row.after.0].trim_end());
        let classes = &layout.classes[..layout.classes.len().min(names.len())];
        let is_typed = |class: &Class| !matches!(class, Class::Text | Class::Missing);
        let shape = Self {
            dialect: sample.dialect.clone(),
            max_fields: max_fields(names.len(), first, data),
            first_line: first.line,
            date_column: classes.iter().position(|class| *class == Class::Date),
            first_is_typed: classes.first().is_some_and(is_typed),
            header_stands_out: layout.header.is_some()
                && classes.iter().zip(&first.classes).any(|(column, own)| is_typed(column) && *own == Class::Text),
            no_header: (layout.header.is_none() && options.header.is_none()).then_some(if in_order {
                "fill the table's in order"
            } else {
                "are named column_1 and so on"
            }),
            above: (layout.first > 0).then(|| (layout.first, line_text(&rows[0]))),
            above_may_be_data: rows[..layout.first]
                .iter()
                .any(|row| !row.is_comment && row.filled() > 1 && row.cells.len() == sample.width),
            units: (layout.unit_rows > 0).then(|| (rows[layout.first + 1].line, line_text(&rows[layout.first + 1]))),
            names,
        };
        let (start, line) = match layout.header {
            Some(header) => rows[header + layout.unit_rows].after,
            None if layout.first == 0 && options.keep_empty_rows == Some(true) => (0, input.line),
            None => (first.start, first.line),
        };
        input.consume(start, line);
        Ok(shape)
    }

    #[inline]
    pub(super) fn is_header(&self, fields: &[Cell], text: &str) -> bool {
        let same = |(cell, name): (&Cell, &String)| cell.text(text).trim_start_matches('\u{feff}') == name;
        self.header_stands_out && fields.iter().zip(&self.names).all(same)
    }

    /// Whether a row without any text still holds a value: a quoted empty string beside fields without quotes.
    pub(super) fn has_empty_string(&self, fields: &[Cell]) -> bool {
        let quoted = fields.iter().filter(|cell| cell.kind == Kind::Quoted).count();
        fields.len() == self.names.len() && quoted > 0 && (quoted < fields.len() || !self.header_stands_out)
    }

    pub(super) fn report(&self, file: &str, report: &mut Report) {
        if let Some((count, text)) = &self.above {
            let (count, line) = (counted(*count as u64, "line"), self.first_line);
            let list = if self.above_may_be_data { &mut report.warnings } else { &mut report.notes };
            list.push(format!(
                "{file}: the table starts on line {line}; skipped {count} above it, from {text} (--skip-rows overrides)"
            ));
        }
        if let Some((line, text)) = &self.units {
            report.warnings.push(format!("{file}: skipped what looks like units on line {line}: {text}"));
        }
        if let [name] = &self.names[..]
            && name.contains([' ', ':', '~', '^'])
        {
            report
                .notes
                .push(format!("{file} has one column; if its fields have an unusual separator, pass --delimiter"));
        }
        if let Some(columns) = self.no_header {
            report.notes.push(format!("{file} has no header, so its columns {columns} (--header true overrides)"));
        }
    }
}

/// A sample with at least one row, taken after any lines that the user or a `sep=` line says to skip.
fn take_sample(input: &mut TextInput, options: &ImportOptions, markers: &Markers) -> Result<Sample> {
    let declared = declared_delimiter(&input.buffer);
    skip_lines(input, options.skip_rows.unwrap_or(0).max(declared.is_some().into()))?;
    let delimiter = options.delimiter.or(declared);
    if delimiter.is_some() && delimiter == options.quote.unwrap_or(Some(b'"')) {
        return Err(Error::invalid("the delimiter and the quote must differ"));
    }
    loop {
        let sample = Sample::best(input, delimiter, options, markers);
        let is_all = input.at_end || input.buffer.len() >= MAX_RECORD_BYTES;
        if sample.rows.len() > 2 || (is_all && !sample.rows.is_empty()) {
            return Ok(sample);
        }
        if input.at_end {
            let past = if options.skip_rows.is_some() { " after the skipped lines" } else { "" };
            return Err(Error::invalid(format!("{}: the file is empty{past}", input.part.name)));
        }
        input.grow("")?;
    }
}

/// The separator that Excel's `sep=;` line names.
fn declared_delimiter(text: &str) -> Option<u8> {
    let line = text.split(['\r', '\n']).next()?.trim_matches('"');
    match line.as_bytes() {
        [b's' | b'S', b'e' | b'E', b'p' | b'P', b'=', delimiter, rest @ ..] if delimiter.is_ascii() => {
            rest.iter().all(|byte| byte == delimiter).then_some(*delimiter)
        }
        _ => None,
    }
}

fn skip_lines(input: &mut TextInput, count: u64) -> Result<()> {
    let wanted = count.saturating_add(1);
    while input.line < wanted && !input.buffer.is_empty() {
        let (mut at, mut line) = (0, input.line);
        while line < wanted
            && at < input.buffer.len()
            && let Some(end) = next_line(input.buffer.as_bytes(), at, input.at_end)
        {
            (at, line) = (end, line + 1);
        }
        input.consume(at, line);
        if at == 0 { input.grow("")? } else { input.fill()? }
    }
    Ok(())
}

fn header_names(sample: &Sample, header: &Row, data: &[Row]) -> Vec<String> {
    let cells = &header.cells[..filled_width(header, data)];
    let mut names: Vec<String> = cells.iter().map(|cell| cell.trimmed(&sample.text).to_owned()).collect();
    let uncommented = names[0].trim_start_matches(['#', '/', ' ']);
    if header.is_comment && !uncommented.is_empty() {
        names[0] = uncommented.to_owned();
    }
    names
}

/// The width without the columns at the end that have neither a name nor a value.
fn filled_width(first: &Row, data: &[Row]) -> usize {
    let within =
        data.iter().filter(|row| !row.is_comment).map(Row::used_width).filter(|used| *used <= first.cells.len());
    within.fold(first.used_width(), usize::max)
}

/// A spare separator at the end of a row is harmless, unless it could be an empty last value that a stray separator
/// has pushed along. That is ruled out when all rows have it, or when the last column is never empty.
fn max_fields(width: usize, first: &Row, data: &[Row]) -> usize {
    let rows = || data.iter().filter(|row| !row.is_comment);
    let usual = rows().map(|row| row.cells.len()).min().unwrap_or(0).max(first.cells.len());
    let exact = || rows().filter(|row| row.cells.len() == width);
    let last_always_filled = exact().all(|row| row.used_width() == width);
    if last_always_filled { usual.max(width + 1) } else { usual }
}
