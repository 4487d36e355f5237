//! Runs Pincer's rules as WebAssembly components, within limits.
//! An internal part of the `pincer` binary, with no stable API.
//!
//! A [`Sandbox`] compiles and caches [`Module`]s. Each rule opens an [`Account`], which holds its
//! part of its tenant's memory and CPU. With it the sandbox builds the rule's [`Chain`] (the
//! built-in filter, then user modules) and its [`PathRenderer`].
//!
//! [`Chain::run`] is one try at a batch, and a [`Group`] runs the patterns of many rules in one call.
//! They block, and may take 512 KiB of the caller's stack, so call them from threads with 1 MiB.
//!
//! [`Chain::process`] also keeps to the CPU share, and finds the line at fault when a guest fails. It
//! and [`PathRenderer::directory`] are futures, for [`Sandbox::spawn`] or [`block_on`].
//!
//! Nothing that a guest returns is trusted; `docs/threat-model.md` has the rest. This crate is part
//! of the `pincer` program, and its API is not stable.

#![warn(missing_docs)]

mod account;
mod bindings;
pub mod builtin;
mod cache;
mod call;
mod chain;
mod code;
mod compiler;
mod cpu;
mod diagnostics;
mod engine;
mod error;
mod footprint;
mod group;
mod guest;
mod inspect;
mod limits;
mod lines;
mod memory;
mod meter;
mod module;
mod path;
mod pool;
mod process;
mod sandbox;
#[cfg(test)]
mod tests;
mod wasi;

pub use account::Account;
pub use chain::{Chain, ChainSpec};
pub use compiler::{CompilerCommand, compiler_main};
pub use error::{Fault, LoadError, SetupError, Stage, StartError};
pub use group::Group;
pub use inspect::{Inspection, Kind, componentize, inspect};
pub use limits::Limits;
pub use lines::{Kept, Lines, Source};
pub use module::Module;
pub use path::{Moment, PathRenderer, PathSpec, RuleInfo};
pub use pool::{MOST_GUEST_THREADS, block_on};
pub use process::{Hold, Interrupted, Processed, SetAside, Suspects};
pub use sandbox::{Config, Sandbox};

/// The version of the `pincer:sink` package. Modules with the same major version are accepted.
pub const INTERFACE_VERSION: &str = "1.0.0";
