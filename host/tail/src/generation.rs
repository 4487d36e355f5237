//! One file's worth of a log, followed through renames, copies and compression.

use std::fs::File;
use std::io;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::clock::Nanos;
use crate::content::Content;
use crate::directory::{FileName, Stat};
use crate::error::Setback;
use crate::handles::Handle;
use crate::text::Flaw;

/// What is saved about a generation.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Known {
    /// Unique in its log.
    pub id: u64,
    /// Only a hint: inodes are reused.
    pub inode: u64,
    pub content: Content,
    /// How much of the content the ledger has taken. History counts as taken.
    pub taken: u64,
    /// The file's own length, if it is compressed.
    #[serde(rename = "gzip_len", default, skip_serializing_if = "Option::is_none")]
    pub compressed_len: Option<u64>,
    /// It had a name that new lines go to.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_live: bool,
    /// Something may be missing after the content, and the ledger does not say so yet.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub gap_follows: bool,
    /// Its file is a copy that has the name of a log. If that grows, it was a log of its own.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_copy: bool,
}

impl Known {
    pub fn len(&self) -> u64 {
        self.content.print.len
    }
}

#[derive(Debug)]
pub(crate) struct Generation {
    pub known: Known,
    pub name: Option<FileName>,

    /// More may be written to it, so it is held open even when all of it has been read.
    pub is_active: bool,
    /// A newer generation has been seen, if only as an empty file.
    pub has_successor: bool,
    /// Never on a compressed file.
    pub handle: Option<Handle>,
    /// How the file stood when its content was last looked at.
    pub stat: Option<Stat>,
    /// The content cannot have changed as long as `stat` has not.
    pub is_verified: bool,
    /// When a change was last seen. Unlike the file's own times, this is never in the future.
    pub changed_at: Nanos,
    /// Since when it has had data while its predecessor was not quiet.
    pub waiting_since: Option<Nanos>,
    /// The first bytes of a live plain file, to know its copies by.
    pub head: Option<Arc<[u8]>>,
    pub flaw: Option<Flaw>,
}

impl Generation {
    pub fn new(known: Known) -> Self {
        Self {
            known,
            name: None,

            is_active: true,
            has_successor: false,
            handle: None,
            stat: None,
            is_verified: false,
            changed_at: 0,
            waiting_since: None,
            head: None,
            flaw: None,
        }
    }

    pub fn held_file(&self) -> Option<Arc<File>> {
        self.handle.as_ref()?.file()
    }

    pub fn is_compressed(&self) -> bool {
        self.known.compressed_len.is_some()
    }

    /// Whether the file has room after its content, into which more may be written.
    pub fn is_padded(&self) -> bool {
        !self.is_compressed() && self.stat.is_some_and(|stat| stat.len > self.known.len())
    }

    /// Whether it is known to start with `head`, which holds a whole line.
    pub fn starts_like(&self, head: Option<&[u8]>) -> bool {
        let both = self.head.as_deref().zip(head);
        both.is_some_and(|(own, head)| head.contains(&b'\n') && own.starts_with(head))
    }

    pub fn has_untaken(&self) -> bool {
        self.known.taken < self.known.len()
    }

    pub fn is_deleted(&self) -> bool {
        self.name.is_none() && self.stat.is_some_and(|stat| stat.is_deleted)
    }

    pub fn setback(&self, cause: io::Error) -> Setback {
        match &self.name {
            Some(name) => name.setback(cause),
            None => Setback::at("a deleted file".into(), cause),
        }
    }

    pub fn set_stat(&mut self, stat: Stat, now: Nanos) {
        if self.stat != Some(stat) {
            self.changed_at = stat.changed_at;
            self.is_active = true;
        }
        self.changed_at = self.changed_at.min(now);
        self.stat = Some(stat);
    }
}
