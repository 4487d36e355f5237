//! Rules and pods from files, read again when they change.

use std::collections::BTreeSet;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use pincer_spec::{Manifest, ModuleRef, Pods, Policy, Problem, find_duplicates, manifest_files};

use crate::feed::{Declaration, Feed};
use crate::handle::rule_id;
use crate::modules::ManifestModules;
use crate::program::module_uses;

/// A file must stay the same for this long before it is read: half of a manifest may be valid,
/// and select more than the whole.
const SETTLE: Duration = Duration::from_millis(150);

pub struct FileFeed {
    sinks: Vec<PathBuf>,
    pods: Option<PathBuf>,
    policy: Policy,
    module_files: BTreeSet<PathBuf>,
    sink_changes: Changes,
    pod_changes: Changes,
    /// The last that were read. Grants may depend on their namespaces' labels.
    known_pods: Arc<Pods>,
}

impl FileFeed {
    /// Fails when a path cannot be read at all, as that is most likely a typing error.
    pub fn new(
        sinks: Vec<PathBuf>,
        pods: Option<PathBuf>,
        policy: Policy,
    ) -> Result<Self, Problem> {
        for path in sinks.iter().chain(&pods) {
            std::fs::metadata(path).map_err(|error| unreadable(path, &error))?;
        }
        let absolute = |path: PathBuf| std::path::absolute(&path).unwrap_or(path);
        Ok(Self {
            sinks: sinks.into_iter().map(absolute).collect(),
            pods,
            policy,
            module_files: BTreeSet::new(),
            sink_changes: Changes::default(),
            pod_changes: Changes::default(),
            known_pods: Arc::default(),
        })
    }
}

impl Declaration {
    /// Reads manifest files and folders.
    pub fn read(paths: &[PathBuf], policy: &Policy) -> Self {
        Self::read_with(paths, policy, Arc::default())
    }

    fn read_with(paths: &[PathBuf], policy: &Policy, pods: Arc<Pods>) -> Self {
        let mut problems = Vec::new();
        let mut broken = BTreeSet::new();
        let mut manifests: Vec<Manifest> = Vec::new();
        for path in paths {
            match manifest_files(path) {
                Ok(files) => {
                    for file in files {
                        if manifests.iter().all(|manifest| manifest.path != file) {
                            manifests.push(Manifest::read(&file, policy));
                        }
                    }
                }
                Err(error) => {
                    problems.push(unreadable(path, &error));
                    broken.insert(path.clone());
                }
            }
        }
        problems.extend(find_duplicates(&manifests));
        let (mut rules, mut modules, mut destinations) = (Vec::new(), Vec::new(), Vec::new());
        for manifest in manifests {
            if manifest.problems.iter().any(Problem::is_error) {
                broken.insert(manifest.path);
            }
            rules.extend(manifest.rules);
            modules.extend(manifest.modules);
            destinations.extend(manifest.destinations);
            problems.extend(manifest.problems);
        }
        let mut seen = BTreeSet::new();
        rules.retain(|loaded| seen.insert(rule_id(&loaded.rule)));
        Self {
            rules,
            modules: Arc::new(ManifestModules {
                modules,
                destinations: destinations.iter().map(|it| it.shared.clone()).collect(),
                pods,
            }),
            destinations,
            broken,
            problems,
        }
    }
}

impl Feed for FileFeed {
    fn rules(&mut self) -> Option<Declaration> {
        let manifests: Vec<PathBuf> = self
            .sinks
            .iter()
            .flat_map(|path| manifest_files(path).unwrap_or_default())
            .collect();
        if !self
            .sink_changes
            .is_due(manifests.iter().chain(&self.module_files))
        {
            return None;
        }
        let declaration =
            Declaration::read_with(&self.sinks, &self.policy, self.known_pods.clone());
        let uses = declaration
            .rules
            .iter()
            .flat_map(|loaded| module_uses(&loaded.rule));
        self.module_files = uses
            .filter_map(|(_, used)| match &used.module {
                ModuleRef::File(path) => Some(path.clone()),
                ModuleRef::Named(_) => None,
            })
            .collect();
        // The manifests keep their stamps from before the read, so that an edit during it is seen.
        if let Some(read) = &mut self.sink_changes.read {
            read.truncate(manifests.len());
            read.extend(self.module_files.iter().map(|path| stamp(path)));
        }
        Some(declaration)
    }

    fn pods(&mut self) -> Option<Arc<Pods>> {
        let path = self.pods.as_ref()?;
        let is_first = self.pod_changes.read.is_none();
        if !self.pod_changes.is_due([path]) {
            return None;
        }
        let pods = Pods::read(path)
            .inspect_err(|problem| tracing::error!("{problem}"))
            .ok()
            .or_else(|| is_first.then(Pods::default))
            .map(Arc::new)?;
        if pods.namespaces != self.known_pods.namespaces
            && let Some(read) = &mut self.sink_changes.read
        {
            read.clear();
        }
        self.known_pods = pods.clone();
        Some(pods)
    }
}

fn unreadable(path: &Path, error: &std::io::Error) -> Problem {
    Problem {
        file: Some(path.to_owned()),
        ..Problem::error(
            "",
            format!("cannot be read: {error}"),
            "check the path and its permissions",
        )
    }
}

/// A path with its inode, length and change time. No tool can set a change time back.
type Stamp = (PathBuf, Option<(u64, u64, i64, i64)>);

fn stamp(path: &Path) -> Stamp {
    let metadata = std::fs::metadata(path).ok();
    (
        path.to_owned(),
        metadata.map(|file| (file.ino(), file.len(), file.ctime(), file.ctime_nsec())),
    )
}

#[derive(Default)]
struct Changes {
    read: Option<Vec<Stamp>>,
    settling: Option<(Vec<Stamp>, Instant)>,
}

impl Changes {
    fn is_due<'a>(&mut self, paths: impl IntoIterator<Item = &'a PathBuf>) -> bool {
        let stamps: Vec<Stamp> = paths.into_iter().map(|path| stamp(path)).collect();
        match (&self.read, &self.settling) {
            (None, _) => {}
            (Some(read), _) if *read == stamps => return false,
            (_, Some((settling, since))) if *settling == stamps => {
                if since.elapsed() < SETTLE {
                    return false;
                }
            }
            _ => {
                self.settling = Some((stamps, Instant::now()));
                return false;
            }
        }
        (self.read, self.settling) = (Some(stamps), None);
        true
    }
}
