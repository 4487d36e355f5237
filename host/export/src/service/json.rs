//! A request of one JSON object for each line.
//!
//! Each object repeats its source's metadata, which is often longer than the line. That is stored
//! once, and copied only as the request is sent.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::ops::Range;
use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::Bytes;
use http_body::{Frame, SizeHint};

use super::{Limits, LineSize, Texts};
use crate::stream::{Line, Part};

/// The connection queues up to 16 of these.
const CHUNK_BYTES: usize = 8 << 10;

/// What surrounds each line of one part.
pub(crate) struct Wrapper {
    pub head: Vec<u8>,
    pub tail: Vec<u8>,
    /// The service's limit on a line's text.
    pub text_bytes: usize,
    /// What surrounds all of them.
    pub opening: Vec<u8>,
    pub closing: Vec<u8>,
    pub skips_blank_lines: bool,
}

impl Default for Wrapper {
    fn default() -> Self {
        Self {
            head: Vec::new(),
            tail: Vec::new(),
            text_bytes: usize::MAX,
            opening: Vec::new(),
            closing: Vec::new(),
            skips_blank_lines: false,
        }
    }
}

pub(crate) struct JsonBatch {
    payload: Payload,
    sizes: Vec<LineSize>,
    separator: &'static str,
    limits: Limits,
}

impl JsonBatch {
    pub fn new(opening: &str, separator: &'static str, limits: Limits) -> Self {
        Self {
            payload: opening.as_bytes().to_vec().into(),
            sizes: Vec::new(),
            separator,
            limits,
        }
    }

    /// Adds the part's first lines, and says whether they all fit. The batch's first line always does.
    pub fn push(
        &mut self,
        part: Part<'_>,
        wrapper: &Wrapper,
        write: impl Fn(&mut Vec<u8>, &Line<'_>, &str),
    ) -> bool {
        let Self {
            payload,
            sizes,
            limits,
            ..
        } = self;
        let mut texts = Texts::new(part.envelope, *limits, wrapper.text_bytes);
        // Where to cut the stored bytes if the next line does not fit.
        let mut used = payload.bytes.len();
        let separator = self.separator.as_bytes();
        let first_separator = if sizes.is_empty() { &[] } else { separator };
        let mut first =
            Some(payload.store(&[first_separator, &wrapper.opening, &wrapper.head].concat()));
        let head = payload.store(&[separator, &wrapper.head].concat());
        let (tail, closing) = (
            payload.store(&wrapper.tail),
            payload.store(&wrapper.closing),
        );
        let is_whole = part.lines.iter().all(|line| {
            let (start, text) = (payload.bytes.len(), texts.of(line.record));
            if sizes.len() >= limits.lines.max(1) {
                return false;
            }
            if wrapper.skips_blank_lines && text.text.trim().is_empty() {
                sizes.push(LineSize {
                    is_skipped: true,
                    ..text.size()
                });
                return true;
            }
            write(&mut payload.bytes, line, &text.text);
            let head = first.clone().unwrap_or_else(|| head.clone());
            let pieces = [head, start..payload.bytes.len(), tail.clone()];
            let len = payload.len + pieces.iter().map(Range::len).sum::<usize>();
            let is_full = len + closing.len() > limits.request_bytes
                || payload.memory_bytes() > limits.memory_bytes;
            if is_full && !sizes.is_empty() {
                return false;
            }
            payload.pieces.extend(pieces);
            (payload.len, used, first) = (len, payload.bytes.len(), None);
            sizes.push(text.size());
            true
        });
        payload.bytes.truncate(used);
        if first.is_none() {
            payload.len += closing.len();
            payload.pieces.push_back(closing);
        }
        is_whole
    }

    pub fn finish(self, closing: &str) -> (Payload, Vec<LineSize>) {
        let mut payload = self.payload;
        let closing = payload.store(closing.as_bytes());
        payload.len += closing.len();
        payload.pieces.push_back(closing);
        payload.bytes.shrink_to_fit();
        payload.pieces.shrink_to_fit();
        (payload, self.sizes)
    }
}

/// A request's body, as ranges of the stored bytes.
#[derive(Default)]
pub(crate) struct Payload {
    bytes: Vec<u8>,
    pieces: VecDeque<Range<usize>>,
    len: usize,
}

impl Payload {
    /// What is left to send.
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn pieces(&self) -> impl Iterator<Item = &[u8]> {
        self.pieces.iter().map(|piece| &self.bytes[piece.clone()])
    }

    pub fn prepend(&mut self, bytes: &[u8]) {
        self.bytes.reserve_exact(bytes.len());
        let piece = self.store(bytes);
        self.len += piece.len();
        self.pieces.push_front(piece);
    }

    fn memory_bytes(&self) -> usize {
        self.bytes.len() + self.pieces.len() * size_of::<Range<usize>>()
    }

    fn store(&mut self, bytes: &[u8]) -> Range<usize> {
        self.bytes.extend_from_slice(bytes);
        self.bytes.len() - bytes.len()..self.bytes.len()
    }
}

impl From<Vec<u8>> for Payload {
    fn from(bytes: Vec<u8>) -> Self {
        Self {
            pieces: std::iter::once(0..bytes.len()).collect(),
            len: bytes.len(),
            bytes,
        }
    }
}

impl http_body::Body for Payload {
    type Data = Bytes;
    type Error = Infallible;

    fn poll_frame(
        self: Pin<&mut Self>,
        _: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Infallible>>> {
        let this = self.get_mut();
        // A body that is all of one piece by now needs no copy.
        if this.pieces.len() == 1
            && let Some(piece) = this.pieces.pop_front_if(|piece| piece.end > piece.start)
        {
            this.len = 0;
            let bytes = Bytes::from(std::mem::take(&mut this.bytes));
            return Poll::Ready(Some(Ok(Frame::data(bytes.slice(piece)))));
        }
        let size = this.len.min(CHUNK_BYTES);
        let mut chunk = Vec::with_capacity(size);
        while chunk.len() < size
            && let Some(piece) = this.pieces.pop_front()
        {
            let end = piece.end.min(piece.start + size - chunk.len());
            chunk.extend_from_slice(&this.bytes[piece.start..end]);
            if end < piece.end {
                this.pieces.push_front(end..piece.end);
            }
        }
        this.len -= size;
        Poll::Ready((size > 0).then(|| Ok(Frame::data(chunk.into()))))
    }

    fn size_hint(&self) -> SizeHint {
        SizeHint::with_exact(self.len as u64)
    }
}

/// Appends `text` as a JSON string.
pub(crate) fn push_string(json: &mut Vec<u8>, text: &str) {
    // Writing to a vector cannot fail.
    let _ = serde_json::to_writer(json, text);
}

/// The length of `text` inside a JSON string.
pub(crate) fn escaped_len(text: &str) -> usize {
    let width = |byte| match byte {
        b'"' | b'\\' | b'\n' | b'\r' | b'\t' | 0x08 | 0x0c => 2,
        ..0x20 => 6,
        _ => 1,
    };
    text.bytes().map(width).sum()
}
