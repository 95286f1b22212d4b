//! The functions that hand the codec to scripts: compressed values, and objects in files.

use std::io::{self, BufRead, Read};

use tickwell_script_language::Interpreter;
use tickwell_script_value::{Call, Frame, Library, Object, Result, Text, Type, Value, Vector, bail, ensure};

use crate::compressed::{self, Method};
use crate::decode::Decoder;
use crate::{COMPRESSED, Encoded, Options, decode};

const READ_AHEAD_BYTES: usize = 64 << 10;

pub fn register(library: &mut Library) {
    library.add("compress(X, [method='lz4'])", |call| {
        let method = if call.choice(1, &["lz4", "delta"])? == "delta" { Method::Delta } else { Method::Lz4 };
        match call.arg(0) {
            Value::Vector(vector) => compress(vector, method).map(Value::from),
            Value::Table(table) => {
                let frame = table.frame()?;
                let columns = frame.iter().map(|(name, column)| Ok((name.clone(), compress(column, method)?)));
                Ok(Value::object(CompressedTable(columns.collect::<Result<_>>()?)))
            }
            _ => Err(call.wrong(0, "a vector or a table")),
        }
    });
    library.add("decompress(X)", |call| match (call.arg(0), call.arg(0).as_object()) {
        (Value::Vector(vector), _) if vector.ty() == Type::Compressed => decompress(vector).map(Value::from),
        (_, Some(CompressedTable(columns))) => {
            let columns = columns.iter().map(|(name, column)| Ok((name.clone(), decompress(column)?)));
            Frame::new(columns.collect::<Result<Vec<_>>>()?).map(Value::from)
        }
        _ => Err(call.wrong(0, "a result of compress")),
    });
    library.add("writeObject(handle, object)", write_object);
    library.add("readObject(handle)", read_object);
}

/// Its columns differ in length, so it can be no table.
struct CompressedTable(Vec<(Text, Vector)>);

impl Object for CompressedTable {
    fn ty(&self) -> Type {
        Type::Compressed
    }

    fn text(&self) -> String {
        format!("<compressed table of {} columns>", self.0.len())
    }

    fn type_name(&self) -> String {
        "COMPRESSED TABLE".to_owned()
    }
}

fn chars(ty: Type, bytes: &[u8]) -> Vector {
    Vector::new(ty, bytes.iter().map(|byte| *byte as i8).collect())
}

fn bytes_of(chars: &Vector) -> Vec<u8> {
    chars.as_slice::<i8>().unwrap_or_default().iter().map(|byte| *byte as u8).collect()
}

fn compress(vector: &Vector, method: Method) -> Result<Vector> {
    let is_packable = vector.is_flat() && !matches!(vector.ty(), Type::Compressed | Type::Void);
    ensure!(is_packable, "cannot compress a vector of {}", vector.declared());
    Ok(chars(Type::Compressed, &compressed::compress(vector, 0..vector.len(), method)?))
}

pub(crate) fn decompress(vector: &Vector) -> Result<Vector> {
    let bytes = bytes_of(vector);
    let mut rest = bytes.as_slice();
    let mut decoder = Decoder::new(&mut rest);
    let plain = decoder.vector(COMPRESSED)?;
    decoder.finish().map(|()| plain)
}

fn write_object(call: &mut Call) -> Result<Value> {
    if matches!(call.arg(1), Value::Table(table) if table.source().is_some()) {
        bail!("a stored table is only a handle; write the result of a query on it");
    }
    let file = call.arg(0).clone();
    for chunk in Encoded::new(call.arg(1), Options::default())?.chunks().filter(|chunk| !chunk.is_empty()) {
        call.invoke("writeBytes", [file.clone(), chars(Type::Char, &chunk).into()])?;
    }
    Ok(Value::Nothing)
}

fn read_object(call: &mut Call) -> Result<Value> {
    let start = seek(call, 0, "CURRENT")?;
    let unread = usize::try_from(seek(call, 0, "TAIL")? - start).unwrap_or(0);
    seek(call, start, "HEAD")?;
    ensure!(unread > 0, "the file has no more objects");
    let mut file = FileBytes { call, unread, ahead: Vec::new(), used: 0 };
    let value = decode(&mut file)?;
    let overshoot = (file.ahead.len() - file.used) as i64;
    seek(call, -overshoot, "CURRENT").map(|_| value)
}

/// Moves within the file that is the first argument, and gives the new place.
fn seek(call: &mut Call, offset: i64, origin: &str) -> Result<i64> {
    let origin = Interpreter::of(call)?.environment().library().constant(origin).cloned().unwrap_or_default();
    Ok(call.invoke("seek", [call.arg(0).clone(), offset.into(), origin])?.as_int().unwrap_or(0))
}

/// A script's file, through the functions that scripts use on it.
struct FileBytes<'a, 'b> {
    call: &'a mut Call<'b>,
    unread: usize,
    ahead: Vec<u8>,
    used: usize,
}

impl BufRead for FileBytes<'_, '_> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        if self.used == self.ahead.len() {
            let count = self.unread.min(READ_AHEAD_BYTES);
            self.unread -= count;
            let chars = self.call.invoke("readBytes", [self.call.arg(0).clone(), count.into()]);
            let chars = chars.and_then(|chars| chars.to_vector()).map_err(io::Error::other)?;
            (self.ahead, self.used) = (bytes_of(&chars), 0);
        }
        Ok(&self.ahead[self.used..])
    }

    fn consume(&mut self, bytes: usize) {
        self.used += bytes;
    }
}

impl Read for FileBytes<'_, '_> {
    fn read(&mut self, target: &mut [u8]) -> io::Result<usize> {
        let bytes = self.fill_buf()?.read(target)?;
        self.consume(bytes);
        Ok(bytes)
    }
}
