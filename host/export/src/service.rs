//! What the services share that take batches of text over HTTP. Each may refuse a whole batch
//! because of one line.

mod json;
#[cfg(test)]
pub(crate) mod testing;
mod text;

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use futures_util::future::BoxFuture;
use http::header::{AUTHORIZATION, CONTENT_TYPE};
use http::{HeaderMap, HeaderValue, Method};
use pincer_spec::Secret;
use url::Url;

pub(crate) use self::json::{JsonBatch, Payload, Wrapper, escaped_len, push_string};
pub(crate) use self::text::Texts;
use crate::DeliveryError;
use crate::error::{Kind, quote};
use crate::stream::{Envelope, Part, Refused, Sent, Stream, all_lines, memory_limit};
use crate::transport::{Reply, Transport};

const LARGEST_REQUEST: usize = 4 << 20;
/// However many requests a server has called too large, they get no smaller than this at first try.
const SMALLEST_REQUEST: usize = 32 << 10;
/// No server's size limit is below this, so a shorter line is not at fault for its length.
const SHORT_LINE: usize = 1024;
/// How often in a row a line must make the server fail, to be at fault.
const TRIES_AFTER_SERVER_ERROR: usize = 20;

/// Limits on a request, besides the service's own. The first line goes even if it exceeds them.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Limits {
    pub lines: usize,
    pub request_bytes: usize,
    pub memory_bytes: usize,
    /// A line that is longer is cut, at 0 to the mark alone.
    pub text_bytes: usize,
}

impl Limits {
    pub const NONE: Self = Self {
        lines: usize::MAX,
        request_bytes: usize::MAX,
        memory_bytes: usize::MAX,
        text_bytes: usize::MAX,
    };
}

pub(crate) enum Response {
    Accepted(Sent),
    /// The request was refused whole, and any one of its lines may be the reason.
    Rejected {
        error: DeliveryError,
        lines: usize,
        /// The request's size, if that was the reason.
        excess_size: Option<usize>,
    },
}

pub(crate) trait Service: Send + Sync {
    const MOST_LINES: usize;

    /// As [`Stream::shared_names`].
    fn shared_names(&self) -> usize {
        0
    }

    fn request(
        &self,
        parts: &[Part<'_>],
        limits: Limits,
    ) -> impl Future<Output = Result<Response, DeliveryError>> + Send;

    fn probe(
        &self,
        envelope: Envelope<'_>,
    ) -> impl Future<Output = Result<String, DeliveryError>> + Send;
}

/// Makes a service a [`Stream`] that no single line can block.
///
/// A rejected batch is halved down to one line, and that line is then cut. If the request is refused
/// even without the line's text, the line is not at fault and is kept.
pub(crate) struct Bisecting<S> {
    service: S,
    request_bytes: AtomicUsize,
}

impl<S: Service> Bisecting<S> {
    pub fn new(service: S) -> Self {
        Self {
            service,
            request_bytes: AtomicUsize::new(LARGEST_REQUEST),
        }
    }

    async fn bisect(&self, parts: &[Part<'_>]) -> Result<Sent, DeliveryError> {
        let Some(first) = all_lines(parts).next() else {
            return Ok(Sent::default());
        };
        let mut limits = Limits {
            lines: S::MOST_LINES,
            memory_bytes: memory_limit(parts),
            request_bytes: self.request_bytes.load(Relaxed),
            text_bytes: usize::MAX,
        };
        let mut last_refusal = None;
        let mut sent = loop {
            let (error, count, excess_size) = match self.service.request(parts, limits).await? {
                Response::Accepted(sent) => break sent,
                Response::Rejected {
                    error,
                    lines,
                    excess_size,
                } => (error, lines, excess_size),
            };
            if let Some(size) = excess_size {
                self.request_bytes
                    .fetch_min((size / 2).max(SMALLEST_REQUEST), Relaxed);
            }
            if count == 1 {
                let length = first.record.message.len().min(limits.text_bytes);
                limits.text_bytes = match length {
                    0 => return Err(error),
                    SHORT_LINE.. if excess_size.is_some() => length / 2,
                    _ => 0,
                };
            }
            limits.lines = count.div_ceil(2);
            last_refusal = Some(error);
        };

        match last_refusal {
            Some(error) if limits.text_bytes == 0 && sent.cut > 0 => {
                // The refusal may have been chance, most of all if it was the server's own error.
                limits.text_bytes = usize::MAX;
                for _ in 0..if error.kind == Kind::Server {
                    TRIES_AFTER_SERVER_ERROR
                } else {
                    1
                } {
                    if let Response::Accepted(sent) = self.service.request(parts, limits).await? {
                        return Ok(sent);
                    }
                }
                (sent.cut, sent.bytes) = (0, 0);
                sent.refused.push(Refused {
                    index: 0,
                    reason: "rejected",
                    cause: format!("only a mark could be sent in the line's place ({error})"),
                });
            }
            Some(_) => {}
            // Slowly, so that a limit that has been raised is found again.
            None => {
                let grow = |bytes: usize| Some((bytes + bytes / 128).min(LARGEST_REQUEST));
                let _ = self.request_bytes.fetch_update(Relaxed, Relaxed, grow);
            }
        }
        Ok(sent)
    }
}

impl<S: Service> Stream for Bisecting<S> {
    fn send<'a>(&'a self, parts: &'a [Part<'a>]) -> BoxFuture<'a, Result<Sent, DeliveryError>> {
        Box::pin(self.bisect(parts))
    }

    fn shared_names(&self) -> usize {
        self.service.shared_names()
    }

    fn probe<'a>(&'a self, envelope: Envelope<'a>) -> BoxFuture<'a, Result<String, DeliveryError>> {
        Box::pin(self.service.probe(envelope))
    }
}

/// What became of one line of a request.
pub(crate) enum Outcome {
    Accepted,
    Refused(&'static str, String),
    Deferred(DeliveryError),
}

/// What is counted for a line once it is accepted.
#[derive(Clone, Copy)]
pub(crate) struct LineSize {
    bytes: usize,
    is_cut: bool,
    is_skipped: bool,
}

impl LineSize {
    pub fn bytes(self) -> usize {
        self.bytes
    }

    pub fn is_skipped(self) -> bool {
        self.is_skipped
    }
}

/// Sums up a request from each of its lines, in their order.
pub(crate) fn summarize(lines: impl IntoIterator<Item = (LineSize, Outcome)>) -> Sent {
    let mut sent = Sent::default();
    for (index, (size, outcome)) in lines.into_iter().enumerate() {
        sent.covered += 1;
        match outcome {
            Outcome::Accepted if size.is_skipped => sent.skipped += 1,
            Outcome::Accepted => {
                sent.bytes += size.bytes as u64;
                sent.cut += u64::from(size.is_cut);
            }
            Outcome::Refused(reason, cause) => sent.refused.push(Refused {
                index,
                reason,
                cause,
            }),
            Outcome::Deferred(error) => sent
                .deferred
                .get_or_insert((Vec::new(), error))
                .0
                .push(index),
        }
    }
    sent
}

/// The envelope's `position`th name, if the service allows it. `mend` states the service's rule.
pub(crate) fn checked_name<'a>(
    envelope: Envelope<'a>,
    position: usize,
    field: &str,
    is_allowed: fn(&str) -> bool,
    mend: &'static str,
) -> Result<&'a str, DeliveryError> {
    let cause = match envelope.names.get(position).map_or("", String::as_str) {
        "" => format!("`{field}` gives an empty name"),
        name if is_allowed(name) => return Ok(name),
        name => format!(
            "`{field}` gives the name {}, which is not allowed",
            quote(name, &[])
        ),
    };
    Err(DeliveryError::new(Kind::Config, cause, mend))
}

/// A server's name for an error, if it looks like one. Its messages are never shown, because they
/// may repeat log text.
pub(crate) fn error_code(text: &str) -> &str {
    let is_code = text.len() <= 64
        && text
            .bytes()
            .all(|byte| byte.is_ascii_alphabetic() || byte == b'_');
    if is_code { text } else { "" }
}

/// The `Authorization` header of basic authentication, if there is a user.
pub(crate) fn basic_login(user: &str, password: &Secret) -> Option<String> {
    let pair = format!("{user}:{}", password.expose());
    (!user.is_empty()).then(|| format!("Basic {}", BASE64_STANDARD.encode(pair)))
}

/// A secret header's value, unless `text` cannot be one.
pub(crate) fn credential(text: String) -> Option<HeaderValue> {
    let mut value = HeaderValue::try_from(text).ok()?;
    value.set_sensitive(true);
    Some(value)
}

/// `base` with more parts in its path, each of which stays one part.
pub(crate) fn beneath(base: &Url, parts: &[&str]) -> Url {
    let mut url = base.clone();
    if let Ok(mut path) = url.path_segments_mut() {
        path.pop_if_empty().extend(parts);
    }
    url
}

/// Sends a request. `content` is its type and its body.
pub(crate) async fn call(
    transport: &Transport,
    method: Method,
    url: Url,
    authorization: Option<HeaderValue>,
    content: Option<(&'static str, Payload)>,
) -> Result<Reply, DeliveryError> {
    let mut headers = HeaderMap::from_iter(authorization.map(|value| (AUTHORIZATION, value)));
    let body = content.map_or_else(Payload::default, |(content_type, body)| {
        headers.insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
        body
    });
    transport.send(method, url, headers, body).await
}
