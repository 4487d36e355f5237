//! An HTTP server on loopback that takes every upload, and counts the lines in it.

use std::io::{self, BufRead, BufReader};
use std::iter;
use std::sync::mpsc;

use anyhow::{Context, Result};
use pincer_testbed::receiver::{Request, serve};

const ZSTD_MAGIC: [u8; 4] = [0x28, 0xb5, 0x2f, 0xfd];

/// How a request holds its lines. Where there is a key, only lines that come with it count.
#[derive(Clone, Copy)]
pub enum Protocol {
    /// A form with a zstd file.
    Form,
    Otlp(&'static str),
    /// vlagent's own.
    Native(&'static str),
}

pub struct Receiver {
    pub url: String,
    requests: mpsc::Receiver<Request>,
}

impl Receiver {
    /// It answers before it counts, so that no sender waits. Its threads last as long as the process.
    pub fn start() -> io::Result<Self> {
        let (queue, requests) = mpsc::channel();
        let url = serve(move |request| queue.send(request).ok().map(|()| (200, String::new())))?;
        Ok(Self { url, requests })
    }

    /// The lines that have come since the last call.
    pub fn take_lines(&self, protocol: Protocol) -> Result<u64> {
        let lines = |request| lines_in(request, protocol).context("a request is malformed");
        self.requests.try_iter().map(lines).sum()
    }
}

fn lines_in(Request { head, mut body }: Request, protocol: Protocol) -> Option<u64> {
    if head.iter().any(|line| line == "content-encoding: zstd") {
        body = zstd::decode_all(&*body).ok()?;
    }
    match protocol {
        Protocol::Form => {
            let start = body.windows(4).position(|bytes| bytes == ZSTD_MAGIC)?;
            let text = BufReader::new(zstd::Decoder::new(&body[start..]).ok()?.single_frame());
            Some(text.split(b'\n').map_while(Result::ok).count() as u64)
        }
        Protocol::Otlp(key) => Some(otlp_records(&body, key)),
        Protocol::Native(key) => native_rows(&body, key),
    }
}

/// The numbers are those of `resource_logs`, `resource.attributes.key` and `scope_logs.log_records`.
fn otlp_records(body: &[u8], key: &str) -> u64 {
    let has_key = |logs: &&[u8]| {
        let attributes = fields(logs, 1).flat_map(|resource| fields(resource, 1));
        (attributes.flat_map(|attribute| fields(attribute, 1))).any(|name| name == key.as_bytes())
    };
    let scopes = (fields(body, 1).filter(has_key)).flat_map(|logs| fields(logs, 2));
    scopes.flat_map(|scope| fields(scope, 2)).count() as u64
}

/// A protobuf message's fields with this number. It stops at one that has no length.
fn fields(mut message: &[u8], number: usize) -> impl Iterator<Item = &[u8]> {
    let next = move || {
        let tag = varint(&mut message).filter(|tag| tag & 7 == 2)?;
        Some((tag >> 3, sized(&mut message)?))
    };
    iter::from_fn(next).filter_map(move |(found, value)| (found == number).then_some(value))
}

/// A row is a tenant of 8 bytes, a stream, a time of 8 bytes, and a counted list of names and values.
fn native_rows(mut body: &[u8], key: &str) -> Option<u64> {
    let mut rows = 0;
    while !body.is_empty() {
        body.split_off(..8)?;
        sized(&mut body)?;
        body.split_off(..8)?;
        let mut has_key = false;
        for _ in 0..varint(&mut body)? {
            has_key |= sized(&mut body)? == key.as_bytes();
            sized(&mut body)?;
        }
        rows += u64::from(has_key);
    }
    Some(rows)
}

fn sized<'a>(input: &mut &'a [u8]) -> Option<&'a [u8]> {
    let length = varint(input)?;
    input.split_off(..length)
}

fn varint(input: &mut &[u8]) -> Option<usize> {
    let (mut value, mut shift) = (0, 0);
    loop {
        let &byte = input.split_off_first()?;
        value |= usize::from(byte & 0x7f).checked_shl(shift)?;
        if byte < 0x80 {
            return Some(value);
        }
        shift += 7;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_lines_that_come_with_the_key_count() {
        let field =
            |number: u8, value: &[u8]| [&[number << 3 | 2, value.len() as u8], value].concat();
        let logs = |key: &[u8], records| {
            let resource = field(1, &field(1, &field(1, key)));
            field(
                1,
                &[resource, field(2, &field(2, b"record").repeat(records))].concat(),
            )
        };
        assert_eq!(
            otlp_records(&[logs(b"pod", 2), logs(b"job", 3)].concat(), "pod"),
            2
        );

        let row = |key: &str| format!("tenant..\x01stime....\x01\x03{key}\x01v");
        let rows = ["pod", "job", "pod"].map(row).concat().into_bytes();
        assert_eq!(native_rows(&rows, "pod"), Some(2));
        assert_eq!(native_rows(&rows[..rows.len() - 1], "pod"), None);
    }
}
