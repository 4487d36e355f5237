//! Shortens a line for a destination that will not take it whole.

use pincer_spec::Record;

use crate::Formatter;

/// The same mark as on a line that was cut while it was read.
const MARK: &[u8] = b"...[truncated]";

/// Appends the record in its format, without the final LF.
pub(crate) fn write_whole(formatter: &Formatter, out: &mut Vec<u8>, record: Record<'_>) {
    // Writing to a vector cannot fail.
    let _ = formatter.write(out, record);
    out.pop();
}

/// Appends as much of the record as `write` turns into at most `room` bytes. False if even the mark
/// is too much.
pub(crate) fn write_cut(
    out: &mut Vec<u8>,
    record: Record<'_>,
    room: usize,
    write: impl Fn(&mut Vec<u8>, Record<'_>),
) -> bool {
    let start = out.len();
    let is_written = cut_to_fit(record, room, |record| {
        out.truncate(start);
        write(out, record);
        out.len() - start <= room
    });
    if !is_written {
        out.truncate(start);
    }
    is_written
}

/// Finds the longest marked start of the message, up to `most` bytes, that `fits`. The last call is
/// with that one, or with the mark alone if none fits. The message is cut before it is formatted, so
/// that an entry stays valid JSON.
pub(crate) fn cut_to_fit(
    record: Record<'_>,
    most: usize,
    mut fits: impl FnMut(Record<'_>) -> bool,
) -> bool {
    let mut fits = |keep: usize| {
        let message = &[whole_characters(record.message, keep), MARK].concat();
        fits(Record { message, ..record })
    };
    let (mut low, mut high) = (0, record.message.len().min(most));
    while low < high {
        let middle = (low + high).div_ceil(2);
        if fits(middle) {
            low = middle;
        } else {
            high = middle - 1;
        }
    }
    fits(low)
}

fn whole_characters(text: &[u8], most: usize) -> &[u8] {
    let starts_character = |&at: &usize| text.get(at).is_none_or(|byte| byte & 0xc0 != 0x80);
    let end = (most.saturating_sub(3)..=most).rev().find(starts_character);
    &text[..end.unwrap_or(most)]
}

#[cfg(test)]
mod tests {
    use pincer_spec::{Format, Source};

    use super::*;

    fn cut(format: Format, message: &str, room: usize) -> Option<String> {
        let formatter = Formatter::new(&Source::default(), "", format, Some(chrono_tz::UTC));
        let record = Record {
            prefix: b"",
            message: message.as_bytes(),
            time: 0,
            is_stderr: false,
        };
        let mut out = b"kept".to_vec();
        let is_written = write_cut(&mut out, record, room, |out, record| {
            write_whole(&formatter, out, record)
        });
        let text = String::from_utf8(out)
            .unwrap()
            .strip_prefix("kept")
            .unwrap()
            .to_owned();
        assert_eq!(is_written, !text.is_empty());
        is_written.then_some(text)
    }

    #[test]
    fn a_cut_keeps_all_the_whole_characters_that_fit() {
        let text = "한".repeat(20);
        for (room, kept) in [(14, ""), (16, ""), (17, "한"), (22, "한한")] {
            assert_eq!(
                cut(Format::Message, &text, room),
                Some(format!("{kept}...[truncated]"))
            );
        }
        assert_eq!(cut(Format::Message, &text, 13), None);
    }

    #[test]
    fn a_cut_entry_is_json_however_much_its_text_grows() {
        let entry = cut(Format::Entry, &"<\"".repeat(1000), 400).unwrap();
        assert!((395..=400).contains(&entry.len()), "{entry}");
        let entry: serde_json::Value = serde_json::from_str(&entry).unwrap();
        assert!(
            entry["message"]
                .as_str()
                .unwrap()
                .ends_with("...[truncated]\n")
        );
    }
}
