//! Keys, nonces and sealed events.
//!
//! Events are sealed once for each recipient, under the X25519 secret of sender and recipient.

mod keys;
mod nonce;
mod sealed;

pub use keys::{PublicKey, SecretKey, SharedSecret};
pub(crate) use nonce::NonceSource;
pub use nonce::{Cipher, Nonce, NoncePolicy};
pub use sealed::{Layout, Sealed};
