//! OTLP's metrics messages, for weighing them and for reading their JSON.

use opentelemetry_proto::tonic::collector::metrics::v1::ExportMetricsServiceRequest;
use opentelemetry_proto::tonic::common::v1::{AnyValue, EntityRef, KeyValue};
use opentelemetry_proto::tonic::metrics::v1::summary_data_point::ValueAtQuantile;
use opentelemetry_proto::tonic::metrics::v1::{
    AggregationTemporality, Exemplar, ExponentialHistogramDataPoint, HistogramDataPoint, Metric, NumberDataPoint,
    ResourceMetrics, ScopeMetrics, SummaryDataPoint,
};

use crate::protobuf::Kind::{
    Base64, Bool, Double, Enum, Fixed64, Hex, Int64, Message, Sfixed64, Sint32, Text, Uint32, Uint64,
};
use crate::protobuf::{Field, Shape, many, one};

/// A message that lies within its parent, and takes no memory of its own.
type Inline = ();

pub(super) static REQUEST: Shape =
    Shape::of::<ExportMetricsServiceRequest>(&[many(1, "resourceMetrics", Message(&RESOURCE_METRICS))]);
static RESOURCE_METRICS: Shape = Shape::of::<ResourceMetrics>(&[
    one(1, "resource", Message(&RESOURCE)),
    many(2, "scopeMetrics", Message(&SCOPE_METRICS)),
]);
static RESOURCE: Shape =
    Shape::of::<Inline>(&[many(1, "attributes", Message(&PAIR)), many(3, "entityRefs", Message(&ENTITY))]);
static ENTITY: Shape = Shape::of::<EntityRef>(&[many(3, "idKeys", Text), many(4, "descriptionKeys", Text)]);
static SCOPE_METRICS: Shape =
    Shape::of::<ScopeMetrics>(&[one(1, "scope", Message(&SCOPE)), many(2, "metrics", Message(&METRIC))]);
static SCOPE: Shape =
    Shape::of::<Inline>(&[one(1, "name", Text), one(2, "version", Text), many(3, "attributes", Message(&PAIR))]);

static PAIR: Shape = Shape::of::<KeyValue>(&[one(1, "key", Text), one(2, "value", Message(&VALUE))]);
static VALUE: Shape = Shape::of::<AnyValue>(&[
    one(1, "stringValue", Text),
    one(2, "boolValue", Bool),
    one(3, "intValue", Int64),
    one(4, "doubleValue", Double),
    one(5, "arrayValue", Message(&VALUES)),
    one(6, "kvlistValue", Message(&PAIRS)),
    one(7, "bytesValue", Base64),
]);
static VALUES: Shape = Shape::of::<Inline>(&[many(1, "values", Message(&VALUE))]);
static PAIRS: Shape = Shape::of::<Inline>(&[many(1, "values", Message(&PAIR))]);

static METRIC: Shape = Shape::of::<Metric>(&[
    one(1, "name", Text),
    one(2, "description", Text),
    one(3, "unit", Text),
    one(5, "gauge", Message(&GAUGE)),
    one(7, "sum", Message(&SUM)),
    one(9, "histogram", Message(&HISTOGRAM)),
    one(10, "exponentialHistogram", Message(&EXPONENTIAL)),
    one(11, "summary", Message(&SUMMARY)),
    many(12, "metadata", Message(&PAIR)),
]);
const TEMPORALITY: Field =
    one(2, "aggregationTemporality", Enum(|name| AggregationTemporality::from_str_name(name).map(i32::from)));
static GAUGE: Shape = Shape::of::<Inline>(&[many(1, "dataPoints", Message(&NUMBER_POINT))]);
static SUM: Shape =
    Shape::of::<Inline>(&[many(1, "dataPoints", Message(&NUMBER_POINT)), TEMPORALITY, one(3, "isMonotonic", Bool)]);
static HISTOGRAM: Shape = Shape::of::<Inline>(&[many(1, "dataPoints", Message(&HISTOGRAM_POINT)), TEMPORALITY]);
static EXPONENTIAL: Shape = Shape::of::<Inline>(&[many(1, "dataPoints", Message(&EXPONENTIAL_POINT)), TEMPORALITY]);
static SUMMARY: Shape = Shape::of::<Inline>(&[many(1, "dataPoints", Message(&SUMMARY_POINT))]);

const START: Field = one(2, "startTimeUnixNano", Fixed64);
const TIME: Field = one(3, "timeUnixNano", Fixed64);
const COUNT: Field = one(4, "count", Fixed64);
const TOTAL: Field = one(5, "sum", Double);
static NUMBER_POINT: Shape = Shape::of::<NumberDataPoint>(&[
    START,
    TIME,
    one(4, "asDouble", Double),
    many(5, "exemplars", Message(&EXEMPLAR)),
    one(6, "asInt", Sfixed64),
    many(7, "attributes", Message(&PAIR)),
    one(8, "flags", Uint32),
]);
static HISTOGRAM_POINT: Shape = Shape::of::<HistogramDataPoint>(&[
    START,
    TIME,
    COUNT,
    TOTAL,
    many(6, "bucketCounts", Fixed64),
    many(7, "explicitBounds", Double),
    many(8, "exemplars", Message(&EXEMPLAR)),
    many(9, "attributes", Message(&PAIR)),
    one(10, "flags", Uint32),
    one(11, "min", Double),
    one(12, "max", Double),
]);
static EXPONENTIAL_POINT: Shape = Shape::of::<ExponentialHistogramDataPoint>(&[
    many(1, "attributes", Message(&PAIR)),
    START,
    TIME,
    COUNT,
    TOTAL,
    one(6, "scale", Sint32),
    one(7, "zeroCount", Fixed64),
    one(8, "positive", Message(&BUCKETS)),
    one(9, "negative", Message(&BUCKETS)),
    one(10, "flags", Uint32),
    many(11, "exemplars", Message(&EXEMPLAR)),
    one(12, "min", Double),
    one(13, "max", Double),
    one(14, "zeroThreshold", Double),
]);
static BUCKETS: Shape = Shape::of::<Inline>(&[one(1, "offset", Sint32), many(2, "bucketCounts", Uint64)]);
static SUMMARY_POINT: Shape = Shape::of::<SummaryDataPoint>(&[
    START,
    TIME,
    COUNT,
    TOTAL,
    many(6, "quantileValues", Message(&QUANTILE)),
    many(7, "attributes", Message(&PAIR)),
    one(8, "flags", Uint32),
]);
static QUANTILE: Shape = Shape::of::<ValueAtQuantile>(&[one(1, "quantile", Double), one(2, "value", Double)]);
static EXEMPLAR: Shape = Shape::of::<Exemplar>(&[
    one(2, "timeUnixNano", Fixed64),
    one(3, "asDouble", Double),
    one(4, "spanId", Hex),
    one(5, "traceId", Hex),
    one(6, "asInt", Sfixed64),
    many(7, "filteredAttributes", Message(&PAIR)),
]);
