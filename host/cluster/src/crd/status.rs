//! The status of every kind, as it is stored.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// What the operator found.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub(crate) struct Status {
    /// `failed` if anything has an error, else `succeeded`.
    pub init: String,
    /// The `metadata.generation` that was validated.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub observed_generation: Option<i64>,
    /// The operator writes `Ready`, and leaves others alone.
    pub conditions: Vec<Condition>,
    /// For each export rule, the time from which an agent that has no position for it exports.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub rule_starts: BTreeMap<String, String>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub(crate) struct Condition {
    /// What the condition is about.
    #[serde(rename = "type")]
    pub condition_type: String,
    /// `True`, `False` or `Unknown`.
    pub status: String,
    /// One word, for programs.
    pub reason: String,
    /// Each problem's field, cause and mend.
    pub message: String,
    /// When `status` last changed.
    pub last_transition_time: String,
    /// The `metadata.generation` that this describes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub observed_generation: Option<i64>,
}
