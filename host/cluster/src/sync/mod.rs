//! `/sync`: how rules reach other clusters. It is Lobster's flat array of sinks, with more fields.

mod client;

use std::collections::{BTreeMap, BTreeSet};

use pincer_spec::DestinationRef;
use serde::{Deserialize, Serialize};
use serde_json::Value;

pub use self::client::{SyncClient, SyncError};
use crate::fetch::ModuleSource;

/// One item of the array. Rules are passed on as written, for each agent to validate.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct SyncSink {
    pub name: String,
    pub namespace: String,
    #[serde(rename = "type", skip_serializing_if = "String::is_empty")]
    pub sink_type: String,
    #[serde(skip_serializing_if = "String::is_empty")]
    pub description: String,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub log_metric_rules: Vec<Value>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub log_export_rules: Vec<Value>,
    /// This and the fields after it are Pincer's own.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub uid: String,
    #[serde(skip_serializing_if = "String::is_empty")]
    pub creation_timestamp: String,
    #[serde(skip_serializing_if = "String::is_empty")]
    pub timezone: String,
    /// Where each export rule starts, in RFC 3339.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub rule_starts: BTreeMap<String, String>,
    /// Those that its rules name.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub modules: Vec<ModuleSource>,
    /// Likewise. Each agent checks the grant.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub destinations: Vec<SyncDestination>,
}

/// A `LobsterDestination`, as it is written.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct SyncDestination {
    #[serde(rename = "metadata")]
    pub reference: DestinationRef,
    pub spec: Value,
}

impl SyncSink {
    /// From a `LobsterSink`'s JSON. `modules` and `destinations` are left empty.
    pub fn from_object(object: &Value) -> Self {
        let text = |value: &Value| value.as_str().unwrap_or_default().to_owned();
        let list = |value: &Value| value.as_array().cloned().unwrap_or_default();
        let (metadata, spec) = (&object["metadata"], &object["spec"]);
        let starts = object["status"]["ruleStarts"].as_object().into_iter();
        Self {
            name: text(&metadata["name"]),
            namespace: text(&metadata["namespace"]),
            sink_type: text(&spec["type"]),
            description: text(&spec["description"]),
            log_metric_rules: list(&spec["logMetricRules"]),
            log_export_rules: list(&spec["logExportRules"]),
            uid: text(&metadata["uid"]),
            creation_timestamp: text(&metadata["creationTimestamp"]),
            timezone: text(&spec["timezone"]),
            rule_starts: (starts.flatten())
                .map(|(rule, start)| (rule.clone(), text(start)))
                .collect(),
            ..Self::default()
        }
    }

    pub fn destination_refs(&self) -> BTreeSet<DestinationRef> {
        let rules = self.log_metric_rules.iter().chain(&self.log_export_rules);
        let written =
            rules.filter_map(|rule| DestinationRef::deserialize(&rule["destinationRef"]).ok());
        let complete = |mut reference: DestinationRef| {
            if reference.namespace.is_empty() {
                reference.namespace.clone_from(&self.namespace);
            }
            reference
        };
        written.map(complete).collect()
    }

    /// The modules that its rules name, path modules included.
    pub fn module_names(&self) -> BTreeSet<&str> {
        let rules = self.log_metric_rules.iter().chain(&self.log_export_rules);
        let uses = rules.flat_map(|rule| {
            let fields = rule.as_object().into_iter().flat_map(|rule| rule.values());
            let listed = rule["modules"].as_array().into_iter().flatten();
            listed.chain(fields.map(|destination| &destination["pathModule"]))
        });
        uses.filter_map(|used| used["module"].as_str()).collect()
    }
}

/// Leaves out the rules, which may hold keys.
impl std::fmt::Debug for SyncSink {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(out, "SyncSink({}/{})", self.namespace, self.name)
    }
}
