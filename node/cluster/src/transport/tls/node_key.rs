//! TLS between nodes without certificates. A node shows the bare key (RFC 7250) that it has published in the bucket,
//! and its caller accepts that key alone. So nothing depends on names, dates or an authority, and a node that has no
//! certificate can still call, and be called by, one that requires TLS.

use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls13_signature_with_raw_key};
use rustls::pki_types::{CertificateDer, PrivatePkcs8KeyDer, ServerName, SubjectPublicKeyInfoDer, UnixTime, alg_id};
use rustls::server::AlwaysResolvesServerRawPublicKeys;
use rustls::sign::{CertifiedKey, public_key_to_spki};
use rustls::version::TLS13;
use rustls::{CertificateError, DigitallySignedStruct, Error, PeerIncompatible, ServerConfig, SignatureScheme};
use tokio_rustls::{TlsAcceptor, TlsConnector};

use super::{H2, cannot_set_up, client, provider};

/// What a caller asks for in its hello, to be shown the node's key and not its certificate. It is never looked up.
pub const NODE_SERVER_NAME: &str = "node.tickwell.invalid";

pub(in crate::transport) fn acceptor(pkcs8: &[u8], public_key: &[u8]) -> tickwell_model::Result<TlsAcceptor> {
    let provider = provider();
    let key = provider.key_provider.load_private_key(PrivatePkcs8KeyDer::from(pkcs8.to_vec()).into());
    let shown = CertifiedKey::new(vec![key_info(public_key).to_vec().into()], key.map_err(cannot_set_up)?);
    let builder = ServerConfig::builder_with_provider(provider).with_protocol_versions(&[&TLS13]);
    let resolver = AlwaysResolvesServerRawPublicKeys::new(Arc::new(shown));
    let mut config = builder.map_err(cannot_set_up)?.with_no_client_auth().with_cert_resolver(Arc::new(resolver));
    config.alpn_protocols = vec![H2.to_vec()];
    Ok(Arc::new(config).into())
}

pub(in crate::transport) fn connector(public_key: &[u8]) -> tickwell_model::Result<TlsConnector> {
    let pinned = Pinned { key: key_info(public_key), algorithms: provider().signature_verification_algorithms };
    Ok(Arc::new(client(pinned, H2)?).into())
}

fn key_info(public_key: &[u8]) -> SubjectPublicKeyInfoDer<'static> {
    public_key_to_spki(&alg_id::ED25519, public_key)
}

#[derive(Debug)]
struct Pinned {
    key: SubjectPublicKeyInfoDer<'static>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for Pinned {
    fn verify_server_cert(
        &self,
        shown: &CertificateDer<'_>,
        _intermediates: &[CertificateDer<'_>],
        _name: &ServerName<'_>,
        _ocsp_response: &[u8],
        _now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        if shown[..] == self.key[..] {
            return Ok(ServerCertVerified::assertion());
        }
        Err(CertificateError::ApplicationVerificationFailure.into())
    }

    fn verify_tls12_signature(
        &self,
        _message: &[u8],
        _shown: &CertificateDer<'_>,
        _signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        Err(PeerIncompatible::Tls12NotOffered.into())
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        _shown: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13_signature_with_raw_key(message, &self.key, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        vec![SignatureScheme::ED25519]
    }

    fn requires_raw_public_keys(&self) -> bool {
        true
    }
}
