//! Which certificates to accept from a server.
//!
//! It differs from the web's rules twice. A certificate that is itself listed as trusted is accepted, though it be
//! marked as an authority, which is how `openssl req -x509` marks a self-signed one. And a node does not check a peer's
//! names, since peers advertise addresses that no certificate could have foreseen.

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};

/// The name that a certificate must have.
#[derive(Debug)]
pub(super) enum Names {
    Host,
    Given(ServerName<'static>),
    Ignored,
}

#[derive(Debug)]
pub(super) struct Trust {
    listed: Vec<CertificateDer<'static>>,
    roots: RootCertStore,
    names: Names,
    algorithms: WebPkiSupportedAlgorithms,
}

impl Trust {
    pub(super) fn new(
        listed: Vec<CertificateDer<'static>>,
        names: Names,
        algorithms: WebPkiSupportedAlgorithms,
    ) -> Result<Self, Error> {
        let mut roots = RootCertStore::empty();
        listed.iter().try_for_each(|certificate| roots.add(certificate.clone()))?;
        Ok(Self { listed, roots, names, algorithms })
    }

    pub(super) fn check_chain(
        &self,
        leaf: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<(), Error> {
        use CertificateError::{Expired, ExpiredContext, NotValidYet, NotValidYetContext};
        let parsed = ParsedCertificate::try_from(leaf)?;
        let chained =
            verify_server_cert_signed_by_trust_anchor(&parsed, &self.roots, intermediates, now, self.algorithms.all);
        match chained {
            // The dates are checked first, so no other complaint can hide these.
            Err(Error::InvalidCertificate(
                Expired | ExpiredContext { .. } | NotValidYet | NotValidYetContext { .. },
            )) => chained,
            Err(_) if self.listed.iter().any(|listed| listed == leaf) => Ok(()),
            _ => chained,
        }
    }
}

impl ServerCertVerifier for Trust {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp_response: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        self.check_chain(leaf, intermediates, now)?;
        match &self.names {
            Names::Host => verify_server_name(&ParsedCertificate::try_from(leaf)?, name)?,
            Names::Given(name) => verify_server_name(&ParsedCertificate::try_from(leaf)?, name)?,
            Names::Ignored => {}
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
