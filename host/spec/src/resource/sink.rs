//! A sink and its rules.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::DestinationRef;

object! {
    /// Rules that count or export the logs of a namespace.
    pub struct LobsterSink {
        /// `lobster.io/v1`.
        pub api_version: String,
        /// `LobsterSink`.
        pub kind: String,
        /// The sink's name and namespace.
        pub metadata: ObjectMeta,
        /// The rules.
        pub spec: LobsterSinkSpec,
        /// Written by the operator.
        pub status: LobsterSinkStatus,
    }
}

/// The part of Kubernetes' object metadata that Pincer uses.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct ObjectMeta {
    /// Unique among objects of the kind in the namespace.
    pub name: String,
    /// The tenant. Empty means `default`.
    pub namespace: String,
    /// Set by the API server.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub uid: Option<String>,
    /// Set by the API server, in RFC 3339.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub creation_timestamp: Option<String>,
}

object! {
    /// What a sink does.
    pub struct LobsterSinkSpec {
        /// `logMetricRules` or `logExportRules`: the list that holds the rules.
        #[serde(rename = "type")]
        pub sink_type: String,
        /// For people.
        pub description: String,
        /// Rules that count matching lines for Prometheus.
        pub log_metric_rules: Vec<LogMetricRule>,
        /// Rules that send matching lines to a destination.
        pub log_export_rules: Vec<LogExportRule>,
        /// Has no effect, as in Lobster.
        pub limit: Option<i64>,
        /// The IANA zone of times in object names and directories. The agent's own by default.
        pub timezone: String,
    }
}

/// What the operator found.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct LobsterSinkStatus {
    /// `succeeded` or `failed`.
    pub init: String,
}

object! {
    /// Counts matching lines.
    pub struct LogMetricRule {
        /// Unique in the sink.
        pub name: String,
        /// For people.
        pub description: String,
        /// Which logs and lines.
        pub filter: Filter,
        /// Run in order after `include` and `exclude`.
        pub modules: Vec<ModuleEntry>,
        /// Joins stack traces, unless the pod's annotation names a preset: `auto`, `java`, `python`, `go`, `dotnet`, `node` or `indented`.
        pub multiline: String,
    }
}

with_destinations! {
    /// Sends matching lines to one destination.
    pub struct LogExportRule {
        /// Unique in the sink.
        pub name: String,
        /// For people.
        pub description: String,
        /// How often to deliver: a Go duration from `5s` (for streams, `1s`) to `1h`.
        pub interval: String,
        /// Which logs and lines.
        pub filter: Filter,
        /// Run in order after `include` and `exclude`.
        pub modules: Vec<ModuleEntry>,
        /// Joins stack traces, unless the pod's annotation names a preset: `auto`, `java`, `python`, `go`, `dotnet`, `node` or `indented`.
        pub multiline: String,
        /// `raw`, `entry`, `message` or `json`. Buckets and Kafka default to `raw`, and `http` to `json`.
        pub format: String,
        /// True means `format: entry`.
        pub enable_log_entry_format: Option<bool>,
        /// More about each pod, for the formats and destinations that carry it.
        pub metadata: Option<RuleMetadata>,
        /// Delivers to a destination that an administrator shares.
        pub destination_ref: Option<DestinationRef>,
    }
}

object! {
    /// Keys to send with each line. A key may end in `*`.
    pub struct RuleMetadata {
        /// Of the pod's annotations.
        pub annotations: Vec<String>,
        /// Of its namespace's labels.
        pub namespace_labels: Vec<String>,
    }
}

object! {
    /// Chooses logs and lines. Every field that is given must match.
    pub struct Filter {
        /// The logs' namespace. The sink's own by default; for administrators, also another or `*`.
        pub namespace: String,
        /// None of these namespaces, in which `*` matches any text. For administrators.
        pub exclude_namespaces: Vec<String>,
        /// Namespaces that have all the labels of any one of these maps. For administrators.
        pub namespace_labels: Vec<BTreeMap<String, String>>,
        /// Any of these clusters.
        pub clusters: Vec<String>,
        /// Pods that have all the labels of any one of these maps.
        pub labels: Vec<BTreeMap<String, String>>,
        /// Pods of any of these ReplicaSets, Deployments, StatefulSets, DaemonSets or Jobs.
        pub set_names: Vec<String>,
        /// Any of these pods.
        pub pods: Vec<String>,
        /// Any of these containers.
        pub containers: Vec<String>,
        /// None of these containers, in which `*` matches any text.
        pub exclude_containers: Vec<String>,
        /// Skips pods with the annotation `lobster.io/exclude: "true"`.
        pub opt_out: bool,
        /// Any of these sources. By default, container output and emptyDir files.
        pub sources: Vec<FilterSource>,
        /// An RE2 pattern that a line must match.
        pub include: String,
        /// An RE2 pattern that a line must not match.
        pub exclude: String,
    }
}

object! {
    /// A kind of log, or one log.
    pub struct FilterSource {
        /// `stdstream` or `emptydir`; for administrators, also `nodefile` or `journald`.
        #[serde(rename = "type")]
        pub source_type: String,
        /// `volume_file.log` for `emptydir`, a glob for `nodefile`, a unit for `journald`.
        pub path: String,
    }
}

object! {
    /// One use of a WebAssembly module.
    pub struct ModuleEntry {
        /// A `LobsterModule` in the sink's namespace or, in files, a path such as `./redact.wasm`.
        pub module: String,
        /// Any JSON, handed to the module's `configure`.
        pub config: Option<serde_json::Value>,
    }
}

object! {
    /// A Secret in the sink's namespace, whose keys replace the fields of the same names.
    pub struct SecretRef {
        /// The Secret's name.
        pub name: String,
    }
}
