//! A destination that an administrator shares, and the fields that it has in common with a rule.

use std::collections::BTreeMap;

use super::{
    BasicBucket, CloudLogging, CloudWatch, Elasticsearch, Http, Kafka, LocalDirectory, Loki,
    ObjectMeta, Otlp, S3Bucket, Splunk, Syslog,
};

/// Adds a field for each kind of destination to a struct, after its own.
macro_rules! with_destinations {
    ($(#[$meta:meta])* pub struct $name:ident { $($fields:tt)* }) => {
        with_destinations! { @ { $(#[$meta])* } $name { $($fields)* }
            /// Delivers to S3 or a compatible store.
            s3_bucket: S3Bucket,
            /// Delivers by multipart POST.
            basic_bucket: BasicBucket,
            /// Delivers to a folder on the node. For administrators.
            local_directory: LocalDirectory,
            /// Delivers to a Kafka topic.
            kafka: Kafka,
            /// Delivers to a syslog receiver.
            syslog: Syslog,
            /// Delivers to Elasticsearch or OpenSearch.
            elasticsearch: Elasticsearch,
            /// Delivers to Amazon CloudWatch Logs.
            cloud_watch: CloudWatch,
            /// Delivers to Google Cloud Logging.
            cloud_logging: CloudLogging,
            /// Delivers by OpenTelemetry's protocol.
            otlp: Otlp,
            /// Delivers to Loki's push API.
            loki: Loki,
            /// Delivers to Splunk's HTTP Event Collector.
            splunk: Splunk,
            /// Delivers records by POST.
            http: Http,
        }
    };
    (@ { $($meta:tt)* } $name:ident { $($fields:tt)* } $($(#[$doc:meta])* $key:ident: $kind:ident,)*) => {
        object! {
            $($meta)*
            pub struct $name {
                $($fields)*
                $($(#[$doc])* pub $key: Option<crate::resource::$kind>,)*
            }
        }

        impl $name {
            pub(crate) fn blocks(&self) -> crate::resource::Blocks<'_> {
                crate::resource::Blocks { $($key: self.$key.as_ref(),)* }
            }
        }
    };
}

/// The destinations that are written in a rule or in a `LobsterDestination`.
#[derive(Clone, Copy)]
pub(crate) struct Blocks<'a> {
    pub s3_bucket: Option<&'a S3Bucket>,
    pub basic_bucket: Option<&'a BasicBucket>,
    pub local_directory: Option<&'a LocalDirectory>,
    pub kafka: Option<&'a Kafka>,
    pub syslog: Option<&'a Syslog>,
    pub elasticsearch: Option<&'a Elasticsearch>,
    pub cloud_watch: Option<&'a CloudWatch>,
    pub cloud_logging: Option<&'a CloudLogging>,
    pub otlp: Option<&'a Otlp>,
    pub loki: Option<&'a Loki>,
    pub splunk: Option<&'a Splunk>,
    pub http: Option<&'a Http>,
}

object! {
    /// A destination in an administrator's namespace, which other namespaces' rules may name.
    pub struct LobsterDestination {
        /// `lobster.io/v1`.
        pub api_version: String,
        /// `LobsterDestination`.
        pub kind: String,
        /// The destination's name and namespace.
        pub metadata: ObjectMeta,
        /// Where lines go, and who may send them there.
        pub spec: LobsterDestinationSpec,
    }
}

with_destinations! {
    /// One destination, and who may use it.
    pub struct LobsterDestinationSpec {
        /// For people.
        pub description: String,
        /// The namespaces whose sinks may use it. `*` matches any text.
        pub allowed_namespaces: Vec<String>,
        /// Also namespaces that have all the labels of any one of these maps.
        pub allowed_namespace_labels: Vec<BTreeMap<String, String>>,
        /// `raw`, `entry`, `message` or `json`, for every rule. By default each rule chooses.
        pub format: String,
        /// The same as the destination's own `secretRef`.
        pub secret_ref: Option<super::SecretRef>,
    }
}

object! {
    /// A `LobsterDestination`.
    #[derive(Eq, PartialOrd, Ord, Hash)]
    pub struct DestinationRef {
        /// Its namespace. The sink's own by default.
        pub namespace: String,
        /// Its name.
        pub name: String,
    }
}
