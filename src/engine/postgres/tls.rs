//! Checks a server's certificate as libpq does for each `sslmode`.

use std::sync::Arc;

use anyhow::{Context, Result};
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_postgres::tls::{MakeTlsConnect, TlsConnect};
use tokio_postgres_rustls::MakeRustlsConnect;

use crate::engine::{Endpoint, Tls, TlsMode};

/// Starts TLS on a connection whose server has agreed to it. MySQL's modes mean the same as libpq's.
pub async fn secure(stream: TcpStream, endpoint: &Endpoint) -> Result<impl AsyncRead + AsyncWrite + Send + use<>> {
    let handshake = MakeTlsConnect::<TcpStream>::make_tls_connect(&mut connector(&endpoint.tls)?, &endpoint.host)?;
    handshake.connect(stream).await.context("the TLS handshake failed")
}

pub fn connector(tls: &Tls) -> Result<MakeRustlsConnect> {
    let trusted = match &tls.authority {
        _ if tls.mode < TlsMode::CheckIssuer => Vec::new(),
        Some(file) => CertificateDer::pem_file_iter(file)
            .and_then(Iterator::collect)
            .with_context(|| format!("cannot read the CA file {}", file.display()))?,
        None => rustls_native_certs::load_native_certs().certs,
    };
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(trusted.iter().cloned());
    #[allow(deprecated, reason = "the other provider needs CMake to build, and the other drivers use this one")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let verifier = Verifier { mode: tls.mode, trusted, roots, algorithms: provider.signature_verification_algorithms };
    let config = ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions()?;
    Ok(MakeRustlsConnect::new(
        config.dangerous().with_custom_certificate_verifier(Arc::new(verifier)).with_no_client_auth(),
    ))
}

#[derive(Debug)]
struct Verifier {
    mode: TlsMode,
    trusted: Vec<CertificateDer<'static>>,
    roots: RootCertStore,
    algorithms: WebPkiSupportedAlgorithms,
}

impl Verifier {
    /// Where the certificate is not checked, a signature by its key proves nothing, and it may be of a kind too old to
    /// parse.
    fn signed(
        &self,
        check: impl FnOnce() -> Result<HandshakeSignatureValid, Error>,
    ) -> Result<HandshakeSignatureValid, Error> {
        if self.mode < TlsMode::CheckIssuer { Ok(HandshakeSignatureValid::assertion()) } else { check() }
    }
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer,
        chain: &[CertificateDer],
        name: &ServerName,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        if self.mode >= TlsMode::CheckIssuer {
            let parsed = ParsedCertificate::try_from(certificate)?;
            // A self-signed certificate may be its own CA file.
            if !self.trusted.iter().any(|trusted| trusted.as_ref() == certificate.as_ref()) {
                verify_server_cert_signed_by_trust_anchor(&parsed, &self.roots, chain, now, self.algorithms.all)?;
            }
            match verify_server_name(&parsed, name) {
                Err(Error::InvalidCertificate(CertificateError::NotValidForNameContext { presented, .. }))
                    if presented.is_empty()
                        && common_name(certificate)
                            .is_some_and(|common| common.eq_ignore_ascii_case(&name.to_str())) => {}
                Err(error) if self.mode == TlsMode::CheckIssuerAndName => return Err(error),
                _ => {}
            }
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.signed(|| verify_tls12_signature(message, certificate, signature, &self.algorithms))
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.signed(|| verify_tls13_signature(message, certificate, signature, &self.algorithms))
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

/// libpq falls back on it for a certificate that lists no names.
fn common_name(certificate: &[u8]) -> Option<String> {
    use x509_cert::der::Decode;
    let subject = x509_cert::Certificate::from_der(certificate).ok()?.tbs_certificate.subject;
    let attribute =
        subject.0.iter().flat_map(|part| part.0.iter()).find(|attribute| attribute.oid.to_string() == "2.5.4.3")?;
    String::from_utf8(attribute.value.value().to_vec()).ok()
}
