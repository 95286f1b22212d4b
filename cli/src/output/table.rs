//! Rows as a table for people. Whatever is left out to keep it readable is named below it.
//!
//! Columns are sized to their values, so rows are held before they are drawn; a long result is drawn page by page.

use std::collections::BTreeSet;

use arrow::datatypes::Schema;
use arrow::util::display::{ArrayFormatter, FormatOptions};
use comfy_table::{CellAlignment, ColumnConstraint, ContentArrangement, Table, presets};
use futures::TryStreamExt;
use tickwell_model::{Error, Result};
use tickwell_runtime::BatchStream;

use super::Stdout;
use crate::terminal;

const PAGE_ROWS: usize = 1000;
/// Room for a query plan.
const MAX_VALUE_CHARS: usize = 10_000;
/// A column no wider than this is never wrapped. It holds a timestamp with nanoseconds and a zone.
const UNWRAPPED_WIDTH: u16 = 36;
/// A column's padding and its rule.
const COLUMN_MARGIN: usize = 3;

/// What a table showed.
#[derive(Default)]
pub struct Shown {
    rows: usize,
    has_more_rows: bool,
    has_cut_values: bool,
    hidden_columns: BTreeSet<(usize, String)>,
}

impl Shown {
    pub fn count(&self) -> String {
        format!("{}{}", if self.has_more_rows { "First " } else { "" }, terminal::rows(self.rows as u64))
    }

    /// A line for each thing left out.
    pub fn omissions(&self) -> String {
        let mut lines = String::new();
        if self.has_more_rows {
            lines += "There are more rows; --max-rows 0 shows all.\n";
        }
        if !self.hidden_columns.is_empty() {
            let names: Vec<&str> = self.hidden_columns.iter().map(|(_, name)| name.as_str()).collect();
            lines += &format!("No room for the columns: {}\n", names.join(", "));
        }
        if self.has_cut_values {
            lines += "Values that end in … are cut; the other formats print them whole.\n";
        }
        lines
    }

    fn cell(&mut self, mut value: String) -> String {
        if let Some((end, _)) = value.char_indices().nth(MAX_VALUE_CHARS) {
            value.replace_range(end.., "…");
            self.has_cut_values = true;
        }
        terminal::printable(&value).into_owned()
    }
}

pub async fn print(out: &mut Stdout, schema: &Schema, mut batches: BatchStream, max_rows: usize) -> Result<Shown> {
    let options = FormatOptions::new().with_null("NULL");
    let mut shown = Shown::default();
    let mut page: Vec<Vec<String>> = Vec::new();
    while !(shown.has_more_rows || out.is_closed)
        && let Some(batch) = batches.try_next().await?
    {
        let columns = batch.columns().iter().map(|column| ArrayFormatter::try_new(column, &options));
        let columns = columns.collect::<Result<Vec<_>, _>>()?;
        let wanted = batch.num_rows().min(max_rows - shown.rows);
        for row in 0..wanted {
            if page.len() == PAGE_ROWS {
                out.write_text(&draw(schema, std::mem::take(&mut page), out.is_terminal, &mut shown))?;
                // Lets the shell see a Ctrl-C in the middle of a large batch.
                tokio::task::yield_now().await;
            }
            page.push(columns.iter().map(|column| shown.cell(text(column, row))).collect());
        }
        shown.rows += wanted;
        shown.has_more_rows = wanted < batch.num_rows();
    }
    out.write_text(&draw(schema, page, out.is_terminal, &mut shown))?;
    Ok(shown)
}

/// A value that has no text, such as a time past the end of the calendar, does not hide the rest of the result.
fn text(column: &ArrayFormatter<'_>, row: usize) -> String {
    column.value(row).try_to_string().unwrap_or_else(|error| format!("<{}>", Error::from(error)))
}

fn draw(schema: &Schema, page: Vec<Vec<String>>, is_terminal: bool, shown: &mut Shown) -> String {
    let names: Vec<String> = schema.fields().iter().map(|field| shown.cell(field.name().clone())).collect();
    let mut table = Table::new();
    table.load_preset(presets::UTF8_FULL_CONDENSED).set_header(&names).add_rows(page);
    table.set_style(comfy_table::TableComponent::VerticalLines, '│');
    for (column, field) in table.column_iter_mut().zip(schema.fields()) {
        if field.data_type().is_numeric() {
            column.set_cell_alignment(CellAlignment::Right);
        }
    }
    // A terminal that was never given a size reports no width.
    if let Some(width) = table.width().filter(|width| is_terminal && *width > 0) {
        let kept = fit(&mut table, width);
        shown.hidden_columns.extend(names.into_iter().enumerate().skip(kept));
    }
    format!("{table}\n")
}

/// Wraps wide columns, and hides those from the first that has no room. Returns how many stay.
fn fit(table: &mut Table, terminal_width: u16) -> usize {
    let widths = table.column_max_content_widths();
    let (mut needed, mut kept) = (1, 0);
    for (index, (column, width)) in table.column_iter_mut().zip(widths).enumerate() {
        needed += usize::from(width.min(UNWRAPPED_WIDTH)) + COLUMN_MARGIN;
        if needed > usize::from(terminal_width) && index > 0 {
            column.set_constraint(ColumnConstraint::Hidden);
            continue;
        }
        kept += 1;
        if width <= UNWRAPPED_WIDTH {
            column.set_constraint(ColumnConstraint::ContentWidth);
        }
    }
    table.set_content_arrangement(ContentArrangement::Dynamic);
    kept
}
