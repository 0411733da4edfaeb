//! An echo server, and a client that speaks in raw bytes.

use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use waypost_runtime::store::MemoryStore;
use waypost_runtime::{Endpoint, MemberId, Message, Room, RoomContext, RoomKind, Runtime, RuntimeBuilder};
use waypost_testkit::{eventually, metric, soon};
use waypost_web::{Routes, Serving, WebServer, WebSettings};

pub(crate) const MAX_MESSAGE: usize = 1 << 20;

struct Echo;

impl Room for Echo {
    fn handle_message(&mut self, cx: &mut RoomContext, _: MemberId, message: Message) {
        cx.broadcast(None, message);
    }
}

pub(crate) struct Server {
    pub(crate) runtime: Runtime,
    pub(crate) address: String,
    pub(crate) url: String,
    _serving: Serving,
}

pub(crate) fn bind(settings: &WebSettings) -> WebServer {
    WebServer::bind(([127, 0, 0, 1], 0).into(), settings).unwrap()
}

impl Server {
    pub(crate) fn start() -> Self {
        Self::serve(Runtime::builder().workers(2), bind(&WebSettings::default()))
    }

    pub(crate) fn serve(runtime: RuntimeBuilder, listener: WebServer) -> Self {
        let runtime =
            runtime.room(RoomKind::new("echo", |_| Echo)).start(Arc::new(MemoryStore::default())).unwrap();
        let mut routes = Routes::default();
        routes.add("/echo", Endpoint::by_path("echo").with_max_message_bytes(MAX_MESSAGE));
        let (address, url) = (listener.address().to_string(), format!("{}/echo", listener.url()));
        Self { _serving: listener.serve(&runtime, routes).unwrap(), runtime, address, url }
    }

    pub(crate) fn metric(&self, name: &str, label: &str) -> f64 {
        metric(&self.runtime.render_metrics(), name, &[label])
    }

    pub(crate) async fn comes_to(&self, name: &str, label: &str, value: f64) {
        eventually(&format!("{name} {label} to be {value}"), async || {
            (self.metric(name, label) == value).then_some(())
        })
        .await;
    }
}

/// Runs a test whose server shares its thread, and so its clock.
pub(crate) fn with_own_clock(test: impl AsyncFnOnce(Server)) {
    let runtime =
        tokio::runtime::Builder::new_current_thread().enable_all().build_local(Default::default()).unwrap();
    runtime.block_on(async {
        test(Server::serve(Runtime::builder().workers(0), bind(&WebSettings::default()))).await
    });
}

/// Jumps ahead. A clock that stayed paused would also jump whenever a socket is awaited.
pub(crate) async fn skip(seconds: u64) {
    tokio::time::pause();
    tokio::time::advance(Duration::from_secs(seconds)).await;
    tokio::time::resume();
}

pub(crate) struct Raw(pub(crate) TcpStream);

impl Raw {
    /// Sends `early` in the same write as the request.
    pub(crate) async fn connect(server: &Server, room: &str, early: &[u8]) -> Self {
        let mut raw = Self(TcpStream::connect(&server.address).await.unwrap());
        let request = format!(
            "GET /echo/{room} HTTP/1.1\r\nHost: x\r\nUpgrade: WebSocket\r\nConnection: keep-alive, Upgrade\r\n\
             Sec-WebSocket-Key: AAECAwQFBgcICQoLDA0ODw==\r\nSec-WebSocket-Version: 13\r\n\r\n"
        );
        raw.write(&[request.as_bytes(), early].concat()).await;
        let mut response = Vec::new();
        while !response.ends_with(b"\r\n\r\n") {
            response.push(raw.0.read_u8().await.unwrap());
        }
        assert!(response.starts_with(b"HTTP/1.1 101"));
        raw
    }

    pub(crate) async fn write(&mut self, bytes: &[u8]) {
        self.0.write_all(bytes).await.unwrap();
    }

    /// The first byte and the payload of the next frame.
    pub(crate) async fn frame(&mut self) -> (u8, Vec<u8>) {
        let first = soon("a frame", self.0.read_u8()).await.unwrap();
        let length = match self.0.read_u8().await.unwrap() {
            126 => self.0.read_u16().await.unwrap().into(),
            127 => self.0.read_u64().await.unwrap(),
            short => short.into(),
        };
        let mut payload = vec![0; length as usize];
        self.0.read_exact(&mut payload).await.unwrap();
        (first, payload)
    }

    /// Expects a close frame and then the end of the stream, and returns the code.
    pub(crate) async fn close_code(&mut self) -> u16 {
        let (first, payload) = self.frame().await;
        assert_eq!((first, soon("the end", self.0.read(&mut [0])).await.unwrap()), (0x88, 0));
        u16::from_be_bytes([payload[0], payload[1]])
    }
}
