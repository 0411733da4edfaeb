//! The libp2p stack: transports and behaviours.

use std::time::Duration;

use libp2p::connection_limits::{self, ConnectionLimits};
use libp2p::identity::Keypair;
use libp2p::kad::store::MemoryStore;
use libp2p::request_response::{self, ProtocolSupport};
use libp2p::swarm::NetworkBehaviour;
use libp2p::swarm::behaviour::toggle::Toggle;
use libp2p::{StreamProtocol, Swarm, SwarmBuilder, identify, kad, mdns, noise, tcp};

use crate::codec::Codec;
use crate::muxer::Yamux;
use crate::{Error, NetworkOptions, Service, address};

#[derive(NetworkBehaviour)]
pub(crate) struct Stack {
    limits: connection_limits::Behaviour,
    identify: identify::Behaviour,
    pub(crate) requests: request_response::Behaviour<Codec>,
    mdns: Toggle<mdns::tokio::Behaviour>,
    pub(crate) kademlia: Toggle<kad::Behaviour<MemoryStore>>,
}

pub(crate) fn build(
    key: Keypair,
    service: &Service,
    options: &NetworkOptions,
) -> Result<Swarm<Stack>, Error> {
    let stack = Stack::new(&key, service, options)?;
    let Ok(builder) = SwarmBuilder::with_existing_identity(key)
        .with_tokio()
        .with_tcp(tcp::Config::default().nodelay(true), noise::Config::new, || Yamux)
        .map_err(|cause| Error::Start(format!("cannot set up Noise: {cause}")))?
        .with_quic()
        .with_behaviour(|_| stack);
    Ok(builder.with_swarm_config(|swarm| swarm.with_idle_connection_timeout(IDLE_TIMEOUT)).build())
}

impl Stack {
    fn new(key: &Keypair, service: &Service, options: &NetworkOptions) -> Result<Self, Error> {
        let peer = key.public().to_peer_id();
        let limits = ConnectionLimits::default()
            .with_max_pending_incoming(Some(MAX_CONNECTIONS_EACH_WAY))
            .with_max_pending_outgoing(Some(MAX_CONNECTIONS_EACH_WAY))
            .with_max_established_incoming(Some(MAX_CONNECTIONS_EACH_WAY))
            .with_max_established_outgoing(Some(MAX_CONNECTIONS_EACH_WAY))
            .with_max_established_per_peer(Some(MAX_CONNECTIONS_PER_PEER));
        // Without a cache, the addresses that a peer claims for itself are not dialled.
        let identify = identify::Config::new(service.identify_version.to_owned(), key.public())
            .with_agent_version(concat!("waypost/", env!("CARGO_PKG_VERSION")).to_owned())
            .with_cache_size(0);
        // The codec applies the ordinary, shorter timeout to each read and write.
        let requests = request_response::Behaviour::with_codec(
            Codec::new(service.max_message_bytes, service.timeout),
            [(StreamProtocol::new(service.protocol), ProtocolSupport::Full)],
            request_response::Config::default()
                .with_request_timeout(service.longest_request)
                .with_max_concurrent_streams(MAX_STREAMS_PER_CONNECTION),
        );
        let mdns =
            (options.mdns.then(|| mdns::tokio::Behaviour::new(mdns::Config::default(), peer)).transpose())
                .map_err(|cause| Error::Start(format!("cannot start mDNS: {cause}")))?;
        Ok(Self {
            limits: connection_limits::Behaviour::new(limits),
            identify: identify::Behaviour::new(identify),
            requests,
            mdns: mdns.into(),
            kademlia: options.kademlia.then(|| routing_only_dht(peer, options)).into(),
        })
    }
}

/// Answers lookups, so that a few devices form a DHT of their own, but stores no records for anybody.
fn routing_only_dht(peer: libp2p::PeerId, options: &NetworkOptions) -> kad::Behaviour<MemoryStore> {
    let mut settings = kad::Config::new(kad::PROTOCOL_NAME);
    settings.set_record_filtering(kad::StoreInserts::FilterBoth);
    let mut dht = kad::Behaviour::with_config(peer, MemoryStore::new(peer), settings);
    dht.set_mode(Some(kad::Mode::Server));
    for contact in &options.bootstrap {
        if let Some(peer) = address::peer_of(contact) {
            dht.add_address(&peer, contact.clone());
        }
    }
    dht
}

const IDLE_TIMEOUT: Duration = Duration::from_secs(60);
const MAX_CONNECTIONS_EACH_WAY: u32 = 256;
const MAX_CONNECTIONS_PER_PEER: u32 = 4;
const MAX_STREAMS_PER_CONNECTION: usize = 8;
