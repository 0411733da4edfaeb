//! Connecting to WebSocket servers.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::path::Path;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytestring::ByteString;
use futures::future::{BoxFuture, ready};
use futures::{SinkExt, StreamExt, stream};
use rustls::pki_types::ServerName;
use rustls::{ClientConfig, RootCertStore};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpSocket, TcpStream};
use tokio_rustls::TlsConnector;
use tokio_tungstenite::tungstenite::client::IntoClientRequest;
use tokio_tungstenite::tungstenite::handshake::client::Request;
use tokio_tungstenite::tungstenite::http::{HeaderName, HeaderValue};
use tokio_tungstenite::tungstenite::protocol::WebSocketConfig;
use tokio_tungstenite::tungstenite::{Error, Message as Frame};
use waypost_runtime::{Bytes, Close, Dial, Message, WireReceiver, WireSender};

/// Dials `ws://` and `wss://` URLs. TLS trusts the system's authorities, or those in `SSL_CERT_FILE`.
#[derive(Clone)]
pub struct Dialer {
    timeout: Duration,
    headers: Vec<(String, String)>,
    source: Option<IpAddr>,
    tls: Arc<OnceLock<TlsConnector>>,
}

impl Default for Dialer {
    fn default() -> Self {
        Self { timeout: Duration::from_secs(10), headers: Vec::new(), source: None, tls: Arc::default() }
    }
}

impl Dialer {
    /// Limits the time to connect; the default is 10 s.
    pub fn with_timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    /// Adds a header to every request.
    pub fn with_header(mut self, name: &str, value: &str) -> Self {
        self.headers.push((name.to_owned(), value.to_owned()));
        self
    }

    /// Connects from this local address.
    pub fn with_source(self, source: IpAddr) -> Self {
        Self { source: Some(source), ..self }
    }

    /// Trusts only the authorities in this PEM file.
    pub fn with_authorities(self, pem: &Path) -> io::Result<Self> {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(crate::tls::read_certificates(pem)?);
        Ok(Self { tls: Arc::new(connector(roots).into()), ..self })
    }

    async fn connect(self, url: &str) -> io::Result<(WireSender, WireReceiver)> {
        let invalid = |what: &str| io::Error::new(io::ErrorKind::InvalidInput, what.to_owned());
        let not_a_url = || invalid("not a ws:// or wss:// URL");
        let mut request = url.into_client_request().map_err(|_| not_a_url())?;
        for (name, value) in &self.headers {
            let header = HeaderName::try_from(name).ok().zip(HeaderValue::try_from(value).ok());
            let (name, value) = header.ok_or_else(|| invalid("a header is not valid in HTTP"))?;
            request.headers_mut().append(name, value);
        }
        let uri = request.uri();
        let (is_tls, default_port) = match uri.scheme_str() {
            Some("ws") => (false, 80),
            Some("wss") => (true, 443),
            _ => return Err(not_a_url()),
        };
        let host = uri.host().ok_or_else(not_a_url)?.trim_matches(['[', ']']).to_owned();
        let stream = self.open(&host, uri.port_u16().unwrap_or(default_port)).await?;
        if !is_tls {
            return upgrade(request, stream).await;
        }
        let tls = self.tls.get_or_init(|| {
            let mut roots = RootCertStore::empty();
            roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
            connector(roots)
        });
        upgrade(request, tls.connect(ServerName::try_from(host).map_err(|_| not_a_url())?, stream).await?)
            .await
    }

    async fn open(&self, host: &str, port: u16) -> io::Result<TcpStream> {
        let mut failure = io::Error::new(io::ErrorKind::NotFound, "the host has no address to connect to");
        for address in tokio::net::lookup_host((host, port)).await? {
            let socket = if address.is_ipv4() { TcpSocket::new_v4()? } else { TcpSocket::new_v6()? };
            socket.set_nodelay(true)?;
            match self.source {
                Some(source) if source.is_ipv4() != address.is_ipv4() => continue,
                Some(source) => socket.bind(SocketAddr::new(source, 0))?,
                None => {}
            }
            match socket.connect(address).await {
                Ok(stream) => return Ok(stream),
                Err(error) => failure = error,
            }
        }
        Err(failure)
    }
}

impl Dial for Dialer {
    fn dial(&self, url: &str) -> BoxFuture<'static, io::Result<(WireSender, WireReceiver)>> {
        let (dialer, url) = (self.clone(), url.to_owned());
        Box::pin(async move {
            let outcome = tokio::time::timeout(dialer.timeout, dialer.connect(&url)).await;
            outcome.unwrap_or_else(|_| Err(io::ErrorKind::TimedOut.into())).map_err(|error| {
                // The query may hold a token.
                let place = waypost_runtime::text::printable(url.split('?').next().unwrap_or_default());
                io::Error::new(error.kind(), format!("cannot connect to {place}: {error}"))
            })
        })
    }
}

fn connector(roots: RootCertStore) -> TlsConnector {
    let builder = ClientConfig::builder_with_provider(crate::tls::provider().into());
    let builder = builder.with_safe_default_protocol_versions().expect("ring supports the default versions");
    Arc::new(builder.with_root_certificates(roots).with_no_client_auth()).into()
}

async fn upgrade<S: AsyncRead + AsyncWrite + Send + Unpin + 'static>(
    request: Request,
    stream: S,
) -> io::Result<(WireSender, WireReceiver)> {
    // The default of 128 KiB is allocated for each connection and zeroed for each read.
    let config =
        WebSocketConfig::default().read_buffer_size(8 * 1024).max_message_size(Some(MAX_MESSAGE_BYTES));
    let (socket, _) =
        tokio_tungstenite::client_async_with_config(request, stream, Some(config)).await.map_err(to_io)?;
    let (sink, source) = socket.split();
    let sender = sink.sink_map_err(to_io).with(|message| {
        ready(match message {
            Message::Text(text) => text.into_bytes().try_into().map(Frame::Text).map_err(io::Error::other),
            Message::Binary(bytes) => Ok(Frame::Binary(bytes)),
        })
    });
    let receiver = stream::unfold(Some(source), |source| async move {
        let mut source = source?;
        let close = loop {
            let message = match source.next().await {
                Some(Ok(Frame::Text(text))) => {
                    ByteString::try_from(Bytes::from(text)).map(Message::Text).ok()
                }
                Some(Ok(Frame::Binary(bytes))) => Some(Message::Binary(bytes)),
                Some(Ok(Frame::Close(Some(frame)))) => {
                    break Close::received(frame.code.into(), frame.reason.to_string());
                }
                Some(Ok(Frame::Close(None))) => break Close::new(Close::NORMAL, ""),
                Some(Ok(_)) => None,
                Some(Err(error)) => break Close::received(Close::DROPPED, error.to_string()),
                None => break Close::new(Close::DROPPED, "the connection was lost"),
            };
            if let Some(message) = message {
                return Some((Ok(message), Some(source)));
            }
        };
        Some((Err(close), None))
    });
    Ok((Box::pin(sender), receiver.fuse().boxed()))
}

fn to_io(error: Error) -> io::Error {
    match error {
        Error::Io(error) => error,
        Error::Http(response) => io::Error::other(format!("the server answered {}", response.status())),
        other => io::Error::other(other),
    }
}

const MAX_MESSAGE_BYTES: usize = 16 << 20;
