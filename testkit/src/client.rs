//! Clients that share no code with the server.

use futures::{SinkExt, StreamExt};
use serde_json::Value;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio_tungstenite::tungstenite::Message;
use tokio_tungstenite::tungstenite::client::IntoClientRequest;
use tokio_tungstenite::tungstenite::protocol::WebSocketConfig;
use tokio_tungstenite::{MaybeTlsStream, WebSocketStream};

use crate::soon;

/// A WebSocket client for text messages.
pub struct Client(pub WebSocketStream<MaybeTlsStream<TcpStream>>);

impl Client {
    /// Connects to a `ws://` URL.
    pub async fn connect(url: &str) -> Self {
        Self::connect_with(url, &[]).await.unwrap()
    }

    /// Connects with further headers.
    pub async fn connect_with(url: &str, headers: &[(&'static str, &str)]) -> Result<Self, String> {
        let mut request = url.into_client_request().unwrap();
        for (name, value) in headers {
            request.headers_mut().append(*name, value.parse().unwrap());
        }
        let config = Some(WebSocketConfig::default().read_buffer_size(4096));
        let connected =
            soon("a connection", tokio_tungstenite::connect_async_with_config(request, config, true)).await;
        connected.map(|(socket, _)| Self(socket)).map_err(|error| error.to_string())
    }

    /// Sends a text message.
    pub async fn send(&mut self, text: impl ToString) {
        assert!(self.try_send(text).await, "the connection has ended");
    }

    /// Sends a text message, unless the connection has ended.
    pub async fn try_send(&mut self, text: impl ToString) -> bool {
        self.0.send(Message::text(text.to_string())).await.is_ok()
    }

    /// The next text message, or the close code (1006 if there was none). It has no time limit.
    pub async fn next(&mut self) -> Result<String, u16> {
        loop {
            match self.0.next().await {
                Some(Ok(Message::Text(text))) => return Ok(text.to_string()),
                Some(Ok(Message::Close(frame))) => return Err(frame.map_or(1005, |frame| frame.code.into())),
                Some(Ok(_)) => {}
                Some(Err(_)) | None => return Err(1006),
            }
        }
    }

    /// The next text message, which must come.
    pub async fn text(&mut self) -> String {
        soon("a message", self.next()).await.unwrap_or_else(|code| panic!("closed with {code}"))
    }

    /// The next message, which must be JSON of this `type`.
    pub async fn expect(&mut self, kind: &str) -> Value {
        let message: Value = serde_json::from_str(&self.text().await).unwrap();
        assert_eq!(message["type"], kind, "{message}");
        message
    }

    /// Reads to the end, and returns the messages and the close code.
    pub async fn rest(&mut self) -> (Vec<String>, u16) {
        let mut messages = Vec::new();
        loop {
            match soon("the connection to close", self.next()).await {
                Ok(message) => messages.push(message),
                Err(code) => return (messages, code),
            }
        }
    }
}

/// A masked client frame whose first byte is `first`, valid or not.
pub fn frame(first: u8, payload: &[u8]) -> Vec<u8> {
    const MASK: [u8; 4] = [0x11, 0xa2, 0x33, 0xc4];
    let length = match payload.len() {
        short @ ..126 => vec![0x80 | short as u8],
        medium @ ..65536 => [&[0xfe][..], &(medium as u16).to_be_bytes()].concat(),
        long => [&[0xff][..], &(long as u64).to_be_bytes()].concat(),
    };
    let masked: Vec<u8> = payload.iter().zip(MASK.iter().cycle()).map(|(byte, mask)| byte ^ mask).collect();
    [&[first][..], &length, &MASK, &masked].concat()
}

/// Makes one HTTP/1.0 request, such as `GET /`, and returns the status and body.
pub async fn http(address: &str, request: &str, headers: &[(&str, &str)], body: &str) -> (u16, String) {
    let mut head = format!("{request} HTTP/1.0\r\nContent-Length: {}\r\n", body.len());
    let host = (!headers.iter().any(|(name, _)| *name == "Host")).then_some(("Host", address));
    headers.iter().copied().chain(host).for_each(|(name, value)| head += &format!("{name}: {value}\r\n"));
    let mut stream = TcpStream::connect(address).await.unwrap();
    stream.write_all(format!("{head}\r\n{body}").as_bytes()).await.unwrap();
    let mut response = String::new();
    soon("an HTTP response", stream.read_to_string(&mut response)).await.unwrap();
    (response[9..12].parse().unwrap(), response.split_once("\r\n\r\n").unwrap().1.to_owned())
}
