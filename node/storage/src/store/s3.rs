//! An S3 client from the usual `AWS_*` variables, with retries that end in seconds where the library's take minutes.

use std::sync::Arc;
use std::time::Duration;

use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey};
use object_store::path::Path;
use object_store::prefix::PrefixStore;
use object_store::{BackoffConfig, ClientConfigKey, ObjectStore, RetryConfig};
use tickwell_model::{Error, Result};
use url::{Host, Url};

use super::patience::PatientConnector;

/// For refused connections and 5xx replies. Silence is the business of [`PatientConnector`].
const RETRIES: RetryConfig = RetryConfig {
    backoff: BackoffConfig { init_backoff: Duration::from_millis(50), max_backoff: Duration::from_secs(1), base: 3.0 },
    max_retries: 10,
    retry_timeout: Duration::from_secs(4),
};

pub(super) fn client(url: &Url) -> Result<Arc<dyn ObjectStore>> {
    let invalid = |error: &dyn std::fmt::Display| Error::invalid(format!("cannot use the object store {url}: {error}"));
    let mut builder = AmazonS3Builder::from_env().with_url(url.as_str()).with_retry(RETRIES);
    if std::env::var_os("AWS_TIMEOUT").is_none() {
        builder = builder.with_http_connector(PatientConnector);
    }
    let client = check_endpoint(builder).map_err(|error| invalid(&error))?.build().map_err(|error| invalid(&error))?;
    let prefix = Path::from_url_path(url.path()).map_err(|error| invalid(&error))?;
    Ok(Arc::new(PrefixStore::new(client, prefix)))
}

/// Plain HTTP needs the user's consent, unless it stays on this machine.
fn check_endpoint(builder: AmazonS3Builder) -> Result<AmazonS3Builder, &'static str> {
    let setting = |key| builder.get_config_value(&key);
    let Some(text) = setting(AmazonS3ConfigKey::S3Endpoint).or_else(|| setting(AmazonS3ConfigKey::Endpoint)) else {
        return Ok(builder);
    };
    let endpoint = Url::parse(&text)
        .ok()
        .filter(|url| text.starts_with(&format!("{}://", url.scheme())) && text.parse::<http::Uri>().is_ok())
        .filter(|url| matches!(url.scheme(), "http" | "https"))
        .ok_or("the endpoint in AWS_ENDPOINT_URL or AWS_ENDPOINT must be a URL that starts with https:// or http://")?;
    if endpoint.scheme() == "https" {
        return Ok(builder);
    }
    if std::env::var_os("AWS_ALLOW_HTTP").is_none() && is_loopback(&endpoint) {
        return Ok(builder.with_allow_http(true));
    }
    let allowed = setting(AmazonS3ConfigKey::Client(ClientConfigKey::AllowHttp)).unwrap_or_default();
    match allowed.to_ascii_lowercase().as_str() {
        "0" | "false" | "off" | "no" | "n" => Err("its endpoint has no TLS; set AWS_ALLOW_HTTP=true to accept that"),
        _ => Ok(builder),
    }
}

fn is_loopback(endpoint: &Url) -> bool {
    match endpoint.host() {
        Some(Host::Domain(name)) => name == "localhost",
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.is_loopback(),
        None => false,
    }
}
