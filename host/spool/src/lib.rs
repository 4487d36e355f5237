//! Read positions and undelivered output, committed together. An internal part of the `pincer`
//! binary, with no stable API.
//!
//! A *segment* is one rule's lines from one source. A [`Writer`] appends them to data files that
//! all segments share, and then [stages](Spool::stage) the segment's length beside the read
//! positions that produced it. [`Spool::commit`] syncs the data, and then one record of the journal.
//! [`Spool::open`] cuts every segment back to its committed length, so that after a crash each line
//! enters the spool exactly once.
//!
//! Delivery reads a [`Segment`] up to a committed length, and records how far it has got. A data
//! file is deleted once nothing in it waits, and [`Spool::compact`] moves what waits for long.

mod blocks;
mod compaction;
mod delta;
mod durable;
mod faults;
mod frame;
mod index;
mod journal;
mod names;
mod reader;
mod recovery;
mod segment;
mod set_aside;
mod spool;
mod state;
mod store;
#[cfg(test)]
mod tests;

pub use durable::{Document, Loaded, OpenError};
pub use faults::{Faults, Step};
pub use frame::{Frames, records};
pub use index::Usage;
pub use names::UsedNames;
pub use reader::{Read, Reader, Summary};
pub use recovery::Recovered;
pub use segment::{Segment, Writer, Written};
pub use set_aside::SetAside;
pub use spool::Spool;
pub use state::{Offset, RuleId};

/// The version of everything in a state folder. Raise it for any change that an older agent would
/// misread, and keep reading every earlier one.
pub const FORMAT_VERSION: u32 = 2;
