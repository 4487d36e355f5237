//! What is left out, or is not read as its writer meant, and why.

use std::io;
use std::path::PathBuf;

use crate::Flaw;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Notice {
    pub reason: Reason,
    pub path: PathBuf,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, thiserror::Error)]
pub enum Reason {
    #[error("not read: it is no regular file")]
    NotRegular,
    #[error("not read: the link leads to nothing; mount its target at the same path")]
    DanglingLink,
    #[error("not read: the link leads out of its volume, or to nothing; use a relative link")]
    LinkLeavesVolume,
    #[error("not read: {}", Flaw::NotText)]
    NotText,
    #[error("not read: it unpacks to more than 1 GiB; rotate sooner")]
    TooLarge,
    #[error("not read until some of the {0} files that are followed are drained and idle")]
    TooManyFiles(usize),
    #[error("searched only in part: it has too many entries; delete old files")]
    TooManyEntries,
    #[error(
        "not searched: it is too deep, or beyond the limit on folders, or its name is not UTF-8"
    )]
    TooManyFolders,
    #[error("not read: {0}")]
    Unreadable(io::ErrorKind),
    #[error("{0}")]
    Misread(Flaw),
}

impl Reason {
    pub(crate) fn at(self, path: PathBuf) -> Notice {
        Notice { reason: self, path }
    }

    /// False if the file is read all the same.
    pub fn is_skip(self) -> bool {
        !matches!(self, Self::Misread(_))
    }
}
