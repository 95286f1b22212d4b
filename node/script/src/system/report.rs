//! Tables that tell of sessions and jobs.

use std::net::{IpAddr, SocketAddr};

use tickwell_script_value::{Frame, NULL_INT, Result, Scalar, Type, Value, Vector};

/// A table with a row for each item, built column by column.
pub(crate) struct Report<'a, T> {
    items: &'a [T],
    columns: Vec<Result<(&'static str, Vector)>>,
}

impl<'a, T> Report<'a, T> {
    pub(crate) fn new(items: &'a [T]) -> Self {
        Self { items, columns: Vec::new() }
    }

    pub(crate) fn column(mut self, name: &'static str, ty: Type, cell: &dyn Fn(&T) -> Scalar) -> Self {
        self.columns.push(Vector::from_scalars(ty, self.items.iter().map(cell)).map(|cells| (name, cells)));
        self
    }

    pub(crate) fn finish(self) -> Result<Value> {
        Frame::new(self.columns.into_iter().collect::<Result<Vec<_>>>()?).map(Value::from)
    }
}

pub(crate) fn time(milliseconds: Option<i64>) -> Scalar {
    Scalar::Int(Type::Timestamp, milliseconds.unwrap_or(NULL_INT))
}

pub(crate) fn ip(peer: Option<SocketAddr>) -> Scalar {
    let bits = peer.map_or(0, |peer| match peer.ip().to_canonical() {
        IpAddr::V4(ip) => ip.to_bits().into(),
        IpAddr::V6(ip) => ip.to_bits(),
    });
    Scalar::Bits(Type::IpAddr, bits)
}

pub(crate) fn port(peer: Option<SocketAddr>) -> Scalar {
    peer.map_or(Scalar::null(Type::Int), |peer| i32::from(peer.port()).into())
}
