//! Open files. Reads are buffered; writes go straight to the operating system, so none is lost if `close` is forgotten.

use std::fs::{File, OpenOptions};
use std::io::{self, BufReader, Read, Seek, SeekFrom, Write};

use parking_lot::Mutex;
use tickwell_script_value::{Call, Error, Library, Object, Result, Text, Type, Value, bail, ensure, invalid, memory};

use super::Place;

const MODES: [&str; 6] = ["r", "r+", "w", "w+", "a", "a+"];
const ORIGINS: [&str; 3] = ["HEAD", "CURRENT", "TAIL"];

pub struct Handle {
    name: Text,
    mode: &'static str,
    pub is_big_endian: bool,
    /// `None` once it is closed.
    file: Mutex<Option<BufReader<File>>>,
}

impl Object for Handle {
    fn ty(&self) -> Type {
        Type::Handle
    }

    fn text(&self) -> String {
        format!("File[{}]", self.name)
    }
}

pub fn register(library: &mut Library) {
    ORIGINS.iter().zip(0..).for_each(|(name, code)| library.add_constant(name, code));
    library.add("file(name, [mode='r'], [isLittleEndian])", open);
    library.add("close(X)", |call| {
        Handle::of(call)?.file.lock().take();
        Ok(Value::Nothing)
    });
    library.add("fflush(obj)", |call| Handle::of(call)?.using(|_| Ok(Value::Nothing)));
    library.add("seek(handle, offset, [mode])", seek);
}

fn open(call: &mut Call) -> Result<Value> {
    let (place, mode) = (Place::of(call, 0)?, call.choice(1, &MODES)?);
    let [reads, empties, appends] = ['r', 'w', 'a'].map(|letter| mode.starts_with(letter));
    let mut options = OpenOptions::new();
    options.read(reads || mode.ends_with('+')).write(mode != "r").create(!reads).truncate(empties).append(appends);
    let is_big_endian = !call.flag(2, true)?;
    let mut file = place.attempt(|path| options.open(path))?;
    ensure!(!file.metadata()?.is_dir(), "{} is a folder", place.name);
    if appends {
        file.seek(SeekFrom::End(0))?;
    }
    Ok(Value::object(Handle { name: place.name, mode, is_big_endian, file: Mutex::new(Some(BufReader::new(file))) }))
}

fn seek(call: &mut Call) -> Result<Value> {
    let offset = call.int(1)?;
    let target = match call.optional(2, Call::int)?.unwrap_or(1) {
        0 => SeekFrom::Start(call.int(1)?.try_into().map_err(|_| call.wrong(1, "0 or more from HEAD"))?),
        1 => SeekFrom::Current(offset),
        2 => SeekFrom::End(offset),
        _ => return Err(call.wrong(2, "HEAD, CURRENT or TAIL")),
    };
    Ok((Handle::of(call)?.using(|file| file.seek(target))? as usize).into())
}

impl Handle {
    /// The first argument.
    pub fn of<'a>(call: &'a Call) -> Result<&'a Self> {
        call.object(0, "a file")
    }

    fn using<T>(&self, work: impl FnOnce(&mut BufReader<File>) -> io::Result<T>) -> Result<T> {
        let mut file = self.file.lock();
        let file = file.as_mut().ok_or_else(|| invalid!("the file {} is closed", self.name))?;
        work(file).map_err(|error| Error::from(error).context(&self.name))
    }

    pub fn reading<T>(&self, read: impl FnOnce(&mut BufReader<File>) -> io::Result<T>) -> Result<T> {
        if matches!(self.mode, "w" | "a") {
            bail!("the file {} is open for writing only", self.name);
        }
        self.using(read)
    }

    /// Fewer bytes only at the end of the file.
    pub fn read_up_to(&self, bytes: usize) -> Result<Vec<u8>> {
        let left = self.reading(|file| {
            let facts = file.get_ref().metadata()?;
            Ok(if facts.is_file() { facts.len().saturating_sub(file.stream_position()?) as usize } else { bytes })
        })?;
        memory::admit(bytes.min(left), 2)?;
        let mut buffer = Vec::new();
        self.reading(|file| file.take(bytes.min(left) as u64).read_to_end(&mut buffer))?;
        Ok(buffer)
    }

    pub fn write(&self, bytes: &[u8]) -> Result<()> {
        ensure!(self.mode != "r", "the file {} is open for reading only", self.name);
        self.using(|file| {
            if !file.buffer().is_empty() {
                // The operating system's position is ahead by what was buffered, and only a seek drops that.
                let position = file.stream_position()?;
                file.seek(SeekFrom::Start(position))?;
            }
            file.get_mut().write_all(bytes)
        })
    }
}

/// The rows that the arguments `offset`, at `at`, and `length`, after it, choose among `len`.
pub fn chosen_rows(call: &Call, at: usize, len: usize) -> Result<std::ops::Range<usize>> {
    let start = call.optional(at, Call::count)?.unwrap_or(0);
    let end = call.optional(at + 1, Call::count)?.map_or(len, |length| start + length);
    ensure!(start <= end && end <= len, "offset and length must lie within the {len} elements");
    Ok(start..end)
}
