//! Mutual TLS.

use std::io::{self, Write as _};
use std::path::Path;
use std::sync::Arc;
use std::{fmt, fs};

use cods_core::{Error, Result};
use rcgen::{
    BasicConstraints, CertificateParams, CertifiedIssuer, DnType, ExtendedKeyUsagePurpose, IsCa, KeyPair,
};
use tokio::net::TcpStream;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use tokio_rustls::rustls::server::WebPkiClientVerifier;
use tokio_rustls::rustls::{self, ClientConfig, RootCertStore, ServerConfig, crypto};
use tokio_rustls::{TlsAcceptor, TlsConnector};

use super::socket::Socket;

/// The name in generated certificates. It is no host's, so members can have any address.
const MEMBER_NAME: &str = "member.cods.invalid";

/// What a node proves its membership with, and checks its peers against.
///
/// ```
/// use cods::net::{Credentials, Tcp};
///
/// # #[tokio::main] async fn main() -> cods::Result<()> {
/// # let path = std::env::temp_dir().join(format!("cods-doc-{}.pem", std::process::id()));
/// Credentials::generate(&path)?; // once; then copy the file to every member
/// let tcp = Tcp::listen("127.0.0.1:0").await?.tls(Credentials::load(&path)?);
/// # std::fs::remove_file(path).unwrap(); Ok(()) }
/// ```
#[derive(Clone)]
pub struct Credentials {
    acceptor: TlsAcceptor,
    connector: TlsConnector,
    /// The name that peers' certificates must have, if it is not the dialled host.
    peer_name: Option<ServerName<'static>>,
}

fn unusable(what: impl fmt::Display, cause: impl fmt::Display) -> Error {
    Error::invalid(format!("{what}: {cause}"))
}

impl Credentials {
    /// Creates a group's credentials in a new file that only its owner can read. Whoever has the
    /// file is a member. It does not expire.
    ///
    /// # Errors
    ///
    /// If the file exists or cannot be written.
    pub fn generate(path: impl AsRef<Path>) -> Result<Self> {
        let (path, pem) =
            (path.as_ref(), generate_pem().map_err(|cause| unusable("cannot generate credentials", cause))?);
        let mut options = fs::File::options();
        #[cfg(unix)]
        std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
        let written = options
            .write(true)
            .create_new(true)
            .open(path)
            .and_then(|mut file| file.write_all(pem.as_bytes()).and_then(|()| file.sync_all()));
        written.map_err(|cause| unusable(format_args!("cannot create {}", path.display()), cause))?;
        Self::load(path)
    }

    /// Reads a file that [`generate`](Self::generate) made.
    ///
    /// # Errors
    ///
    /// If the file cannot be read, or is not such a file.
    pub fn load(path: impl AsRef<Path>) -> Result<Self> {
        let what = format!("cannot use the credentials in {}", path.as_ref().display());
        let pem = fs::read(path).map_err(|cause| unusable(&what, cause))?;
        let credentials = certificates(&pem).and_then(|mut chain| {
            let authorities = chain.split_off(1);
            Self::new(authorities, chain, &pem)
        });
        credentials.map_err(|cause| unusable(what, cause))?.peer_name(MEMBER_NAME)
    }

    /// Uses your own certificate authority. All three are PEM; `chain` starts with this node's
    /// certificate, which must be good for both client and server authentication.
    ///
    /// Anyone with a certificate from these authorities is a member, so give each group its own. A
    /// peer's certificate must name the host that is dialled, or the [`peer_name`](Self::peer_name).
    ///
    /// # Errors
    ///
    /// If one cannot be read, or the key is not the certificate's.
    pub fn from_pem(authorities: &[u8], chain: &[u8], key: &[u8]) -> Result<Self> {
        let read = |what, pem| certificates(pem).map_err(|cause| unusable(what, cause));
        Self::new(read("cannot use the authorities", authorities)?, read("cannot use the chain", chain)?, key)
            .map_err(|cause| unusable("cannot use the credentials", cause))
    }

    /// Requires this name in every peer's certificate, in place of the dialled host's.
    ///
    /// # Errors
    ///
    /// If it is neither a DNS name nor an IP address.
    pub fn peer_name(self, name: &str) -> Result<Self> {
        let peer_name = ServerName::try_from(name.to_owned())
            .map_err(|cause| unusable(format_args!("`{name}`"), cause))?;
        Ok(Self { peer_name: Some(peer_name), ..self })
    }

    fn new(
        authorities: Vec<CertificateDer<'static>>,
        chain: Vec<CertificateDer<'static>>,
        key: &[u8],
    ) -> Result<Self, Box<dyn std::error::Error>> {
        // The parser's own message could quote a line of the key.
        let key = PrivateKeyDer::from_pem_slice(unmarked(key))
            .map_err(|_| "there is no readable PEM private key")?;
        let mut roots = RootCertStore::empty();
        authorities.into_iter().try_for_each(|authority| roots.add(authority))?;
        // It lacks post-quantum key exchange, but the provider that has it needs CMake to build.
        #[allow(deprecated)]
        let (roots, provider) = (Arc::new(roots), Arc::new(crypto::ring::default_provider()));
        let verifier =
            WebPkiClientVerifier::builder_with_provider(roots.clone(), provider.clone()).build()?;
        let server =
            ServerConfig::builder_with_provider(provider.clone()).with_safe_default_protocol_versions()?;
        let server =
            server.with_client_cert_verifier(verifier).with_single_cert(chain.clone(), key.clone_key())?;
        let client = ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions()?;
        let client = client.with_root_certificates(roots).with_client_auth_cert(chain, key)?;
        Ok(Self { acceptor: Arc::new(server).into(), connector: Arc::new(client).into(), peer_name: None })
    }

    pub(super) async fn secure(
        &self,
        socket: TcpStream,
        dialled_host: Option<&str>,
    ) -> io::Result<Box<dyn Socket>> {
        let Some(host) = dialled_host else { return Ok(Box::new(self.acceptor.accept(socket).await?)) };
        let name = self
            .peer_name
            .clone()
            .map_or_else(|| ServerName::try_from(host.to_owned()).map_err(io::Error::other), Ok)?;
        Ok(Box::new(self.connector.connect(name, socket).await?))
    }
}

/// What a failed handshake says about the two ends' settings.
pub(super) fn meaning(cause: &io::Error) -> Option<&'static str> {
    match cause.get_ref()?.downcast_ref()? {
        rustls::Error::InvalidMessage(_) => Some("this end uses TLS, and the other does not"),
        rustls::Error::InvalidCertificate(_) => Some("its certificate does not fit this node's credentials"),
        rustls::Error::AlertReceived(_) => Some("it does not accept this node's credentials"),
        _ => None,
    }
}

/// Without the byte-order mark that some editors add.
fn unmarked(pem: &[u8]) -> &[u8] {
    pem.strip_prefix("\u{feff}".as_bytes()).unwrap_or(pem)
}

fn certificates(pem: &[u8]) -> Result<Vec<CertificateDer<'static>>, Box<dyn std::error::Error>> {
    let found: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(unmarked(pem)).collect();
    Ok(found.ok().filter(|found| !found.is_empty()).ok_or("there is no readable PEM certificate in UTF-8")?)
}

/// The member's certificate, the authority's, and the member's key. The authority's key is dropped,
/// so no other certificate can ever be made.
fn generate_pem() -> Result<String, rcgen::Error> {
    let mut authority = CertificateParams::default();
    authority.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    authority.distinguished_name.push(DnType::CommonName, "CODS group");
    let authority = CertifiedIssuer::self_signed(authority, KeyPair::generate()?)?;
    let (mut member, key) = (CertificateParams::new([MEMBER_NAME.into()])?, KeyPair::generate()?);
    member.extended_key_usages =
        vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
    Ok(member.signed_by(&key, &authority)?.pem() + &authority.pem() + &key.serialize_pem())
}

impl fmt::Debug for Credentials {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Credentials").finish_non_exhaustive()
    }
}
