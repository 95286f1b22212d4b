//! A remote write's series and metadata as rows.

use arrow::datatypes::TimeUnit;
use bytes::Bytes;
use tickwell_model::{Error, Result};
use tickwell_runtime::WritePoints;

use super::messages::{self, Histogram, Label, Metadata, Sample, Series, Span, WriteRequest, metadata};
use crate::allowance::Allowance;
use crate::headers::shorten;
use crate::protobuf::Kind::{Double, Int64, Message};
use crate::protobuf::{self, Shape, many};
use crate::samples::buckets::{self, Buckets, Distribution, Exponential, exact_count};
use crate::samples::{Exemplar, FIELD_LABEL, Moment, NAME_LABEL, STALE, Samples};

/// The scale of a native histogram that lists its bounds.
const CUSTOM_BOUNDS: i32 = -53;

static REQUEST: Shape = Shape::of::<WriteRequest>(&[
    many(1, "series", Message(&SERIES)),
    many(3, "metadata", Message(&Shape::of::<Metadata>(&[]))),
]);
static SERIES: Shape = Shape::of::<Series>(&[
    many(1, "labels", Message(&LABEL)),
    many(2, "samples", Message(&Shape::of::<Sample>(&[]))),
    many(3, "exemplars", Message(&EXEMPLAR)),
    many(4, "histograms", Message(&HISTOGRAM)),
]);
static LABEL: Shape = Shape::of::<Label>(&[]);
static EXEMPLAR: Shape = Shape::of::<messages::Exemplar>(&[many(1, "labels", Message(&LABEL))]);
static HISTOGRAM: Shape = Shape::of::<Histogram>(&[
    many(8, "negativeSpans", Message(&SPAN)),
    many(9, "negativeSteps", Int64),
    many(10, "negativeCounts", Double),
    many(11, "positiveSpans", Message(&SPAN)),
    many(12, "positiveSteps", Int64),
    many(13, "positiveCounts", Double),
    many(16, "customBounds", Double),
]);
static SPAN: Shape = Shape::of::<Span>(&[]);

pub(super) fn rows(message: Bytes, mut allowance: Allowance) -> Result<WritePoints> {
    let is_empty = message.is_empty();
    let request: WriteRequest = protobuf::decode(message, &REQUEST, &mut allowance)?;
    // A message of version 2.0 has other field numbers, so it would pass for one that is empty.
    if !is_empty && request.series.is_empty() && request.metadata.is_empty() {
        return Err(Error::invalid("the request has neither series nor metadata of remote write 1.0"));
    }
    let mut samples = Samples::new(TimeUnit::Millisecond, allowance);
    for series in &request.series {
        let name = series.labels.iter().find(|label| label.name == NAME_LABEL);
        let metric = name.map(|label| String::from_utf8_lossy(&label.value)).unwrap_or_default();
        samples.item(&metric, &mut |samples| add_series(samples, series))?;
    }
    for metadata in &request.metadata {
        let [metric, help, unit] =
            [&metadata.metric, &metadata.help, &metadata.unit].map(|t| String::from_utf8_lossy(t));
        let kind = metadata::Kind::as_str_name(&metadata.kind()).to_ascii_lowercase();
        samples.item(&metric, &mut |samples| samples.metadata(&metric, &kind, &help, &unit))?;
    }
    Ok(samples.finish())
}

fn add_series(samples: &mut Samples, sent: &Series) -> Result<()> {
    let mut labels = sent.labels.iter().map(text).collect::<Result<Vec<_>>>()?;
    // To Prometheus an empty label is an absent one.
    labels.retain(|(_, value)| !value.is_empty());
    let name = labels.iter().position(|(name, _)| *name == NAME_LABEL);
    let (_, metric) = labels.remove(name.ok_or_else(|| Error::invalid(format!("it has no label {NAME_LABEL}")))?);
    match labels.iter().find(|(name, _)| [NAME_LABEL, FIELD_LABEL].contains(name)) {
        Some((NAME_LABEL, _)) => return Err(Error::invalid(format!("the label {NAME_LABEL} is given twice"))),
        Some(_) => return Err(Error::invalid(format!("the label {FIELD_LABEL} is only for queries"))),
        None => {}
    }
    if !sent.samples.is_empty() {
        let series = samples.series(metric, &labels)?;
        sent.samples.iter().try_for_each(|sample| {
            samples.value(series, Moment::at(sample.time), f64::from_bits(sample.value_bits), None)
        })?;
    }
    for histogram in &sent.histograms {
        let at = Moment { is_stale: histogram.sum.to_bits() == STALE.to_bits(), ..Moment::at(histogram.time) };
        samples.histogram(metric, &labels, at, &distribution(histogram)?)?;
    }
    for exemplar in &sent.exemplars {
        let own = exemplar.labels.iter().map(|label| text(label).map(|(name, value)| (name.to_owned(), value.into())));
        let exemplar = Exemplar { time: exemplar.time, value: exemplar.value, labels: own.collect::<Result<_>>()? };
        samples.exemplar(metric, &labels, exemplar)?;
    }
    Ok(())
}

fn text(label: &Label) -> Result<(&str, &str)> {
    str::from_utf8(&label.name).ok().zip(str::from_utf8(&label.value).ok()).ok_or_else(|| {
        Error::invalid(format!("the label '{}' is not UTF-8", shorten(&String::from_utf8_lossy(&label.name), 100)))
    })
}

fn distribution(sent: &Histogram) -> Result<Distribution> {
    let positive = side(&sent.positive_spans, &sent.positive_steps, &sent.positive_counts)?;
    let buckets = match sent.scale {
        CUSTOM_BOUNDS => {
            let mut counts = vec![0.0; sent.custom_bounds.len() + 1];
            for (index, count) in positive {
                let place = usize::try_from(index + 1).ok().and_then(|index| counts.get_mut(index));
                *place.ok_or_else(|| Error::invalid("a native histogram has a bucket without a bound"))? = count;
            }
            Buckets::explicit(&sent.custom_bounds, &counts)?
        }
        scale @ -9..=52 => Buckets::exponential(&Exponential {
            scale,
            negative: side(&sent.negative_spans, &sent.negative_steps, &sent.negative_counts)?,
            zero_threshold: sent.zero_threshold,
            zero_count: exact_count(sent.whole_zero_count)? + sent.zero_count,
            positive,
        })?,
        other => return Err(Error::invalid(format!("native histograms have no schema {other}"))),
    };
    let count = exact_count(sent.whole_count)? + sent.count;
    Ok(Distribution { buckets, count, sum: Some(sent.sum), min: None, max: None })
}

/// Counts by the index of their lower bound, which is one less than Prometheus' own.
fn side(spans: &[Span], steps: &[i64], counts: &[f64]) -> Result<Vec<(i64, f64)>> {
    let number = steps.len() + counts.len();
    buckets::check_number(number)?;
    let spanned: u64 = spans.iter().map(|span| u64::from(span.length)).sum();
    if spanned != number as u64 || spans.iter().skip(1).any(|span| span.gap < 0) {
        return Err(Error::invalid(format!("the spans of a native histogram do not fit its {number} buckets")));
    }
    let indices = spans.iter().scan(-1, |end: &mut i64, span| {
        let start = *end + i64::from(span.gap);
        *end = start + i64::from(span.length);
        Some(start..*end)
    });
    let whole = steps.iter().scan(0, |count: &mut i64, step| {
        *count = count.saturating_add(*step);
        let negative = |_| Error::invalid("a native histogram has a negative count");
        Some(u64::try_from(*count).map_err(negative).and_then(exact_count))
    });
    let counts = whole.chain(counts.iter().copied().map(Ok));
    indices.flatten().zip(counts).map(|(index, count)| Ok((index, count?))).collect()
}
