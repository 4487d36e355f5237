//! Where each segment's bytes are, and how much of each data file is still needed. The index is
//! not stored: a start makes it anew from the blocks' headings.

use std::collections::{BTreeMap, HashMap};
use std::fs::File;
use std::io;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use crate::RuleId;

/// What a rule, one namespace's part of it or the whole node has in the spool.
#[derive(Debug, Default)]
pub struct Usage {
    bytes: AtomicU64,
    segments: AtomicU64,
    namespaces: AtomicU64,
}

impl Usage {
    /// Not yet delivered.
    pub fn bytes(&self) -> u64 {
        self.bytes.load(Relaxed)
    }

    /// Counts an open one too when all of it is delivered.
    pub fn segments(&self) -> u64 {
        self.segments.load(Relaxed)
    }

    /// Of a rule: those that have a segment.
    pub fn namespaces(&self) -> u64 {
        self.namespaces.load(Relaxed)
    }
}

/// Consecutive bytes of a segment in one file.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Extent {
    /// In the segment.
    pub offset: u64,
    /// In the file.
    pub position: u64,
    pub len: u32,
    pub file: u32,
}

impl Extent {
    pub fn end(&self) -> u64 {
        self.offset + u64::from(self.len)
    }

    fn part(&self, range: Range<u64>) -> Option<Self> {
        let (offset, end) = (range.start.max(self.offset), range.end.min(self.end()));
        (offset < end).then(|| Self {
            offset,
            position: self.position + (offset - self.offset),
            len: (end - offset) as u32,
            file: self.file,
        })
    }
}

pub(crate) struct DataFile {
    pub path: PathBuf,
    pub len: u64,
    /// The bytes that extents refer to.
    pub live: u64,
    /// Blocks are still added to it, so it stays even if nothing in it is needed.
    pub is_growing: bool,
    handle: Weak<File>,
}

pub(crate) struct Layout {
    pub rule: RuleId,
    /// In order. Damage leaves holes between them.
    pub extents: Vec<Extent>,
    /// The label stays when the lines after it are delivered.
    label_len: u64,
    waiting: Range<u64>,
    /// Its namespace's part of the rule's usage.
    part: Option<Arc<Usage>>,
}

impl Layout {
    fn charge(&self) -> u64 {
        match self.waiting.end.saturating_sub(self.waiting.start) {
            0 => 0,
            bytes => bytes + self.label_len,
        }
    }
}

#[derive(Default)]
pub(crate) struct Index {
    pub files: BTreeMap<u32, DataFile>,
    pub segments: HashMap<u64, Layout>,
    pub extents: usize,
    pub total: Arc<Usage>,
    usage: HashMap<RuleId, Arc<Usage>>,
    parts: HashMap<(RuleId, String), Arc<Usage>>,
    next_file: u32,
}

impl Index {
    /// A file with a `handle` is growing.
    pub fn add_file(&mut self, path: PathBuf, len: u64, handle: Option<&Arc<File>>) -> u32 {
        self.next_file = self.next_file.wrapping_add(1);
        let file = DataFile {
            path,
            len,
            live: 0,
            is_growing: handle.is_some(),
            handle: handle.map(Arc::downgrade).unwrap_or_default(),
        };
        self.files.insert(self.next_file, file);
        self.next_file
    }

    pub fn usage(&mut self, rule: RuleId) -> Arc<Usage> {
        if !self.usage.contains_key(&rule) && self.usage.len() == self.usage.capacity() {
            (self.usage).retain(|_, usage| Arc::strong_count(usage) > 1 || usage.segments() > 0);
        }
        self.usage.entry(rule).or_default().clone()
    }

    pub fn part(&mut self, rule: RuleId, namespace: &str) -> Arc<Usage> {
        if self.parts.len() == self.parts.capacity() {
            self.parts.retain(|_, part| Arc::strong_count(part) > 1);
        }
        self.parts
            .entry((rule, namespace.to_owned()))
            .or_default()
            .clone()
    }

    /// Says whose lines a segment holds. Call it once, before [`Self::bound`].
    pub fn attribute(&mut self, rule: RuleId, number: u64, namespace: &str) {
        self.layout(rule, number);
        let part = self.part(rule, namespace);
        if part.segments.fetch_add(1, Relaxed) == 0 {
            self.usage(rule).namespaces.fetch_add(1, Relaxed);
        }
        if let Some(layout) = self.segments.get_mut(&number) {
            part.bytes.fetch_add(layout.charge(), Relaxed);
            layout.part = Some(part);
        }
    }

    /// Records where some of a segment's bytes are, in place of where they were.
    pub fn place(&mut self, rule: RuleId, number: u64, extent: Extent) {
        self.layout(rule, number);
        self.splice(number, extent.offset..extent.end(), Some(extent));
    }

    /// As [`Self::place`] for a copy, some or all of which may have been delivered meanwhile.
    pub fn relocate(&mut self, number: u64, extent: Extent) {
        if let Some(layout) = self.segments.get(&number) {
            let delivered = layout.label_len..layout.waiting.start;
            self.splice(number, extent.offset..extent.end(), Some(extent));
            self.splice(number, delivered, None);
        }
    }

    /// Lets go of all but the label and these bytes.
    pub fn bound(&mut self, rule: RuleId, number: u64, label_len: u64, waiting: Range<u64>) {
        self.layout(rule, number);
        self.update(number, |layout| {
            (layout.label_len, layout.waiting) = (label_len, waiting.clone())
        });
        self.splice(number, label_len..waiting.start, None);
        self.splice(number, waiting.end..u64::MAX, None);
    }

    pub fn grow(&mut self, number: u64, len: u64) {
        self.update(number, |layout| layout.waiting.end = len);
    }

    pub fn trim(&mut self, number: u64, start: u64) {
        if let Some(layout) = self.segments.get(&number) {
            self.bound(
                layout.rule,
                number,
                layout.label_len,
                start..layout.waiting.end,
            );
        }
    }

    pub fn charge(&self, number: u64) -> u64 {
        self.segments.get(&number).map_or(0, Layout::charge)
    }

    pub fn remove(&mut self, number: u64) {
        self.splice(number, 0..u64::MAX, None);
        self.update(number, |layout| layout.waiting = 0..0);
        if let Some(layout) = self.segments.remove(&number) {
            for usage in [&self.usage(layout.rule), &self.total] {
                usage.segments.fetch_sub(1, Relaxed);
            }
            if (layout.part).is_some_and(|part| part.segments.fetch_sub(1, Relaxed) == 1) {
                self.usage(layout.rule).namespaces.fetch_sub(1, Relaxed);
            }
        }
    }

    /// The first extent that ends after `offset`, with its file unless that has vanished. An open
    /// file stays readable when a compaction deletes it.
    pub fn find(
        &mut self,
        number: u64,
        offset: u64,
    ) -> io::Result<Option<(Extent, Option<Arc<File>>)>> {
        let extents = self
            .segments
            .get(&number)
            .map_or(&[][..], |layout| &layout.extents);
        let Some(&extent) = extents.get(extents.partition_point(|extent| extent.end() <= offset))
        else {
            return Ok(None);
        };
        let Some(file) = self.files.get_mut(&extent.file) else {
            return Ok(Some((extent, None)));
        };
        let handle = match file
            .handle
            .upgrade()
            .map_or_else(|| File::open(&file.path).map(Arc::new), Ok)
        {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                return Ok(Some((extent, None)));
            }
            opened => opened?,
        };
        file.handle = Arc::downgrade(&handle);
        Ok(Some((extent, Some(handle))))
    }

    fn layout(&mut self, rule: RuleId, number: u64) {
        if !self.segments.contains_key(&number) {
            for usage in [&self.usage(rule), &self.total] {
                usage.segments.fetch_add(1, Relaxed);
            }
            let layout = Layout {
                rule,
                extents: Vec::with_capacity(1),
                label_len: 0,
                waiting: 0..0,
                part: None,
            };
            self.segments.insert(number, layout);
        }
    }

    fn update(&mut self, number: u64, change: impl FnOnce(&mut Layout)) {
        let Some(layout) = self.segments.get_mut(&number) else {
            return;
        };
        let before = layout.charge();
        change(layout);
        // Wrapping, so that one addition also lowers it.
        let growth = layout.charge().wrapping_sub(before);
        for usage in self
            .usage
            .get(&layout.rule)
            .into_iter()
            .chain(&layout.part)
            .chain([&self.total])
        {
            usage.bytes.fetch_add(growth, Relaxed);
        }
    }

    /// The only change to extents, so that it alone keeps the files' counts.
    fn splice(&mut self, number: u64, range: Range<u64>, new: Option<Extent>) {
        let Some(layout) = self.segments.get_mut(&number).filter(|_| !range.is_empty()) else {
            return;
        };
        let extents = &mut layout.extents;
        let first = extents.partition_point(|extent| extent.end() <= range.start);
        let last = extents.partition_point(|extent| extent.offset < range.end);
        let touched = &extents[first..last];
        let before = touched
            .first()
            .and_then(|extent| extent.part(0..range.start));
        let after = touched
            .last()
            .and_then(|extent| extent.part(range.end..u64::MAX));
        let added = [before, new, after].into_iter().flatten();
        for extent in added.clone() {
            self.extents += 1;
            if let Some(file) = self.files.get_mut(&extent.file) {
                file.live += u64::from(extent.len);
                file.len = file.len.max(extent.position + u64::from(extent.len));
            }
        }
        for extent in extents.splice(first..last, added) {
            self.extents -= 1;
            if let Some(file) = self.files.get_mut(&extent.file) {
                file.live -= u64::from(extent.len);
            }
        }
        if extents.capacity() > 16 + 4 * extents.len() {
            extents.shrink_to_fit();
        }
    }
}
