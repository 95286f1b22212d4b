//! Answers a remote read. Series must be sorted across tables, so the whole reply is put together in memory.

use std::collections::HashMap;

use arrow::array::{Array, AsArray, RecordBatch, UInt32Array};
use arrow::compute::{cast, partition, take};
use arrow::datatypes::{DataType, Float64Type, Int64Type};
use bytes::Bytes;
use futures::TryStreamExt;
use tickwell_model::{Error, ErrorKind, Result, TableName};
use tickwell_runtime::{Node, Output, Session, TableInfo};
use tokio::task::block_in_place;

use super::messages::read_request::Form;
use super::messages::{Label, Matcher, Query, QueryResult, ReadRequest, ReadResponse, Sample, Series};
use super::selector::{NS_PER_MS, Scan, Selector};
use crate::allowance::Allowance;
use crate::protobuf::Kind::{Message, Uint32};
use crate::protobuf::{self, Shape, many};
use crate::samples::{FIELD_LABEL, NAME_LABEL};

/// What a sample takes in a growing list, in the encoded reply and in the packed one.
const SAMPLE_BYTES: usize = 64;
const LABEL_COPIES: usize = 3;
/// How often a table is read, if it gains tags all the while.
const ATTEMPTS: usize = 5;

static REQUEST: Shape =
    Shape::of::<ReadRequest>(&[many(1, "queries", Message(&QUERY)), many(2, "acceptedForms", Uint32)]);
static QUERY: Shape = Shape::of::<Query>(&[many(3, "matchers", Message(&Shape::of::<Matcher>(&[])))]);

/// Samples by their sorted labels, with times in the table's unit. Stored series that differ only as NULL does from an
/// empty tag are one here.
type Found = HashMap<Vec<(Bytes, Bytes)>, Vec<Sample>>;

pub(super) struct Reader<'a> {
    pub node: &'a Node,
    pub session: Session,
    pub allowance: Allowance,
}

impl Reader<'_> {
    pub(super) async fn answer(&mut self, message: Bytes) -> Result<ReadResponse> {
        let request: ReadRequest = protobuf::decode(message, &REQUEST, &mut self.allowance)?;
        if !request.accepted_forms.is_empty() && !request.accepted_forms.contains(&Form::Samples.into()) {
            return Err(Error::unsupported("the only response type is SAMPLES, which the request does not accept"));
        }
        let mut results = Vec::new();
        for query in &request.queries {
            let selector = block_in_place(|| Selector::new(query))?;
            let mut series = Vec::new();
            for TableInfo { name, .. } in self.node.tables() {
                if name.database == self.session.database && selector.takes_metric(&name.table) {
                    match self.read_table(&selector, &name).await {
                        // It was dropped just now.
                        Err(error) if error.kind() == ErrorKind::NotFound && self.node.table(&name).is_err() => {}
                        found => series.extend(found?),
                    }
                }
            }
            block_in_place(|| series.sort_unstable_by(|a, b| pairs(a).cmp(pairs(b))));
            results.push(QueryResult { series });
        }
        Ok(ReadResponse { results })
    }

    async fn read_table(&mut self, selector: &Selector<'_>, name: &TableName) -> Result<Vec<Series>> {
        for _ in 0..ATTEMPTS {
            let table = self.node.table(name)?;
            let Some(scan) = selector.scan(&table)? else { return Ok(Vec::new()) };
            let found = self.run(&scan, &name.table).await;
            // A tag that came after the query was written would have its series run together.
            if self.node.table(name)?.schema.tags().count() == table.schema.tags().count() {
                let in_order = |(labels, samples)| finish(labels, samples, scan.tick_ns);
                return block_in_place(|| Ok(found?.into_iter().map(in_order).collect()));
            }
        }
        Err(Error::unavailable(format!("{name} kept gaining tags while it was read; try again")))
    }

    async fn run(&mut self, scan: &Scan<'_>, metric: &str) -> Result<Found> {
        let reply = self.node.execute(&mut self.session, &scan.sql, Some(scan.parameters.clone()), None).await?;
        let Output::Rows { mut batches, .. } = reply.output else {
            return Err(Error::internal("a query gave no rows"));
        };
        let mut found = Found::new();
        while let Some(batch) = batches.try_next().await? {
            self.gather(scan, metric, &batch, &mut found)?;
        }
        Ok(found)
    }

    /// Rows come in runs of one series, so labels are looked at once for each run.
    fn gather(&mut self, scan: &Scan, metric: &str, batch: &RecordBatch, found: &mut Found) -> Result<()> {
        let (tags, rest) = batch.columns().split_at(scan.labels.len());
        let runs = if tags.is_empty() { Vec::from_iter(Some(0..batch.num_rows())) } else { partition(tags)?.ranges() };
        let starts = UInt32Array::from_iter_values(runs.iter().map(|run| run.start as u32));
        let tags = tags.iter().map(|tag| cast(&take(tag, &starts, None)?, &DataType::Utf8));
        let tags = tags.collect::<Result<Vec<_>, _>>()?;
        let times = cast(&rest[0], &DataType::Int64)?;
        let times = times.as_primitive::<Int64Type>().values();
        for (field, values) in scan.fields.iter().zip(&rest[1..]) {
            let values = cast(values, &DataType::Float64)?;
            let values = values.as_primitive::<Float64Type>();
            self.allowance.take((values.len() - values.null_count()) * SAMPLE_BYTES)?;
            for (number, run) in runs.iter().enumerate() {
                let mut rows = run.clone().filter(|row| values.is_valid(*row)).peekable();
                if rows.peek().is_none() {
                    continue;
                }
                let tags = scan.labels.iter().zip(&tags).filter(|(_, tag)| tag.is_valid(number));
                let tags = tags.map(|(label, tag)| (*label, tag.as_string::<i32>().value(number)));
                let labels = label_set(tags.chain([(NAME_LABEL, metric), (FIELD_LABEL, field.unwrap_or_default())]));
                if !found.contains_key(&labels) {
                    let sizes = labels.iter().map(|(name, value)| name.len() + value.len() + size_of::<Label>());
                    self.allowance.take(LABEL_COPIES * (size_of::<Series>() + sizes.sum::<usize>()))?;
                }
                let samples = rows.map(|row| Sample { time: times[row], value_bits: values.value(row).to_bits() });
                found.entry(labels).or_default().extend(samples);
            }
        }
        Ok(())
    }
}

fn label_set<'a>(labels: impl Iterator<Item = (&'a str, &'a str)>) -> Vec<(Bytes, Bytes)> {
    let copy = |text: &str| Bytes::copy_from_slice(text.as_bytes());
    let present = labels.filter(|(_, value)| !value.is_empty());
    let mut labels: Vec<_> = present.map(|(name, value)| (copy(name), copy(value))).collect();
    labels.sort_unstable();
    labels
}

/// Prometheus needs rising milliseconds, so of the samples within one it gets the last.
fn finish(labels: Vec<(Bytes, Bytes)>, mut samples: Vec<Sample>, tick_ns: i64) -> Series {
    samples.sort_by_key(|sample| sample.time);
    if i128::from(tick_ns) != NS_PER_MS {
        for sample in &mut samples {
            sample.time = (i128::from(sample.time) * i128::from(tick_ns)).div_euclid(NS_PER_MS) as i64;
        }
    }
    samples.dedup_by(|later, kept| {
        let is_same = later.time == kept.time;
        if is_same {
            *kept = *later;
        }
        is_same
    });
    let labels = labels.into_iter().map(|(name, value)| Label { name, value }).collect();
    Series { labels, samples, ..Series::default() }
}

fn pairs(series: &Series) -> impl Iterator<Item = (&Bytes, &Bytes)> {
    series.labels.iter().map(|label| (&label.name, &label.value))
}
