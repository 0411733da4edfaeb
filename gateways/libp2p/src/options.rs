//! Where an endpoint listens and whom it looks for.

use libp2p::Multiaddr;

use crate::{Error, address};

/// Where an endpoint listens and whom it looks for. By default nothing leaves the machine.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct NetworkOptions {
    /// TCP and QUIC addresses to listen on. The default is a free port of each on 127.0.0.1.
    pub listen: Vec<Multiaddr>,
    /// Peers to stay connected to. `/p2p/ID` alone leaves the address to discovery.
    pub peers: Vec<Multiaddr>,
    /// Announce this endpoint and find others by multicast, on every IPv4 interface but loopback.
    pub mdns: bool,
    /// Take part in a Kademlia DHT, and look up peers there.
    pub kademlia: bool,
    /// The DHT's first contacts, each ending in `/p2p/ID`. None is built in.
    pub bootstrap: Vec<Multiaddr>,
}

impl Default for NetworkOptions {
    fn default() -> Self {
        let listen = ["/ip4/127.0.0.1/tcp/0", "/ip4/127.0.0.1/udp/0/quic-v1"];
        let listen = listen.map(|address| address.parse().expect("a valid literal")).into();
        Self { listen, peers: Vec::new(), mdns: false, kademlia: false, bootstrap: Vec::new() }
    }
}

impl NetworkOptions {
    /// Finds settings that cannot work, without opening a socket.
    pub fn check(&self) -> Result<(), Error> {
        let refuse = |problem: String| Err(Error::Invalid(problem));
        let unusable = (self.listen.iter().find(|listen| address::port_of(listen).is_none()))
            .or_else(|| self.peers.iter().chain(&self.bootstrap).find(|peer| !address::is_dialable(peer)));
        if let Some(address) = unusable {
            return refuse(format!("{address} is not like /ip4/IP/tcp/PORT or /ip4/IP/udp/PORT/quic-v1"));
        }
        if self.mdns && self.is_loopback_only() {
            return refuse("mDNS needs a listen address beyond loopback, such as /ip4/0.0.0.0/tcp/0".into());
        }
        if !self.kademlia && !self.bootstrap.is_empty() {
            return refuse("bootstrap addresses need Kademlia to be turned on".into());
        }
        if let Some(contact) = self.bootstrap.iter().find(|contact| address::peer_of(contact).is_none()) {
            return refuse(format!("the bootstrap address {contact} must end in /p2p/PEER_ID"));
        }
        if let Some(peer) = self.peers.iter().find(|peer| address::needs_discovery(peer) && !self.discovers())
        {
            return refuse(format!("the peer {peer} has no address, so it needs mDNS or Kademlia"));
        }
        Ok(())
    }

    /// Whether no other machine can dial this endpoint.
    pub fn is_loopback_only(&self) -> bool {
        self.listen.iter().all(address::is_loopback)
    }

    pub(crate) fn discovers(&self) -> bool {
        self.mdns || self.kademlia
    }
}
