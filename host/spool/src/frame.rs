//! The checksummed unit in which lines are appended to a segment.
//!
//! All numbers are little-endian. A frame is a heading (payload length `u32`, line count `u32`,
//! earliest and latest time `i64`, payload checksum `u64`, checksum of those `u32`) and a payload.
//! Each line in the payload is a time `i64`, a message length `u32`, a prefix length `u16`, a
//! stream `u8`, the prefix and the message. A frame of no lines holds the segment's JSON label.

use pincer_spec::Record;
use xxhash_rust::xxh3::xxh3_64;

pub(crate) const HEADING_BYTES: usize = 36;
const CHECKED_BYTES: usize = HEADING_BYTES - 4;
/// A frame ends with the line that takes it past this, so that a reader needs little memory.
const FRAME_BYTES: usize = 128 << 10;
/// A buffer that one huge batch has grown beyond this is given back.
const KEPT_CAPACITY: usize = 1 << 20;

/// Collects one batch's output. Reuse it: it keeps its buffer.
#[derive(Default)]
pub struct Frames {
    bytes: Vec<u8>,
    /// Where the heading of the unfinished frame goes, if `lines` is not 0.
    start: usize,
    lines: u32,
    earliest: i64,
    latest: i64,
}

impl Frames {
    pub fn clear(&mut self) {
        self.bytes.clear();
        self.bytes.shrink_to(KEPT_CAPACITY);
        self.lines = 0;
    }

    #[inline]
    pub fn push(&mut self, record: Record<'_>) {
        if self.lines == 0 {
            self.start = self.bytes.len();
            self.bytes.extend_from_slice(&[0; HEADING_BYTES]);
            (self.earliest, self.latest) = (record.time, record.time);
        }
        self.lines += 1;
        self.earliest = self.earliest.min(record.time);
        self.latest = self.latest.max(record.time);
        let prefix = &record.prefix[..record.prefix.len().min(u16::MAX.into())];
        let mut fixed = [0; 15];
        fixed[..8].copy_from_slice(&record.time.to_le_bytes());
        // A batch's offsets are `u32` too.
        fixed[8..12].copy_from_slice(&(record.message.len() as u32).to_le_bytes());
        fixed[12..14].copy_from_slice(&(prefix.len() as u16).to_le_bytes());
        fixed[14] = record.is_stderr.into();
        self.bytes.extend_from_slice(&fixed);
        self.bytes.extend_from_slice(prefix);
        self.bytes.extend_from_slice(record.message);
        if self.bytes.len() - self.start >= FRAME_BYTES {
            self.finish();
        }
    }

    /// The frames so far, each with its heading.
    pub(crate) fn finish(&mut self) -> &[u8] {
        if self.lines > 0 {
            let lines = std::mem::take(&mut self.lines);
            let times = [self.earliest, self.latest];
            write_heading(&mut self.bytes[self.start..], lines, times);
        }
        &self.bytes
    }
}

pub(crate) fn label_frame(json: &[u8]) -> Vec<u8> {
    let mut frame = [&[0; HEADING_BYTES], json].concat();
    write_heading(&mut frame, 0, [0; 2]);
    frame
}

fn write_heading(frame: &mut [u8], lines: u32, [earliest, latest]: [i64; 2]) {
    let (heading, payload) = frame.split_at_mut(HEADING_BYTES);
    heading[..4].copy_from_slice(&(payload.len() as u32).to_le_bytes());
    heading[4..8].copy_from_slice(&lines.to_le_bytes());
    heading[8..16].copy_from_slice(&earliest.to_le_bytes());
    heading[16..24].copy_from_slice(&latest.to_le_bytes());
    heading[24..32].copy_from_slice(&xxh3_64(payload).to_le_bytes());
    let checksum = xxh3_64(&heading[..CHECKED_BYTES]) as u32;
    heading[CHECKED_BYTES..].copy_from_slice(&checksum.to_le_bytes());
}

#[derive(Clone, Copy)]
pub(crate) struct Heading {
    pub len: u32,
    pub lines: u32,
    pub earliest: i64,
    pub latest: i64,
    pub checksum: u64,
}

impl Heading {
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let (mut checked, mut rest) = bytes.split_at_checked(CHECKED_BYTES)?;
        if u32::from_le_bytes(take(&mut rest)?) != xxh3_64(checked) as u32 {
            return None;
        }
        Some(Self {
            len: u32::from_le_bytes(take(&mut checked)?),
            lines: u32::from_le_bytes(take(&mut checked)?),
            earliest: i64::from_le_bytes(take(&mut checked)?),
            latest: i64::from_le_bytes(take(&mut checked)?),
            checksum: u64::from_le_bytes(take(&mut checked)?),
        })
    }
}

/// The lines in a frame's payload.
pub fn records(mut payload: &[u8]) -> impl Iterator<Item = Record<'_>> {
    std::iter::from_fn(move || next_record(&mut payload))
}

#[inline]
fn next_record<'a>(payload: &mut &'a [u8]) -> Option<Record<'a>> {
    let time = i64::from_le_bytes(take(payload)?);
    let message_len = u32::from_le_bytes(take(payload)?);
    let prefix_len = u16::from_le_bytes(take(payload)?);
    let [stream] = take(payload)?;
    let prefix = payload.split_off(..prefix_len.into())?;
    let message = payload.split_off(..message_len as usize)?;
    Some(Record {
        prefix,
        message,
        time,
        is_stderr: stream != 0,
    })
}

pub(crate) fn take<const N: usize>(bytes: &mut &[u8]) -> Option<[u8; N]> {
    let (first, rest) = bytes.split_first_chunk()?;
    *bytes = rest;
    Some(*first)
}
