//! How a node proves who it is: the header `tickwell-node-token: <sender>.<receiver>.<signature>`, all in hex.
//!
//! The signature is Ed25519, by a key that never leaves the sender's memory, over both ids. So a node that is sent a
//! token cannot use it at a third. No clock is involved: a token lasts as long as both processes do.

use std::sync::OnceLock;

use http::{HeaderMap, HeaderName, HeaderValue};
use ring::rand::SystemRandom;
use ring::signature::{ED25519, Ed25519KeyPair, KeyPair, UnparsedPublicKey};
use subtle::ConstantTimeEq;
use tickwell_model::{Error, ErrorKind, Result};
use tokio_rustls::TlsAcceptor;

use super::tls::node_key;

pub(super) const HEADER: HeaderName = HeaderName::from_static("tickwell-node-token");

pub(super) struct Signer {
    id: String,
    key: Ed25519KeyPair,
    /// Shows the same key in a TLS handshake, whose signed text no token's can equal.
    pub acceptor: TlsAcceptor,
}

impl Signer {
    pub(super) fn new(id: &str) -> Result<Self> {
        let failed = || Error::internal("the node's key could not be made");
        let pkcs8 = Ed25519KeyPair::generate_pkcs8(&SystemRandom::new()).map_err(|_| failed())?;
        let key = Ed25519KeyPair::from_pkcs8(pkcs8.as_ref()).map_err(|_| failed())?;
        Ok(Self { id: id.to_owned(), acceptor: node_key::acceptor(pkcs8.as_ref(), key.public_key().as_ref())?, key })
    }

    pub(super) fn id(&self) -> &str {
        &self.id
    }

    pub(super) fn public_key(&self) -> String {
        to_hex(self.key.public_key().as_ref())
    }

    /// An id that no header can hold, which only a damaged heartbeat has, gets a token that is refused.
    pub(super) fn token_for(&self, receiver: &str) -> HeaderValue {
        let signature = to_hex(self.key.sign(signed_text(&self.id, receiver).as_bytes()).as_ref());
        let text = format!("{}.{receiver}.{signature}", self.id);
        let mut token = HeaderValue::try_from(text).unwrap_or(HeaderValue::from_static(""));
        token.set_sensitive(true);
        token
    }
}

/// What a request claims.
pub(super) struct Token<'a> {
    pub sender: &'a str,
    pub receiver: &'a str,
    signature: &'a str,
}

impl<'a> Token<'a> {
    pub(super) fn read(headers: &'a HeaderMap) -> Result<Self> {
        let refused = |why| Error::new(ErrorKind::Unauthenticated, why);
        let header = headers.get(HEADER).ok_or_else(|| refused("only the nodes of a cluster may call this method"))?;
        let parse = || {
            let (sender, rest) = header.to_str().ok()?.split_once('.')?;
            let (receiver, signature) = rest.split_once('.')?;
            Some(Self { sender, receiver, signature })
        };
        parse().ok_or_else(|| refused("the node token is malformed"))
    }
}

/// Checks the tokens of one sender to this node.
pub(super) struct Verifier {
    pub public_key: Vec<u8>,
    /// A sender's token never changes, and checking a signature takes as long as a whole call.
    proven: OnceLock<String>,
}

impl Verifier {
    /// A key that is malformed accepts nothing.
    pub(super) fn new(public_key: &str) -> Self {
        Self { public_key: from_hex(public_key).unwrap_or_default(), proven: OnceLock::new() }
    }

    pub(super) fn accepts(&self, token: &Token<'_>) -> bool {
        if let Some(proven) = self.proven.get() {
            return proven.as_bytes().ct_eq(token.signature.as_bytes()).into();
        }
        let Some(signature) = from_hex(token.signature) else { return false };
        let key = UnparsedPublicKey::new(&ED25519, &self.public_key);
        let is_signed = key.verify(signed_text(token.sender, token.receiver).as_bytes(), &signature).is_ok();
        if is_signed {
            self.proven.get_or_init(|| to_hex(&signature));
        }
        is_signed
    }
}

fn signed_text(sender: &str, receiver: &str) -> String {
    format!("tickwell node token 1: {sender} calls {receiver}")
}

fn to_hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

fn from_hex(text: &str) -> Option<Vec<u8>> {
    let digit = |byte: &u8| char::from(*byte).to_digit(16);
    text.as_bytes().chunks(2).map(|pair| Some((digit(pair.first()?)? << 4 | digit(pair.get(1)?)?) as u8)).collect()
}
