//! Reading and reserving multiaddresses.

use std::io;
use std::net::{IpAddr, SocketAddr, TcpListener, UdpSocket};

use libp2p::multiaddr::Protocol;
use libp2p::{Multiaddr, PeerId};

/// The peer that `address` ends in.
pub(crate) fn peer_of(address: &Multiaddr) -> Option<PeerId> {
    match address.iter().last()? {
        Protocol::P2p(peer) => Some(peer),
        _ => None,
    }
}

/// An address that says who, and leaves where to discovery.
pub(crate) fn by_discovery(peer: PeerId) -> Multiaddr {
    Protocol::P2p(peer).into()
}

pub(crate) fn needs_discovery(address: &Multiaddr) -> bool {
    matches!(address.iter().next(), Some(Protocol::P2p(_)))
}

pub(crate) fn is_loopback(address: &Multiaddr) -> bool {
    socket_of(address).is_some_and(|(socket, _)| socket.ip().is_loopback())
}

pub(crate) fn port_of(address: &Multiaddr) -> Option<u16> {
    socket_of(address).map(|(socket, _)| socket.port())
}

/// Checks that `address` can be listened on, and fills in a free port for port 0.
///
/// libp2p listens with `SO_REUSEPORT`, so it would quietly share a port with another node.
pub(crate) fn with_free_port(address: &Multiaddr) -> io::Result<Multiaddr> {
    let bound = match socket_of(address) {
        Some((socket, Kind::Tcp)) => TcpListener::bind(socket)?.local_addr()?,
        Some((socket, Kind::Quic)) => UdpSocket::bind(socket)?.local_addr()?,
        None => return Err(io::Error::other("expected /ip4/IP/tcp/PORT or /ip4/IP/udp/PORT/quic-v1")),
    };
    Ok(with_port(address, bound.port()))
}

pub(crate) fn with_port(address: &Multiaddr, port: u16) -> Multiaddr {
    let replace = |part| match part {
        Protocol::Tcp(_) => Protocol::Tcp(port),
        Protocol::Udp(_) => Protocol::Udp(port),
        other => other,
    };
    address.iter().map(replace).collect()
}

/// Whether `address` is one that this gateway's transports or discovery can reach.
pub(crate) fn is_dialable(address: &Multiaddr) -> bool {
    socket_of(address).is_some() || needs_discovery(address)
}

enum Kind {
    Tcp,
    Quic,
}

fn socket_of(address: &Multiaddr) -> Option<(SocketAddr, Kind)> {
    let mut parts = address.iter();
    let ip: IpAddr = match parts.next()? {
        Protocol::Ip4(ip) => ip.into(),
        Protocol::Ip6(ip) => ip.into(),
        _ => return None,
    };
    match (parts.next()?, parts.next()) {
        (Protocol::Tcp(port), None | Some(Protocol::P2p(_))) => Some(((ip, port).into(), Kind::Tcp)),
        (Protocol::Udp(port), Some(Protocol::QuicV1)) => Some(((ip, port).into(), Kind::Quic)),
        _ => None,
    }
}
