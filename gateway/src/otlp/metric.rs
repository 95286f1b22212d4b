//! One OTLP metric as the samples that Prometheus would have scraped.

use opentelemetry_proto::tonic::common::v1::KeyValue;
use opentelemetry_proto::tonic::metrics::v1::metric::Data;
use opentelemetry_proto::tonic::metrics::v1::{
    self as otlp, AggregationTemporality, DataPointFlags, ExponentialHistogramDataPoint, HistogramDataPoint, Metric,
    NumberDataPoint, SummaryDataPoint, exemplar, exponential_histogram_data_point, number_data_point,
};
use tickwell_model::{Error, Result};

use super::labels::{self, LabelSet, TEMPORALITY_LABEL};
use crate::samples::buckets::{self, Buckets, Distribution, Exponential, exact_count};
use crate::samples::{Exemplar, Labels, Moment, STALE, Samples};

const CUMULATIVE: i32 = AggregationTemporality::Cumulative as i32;

/// What points of all types have.
struct Head<'a> {
    attributes: &'a [KeyValue],
    start: u64,
    time: u64,
    flags: u32,
    exemplars: &'a [otlp::Exemplar],
}

macro_rules! head {
    ($point:ident, $exemplars:expr) => {
        Head {
            attributes: &$point.attributes,
            start: $point.start_time_unix_nano,
            time: $point.time_unix_nano,
            flags: $point.flags,
            exemplars: $exemplars,
        }
    };
}

enum Body<'a> {
    Number(Option<number_data_point::Value>),
    Histogram(&'a HistogramDataPoint),
    Exponential(&'a ExponentialHistogramDataPoint),
    Summary(&'a SummaryDataPoint),
}

type DataPoints<'a> = Box<dyn Iterator<Item = (Head<'a>, Body<'a>)> + 'a>;

struct Source<'a> {
    name: &'a str,
    temporality: i32,
    resource: &'a LabelSet<'a>,
    scope: &'a LabelSet<'a>,
}

pub(super) fn add(
    samples: &mut Samples,
    metric: &Metric,
    data: &Data,
    resource: &LabelSet,
    scope: &LabelSet,
) -> Result<()> {
    let (kind, temporality, points) = parts(data);
    let name = labels::plain_name(&metric.name);
    let source = Source { name: &name, temporality, resource, scope };
    let mut is_described = false;
    for (head, body) in points {
        samples.item(&metric.name, &mut |samples| {
            source.add_point(samples, &head, &body)?;
            if !std::mem::replace(&mut is_described, true) {
                samples.metadata(&name, kind, &metric.description, &metric.unit)?;
            }
            Ok(())
        })?;
    }
    Ok(())
}

/// The type as Prometheus names it, the temporality and the points.
fn parts(data: &Data) -> (&'static str, i32, DataPoints<'_>) {
    fn numbers(points: &[NumberDataPoint]) -> DataPoints<'_> {
        Box::new(points.iter().map(|point| (head!(point, &point.exemplars), Body::Number(point.value))))
    }
    match data {
        Data::Gauge(gauge) => ("gauge", CUMULATIVE, numbers(&gauge.data_points)),
        Data::Sum(sum) => {
            (if sum.is_monotonic { "counter" } else { "gauge" }, sum.aggregation_temporality, numbers(&sum.data_points))
        }
        Data::Histogram(all) => {
            let points = all.data_points.iter().map(|point| (head!(point, &point.exemplars), Body::Histogram(point)));
            ("histogram", all.aggregation_temporality, Box::new(points))
        }
        Data::ExponentialHistogram(all) => {
            let points = all.data_points.iter().map(|point| (head!(point, &point.exemplars), Body::Exponential(point)));
            ("histogram", all.aggregation_temporality, Box::new(points))
        }
        Data::Summary(all) => {
            let points = all.data_points.iter().map(|point| (head!(point, &[]), Body::Summary(point)));
            ("summary", CUMULATIVE, Box::new(points))
        }
    }
}

impl Source<'_> {
    fn add_point(&self, samples: &mut Samples, head: &Head, body: &Body) -> Result<()> {
        let own_label = match body {
            Body::Number(_) => None,
            Body::Histogram(_) | Body::Exponential(_) => Some("le"),
            Body::Summary(_) => Some("quantile"),
        };
        let set = labels::of_point(head.attributes, self.resource, self.scope, own_label);
        let mut labels: Vec<_> = set.iter().map(|(name, value)| (name.as_ref(), value.as_ref())).collect();
        samples.count_labels(self.name, &labels)?;
        if self.name.is_empty() {
            return Err(Error::invalid("it has no name"));
        }
        labels.extend(self.temporality()?.map(|temporality| (TEMPORALITY_LABEL, temporality)));
        let at = Moment {
            time: time(head.time)?.ok_or_else(|| Error::invalid("the point has no time"))?,
            start_ns: time(head.start)?,
            is_stale: head.flags & DataPointFlags::NoRecordedValueMask as u32 != 0,
        };
        let exemplars = head.exemplars.iter().map(|sent| exemplar(sent, at.time)).collect::<Result<Vec<_>>>()?;
        match body {
            Body::Number(value) => self.add_number(samples, &labels, at, *value)?,
            Body::Histogram(point) => samples.histogram(self.name, &labels, at, &explicit(point, at)?)?,
            Body::Exponential(point) => samples.histogram(self.name, &labels, at, &exponential(point)?)?,
            Body::Summary(point) => self.add_summary(samples, &labels, at, point)?,
        }
        exemplars.into_iter().try_for_each(|exemplar| samples.exemplar(self.name, &labels, exemplar))
    }

    /// Cumulative is what Prometheus assumes, so it needs no label.
    fn temporality(&self) -> Result<Option<&'static str>> {
        match AggregationTemporality::try_from(self.temporality) {
            Ok(AggregationTemporality::Cumulative) => Ok(None),
            Ok(AggregationTemporality::Delta) => Ok(Some("delta")),
            Ok(AggregationTemporality::Unspecified) => Ok(Some("unspecified")),
            Err(_) => Err(Error::invalid(format!("there is no aggregation temporality {}", self.temporality))),
        }
    }

    fn add_number(
        &self,
        samples: &mut Samples,
        labels: &Labels,
        at: Moment,
        value: Option<number_data_point::Value>,
    ) -> Result<()> {
        let (value, exact) = match value {
            Some(number_data_point::Value::AsDouble(value)) => (value, None),
            Some(number_data_point::Value::AsInt(value)) => (value as f64, Some(value)),
            None if at.is_stale => (STALE, None),
            None => return Err(Error::invalid("the point has no value")),
        };
        let series = samples.series(self.name, labels)?;
        samples.value(series, at, value, exact)
    }

    fn add_summary(&self, samples: &mut Samples, labels: &Labels, at: Moment, point: &SummaryDataPoint) -> Result<()> {
        samples.sample(&format!("{}_count", self.name), labels, at, exact_count(point.count)?)?;
        samples.sample(&format!("{}_sum", self.name), labels, at, point.sum)?;
        point.quantile_values.iter().try_for_each(|at_quantile| {
            let quantile = buckets::label(at_quantile.quantile);
            samples.sample(self.name, &[labels, &[("quantile", quantile.as_str())]].concat(), at, at_quantile.value)
        })
    }
}

/// OTLP spells an unknown time as 0.
fn time(ns: u64) -> Result<Option<i64>> {
    let ns = i64::try_from(ns).map_err(|_| Error::invalid(format!("the time {ns} is after the year 2262")))?;
    Ok((ns != 0).then_some(ns))
}

fn explicit(point: &HistogramDataPoint, at: Moment) -> Result<Distribution> {
    let (bounds, counts) = (point.explicit_bounds.len(), point.bucket_counts.len());
    if counts != bounds + 1 && !(counts == 0 && (bounds == 0 || at.is_stale)) {
        return Err(Error::invalid(format!("{bounds} bounds need {} bucket counts, not {counts}", bounds + 1)));
    }
    let counts = point.bucket_counts.iter().map(|count| exact_count(*count)).collect::<Result<Vec<_>>>()?;
    let buckets = Buckets::explicit(&point.explicit_bounds, &counts)?;
    Ok(Distribution { buckets, count: exact_count(point.count)?, sum: point.sum, min: point.min, max: point.max })
}

fn exponential(point: &ExponentialHistogramDataPoint) -> Result<Distribution> {
    let side = |side: &Option<exponential_histogram_data_point::Buckets>| {
        let Some(side) = side else { return Ok(Vec::new()) };
        buckets::check_number(side.bucket_counts.len())?;
        let counts = (i64::from(side.offset)..).zip(&side.bucket_counts);
        counts.map(|(index, count)| Ok((index, exact_count(*count)?))).collect::<Result<Vec<_>>>()
    };
    let buckets = Buckets::exponential(&Exponential {
        scale: point.scale,
        negative: side(&point.negative)?,
        zero_threshold: point.zero_threshold,
        zero_count: exact_count(point.zero_count)?,
        positive: side(&point.positive)?,
    })?;
    Ok(Distribution { buckets, count: exact_count(point.count)?, sum: point.sum, min: point.min, max: point.max })
}

fn exemplar(sent: &otlp::Exemplar, point_time: i64) -> Result<Exemplar> {
    let value = match sent.value {
        Some(exemplar::Value::AsDouble(value)) => value,
        Some(exemplar::Value::AsInt(value)) => value as f64,
        None => f64::NAN,
    };
    let mut labels = labels::json_object(&sent.filtered_attributes);
    for (name, id) in [("trace_id", &sent.trace_id), ("span_id", &sent.span_id)] {
        if !id.is_empty() {
            labels.insert(name.to_owned(), id.iter().map(|byte| format!("{byte:02x}")).collect::<String>().into());
        }
    }
    Ok(Exemplar { time: time(sent.time_unix_nano)?.unwrap_or(point_time), value, labels })
}
