//! OpenTelemetry's metrics: what HTTP and gRPC share, and the gRPC method.

mod labels;
mod metric;
mod shapes;

use arrow::datatypes::TimeUnit;
use bytes::Bytes;
use opentelemetry_proto::tonic::collector::metrics::v1::{
    ExportMetricsPartialSuccess, ExportMetricsServiceRequest, ExportMetricsServiceResponse,
};
use tickwell_model::{Error, ErrorKind, Result};
use tickwell_runtime::{Node, Session, WritePoints};
use tokio::task::block_in_place;

use crate::allowance::Allowance;
use crate::flight::unary;
use crate::headers::{self, shorten};
use crate::samples::Samples;
use crate::{http, protobuf};

const PROTOCOL: &str = "otlp";

pub(crate) const EXPORT: unary::Method = unary::Method {
    path: "/opentelemetry.proto.collector.metrics.v1.MetricsService/Export",
    protocol: PROTOCOL,
    route: "Export",
    answer: |request| Box::pin(answer_call(request)),
};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Encoding {
    Protobuf,
    Json,
}

async fn answer_call(request: unary::Request) -> Result<unary::Response> {
    let database = headers::text(&request.metadata, "database")?;
    let reply = export(&request.shared.node, request.user, database, request.message, Encoding::Protobuf).await?;
    Ok(unary::Response::of(&reply))
}

/// Stores the valid points. Senders retry only on a few statuses, so whatever may pass is reported as unavailable.
pub(crate) async fn export(
    node: &Node,
    user: String,
    database: Option<&str>,
    message: Bytes,
    encoding: Encoding,
) -> Result<ExportMetricsServiceResponse> {
    store(node, user, database, message, encoding).await.map_err(|error| match error.kind() {
        ErrorKind::DiskFull | ErrorKind::Io => {
            tracing::error!(error = error.message(), "metrics could not be stored");
            Error::unavailable(error.message())
        }
        ErrorKind::OutOfMemory => Error::unavailable(error.message()),
        _ => error,
    })
}

async fn store(
    node: &Node,
    user: String,
    database: Option<&str>,
    message: Bytes,
    encoding: Encoding,
) -> Result<ExportMetricsServiceResponse> {
    let session = Session { protocol: PROTOCOL, ..http::points::session(node, user, database).await? };
    let (rows, warning) = block_in_place(|| rows(message, encoding, Allowance::for_write(node)))?;
    let written = node.write_points(&session, rows).await?;
    let remarks: Vec<_> =
        written.rejected.describe("point").into_iter().chain(warning).chain(written.warnings).collect();
    let partial_success = (!remarks.is_empty()).then(|| ExportMetricsPartialSuccess {
        rejected_data_points: written.rejected.count().cast_signed(),
        error_message: remarks.join("; "),
    });
    Ok(ExportMetricsServiceResponse { partial_success })
}

/// Also gives a warning, if some metric's points could not even be counted.
fn rows(mut message: Bytes, encoding: Encoding, mut allowance: Allowance) -> Result<(WritePoints, Option<String>)> {
    if encoding == Encoding::Json {
        message = protobuf::json::to_binary(&message, &shapes::REQUEST)?.into();
    }
    allowance.take(message.len())?;
    let request: ExportMetricsServiceRequest = protobuf::decode(message, &shapes::REQUEST, &mut allowance)?;
    let (mut samples, mut untyped) = (Samples::new(TimeUnit::Nanosecond, allowance), None);
    for of_resource in &request.resource_metrics {
        let resource = of_resource.resource.as_ref().map(labels::of_resource).unwrap_or_default();
        for of_scope in &of_resource.scope_metrics {
            let scope = of_scope.scope.as_ref().map(labels::of_scope).unwrap_or_default();
            for metric in &of_scope.metrics {
                match &metric.data {
                    Some(data) => metric::add(&mut samples, metric, data, &resource, &scope)?,
                    None => untyped = untyped.or(Some(&metric.name)),
                }
            }
        }
    }
    let warning =
        untyped.map(|name| format!("metrics of no known type, such as '{}', are left out", shorten(name, 100)));
    Ok((samples.finish(), warning))
}
