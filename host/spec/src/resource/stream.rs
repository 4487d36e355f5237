//! Destinations that take lines, but for Kafka.

use std::collections::BTreeMap;

use super::{Aws, Role, SecretRef};
use crate::Secret;

with_tls! {
    object;
    /// A syslog receiver.
    pub struct Syslog {
        /// The receiver, as `host:port`.
        pub address: String,
        /// `tcp` (the default), `tls` or `udp`.
        pub protocol: String,
        /// The messages' form: `rfc5424` (the default), or `rfc3164` for old receivers.
        pub standard: String,
        /// For `tcp` and `tls`: `octetCounting` (the default) or `newline` (the default with `rfc3164`).
        pub framing: String,
        /// Such as `user` (the default), `daemon` or `local0`.
        pub facility: String,
        /// Every message's APP-NAME. The container's name by default.
        pub app_name: String,
        /// Longer messages are cut to this size, header included. 8096 by default, or 1024 with `rfc3164`.
        pub max_message_bytes: Option<i64>,
        /// A Secret that holds any of `caCertificate`, `clientCertificate` and `clientKey`.
        pub secret_ref: Option<SecretRef>,
    }
}

impl Syslog {
    /// In the order of their numbers.
    pub(crate) const FACILITIES: [&str; 24] = [
        "kern", "user", "mail", "daemon", "auth", "syslog", "lpr", "news", "uucp", "cron",
        "authpriv", "ftp", "ntp", "audit", "alert", "clock", "local0", "local1", "local2",
        "local3", "local4", "local5", "local6", "local7",
    ];

    /// The number that RFC 5424 gives the facility.
    pub fn facility_number(&self) -> u8 {
        const USER: u8 = 1;
        (0..)
            .zip(Self::FACILITIES)
            .find_map(|(number, name)| (name == self.facility).then_some(number))
            .unwrap_or(USER)
    }
}

with_tls! {
    object;
    /// An Elasticsearch or OpenSearch cluster that takes one document per line.
    pub struct Elasticsearch {
        /// The cluster's URL; plain HTTP if it has no scheme.
        pub destination: Secret,
        /// More URLs of the same cluster, which take over when one fails.
        pub more_destinations: Vec<Secret>,
        /// A Go template for the name of the index or data stream.
        pub index: String,
        /// Whether `index` names a data stream.
        pub data_stream: bool,
        /// The documents' fields: `fluentd` (the default, with the text in `log`) or `ecs` (in `message`).
        pub schema: String,
        /// An ingest pipeline for every document.
        pub pipeline: String,
        /// `none` (the default) or `gzip`.
        pub compression: String,
        /// Whether documents have ids, which keep a retry from storing them twice. True but for OpenSearch Serverless.
        pub document_ids: Option<bool>,
        /// Headers for every request. Their values are secrets.
        pub headers: BTreeMap<String, Secret>,
        /// Signs requests for Amazon OpenSearch Service.
        pub aws: Option<Aws>,
        /// With `aws`: `es` for a domain, or `aoss` for a serverless collection. By default the URL tells.
        pub aws_service: String,
        /// The user, for basic authentication.
        pub user: String,
        /// The password, for basic authentication.
        pub password: Secret,
        /// An encoded API key, in place of `user` and `password`.
        pub api_key: Secret,
        /// A Secret whose keys replace `destination`, credentials and certificates. `header.NAME` gives a header.
        pub secret_ref: Option<SecretRef>,
    }
}

with_tls! {
    object;
    /// Amazon CloudWatch Logs.
    pub struct CloudWatch {
        /// The AWS region.
        pub region: String,
        /// A Go template for the log group's name.
        pub log_group: String,
        /// A Go template for the log stream's name.
        pub log_stream: String,
        /// The service's URL. AWS's own for the region if omitted.
        pub destination: Secret,
        /// The access key's ID.
        pub access_key: Secret,
        /// The secret access key.
        pub secret_key: Secret,
        /// The token that comes with temporary keys.
        pub session_token: Secret,
        /// A role to assume.
        pub role: Option<Role>,
        /// How long a log group that the agent creates keeps its events. For ever if omitted.
        pub retention_days: Option<i32>,
        /// The ARN of the KMS key for a log group that the agent creates.
        pub kms_key: String,
        /// A Secret that holds `accessKey` and `secretKey`, and perhaps `sessionToken` and certificates.
        pub secret_ref: Option<SecretRef>,
    }
}

impl CloudWatch {
    pub fn login(&self) -> Aws {
        Aws {
            region: self.region.clone(),
            access_key: self.access_key.clone(),
            secret_key: self.secret_key.clone(),
            session_token: self.session_token.clone(),
            role: self.role.clone(),
        }
    }
}

with_tls! {
    object;
    /// Google Cloud Logging.
    pub struct CloudLogging {
        /// The project's ID.
        pub project: String,
        /// A Go template for the log's ID.
        pub log_name: String,
        /// The service's URL. Google's own if omitted.
        pub destination: Secret,
        /// The JSON key of a service account.
        pub service_account_key: Secret,
        /// A Secret that holds `serviceAccountKey`.
        pub secret_ref: Option<SecretRef>,
    }
}
