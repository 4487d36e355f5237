//! Checks the destinations that take batches by HTTP POST.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;

use url::Url;

use super::Checker;
use super::names::{URL_MEND, parse_http_url};
use crate::problem::{is_quotable, quote};
use crate::resource::{Http, Loki, Otlp, Splunk};
use crate::{
    Compression, Destination, HttpApi, HttpDestination, LOKI_LABEL_BYTES, LOKI_LABELS,
    LOKI_LATE_LABEL, LOKI_TENANT_MEND, SPLUNK_INDEX_MEND, Secret, is_loki_tenant, is_splunk_index,
};

const MAX_HEADERS: usize = 32;
const MAX_HEADER_BYTES: usize = 16 << 10;
/// They say how a request is framed, which only the sender knows.
const OWN_HEADERS: [&str; 9] = [
    "connection",
    "content-encoding",
    "content-length",
    "expect",
    "grpc-encoding",
    "keep-alive",
    "te",
    "transfer-encoding",
    "upgrade",
];
/// Loki allows 15, and one is kept for late lines.
const MAX_LOKI_LABELS: usize = 14;

impl Checker<'_> {
    pub(super) fn otlp(&mut self, written: &Otlp) -> Destination {
        let protocols = [("http", false), ("grpc", true)];
        let is_grpc = self.choice("protocol", &written.protocol, &protocols) == Some(true);
        let compression = self.compression(&written.compression);
        self.http_destination(HttpDestination {
            compression,
            ..written.with_api(HttpApi::Otlp { is_grpc })
        })
    }

    pub(super) fn loki(&mut self, written: &Loki) -> Destination {
        let (tenant, labels) = (written.tenant.clone(), written.labels.clone());
        self.constant("tenant", &tenant, is_loki_tenant, LOKI_TENANT_MEND);
        self.loki_labels(&labels);
        self.http_destination(HttpDestination {
            user: written.user.clone(),
            password: written.password.clone(),
            // Each line repeats its metadata.
            compression: Compression::Gzip,
            ..written.with_api(HttpApi::Loki { tenant, labels })
        })
    }

    pub(super) fn splunk(&mut self, written: &Splunk) -> Destination {
        self.constant("index", &written.index, is_splunk_index, SPLUNK_INDEX_MEND);
        self.warn_of_final_line_feed("sourcetype", &written.sourcetype);
        self.http_destination(written.with_api(HttpApi::Splunk {
            token: written.token.clone(),
            index: written.index.clone(),
            sourcetype: written.sourcetype.clone(),
        }))
    }

    pub(super) fn http(&mut self, written: &Http) -> Destination {
        let bodies = [("lines", false), ("array", true)];
        let api = HttpApi::Records {
            is_array: self.choice("body", &written.body, &bodies) == Some(true),
            max_lines: self.limit("maxLines", written.max_lines, 1..=1_000_000, 5000),
            max_bytes: self.limit("maxBytes", written.max_bytes, 1024..=1 << 30, 4 << 20),
        };
        let compression = self.compression(&written.compression);
        self.http_destination(HttpDestination {
            user: written.user.clone(),
            password: written.password.clone(),
            compression,
            ..written.with_api(api)
        })
    }

    /// Checks what a Secret may fill, and gives the URL its scheme.
    pub(super) fn http_destination(&mut self, mut config: HttpDestination) -> Destination {
        let has_secret = self.secret_ref(config.secret_ref.as_ref()).is_some();
        if !has_secret {
            self.require("destination", config.url.expose(), URL_MEND);
        }
        let pair = [
            ("user", &*config.user),
            ("password", config.password.expose()),
        ];
        self.both_or_neither(pair, has_secret);
        config.url = self.post_url(&config);
        self.one_line("user", &config.user);
        if let HttpApi::Splunk { token, .. } = &config.api {
            self.one_line("token", token.expose());
            if !has_secret {
                self.require("token", token.expose(), "give it here or in a `secretRef`");
            }
        }
        let (authorization, tenant) = match &config.api {
            HttpApi::Splunk { .. } => (Some("token"), None),
            api => (
                (!config.user.is_empty()).then_some("user"),
                matches!(api, HttpApi::Loki { tenant, .. } if !tenant.is_empty())
                    .then_some("tenant"),
            ),
        };
        self.headers(&config.headers, authorization, tenant);
        self.tls_to(config.url.expose(), &config.tls, has_secret);
        Destination::Http(Box::new(config))
    }

    fn post_url(&mut self, config: &HttpDestination) -> Secret {
        if config.url.is_empty() {
            return Secret::default();
        }
        let text = parse_http_url(&config.url)
            .map_err(|cause| self.error("destination", cause, URL_MEND))
            .unwrap_or_default();
        if let Ok(url) = Url::parse(&text) {
            if !url.username().is_empty() || url.password().is_some() {
                let mend = "remove them; credentials go in their own fields or in `headers`";
                self.error(
                    "destination",
                    "this URL cannot hold a user or a password",
                    mend,
                );
            }
            if config.api == (HttpApi::Otlp { is_grpc: true })
                && (url.path() != "/" || url.query().is_some())
            {
                let mend = "write it like http://collector:4317, or set `protocol: http`";
                self.error("destination", "a gRPC address has no path or query", mend);
            }
        }
        text.into()
    }

    /// `authorization` and `tenant` name the fields that already give those two headers.
    pub(super) fn headers(
        &mut self,
        headers: &BTreeMap<String, crate::Secret>,
        authorization: Option<&str>,
        tenant: Option<&str>,
    ) {
        if headers.len() > MAX_HEADERS {
            let cause = format!("there are more than {MAX_HEADERS} headers");
            return self.error("headers", cause, "remove some");
        }
        let is_in_name = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte);
        let mut seen = BTreeSet::new();
        for (name, value) in headers {
            if !is_quotable(name) || !name.bytes().all(is_in_name) {
                let mend = "write each as `Name: value`, with up to 64 letters, digits, `-`, `_` and `.` in the name";
                self.error("headers", "a header's name is not valid", mend);
                continue;
            }
            let (field, folded) = (format!("headers.{name}"), name.to_ascii_lowercase());
            let rival = match &*folded {
                "authorization" => authorization,
                "x-scope-orgid" => tenant,
                _ => None,
            };
            if let Some(rival) = rival {
                let cause = format!("`{rival}` also gives this header");
                self.error(&field, cause, "keep one of the two");
            } else if OWN_HEADERS.contains(&&*folded) {
                self.error(&field, "Pincer sets this header itself", "remove it");
            } else if !seen.insert(folded) {
                let cause = "the header is given twice, as case does not count in a name";
                self.error(&field, cause, "keep one of the two");
            }
            self.one_line(&field, value.expose());
            if value.expose().len() > MAX_HEADER_BYTES {
                let cause = format!("the value is longer than {MAX_HEADER_BYTES} bytes");
                self.error(&field, cause, "shorten it");
            }
        }
    }

    fn loki_labels(&mut self, labels: &BTreeMap<String, String>) {
        let defaults = LOKI_LABELS
            .iter()
            .filter(|name| !labels.contains_key(**name));
        let count = defaults.count() + labels.values().filter(|text| !text.is_empty()).count();
        if !(1..=MAX_LOKI_LABELS).contains(&count) || labels.len() > 2 * MAX_LOKI_LABELS {
            let cause = format!(
                "with the default ones there are {count} labels, and a stream can have 1 to {MAX_LOKI_LABELS}"
            );
            let mend = "keep a few that have few values; a pod's own labels are sent as metadata";
            return self.error("labels", cause, mend);
        }
        for (name, text) in labels {
            let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || byte == b'_';
            if !is_quotable(name)
                || !name.bytes().all(is_allowed)
                || name.starts_with(|first: char| first.is_ascii_digit())
                || name.starts_with("__")
                || name == LOKI_LATE_LABEL
            {
                let mend = format!(
                    "use up to 64 letters, digits and `_`, not starting with a digit or `__`, and not `{LOKI_LATE_LABEL}`"
                );
                self.error(
                    "labels",
                    format!("{} cannot name a label", quote(name)),
                    mend,
                );
                continue;
            }
            let fits = |value: &str| value.len() <= LOKI_LABEL_BYTES;
            let mend = format!("use at most {LOKI_LABEL_BYTES} bytes");
            self.constant(&format!("labels.{name}"), text, fits, &mend);
        }
    }

    /// Checks a template that has no action. What others give is checked at each request.
    fn constant(&mut self, field: &str, template: &str, is_allowed: fn(&str) -> bool, mend: &str) {
        if template.contains("{{") {
            self.warn_of_final_line_feed(field, template);
        } else if !template.is_empty() && !is_allowed(template) {
            self.error(field, format!("{} is not allowed", quote(template)), mend);
        }
    }

    fn limit(
        &mut self,
        field: &str,
        value: Option<i64>,
        range: RangeInclusive<i64>,
        default: i64,
    ) -> usize {
        let value = value.unwrap_or(default);
        if !range.contains(&value) {
            let mend = format!("use {} to {}", range.start(), range.end());
            self.error(field, "it is out of range", mend);
        }
        value.try_into().unwrap_or(0)
    }
}
