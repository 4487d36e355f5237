//! The agent's requests to the API server, each counted, bounded in time and made once.

use std::error::Error;
use std::pin::pin;
use std::time::Duration;

use futures_util::AsyncReadExt;
use http::header::{ACCEPT, AUTHORIZATION, CONTENT_TYPE};
use http::{Method, Request};
use prometheus::IntCounterVec;
use tokio::time::timeout;

use super::KubeOptions;
use super::health::Metrics;
use crate::client::{self, ConnectError};
use crate::split::{SplitError, Splitter};
use crate::text::root_cause;

pub(super) const JSON: &str = "application/json";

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
        let request = self.request(call).await?;
        let opened = timeout(self.silence, self.client.request_stream(request)).await;
        let opened = opened.map_err(silent).and_then(|reply| {
            reply.map_err(|error| match error {
                kube::Error::Api(status) => ApiError::Status {
                    code: status.code,
                    message: status.message.chars().take(500).collect(),
                },
                other => ApiError::network(&other),
            })
        });
        let outcome = match opened.as_ref().err().map(ApiError::code) {
            None => "ok".to_owned(),
            Some(Some(code)) => code.to_string(),
            Some(None) => "unanswered".to_owned(),
        };
        let labels = [resource, verb, outcome.as_str()];
        self.requests.with_label_values(&labels).inc();

        let received = self.bytes.with_label_values(&[resource]);
        let (mut body, mut buffer) = (pin!(opened?), vec![0; 16 << 10]);
        loop {
            let read = timeout(self.silence, body.read(&mut buffer)).await;
            let length = (read.map_err(silent)?).map_err(|error| ApiError::network(&error))?;
            if length == 0 {
                return Ok(splitter.finish()?);
            }
            received.inc_by(length as u64);
            let mut taken = Ok(());
            splitter.push(&buffer[..length], |item| {
                if taken.is_ok() {
                    taken = take(item);
                }
            })?;
            taken?;
        }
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

/// Whether `text` can stand in a path or a selector as an object's name.
pub(super) fn is_name(text: &str) -> bool {
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-._".contains(&byte);
    text.len() <= 253
        && text.starts_with(|first: char| first.is_ascii_alphanumeric())
        && text.bytes().all(is_allowed)
}
