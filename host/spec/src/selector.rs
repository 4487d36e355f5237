//! Which logs a rule reads.

use std::collections::BTreeMap;

use globset::{GlobBuilder, GlobSet, GlobSetBuilder};

use crate::wildcard::matches_any;
use crate::{EMPTY_DIR_CONTAINER, Source, SourceType};

/// A pod that has this as `"true"` is skipped by rules with `optOut`.
pub const OPT_OUT_ANNOTATION: &str = "lobster.io/exclude";

type Labels = BTreeMap<String, String>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Selection {
    Yes,
    No,
    /// Everything else matches, and labels decide.
    NeedsLabels,
}

/// A validated filter without its patterns. An empty list allows any value.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Selector {
    /// `None` for every namespace.
    pub(crate) namespace: Option<String>,
    pub(crate) excluded_namespaces: Vec<String>,
    pub(crate) namespace_labels: Vec<Labels>,
    pub(crate) excluded_containers: Vec<String>,
    pub(crate) has_opt_out: bool,
    pub(crate) clusters: Vec<String>,
    /// None of the maps is empty.
    pub(crate) labels: Vec<Labels>,
    pub(crate) set_names: Vec<String>,
    pub(crate) pods: Vec<String>,
    pub(crate) containers: Vec<String>,
    /// Empty means every log of a pod, and none of the node.
    pub(crate) sources: Vec<SourcePattern>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum SourcePattern {
    StdStream,
    /// One file in the documented form, `volume_file.log`, or all of them.
    EmptyDir(Option<String>),
    NodeFile(FileGlob),
    Journald(String),
}

#[derive(Clone, Debug)]
pub(crate) struct FileGlob {
    text: String,
    matcher: GlobSet,
}

impl FileGlob {
    pub fn new(text: &str) -> Result<Self, globset::Error> {
        let glob = GlobBuilder::new(text).literal_separator(true).build()?;
        Ok(Self {
            text: text.to_owned(),
            matcher: GlobSetBuilder::new().add(glob).build()?,
        })
    }
}

impl PartialEq for FileGlob {
    fn eq(&self, other: &Self) -> bool {
        self.text == other.text
    }
}

impl SourcePattern {
    fn source_type(&self) -> SourceType {
        match self {
            Self::StdStream => SourceType::StdStream,
            Self::EmptyDir(_) => SourceType::EmptyDir,
            Self::NodeFile(_) => SourceType::NodeFile,
            Self::Journald(_) => SourceType::Journald,
        }
    }

    fn matches(&self, source: &Source) -> bool {
        self.source_type() == source.source_type
            && match self {
                Self::StdStream | Self::EmptyDir(None) => true,
                Self::EmptyDir(Some(path)) | Self::Journald(path) => *path == source.source_path,
                Self::NodeFile(glob) => glob.matcher.is_match(&source.source_path),
            }
    }
}

impl Selector {
    /// The namespace whose pods it reads. `None` for every one.
    pub fn namespace(&self) -> Option<&str> {
        self.namespace.as_deref()
    }

    /// Whether its fields are all open to a sink of this tenant.
    pub fn stays_within(&self, namespace: &str) -> bool {
        let is_of_node = |source: &SourcePattern| is_node_source(source.source_type());
        self.namespace() == Some(namespace)
            && self.excluded_namespaces.is_empty()
            && self.namespace_labels.is_empty()
            && !self.sources.iter().any(is_of_node)
    }

    /// Whether it has `namespace: "*"`.
    pub fn is_cluster_wide(&self) -> bool {
        self.namespace.is_none()
    }

    pub fn has_opt_out(&self) -> bool {
        self.has_opt_out
    }

    /// Whether the rule reads `source`. Its labels and its namespace's are looked at only if
    /// `labels_known`.
    pub fn selects(&self, source: &Source, labels_known: bool) -> Selection {
        let is_named = self.sources.iter().any(|pattern| pattern.matches(source));
        if is_node_source(source.source_type) {
            return selection(is_named && allows(&self.clusters, &source.cluster));
        }
        let matches_but_for_labels = (is_named || self.sources.is_empty())
            && self.matches_pod(&source.cluster, &source.namespace, &source.pod)
            && self.matches_container(&source.container)
            && !(self.has_opt_out && has_opted_out(&source.annotations));
        let uses_labels = !self.labels.is_empty() || !self.namespace_labels.is_empty();
        if matches_but_for_labels && !labels_known && uses_labels {
            return Selection::NeedsLabels;
        }
        selection(
            matches_but_for_labels
                && has_labels(&self.labels, &source.labels)
                && has_labels(&self.namespace_labels, &source.namespace_labels),
        )
    }

    /// False only if no log of this type in the pod can be selected. `labels` is `None` while
    /// they are unknown.
    pub fn may_select_pod(
        &self,
        cluster: &str,
        namespace: &str,
        pod: &str,
        labels: Option<&BTreeMap<String, String>>,
        source_type: SourceType,
    ) -> bool {
        let is_of_type = |pattern: &SourcePattern| pattern.source_type() == source_type;
        !is_node_source(source_type)
            && (self.sources.is_empty() || self.sources.iter().any(is_of_type))
            && (source_type != SourceType::EmptyDir || self.matches_container(EMPTY_DIR_CONTAINER))
            && self.matches_pod(cluster, namespace, pod)
            && labels.is_none_or(|labels| has_labels(&self.labels, labels))
    }

    /// The absolute globs of the node files to read in `cluster`. `*` does not cross `/`.
    pub fn node_files<'a>(&'a self, cluster: &str) -> impl Iterator<Item = &'a str> + use<'a> {
        self.sources_in(cluster).filter_map(|source| match source {
            SourcePattern::NodeFile(glob) => Some(glob.text.as_str()),
            _ => None,
        })
    }

    /// The first of its globs that matches the node file at `path`.
    pub fn node_file_glob(&self, path: &str) -> Option<&str> {
        self.sources.iter().find_map(|source| match source {
            SourcePattern::NodeFile(glob) if glob.matcher.is_match(path) => Some(&*glob.text),
            _ => None,
        })
    }

    /// False if it names only the node's own logs.
    pub fn reads_pods(&self) -> bool {
        self.sources.is_empty()
            || self
                .sources
                .iter()
                .any(|source| !is_node_source(source.source_type()))
    }

    /// The systemd units to read in `cluster`.
    pub fn journal_units<'a>(&'a self, cluster: &str) -> impl Iterator<Item = &'a str> + use<'a> {
        self.sources_in(cluster).filter_map(|source| match source {
            SourcePattern::Journald(unit) => Some(unit.as_str()),
            _ => None,
        })
    }

    fn sources_in(&self, cluster: &str) -> std::slice::Iter<'_, SourcePattern> {
        if allows(&self.clusters, cluster) {
            self.sources.iter()
        } else {
            [].iter()
        }
    }

    fn matches_pod(&self, cluster: &str, namespace: &str, pod: &str) -> bool {
        self.namespace().is_none_or(|own| own == namespace)
            && !matches_any(&self.excluded_namespaces, namespace)
            && allows(&self.clusters, cluster)
            && allows(&self.pods, pod)
            && (allows(&self.set_names, set_name(pod))
                || deployment_name(pod).is_some_and(|name| allows(&self.set_names, name)))
    }

    fn matches_container(&self, container: &str) -> bool {
        allows(&self.containers, container) && !matches_any(&self.excluded_containers, container)
    }
}

/// Whether there are all the labels of any one of the `wanted` maps, or none is wanted.
pub(crate) fn has_labels(wanted: &[Labels], labels: &Labels) -> bool {
    let has_all =
        |wanted: &Labels| (wanted.iter()).all(|(key, value)| labels.get(key) == Some(value));
    wanted.is_empty() || wanted.iter().any(has_all)
}

pub fn has_opted_out(annotations: &BTreeMap<String, String>) -> bool {
    let value = annotations.get(OPT_OUT_ANNOTATION);
    value.is_some_and(|value| value.eq_ignore_ascii_case("true"))
}

fn selection(is_selected: bool) -> Selection {
    if is_selected {
        Selection::Yes
    } else {
        Selection::No
    }
}

fn is_node_source(source_type: SourceType) -> bool {
    matches!(source_type, SourceType::NodeFile | SourceType::Journald)
}

fn allows(values: &[String], value: &str) -> bool {
    values.is_empty() || values.iter().any(|allowed| allowed == value)
}

fn set_name(pod: &str) -> &str {
    pod.rsplit_once('-').map_or(pod, |(set, _)| set)
}

/// `web` for `web-7d4b9c8f6d-x2k9p`. It goes by the name alone, so that the answer does not
/// change when labels arrive.
fn deployment_name(pod: &str) -> Option<&str> {
    let (replica_set, suffix) = pod.rsplit_once('-')?;
    let (deployment, hash) = replica_set.rsplit_once('-')?;
    (suffix.len() == 5 && is_template_hash(hash)).then_some(deployment)
}

/// Kubernetes spells a pod template's hash with `456789bcdf`. Other mixtures of hex letters and
/// digits pass too; words and a CronJob's minute counts do not.
fn is_template_hash(text: &str) -> bool {
    let is_exact = text.bytes().all(|byte| b"456789bcdf".contains(&byte));
    let is_mixed_hex = text.bytes().all(|byte| byte.is_ascii_hexdigit())
        && text.bytes().any(|byte| byte.is_ascii_digit())
        && text.bytes().any(|byte| byte.is_ascii_lowercase());
    (5..=10).contains(&text.len()) && (is_exact || is_mixed_hex)
}
