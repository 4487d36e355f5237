use std::io;
use std::path::PathBuf;

/// A file or directory could not be read. Nothing was skipped, so the call can be made again.
#[derive(Debug, thiserror::Error)]
#[error("cannot read {path:?}: {cause}{}", mend(cause))]
pub struct ReadError {
    pub path: PathBuf,
    pub cause: io::Error,
}

impl ReadError {
    /// For the target of a link that leads nowhere.
    pub(crate) fn not_mounted(path: PathBuf) -> Self {
        let cause = io::ErrorKind::NotFound.into();
        Self { path, cause }
    }
}

fn mend(cause: &io::Error) -> &'static str {
    match cause.kind() {
        io::ErrorKind::PermissionDenied => "; run the agent as a user that may read it",
        io::ErrorKind::NotFound => "; mount it in the agent's container at the same path",
        _ if cause.raw_os_error() == Some(rustix::io::Errno::MFILE.raw_os_error()) => {
            "; raise the agent's limit on open files"
        }
        _ => "",
    }
}

/// Why a look at the file system has to be made again.
#[derive(Debug)]
pub(crate) enum Setback {
    /// A file was renamed, replaced or truncated since it was listed.
    Raced,
    Failed(ReadError),
}

impl Setback {
    pub fn at(path: PathBuf, cause: impl Into<io::Error>) -> Self {
        let cause = cause.into();
        match cause.kind() {
            io::ErrorKind::NotFound | io::ErrorKind::UnexpectedEof => Self::Raced,
            _ => Self::Failed(ReadError { path, cause }),
        }
    }
}
