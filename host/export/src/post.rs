//! The one sender of `otlp`, `loki`, `splunk` and `http`: headers, logins, TLS, compression and
//! what a status means. Each [`Api`] adds its encoding, and what its replies say beyond that.

mod attributes;
mod grpc;
mod loki;
mod otlp;
mod records;
mod splunk;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::ops::Range;
use std::sync::Arc;

use flate2::write::GzEncoder;
use http::header::{AUTHORIZATION, CONTENT_ENCODING, CONTENT_TYPE};
use http::{HeaderMap, HeaderName, HeaderValue, Method};
use pincer_spec::{Compression, HttpApi, HttpDestination, Secret};
use url::Url;

use crate::DeliveryError;
use crate::error::Kind;
use crate::registry::Registry;
use crate::service::{
    Bisecting, Limits, LineSize, Outcome, Payload, Response, Service, basic_login, credential,
    summarize,
};
use crate::stream::{Envelope, Part, Stream, Unnamed, all_lines};
use crate::transport::{Reply, Scope, Transport, parse_destination};

/// Both are the fastest, since a request is compressed on the node and thrown away.
const GZIP_LEVEL: u32 = 1;
const ZSTD_LEVEL: i32 = 1;

/// The first lines of some parts, encoded.
struct Request {
    body: Payload,
    sizes: Vec<LineSize>,
    /// The rule's own headers win over these.
    headers: HeaderMap,
}

impl Request {
    fn new(content_type: &'static str, (body, sizes): (Payload, Vec<LineSize>)) -> Self {
        let headers =
            HeaderMap::from_iter([(CONTENT_TYPE, HeaderValue::from_static(content_type))]);
        Self {
            body,
            sizes,
            headers,
        }
    }
}

/// What a reply says of a request's lines.
enum Answer {
    Stored,
    /// The others are stored, so the request must not be repeated.
    Partial(Unnamed),
    /// As `Partial`, where the refused lines are those whose times lie outside this.
    Outside(Range<i64>, Unnamed),
    /// Nothing is stored, and any line may be the reason.
    Rejected(DeliveryError),
    /// The server stopped at this record, of those that were sent.
    StoppedAt(usize, Fault),
    Failed(DeliveryError),
}

/// Why a server stopped at a record.
enum Fault {
    OfLine(String),
    /// The record's source has a wrong name, so its lines must wait.
    OfName(DeliveryError),
}

trait Api: Send + Sync + 'static {
    /// For a URL that has no path.
    fn path(&self) -> &'static str;

    /// As [`Stream::shared_names`].
    fn shared_names(&self) -> usize {
        0
    }

    /// Takes at least the first line. An error is about the first part.
    fn encode(&self, parts: &[Part<'_>], limits: Limits) -> Result<Request, DeliveryError>;

    /// `error` is what the status alone would mean, if it is no success.
    fn judge(&self, reply: &Reply, error: DeliveryError) -> Answer;

    /// Whether this refusal of a request without lines shows that the login was accepted.
    fn refuses_only_emptiness(&self, reply: &Reply) -> bool {
        matches!(reply.status.as_u16(), 400 | 422) && !is_web_page(reply)
    }
}

struct Sender<A> {
    api: A,
    transport: Transport,
    url: Url,
    headers: HeaderMap,
    compression: Compression,
    is_grpc: bool,
}

pub(crate) fn connect(
    config: &HttpDestination,
    transport: Transport,
    registry: &Registry,
) -> Result<Arc<dyn Stream>, DeliveryError> {
    match &config.api {
        &HttpApi::Otlp { is_grpc } => share(otlp::Otlp { is_grpc }, config, transport, registry),
        HttpApi::Loki { tenant, labels } => {
            share(loki::Loki::new(tenant, labels), config, transport, registry)
        }
        HttpApi::Splunk { .. } => share(splunk::Splunk, config, transport, registry),
        &HttpApi::Records {
            is_array,
            max_lines,
            max_bytes,
        } => {
            let api = records::Records {
                is_array,
                max_lines,
                max_bytes,
            };
            share(api, config, transport, registry)
        }
    }
}

fn share<A: Api>(
    api: A,
    config: &HttpDestination,
    transport: Transport,
    registry: &Registry,
) -> Result<Arc<dyn Stream>, DeliveryError> {
    let is_grpc = config.api == HttpApi::Otlp { is_grpc: true };
    let settings = (config, transport.is_admin);
    let open = || {
        let mut url = parse_destination(config.url.expose())?;
        if url.path() == "/" {
            url.set_path(api.path());
        }
        Ok::<_, DeliveryError>(Bisecting::new(Sender {
            api,
            transport: transport.with_connections(&config.tls, is_grpc, registry)?,
            url,
            headers: headers(config)?,
            compression: config.compression,
            is_grpc,
        }))
    };
    Ok(registry.try_get(settings, open)?)
}

fn headers(config: &HttpDestination) -> Result<HeaderMap, DeliveryError> {
    let login = match &config.api {
        HttpApi::Splunk { token, .. } => Some(format!("Splunk {}", token.expose())),
        _ => basic_login(&config.user, &config.password),
    };
    given_headers(&config.headers, login)
}

/// A rule's `headers`, and its login as `Authorization`.
pub(crate) fn given_headers(
    headers: &BTreeMap<String, Secret>,
    login: Option<String>,
) -> Result<HeaderMap, DeliveryError> {
    let given = (headers.iter()).map(|(name, value)| (&**name, value.expose().to_owned()));
    let header =
        |(name, value): (&str, String)| HeaderName::try_from(name).ok().zip(credential(value));
    let all = given.chain(login.map(|login| (AUTHORIZATION.as_str(), login)));
    all.map(header).collect::<Option<_>>().ok_or_else(|| {
        DeliveryError::new(
            Kind::Config,
            "a header holds a control character",
            "remove it",
        )
    })
}

impl<A: Api> Sender<A> {
    async fn post(
        &self,
        body: Payload,
        mut headers: HeaderMap,
    ) -> Result<(Reply, Answer), DeliveryError> {
        headers.extend(self.headers.clone());
        let scope = Scope::of(&self.url, &headers);
        // Asked here too, so that a delay costs no compression.
        self.transport.delays.check(&scope)?;
        let (mut body, encoding) = compress(body, self.compression)
            .map_err(|error| DeliveryError::unreadable_segment(&error))?;
        if self.is_grpc {
            grpc::frame(&mut body, &mut headers, encoding);
        } else {
            headers.extend(encoding.map(|name| (CONTENT_ENCODING, name)));
        }
        let reply = (self
            .transport
            .send(Method::POST, self.url.clone(), headers, body))
        .await?;

        let (server, status) = (
            self.url.origin().ascii_serialization(),
            reply.status.as_u16(),
        );
        let error = DeliveryError::from_status(&server, status, "");
        let answer = if status == 413 {
            Answer::Rejected(error.diagnosed(Kind::Rejected, "raise the server's size limit"))
        } else if self.is_grpc && status == 200 {
            let (answer, delay) = grpc::judge(&server, &reply, otlp::read_response);
            delay.inspect(|&delay| self.transport.delays.add(scope, delay));
            answer
        } else {
            self.api.judge(&reply, error)
        };
        Ok((reply, answer))
    }
}

impl<A: Api> Service for Sender<A> {
    const MOST_LINES: usize = usize::MAX;

    fn shared_names(&self) -> usize {
        self.api.shared_names()
    }

    async fn request(
        &self,
        parts: &[Part<'_>],
        mut limits: Limits,
    ) -> Result<Response, DeliveryError> {
        loop {
            let Request {
                body,
                sizes,
                headers,
            } = self.api.encode(parts, limits)?;
            let size = body.len();
            let places = (0..).zip(&sizes).filter(|(_, size)| !size.is_skipped());
            let places: Vec<usize> = places.map(|(place, _)| place).collect();
            let answer = match places.is_empty() {
                true => Answer::Stored,
                false => self.post(body, headers).await?.1,
            };
            let (mut unnamed, mut refused) = (None, None);
            match answer {
                Answer::Stored => {}
                Answer::Outside(times, Unnamed { reason, cause, .. })
                    if all_lines(parts)
                        .take(sizes.len())
                        .any(|line| !times.contains(&line.record.time)) =>
                {
                    let outcomes =
                        all_lines(parts).map(|line| match times.contains(&line.record.time) {
                            true => Outcome::Accepted,
                            false => Outcome::Refused(reason, cause.clone()),
                        });
                    return Ok(Response::Accepted(summarize(
                        sizes.into_iter().zip(outcomes),
                    )));
                }
                Answer::Partial(rejected) | Answer::Outside(_, rejected) => {
                    // Without a count all are set aside, so the request is halved down to one source.
                    if rejected.count.is_none() && sizes.len() > parts[0].lines.len() {
                        limits.lines = (sizes.len() / 2).max(parts[0].lines.len());
                        continue;
                    }
                    unnamed = Some(rejected);
                }
                Answer::Failed(error) => return Err(error),
                Answer::Rejected(error) => {
                    let (lines, excess_size) = (sizes.len(), error.is_too_large().then_some(size));
                    return Ok(Response::Rejected {
                        error,
                        lines,
                        excess_size,
                    });
                }
                Answer::StoppedAt(nth, fault) => match (places.get(nth), fault) {
                    // Servers differ in whether they keep what came before it, so that goes again.
                    (place, _) if place != Some(&0) && sizes.len() > 1 => {
                        limits.lines = place.map_or(sizes.len() / 2, |&place| place);
                        continue;
                    }
                    (_, Fault::OfLine(cause)) => refused = Some(cause),
                    (_, Fault::OfName(error)) => return Err(error),
                },
            }
            let mut sent = match refused {
                Some(cause) => summarize([(sizes[0], Outcome::Refused("rejected", cause))]),
                None => summarize(sizes.into_iter().map(|size| (size, Outcome::Accepted))),
            };
            sent.unnamed = unnamed;
            return Ok(Response::Accepted(sent));
        }
    }

    async fn probe(&self, envelope: Envelope<'_>) -> Result<String, DeliveryError> {
        let request = (self.api).encode(
            &[Part {
                envelope,
                lines: &[],
            }],
            Limits::NONE,
        )?;
        match self.post(request.body, request.headers).await? {
            (_, Answer::Stored) => Ok("a request without lines was accepted".into()),
            (reply, _) if self.api.refuses_only_emptiness(&reply) => Ok(
                "the server answers and takes the login; as it refuses a request without lines, writing is not tried".into(),
            ),
            (_, Answer::Failed(error) | Answer::Rejected(error) | Answer::StoppedAt(_, Fault::OfName(error))) => Err(error),
            (_, Answer::Partial(Unnamed { cause, .. }) | Answer::Outside(_, Unnamed { cause, .. }) | Answer::StoppedAt(_, Fault::OfLine(cause))) => {
                Err(DeliveryError::new(Kind::Rejected, cause, "check `destination`"))
            }
        }
    }
}

/// Also gives the encoding's name.
pub(crate) fn compress(
    body: Payload,
    compression: Compression,
) -> io::Result<(Payload, Option<HeaderValue>)> {
    let (bytes, name) = match compression {
        Compression::None => return Ok((body, None)),
        Compression::Gzip => {
            let mut encoder = GzEncoder::new(Vec::new(), flate2::Compression::new(GZIP_LEVEL));
            encoder.write_all(&joined(body))?;
            (encoder.finish()?, "gzip")
        }
        Compression::Zstd => (zstd::bulk::compress(&joined(body), ZSTD_LEVEL)?, "zstd"),
    };
    Ok((bytes.into(), Some(HeaderValue::from_static(name))))
}

/// The pieces are short, and an encoder is fastest on one long one.
fn joined(body: Payload) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(body.len());
    body.pieces()
        .for_each(|piece| bytes.extend_from_slice(piece));
    bytes
}

/// Then the reply is from a login page or a proxy, and says nothing of the lines.
fn is_web_page(reply: &Reply) -> bool {
    let start = reply.body.trim_ascii_start().get(..5).unwrap_or_default();
    [b"<html", b"<!doc"]
        .iter()
        .any(|tag| start.eq_ignore_ascii_case(*tag))
}

/// For an API whose success is not a web page.
fn stored_unless_web_page(reply: &Reply, error: DeliveryError) -> Answer {
    match is_web_page(reply) {
        true => Answer::Failed(error.diagnosed(
            Kind::NotFound,
            "that is a web page; set `destination` to the API's own port and path",
        )),
        false => Answer::Stored,
    }
}
