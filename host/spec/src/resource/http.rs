//! Destinations that take batches of lines by HTTP POST.

use std::collections::BTreeMap;

use super::SecretRef;
use crate::{Compression, HttpApi, HttpDestination, Secret};

/// Adds the shared fields to a struct. `serde(flatten)` would hide unknown fields.
macro_rules! http {
    ($(#[$meta:meta])* pub struct $name:ident { $($fields:tt)* }) => {
        with_tls! {
            object;
            $(#[$meta])*
            pub struct $name {
                /// The server's URL; plain HTTP if it has no scheme.
                pub destination: Secret,
                $($fields)*
                /// More headers for each request. Their values are treated as secrets.
                pub headers: BTreeMap<String, Secret>,
                /// A Secret whose keys replace the fields of the same names. `header.NAME` gives a header.
                pub secret_ref: Option<SecretRef>,
            }
        }

        impl $name {
            /// With the shared fields as they are written.
            pub(crate) fn with_api(&self, api: HttpApi) -> HttpDestination {
                HttpDestination {
                    api,
                    url: self.destination.clone(),
                    headers: self.headers.clone(),
                    user: String::new(),
                    password: Secret::default(),
                    compression: Compression::None,
                    tls: self.tls(),
                    secret_ref: self.secret_ref.clone(),
                }
            }
        }
    };
}

http! {
    /// An OpenTelemetry collector, or any other receiver of OTLP logs.
    pub struct Otlp {
        /// `http` (the default) or `grpc`.
        pub protocol: String,
        /// `none` (the default), `gzip` or `zstd`.
        pub compression: String,
    }
}

http! {
    /// Grafana Loki, or any other server with its push API.
    pub struct Loki {
        /// A Go template for the tenant, which is sent as `X-Scope-OrgID`.
        pub tenant: String,
        /// Stream labels beside the default ones, each a Go template. An empty one removes a default.
        pub labels: BTreeMap<String, String>,
        /// The user, for basic authentication.
        pub user: String,
        /// The password, for basic authentication.
        pub password: Secret,
    }
}

http! {
    /// Splunk's HTTP Event Collector.
    pub struct Splunk {
        /// The collector's token.
        pub token: Secret,
        /// A Go template for the index. The token's own by default.
        pub index: String,
        /// A Go template for the source type. `kube:container:` and the container's name by default.
        pub sourcetype: String,
    }
}

http! {
    /// Any server that takes records by POST, such as VictoriaLogs, ClickHouse or Datadog.
    pub struct Http {
        /// `lines` (the default) for one record a line, or `array` for a JSON array.
        pub body: String,
        /// The most records in a request. 5000 by default.
        pub max_lines: Option<i64>,
        /// The most bytes in a request before compression. 4194304 by default.
        pub max_bytes: Option<i64>,
        /// `none` (the default), `gzip` or `zstd`.
        pub compression: String,
        /// The user, for basic authentication.
        pub user: String,
        /// The password, for basic authentication.
        pub password: Secret,
    }
}
