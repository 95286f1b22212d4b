//! Results as `FlightData` messages, written field by field so that large columns go to the socket from where they are.
//!
//! Small batches are joined, since a client pays for each message, and large ones are cut to fit under the 4 MiB that
//! gRPC clients accept by default. A slice of a view or a dictionary would bring all its values along, so those are
//! sent in their plain layout.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, RecordBatchOptions};
use arrow::buffer::Buffer;
use arrow::compute::{cast, concat_batches};
use arrow::datatypes::{DataType, FieldRef, Schema, SchemaRef};
use arrow::ipc::writer::{IpcWriteOptions, StreamEncoder};
use arrow::ipc::{self, MessageHeader};
use arrow_flight::{IpcMessage, SchemaAsIpc};
use bytes::{Buf, Bytes};
use futures::{StreamExt, TryStreamExt, stream};
use prost::encoding::{WireType, encode_key, encode_varint, encoded_len_varint, key_len};
use tickwell_model::{Error, ErrorKind, Result};
use tickwell_runtime::BatchStream;

use super::reply::{Answer, warnings_as_app_metadata};
use super::rope::Rope;
use crate::Shared;
use crate::relay::relay;

const SMALL_BATCH_BYTES: usize = 128 << 10;
const MAX_BODY_BYTES: usize = 2 << 20;

const HEADER_FIELD: u32 = 2;
const APP_METADATA_FIELD: u32 = 3;
const BODY_FIELD: u32 = 1000;

/// Waits for the first piece. A small result is then complete, and leaves with its headers and trailers at once.
pub(super) async fn rows(
    shared: &Shared,
    schema: &Schema,
    batches: BatchStream,
    warnings: Vec<String>,
) -> Result<Answer> {
    let schema = wire_schema(schema);
    let ipc = Some(StreamEncoder::try_new(&schema)?);
    let mut encoder = Encoder { schema, batches, ipc, app_metadata: warnings_as_app_metadata(&warnings) };
    let first = stream::iter(encoder.next_piece().await?.map(Ok));
    let messages = if encoder.ipc.is_none() {
        first.boxed()
    } else {
        let rest = stream::try_unfold(encoder, |mut encoder| async move {
            Ok(encoder.next_piece().await?.map(|piece| (piece, encoder)))
        });
        first.chain(relay(shared, rest)).boxed()
    };
    Ok(Answer::streaming(messages).with_warnings(warnings))
}

/// For an answer that is at hand.
pub(super) async fn batch(shared: &Shared, batch: RecordBatch, warnings: Vec<String>) -> Result<Answer> {
    rows(shared, &batch.schema(), stream::iter([Ok(batch)]).boxed(), warnings).await
}

/// The schema that [`rows`] would send, as `FlightInfo` holds it.
pub(super) fn schema_bytes(schema: &Schema) -> Result<Bytes> {
    let IpcMessage(bytes) = SchemaAsIpc::new(&wire_schema(schema), &IpcWriteOptions::default()).try_into()?;
    Ok(bytes)
}

/// The bytes of the batch's own rows, not of the buffers that it is a slice of.
pub(super) fn size(batch: &RecordBatch) -> usize {
    let of_slice = |column: &ArrayRef| column.to_data().get_slice_memory_size();
    batch.columns().iter().map(|column| of_slice(column).unwrap_or_else(|_| column.get_buffer_memory_size())).sum()
}

pub(super) fn wire_schema(schema: &Schema) -> SchemaRef {
    let fields: Vec<_> = schema.fields().iter().map(wire_field).collect();
    Arc::new(Schema::new_with_metadata(fields, schema.metadata().clone()))
}

fn wire_field(field: &FieldRef) -> FieldRef {
    let data_type = wire_type(field.data_type());
    if data_type == *field.data_type() {
        Arc::clone(field)
    } else {
        Arc::new((**field).clone().with_data_type(data_type))
    }
}

fn wire_type(data_type: &DataType) -> DataType {
    match data_type {
        DataType::Utf8View => DataType::Utf8,
        DataType::BinaryView => DataType::Binary,
        DataType::Dictionary(_, values) => wire_type(values),
        DataType::List(item) => DataType::List(wire_field(item)),
        DataType::LargeList(item) => DataType::LargeList(wire_field(item)),
        DataType::FixedSizeList(item, len) => DataType::FixedSizeList(wire_field(item), *len),
        DataType::Struct(fields) => DataType::Struct(fields.iter().map(wire_field).collect()),
        DataType::Map(entries, sorted) => DataType::Map(wire_field(entries), *sorted),
        other => other.clone(),
    }
}

/// The IPC encoder takes a batch's layout on trust, and a client would misread one that differs from the schema.
pub(super) fn conform(schema: &SchemaRef, batch: RecordBatch) -> Result<RecordBatch> {
    let types = schema.fields().iter().map(|field| field.data_type());
    if batch.columns().iter().map(|column| column.data_type()).eq(types.clone()) {
        return Ok(batch);
    }
    let columns = batch.columns().iter().zip(types).map(|(column, to)| cast(column, to)).collect::<Result<_, _>>()?;
    let options = RecordBatchOptions::new().with_row_count(Some(batch.num_rows()));
    Ok(RecordBatch::try_new_with_options(Arc::clone(schema), columns, &options)?)
}

struct Encoder {
    schema: SchemaRef,
    batches: BatchStream,
    /// `None` once the result has ended.
    ipc: Option<StreamEncoder>,
    /// Goes with the first batch, where clients look for it.
    app_metadata: Bytes,
}

impl Encoder {
    async fn next_piece(&mut self) -> Result<Option<Rope>> {
        let Some(mut ipc) = self.ipc.take() else { return Ok(None) };
        let (mut small, mut small_bytes, mut large, mut has_ended) = (Vec::new(), 0, None, false);
        while small_bytes < SMALL_BATCH_BYTES && large.is_none() && !has_ended {
            match self.batches.try_next().await? {
                None => has_ended = true,
                Some(batch) if batch.num_rows() == 0 => {}
                Some(batch) => {
                    let batch = conform(&self.schema, batch)?;
                    match size(&batch) {
                        SMALL_BATCH_BYTES.. => large = Some(batch),
                        bytes => {
                            small_bytes += bytes.max(batch.num_rows());
                            small.push(batch);
                        }
                    }
                }
            }
        }
        if small.len() > 1 {
            small = vec![concat_batches(&self.schema, &small)?];
        }
        let mut rope = Rope::default();
        for batch in small.iter().chain(&large) {
            self.write_batch(&mut ipc, batch, &mut rope)?;
        }
        if !has_ended {
            self.ipc = Some(ipc);
        } else if !self.app_metadata.is_empty() {
            self.write_batch(&mut ipc, &RecordBatch::new_empty(Arc::clone(&self.schema)), &mut rope)?;
        } else {
            // This holds the schema if no batch has brought it out.
            split_messages(ipc.finish()?)?.into_iter().try_for_each(|message| message.write(&[], &mut rope))?;
        }
        Ok(Some(rope).filter(Rope::has_remaining))
    }

    /// Encoding shares the arrays' buffers, so trying a batch is the cheap way to learn its exact size.
    fn write_batch(&mut self, ipc: &mut StreamEncoder, batch: &RecordBatch, rope: &mut Rope) -> Result<()> {
        let rows = batch.num_rows();
        for message in split_messages(ipc.encode(batch)?)? {
            if !message.is_batch {
                message.write(&[], rope)?;
            } else if message.body_bytes <= MAX_BODY_BYTES || rows <= 1 {
                message.write(&std::mem::take(&mut self.app_metadata), rope)?;
            } else {
                let step = rows.div_ceil(message.body_bytes.div_ceil(MAX_BODY_BYTES));
                for start in (0..rows).step_by(step) {
                    self.write_batch(ipc, &batch.slice(start, step.min(rows - start)), rope)?;
                }
            }
        }
        Ok(())
    }
}

/// One message of an IPC stream.
pub(super) struct Message {
    header: Vec<u8>,
    body: Vec<Buffer>,
    body_bytes: usize,
    pub is_batch: bool,
}

impl Message {
    pub(super) fn write(mut self, app_metadata: &[u8], rope: &mut Rope) -> Result<()> {
        let prefix_len = |field: u32, len: usize| key_len(field) + encoded_len_varint(len as u64);
        let mut head = Vec::with_capacity(self.header.len() + app_metadata.len() + 32);
        if !app_metadata.is_empty() {
            field_prefix(APP_METADATA_FIELD, app_metadata.len(), &mut head);
            head.extend_from_slice(app_metadata);
        }
        // Zeros after the header are harmless, and let the client use the body's arrays where they land.
        let besides_header = head.len() + prefix_len(BODY_FIELD, self.body_bytes);
        while !(besides_header + prefix_len(HEADER_FIELD, self.header.len()) + self.header.len()).is_multiple_of(8) {
            self.header.push(0);
        }
        field_prefix(HEADER_FIELD, self.header.len(), &mut head);
        head.extend_from_slice(&self.header);
        field_prefix(BODY_FIELD, self.body_bytes, &mut head);

        let len = i32::try_from(head.len() + self.body_bytes);
        let len =
            len.map_err(|_| Error::new(ErrorKind::TooLarge, "a row is larger than the 2 GiB of a Flight message"))?;
        rope.begin_message(len.cast_unsigned());
        rope.copy(&head);
        self.body.into_iter().for_each(|buffer| rope.share(buffer));
        Ok(())
    }
}

fn field_prefix(field: u32, len: usize, into: &mut Vec<u8>) {
    encode_key(field, WireType::LengthDelimited, into);
    encode_varint(len as u64, into);
}

/// Undoes the IPC stream's framing, which is a marker and the header's length before each message.
pub(super) fn split_messages(mut buffers: Vec<Buffer>) -> Result<Vec<Message>> {
    let joined = |buffers: Vec<Buffer>| buffers.iter().map(Buffer::as_slice).collect::<Vec<_>>().concat();
    let mut messages = Vec::new();
    buffers.retain(|buffer| !buffer.is_empty());
    buffers.reverse();
    while !buffers.is_empty() {
        let prefix = joined(take(&mut buffers, 8)?);
        let header_len = (&prefix[4..]).get_u32_le() as usize;
        if header_len == 0 {
            break;
        }
        let header = joined(take(&mut buffers, header_len)?);
        let unreadable = |error| Error::unsupported(format!("the result's types cannot be sent as Arrow: {error}"));
        let parsed = ipc::root_as_message(&header).map_err(unreadable)?;
        let (body_bytes, is_batch) = (parsed.bodyLength() as usize, parsed.header_type() == MessageHeader::RecordBatch);
        messages.push(Message { header, body: take(&mut buffers, body_bytes)?, body_bytes, is_batch });
    }
    Ok(messages)
}

/// The next `len` bytes of `reversed`, whose first buffer is its last.
fn take(reversed: &mut Vec<Buffer>, mut len: usize) -> Result<Vec<Buffer>> {
    let mut taken = Vec::new();
    while len > 0 {
        let mut buffer = reversed.pop().ok_or_else(|| Error::internal("an encoded Arrow message is incomplete"))?;
        if buffer.len() > len {
            reversed.push(buffer.slice(len));
            buffer = buffer.slice_with_length(0, len);
        }
        len -= buffer.len();
        taken.push(buffer);
    }
    Ok(taken)
}
