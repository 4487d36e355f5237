//! What can go wrong, each with its cause and its mend.

use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

/// The sandbox itself could not start.
#[derive(Debug, thiserror::Error)]
#[error("cannot start the WebAssembly sandbox: {0}")]
pub struct StartError(pub(crate) String);

/// A module was refused, or could not be compiled.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[error("{cause}; {mend}")]
pub struct LoadError {
    /// What is wrong.
    pub cause: String,
    /// What to do about it.
    pub mend: String,
    /// The module may be sound, so a later try may work.
    pub is_transient: bool,
}

impl LoadError {
    pub(crate) fn new(cause: impl Into<String>, mend: impl Into<String>) -> Self {
        Self {
            cause: cause.into(),
            mend: mend.into(),
            is_transient: false,
        }
    }

    pub(crate) fn transient(cause: impl Into<String>, mend: impl Into<String>) -> Self {
        Self {
            is_transient: true,
            ..Self::new(cause, mend)
        }
    }

    /// From an error of the parser or the compiler, which may quote the module.
    pub(crate) fn invalid(error: impl fmt::Display) -> Self {
        Self::new(
            format!("the module is not valid: {}", quote_error(error)),
            "build it again, for wasm32 and without threads, garbage collection, exceptions or async",
        )
    }
}

/// An error and its sources as one bounded, printable line.
pub(crate) fn quote_error(error: impl fmt::Display) -> String {
    crate::diagnostics::printable(&format!("{error:#}"))
}

/// The part of a rule that a guest runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    /// The `include` pattern. Also both patterns, where the two cannot be told apart.
    Include,
    /// The `exclude` pattern.
    Exclude,
    /// An item of `modules`, from 0.
    Module(usize),
    /// The path template or module.
    Path,
}

impl fmt::Display for Stage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Include => f.write_str("include"),
            Self::Exclude => f.write_str("exclude"),
            Self::Module(index) => write!(f, "modules[{index}]"),
            Self::Path => f.write_str("path"),
        }
    }
}

/// A rule's guests could not be instantiated and configured.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{stage}: {cause}; {mend}")]
pub struct SetupError {
    /// Where.
    pub stage: Stage,
    /// What is wrong.
    pub cause: String,
    /// What to do about it.
    pub mend: String,
    /// The rule may be sound, but a budget is used up for now.
    pub is_transient: bool,
}

impl SetupError {
    pub(crate) fn unloadable(stage: Stage, error: LoadError) -> Self {
        Self {
            stage,
            cause: error.cause,
            mend: error.mend,
            is_transient: error.is_transient,
        }
    }
}

/// In the order of [`Fault::KINDS`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum FaultKind {
    Deadline,
    Memory,
    Stack,
    Trap,
    BadReply,
    Denied,
    Refused,
    Budget,
    /// The caller gave up. Never counted, and never leaves the crate.
    Cancelled,
}

/// A guest failed. Its text is bounded and free of control characters.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{}: {}; {}", .0.stage, .0.cause, .0.mend)]
pub struct Fault(Arc<Details>);

#[derive(Debug)]
struct Details {
    kind: FaultKind,
    stage: Stage,
    cause: String,
    /// Where in `cause` the quote of the guest's output begins, or its length.
    quote_start: usize,
    mend: &'static str,
}

impl Fault {
    /// Every value of [`Fault::kind`].
    pub const KINDS: [&str; 8] = [
        "deadline",
        "memory",
        "stack",
        "trap",
        "bad_reply",
        "denied",
        "refused",
        "budget",
    ];

    pub(crate) fn new(kind: FaultKind, stage: Stage, cause: String, mend: &'static str) -> Self {
        Self(Arc::new(Details {
            kind,
            stage,
            quote_start: cause.len(),
            cause,
            mend,
        }))
    }

    pub(crate) fn quoting(self, output: Option<String>) -> Self {
        let Some(output) = output else { return self };
        let cause = format!("{} (it printed: {output})", self.0.cause);
        Self(Arc::new(Details { cause, ..*self.0 }))
    }

    /// The whole text but for what the guest printed, which may be log text.
    pub fn without_output(&self) -> String {
        let cause = &self.0.cause[..self.0.quote_start];
        format!("{}: {cause}; {}", self.0.stage, self.0.mend)
    }

    /// A label for metrics.
    ///
    /// | Kind | The guest |
    /// |---|---|
    /// | `deadline` | ran too long |
    /// | `memory` | failed at its own memory limit |
    /// | `stack` | recursed too deeply |
    /// | `trap` | panicked, exited or did something else that WebAssembly forbids |
    /// | `bad_reply` | returned something too large or malformed |
    /// | `denied` | called an import that leads outside the sandbox |
    /// | `refused` | returned an error |
    /// | `budget` | found its tenant's or the node's memory or CPU used up |
    pub fn kind(&self) -> &'static str {
        Self::KINDS
            .get(self.0.kind as usize)
            .unwrap_or(&"cancelled")
    }

    /// Where.
    pub fn stage(&self) -> Stage {
        self.0.stage
    }

    /// What happened, with the last of what the guest printed.
    pub fn cause(&self) -> &str {
        &self.0.cause
    }

    /// What to do about it.
    pub fn mend(&self) -> &str {
        self.0.mend
    }

    /// Neither the guest nor its input is to blame, so a later try may work.
    pub fn is_transient(&self) -> bool {
        matches!(self.0.kind, FaultKind::Budget | FaultKind::Cancelled)
    }

    pub(crate) fn is(&self, kind: FaultKind) -> bool {
        self.0.kind == kind
    }
}
