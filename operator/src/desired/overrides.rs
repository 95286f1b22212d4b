//! The user's `podTemplate`, merged onto the generated one.
//!
//! The checks compare the result with the original rather than read the overrides, so it does not matter how a change
//! was spelled. Depth is bounded by the JSON parser's limit.

use k8s_openapi::api::core::v1::PodTemplateSpec;
use serde_json::Value;

use super::pod::{DATA_PATH, SETTINGS_PATH};
use crate::drift::item_key;
use crate::names::{CONTAINER, Role};
use crate::problem::Problem;
use crate::validate::RESERVED_SETTINGS;

const LEAST_GRACE_SECONDS: i64 = 30;

pub(super) fn apply(mut base: Value, overrides: Option<&Value>, role: Role) -> Result<Value, Problem> {
    drop_nulls(&mut base);
    check_types(&base).map_err(|fault| Problem::invalid(format!("spec.{role}: {fault}")))?;
    let Some(overrides) = overrides else { return Ok(base) };
    let mut merged = base.clone();
    merge("", &mut merged, overrides);
    drop_nulls(&mut merged);
    check_types(&merged)
        .and_then(|()| check_metadata(&base["metadata"], &merged["metadata"]))
        .and_then(|()| check_pod(&base["spec"], &merged["spec"], role))
        .map_err(|fault| Problem::invalid(format!("spec.{role}.podTemplate: {fault}")))?;
    Ok(merged)
}

fn merge(field: &str, target: &mut Value, patch: &Value) {
    match (target, patch, item_key(field)) {
        (Value::Object(target), Value::Object(patch), _) => {
            for (field, value) in patch {
                merge(field, target.entry(field).or_insert(Value::Null), value);
            }
        }
        (Value::Array(items), Value::Array(patches), Some(key)) => {
            for patch in patches {
                match items.iter_mut().find(|item| item[key] == patch[key]) {
                    Some(item) if field == "containers" => merge("", item, patch),
                    // Half of a variable or of a volume means nothing.
                    Some(item) => *item = patch.clone(),
                    None => items.push(patch.clone()),
                }
            }
        }
        (target, patch, _) => *target = patch.clone(),
    }
}

fn drop_nulls(value: &mut Value) {
    match value {
        Value::Object(fields) => {
            fields.retain(|_, value| !value.is_null());
            fields.values_mut().for_each(drop_nulls);
        }
        Value::Array(items) => items.iter_mut().for_each(drop_nulls),
        _ => {}
    }
}

fn check_types(template: &Value) -> Result<(), String> {
    let parsed: Result<PodTemplateSpec, _> = serde_path_to_error::deserialize(template);
    parsed.map(drop).map_err(|error| format!("the pod's {}: {}", error.path(), error.inner()))
}

fn check_metadata(base: &Value, merged: &Value) -> Result<(), String> {
    if let Some((field, _)) = fields(merged).find(|(field, _)| !matches!(field.as_str(), "labels" | "annotations")) {
        return Err(format!("metadata takes labels and annotations, not {field}"));
    }
    let annotations = fields(&base["annotations"]).filter(|(key, _)| key.starts_with("tickwell.io/"));
    let mut ours =
        fields(&base["labels"]).map(|field| ("labels", field)).chain(annotations.map(|field| ("annotations", field)));
    match ours.find(|(section, (key, value))| merged[section][key] != **value) {
        Some((_, (key, _))) => Err(format!("the operator sets {key}")),
        None => Ok(()),
    }
}

fn check_pod(base: &Value, merged: &Value, role: Role) -> Result<(), String> {
    // Merging keeps the order, so the node's container is still the first.
    check_container(&base["containers"][0], &merged["containers"][0])?;
    if let Some(other) = items(&merged["containers"]).find(|container| container["image"].is_null()) {
        return Err(format!("the container {} has no image; the main one is named {CONTAINER}", other["name"]));
    }
    for volume in items(&base["volumes"]) {
        // A cluster's pods keep only a cache in their data volume.
        let is_free = volume["name"] == "tmp" || (volume["name"] == "data" && role != Role::Standalone);
        if !is_free && !items(&merged["volumes"]).any(|other| other == volume) {
            return Err(format!("the operator sets the volume {}", volume["name"]));
        }
    }
    if merged["terminationGracePeriodSeconds"].as_i64().is_some_and(|seconds| seconds < LEAST_GRACE_SECONDS) {
        return Err(format!("a node needs a terminationGracePeriodSeconds of {LEAST_GRACE_SECONDS} or more to stop"));
    }
    Ok(())
}

fn check_container(base: &Value, merged: &Value) -> Result<(), String> {
    for field in ["name", "image", "command", "args", "ports"] {
        let is_kept = match field {
            "ports" => items(&base[field]).all(|port| items(&merged[field]).any(|other| other == port)),
            _ => base[field] == merged[field],
        };
        if !is_kept {
            return Err(format!("the operator sets the {field} of the container {CONTAINER}"));
        }
    }
    if items(&merged["envFrom"]).next().is_some() {
        return Err("envFrom could redirect the data unseen; name each variable in env".to_owned());
    }
    if merged["readinessProbe"].is_null() {
        return Err("rollouts need the readinessProbe".to_owned());
    }
    if let Some(name) = changed(&base["env"], &merged["env"], "name").find(|name| is_reserved_variable(name)) {
        return Err(format!("the operator sets the variable {name}"));
    }
    match changed(&base["volumeMounts"], &merged["volumeMounts"], "mountPath").find(|path| is_reserved_path(path)) {
        Some(path) => Err(format!("a mount at {path} could hide the node's data or settings")),
        None => Ok(()),
    }
}

/// The keys of the items that were added, removed or altered.
fn changed<'a>(base: &'a Value, merged: &'a Value, key: &'a str) -> impl Iterator<Item = &'a str> {
    let only_in = |one: &'a Value, other: &'a Value| items(one).filter(move |item| !items(other).any(|o| o == *item));
    only_in(merged, base).chain(only_in(base, merged)).map(move |item| item[key].as_str().unwrap_or_default())
}

/// The S3 client reads its variables in any case.
fn is_reserved_variable(name: &str) -> bool {
    let name = name.to_ascii_lowercase().replace('_', "-");
    name.strip_prefix("tickwell-").is_some_and(|setting| RESERVED_SETTINGS.contains(&setting))
        || (name.starts_with("aws-endpoint") && name != "aws-endpoint-url-sts")
        || name.starts_with("aws-bucket")
}

fn is_reserved_path(path: &str) -> bool {
    let parts = |path| str::split(path, '/').filter(|part| !matches!(*part, "" | "."));
    let overlaps = |reserved| parts(reserved).zip(parts(path)).all(|(one, other)| one == other);
    parts(path).any(|part| part == "..") || overlaps(DATA_PATH) || overlaps(SETTINGS_PATH)
}

fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

fn fields(object: &Value) -> impl Iterator<Item = (&String, &Value)> {
    object.as_object().into_iter().flatten()
}
