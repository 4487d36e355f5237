use std::sync::Arc;
use std::time::Duration;

use rustix::process::{Resource, getrlimit};

use crate::compressed::Permits;
use crate::handles::Handles;

/// Limits and waits. `docs/sources.md` says what each one bounds.
#[derive(Clone, Debug)]
pub struct Settings {
    /// A longer message is cut to this length, and [`CUT_SUFFIX`](crate::CUT_SUFFIX) is added.
    pub max_line_bytes: usize,
    /// Input decoded by one [`Reader::read`](crate::Reader::read).
    pub read_bytes: usize,
    /// An unfinished record or unterminated line is emitted after this long without more of it.
    pub partial_timeout: Duration,
    /// A multi-line record is emitted after this long without a further line.
    pub multiline_timeout: Duration,
    /// How long a rotated file must be quiet before reading moves on to its successor.
    pub rotation_grace: Duration,
    /// How long a new file that repeats another's content is taken for a copy of it.
    pub copy_hold: Duration,
    /// Disk space that deleted files may keep, across the process, while they are drained.
    pub max_deleted_bytes: u64,
    /// Deleted files held open across the process.
    pub max_deleted_files: usize,
    /// Files held open across the process. Others are opened for each read, and cannot be drained
    /// once deleted.
    pub max_open_files: usize,
}

impl Default for Settings {
    fn default() -> Self {
        let allowed = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
        Self {
            max_line_bytes: 1 << 20,
            read_bytes: 256 << 10,
            partial_timeout: Duration::from_secs(60),
            multiline_timeout: Duration::from_secs(2),
            rotation_grace: Duration::from_millis(300),
            copy_hold: Duration::from_secs(5),
            max_deleted_bytes: 1 << 30,
            max_deleted_files: 256,
            max_open_files: (allowed / 2).min(8192) as usize,
        }
    }
}

/// Keeps a batch's offsets within `u32`.
const MAX_BUFFER_BYTES: usize = 256 << 20;

/// What all folders of a process share: the settings, and the caps on open files.
#[derive(Clone, Debug)]
pub struct Tail {
    pub(crate) settings: Arc<Settings>,
    pub(crate) handles: Arc<Handles>,
    pub(crate) unpacking: Permits,
}

impl Tail {
    pub fn new(mut settings: Settings) -> Self {
        settings.max_line_bytes = settings.max_line_bytes.clamp(1, MAX_BUFFER_BYTES);
        settings.read_bytes = settings.read_bytes.clamp(1, MAX_BUFFER_BYTES);
        Self {
            unpacking: Permits::default(),
            handles: Arc::new(Handles::new(&settings)),
            settings: Arc::new(settings),
        }
    }

    /// Disk space kept by deleted files that are held open.
    pub fn deleted_bytes(&self) -> u64 {
        self.handles.deleted_bytes()
    }

    /// Deleted files that are held open.
    pub fn deleted_files(&self) -> usize {
        self.handles.deleted_files()
    }

    /// All files that are held open.
    pub fn open_files(&self) -> usize {
        self.handles.open_files()
    }
}
