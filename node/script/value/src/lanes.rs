//! Elementwise kernels over numeric vectors of any width.
//!
//! A kernel is written once, for `i64` or `f64`. Inputs are widened a block at a time, in the cache; the loop uses
//! vector instructions and all cores; and an input that nothing else holds is overwritten with the result.

use multiversion::multiversion;

use crate::{Data, Number, Result, Type, Vector, memory, parallel, with_numbers};

const BLOCK: usize = 512;

/// `i64` or `f64`, with [`Number::NULL`] for a null of any type.
pub trait Lane: Number {
    fn widen<N: Number>(value: N) -> Self;
}

impl Lane for i64 {
    #[inline]
    fn widen<N: Number>(value: N) -> Self {
        value.to_int()
    }
}

impl Lane for f64 {
    #[inline]
    fn widen<N: Number>(value: N) -> Self {
        value.to_real()
    }
}

#[multiversion(targets("x86_64+avx2"))]
fn widen<N: Number, L: Lane>(from: &[N], to: &mut [L]) {
    to.iter_mut().zip(from).for_each(|(to, from)| *to = L::widen(*from));
}

#[multiversion(targets("x86_64+avx2"))]
fn apply<L: Lane, O: Number, F: Fn(L, L) -> O>(a: &[L], b: &[L], out: &mut [O], f: &F) {
    out.iter_mut().zip(a.iter().zip(b)).for_each(|(out, (a, b))| *out = f(*a, *b));
}

fn first<L: Lane>(vector: &Vector) -> L {
    with_numbers!(vector.data(), values => L::widen(values[0]), _ => L::NULL)
}

/// Where a kernel's input comes from.
#[derive(Clone, Copy)]
enum Input<'a, L> {
    Rows(&'a Data),
    Constant(L),
    Output,
}

impl<'a, L: Lane> Input<'a, L> {
    fn of(vector: Option<&'a Vector>, len: usize) -> Self {
        match vector {
            Some(vector) if vector.len() == len => Self::Rows(vector.data()),
            Some(vector) => Self::Constant(first(vector)),
            None => Self::Output,
        }
    }

    fn buffer(self) -> [L; BLOCK] {
        [if let Self::Constant(value) = self { value } else { L::NULL }; BLOCK]
    }

    fn block<'b, O: Number>(self, start: usize, out: &[O], buffer: &'b mut [L; BLOCK]) -> &'b [L]
    where
        'a: 'b,
    {
        let (rows, buffer) = (start..start + out.len(), &mut buffer[..out.len()]);
        match self {
            Self::Rows(data) => match L::of(data) {
                Some(values) => return &values[rows],
                None => with_numbers!(data, values => widen(&values[rows], buffer), _ => {}),
            },
            Self::Output => widen(out, buffer),
            Self::Constant(_) => {}
        }
        buffer
    }
}

type Kernel<'a, L, O> = &'a (dyn Fn(&[L], &[L], &mut [O]) + Sync);

fn run<L: Lane, O: Number>(a: Vector, b: Vector, ty: Type, kernel: Kernel<L, O>) -> Result<Vector> {
    let (len, a, b) = (if a.len() == 1 { b.len() } else { a.len() }, a.into_numbers()?, b.into_numbers()?);
    if len == 1 {
        let mut out = vec![O::NULL];
        kernel(&[first(&a)], &[first(&b)], &mut out);
        return Ok(Vector::new(ty, out));
    }
    let mut inputs = [Some(a), Some(b)];
    let reused = inputs.iter_mut().find_map(|input| {
        let buffer = input.as_mut().filter(|vector| vector.len() == len)?.steal::<O>()?;
        *input = None;
        Some(buffer)
    });
    let [a, b] = inputs.each_ref().map(|input| Input::<L>::of(input.as_ref(), len));
    let work = |start: usize, chunk: &mut [O]| {
        let (mut left, mut right) = (a.buffer(), b.buffer());
        for (n, out) in chunk.chunks_mut(BLOCK).enumerate() {
            let start = start + n * BLOCK;
            kernel(a.block(start, out, &mut left), b.block(start, out, &mut right), out);
        }
    };
    let values = match reused {
        Some(mut values) => {
            parallel::update(&mut values, &work);
            values
        }
        None => {
            memory::admit(len, size_of::<O>())?;
            parallel::fill(len, &work)
        }
    };
    Ok(Vector::new(ty, values))
}

/// `f` of each pair of elements, as a vector of type `ty`, whose buffer must be of `O`. The vectors are equally long, or
/// one has a single element. Decimals arrive as their values, not their digits. `f` sees the nulls.
pub fn zip<L: Lane, O: Number>(a: Vector, b: Vector, ty: Type, f: impl Fn(L, L) -> O + Sync) -> Result<Vector> {
    if a.len() != 1 && b.len() != 1 {
        a.check_len(b.len())?;
    }
    run(a, b, ty, &|a, b, out| apply(a, b, out, &f))
}

/// As [`zip`], for one vector.
pub fn map<L: Lane, O: Number>(vector: Vector, ty: Type, f: impl Fn(L) -> O + Sync) -> Result<Vector> {
    zip(vector, Vector::new(Type::Char, vec![0i8]), ty, |value, _| f(value))
}

/// DOUBLEs: `f` of each element. A null stays null, and NaN or an infinity becomes one.
pub fn map_reals(vector: Vector, f: impl Fn(f64) -> f64 + Sync) -> Result<Vector> {
    map(vector, Type::Double, |x: f64| {
        let result = f64::from_real(f(x));
        if x == f64::NULL { x } else { result }
    })
}

/// As [`map_reals`], for pairs.
pub fn zip_reals(a: Vector, b: Vector, f: impl Fn(f64, f64) -> f64 + Sync) -> Result<Vector> {
    zip(a, b, Type::Double, |a: f64, b: f64| {
        let result = f64::from_real(f(a, b));
        if a == f64::NULL || b == f64::NULL { f64::NULL } else { result }
    })
}

/// As [`zip`] on integers, narrowing the result to a BOOL, integer or temporal type of any width.
pub fn zip_ints(a: Vector, b: Vector, ty: Type, f: impl Fn(i64, i64) -> i64 + Sync) -> Result<Vector> {
    match ty.width() {
        Some(8) => zip(a, b, ty, f),
        Some(4) => zip(a, b, ty, |a, b| i32::from_int(f(a, b))),
        _ => Ok(Vector::from_ints(ty, zip(a, b, Type::Long, f)?.ints()?.into_owned())),
    }
}

/// As [`zip_ints`], for one vector.
pub fn map_ints(vector: Vector, ty: Type, f: impl Fn(i64) -> i64 + Sync) -> Result<Vector> {
    zip_ints(vector, Vector::new(Type::Char, vec![0i8]), ty, |value, _| f(value))
}
