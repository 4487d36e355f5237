//! Rules as the state folder keeps them, so that a restart knows where each starts, what its last
//! good version was, and where a deleted one's spool goes.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use pincer_spec::{Policy, Rule};
use pincer_spool::RuleId;
use serde::{Deserialize, Serialize};

use crate::metrics::RuleName;

/// The key of the [`Numbers`] among the positions, which are committed with them.
pub const NUMBERS_KEY: &str = "rules";

/// Positions name rules by short numbers. None is used twice, as a position may outlive its rule.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Numbers {
    next: u32,
    pub ids: BTreeMap<RuleId, u32>,
}

impl Numbers {
    pub fn of(&mut self, id: RuleId) -> u32 {
        *self.ids.entry(id).or_insert_with(|| {
            self.next = self.next.wrapping_add(1);
            self.next
        })
    }
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct StoredRule {
    pub id: RuleId,
    pub name: RuleName,
    pub is_export: bool,
    /// Nanoseconds since the Unix epoch. `None` is the oldest line.
    pub since: Option<i64>,
    pub deleted: Option<SystemTime>,
    pub last_good: Option<Definition>,
}

/// A sink with one rule, in the manifest's own form, which every later version reads.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Definition {
    pub origin: String,
    pub is_admin: bool,
    /// As written, so without the values of its Secret.
    pub sink: serde_json::Value,
    /// The digests of its `LobsterModule`s, by name.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub modules: BTreeMap<String, String>,
}

impl Definition {
    pub fn is_from(&self, path: &Path) -> bool {
        Path::new(&self.origin).starts_with(&*path.to_string_lossy())
    }

    pub fn revive(&self, policy: &Policy, may_be_admin: bool) -> Option<Rule> {
        let sink = serde_json::from_value(self.sink.clone()).ok()?;
        let policy = Policy {
            is_admin: self.is_admin && may_be_admin,
            ..policy.clone()
        };
        pincer_spec::validate(&sink, &policy, PathBuf::from(&self.origin).parent())
            .0
            .pop()
    }
}
