//! The lines of an object, and what each says of itself.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::io::{self, BufRead, BufReader, Read};

use pincer_sandbox::Source;
use pincer_spec::{Compression, Format};
use serde::Deserialize;
use serde_json::value::RawValue;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use crate::meter::{Halt, Meter};
use crate::name::{Rank, nanos};

/// Holds the entry of any line that the agent reads by default, even if all of it is escaped.
pub(crate) const LONGEST_LINE: usize = 8 << 20;
const CUT_MARK: &[u8] = b"...[truncated]";
/// The decoder's memory, as a power of two. The agent's own objects need 2 MiB.
const ZSTD_WINDOW_LOG: u32 = 25;
const LONGEST_TIME: usize = 40;
const STREAMS: [&str; 2] = ["stdout", "stderr"];

pub(crate) struct LineReader {
    input: BufReader<Box<dyn Read>>,
    line: Vec<u8>,
}

/// A stored line, taken apart.
pub(crate) struct Stored<'a> {
    pub time: Option<i64>,
    pub stream: Option<&'static str>,
    pub message: Cow<'a, [u8]>,
    /// For an entry or a JSON record: tells its source from any other.
    pub source_hash: Option<u64>,
}

#[derive(Deserialize)]
struct Entry<'a> {
    time: &'a str,
    message: String,
}

#[derive(Deserialize)]
struct Record<'a> {
    time: &'a str,
    stream: Option<&'a str>,
    #[serde(default)]
    message: String,
    kubernetes: Option<&'a RawValue>,
    source: &'a RawValue,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct RecordSource {
    r#type: String,
    path: String,
}

/// Also the `kubernetes` of a JSON record.
#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct EntrySource {
    cluster: String,
    namespace: String,
    pod: String,
    pod_uid: String,
    container: String,
    source_type: String,
    source_path: String,
    labels: Option<BTreeMap<String, String>>,
}

impl LineReader {
    pub fn new(content: Box<dyn Read>, compression: Compression) -> io::Result<Self> {
        let plain: Box<dyn Read> = match compression {
            Compression::None => content,
            Compression::Gzip => Box::new(flate2::read::MultiGzDecoder::new(content)),
            Compression::Zstd => {
                let mut decoder = zstd::Decoder::new(content)?;
                decoder.window_log_max(ZSTD_WINDOW_LOG)?;
                Box::new(decoder)
            }
        };
        Ok(Self {
            input: BufReader::with_capacity(64 << 10, plain),
            line: Vec::new(),
        })
    }

    /// Without its LF. The rest of a line that is too long is read and dropped.
    pub fn next(&mut self, meter: &mut Meter<'_>) -> Result<Option<&[u8]>, Halt> {
        self.line.clear();
        let mut length = 0;
        loop {
            let is_refill = self.input.buffer().is_empty();
            let buffer = self.input.fill_buf()?;
            if buffer.is_empty() {
                if length == 0 {
                    return Ok(None);
                }
                break;
            }
            if is_refill {
                meter.count_bytes(buffer.len())?;
            }
            let end = memchr::memchr(b'\n', buffer);
            let piece = &buffer[..end.unwrap_or(buffer.len())];
            self.line
                .extend_from_slice(&piece[..piece.len().min(LONGEST_LINE - self.line.len())]);
            length += piece.len();
            let taken = piece.len() + usize::from(end.is_some());
            self.input.consume(taken);
            if end.is_some() {
                break;
            }
        }
        if length > LONGEST_LINE {
            self.line.extend_from_slice(CUT_MARK);
            meter.report.lines_cut += 1;
        }
        Ok(Some(&self.line))
    }
}

impl<'a> Stored<'a> {
    /// A line that is no entry or JSON record is read as `raw`, which an earlier version of the rule may have been.
    pub fn parse(line: &'a [u8], format: Format, object: Rank) -> Self {
        let has_records = matches!(format, Format::Entry | Format::Json);
        if has_records && let Ok(record) = serde_json::from_slice::<Record<'_>>(line) {
            let pod = xxh3_64(record.kubernetes.map_or("", RawValue::get).as_bytes());
            return Self {
                time: nanos(record.time),
                stream: STREAMS
                    .into_iter()
                    .find(|&name| record.stream == Some(name)),
                message: record.message.into_bytes().into(),
                source_hash: Some(xxh3_64_with_seed(record.source.get().as_bytes(), pod)),
            };
        }
        if has_records && let Ok(Entry { time, message }) = serde_json::from_slice(line) {
            // Its source lies between these, and a quote inside a value is escaped.
            let [start, end] = [r#"","sourceType":"#, r#","message":""#]
                .map(|mark| memchr::memmem::find(line, mark.as_bytes()));
            let source = start.zip(end).and_then(|(start, end)| line.get(start..end));
            let mut message = message.into_bytes();
            message.pop_if(|last| *last == b'\n');
            let (length, stream) = prefix(&message)
                .map(|(_, length, stream)| (length, stream))
                .unzip();
            message.drain(..length.unwrap_or(0));
            return Self {
                time: nanos(time),
                stream,
                message: message.into(),
                source_hash: Some(xxh3_64(source.unwrap_or(line))),
            };
        }
        let (time, length, stream) =
            match (format != Format::Message).then(|| prefix(line)).flatten() {
                Some((time, length, stream)) => (Some(time), length, Some(stream)),
                // The program's own time serves, if it can be the line's.
                None => {
                    let time = leading_time(line).map(|(time, _)| time);
                    (
                        time.filter(|time| (object.earliest..=object.latest).contains(time)),
                        0,
                        None,
                    )
                }
            };
        Self {
            time,
            stream,
            message: line[length..].into(),
            source_hash: None,
        }
    }
}

/// Or of a JSON record.
pub(crate) fn source_of_entry(line: &[u8]) -> Source {
    let entry = match serde_json::from_slice::<Record<'_>>(line) {
        Ok(Record {
            kubernetes, source, ..
        }) => {
            let source: RecordSource = serde_json::from_str(source.get()).unwrap_or_default();
            EntrySource {
                source_type: source.r#type,
                source_path: source.path,
                ..serde_json::from_str(kubernetes.map_or("{}", RawValue::get)).unwrap_or_default()
            }
        }
        Err(_) => serde_json::from_slice(line).unwrap_or_default(),
    };
    Source {
        cluster: entry.cluster,
        namespace: entry.namespace,
        pod: entry.pod,
        pod_uid: entry.pod_uid,
        container: entry.container,
        source_type: entry.source_type,
        source_path: entry.source_path,
        labels: entry.labels.into_iter().flatten().collect(),
    }
}

/// The time, the length and the stream of `<time> <stream> F `.
fn prefix(line: &[u8]) -> Option<(i64, usize, &'static str)> {
    let (time, rest) = leading_time(line)?;
    let (stream, rest) = STREAMS
        .into_iter()
        .find_map(|name| Some((name, rest.strip_prefix(name.as_bytes())?)))?;
    let message = rest
        .strip_prefix(b" F ")
        .or_else(|| rest.strip_prefix(b" P "))?;
    Some((time, line.len() - message.len(), stream))
}

/// Also what follows the space after it.
fn leading_time(line: &[u8]) -> Option<(i64, &[u8])> {
    let end = memchr::memchr(b' ', &line[..line.len().min(LONGEST_TIME)])?;
    Some((nanos(str::from_utf8(&line[..end]).ok()?)?, &line[end + 1..]))
}
