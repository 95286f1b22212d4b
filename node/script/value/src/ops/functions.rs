//! The operators as functions, and the constants that name types and forms.

use super::{Binary, binary, neg, not};
use crate::{Call, Declared, Form, Library, Result, Scalar, Type, Value, Vector, index, memory};

pub fn register(library: &mut Library) {
    for op in Binary::all() {
        let params = match op {
            Binary::Seq => "start, end",
            Binary::Pair => "a, b",
            Binary::Lshift | Binary::Rshift => "X, a",
            _ => "X, Y",
        };
        let function =
            library.add(&format!("{}({params})", op.name()), move |call| binary(op, call.take(0), call.take(1)));
        if op.is_elementwise() {
            function.elementwise();
        }
    }
    library.add("neg(X)", |call| neg(call.take(0))).elementwise();
    library.add("not(X)", |call| not(call.take(0))).elementwise();
    library
        .add("bitNot(X)", |call| binary(Binary::BitXor, call.take(0), Scalar::Int(Type::Char, -1).into()))
        .elementwise();
    library.add("at(X, [index])", at);

    for ty in Type::all() {
        if ty.is_decimal() {
            let declare = move |call: &mut Call| Ok(Declared::from(ty.with_scale(call.int(0)?)?).code().into());
            library.add(&format!("{}(scale)", ty.name()), declare).elementwise();
        } else {
            library.add_constant(ty.name(), Declared::from(ty).code());
        }
    }
    let forms = [Form::Scalar, Form::Vector, Form::Pair, Form::Matrix, Form::Set, Form::Dict, Form::Table];
    for form in forms {
        library.add_constant(&format!("{form:?}").to_uppercase(), form as i32);
    }
    library.add_constant("pi", std::f64::consts::PI);
    library.add_constant("e", std::f64::consts::E);
}

fn at(call: &mut Call) -> Result<Value> {
    let (object, index) = (call.take(0), call.take(1));
    match (&object, &index) {
        (_, Value::Nothing) => repeated_positions(&object.to_vector()?),
        (Value::Function(function), _) => {
            call.apply(function, index.as_tuple().map_or(vec![index.clone()], <[_]>::to_vec))
        }
        _ => index::get(&object, &[index]),
    }
}

/// Each position as many times as the count there.
fn repeated_positions(counts: &Vector) -> Result<Value> {
    let counts = counts.ints()?;
    let counts = counts.iter().map(|count| usize::try_from(*count).unwrap_or(0));
    memory::admit(counts.clone().fold(0, usize::saturating_add), 4)?;
    let positions = counts.enumerate().flat_map(|(at, count)| std::iter::repeat_n(at as i32, count));
    Ok(Vector::new(Type::Int, positions.collect()).into())
}
