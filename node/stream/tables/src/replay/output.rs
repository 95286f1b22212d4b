//! Where a replay's rows go: each input's to its own table, all to one, or all to one as BLOBs.

use std::ops::Range;

use tickwell_script_value::{
    Blob, Call, Declared, Error, Frame, Result, Scalar, Table, Text, Type, Value, Vector, cancel, display, ensure,
};
use tickwell_script_wire::event::{self, Field};

use super::input::{Input, Piece};

pub(super) enum Output {
    Each(Vec<Table>),
    One(Table),
    /// With each input's key.
    Mixed(Table, Vec<Text>),
}

/// A round's rows, in order, for each table that gets any.
pub(super) struct Round {
    lanes: Vec<Lane>,
}

struct Lane {
    table: Table,
    rows: Frame,
    /// Each row's place in the round, if the lane has only some of its rows.
    places: Option<Vec<usize>>,
}

impl Output {
    pub(super) fn of(call: &mut Call, inputs: &[Input]) -> Result<Self> {
        let listed = match call.arg(1) {
            Value::Vector(several) => several.iter().collect(),
            one => vec![one.clone()],
        };
        let mut tables = listed.iter().map(|output| table(call, output)).collect::<Result<Vec<_>>>()?;
        let keys: Option<Vec<&Scalar>> = inputs.iter().map(|input| input.key.as_ref()).collect();
        if tables.len() != 1 && keys.is_none() && tables.len() == inputs.len() {
            return Ok(Self::Each(tables));
        }
        let only = tables.pop().filter(|_| tables.is_empty());
        let table = only.ok_or_else(|| call.wrong(1, "one table, or one for each input of a tuple"))?;
        let Some(keys) = keys else { return Ok(Self::One(table)) };
        let types: Vec<Declared> = table.layout()?.columns().iter().map(Vector::declared).collect();
        let fits = matches!(types[..], [time, key, blob, ..] if time.ty.is_temporal() && key.ty.is_text() && blob == Type::Blob.into());
        ensure!(fits, "the output of a dictionary of inputs starts with a time, a SYMBOL or a STRING, and a BLOB");
        Ok(Self::Mixed(table, keys.into_iter().map(|key| display::plain(key).into()).collect()))
    }

    /// `order` is that of the pieces' rows, laid end to end.
    pub(super) fn round(&self, pieces: &[Piece], order: &[u32]) -> Result<Round> {
        let (table, parts) = match self {
            Self::Each(tables) => return Ok(Round { lanes: lanes(tables, pieces, order) }),
            Self::One(table) => (table, pieces.iter().map(|piece| piece.rows.clone()).collect()),
            Self::Mixed(table, keys) => {
                let part = |piece: &Piece| serialized(table, &keys[piece.input], piece);
                (table, pieces.iter().map(part).collect::<Result<Vec<_>>>()?)
            }
        };
        let mut parts = parts.into_iter();
        let mut rows = parts.next().unwrap_or_default();
        if parts.len() > 0 {
            // In the output's types, so that no input is squeezed into another's.
            let layout = table.layout()?;
            let width = rows.columns().len().min(layout.columns().len());
            rows = layout.select(&(0..width).collect::<Vec<_>>())?.conform(rows.columns())?;
        }
        parts.try_for_each(|more| rows.append(&more))?;
        let rows = if order.is_sorted() { rows } else { rows.take(order) };
        Ok(Round { lanes: vec![Lane { table: table.clone(), rows, places: None }] })
    }
}

impl Round {
    pub(super) fn write(&self, due: Range<usize>) -> Result<()> {
        for Lane { table, rows, places } in &self.lanes {
            let own = |place| places.as_ref().map_or(place, |places| places.partition_point(|own| *own < place));
            if own(due.start) < own(due.end) {
                table.append(&rows.slice(own(due.start)..own(due.end)))?;
            }
        }
        Ok(())
    }
}

fn table(call: &mut Call, output: &Value) -> Result<Table> {
    let named = output.as_str().map(|name| {
        call.context.variable(name)?.ok_or_else(|| Error::not_found(format!("there is no shared table '{name}'")))
    });
    match named.transpose()?.as_ref().unwrap_or(output) {
        Value::Table(table) => Ok(table.clone()),
        _ => Err(call.wrong(1, "a table or the name of a shared one, or a tuple of them")),
    }
}

fn lanes(tables: &[Table], pieces: &[Piece], order: &[u32]) -> Vec<Lane> {
    let mut start = 0;
    let lane = |piece: &Piece| {
        let own = start..start + piece.rows.rows() as u32;
        start = own.end;
        let picked = order.iter().enumerate().filter(|(_, row)| own.contains(row));
        let (places, rows): (Vec<usize>, Vec<u32>) = picked.map(|(place, row)| (place, row - own.start)).unzip();
        Lane { table: tables[piece.input].clone(), rows: piece.rows.take(&rows), places: Some(places) }
    };
    pieces.iter().map(lane).collect()
}

/// Each row's time, its input's key, its BLOB, and the further columns of `table`, which the input must have.
fn serialized(table: &Table, key: &Text, piece: &Piece) -> Result<Frame> {
    let (layout, rows) = (table.layout()?, &piece.rows);
    let fields: Vec<Field> = rows.columns().iter().map(Field::of_column).collect();
    let blob = |row| {
        cancel::check()?;
        let values: Vec<Value> = rows.columns().iter().map(|column| column.get(row)).collect();
        Ok(Blob::from(event::encode(&fields, &values)?))
    };
    let time = layout.columns()[0].ty();
    let mut columns = vec![
        Vector::from_ints(time, piece.moments.iter().map(|moment| moment.count_in(time)).collect()),
        Vector::filled(&key.clone().into(), rows.rows())?,
        Vector::new(Type::Blob, (0..rows.rows()).map(blob).collect::<Result<Vec<_>>>()?),
    ];
    let required = layout.columns().len().saturating_sub(table.omissible_columns()?);
    for (at, (name, empty)) in layout.iter().enumerate().skip(columns.len()) {
        ensure!(at >= required || rows.find(name).is_some(), "the input '{key}' lacks the output's column '{name}'");
        columns.push(rows.column(name).cloned().or_else(|_| Vector::nulls(empty.declared(), rows.rows()))?);
    }
    layout.with_columns(columns)
}
