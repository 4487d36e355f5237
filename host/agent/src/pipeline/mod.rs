//! The way of a line, from its file to an [`Output`].
//!
//! A [`Worker`] gives its folders turns. A folder has sources, each of which is one log. A source
//! has a binding for each rule that reads it, whose cursor is that rule's position. Cursors at the
//! same position share one read; one that cannot take a batch stays behind, and reads for itself
//! later. Light patterns run on the worker, and all else as jobs in the guest pool.

mod binding;
mod context;
mod cursor;
mod folder;
mod identity;
mod jobs;
mod output;
mod patterns;
mod progress;
mod readers;
mod source;
mod tailed;
mod takeover;
mod worker;

pub(crate) use binding::preset_of;
pub(crate) use context::Environment;
pub(crate) use jobs::filter;
pub(crate) use output::{LogKey, Output, Room, Writer};
pub(crate) use progress::{Progress, Saved};
pub(crate) use worker::{Message, Worker};

/// One folder of a worker, as the model test sees it.
#[cfg(test)]
pub(crate) struct Inspection {
    pub state: pincer_tail::FolderState,
    pub positions: Vec<(pincer_spool::RuleId, pincer_tail::Position)>,
    /// Those in the guest pool, or on their way back.
    pub jobs: usize,
    pub last_turn: std::time::Instant,
}
