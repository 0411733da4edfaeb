//! The bounds on what a device accepts.

use std::time::Duration;

use crate::Error;

/// The largest request or response, in bytes.
pub const MAX_MESSAGE_BYTES: usize = 32 << 20;
/// The largest envelope, in bytes of JSON. Sealed and in base64 it still fits one message.
pub const MAX_EVENT_BYTES: usize = 23 << 20;
/// The largest extension package after decompression, in bytes.
pub const MAX_XPI_BYTES: usize = 64 << 20;
/// The most devices that a history may name.
pub const MAX_CLOCK_DEVICES: usize = 1024;
/// The most devices that one device pairs with.
pub const MAX_PAIRINGS: usize = 256;
/// The longest device id or device name, in bytes.
pub const MAX_NAME_BYTES: usize = 256;
/// How long a request may take, except one to join a pairing session.
pub const REQUEST_TIMEOUT: Duration = Duration::from_secs(30);
/// How long a pairing code is valid.
pub const CODE_LIFETIME: Duration = Duration::from_secs(300);
/// How long a request to join may take: it is held until the other user answers.
pub const JOIN_TIMEOUT: Duration = CODE_LIFETIME.saturating_add(REQUEST_TIMEOUT);

pub(crate) fn check_device_id(id: &str) -> Result<(), Error> {
    if id.is_empty() || id.len() > MAX_NAME_BYTES {
        return Err(Error::Invalid(format!("a device id must be 1 to {MAX_NAME_BYTES} bytes long")));
    }
    Ok(())
}
