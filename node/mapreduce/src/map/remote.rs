//! A map task on another node. Request and reply are each a line of JSON and then an Arrow stream.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::ipc::reader::StreamReader;
use arrow::ipc::writer::StreamWriter;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tickwell_model::{Error, ErrorKind, Result};

use super::map_batches;
use crate::EngineConfig;
use crate::job::Job;
use crate::part::{Part, PartWriter};
use crate::stage::Code;
use crate::stop::Stop;

/// For a reply's pairs, and for its logs. A task that has more is left to the job's own node.
const MAX_REPLY_BYTES: usize = 8 << 20;

/// The pairs, and what the task logged.
pub(super) fn ask(
    job: &Job,
    stop: &Stop,
    peer: &str,
    code: &Code,
    rows: &RecordBatch,
) -> Result<(Arc<Part>, Vec<String>)> {
    let mut request = StreamWriter::try_new(header(code)?, rows.schema_ref())?;
    request.write(rows)?;
    let reply = stop.wait(job.host.call(peer, request.into_inner()?))?;
    let (logs, pairs) = split(&reply)?;
    let mut part = PartWriter::new(&job.engine.config.temp_dir);
    part.write_encoded(pairs)?;
    Ok((part.finish()?, logs))
}

pub(crate) fn answer(config: &EngineConfig, stop: &Stop, request: &[u8]) -> Result<Vec<u8>> {
    let (code, rows): (Code, _) = split(request)?;
    let rows = StreamReader::try_new(rows, None)?.next().ok_or_else(|| Error::invalid("a map task has no rows"))??;
    let logs = Rc::new(RefCell::new((Vec::new(), 0)));
    let kept = Rc::clone(&logs);
    let log = Box::new(move |text: String| {
        let (lines, bytes) = &mut *kept.borrow_mut();
        *bytes += text.len() + size_of::<String>();
        check_size(*bytes).map(|()| lines.push(text))
    });
    let mut pairs = Vec::new();
    map_batches(config, stop, log, &code, rows, &mut |part| {
        check_size(part.bytes as usize)?;
        pairs = part.path().map(std::fs::read).transpose()?.unwrap_or_default();
        Ok(None)
    })?;
    // The script may have caught the error of a line that did not fit.
    let (lines, bytes) = logs.take();
    check_size(bytes)?;
    Ok([header(&lines)?, pairs].concat())
}

fn check_size(bytes: usize) -> Result<()> {
    match bytes {
        ..=MAX_REPLY_BYTES => Ok(()),
        _ => Err(Error::new(ErrorKind::TooLarge, "a map task has too much to send back")),
    }
}

fn header(value: &impl Serialize) -> Result<Vec<u8>> {
    let mut line = serde_json::to_vec(value).map_err(std::io::Error::from)?;
    line.push(b'\n');
    Ok(line)
}

fn split<T: DeserializeOwned>(message: &[u8]) -> Result<(T, &[u8])> {
    let (line, rest) = message.split_at(message.iter().position(|byte| *byte == b'\n').map_or(0, |end| end + 1));
    Ok((serde_json::from_slice(line).map_err(std::io::Error::from)?, rest))
}
