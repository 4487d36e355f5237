//! What one rule is doing.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;

use chrono::{DateTime, Utc};
use pincer_rules::{Condition, PlannedRule};
use pincer_spool::RuleId;
use serde::Serialize;

#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct RuleStatus {
    #[serde(skip)]
    pub(super) id: RuleId,
    pub namespace: String,
    pub sink: String,
    pub name: String,
    pub is_export: bool,
    pub state: RuleState,
    /// The rule's newest definition was refused. Its last good one runs, if it has one.
    pub is_definition_refused: bool,
    pub matched_lines: u64,
    pub delivered_lines: u64,
    pub delivery_failures: u64,
    pub set_aside_lines: u64,
    pub lost_bytes: u64,
    pub lag_bytes: u64,
    pub spool_bytes: u64,
    pub cpu_seconds: f64,
    pub throttled_seconds: f64,
    pub denied_calls: u64,
    pub memory_bytes: u64,
    pub traps: BTreeMap<&'static str, u64>,
    pub module_digests: Vec<String>,
    pub last_error: Option<String>,
    pub last_error_time: Option<DateTime<Utc>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum RuleState {
    Starting,
    Running,
    /// It has no version that works.
    Invalid,
    /// Its module failed too often on some source, which waits before it is tried again.
    Suspended,
    /// It reads nothing until some of its spool is delivered.
    SpoolFull,
    /// It reads on, and its destination fails.
    Failing,
    /// It reads nothing, and its spool is still tried.
    Deleted,
}

impl RuleState {
    pub const ALL: [Self; 7] = [
        Self::Starting,
        Self::Running,
        Self::Invalid,
        Self::Suspended,
        Self::SpoolFull,
        Self::Failing,
        Self::Deleted,
    ];

    pub fn as_str(self) -> &'static str {
        match self {
            Self::Starting => "starting",
            Self::Running => "running",
            Self::Invalid => "invalid",
            Self::Suspended => "suspended",
            Self::SpoolFull => "spool_full",
            Self::Failing => "failing",
            Self::Deleted => "deleted",
        }
    }

    fn of(planned: &PlannedRule, condition: &Condition) -> Self {
        match planned.version {
            None if planned.is_deleted => Self::Deleted,
            None if condition.is_refused => Self::Invalid,
            None => Self::Starting,
            Some(_) if planned.handle.counts.suspended_cursors.load(Relaxed) > 0 => Self::Suspended,
            Some(_) if planned.handle.is_out_of_room() || condition.write_failures.is_some() => {
                Self::SpoolFull
            }
            Some(_) if condition.delivery_failing_since.is_some() => Self::Failing,
            Some(_) => Self::Running,
        }
    }
}

impl RuleStatus {
    pub(super) fn of(planned: &PlannedRule) -> Self {
        let rule = &*planned.handle;
        let condition = rule.health.with(|condition| condition.clone());
        Self {
            id: rule.id,
            namespace: rule.name.namespace.clone(),
            sink: rule.name.sink.clone(),
            name: rule.name.rule.clone(),
            is_export: rule.is_export,
            state: RuleState::of(planned, &condition),
            is_definition_refused: condition.is_refused,
            matched_lines: rule.counts.matched_lines.load(Relaxed),
            delivered_lines: rule.counts.delivered_lines.load(Relaxed),
            delivery_failures: rule.counts.delivery_failures.load(Relaxed),
            set_aside_lines: rule.counts.set_aside_lines.load(Relaxed),
            lost_bytes: rule.counts.lost_bytes.load(Relaxed),
            lag_bytes: rule.counts.lag_bytes.load(Relaxed),
            spool_bytes: rule.spool.bytes(),
            cpu_seconds: rule.account.cpu_seconds(),
            throttled_seconds: rule.account.throttled_seconds(),
            denied_calls: rule.account.denied_calls(),
            memory_bytes: rule.account.memory_bytes() as u64
                + rule.counts.buffer_bytes.load(Relaxed),
            traps: rule.account.traps().into_iter().collect(),
            module_digests: planned
                .version
                .as_ref()
                .map(|version| version.digests.clone())
                .unwrap_or_default(),
            last_error_time: condition.last_error.as_ref().map(|&(time, _)| time.into()),
            last_error: condition.last_error.map(|(_, message)| message),
        }
    }
}
