//! Counts are plain atomics on the hot path. They take Prometheus's form only when scraped.

mod names;
mod node;
mod rate_limit;
mod series;

pub(crate) use names::{Describe, RuleName};
pub(crate) use node::NodeCounters;
pub(crate) use rate_limit::RateLimit;
pub(crate) use series::{Family, Series, SeriesTable};
