//! `SqlQuery`. Its rows are one message, so they are gathered, within a bound, in the few types that clients decode.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, Scalar, new_null_array};
use arrow::compute::kernels::zip::zip;
use arrow::compute::{cast, is_not_null};
use arrow::datatypes::{DataType, SchemaRef, TimeUnit};
use arrow::ipc::writer::StreamWriter;
use futures::TryStreamExt;
use tickwell_formats::as_text;
use tickwell_model::{Result, coerce};
use tickwell_runtime::{BatchStream, Output};

use super::wire::{self, sql_reply};
use super::{map_columns, saturated, session, success};
use crate::allowance::Allowance;
use crate::flight::unary::{Request, Response};
use crate::headers;
use crate::protobuf::{Shape, decode};
use crate::settings::execute_once;

const SQL_REQUEST: Shape = Shape::of::<wire::SqlRequest>(&[]);

pub(super) async fn query(request: &Request) -> Result<Response> {
    let node = &request.shared.node;
    let mut allowance = Allowance::new(node, "select fewer rows, or use POST /sql or Flight SQL, which stream them");
    let wire::SqlRequest { context, sql } = decode(request.message.clone(), &SQL_REQUEST, &mut allowance)?;
    let session = session(request, context.as_ref()).await?;
    let reply = execute_once(node, session, &sql, None, headers::idempotency_key(&request.metadata)?).await?;

    let output = match reply.output {
        Output::Affected(rows) => sql_reply::Output::AffectedRows(saturated(rows)),
        Output::Rows { schema, batches } => {
            let stream = ipc_stream(schema, batches, &mut allowance).await?;
            sql_reply::Output::Rows(wire::ArrowRows { streams: vec![stream.into()] })
        }
    };
    let message = wire::SqlReply { outcome: success(reply.warnings.join("; ")), output: Some(output) };
    Ok(Response { warnings: reply.warnings, ..Response::of(&message) })
}

async fn ipc_stream(schema: SchemaRef, mut batches: BatchStream, allowance: &mut Allowance) -> Result<Vec<u8>> {
    let schema = map_columns(&RecordBatch::new_empty(schema), decodable)?.schema();
    let mut writer = StreamWriter::try_new(Vec::new(), &schema)?;
    while let Some(batch) = batches.try_next().await? {
        let before = writer.get_ref().len();
        writer.write(&map_columns(&batch, decodable)?)?;
        // The reply is a second copy.
        allowance.take(2 * (writer.get_ref().len() - before))?;
    }
    Ok(writer.into_inner()?)
}

fn decodable(array: &ArrayRef) -> Result<ArrayRef> {
    use DataType as T;
    let array = match array.data_type() {
        T::Null => return Ok(Arc::clone(array)),
        T::Dictionary(_, values) => return decodable(&cast(array, values)?),
        T::Timestamp(..) => coerce(array, &T::Timestamp(TimeUnit::Millisecond, None))?.array,
        T::Float16 => cast(array, &T::Float32)?,
        T::Binary | T::LargeBinary | T::BinaryView | T::FixedSizeBinary(_) => cast(array, &T::Binary)?,
        T::Boolean | T::Float32 | T::Float64 | T::Utf8 => Arc::clone(array),
        other if other.is_integer() => Arc::clone(array),
        _ => Arc::new(as_text(array)?),
    };
    if array.null_count() == 0 {
        return Ok(array);
    }
    // The Rust and Python clients ignore validity, and would show whatever a NULL's slot held before.
    Ok(zip(&is_not_null(&array)?, &array, &Scalar::new(new_null_array(array.data_type(), 1)))?)
}
