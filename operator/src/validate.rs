//! Checks of a spec by itself. [`crate::refusal`] has those against what already runs.

use std::collections::BTreeSet;

use k8s_openapi::apimachinery::pkg::api::resource::Quantity;
use serde_json::Value;
use url::Url;

use crate::names::{MAX_NAME_CHARS, Role};
use crate::problem::Problem;
use crate::quantity;
use crate::resource::{MAX_REPLICAS, ObjectStore, PodSettings, Resources, Setting, Spec};

pub const NAME_RULE: &str = "the name must have at most 40 lower-case letters, digits and hyphens, start with a letter \
                             and not end with a hyphen";
pub const MAX_SETTINGS: usize = 100;
const MAX_SETTING_BYTES: usize = 1024;
/// The settings of `tickwell serve` that the operator owns.
pub const RESERVED_SETTINGS: [&str; 12] = [
    "admin-password",
    "advertise-host",
    "config",
    "data-dir",
    "flight-addr",
    "http-addr",
    "name",
    "object-store",
    "role",
    "tls-ca",
    "tls-cert",
    "tls-key",
];

pub fn name(name: &str) -> Result<(), Problem> {
    let is_valid = is_label(name) && name.len() <= MAX_NAME_CHARS && name.starts_with(|c: char| c.is_ascii_lowercase());
    if is_valid { Ok(()) } else { Err(Problem::invalid(NAME_RULE)) }
}

/// Reads a spec as the API server stores it, which may be under another version of the schema.
pub fn spec(raw: &Value) -> Result<Spec, Problem> {
    if raw.is_null() {
        return Ok(Spec::default());
    }
    let spec: Spec = serde_path_to_error::deserialize(raw)
        .map_err(|error| Problem::invalid(format!("spec.{}: {}", error.path(), error.inner())))?;
    check(&spec).map_err(|fault| Problem::invalid(format!("spec.{fault}")))?;
    Ok(spec)
}

/// The sections that are valid, but mean nothing to this kind of deployment.
pub fn warnings(spec: &Spec) -> Vec<String> {
    let idle_roles = Role::ALL.into_iter().filter(|role| !spec.roles().contains(role)).filter(|role| {
        spec.replicas(*role) != role.default_replicas()
            || spec.pod(*role).is_some_and(|pod| *pod != PodSettings::default())
    });
    let mut idle: Vec<_> = idle_roles.map(Role::as_str).collect();
    if spec.is_cluster() && spec.storage.as_ref().is_some_and(|storage| *storage != Default::default()) {
        idle.push("storage");
    }
    if !spec.is_cluster() && spec.update_strategy.is_some() {
        idle.push("updateStrategy");
    }
    let when = if spec.is_cluster() { "with" } else { "without" };
    idle.into_iter().map(|field| format!("spec.{field} has no effect {when} spec.objectStore")).collect()
}

fn check(spec: &Spec) -> Result<(), String> {
    if spec.image.as_ref().is_some_and(|image| image.is_empty() || !image.chars().all(|c| c.is_ascii_graphic())) {
        return Err("image: it is empty, or has a character that no image's name has".to_owned());
    }
    check_reference("serviceAccountName", spec.service_account_name.as_ref())?;
    check_reference("tls.secretName", spec.tls.as_ref().map(|tls| &tls.secret_name))?;
    for secret in spec.image_pull_secrets.iter().flatten() {
        check_reference("imagePullSecrets", Some(&secret.name))?;
    }
    check_config(spec)?;
    spec.object_store.iter().try_for_each(check_store)?;
    if let Some(size) = spec.storage.as_ref().and_then(|storage| storage.size.as_ref())
        && amount("storage.size", size)? < 1000 << 20
    {
        return Err(format!("storage.size: '{}' is less than 1Mi; write it like 10Gi", size.0));
    }
    for role in Role::ALL {
        let least = role.least_replicas();
        if !(least..=MAX_REPLICAS).contains(&spec.replicas(role)) {
            return Err(format!("{role}.replicas: it must be from {least} to {MAX_REPLICAS}"));
        }
        if let Some(resources) = spec.pod(role).and_then(|pod| pod.resources.as_ref()) {
            check_resources(resources).map_err(|fault| format!("{role}.resources.{fault}"))?;
        }
    }
    Ok(())
}

fn check_config(spec: &Spec) -> Result<(), String> {
    let mut seen = BTreeSet::new();
    for (key, value) in spec.settings() {
        let is_plain = |text: &str| (1..=MAX_SETTING_BYTES).contains(&text.len()) && !text.contains(char::is_control);
        let fault = if !is_label(&key) {
            "that is not the name of a setting"
        } else if key.contains("password") {
            "the password is in the Secret NAME-admin"
        } else if RESERVED_SETTINGS.contains(&key.as_str()) {
            "the operator sets it"
        } else if matches!(value, Setting::Text(text) if !is_plain(text)) {
            "a value has 1 to 1,024 bytes, and no control characters"
        } else if !seen.insert(key.clone()) {
            "it is given twice, with hyphens and with underscores"
        } else if seen.len() > MAX_SETTINGS {
            "there are over 100 settings"
        } else {
            continue;
        };
        return Err(format!("config.{key}: {fault}"));
    }
    Ok(())
}

/// The messages do not quote a URL, since a wrong one may hold a password.
fn check_store(store: &ObjectStore) -> Result<(), String> {
    let is_plain = |text: &str, schemes: &[&str]| {
        text.chars().all(|c| c.is_ascii_graphic())
            && Url::parse(text).is_ok_and(|url| {
                schemes.contains(&url.scheme())
                    && text.starts_with(&format!("{}://", url.scheme()))
                    && url.host_str().is_some_and(|host| !host.is_empty())
                    && url.username().is_empty()
                    && [url.password(), url.query(), url.fragment()] == [None; 3]
            })
    };
    if !is_plain(&store.url, &["s3"]) {
        return Err("objectStore.url: write s3://bucket or s3://bucket/prefix, without credentials".to_owned());
    }
    if store.endpoint.as_ref().is_some_and(|endpoint| !is_plain(endpoint, &["http", "https"])) {
        return Err("objectStore.endpoint: write an http:// or https:// address, without credentials".to_owned());
    }
    // The region becomes part of a host's name.
    let is_word = |text: &str| !text.is_empty() && text.chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c));
    if store.region.as_ref().is_some_and(|region| !is_word(region)) {
        return Err("objectStore.region: write it like eu-west-1".to_owned());
    }
    check_reference("objectStore.credentialsSecret", store.credentials_secret.as_ref())
}

fn check_resources(resources: &Resources) -> Result<(), String> {
    for (name, limit) in resources.limits.iter().flatten() {
        amount(&format!("limits.{name}"), limit)?;
    }
    for (name, request) in resources.requests.iter().flatten() {
        let requested = amount(&format!("requests.{name}"), request)?;
        let limit = resources.limits.as_ref().and_then(|limits| limits.get(name));
        if let Some(limit) = limit.filter(|limit| quantity::parse(&limit.0) < Some(requested)) {
            return Err(format!("requests.{name}: {} is more than the limit, {}", request.0, limit.0));
        }
    }
    Ok(())
}

fn amount(field: &str, Quantity(text): &Quantity) -> Result<u128, String> {
    quantity::parse(text).ok_or_else(|| format!("{field}: '{text}' is not a quantity, such as 500m, 2 or 10Gi"))
}

fn check_reference(field: &str, name: Option<&String>) -> Result<(), String> {
    match name {
        Some(name) if name.len() > 253 || !name.split('.').all(is_label) => {
            Err(format!("{field}: '{name}' is not the name of an object"))
        }
        _ => Ok(()),
    }
}

fn is_label(text: &str) -> bool {
    let is_allowed = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit() || c == '-';
    (1..=253).contains(&text.len()) && text.chars().all(is_allowed) && !text.starts_with('-') && !text.ends_with('-')
}
