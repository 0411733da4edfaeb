//! Announcing a node over UDP, and hearing others.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use socket2::{Domain, Socket, Type};
use tokio::net::UdpSocket;
use tokio::time::MissedTickBehavior;
use waypost_peernet::{Announce, PROTOCOL, PeerNet};

/// Where and how often to announce. The defaults are the Elixir library's, and broadcast on the local network.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Discovery {
    /// Where to hear announcements. `0.0.0.0:4040`.
    pub listen: SocketAddr,
    /// Where to send them. `255.255.255.255:4040`.
    pub announce_to: Vec<SocketAddr>,
    /// The time between them. 5 s.
    pub interval: Duration,
}

impl Discovery {
    /// Dials the trusted peers that announce themselves, and announces `tcp_port` if the node listens on one,
    /// until the node shuts down. Returns the address that was bound.
    pub fn start(self, node: &PeerNet, tcp_port: Option<u16>) -> io::Result<SocketAddr> {
        if self.interval.is_zero() {
            return Err(io::Error::new(
                io::ErrorKind::InvalidInput,
                "the announce interval must not be zero",
            ));
        }
        let socket = bind(self.listen)?;
        let bound = socket.local_addr()?;
        crate::serve(node, "discovery", move |node| self.clone().run(node, socket.try_clone(), tcp_port));
        Ok(bound)
    }

    async fn run(
        self,
        node: PeerNet,
        socket: io::Result<std::net::UdpSocket>,
        port: Option<u16>,
    ) -> io::Result<()> {
        let announcements = Announcements(UdpSocket::from_std(socket?)?);
        let own = port.map(|port| Announce { key: node.public_key(), port }.to_bytes());
        let metrics = node.runtime().metrics();
        let mut ticks = tokio::time::interval(self.interval);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                heard = announcements.receive() => match heard {
                    Ok((Some(announce), sender)) => node.handle_announce(announce, sender.ip()),
                    Ok((None, _)) => metrics.dropped(PROTOCOL, "bad_announce"),
                    Err(_) => tokio::time::sleep(crate::ERROR_PAUSE).await,
                },
                _ = ticks.tick() => for (own, target) in own.iter().cycle().zip(&self.announce_to) {
                    // The network may be down for now; the next tick tries again.
                    if let Err(error) = announcements.0.send_to(own, target).await {
                        metrics.dropped(PROTOCOL, "announce_failed");
                        tracing::debug!(%target, %error, "could not send a PeerNet announcement");
                    }
                },
            }
        }
    }
}

impl Default for Discovery {
    fn default() -> Self {
        Self {
            listen: (Ipv4Addr::UNSPECIFIED, PORT).into(),
            announce_to: vec![(Ipv4Addr::BROADCAST, PORT).into()],
            interval: Duration::from_secs(5),
        }
    }
}

/// A listener for announcements that sends nothing and trusts nothing.
#[derive(Debug)]
pub struct Announcements(UdpSocket);

impl Announcements {
    /// Binds `address`. It shares broadcasts with a Waypost node that uses the same port.
    pub async fn bind(address: SocketAddr) -> io::Result<Self> {
        UdpSocket::from_std(bind(address)?).map(Self)
    }

    /// The address that was bound.
    pub fn local_addr(&self) -> io::Result<SocketAddr> {
        self.0.local_addr()
    }

    /// The next datagram's sender, with its announcement if it is one.
    pub async fn receive(&self) -> io::Result<(Option<Announce>, SocketAddr)> {
        // Longer than an announcement, so that a longer datagram is not cut down to one.
        let mut buffer = [0; 64];
        let (length, sender) = self.0.recv_from(&mut buffer).await?;
        Ok((Announce::parse(&buffer[..length]), sender))
    }
}

fn bind(address: SocketAddr) -> io::Result<std::net::UdpSocket> {
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
    // With this set, port 0 could be given a port that another socket already has.
    socket.set_reuse_address(address.port() != 0)?;
    socket.set_broadcast(address.is_ipv4())?;
    socket.set_nonblocking(true)?;
    socket.bind(&address.into())?;
    Ok(socket.into())
}

const PORT: u16 = 4040;
