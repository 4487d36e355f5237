//! `splunk`: events for the HTTP Event Collector, with the fields of Splunk's own Kubernetes agent.

use std::io::Write;

use pincer_spec::{SPLUNK_INDEX_MEND, Source, SourceType, is_splunk_index};
use serde::Deserialize;
use serde_json::{Value, json};

use super::{Answer, Api, Fault, Request, attributes, stored_unless_web_page};
use crate::DeliveryError;
use crate::error::Kind;
use crate::service::{JsonBatch, Limits, Wrapper, checked_name, push_string};
use crate::stream::{Envelope, Part};
use crate::transport::Reply;

/// Older servers take no more by default.
const REQUEST_BYTES: usize = 1_000_000;
const NO_DATA: u8 = 5;
const INCORRECT_INDEX: u8 = 7;

pub(super) struct Splunk;

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
struct Status {
    code: u8,
    invalid_event_number: Option<usize>,
}

impl Status {
    fn of(reply: &Reply) -> Self {
        serde_json::from_slice(&reply.body).unwrap_or_default()
    }
}

impl Api for Splunk {
    fn path(&self) -> &'static str {
        "/services/collector/event"
    }

    fn encode(&self, parts: &[Part<'_>], mut limits: Limits) -> Result<Request, DeliveryError> {
        limits.request_bytes = limits.request_bytes.min(REQUEST_BYTES);
        let mut batch = JsonBatch::new("", "", limits);
        for (nth, part) in parts.iter().enumerate() {
            let wrapper = match wrapper(part.envelope) {
                Ok(wrapper) => wrapper,
                Err(error) if nth == 0 => return Err(error),
                Err(_) => break,
            };
            let is_whole = batch.push(*part, &wrapper, |body, line, text| {
                let time = line.record.time.max(0);
                let (key, value) = attributes::of_line(part.envelope.source, line.record.is_stderr);
                // Writing to a vector cannot fail.
                let _ = write!(
                    body,
                    r#"{}.{:09},"event":"#,
                    time / 1_000_000_000,
                    time % 1_000_000_000
                );
                push_string(body, text);
                let _ = write!(body, r#","fields":{{"{key}":"#);
                push_string(body, value);
            });
            if !is_whole {
                break;
            }
        }
        Ok(Request::new("application/json", batch.finish("")))
    }

    fn judge(&self, reply: &Reply, error: DeliveryError) -> Answer {
        let Status {
            code,
            invalid_event_number,
        } = Status::of(reply);
        let error = error.with_detail(&format!("with the code {code}"));
        let fault = match (reply.status.as_u16(), code) {
            (200..300, 0) => return stored_unless_web_page(reply, error),
            (400, 6 | 12 | 13 | 15) => {
                Fault::OfLine(format!("Splunk refused the event with the code {code}"))
            }
            (400, INCORRECT_INDEX) => {
                let mend = "correct `index`, or create the index and allow it to the token";
                Fault::OfName(error.clone().diagnosed(Kind::Config, mend))
            }
            (400, 10 | 11) => {
                let mend = "turn off indexer acknowledgement for the token";
                return Answer::Failed(error.diagnosed(Kind::Rejected, mend));
            }
            (400, 0) => return Answer::Rejected(error),
            _ => return Answer::Failed(error),
        };
        match (invalid_event_number, fault) {
            (Some(nth), fault) => Answer::StoppedAt(nth, fault),
            // Beyond every record, which halves the request.
            (None, fault @ Fault::OfName(_)) => Answer::StoppedAt(usize::MAX, fault),
            (None, Fault::OfLine(_)) => Answer::Rejected(error),
        }
    }

    fn refuses_only_emptiness(&self, reply: &Reply) -> bool {
        reply.status == 400 && Status::of(reply).code == NO_DATA
    }
}

fn wrapper(envelope: Envelope<'_>) -> Result<Wrapper, DeliveryError> {
    let Envelope {
        source,
        node,
        names,
        ..
    } = envelope;
    let given = |position: usize| names.get(position).filter(|name| !name.is_empty());
    let mut shared = json!({
        "host": node,
        "source": source_name(source),
        "sourcetype": given(1).cloned().unwrap_or_else(|| source_type(source)),
    });
    if given(0).is_some() {
        shared["index"] =
            checked_name(envelope, 0, "index", is_splunk_index, SPLUNK_INDEX_MEND)?.into();
    }
    let mut head = shared.to_string().into_bytes();
    head.pop();
    head.extend_from_slice(br#","time":"#);

    // It always has a member, the service's name.
    let fields = Value::from_iter(attributes::of_source(source, node));
    let mut tail = fields.to_string().into_bytes();
    tail[0] = b',';
    tail.extend_from_slice(b"}\n");
    Ok(Wrapper {
        head,
        tail,
        skips_blank_lines: true,
        ..Wrapper::default()
    })
}

fn source_name(source: &Source) -> String {
    let parts = [
        &source.namespace,
        &source.pod,
        &source.container,
        &source.source_path,
    ];
    Vec::from_iter(
        parts
            .into_iter()
            .filter(|part| !part.is_empty())
            .map(String::as_str),
    )
    .join("/")
}

fn source_type(source: &Source) -> String {
    match source.source_type {
        SourceType::StdStream => format!("kube:container:{}", source.container),
        SourceType::Journald => format!("kube:journald:{}", source.source_path),
        SourceType::EmptyDir | SourceType::NodeFile => "kube:file".to_owned(),
    }
}
