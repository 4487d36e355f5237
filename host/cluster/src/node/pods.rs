//! The pods of this node: those that the API server names, and those that have log folders.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use pincer_agent::Settings;
use pincer_spec::{PodMetadata, PodObject, Pods};
use pincer_tail::{PodDir, find_pods};
use serde::{Deserialize, Serialize};

use super::demand::linger;
use super::saved::{Saved, Table};
use super::watch::Change;

/// A folder's time is coarse, so it may change again unseen for a moment after each change.
const RECENT: Duration = Duration::from_secs(2);

#[derive(Default, Serialize, Deserialize)]
pub(super) struct PodTable {
    /// By UID.
    pods: BTreeMap<String, Pod>,
    #[serde(skip)]
    unlisted: BTreeSet<String>,
    #[serde(skip)]
    revision: u64,
}

#[derive(PartialEq, Serialize, Deserialize)]
struct Pod {
    metadata: PodMetadata,
    /// When it left the API.
    gone: Option<SystemTime>,
}

impl Table for PodTable {
    fn revision(&self) -> u64 {
        self.revision
    }
}

impl PodTable {
    pub fn follow(&mut self, change: Change<'_>) {
        match change {
            Change::ListBegan => self.unlisted = self.pods.keys().cloned().collect(),
            Change::Present(object) => self.put(object, None),
            Change::Deleted(object) => self.put(object, Some(SystemTime::now())),
            Change::ListEnded => {
                for uid in std::mem::take(&mut self.unlisted) {
                    if let Some(pod) = self.pods.get_mut(&uid).filter(|pod| pod.gone.is_none()) {
                        pod.gone = Some(SystemTime::now());
                        self.revision += 1;
                    }
                }
            }
            Change::Failed(_) => {}
        }
    }

    fn put(&mut self, object: &[u8], gone: Option<SystemTime>) {
        let Ok(metadata) = serde_json::from_slice::<PodObject>(object).map(PodMetadata::from)
        else {
            return tracing::warn!("a pod is ignored, as its metadata cannot be read");
        };
        let (uid, pod) = (metadata.uid().to_owned(), Pod { metadata, gone });
        self.unlisted.remove(&uid);
        if self.pods.get(&uid) != Some(&pod) {
            self.pods.insert(uid, pod);
            self.revision += 1;
        }
    }

    /// A pod's labels outlive it for `linger`, and for as long as it has a folder.
    fn prune(&mut self, folders: &[PodDir], linger: Duration) {
        let has_folder = |pod: &Pod| {
            let alone = Pods::from_metadata([pod.metadata.clone()]);
            (folders.iter()).any(|dir| alone.get(&dir.namespace, &dir.name, &dir.uid).is_some())
        };
        let is_old = |gone: SystemTime| gone.elapsed().is_ok_and(|age| age > linger);
        let before = self.pods.len();
        self.pods
            .retain(|_, pod| !pod.gone.is_some_and(is_old) || has_folder(pod));
        self.revision += u64::from(self.pods.len() < before);
    }
}

/// The name of each pod, by namespace and UID.
pub(super) type Presence = BTreeMap<String, BTreeMap<String, String>>;

pub(super) struct NodePods {
    /// `None` without `--kube`.
    watched: Option<Saved<PodTable>>,
    read_revision: Option<u64>,
    pod_logs: PathBuf,
    /// The time of `pod_logs` when it was listed, if that is long enough past to go by.
    listed: Option<SystemTime>,
    folders: Vec<PodDir>,
    linger: Duration,
    pub labels: Option<Arc<Pods>>,
    pub presence: Presence,
}

impl NodePods {
    pub fn new(watched: Option<Saved<PodTable>>, settings: &Settings) -> Self {
        Self {
            watched,
            read_revision: None,
            pod_logs: settings.pod_logs.clone(),
            listed: None,
            folders: Vec::new(),
            linger: linger(settings),
            labels: None,
            presence: Presence::new(),
        }
    }

    /// Returns the watched pods if they have changed.
    pub fn refresh(&mut self) -> Option<Arc<Pods>> {
        let has_new_folders = self.list_folders();
        let table = self.watched.as_ref().map(Saved::shared);
        let mut table = table.as_ref().map(|table| table.lock());
        if let Some(table) = &mut table {
            table.prune(&self.folders, self.linger);
        }
        let revision = table.as_ref().map(|table| table.revision);
        let has_new_pods = std::mem::replace(&mut self.read_revision, revision) != revision;
        let pods = || table.iter().flat_map(|table| table.pods.values());
        if has_new_pods || has_new_folders {
            let live = pods().filter(|pod| pod.gone.is_none());
            let live =
                live.map(|Pod { metadata: pod, .. }| [pod.namespace(), pod.uid(), pod.name()]);
            let on_disk = (self.folders.iter()).map(|dir| [&*dir.namespace, &*dir.uid, &*dir.name]);
            self.presence.clear();
            for [namespace, uid, name] in live.chain(on_disk) {
                let pods = self.presence.entry(namespace.to_owned()).or_default();
                pods.insert(uid.to_owned(), name.to_owned());
            }
        }
        let metadata = pods().map(|pod| pod.metadata.clone());
        has_new_pods.then(|| Arc::new(Pods::from_metadata(metadata)))
    }

    pub fn save(&mut self) {
        if let Some(watched) = &mut self.watched {
            watched.save(Duration::ZERO);
        }
    }

    fn list_folders(&mut self) -> bool {
        let modified = self.pod_logs.metadata().and_then(|dir| dir.modified()).ok();
        if modified.is_some() && modified == self.listed {
            return false;
        }
        // Discovery reports a folder that cannot be listed.
        let Ok(folders) = find_pods(&self.pod_logs) else {
            return false;
        };
        self.listed = modified.filter(|time| time.elapsed().is_ok_and(|age| age > RECENT));
        self.folders = folders;
        true
    }
}
