//! Finds a node's log files, follows their rotation and decodes them into batches. An internal
//! part of the `pincer` binary, with no stable API.
//!
//! A [`Log`] is one container run, one plain file with its rotated forms, or one journal unit.
//! However its files are renamed, compressed, copied or truncated, it reads as one append-only
//! stream of bytes, and a [`Position`] is an offset into that stream.
//!
//! 1. [`find_pods`], [`find_empty_dirs`] and [`find_node_files`] say where logs may be.
//! 2. A [`Folder`] follows one such [`Place`], subfolders included. [`Folder::refresh`] recognises
//!    each file by its content as a *generation* of a log, and appends what is new to its ledger.
//! 3. A [`Reader`] turns the bytes after a position into a [`Batch`] of whole lines. What it cannot
//!    deliver, it counts in the batch's [`Notes`].
//! 4. [`Hints`] says when a refresh is worth making. Nothing depends on a hint arriving.
//!
//! Positions mean something only beside their folder's [`FolderState`]: save them together.

mod batch;
mod binding;
mod clock;
mod compressed;
mod content;
mod decoder;
mod directory;
mod error;
mod folder;
mod fuzzing;
mod generation;
mod handles;
mod hints;
mod journal;
mod ledger;
mod listing;
mod log;
mod multiline;
mod names;
mod notice;
mod padding;
mod piped;
mod place;
mod position;
mod reader;
mod rebinding;
mod record;
mod retired;
mod settings;
#[cfg(test)]
mod tests;
mod text;
mod tree;

pub use batch::{Batch, CUT_SUFFIX, LossReason, LostBytes, Notes};
pub use error::ReadError;
pub use folder::{Folder, FolderState, Refresh};
#[doc(hidden)]
pub use fuzzing::decode_for_fuzzing;
pub use hints::{Hint, Hints};
pub use log::Log;
pub use multiline::{Multiline, UnknownPreset};
pub use notice::{Notice, Reason};
pub use piped::Piped;
pub use place::{ANY_CONTAINER, Found, Place, PodDir, find_empty_dirs, find_node_files, find_pods};
pub use position::Position;
pub use reader::{Progress, Reader, Scratch};
pub use settings::{Settings, Tail};
pub use text::Flaw;
