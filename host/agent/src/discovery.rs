//! Finds the folders that hold logs.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::path::PathBuf;
use std::sync::Arc;

use std::sync::mpsc::{self, Receiver};
use std::time::{Duration, Instant};

use pincer_rules::{Clock, NodeCounters, Plan, Plans, RateLimit};
use pincer_spec::{EMPTY_DIR_CONTAINER, SourceType};
use pincer_tail::{Found, Notice, Place, PodDir, find_empty_dirs, find_node_files, find_pods};
use serde::{Deserialize, Serialize};

use crate::notices::Notices;
use crate::settings::Settings;
use crate::watches::{Notifier, Subscription, Watches};

/// Each has its own thread, so that a tenant's huge emptyDir cannot hide a short-lived pod.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Containers,
    Files,
}

impl Kind {
    pub fn of(place: &Place) -> Self {
        if matches!(place, Place::Container { .. }) {
            Self::Containers
        } else {
            Self::Files
        }
    }
}

/// Whose logs a folder holds. All is empty for the node's own.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Owner {
    pub namespace: String,
    pub pod: String,
    pub uid: String,
    pub container: String,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Listing {
    pub place: Place,
    pub owner: Owner,
    /// When the pod appeared, if that was while the agent ran.
    pub appeared: Option<Instant>,
}

/// By key: a folder's name in the checkpoint, which stays the same when a mount point moves.
pub(crate) type Listings = BTreeMap<String, Listing>;

pub(crate) struct Discovery {
    settings: Arc<Settings>,
    plans: Arc<Plans>,
    watches: Arc<Watches>,
    counters: Arc<NodeCounters>,
    clock: Arc<dyn Clock>,
    kind: Kind,
    subscription: Subscription,
    notified: Receiver<()>,
    /// `None` before the first scan.
    listed: Option<Listings>,
    appeared: HashMap<PathBuf, Option<Instant>>,
    /// Whether the last scan saw all pods. If not, one that the next finds may be an old one.
    has_seen_pods: bool,
    /// Those of the last scan.
    noticed: BTreeSet<Notice>,
    notices: Notices,
    complaints: RateLimit,
}

impl Discovery {
    pub fn new(
        kind: Kind,
        settings: Arc<Settings>,
        plans: Arc<Plans>,
        watches: Arc<Watches>,
        counters: Arc<NodeCounters>,
        clock: Arc<dyn Clock>,
    ) -> Self {
        let (notify, notified) = mpsc::channel();
        let notifier = Notifier::new(move |is_urgent| {
            if is_urgent {
                let _ = notify.send(());
            }
        });
        // Rules name some of the folders to follow.
        let listener = notifier.clone();
        plans.listen(move || listener.notify(true));
        Self {
            settings,
            plans,
            watches,
            counters,
            clock,
            kind,
            subscription: Subscription::new(notifier),
            notified,
            listed: None,
            appeared: HashMap::new(),
            has_seen_pods: false,
            noticed: BTreeSet::new(),
            notices: Notices::default(),
            complaints: RateLimit::default(),
        }
    }

    pub fn follow(mut self, is_stopping: impl Fn() -> bool, report: impl Fn(&Listings)) {
        while !is_stopping() {
            let _ = self
                .notified
                .recv_timeout(self.subscription.rescan_interval());
            let started = Instant::now();
            self.scan().inspect(|listings| report(listings));
            // However fast folders come and go, scanning takes a tenth of a core at most.
            std::thread::sleep(
                (started.elapsed() * 9).clamp(Duration::from_millis(10), Duration::from_secs(10)),
            );
        }
    }

    /// All of its folders, if they are not those of the last scan.
    pub fn scan(&mut self) -> Option<&Listings> {
        self.subscription.notifier.reset();
        let plan = self.plans.current();
        let mut found = Scan::default();
        for (pod, appeared) in self.pods(&plan, &mut found) {
            match self.kind {
                Kind::Containers => found.add_containers(&pod, appeared),
                Kind::Files => found.add_empty_dirs(&self.settings, &plan, &pod, appeared),
            }
        }
        if self.kind == Kind::Files {
            found.add_node_sources(&self.settings, &plan);
        }
        let new = found.notices.difference(&self.noticed).cloned().collect();
        self.notices.report(&self.counters, new, self.clock.now());
        self.noticed = found.notices;
        if self.watches.update(&mut self.subscription, found.watch) {
            self.subscription.notifier.notify(true);
        }
        (self.listed.as_ref() != Some(&found.listings))
            .then(|| &*self.listed.insert(found.listings))
    }

    fn pods(&mut self, plan: &Plan, found: &mut Scan) -> Vec<(PodDir, Option<Instant>)> {
        let root = &self.settings.pod_logs;
        let new = std::mem::take(&mut self.has_seen_pods).then(|| self.clock.now());
        if self.kind == Kind::Files && plan.versions().next().is_none() {
            return Vec::new();
        }
        found.watch.insert(root.clone());
        let pods = match find_pods(root) {
            Ok(pods) => pods,
            Err(error) => {
                let is_news = self.listed.as_ref().is_none_or(|listed| !listed.is_empty());
                if self.kind == Kind::Containers && is_news && self.complaints.allows() {
                    tracing::warn!(
                        "cannot list the pods' logs in {}: {error}; point --pod-logs at the kubelet's log folder",
                        root.display()
                    );
                }
                return Vec::new();
            }
        };
        self.has_seen_pods = true;
        let known = std::mem::take(&mut self.appeared);
        let with_time = |pod: PodDir| {
            let appeared = known.get(&pod.path).copied().unwrap_or(new);
            self.appeared.insert(pod.path.clone(), appeared);
            (pod, appeared)
        };
        pods.into_iter().map(with_time).collect()
    }
}

#[derive(Default)]
struct Scan {
    listings: Listings,
    watch: BTreeSet<PathBuf>,
    notices: BTreeSet<Notice>,
}

impl Scan {
    fn add_containers(&mut self, pod: &PodDir, appeared: Option<Instant>) {
        self.watch.insert(pod.path.clone());
        for container in &pod.containers {
            let key = format!(
                "container/{}_{}_{}/{container}",
                pod.namespace, pod.name, pod.uid
            );
            let place = Place::Container {
                dir: pod.path.join(container),
            };
            self.listings.insert(
                key,
                Listing {
                    place,
                    owner: owner(pod, container),
                    appeared,
                },
            );
        }
    }

    fn add_empty_dirs(
        &mut self,
        settings: &Settings,
        plan: &Plan,
        pod: &PodDir,
        appeared: Option<Instant>,
    ) {
        let info = plan
            .pods
            .as_ref()
            .and_then(|pods| pods.get(&pod.namespace, &pod.name, &pod.uid));
        let labels = info.map(|info| &info.labels);
        let mut versions = plan
            .readers(&pod.namespace)
            .iter()
            .filter_map(|rule| rule.version.as_ref());
        let is_wanted = versions.any(|version| {
            let selector = &version.rule.selector;
            selector.may_select_pod(
                &settings.cluster,
                &pod.namespace,
                &pod.name,
                labels,
                SourceType::EmptyDir,
            )
        });
        if is_wanted {
            self.add(
                find_empty_dirs(&settings.kubelet_pods, &pod.uid),
                &owner(pod, EMPTY_DIR_CONTAINER),
                appeared,
            );
        }
    }

    fn add_node_sources(&mut self, settings: &Settings, plan: &Plan) {
        let cluster = &settings.cluster;
        let selectors = || plan.versions().map(|version| &version.rule.selector);
        for glob in selectors()
            .flat_map(|selector| selector.node_files(cluster))
            .collect::<BTreeSet<_>>()
        {
            self.add(find_node_files(glob), &Owner::default(), None);
        }
        for unit in selectors()
            .flat_map(|selector| selector.journal_units(cluster))
            .collect::<BTreeSet<_>>()
        {
            // journald moves entries from its volatile folder to the lasting one, so only one is read.
            // With `Storage=volatile`, the lasting one may be there and empty.
            let dirs = settings.journal_dirs.iter().filter(|dir| dir.is_dir());
            let is_empty =
                |dir: &&PathBuf| dir.read_dir().is_ok_and(|mut all| all.next().is_none());
            if let Some(dir) = dirs.min_by_key(is_empty) {
                let place = Place::Journal {
                    dir: dir.clone(),
                    unit: unit.to_owned(),
                };
                self.listings.insert(
                    format!("journal/{unit}"),
                    Listing {
                        place,
                        owner: Owner::default(),
                        appeared: None,
                    },
                );
            }
        }
    }

    fn add(&mut self, found: Found, owner: &Owner, appeared: Option<Instant>) {
        self.notices.extend(found.notices);
        self.watch.extend(found.watch);
        for place in found.places {
            let key = match &place {
                Place::EmptyDir { volume, subfolder } => {
                    format!(
                        "emptydir/{}/{}",
                        owner.uid,
                        escape(&PathBuf::from_iter(volume.file_name()).join(subfolder))
                    )
                }
                Place::NodeFiles { dir, glob } => format!("nodefile{}", escape(&dir.join(glob))),
                Place::Container { .. } | Place::Journal { .. } => continue,
            };
            self.listings.insert(
                key,
                Listing {
                    place,
                    owner: owner.clone(),
                    appeared,
                },
            );
        }
    }
}

/// What the keys of folders that can hold the same files have in common.
pub(crate) fn family(key: &str) -> &str {
    match key.split_once('/') {
        Some(("emptydir", _)) => key
            .match_indices('/')
            .nth(2)
            .map_or(key, |(at, _)| &key[..at]),
        _ if key.starts_with("nodefile") => key.rsplit('/').next().unwrap_or(key),
        _ => key,
    }
}

/// Keeps different paths different, whatever bytes they hold.
fn escape(path: &std::path::Path) -> String {
    path.as_os_str()
        .as_encoded_bytes()
        .escape_ascii()
        .to_string()
}

fn owner(pod: &PodDir, container: &str) -> Owner {
    Owner {
        namespace: pod.namespace.clone(),
        pod: pod.name.clone(),
        uid: pod.uid.clone(),
        container: container.to_owned(),
    }
}
