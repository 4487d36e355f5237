//! Walks the folders of a volume or a glob, nearest first and within caps.

use std::collections::{BTreeSet, VecDeque};
use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use globset::GlobMatcher;

use crate::directory::{Child, Directory, Stat};
use crate::error::Setback;
use crate::names::compile_glob;
use crate::notice::{Notice, Reason};

/// Which folders and names hold logs.
#[derive(Debug)]
pub(crate) enum Layout {
    Container,
    /// `*.log` at any depth.
    EmptyDir,
    NodeFiles {
        /// `None` is `**`.
        folders: Vec<Option<GlobMatcher>>,
        name: GlobMatcher,
    },
    /// Listed by [`journal::list`](crate::journal::list).
    Journal,
}

pub(crate) struct Caps {
    pub folders: usize,
    pub depth: usize,
    /// Each folder gets half of what is left, so that a crowded one leaves some for the others.
    pub entries: usize,
    /// Files that are followed at a time. Fresh and rotated ones have as much room again.
    pub files: usize,
}

const MAX_FOLDER_ENTRIES: usize = 65_536;
/// In the first folder that has too many entries, so many more are searched for the newest logs.
const FURTHER_ENTRIES: usize = 65_536;
const FURTHER_LOGS: usize = 64;

impl Layout {
    pub fn node_files(glob: &str) -> Result<Self, globset::Error> {
        let mut parts: Vec<_> = glob.split('/').collect();
        let name = parts.pop_if(|last| *last != "**").unwrap_or("*");
        let compile = |part| (part != "**").then(|| compile_glob(part)).transpose();
        Ok(Self::NodeFiles {
            folders: parts.into_iter().map(compile).collect::<Result<_, _>>()?,
            name: compile_glob(name)?,
        })
    }

    pub fn caps(&self) -> Caps {
        let (folders, depth, entries, files) = match self {
            Self::EmptyDir => (64, 8, 1 << 14, 512),
            Self::NodeFiles { .. } => (1024, usize::MAX, 1 << 19, 2048),
            Self::Container | Self::Journal => (1, 0, 1 << 17, 512),
        };
        Caps {
            folders,
            depth,
            entries,
            files,
        }
    }

    /// Whether a file of this name is a log, in a folder that holds logs.
    pub fn wants(&self, name: &[u8]) -> bool {
        match self {
            Self::NodeFiles { name: glob, .. } => glob.is_match(OsStr::from_bytes(name)),
            _ => name.ends_with(b".log"),
        }
    }

    /// Adds the parts of the glob that come next if a `**` stands for no folder.
    fn expand(&self, mut parts: BTreeSet<usize>) -> BTreeSet<usize> {
        if let Self::NodeFiles { folders, .. } = self {
            for (at, folder) in folders.iter().enumerate() {
                if folder.is_none() && parts.contains(&at) {
                    parts.insert(at + 1);
                }
            }
        }
        parts
    }

    /// The parts of the glob that come next inside `child`. Empty if the glob does not lead there.
    fn descend(&self, parts: &BTreeSet<usize>, child: &Child) -> BTreeSet<usize> {
        let next = |&at: &usize| match self {
            Self::NodeFiles { folders, .. } => match folders.get(at)? {
                // Links are not followed here, because they can form a loop.
                None => child.kind.is_dir().then_some(at),
                Some(glob) => glob.is_match(&child.name).then_some(at + 1),
            },
            _ => child.kind.is_dir().then_some(at),
        };
        self.expand(parts.iter().filter_map(next).collect())
    }

    fn holds_logs(&self, parts: &BTreeSet<usize>) -> bool {
        match self {
            Self::NodeFiles { folders, .. } => parts.contains(&folders.len()),
            _ => true,
        }
    }
}

/// One folder, as it was listed.
#[derive(Debug)]
pub(crate) struct Branch {
    pub directory: Arc<Directory>,
    /// How it stood, if any change since is sure to show.
    pub stat: Option<Stat>,
    /// By name.
    pub children: Vec<Child>,
    pub parent: Option<usize>,
    pub holds_logs: bool,
    /// Off the glob's way, and listed only because logs may be rotated into it.
    pub is_aside: bool,
}

impl Branch {
    pub fn has(&self, name: &[u8]) -> bool {
        let found = (self.children).binary_search_by(|child| child.name.as_bytes().cmp(name));
        found.is_ok()
    }
}

#[derive(Debug, Default)]
pub(crate) struct Tree {
    /// The top comes first. Empty if it does not exist.
    pub branches: Vec<Branch>,
    pub notices: Vec<Notice>,
}

impl Tree {
    /// No cap hides the `followed` paths, since a file that is not listed would seem deleted.
    pub fn walk(
        top: &Arc<Directory>,
        layout: &Layout,
        followed: &BTreeSet<String>,
    ) -> Result<Self, Setback> {
        let (mut tree, mut caps) = (Self::default(), layout.caps());
        let mut queue = VecDeque::from([(Arc::clone(top), None, layout.expand([0].into()))]);
        let (mut aside, mut further) = (VecDeque::new(), FURTHER_ENTRIES);
        while let Some((directory, parent, parts)) = queue.pop_front().or_else(|| aside.pop_front())
        {
            let prefix = directory.prefix.as_str();
            let later = followed.range(prefix.to_owned()..);
            let mut inside = later.map_while(|path| path.strip_prefix(prefix)).peekable();
            let is_needed = parent.is_none() || inside.peek().is_some();
            let is_aside = parts.is_empty();
            let mut note = |reason: Reason| {
                (tree.notices).extend((!is_aside).then(|| reason.at(directory.path())));
            };
            let is_too_deep = prefix.matches('/').count() > caps.depth;
            if !is_needed && (tree.branches.len() >= caps.folders || is_too_deep) {
                note(Reason::TooManyFolders);
                continue;
            }
            let (stat, mut children, has_more) =
                match directory.list((caps.entries / 2).min(MAX_FOLDER_ENTRIES)) {
                    Ok(listed) => listed,
                    Err(cause) if cause.kind() == io::ErrorKind::NotFound => continue,
                    Err(cause) if is_needed => return Err(Setback::at(directory.path(), cause)),
                    Err(cause) => {
                        note(Reason::Unreadable(cause.kind()));
                        continue;
                    }
                };
            caps.entries -= children.len();
            if has_more {
                note(Reason::TooManyEntries);
                if layout.holds_logs(&parts) {
                    let span = [children.len(), std::mem::take(&mut further)];
                    let newest = (directory.open()).and_then(|open| {
                        open.newest(span, FURTHER_LOGS, |name| layout.wants(name))
                    });
                    children.extend(newest.map_err(|cause| Setback::at(directory.path(), cause))?);
                }
                children.extend(inside.map(Child::on_the_way_to));
                children.sort_by(|a, b| a.name.cmp(&b.name));
                children.dedup_by(|a, b| a.name == b.name);
            }

            let (index, holds_logs) = (tree.branches.len(), layout.holds_logs(&parts));
            let folders = children
                .iter()
                .filter(|it| caps.depth > 0 && !it.kind.is_file());
            for child in folders {
                let next = layout.descend(&parts, child);
                match (child.name.to_str(), next.is_empty()) {
                    (Some(name), false)
                        if child.kind.is_dir() || directory.path().join(name).is_dir() =>
                    {
                        queue.push_back((directory.child(name), Some(index), next));
                    }
                    (Some(name), true) if holds_logs && child.kind.is_dir() => {
                        aside.push_back((directory.child(name), Some(index), next));
                    }
                    (None, false) => (tree.notices)
                        .push(Reason::TooManyFolders.at(directory.path().join(&child.name))),
                    _ => {}
                }
            }
            tree.branches.push(Branch {
                directory,
                stat,
                children,
                parent,
                holds_logs,
                is_aside,
            });
        }
        Ok(tree)
    }
}
