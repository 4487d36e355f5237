//! `loki`: the push API in JSON, with a few labels and the rest as structured metadata.

mod labels;
mod order;

use std::collections::BTreeMap;
use std::io::Write;

use chrono::DateTime;
use http::HeaderValue;
use pincer_spec::{LOKI_LATE_LABEL, LOKI_TENANT_MEND, SourceType, is_loki_tenant};
use serde_json::json;

use self::order::Streams;
use super::{Answer, Api, Request, is_web_page, stored_unless_web_page};
use crate::DeliveryError;
use crate::error::Kind;
use crate::service::{JsonBatch, Limits, Wrapper, checked_name, push_string};
use crate::stream::{Part, Unnamed};
use crate::transport::{Reply, TENANT_HEADER};

/// Loki's default limit.
const LINE_BYTES: usize = 256_000;
/// Below the 4 MB that its parts pass between them.
const REQUEST_BYTES: usize = 3 << 20;
const BLOCKED: u16 = 260;

/// Its names are the tenant, and then the value of each label.
pub(super) struct Loki {
    tenant: String,
    label_names: Vec<String>,
    streams: Streams,
}

impl Loki {
    pub fn new(tenant: &str, labels: &BTreeMap<String, String>) -> Self {
        Self {
            tenant: tenant.to_owned(),
            label_names: labels.keys().cloned().collect(),
            streams: Streams::default(),
        }
    }

    /// Says whether all of the part's lines fit.
    fn write_part(
        &self,
        batch: &mut JsonBatch,
        part: &Part<'_>,
        mut labels: BTreeMap<&str, String>,
    ) -> bool {
        let envelope = part.envelope;
        let has_stream =
            envelope.source.source_type == SourceType::StdStream && !labels.contains_key("stream");
        let mut tail = json!(labels::metadata(envelope, &labels))
            .to_string()
            .into_bytes();
        if has_stream {
            tail.splice(..1, (tail.len() > 2).then_some(b','));
        }
        tail.push(b']');
        let mut wrapper = Wrapper {
            tail,
            closing: b"]}".to_vec(),
            text_bytes: LINE_BYTES,
            ..Wrapper::default()
        };
        let lines = order::without_repeats(part.lines);
        let stream = (envelope.names.first(), &labels);
        for (late, lines) in self.streams.split(stream, envelope.segment, &lines) {
            match late {
                Some(period) => labels.insert(LOKI_LATE_LABEL, period),
                None => labels.remove(LOKI_LATE_LABEL),
            };
            wrapper.opening = format!(r#"{{"stream":{},"values":["#, json!(labels)).into_bytes();
            let is_whole = batch.push(Part { envelope, lines }, &wrapper, |body, line, text| {
                // Writing to a vector cannot fail.
                let _ = write!(body, r#"["{}","#, line.record.time.max(0));
                push_string(body, text);
                body.extend_from_slice(match (has_stream, line.record.is_stderr) {
                    (true, true) => br#",{"stream":"stderr""#,
                    (true, false) => br#",{"stream":"stdout""#,
                    (false, _) => b",",
                });
            });
            if !is_whole {
                return false;
            }
        }
        true
    }
}

impl Api for Loki {
    fn path(&self) -> &'static str {
        "/loki/api/v1/push"
    }

    fn shared_names(&self) -> usize {
        self.tenant.contains("{{").into()
    }

    fn encode(&self, parts: &[Part<'_>], mut limits: Limits) -> Result<Request, DeliveryError> {
        // An empty name must not fall back on a server's default tenant.
        let tenant = (!self.tenant.is_empty())
            .then(|| {
                checked_name(
                    parts[0].envelope,
                    0,
                    "tenant",
                    is_loki_tenant,
                    LOKI_TENANT_MEND,
                )
            })
            .transpose()?;
        limits.request_bytes = limits.request_bytes.min(REQUEST_BYTES);
        let mut batch = JsonBatch::new(r#"{"streams":["#, ",", limits);
        for (nth, part) in parts.iter().enumerate() {
            let is_whole = match labels::of_stream(part.envelope, &self.label_names) {
                Ok(labels) => self.write_part(&mut batch, part, labels),
                Err(error) if nth == 0 => return Err(error),
                Err(_) => false,
            };
            if !is_whole {
                break;
            }
        }
        let mut request = Request::new("application/json", batch.finish("]}"));
        if let Some(Ok(tenant)) = tenant.map(HeaderValue::from_str) {
            request.headers.insert(TENANT_HEADER, tenant);
        }
        Ok(request)
    }

    fn judge(&self, reply: &Reply, error: DeliveryError) -> Answer {
        // It may repeat log text, so it is searched and never shown.
        let text = String::from_utf8_lossy(&reply.body);
        let failed = |kind, mend| Answer::Failed(error.clone().diagnosed(kind, mend));
        match reply.status.as_u16() {
            BLOCKED => failed(
                Kind::Throttled,
                "Loki's operator has blocked this tenant's writes",
            ),
            200..300 => stored_unless_web_page(reply, error),
            400 if text.contains("structured metadata, but") => failed(
                Kind::Rejected,
                "give Loki the schema v13, and set allow_structured_metadata",
            ),
            400 if is_web_page(reply) || text.contains("to an HTTPS server") => failed(
                Kind::Rejected,
                "check `destination`, and whether it expects https",
            ),
            400 => refusal(&text).unwrap_or(Answer::Rejected(error)),
            401 => failed(Kind::Credentials, "check `tenant`, `user` and `password`"),
            _ => Answer::Failed(error),
        }
    }
}

/// Loki has stored the valid lines of such a request. `None` if these may be a gateway's words.
fn refusal(text: &str) -> Option<Answer> {
    let (reason, why) = [
        (
            "too far behind",
            ("too_old", "as too far behind their stream"),
        ),
        ("too old", ("too_old", "as too old")),
        ("too new", ("too_new", "as too far in the future")),
        ("entry size", ("too_large", "as too long")),
        ("label", ("rejected", "for their labels")),
        ("structured metadata", ("rejected", "for their metadata")),
        ("total ignored", ("rejected", "as invalid")),
    ]
    .into_iter()
    .find_map(|(words, found)| text.contains(words).then_some(found))?;
    let counts = (text.split("total ignored: ").skip(1))
        .filter_map(|rest| rest.split(' ').next()?.parse::<u64>().ok());
    let unnamed = Unnamed {
        count: counts
            .reduce(u64::saturating_add)
            .filter(|&count| count > 0),
        reason,
        cause: format!("Loki refused lines {why}; its own log says more"),
    };
    // It gives them in whole seconds.
    let times = |words: &'static str| {
        text.split(words).skip(1).filter_map(|rest| {
            let time = DateTime::parse_from_rfc3339(rest.split([' ', ',', '\n', '"']).next()?);
            time.ok()?.timestamp_nanos_opt()
        })
    };
    let oldest = times("oldest acceptable timestamp is: ").max();
    let newest = times("timestamp too new: ").min();
    Some(
        match unnamed.count.is_none() && oldest.or(newest).is_some() {
            true => {
                let start = oldest.map_or(i64::MIN, |time| time.saturating_add(1_000_000_000));
                Answer::Outside(start..newest.unwrap_or(i64::MAX), unnamed)
            }
            false => Answer::Partial(unnamed),
        },
    )
}
