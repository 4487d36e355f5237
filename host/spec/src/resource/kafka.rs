//! The Kafka destination.

use std::collections::BTreeMap;

use super::{Aws, SecretRef, Tls};
use crate::Secret;

object! {
    /// A Kafka topic that takes one record per line.
    pub struct Kafka {
        /// Bootstrap servers, each `host:port`.
        pub brokers: Vec<String>,
        /// The topic, or a Go template for it.
        pub topic: String,
        /// The partition. 0 and -1 mean any.
        pub partition: Option<i32>,
        /// The records' key, or a Go template for it.
        pub key: String,
        /// The producer's name, `lobster` by default.
        pub client_id: String,
        /// Whether to use the idempotent producer.
        pub idempotent: Option<bool>,
        /// How many times the producer retries a request.
        pub retry_max: Option<i64>,
        /// The wait between retries, a Go duration.
        pub retry_backoff: String,
        /// `none` (the default), `gzip`, `snappy`, `lz4` or `zstd`.
        pub compression: String,
        /// No request is larger, and longer lines are cut. For brokers that hang up on a large one.
        pub max_request_bytes: Option<i64>,
        /// Encryption.
        pub tls: KafkaTls,
        /// Authentication.
        pub sasl: KafkaSasl,
        /// A Secret whose keys replace the `tls` and `sasl` fields of the same names.
        pub secret_ref: Option<SecretRef>,
    }
}

impl Kafka {
    /// Those of `topic` and `key` that are templates.
    pub fn templates(&self) -> [Option<&str>; 2] {
        // A fixed key may hold braces, so it must also name something that templates have.
        const NAMES: [&str; 9] = [
            ".Cluster",
            ".Namespace",
            ".SinkName",
            ".RuleName",
            ".Pod",
            ".Container",
            ".Source",
            ".Time",
            "TimeLayout",
        ];
        let action = self.key.split_once("{{").unwrap_or_default().1;
        let is_key = NAMES.iter().any(|name| action.contains(name));
        [
            self.topic.contains("{{").then_some(&*self.topic),
            is_key.then_some(&*self.key),
        ]
    }

    pub fn is_topic(name: &str) -> bool {
        let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-._".contains(&byte);
        name.len() <= 249 && name.bytes().all(is_allowed)
    }

    pub fn tls(&self) -> Tls {
        Tls {
            ca_certificate: self.tls.ca_certificate.clone(),
            client_certificate: self.tls.client_certificate.clone(),
            client_key: self.tls.client_key.clone(),
            insecure_skip_verify: self.tls.insecure_skip_verify == Some(true),
        }
    }
}

object! {
    /// TLS to the brokers.
    pub struct KafkaTls {
        /// Whether to use TLS.
        pub enable: Option<bool>,
        /// The authority to trust, in PEM. The system's by default.
        pub ca_certificate: String,
        /// A certificate to show the brokers, in PEM.
        pub client_certificate: String,
        /// The key of `clientCertificate`, in PEM.
        pub client_key: Secret,
        /// Accepts any certificate.
        pub insecure_skip_verify: Option<bool>,
    }
}

object! {
    /// SASL authentication to the brokers.
    pub struct KafkaSasl {
        /// Whether to authenticate.
        pub enable: Option<bool>,
        /// `PLAIN`, `SCRAM-SHA-256`, `SCRAM-SHA-512`, `OAUTHBEARER` or `AWS_MSK_IAM`.
        pub mechanism: String,
        /// The version of Kafka's SASL protocol.
        pub version: Option<i16>,
        /// Whether to send the SASL handshake first.
        pub handshake: Option<bool>,
        /// The user, for `PLAIN` and SCRAM.
        pub user: String,
        /// The password, for `PLAIN` and SCRAM.
        pub password: Secret,
        /// Deprecated: a fixed OAuth token.
        pub access_token: Secret,
        /// The OAuth client's ID.
        pub client_id: String,
        /// The OAuth client's secret.
        pub client_secret: Secret,
        /// Where to get OAuth tokens.
        pub token_url: Secret,
        /// The OAuth scopes to ask for.
        pub scopes: Vec<String>,
        /// A variant of the OAuth flow: `UnencodedCredential` or `AuthenzPrincipal`.
        pub o_auth_type: String,
        /// For `OAUTHBEARER`: SASL extensions, such as Confluent Cloud's `logicalCluster`.
        pub extensions: BTreeMap<String, String>,
        /// For `AWS_MSK_IAM`.
        pub aws: Option<Aws>,
    }
}
