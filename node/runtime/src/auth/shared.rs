//! Bearer tokens that every node of a cluster accepts, since a load balancer may send a client's next call to any.
//!
//! A token is its time of issue, random bytes, and their HMAC under a key that the nodes each derive from the password.
//! The derivation is slow on purpose, because a token that leaked would let its finder try passwords at leisure.

use std::num::NonZeroU32;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use ring::{hmac, pbkdf2};
use uuid::Uuid;

const ROUNDS: NonZeroU32 = NonZeroU32::new(100_000).unwrap();
const SALT: &[u8] = b"tickwell bearer token 1";
const SIGNED_BYTES: usize = 8 + 16;

pub(super) struct SharedTokens(hmac::Key);

impl SharedTokens {
    pub(super) fn new(password: &str) -> Self {
        let mut key = [0; 32];
        pbkdf2::derive(pbkdf2::PBKDF2_HMAC_SHA256, ROUNDS, SALT, password.as_bytes(), &mut key);
        Self(hmac::Key::new(hmac::HMAC_SHA256, &key))
    }

    pub(super) fn issue(&self) -> String {
        let signed = [&unix_seconds().to_be_bytes()[..], Uuid::new_v4().as_bytes()].concat();
        URL_SAFE_NO_PAD.encode([&signed, hmac::sign(&self.0, &signed).as_ref()].concat())
    }

    /// How long ago a node with the same password issued `token`, if one did. That node's clock may be ahead.
    pub(super) fn age(&self, token: &str) -> Option<Duration> {
        let bytes = URL_SAFE_NO_PAD.decode(token).ok()?;
        let (signed, signature) = bytes.split_at_checked(SIGNED_BYTES)?;
        hmac::verify(&self.0, signed, signature).ok()?;
        Some(Duration::from_secs(unix_seconds().abs_diff(u64::from_be_bytes(*signed.first_chunk()?))))
    }
}

fn unix_seconds() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs()
}
