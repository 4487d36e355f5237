//! The agent's settings that bear on rules.

use std::time::Duration;

pub struct RuleSettings {
    pub policy: pincer_spec::Policy,
    /// Rules start at the oldest line.
    pub once: bool,
    pub tenant_rules: usize,
    /// How long a deleted rule's spool is tried, and its positions kept.
    pub deleted_rule_retention: Duration,
}
