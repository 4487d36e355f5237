//! What is known about a log, and the lines that come from it.

use std::borrow::Cow;
use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::Workload;

/// The container name of every emptyDir source.
pub const EMPTY_DIR_CONTAINER: &str = "__emptydir__";

#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize,
)]
#[serde(rename_all = "lowercase")]
pub enum SourceType {
    #[default]
    StdStream,
    EmptyDir,
    NodeFile,
    Journald,
}

impl SourceType {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::StdStream => "stdstream",
            Self::EmptyDir => "emptydir",
            Self::NodeFile => "nodefile",
            Self::Journald => "journald",
        }
    }
}

/// One log. Spools store this, so its serialised form is part of the state format.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Source {
    pub cluster: String,
    /// Empty, like the pod's fields, for the journal and node files.
    pub namespace: String,
    pub pod: String,
    pub pod_uid: String,
    pub container: String,
    pub source_type: SourceType,
    /// `volume_dir_file.log` in an emptyDir, a node file's absolute path, or a journal unit.
    pub source_path: String,
    pub labels: BTreeMap<String, String>,
    /// This and the fields after it are there only for rules with [`Metadata`](crate::Metadata).
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub image: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub workload: Option<Workload>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub annotations: BTreeMap<String, String>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub namespace_labels: BTreeMap<String, String>,
}

impl Source {
    /// With its names and labels alone.
    pub fn without_metadata(&self) -> Cow<'_, Self> {
        let is_plain = self.image.is_empty()
            && self.workload.is_none()
            && self.annotations.is_empty()
            && self.namespace_labels.is_empty();
        match is_plain {
            true => Cow::Borrowed(self),
            false => Cow::Owned(Self {
                image: String::new(),
                workload: None,
                annotations: BTreeMap::new(),
                namespace_labels: BTreeMap::new(),
                ..self.clone()
            }),
        }
    }

    /// The workload's kind and name, or nothing twice.
    pub fn workload(&self) -> (&str, &str) {
        (self.workload.as_ref()).map_or(("", ""), |workload| (&workload.kind, &workload.name))
    }
}

/// One kept line on its way to a destination.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Record<'a> {
    /// `<time> <stream> F ` for container logs, and empty for plain files.
    pub prefix: &'a [u8],
    /// Without its final LF. A multi-line record holds others.
    pub message: &'a [u8],
    /// Nanoseconds since the Unix epoch.
    pub time: i64,
    pub is_stderr: bool,
}
