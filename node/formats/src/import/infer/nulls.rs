//! Decides which markers mean NULL in a file's columns of text, and says what became of all markers.

use arrow::datatypes::DataType;
use tickwell_model::ColumnSpec;

use crate::import::markers::{InText, Markers};
use crate::import::report::{Report, shown};
use crate::import::survey::File;

const MAX_NAMED_COLUMNS: usize = 8;

pub(super) fn decide(file: &mut File, columns: &[ColumnSpec], markers: &Markers, report: &mut Report) {
    let is_text = |slot: usize| matches!(columns[slot].data_type, DataType::Utf8 | DataType::Binary);
    let typed = file.columns.iter().filter(|column| !is_text(column.slot)).filter_map(|column| column.profile.as_ref());
    let used_elsewhere = typed.fold(0, |set, profile| set | profile.bare_markers);
    let doubtful = markers.with_rule(InText::NullIfUsedElsewhere);
    let (mut nulled, mut nulled_in) = (0, Vec::new());
    for column in &mut file.columns {
        let Some(profile) = column.profile.as_ref().filter(|_| column.declared.is_none()) else { continue };
        let name = shown(&columns[column.slot].name);
        let found = if is_text(column.slot) {
            let as_codes = if profile.is_codes() { markers.find("NA") } else { 0 };
            column.reading.null_in_text = markers.with_rule(InText::Null) | (doubtful & used_elsewhere & !as_codes);
            for word in markers.words(profile.bare_markers & doubtful & !column.reading.null_in_text) {
                report
                    .notes
                    .push(format!("'{word}' in column {name} is kept as text (--null-values {word} makes it NULL)"));
            }
            profile.bare_markers & column.reading.null_in_text
        } else {
            profile.bare_markers | profile.quoted_markers
        };
        nulled |= found;
        nulled_in.extend((found != 0).then_some(name));
    }
    if nulled == 0 || markers.given {
        return;
    }
    let words: Vec<_> = markers.words(nulled).map(shown).collect();
    let more = nulled_in.len().saturating_sub(MAX_NAMED_COLUMNS);
    nulled_in.truncate(MAX_NAMED_COLUMNS);
    nulled_in.extend((more > 0).then(|| format!("{more} more")));
    let has_errors = markers.words(nulled).any(|word| word.starts_with('#') && word != "#N/A");
    let list = if has_errors { &mut report.warnings } else { &mut report.notes };
    list.push(format!("read {} as NULL in {} (--null-values overrides)", words.join(", "), nulled_in.join(", ")));
}
