//! A pod's log as containerd and the kubelet keep it, and the model's record of every byte in it.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Instant, SystemTime};

use chrono::{DateTime, SecondsFormat, Utc};
use flate2::{Compression, write::GzEncoder};
use pincer_tail::FolderState;
use serde_json::Value;

/// A pod's number, and a record's number in its log.
pub type Id = (usize, usize);

/// The records that a line was joined from.
pub fn ids(line: &str) -> Vec<Id> {
    let id = |record: &str| {
        let (pod, number) = record.split_once(' ')?.0.split_once('.')?;
        Some((pod.parse().ok()?, number.parse().ok()?))
    };
    let ids: Option<Vec<_>> = line.split_terminator(']').map(id).collect();
    ids.unwrap_or_else(|| panic!("nobody wrote {line:?}"))
}

/// Each of a line's records repeats this, so that a part of the line has the fate of the whole.
#[derive(Clone, Copy, Debug)]
pub struct Line {
    pub stream: usize,
    pub time: SystemTime,
    /// What `include` looks for.
    pub colour: &'static str,
    pub has_bang: bool,
    pub padding: usize,
}

#[derive(Debug)]
pub struct Record {
    pub line: Line,
    /// The number of its line's first record.
    pub first: usize,
    pub file: usize,
    pub offset: u64,
    pub len: u64,
}

#[derive(Debug, Default)]
pub struct LogFile {
    path: PathBuf,
    /// The plain and the compressed form, kept open so that no other file gets their inodes.
    forms: Vec<(u64, File)>,
    pub len: u64,
    pub is_deleted: bool,
    /// Where it starts among the agent's offsets, which leave out what the agent never saw.
    base: Option<u64>,
    /// How much of it the agent knows of.
    seen: u64,
    is_found: bool,
}

pub struct Pod {
    number: usize,
    /// As the worker knows its folder.
    pub key: String,
    pub folder: PathBuf,
    pub born: Instant,
    pub records: Vec<Record>,
    pub files: Vec<LogFile>,
    /// For each stream, the first record of a line that lacks its last.
    open: [Option<usize>; 2],
    state: FolderState,
    /// The end of the agent's offsets.
    pub end: u64,
}

impl Pod {
    pub fn new(root: &Path, number: usize, born: Instant) -> Self {
        let name = format!("shop_web-{number}_uid-{number}/app");
        let mut pod = Self {
            number,
            key: format!("container/{name}"),
            folder: root.join(name),
            born,
            records: Vec::new(),
            files: Vec::new(),
            open: [None; 2],
            state: FolderState::default(),
            end: 0,
        };
        fs::create_dir_all(&pod.folder).unwrap();
        pod.files.push(LogFile::default());
        pod.files[0].create(pod.folder.join("0.log"));
        pod
    }

    pub fn is_deleted(&self) -> bool {
        self.files.iter().all(|file| file.is_deleted)
    }

    /// Goes on with the stream's unfinished line, if it has one.
    pub fn write(&mut self, line: Line, is_last: bool, now: SystemTime) {
        let (number, index) = (self.records.len(), self.files.len() - 1);
        let first = self.open[line.stream].take().unwrap_or(number);
        let mut line = self.records.get(first).map_or(line, |first| first.line);
        // `tail` orders files by their first records' times, so those must not run backwards.
        let opening = self.records.iter().rfind(|record| record.offset == 0);
        line.time = opening.map_or(line.time, |record| record.line.time.max(line.time));
        self.open[line.stream] = Some(first).filter(|_| !is_last);
        let text = format!(
            "{} {} {} {}.{number} {}{}{}]\n",
            DateTime::<Utc>::from(line.time).to_rfc3339_opts(SecondsFormat::Nanos, true),
            ["stdout", "stderr"][line.stream],
            if is_last { 'F' } else { 'P' },
            self.number,
            line.colour,
            if line.has_bang { "!" } else { "" },
            "x".repeat(line.padding),
        );
        let (file, len) = (&mut self.files[index], text.len() as u64);
        file.forms[0].1.write_all(text.as_bytes()).unwrap();
        file.forms[0].1.set_modified(now).unwrap();
        self.records.push(Record {
            line,
            first,
            file: index,
            offset: file.len,
            len,
        });
        file.len += len;
    }

    pub fn rotate(&mut self) {
        let (index, live) = (self.files.len() - 1, self.folder.join("0.log"));
        if self.files[index].len > 0 {
            let name = format!("0.log.20200101-00{:02}{:02}", index / 60, index % 60);
            self.files[index].path = self.folder.join(name);
            fs::rename(&live, &self.files[index].path).unwrap();
            self.files.push(LogFile::default());
            self.files[index + 1].create(live);
        }
    }

    /// All rotated files but the newest.
    pub fn compress(&mut self, now: SystemTime) {
        let older = self.files.iter_mut().rev().skip(2);
        for file in older.filter(|file| !file.is_deleted && file.forms.len() == 1) {
            let plain = file.path.clone();
            let packed = file.create(plain.with_added_extension("gz"));
            let mut packer = GzEncoder::new(packed, Compression::fast());
            io::copy(&mut File::open(&plain).unwrap(), &mut packer).unwrap();
            packer.finish().unwrap().set_modified(now).unwrap();
            fs::remove_file(plain).unwrap();
        }
    }

    /// The oldest rotated file. A running agent gets to see a file before it goes.
    pub fn delete_oldest(&mut self, is_watched: bool) {
        let rotated = self.files.len() - 1;
        let oldest = self.files[..rotated].iter_mut().find(|it| !it.is_deleted);
        if let Some(file) = oldest.filter(|file| !is_watched || file.is_known()) {
            fs::remove_file(&file.path).unwrap();
            file.is_deleted = true;
        }
    }

    /// Whether the agent has seen every file, and so has the live one open.
    pub fn is_known(&self) -> bool {
        (self.files.iter()).all(|file| file.is_deleted || file.is_known())
    }

    pub fn delete(&mut self, is_watched: bool) {
        fs::remove_dir_all(self.folder.parent().unwrap()).unwrap();
        for file in self.files.iter_mut().filter(|file| !file.is_deleted) {
            file.is_deleted = true;
            if is_watched {
                (file.seen, file.base) = (file.len, file.base.or(Some(self.end)));
            }
        }
    }

    /// False if it was deleted before the agent could know of it.
    pub fn is_visible(&self, record: &Record) -> bool {
        let file = &self.files[record.file];
        !file.is_deleted || record.offset < file.seen
    }

    /// Among the agent's offsets. What the agent never saw lies at the gap that stands for it.
    pub fn offset(&self, record: &Record) -> u64 {
        let file = &self.files[record.file];
        let offset = match self.is_visible(record) {
            true => record.offset,
            false => file.seen,
        };
        file.base.map_or(u64::MAX, |base| base + offset)
    }

    /// Learns where the agent has put each file.
    pub fn follow(&mut self, state: &FolderState) {
        if self.state == *state {
            return;
        }
        self.state = state.clone();
        let log = &serde_json::to_value(state).unwrap()["logs"]["0"];
        let list = |name| log[name].as_array().into_iter().flatten();
        let number = |value: &Value| value.as_u64().unwrap();
        self.end = log["end"].as_u64().unwrap_or(0);
        for known in list("generations") {
            let is_it = |(inode, _): &(u64, File)| known["inode"] == *inode;
            let file = self.files.iter_mut().find(|it| it.forms.iter().any(is_it));
            let file = file.unwrap();
            file.is_found = true;
            file.seen = file.seen.max(number(&known["content"]["len"]));
            for extent in list("extents") {
                let source = &extent["source"]["file"];
                if source["generation"] == known["id"] {
                    file.base = Some(number(&extent["start"]) - number(&source["offset"]));
                }
            }
        }
        // For a failure to show.
        println!("pod {} has the extents {}", self.number, log["extents"]);
    }

    /// After a restart the agent knows only what it has committed.
    pub fn restore(&mut self, state: &FolderState) {
        let end = serde_json::to_value(state).unwrap()["logs"]["0"]["end"].as_u64();
        let mut end = end.unwrap_or(0);
        for file in &mut self.files {
            file.is_found = false;
            file.base.take_if(|base| *base >= end);
            file.seen = file.base.map_or(0, |base| file.seen.min(end - base));
        }
        self.state = FolderState::default();
        self.follow(state);
        for file in &mut self.files {
            if file.is_deleted && file.base.is_none() {
                file.base = Some(end);
                end += file.seen;
            }
        }
    }
}

impl LogFile {
    fn create(&mut self, path: PathBuf) -> &File {
        let file = File::create_new(&path).unwrap();
        self.path = path;
        self.forms.push((file.metadata().unwrap().ino(), file));
        &self.forms[self.forms.len() - 1].1
    }

    fn is_known(&self) -> bool {
        self.is_found && self.seen == self.len && (self.base.is_some() || self.len == 0)
    }
}
