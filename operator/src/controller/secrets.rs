//! The Secrets that a resource's pods need.

use k8s_openapi::api::core::v1::Secret;
use rand::distr::{Alphanumeric, SampleString};

use super::api::{Failure, Kind, Namespace};
use crate::desired::digest;
use crate::names;
use crate::problem::{Problem, Reason};
use crate::resource::Spec;

pub(super) struct Need {
    pub name: String,
    required: &'static [&'static str],
    optional: &'static [&'static str],
    /// Whether a node reads it only at its start.
    needs_restart: bool,
}

/// It has no `Debug`, so that it cannot be logged.
#[derive(Default)]
pub(super) struct Secrets {
    pub digest: String,
    /// To be removed from whatever pods have printed.
    pub values: Vec<String>,
    /// The first Secret or key that is missing. The admin Secret comes last.
    pub problem: Option<Problem>,
    /// Whether the only thing missing is the admin Secret, which the operator can make.
    pub needs_admin: bool,
}

pub(super) fn needs(name: &str, spec: &Spec) -> Vec<Need> {
    let credentials = spec.object_store.as_ref().and_then(|store| store.credentials_secret.clone()).map(|name| Need {
        name,
        required: &["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"],
        optional: &["AWS_SESSION_TOKEN"],
        needs_restart: true,
    });
    let tls = spec.tls.as_ref().map(|tls| Need {
        name: tls.secret_name.clone(),
        required: &["tls.crt", "tls.key"],
        optional: &[],
        needs_restart: false,
    });
    let admin = Need { name: names::admin_secret(name), required: &["password"], optional: &[], needs_restart: true };
    credentials.into_iter().chain(tls).chain([admin]).collect()
}

pub(super) async fn read(api: Namespace<'_>, needs: &[Need]) -> Result<Secrets, Failure> {
    let mut secrets = Secrets::default();
    let missing = |message: String| Problem::new(Reason::SecretMissing, message);
    for (place, Need { name, required, optional, needs_restart }) in needs.iter().enumerate() {
        let Some(secret) = api.get::<Secret>(Kind::Secret, name).await? else {
            secrets.needs_admin = secrets.problem.is_none() && place + 1 == needs.len();
            secrets.problem.get_or_insert(missing(format!("the Secret {name} does not exist")));
            continue;
        };
        let data = secret.data.unwrap_or_default();
        let value = |key: &str| data.get(key).map(|bytes| bytes.0.as_slice()).filter(|bytes| !bytes.is_empty());
        if let Some(key) = required.iter().find(|key| value(key).is_none()) {
            secrets.problem.get_or_insert(missing(format!("the Secret {name} has no value for the key {key}")));
        }
        if *needs_restart {
            let values: Vec<_> = required.iter().chain(*optional).map(|key| value(key)).collect();
            // The UID is a salt that a reader of pods does not have, so the digest is no help in guessing a password.
            secrets.digest += &digest(&format!("{:?}{values:?}", secret.metadata.uid));
            secrets
                .values
                .extend(values.into_iter().flatten().map(|bytes| String::from_utf8_lossy(bytes).into_owned()));
        }
    }
    Ok(secrets)
}

/// About 190 bits from the thread's cryptographic generator, with nothing that a URL or a shell must escape.
pub(super) fn new_password() -> String {
    Alphanumeric.sample_string(&mut rand::rng(), 32)
}
