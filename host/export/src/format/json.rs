//! `format: json`. A record is its own members, and then a tail that its source's records share.

use std::collections::BTreeMap;
use std::io::{self, Write};

use pincer_spec::{Record, Source, SourceType};
use serde_json::{Map, Value};

use super::write_escaped;
use crate::zone::Rfc3339;

/// Writes from the opening brace to the end of the message.
pub(crate) fn write_start(
    out: &mut impl Write,
    source_type: SourceType,
    record: Record<'_>,
) -> io::Result<()> {
    write!(out, r#"{{"time":"{}""#, Rfc3339::new(record.time, 0))?;
    if source_type == SourceType::StdStream {
        out.write_all(match record.is_stderr {
            true => br#","stream":"stderr""#,
            false => br#","stream":"stdout""#,
        })?;
    }
    if !record.message.is_empty() {
        out.write_all(br#","message":""#)?;
        write_escaped(out, record.message)?;
        out.write_all(b"\"")?;
    }
    Ok(())
}

/// From the comma after the message to the closing brace.
pub(crate) fn tail(source: &Source, node: &str) -> Vec<u8> {
    let map = |map: &BTreeMap<String, String>| Value::from_iter(map.clone());
    let (workload_kind, workload) = source.workload();
    let kubernetes = present([
        ("cluster", source.cluster.as_str().into()),
        ("node", node.into()),
        ("namespace", source.namespace.as_str().into()),
        ("pod", source.pod.as_str().into()),
        ("podUid", source.pod_uid.as_str().into()),
        ("container", source.container.as_str().into()),
        ("image", source.image.as_str().into()),
        ("workloadKind", workload_kind.into()),
        ("workload", workload.into()),
        ("labels", map(&source.labels)),
        ("annotations", map(&source.annotations)),
        ("namespaceLabels", map(&source.namespace_labels)),
    ]);
    let origin = present([
        ("type", source.source_type.as_str().into()),
        ("path", source.source_path.as_str().into()),
    ]);
    let members = present([("kubernetes", kubernetes), ("source", origin)]);
    let mut tail = members.to_string().into_bytes();
    tail[0] = b',';
    tail
}

fn present<const N: usize>(members: [(&str, Value); N]) -> Value {
    let is_empty = |value: &Value| value == "" || value.as_object().is_some_and(Map::is_empty);
    members
        .into_iter()
        .filter(|(_, value)| !is_empty(value))
        .collect()
}
