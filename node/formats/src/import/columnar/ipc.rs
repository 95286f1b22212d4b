//! Arrow IPC. The library's readers allocate whatever length a file claims, so a stream is pushed through its decoder
//! instead, and a file's claims are checked against its size first.

use std::fs::File;
use std::io::{Read, Seek, SeekFrom};

use arrow::array::RecordBatch;
use arrow::buffer::Buffer;
use arrow::datatypes::SchemaRef;
use arrow::ipc::reader::{FileReader, StreamDecoder, read_footer_length};
use tickwell_model::{Error, Result};

use super::{Batches, invalid};
use crate::import::source::{Content, Part, too_large};

const READ_BYTES: u64 = 1 << 20;
/// A record batch is decoded whole.
const MAX_MESSAGE_BYTES: u64 = 1 << 30;

pub(super) fn open(part: &Part, progress_from: Option<u64>) -> Result<(SchemaRef, Batches)> {
    if part.content == Content::ArrowFile {
        let file = part.file()?;
        check_blocks(&file, part.stored_bytes)?;
        let reader = FileReader::try_new_buffered(file, None)?;
        return Ok((reader.schema(), Box::new(reader.map(|batch| Ok(batch?)))));
    }
    let mut stream =
        Stream { input: part.open(progress_from)?, decoder: StreamDecoder::new(), pending: Buffer::default() };
    let first = stream.next_batch()?;
    let schema = stream.decoder.schema().ok_or_else(|| Error::invalid("it has no schema"))?;
    let rest = std::iter::from_fn(move || stream.next_batch().transpose());
    Ok((schema, Box::new(first.map(Ok).into_iter().chain(rest))))
}

fn check_blocks(mut file: &File, file_bytes: u64) -> Result<()> {
    let mut tail = [0; 10];
    file.seek(SeekFrom::End(-10))?;
    file.read_exact(&mut tail)?;
    let length = read_footer_length(tail)? as u64;
    file.seek(SeekFrom::End(-10 - length as i64))?;
    let mut footer = Vec::new();
    file.take(length).read_to_end(&mut footer)?;
    let footer = arrow::ipc::root_as_footer(&footer).map_err(invalid)?;
    for block in [footer.dictionaries(), footer.recordBatches()].into_iter().flatten().flatten() {
        let bytes = (block.bodyLength() as u64).saturating_add(block.metaDataLength() as u64);
        if bytes > file_bytes {
            return Err(Error::invalid("a batch is longer than the file"));
        }
        check_size(bytes)?;
    }
    Ok(())
}

fn check_size(message_bytes: u64) -> Result<()> {
    match message_bytes > MAX_MESSAGE_BYTES {
        true => Err(too_large(format!("an Arrow batch is over {} GiB; write smaller ones", MAX_MESSAGE_BYTES >> 30))),
        false => Ok(()),
    }
}

struct Stream {
    input: Box<dyn Read + Send>,
    decoder: StreamDecoder,
    pending: Buffer,
}

impl Stream {
    fn next_batch(&mut self) -> Result<Option<RecordBatch>> {
        let mut read = 0;
        loop {
            if let Some(batch) = self.decoder.decode(&mut self.pending)? {
                return Ok(Some(batch));
            }
            let mut bytes = Vec::new();
            if (&mut self.input).take(READ_BYTES).read_to_end(&mut bytes)? == 0 {
                self.decoder.finish()?;
                return Ok(None);
            }
            read += bytes.len() as u64;
            check_size(read)?;
            self.pending = Buffer::from_vec(bytes);
        }
    }
}
