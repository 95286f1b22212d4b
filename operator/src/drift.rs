//! Whether a live object still says what the operator wants, so that nothing is written while it does.
//!
//! The API server adds defaults, leaves out empty values and rewrites quantities, and other controllers add fields of
//! their own. None of that is drift. A field that is no longer wanted shows in the annotation that [`stamp`] adds.

use serde_json::{Value, json};

use crate::desired::digest;
use crate::{names, quantity};

/// Adds the digest of the object to it. A count of replicas is left out, since it is also changed by itself.
pub fn stamp(mut object: Value) -> Value {
    let mut hashed = object.clone();
    if let Some(replicas) = hashed.pointer_mut("/spec/replicas") {
        replicas.take();
    }
    hashed.sort_all_objects();
    object["metadata"]["annotations"][names::APPLIED] = json!(digest(&hashed.to_string()));
    object
}

pub fn is_satisfied(desired: &Value, live: &Value) -> bool {
    covers("", desired, live)
}

/// A merge patch of the spec, for drift that applying cannot undo. Applying keeps what others have added, and that may
/// clash with what it puts back: a port of the same name, a `value` beside a `valueFrom`.
///
/// `None` unless the server has accepted this very object before, since a merge patch would ignore unknown fields.
pub fn overwrite(desired: &Value, live: &Value) -> Option<Value> {
    let stamps = [desired, live].map(|object| &object["metadata"]["annotations"][names::APPLIED]);
    let mut spec = desired.get("spec").filter(|_| stamps[0] == stamps[1])?.clone();
    match desired["kind"].as_str()? {
        "StatefulSet" => spec["updateStrategy"]["rollingUpdate"] = Value::Null,
        "PodDisruptionBudget" => spec["minAvailable"] = Value::Null,
        "Service" => {
            for label in live["spec"]["selector"].as_object().into_iter().flat_map(|labels| labels.keys()) {
                spec["selector"].as_object_mut()?.entry(label).or_insert(Value::Null);
            }
        }
        _ => {}
    }
    Some(spec)
}

/// The field that identifies an item, in the lists that Kubernetes merges item by item.
pub fn item_key(list: &str) -> Option<&'static str> {
    match list {
        "containers" | "initContainers" | "env" | "volumes" | "imagePullSecrets" | "ports" => Some("name"),
        "volumeMounts" => Some("mountPath"),
        "ownerReferences" => Some("uid"),
        _ => None,
    }
}

fn covers(field: &str, desired: &Value, live: &Value) -> bool {
    match (desired, live) {
        (Value::Object(wanted), Value::Object(found)) => match field {
            // One more label selects other pods.
            "selector" | "matchLabels" if wanted.len() != found.len() => false,
            // Old servers store this, though no pod can be made from it.
            _ if found.contains_key("value") && found.contains_key("valueFrom") => false,
            "requests" | "limits" => wanted.iter().all(|(name, amount)| is_same_amount(amount, &live[name])),
            _ => wanted.iter().all(|(field, value)| covers(field, value, &live[field])),
        },
        (Value::Array(wanted), Value::Array(found)) if item_key(field).is_some() => {
            wanted.iter().all(|item| found.iter().any(|other| covers("", item, other)))
        }
        (Value::Array(wanted), Value::Array(found)) => {
            wanted.len() == found.len() && wanted.iter().zip(found).all(|(item, other)| covers("", item, other))
        }
        (_, Value::Null) => is_left_out(field, desired),
        _ if matches!(field, "sizeLimit" | "divisor") => is_same_amount(desired, live),
        _ => desired == live,
    }
}

fn is_same_amount(one: &Value, other: &Value) -> bool {
    one == other || quantity::of(one).is_some_and(|amount| Some(amount) == quantity::of(other))
}

/// Whether the API server stores this value as no value.
fn is_left_out(field: &str, value: &Value) -> bool {
    match value {
        Value::Null => true,
        // These are stored even when false, and mean true when absent.
        Value::Bool(_)
            if ["enableServiceLinks", "automountServiceAccountToken", "allowPrivilegeEscalation"].contains(&field) =>
        {
            false
        }
        Value::Bool(flag) => !flag,
        Value::Number(number) => number.as_i64() == Some(0),
        Value::String(text) => text.is_empty(),
        Value::Array(items) => items.is_empty(),
        Value::Object(fields) => fields.is_empty() && field != "emptyDir",
    }
}
