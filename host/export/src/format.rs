//! The bytes that one record becomes, in each format.

pub(crate) mod json;

use std::io::{self, Write};

use chrono_tz::Tz;
use pincer_spec::{Format, Record, Source, SourceType};

use crate::zone::{self, Rfc3339};

/// Writes one source's records. It allocates nothing per record and makes several small writes for
/// each, so give it a buffered writer.
#[derive(Clone, Debug)]
pub struct Formatter {
    format: Format,
    zone: Option<Tz>,
    source_type: SourceType,
    /// In an entry, everything between the time and the message's text. In JSON, all after that.
    source_fields: Vec<u8>,
}

impl Formatter {
    /// `zone` is that of an entry's time. `None` is the agent's own.
    pub fn new(source: &Source, node: &str, format: Format, zone: Option<Tz>) -> Self {
        let mut source_fields = Vec::new();
        match format {
            // Writing to a vector cannot fail.
            Format::Entry => drop(write_source_fields(&mut source_fields, source)),
            Format::Json => source_fields = json::tail(source, node),
            Format::Raw | Format::Message => {}
        }
        Self {
            format,
            zone,
            source_type: source.source_type,
            source_fields,
        }
    }

    /// Writes the record and its final LF.
    #[inline]
    pub fn write(&self, out: &mut impl Write, record: Record<'_>) -> io::Result<()> {
        match self.format {
            Format::Raw => write_raw(out, record),
            Format::Entry => self.write_entry(out, record),
            Format::Json => {
                json::write_start(out, self.source_type, record)?;
                out.write_all(&self.source_fields)?;
                out.write_all(b"\n")
            }
            Format::Message => {
                out.write_all(record.message)?;
                out.write_all(b"\n")
            }
        }
    }

    fn write_entry(&self, out: &mut impl Write, record: Record<'_>) -> io::Result<()> {
        let offset = zone::offset_seconds(record.time, self.zone);
        write!(out, r#"{{"time":"{}""#, Rfc3339::new(record.time, offset))?;
        out.write_all(&self.source_fields)?;
        write_escaped(out, record.prefix)?;
        write_escaped(out, record.message)?;
        out.write_all(b"\\n\"}\n")
    }
}

#[inline]
fn write_raw(out: &mut impl Write, record: Record<'_>) -> io::Result<()> {
    let (mut prefix, mut rest) = (record.prefix, record.message);
    while let Some(end) = memchr::memchr(b'\n', rest) {
        out.write_all(prefix)?;
        out.write_all(&rest[..=end])?;
        rest = &rest[end + 1..];
        // A file's byte-order mark stood before its first line only.
        prefix = prefix.strip_prefix("\u{feff}".as_bytes()).unwrap_or(prefix);
    }
    out.write_all(prefix)?;
    out.write_all(rest)?;
    out.write_all(b"\n")
}

/// Lobster's fields in Lobster's order. It leaves out an empty `podUid`, and no labels are `null`.
fn write_source_fields(out: &mut Vec<u8>, source: &Source) -> io::Result<()> {
    let field = |out: &mut Vec<u8>, name, value| write_member(out, b',', name, value);
    field(out, "sourceType", source.source_type.as_str())?;
    field(out, "sourcePath", &source.source_path)?;
    field(out, "cluster", &source.cluster)?;
    field(out, "namespace", &source.namespace)?;
    out.write_all(br#","labels":"#)?;
    for (index, (name, value)) in source.labels.iter().enumerate() {
        write_member(out, if index == 0 { b'{' } else { b',' }, name, value)?;
    }
    out.write_all(if source.labels.is_empty() {
        b"null"
    } else {
        b"}"
    })?;
    field(out, "pod", &source.pod)?;
    if !source.pod_uid.is_empty() {
        field(out, "podUid", &source.pod_uid)?;
    }
    field(out, "container", &source.container)?;
    out.write_all(br#","message":""#)
}

fn write_member(out: &mut Vec<u8>, before: u8, name: &str, value: &str) -> io::Result<()> {
    out.write_all(&[before, b'"'])?;
    write_escaped(out, name.as_bytes())?;
    out.write_all(b"\":\"")?;
    write_escaped(out, value.as_bytes())?;
    out.write_all(b"\"")
}

/// The bytes that may start something to escape. 0xE2 starts U+2028 and U+2029.
const IS_SPECIAL: [bool; 256] = {
    let mut table = [false; 256];
    let mut byte = 0;
    while byte < table.len() {
        table[byte] = matches!(
            byte as u8,
            0..0x20 | b'"' | b'\\' | b'<' | b'>' | b'&' | 0xE2
        );
        byte += 1;
    }
    table
};

/// Writes the inside of a JSON string as Lobster's encoder does: safe within HTML, and with U+FFFD
/// for each byte that is not UTF-8.
fn write_escaped(out: &mut impl Write, text: &[u8]) -> io::Result<()> {
    if text.is_ascii() {
        return write_escaped_utf8(out, text);
    }
    for chunk in text.utf8_chunks() {
        write_escaped_utf8(out, chunk.valid().as_bytes())?;
        for _ in chunk.invalid() {
            out.write_all(br"\ufffd")?;
        }
    }
    Ok(())
}

fn write_escaped_utf8(out: &mut impl Write, mut rest: &[u8]) -> io::Result<()> {
    const HEX: &[u8; 16] = b"0123456789abcdef";
    while let Some(at) = rest.iter().position(|byte| IS_SPECIAL[usize::from(*byte)]) {
        out.write_all(&rest[..at])?;
        let byte = rest[at];
        let (escape, length): (&[u8], _) = match rest[at..] {
            [b'"', ..] => (br#"\""#, 1),
            [b'\\', ..] => (br"\\", 1),
            [b'\n', ..] => (br"\n", 1),
            [b'\r', ..] => (br"\r", 1),
            [b'\t', ..] => (br"\t", 1),
            [0xE2, 0x80, 0xA8, ..] => (br"\u2028", 3),
            [0xE2, 0x80, 0xA9, ..] => (br"\u2029", 3),
            [0xE2, ..] => (&[0xE2], 1),
            _ => (
                &[
                    b'\\',
                    b'u',
                    b'0',
                    b'0',
                    HEX[usize::from(byte >> 4)],
                    HEX[usize::from(byte & 15)],
                ],
                1,
            ),
        };
        out.write_all(escape)?;
        rest = &rest[at + length..];
    }
    out.write_all(rest)
}
