//! Tables: rows in memory, perhaps with keys, or a [`Source`] that holds them elsewhere.

mod keys;
pub mod published;
pub mod source;

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock, Weak};

use parking_lot::{RwLock, RwLockReadGuard};

use self::keys::Keys;
use self::published::{Approve, Publisher};
use self::source::{Scan, Source};
use crate::{Error, Frame, Result, Scalar, Text, Value, Vector, ensure};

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

/// Does not keep the table alive.
pub struct WeakTable(Weak<Inner>);

impl WeakTable {
    pub fn upgrade(&self) -> Option<Table> {
        self.0.upgrade().map(Table)
    }
}

struct Inner {
    serial: u64,
    source: Option<Arc<dyn Source>>,
    publisher: OnceLock<Arc<dyn Publisher>>,
    state: RwLock<State>,
}

#[derive(Clone, Default)]
struct State {
    frame: Frame,
    kind: TableKind,
    keys: Option<Keys>,
    name: Text,
    comments: Vec<(Text, Text)>,
    /// Of a stream table: the rows that have left memory.
    forgotten: u64,
    /// Of a stream table: see [`Table::omissible_columns`].
    omissible: usize,
}

/// `rows` in the types of `layout`, with nulls in its last columns if they are missing and may be.
fn completed(layout: &Frame, rows: &Frame, omissible: &dyn Fn() -> Result<usize>) -> Result<Frame> {
    let missing = layout.columns().get(rows.columns().len()..).unwrap_or_default();
    if missing.is_empty() || missing.len() > omissible()? {
        return layout.conform(rows.columns());
    }
    let nulls = missing.iter().map(|column| Vector::nulls(column.declared(), rows.rows()));
    layout.conform(&rows.columns().iter().cloned().map(Ok).chain(nulls).collect::<Result<Vec<_>>>()?)
}

impl State {
    fn conform(&self, rows: &Frame) -> Result<Frame> {
        completed(&self.frame, rows, &|| Ok(self.omissible))
    }

    fn append(&mut self, rows: &Frame) -> Result<usize> {
        let (rows, before) = (self.conform(rows)?, self.frame.rows());
        match &mut self.keys {
            Some(keys) if self.kind == TableKind::Stream => keys.append_new(&mut self.frame, &rows)?,
            Some(keys) => keys.upsert(&mut self.frame, &rows)?,
            None => self.frame.append(&rows)?,
        }
        Ok(self.frame.rows() - before)
    }

    fn change(&mut self, approve: Approve, edit: &mut dyn FnMut(&mut Frame) -> Result<()>) -> Result<()> {
        let mut frame = self.frame.clone();
        edit(&mut frame)?;
        let frame = frame.with_columns(frame.columns().to_vec())?;
        let (before, after) = (self.frame.columns(), frame.columns());
        let only_widened = after.len() >= before.len() && before.iter().zip(after).all(|(old, new)| old.same(new));
        let is_stream = self.kind == TableKind::Stream;
        ensure!(!is_stream || only_widened, "the rows of a stream table cannot be changed");
        if let Some(keys) = &mut self.keys {
            keys.follow(&self.frame, &frame)?;
        }
        if is_stream && frame.names() != self.frame.names() {
            approve(&self.frame, &frame)?;
            self.omissible += after.len() - before.len();
        }
        self.frame = frame;
        Ok(())
    }
}

impl Table {
    fn of(source: Option<Arc<dyn Source>>, state: State) -> Self {
        static MADE: AtomicU64 = AtomicU64::new(0);
        let serial = MADE.fetch_add(1, Relaxed);
        Self(Arc::new(Inner { serial, source, publisher: OnceLock::new(), state: RwLock::new(state) }))
    }

    /// The state, with all rows that were appended.
    fn settled(&self) -> Result<RwLockReadGuard<'_, State>> {
        self.publisher().map_or(Ok(()), |publisher| publisher.settle())?;
        Ok(self.0.state.read())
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

    /// No other table of this process ever has it.
    pub fn serial(&self) -> u64 {
        self.0.serial
    }

    pub fn downgrade(&self) -> WeakTable {
        WeakTable(Arc::downgrade(&self.0))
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

    /// The column by which a keyed table tells later rows.
    pub fn latest_by(&self) -> Option<Text> {
        self.0.state.read().keys.as_ref()?.latest_by().cloned()
    }

    /// About what the index of its keys takes.
    pub fn index_bytes(&self) -> usize {
        self.0.state.read().keys.as_ref().map_or(0, Keys::bytes)
    }

    /// The row that has this key, in a keyed table.
    pub fn find_key(&self, key: &[Scalar]) -> Result<Option<usize>> {
        let state = self.settled()?;
        state.keys.as_ref().map_or(Ok(None), |keys| keys.find(&state.frame, key))
    }

    /// A snapshot of all rows. It is free for a table in memory, and loads the whole of a source.
    pub fn frame(&self) -> Result<Frame> {
        match self.source() {
            Some(source) => source.scan(&Scan::default()),
            None => Ok(self.settled()?.frame.clone()),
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
        self.source().map_or_else(|| Ok(self.settled()?.frame.rows()), |source| source.rows())
    }

    pub fn column(&self, name: &str) -> Result<Vector> {
        let Some(source) = self.source() else { return self.settled()?.frame.column(name).cloned() };
        let layout = source.layout()?;
        let columns = Some(vec![layout.names()[layout.position(name)?].clone()]);
        source.scan(&Scan { columns, ..Scan::default() })?.column(name).cloned()
    }

    /// How many of the last columns a writer may leave out: those added later, or one that a stream fills itself.
    pub fn omissible_columns(&self) -> Result<usize> {
        self.source().map_or_else(|| Ok(self.0.state.read().omissible), |source| source.added_columns())
    }

    /// As [`Frame::conform_values`] on the table's `layout`, with nulls for the columns that may be left out.
    pub fn conform_values(&self, layout: &Frame, values: &[Value]) -> Result<Frame> {
        let missing = layout.columns().len().saturating_sub(values.len());
        if let Some(at) = self.source().filter(|_| missing == 1).and_then(|source| source.filled_column()) {
            return layout.conform_values(&[&values[..at], &[Value::NULL], &values[at..]].concat());
        }
        if missing == 0 || missing > self.omissible_columns()? {
            return layout.conform_values(values);
        }
        layout.conform_values(&[values, &vec![Value::NULL; missing]].concat())
    }

    /// Adds all rows, matched by position, or none. Returns by how many the table grew.
    pub fn append(&self, rows: &Frame) -> Result<usize> {
        match self.source() {
            Some(source) => {
                let (layout, given) = (source.layout()?, rows.columns());
                let lacks_one = given.len() + 1 == layout.columns().len();
                let Some(at) = lacks_one.then(|| source.filled_column()).flatten() else {
                    return source.append(completed(&layout, rows, &|| source.added_columns())?);
                };
                let nulls = Vector::nulls(layout.columns()[at].declared(), rows.rows())?;
                source.append(layout.conform(&[&given[..at], &[nulls], &given[at..]].concat())?)
            }
            None => self.append_with(|_, _| Ok(rows.clone())),
        }
    }

    /// Appends to a table in memory the rows that `make` derives, under its lock, from its rows and its key lookup.
    pub fn append_with(&self, make: impl FnOnce(&Frame, FindKey) -> Result<Frame>) -> Result<usize> {
        ensure!(self.source().is_none(), "this changes only a table in memory, not a {}", self.type_name());
        let mut state = self.0.state.write();
        let State { frame, keys, .. } = &*state;
        let rows = make(frame, &|key| keys.as_ref().map_or(Ok(None), |keys| keys.find(frame, key)))?;
        let Some(publisher) = self.publisher() else { return state.append(&rows) };
        let rows = state.conform(&rows)?;
        drop(state);
        publisher.append(self, rows)
    }

    /// Edits a table in memory under its lock, so `edit` must not use the table. On error nothing changes.
    pub fn change<T>(&self, edit: impl FnOnce(&mut Frame) -> Result<T>) -> Result<T> {
        ensure!(self.source().is_none(), "this changes only a table in memory, not a {}", self.type_name());
        let (mut edit, mut result) = (Some(edit), None);
        let mut change = |approve: Approve| {
            self.0.state.write().change(approve, &mut |frame| {
                result = edit.take().map(|edit| edit(frame)).transpose()?;
                Ok(())
            })
        };
        match self.publisher() {
            Some(publisher) => publisher.alter(&mut change)?,
            None => change(&|_, _| Ok(()))?,
        }
        result.ok_or_else(|| Error::internal("a stream table's change was not made"))
    }

    /// Another table with the same rows and keys, which nobody subscribes to. That of a source is the same table.
    pub fn copy(&self) -> Self {
        let state = self.settled().unwrap_or_else(|_| self.0.state.read()).clone();
        Self::of(self.0.source.clone(), State { name: Text::new(), forgotten: 0, ..state })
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
