//! What the agent is doing. It holds no log text and no secrets.

mod history;
mod metrics;
mod observer;
mod report;
mod rule;

pub use observer::{Observer, Status};
pub(crate) use report::Reporter;
pub use rule::{RuleState, RuleStatus};
