//! TLS for the public listener, with certificates that are replaced while it runs.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use serde::{Deserialize, Serialize};
use tokio_rustls::TlsAcceptor;
use waypost_runtime::text;

/// The `[tls]` settings. TLS is on when both files are named.
#[derive(Clone, Debug, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct TlsSettings {
    /// The certificate chain, in PEM.
    pub certificate: Option<PathBuf>,
    /// Its private key, in PEM.
    pub key: Option<PathBuf>,
    /// How often the files are read again.
    #[serde(with = "humantime_serde")]
    pub reload_interval: Duration,
}

impl Default for TlsSettings {
    fn default() -> Self {
        Self { certificate: None, key: None, reload_interval: Duration::from_secs(5) }
    }
}

impl TlsSettings {
    /// Reads the files, and says what is wrong with them.
    pub fn check(&self) -> io::Result<()> {
        Certificates::load(self).map(drop)
    }
}

#[derive(Debug)]
pub(crate) struct Certificates {
    certificate: PathBuf,
    key: PathBuf,
    reload_interval: Duration,
    current: Mutex<Arc<CertifiedKey>>,
}

impl Certificates {
    pub(crate) fn load(settings: &TlsSettings) -> io::Result<Option<Arc<Self>>> {
        let (certificate, key) = match (settings.certificate.clone(), settings.key.clone()) {
            (Some(certificate), Some(key)) => (certificate, key),
            (None, None) => return Ok(None),
            _ => return Err(io::Error::other("tls.certificate and tls.key must be set together")),
        };
        let current = Mutex::new(read_pair(&certificate, &key)?);
        Ok(Some(Arc::new(Self { certificate, key, reload_interval: settings.reload_interval, current })))
    }

    pub(crate) fn acceptor(self: Arc<Self>) -> io::Result<TlsAcceptor> {
        let builder = rustls::ServerConfig::builder_with_provider(provider().into());
        let builder = builder.with_safe_default_protocol_versions().map_err(io::Error::other)?;
        let mut config = builder.with_no_client_auth().with_cert_resolver(self);
        config.alpn_protocols = vec![b"http/1.1".to_vec()];
        Ok(Arc::new(config).into())
    }

    /// A pair that is half written or mismatched leaves the last good one in use.
    pub(crate) async fn reload_forever(self: Arc<Self>) -> io::Result<()> {
        let mut last_error = None;
        loop {
            tokio::time::sleep(self.reload_interval).await;
            let this = self.clone();
            match tokio::task::spawn_blocking(move || read_pair(&this.certificate, &this.key)).await? {
                Ok(pair) => {
                    last_error = None;
                    if std::mem::replace(&mut *self.current.lock(), pair.clone()).cert != pair.cert {
                        tracing::info!("loaded a new TLS certificate");
                    }
                }
                Err(error) => {
                    if last_error.replace(error.to_string()) != Some(error.to_string()) {
                        tracing::warn!(%error, "keeping the old TLS certificate");
                    }
                }
            }
        }
    }
}

impl ResolvesServerCert for Certificates {
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        Some(self.current.lock().clone())
    }
}

#[allow(deprecated, reason = "ring lacks post-quantum key exchange, but builds with a C compiler alone")]
pub(crate) fn provider() -> CryptoProvider {
    rustls::crypto::ring::default_provider()
}

pub(crate) fn read_certificates(path: &Path) -> io::Result<Vec<CertificateDer<'static>>> {
    let chain: Result<Vec<_>, _> =
        CertificateDer::pem_slice_iter(text::read(path, MAX_PEM_BYTES)?.as_bytes()).collect();
    let chain = chain.ok().filter(|chain| !chain.is_empty());
    chain.ok_or_else(|| io::Error::other(format!("{} holds no PEM certificate", path.display())))
}

fn read_pair(certificate: &Path, key: &Path) -> io::Result<Arc<CertifiedKey>> {
    let secret = PrivateKeyDer::from_pem_slice(text::read(key, MAX_PEM_BYTES)?.as_bytes());
    let secret =
        secret.map_err(|_| io::Error::other(format!("{} holds no PEM private key", key.display())))?;
    let pair = CertifiedKey::from_der(read_certificates(certificate)?, secret, &provider());
    pair.map(Arc::new).map_err(|error| {
        io::Error::other(format!("{} does not go with {}: {error}", key.display(), certificate.display()))
    })
}

const MAX_PEM_BYTES: u64 = 4 << 20;
