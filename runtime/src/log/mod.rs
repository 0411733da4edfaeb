//! A room's durable log, on any [`LogStore`](crate::store::LogStore).

mod copy;
mod lookup;
mod open;
mod reader;
mod record;
mod sweep;

pub use self::copy::{CopyReport, copy_logs};
pub(crate) use self::copy::{Live, Rebase};
pub(crate) use self::open::{Opened, RECORD_WEIGHT, is_expired, open, touch_interval};
pub(crate) use self::reader::Reader;
pub use self::record::{Entry, Mark};
pub(crate) use self::record::{Record, StoredEntry, VERSION};
pub(crate) use self::sweep::sweep_forever;
