//! A small JSON document that survives crashes, damage and a full disk.
//!
//! Each copy is one line, `pincer-state <version> <checksum>`, then the JSON on one more line.
//! The checksum covers the version, so that damage never passes for a newer format. This envelope
//! is the same in every version.

use std::fs::{self, File, OpenOptions};
use std::io;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use rustix::fs::{CWD, FallocateFlags, RenameFlags};
use serde::de::DeserializeOwned;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::{FORMAT_VERSION, Faults, Step};

const MAGIC: &str = "pincer-state";
const SPARE_BYTES: u64 = 64 << 10;

#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error("another agent is using the state folder {}; stop it, or give this one its own --state-dir", .0.display())]
    InUse(PathBuf),
    #[error(
        "{} has state format {version}, and this Pincer reads up to {FORMAT_VERSION}; nothing was changed: \
         run the newer Pincer, or choose another --state-dir",
        path.display()
    )]
    NewerFormat { path: PathBuf, version: u32 },
    #[error("cannot use the state folder {}: {cause}; give --state-dir a folder that this user may write", path.display())]
    Unusable { path: PathBuf, cause: io::Error },
}

/// A file in the state folder, and its previous copy. Only their owner can read them.
pub struct Document {
    current: PathBuf,
    previous: PathBuf,
    faults: Faults,
}

pub struct Loaded<T> {
    pub value: Option<T>,
    /// False when `value` is older than the last write, or may be.
    pub is_current: bool,
    /// What was wrong, for the operator.
    pub finding: Option<String>,
}

enum Unusable {
    Missing,
    Damaged(String),
    Newer(u32),
}

impl Document {
    pub fn new(folder: &Path, name: &str, faults: Faults) -> Self {
        Self {
            current: folder.join(name),
            previous: folder.join(format!("{name}.previous")),
            faults,
        }
    }

    pub fn load<T: DeserializeOwned>(&self) -> Result<Loaded<T>, OpenError> {
        let newer = |path: &Path, version| OpenError::NewerFormat {
            path: path.to_owned(),
            version,
        };
        let damage = match read(&self.current) {
            Ok(value) => {
                return Ok(Loaded {
                    value: Some(value),
                    is_current: true,
                    finding: None,
                });
            }
            Err(Unusable::Newer(version)) => return Err(newer(&self.current, version)),
            Err(Unusable::Damaged(cause)) => Some(cause),
            Err(Unusable::Missing) => None,
        };
        let (value, outcome) = match read(&self.previous) {
            Ok(value) => (Some(value), "its previous copy is used"),
            Err(Unusable::Newer(version)) => return Err(newer(&self.previous, version)),
            Err(_) if damage.is_none() => {
                return Ok(Loaded {
                    value: None,
                    is_current: false,
                    finding: None,
                });
            }
            Err(_) => (
                None,
                "it has no usable previous copy, so the agent starts without it",
            ),
        };
        let cause = damage.as_deref().unwrap_or("is missing");
        let finding = format!("{} {cause}; {outcome}", self.current.display());
        Ok(Loaded {
            value,
            is_current: false,
            finding: Some(finding),
        })
    }

    /// `json` must be on one line.
    ///
    /// Overwrites the older copy in place and then swaps the two, so the current copy is never
    /// torn and a write needs no new disk blocks.
    pub fn store(&self, json: &[u8]) -> io::Result<()> {
        let mut bytes = envelope(FORMAT_VERSION, json);
        // A previous copy without a current one would look like damage after a kill.
        let draft = match self.current.exists() {
            true => self.previous.clone(),
            false => self.current.with_extension("first"),
        };
        let file = private_file().create(true).open(&draft)?;
        let old_len = file.metadata()?.len();
        let new_len = bytes.len() as u64;
        if old_len > 2 * new_len + SPARE_BYTES {
            file.set_len(new_len)?;
        } else if old_len > new_len {
            // Truncating would give back the spare blocks.
            bytes.resize(old_len as usize, b'\n');
        } else if old_len < new_len {
            reserve(&file, new_len);
        }
        write_or_tear(&file, &bytes, 0, self.faults.check(Step::WriteState))?;
        file.sync_data()?;

        self.faults.check(Step::SwapState)?;
        if rustix::fs::renameat_with(CWD, &draft, CWD, &self.current, RenameFlags::EXCHANGE)
            .is_err()
        {
            // The first write, or a file system that cannot swap.
            fs::rename(&draft, &self.current)?;
            if let Ok(next) = private_file().create(true).open(&self.previous) {
                reserve(&next, new_len);
            }
        }
        self.faults.check(Step::SyncState)?;
        self.current.parent().map_or(Ok(()), sync_folder)
    }
}

/// Only an aid for a disk that fills later, and not every file system has it.
pub(crate) fn reserve(file: &File, len: u64) {
    let _ = rustix::fs::fallocate(file, FallocateFlags::KEEP_SIZE, 0, 2 * len + SPARE_BYTES);
}

pub(crate) fn envelope(version: u32, json: &[u8]) -> Vec<u8> {
    let checksum = xxh3_64_with_seed(json, version.into());
    [
        format!("{MAGIC} {version} {checksum:016x}\n").as_bytes(),
        json,
        b"\n",
    ]
    .concat()
}

fn read<T: DeserializeOwned>(path: &Path) -> Result<T, Unusable> {
    let bytes = fs::read(path).map_err(|error| match error.kind() {
        io::ErrorKind::NotFound => Unusable::Missing,
        _ => Unusable::Damaged(format!("cannot be read ({error})")),
    })?;
    let mut lines = bytes.split(|&byte| byte == b'\n');
    let (version, checksum) = lines.next().and_then(parse_heading).ok_or_else(|| {
        Unusable::Damaged(format!("has no valid heading in its {} bytes", bytes.len()))
    })?;
    let json = lines.next().unwrap_or_default();
    if xxh3_64_with_seed(json, version.into()) != checksum {
        return Err(Unusable::Damaged("fails its checksum".into()));
    }
    if version > FORMAT_VERSION {
        return Err(Unusable::Newer(version));
    }
    // Serde's message could quote a stored key.
    serde_json::from_slice(json).map_err(|error| {
        Unusable::Damaged(format!("has unexpected content at byte {}", error.column()))
    })
}

fn parse_heading(line: &[u8]) -> Option<(u32, u64)> {
    let (version, checksum) = str::from_utf8(line)
        .ok()?
        .strip_prefix(MAGIC)?
        .trim_start()
        .split_once(' ')?;
    Some((
        version.parse().ok()?,
        u64::from_str_radix(checksum, 16).ok()?,
    ))
}

/// State holds log lines and inline keys, so it is for the agent's user alone.
pub(crate) fn private_file() -> OpenOptions {
    let mut options = OpenOptions::new();
    options.read(true).write(true).mode(0o600);
    options
}

pub(crate) fn write_or_tear(
    file: &File,
    bytes: &[u8],
    offset: u64,
    fault: io::Result<()>,
) -> io::Result<()> {
    let len = if fault.is_ok() {
        bytes.len()
    } else {
        bytes.len() / 2
    };
    file.write_all_at(&bytes[..len], offset)?;
    fault
}

pub(crate) fn sync_folder(path: &Path) -> io::Result<()> {
    File::open(path)?.sync_all()
}

pub(crate) fn ignore_missing(result: io::Result<()>) -> io::Result<()> {
    match result {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        other => other,
    }
}
