//! Keeps other sites' pages from using a node through their visitor's browser.
//!
//! Such a page can post to loopback, which shows in `Origin`, or point a name of its own at loopback, which shows in
//! `Host`. A password defeats the second but not the first, since browsers repeat Basic credentials unasked.

use std::net::IpAddr;

use axum::extract::Request;
use axum::http::uri::Authority;
use tickwell_model::{Error, ErrorKind, Result};

use crate::headers::{self, shorten};

pub(super) fn check_host_and_origin(request: &Request, has_password: bool) -> Result<()> {
    let host = headers::text(request.headers(), "host")?;
    if let Some(host) = host
        && !has_password
        && loopback(host).is_none()
    {
        let remedy = "a node without a password answers only to localhost; set TICKWELL_ADMIN_PASSWORD to allow others";
        return Err(forbidden("Host", host, remedy));
    }
    match headers::text(request.headers(), "origin")? {
        // Behind a proxy the Host may be rewritten, but a browser still says whether the page is the node's own.
        Some(_) if has_password && headers::text(request.headers(), "sec-fetch-site")? == Some("same-origin") => Ok(()),
        Some(origin) if !host.is_some_and(|host| is_own_origin(origin, host)) => {
            Err(forbidden("Origin", origin, "pages of other sites may not call this node"))
        }
        _ => Ok(()),
    }
}

fn is_own_origin(origin: &str, host: &str) -> bool {
    let Some(origin) = origin.strip_prefix("http://").or_else(|| origin.strip_prefix("https://")) else { return false };
    origin.eq_ignore_ascii_case(host)
        || loopback(origin).zip(loopback(host)).is_some_and(|(origin, host)| origin.port_u16() == host.port_u16())
}

/// `text` as a host and port, if the host is this machine whatever DNS says.
fn loopback(text: &str) -> Option<Authority> {
    let authority: Authority = text.parse().ok().filter(|_| !text.contains('@'))?;
    let name = authority.host().trim_start_matches('[').trim_end_matches(']');
    let is_local_address = name.parse::<IpAddr>().is_ok_and(|address| address.to_canonical().is_loopback());
    (is_local_address || name.eq_ignore_ascii_case("localhost")).then_some(authority)
}

fn forbidden(header: &str, value: &str, why: &str) -> Error {
    Error::new(ErrorKind::Forbidden, format!("permission denied for the {header} '{}': {why}", shorten(value, 100)))
}
