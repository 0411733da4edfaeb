//! X25519, which is most of what a handshake costs.
//!
//! graviola's assembly takes about half the time of x25519-dalek but needs a recent x86-64 processor.

#[cfg(target_arch = "x86_64")]
use graviola::key_agreement::x25519 as fast;
use x25519_dalek::StaticSecret;
use zeroize::Zeroizing;

use crate::PublicKey;

pub(crate) fn public_key(secret: &[u8; 32]) -> PublicKey {
    #[cfg(target_arch = "x86_64")]
    if graviola::util::is_cpu_supported() {
        return fast::StaticPrivateKey::from_array(secret).public_key().as_bytes().into();
    }
    portable_public_key(secret)
}

/// The shared secret, unless a point of low order has made it all zeros.
pub(crate) fn agree(secret: &[u8; 32], peer: &PublicKey) -> Option<Zeroizing<[u8; 32]>> {
    #[cfg(target_arch = "x86_64")]
    if graviola::util::is_cpu_supported() {
        let peer = fast::PublicKey::from_array(peer.as_bytes());
        let shared = fast::StaticPrivateKey::from_array(secret).diffie_hellman(&peer);
        return shared.ok().map(|shared| shared.as_bytes().into());
    }
    portable_agree(secret, peer)
}

fn portable_public_key(secret: &[u8; 32]) -> PublicKey {
    x25519_dalek::PublicKey::from(&StaticSecret::from(*secret)).to_bytes().into()
}

fn portable_agree(secret: &[u8; 32], peer: &PublicKey) -> Option<Zeroizing<[u8; 32]>> {
    let shared = StaticSecret::from(*secret).diffie_hellman(&(*peer.as_bytes()).into());
    shared.was_contributory().then(|| shared.to_bytes().into())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        /// Random bytes cover the twist, points with a small-order part, and a set top bit.
        #[test]
        fn both_paths_agree(secret: [u8; 32], point: [u8; 32]) {
            prop_assert_eq!(public_key(&secret), portable_public_key(&secret));
            prop_assert_eq!(agree(&secret, &point.into()).unwrap(), portable_agree(&secret, &point.into()).unwrap());
        }
    }

    #[test]
    fn low_order_points_are_refused() {
        for u in [0, 1] {
            let point = PublicKey::from(std::array::from_fn(|index| if index == 0 { u } else { 0 }));
            assert_eq!((agree(&[7; 32], &point), portable_agree(&[7; 32], &point)), (None, None));
        }
    }
}
