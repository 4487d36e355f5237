//! Turns declared rules into running ones. An internal part of the `pincer` binary, with no stable API.
//!
//! A [`Feed`] declares rules and pods. The [`Registry`] builds a [`Version`] of each rule from its
//! [`Program`], keeps the last good one, and publishes the [`Plan`] that readers and senders follow.
//! A [`RuleHandle`] outlives a rule's edits, and holds its counts and its [`Health`].

mod build;
mod clock;
mod fair_queue;
mod feed;
mod files;
mod handle;
mod health;
mod metrics;
mod modules;
mod plan;
mod program;
mod registration;
mod registry;
mod settings;
mod shared;
mod stored;
mod version;

pub use build::Builder;
pub use clock::{Clock, SystemClock, next_tick};
pub use fair_queue::FairQueue;
pub use feed::{Declaration, Feed, HeldRule, Permissions};
pub use files::FileFeed;
pub use handle::{RuleHandle, rule_id};
pub use health::{Condition, Health, SpoolRoom, Trouble};
pub use metrics::{Describe, Family, NodeCounters, RateLimit, RuleName, Series, SeriesTable};
pub use modules::{
    Labels, ManifestModules, ModuleStore, Refusal, WatchedNamespaces, WatchedSecret,
};
pub use plan::{Plan, PlannedRule, Plans};
pub use program::{NameFault, Namer, Program, directory, directory_end, guest_source};
pub use registry::{MODULE_BUILDERS, Registry};
pub use settings::RuleSettings;
pub use shared::{destination_ref, resolve_destination};
pub use stored::{NUMBERS_KEY, Numbers, StoredRule};
pub use version::{BucketTarget, Target, TargetKind, Version};
