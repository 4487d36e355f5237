//! Compiled code on disk.
//!
//! An entry is wasmtime's file, then the footprint, then a checksum of both and of the entry's name.
//! The name covers the module, the compiler and its settings, so no entry is ever stale. Entries
//! appear by rename and never change, so several processes may share the folder.
//!
//! Entries are run as native code. The checksum finds damage; only the folder's privacy stops forgery.

use std::fs::{self, DirBuilder, File, Metadata, Permissions};
use std::hash::Hash;
use std::io::{self, Read, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use wasmtime::Engine;
use wasmtime::component::Component;
use xxhash_rust::xxh3::Xxh3Default;

use crate::compiler::Artifact;
use crate::limits::{KIB, MIB};

/// Raise it when the layout, the footprint or the checks before compiling change.
const FORMAT: u32 = 1;
const ENTRY_SUFFIX: &str = ".cwasm";
const PARTIAL_SUFFIX: &str = ".cwasm-partial";
/// A partial entry this old was left by a process that died.
const ABANDONED_AFTER: Duration = Duration::from_secs(600);
const TRAILER_BYTES: u64 = 16;
/// Larger entries are mapped, so that their unused pages take no memory. Smaller ones are copied,
/// which holds no file open.
const MAP_FROM_BYTES: u64 = 8 * MIB as u64;

/// Code that is not mapped is held once, and its data again as the image of a new instance's memory.
pub(crate) const COPIES: usize = 2;

/// Machine code in this process.
pub(crate) struct Loaded {
    pub component: Component,
    pub footprint: usize,
    /// The most memory that the code takes.
    pub memory_bytes: usize,
}

pub(crate) struct Cache {
    folder: PathBuf,
    capacity: u64,
    engine: Engine,
    settings_hash: u64,
}

impl Cache {
    pub fn open(folder: &Path, capacity: usize, engine: &Engine) -> io::Result<Self> {
        DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(folder)?;
        let metadata = fs::metadata(folder)?;
        if !is_ours(&metadata) {
            return Err(io::Error::other("it belongs to another user"));
        }
        if metadata.mode() & 0o077 != 0 {
            fs::set_permissions(folder, Permissions::from_mode(0o700))?;
        }
        let mut hasher = Xxh3Default::new();
        (
            FORMAT,
            env!("CARGO_PKG_VERSION"),
            engine.precompile_compatibility_hash(),
        )
            .hash(&mut hasher);
        Ok(Self {
            folder: folder.to_owned(),
            capacity: capacity as u64,
            engine: engine.clone(),
            settings_hash: hasher.digest(),
        })
    }

    fn name(&self, digest: &str) -> String {
        format!("{digest}-{:016x}{ENTRY_SUFFIX}", self.settings_hash)
    }

    /// The component, if a sound entry has it.
    pub fn get(&self, digest: &str) -> Option<Loaded> {
        let name = self.name(digest);
        let path = self.folder.join(&name);
        let found = self.read(&path, &name).inspect_err(|error| {
            if error.kind() != io::ErrorKind::NotFound {
                tracing::warn!(path = %path.display(), %error, "ignoring cached code; compiling it again");
            }
        });
        found.ok()
    }

    fn read(&self, path: &Path, name: &str) -> io::Result<Loaded> {
        let mut file = File::open(path)?;
        let metadata = file.metadata()?;
        if !is_ours(&metadata) || metadata.mode() & 0o022 != 0 {
            return Err(io::Error::other("another user could have written it"));
        }
        let code_bytes = metadata.len().saturating_sub(TRAILER_BYTES);
        let is_mapped = code_bytes >= MAP_FROM_BYTES;

        let mut checksum = checksum_of(name);
        let mut code = Vec::new();
        let mut rest = (&mut file).take(code_bytes);
        let step = if is_mapped {
            256 * KIB as u64
        } else {
            code_bytes
        };
        while rest.limit() > 0 {
            code.resize(step.min(rest.limit()) as usize, 0);
            rest.read_exact(&mut code)?;
            checksum.update(&code);
        }
        let (mut footprint, mut expected) = ([0; 8], [0; 8]);
        file.read_exact(&mut footprint)?;
        file.read_exact(&mut expected)?;
        checksum.update(&footprint);
        if checksum.digest() != u64::from_le_bytes(expected) {
            return Err(io::Error::other("it is damaged"));
        }

        #[expect(unsafe_code, reason = "wasmtime cannot verify machine code")]
        // SAFETY: only this user can write the folder and the file, and the checksum shows that the
        // file is what `put` wrote under this name. `put` replaces entries whole, never in place.
        let component = unsafe {
            match is_mapped {
                true => Component::deserialize_file(&self.engine, path),
                false => Component::deserialize(&self.engine, &code),
            }
        };
        let component = component.map_err(|error| io::Error::other(format!("{error:#}")))?;
        // Eviction goes by this time. A read-only cache still serves.
        let _ = file.set_modified(SystemTime::now());
        let memory_bytes = match is_mapped {
            // The kernel can drop mapped instructions and read them again.
            true => code_bytes as usize - component.text().len(),
            false => code_bytes as usize * COPIES,
        };
        Ok(Loaded {
            component,
            footprint: u64::from_le_bytes(footprint) as usize,
            memory_bytes,
        })
    }

    /// A failure costs only time at the next start, so it is logged and no more.
    pub fn put(&self, digest: &str, artifact: &Artifact) {
        if let Err(error) = self.write(&self.name(digest), artifact) {
            tracing::warn!(folder = %self.folder.display(), %error, "cannot cache compiled code");
        }
    }

    fn write(&self, name: &str, artifact: &Artifact) -> io::Result<()> {
        let Some(room) = self
            .capacity
            .checked_sub(artifact.code.len() as u64 + TRAILER_BYTES)
        else {
            return Err(io::Error::other("the code is larger than the whole cache"));
        };
        self.shrink_to(room)?;
        let footprint = (artifact.footprint as u64).to_le_bytes();
        let mut checksum = checksum_of(name);
        checksum.update(&artifact.code);
        checksum.update(&footprint);
        // No sync: an entry that a crash tears fails its checksum.
        let mut file = tempfile::Builder::new()
            .suffix(PARTIAL_SUFFIX)
            .tempfile_in(&self.folder)?;
        file.write_all(&artifact.code)?;
        file.write_all(&footprint)?;
        file.write_all(&checksum.digest().to_le_bytes())?;
        file.persist(self.folder.join(name))?;
        Ok(())
    }

    /// Removes only files that a cache wrote. Another process may remove them first.
    fn shrink_to(&self, bytes: u64) -> io::Result<()> {
        let mut entries = Vec::new();
        for entry in fs::read_dir(&self.folder)?.flatten() {
            let Ok(metadata) = entry.metadata() else {
                continue;
            };
            let (name, used) = (entry.file_name(), metadata.modified()?);
            let name = name.to_string_lossy();
            if name.ends_with(ENTRY_SUFFIX) {
                entries.push((used, metadata.len(), entry.path()));
            } else if name.ends_with(PARTIAL_SUFFIX)
                && used.elapsed().is_ok_and(|age| age > ABANDONED_AFTER)
            {
                let _ = fs::remove_file(entry.path());
            }
        }
        entries.sort();
        let mut total = 0;
        for (_, size, path) in entries.into_iter().rev() {
            total += size;
            if total > bytes {
                let _ = fs::remove_file(path);
            }
        }
        Ok(())
    }
}

fn is_ours(metadata: &Metadata) -> bool {
    metadata.uid() == rustix::process::geteuid().as_raw()
}

fn checksum_of(name: &str) -> Xxh3Default {
    let mut checksum = Xxh3Default::new();
    checksum.update(name.as_bytes());
    checksum
}
