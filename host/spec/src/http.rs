//! The destinations that take batches by HTTP POST, after validation.

use std::collections::BTreeMap;

use serde::Serialize;

use crate::resource::SecretRef;
use crate::{Compression, Secret};

/// The labels of a Loki stream, unless the rule replaces or removes them.
pub const LOKI_LABELS: [&str; 5] = ["cluster", "namespace", "container", "service_name", "node"];
/// Marks lines that are too far behind the rest of their Loki stream to join it.
pub const LOKI_LATE_LABEL: &str = "late";
/// Loki's default limit.
pub const LOKI_LABEL_BYTES: usize = 2048;

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct HttpDestination {
    pub api: HttpApi,
    /// With a scheme. Empty until a Secret gives it.
    pub url: Secret,
    pub headers: BTreeMap<String, Secret>,
    pub user: String,
    pub password: Secret,
    pub compression: Compression,
    pub tls: crate::Tls,
    pub secret_ref: Option<SecretRef>,
}

/// Its strings are templates, and empty where they are omitted.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub enum HttpApi {
    Otlp {
        is_grpc: bool,
    },
    Loki {
        tenant: String,
        labels: BTreeMap<String, String>,
    },
    Splunk {
        token: Secret,
        index: String,
        sourcetype: String,
    },
    Records {
        is_array: bool,
        max_lines: usize,
        max_bytes: usize,
    },
}

impl HttpApi {
    pub fn key(&self) -> &'static str {
        match self {
            Self::Otlp { .. } => "otlp",
            Self::Loki { .. } => "loki",
            Self::Splunk { .. } => "splunk",
            Self::Records { .. } => "http",
        }
    }

    pub(crate) fn name_templates(&self) -> Vec<(String, &str)> {
        match self {
            Self::Otlp { .. } | Self::Records { .. } => Vec::new(),
            Self::Loki { tenant, labels } => {
                let labels =
                    (labels.iter()).map(|(name, text)| (format!("labels.{name}"), &**text));
                [("tenant".into(), &**tenant)]
                    .into_iter()
                    .chain(labels)
                    .collect()
            }
            Self::Splunk {
                index, sourcetype, ..
            } => vec![("index".into(), index), ("sourcetype".into(), sourcetype)],
        }
    }
}

/// `|`, which joins tenants in a query, is not among the characters.
pub fn is_loki_tenant(name: &str) -> bool {
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"!-_.*'():".contains(&byte);
    name.len() <= 150 && !matches!(name, "" | "." | "..") && name.bytes().all(is_allowed)
}

pub const LOKI_TENANT_MEND: &str = "use 1 to 150 letters, digits and !-_.*'():";

/// An empty name leaves the choice to the token.
pub fn is_splunk_index(name: &str) -> bool {
    let is_allowed = |byte: u8| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'_' | b'-');
    name.bytes().all(is_allowed)
}

pub const SPLUNK_INDEX_MEND: &str = "use lower-case letters, digits, `_` and `-`";
