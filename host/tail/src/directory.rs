//! Opens directories and files without blocking and, in a volume, without leaving it.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use rustix::fs::{AtFlags, FileType, Mode, OFlags, ResolveFlags};
use rustix::io::Errno;

use crate::clock::{FILE_CLOCK_TICK, Nanos, nanos};
use crate::error::Setback;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Stat {
    pub kind: FileType,
    pub device: u64,
    pub inode: u64,
    pub len: u64,
    /// Less than `len` if the file has holes.
    pub disk_bytes: u64,
    pub is_deleted: bool,
    pub modified_at: Nanos,
    /// Unlike `modified_at`, this cannot be set, and a rename or a deletion moves it.
    pub changed_at: Nanos,
}

impl Stat {
    pub fn of(file: impl AsFd) -> io::Result<Self> {
        Ok(rustix::fs::fstat(file)?.into())
    }

    /// Tells the file from all others that exist now.
    pub fn id(&self) -> (u64, u64) {
        (self.device, self.inode)
    }

    /// Whether any later change is sure to move `changed_at`. Ask before looking at the content.
    pub fn is_settled(&self) -> bool {
        nanos(SystemTime::now()).saturating_sub(self.changed_at) > FILE_CLOCK_TICK
    }
}

impl From<rustix::fs::Stat> for Stat {
    #[allow(clippy::unnecessary_cast, reason = "the types differ among targets")]
    fn from(stat: rustix::fs::Stat) -> Self {
        let time =
            |seconds: i64, nanos| seconds.saturating_mul(1_000_000_000).saturating_add(nanos);
        let len = stat.st_size as u64;
        Self {
            kind: FileType::from_raw_mode(stat.st_mode),
            device: stat.st_dev as u64,
            inode: stat.st_ino as u64,
            len,
            disk_bytes: len.min((stat.st_blocks as u64).saturating_mul(512)),
            is_deleted: stat.st_nlink == 0,
            modified_at: time(stat.st_mtime as i64, stat.st_mtime_nsec as i64),
            changed_at: time(stat.st_ctime as i64, stat.st_ctime_nsec as i64),
        }
    }
}

/// When the file was created, if its file system says.
pub(crate) fn born_at(file: &File) -> Option<Nanos> {
    file.metadata().and_then(|it| it.created()).ok().map(nanos)
}

/// Follows a chain of links to its last name, which need not exist.
pub(crate) fn resolve(link: &Path) -> io::Result<PathBuf> {
    let mut path = link.with_file_name(std::fs::read_link(link)?);
    for _ in 0..8 {
        match std::fs::read_link(&path) {
            Ok(target) => path = path.with_file_name(target),
            Err(_) => break,
        }
    }
    Ok(path)
}

/// Where `link` leads, if not even the parent of that exists, as when its disk is not mounted.
pub(crate) fn unmounted_target(link: &Path) -> Option<PathBuf> {
    let target = resolve(link).ok()?;
    (!target.parent()?.exists()).then_some(target)
}

/// The way to a directory. It holds nothing open.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Directory {
    root: PathBuf,
    /// Set if a tenant controls what lies under `root`. Then no link may lead out of that.
    beneath: Option<PathBuf>,
    /// Its path from the top of its place, with a slash after each name.
    pub prefix: String,
}

impl Directory {
    pub fn trusted(path: &Path) -> Arc<Self> {
        let root = path.into();
        Arc::new(Self {
            root,
            beneath: None,
            prefix: String::new(),
        })
    }

    pub fn beneath(volume: &Path, subfolder: &Path) -> Arc<Self> {
        Arc::new(Self {
            root: volume.into(),
            beneath: Some(subfolder.into()),
            prefix: String::new(),
        })
    }

    pub fn child(&self, name: &str) -> Arc<Self> {
        let (mut root, mut beneath) = (self.root.clone(), self.beneath.clone());
        beneath.as_mut().unwrap_or(&mut root).push(name);
        let prefix = format!("{}{name}/", self.prefix);
        Arc::new(Self {
            root,
            beneath,
            prefix,
        })
    }

    /// How it stood if any later change is sure to show, up to `limit` entries by name, and whether
    /// there are more.
    pub fn list(&self, limit: usize) -> io::Result<(Option<Stat>, Vec<Child>, bool)> {
        let open = self.open()?;
        let stat = Some(open.own_stat()?).filter(Stat::is_settled);
        let (children, has_more) = open.children(limit)?;
        Ok((stat, children, has_more))
    }

    pub fn is_untrusted(&self) -> bool {
        self.beneath.is_some()
    }

    pub fn path(&self) -> PathBuf {
        let mut path = self.root.clone();
        path.extend(self.beneath.iter().flat_map(|path| path.components()));
        path
    }

    /// Fails with `NotFound` if there is no directory here, or only a link that may not be followed.
    pub fn open(&self) -> io::Result<OpenDirectory> {
        let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC | self.link_flags();
        let mut fd = rustix::fs::open(&self.root, flags, Mode::empty()).map_err(hide_links)?;
        for component in self.beneath.iter().flat_map(|path| path.components()) {
            let Component::Normal(name) = component else {
                return Err(io::ErrorKind::NotFound.into());
            };
            fd = rustix::fs::openat(&fd, name, flags, Mode::empty()).map_err(hide_links)?;
        }
        Ok(OpenDirectory(fd))
    }

    fn link_flags(&self) -> OFlags {
        if self.is_untrusted() {
            OFlags::NOFOLLOW
        } else {
            OFlags::empty()
        }
    }
}

fn hide_links(errno: Errno) -> io::Error {
    match errno {
        Errno::LOOP | Errno::NOTDIR | Errno::NXIO | Errno::XDEV => io::ErrorKind::NotFound.into(),
        other => other.into(),
    }
}

#[derive(Debug)]
pub(crate) struct OpenDirectory(OwnedFd);

#[derive(Debug)]
pub(crate) struct Child {
    pub name: OsString,
    pub inode: u64,
    pub kind: FileType,
}

impl Child {
    /// The first name of a path, for an entry that a listing may have missed.
    pub fn on_the_way_to(path: &str) -> Self {
        let (name, kind) = match path.split_once('/') {
            Some((folder, _)) => (folder, FileType::Directory),
            None => (path, FileType::RegularFile),
        };
        Self {
            name: name.into(),
            inode: 0,
            kind,
        }
    }
}

impl OpenDirectory {
    pub fn own_stat(&self) -> io::Result<Stat> {
        Stat::of(&self.0)
    }

    /// `None` if there is no such entry, or it is a link to nothing.
    pub fn stat(&self, name: &OsStr, follow_links: bool) -> io::Result<Option<Stat>> {
        let mut flags = AtFlags::empty();
        flags.set(AtFlags::SYMLINK_NOFOLLOW, !follow_links);
        match rustix::fs::statat(&self.0, name, flags) {
            Ok(stat) => Ok(Some(stat.into())),
            Err(Errno::NOENT | Errno::LOOP | Errno::NOTDIR | Errno::NAMETOOLONG) => Ok(None),
            Err(errno) => Err(errno.into()),
        }
    }

    /// Of the `span` entries after the first `skipped`, the `count` wanted ones that were modified last.
    pub fn newest(
        &self,
        [skipped, span]: [usize; 2],
        count: usize,
        is_wanted: impl Fn(&[u8]) -> bool,
    ) -> io::Result<Vec<Child>> {
        let mut newest = BTreeMap::new();
        for entry in rustix::fs::Dir::read_from(&self.0)?
            .skip(skipped)
            .take(span)
        {
            let entry = entry?;
            let name = OsStr::from_bytes(entry.file_name().to_bytes());
            if is_wanted(name.as_bytes())
                && let Some(stat) = self.stat(name, false)?
            {
                let child = Child {
                    name: name.into(),
                    inode: stat.inode,
                    kind: stat.kind,
                };
                newest.insert((stat.modified_at, stat.inode), child);
                if newest.len() > count {
                    newest.pop_first();
                }
            }
        }
        Ok(newest.into_values().collect())
    }

    /// Follows a link only to another name in this directory, and no further.
    pub fn open_neighbour(&self, link: &OsStr, flags: OFlags) -> io::Result<OwnedFd> {
        let target = rustix::fs::readlinkat(&self.0, link, Vec::new())?;
        let name = target.as_bytes();
        let name = name.strip_prefix(b"./").unwrap_or(name);
        if name.contains(&b'/') || name == b".." {
            return Err(io::ErrorKind::NotFound.into());
        }
        rustix::fs::openat(&self.0, name, flags | OFlags::NOFOLLOW, Mode::empty())
            .map_err(hide_links)
    }

    fn children(&self, limit: usize) -> io::Result<(Vec<Child>, bool)> {
        let mut children = Vec::new();
        let mut has_more = false;
        for entry in rustix::fs::Dir::read_from(&self.0)? {
            let entry = entry?;
            let name = OsStr::from_bytes(entry.file_name().to_bytes());
            if name == "." || name == ".." {
                continue;
            }
            has_more = children.len() == limit;
            if has_more {
                break;
            }
            let kind = match entry.file_type() {
                FileType::Unknown => self
                    .stat(name, false)?
                    .map_or(FileType::Unknown, |it| it.kind),
                kind => kind,
            };
            children.push(Child {
                name: name.into(),
                inode: entry.ino(),
                kind,
            });
        }
        children.sort_unstable_by(|a, b| a.name.cmp(&b.name));
        Ok((children, has_more))
    }
}

/// A name under which a file was last seen.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct FileName {
    pub directory: Arc<Directory>,
    pub name: OsString,
}

impl FileName {
    pub fn path(&self) -> PathBuf {
        self.directory.path().join(&self.name)
    }

    /// Sorts by folder and then by name.
    pub fn order(&self) -> (&str, &OsStr) {
        (&self.directory.prefix, &self.name)
    }

    /// For a link in `open`. `None` if it leads to nothing, or out of its volume.
    pub fn stat_target(&self, open: &OpenDirectory) -> io::Result<Option<Stat>> {
        if !self.directory.is_untrusted() {
            return open.stat(&self.name, true);
        }
        match self
            .open_confined(open, OFlags::PATH | OFlags::CLOEXEC)
            .and_then(Stat::of)
        {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(None),
            stat => stat.map(Some),
        }
    }

    /// Follows a link in a volume. The kernel refuses every step that would leave the volume, so
    /// the tenant gains nothing by changing links meanwhile.
    fn open_confined(&self, open: &OpenDirectory, flags: OFlags) -> io::Result<OwnedFd> {
        let Directory { root, beneath, .. } = &*self.directory;
        let volume = Directory::beneath(root, Path::new("")).open()?;
        let path = beneath.clone().unwrap_or_default().join(&self.name);
        let limits = ResolveFlags::BENEATH | ResolveFlags::NO_MAGICLINKS | ResolveFlags::NO_XDEV;
        let attempt = || rustix::fs::openat2(&volume.0, &path, flags, Mode::empty(), limits);
        // A rename anywhere makes the kernel give up on a path with `..`.
        let mut attempts = std::iter::repeat_with(attempt).take(16);
        match attempts
            .find(|it| !matches!(it, Err(Errno::AGAIN)))
            .unwrap_or(Err(Errno::AGAIN))
        {
            // Before Linux 5.6, or under a seccomp profile of that age.
            Err(Errno::NOSYS | Errno::PERM) => open.open_neighbour(&self.name, flags),
            opened => opened.map_err(hide_links),
        }
    }

    pub fn setback(&self, cause: impl Into<io::Error>) -> Setback {
        Setback::at(self.path(), cause)
    }

    /// Opens the file, provided that the name still leads to that regular file.
    pub fn open(&self, inode: u64) -> Result<Arc<File>, Setback> {
        let open = || {
            let flags = OFlags::RDONLY | OFlags::NONBLOCK | OFlags::NOCTTY | OFlags::CLOEXEC;
            let directory = self.directory.open()?;
            let direct = flags | self.directory.link_flags();
            let file = File::from(
                match rustix::fs::openat(&directory.0, &self.name, direct, Mode::empty()) {
                    Err(Errno::LOOP) if self.directory.is_untrusted() => {
                        self.open_confined(&directory, flags)?
                    }
                    opened => opened.map_err(hide_links)?,
                },
            );
            io::Result::Ok((Stat::of(&file)?, file))
        };
        match open().map_err(|cause| self.setback(cause))? {
            (stat, file) if stat.kind.is_file() && stat.inode == inode => Ok(Arc::new(file)),
            _ => Err(Setback::Raced),
        }
    }
}
