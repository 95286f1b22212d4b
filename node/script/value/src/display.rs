//! Values as text, as DolphinDB's terminal shows them.

mod scalar;

use std::fmt::Write;

pub use scalar::{plain, quoted, real};

use crate::{Dict, Error, ErrorKind, Frame, Matrix, Result, Scalar, Type, Value, Vector, memory};

/// The terminal shows this many elements of a vector or a dictionary, and as many rows and columns.
const SHOWN: usize = 1000;
const MAX_TEXT_BYTES: usize = 64 << 20;

/// Long values end in `...`.
pub fn text(value: &Value) -> Result<String> {
    match value {
        Value::Scalar(scalar) if scalar.is_null() && !scalar.ty().is_text() => Ok(quoted(scalar)),
        Value::Scalar(scalar) if scalar.ty() == Type::Char => Ok(quoted(scalar)),
        other => print(other),
    }
}

/// What `print` writes: as [`text`], but a null is empty.
pub fn print(value: &Value) -> Result<String> {
    Writer::new(SHOWN).finish(value)
}

/// As [`print`], with every element.
pub fn whole(value: &Value) -> Result<String> {
    Writer::new(usize::MAX).finish(value)
}

struct Writer {
    out: String,
    shown: usize,
}

impl Writer {
    fn new(shown: usize) -> Self {
        Self { out: String::new(), shown }
    }

    fn finish(mut self, value: &Value) -> Result<String> {
        match value {
            Value::Scalar(scalar) => return Ok(plain(scalar)),
            other => self.value(other)?,
        }
        self.out.truncate(self.out.trim_end_matches('\n').len());
        Ok(self.out)
    }

    fn check(&self, more: usize) -> Result<()> {
        if self.out.len().saturating_add(more) > MAX_TEXT_BYTES {
            return Err(Error::new(ErrorKind::TooLarge, "the value's text is longer than 64 MiB"));
        }
        Ok(())
    }

    fn value(&mut self, value: &Value) -> Result<()> {
        self.check(0)?;
        match value {
            Value::Nothing => {}
            Value::Scalar(scalar) if scalar.is_null() => {}
            Value::Scalar(scalar) if scalar.ty().is_text() || matches!(scalar.ty(), Type::Char | Type::Blob) => {
                self.out.push_str(&quoted(scalar));
            }
            Value::Scalar(scalar) => self.out.push_str(&plain(scalar)),
            Value::Vector(vector) if vector.ty() == Type::Any => self.list("(", vector, ",", ")")?,
            Value::Vector(vector) => self.list("[", vector, ",", "]")?,
            Value::Pair(pair) => self.list("", pair, " : ", "")?,
            Value::Set(set) => self.list("set(", &set.to_vector(), ",", ")")?,
            Value::Matrix(matrix) => self.matrix(matrix)?,
            Value::Dict(dict) => memory::descend(|| self.dict(dict))?,
            Value::Table(table) => memory::descend(|| self.table(&table.head(self.shown.saturating_add(1))?))?,
            Value::Function(function) => self.out.push_str(&function.text()),
            Value::Object(object) => self.out.push_str(&memory::descend(|| Ok(object.text()))?),
        }
        Ok(())
    }

    fn list(&mut self, open: &str, items: &Vector, separator: &str, close: &str) -> Result<()> {
        self.out.push_str(open);
        for (at, item) in items.iter().take(self.shown).enumerate() {
            self.out.push_str(if at > 0 { separator } else { "" });
            if items.as_ragged().is_none() || !items.is_null(at) {
                memory::descend(|| self.value(&item))?;
            }
        }
        self.out.push_str(if items.len() > self.shown { ",..." } else { "" });
        self.out.push_str(close);
        Ok(())
    }

    fn cell(&self, value: &Value) -> Result<String> {
        match value {
            Value::Scalar(scalar @ Scalar::Int(Type::Char, _)) if !scalar.is_null() => Ok(quoted(scalar)),
            other => Self::new(self.shown).finish(other),
        }
    }

    fn dict(&mut self, dict: &Dict) -> Result<()> {
        let entries: Vec<_> = dict.entries().iter().take(self.shown).map(|(k, v)| (k.clone(), v.clone())).collect();
        for (key, value) in entries {
            let (key, text) = (self.cell(&key.into())?, self.cell(&value)?);
            self.check(text.len())?;
            let _ = match value {
                Value::Dict(_) => writeln!(self.out, "{key}->\n    {}", text.replace('\n', "\n    ")),
                Value::Table(_) | Value::Matrix(_) => writeln!(self.out, "{key}->\n{text}\n"),
                _ => writeln!(self.out, "{key}->{text}"),
            };
        }
        self.out.push_str(if dict.len() > self.shown { "...\n" } else { "" });
        Ok(())
    }

    fn table(&mut self, frame: &Frame) -> Result<()> {
        self.grid(frame.iter().map(|(name, column)| (name.to_string(), column.clone())), false)
    }

    fn matrix(&mut self, matrix: &Matrix) -> Result<()> {
        let heading = |at: usize| matrix.column_labels().map_or(format!("#{at}"), |labels| plain(&labels.scalar(at)));
        let labels = matrix.row_labels().map(|labels| (String::new(), labels.clone()));
        let columns = (0..matrix.columns()).map(|at| (heading(at), matrix.column(at)));
        self.grid(labels.into_iter().chain(columns), matrix.row_labels().is_some())
    }

    fn grid(&mut self, mut columns: impl Iterator<Item = (String, Vector)>, labelled: bool) -> Result<()> {
        let (mut lines, mut bytes, mut cut) = (Vec::<String>::new(), 0, false);
        for (at, (heading, column)) in columns.by_ref().take(self.shown).enumerate() {
            cut |= column.len() > self.shown;
            let mut cells = vec![heading, String::new()];
            let mut width = cells[0].chars().count();
            for value in column.iter().take(self.shown) {
                cells.push(self.cell(&value)?);
                width = width.max(cells[cells.len() - 1].chars().count());
                self.check(bytes + (width + 1) * cells.len())?;
            }
            // After a single space, a time in the next column would read as a part of the date.
            let gap = usize::from(column.ty() == Type::Date);
            let is_label = labelled && at == 0;
            cells[1] = if is_label { " " } else { "-" }.repeat(width);
            bytes += (width + 1) * cells.len();
            lines.resize(cells.len(), String::new());
            for (row, (line, cell)) in lines.iter_mut().zip(&cells).enumerate() {
                line.push_str(cell);
                line.extend(std::iter::repeat_n(' ', gap + width - cell.chars().count()));
                line.push(if is_label && row > 1 { '|' } else { ' ' });
            }
        }
        for line in &lines {
            let _ = writeln!(self.out, "{}", line.trim_end());
        }
        self.out.push_str(if cut || columns.next().is_some() { "...\n" } else { "" });
        Ok(())
    }
}
