//! Pincer's node agent: the pipeline from log files to metrics and destinations. An internal part
//! of the `pincer` binary, with no stable API.
//!
//! `pincer-rules` keeps the plan of running rules, and `pincer-delivery` sends what the spool has
//! committed. Here, each module imports only those above it:
//!
//! - `settings`, `shutdown`, `liveness`, `notices` and `watches` are small shared parts.
//! - `discovery` finds the folders that hold logs.
//! - `pipeline` is the workers: they read batches, filter them in the sandbox and move cursors.
//! - `committer` makes the commits.
//! - `quota` and `output` take a worker's kept lines to counters and the spool.
//! - `status` and `server` show what all of them are doing.
//! - `agent` joins them into `pincer run`, and `trial` into `pincer test`.
//!
//! Reading and guests run on plain threads. Tokio does the network.

mod agent;
mod committer;
mod discovery;
mod liveness;
#[cfg(test)]
mod model;
mod notices;
mod output;
mod pipeline;
mod quota;
mod server;
mod settings;
mod shutdown;
mod status;
pub mod trial;
mod watches;

pub use agent::{Agent, Outcome, StartError};
pub use pincer_rules::{
    Declaration, Feed, FileFeed, HeldRule, Labels, MODULE_BUILDERS, ManifestModules, ModuleStore,
    Namer, Permissions, Program, Refusal, WatchedNamespaces, WatchedSecret, destination_ref,
    directory, guest_source, resolve_destination, rule_id,
};
pub use settings::Settings;
pub use status::{Observer, RuleState, RuleStatus, Status};
