//! The journal's file format, as far as reading entries in order needs it. See
//! <https://systemd.io/JOURNAL_FILE_FORMAT/>.
//!
//! Files are read, never mapped: a truncated file must give an error rather than a signal. journald
//! counts an entry in the header only once it is complete, so a live file needs no lock.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use super::payload;
use super::unit::{Evidence, Unit};
use crate::Scratch;

const SIGNATURE: &[u8] = b"LPKSHHRH";
const HEADER_BYTES: usize = 208;
/// XZ, LZ4, keyed hashes, zstd and the compact layout.
const KNOWN_FEATURES: u64 = 0b1_1111;
const COMPACT: u64 = 0b1_0000;

const DATA: u8 = 1;
const ENTRY: u8 = 3;
const ENTRY_ARRAY: u8 = 6;
const ENTRY_ITEMS_AT: u64 = 64;
const ARRAY_ITEMS_AT: u64 = 24;

/// journald allows 1,024, and adds some of its own.
const MAX_FIELDS: u64 = 4096;
/// Each array is at least twice as long as the last.
const MAX_ARRAYS: u32 = 1024;
/// Enough for `OBJECT_SYSTEMD_UNIT=` and the longest unit name.
const MAX_UNIT_FIELD: usize = 300;
const MESSAGE: &[u8] = b"MESSAGE=";

const PAGE_BYTES: usize = 4096;
const PAGES: usize = 64;

#[derive(Debug)]
pub(super) enum Fault {
    Damaged,
    Io(io::Error),
}

#[derive(Debug)]
pub(super) struct Header {
    pub id: [u64; 2],
    /// Files of one series share their sequence numbers.
    pub series: [u64; 2],
    pub first_number: u64,
    pub first_micros: u64,
    pub entries: u64,
    first_array: u64,
    is_compact: bool,
}

impl Header {
    /// `None` if this is no journal file, or needs a feature that is not known here.
    pub fn read(file: &File) -> io::Result<Option<Self>> {
        let mut bytes = [0; HEADER_BYTES];
        let count = file.read_at(&mut bytes, 0)?;
        let word = |at: usize| little_endian(&bytes[at..at + 8]);
        let features = little_endian(&bytes[12..16]);
        let is_valid = count == HEADER_BYTES
            && bytes.starts_with(SIGNATURE)
            && features & !KNOWN_FEATURES == 0
            && word(152) <= u64::from(u32::MAX);
        Ok(is_valid.then(|| Self {
            id: [word(24), word(32)],
            series: [word(72), word(80)],
            entries: word(152),
            first_number: word(168),
            first_array: word(176),
            first_micros: word(184),
            is_compact: features & COMPACT != 0,
        }))
    }
}

/// One of the chained arrays that list all entries.
#[derive(Clone, Copy, Debug)]
struct Array {
    at: u64,
    /// How many arrays, and how many entries, come before it.
    rank: u32,
    first: u64,
}

#[derive(Clone, Copy, Debug)]
struct Payload {
    at: u64,
    len: u64,
    compression: u8,
}

/// A journal file with a cache of its pages. It lives for one batch, as the file may change.
pub(super) struct JournalFile<'a> {
    file: &'a File,
    header: Header,
    array: Array,
    pages: &'a mut [u8],
    /// The number and the length of the page in each slot.
    slots: [Option<(u64, usize)>; PAGES],
}

impl<'a> JournalFile<'a> {
    pub fn new(file: &'a File, header: Header, scratch: &'a mut Scratch) -> Self {
        Self {
            file,
            array: Array {
                at: header.first_array,
                rank: 0,
                first: 0,
            },
            header,
            pages: scratch.take(PAGES * PAGE_BYTES),
            slots: [None; PAGES],
        }
    }

    /// The offset of an entry. `number` must not decrease from call to call.
    pub fn find_entry(&mut self, number: u64) -> Result<u64, Fault> {
        let width = self.offset_width();
        loop {
            let Array { at, rank, first } = self.array;
            let count = self.object(at, ENTRY_ARRAY, ARRAY_ITEMS_AT)?.0 / width;
            if number - first < count {
                return self.number(at + ARRAY_ITEMS_AT + (number - first) * width, width);
            }
            let next = self.number(at + 16, 8)?;
            if next <= at || rank == MAX_ARRAYS {
                return Err(Fault::Damaged);
            }
            self.array = Array {
                at: next,
                rank: rank + 1,
                first: first + count,
            };
        }
    }

    /// If the entry at `entry` is a message of `unit`, or one about it, returns its time in
    /// microseconds and puts its text, up to one byte over `max_len`, in `text`.
    pub fn message(
        &mut self,
        entry: u64,
        unit: &Unit,
        max_len: usize,
        text: &mut Vec<u8>,
    ) -> Result<Option<u64>, Fault> {
        let stride = if self.header.is_compact { 4 } else { 16 };
        let count = self.object(entry, ENTRY, ENTRY_ITEMS_AT)?.0 / stride;
        if count > MAX_FIELDS {
            return Err(Fault::Damaged);
        }
        let mut evidence = Evidence::default();
        // A compressed field's name is not known yet. Only long ones are compressed.
        let mut candidates = Vec::new();
        for item in 0..count {
            let data = self.number(entry + ENTRY_ITEMS_AT + item * stride, self.offset_width())?;
            let payload = self.payload(data)?;
            let mut buffer = [0; MAX_UNIT_FIELD];
            let field = &mut buffer[..payload.len.min(MAX_UNIT_FIELD as u64) as usize];
            self.copy(payload.at, field)?;
            if payload.compression != 0 || field.starts_with(MESSAGE) {
                candidates.push(payload);
            }
            if payload.compression == 0 {
                evidence.add(unit, field);
            }
        }
        if !evidence.is_enough() {
            return Ok(None);
        }
        candidates.sort_by_key(|payload| payload.compression != 0);
        for payload in candidates {
            *text = self.unpack(payload, MESSAGE.len() + max_len + 1)?;
            if text.starts_with(MESSAGE) {
                text.drain(..MESSAGE.len());
                return self.number(entry + 24, 8).map(Some);
            }
        }
        Ok(None)
    }

    fn offset_width(&self) -> u64 {
        if self.header.is_compact { 4 } else { 8 }
    }

    fn payload(&mut self, data: u64) -> Result<Payload, Fault> {
        let fixed = if self.header.is_compact { 72 } else { 64 };
        let (len, flags) = self.object(data, DATA, fixed)?;
        Ok(Payload {
            at: data + fixed,
            len,
            compression: flags & 0b111,
        })
    }

    /// The first `limit` bytes of a field.
    fn unpack(&mut self, payload: Payload, limit: usize) -> Result<Vec<u8>, Fault> {
        let needed = match payload.compression {
            0 => limit,
            _ => payload::MAX_BYTES,
        };
        let mut stored = vec![0; payload.len.min(needed as u64) as usize];
        self.copy(payload.at, &mut stored)?;
        payload::decompress(payload.compression, stored, limit).ok_or(Fault::Damaged)
    }

    /// Checks an object's type, and returns its size beyond its `fixed` part, and its flags.
    fn object(&mut self, at: u64, kind: u8, fixed: u64) -> Result<(u64, u8), Fault> {
        const MAX_OFFSET: u64 = 1 << 48;
        if !(HEADER_BYTES as u64..MAX_OFFSET).contains(&at) || !at.is_multiple_of(8) {
            return Err(Fault::Damaged);
        }
        let mut head = [0; 16];
        self.copy(at, &mut head)?;
        match little_endian(&head[8..]).checked_sub(fixed) {
            Some(len) if head[0] == kind && len < MAX_OFFSET => Ok((len, head[1])),
            _ => Err(Fault::Damaged),
        }
    }

    fn number(&mut self, at: u64, width: u64) -> Result<u64, Fault> {
        let mut bytes = [0; 8];
        self.copy(at, &mut bytes[..width as usize])?;
        Ok(u64::from_le_bytes(bytes))
    }

    fn copy(&mut self, mut at: u64, mut target: &mut [u8]) -> Result<(), Fault> {
        while !target.is_empty() {
            let (number, within) = (at / PAGE_BYTES as u64, (at % PAGE_BYTES as u64) as usize);
            let slot = (number % PAGES as u64) as usize;
            let page = &mut self.pages[slot * PAGE_BYTES..][..PAGE_BYTES];
            let len = match self.slots[slot] {
                Some((cached, len)) if cached == number => len,
                _ => {
                    self.slots[slot] = None;
                    self.file
                        .read_at(page, at - within as u64)
                        .map_err(Fault::Io)?
                }
            };
            self.slots[slot] = Some((number, len));
            let count = target.len().min(len.saturating_sub(within));
            if count == 0 {
                return Err(Fault::Damaged);
            }
            let (filled, rest) = target.split_at_mut(count);
            filled.copy_from_slice(&page[within..within + count]);
            (at, target) = (at + count as u64, rest);
        }
        Ok(())
    }
}

fn little_endian(bytes: &[u8]) -> u64 {
    bytes
        .iter()
        .rev()
        .fold(0, |value, &byte| value << 8 | u64::from(byte))
}
