//! The analytic functions that depend only on where a row stands in its partition.

use std::ops::Range;

use tickwell_script_value::sort::{self, Key};
use tickwell_script_value::{Result, Type, Value, Vector, ensure, invalid};

use crate::rows::column_of;

/// Where an arranged row stands.
pub struct Place {
    pub row: usize,
    pub partition: Range<usize>,
    /// The rows that the order does not tell from it.
    pub peers: Range<usize>,
    /// How many sets of peers come before them.
    earlier: usize,
}

pub fn places(partitions: &[Range<usize>], order: &[Key]) -> Result<impl Iterator<Item = Place>> {
    let ordinals = order.iter().map(|key| Ok(sort::ordinals(&key.values)?.into_owned())).collect::<Result<Vec<_>>>()?;
    let rows = partitions.iter().flat_map(|partition| partition.clone().map(move |row| (row, partition.clone())));
    Ok(rows.scan((0..0, 0), move |(peers, earlier), (row, partition)| {
        if row >= peers.end {
            let end = (row..partition.end).find(|other| ordinals.iter().any(|keys| keys[*other] != keys[row]));
            (*peers, *earlier) =
                (row..end.unwrap_or(partition.end), if row == partition.start { 0 } else { *earlier + 1 });
        }
        Some(Place { row, partition, peers: peers.clone(), earlier: *earlier })
    }))
}

pub fn positive(value: &Value, function: &str) -> Result<usize> {
    let number = value.as_int().and_then(|number| usize::try_from(number).ok()).filter(|number| *number > 0);
    number.ok_or_else(|| invalid!("{function}: n must be a positive integer"))
}

pub fn neighbours(args: Vec<Value>, ahead: bool, places: impl Iterator<Item = Place>, count: usize) -> Result<Vector> {
    let offset = args.get(1).filter(|offset| !offset.is_void()).map_or(Some(1), Value::as_int);
    let offset = offset.ok_or_else(|| invalid!("the offset of lead or lag must be an integer"))?;
    let values = column_of(args[0].clone(), count)?;
    let defaults = column_of(args.get(2).cloned().unwrap_or_default(), count)?;
    ensure!(values.ty().common(defaults.ty()).is_some(), "the default of lead or lag must be of type {}", values.ty());
    let pick = |Place { row, partition, .. }| {
        let other = row.checked_add_signed(if ahead { offset } else { -offset } as isize);
        other.filter(|other| partition.contains(other)).unwrap_or(count + row) as u32
    };
    Ok(Vector::concat(&[values, defaults])?.take(&places.map(pick).collect::<Vec<_>>()))
}

pub fn ranking(function: &str, args: &[Value], places: impl Iterator<Item = Place>) -> Result<Vector> {
    let tiles = if function == "ntile" { positive(&args[0], function)? } else { 1 };
    let rank: &dyn Fn(Place) -> f64 = match function {
        "row_number" => &|place| (place.row - place.partition.start + 1) as f64,
        "rank" => &|place| (place.peers.start - place.partition.start + 1) as f64,
        "dense_rank" => &|place| (place.earlier + 1) as f64,
        "percent_rank" => {
            &|place| (place.peers.start - place.partition.start) as f64 / (place.partition.len() - 1).max(1) as f64
        }
        "cume_dist" => &|place| (place.peers.end - place.partition.start) as f64 / place.partition.len() as f64,
        _ => &|place| {
            // The first `larger` tiles have one row more than the rest.
            let (at, size) = (place.row - place.partition.start, place.partition.len() / tiles);
            let larger = place.partition.len() % tiles;
            (if at < larger * (size + 1) { at / (size + 1) } else { (at - larger) / size } + 1) as f64
        },
    };
    let ranks = Vector::from_reals(places.map(rank).collect());
    if matches!(function, "percent_rank" | "cume_dist") { Ok(ranks) } else { ranks.cast(Type::Int) }
}
