//! Listening and dialing.

use std::io;
use std::net::SocketAddr;

use futures::future::BoxFuture;
use socket2::{Domain, Socket, Type};
use tokio::net::{TcpListener, TcpStream};
use waypost_peernet::{Dial, PROTOCOL, PeerNet, Stream};

/// Dials `host:port` addresses.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tcp;

impl Dial for Tcp {
    fn dial<'a>(&'a self, address: &'a str) -> BoxFuture<'a, io::Result<Box<dyn Stream>>> {
        Box::pin(async move {
            let stream = TcpStream::connect(address).await?;
            stream.set_nodelay(true)?;
            Ok(Box::new(stream) as Box<dyn Stream>)
        })
    }
}

/// Accepts connections for `node` until it shuts down. Returns the address that was bound.
pub fn listen(node: &PeerNet, address: SocketAddr) -> io::Result<SocketAddr> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    socket.set_reuse_address(true)?;
    socket.set_nonblocking(true)?;
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    let listener = std::net::TcpListener::from(socket);
    let bound = listener.local_addr()?;
    crate::serve(node, "listener", move |node| accept_all(node, listener.try_clone()));
    Ok(bound)
}

async fn accept_all(node: PeerNet, listener: io::Result<std::net::TcpListener>) -> io::Result<()> {
    let listener = TcpListener::from_std(listener?)?;
    loop {
        match listener.accept().await.and_then(|(stream, remote)| Ok((stream.into_std()?, remote))) {
            Ok((stream, remote)) if waypost_runtime::files::is_reserved_descriptor(&stream) => {
                node.runtime().metrics().dropped_client(PROTOCOL, "open_file_limit", remote);
            }
            Ok((stream, remote)) => node.accept(remote, move || {
                stream.set_nodelay(true)?;
                TcpStream::from_std(stream)
            }),
            Err(error) => {
                node.runtime().metrics().dropped_client(PROTOCOL, "accept_failed", &error);
                if error.kind() != io::ErrorKind::ConnectionAborted {
                    tokio::time::sleep(crate::ERROR_PAUSE).await;
                }
            }
        }
    }
}

const BACKLOG: i32 = 4096;
