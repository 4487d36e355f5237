//! How a plain file's text is saved, as far as its first bytes tell.

use serde::{Deserialize, Serialize};

pub(crate) const UTF8_MARK: &[u8] = b"\xEF\xBB\xBF";

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Encoding {
    /// UTF-8, or anything else in which the byte 0x0A ends a line. It is passed on as it is.
    #[default]
    Bytes,
    Utf16Le,
    Utf16Be,
}

impl Encoding {
    pub fn of(head: &[u8]) -> Self {
        match head {
            // UTF-32
            [0xFF, 0xFE, 0, 0, _, ..] => Self::Bytes,
            [0xFF, 0xFE, ..] => Self::Utf16Le,
            [0xFE, 0xFF, ..] => Self::Utf16Be,
            _ => Self::Bytes,
        }
    }

    pub fn is_bytes(&self) -> bool {
        *self == Self::Bytes
    }

    /// LF, which is as long as any other unit.
    pub fn line_feed(self) -> &'static [u8] {
        match self {
            Self::Bytes => b"\n",
            Self::Utf16Le => b"\n\0",
            Self::Utf16Be => b"\0\n",
        }
    }

    pub fn unit_bytes(self) -> usize {
        self.line_feed().len()
    }

    /// The bytes after the last LF of `tail`, which ends with a whole unit.
    pub fn open_line(self, tail: &[u8]) -> Option<usize> {
        let mut units = tail.rchunks_exact(self.unit_bytes());
        Some(units.position(|unit| unit == self.line_feed())? * self.unit_bytes())
    }

    /// Replaces `text` with the UTF-8 of a line of UTF-16, without its byte-order mark.
    pub fn decode_utf16(self, line: &[u8], text: &mut Vec<u8>) {
        let units = line.as_chunks().0.iter().map(|&unit| match self {
            Self::Utf16Be => u16::from_be_bytes(unit),
            _ => u16::from_le_bytes(unit),
        });
        text.clear();
        for character in char::decode_utf16(units.skip_while(|&unit| unit == 0xFEFF)) {
            let character = character.unwrap_or(char::REPLACEMENT_CHARACTER);
            text.extend_from_slice(character.encode_utf8(&mut [0; 4]).as_bytes());
        }
    }
}

/// Why a file will not give the lines that its writer meant.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, thiserror::Error)]
pub enum Flaw {
    #[error("its lines end in CR alone, so they are taken for one line; write LF or CRLF")]
    EndsInCr,
    #[error(
        "it is not text, or is UTF-32, or UTF-16 without a byte-order mark; write logs as UTF-8"
    )]
    NotText,
}

impl Flaw {
    /// Judges by the first and the last bytes of a file.
    pub(crate) fn of(head: &[u8], tail: &[u8]) -> Option<Self> {
        let encoding = Encoding::of(head);
        if encoding.is_bytes() && is_binary(head) {
            return Some(Self::NotText);
        }
        // A progress bar starts with CR, and a log that has one has LFs too.
        let is_cr_only = memchr::memchr_iter(b'\r', head).nth(1).is_some()
            && head[0] != b'\r'
            && !head.contains(&b'\n')
            && !tail.contains(&b'\n');
        is_cr_only.then_some(Self::EndsInCr)
    }
}

/// Text may hold holes, a stray NUL, another code page, and a control character as its separator.
fn is_binary(head: &[u8]) -> bool {
    let pieces = || head.split(|&byte| byte == 0).filter(|it| !it.is_empty());
    let (count, bytes) = (pieces().count(), pieces().map(<[u8]>::len).sum::<usize>());
    let is_odd = |byte: &&u8| matches!(byte, 1..=6 | 14..=26 | 28..=31);
    let controls = (head.iter().filter(is_odd)).fold(0_u32, |seen, byte| seen | 1 << byte);
    let is_chopped = bytes < count * 16 && (count > 4 || count > 2 && !head.contains(&b'\n'));
    is_chopped || controls.count_ones() >= 8
}
