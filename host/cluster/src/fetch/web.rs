//! Requests to servers that tenants name.

use std::time::Duration;

use bytes::Bytes;
use http::header::{AUTHORIZATION, LOCATION};
use http::{HeaderMap, HeaderValue, Method};
use pincer_export::{DeliveryError, WebClient};
use reqwest::{Request, Response};
use tokio::time::timeout;
use url::Url;

use super::FetchError;

const MAX_REDIRECTS: usize = 5;
/// For a download's reply to begin, and for each further part of it.
const STALL: Duration = Duration::from_secs(30);
pub(super) const NETWORK_MEND: &str = "check the server, its certificate and the network to it";

#[derive(Clone, Debug)]
pub(super) struct Web(pub WebClient);

pub(super) struct Call {
    pub method: Method,
    pub url: Url,
    pub headers: HeaderMap,
    /// Goes to the origin of `url` alone.
    pub authorization: Option<HeaderValue>,
    pub body: Option<Bytes>,
}

impl Call {
    pub fn get(url: Url) -> Self {
        Self {
            method: Method::GET,
            url,
            headers: HeaderMap::new(),
            authorization: None,
            body: None,
        }
    }
}

impl Web {
    /// Follows redirects one at a time, so that the address policy sees each.
    pub async fn send(&self, call: &Call) -> Result<Response, FetchError> {
        let mut url = call.url.clone();
        for _ in 0..=MAX_REDIRECTS {
            let mut request = Request::new(call.method.clone(), url.clone());
            *request.headers_mut() = call.headers.clone();
            *request.body_mut() = call.body.clone().map(Into::into);
            if let Some(authorization) = &call.authorization
                && url.origin() == call.url.origin()
            {
                (request.headers_mut()).insert(AUTHORIZATION, authorization.clone());
            }
            let patience = call.body.as_ref().map_or(STALL, |_| super::TRANSFER_TIME);
            let reply = timeout(patience, self.0.execute(request))
                .await
                .map_err(|_| stalled(&url))?
                .map_err(|error| unreachable_server(&error))?;
            match location(&reply).filter(|_| reply.status().is_redirection()) {
                Some(next) => url = next,
                None => return Ok(reply),
            }
        }
        Err(FetchError::transient(
            format!("{} redirects too often", origin(&call.url)),
            "give the final address",
        ))
    }
}

pub(super) fn location(reply: &Response) -> Option<Url> {
    let location = reply.headers().get(LOCATION)?.to_str().ok()?;
    let url = reply.url().join(location).ok()?;
    matches!(url.scheme(), "http" | "https").then_some(url)
}

/// A failure's body is never shown, since the tenant may have no other way to read that server.
pub(super) fn success(reply: Response, mend: &str) -> Result<Response, FetchError> {
    let status = reply.status();
    if status.is_success() {
        return Ok(reply);
    }
    let cause = format!("{} answered {status}", origin(reply.url()));
    let mend = if status.is_server_error() {
        "check the server's own log"
    } else {
        mend
    };
    Err(FetchError::transient(cause, mend))
}

pub(super) async fn read(mut reply: Response, max_bytes: usize) -> Result<Vec<u8>, FetchError> {
    let (url, mut body) = (reply.url().clone(), Vec::new());
    loop {
        match timeout(STALL, reply.chunk()).await {
            Ok(Ok(None)) => return Ok(body),
            Ok(Ok(Some(chunk))) if body.len() + chunk.len() > max_bytes => {
                return Err(FetchError::too_large(max_bytes));
            }
            Ok(Ok(Some(chunk))) => body.extend_from_slice(&chunk),
            Ok(Err(_)) | Err(_) => return Err(stalled(&url)),
        }
    }
}

pub(super) fn origin(url: &Url) -> String {
    url.origin().ascii_serialization()
}

fn stalled(url: &Url) -> FetchError {
    let cause = format!("{} stopped answering", origin(url));
    FetchError::transient(cause, NETWORK_MEND)
}

fn unreachable_server(error: &DeliveryError) -> FetchError {
    // The error's own mend speaks of a rule's `destination`.
    let text = error.to_string();
    let (cause, mend) = text.rsplit_once(": ").unwrap_or((&text, NETWORK_MEND));
    let is_forbidden = error.kind() == "forbidden_address";
    FetchError::transient(cause, if is_forbidden { mend } else { NETWORK_MEND })
}
