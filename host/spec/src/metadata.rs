//! What a rule tells its destination of a pod, beyond the names and labels that every rule has.

use std::borrow::Cow;
use std::collections::BTreeMap;

use crate::Source;
use crate::wildcard::matches_any;

/// The annotations by which a pod names its service to OpenTelemetry start with this.
pub const SERVICE_ANNOTATIONS: &str = "resource.opentelemetry.io/";

/// The image, the workload, and the annotations and namespace labels with these keys.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Metadata {
    pub annotations: Vec<String>,
    pub namespace_labels: Vec<String>,
}

impl Metadata {
    pub fn wants_annotation(&self, key: &str) -> bool {
        matches_any(&self.annotations, key)
    }

    /// The source as a rule with this choice shows it. A stored source has what any rule chose,
    /// so that all of them can share it.
    pub fn apply<'a>(chosen: Option<&Self>, source: &'a Source) -> Cow<'a, Source> {
        let Some(chosen) = chosen else {
            return source.without_metadata();
        };
        let mut shown = Cow::Borrowed(source);
        let has_others =
            |all: &BTreeMap<String, String>, keys| !all.keys().all(|key| matches_any(keys, key));
        if has_others(&source.annotations, &chosen.annotations)
            || has_others(&source.namespace_labels, &chosen.namespace_labels)
        {
            let source = shown.to_mut();
            (source.annotations).retain(|key, _| chosen.wants_annotation(key));
            (source.namespace_labels).retain(|key, _| matches_any(&chosen.namespace_labels, key));
        }
        shown
    }
}
