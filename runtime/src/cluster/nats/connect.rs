//! Connects to NATS, and refuses servers that cannot keep the cluster's promises.

use std::fmt::Display;
use std::path::Path;
use std::sync::LazyLock;
use std::time::Duration;

use async_nats::{Client, ConnectErrorKind, ConnectOptions, ServerInfo};
use futures::future::join_all;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, RootCertStore};
use serde_json::Value;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::{ClusterError, ClusterSettings, NatsUrl};
use crate::text::{self, printable};

/// 2.9 lets several racing appends win on three replicas, and 2.14 is ten times too slow when it syncs.
const MIN_VERSION: [u32; 3] = [2, 15, 1];

pub(super) async fn connect(settings: &ClusterSettings) -> Result<Client, ClusterError> {
    if settings.nats.is_empty() {
        return Err(ClusterError::Unreachable(
            "no NATS server is named; pass --nats URL,URL or set cluster.nats".into(),
        ));
    }
    let client = dial(settings, &settings.nats).await?;
    check_server(&client.server_info())?;

    // A server that is down now is checked when the node comes to use it.
    let discovered = client.server_info().connect_urls.into_iter().filter_map(|url| url.parse().ok());
    let others =
        settings.nats.iter().cloned().chain(discovered).map(async |url| match dial(settings, &[url]).await {
            Ok(client) => check_server(&client.server_info()),
            Err(_) => Ok(()),
        });
    join_all(others).await.into_iter().collect::<Result<(), _>>()?;
    join_all(settings.monitors.iter().map(|monitor| check_monitor(monitor)))
        .await
        .into_iter()
        .collect::<Result<(), _>>()?;
    Ok(client)
}

pub(super) fn check_server(server: &ServerInfo) -> Result<(), ClusterError> {
    let (name, version) = (printable(&server.server_name), printable(&server.version));
    let numbers: Vec<u32> = version.split(['.', '-']).map_while(|number| number.parse().ok()).collect();
    let problem = if numbers[..] < MIN_VERSION[..] {
        format!(
            "is version {version}, and Waypost needs 2.15.1 or later to keep one writer per room; upgrade it"
        )
    } else if server.max_payload < 1_000_000 {
        format!("has max_payload {}; set `max_payload: 1MB`", server.max_payload)
    } else {
        return Ok(());
    };
    Err(ClusterError::Unsafe(format!("the NATS server {name} {problem}")))
}

async fn dial(settings: &ClusterSettings, urls: &[NatsUrl]) -> Result<Client, ClusterError> {
    // The default of a minute would take minutes to notice a server that has gone silent.
    let mut options = ConnectOptions::new().name("waypost").ping_interval(Duration::from_secs(1));
    options = options.connection_timeout(Duration::from_secs(2)).reconnect_delay_callback(|attempts| {
        Duration::from_millis(50 * attempts.saturating_sub(1).min(10) as u64)
    });

    let decode = |text: &str| percent_encoding::percent_decode_str(text).decode_utf8_lossy().into_owned();
    let in_url = settings
        .nats
        .iter()
        .find_map(|NatsUrl(url)| Some((decode(url.username()?), url.password().map(decode))));
    let named = settings
        .user
        .clone()
        .map(|user| (user, Some(settings.password.as_ref().map_or("", |secret| secret.expose()).to_owned())));
    options = match (named.or(in_url), &settings.token) {
        (_, Some(token)) => options.token(token.expose().to_owned()),
        (Some((user, Some(password))), None) => options.user_and_password(user, password),
        (Some((token, None)), None) => options.token(token),
        (None, None) => options,
    };
    if let Some(path) = &settings.credentials {
        let invalid =
            |_| ClusterError::Unreachable(format!("{} is not a NATS credentials file", path.display()));
        options = options.credentials(&text::read(path, 1 << 20)?).map_err(invalid)?;
    }
    let requires_tls = settings.tls_authorities.is_some()
        || settings.tls_certificate.is_some()
        || settings.nats.iter().any(|NatsUrl(url)| url.tls_required());
    options = options.tls_client_config(tls_config(settings)?);
    options = if requires_tls { options.require_tls(true) } else { options.tls_optional() };

    options.connect(urls.iter().map(|NatsUrl(url)| url.clone()).collect::<Vec<_>>()).await.map_err(|error| {
        let advice = match error.kind() {
            ConnectErrorKind::Authentication | ConnectErrorKind::AuthorizationViolation => {
                "check cluster.user and password, token or credentials"
            }
            ConnectErrorKind::Tls => "check cluster.tls_authorities and the server's certificate",
            _ => "check --nats, that the servers are running, and cluster.tls_authorities if they use TLS",
        };
        let urls = urls.iter().map(NatsUrl::to_string).collect::<Vec<_>>().join(", ");
        ClusterError::Unreachable(format!("cannot connect to NATS at {urls}: {error}; {advice}"))
    })
}

/// async-nats would build its own, and panic in a program that compiles in both of rustls's providers.
fn tls_config(settings: &ClusterSettings) -> Result<ClientConfig, ClusterError> {
    let unusable = |path: &Path, error: &dyn Display| {
        ClusterError::Unreachable(format!("cannot use {}: {error}", path.display()))
    };
    let certificates = |path: &Path| {
        let pem = text::read(path, 1 << 20)?;
        let chain: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(pem.as_bytes()).collect();
        chain
            .ok()
            .filter(|chain| !chain.is_empty())
            .ok_or_else(|| unusable(path, &"it holds no PEM certificate"))
    };
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(match &settings.tls_authorities {
        Some(path) => certificates(path)?,
        None => SYSTEM_ROOTS.clone(),
    });
    #[allow(deprecated, reason = "ring lacks post-quantum algorithms, but builds with a C compiler alone")]
    let builder = ClientConfig::builder_with_provider(rustls::crypto::ring::default_provider().into())
        .with_safe_default_protocol_versions()
        .expect("ring supports the default versions")
        .with_root_certificates(roots);
    match (&settings.tls_certificate, &settings.tls_key) {
        (Some(certificate), Some(key)) => {
            let pem = text::read(key, 1 << 20)?;
            let secret = PrivateKeyDer::from_pem_slice(pem.as_bytes())
                .map_err(|_| unusable(key, &"it holds no PEM key"))?;
            builder
                .with_client_auth_cert(certificates(certificate)?, secret)
                .map_err(|error| unusable(key, &error))
        }
        (None, None) => Ok(builder.with_no_client_auth()),
        _ => Err(ClusterError::Unreachable(
            "cluster.tls_certificate and cluster.tls_key must be set together".into(),
        )),
    }
}

static SYSTEM_ROOTS: LazyLock<Vec<CertificateDer<'static>>> =
    LazyLock::new(|| rustls_native_certs::load_native_certs().certs);

/// A server that is down passes with a warning, so that nodes can start while one is.
async fn check_monitor(monitor: &str) -> Result<(), ClusterError> {
    let address = monitor.trim_start_matches("http://").trim_end_matches('/');
    let fetch = async {
        let mut stream = TcpStream::connect(address).await.ok()?;
        stream.write_all(b"GET /varz HTTP/1.0\r\n\r\n").await.ok()?;
        let mut response = String::new();
        stream.take(1 << 20).read_to_string(&mut response).await.ok()?;
        serde_json::from_str::<Value>(response.split_once("\r\n\r\n")?.1).ok()
    };
    let Ok(Some(server)) = tokio::time::timeout(Duration::from_secs(3), fetch).await else {
        tracing::warn!(
            monitor,
            "a NATS monitoring port does not answer, so that server's settings are unchecked"
        );
        return Ok(());
    };
    let silence = server["ping_interval"]
        .as_u64()
        .unwrap_or(u64::MAX)
        .saturating_mul(server["ping_max"].as_u64().unwrap_or(1));
    let problem = if server["jetstream"]["config"]["sync_always"] != true {
        "acknowledges writes before they are on disk; set `sync_interval: always` in its jetstream block"
    } else if Duration::from_nanos(silence) > Duration::from_secs(10) {
        "is slow to notice dead clients; set `ping_interval: \"2s\"` and `ping_max: 2`"
    } else {
        return Ok(());
    };
    Err(ClusterError::Unsafe(format!(
        "the NATS server {} {problem}",
        printable(server["server_name"].as_str().unwrap_or(monitor))
    )))
}
