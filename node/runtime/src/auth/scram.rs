//! SCRAM-SHA-256, by which a client proves that it knows the password without sending it.

use std::sync::OnceLock;

use pgwire::api::auth::sasl::scram::{
    SCRAM_ITERATIONS, ScramSecret, ScramServerAuth, ScramServerAuthWaitingForClientFinal, gen_salted_password,
};
use pgwire::error::PgWireError;
use tickwell_model::{Error, Result};
use uuid::Uuid;

use super::{ADMIN, refused, wrong_password};

pub(super) struct Verifier {
    password: String,
    salt: Uuid,
    /// Derived at its first use, so that it slows no start.
    salted: OnceLock<Vec<u8>>,
}

/// A login that awaits the client's proof.
pub struct ScramExchange {
    state: ScramServerAuthWaitingForClientFinal,
    is_known_user: bool,
}

impl Verifier {
    pub(super) fn new(password: &str) -> Self {
        Self { password: password.to_owned(), salt: Uuid::new_v4(), salted: OnceLock::new() }
    }

    /// An unknown user gets the same challenge, and fails only where a wrong password does.
    pub(super) fn begin(&self, user: &str, client_first: &[u8]) -> Result<(ScramExchange, String)> {
        let salt = self.salt.as_bytes();
        let salted = self.salted.get_or_init(|| gen_salted_password(&self.password, salt, SCRAM_ITERATIONS));
        let secret = ScramSecret::verifier_from_salted_password(salt.to_vec(), salted.clone(), SCRAM_ITERATIONS);
        let begun = ScramServerAuth::new().on_client_first_message_with_secret(client_first, secret);
        let (challenge, state) = begun.map_err(failed)?;
        Ok((ScramExchange { state, is_known_user: user == ADMIN }, challenge))
    }
}

impl ScramExchange {
    /// The user whom the message proves, and the node's own proof for the client.
    pub fn finish(self, client_final: &[u8]) -> Result<(String, String)> {
        let signature = self.state.on_client_final_message(client_final).map_err(failed)?;
        if self.is_known_user { Ok((ADMIN.to_owned(), signature)) } else { Err(wrong_password()) }
    }
}

fn failed(error: PgWireError) -> Error {
    match error {
        PgWireError::InvalidPassword(_) => wrong_password(),
        other => refused(&other.to_string()),
    }
}
