//! Extension packages as events carry them: compressed with zstd, then in base64.

use std::io::Read;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;

use crate::Error;
use crate::limits::MAX_XPI_BYTES;

/// Turns a package into `xpi_data`.
pub fn compress(package: &[u8]) -> Result<String, Error> {
    if package.len() > MAX_XPI_BYTES {
        return Err(TOO_LARGE);
    }
    Ok(BASE64_STANDARD.encode(zstd::bulk::compress(package, LEVEL).map_err(Error::malformed)?))
}

/// Turns `xpi_data` back into a package of at most [`MAX_XPI_BYTES`], with a window of at most 8 MiB.
pub fn decompress(xpi_data: &str) -> Result<Vec<u8>, Error> {
    let frames = BASE64_STANDARD.decode(xpi_data).map_err(|_| Error::malformed("xpi_data is not base64"))?;
    let unreadable = |cause| Error::malformed(format_args!("xpi_data does not decompress: {cause}"));
    let mut decoder = zstd::Decoder::with_buffer(frames.as_slice()).map_err(unreadable)?;
    decoder.window_log_max(WINDOW_LOG).map_err(unreadable)?;
    let mut package = Vec::new();
    decoder.take(MAX_XPI_BYTES as u64 + 1).read_to_end(&mut package).map_err(unreadable)?;
    if package.len() > MAX_XPI_BYTES {
        return Err(TOO_LARGE);
    }
    Ok(package)
}

const LEVEL: i32 = 19;
const WINDOW_LOG: u32 = 23;
const TOO_LARGE: Error = Error::TooLarge { what: "the extension package", limit: MAX_XPI_BYTES };
