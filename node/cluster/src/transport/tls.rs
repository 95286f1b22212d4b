//! A node's certificate, and the authority that it may demand of its peers' certificates.
//!
//! The files are read again when a connection opens, at most once a second, so a renewed certificate needs no restart.
//! Their content is compared and not their times, because Kubernetes swaps a link to a folder. While the files do not
//! fit together, as between two copies, the last good ones serve.

pub(super) mod node_key;
mod trust;

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustls::client::danger::ServerCertVerifier;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::{ClientConfig, ServerConfig};
use tickwell_model::{Error, Result};
use tokio_rustls::{TlsAcceptor, TlsConnector};

use trust::{Names, Trust};

const H2: &[u8] = b"h2";
const REREAD_AFTER: Duration = Duration::from_secs(1);
/// Five times the bundle of all public authorities.
const MAX_FILE_BYTES: u64 = 1 << 20;

pub struct Tls {
    paths: Paths,
    state: Mutex<State>,
}

struct Paths {
    cert: PathBuf,
    key: PathBuf,
    ca: Option<PathBuf>,
}

#[derive(PartialEq)]
struct Contents {
    cert: Vec<u8>,
    key: Vec<u8>,
    ca: Option<Vec<u8>>,
}

struct State {
    configs: Arc<Configs>,
    /// What was last found, whether or not it could be used.
    found: Result<Contents>,
    found_at: Instant,
}

struct Configs {
    http: TlsAcceptor,
    flight: TlsAcceptor,
    /// Only with an authority.
    peers: Option<TlsConnector>,
    /// Whether peers with the same files would accept this node.
    own_standing: Result<(), rustls::Error>,
}

impl Tls {
    /// Reads PEM files. With `ca`, peers are known by their certificates, and otherwise by their keys.
    pub fn load(cert: &Path, key: &Path, ca: Option<&Path>) -> Result<Arc<Self>> {
        let paths = Paths { cert: cert.to_owned(), key: key.to_owned(), ca: ca.map(Path::to_owned) };
        let contents = paths.read()?;
        let state = State { configs: paths.configure(&contents)?, found: Ok(contents), found_at: Instant::now() };
        Ok(Arc::new(Self { paths, state: Mutex::new(state) }))
    }

    pub fn http_acceptor(&self) -> TlsAcceptor {
        self.configs().http.clone()
    }

    pub fn flight_acceptor(&self) -> TlsAcceptor {
        self.configs().flight.clone()
    }

    /// `None` without an authority.
    pub(super) fn connector(&self) -> Option<TlsConnector> {
        self.configs().peers.clone()
    }

    /// A node of a cluster calls itself too, so one that fails this could never work.
    pub(super) fn check_trusts_itself(&self) -> Result<()> {
        let Some(ca) = &self.paths.ca else { return Ok(()) };
        self.configs().own_standing.clone().map_err(|error| {
            let (cert, ca) = (self.paths.cert.display(), ca.display());
            Error::invalid(format!("nodes that trust {ca} would refuse the certificate in {cert}: {error}"))
        })
    }

    fn configs(&self) -> Arc<Configs> {
        let mut state = self.state.lock();
        if state.found_at.elapsed() >= REREAD_AFTER {
            let found = self.paths.read();
            if found != state.found {
                match found.as_ref().map_err(Error::clone).and_then(|contents| self.paths.configure(contents)) {
                    Ok(configs) => {
                        tracing::info!("the TLS files changed; new connections use them");
                        state.configs = configs;
                    }
                    Err(error) => tracing::warn!("the TLS files changed, but the earlier ones stay in use: {error}"),
                }
            }
            (state.found, state.found_at) = (found, Instant::now());
        }
        Arc::clone(&state.configs)
    }
}

impl Paths {
    fn read(&self) -> Result<Contents> {
        let ca = self.ca.as_deref().map(|ca| read(ca, "--tls-ca")).transpose()?;
        Ok(Contents { cert: read(&self.cert, "--tls-cert")?, key: read(&self.key, "--tls-key")?, ca })
    }

    fn configure(&self, contents: &Contents) -> Result<Arc<Configs>> {
        let chain = certificates(&contents.cert, &self.cert, "--tls-cert")?;
        // The parser's own error may quote the key.
        let key = PrivateKeyDer::from_pem_slice(&contents.key)
            .map_err(|_| unusable("--tls-key", &self.key, "it holds no PEM private key without a passphrase"))?;
        let authority = self.ca.as_deref().zip(contents.ca.as_deref());
        let trust = authority.map(|(path, pem)| trust_in(pem, path, Names::Ignored)).transpose()?;
        let own_standing =
            trust.as_ref().map_or(Ok(()), |trust| trust.check_chain(&chain[0], &chain[1..], UnixTime::now()));
        let server = ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, key))
            .map_err(|error| unusable("--tls-key", &self.key, format!("it is not the key of --tls-cert ({error})")))?;
        let acceptor = |protocols: &[&[u8]]| {
            let mut config = server.clone();
            config.alpn_protocols = protocols.iter().map(|protocol| protocol.to_vec()).collect();
            TlsAcceptor::from(Arc::new(config))
        };
        let (http, flight) = (acceptor(&[b"http/1.1", b"http/1.0"]), acceptor(&[H2]));
        let peers = trust.map(|trust| client(trust, H2)).transpose()?.map(|config| Arc::new(config).into());
        Ok(Arc::new(Configs { http, flight, peers, own_standing }))
    }
}

/// For a client of the HTTP port that trusts only the certificates in `ca`. Unlike a node, it checks a name:
/// `name`, or else the host that it connects to.
pub fn client_trusting(ca: &Path, name: Option<&str>) -> Result<ClientConfig> {
    let names = match name.map(|name| ServerName::try_from(name.to_owned())) {
        None => Names::Host,
        Some(Ok(name)) => Names::Given(name),
        Some(Err(_)) => return Err(Error::invalid("--tls-name must be a host name or an IP address, without a port")),
    };
    client(trust_in(&read(ca, "--tls-ca")?, ca, names)?, b"http/1.1")
}

fn client(trust: impl ServerCertVerifier + 'static, protocol: &[u8]) -> Result<ClientConfig> {
    let builder = ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
    let builder = builder.map_err(cannot_set_up)?;
    let mut config = builder.dangerous().with_custom_certificate_verifier(Arc::new(trust)).with_no_client_auth();
    config.alpn_protocols = vec![protocol.to_vec()];
    Ok(config)
}

fn cannot_set_up(error: rustls::Error) -> Error {
    Error::internal(format!("TLS cannot be set up: {error}"))
}

#[expect(deprecated, reason = "it lacks post-quantum key exchange, but is the one that the S3 client links already")]
fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

fn trust_in(pem: &[u8], path: &Path, names: Names) -> Result<Trust> {
    Trust::new(certificates(pem, path, "--tls-ca")?, names, provider().signature_verification_algorithms)
        .map_err(|error| unusable("--tls-ca", path, error))
}

/// At least one.
fn certificates(pem: &[u8], path: &Path, flag: &str) -> Result<Vec<CertificateDer<'static>>> {
    match CertificateDer::pem_slice_iter(pem).collect::<Result<Vec<_>, _>>() {
        Ok(certificates) if certificates.is_empty() => Err(unusable(flag, path, "it holds no PEM certificate")),
        Ok(certificates) => Ok(certificates),
        Err(_) => Err(unusable(flag, path, "its PEM text is damaged")),
    }
}

fn read(path: &Path, flag: &str) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let read = File::open(path).and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes));
    match read.map_err(|error| unusable(flag, path, error))? as u64 > MAX_FILE_BYTES {
        true => Err(unusable(flag, path, "it is over 1 MiB")),
        false => Ok(bytes),
    }
}

fn unusable(flag: &str, path: &Path, why: impl std::fmt::Display) -> Error {
    Error::invalid(format!("cannot use {flag} {}: {why}", path.display()))
}
