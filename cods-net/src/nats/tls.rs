//! TLS to the servers. It names its cryptography, since rustls panics if it has to choose between
//! two, and reads its files at every handshake, since they are renewed while a node runs.

use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use async_nats::rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use async_nats::rustls::client::{ResolvesClientCert, WebPkiServerVerifier};
use async_nats::rustls::crypto::{self, CryptoProvider};
use async_nats::rustls::pki_types::pem::PemObject;
use async_nats::rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use async_nats::rustls::sign::CertifiedKey;
use async_nats::rustls::{self, ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme};
use cods_core::{Error, Result};

#[derive(Debug)]
struct Files {
    provider: Arc<CryptoProvider>,
    /// Without it, the system's.
    authorities: Option<PathBuf>,
    identity: Option<(PathBuf, PathBuf)>,
}

/// Fails if a file cannot be used now.
pub(super) fn config(
    authorities: Option<PathBuf>,
    identity: Option<(PathBuf, PathBuf)>,
) -> Result<ClientConfig> {
    // It lacks post-quantum key exchange, but the provider that has it needs CMake to build.
    #[allow(deprecated)]
    let provider = Arc::new(crypto::ring::default_provider());
    let files = Arc::new(Files { provider: provider.clone(), authorities, identity });
    files.authorities.is_some().then(|| files.verifier()).transpose()?;
    files.identity().transpose()?;
    let builder = ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions();
    let builder = builder.map_err(|cause| Error::invalid(format!("cannot set TLS up: {cause}")))?;
    Ok(builder.dangerous().with_custom_certificate_verifier(files.clone()).with_client_cert_resolver(files))
}

fn unusable(path: &Path, cause: impl Display) -> Error {
    Error::invalid(format!("cannot use {} for TLS: {cause}", path.display()))
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let read = CertificateDer::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<_>, _>>);
    match read.map_err(|cause| unusable(path, cause))? {
        none if none.is_empty() => Err(unusable(path, "it holds no PEM certificate")),
        certificates => Ok(certificates),
    }
}

impl Files {
    fn verifier(&self) -> Result<Arc<WebPkiServerVerifier>> {
        let mut roots = RootCertStore::empty();
        match &self.authorities {
            Some(path) => certificates(path)?
                .into_iter()
                .try_for_each(|authority| roots.add(authority).map_err(|cause| unusable(path, cause)))?,
            None => drop(roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs)),
        }
        let built = WebPkiServerVerifier::builder_with_provider(roots.into(), self.provider.clone()).build();
        built.map_err(|cause| Error::invalid(format!("this system trusts no TLS authority: {cause}")))
    }

    fn identity(&self) -> Option<Result<CertifiedKey>> {
        self.identity.as_ref().map(|(certificate, path)| {
            let key = PrivateKeyDer::from_pem_file(path).map_err(|cause| unusable(path, cause))?;
            CertifiedKey::from_der(certificates(certificate)?, key, &self.provider)
                .map_err(|cause| unusable(path, cause))
        })
    }
}

impl ResolvesClientCert for Files {
    fn resolve(&self, _: &[&[u8]], _: &[SignatureScheme]) -> Option<Arc<CertifiedKey>> {
        self.identity()?.inspect_err(|error| tracing::warn!("{error}")).ok().map(Arc::new)
    }

    fn has_certs(&self) -> bool {
        self.identity.is_some()
    }
}

/// Every check is rustls's own.
impl ServerCertVerifier for Files {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        let verifier = self.verifier().map_err(|error| rustls::Error::General(error.to_string()))?;
        verifier.verify_server_cert(certificate, chain, name, ocsp, now)
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        crypto::verify_tls12_signature(
            message,
            certificate,
            signature,
            &self.provider.signature_verification_algorithms,
        )
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        crypto::verify_tls13_signature(
            message,
            certificate,
            signature,
            &self.provider.signature_verification_algorithms,
        )
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.provider.signature_verification_algorithms.supported_schemes()
    }
}
