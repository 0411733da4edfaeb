//! X25519, by way of the Edwards form of the curve.
//!
//! curve25519-dalek multiplies Edwards points with SIMD and Montgomery points without. Both are constant-time
//! and give the same result, and multiplication is most of what a handshake costs.

use curve25519_dalek::{EdwardsPoint, MontgomeryPoint};
use subtle::ConstantTimeEq;
use zeroize::Zeroizing;

use crate::{CloseReason, PublicKey};

/// A peer's public key, converted once for the agreements that use it.
pub(crate) enum Point {
    Curve(EdwardsPoint),
    /// No key pair has such a point, but X25519 is defined for it.
    Twist(MontgomeryPoint),
}

impl Point {
    pub(crate) fn new(key: &PublicKey) -> Self {
        let point = MontgomeryPoint(*key.as_bytes());
        // Either sign will do: the result drops it again.
        point.to_edwards(0).map_or(Self::Twist(point), Self::Curve)
    }

    /// The shared secret. Fails for a point of low order, which would make it all zeros.
    pub(crate) fn agree(&self, secret: &[u8; 32]) -> Result<Zeroizing<[u8; 32]>, CloseReason> {
        let shared = Zeroizing::new(match self {
            Self::Curve(point) => Zeroizing::new(point.mul_clamped(*secret)).to_montgomery().0,
            Self::Twist(point) => point.mul_clamped(*secret).0,
        });
        if shared.ct_eq(&[0; 32]).into() { Err(CloseReason::BadHandshake) } else { Ok(shared) }
    }
}

pub(crate) fn public_key(secret: &[u8; 32]) -> PublicKey {
    MontgomeryPoint::mul_base_clamped(*secret).0.into()
}

#[cfg(test)]
mod tests {
    use curve25519_dalek::constants::X25519_LOW_ORDER_POINTS;
    use proptest::prelude::*;

    use super::*;

    proptest! {
        /// Random bytes cover the twist, points with a small-order part, and a set top bit.
        #[test]
        fn agrees_with_the_montgomery_ladder(secret: [u8; 32], point: [u8; 32]) {
            let shared = Point::new(&point.into()).agree(&secret).unwrap();
            prop_assert_eq!(*shared, x25519_dalek::x25519(secret, point));
        }
    }

    #[test]
    fn low_order_points_are_refused() {
        for point in X25519_LOW_ORDER_POINTS {
            assert_eq!(Point::new(&point.0.into()).agree(&[7; 32]), Err(CloseReason::BadHandshake));
        }
    }
}
