//! Reads a segment's frames, stepping over whatever is damaged.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use xxhash_rust::xxh3::{Xxh3, xxh3_64};

use crate::frame::{HEADING_BYTES, Heading};
use crate::segment::Label;
use crate::store::Store;
use crate::{Offset, Written};

/// Damage can hide any number of lines. Those after it are numbered from this much further on, so
/// that none gets a number that another line has been sent under.
const LINES_IN_DAMAGE: u64 = 1 << 32;

pub struct Reader<'a> {
    store: &'a Store,
    segment: u64,
    at: Offset,
    end: u64,
    last_file: Option<Arc<File>>,
}

/// What comes next in a segment.
#[derive(Debug, PartialEq, Eq)]
pub enum Read {
    /// A frame, whose payload is this part of the buffer. [`records`](crate::records) parses it.
    Lines(Range<usize>),
    /// This many bytes cannot be read back.
    Damage(u64),
}

/// What a segment holds, as its frames' headings tell.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Summary {
    pub lines: u64,
    pub earliest: i64,
    pub latest: i64,
    /// Covers the origin and every line, so equal hashes mean the same data.
    pub hash: u128,
}

impl Written {
    pub fn read_from(&self, at: Offset) -> Reader<'_> {
        Reader {
            at,
            ..Reader::new(&self.segment.store, self.segment.number, self.len)
        }
    }

    /// Of the label and the lines from `start` on.
    pub fn summary(&self, start: Offset) -> io::Result<Summary> {
        let mut reader = self.read_from(Offset::default());
        let mut hash = Xxh3::new();
        let (mut lines, mut earliest, mut latest) = (0, i64::MAX, i64::MIN);
        if let Some(label) = reader.heading_at(0)?.filter(|label| label.lines == 0) {
            hash.update(&label.checksum.to_le_bytes());
        }
        let mut at = start.bytes;
        while let Some((offset, heading)) = reader.next_heading(at)? {
            at = offset + HEADING_BYTES as u64 + u64::from(heading.len);
            hash.update(&heading.checksum.to_le_bytes());
            lines += u64::from(heading.lines);
            (earliest, latest) = (earliest.min(heading.earliest), latest.max(heading.latest));
        }
        Ok(Summary {
            lines,
            earliest,
            latest,
            hash: hash.digest128(),
        })
    }
}

impl<'a> Reader<'a> {
    pub(crate) fn new(store: &'a Store, segment: u64, end: u64) -> Self {
        Self {
            store,
            segment,
            at: Offset::default(),
            end,
            last_file: None,
        }
    }

    /// Of what the next call gives.
    pub fn offset(&self) -> Offset {
        self.at
    }

    /// Appends the next frame's payload to `buffer`. `None` at the end.
    pub fn read(&mut self, buffer: &mut Vec<u8>) -> io::Result<Option<Read>> {
        let start = self.at.bytes;
        if start >= self.end {
            return Ok(None);
        }
        let heading = match self.next_heading(start)? {
            Some((offset, heading)) if offset == start => heading,
            later => {
                self.at.bytes = later.map_or(self.end, |(offset, _)| offset);
                self.at.line += LINES_IN_DAMAGE;
                return Ok(Some(Read::Damage(self.at.bytes - start)));
            }
        };
        let payload = buffer.len()..buffer.len() + heading.len as usize;
        buffer.resize(payload.end, 0);
        self.fill(start + HEADING_BYTES as u64, &mut buffer[payload.clone()])?;
        self.at.bytes += HEADING_BYTES as u64 + u64::from(heading.len);
        self.at.line += u64::from(heading.lines);
        if xxh3_64(&buffer[payload.clone()]) != heading.checksum {
            buffer.truncate(payload.start);
            return Ok(Some(Read::Damage(heading.len.into())));
        }
        Ok(Some(Read::Lines(payload)))
    }

    /// The label's length with its heading, which is 0 if that is damaged, and its content.
    pub(crate) fn label(mut self) -> io::Result<(u64, Option<Label>)> {
        if self.heading_at(0)?.is_none_or(|heading| heading.lines > 0) {
            return Ok((0, None));
        }
        let mut json = Vec::new();
        self.read(&mut json)?;
        Ok((self.at.bytes, serde_json::from_slice(&json).ok()))
    }

    fn fill(&mut self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.store
            .read(self.segment, offset, buffer, &mut self.last_file)
    }

    fn heading_at(&mut self, offset: u64) -> io::Result<Option<Heading>> {
        let mut bytes = [0; HEADING_BYTES];
        self.fill(offset, &mut bytes)?;
        Ok(self.parse(offset, &bytes))
    }

    fn parse(&self, offset: u64, bytes: &[u8]) -> Option<Heading> {
        Heading::parse(bytes)
            .filter(|heading| offset + HEADING_BYTES as u64 + u64::from(heading.len) <= self.end)
    }

    /// The first whole frame at or after `at`.
    fn next_heading(&mut self, mut at: u64) -> io::Result<Option<(u64, Heading)>> {
        let mut window = vec![0; HEADING_BYTES];
        while at + HEADING_BYTES as u64 <= self.end {
            window.truncate((self.end - at).try_into().unwrap_or(usize::MAX));
            self.fill(at, &mut window)?;
            for candidate in window.windows(HEADING_BYTES) {
                if let Some(heading) = self.parse(at, candidate) {
                    return Ok(Some((at, heading)));
                }
                at += 1;
            }
            window.resize(64 << 10, 0);
        }
        Ok(None)
    }
}
