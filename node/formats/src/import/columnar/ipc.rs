//! Arrow IPC. The library's readers allocate whatever length a file claims, and a failed allocation ends the process.
//! So the messages are read here, and handed to its decoders once their lengths are known to be sane.

use std::fs::File;
use std::io::{Read, Seek, SeekFrom};
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::buffer::Buffer;
use arrow::datatypes::SchemaRef;
use arrow::ipc::convert::fb_to_schema;
use arrow::ipc::reader::{FileDecoder, read_footer_length};
use arrow::ipc::{Block, MessageHeader, root_as_footer, root_as_message};
use tickwell_model::{Error, Result};

use super::{Batches, invalid};
use crate::import::source::{Content, Part, too_large};

/// A record batch is decoded whole.
const MAX_MESSAGE_BYTES: u64 = 1 << 30;
const CONTINUATION: [u8; 4] = [0xff; 4];

pub(super) fn open(part: &Part, progress_from: Option<u64>) -> Result<(SchemaRef, Batches)> {
    if part.content == Content::ArrowFile { open_file(part.file()?) } else { open_stream(part.open(progress_from)?) }
}

fn open_stream(mut input: Box<dyn Read + Send>) -> Result<(SchemaRef, Batches)> {
    let first = Message::read(&mut input)?.ok_or_else(no_schema)?;
    let header = root_as_message(&first.bytes[8..]).map_err(invalid)?;
    let (schema, decoder) = decoder_for(header.header_as_schema(), header.version())?;
    Ok((schema, batches(decoder, std::iter::from_fn(move || Message::read(&mut input).transpose()))))
}

fn open_file(mut file: File) -> Result<(SchemaRef, Batches)> {
    let mut tail = [0; 10];
    file.seek(SeekFrom::End(-10))?;
    file.read_exact(&mut tail)?;
    let length = read_footer_length(tail)? as u64;
    file.seek(SeekFrom::End(-10 - length as i64))?;
    let mut footer = Vec::new();
    append(&mut file, length, &mut footer)?;
    let footer = root_as_footer(&footer).map_err(invalid)?;
    let (schema, decoder) = decoder_for(footer.schema(), footer.version())?;
    let blocks = [footer.dictionaries(), footer.recordBatches()].into_iter().flatten().flatten();
    let offsets: Vec<u64> = blocks.map(|block| block.offset() as u64).collect();
    let read = move |offset| {
        file.seek(SeekFrom::Start(offset))?;
        Message::read(&mut file)?.ok_or_else(|| Error::invalid("a batch is missing"))
    };
    Ok((schema, batches(decoder, offsets.into_iter().map(read))))
}

fn no_schema() -> Error {
    Error::invalid("it has no schema")
}

fn decoder_for(
    schema: Option<arrow::ipc::Schema>,
    version: arrow::ipc::MetadataVersion,
) -> Result<(SchemaRef, FileDecoder)> {
    let schema = schema.ok_or_else(no_schema)?;
    if !schema.endianness().equals_to_target_endianness() {
        return Err(Error::unsupported("the Arrow file has another byte order than this machine"));
    }
    let schema = Arc::new(fb_to_schema(schema));
    Ok((Arc::clone(&schema), FileDecoder::new(schema, version)))
}

fn batches(mut decoder: FileDecoder, messages: impl Iterator<Item = Result<Message>> + Send + 'static) -> Batches {
    Box::new(messages.filter_map(move |message| message.and_then(|message| message.decode(&mut decoder)).transpose()))
}

/// A continuation marker, the header's length, the header and the body.
struct Message {
    bytes: Buffer,
    body_start: usize,
}

impl Message {
    fn read(input: &mut impl Read) -> Result<Option<Self>> {
        let mut bytes = Vec::new();
        input.take(8).read_to_end(&mut bytes)?;
        let header_bytes = match bytes.strip_prefix(&CONTINUATION).map(<[u8; 4]>::try_from) {
            _ if bytes.is_empty() => 0,
            Some(Ok(length)) => u32::from_le_bytes(length),
            _ => return Err(Error::invalid("a message does not start as one should")),
        };
        if header_bytes == 0 {
            return Ok(None);
        }
        append(input, header_bytes.into(), &mut bytes)?;
        let (body_start, body_bytes) = (bytes.len(), root_as_message(&bytes[8..]).map_err(invalid)?.bodyLength());
        append(input, body_bytes as u64, &mut bytes)?;
        Ok(Some(Self { bytes: Buffer::from_vec(bytes), body_start }))
    }

    fn decode(self, decoder: &mut FileDecoder) -> Result<Option<RecordBatch>> {
        let header = root_as_message(&self.bytes[8..]).map_err(invalid)?;
        let batch = header.header_as_record_batch().or_else(|| header.header_as_dictionary_batch()?.data());
        if let Some(buffers) = batch.filter(|batch| batch.compression().is_some()).and_then(|batch| batch.buffers()) {
            // A compressed buffer starts with its full length, or with -1 if it was left as it is.
            let full_length = |buffer: &arrow::ipc::Buffer| {
                let bytes = self.bytes[self.body_start..].get(buffer.offset() as usize..)?.first_chunk()?;
                u64::try_from(i64::from_le_bytes(*bytes)).ok().filter(|_| buffer.length() > 0)
            };
            check_size(buffers.iter().filter_map(full_length).fold(0, u64::saturating_add))?;
        }
        let block = Block::new(0, self.body_start as i32, header.bodyLength());
        match header.header_type() {
            MessageHeader::DictionaryBatch => Ok(decoder.read_dictionary(&block, &self.bytes).map(|()| None)?),
            MessageHeader::RecordBatch => Ok(decoder.read_record_batch(&block, &self.bytes)?),
            other => Err(Error::invalid(format!("it has a {other:?} where a batch should be"))),
        }
    }
}

/// Reads `count` bytes, using memory only as they arrive.
fn append(input: &mut impl Read, count: u64, bytes: &mut Vec<u8>) -> Result<()> {
    check_size(count)?;
    let found = input.take(count).read_to_end(bytes)? as u64;
    if found == count { Ok(()) } else { Err(Error::invalid("it ends inside a message")) }
}

fn check_size(message_bytes: u64) -> Result<()> {
    if message_bytes > MAX_MESSAGE_BYTES {
        let limit = MAX_MESSAGE_BYTES >> 30;
        return Err(too_large(format!(
            "an Arrow batch is over {limit} GiB, or the file is damaged; write smaller batches"
        )));
    }
    Ok(())
}
