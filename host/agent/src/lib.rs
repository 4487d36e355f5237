//! Pincer's node agent: the pipeline from log files to metrics and destinations. An internal part
//! of the `pincer` binary, with no stable API.
//!
//! Each module imports only those above it:
//!
//! - `clock`, `settings`, `shutdown`, `liveness`, `metrics` and `watches` are small shared parts.
//! - `rules` turns what a [`Feed`] declares into a plan of running rules.
//! - `discovery` finds the folders that hold logs.
//! - `pipeline` is the workers: they read batches, filter them in the sandbox and move cursors.
//! - `delivery` sends what the spool has committed, and `committer` makes the commits.
//! - `quota` and `output` take a worker's kept lines to counters and the spool.
//! - `status` and `server` show what all of them are doing.
//! - `agent` joins them into `pincer run`, and `trial` into `pincer test`.
//!
//! Reading and guests run on plain threads. Tokio does the network.

mod agent;
mod clock;
mod committer;
mod delivery;
mod discovery;
mod liveness;
mod metrics;
#[cfg(test)]
mod model;
mod output;
mod pipeline;
mod quota;
mod rules;
mod server;
mod settings;
mod shutdown;
mod status;
pub mod trial;
mod watches;

pub use agent::{Agent, Outcome, StartError};
pub use rules::feed::{Declaration, Feed, HeldRule, Permissions};
pub use rules::files::FileFeed;
pub use rules::handle::rule_id;
pub use rules::modules::{ManifestModules, ModuleStore, Refusal, WatchedSecret};
pub use rules::program::{Namer, Program, directory, guest_source};
pub use settings::Settings;
pub use status::{Observer, RuleState, RuleStatus, Status};
