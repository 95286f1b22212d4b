//! Prometheus' data model as tables, for remote write and OTLP: a table for each metric, a tag for each label.

pub(crate) mod buckets;

use std::borrow::Cow;

use arrow::datatypes::TimeUnit;
use serde_json::{Map, Value};
use tickwell_formats::{PointValue, Points, Series};
use tickwell_model::units::format_bytes;
use tickwell_model::{Error, ErrorKind, ORD_COLUMN, Result, SEQ_COLUMN};
use tickwell_runtime::WritePoints;

use crate::allowance::Allowance;
use crate::headers::shorten;
use buckets::Distribution;

pub(crate) const NAME_LABEL: &str = "__name__";
/// In a query, it chooses the column that stands for `value`.
pub(crate) const FIELD_LABEL: &str = "__horaedb_field__";
pub(crate) const VALUE: &str = "value";
const INT_VALUE: &str = "int_value";
const START_TIME: &str = "start_time";
const TIME: &str = "timestamp";
const EXEMPLAR: &str = "exemplar";
const EXEMPLAR_LABELS: &str = "exemplar_labels";
/// Labels with these names are stored behind [`ESCAPE`]. Both are part of what is stored, and cannot change.
const OWN_COLUMNS: [&str; 8] = [VALUE, INT_VALUE, START_TIME, TIME, EXEMPLAR, EXEMPLAR_LABELS, SEQ_COLUMN, ORD_COLUMN];
const ESCAPE: &str = "__label_";
const METADATA_TABLE: &str = "metric_metadata";

/// The NaN by which Prometheus marks the end of a series.
pub(crate) const STALE: f64 = f64::from_bits(0x7FF0_0000_0000_0002);
/// Labels that are sent once can be those of any number of series, so this bounds the work that a request causes.
const MAX_HANDLED_BYTES: usize = 1 << 30;
/// What a label or a row costs beside its text.
const ENTRY_BYTES: usize = 32;

pub(crate) type Labels<'a> = [(&'a str, &'a str)];

pub(crate) fn column_of(label: &str) -> Cow<'_, str> {
    if needs_escape(label) { format!("{ESCAPE}{label}").into() } else { label.into() }
}

pub(crate) fn label_of(column: &str) -> &str {
    column.strip_prefix(ESCAPE).filter(|label| needs_escape(label)).unwrap_or(column)
}

fn needs_escape(label: &str) -> bool {
    label.starts_with(ESCAPE) || OWN_COLUMNS.iter().any(|own| own.eq_ignore_ascii_case(label))
}

/// The rows of one request.
pub(crate) struct Samples {
    points: Points,
    /// The number, from 1, of the series or data point that rows are being added for.
    origin: u64,
    handled_bytes: usize,
    next_measurement: usize,
    allowance: Allowance,
    charged_bytes: usize,
}

impl Samples {
    pub(crate) fn new(unit: TimeUnit, allowance: Allowance) -> Self {
        Self {
            points: Points::new(unit),
            origin: 0,
            handled_bytes: 0,
            next_measurement: 0,
            allowance,
            charged_bytes: 0,
        }
    }

    /// Runs `add` for the request's next series or data point. One that is invalid is rejected, and the request goes on.
    pub(crate) fn item(&mut self, metric: &str, add: &mut dyn FnMut(&mut Self) -> Result<()>) -> Result<()> {
        self.origin += 1;
        match add(self) {
            Err(error) if error.kind() == ErrorKind::Invalid => {
                self.points.reject(self.origin, error.context(format_args!("metric '{}'", shorten(metric, 100))));
                self.count(ENTRY_BYTES)
            }
            outcome => outcome,
        }
    }

    pub(crate) fn count_labels(&mut self, table: &str, labels: &Labels) -> Result<()> {
        let sizes = labels.iter().map(|(name, value)| name.len() + value.len() + ENTRY_BYTES);
        self.count(table.len() + sizes.sum::<usize>())
    }

    /// Fails once the request has caused more work, or takes more memory, than it may.
    fn count(&mut self, bytes: usize) -> Result<()> {
        self.handled_bytes += bytes;
        if self.handled_bytes > MAX_HANDLED_BYTES {
            let limit = format_bytes(MAX_HANDLED_BYTES);
            let message = format!("the request's series come to more than {limit}; send smaller batches");
            return Err(Error::new(ErrorKind::TooLarge, message));
        }
        // Measuring visits every column, so it is done only after some growth.
        if self.handled_bytes >= self.next_measurement {
            self.next_measurement = self.handled_bytes + self.handled_bytes / 8;
            let more = self.points.bytes().saturating_sub(self.charged_bytes);
            self.charged_bytes += more;
            self.allowance.take(more)?;
        }
        Ok(())
    }

    pub(crate) fn series(&mut self, table: &str, labels: &Labels) -> Result<Series> {
        self.count_labels(table, labels)?;
        let columns: Vec<_> = labels.iter().map(|(name, _)| column_of(name)).collect();
        let tags = columns.iter().zip(labels).map(|(column, (_, value))| (column.as_ref(), PointValue::Str(value)));
        self.points.series(table, &tags.collect::<Vec<_>>())
    }

    fn row(&mut self, series: Series, time: i64, fields: &[(&str, PointValue)]) -> Result<()> {
        self.points.row(series, self.origin, time, fields)?;
        self.count(ENTRY_BYTES)
    }

    pub(crate) fn sample(&mut self, metric: &str, labels: &Labels, at: Moment, value: f64) -> Result<()> {
        let series = self.series(metric, labels)?;
        self.value(series, at, value, None)
    }

    /// `exact` is the integer that `value` stands for, if it was sent as one.
    pub(crate) fn value(&mut self, series: Series, at: Moment, value: f64, exact: Option<i64>) -> Result<()> {
        let value = (VALUE, PointValue::F64(if at.is_stale { STALE } else { value }));
        let exact = exact.filter(|_| !at.is_stale).map(|exact| (INT_VALUE, PointValue::I64(exact)));
        match (exact, at.start_ns.map(|start| (START_TIME, PointValue::TimestampNs(start)))) {
            (Some(exact), Some(start)) => self.row(series, at.time, &[value, exact, start]),
            (Some(other), None) | (None, Some(other)) => self.row(series, at.time, &[value, other]),
            (None, None) => self.row(series, at.time, &[value]),
        }
    }

    /// The series of a classic histogram.
    pub(crate) fn histogram(&mut self, metric: &str, labels: &Labels, at: Moment, of: &Distribution) -> Result<()> {
        let table = format!("{metric}_bucket");
        for (bound, count) in of.buckets.cumulative(of.count) {
            self.sample(&table, &[labels, &[("le", buckets::label(bound).as_str())]].concat(), at, count)?;
        }
        for (suffix, value) in [("count", Some(of.count)), ("sum", of.sum), ("min", of.min), ("max", of.max)] {
            if let Some(value) = value {
                self.sample(&format!("{metric}_{suffix}"), labels, at, value)?;
            }
        }
        Ok(())
    }

    /// Its table has no `value`, so queries do not take it for a metric.
    pub(crate) fn exemplar(&mut self, metric: &str, labels: &Labels, exemplar: Exemplar) -> Result<()> {
        let series = self.series(&format!("{metric}_exemplars"), labels)?;
        let own_labels = Value::Object(exemplar.labels).to_string();
        let fields = [(EXEMPLAR, PointValue::F64(exemplar.value)), (EXEMPLAR_LABELS, PointValue::Str(&own_labels))];
        self.row(series, exemplar.time, &fields)
    }

    /// All rows have the time 0, so each metric keeps only its latest.
    pub(crate) fn metadata(&mut self, metric: &str, kind: &str, help: &str, unit: &str) -> Result<()> {
        let series = self.series(METADATA_TABLE, &[("metric", metric)])?;
        let fields = [("type", kind), ("help", help), ("unit", unit)];
        self.row(series, 0, &fields.map(|(name, text)| (name, PointValue::Str(text))))
    }

    pub(crate) fn finish(self) -> WritePoints {
        WritePoints::new(TIME, vec![self.points])
    }
}

/// What the samples that are made of one data point have in common.
#[derive(Clone, Copy)]
pub(crate) struct Moment {
    pub time: i64,
    pub start_ns: Option<i64>,
    /// Whether they are all to be stale markers.
    pub is_stale: bool,
}

impl Moment {
    pub(crate) fn at(time: i64) -> Self {
        Self { time, start_ns: None, is_stale: false }
    }
}

pub(crate) struct Exemplar {
    pub time: i64,
    pub value: f64,
    pub labels: Map<String, Value>,
}
