//! Serves routes from a host's own actix-web `App`.
//!
//! actix-web keeps the socket, and its request body cannot leave the host's thread. So a bridge
//! actor there carries bytes to and from the same connection actor that the node's own listener
//! uses. Framing, limits and back-pressure are then the same on both.

use std::any::Any;
use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use actix::{Actor, ActorContext, ActorFuture, AsyncContext};
use actix_web::dev::Extensions;
use actix_web::error::InternalError;
use actix_web::http::StatusCode;
use actix_web::web::{self, Payload};
use actix_web::{HttpRequest, HttpResponse, Scope};
use actix_web_actors::{HttpContext, ws};
use bytes::Bytes;
use futures::channel::mpsc::{self, Receiver, Sender};
use futures::future::LocalBoxFuture;
use futures::{FutureExt, SinkExt, StreamExt};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::runtime::Handle;
use waypost_runtime::{Peer, Runtime, Session};

use crate::access::Access;
use crate::admission::Admission;
use crate::connection::Connection;
use crate::handshake::{PLAIN_ANSWER, Refusal, Request};
use crate::stream::Stream;
use crate::{AccessSettings, Routes, WebSettings};

/// A node's routes, to serve from an actix-web `App`. Clones share their per-address counts.
#[derive(Clone)]
pub struct Mount {
    runtime: Runtime,
    routes: Arc<Routes>,
    admission: Arc<Admission>,
    hook: Arc<Hook>,
}

type Hook = dyn Fn(HttpRequest, Peer) -> LocalBoxFuture<'static, actix_web::Result<Peer>> + Send + Sync;

impl Mount {
    /// Applies the same origin list, limits and tokens as a [`WebServer`](crate::WebServer) would.
    pub fn new(
        runtime: &Runtime,
        routes: Routes,
        web: &WebSettings,
        access: &AccessSettings,
    ) -> io::Result<Self> {
        Ok(Self {
            runtime: runtime.clone(),
            routes: Arc::new(routes),
            admission: Arc::new(Admission::new(web.clone(), Access::new(access)?)),
            hook: Arc::new(|_, peer| std::future::ready(Ok(peer)).boxed_local()),
        })
    }

    /// Lets `hook` judge each client that has passed the middleware and the settings. An error is the
    /// HTTP response. It may change the peer, for instance to set its [room](Peer::room_scope).
    #[must_use]
    pub fn admit<F>(self, hook: impl Fn(HttpRequest, Peer) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = actix_web::Result<Peer>> + 'static,
    {
        Self { hook: Arc::new(move |request, peer| hook(request, peer).boxed_local()), ..self }
    }

    /// A service that takes every request below `prefix`. With `""`, register it last.
    pub fn at(&self, prefix: &str) -> Scope {
        let mount = self.clone();
        web::scope(prefix.trim_end_matches('/'))
            .default_service(web::to(move |request, payload| mount.clone().upgrade(request, payload)))
    }

    /// For `HttpServer::on_connect`. On Linux it has the kernel end any of the host's connections
    /// whose peer has taken no data for two minutes.
    ///
    /// A stalled reader leaves its rooms either way, but actix-web keeps its socket for as long as
    /// there are bytes to write.
    pub fn on_connect(socket: &dyn Any, _: &mut Extensions) {
        #[cfg(target_os = "linux")]
        if let Some(socket) = socket.downcast_ref::<tokio::net::TcpStream>() {
            let _ = socket2::SockRef::from(socket)
                .set_tcp_user_timeout(Some(std::time::Duration::from_secs(120)));
        }
        let _ = socket;
    }

    async fn upgrade(self, http: HttpRequest, payload: Payload) -> actix_web::Result<HttpResponse> {
        let below = http.match_info().unprocessed().trim_start_matches('/');
        let target = format!("/{below}?{}", http.query_string());
        let headers =
            http.headers().iter().map(|(name, value)| (name.as_str(), value.to_str().unwrap_or("?")));
        let request = Request::get(&target, headers.collect());
        if !request.is_upgrade() {
            return Ok(HttpResponse::Ok().content_type("text/plain; charset=utf-8").body(PLAIN_ANSWER));
        }
        let mut response = ws::handshake(&http)?;
        // Only a Unix socket has no address, and then a proxy on this machine is in front.
        let socket = http.peer_addr().unwrap_or((Ipv4Addr::LOCALHOST, 0).into());
        let client = self
            .admission
            .client_address(SocketAddr::new(socket.ip().to_canonical(), socket.port()), &request);
        let refuse = |refusal: Refusal| {
            self.runtime.metrics().dropped_client("web", refusal.reason, client);
            InternalError::new(refusal.reason, StatusCode::from_u16(refusal.status).unwrap_or_default())
        };

        let permit = self.runtime.admit().ok_or_else(|| refuse(Refusal::new(503, "connection_limit")))?;
        let slot = self.admission.count(client.ip()).map_err(refuse)?;
        let peer = (self.hook)(http.clone(), self.admission.check(client, &request).map_err(refuse)?).await?;
        let endpoint =
            self.routes.find(&peer.path).ok_or_else(|| refuse(Refusal::new(404, "no_such_route")))?;

        let ((to_node, incoming), (outgoing, from_node)) = (mpsc::channel(0), mpsc::channel(0));
        let pipe = Box::new(Pipe { incoming, unread: Bytes::new(), outgoing });
        let (session, ping_interval) =
            (Session::open(permit, endpoint, &peer), self.admission.settings.ping_interval);
        let connection = Box::new(Connection::new(pipe, session, endpoint, ping_interval, slot, &[]));
        self.runtime.worker().spawn(async move { connection.start() });
        // Not in the bridge, which runs only while the peer is reading.
        actix_web::rt::spawn(forward(payload, to_node));
        Ok(response.streaming(HttpContext::create(Bridge(from_node))))
    }
}

async fn forward(mut payload: Payload, mut to_node: Sender<Bytes>) {
    while let Some(Ok(bytes)) = payload.next().await
        && to_node.send(bytes).await.is_ok()
    {}
}

struct Bridge(Receiver<Bytes>);

impl Actor for Bridge {
    type Context = HttpContext<Self>;

    fn started(&mut self, context: &mut Self::Context) {
        context.spawn(Pump);
    }
}

/// Moves one chunk each time that actix-web asks for one, since the context's queue has no bound.
struct Pump;

impl ActorFuture<Bridge> for Pump {
    type Output = ();

    fn poll(
        self: Pin<&mut Self>,
        Bridge(from_node): &mut Bridge,
        context: &mut HttpContext<Bridge>,
        task: &mut Context<'_>,
    ) -> Poll<()> {
        let Some(bytes) = ready!(from_node.poll_next_unpin(task)) else {
            context.stop();
            return Poll::Ready(());
        };
        context.write(bytes);
        Poll::Pending
    }
}

struct Pipe {
    incoming: Receiver<Bytes>,
    unread: Bytes,
    outgoing: Sender<Bytes>,
}

impl Stream for Pipe {
    fn move_to(&mut self, _: &Handle) -> io::Result<()> {
        Ok(())
    }
}

impl AsyncRead for Pipe {
    fn poll_read(
        mut self: Pin<&mut Self>,
        task: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        while self.unread.is_empty() {
            let Some(bytes) = ready!(self.incoming.poll_next_unpin(task)) else { break };
            self.unread = bytes;
        }
        let count = self.unread.len().min(buffer.remaining());
        buffer.put_slice(&self.unread.split_to(count));
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Pipe {
    fn poll_write(mut self: Pin<&mut Self>, task: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let chunk = &bytes[..bytes.len().min(1 << 16)];
        let room = ready!(self.outgoing.poll_ready(task));
        let sent = room.and_then(|()| self.outgoing.start_send(Bytes::copy_from_slice(chunk)));
        Poll::Ready(sent.map(|()| chunk.len()).map_err(|_| io::ErrorKind::BrokenPipe.into()))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.outgoing.close_channel();
        Poll::Ready(Ok(()))
    }
}
