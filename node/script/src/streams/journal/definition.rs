//! All that reopening a persisted stream takes besides its columns. Its JSON is a stored format.

use serde::{Deserialize, Serialize};
use tickwell_model::TableSchema;
use tickwell_script_value::{Error, ErrorKind, Frame, Result, Table, TableKind, Text, ensure};
use tickwell_stream_tables::{Age, Cache, Stream};

/// The property of the stored table that holds it.
pub(super) const PROPERTY: &str = "stream";
const VERSION: u32 = 1;

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Definition {
    version: u32,
    /// False after `disableTablePersistence`, when only a script that enables it again opens the stream.
    #[serde(rename = "enabled")]
    pub is_enabled: bool,
    keys: Vec<String>,
    latest_by: Option<String>,
    filter_column: Option<String>,
    timestamp_column: Option<String>,
    #[serde(flatten)]
    pub options: Options,
}

/// What the functions that enable persistence are told.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Options {
    #[serde(rename = "asynchronous")]
    pub is_asynchronous: bool,
    pub retention_ms: Option<i64>,
    pub cache_rows: Option<usize>,
    pub cache_age: Option<CacheAge>,
    pub preload_rows: usize,
}

/// The spans are in the column's unit.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct CacheAge {
    pub column: usize,
    pub interval: i64,
    pub retention: i64,
}

impl Definition {
    pub(super) fn new(stream: &Stream, options: Options) -> Self {
        Self {
            version: VERSION,
            is_enabled: true,
            keys: stream.table().key_names().iter().map(String::from).collect(),
            latest_by: stream.table().latest_by().map(String::from),
            filter_column: stream.filter_column().map(String::from),
            timestamp_column: stream.stamp_column().map(String::from),
            options,
        }
    }

    pub(super) fn of(schema: &TableSchema, name: &str) -> Result<Self> {
        #[derive(Deserialize)]
        struct Versioned {
            version: u32,
        }
        let unreadable = |why: String| Error::new(ErrorKind::Corrupt, format!("the persisted stream '{name}' {why}"));
        let damaged = |error| unreadable(format!("has a definition that cannot be read: {error}"));
        let text = schema.layout().and_then(|layout| layout.properties.get(PROPERTY));
        let text = text.ok_or_else(|| unreadable("has no definition".to_owned()))?;
        match serde_json::from_str::<Versioned>(text).map_err(damaged)?.version {
            ..=VERSION => serde_json::from_str(text).map_err(damaged),
            newer => Err(unreadable(format!("has format version {newer}, and this release reads up to {VERSION}"))),
        }
    }

    pub(super) fn text(&self) -> Result<String> {
        serde_json::to_string(self).map_err(|error| Error::internal(error.to_string()))
    }

    pub(super) fn has_keys(&self) -> bool {
        !self.keys.is_empty()
    }

    pub(super) fn check_keys(&self, given: &Self) -> Result<()> {
        let text = |definition: &Self| match (&definition.keys[..], &definition.latest_by) {
            ([], _) => "no key".to_owned(),
            (keys, None) => format!("the key ({})", keys.join(", ")),
            (keys, Some(time)) => format!("the key ({}) and the time column {time}", keys.join(", ")),
        };
        ensure!(text(self) == text(given), "it was persisted with {}, and this table has {}", text(self), text(given));
        Ok(())
    }

    /// An empty stream as it defines.
    pub(super) fn build(&self, layout: &Frame) -> Result<Stream> {
        let keys: Vec<Text> = self.keys.iter().map(Text::from).collect();
        let stream = Stream::of(&match self.has_keys() {
            true => Table::keyed(layout, TableKind::Stream, &keys, self.latest_by.as_deref())?,
            false => Table::of_kind(layout.clone(), TableKind::Stream),
        })?;
        self.set_columns(&stream).map(|()| stream)
    }

    /// Gives a stream the filter and timestamp columns that this has.
    pub(super) fn set_columns(&self, stream: &Stream) -> Result<()> {
        self.filter_column.iter().try_for_each(|name| stream.set_filter_column(name))?;
        self.timestamp_column.iter().try_for_each(|name| stream.set_stamp_column(name))
    }
}

impl Options {
    pub(super) fn cache(&self) -> Cache {
        let age =
            self.cache_age.clone().map(|CacheAge { column, interval, retention }| Age { column, interval, retention });
        Cache { rows: self.cache_rows, age }
    }
}
