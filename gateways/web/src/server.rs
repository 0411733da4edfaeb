//! The public listener: accepts sockets and takes each through its handshake.

use std::io::{self, Write};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use socket2::{Domain, Type};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio_rustls::TlsAcceptor;
use waypost_runtime::{Child, Permit, Restart, Runtime, Session, files};

use crate::access::Access;
use crate::admission::{AddressSlot, Admission};
use crate::connection::Connection;
use crate::handshake::{Refusal, Request};
use crate::stream::{Socket, Stream};
use crate::tls::Certificates;
use crate::{AccessSettings, Routes, TlsSettings, WebSettings};

/// A bound WebSocket listener.
pub struct WebServer {
    address: SocketAddr,
    listener: std::net::TcpListener,
    settings: WebSettings,
    access: Access,
    certificates: Option<Arc<Certificates>>,
}

/// A listener that is serving. Dropping it stops accepting; open connections stay.
pub struct Serving {
    tasks: Vec<Child<()>>,
    _running: watch::Sender<()>,
}

impl WebServer {
    /// Binds `address`, without TLS or access tokens. Nothing is accepted until [`serve`](Self::serve).
    pub fn bind(address: SocketAddr, settings: &WebSettings) -> io::Result<Self> {
        let listener = bind(address)?;
        let access = Access::new(&AccessSettings::default())?;
        Ok(Self {
            address: listener.local_addr()?,
            listener,
            settings: settings.clone(),
            access,
            certificates: None,
        })
    }

    /// Serves TLS, if the settings name a certificate.
    pub fn with_tls(self, settings: &TlsSettings) -> io::Result<Self> {
        Ok(Self { certificates: Certificates::load(settings)?, ..self })
    }

    /// Asks clients for a token, if the settings name any.
    pub fn with_access(self, settings: &AccessSettings) -> io::Result<Self> {
        Ok(Self { access: Access::new(settings)?, ..self })
    }

    /// The address bound, with the port that the system chose if it was 0.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// The `ws://` or `wss://` URL of that address.
    pub fn url(&self) -> String {
        format!("{}://{}", if self.certificates.is_some() { "wss" } else { "ws" }, self.address)
    }

    /// Starts accepting, on the runtime's own workers.
    pub fn serve(self, runtime: &Runtime, routes: Routes) -> io::Result<Serving> {
        let Self { listener, settings, access, certificates, .. } = self;
        let tls = certificates.clone().map(Certificates::acceptor).transpose()?;
        let (running, stopped) = watch::channel(());
        let admission = Admission::new(settings, access);
        let front = Arc::new(Front { runtime: runtime.clone(), routes, admission, tls, stopped });

        let listener = {
            let _worker = runtime.worker().enter();
            Arc::new(TcpListener::from_std(listener)?)
        };
        let supervisor = runtime.supervisor(PROTOCOL);
        let mut tasks = vec![
            supervisor
                .spawn_task("listener", Restart::Always, move || front.clone().accept(listener.clone())),
        ];
        tasks.extend(certificates.map(|certificates| {
            supervisor
                .spawn_task("certificates", Restart::Always, move || certificates.clone().reload_forever())
        }));
        Ok(Serving { tasks, _running: running })
    }
}

impl Drop for Serving {
    fn drop(&mut self) {
        self.tasks.iter().for_each(Child::stop);
    }
}

/// Binds with an error that says what to do.
pub(crate) fn bind(address: SocketAddr) -> io::Result<std::net::TcpListener> {
    let listen = || {
        let socket = socket2::Socket::new(Domain::for_address(address), Type::STREAM, None)?;
        socket.set_reuse_address(true)?;
        socket.bind(&address.into())?;
        socket.listen(BACKLOG)?;
        socket.set_nonblocking(true)?;
        Ok(socket.into())
    };
    listen().map_err(|error: io::Error| {
        let cause = match error.kind() {
            io::ErrorKind::AddrInUse => {
                "the address is already in use; stop what holds it, or choose another".into()
            }
            _ => error.to_string(),
        };
        io::Error::new(error.kind(), format!("cannot listen on {address}: {cause}"))
    })
}

struct Front {
    runtime: Runtime,
    routes: Routes,
    admission: Admission,
    tls: Option<TlsAcceptor>,
    stopped: watch::Receiver<()>,
}

impl Front {
    async fn accept(self: Arc<Self>, listener: Arc<TcpListener>) -> io::Result<()> {
        loop {
            match listener.accept().await.and_then(|(stream, socket)| Ok((stream.into_std()?, socket))) {
                Ok((stream, socket)) => {
                    self.dispatch(stream, SocketAddr::new(socket.ip().to_canonical(), socket.port()))
                }
                Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                // Usually the descriptors have run out, which must not spend the restart budget.
                Err(error) => {
                    self.runtime.metrics().dropped_client(PROTOCOL, "accept_failed", error);
                    tokio::time::sleep(ACCEPT_PAUSE).await;
                }
            }
        }
    }

    fn dispatch(self: &Arc<Self>, mut stream: std::net::TcpStream, socket: SocketAddr) {
        let admitted = match files::is_reserved_descriptor(&stream) {
            true => Err(Refusal::new(503, "open_file_limit")),
            false => self.runtime.admit().ok_or(Refusal::new(503, "connection_limit")),
        };
        let (permit, slot) =
            match admitted.and_then(|permit| Ok((permit, self.admission.count_socket(socket)?))) {
                Ok(admitted) => admitted,
                Err(refusal) => {
                    self.runtime.metrics().dropped_client(PROTOCOL, refusal.reason, socket);
                    if self.tls.is_none() {
                        let _ = stream.write(refusal.response().as_bytes());
                    }
                    return;
                }
            };
        let front = self.clone();
        self.runtime.worker().spawn(async move {
            let (timeout, mut stopped) = (front.admission.settings.handshake_timeout, front.stopped.clone());
            tokio::select! {
                outcome = tokio::time::timeout(timeout, front.greet(stream, socket, permit, slot)) => {
                    if outcome.is_err() {
                        front.runtime.metrics().dropped_client(PROTOCOL, "handshake_timeout", socket);
                    }
                }
                _ = stopped.changed() => {}
            }
        });
    }

    async fn greet(
        &self,
        stream: std::net::TcpStream,
        socket: SocketAddr,
        permit: Permit,
        slot: Option<AddressSlot>,
    ) -> io::Result<()> {
        stream.set_nodelay(true)?;
        let plain = Socket::new(TcpStream::from_std(stream)?);
        let mut stream: Box<dyn Stream> = match &self.tls {
            None => Box::new(plain),
            Some(tls) => Box::new(Box::pin(tls.accept(plain)).await.inspect_err(|error| {
                if error.kind() == io::ErrorKind::InvalidData {
                    self.runtime.metrics().dropped_client(PROTOCOL, "tls_failed", socket);
                }
            })?),
        };

        let mut head = Vec::new();
        let (request, length) = loop {
            head.reserve(512);
            if stream.read_buf(&mut head).await? == 0 {
                return Ok(());
            }
            match Request::parse(&head) {
                Ok(Some(parsed)) => break parsed,
                Ok(None) => {}
                Err(refusal) => return self.refuse(stream, refusal, socket).await,
            }
        };
        if !request.is_upgrade() {
            return respond(stream, request.plain_response()).await;
        }

        let client = self.admission.client_address(socket, &request);
        let check = || {
            let response = request.upgrade_response()?;
            let peer = self.admission.check(client, &request)?;
            let endpoint = self.routes.find(request.path()).ok_or(Refusal::new(404, "no_such_route"))?;
            let slot = if slot.is_some() { slot } else { self.admission.count(client.ip())? };
            Ok((response, peer, endpoint, slot))
        };
        let (response, peer, endpoint, slot) = match check() {
            Ok(accepted) => accepted,
            Err(refusal) => return self.refuse(stream, refusal, client).await,
        };
        stream.write_all(response.as_bytes()).await?;
        let (session, ping_interval) =
            (Session::open(permit, endpoint, &peer), self.admission.settings.ping_interval);
        Box::new(Connection::new(stream, session, endpoint, ping_interval, slot, &head[length..])).start();
        Ok(())
    }

    async fn refuse(&self, stream: Box<dyn Stream>, refusal: Refusal, client: SocketAddr) -> io::Result<()> {
        self.runtime.metrics().dropped_client(PROTOCOL, refusal.reason, client);
        respond(stream, refusal.response()).await
    }
}

async fn respond(mut stream: Box<dyn Stream>, response: String) -> io::Result<()> {
    stream.write_all(response.as_bytes()).await?;
    stream.shutdown().await?;
    // Closing with unread bytes would reset the connection, and could take the response with it.
    let _ =
        tokio::time::timeout(Duration::from_secs(1), tokio::io::copy(&mut stream, &mut tokio::io::sink()))
            .await;
    Ok(())
}

const PROTOCOL: &str = "web";
const BACKLOG: i32 = 8192;
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);
