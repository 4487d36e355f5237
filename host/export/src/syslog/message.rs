//! The bytes of syslog messages, and their frames.

use std::io::Write;

use chrono::{DateTime, TimeDelta};
use chrono_tz::Tz;
use pincer_spec::{Format, Record, Source, SourceType};

use crate::cut::{write_cut, write_whole};
use crate::zone::{self, Rfc3339};
use crate::{Envelope, Formatter, Line, Part, Refused, Sent};

/// The number is the one that RFC 5612 sets aside for documentation, so it clashes with nobody's.
const ELEMENT: &str = "kubernetes@32473";
const ERROR: u8 = 3;
const INFORMATIONAL: u8 = 6;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Framing {
    OctetCounting,
    Newline,
    Datagram,
}

/// What a rule says about its messages.
pub(super) struct Style {
    pub framing: Framing,
    pub is_rfc3164: bool,
    pub facility: u8,
    /// Empty for the source's own name.
    pub app_name: String,
    /// Of a message, without its frame.
    pub max_bytes: usize,
}

#[derive(Default)]
pub(super) struct Batch {
    pub bytes: Vec<u8>,
    ends: Vec<usize>,
}

impl Batch {
    pub fn frames(&self) -> impl Iterator<Item = &[u8]> {
        let starts = [0].into_iter().chain(self.ends.iter().copied());
        starts
            .zip(&self.ends)
            .map(|(start, &end)| &self.bytes[start..end])
    }
}

/// Encodes a request a little at a time, so that its memory does not grow with its headers.
pub(super) struct Batches<'a> {
    style: &'a Style,
    parts: std::slice::Iter<'a, Part<'a>>,
    /// What is left of the part that has been begun.
    current: Option<(Encoder<'a>, &'a [Line<'a>])>,
    /// What has become of the lines so far, once their batches are sent.
    pub sent: Sent,
}

impl<'a> Batches<'a> {
    pub fn new(style: &'a Style, parts: &'a [Part<'a>]) -> Self {
        Self {
            style,
            parts: parts.iter(),
            current: None,
            sent: Sent::default(),
        }
    }

    /// Frames the next lines, up to the one that takes the batch past `enough` bytes.
    pub fn next(&mut self, most_frames: usize, enough: usize) -> Option<Batch> {
        let (mut batch, mut message) = (Batch::default(), Vec::new());
        while batch.ends.len() < most_frames && batch.bytes.len() < enough {
            if let Some((encoder, lines)) = &mut self.current
                && let Some(line) = lines.split_off_first()
            {
                encoder.push(&mut batch, &mut message, line.record, &mut self.sent);
            } else if let Some(part) = self.parts.next() {
                self.current = Some((Encoder::new(self.style, part.envelope), part.lines));
            } else {
                break;
            }
        }
        self.sent.bytes += batch.bytes.len() as u64;
        (!batch.ends.is_empty()).then_some(batch)
    }
}

struct Encoder<'a> {
    style: &'a Style,
    formatter: Formatter,
    zone: Option<Tz>,
    /// Everything between the timestamp and the text.
    fields: String,
}

impl<'a> Encoder<'a> {
    fn new(style: &'a Style, envelope: Envelope<'_>) -> Self {
        let source = envelope.source;
        let app_name = match (style.app_name.as_str(), source.source_type) {
            ("", SourceType::StdStream) => &source.container,
            ("", _) => source.source_path.rsplit('/').next().unwrap_or_default(),
            (name, _) => name,
        };
        let host = word(envelope.node, 255);
        let fields = if style.is_rfc3164 {
            format!(" {host} {}: ", tag(app_name, source))
        } else {
            // Metadata gives way to the text: first the labels, then the rest.
            let data = [true, false]
                .into_iter()
                .map(|with_labels| structured_data(source, with_labels))
                .find(|data| data.len() <= style.max_bytes / 2);
            let (app_name, pod) = (word(app_name, 48), word(&source.pod, 128));
            format!(
                " {host} {app_name} {pod} - {} ",
                data.as_deref().unwrap_or("-")
            )
        };
        Self {
            style,
            formatter: envelope.formatter(envelope.format.unwrap_or(Format::Message)),
            zone: envelope.zone,
            fields,
        }
    }

    /// `message` is only a buffer.
    fn push(&self, batch: &mut Batch, message: &mut Vec<u8>, record: Record<'_>, sent: &mut Sent) {
        let (index, limit) = (sent.covered, self.style.max_bytes);
        sent.covered += 1;
        message.clear();
        self.write(message, record);
        if message.len() > limit {
            message.clear();
            if !write_cut(message, record, limit, |out, record| {
                self.write(out, record)
            }) {
                sent.refused.push(Refused {
                    index,
                    reason: "too_large",
                    cause: format!(
                        "a message without its text exceeds {limit} bytes; raise `maxMessageBytes`"
                    ),
                });
                return;
            }
            sent.cut += 1;
        }
        if self.style.framing == Framing::OctetCounting {
            // Writing to a vector cannot fail.
            let _ = write!(batch.bytes, "{} ", message.len());
        }
        batch.bytes.extend_from_slice(message);
        if self.style.framing == Framing::Newline {
            batch.bytes.push(b'\n');
        }
        batch.ends.push(batch.bytes.len());
    }

    fn write(&self, out: &mut Vec<u8>, record: Record<'_>) {
        let severity = if record.is_stderr {
            ERROR
        } else {
            INFORMATIONAL
        };
        let priority = self.style.facility * 8 + severity;
        // A timestamp has at most six decimal places.
        let time = record.time.saturating_sub(record.time.rem_euclid(1000));
        let offset = zone::offset_seconds(time, self.zone);
        let _ = if self.style.is_rfc3164 {
            let local = DateTime::from_timestamp_nanos(time) + TimeDelta::seconds(offset.into());
            write!(
                out,
                "<{priority}>{}{}",
                local.format("%b %e %T"),
                self.fields
            )
        } else {
            write!(
                out,
                "<{priority}>1 {}{}",
                Rfc3339::new(time, offset),
                self.fields
            )
        };

        let start = out.len();
        write_whole(&self.formatter, out, record);
        // Receivers end a message at any of these, so a line could otherwise forge the next.
        if self.style.framing == Framing::Newline
            && let Some(first) = memchr::memchr3(b'\n', b'\r', 0, &out[start..])
        {
            for byte in out.split_off(start + first) {
                match byte {
                    b'\n' | b'\r' | 0 => out.extend(octal(byte).as_bytes()),
                    _ => out.push(byte),
                }
            }
        }
    }
}

/// How rsyslog shows a control character.
fn octal(byte: u8) -> String {
    format!("#{byte:03o}")
}

/// A field of the header.
fn word(text: &str, most: usize) -> String {
    let printable = |character: char| {
        if character.is_ascii_graphic() {
            character
        } else {
            '_'
        }
    };
    match text {
        "" => "-".to_owned(),
        _ => text.chars().take(most).map(printable).collect(),
    }
}

/// RFC 3164 has no structured data, so the pod stands where a process's number would.
fn tag(app_name: &str, source: &Source) -> String {
    let part = |text, most| word(text, most).replace([':', '[', ']'], "_");
    let name = part(app_name, 32);
    match &*source.pod {
        "" => name,
        pod => format!("{name}[{}/{}]", part(&source.namespace, 63), part(pod, 128)),
    }
}

/// Labels share one parameter, because a parameter's name has at most 32 characters.
fn structured_data(source: &Source, with_labels: bool) -> String {
    let labels = source.labels.iter().filter(|_| with_labels);
    let labels: Vec<_> = labels
        .map(|(key, value)| format!("{key}={value}"))
        .collect();
    let parameters = [
        ("cluster", source.cluster.as_str()),
        ("namespace", &source.namespace),
        ("pod", &source.pod),
        ("podUid", &source.pod_uid),
        ("container", &source.container),
        ("sourceType", source.source_type.as_str()),
        ("sourcePath", &source.source_path),
        ("labels", &labels.join(",")),
    ];
    let mut data = format!("[{ELEMENT}");
    for (name, value) in parameters
        .into_iter()
        .filter(|(_, value)| !value.is_empty())
    {
        data.extend([" ", name, "=\""]);
        for character in value.chars() {
            match character {
                '"' | '\\' | ']' => data.extend(['\\', character]),
                '\0'..' ' => data.push_str(&octal(character as u8)),
                _ => data.push(character),
            }
        }
        data.push('"');
    }
    data + "]"
}
