//! A folder with one reader for each log, and the things that runtimes do to files.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::Write;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use flate2::Compression;
use flate2::write::GzEncoder;
use tempfile::TempDir;

use crate::{
    Batch, Folder, Log, Multiline, Notes, Notice, Place, Position, Reader, Reason, Refresh,
    Scratch, Settings, Tail,
};

pub const TIME: &str = "2025-01-06T05:17:15.123456789Z";

// Long enough that no load on the machine makes one pass. Tests move the clock instead.
pub const GRACE: Duration = Duration::from_secs(1000);
pub const COPY_HOLD: Duration = Duration::from_secs(10_000);
pub const MULTILINE_TIMEOUT: Duration = Duration::from_secs(20_000);
pub const PARTIAL_TIMEOUT: Duration = Duration::from_secs(40_000);

pub fn settings(read_bytes: usize) -> Settings {
    Settings {
        read_bytes,
        rotation_grace: GRACE,
        copy_hold: COPY_HOLD,
        multiline_timeout: MULTILINE_TIMEOUT,
        partial_timeout: PARTIAL_TIMEOUT,
        ..Settings::default()
    }
}

/// Runs a test at each buffer size.
pub fn each_size(test: impl Fn(Settings)) {
    for read_bytes in [3, 61, 4096, 256 << 10] {
        println!("read_bytes = {read_bytes}");
        test(settings(read_bytes));
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Line {
    pub source: String,
    pub stream: u8,
    pub time: i64,
    pub prefix: String,
    pub message: String,
}

pub struct Rig {
    pub root: TempDir,
    pub dir: PathBuf,
    pub tail: Tail,
    pub folder: Folder,
    pub readers: BTreeMap<String, Reader>,
    pub multiline: Option<Multiline>,
    /// How far the clock is ahead. At first, far enough that every grace has passed.
    pub ahead: Duration,
    pub notes: Notes,
    pub notices: Vec<Notice>,
    pub batch: Batch,
    scratch: Scratch,
    rotations: u32,
}

impl Rig {
    pub fn new(settings: Settings, place: impl FnOnce(PathBuf) -> Place) -> Self {
        let root = TempDir::new().unwrap();
        let dir = root.path().join("logs");
        fs::create_dir(&dir).unwrap();
        let tail = Tail::new(settings);
        Self {
            folder: Folder::open(&tail, place(dir.clone()), None),
            root,
            dir,
            tail,
            readers: BTreeMap::new(),
            multiline: None,
            ahead: GRACE * 2,
            notes: Notes::default(),
            notices: Vec::new(),
            batch: Batch::default(),
            scratch: Scratch::default(),
            rotations: 0,
        }
    }

    pub fn container(settings: Settings) -> Self {
        Self::new(settings, |dir| Place::Container { dir })
    }

    pub fn empty_dir(settings: Settings) -> Self {
        let subfolder = PathBuf::new();
        Self::new(settings, |volume| Place::EmptyDir { volume, subfolder })
    }

    pub fn node_files(settings: Settings, glob: &str) -> Self {
        let glob = glob.into();
        Self::new(settings, |dir| Place::NodeFiles { dir, glob })
    }

    pub fn now(&self) -> SystemTime {
        SystemTime::now() + self.ahead
    }

    pub fn log(&mut self, key: &str) -> &mut Log {
        self.folder.log_mut(key).unwrap()
    }

    pub fn refresh(&mut self) -> Refresh {
        let refresh = self.folder.refresh(self.now());
        self.notices.extend_from_slice(&refresh.notices);
        self.readers
            .retain(|key, _| self.folder.log_mut(key).is_some());
        for (key, log) in self.folder.logs_mut() {
            let reader = || Reader::new(log.oldest(), self.multiline);
            self.readers.entry(key.into()).or_insert_with(reader);
        }
        refresh
    }

    /// Reads one batch, and returns its lines and whether there is more.
    pub fn read(&mut self, key: &str) -> (Vec<Line>, bool) {
        let now = self.now();
        let log = self.folder.log_mut(key).unwrap();
        let (reader, batch) = (self.readers.get_mut(key).unwrap(), &mut self.batch);
        let start = reader.position();
        let progress = reader.read(log, &mut self.scratch, batch, now).unwrap();
        assert_eq!((batch.start(), batch.end()), (start, reader.position()));
        self.notes += batch.notes();
        let line = |index| Line {
            source: log.source_path().into(),
            stream: batch.streams()[index],
            time: batch.time(index),
            prefix: String::from_utf8_lossy(batch.prefix(index)).into(),
            message: String::from_utf8_lossy(batch.message(index)).into(),
        };
        ((0..batch.len()).map(line).collect(), progress.more)
    }

    pub fn release(&mut self) {
        for (key, log) in self.folder.logs_mut() {
            log.release(&[self.readers[key].position()]);
        }
    }

    /// Refreshes, and reads every log to its end.
    pub fn lines(&mut self) -> Vec<Line> {
        self.refresh();
        let keys: Vec<String> = self.folder.logs_mut().map(|(key, _)| key.into()).collect();
        let mut all = Vec::new();
        for key in keys {
            let mut has_more = true;
            while has_more {
                let (lines, more) = self.read(&key);
                all.extend(lines);
                has_more = more;
            }
        }
        self.release();
        all
    }

    pub fn messages(&mut self) -> Vec<String> {
        self.lines().into_iter().map(|line| line.message).collect()
    }

    /// Checks that exactly these messages come next, and that nothing has been noted so far.
    #[track_caller]
    pub fn expect<T: std::fmt::Debug>(&mut self, messages: impl IntoIterator<Item = T>)
    where
        String: PartialEq<T>,
    {
        assert_eq!(self.messages(), messages.into_iter().collect::<Vec<_>>());
        assert_eq!(self.notes, Notes::default());
    }

    #[track_caller]
    pub fn expect_nothing(&mut self) {
        self.expect::<&str>([]);
    }

    /// Keeps only what would be saved. The agent is down until the next refresh.
    pub fn restart(&mut self) {
        let positions = self
            .readers
            .iter()
            .map(|(key, reader)| (key, reader.position()));
        let saved = (self.folder.state(), positions.collect::<BTreeMap<_, _>>());
        let saved = serde_json::to_string(&saved).unwrap();
        let (state, positions): (_, BTreeMap<String, Position>) =
            serde_json::from_str(&saved).unwrap();
        self.folder = Folder::open(&self.tail, self.folder.place().clone(), Some(state));
        let reader = |(key, at)| (key, Reader::new(at, self.multiline));
        self.readers = positions.into_iter().map(reader).collect();
    }

    /// What has been named so far, in order.
    pub fn named(&self) -> Vec<(Reason, &str)> {
        let mut named = Vec::from_iter(self.notices.iter().map(|Notice { reason, path }| {
            (
                *reason,
                path.strip_prefix(&self.dir).unwrap().to_str().unwrap(),
            )
        }));
        named.sort();
        named
    }

    /// Makes its folder, if need be.
    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        let path = self.dir.join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        path
    }

    pub fn append(&self, name: impl AsRef<Path>, bytes: impl AsRef<[u8]>) {
        let file = File::options()
            .append(true)
            .create(true)
            .open(self.path(name));
        file.unwrap().write_all(bytes.as_ref()).unwrap();
    }

    /// Truncates the file in place and writes to it.
    pub fn overwrite(&self, name: &str, bytes: impl AsRef<[u8]>) {
        fs::write(self.path(name), bytes).unwrap();
    }

    /// Writes a file that was last modified so many minutes ago, compressed if its name says so.
    pub fn write_aged(&self, name: &str, text: impl AsRef<[u8]>, minutes: u64) {
        match name.ends_with(".gz") {
            true => self.overwrite(name, gzip(text)),
            false => self.overwrite(name, text),
        }
        let time = SystemTime::now() - Duration::from_secs(minutes * 60);
        File::open(self.path(name))
            .unwrap()
            .set_modified(time)
            .unwrap();
    }

    pub fn rename(&self, from: &str, to: &str) {
        fs::rename(self.path(from), self.path(to)).unwrap();
    }

    pub fn copy(&self, from: &str, to: &str) {
        fs::copy(self.path(from), self.path(to)).unwrap();
    }

    pub fn remove(&self, name: &str) {
        fs::remove_file(self.path(name)).unwrap();
    }

    /// As the kubelet does, through `.tmp`.
    pub fn compress(&self, name: &str) {
        let temporary = format!("{name}.tmp");
        self.overwrite(&temporary, gzip(fs::read(self.path(name)).unwrap()));
        self.rename(&temporary, &format!("{name}.gz"));
        self.remove(name);
    }

    /// As logrotate does, straight to its last name. `end` is `gz` or `zst`.
    pub fn pack(&self, name: &str, end: &str) {
        let bytes = fs::read(self.path(name)).unwrap();
        self.overwrite(&format!("{name}.{end}"), packed(&bytes, end));
        self.remove(name);
    }

    /// Makes or switches a link in one step.
    pub fn link(&self, name: &str, target: impl AsRef<Path>) {
        std::os::unix::fs::symlink(target, self.path("../link")).unwrap();
        self.rename("../link", name);
    }

    /// Renames `0.log` and starts another. Returns the new name.
    pub fn rename_live(&mut self) -> String {
        self.rotations += 1;
        let name = format!("0.log.20250106-{:06}", self.rotations);
        self.rename("0.log", &name);
        self.append("0.log", "");
        name
    }

    /// The kubelet's whole rotation, keeping `max_files`.
    pub fn rotate(&mut self, max_files: usize) -> String {
        let names = fs::read_dir(&self.dir).unwrap();
        let names = names.map(|entry| entry.unwrap().file_name().into_string().unwrap());
        let mut rotated: Vec<_> = names.filter(|name| name.starts_with("0.log.")).collect();
        rotated.sort();
        let excess = rotated.len().saturating_sub(max_files - 2);
        rotated.drain(..excess).for_each(|name| self.remove(&name));
        rotated.retain(|name| !name.ends_with(".gz"));
        rotated.iter().for_each(|name| self.compress(name));
        self.rename_live()
    }

    /// The deleted files under the rig's root that this process has open.
    pub fn pinned_files(&self) -> usize {
        let fds = fs::read_dir("/proc/self/fd").unwrap().flatten();
        let targets = fds.filter_map(|fd| fs::read_link(fd.path()).ok());
        let is_ours = |path: &PathBuf| path.starts_with(self.root.path());
        let is_deleted = |path: &PathBuf| path.to_string_lossy().ends_with("(deleted)");
        targets.filter(is_ours).filter(is_deleted).count()
    }
}

pub fn gzip(bytes: impl AsRef<[u8]>) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(bytes.as_ref()).unwrap();
    encoder.finish().unwrap()
}

pub fn packed(bytes: &[u8], end: &str) -> Vec<u8> {
    match end {
        "zst" => zstd::encode_all(bytes, 1).unwrap(),
        _ => gzip(bytes),
    }
}

/// With a byte-order mark.
pub fn utf16(text: &str, order: fn(u16) -> [u8; 2]) -> Vec<u8> {
    let units = [0xFEFF].into_iter().chain(text.encode_utf16());
    units.flat_map(order).collect()
}

/// CRI lines from the parts after their time, such as `stdout F text`.
pub fn cri(records: &[&str]) -> String {
    records
        .iter()
        .map(|rest| format!("{TIME} {rest}\n"))
        .collect()
}

pub fn numbered(numbers: Range<usize>) -> Vec<String> {
    numbers.map(|number| format!("line {number:05}")).collect()
}

pub fn plain_lines(numbers: Range<usize>) -> String {
    numbered(numbers)
        .into_iter()
        .map(|line| line + "\n")
        .collect()
}

pub fn cri_lines(numbers: Range<usize>) -> String {
    let lines = numbered(numbers).into_iter();
    lines
        .map(|line| format!("{TIME} stdout F {line}\n"))
        .collect()
}

pub fn docker_lines(numbers: Range<usize>) -> String {
    let record = |line| format!(r#"{{"log":"{line}\n","stream":"stdout","time":"{TIME}"}}"#) + "\n";
    numbered(numbers).into_iter().map(record).collect()
}
