//! TLS between a MySQL client and the proxy. The server speaks first there, so the proxy must offer TLS before it knows
//! whether the client insists on it, and most clients take what is offered. To go on reading them, it has a certificate
//! of its own, as a MySQL server makes one for itself.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::Result;
use rustls::ServerConfig;
use rustls::pki_types::PrivatePkcs8KeyDer;
use tokio::net::TcpStream;
use tokio_rustls::TlsAcceptor;

use super::login::Link;

pub struct ClientTls {
    acceptor: TlsAcceptor,
    was_refused: AtomicBool,
}

impl ClientTls {
    /// The key is made for this run, and is never written down.
    pub fn new() -> Result<Self> {
        let made = rcgen::generate_simple_self_signed(["localhost".to_owned(), "127.0.0.1".to_owned()])?;
        let key = PrivatePkcs8KeyDer::from(made.signing_key.serialize_der());
        #[allow(deprecated, reason = "the other provider needs CMake to build, and the drivers use this one")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let config = ServerConfig::builder_with_provider(provider).with_safe_default_protocol_versions()?;
        let config = config.with_no_client_auth().with_single_cert(vec![made.cert.der().clone()], key.into())?;
        Ok(Self { acceptor: Arc::new(config).into(), was_refused: AtomicBool::new(false) })
    }

    pub async fn accept(&self, client: TcpStream) -> Result<Link> {
        Ok(Box::pin(self.acceptor.accept(client).await?))
    }

    /// A client asked for TLS and left without logging in, as one does that wants the clone's own certificate.
    pub fn note_refusal(&self) {
        self.was_refused.store(true, Ordering::Relaxed);
    }

    pub fn was_refused(&self) -> bool {
        self.was_refused.load(Ordering::Relaxed)
    }
}
