//! Reading and writing lines of text.

use std::io::{BufRead, Read};

use tickwell_script_value::{Call, Library, Result, Text, Value, Vector, cancel, ensure, memory};

use super::binary::fill_holder;
use super::handle::{Handle, chosen_rows};
use crate::apply::{byte_strings, utf8};

const MAX_LINE_BYTES: usize = 256 << 20;

pub fn register(library: &mut Library) {
    library.add("readLine(handle)", |call| Ok(read_line(Handle::of(call)?)?.map_or(Value::NULL, Value::from)));
    library.add("readLines(handle, [length=1024])", |call| {
        Ok(read_lines(Handle::of(call)?, call.optional(1, Call::count)?.unwrap_or(1024))?.into())
    });
    library.add("readLines!(handle, mutable holder, [offset=0], [length=1])", |call| {
        if !call.arg(1).ty().is_text() {
            return Err(call.wrong(1, "a STRING vector"));
        }
        fill_holder(call, &read_lines)
    });
    library.add("writeLine(handle, string, [windowsLineEnding])", |call| {
        write_lines(call, &call.scalar(1)?.into(), call.flag(2, false)?)
    });
    library.add("writeLines(handle, object, [offset=0], [length], [windowsLineEnding])", |call| {
        let lines = call.vector(1)?;
        write_lines(call, &lines.slice(chosen_rows(call, 2, lines.len())?), call.flag(4, false)?)
    });
}

fn read_line(handle: &Handle) -> Result<Option<Text>> {
    let mut line = Vec::new();
    let count = handle.reading(|file| file.take(MAX_LINE_BYTES as u64).read_until(b'\n', &mut line))?;
    ensure!(count < MAX_LINE_BYTES, "the line is longer than {} MiB", MAX_LINE_BYTES >> 20);
    memory::admit(count, 1)?;
    let text = line.strip_suffix(b"\r\n").or(line.strip_suffix(b"\n")).unwrap_or(&line);
    (count > 0).then(|| utf8(text).map(Text::from)).transpose()
}

fn read_lines(handle: &Handle, most: usize) -> Result<Vector> {
    let lines = std::iter::from_fn(|| cancel::check().and_then(|()| read_line(handle)).transpose());
    Ok(Vector::from_texts(lines.take(most).collect::<Result<Vec<_>>>()?))
}

fn write_lines(call: &Call, lines: &Vector, for_windows: bool) -> Result<Value> {
    let (handle, ending): (_, &[u8]) = (Handle::of(call)?, if for_windows { b"\r\n" } else { b"\n" });
    for chunk in byte_strings(lines)?.chunks(1024) {
        cancel::check()?;
        handle.write(&chunk.iter().flat_map(|line| [*line, ending]).collect::<Vec<_>>().concat())?;
    }
    Ok(lines.len().into())
}
