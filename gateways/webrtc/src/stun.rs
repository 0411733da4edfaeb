//! Asking STUN servers (RFC 8489) for our public addresses, which str0m leaves to its caller.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use futures::future::join_all;
use str0m::Candidate;
use tokio::net::lookup_host;
use tokio::time::{Instant, timeout, timeout_at};
use waypost_runtime::Env;
use waypost_runtime::text::printable;

use crate::sockets::{MAX_DATAGRAM_BYTES, Path, Sockets};

/// The magic cookie and a transaction id, which together also mask the address in the reply.
pub(crate) type Token = [u8; 16];

/// The server-reflexive candidates of `sockets`. A server that does not answer costs a short wait.
pub(crate) async fn gather(sockets: &mut Sockets, servers: &[String]) -> Vec<Candidate> {
    let mut asked = HashMap::new();
    for remote in join_all(servers.iter().map(|server| resolve(server))).await.into_iter().flatten() {
        let kind = |address: SocketAddr| (address.is_ipv4(), address.ip().is_loopback());
        for local in sockets.addresses().filter(|&local| kind(local) == kind(remote)) {
            let mut token: Token = Env::default().random();
            token[..4].copy_from_slice(&MAGIC_COOKIE);
            asked.insert(token, Path { remote, local });
        }
    }
    let (mut found, mut buffer) = (Vec::new(), [0; MAX_DATAGRAM_BYTES]);
    for wait in WAITS {
        for (token, path) in &asked {
            sockets.send(*path, &[&BINDING_REQUEST[..], &[0, 0], token].concat()).await;
        }
        let deadline = Instant::now() + wait;
        while !asked.is_empty() && timeout_at(deadline, sockets.readable()).await.is_ok() {
            if let Some((_, length)) = sockets.try_receive(&mut buffer)
                && let Some((token, public)) = parse_reply(&buffer[..length])
                && let Some(Path { local, .. }) = asked.remove(&token)
            {
                asked.retain(|_, path| path.local != local);
                found.extend(Candidate::server_reflexive(public, local, "udp"));
            }
        }
    }
    if found.is_empty() && !servers.is_empty() {
        tracing::warn!("no STUN server answered, so only local addresses are offered");
    }
    found
}

async fn resolve(server: &str) -> Vec<SocketAddr> {
    let place = server.strip_prefix("stun:").unwrap_or(server);
    let lookup = async {
        match lookup_host(place).await {
            Ok(found) => Some(found.take(4).collect()),
            Err(_) => Some(lookup_host((place.trim_matches(['[', ']']), PORT)).await.ok()?.take(4).collect()),
        }
    };
    timeout(LOOKUP_TIMEOUT, lookup).await.ok().flatten().unwrap_or_else(|| {
        tracing::warn!(server = %printable(server), "a STUN server has no address");
        Vec::new()
    })
}

/// str0m's parser insists on the credentials that ICE peers use and public servers do not.
pub(crate) fn parse_reply(datagram: &[u8]) -> Option<(Token, SocketAddr)> {
    let (token, mut attributes) = split_header(datagram, BINDING_SUCCESS)?;
    loop {
        let (&[kind @ .., high, low], rest) = attributes.split_first_chunk::<4>()?;
        let length = usize::from(u16::from_be_bytes([high, low]));
        if kind == XOR_MAPPED_ADDRESS {
            let unmask = |bytes: &[u8]| bytes.iter().zip(token).map(|(a, b)| a ^ b).collect::<Vec<u8>>();
            let port = u16::from_be_bytes(unmask(rest.get(2..4)?).try_into().ok()?);
            let address = match <[u8; 4]>::try_from(unmask(rest.get(4..length)?)) {
                Ok(octets) => IpAddr::from(octets),
                Err(longer) => IpAddr::from(<[u8; 16]>::try_from(longer).ok()?),
            };
            return Some((token, SocketAddr::new(address, port)));
        }
        attributes = rest.get(length.next_multiple_of(4)..)?;
    }
}

/// The token and the attributes of a message of this kind.
pub(crate) fn split_header(datagram: &[u8], kind: [u8; 2]) -> Option<(Token, &[u8])> {
    let (&token, attributes) = datagram.strip_prefix(&kind)?.get(2..)?.split_first_chunk()?;
    Some((token, attributes))
}

pub(crate) const BINDING_REQUEST: [u8; 2] = [0x00, 0x01];
pub(crate) const BINDING_SUCCESS: [u8; 2] = [0x01, 0x01];
const XOR_MAPPED_ADDRESS: [u8; 2] = [0x00, 0x20];
const MAGIC_COOKIE: [u8; 4] = [0x21, 0x12, 0xa4, 0x42];
const PORT: u16 = 3478;
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(2);
const WAITS: [Duration; 2] = [Duration::from_millis(500), Duration::from_millis(1500)];

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reply_gives_its_address_and_no_truncation_of_it_does() {
        let token = *b"\x21\x12\xa4\x42twelve bytes";
        let software = [0x80, 0x22, 0, 1, b'x', 0, 0, 0];
        let mapped = [0, 0x20, 0, 8, 0, 1, 0xa1, 0x47, 0xe1, 0x12, 0xa6, 0x43];
        let reply = [&[1, 1, 0, 20][..], &token, &software, &mapped].concat();
        assert_eq!(parse_reply(&reply), Some((token, "192.0.2.1:32853".parse().unwrap())));
        assert!((0..reply.len()).all(|length| parse_reply(&reply[..length]).is_none()));
    }
}
