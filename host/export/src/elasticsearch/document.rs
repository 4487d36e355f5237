//! A line as a document, with the fields of Fluentd's Kubernetes filter or of the Elastic Common Schema.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};
use std::io::Write;

use crate::service::{Wrapper, push_string};
use crate::stream::{Envelope, Line};
use crate::zone::Rfc3339;

#[derive(Clone, Copy)]
pub(super) struct Shape {
    pub is_ecs: bool,
    pub has_ids: bool,
}

impl Shape {
    /// The action up to the line's number, and the fields that the part's documents share.
    pub fn wrapper(self, index: &str, envelope: Envelope<'_>) -> Wrapper {
        let mut head = br#"{"create":{"_index":"#.to_vec();
        push_string(&mut head, index);
        if self.has_ids {
            // Writing to a vector cannot fail.
            let _ = write!(head, r#","_id":"{:032x}-"#, envelope.segment);
        }
        let mut tail = Vec::with_capacity(512);
        if self.is_ecs {
            push_ecs(&mut tail, envelope);
        } else {
            push_fluentd(&mut tail, envelope);
        }
        let source = envelope.source;
        for (name, map) in [
            ("labels", &source.labels),
            ("annotations", &source.annotations),
            ("namespace_labels", &source.namespace_labels),
        ] {
            if !map.is_empty() {
                push_key(&mut tail, name);
                push_labels(&mut tail, map);
            }
        }
        tail.extend_from_slice(b"}}\n");
        Wrapper {
            head,
            tail,
            ..Wrapper::default()
        }
    }

    /// Appends the rest of the action, and the start of the document.
    pub fn write_line(self, body: &mut Vec<u8>, line: &Line<'_>, text: &str) {
        if self.has_ids {
            let _ = write!(body, "{}\"", line.number);
        }
        let stream = if line.record.is_stderr {
            "stderr"
        } else {
            "stdout"
        };
        let field = if self.is_ecs { "message" } else { "log" };
        let time = Rfc3339::new(line.record.time, 0);
        let _ = write!(
            body,
            "}}}}\n{{\"@timestamp\":\"{time}\",\"stream\":\"{stream}\",\"{field}\":"
        );
        push_string(body, &unlike_a_date(text));
    }
}

/// Leaves the object `kubernetes` open.
fn push_fluentd(json: &mut Vec<u8>, Envelope { source, node, .. }: Envelope<'_>) {
    let origin = [
        ("source_type", source.source_type.as_str()),
        ("source_path", &source.source_path),
    ];
    push_present(json, &origin);
    json.extend_from_slice(br#","kubernetes":{"#);
    let kubernetes = [
        ("cluster_name", source.cluster.as_str()),
        ("host", node),
        ("namespace_name", &source.namespace),
        ("pod_name", &source.pod),
        ("pod_id", &source.pod_uid),
        ("container_name", &source.container),
        ("container_image", &source.image),
        ("workload_kind", source.workload().0),
        ("workload_name", source.workload().1),
    ];
    push_present(json, &kubernetes);
}

/// Leaves the object `kubernetes` open. The server takes a dotted name as a path.
fn push_ecs(json: &mut Vec<u8>, Envelope { source, node, .. }: Envelope<'_>) {
    let common = [
        ("input.type", source.source_type.as_str()),
        ("log.file.path", &source.source_path),
        ("host.name", node),
        ("orchestrator.cluster.name", &source.cluster),
        ("container.image.name", &source.image),
    ];
    push_present(json, &common);
    json.extend_from_slice(br#","kubernetes":{"#);
    let kubernetes = [
        ("node.name", node),
        ("namespace", &source.namespace),
        ("pod.name", &source.pod),
        ("pod.uid", &source.pod_uid),
        ("container.name", &source.container),
        ("workload.kind", source.workload().0),
        ("workload.name", source.workload().1),
    ];
    push_present(json, &kubernetes);
}

fn push_key(json: &mut Vec<u8>, key: &str) {
    if json.last() != Some(&b'{') {
        json.push(b',');
    }
    push_string(json, key);
    json.push(b':');
}

fn push_present(json: &mut Vec<u8>, fields: &[(&str, &str)]) {
    for (name, value) in fields.iter().filter(|(_, value)| !value.is_empty()) {
        push_key(json, name);
        push_string(json, &unlike_a_date(value));
    }
}

/// A dot would make `app` both a text and an object beside `app.kubernetes.io/name`, so it becomes
/// `_`. A key that is then taken gets more of them.
fn push_labels(json: &mut Vec<u8>, labels: &BTreeMap<String, String>) {
    json.push(b'{');
    let mut renamed = BTreeSet::new();
    for (key, value) in labels {
        if key.contains('.') || key.trim().is_empty() {
            let mut key = key.replace('.', "_");
            while labels.contains_key(&key) || renamed.contains(&key) {
                key.push('_');
            }
            push_key(json, &key);
            renamed.insert(key);
        } else {
            push_key(json, key);
        }
        push_string(json, &unlike_a_date(value));
    }
    json.push(b'}');
}

/// A field whose first value reads as a date is mapped as one, and the index then refuses every
/// document with other text there. A final space prevents that.
fn unlike_a_date(text: &str) -> Cow<'_, str> {
    let is_in_dates = |byte: u8| byte.is_ascii_digit() || b"-+/:., TZ".contains(&byte);
    let unsigned = text.strip_prefix(['-', '+']).unwrap_or(text);
    let starts_as_date = matches!(
        unsigned.as_bytes().split_at_checked(4),
        Some((year, [b'-' | b'/' | b'T', ..])) if year.iter().all(u8::is_ascii_digit)
    );
    // The name of a zone may follow the time.
    let has_time = unsigned
        .get(..13)
        .is_some_and(|start| start.contains('T') && start.bytes().all(is_in_dates));
    if starts_as_date
        && (text.bytes().all(is_in_dates) || has_time && !text.contains(char::is_whitespace))
    {
        format!("{text} ").into()
    } else {
        text.into()
    }
}
