//! Arrow data from clients.
//!
//! Arrow's reader validates arrays, but trusts the sizes in a header: it allocates what they claim, which can abort the
//! process, and panics where they point outside the body. So sizes are checked first, and other panics are caught.

use std::collections::HashMap;
use std::io::{self, Read};
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch};
use arrow::buffer::Buffer;
use arrow::compute::concat_batches;
use arrow::datatypes::SchemaRef;
use arrow::ipc::{self, CompressionType, MessageHeader, reader};
use arrow_flight::FlightData;
use tickwell_formats::catch_quietly;
use tickwell_model::units::format_bytes;
use tickwell_model::{Error, ErrorKind, Result};

use super::inbox::MAX_DATA_BYTES;

/// Columns of NULLs and run-length columns can claim any length with no bytes to show for it.
const MAX_VALUES: i64 = 1 << 28;

/// Decodes one stream: a schema, then dictionaries and batches.
#[derive(Default)]
pub(super) struct Decoder {
    schema: Option<SchemaRef>,
    dictionaries: HashMap<i64, ArrayRef>,
    dictionary_bytes: HashMap<i64, usize>,
}

impl Decoder {
    pub(super) fn schema(&self) -> Option<&SchemaRef> {
        self.schema.as_ref()
    }

    /// The batch in `data`, if it holds one.
    pub(super) fn decode(&mut self, data: &FlightData) -> Result<Option<RecordBatch>> {
        if data.data_header.is_empty() {
            return if data.data_body.is_empty() { Ok(None) } else { Err(malformed("a body has no header")) };
        }
        catch_quietly(|| self.decode_message(data))
            .unwrap_or_else(|_| Err(malformed("a header does not agree with itself or with the schema")))
    }

    fn decode_message(&mut self, data: &FlightData) -> Result<Option<RecordBatch>> {
        let message = ipc::root_as_message(&data.data_header).map_err(|_| malformed("a header cannot be read"))?;
        if message.header_type() == MessageHeader::Schema {
            return self.set_schema(message).map(|()| None);
        }
        let schema = self.schema.clone().ok_or_else(|| malformed("the stream does not begin with a schema"))?;
        let (body, version) = (Buffer::from(data.data_body.clone()), message.version());
        if let Some(batch) = message.header_as_record_batch() {
            check_sizes(batch, &body)?;
            let batch = reader::read_record_batch(&body, batch, schema, &self.dictionaries, None, &version);
            return batch.map(Some).map_err(malformed);
        }
        let dictionary = message.header_as_dictionary_batch().ok_or_else(|| malformed("a message is not a batch"))?;
        let bytes = check_sizes(dictionary.data().ok_or_else(|| malformed("a dictionary has no values"))?, &body)?;
        let held = self.dictionary_bytes.entry(dictionary.id()).or_default();
        *held = bytes + if dictionary.isDelta() { *held } else { 0 };
        if self.dictionary_bytes.values().sum::<usize>() > MAX_DATA_BYTES {
            return Err(too_large("the stream's dictionaries"));
        }
        reader::read_dictionary(&body, dictionary, &schema, &mut self.dictionaries, &version).map_err(malformed)?;
        Ok(None)
    }

    fn set_schema(&mut self, message: ipc::Message<'_>) -> Result<()> {
        let schema = message.header_as_schema().ok_or_else(|| malformed("a schema is empty"))?;
        if !schema.endianness().equals_to_target_endianness() {
            return Err(Error::unsupported("big-endian Arrow data is not supported"));
        }
        let schema = Arc::new(ipc::convert::fb_to_schema(schema));
        match self.schema.replace(Arc::clone(&schema)) {
            Some(earlier) if earlier != schema => Err(malformed("the schema changes within the stream")),
            _ => Ok(()),
        }
    }
}

/// The rows of a stream of parameters as one batch. Clients send a schema without columns where there are none.
pub(super) fn parameters(messages: &[FlightData]) -> Result<Option<RecordBatch>> {
    let mut decoder = Decoder::default();
    let mut batches = Vec::new();
    let mut bytes = 0;
    for message in messages {
        if let Some(batch) = decoder.decode(message)? {
            // Each value counts for something, as each becomes a literal.
            bytes += super::encode::size(&batch).max(batch.num_rows() * batch.num_columns());
            if bytes > MAX_DATA_BYTES {
                return Err(too_large("the parameters"));
            }
            batches.push(batch);
        }
    }
    let schema = decoder.schema().filter(|schema| !schema.fields().is_empty());
    Ok(schema.map(|schema| concat_batches(schema, &batches)).transpose()?)
}

/// The size of the batch once it is decompressed.
fn check_sizes(batch: ipc::RecordBatch<'_>, body: &[u8]) -> Result<usize> {
    let lengths = batch.nodes().into_iter().flatten().flat_map(|node| [node.length(), node.null_count()]);
    let counts = batch.variadicBufferCounts().into_iter().flatten();
    if !lengths.chain([batch.length()]).all(|length| (0..=MAX_VALUES).contains(&length)) {
        return Err(malformed(format_args!("a column has a negative length, or more than {MAX_VALUES} values")));
    }
    let buffers = batch.buffers().unwrap_or_default();
    if !counts.into_iter().all(|count| (0..=buffers.len() as i64).contains(&count)) {
        return Err(malformed("a column has more buffers than its batch"));
    }
    let mut total = 0;
    for buffer in buffers {
        let bytes =
            || body.get(usize::try_from(buffer.offset()).ok()?..)?.get(..usize::try_from(buffer.length()).ok()?);
        let bytes = bytes().ok_or_else(|| malformed("a buffer lies outside its message"))?;
        total += match batch.compression() {
            Some(compression) if !bytes.is_empty() => {
                unpacked_size(bytes, compression.codec(), MAX_DATA_BYTES - total)?
            }
            _ => bytes.len(),
        };
        if total > MAX_DATA_BYTES {
            return Err(too_large("the buffers of a batch"));
        }
    }
    Ok(total)
}

fn unpacked_size(buffer: &[u8], codec: CompressionType, room: usize) -> Result<usize> {
    let (claim, packed) = buffer.split_first_chunk().ok_or_else(|| malformed("a compressed buffer has no length"))?;
    let size = match i64::from_le_bytes(*claim) {
        -1 => return Ok(packed.len()),
        claim => usize::try_from(claim).map_err(|_| malformed("a compressed buffer has a negative length"))?,
    };
    // Arrow stops zstd at the claimed size, but lets LZ4 run on.
    if codec == CompressionType::LZ4_FRAME && (1..=room).contains(&size) {
        let mut unpacked = lz4_flex::frame::FrameDecoder::new(packed).take(size as u64 + 1);
        if io::copy(&mut unpacked, &mut io::sink()).map_err(malformed)? != size as u64 {
            return Err(malformed("a compressed buffer is not of the length that it claims"));
        }
    }
    Ok(size)
}

fn malformed(why: impl std::fmt::Display) -> Error {
    Error::invalid(format!("the Arrow data is malformed: {why}"))
}

pub(super) fn too_large(what: &str) -> Error {
    let limit = format_bytes(MAX_DATA_BYTES);
    Error::new(ErrorKind::TooLarge, format!("{what} take more than {limit}; send less at a time"))
}
