//! Destinations that an administrator lets other namespaces use.

use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use crate::resource::DestinationRef;
use crate::selector::has_labels;
use crate::wildcard::matches_any;
use crate::{Destination, Export, Format, GroupBy, Problem, Rule, Selection, Selector, SinkInfo};

pub(crate) const LEAST_BUCKET_INTERVAL: Duration = Duration::from_secs(5);

/// A `LobsterDestination` that passed validation.
#[derive(Clone, Debug, PartialEq)]
pub struct SharedDestination {
    pub reference: DestinationRef,
    pub(crate) destination: Destination,
    pub(crate) format: Option<Format>,
    pub(crate) namespaces: Vec<String>,
    pub(crate) namespace_labels: Vec<BTreeMap<String, String>>,
}

impl fmt::Display for DestinationRef {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}/{}", self.namespace, self.name)
    }
}

impl SharedDestination {
    /// Whether the sinks of a namespace may use it. `labels` is `None` until they are looked up.
    pub fn allows(&self, namespace: &str, labels: Option<&BTreeMap<String, String>>) -> Selection {
        let is_named =
            namespace == self.reference.namespace || matches_any(&self.namespaces, namespace);
        match labels {
            _ if is_named => Selection::Yes,
            _ if self.namespace_labels.is_empty() => Selection::No,
            None => Selection::NeedsLabels,
            Some(labels) if has_labels(&self.namespace_labels, labels) => Selection::Yes,
            Some(_) => Selection::No,
        }
    }

    /// A rule without a name that has this destination as its own.
    pub(crate) fn as_rule(&self) -> Rule {
        let DestinationRef { namespace, name } = self.reference.clone();
        Rule {
            selector: Selector {
                namespace: Some(namespace.clone()),
                ..Selector::default()
            },
            sink: SinkInfo {
                namespace,
                name,
                uid: None,
                created: None,
                zone: None,
                is_admin: true,
            },
            name: String::new(),
            include: None,
            exclude: None,
            modules: Vec::new(),
            multiline: None,
            export: Some(Export {
                interval: LEAST_BUCKET_INTERVAL,
                format: self.format.unwrap_or_default(),
                is_format_given: self.format.is_some(),
                destination: self.destination.clone(),
                shared: None,
                metadata: None,
            }),
        }
    }

    /// Puts the destination in place of the rule's reference. After an error nothing has changed;
    /// its field is relative to the rule.
    pub fn apply_to(&self, rule: &mut Rule) -> Result<(), Problem> {
        let is_cluster_wide = rule.selector.is_cluster_wide();
        let Some(export) = &mut rule.export else {
            return Ok(());
        };
        let group_by = self.destination.group_by();
        // There, only the record says whose line it is, so plain text could pass for another's.
        let needs_records = group_by != GroupBy::Source || self.destination.takes_bare_records();
        let format = match (self.format, export.given_format()) {
            (Some(own), Some(asked)) if own != asked => {
                let cause = format!("LobsterDestination {} has another format", self.reference);
                return Err(Problem::error("format", cause, "remove the field"));
            }
            (Some(own), _) => Some(own),
            (None, Some(Format::Raw | Format::Message)) if needs_records => {
                let cause = format!(
                    "LobsterDestination {} takes only records that name their source",
                    self.reference
                );
                return Err(Problem::error("format", cause, "use `json` or `entry`"));
            }
            (None, asked) => asked.or(needs_records.then_some(Format::Json)),
        };
        if is_cluster_wide && let Some(problem) = self.destination.check_cluster_wide() {
            return Err(Problem::error(
                "destinationRef",
                problem.cause,
                problem.mend,
            ));
        }
        export.destination = self.destination.clone();
        export.shared = Some(self.reference.clone());
        (export.format, export.is_format_given) = (format.unwrap_or_default(), format.is_some());
        if !self.destination.is_stream() {
            // A tenant need not know of which kind it is, and that may change.
            export.interval = export.interval.max(LEAST_BUCKET_INTERVAL);
        }
        export.add_service_annotations();
        Ok(())
    }
}
