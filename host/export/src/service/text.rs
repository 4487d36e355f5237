//! A record as the valid, bounded text that a service takes.

use std::borrow::Cow;

use pincer_spec::{Format, Record};

use super::{Limits, LineSize, escaped_len};
use crate::Formatter;
use crate::cut::{cut_to_fit, write_whole};
use crate::stream::{Envelope, encoded_limit};

pub(crate) struct Text<'a> {
    pub text: Cow<'a, str>,
    /// It is the whole message alone, but for bytes that were not UTF-8.
    pub is_repaired: bool,
    is_cut: bool,
}

impl Text<'_> {
    pub fn size(&self) -> LineSize {
        LineSize {
            bytes: self.text.len(),
            is_cut: self.is_cut,
            is_skipped: false,
        }
    }
}

/// Renders the records of one part.
pub(crate) struct Texts {
    /// `None` for the message alone, which needs no copy.
    formatter: Option<Formatter>,
    text_bytes: usize,
    buffer: Vec<u8>,
}

impl Texts {
    /// `text_bytes` is the service's limit on a line as it is sent.
    pub fn new(envelope: Envelope<'_>, limits: Limits, text_bytes: usize) -> Self {
        let format = envelope.format.filter(|format| *format != Format::Message);
        Self {
            formatter: format.map(|format| envelope.formatter(format)),
            text_bytes: text_bytes.min(limits.text_bytes),
            buffer: Vec::new(),
        }
    }

    pub fn of<'a>(&'a mut self, record: Record<'a>) -> Text<'a> {
        let (formatter, text_bytes) = (self.formatter.as_ref(), self.text_bytes);
        let encoded_bytes = encoded_limit(record);
        let fits = |text: &str| {
            text.len() <= text_bytes
                && (6 * text.len() <= encoded_bytes || escaped_len(text) <= encoded_bytes)
        };
        let mut text = render(formatter, &mut self.buffer, record);
        let is_cut = !fits(&text);
        if is_cut {
            let mut buffer = Vec::new();
            // If nothing fits, this leaves the mark alone.
            cut_to_fit(record, text_bytes, |record| {
                text = render(formatter, &mut buffer, record).into_owned().into();
                fits(&text)
            });
        }
        let is_repaired = !is_cut && formatter.is_none() && matches!(text, Cow::Owned(_));
        Text {
            text,
            is_repaired,
            is_cut,
        }
    }
}

fn render<'a>(
    formatter: Option<&Formatter>,
    buffer: &'a mut Vec<u8>,
    record: Record<'a>,
) -> Cow<'a, str> {
    let mut bytes = record.message;
    if let Some(formatter) = formatter {
        buffer.clear();
        write_whole(formatter, buffer, record);
        bytes = buffer;
    }
    // The strict check is much the faster.
    simdutf8::basic::from_utf8(bytes).map_or_else(|_| String::from_utf8_lossy(bytes), Cow::Borrowed)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::service::testing::{Sender, line};

    fn texts(format: Option<Format>, limit: usize) -> Texts {
        let sender = Sender::new(&[]);
        Texts::new(
            Envelope {
                format,
                ..sender.envelope()
            },
            Limits::NONE,
            limit,
        )
    }

    #[test]
    fn the_format_chooses_the_text() {
        let record = Record {
            prefix: b"P ",
            ..line(0, 0, b"a\xFF\nb").record
        };
        assert_eq!(texts(None, 99).of(record).text, "a\u{FFFD}\nb");
        assert_eq!(
            texts(Some(Format::Raw), 99).of(record).text,
            "P a\u{FFFD}\nP b"
        );
    }

    #[test]
    fn any_message_is_cut_to_fit_after_replacement_and_escaping() {
        let mut random = fastrand::Rng::with_seed(7);
        let pieces: [&[u8]; 6] = [b"x", b"\xFF", "한".as_bytes(), b"\n", b"<", b"\0"];
        for round in 0..90 {
            let choices = random.usize(1..=pieces.len());
            let message = (0..random.usize(..900)).map(|_| pieces[random.usize(..choices)]);
            let message = message.collect::<Vec<_>>().concat();
            let format = [Format::Message, Format::Raw, Format::Entry][round % 3];
            let record = line(0, 0, &message).record;
            let [mut unlimited, mut limited] =
                [usize::MAX, 600].map(|limit| texts(Some(format), limit));
            let whole = unlimited.of(record).text;
            let Text { text, is_cut, .. } = limited.of(record);
            assert!(text.len() <= 600);
            assert_eq!(
                (is_cut, text.contains("...[truncated]")),
                (whole.len() > 600, is_cut)
            );
            if format == Format::Entry {
                serde_json::from_str::<serde_json::Value>(&text).unwrap();
            } else {
                assert!(whole.starts_with(text.trim_end_matches("...[truncated]")));
            }
        }
    }
}
