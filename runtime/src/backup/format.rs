//! The backup file: a line that names the format, and then items, each a big-endian `u32` length and
//! a prost [`Item`]. The last item is the SHA-256 of all before it.
//!
//! The tags are a released format. Add fields; never renumber or reuse one.

use std::io::{self, BufRead, BufReader, BufWriter, Read, Write};

use bytes::Bytes;
use prost::Message as _;
use sha2::{Digest, Sha256};

use crate::store::StoreError;

const NAME: &str = "waypost backup ";
const VERSION: u32 = 1;

#[derive(prost::Oneof)]
pub(super) enum Item {
    /// A file of the data directory, by its relative path.
    #[prost(message, tag = "1")]
    File(Named),
    /// A key's value, or its removal. The last one for a key counts.
    #[prost(message, tag = "2")]
    Value(Named),
    /// The id of the log whose records follow.
    #[prost(bytes = "bytes", tag = "3")]
    Log(Bytes),
    /// A log record. Positions count from 1 in each log.
    #[prost(bytes = "bytes", tag = "4")]
    Record(Bytes),
    /// The records since the last `Log` do not count.
    #[prost(bool, tag = "5")]
    Discard(bool),
    #[prost(bytes = "bytes", tag = "6")]
    End(Bytes),
}

#[derive(prost::Message)]
pub(super) struct Named {
    #[prost(bytes = "vec", tag = "1")]
    pub(super) name: Vec<u8>,
    #[prost(bytes = "vec", optional, tag = "2")]
    pub(super) contents: Option<Vec<u8>>,
}

impl Named {
    pub(super) fn new(name: &[u8], contents: Option<&[u8]>) -> Self {
        Self { name: name.to_vec(), contents: contents.map(<[u8]>::to_vec) }
    }
}

#[derive(prost::Message)]
struct Envelope {
    #[prost(oneof = "Item", tags = "1, 2, 3, 4, 5, 6")]
    item: Option<Item>,
}

pub(super) struct Writer<W: Write> {
    output: BufWriter<W>,
    digest: Sha256,
}

impl<W: Write> Writer<W> {
    pub(super) fn new(output: W) -> io::Result<Self> {
        let mut writer = Self { output: BufWriter::with_capacity(1 << 16, output), digest: Sha256::new() };
        writer.put(format!("{NAME}{VERSION}\n").as_bytes())?;
        Ok(writer)
    }

    pub(super) fn write(&mut self, item: Item) -> io::Result<()> {
        let bytes = Envelope { item: Some(item) }.encode_to_vec();
        self.put(&u32::try_from(bytes.len()).map_err(io::Error::other)?.to_be_bytes())?;
        self.put(&bytes)
    }

    pub(super) fn finish(mut self) -> io::Result<()> {
        self.write(Item::End(Bytes::copy_from_slice(&self.digest.clone().finalize())))?;
        self.output.flush()
    }

    fn put(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.digest.update(bytes);
        self.output.write_all(bytes)
    }
}

pub(super) struct Reader<R> {
    input: BufReader<R>,
    digest: Sha256,
}

impl<R: Read> Reader<R> {
    pub(super) fn new(input: R) -> Result<Self, StoreError> {
        let (mut input, mut line) = (BufReader::with_capacity(1 << 16, input), Vec::new());
        input.by_ref().take(32).read_until(b'\n', &mut line)?;
        let version = str::from_utf8(&line).ok().and_then(|line| line.strip_prefix(NAME)?.strip_suffix('\n'));
        match version.and_then(|version| version.parse().ok()) {
            Some(VERSION) => Ok(Self { input, digest: Sha256::new_with_prefix(line) }),
            Some(newer) if newer > VERSION => {
                Err(StoreError::NewerFormat(format!("the backup (format {newer})")))
            }
            _ => Err(damaged("is not one of Waypost's, or was changed by a tool that took it for text")),
        }
    }

    /// `None` at the end, and only then is what came before known to be right.
    pub(super) fn next(&mut self) -> Result<Option<Item>, StoreError> {
        let expected = self.digest.clone().finalize();
        let length = self.take(4)?.iter().fold(0, |length, &byte| length << 8 | u64::from(byte));
        if length > MAX_ITEM_BYTES {
            return Err(damaged("holds an item of impossible size"));
        }
        match Envelope::decode(self.take(length)?).ok().and_then(|envelope| envelope.item) {
            Some(Item::End(digest)) if digest != expected[..] => Err(damaged("fails its checksum")),
            Some(Item::End(_)) if !self.input.fill_buf()?.is_empty() => Err(damaged("goes on after its end")),
            Some(Item::End(_)) => Ok(None),
            Some(item) => Ok(Some(item)),
            None => Err(damaged("holds an unreadable item")),
        }
    }

    fn take(&mut self, length: u64) -> Result<Bytes, StoreError> {
        let mut bytes = Vec::new();
        if self.input.by_ref().take(length).read_to_end(&mut bytes)? as u64 != length {
            return Err(damaged("is truncated"));
        }
        self.digest.update(&bytes);
        Ok(bytes.into())
    }
}

/// Reads a backup to its end, and fails unless it is whole.
pub fn verify(input: impl Read) -> Result<(), StoreError> {
    let mut reader = Reader::new(input)?;
    while reader.next()?.is_some() {}
    Ok(())
}

pub(super) fn damaged(how: &str) -> StoreError {
    StoreError::Damaged(format!("the backup {how}"))
}

const MAX_ITEM_BYTES: u64 = 1 << 30;
