//! What every destination that takes lines, not objects, does.

use chrono_tz::Tz;
use futures_util::future::BoxFuture;
use pincer_spec::{Format, Record, Source};

use crate::{DeliveryError, Formatter};

/// A request may hold twice its lines' bytes, and this much more.
const SPARE_MEMORY: usize = 256 << 10;
/// Fewer bytes of lines count as this many, so that metadata does not split a request of short lines.
const SMALLEST_OFFER: usize = 128 << 10;

/// What the lines of one part have in common.
#[derive(Clone, Copy, Debug)]
pub struct Envelope<'a> {
    pub source: &'a Source,
    pub node: &'a str,
    /// The destination's name templates as rendered for these lines, in the order of its fields.
    pub names: &'a [String],
    /// The rule's `format`, if it gives one. Otherwise each destination has its own default.
    pub format: Option<Format>,
    pub zone: Option<Tz>,
    /// Identifies the segment. With a line's number it makes an id that every retry repeats.
    pub segment: u128,
}

impl Envelope<'_> {
    pub(crate) fn formatter(&self, format: Format) -> Formatter {
        Formatter::new(self.source, self.node, format, self.zone)
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Line<'a> {
    /// Its place in the segment, from 0.
    pub number: u64,
    pub record: Record<'a>,
}

/// Lines of one source, in order. It is never empty.
#[derive(Clone, Copy, Debug)]
pub struct Part<'a> {
    pub envelope: Envelope<'a>,
    pub lines: &'a [Line<'a>],
}

/// The outcome of one request. Its counts and indexes run through the lines of all parts.
#[derive(Debug, Default)]
pub struct Sent {
    /// How many of the first lines it covered, which is at least one. Each of them was accepted,
    /// unless it is in `refused` or `deferred`.
    pub covered: usize,
    /// Bytes that were accepted.
    pub bytes: u64,
    /// Accepted lines that were cut to fit.
    pub cut: u64,
    /// Blank lines that were not sent, as the destination takes none.
    pub skipped: u64,
    pub refused: Vec<Refused>,
    /// Lines that were refused, though the server did not say which.
    pub unnamed: Option<Unnamed>,
    /// The indexes of lines that must be sent again later, and why.
    pub deferred: Option<(Vec<usize>, DeliveryError)>,
}

/// A line that the destination will never accept.
#[derive(Debug)]
pub struct Refused {
    pub index: usize,
    /// A metric's label value, such as `too_large` or `too_old`.
    pub reason: &'static str,
    /// Safe to log: it holds no log text.
    pub cause: String,
}

/// Some of a request's lines are refused for good, and the others are stored.
#[derive(Debug)]
pub struct Unnamed {
    /// `None` if the server did not say that either.
    pub count: Option<u64>,
    /// This and `cause` are as in [`Refused`].
    pub reason: &'static str,
    pub cause: String,
}

pub trait Stream: Send + Sync {
    /// Makes one request, with as many of the first lines, through the parts in order, as the
    /// service's limits allow. After an error, all of them are offered again.
    ///
    /// An error is put down to the first part. A later part that cannot be sent only ends the
    /// request before it. Several calls may be under way at once.
    fn send<'a>(&'a self, parts: &'a [Part<'a>]) -> BoxFuture<'a, Result<Sent, DeliveryError>>;

    /// How many of their first `names` the parts of one request must have in common.
    fn shared_names(&self) -> usize {
        0
    }

    /// Tries the address and the credentials, and sends no line. Says what it could confirm.
    fn probe<'a>(&'a self, envelope: Envelope<'a>) -> BoxFuture<'a, Result<String, DeliveryError>>;
}

pub(crate) fn all_lines<'a>(parts: &[Part<'a>]) -> impl Iterator<Item = &'a Line<'a>> {
    parts.iter().flat_map(|part| part.lines)
}

/// How much memory a request for these lines may hold. The caller charges its tenant for that.
pub(crate) fn memory_limit(parts: &[Part<'_>]) -> usize {
    let bytes = all_lines(parts).map(|line| line.record.prefix.len() + line.record.message.len());
    2 * bytes.sum::<usize>().max(SMALLEST_OFFER) + SPARE_MEMORY
}

/// A line is cut if its encoding is longer than this, since escaping can make it seven times as long.
pub(crate) fn encoded_limit(record: Record<'_>) -> usize {
    (2 * record.message.len() + SPARE_MEMORY).max(1 << 20)
}
