//! Pincer's resource types, manifest loading, validation and source selection. An internal part of
//! the `pincer` binary, with no stable API.
//!
//! A sink takes three forms. [`resource`] has it as written. [`validate()`] turns that into
//! [`Rule`]s, which the agent runs, and [`Problem`]s. [`Manifest`] does both for a file, and gives
//! each problem its line. A rule's [`Selector`] then says which [`Source`]s it reads, with labels
//! from the cluster or from [`Pods`].

mod duration;
mod encoding;
mod http;
mod manifest;
mod metadata;
mod pods;
mod policy;
mod problem;
pub mod resource;
mod rule;
mod secret;
mod selector;
mod shared;
mod source;
mod validate;
mod wildcard;
mod yaml;

pub use duration::{DurationError, parse_duration};
pub use http::{
    HttpApi, HttpDestination, LOKI_LABEL_BYTES, LOKI_LABELS, LOKI_LATE_LABEL, LOKI_TENANT_MEND,
    SPLUNK_INDEX_MEND, is_loki_tenant, is_splunk_index,
};
pub use manifest::{
    LoadedDestination, LoadedModule, LoadedRule, Manifest, ModuleContent, find_duplicates,
    manifest_files,
};
pub use metadata::{Metadata, SERVICE_ANNOTATIONS};
pub use pods::{PodInfo, PodMetadata, PodObject, Pods, Workload};
pub use policy::Policy;
pub use problem::{Problem, Severity, Subject};
pub use resource::{DestinationRef, LobsterModule, LobsterSink, Tls};
pub use rule::{
    Compression, Destination, Directory, Export, Format, GroupBy, Layout, ModuleRef, ModuleUse,
    Rule, S3Store, SinkInfo, Store,
};
pub use secret::Secret;
pub use selector::{OPT_OUT_ANNOTATION, Selection, Selector, has_opted_out};
pub use shared::SharedDestination;
pub use source::{EMPTY_DIR_CONTAINER, Record, Source, SourceType};
pub use validate::validate;
