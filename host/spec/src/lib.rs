//! Pincer's resource types, manifest loading, validation and source selection. An internal part of
//! the `pincer` binary, with no stable API.
//!
//! A sink takes three forms. [`resource`] has it as written. [`validate()`] turns that into
//! [`Rule`]s, which the agent runs, and [`Problem`]s. [`Manifest`] does both for a file, and gives
//! each problem its line. A rule's [`Selector`] then says which [`Source`]s it reads, with labels
//! from the cluster or from [`Pods`].

mod duration;
mod encoding;
mod manifest;
mod pods;
mod policy;
mod problem;
pub mod resource;
mod rule;
mod secret;
mod selector;
mod source;
mod validate;
mod yaml;

pub use duration::{DurationError, parse_duration};
pub use manifest::{
    LoadedModule, LoadedRule, Manifest, ModuleContent, find_duplicates, manifest_files,
};
pub use pods::{PodInfo, PodMetadata, Pods};
pub use policy::Policy;
pub use problem::{Problem, Severity, Subject};
pub use resource::{LobsterModule, LobsterSink};
pub use rule::{
    Compression, Destination, Directory, Export, Format, Layout, ModuleRef, ModuleUse, Rule,
    S3Store, SinkInfo, Store,
};
pub use secret::Secret;
pub use selector::{Selection, Selector};
pub use source::{EMPTY_DIR_CONTAINER, Record, Source, SourceType};
pub use validate::validate;
