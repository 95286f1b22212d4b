use std::sync::Arc;

use arrow::array::*;
use arrow::datatypes::{DataType, TimeUnit};
use tickwell_model::coerce;

const MILLISECONDS: DataType = DataType::Timestamp(TimeUnit::Millisecond, None);

fn array(values: impl Array + 'static) -> ArrayRef {
    Arc::new(values)
}

#[test]
fn a_value_that_would_change_is_refused() {
    let cases = [
        (array(Int64Array::from(vec![300])), DataType::Int8),
        (array(Int64Array::from(vec![-1])), DataType::UInt64),
        (array(Float64Array::from(vec![2.5])), DataType::Int64),
        (array(Float64Array::from(vec![f64::NAN])), DataType::Int64),
        (array(Float64Array::from(vec![1e300])), DataType::Float32),
        (array(Decimal128Array::from(vec![25]).with_precision_and_scale(5, 1).unwrap()), DataType::Int32),
        (array(StringArray::from(vec!["yesterday"])), MILLISECONDS),
        (array(TimestampSecondArray::from(vec![i64::MAX])), MILLISECONDS),
    ];
    for (values, to) in cases {
        assert!(coerce(&values, &to).is_err(), "{values:?} became {to}");
    }
}

#[test]
fn whole_floats_become_integers() {
    let coerced = coerce(&array(Float64Array::from(vec![Some(-0.0), None, Some(3.0)])), &DataType::Int32).unwrap();
    assert_eq!(&coerced.array, &array(Int32Array::from(vec![Some(0), None, Some(3)])));
}

#[test]
fn times_become_utc_and_round_down() {
    let cases = [
        (array(StringArray::from(vec!["1970-01-01T01:00:00.0015+01:00", "1969-12-31 23:59:59.9985", "9999-01-01"])), 2),
        (
            array(
                TimestampMicrosecondArray::from(vec![1_500, -1_500, 253_370_764_800_000_000])
                    .with_timezone("Asia/Tokyo"),
            ),
            2,
        ),
        (array(Int64Array::from(vec![1, -2, 253_370_764_800_000])), 0),
    ];
    for (values, truncated) in cases {
        let coerced = coerce(&values, &MILLISECONDS).unwrap();
        assert_eq!(&coerced.array, &array(TimestampMillisecondArray::from(vec![1, -2, 253_370_764_800_000])));
        assert_eq!(coerced.truncated, truncated);
    }
}
