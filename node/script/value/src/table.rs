//! Tables: rows in memory, perhaps with keys, or a [`Source`] that holds them elsewhere.

mod keys;
pub mod source;

use std::sync::Arc;

use parking_lot::RwLock;

use self::keys::Keys;
use self::source::{Scan, Source};
use crate::{Frame, Result, Scalar, Text, Vector, ensure};

type FindKey<'a> = &'a dyn Fn(&[Scalar]) -> Result<Option<usize>>;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum TableKind {
    #[default]
    Basic,
    /// A new row replaces the one with its key.
    Keyed,
    /// As `Keyed`.
    Indexed,
    /// Rows can only be appended. With keys, a row whose key is already there is ignored, unless it is later.
    Stream,
    Mvcc,
}

/// A handle: clones are the same table, and any thread may use it.
#[derive(Clone)]
pub struct Table(Arc<Inner>);

struct Inner {
    source: Option<Arc<dyn Source>>,
    state: RwLock<State>,
}

#[derive(Clone, Default)]
struct State {
    frame: Frame,
    kind: TableKind,
    keys: Option<Keys>,
    name: Text,
    comments: Vec<(Text, Text)>,
}

impl Table {
    fn of(source: Option<Arc<dyn Source>>, state: State) -> Self {
        Self(Arc::new(Inner { source, state: RwLock::new(state) }))
    }

    pub fn new(frame: Frame) -> Self {
        Self::of_kind(frame, TableKind::Basic)
    }

    pub fn of_kind(frame: Frame, kind: TableKind) -> Self {
        Self::of(None, State { frame, kind, ..State::default() })
    }

    /// With `latest_by`, a row counts only if that column is no earlier than in the row that has its key.
    pub fn keyed(frame: &Frame, kind: TableKind, key_columns: &[Text], latest_by: Option<&str>) -> Result<Self> {
        let keys = Some(Keys::new(frame, key_columns, latest_by)?);
        let table = Self::of(None, State { frame: frame.slice(0..0), kind, keys, ..State::default() });
        table.append(frame)?;
        Ok(table)
    }

    pub fn from_source(source: Arc<dyn Source>) -> Self {
        Self::of(Some(source), State::default())
    }

    pub fn source(&self) -> Option<&Arc<dyn Source>> {
        self.0.source.as_ref()
    }

    pub fn same(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }

    pub fn kind(&self) -> TableKind {
        self.0.state.read().kind
    }

    /// Empty unless the table is shared or stored.
    pub fn name(&self) -> Text {
        self.0.state.read().name.clone()
    }

    pub fn set_name(&self, name: &str) {
        self.0.state.write().name = name.into();
    }

    pub fn comment(&self, column: &str) -> Text {
        let state = self.0.state.read();
        state.comments.iter().find(|(name, _)| name == column).map(|(_, text)| text.clone()).unwrap_or_default()
    }

    pub fn set_comment(&self, column: &str, comment: &str) {
        let comments = &mut self.0.state.write().comments;
        comments.retain(|(name, _)| name != column);
        comments.push((column.into(), comment.into()));
    }

    /// The key columns of a table in memory.
    pub fn key_names(&self) -> Vec<Text> {
        self.0.state.read().keys.as_ref().map(|keys| keys.names().to_vec()).unwrap_or_default()
    }

    /// The row that has this key, in a keyed table.
    pub fn find_key(&self, key: &[Scalar]) -> Result<Option<usize>> {
        let state = self.0.state.read();
        state.keys.as_ref().map_or(Ok(None), |keys| keys.find(&state.frame, key))
    }

    /// A snapshot of all rows. It is free for a table in memory, and loads the whole of a source.
    pub fn frame(&self) -> Result<Frame> {
        match self.source() {
            Some(source) => source.scan(&Scan::default()),
            None => Ok(self.0.state.read().frame.clone()),
        }
    }

    /// The first rows.
    pub fn head(&self, rows: usize) -> Result<Frame> {
        match self.source() {
            Some(source) => source.scan(&Scan { limit: Some(rows), ..Scan::default() }),
            None => Ok(self.frame()?.slice(0..rows)),
        }
    }

    /// The columns, with no rows.
    pub fn layout(&self) -> Result<Frame> {
        self.source().map_or_else(|| Ok(self.0.state.read().frame.slice(0..0)), |source| source.layout())
    }

    pub fn rows(&self) -> Result<usize> {
        self.source().map_or_else(|| Ok(self.0.state.read().frame.rows()), |source| source.rows())
    }

    pub fn column(&self, name: &str) -> Result<Vector> {
        let Some(source) = self.source() else { return self.0.state.read().frame.column(name).cloned() };
        let layout = source.layout()?;
        let columns = Some(vec![layout.names()[layout.position(name)?].clone()]);
        source.scan(&Scan { columns, ..Scan::default() })?.column(name).cloned()
    }

    /// Adds all rows, matched by position, or none. Returns by how many the table grew.
    pub fn append(&self, rows: &Frame) -> Result<usize> {
        if let Some(source) = self.source() {
            let (layout, mut columns) = (source.layout()?, rows.columns().to_vec());
            let missing = layout.columns().get(columns.len()..).unwrap_or_default();
            if !missing.is_empty() && missing.len() <= source.added_columns()? {
                for column in missing {
                    columns.push(Vector::nulls(column.declared(), rows.rows())?);
                }
            }
            return source.append(layout.conform(&columns)?);
        }
        self.append_with(|_, _| Ok(rows.clone()))
    }

    /// Appends to a table in memory the rows that `make` derives, under its lock, from its rows and its key lookup.
    pub fn append_with(&self, make: impl FnOnce(&Frame, FindKey) -> Result<Frame>) -> Result<usize> {
        ensure!(self.source().is_none(), "this changes only a table in memory, not a {}", self.type_name());
        let State { frame, kind, keys, .. } = &mut *self.0.state.write();
        let rows = &make(frame, &|key| keys.as_ref().map_or(Ok(None), |keys| keys.find(frame, key)))?;
        let before = frame.rows();
        match keys {
            Some(keys) if *kind == TableKind::Stream => keys.append_new(frame, &frame.conform(rows.columns())?)?,
            Some(keys) => keys.upsert(frame, &frame.conform(rows.columns())?)?,
            None => frame.append(rows)?,
        }
        Ok(frame.rows() - before)
    }

    /// Edits a table in memory under its lock, so `edit` must not use the table. On error nothing changes.
    pub fn change<T>(&self, edit: impl FnOnce(&mut Frame) -> Result<T>) -> Result<T> {
        ensure!(self.source().is_none(), "this changes only a table in memory, not a {}", self.type_name());
        let state = &mut *self.0.state.write();
        let mut frame = state.frame.clone();
        let result = edit(&mut frame)?;
        let frame = frame.with_columns(frame.columns().to_vec())?;
        let kept = |(held, column): (&Vector, &Vector)| held.same(column);
        let only_widened = frame.columns().len() >= state.frame.columns().len()
            && state.frame.columns().iter().zip(frame.columns()).all(kept);
        ensure!(state.kind != TableKind::Stream || only_widened, "the rows of a stream table cannot be changed");
        if let Some(keys) = &mut state.keys {
            keys.follow(&state.frame, &frame)?;
        }
        state.frame = frame;
        Ok(result)
    }

    /// Another table with the same rows and keys. That of a source is the same table.
    pub fn copy(&self) -> Self {
        Self::of(self.0.source.clone(), State { name: Text::new(), ..self.0.state.read().clone() })
    }

    /// As `typestr` gives it.
    pub fn type_name(&self) -> String {
        let in_memory = || match self.kind() {
            TableKind::Basic => "IN-MEMORY TABLE",
            TableKind::Keyed => "KEYED TABLE",
            TableKind::Indexed => "INDEXED TABLE",
            TableKind::Stream => "STREAMING TABLE",
            TableKind::Mvcc => "MVCC TABLE",
        };
        self.source().map_or_else(|| in_memory().to_owned(), |source| source.type_name())
    }
}
