//! The agent's requests to the API server, each counted, bounded in time and made once.

use std::collections::HashMap;
use std::error::Error;
use std::future::poll_fn;
use std::pin::Pin;
use std::time::Duration;

use bytes::Bytes;
use chrono::Utc;
use http::header::{ACCEPT, AUTHORIZATION, CONTENT_TYPE};
use http::{Method, Request};
use hyper::body::Body as _;
use kube::client::Body;
use kube::core::Status;
use parking_lot::Mutex;
use prometheus::IntCounterVec;
use tokio::time::{Instant, sleep_until, timeout};

use super::KubeOptions;
use super::health::Metrics;
use crate::client::{self, ConnectError};
use crate::split::{SplitError, Splitter};
use crate::text::root_cause;

pub(super) const JSON: &str = "application/json";
/// The cap on `Retry-After`.
const LONGEST_DELAY: Duration = Duration::from_secs(60);
const ERROR_BYTES: usize = 64 << 10;

#[derive(Clone, Debug, thiserror::Error)]
pub(super) enum ApiError {
    #[error("the API server answered {code} {message:?}")]
    Status { code: u16, message: String },
    #[error("the connection to the API server failed ({0})")]
    Network(String),
    #[error("the API server has been silent for {0:?}")]
    Silence(Duration),
    #[error("the API server's reply cannot be used: {0}")]
    Reply(#[from] SplitError),
}

impl ApiError {
    pub fn code(&self) -> Option<u16> {
        match self {
            Self::Status { code, .. } => Some(*code),
            _ => None,
        }
    }

    fn network(error: &dyn Error) -> Self {
        Self::Network(root_cause(error))
    }
}

pub(super) struct Call<'a> {
    pub resource: &'static str,
    pub verb: &'static str,
    pub path: &'a str,
    pub accept: &'a str,
    pub body: Option<String>,
}

pub(super) struct Api {
    client: kube::Client,
    pub host: String,
    /// Read for each request. The client itself would use a refused token for up to a minute.
    token_file: Option<String>,
    pub silence: Duration,
    /// By resource: when the delay that the server last asked for ends.
    delays: Mutex<HashMap<&'static str, Instant>>,
    requests: IntCounterVec,
    bytes: IntCounterVec,
}

impl Api {
    pub async fn connect(options: &KubeOptions, metrics: &Metrics) -> Result<Self, ConnectError> {
        let mut config = client::config(options.kubeconfig.as_deref()).await?;
        let token_file = config.auth_info.token_file.take();
        if token_file.is_some() {
            config.auth_info.token = None;
        }
        config.default_retry = false;
        let host = config.cluster_url.host().unwrap_or_default();
        Ok(Self {
            host: host.trim_matches(['[', ']']).to_owned(),
            client: client::from_config(config)?,
            token_file,
            silence: options.timeout,
            delays: Mutex::default(),
            requests: metrics.kube_requests.clone(),
            bytes: metrics.kube_bytes.clone(),
        })
    }

    pub async fn get(&self, resource: &'static str, path: &str) -> Result<Vec<u8>, ApiError> {
        self.exchange(resource, "get", path, None).await
    }

    pub async fn create(
        &self,
        resource: &'static str,
        path: &str,
        object: String,
    ) -> Result<(), ApiError> {
        let outcome = self.exchange(resource, "create", path, Some(object)).await;
        outcome.map(drop)
    }

    async fn exchange(
        &self,
        resource: &'static str,
        verb: &'static str,
        path: &str,
        body: Option<String>,
    ) -> Result<Vec<u8>, ApiError> {
        let call = Call {
            resource,
            verb,
            path,
            accept: JSON,
            body,
        };
        let mut object = Vec::new();
        let take = |item: &[u8]| {
            object = item.to_vec();
            Ok(())
        };
        self.stream(call, Splitter::sequence(), take).await?;
        Ok(object)
    }

    /// Hands over the reply's items until `take` fails, and returns the rest of it.
    pub async fn stream(
        &self,
        call: Call<'_>,
        mut splitter: Splitter,
        mut take: impl FnMut(&[u8]) -> Result<(), ApiError>,
    ) -> Result<Vec<u8>, ApiError> {
        let (resource, verb) = (call.resource, call.verb);
        let silent = |_| ApiError::Silence(self.silence);
        let delay = self.delays.lock().get(resource).copied();
        if let Some(end) = delay {
            sleep_until(end).await;
        }
        let request = self.request(call).await?;
        let opened = timeout(self.silence, self.open(resource, request)).await;
        let opened = opened.map_err(silent).flatten();
        let outcome = match opened.as_ref().err().map(ApiError::code) {
            None => "ok".to_owned(),
            Some(Some(code)) => code.to_string(),
            Some(None) => "unanswered".to_owned(),
        };
        let labels = [resource, verb, outcome.as_str()];
        self.requests.with_label_values(&labels).inc();

        let received = self.bytes.with_label_values(&[resource]);
        let mut body = opened?;
        loop {
            let read = timeout(self.silence, next_chunk(&mut body)).await;
            let Some(chunk) = read.map_err(silent)?? else {
                return Ok(splitter.finish()?);
            };
            received.inc_by(chunk.len() as u64);
            let mut taken = Ok(());
            splitter.push(&chunk, |item| {
                if taken.is_ok() {
                    taken = take(item);
                }
            })?;
            taken?;
        }
    }

    /// The body of a reply that is no error.
    async fn open(
        &self,
        resource: &'static str,
        request: Request<Vec<u8>>,
    ) -> Result<Body, ApiError> {
        let reply = self.client.send(request.map(Body::from)).await;
        let (head, mut body) = reply
            .map_err(|error| ApiError::network(&error))?
            .into_parts();
        let code = head.status.as_u16();
        if code < 400 {
            return Ok(body);
        }
        if let Some(delay) = pincer_export::retry_after(&head.headers, Utc::now()) {
            self.delays
                .lock()
                .insert(resource, Instant::now() + delay.min(LONGEST_DELAY));
        }
        let mut text = Vec::new();
        while text.len() < ERROR_BYTES
            && let Some(chunk) = next_chunk(&mut body).await?
        {
            text.extend_from_slice(&chunk);
        }
        // A proxy's errors are not in the API's form.
        let message = serde_json::from_slice(&text).map_or_else(
            |_| String::from_utf8_lossy(&text).into_owned(),
            |status: Status| status.message,
        );
        Err(ApiError::Status {
            code,
            message: message.trim().chars().take(500).collect(),
        })
    }

    async fn request(&self, call: Call<'_>) -> Result<Request<Vec<u8>>, ApiError> {
        let mut token = None;
        if let Some(path) = &self.token_file {
            let unreadable = |error| ApiError::Network(format!("cannot read {path}: {error}"));
            token = Some(tokio::fs::read_to_string(path).await.map_err(unreadable)?);
        }
        let mut request = Request::get(call.path).header(ACCEPT, call.accept);
        if call.body.is_some() {
            request = request.method(Method::POST).header(CONTENT_TYPE, JSON);
        }
        if let Some(token) = token {
            request = request.header(AUTHORIZATION, format!("Bearer {}", token.trim()));
        }
        let request = request.body(call.body.unwrap_or_default().into_bytes());
        request.map_err(|error| ApiError::network(&error))
    }
}

async fn next_chunk(body: &mut Body) -> Result<Option<Bytes>, ApiError> {
    let frame = poll_fn(|context| Pin::new(&mut *body).poll_frame(context)).await;
    let frame = frame
        .transpose()
        .map_err(|error| ApiError::network(&error))?;
    Ok(frame.map(|frame| frame.into_data().unwrap_or_default()))
}

/// Whether `text` can stand in a path or a selector as an object's name.
pub(super) fn is_name(text: &str) -> bool {
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-._".contains(&byte);
    text.len() <= 253
        && text.starts_with(|first: char| first.is_ascii_alphanumeric())
        && text.bytes().all(is_allowed)
}

#[cfg(test)]
mod tests;
