//! `basicBucket`: each object is a file in a form that is posted to the object's own URL.

use std::hash::{BuildHasher, RandomState};

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use futures_util::future::BoxFuture;
use http::header::{AUTHORIZATION, CONTENT_TYPE, LOCATION};
use http::{HeaderMap, HeaderValue, Method};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use url::Url;

use crate::bucket::Existing;
use crate::error::{Kind, quote};
use crate::name::check_key;
use crate::service::error_code;
use crate::transport::{Reply, Transport, parse_destination, public_part};
use crate::upload::Upload;
use crate::{Bucket, DeliveryError, Object, Put};

const MAX_REDIRECTS: usize = 5;
/// Shorter query values are settings such as `v=1`. Hiding them would only garble a server's words.
const SHORTEST_TOKEN: usize = 6;

/// What Go escapes in a path, and also `;`, which some servers take to start a parameter.
const ESCAPED_IN_PATH: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'_')
    .remove(b'.')
    .remove(b'~')
    .remove(b'/')
    .remove(b'$')
    .remove(b'&')
    .remove(b'+')
    .remove(b',')
    .remove(b':')
    .remove(b'=')
    .remove(b'@');

pub(crate) struct BasicBucket {
    transport: Transport,
    /// Without a user and password.
    base: Url,
    authorization: Option<HeaderValue>,
    secrets: Vec<String>,
}

impl BasicBucket {
    pub fn new(destination: &str, transport: Transport) -> Result<Self, DeliveryError> {
        let url = parse_destination(destination)?;
        let decode = |text| percent_decode_str(text).decode_utf8_lossy().into_owned();

        let query = url.query().unwrap_or_default();
        let values = query
            .split('&')
            .map(|pair| pair.split_once('=').map_or(pair, |(_, value)| value));
        let tokens = values.filter(|value| value.len() >= SHORTEST_TOKEN);
        // A user without a password is itself a token.
        let login = url.password().unwrap_or(url.username());
        let mut secrets: Vec<_> = tokens
            .chain([login])
            .flat_map(|text| [text.to_owned(), decode(text)])
            .collect();

        let mut authorization = None;
        if !url.username().is_empty() || url.password().is_some() {
            let pair = format!("{}:{}", url.username(), url.password().unwrap_or_default());
            let encoded = BASE64_STANDARD.encode(percent_decode_str(&pair).collect::<Vec<_>>());
            let mut value = header_value(format!("Basic {encoded}"))?;
            value.set_sensitive(true);
            authorization = Some(value);
            secrets.push(encoded);
        }
        Ok(Self {
            transport,
            base: without_login(url),
            authorization,
            secrets,
        })
    }

    async fn post(&self, object: Object<'_>) -> Result<Put, DeliveryError> {
        check_key(object.key)?;
        let mut url = self.base.clone();
        let key = utf8_percent_encode(object.key, ESCAPED_IN_PATH);
        url.set_path(&format!("{}/{key}", self.base.path().trim_end_matches('/')));

        for _ in 0..=MAX_REDIRECTS {
            let (content_type, form) = form(object);
            let mut headers = HeaderMap::from_iter([(CONTENT_TYPE, header_value(content_type)?)]);
            if url.origin() == self.base.origin() {
                headers.extend(
                    self.authorization
                        .clone()
                        .map(|value| (AUTHORIZATION, value)),
                );
            }
            let reply = self
                .transport
                .send(Method::POST, url.clone(), headers, form)
                .await?;
            match (reply.status.as_u16(), redirect_target(&url, &reply)) {
                (200..300, _) => return Ok(Put::Stored),
                (409, _) => {
                    return Ok(Existing::Unknown.outcome(object.hash, object.may_have_arrived));
                }
                // Other redirects turn a POST into a GET, whose success would store nothing.
                (307 | 308, Some(target)) if may_follow(&url, &target) => url = target,
                (status, target) => {
                    let detail = match target {
                        Some(target) if reply.status.is_redirection() => {
                            format!("moved to {}", public_part(&target))
                        }
                        _ => error_code(String::from_utf8_lossy(&reply.body).trim()).to_owned(),
                    };
                    let server = url.origin().ascii_serialization();
                    return Err(DeliveryError::from_status(
                        &server,
                        status,
                        &quote(&detail, &self.secrets),
                    ));
                }
            }
        }
        let cause = format!(
            "{} redirected more than {MAX_REDIRECTS} times",
            public_part(&self.base)
        );
        Err(DeliveryError::new(
            Kind::Redirect,
            cause,
            "set `destination` to the final address",
        ))
    }
}

impl Bucket for BasicBucket {
    fn put<'a>(&'a self, object: Object<'a>) -> BoxFuture<'a, Result<Put, DeliveryError>> {
        Box::pin(self.post(object))
    }

    /// The server need take nothing but a POST, so most refusals of a HEAD still show it to be up.
    fn probe(&self) -> BoxFuture<'_, Result<String, DeliveryError>> {
        Box::pin(async move {
            let server = self.base.origin().ascii_serialization();
            let login = self
                .authorization
                .clone()
                .map(|value| (AUTHORIZATION, value));
            let request = self.transport.send(
                Method::HEAD,
                self.base.clone(),
                login.into_iter().collect(),
                String::new(),
            );
            match request.await?.status.as_u16() {
                status @ (401 | 407 | 502..) => {
                    Err(DeliveryError::from_status(&server, status, ""))
                }
                status => Ok(format!(
                    "{server} answers a HEAD with {status}; only an object can prove the right to write"
                )),
            }
        })
    }
}

/// The content type and body of Lobster's form.
fn form(object: Object<'_>) -> (String, Upload) {
    // Keyed by the system's randomness, so that no log line can hold the boundary and end the part.
    let keys = RandomState::new();
    let boundary = format!("{:016x}{:016x}", keys.hash_one(0), keys.hash_one(1));
    let file_name = object
        .key
        .rsplit('/')
        .next()
        .unwrap_or_default()
        .replace('\\', r"\\")
        .replace('"', r#"\""#);
    let head = format!(
        "--{boundary}\r\n\
         Content-Disposition: form-data; name=\"text\"; filename=\"{file_name}\"\r\n\
         Content-Type: application/octet-stream\r\n\r\n"
    );
    let tail = format!("\r\n--{boundary}--\r\n");
    (
        format!("multipart/form-data; boundary={boundary}"),
        Upload::framed(head.into(), object.body, tail.into()),
    )
}

fn redirect_target(from: &Url, reply: &Reply) -> Option<Url> {
    from.join(reply.headers.get(LOCATION)?.to_str().ok()?)
        .ok()
        .map(without_login)
}

/// Logs that set out encrypted stay encrypted. A host name is bounded, as errors repeat it.
fn may_follow(from: &Url, to: &Url) -> bool {
    matches!(
        (from.scheme(), to.scheme()),
        (_, "https") | ("http", "http")
    ) && to.host_str().is_some_and(|host| host.len() < 256)
}

fn without_login(mut url: Url) -> Url {
    // These fail only for URLs that cannot have a login.
    let _ = url.set_username("");
    let _ = url.set_password(None);
    url
}

fn header_value(text: String) -> Result<HeaderValue, DeliveryError> {
    HeaderValue::try_from(text).map_err(|_| {
        DeliveryError::new(
            Kind::Config,
            "cannot make the request's headers",
            "check `destination`",
        )
    })
}
