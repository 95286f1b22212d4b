//! Complex numbers, points, and the halves of sixteen-byte values.

use crate::input::{Arguments, Domain};
use crate::{
    Body, Call, Library, NULL_INT, NULL_REAL, Result, Scalar, Type, Value, Vector, check, ensure, memory, shape,
};

/// The mean radius that DolphinDB's distances imply.
const EARTH_RADIUS_M: f64 = 6_371_004.0;

type Point = (f64, f64);

pub fn register(library: &mut Library) {
    let functions: [(&str, Body); 7] = [
        ("complex(X, Y)", |call| combine(call, Type::Complex)),
        ("point(X, Y)", |call| combine(call, Type::Point)),
        ("lowDouble(X)", |call| half(call, 0, Type::Double)),
        ("highDouble(X)", |call| half(call, 1, Type::Double)),
        ("lowLong(X)", |call| half(call, 0, Type::Long)),
        ("highLong(X)", |call| half(call, 1, Type::Long)),
        ("distance(X, Y)", distance),
    ];
    for (signature, body) in functions {
        library.add(signature, body).elementwise();
    }
    library.add("geoWithin(X, polygonVertices, [containBoundary=true])", within_polygon);
    library.add("rdp(pointList, epsilon)", simplify);
}

/// The matching elements of two slices, of which one may have a single element that stands for all.
fn pairs<'a, T: Copy>(a: &'a [T], b: &'a [T]) -> impl Iterator<Item = (T, T)> + 'a {
    let len = if a.len() == 1 { b.len() } else { a.len() };
    a.iter().copied().cycle().zip(b.iter().copied().cycle()).take(len)
}

fn combine(call: &mut Call, ty: Type) -> Result<Value> {
    super::zip(call, &|x, y| {
        memory::admit(x.len().max(y.len()), size_of::<u128>())?;
        let join = |(low, high)| {
            if low == NULL_REAL || high == NULL_REAL { Scalar::null(ty) } else { Scalar::halves(ty, low, high) }
        };
        Vector::from_scalars(ty, pairs(&x.reals()?, &y.reals()?).map(join))
    })
}

fn half(call: &mut Call, which: usize, ty: Type) -> Result<Value> {
    let wide = |ty: Type| ty.width() == Some(16) && !ty.is_decimal();
    shape::map(call.take(0), wide, &|x| {
        ensure!(wide(x.ty()), "X must be a UUID, IPADDR, INT128, COMPLEX or POINT, not {}", x.ty());
        let bits = x.scalars().map(|scalar| match (scalar.as_halves(), &scalar) {
            _ if scalar.is_null() => None,
            (Some((low, high)), _) => Some([low, high][which].to_bits()),
            (_, Scalar::Bits(_, bits)) => Some((bits >> (64 * which)) as u64),
            _ => None,
        });
        Ok(match ty {
            Type::Long => Vector::new(ty, bits.map(|bits| bits.map_or(NULL_INT, u64::cast_signed)).collect()),
            _ => Vector::new(ty, bits.map(|bits| bits.map_or(NULL_REAL, f64::from_bits)).collect()),
        })
    })
}

/// `None` for a null.
fn points(vector: &Vector) -> Result<Vec<Option<Point>>> {
    ensure!(vector.ty() == Type::Point && vector.is_flat(), "expected POINTs, not {}", vector.declared());
    memory::admit(vector.len(), size_of::<Option<Point>>())?;
    Ok(vector.scalars().map(|point| point.as_halves().filter(|_| !point.is_null())).collect())
}

fn path(call: &Call, at: usize) -> Result<Vec<Point>> {
    points(&call.vector(at)?)?.into_iter().collect::<Option<_>>().ok_or_else(|| call.wrong(at, "points without nulls"))
}

/// The haversine formula, on points of longitude and latitude.
fn distance(call: &mut Call) -> Result<Value> {
    let haversine = |degrees: f64| (degrees.to_radians() / 2.0).sin().powi(2);
    let metres = |(a, b): (Point, Point)| {
        let chord = haversine(a.1 - b.1) + a.1.to_radians().cos() * b.1.to_radians().cos() * haversine(a.0 - b.0);
        2.0 * EARTH_RADIUS_M * chord.clamp(0.0, 1.0).sqrt().asin()
    };
    shape::zip(call.take(0), call.take(1), |ty| ty == Type::Point, &|x, y| {
        Ok(Vector::from_reals(
            pairs(&points(&x)?, &points(&y)?).map(|(a, b)| a.zip(b).map_or(f64::NAN, metres)).collect(),
        ))
    })
}

/// Twice the signed area of a triangle: positive if `point` is left of the line from `a` to `b`.
fn turn(a: Point, b: Point, point: Point) -> f64 {
    (b.0 - a.0) * (point.1 - a.1) - (b.1 - a.1) * (point.0 - a.0)
}

fn within_polygon(call: &mut Call) -> Result<Value> {
    let (corners, boundary) = (path(call, 1)?, call.flag(2, true)?);
    ensure!(corners.len() >= 3, "a polygon needs at least 3 vertices, not {}", corners.len());
    let contains = |point: Point| {
        let mut inside = false;
        for (&a, &b) in corners.iter().zip(corners.iter().cycle().skip(1)) {
            let side = turn(a, b, point);
            if side == 0.0 && (a.0 - point.0) * (b.0 - point.0) + (a.1 - point.1) * (b.1 - point.1) <= 0.0 {
                return boundary;
            }
            inside ^= (a.1 > point.1) != (b.1 > point.1) && (side > 0.0) == (b.1 > a.1);
        }
        inside
    };
    shape::map(call.take(0), |ty| ty == Type::Point, &|x| {
        let answer = |point: Option<Point>| check().map(|()| point.map_or(NULL_INT, |point| contains(point).into()));
        Ok(Vector::from_ints(Type::Bool, points(&x)?.into_iter().map(answer).collect::<Result<_>>()?))
    })
}

/// Ramer, Douglas and Peucker's method: keeps the point farthest from each chord, while it is farther than epsilon.
fn simplify(call: &mut Call) -> Result<Value> {
    let (path, epsilon) = (path(call, 0)?, call.number(1, Domain::NotNegative)?);
    let Some(last) = path.len().checked_sub(1).filter(|last| *last > 1) else { return Ok(call.take(0)) };
    let (mut kept, mut open) = (vec![0, last as u32], vec![(0, last)]);
    while let Some((start, end)) = open.pop() {
        check()?;
        let (a, b) = (path[start], path[end]);
        let apart = |a: Point, b: Point| (a.0 - b.0).hypot(a.1 - b.1);
        let chord = apart(a, b);
        let offset = |at: usize| if chord == 0.0 { apart(a, path[at]) } else { turn(a, b, path[at]).abs() / chord };
        let farthest = (start + 1..end).rev().map(|at| (at, offset(at))).max_by(|a, b| a.1.total_cmp(&b.1));
        if let Some((at, _)) = farthest.filter(|(_, offset)| *offset > epsilon) {
            kept.push(at as u32);
            open.extend([(start, at), (at, end)]);
        }
    }
    kept.sort_unstable();
    Ok(call.vector(0)?.take(&kept).into())
}
