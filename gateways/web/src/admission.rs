//! Who a client is, and whether it may connect.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::sync::Arc;

use parking_lot::Mutex;
use percent_encoding::percent_decode_str;
use waypost_runtime::Peer;

use crate::WebSettings;
use crate::access::Access;
use crate::handshake::{Refusal, Request};

pub(crate) struct Admission {
    pub(crate) settings: WebSettings,
    access: Access,
    connections: Arc<Counts>,
}

type Counts = Mutex<HashMap<IpAddr, usize>>;

impl Admission {
    pub(crate) fn new(settings: WebSettings, access: Access) -> Self {
        Self { settings, access, connections: Arc::default() }
    }

    /// Counts a socket against its own address from the start, unless it is a proxy's.
    pub(crate) fn count_socket(&self, socket: SocketAddr) -> Result<Option<AddressSlot>, Refusal> {
        if self.is_trusted(socket.ip()) { Ok(None) } else { self.count(socket.ip()) }
    }

    pub(crate) fn count(&self, address: IpAddr) -> Result<Option<AddressSlot>, Refusal> {
        let Some(limit) = self.settings.max_connections_per_address else { return Ok(None) };
        let address = match address {
            IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
            v4 => v4,
        };
        let mut connections = self.connections.lock();
        let count = connections.entry(address).or_default();
        if *count >= limit.get() {
            return Err(Refusal::new(429, "address_limit"));
        }
        *count += 1;
        Ok(Some(AddressSlot(Box::new((self.connections.clone(), address)))))
    }

    pub(crate) fn check(&self, client: SocketAddr, request: &Request<'_>) -> Result<Peer, Refusal> {
        // Only browsers send an Origin, and only they can be made to connect against their user's will.
        let allowed = &self.settings.allowed_origins;
        let is_listed = |origin: &str| {
            allowed.iter().any(|known| known.trim_end_matches('/').eq_ignore_ascii_case(origin))
        };
        if !allowed.is_empty() && request.header("origin").is_some_and(|origin| !is_listed(origin)) {
            return Err(Refusal::new(403, "origin_not_allowed"));
        }
        let bearer = request.header("authorization").and_then(bearer_token).map(Into::into);
        let in_query = || {
            let value = request.query().split('&').find_map(|pair| pair.strip_prefix("access_token="))?;
            percent_decode_str(value).decode_utf8().ok()
        };
        let grant =
            self.access.check(bearer.or_else(in_query).as_deref()).ok_or(Refusal::new(401, "bad_token"))?;
        let mut peer = Peer::new(client, request.path());
        peer.room_scope = grant.room;
        Ok(peer)
    }

    /// Reads `X-Forwarded-For` from the right, as all that is left of the last trusted proxy's own
    /// entry is the client's to forge.
    pub(crate) fn client_address(&self, socket: SocketAddr, request: &Request<'_>) -> SocketAddr {
        if !self.is_trusted(socket.ip()) {
            return socket;
        }
        let named = self
            .settings
            .client_address_header
            .as_ref()
            .and_then(|name| parse_address(request.header(name)?));
        let forwarded = || {
            let hops = request.headers("x-forwarded-for").flat_map(|list| list.split(',')).rev();
            hops.map(parse_address).find(|hop| hop.is_none_or(|address| !self.is_trusted(address)))?
        };
        named.or_else(forwarded).map_or(socket, |address| SocketAddr::new(address, 0))
    }

    fn is_trusted(&self, address: IpAddr) -> bool {
        address.is_loopback() || self.settings.trusted_proxies.iter().any(|network| network.contains(address))
    }
}

/// One connection's share of its address's limit. Boxed, as most connections have none.
pub(crate) struct AddressSlot(Box<(Arc<Counts>, IpAddr)>);

impl Drop for AddressSlot {
    fn drop(&mut self) {
        let (counts, address) = &*self.0;
        if let Entry::Occupied(mut count) = counts.lock().entry(*address) {
            *count.get_mut() -= 1;
            if *count.get() == 0 {
                count.remove();
            }
        }
    }
}

pub(crate) fn bearer_token(authorization: &str) -> Option<&str> {
    let (scheme, token) = authorization.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then(|| token.trim())
}

fn parse_address(text: &str) -> Option<IpAddr> {
    text.trim().parse::<IpAddr>().ok().map(|address| address.to_canonical())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::AccessSettings;

    fn client(settings: &WebSettings, socket: &str, headers: &str) -> String {
        let admission = Admission::new(settings.clone(), Access::new(&AccessSettings::default()).unwrap());
        let head = format!("GET / HTTP/1.1\r\n{headers}\r\n\r\n");
        let (request, _) = Request::parse(head.as_bytes()).unwrap().unwrap();
        admission.client_address(SocketAddr::new(socket.parse().unwrap(), 1), &request).ip().to_string()
    }

    #[test]
    fn only_trusted_proxies_are_believed_and_only_from_the_right() {
        let mut settings =
            WebSettings { trusted_proxies: vec!["10.1.0.0/16".parse().unwrap()], ..Default::default() };
        for (socket, headers, expected) in [
            ("192.168.0.5", "X-Forwarded-For: 203.0.113.1", "192.168.0.5"),
            ("127.0.0.2", "X-Forwarded-For: 203.0.113.1", "203.0.113.1"),
            ("10.1.0.1", "X-Forwarded-For: 203.0.113.1, 203.0.113.2 , 10.1.0.9", "203.0.113.2"),
            ("10.1.0.1", "X-Forwarded-For: 203.0.113.1\r\nx-forwarded-for: 203.0.113.2", "203.0.113.2"),
            ("10.1.0.1", "X-Forwarded-For: 203.0.113.1, unknown", "10.1.0.1"),
            ("10.1.0.1", "X-Forwarded-For: 10.1.0.2, 127.0.0.1", "10.1.0.1"),
            ("::1", "X-Forwarded-For: ::ffff:10.0.0.1", "10.0.0.1"),
            ("::1", "Fly-Client-IP: 203.0.113.1", "::1"),
        ] {
            assert_eq!(client(&settings, socket, headers), expected, "{socket} {headers}");
        }
        settings.client_address_header = Some("Fly-Client-IP".into());
        let both = "fly-client-ip: 203.0.113.1\r\nX-Forwarded-For: 203.0.113.2";
        assert_eq!(client(&settings, "::1", both), "203.0.113.1");
        assert_eq!(client(&settings, "198.51.100.1", both), "198.51.100.1");
    }
}
