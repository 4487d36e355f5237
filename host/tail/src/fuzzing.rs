//! The decoders' invariants, checked on any bytes.

use crate::decoder::{Decoder, Output, Syntax};
use crate::text::{Encoding, Flaw};
use crate::{Batch, CUT_SUFFIX, Multiline, Notes, Position};

const MAX_LINE: usize = 48;

#[derive(Debug, Default, PartialEq)]
struct Decoded {
    /// Stream, prefix and message.
    lines: Vec<(u8, Vec<u8>, Vec<u8>)>,
    notes: Notes,
    end: Position,
}

/// Runs every decoder over `data`.
///
/// # Panics
///
/// If the result depends on the buffer size, a restart changes it, or a batch is not well formed.
pub fn decode_for_fuzzing(data: &[u8]) {
    use Multiline::{Auto, Dotnet, Go, Indented, Java, Node, Python};
    let presets = [Java, Python, Go, Indented, Dotnet, Node, Auto].map(Some);
    let _ = Flaw::of(data, data);
    for syntax in [Syntax::Container, Syntax::Plain] {
        let encoding = match syntax {
            Syntax::Plain => Encoding::of(data),
            _ => Encoding::Bytes,
        };
        let unit = encoding.unit_bytes();
        let data = &data[..data.len() / unit * unit];
        for preset in presets.into_iter().chain([None]) {
            let decode = |from, chunk| decode(data, (syntax, encoding), preset, from, chunk * unit);
            let (whole, _) = decode(Position::default(), data.len().max(1));
            let (chunked, restarts) = decode(Position::default(), 1 + data.len() % 13);
            assert_eq!(whole, chunked, "the buffer size changed the result");
            assert_eq!(whole.end, Position::at(data.len() as u64));

            for &(position, emitted, mut notes) in restarts.iter().step_by(restarts.len() / 4 + 1) {
                let (rest, _) = decode(position, 64);
                assert_eq!(rest.lines, whole.lines[emitted..], "from {position:?}");
                notes += &rest.notes;
                assert_eq!((notes, rest.end), (whole.notes, whole.end));
            }
        }
    }
}

/// Also returns each position passed, with the lines and the notes before it.
fn decode(
    data: &[u8],
    (syntax, encoding): (Syntax, Encoding),
    preset: Option<Multiline>,
    from: Position,
    chunk: usize,
) -> (Decoded, Vec<(Position, usize, Notes)>) {
    let mut decoder = Decoder::new(from, preset);
    decoder.set_encoding(encoding);
    let (mut decoded, mut restarts) = (Decoded::default(), Vec::new());
    let mut batch = Batch::default();
    let chunks = data[decoder.offset() as usize..].chunks(chunk);
    for chunk in chunks.map(Some).chain([None]) {
        batch.reset(decoder.position(), 0);
        let mut out = Output {
            batch: &mut batch,
            syntax,
            max_line: MAX_LINE,
            now: 0,
        };
        match chunk {
            Some(chunk) => decoder.feed(chunk, &mut out),
            None => decoder.flush(&mut out),
        }
        batch.end = decoder.position();
        assert!(batch.end().has_reached(&batch.start()));
        decoded.notes += batch.notes();
        for line in 0..batch.len() {
            let (prefix, message) = (batch.prefix(line), batch.message(line));
            assert!(message.len() <= MAX_LINE + CUT_SUFFIX.len());
            assert_eq!(batch.text()[batch.ends()[line] as usize], b'\n');
            assert_eq!(batch.time(line), batch.times()[line]);
            assert!(batch.is_at_or_after(line, &batch.start()));
            assert!(!batch.is_at_or_after(line, &batch.end()));
            let position = batch.position_before(line);
            restarts.push((position, decoded.lines.len(), decoded.notes));
            let stream = batch.streams()[line];
            decoded.lines.push((stream, prefix.into(), message.into()));
        }
        restarts.push((batch.end(), decoded.lines.len(), decoded.notes));
    }
    decoded.end = decoder.position();
    (decoded, restarts)
}
