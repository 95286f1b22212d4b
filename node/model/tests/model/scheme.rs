//! Partitions decide where stored rows lie, so the numbers here may never change.

use arrow::array::{Array, AsArray, Date32Array, Int32Array, Int64Array, StringArray, TimestampMillisecondArray};
use arrow::datatypes::{DataType, Date32Type, Int64Type};
use tickwell_model::{Grain, Key, Level, Rule};

fn partitions(rule: Rule, type_name: &str, values: &dyn Array) -> Vec<Option<i64>> {
    let level = Level { rule, type_name: type_name.into() };
    level.partitions(values).unwrap().as_primitive::<Int64Type>().iter().collect()
}

#[test]
fn a_range_includes_its_lower_bound_only() {
    let values = Int32Array::from(vec![Some(-1), Some(0), Some(4), Some(5), Some(10), None]);
    let found = partitions(Rule::Range([0, 5, 10].map(Key::Number).into()), "INT", &values);
    assert_eq!(found, [None, Some(0), Some(0), Some(1), None, None]);
}

#[test]
fn a_list_takes_only_its_values() {
    let lists = vec![vec![Key::Text("x".into()), Key::Text("z".into())], vec![Key::Text("y".into())]];
    let values = StringArray::from(vec![Some("z"), Some("y"), Some("w"), None]);
    assert_eq!(partitions(Rule::List(lists), "SYMBOL", &values), [Some(0), Some(1), None, None]);
}

#[test]
fn integers_hash_without_their_sign() {
    assert_eq!(partitions(Rule::Hash(7), "INT", &Int32Array::from(vec![9, -1])), [Some(2), Some(3)]);
    assert_eq!(partitions(Rule::Hash(7), "LONG", &Int64Array::from(vec![Some(-1), None])), [Some(1), None]);
}

#[test]
fn times_are_rounded_down_to_their_level() {
    let times = TimestampMillisecondArray::from(vec![-1, 0, 86_399_999, 31 * 86_400_000]);
    assert_eq!(partitions(Rule::Value(Vec::new()), "DATE", &times), [-1, 0, 0, 31].map(Some));
    assert_eq!(partitions(Rule::Value(Vec::new()), "MONTH", &times), [23_639, 23_640, 23_640, 23_641].map(Some));
}

#[test]
fn months_agree_with_the_calendar() {
    let days = Date32Array::from_iter_values((-800_000..200_000).step_by(3));
    let months = Grain::Month.counts(&days).unwrap();
    let firsts = Grain::Month.times(&months, &DataType::Date32).unwrap();
    for row in 0..days.len() {
        let month = |days: &Date32Array| days.value_as_date(row).unwrap().format("%Y %m %d").to_string();
        let (day, first) = (month(&days), month(firsts.as_primitive::<Date32Type>()));
        let parts: Vec<i64> = day.split(' ').map(|part| part.parse().unwrap()).collect();
        assert_eq!(months.value(row), parts[0] * 12 + parts[1] - 1, "{day}");
        assert_eq!(first, format!("{}01", &day[..day.len() - 2]));
    }
}

#[test]
fn a_time_that_cannot_be_stored_is_refused() {
    let error = Grain::Month.times(&Int64Array::from(vec![i64::from(i32::MAX)]), &DataType::Date32).unwrap_err();
    assert!(error.message().contains("beyond the range of DATE"), "{error}");
}
