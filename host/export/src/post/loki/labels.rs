//! A source as a stream's labels and as structured metadata, within Loki's default limits.

use std::collections::BTreeMap;

use pincer_spec::{LOKI_LABEL_BYTES, LOKI_LABELS};

use crate::DeliveryError;
use crate::error::Kind;
use crate::post::attributes;
use crate::stream::Envelope;

/// Below the 128 entries and 64 KB of a line, to leave room for what Loki adds.
const METADATA_ENTRIES: usize = 120;
const METADATA_BYTES: usize = 60_000;

/// Those of [`LOKI_LABELS`].
fn defaults(Envelope { source, node, .. }: Envelope<'_>) -> [&str; 5] {
    let service = attributes::service_name(source);
    let service = &service[..service.floor_char_boundary(LOKI_LABEL_BYTES)];
    [
        &source.cluster,
        &source.namespace,
        &source.container,
        service,
        node,
    ]
}

/// Never empty. `own` names the labels whose values follow the tenant in the envelope.
pub(super) fn of_stream<'a>(
    envelope: Envelope<'_>,
    own: &'a [String],
) -> Result<BTreeMap<&'a str, String>, DeliveryError> {
    let values = defaults(envelope).map(str::to_owned);
    let mut labels: BTreeMap<&str, String> = LOKI_LABELS.into_iter().zip(values).collect();
    for (name, value) in own.iter().zip(envelope.names.iter().skip(1)) {
        if value.len() > LOKI_LABEL_BYTES {
            let cause = format!(
                "`labels.{name}` gives {} bytes, and Loki takes {LOKI_LABEL_BYTES}",
                value.len()
            );
            return Err(DeliveryError::new(
                Kind::Config,
                cause,
                "shorten its template",
            ));
        }
        labels.insert(name, value.clone());
    }
    labels.retain(|_, value| !value.is_empty());
    if labels.is_empty() {
        labels.insert("service_name", "unknown_service".to_owned());
    }
    Ok(labels)
}

/// All that is known of the source and is not a label, as far as it fits.
pub(super) fn metadata<'a>(
    envelope: Envelope<'a>,
    labels: &BTreeMap<&str, String>,
) -> BTreeMap<String, &'a str> {
    let source = envelope.source;
    let (workload_kind, workload) = source.workload();
    let own = LOKI_LABELS.into_iter().zip(defaults(envelope)).chain([
        ("pod", &*source.pod),
        ("pod_uid", &source.pod_uid),
        ("image", &source.image),
        ("workload_kind", workload_kind),
        ("workload", workload),
        ("source_type", source.source_type.as_str()),
        ("source_path", &source.source_path),
    ]);
    let own = own.filter(|(name, value)| !labels.contains_key(name) && !value.is_empty());
    let mut entries: BTreeMap<_, _> = own.map(|(name, value)| (name.to_owned(), value)).collect();

    // What the rule has chosen comes before the pod's labels, and a name that is legal as it
    // stands before one that must be changed.
    let mut more = Vec::new();
    more.extend(attributes::annotations(source).map(|entry| (0, "annotation", entry)));
    more.extend(
        source
            .namespace_labels
            .iter()
            .map(|entry| (0, "namespace_label", entry)),
    );
    more.extend(source.labels.iter().map(|entry| (1, "label", entry)));
    let is_illegal = |character: char| !character.is_ascii_alphanumeric() && character != '_';
    more.sort_by_key(|(rank, _, (key, _))| (*rank, key.contains(is_illegal)));
    let mut bytes: usize = entries
        .iter()
        .map(|(name, value)| name.len() + value.len())
        .sum();
    for (_, prefix, (key, value)) in more {
        let stem = format!("{prefix}_{}", key.replace(is_illegal, "_"));
        let mut names =
            std::iter::once(stem.clone()).chain((2..).map(|nth| format!("{stem}_{nth}")));
        let is_free = |name: &String| !entries.contains_key(name) && !labels.contains_key(&**name);
        let name = names.find(is_free).unwrap_or_default();
        bytes += name.len() + value.len();
        if entries.len() == METADATA_ENTRIES || bytes > METADATA_BYTES {
            break;
        }
        entries.insert(name, value);
    }
    entries
}
