//! Decodes a log that is read once from start to end, such as a sample file or standard input.

use std::io::{self, Cursor, ErrorKind, Read};

use flate2::read::MultiGzDecoder;

use crate::content::WINDOW;
use crate::decoder::{Decoder, Output, Syntax};
use crate::text::{Encoding, Flaw, UTF8_MARK};
use crate::{Batch, Multiline, Notes, Position, Tail, record};

const GZIP_MAGIC: [u8; 2] = [0x1f, 0x8b];

/// A log of CRI records, Docker records or plain lines, with or without gzip.
///
/// Its first line tells which. A plain line without a time takes that of the last line with one,
/// or else the Unix epoch, so that equal input gives equal lines.
pub struct Piped<'a> {
    input: Box<dyn Read + 'a>,
    buffer: Vec<u8>,
    /// The bytes in `buffer`.
    count: usize,
    /// Each with the time of its last line.
    decoders: Vec<(Decoder, i64)>,
    /// The one whose turn it is.
    next: usize,
    syntax: Syntax,
    max_line: usize,
    has_ended: bool,
    encoding: Encoding,
    flaw: Option<Flaw>,
}

impl<'a> Piped<'a> {
    /// Blocks until the first line has come.
    pub fn open(
        tail: &Tail,
        input: impl Read + 'a,
        multiline: Option<Multiline>,
    ) -> io::Result<Self> {
        let mut buffer = vec![0; tail.settings.read_bytes.next_multiple_of(2)];
        let mut input: Box<dyn Read + 'a> = Box::new(input);
        let mut head = read_past_first_line(&mut input, &mut buffer)?;
        if head.starts_with(&GZIP_MAGIC) {
            input = Box::new(MultiGzDecoder::new(Cursor::new(head).chain(input)));
            head = read_past_first_line(&mut input, &mut buffer)?;
        }
        let (encoding, flaw) = (
            Encoding::of(&head),
            Flaw::of(&head[..head.len().min(WINDOW)], &head),
        );
        let mut text = head.strip_prefix(UTF8_MARK).unwrap_or(&head).to_vec();
        if !encoding.is_bytes() {
            encoding.decode_utf16(&head, &mut text);
        }
        let mut decoder = Decoder::new(Position::default(), multiline);
        decoder.set_encoding(encoding);
        // An excerpt may start in the middle of a record, so the second line counts too.
        let is_container = text
            .split(|&byte| byte == b'\n')
            .take(2)
            .any(|line| record::parse(line, &mut Vec::new()).is_some());
        Ok(Self {
            input: Box::new(Cursor::new(head).chain(input)),
            buffer,
            count: 0,
            decoders: vec![(decoder, 0)],
            next: 0,
            syntax: match is_container {
                true => Syntax::Container,
                false => Syntax::Plain,
            },
            max_line: tail.settings.max_line_bytes,
            has_ended: false,
            encoding,
            flaw,
        })
    }

    /// Why the input will not give the lines that its writer meant, if its start shows that.
    pub fn flaw(&self) -> Option<Flaw> {
        self.flaw
    }

    /// Has each read decoded with this preset too. Call it before the first read.
    pub fn add_preset(&mut self, multiline: Option<Multiline>) {
        if self
            .decoders
            .iter()
            .all(|(it, _)| it.multiline() != multiline)
        {
            let mut decoder = Decoder::new(Position::default(), multiline);
            decoder.set_encoding(self.encoding);
            self.decoders.push((decoder, 0));
        }
    }

    /// The preset of the last batch.
    pub fn preset(&self) -> Option<Multiline> {
        self.decoders[self.next.saturating_sub(1)].0.multiline()
    }

    /// Clears `batch` and fills it from one read, which may complete no line. The presets take
    /// turns, and only the first one's batches have notes. False when the last batch has been given,
    /// with whatever was unfinished at the end.
    pub fn read(&mut self, batch: &mut Batch) -> io::Result<bool> {
        self.next %= self.decoders.len();
        let is_first = self.next == 0;
        let (decoder, last_time) = &mut self.decoders[self.next];
        batch.reset(decoder.position(), *last_time);
        if is_first && self.has_ended {
            return Ok(false);
        } else if is_first {
            let mut count = read_some(&mut self.input, &mut self.buffer)?;
            if !count.is_multiple_of(self.encoding.unit_bytes()) {
                count += read_some(&mut self.input, &mut self.buffer[count..=count])?;
            }
            (self.count, self.has_ended) = (count, count == 0);
        }
        self.next += 1;
        let mut out = Output {
            batch,
            syntax: self.syntax,
            max_line: self.max_line,
            now: 0,
        };
        match self.has_ended {
            true => decoder.flush(&mut out),
            false => decoder.feed(&self.buffer[..self.count], &mut out),
        }
        batch.end = decoder.position();
        batch.input_bytes = self.count as u64;
        if !is_first {
            batch.notes = Notes::default();
        }
        let own_time = (0..batch.len()).rev().find_map(|line| batch.own_time(line));
        *last_time = own_time.unwrap_or(*last_time);
        Ok(true)
    }
}

/// Gives up on a line that is longer than the buffer.
fn read_past_first_line(input: &mut impl Read, buffer: &mut [u8]) -> io::Result<Vec<u8>> {
    let mut filled = 0;
    while filled < buffer.len() {
        let count = read_some(input, &mut buffer[filled..])?;
        filled += count;
        if count == 0 || buffer[filled - count..filled].contains(&b'\n') {
            break;
        }
    }
    Ok(buffer[..filled].to_vec())
}

fn read_some(input: &mut impl Read, buffer: &mut [u8]) -> io::Result<usize> {
    loop {
        match input.read(buffer) {
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            outcome => return outcome,
        }
    }
}
