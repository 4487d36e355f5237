//! Counts are plain atomics on the hot path. They take Prometheus's form only when scraped.

mod names;
mod node;
mod rate_limit;
mod series;

pub use names::{Describe, RuleName};
pub use node::NodeCounters;
pub use rate_limit::RateLimit;
pub use series::{Family, Series, SeriesTable};
