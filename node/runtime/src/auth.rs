//! Who a caller is. Protocols only find the credentials in their requests; every decision is made here.
//!
//! Passwords and tokens are compared as SHA-256 digests, so the time a comparison takes tells nothing about their
//! content or length. No type here implements `Debug`.

mod scram;
mod shared;

use std::collections::HashMap;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use sha2::{Digest as _, Sha256};
use subtle::ConstantTimeEq;
use tickwell_model::{Error, ErrorKind, Result};

pub use scram::ScramExchange;
use shared::SharedTokens;

const ADMIN: &str = "admin";
/// Accepted while no password is set, because DolphinDB's clients and examples always log in with it.
const CUSTOMARY_PASSWORD: &str = "123456";
const TOKEN_IDLE_LIFETIME: Duration = Duration::from_secs(24 * 3600);
const RENEWED_AFTER: Duration = Duration::from_secs(3600);
const MAX_TOKENS: usize = 10_000;

type Digest = [u8; 32];

#[derive(Clone)]
pub enum Credentials {
    None,
    Password { user: String, password: String },
    Bearer(String),
}

struct Token {
    user: String,
    last_used: Instant,
}

pub struct Authenticator {
    requires_credentials: bool,
    password: Digest,
    tokens: Mutex<HashMap<Digest, Token>>,
    shared: SharedTokens,
    scram: scram::Verifier,
}

impl Authenticator {
    pub(crate) fn new(admin_password: Option<&str>) -> Result<Self> {
        if admin_password == Some("") {
            return Err(Error::invalid("TICKWELL_ADMIN_PASSWORD is empty; give it a value or unset it"));
        }
        let password = admin_password.unwrap_or(CUSTOMARY_PASSWORD);
        Ok(Self {
            requires_credentials: admin_password.is_some(),
            password: digest(password),
            tokens: Mutex::default(),
            shared: SharedTokens::new(password),
            scram: scram::Verifier::new(password),
        })
    }

    /// Whether a password is set.
    pub fn requires_credentials(&self) -> bool {
        self.requires_credentials
    }

    /// Refuses an address that other machines could reach while anyone may connect.
    pub fn check_listen_address(&self, address: SocketAddr) -> Result<()> {
        if self.requires_credentials || address.ip().to_canonical().is_loopback() {
            return Ok(());
        }
        Err(Error::invalid(format!(
            "refusing to listen on {address} without a password: set TICKWELL_ADMIN_PASSWORD, or use a loopback address"
        )))
    }

    /// The name of the user whom `credentials` prove.
    pub fn authenticate(&self, credentials: &Credentials) -> Result<String> {
        match credentials {
            Credentials::None if self.requires_credentials => {
                Err(refused("this node requires a user name and password"))
            }
            Credentials::None => Ok(ADMIN.to_owned()),
            Credentials::Password { user, password } => {
                let matches = digest(user).ct_eq(&digest(ADMIN)) & digest(password).ct_eq(&self.password);
                if matches.into() { Ok(ADMIN.to_owned()) } else { Err(wrong_password()) }
            }
            Credentials::Bearer(token) => self
                .recall(token)
                .or_else(|| self.adopt(token))
                .ok_or_else(|| refused("the bearer token is unknown or has expired; log in again")),
        }
    }

    /// Answers a client's first SCRAM-SHA-256 message with a challenge.
    pub fn begin_scram(&self, user: &str, client_first: &[u8]) -> Result<(ScramExchange, String)> {
        self.scram.begin(user, client_first)
    }

    /// A bearer token for a user who was authenticated.
    pub fn issue_token(&self, user: &str) -> String {
        let token = self.shared.issue();
        self.remember(&token, user);
        token
    }

    /// A successor for the ageing token of a caller who was authenticated. Only this process knows that the old one is
    /// still in use, so the next would refuse it a day after its issue.
    pub fn renew(&self, credentials: &Credentials) -> Option<String> {
        let Credentials::Bearer(token) = credentials else { return None };
        (self.shared.age(token)? >= RENEWED_AFTER).then(|| self.shared.issue())
    }

    fn recall(&self, token: &str) -> Option<String> {
        let mut tokens = self.tokens.lock();
        let known = tokens.get_mut(&digest(token)).filter(|known| known.last_used.elapsed() < TOKEN_IDLE_LIFETIME)?;
        known.last_used = Instant::now();
        Some(known.user.clone())
    }

    /// Takes on another process's token. Its key comes from the administrator's password, so it proves no other user.
    fn adopt(&self, token: &str) -> Option<String> {
        self.shared.age(token).filter(|age| *age < TOKEN_IDLE_LIFETIME)?;
        self.remember(token, ADMIN);
        Some(ADMIN.to_owned())
    }

    /// In a full table it replaces the token that was unused for longest.
    fn remember(&self, token: &str, user: &str) {
        let mut tokens = self.tokens.lock();
        if tokens.len() >= MAX_TOKENS
            && let Some(stalest) = tokens.iter().min_by_key(|(_, token)| token.last_used).map(|(key, _)| *key)
        {
            tokens.remove(&stalest);
        }
        tokens.insert(digest(token), Token { user: user.to_owned(), last_used: Instant::now() });
    }
}

fn digest(secret: &str) -> Digest {
    Sha256::digest(secret).into()
}

fn wrong_password() -> Error {
    refused("wrong user name or password")
}

fn refused(why: &str) -> Error {
    Error::new(ErrorKind::Unauthenticated, why)
}
