//! Tables that tell of sessions, jobs and streams.

use std::net::{IpAddr, SocketAddr};

use crate::{Frame, NULL_INT, Result, Scalar, Type, Value, Vector};

/// A table with a row for each item, built column by column.
pub struct Report<'a, T> {
    items: &'a [T],
    columns: Vec<Result<(&'static str, Vector)>>,
}

impl<'a, T> Report<'a, T> {
    pub fn new(items: &'a [T]) -> Self {
        Self { items, columns: Vec::new() }
    }

    pub fn column(mut self, name: &'static str, ty: Type, cell: &dyn Fn(&T) -> Scalar) -> Self {
        self.columns.push(Vector::from_scalars(ty, self.items.iter().map(cell)).map(|cells| (name, cells)));
        self
    }

    pub fn finish(self) -> Result<Value> {
        Frame::new(self.columns.into_iter().collect::<Result<Vec<_>>>()?).map(Value::from)
    }
}

pub fn time(milliseconds: Option<i64>) -> Scalar {
    Scalar::Int(Type::Timestamp, milliseconds.unwrap_or(NULL_INT))
}

pub fn ip(peer: Option<SocketAddr>) -> Scalar {
    let bits = peer.map_or(0, |peer| match peer.ip().to_canonical() {
        IpAddr::V4(ip) => ip.to_bits().into(),
        IpAddr::V6(ip) => ip.to_bits(),
    });
    Scalar::Bits(Type::IpAddr, bits)
}

pub fn port(peer: Option<SocketAddr>) -> Scalar {
    peer.map_or(Scalar::null(Type::Int), |peer| i32::from(peer.port()).into())
}
