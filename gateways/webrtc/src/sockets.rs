//! The UDP sockets of one connection: one for each local address, so that each is a candidate.

use std::future::poll_fn;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::task::Poll;

use tokio::net::UdpSocket;

pub(crate) struct Sockets {
    bound: Vec<(SocketAddr, UdpSocket)>,
    /// The socket that is read first.
    turn: usize,
}

/// Where a datagram came from and where it arrived.
#[derive(Clone, Copy)]
pub(crate) struct Path {
    pub(crate) remote: SocketAddr,
    pub(crate) local: SocketAddr,
}

impl Sockets {
    /// Every chosen address must bind. With none chosen, it takes those of the interfaces that do.
    pub(crate) fn bind(chosen: &[IpAddr]) -> io::Result<Self> {
        let bound: Vec<_> = if chosen.is_empty() || chosen.iter().any(IpAddr::is_unspecified) {
            let mut interfaces = if_addrs::get_if_addrs()?;
            // Container bridges that are down would otherwise crowd out the real network.
            interfaces.sort_by_key(|interface| (!interface.is_oper_up(), interface.ip().is_ipv6()));
            let usable = interfaces.iter().filter(|interface| !interface.is_link_local());
            usable.filter_map(|interface| bind(interface.ip()).ok()).take(MAX_SOCKETS).collect()
        } else {
            chosen.iter().copied().map(bind).collect::<io::Result<_>>()?
        };
        if bound.is_empty() {
            return Err(io::Error::new(io::ErrorKind::AddrNotAvailable, "no interface takes a UDP socket"));
        }
        Ok(Self { bound, turn: 0 })
    }

    pub(crate) fn addresses(&self) -> impl Iterator<Item = SocketAddr> {
        self.bound.iter().map(|(address, _)| *address)
    }

    /// A failure is a lost datagram: ICE tries many paths that do not exist.
    pub(crate) async fn send(&self, path: Path, datagram: &[u8]) {
        if let Some((_, socket)) = self.bound.iter().find(|(address, _)| *address == path.local) {
            let _ = socket.send_to(datagram, path.remote).await;
        }
    }

    pub(crate) fn try_receive(&mut self, buffer: &mut [u8]) -> Option<(Path, usize)> {
        (0..self.bound.len()).find_map(|_| {
            self.turn = (self.turn + 1) % self.bound.len();
            let (local, socket) = &self.bound[self.turn];
            socket.try_recv_from(buffer).ok().map(|(length, remote)| (Path { remote, local: *local }, length))
        })
    }

    pub(crate) async fn readable(&self) {
        poll_fn(|task| {
            let is_ready = self.bound.iter().any(|(_, socket)| socket.poll_recv_ready(task).is_ready());
            if is_ready { Poll::Ready(()) } else { Poll::Pending }
        })
        .await;
    }
}

fn bind(address: IpAddr) -> io::Result<(SocketAddr, UdpSocket)> {
    let socket = std::net::UdpSocket::bind((address, 0)).map_err(|error| {
        io::Error::new(error.kind(), format!("cannot use the address {address}: {error}"))
    })?;
    socket.set_nonblocking(true)?;
    // The system may grant less, which costs retransmissions and nothing else.
    let _ = socket2::SockRef::from(&socket).set_recv_buffer_size(RECEIVE_BUFFER_BYTES);
    Ok((socket.local_addr()?, UdpSocket::from_std(socket)?))
}

/// More than any datagram that WebRTC sends.
pub(crate) const MAX_DATAGRAM_BYTES: usize = 2000;
const MAX_SOCKETS: usize = 8;
const RECEIVE_BUFFER_BYTES: usize = 2 << 20;
