//! A line as an entry, with the resource and labels that GKE's own agent gives.

use std::io::Write;

use serde_json::{Map, json};

use super::identity::Cluster;
use crate::service::{JsonBatch, Limits, Wrapper, push_string};
use crate::stream::{Envelope, Line};
use crate::zone::Rfc3339;

/// The service allows 256 KiB by a measure of its own, which it does not publish.
const ENTRY_BYTES: usize = 250_000;
const MOST_LABELS: usize = 64;
const LABEL_BYTES: usize = 512;

pub(super) const CLOSING: &str = "]}";

pub(super) fn batch(is_dry_run: bool, limits: Limits) -> JsonBatch {
    let opening = format!(r#"{{"partialSuccess":true,"dryRun":{is_dry_run},"entries":["#);
    JsonBatch::new(&opening, ",", limits)
}

/// What the part's entries share, up to the line's number.
pub(super) fn wrapper(
    project: &str,
    log: &str,
    envelope: Envelope<'_>,
    cluster: &Cluster,
) -> Wrapper {
    let source = envelope.source;
    let mut place = json!({
        "project_id": project,
        "location": cluster.location.as_deref().unwrap_or("global"),
        "cluster_name": cluster.name.as_deref().unwrap_or(&source.cluster),
    });
    let resource = if source.pod.is_empty() {
        place["node_name"] = envelope.node.into();
        "k8s_node"
    } else {
        place["namespace_name"] = source.namespace.as_str().into();
        place["pod_name"] = source.pod.as_str().into();
        place["container_name"] = source.container.as_str().into();
        "k8s_container"
    };

    let own = [
        ("compute.googleapis.com/resource_name", envelope.node),
        ("source_path", &source.source_path),
        ("container_image", &source.image),
        (
            "logging.gke.io/top_level_controller_type",
            source.workload().0,
        ),
        (
            "logging.gke.io/top_level_controller_name",
            source.workload().1,
        ),
    ];
    let own = own
        .into_iter()
        .filter(|(_, value)| !value.is_empty())
        .map(|(key, value)| (key.to_owned(), value));
    let maps = [
        ("k8s-pod-annotation", &source.annotations),
        ("k8s-namespace", &source.namespace_labels),
        ("k8s-pod", &source.labels),
    ];
    let of_pod = maps.into_iter().flat_map(|(prefix, map)| {
        (map.iter())
            .map(move |(key, value)| (format!("{prefix}/{}", key.replace('.', "_")), &**value))
    });
    let clip = |text: &str| text[..text.floor_char_boundary(LABEL_BYTES)].to_owned();
    let labels: Map<_, _> = own
        .chain(of_pod)
        .take(MOST_LABELS)
        .map(|(key, value)| (clip(&key), clip(value).into()))
        .collect();

    let shared = json!({
        "logName": format!("projects/{project}/logs/{}", log.replace('/', "%2F")),
        "resource": { "type": resource, "labels": place },
        "labels": labels,
    });
    let mut head = shared.to_string().into_bytes();
    head.pop();
    // Writing to a vector cannot fail.
    let _ = write!(head, r#","insertId":"{:032x}-"#, envelope.segment);
    Wrapper {
        text_bytes: ENTRY_BYTES.saturating_sub(head.len()),
        head,
        tail: b"}".to_vec(),
        ..Wrapper::default()
    }
}

pub(super) fn write_line(body: &mut Vec<u8>, line: &Line<'_>, text: &str) {
    let severity = if line.record.is_stderr {
        "ERROR"
    } else {
        "INFO"
    };
    // Entries with the same time are ordered by their ids, so the number has a fixed width.
    let _ = write!(
        body,
        r#"{:010}","timestamp":"{}","severity":"{severity}","textPayload":"#,
        line.number,
        Rfc3339::new(line.record.time, 0),
    );
    push_string(body, text);
}
