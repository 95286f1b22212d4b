//! `Write`. Each row is stored or counted as not stored.

use arrow::datatypes::TimeUnit;
use tickwell_formats::{PointValue, Points};
use tickwell_model::{Duplicates, Error, Result, TableOptions};
use tickwell_runtime::WritePoints;
use tokio::task::block_in_place;

use super::wire::value::Typed;
use super::{saturated, session, success, wire};
use crate::allowance::Allowance;
use crate::flight::unary::{Request, Response};
use crate::headers;
use crate::protobuf::{Kind, Shape, decode, many};

const TIME_COLUMN: &str = "timestamp";

const WRITE_REQUEST: Shape = Shape::of::<wire::WriteRequest>(&[many(2, "tables", Kind::Message(&TABLE_ROWS))]);
const TABLE_ROWS: Shape = Shape::of::<wire::TableRows>(&[
    many(2, "tag_names", Kind::Text),
    many(3, "field_names", Kind::Text),
    many(4, "series", Kind::Message(&SERIES_ROWS)),
]);
const SERIES_ROWS: Shape =
    Shape::of::<wire::SeriesRows>(&[many(1, "tags", Kind::Message(&CELL)), many(2, "rows", Kind::Message(&ROW))]);
const ROW: Shape = Shape::of::<wire::Row>(&[many(2, "fields", Kind::Message(&CELL))]);
const CELL: Shape = Shape::of::<wire::Cell>(&[]);

pub(super) async fn write(request: &Request) -> Result<Response> {
    let node = &request.shared.node;
    let (context, points) = block_in_place(|| {
        let mut allowance = Allowance::for_write(node);
        let wire::WriteRequest { context, tables } = decode(request.message.clone(), &WRITE_REQUEST, &mut allowance)?;
        Ok::<_, Error>((context, points(&tables)))
    })?;
    let session = session(request, context.as_ref()).await?;
    let write = WritePoints {
        // A row replaces the whole of an earlier one, as in HoraeDB.
        options: TableOptions::new(Duplicates::Last),
        idempotency_key: headers::idempotency_key(&request.metadata)?,
        ..WritePoints::new(TIME_COLUMN, vec![points])
    };
    let written = node.write_points(&session, write).await?;

    // Clients show no message beside the counts, so the causes go into an error if that misleads about no row.
    let causes = written.rejected.describe("row");
    if let (0, Some(causes)) = (written.stored, &causes) {
        return Err(Error::invalid(format!("no row was stored: {causes}")));
    }
    let warnings: Vec<String> = causes.into_iter().chain(written.warnings).collect();
    let reply = wire::WriteReply {
        outcome: success(warnings.join("; ")),
        stored: saturated(written.stored),
        not_stored: saturated(written.rejected.count() + written.expired),
    };
    Ok(Response { warnings, ..Response::of(&reply) })
}

/// Rows are numbered from 1, through the whole request.
fn points(tables: &[wire::TableRows]) -> Points {
    let (mut points, mut number) = (Points::new(TimeUnit::Millisecond), 0);
    for table in tables {
        for wire::SeriesRows { tags, rows } in &table.series {
            let series = named(tags, &table.tag_names).and_then(|tags| points.series(&table.table, &tags));
            for row in rows {
                number += 1;
                let added = series.clone().and_then(|series| {
                    points.row(series, number, row.time_ms, &named(&row.fields, &table.field_names)?)
                });
                added.unwrap_or_else(|error| points.reject(number, error));
            }
        }
    }
    points
}

/// The cells that are not NULL, with their names.
fn named<'a>(cells: &'a [wire::Cell], names: &'a [String]) -> Result<Vec<(&'a str, PointValue<'a>)>> {
    let present = cells.iter().filter_map(|cell| Some((cell.name, cell.value.as_ref()?.typed.as_ref()?)));
    let pairs = present.map(|(index, typed)| {
        let unknown = || Error::invalid(format!("a value has the name index {index}, of {} names", names.len()));
        let name = names.get(index as usize).ok_or_else(unknown)?;
        let misfit = || Error::invalid(format!("the value of '{}' does not fit its type", headers::shorten(name, 100)));
        Ok((name.as_str(), value(typed).ok_or_else(misfit)?))
    });
    pairs.collect()
}

/// Small integers travel in 32 bits, so they can be out of range.
fn value(typed: &Typed) -> Option<PointValue<'_>> {
    Some(match *typed {
        Typed::F64(value) => PointValue::F64(value),
        Typed::F32(value) => PointValue::F32(value),
        Typed::I64(value) => PointValue::I64(value),
        Typed::I32(value) => PointValue::I32(value),
        Typed::I16(value) => PointValue::I16(value.try_into().ok()?),
        Typed::I8(value) => PointValue::I8(value.try_into().ok()?),
        Typed::U64(value) => PointValue::U64(value),
        Typed::U32(value) => PointValue::U32(value),
        Typed::U16(value) => PointValue::U16(value.try_into().ok()?),
        Typed::U8(value) => PointValue::U8(value.try_into().ok()?),
        Typed::Flag(value) => PointValue::Bool(value),
        Typed::TimeMs(value) => PointValue::TimestampMs(value),
        Typed::Text(ref value) => PointValue::Str(value),
        Typed::Binary(ref value) => PointValue::Bytes(value),
    })
}
