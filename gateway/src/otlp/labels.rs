//! Attributes as labels. No attribute hides another, since that could make one series of two.

use std::borrow::Cow;
use std::collections::BTreeMap;

use base64::Engine;
use opentelemetry_proto::tonic::common::v1::{AnyValue, InstrumentationScope, KeyValue, any_value};
use opentelemetry_proto::tonic::resource::v1::Resource;
use serde_json::{Map, Value};

use crate::headers::BASE64;
use crate::samples::{FIELD_LABEL, NAME_LABEL};

pub(super) const TEMPORALITY_LABEL: &str = "otel_temporality";

pub(super) type LabelSet<'a> = BTreeMap<Cow<'a, str>, Cow<'a, str>>;

/// A name that neither SQL nor PromQL needs quoted, if its letters are ASCII.
pub(super) fn plain_name(name: &str) -> Cow<'_, str> {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || c == '_' || !(c.is_ascii() || c.is_control());
    match name.starts_with(|c: char| c.is_ascii_digit()) {
        false if name.chars().all(is_plain) => name.into(),
        false => name.replace(|c| !is_plain(c), "_").into(),
        true => format!("_{}", name.replace(|c| !is_plain(c), "_")).into(),
    }
}

pub(super) fn of_resource(resource: &Resource) -> LabelSet<'_> {
    labels(&resource.attributes, "")
}

pub(super) fn of_scope(scope: &InstrumentationScope) -> LabelSet<'_> {
    let mut set = labels(&scope.attributes, "otel_scope_");
    for (label, value) in [("otel_scope_name", &scope.name), ("otel_scope_version", &scope.version)] {
        if !value.is_empty() {
            add(&mut set, label.into(), value.into());
        }
    }
    set
}

/// `own_label` is the one that the metric's type adds, such as `le`.
pub(super) fn of_point<'a>(
    attributes: &'a [KeyValue],
    resource: &'a LabelSet,
    scope: &'a LabelSet,
    own_label: Option<&str>,
) -> LabelSet<'a> {
    let mut set = labels(attributes, "");
    for (name, value) in resource {
        match set.get(name.as_ref()) {
            Some(own) if own == value => {}
            Some(_) => add(&mut set, format!("resource_{name}").into(), value.as_ref().into()),
            None => add(&mut set, name.as_ref().into(), value.as_ref().into()),
        }
    }
    for (name, value) in scope {
        add(&mut set, name.as_ref().into(), value.as_ref().into());
    }
    for taken in [NAME_LABEL, FIELD_LABEL, TEMPORALITY_LABEL].into_iter().chain(own_label) {
        if let Some(value) = set.remove(taken) {
            add(&mut set, format!("exported_{taken}").into(), value);
        }
    }
    set
}

fn labels<'a>(attributes: &'a [KeyValue], prefix: &str) -> LabelSet<'a> {
    // The order of attributes means nothing, so it must not show in joined values.
    let mut sorted: Vec<_> = attributes.iter().collect();
    sorted.sort_by_key(|attribute| &attribute.key);
    let mut set = LabelSet::new();
    for KeyValue { key, value, .. } in sorted {
        let name = if prefix.is_empty() { plain_name(key) } else { format!("{prefix}{}", plain_name(key)).into() };
        add(&mut set, name, text(value.as_ref()));
    }
    set
}

/// Values whose names have become the same are joined, as Prometheus joins them.
fn add<'a>(set: &mut LabelSet<'a>, name: Cow<'a, str>, value: Cow<'a, str>) {
    match set.get_mut(name.as_ref()) {
        Some(first) => first.to_mut().extend([";", &value]),
        None => _ = set.insert(name, value),
    }
}

fn text(value: Option<&AnyValue>) -> Cow<'_, str> {
    if let Some(AnyValue { value: Some(any_value::Value::StringValue(text)) }) = value {
        return text.into();
    }
    match json(value) {
        Value::Null => "".into(),
        Value::String(text) => text.into(),
        other => other.to_string().into(),
    }
}

pub(super) fn json_object(pairs: &[KeyValue]) -> Map<String, Value> {
    let mut object: Map<_, _> = pairs.iter().map(|pair| (pair.key.clone(), json(pair.value.as_ref()))).collect();
    object.sort_keys();
    object
}

fn json(value: Option<&AnyValue>) -> Value {
    use any_value::Value as Any;
    match value.and_then(|value| value.value.as_ref()) {
        // An index into a table of strings has a meaning only in profiles.
        None | Some(Any::StringValueStrindex(_)) => Value::Null,
        Some(Any::StringValue(text)) => text.as_str().into(),
        Some(Any::BoolValue(truth)) => (*truth).into(),
        Some(Any::IntValue(integer)) => (*integer).into(),
        Some(Any::DoubleValue(number)) if number.is_finite() => (*number).into(),
        Some(Any::DoubleValue(number)) => number.to_string().replace("inf", "Infinity").into(),
        Some(Any::BytesValue(bytes)) => BASE64.encode(bytes).into(),
        Some(Any::ArrayValue(array)) => array.values.iter().map(|item| json(Some(item))).collect(),
        Some(Any::KvlistValue(list)) => json_object(&list.values).into(),
    }
}
