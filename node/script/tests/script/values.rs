//! Seeded properties of vectors, against plainer ways to the same answer.

use chrono::{Datelike, NaiveDate};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use tickwell_script_value::ops::{self, Binary};
use tickwell_script_value::sort::{self, Key};
use tickwell_script_value::{Groups, Scalar, Type, Vector, display, parallel, temporal};

const TYPES: [Type; 16] = [
    Type::Bool,
    Type::Char,
    Type::Short,
    Type::Int,
    Type::Long,
    Type::Float,
    Type::Double,
    Type::Decimal64(2),
    Type::Decimal128(5),
    Type::Date,
    Type::Month,
    Type::Second,
    Type::Timestamp,
    Type::NanoTimestamp,
    Type::Symbol,
    Type::String,
];

fn random_vector(random: &mut StdRng, ty: Type, len: usize) -> Vector {
    let scalars = (0..len).map(|_| match random.random_range(0..10) {
        0 => Scalar::Void,
        1 if ty.is_integral() || ty.is_floating() => (i64::MAX >> random.random_range(0..63)).into(),
        _ if ty.is_floating() || ty.is_decimal() => (f64::from(random.random_range(-40..40)) / 4.0).into(),
        _ if ty.is_temporal() => random.random_range(24_000..24_060).into(),
        _ => random.random_range(-9..9).into(),
    });
    Vector::from_scalars(ty, scalars).unwrap()
}

#[test]
fn an_operator_on_vectors_agrees_with_it_on_their_elements() {
    let mut random = StdRng::seed_from_u64(1);
    for op in Binary::all().filter(|op| op.is_elementwise()) {
        for (x, y) in TYPES.into_iter().flat_map(|x| TYPES.map(|y| (x, y))) {
            let (a, b) = (random_vector(&mut random, x, 40), random_vector(&mut random, y, 40));
            let each: Result<Vec<_>, _> =
                a.scalars().zip(b.scalars()).map(|(a, b)| ops::binary_scalars(op, &a, &b)).collect();
            let whole = ops::binary_vectors(op, a, b).map(|whole| whole.scalars().collect::<Vec<_>>());
            assert_eq!(format!("{:?}", whole.ok()), format!("{:?}", each.ok()), "{x} {op:?} {y}");
        }
    }
}

#[test]
fn a_cast_of_a_vector_agrees_with_that_of_its_elements() {
    let mut random = StdRng::seed_from_u64(2);
    for (from, to) in TYPES.into_iter().flat_map(|from| TYPES.map(|to| (from, to))) {
        let vector = random_vector(&mut random, from, 60);
        let each: Result<Vec<_>, _> = vector.scalars().map(|scalar| scalar.cast(to)).collect();
        assert_eq!(vector.cast(to).map(|cast| cast.scalars().collect()).ok(), each.ok(), "{from} to {to}");
    }
}

#[test]
fn a_long_temporary_is_reused_and_a_shared_vector_is_not() {
    let len = parallel::MIN_PARALLEL_LEN + 777;
    let shared = Vector::new(Type::Double, (0..len).map(|at| at as f64).collect());
    let doubled = ops::binary_vectors(Binary::Add, shared.clone(), shared.clone()).unwrap();
    let buffer = doubled.as_slice::<f64>().unwrap().as_ptr();
    let back = ops::binary_vectors(Binary::Sub, doubled, shared.clone()).unwrap();
    assert_eq!(back.as_slice::<f64>().unwrap().as_ptr(), buffer);
    assert!(back.scalars().eq(shared.scalars()));
    assert_eq!(shared.scalar(len - 1), Scalar::from((len - 1) as f64));
}

#[test]
fn sorting_is_stable_and_groups_hold_equal_keys() {
    let mut random = StdRng::seed_from_u64(3);
    for (x, y) in TYPES.into_iter().flat_map(|x| TYPES.map(|y| (x, y))) {
        let columns = [random_vector(&mut random, x, 80), random_vector(&mut random, y, 80)];
        let keys =
            columns.clone().map(|values| Key { values, ascending: random.random(), nulls_first: random.random() });
        let compare = |key: &Key, a: u32, b: u32| {
            let (a, b) = (key.values.scalar(a as usize), key.values.scalar(b as usize));
            let natural = if a.is_null() || b.is_null() { key.nulls_first } else { key.ascending };
            if natural { a.compare(&b) } else { b.compare(&a) }
        };
        let both = |a: u32, b: u32| compare(&keys[0], a, b).then(compare(&keys[1], a, b));
        let mut rows: Vec<u32> = (0..80).collect();
        rows.sort_by(|a, b| both(*a, *b));
        assert_eq!(sort::order(&keys).unwrap(), rows, "{x} and {y}");

        let groups = Groups::of(&columns).unwrap();
        for row in 0..80 {
            let first = (0..80).find(|other| both(*other, row).is_eq());
            assert_eq!(Some(groups.firsts[groups.ids[row as usize] as usize]), first, "{x} and {y}");
        }
    }
}

#[test]
fn the_calendar_agrees_with_chrono() {
    for days in (-800_000..3_000_000).step_by(97) {
        let date = NaiveDate::from_epoch_days(days).unwrap();
        let civil = (date.year().into(), date.month().into(), date.day().into());
        assert_eq!(temporal::civil_from_days(days.into()), civil);
        assert_eq!(temporal::days_from_civil(civil.0, civil.1, civil.2), i64::from(days));
        assert_eq!(temporal::weekday(days.into()), i64::from(date.weekday().num_days_from_monday()));
    }
}

#[test]
fn a_scalar_is_read_back_from_its_text() {
    let mut random = StdRng::seed_from_u64(4);
    for ty in TYPES.into_iter().filter(|ty| *ty != Type::Char) {
        for scalar in random_vector(&mut random, ty, 200).scalars() {
            assert_eq!(Scalar::parse(ty, &display::plain(&scalar)), Some(scalar));
        }
    }
}
