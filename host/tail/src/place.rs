//! Finds the directories that may hold logs.

use std::path::{Path, PathBuf};
use std::{fs, io};

use serde::{Deserialize, Serialize};

use crate::directory::{Directory, unmounted_target};
use crate::names::compile_glob;
use crate::notice::{Notice, Reason};
use crate::tree::{Branch, Layout, Tree};

/// Volumes searched, and folders watched, for one pod.
const MAX_POD_VOLUMES: usize = 32;
const MAX_POD_WATCHES: usize = 256;
/// Folders that are named for a volume in which no log was found.
const MAX_VOLUME_NOTICES: usize = 8;

/// Stands for the containers of a pod whose log directory is a link to a disk that is not mounted.
pub const ANY_CONTAINER: &str = "*";

/// Where some logs are, and how to read them. A file that moves within a place is the same file.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Place {
    /// `<pod directory>/<container>`, with one log for each run.
    Container { dir: PathBuf },
    /// The `*.log` files of a volume. `subfolder` is empty, except in the state of a version that
    /// followed each folder apart.
    EmptyDir { volume: PathBuf, subfolder: PathBuf },
    /// The files whose paths from `dir` match.
    NodeFiles {
        dir: PathBuf,
        #[serde(rename = "name_glob")]
        glob: String,
    },
    /// One unit's entries in the journal files of `dir` and its machines' subfolders.
    Journal { dir: PathBuf, unit: String },
}

impl Place {
    /// For a glob such as `/var/log/*/audit*.log`. `**` stands for any number of directories.
    pub fn node_files(glob: &str) -> Self {
        let mut dir = PathBuf::from(if glob.starts_with('/') { "/" } else { "." });
        let mut parts = Vec::from_iter(glob.split('/').filter(|part| !matches!(*part, "" | ".")));
        let is_literal = |part: &&&str| !part.contains(['*', '?', '[', '{', '\\']);
        let literal = parts.iter().take_while(is_literal).count();
        dir.extend(parts.drain(..literal.min(parts.len().saturating_sub(1))));
        let glob = parts.join("/");
        Self::NodeFiles { dir, glob }
    }

    /// Gives the key that a log of `other` has in this place, if it lies in both. Two volumes must
    /// be one pod's.
    pub fn keys_from<'a>(&'a self, other: &'a Self) -> impl Fn(&str) -> Option<String> + 'a {
        let matcher = match self {
            Self::NodeFiles { glob, .. } => compile_glob(glob).ok(),
            _ => None,
        };
        move |key| {
            let path = match (self, other) {
                (
                    Self::EmptyDir { volume, .. },
                    Self::EmptyDir {
                        volume: same,
                        subfolder,
                    },
                ) if volume.file_name() == same.file_name() => subfolder.join(key),
                (Self::NodeFiles { dir, .. }, Self::NodeFiles { dir: from, .. }) => {
                    let path = from.join(key).strip_prefix(dir).ok()?.to_owned();
                    matcher.as_ref()?.is_match(&path).then_some(path)?
                }
                _ => return None,
            };
            path.into_os_string().into_string().ok()
        }
    }

    /// An error other than absence counts as existing, so that a transient fault costs no position.
    pub fn exists(&self) -> bool {
        let exists = |path: &Path| path.try_exists().unwrap_or(true);
        match self {
            Self::Container { dir } => exists(dir) || self.unmounted_target().is_some(),
            Self::NodeFiles { dir, .. } | Self::Journal { dir, .. } => exists(dir),
            Self::EmptyDir { volume, subfolder } => {
                let entry = volume.join(subfolder).symlink_metadata();
                exists(volume) && entry.is_ok_and(|entry| entry.is_dir())
            }
        }
    }

    /// Where a container's or its pod's directory leads, if it is a link to a missing disk.
    pub(crate) fn unmounted_target(&self) -> Option<PathBuf> {
        let Self::Container { dir } = self else {
            return None;
        };
        dir.ancestors().take(2).find_map(unmounted_target)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Found {
    pub places: Vec<Place>,
    /// Directories in which new places may appear.
    pub watch: Vec<PathBuf>,
    /// Folders that were left out, or not wholly searched, and lie in none of the places.
    pub notices: Vec<Notice>,
}

/// A pod's log directory, `<namespace>_<name>_<uid>`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PodDir {
    pub namespace: String,
    pub name: String,
    /// For a static pod, its configuration's hash.
    pub uid: String,
    pub path: PathBuf,
    /// Each is a directory under `path`, or [`ANY_CONTAINER`].
    pub containers: Vec<String>,
}

/// The pods under `pod_logs`, sorted by path. Entries of any other shape are passed over.
pub fn find_pods(pod_logs: &Path) -> io::Result<Vec<PodDir>> {
    let mut pods = Vec::new();
    for directory in subdirectories(pod_logs)? {
        let parts = directory.split_once('_');
        let parts = parts.and_then(|(namespace, rest)| Some((namespace, rest.rsplit_once('_')?)));
        let Some((namespace, (name, uid))) = parts else {
            continue;
        };
        if [namespace, name, uid].contains(&"") {
            continue;
        }
        let path = pod_logs.join(&directory);
        // One pod that vanishes or cannot be listed must not hide the others.
        let containers = subdirectories(&path).unwrap_or_else(|error| {
            if error.kind() != io::ErrorKind::NotFound {
                tracing::warn!(?path, %error, "cannot list a pod's log directory");
            }
            Vec::from_iter(unmounted_target(&path).map(|_| ANY_CONTAINER.into()))
        });
        pods.push(PodDir {
            namespace: namespace.into(),
            name: name.into(),
            uid: uid.into(),
            path,
            containers,
        });
    }
    Ok(pods)
}

/// Those of a pod's emptyDir volumes that hold a `*.log` entry.
pub fn find_empty_dirs(kubelet_pods: &Path, uid: &str) -> Found {
    let mut found = Found::default();
    if matches!(uid, "" | "." | "..") || uid.contains('/') {
        return found;
    }
    let volumes = kubelet_pods
        .join(uid)
        .join("volumes/kubernetes.io~empty-dir");
    match subdirectories(&volumes) {
        Ok(names) => {
            for (number, volume) in names.iter().map(|name| volumes.join(name)).enumerate() {
                match number < MAX_POD_VOLUMES {
                    true => found.search(volume),
                    false => found.notices.push(Reason::TooManyFolders.at(volume)),
                }
            }
            found.watch.push(volumes);
        }
        Err(error) if error.kind() == io::ErrorKind::NotFound => {}
        Err(error) => found
            .notices
            .push(Reason::Unreadable(error.kind()).at(volumes)),
    }
    // The cap drops the deepest first.
    found.watch.sort_by_key(|dir| dir.components().count());
    found.watch.truncate(MAX_POD_WATCHES);
    found
}

/// The place of a glob, once the directory that it starts in exists.
pub fn find_node_files(glob: &str) -> Found {
    let (place, mut found) = (Place::node_files(glob), Found::default());
    if let Place::NodeFiles { dir, .. } = &place {
        match dir.ancestors().find(|dir| dir.is_dir()) {
            Some(nearest) if nearest == dir => found.places.push(place),
            nearest => found.watch.extend(nearest.map(Path::to_owned)),
        }
    }
    found
}

impl Found {
    /// Most volumes hold no log, and searching those here keeps them from the workers.
    fn search(&mut self, volume: PathBuf) {
        let subfolder = PathBuf::new();
        let top = Directory::beneath(&volume, &subfolder);
        let has_log = |branch: &Branch| {
            let mut names = branch.children.iter().map(|it| it.name.as_encoded_bytes());
            names.any(|name| Layout::EmptyDir.wants(name))
        };
        match Tree::walk(&top, &Layout::EmptyDir, &Default::default()) {
            Ok(Tree { branches, notices }) if !branches.iter().any(has_log) => {
                self.notices
                    .extend(notices.into_iter().take(MAX_VOLUME_NOTICES));
                self.watch
                    .extend(branches.iter().map(|it| it.directory.path()));
            }
            // Whoever follows it reports its errors.
            _ => self.places.push(Place::EmptyDir { volume, subfolder }),
        }
    }
}

/// The sorted names of the directories in `dir` that are valid UTF-8. A link counts if it leads to
/// one, or to a disk that is not mounted.
fn subdirectories(dir: &Path) -> io::Result<Vec<String>> {
    let mut names = Vec::new();
    for entry in fs::read_dir(dir)? {
        let entry = entry?;
        let is_directory = entry.file_type().is_ok_and(|kind| {
            kind.is_dir()
                || kind.is_symlink()
                    && (entry.path().is_dir() || unmounted_target(&entry.path()).is_some())
        });
        if is_directory && let Ok(name) = entry.file_name().into_string() {
            names.push(name);
        }
    }
    names.sort_unstable();
    Ok(names)
}
