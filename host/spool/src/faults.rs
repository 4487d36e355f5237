//! Lets tests fail any step that changes the disk.

use std::io;
use std::sync::Arc;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Step {
    CreateDataFile,
    /// A failure here leaves half of the block behind, as a short write would.
    Append,
    SyncData,
    /// A failure here leaves half of the record behind.
    WriteJournal,
    SyncJournal,
    /// A failure here leaves half of the new copy behind.
    WriteState,
    SwapState,
    SyncState,
    ClaimName,
    /// Between the copy that a compaction makes and its rename.
    Compact,
    RemoveDataFile,
}

type Hook = dyn Fn(Step) -> io::Result<()> + Send + Sync;

/// Asked before each [`Step`]. The default lets all of them through.
#[derive(Clone, Default)]
pub struct Faults(Option<Arc<Hook>>);

impl Faults {
    pub fn new(hook: impl Fn(Step) -> io::Result<()> + Send + Sync + 'static) -> Self {
        Self(Some(Arc::new(hook)))
    }

    pub(crate) fn check(&self, step: Step) -> io::Result<()> {
        self.0.as_ref().map_or(Ok(()), |hook| hook(step))
    }
}
