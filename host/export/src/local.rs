//! `localDirectory`: objects as files that appear whole, stay beneath the root and replace nothing.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use futures_util::future::BoxFuture;
use rustix::fs::{Access, AtFlags, Dir, FileType, Mode, OFlags, RenameFlags, XattrFlags};
use rustix::io::Errno;

use crate::bucket::Existing;
use crate::direct::DirectWriter;
use crate::error::Kind;
use crate::name::check_key;
use crate::{Body, Bucket, DeliveryError, Object, Put};

const HASH_ATTRIBUTE: &str = "user.pincer.hash";
const FILE_MODE: Mode = Mode::from_raw_mode(0o644);
const FOLDER_MODE: Mode = Mode::from_raw_mode(0o755);

pub(crate) struct LocalBucket {
    pub root: PathBuf,
}

impl Bucket for LocalBucket {
    fn needs_length(&self) -> bool {
        false
    }

    fn put<'a>(&'a self, object: Object<'a>) -> BoxFuture<'a, Result<Put, DeliveryError>> {
        Box::pin(async move {
            check_key(object.key)?;
            let Object {
                may_have_arrived, ..
            } = object;
            let (root, body) = (self.root.clone(), object.body.clone());
            let (key, hash) = (object.key.to_owned(), object.hash.to_owned());
            let work = move || {
                store(
                    &root,
                    Object {
                        key: &key,
                        hash: &hash,
                        body: &body,
                        may_have_arrived,
                    },
                )
            };
            tokio::task::spawn_blocking(work)
                .await
                .unwrap_or_else(|error| {
                    Err(explain(&self.root, object.key, &io::Error::other(error)).arrived_if(true))
                })
        })
    }

    /// Missing folders are made later, so the nearest one that exists decides.
    fn probe(&self) -> BoxFuture<'_, Result<String, DeliveryError>> {
        Box::pin(async move {
            let nearest = self
                .root
                .ancestors()
                .find(|folder| folder.exists())
                .unwrap_or(Path::new("."));
            rustix::fs::access(nearest.join("."), Access::WRITE_OK)
                .map_err(|errno| explain(&self.root, "", &errno.into()))?;
            Ok(format!("this user may write to {}", nearest.display()))
        })
    }
}

fn store(root: &Path, object: Object<'_>) -> Result<Put, DeliveryError> {
    let fail = |error| explain(root, object.key, &error);
    let (directory, name) = object.key.rsplit_once('/').unwrap_or(("", object.key));
    let folder = open_beneath(root, directory).map_err(fail)?;
    let place = Place {
        folder: &folder,
        name,
    };

    let put = if place.is_free().map_err(fail)? && place.create(object).map_err(fail)? {
        Put::Stored
    } else {
        // Measures the body, which the comparison and the caller's count need.
        object.body.write_to(&mut io::sink()).map_err(fail)?;
        place
            .existing(object.body)
            .map_err(fail)?
            .outcome(object.hash, object.may_have_arrived)
    };
    if put == Put::AlreadyOurs {
        remove_drafts(&folder, object.hash);
    }
    // For an earlier attempt's file too: that attempt may have ended just before this step.
    if put != Put::NameTaken {
        sync_folder(&folder).map_err(|error| fail(error).arrived_if(true))?;
    }
    Ok(put)
}

/// Opens a folder, making what is missing. The root is the administrator's choice and may be a
/// link. Below it each step is taken from an open folder, and no link is followed.
fn open_beneath(root: &Path, directory: &str) -> io::Result<File> {
    let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
    if !root.exists() {
        fs::create_dir_all(root)?;
        for parent in root.canonicalize()?.ancestors().skip(1) {
            // Parents that were there before may be closed to us, and need no sync.
            let _ = File::open(parent).and_then(|parent| sync_folder(&parent));
        }
    }
    let mut folder = File::from(rustix::fs::open(root, flags, Mode::empty())?);
    for part in directory.split_terminator('/') {
        let open = || rustix::fs::openat(&folder, part, flags | OFlags::NOFOLLOW, Mode::empty());
        folder = File::from(match open() {
            Err(Errno::NOENT) => {
                match rustix::fs::mkdirat(&folder, part, FOLDER_MODE) {
                    Ok(()) | Err(Errno::EXIST) => sync_folder(&folder)?,
                    Err(error) => return Err(error.into()),
                }
                open()?
            }
            opened => opened?,
        });
    }
    Ok(folder)
}

fn sync_folder(folder: &File) -> io::Result<()> {
    match rustix::fs::fsync(folder) {
        // Some network file systems cannot, and make each change durable by themselves.
        Ok(()) | Err(Errno::INVAL | Errno::NOTSUP) => Ok(()),
        Err(error) => Err(error.into()),
    }
}

/// A name in an open folder.
pub(crate) struct Place<'a> {
    pub folder: &'a File,
    pub name: &'a str,
}

impl Place<'_> {
    fn is_free(&self) -> io::Result<bool> {
        match rustix::fs::statat(self.folder, self.name, AtFlags::SYMLINK_NOFOLLOW) {
            Ok(_) => Ok(false),
            Err(Errno::NOENT) => Ok(true),
            Err(error) => Err(error.into()),
        }
    }

    /// Writes the object and then gives it the name. False if something else has the name by then.
    fn create(&self, object: Object<'_>) -> io::Result<bool> {
        #[cfg(target_os = "linux")]
        if let Some(created) = self.create_from_unnamed_file(object)? {
            return Ok(created);
        }
        self.create_from_draft(object)
    }

    /// A file without a name vanishes with the process, however that ends. `None` where the file
    /// system has no such files, or `/proc` is not there to name one by.
    #[cfg(target_os = "linux")]
    fn create_from_unnamed_file(&self, object: Object<'_>) -> io::Result<Option<bool>> {
        use std::os::fd::AsRawFd;

        let flags = OFlags::WRONLY | OFlags::TMPFILE | OFlags::CLOEXEC;
        let Ok(file) = rustix::fs::openat(self.folder, ".", flags, FILE_MODE) else {
            return Ok(None);
        };
        let file = File::from(file);
        fill(&file, object)?;
        let path = format!("/proc/self/fd/{}", file.as_raw_fd());
        Ok(
            match rustix::fs::linkat(
                rustix::fs::CWD,
                path,
                self.folder,
                self.name,
                AtFlags::SYMLINK_FOLLOW,
            ) {
                Ok(()) => {
                    // The count of links is the file's own metadata.
                    file.sync_all()?;
                    Some(true)
                }
                Err(Errno::EXIST) => Some(false),
                Err(_) => None,
            },
        )
    }

    /// A crash leaves the hidden draft behind, until the next attempt with the same data.
    pub fn create_from_draft(&self, object: Object<'_>) -> io::Result<bool> {
        remove_drafts(self.folder, object.hash);
        // Unique, so that an abandoned attempt that still runs cannot publish this one's half.
        let draft = format!(
            "{}{:016x}.tmp",
            draft_prefix(object.hash),
            fastrand::u64(..)
        );
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        let file = File::from(rustix::fs::openat(self.folder, &draft, flags, FILE_MODE)?);

        let created = fill(&file, object).and_then(|()| {
            let Self { folder, name } = *self;
            // Some file systems lack the one and some the other.
            let named =
                rustix::fs::renameat_with(folder, &draft, folder, name, RenameFlags::NOREPLACE)
                    .or_else(|_| {
                        rustix::fs::linkat(folder, &draft, folder, name, AtFlags::empty())
                    });
            match named {
                Ok(()) => Ok(true),
                Err(_) if !self.is_free()? => Ok(false),
                Err(error) => Err(error.into()),
            }
        });
        // After a rename there is nothing to remove.
        let _ = rustix::fs::unlinkat(self.folder, &draft, AtFlags::empty());
        created
    }

    fn existing(&self, ours: &Body) -> io::Result<Existing> {
        let status = rustix::fs::statat(self.folder, self.name, AtFlags::SYMLINK_NOFOLLOW)?;
        if FileType::from_raw_mode(status.st_mode) != FileType::RegularFile {
            return Ok(Existing::Different);
        }
        let flags = OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
        let file = match rustix::fs::openat(self.folder, self.name, flags, Mode::empty()) {
            // We can read what we write.
            Err(Errno::ACCESS) => return Ok(Existing::Different),
            opened => File::from(opened?),
        };

        let mut hash = [0; 64];
        if let Ok(length) = rustix::fs::fgetxattr(&file, HASH_ATTRIBUTE, &mut hash[..]) {
            return Ok(Existing::Hash(
                String::from_utf8_lossy(&hash[..length]).into_owned(),
            ));
        }
        if file.metadata()?.len() != ours.len() {
            return Ok(Existing::Different);
        }
        let mut compare = Compare {
            file,
            theirs: Vec::new(),
            is_same: true,
        };
        ours.write_to(&mut compare)?;
        // Equal bytes prove no more than that: two containers can log the same text.
        Ok(if compare.is_same {
            Existing::Unknown
        } else {
            Existing::Different
        })
    }
}

fn fill(file: &File, object: Object<'_>) -> io::Result<()> {
    let mut writer = DirectWriter::new(file);
    object.body.write_to(&mut writer)?;
    writer.finish()?;
    // Where there are no extended attributes, contents are compared instead.
    let _ = rustix::fs::fsetxattr(
        file,
        HASH_ATTRIBUTE,
        object.hash.as_bytes(),
        XattrFlags::empty(),
    );
    file.sync_all()
}

fn draft_prefix(hash: &str) -> String {
    format!(".pincer-{hash}-")
}

/// Tidying only, so failures are ignored.
fn remove_drafts(folder: &File, hash: &str) {
    let prefix = draft_prefix(hash);
    for entry in Dir::read_from(folder)
        .into_iter()
        .flatten()
        .map_while(Result::ok)
    {
        if entry.file_name().to_bytes().starts_with(prefix.as_bytes()) {
            let _ = rustix::fs::unlinkat(folder, entry.file_name(), AtFlags::empty());
        }
    }
}

/// Compares what is written to it with a file.
struct Compare {
    file: File,
    theirs: Vec<u8>,
    is_same: bool,
}

impl Write for Compare {
    fn write(&mut self, ours: &[u8]) -> io::Result<usize> {
        self.theirs.resize(ours.len(), 0);
        self.file.read_exact(&mut self.theirs)?;
        self.is_same &= self.theirs == ours;
        Ok(ours.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn explain(root: &Path, key: &str, error: &io::Error) -> DeliveryError {
    let mend = match Errno::from_io_error(error) {
        Some(Errno::NOSPC | Errno::DQUOT) => "free space there",
        Some(Errno::ACCESS | Errno::PERM | Errno::ROFS) => {
            "let the agent write there, or change `path`"
        }
        Some(Errno::LOOP | Errno::NOTDIR) => {
            "a file or a link stands where a folder is needed; remove it"
        }
        Some(Errno::NAMETOOLONG) => "keep each part of the path within 255 bytes",
        _ => "check `path`, its disk and the state folder's",
    };
    DeliveryError::new(
        Kind::Filesystem,
        format!("cannot write {:?} ({error})", root.join(key)),
        mend,
    )
    .too_large_if(Errno::from_io_error(error) == Some(Errno::FBIG))
}
