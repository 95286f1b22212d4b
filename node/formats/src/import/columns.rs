//! Gives each file's columns usable names, and unites the files' columns by name.

use hashbrown::HashSet;
use tickwell_model::names::{self, MAX_NAME_BYTES};
use tickwell_model::{Error, ORD_COLUMN, Result, SEQ_COLUMN, TableSchema};

use super::report::{Report, shown};
use super::source::too_large;

/// As many as a table can have.
pub(crate) const MAX_COLUMNS: usize = 4096;

pub(crate) fn too_many_columns() -> Error {
    too_large(format!("there are more than {MAX_COLUMNS} columns, which is the most that a table can have"))
}

/// The columns of the import, in the order in which they were first met. A column's place here is its *slot*.
pub(crate) struct Columns<'a> {
    pub(crate) names: Vec<String>,
    target: Option<&'a TableSchema>,
}

/// The names and slots that one file has taken.
#[derive(Default)]
pub(crate) struct Claims {
    names: HashSet<String>,
    slots: HashSet<usize>,
}

impl<'a> Columns<'a> {
    pub(crate) fn new(target: Option<&'a TableSchema>) -> Self {
        Self { names: Vec::new(), target }
    }

    /// The slot for each of a file's columns that `claims` does not have yet.
    pub(crate) fn claim(&mut self, written: &[String], claims: &mut Claims, report: &mut Report) -> Result<Vec<usize>> {
        if written.len() > MAX_COLUMNS {
            return Err(too_many_columns());
        }
        let known = claims.names.len();
        let mut names = Vec::new();
        for (position, original) in written.iter().enumerate().skip(known) {
            let name = usable_name(original, position, &claims.names, &written[position + 1..]);
            if name != original.trim() && !original.trim().is_empty() {
                report.notes.push(format!(
                    "column {} is named {}, not {}",
                    position + 1,
                    shown(&name),
                    shown(original)
                ));
            }
            claims.names.insert(name.clone());
            names.push(name);
        }
        names.iter().map(|name| self.slot(name, claims)).collect()
    }

    fn slot(&mut self, name: &str, claims: &mut Claims) -> Result<usize> {
        let (name, found) = match self.target {
            Some(table) => {
                let hint =
                    |error| Error::invalid(format!("{error} in the table; add it with ALTER TABLE, or rename it"));
                let all = table.columns().iter().map(|column| column.name.as_str());
                let position = names::find(name, all.clone()).ok_or_else(|| {
                    let missing: Error = hint(format!("there is no column {}", shown(name)));
                    Error::invalid(format!("{missing}{}", names::suggestion(name, all)))
                })?;
                let name = table.columns()[position].name.as_str();
                (name, self.names.iter().position(|known| known == name))
            }
            None => {
                // A slot whose exact name the file also has is not free for a name in another case.
                let is_free = |slot: &usize| !claims.slots.contains(slot) && !claims.names.contains(&self.names[*slot]);
                let exact =
                    self.names.iter().position(|known| known == name).filter(|slot| !claims.slots.contains(slot));
                let similar = || {
                    (0..self.names.len())
                        .filter(is_free)
                        .find(|slot| names::same_ignoring_case(&self.names[*slot], name))
                };
                (name, exact.or_else(similar))
            }
        };
        let slot = found.unwrap_or(self.names.len());
        if !claims.slots.insert(slot) || (found.is_none() && self.names.iter().any(|known| known == name)) {
            return Err(Error::invalid(format!("two columns both stand for {}", shown(name))));
        }
        if slot == MAX_COLUMNS {
            return Err(too_many_columns());
        }
        self.names.extend(found.is_none().then(|| name.to_owned()));
        Ok(slot)
    }

    /// The slot of the column that an option names.
    pub(crate) fn named_by(&self, option: &str, name: &str) -> Result<usize> {
        let all = self.names.iter().map(String::as_str);
        names::find(name, all.clone()).ok_or_else(|| {
            Error::invalid(format!("--{option}: there is no column {}{}", shown(name), names::suggestion(name, all)))
        })
    }
}

/// A name that a table accepts, and that is neither `taken` nor needed by a `later` column.
fn usable_name(original: &str, position: usize, taken: &HashSet<String>, later: &[String]) -> String {
    const ROOM_FOR_SUFFIX: usize = 8;
    let words =
        original.split(|c: char| c.is_control() || c == '\u{feff}').map(str::trim).filter(|word| !word.is_empty());
    let mut base = words.collect::<Vec<_>>().join(" ");
    let is_own = !base.is_empty() && base.len() <= MAX_NAME_BYTES;
    if base.is_empty() {
        base = format!("column_{}", position + 1);
    }
    let is_reserved = |name: &str| [SEQ_COLUMN, ORD_COLUMN].iter().any(|hidden| hidden.eq_ignore_ascii_case(name));
    if is_own && !taken.contains(&base) && !is_reserved(&base) {
        return base;
    }
    base.truncate(base.floor_char_boundary(MAX_NAME_BYTES - ROOM_FOR_SUFFIX));
    let mut candidates = std::iter::once(base.clone()).chain((2..).map(|count| format!("{base}_{count}")));
    candidates.find(|name| !taken.contains(name) && !is_reserved(name) && !later.contains(name)).unwrap_or_default()
}
