//! The part of a Pod or a Namespace that Pincer uses.

use std::collections::BTreeMap;

use chrono::DateTime;
use serde::{Deserialize, Deserializer, Serialize};

use super::{PodInfo, Workload};

const MULTILINE: &str = "lobster.io/multiline";
/// They name a static pod's log folder, which its UID in the API does not.
const HASHES: [&str; 2] = ["kubernetes.io/config.mirror", "kubernetes.io/config.hash"];
/// Of one pod's annotations that are kept, in all and for one value.
const ANNOTATION_BYTES: usize = 16 << 10;
const VALUE_BYTES: usize = 2 << 10;
/// What an entry takes beside its text.
const ENTRY_BYTES: usize = 64;
/// How far a CronJob's scheduled time may be from its pod's creation.
const SCHEDULE_MINUTES: i64 = 30 * 24 * 60;

/// A Pod or a Namespace, as JSON or YAML has it.
#[derive(Default, Deserialize)]
pub struct PodObject {
    pub(super) metadata: Option<PodMetadata>,
    pub(super) spec: Option<Spec>,
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Spec {
    containers: Option<Vec<Container>>,
    init_containers: Option<Vec<Container>>,
    ephemeral_containers: Option<Vec<Container>>,
}

#[derive(Deserialize)]
struct Container {
    name: Option<String>,
    image: Option<String>,
}

/// The state folder keeps this, so its serialised form is part of the state format.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct PodMetadata {
    name: Option<String>,
    namespace: Option<String>,
    uid: Option<String>,
    pub(super) labels: Option<BTreeMap<String, String>>,
    #[serde(deserialize_with = "bounded")]
    annotations: BTreeMap<String, String>,
    creation_timestamp: Option<String>,
    owner_references: Option<Vec<Owner>>,
    /// By container.
    images: BTreeMap<String, String>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
struct Owner {
    kind: String,
    name: String,
    controller: Option<bool>,
}

/// Leaves out long values, such as a whole manifest, and what is beyond the limit. Those that
/// Pincer itself reads come first.
fn bounded<'de, D: Deserializer<'de>>(input: D) -> Result<BTreeMap<String, String>, D::Error> {
    let all = Option::<BTreeMap<String, Option<String>>>::deserialize(input)?;
    let all = (all.into_iter().flatten()).filter_map(|(key, value)| Some((key, value?)));
    let mut all: Vec<_> = all
        .filter(|(key, value)| value.len() <= VALUE_BYTES && key != super::LAST_APPLIED)
        .collect();
    all.sort_by_key(|(key, _)| !(key.starts_with("lobster.io/") || HASHES.contains(&&**key)));
    let mut bytes = 0;
    all.retain(|(key, value)| {
        bytes += key.len() + value.len() + ENTRY_BYTES;
        bytes <= ANNOTATION_BYTES
    });
    Ok(all.into_iter().collect())
}

impl From<PodObject> for PodMetadata {
    fn from(PodObject { metadata, spec }: PodObject) -> Self {
        let (mut metadata, spec) = (metadata.unwrap_or_default(), spec.unwrap_or_default());
        let lists = [
            spec.containers,
            spec.init_containers,
            spec.ephemeral_containers,
        ];
        let containers = lists.into_iter().flatten().flatten();
        metadata.images = containers.filter_map(|it| it.name.zip(it.image)).collect();
        if let Some(owners) = &mut metadata.owner_references {
            owners.retain(|owner| owner.controller == Some(true));
        }
        metadata
    }
}

impl PodMetadata {
    pub fn namespace(&self) -> &str {
        self.namespace.as_deref().unwrap_or_default()
    }

    pub fn name(&self) -> &str {
        self.name.as_deref().unwrap_or_default()
    }

    pub fn uid(&self) -> &str {
        self.uid.as_deref().unwrap_or_default()
    }

    pub fn into_labels(self) -> BTreeMap<String, String> {
        self.labels.unwrap_or_default()
    }

    fn annotation(&self, key: &str) -> Option<&String> {
        self.annotations.get(key).filter(|text| !text.is_empty())
    }

    pub(super) fn hashes(&self) -> impl Iterator<Item = &String> {
        HASHES.into_iter().filter_map(|key| self.annotation(key))
    }

    pub(super) fn info(&self) -> PodInfo {
        PodInfo {
            labels: self.labels.clone().unwrap_or_default(),
            multiline: self.annotation(MULTILINE).cloned(),
            annotations: self.annotations.clone(),
            workload: self.workload(),
            images: self.images.clone(),
        }
    }

    /// By the names that the controllers give, which takes no request for the owner.
    fn workload(&self) -> Option<Workload> {
        let owner = self.owner_references.as_ref()?.first()?;
        let parent = owner.name.rsplit_once('-');
        let hash = (self.labels.as_ref()).and_then(|labels| labels.get("pod-template-hash"));
        let (kind, name) = match (&*owner.kind, parent) {
            ("ReplicaSet", Some((name, suffix))) if hash.is_some_and(|hash| hash == suffix) => {
                ("Deployment", name)
            }
            ("Job", Some((name, suffix))) if self.is_schedule(suffix) => ("CronJob", name),
            // A static pod.
            ("Node", _) => return None,
            (kind, _) => (kind, &*owner.name),
        };
        Some(Workload {
            kind: kind.to_owned(),
            name: name.to_owned(),
        })
    }

    /// A CronJob names each Job after its time in Unix minutes, which a date only resembles.
    fn is_schedule(&self, suffix: &str) -> bool {
        let created = (self.creation_timestamp.as_deref())
            .and_then(|text| DateTime::parse_from_rfc3339(text).ok());
        let minutes = suffix.parse::<u32>().ok().map(i64::from);
        (minutes.zip(created))
            .is_some_and(|(minutes, at)| (at.timestamp() / 60 - minutes).abs() <= SCHEDULE_MINUTES)
    }
}
