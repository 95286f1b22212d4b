//! Bearer tokens that outlive the process: a client's next call may reach another node, or this one after a restart.
//!
//! A token is its time of issue, random bytes, and their HMAC under a key that the nodes each derive from the password.
//! The derivation is slow on purpose, because a token that leaked would let its finder try passwords at leisure.

use std::num::NonZeroU32;
use std::sync::OnceLock;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use ring::{hmac, pbkdf2};
use uuid::Uuid;

const ROUNDS: NonZeroU32 = NonZeroU32::new(100_000).unwrap();
const SALT: &[u8] = b"tickwell bearer token 1";
const SIGNED_BYTES: usize = 8 + 16;

pub(super) struct SharedTokens {
    password: String,
    /// Derived at its first use, so that it slows no start.
    key: OnceLock<hmac::Key>,
}

impl SharedTokens {
    pub(super) fn new(password: &str) -> Self {
        Self { password: password.to_owned(), key: OnceLock::new() }
    }

    fn key(&self) -> &hmac::Key {
        self.key.get_or_init(|| {
            let mut key = [0; 32];
            pbkdf2::derive(pbkdf2::PBKDF2_HMAC_SHA256, ROUNDS, SALT, self.password.as_bytes(), &mut key);
            hmac::Key::new(hmac::HMAC_SHA256, &key)
        })
    }

    pub(super) fn issue(&self) -> String {
        let signed = [&unix_seconds().to_be_bytes()[..], Uuid::new_v4().as_bytes()].concat();
        URL_SAFE_NO_PAD.encode([&signed, hmac::sign(self.key(), &signed).as_ref()].concat())
    }

    /// How long ago a node with the same password issued `token`, if one did. That node's clock may be ahead.
    pub(super) fn age(&self, token: &str) -> Option<Duration> {
        let bytes = URL_SAFE_NO_PAD.decode(token).ok()?;
        let (signed, signature) = bytes.split_at_checked(SIGNED_BYTES)?;
        hmac::verify(self.key(), signed, signature).ok()?;
        Some(Duration::from_secs(unix_seconds().abs_diff(u64::from_be_bytes(*signed.first_chunk()?))))
    }
}

fn unix_seconds() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs()
}
