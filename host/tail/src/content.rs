//! Recognises a file by its content.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use crate::padding;
use crate::text::{Encoding, Flaw};

/// Bytes hashed at each end.
pub(crate) const WINDOW: usize = 1024;

/// Identifies the first `len` bytes of a file. Any file that still starts with them matches.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Fingerprint {
    pub len: u64,
    /// The hash of the first `WINDOW` of those bytes.
    pub head: u64,
    /// The hash of the last `WINDOW` of them.
    pub tail: u64,
}

/// A file's content as it stood at one moment.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Content {
    #[serde(flatten)]
    pub print: Fingerprint,
    /// The length of the unterminated last line, or `None` if it is longer than `WINDOW`.
    pub open_line: Option<u16>,
    #[serde(default, skip_serializing_if = "Encoding::is_bytes")]
    pub encoding: Encoding,
}

pub(crate) struct Text {
    pub content: Content,
    /// The first `WINDOW` bytes.
    pub head: Arc<[u8]>,
    pub flaw: Option<Flaw>,
}

impl Content {
    /// `head` and `tail` are the windows at the ends of `len` bytes.
    pub fn new(len: u64, head: &[u8], tail: &[u8]) -> Self {
        let encoding = Encoding::of(head);
        let is_all = len == tail.len() as u64;
        let open_line = encoding.open_line(tail).or(is_all.then_some(tail.len()));
        let (head, tail) = (xxh3_64(head), xxh3_64(tail));
        Self {
            print: Fingerprint { len, head, tail },
            open_line: open_line.map(|len| len as u16),
            encoding,
        }
    }

    /// Fails with `UnexpectedEof` if the file is shorter than `len`.
    pub fn read(file: &File, len: u64) -> io::Result<Self> {
        with_ends(file, len, |head, tail| Self::new(len, head, tail))
    }

    /// The same for a plain file of `size` bytes. NULs at its end are room for more, and half a
    /// unit of UTF-16 is yet to be completed, so neither is content.
    pub fn read_text(file: &File, size: u64) -> io::Result<Text> {
        let judge = |len| {
            with_ends(file, len, |head, tail| {
                let text = Text {
                    content: Self::new(len, head, tail),
                    head: head.into(),
                    flaw: Flaw::of(head, tail),
                };
                (text, tail.last() == Some(&0))
            })
        };
        let (text, ends_in_nul) = judge(size)?;
        let end = match ends_in_nul {
            true => padding::start(file, size)?,
            false => size,
        };
        let unit = text.content.encoding.unit_bytes() as u64;
        let len = end.next_multiple_of(unit).min(size / unit * unit);
        // It may be half of a byte-order mark.
        let len = if matches!(*text.head, [0xFE | 0xFF]) {
            0
        } else {
            len
        };
        Ok(if len == size { text } else { judge(len)?.0 })
    }

    /// Where the last whole line ends, if that is known.
    pub fn last_line_end(&self) -> Option<u64> {
        self.print.len.checked_sub(self.open_line?.into())
    }
}

impl Fingerprint {
    pub fn matches(&self, file: &File) -> io::Result<bool> {
        Ok(self.tail_matches(file)? && (self.len <= WINDOW as u64 || self.head_matches(file)?))
    }

    pub fn head_matches(&self, file: &File) -> io::Result<bool> {
        self.window_matches(file, 0, self.head)
    }

    pub fn tail_matches(&self, file: &File) -> io::Result<bool> {
        self.window_matches(file, self.len - window(self.len) as u64, self.tail)
    }

    /// Whether `head`, the first bytes of some content, starts as this does.
    pub fn starts(&self, head: &[u8]) -> bool {
        head.get(..window(self.len)).map(xxh3_64) == Some(self.head)
    }

    fn window_matches(&self, file: &File, offset: u64, hash: u64) -> io::Result<bool> {
        let mut buffer = [0; WINDOW];
        let bytes = &mut buffer[..window(self.len)];
        match file.read_exact_at(bytes, offset) {
            Ok(()) => Ok(xxh3_64(bytes) == hash),
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Ok(false),
            Err(error) => Err(error),
        }
    }
}

fn with_ends<T>(file: &File, len: u64, judge: impl Fn(&[u8], &[u8]) -> T) -> io::Result<T> {
    let (mut head, mut tail) = ([0; WINDOW], [0; WINDOW]);
    let size = window(len);
    file.read_exact_at(&mut head[..size], 0)?;
    file.read_exact_at(&mut tail[..size], len - size as u64)?;
    Ok(judge(&head[..size], &tail[..size]))
}

pub(crate) fn window(len: u64) -> usize {
    len.min(WINDOW as u64) as usize
}
