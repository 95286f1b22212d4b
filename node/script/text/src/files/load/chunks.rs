//! `textChunkDS`: a text file as data sources of about equal size.

use std::sync::Arc;

use parking_lot::Mutex;
use tickwell_script_value::{Call, Library, Result, Value, invalid};

use super::reader::{Pass, TextFile};
use crate::apply::bounded;

struct Chunks {
    file: TextFile,
    chunk_bytes: usize,
    /// The chunk that comes next in an open pass. Reading chunks in order goes through the file once.
    cursor: Mutex<Option<(usize, Pass)>>,
}

impl Chunks {
    fn count(&self) -> usize {
        let ends = self.file.block_bytes.iter().scan(0, |taken, bytes| {
            let starts_chunk = *taken == 0;
            *taken = if *taken + bytes < self.chunk_bytes { *taken + bytes } else { 0 };
            Some(starts_chunk)
        });
        ends.filter(|starts_chunk| *starts_chunk).count().max(1)
    }

    fn read(&self, wanted: usize) -> Result<Value> {
        let mut cursor = self.cursor.lock();
        let open = cursor.take().filter(|(next, _)| *next <= wanted);
        let (next, mut pass) = open.map_or_else(|| self.file.start().map(|pass| (0, pass)), Ok)?;
        (next..wanted).try_for_each(|_| pass.skip_chunk(self.chunk_bytes))?;
        let rows = pass.next_chunk(&self.file, self.chunk_bytes)?;
        *cursor = Some((wanted + 1, pass));
        Ok(rows.map_or_else(|| self.file.layout(), Ok)?.into())
    }
}

pub fn data_sources(call: &mut Call) -> Result<Value> {
    let chunk_bytes = (bounded(call, 1, 0, 1..=2048)? as usize) << 20;
    let (file, _) = TextFile::settle(super::request(call, [0, 2, 5])?, &mut |_, _| Ok(()))?;
    super::warn(call, &file.warnings)?;
    let chunks = Arc::new(Chunks { file, chunk_bytes, cursor: Mutex::new(None) });
    // Only a server has data sources. Elsewhere the functions themselves stand in.
    let wrap = call.context.function("dataSource").ok();
    let sources = (0..chunks.count()).map(|at| {
        let (mut own, chunks) = (Library::default(), Arc::clone(&chunks));
        own.add("loadTextChunk()", move |_| chunks.read(at));
        let read = Value::from(own.function("loadTextChunk").ok_or_else(|| invalid!("the chunk has no reader"))?);
        wrap.as_ref().map_or(Ok(read.clone()), |wrap| call.apply(wrap, [read]))
    });
    Ok(Value::tuple(sources.collect::<Result<Vec<_>>>()?))
}
