//! Which clients count as being on one network.

use std::net::{IpAddr, Ipv6Addr};

/// Private addresses share a room, as they can only have reached the server from its own side of a
/// NAT. Each public address, which usually is a NAT, has its own.
pub(super) fn room_key(address: IpAddr, ipv6_prefix: u8) -> String {
    match address.to_canonical() {
        address if is_private(address) => LOCAL.into(),
        IpAddr::V4(address) => address.to_string(),
        IpAddr::V6(address) => {
            let host_bits = u128::MAX.checked_shr(ipv6_prefix.into()).unwrap_or(0);
            Ipv6Addr::from_bits(address.to_bits() & !host_bits).to_string()
        }
    }
}

pub(crate) fn is_private(address: IpAddr) -> bool {
    match address.to_canonical() {
        IpAddr::V4(address) => {
            let is_carrier_grade = matches!(address.octets(), [100, 64..128, ..]);
            address.is_loopback() || address.is_private() || address.is_link_local() || is_carrier_grade
        }
        IpAddr::V6(address) => {
            address.is_loopback() || address.is_unique_local() || address.is_unicast_link_local()
        }
    }
}

const LOCAL: &str = "local";

#[cfg(test)]
mod tests {
    fn key(address: &str, prefix: u8) -> String {
        super::room_key(address.parse().unwrap(), prefix)
    }

    #[test]
    fn private_ranges_share_a_room_up_to_their_edges() {
        let local = "127.0.0.2 ::1 10.255.0.1 172.31.255.255 192.168.0.1 169.254.1.1 100.64.0.0 100.127.255.255 \
                     fc00::1 fdff::1 febf::1 ::ffff:10.0.0.1";
        for address in local.split(' ') {
            assert_eq!(key(address, 128), "local", "{address}");
        }
        for address in ["172.32.0.0", "100.63.255.255", "100.128.0.0", "fec0::1", "2001:db8::1"] {
            assert_eq!(key(address, 128), address);
        }
    }

    #[test]
    fn ipv6_is_grouped_only_on_request() {
        assert_eq!(key("2001:db8:1:2:3::4", 64), "2001:db8:1:2::");
        assert_eq!(key("::ffff:203.0.113.9", 64), "203.0.113.9");
    }
}
