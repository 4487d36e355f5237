//! Lists the files of a place, and notices cheaply when that need not be done again.

mod roles;

use std::cmp::Reverse;
use std::collections::{BTreeSet, HashMap, HashSet};
use std::ffi::OsString;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use self::roles::Roles;
use crate::clock::Nanos;
use crate::directory::{Child, Directory, FileName, OpenDirectory, Stat, resolve};
use crate::error::{ReadError, Setback};
use crate::names::{self, Age, Role};
use crate::notice::{Notice, Reason};
use crate::retired::Retired;
use crate::tree::{Layout, Tree};

/// A file that was modified this lately comes before all that were not.
const FRESH_NANOS: Nanos = 60_000_000_000;
const MAX_TARGET_ENTRIES: usize = 65_536;

#[derive(Clone, Debug)]
pub(crate) struct Entry {
    pub name: FileName,
    /// `None` for a known file that was renamed to something unexpected.
    pub role: Option<Role>,
    pub stat: Stat,
    pub is_link: bool,
    /// The keys that the file's other names would give it.
    pub aliases: Vec<String>,
}

impl Entry {
    pub fn new(name: FileName, role: Option<Role>, stat: Stat) -> Self {
        Self {
            name,
            role,
            stat,
            is_link: false,
            aliases: Vec::new(),
        }
    }

    pub fn is_compressed(&self) -> bool {
        !self.is_live() && names::is_compressed(self.name.name.as_bytes())
    }

    pub fn is_live(&self) -> bool {
        self.role.as_ref().is_some_and(|role| role.age == Age::Live)
    }

    pub fn key(&self) -> Option<&str> {
        Some(&self.role.as_ref()?.key)
    }

    pub fn belongs_to(&self, key: &str) -> bool {
        self.key() == Some(key)
    }

    pub fn is_stamped(&self) -> bool {
        self.role.as_ref().is_some_and(|role| role.is_stamped)
    }

    /// Whether its name alone makes it part of a log.
    pub fn is_log(&self) -> bool {
        self.role.as_ref().is_some_and(|role| !role.is_guess)
    }

    pub fn is_aside(&self) -> bool {
        self.role.as_ref().is_some_and(|role| role.is_aside)
    }

    /// Whether it lies in another folder than its log's live file.
    pub fn is_elsewhere(&self) -> bool {
        let name = self
            .key()
            .and_then(|key| key.strip_prefix(&self.name.directory.prefix));
        name.is_none_or(|name| name.contains('/'))
    }
}

/// What a folder already follows. Caps never push these out.
#[derive(Debug)]
pub(crate) struct Followed<'a> {
    pub keys: HashSet<&'a str>,
    /// With the key of the log that has each.
    pub inodes: HashMap<u64, &'a str>,
    /// The keys and the files' names, from the top of the place.
    pub paths: BTreeSet<String>,
    pub retired: &'a Retired,
    pub now: Nanos,
}

#[derive(Debug)]
pub(crate) struct Listed {
    pub directory: Arc<Directory>,
    /// How it stood, if any change since is sure to show.
    pub stat: Option<Stat>,
    pub is_aside: bool,
}

#[derive(Debug, Default)]
pub(crate) struct Listing {
    /// Regular files, each once.
    pub entries: Vec<Entry>,
    /// Those for which there is no room at present. The folder takes them, and leaves their number.
    pub waiting: Vec<Entry>,
    pub waiting_count: usize,
    /// Rotated files in a format that cannot be read.
    pub unreadable: Vec<Entry>,
    /// The inodes of the retired files that are still there.
    pub retired: HashSet<u64>,
    pub directories: Vec<Listed>,
    pub is_gone: bool,
    pub notices: Vec<Notice>,
    /// The folder has taken `waiting`, `retired` and `notices`.
    pub is_reported: bool,
    /// The target of a link that leads nowhere.
    pub dangling: Option<PathBuf>,
    is_of_container: bool,
    /// Digests of the names and inodes of new logs, and of all other files.
    digests: [u64; 2],
}

impl Listing {
    pub fn read(
        top: &Arc<Directory>,
        layout: &Layout,
        followed: &Followed,
    ) -> Result<Self, Setback> {
        let Tree { branches, notices } = Tree::walk(top, layout, &followed.paths)?;
        let mut listing = Self {
            is_gone: branches.is_empty(),
            notices,
            is_of_container: matches!(layout, Layout::Container),
            ..Self::default()
        };
        let roles = Roles {
            layout,
            branches: &branches,
            keys: &followed.keys,
        };
        let mut links = BTreeSet::new();
        for branch in &branches {
            let directory = &branch.directory;
            listing.directories.push(Listed {
                directory: Arc::clone(directory),
                stat: branch.stat,
                is_aside: branch.is_aside,
            });
            let open = directory
                .open()
                .map_err(|cause| Setback::at(directory.path(), cause))?;
            for child in branch.children.iter().filter(|child| !child.kind.is_dir()) {
                let role = roles.of(branch, child.name.as_bytes());
                // One that a cap has hidden comes without its inode.
                if role.is_some() || child.inode == 0 || followed.inodes.contains_key(&child.inode)
                {
                    links.extend(listing.add(
                        &open,
                        file_name(directory, &child.name),
                        role,
                        layout,
                    )?);
                }
            }
        }
        for (key, target) in links {
            listing.add_link_target(&key, &target)?;
        }
        listing.drop_twins(followed);
        listing.seal(&followed.keys);
        listing.admit(layout.caps().files, followed);
        (listing.unreadable).sort_by_key(|entry| Reverse(entry.stat.modified_at));
        listing.unreadable.truncate(layout.caps().files);
        Ok(listing)
    }

    /// Gives a container's link with its log's key, as the files beside its target count too.
    fn add(
        &mut self,
        open: &OpenDirectory,
        name: FileName,
        role: Option<Role>,
        layout: &Layout,
    ) -> Result<Option<(String, PathBuf)>, Setback> {
        let mut stat = open.stat(&name.name, false);
        let is_link = matches!(stat, Ok(Some(stat)) if stat.kind.is_symlink());
        if is_link && matches!(layout, Layout::Container) {
            let target = resolve(&name.path()).map_err(|cause| name.setback(cause))?;
            return Ok(role.map(|role| (role.key, target)));
        } else if is_link {
            stat = name.stat_target(open);
        }
        let reason = match stat {
            Ok(Some(stat)) if stat.kind.is_file() => {
                let entry = Entry {
                    is_link,
                    ..Entry::new(name, role, stat)
                };
                match entry.role.is_some() && names::is_unreadable(entry.name.name.as_bytes()) {
                    true => self.unreadable.push(entry),
                    false => self.entries.push(entry),
                }
                return Ok(None);
            }
            Ok(Some(stat)) if stat.kind.is_dir() => return Ok(None),
            Ok(Some(_)) => Reason::NotRegular,
            Ok(None) if !is_link => return Ok(None),
            Ok(None) if name.directory.is_untrusted() => Reason::LinkLeavesVolume,
            Ok(None) => Reason::DanglingLink,
            Err(cause) if is_link => Reason::Unreadable(cause.kind()),
            Err(cause) => return Err(name.setback(cause)),
        };
        if role.is_some_and(|role| !role.is_guess) {
            self.notices.push(reason.at(name.path()));
        }
        Ok(None)
    }

    /// Keeps the files that there is room for, the newest first.
    fn admit(&mut self, cap: usize, followed: &Followed) {
        let is_followed = |entry: &Entry| followed.inodes.contains_key(&entry.stat.inode);
        let has_log = |entry: &Entry| entry.key().is_some_and(|key| followed.keys.contains(key));
        let mut entries = std::mem::take(&mut self.entries);
        entries.sort_by_cached_key(|entry| {
            let rank = [
                is_followed(entry),
                entry.is_log(),
                has_log(entry),
                entry.is_live(),
            ];
            Reverse((rank, entry.stat.modified_at))
        });
        for entry in entries {
            let is_fresh = followed.now.saturating_sub(entry.stat.modified_at) < FRESH_NANOS;
            let room = match has_log(&entry) {
                true => cap * 2,
                // Logs that are gone but not yet drained must not pile up without end.
                false if followed.keys.len() >= cap * 4 => 0,
                false if is_fresh => cap * 3 / 2,
                false => cap,
            };
            if !is_followed(&entry) && followed.retired.has(&entry.stat) {
                self.retired.insert(entry.stat.inode);
            } else if is_followed(&entry) || self.entries.len() < room {
                self.entries.push(entry);
            } else if entry.is_log() {
                self.waiting.push(entry);
            }
        }
        self.entries
            .sort_by(|a, b| a.name.order().cmp(&b.name.order()));
    }

    /// Notes which files there are, for [`Self::agrees_with`].
    pub fn seal(&mut self, keys: &HashSet<&str>) {
        for entry in &self.entries {
            let mut hasher = DefaultHasher::new();
            (entry.name.order(), entry.stat.inode).hash(&mut hasher);
            let is_new_log = entry.is_live() && entry.key().is_some_and(|key| !keys.contains(key));
            self.digests[usize::from(!is_new_log)] ^= hasher.finish();
        }
    }

    /// Whether both show the same files under the same names. In a large tree new logs may come all
    /// the time, so they count only if `is_strict`.
    pub fn agrees_with(&self, other: &Self, is_strict: bool) -> bool {
        let from = usize::from(!is_strict);
        self.is_gone == other.is_gone && self.digests[from..] == other.digests[from..]
    }

    /// Brings sizes and times up to date, and says whether any changed. `None` means that names may
    /// have changed too, and the place has to be listed.
    pub fn update(&mut self) -> Option<bool> {
        let mut has_changed = false;
        for Listed {
            directory, stat, ..
        } in &self.directories
        {
            let open = directory.open().ok()?;
            if open.own_stat().ok()? != (*stat)? {
                return None;
            }
            for entry in &mut self.entries {
                if Arc::ptr_eq(&entry.name.directory, directory) {
                    let stat = match entry.is_link {
                        true => entry.name.stat_target(&open),
                        // A volume's or a glob's may still be growing.
                        false if entry.is_compressed() && self.is_of_container => continue,
                        false => open.stat(&entry.name.name, false),
                    };
                    let stat = stat.ok()?.filter(|stat| stat.id() == entry.stat.id())?;
                    has_changed |= stat != entry.stat;
                    entry.stat = stat;
                }
            }
        }
        (!self.directories.is_empty() && self.dangling.is_none()).then_some(has_changed)
    }

    /// Lists a directory, if it exists, and notes how it stood.
    pub fn enter(
        &mut self,
        directory: &Arc<Directory>,
        limit: usize,
    ) -> Result<Option<(OpenDirectory, Vec<Child>)>, Setback> {
        match directory
            .list(limit)
            .and_then(|listed| Ok((listed, directory.open()?)))
        {
            Ok(((stat, children, has_more), open)) => {
                self.notices
                    .extend(has_more.then(|| Reason::TooManyEntries.at(directory.path())));
                let directory = Arc::clone(directory);
                self.directories.push(Listed {
                    directory,
                    stat,
                    is_aside: false,
                });
                Ok(Some((open, children)))
            }
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(None),
            Err(cause) => Err(Setback::at(directory.path(), cause)),
        }
    }

    /// Adds Docker's file and its rotated forms, which lie beside the link's target.
    fn add_link_target(&mut self, key: &str, target: &Path) -> Result<(), Setback> {
        let (Some(parent), Some(base)) = (target.parent(), target.file_name()) else {
            return Ok(());
        };
        let directory = Directory::trusted(parent);
        let Some((open, children)) = self.enter(&directory, MAX_TARGET_ENTRIES)? else {
            self.dangling = Some(target.into());
            return Ok(());
        };
        for child in children {
            let suffix = child.name.as_bytes().strip_prefix(base.as_bytes());
            let role = suffix.and_then(|suffix| names::role_by_suffix(key.into(), suffix));
            if role.is_some() {
                let name = file_name(&directory, &child.name);
                let stat = open.stat(&name.name, false);
                let stat = stat.map_err(|cause| name.setback(cause))?;
                let stat = stat.filter(|stat| stat.kind.is_file());
                self.entries
                    .extend(stat.map(|stat| Entry::new(name, role, stat)));
            }
        }
        Ok(())
    }

    /// Drops second names of one file, and each compressed file whose plain form still exists: that
    /// one may be incomplete.
    fn drop_twins(&mut self, followed: &Followed) {
        let paths: HashSet<PathBuf> = self.entries.iter().map(|e| e.name.path()).collect();
        let has_plain = |entry: &Entry| paths.contains(&entry.name.path().with_extension(""));
        let mut entries = std::mem::take(&mut self.entries);
        entries.retain(|entry| {
            !(entry.is_compressed() && (entry.is_log() || entry.is_aside()) && has_plain(entry))
        });
        // A file keeps the name that its log has. A new one takes its own rather than a link's.
        entries.sort_by_cached_key(|entry| {
            let key = followed.inodes.get(&entry.stat.inode);
            let is_usual = key.is_some_and(|key| entry.belongs_to(key));
            Reverse([is_usual, entry.is_live(), entry.is_log(), !entry.is_link])
        });
        let mut places = HashMap::new();
        for entry in entries {
            let place = *places.entry(entry.stat.id()).or_insert(self.entries.len());
            match self.entries.get_mut(place) {
                Some(first) => (first.aliases)
                    .extend(entry.key().filter(|_| entry.is_live()).map(String::from)),
                None => self.entries.push(entry),
            }
        }
    }

    pub fn dangling_error(&self) -> Option<ReadError> {
        self.dangling.clone().map(ReadError::not_mounted)
    }
}

pub(crate) fn file_name(directory: &Arc<Directory>, name: &OsString) -> FileName {
    FileName {
        directory: Arc::clone(directory),
        name: name.clone(),
    }
}
