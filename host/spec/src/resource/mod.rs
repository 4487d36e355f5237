//! `LobsterSink`, `LobsterModule` and `LobsterDestination` as they are written, before validation.
//!
//! As in Lobster, an empty string or list means the same as an absent one. Choices and durations
//! are plain strings here, so that a wrong one fails its own rule and not the whole sink.

/// Declares a struct whose fields are all optional and are left out when empty. Unknown fields
/// are refused, because a mistyped one that vanished would widen a rule.
macro_rules! object {
    ($(#[$meta:meta])* pub struct $name:ident {
        $($(#[$field_meta:meta])* pub $field:ident: $type:ty,)*
    }) => {
        #[derive(Clone, Debug, Default, PartialEq, serde::Serialize, serde::Deserialize, schemars::JsonSchema)]
        #[serde(default, deny_unknown_fields, rename_all = "camelCase")]
        $(#[$meta])*
        pub struct $name {
            $(
                $(#[$field_meta])*
                #[serde(skip_serializing_if = "crate::resource::is_default")]
                pub $field: $type,
            )*
        }
    };
}

mod aws;
#[macro_use]
mod tls;

mod bucket;
#[macro_use]
mod destination;
mod http;
mod kafka;
mod module;
mod sink;
mod stream;

pub use aws::{Aws, Role};
pub(crate) use bucket::Naming;
pub use bucket::{BasicBucket, LocalDirectory, S3Bucket};
pub(crate) use destination::Blocks;
pub use destination::{DestinationRef, LobsterDestination, LobsterDestinationSpec};
pub use http::{Http, Loki, Otlp, Splunk};
pub use kafka::{Kafka, KafkaSasl, KafkaTls};
pub use module::{LobsterModule, LobsterModuleSpec};
pub use sink::{
    Filter, FilterSource, LobsterSink, LobsterSinkSpec, LobsterSinkStatus, LogExportRule,
    LogMetricRule, ModuleEntry, ObjectMeta, RuleMetadata, SecretRef,
};
pub use stream::{CloudLogging, CloudWatch, Elasticsearch, Syslog};
pub use tls::Tls;

/// The `apiVersion` of all kinds.
pub const API_VERSION: &str = "lobster.io/v1";

pub(crate) const SINK_KIND: &str = "LobsterSink";
pub(crate) const MODULE_KIND: &str = "LobsterModule";
pub(crate) const DESTINATION_KIND: &str = "LobsterDestination";
pub(crate) const METRIC_RULES: &str = "logMetricRules";
pub(crate) const EXPORT_RULES: &str = "logExportRules";

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}
