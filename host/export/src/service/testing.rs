//! What the three services' tests share.

use std::sync::Arc;

use aws_credential_types::Credentials;
use aws_sigv4::http_request::{SignableRequest, SigningInstructions, SigningSettings, sign};
use aws_sigv4::sign::v4::SigningParams;
use axum::Router;
use axum::extract::{DefaultBodyLimit, State};
use bytes::Bytes;
use chrono::{NaiveDateTime, TimeDelta, Utc};
use http::{HeaderMap, Method, StatusCode, Uri};
use parking_lot::Mutex;
use pincer_spec::{Destination, Record, Source, resource};
use serde_json::Value;
use tokio::task::JoinHandle;

use crate::{AddressPolicy, Connector, DeliveryError, Envelope, Line, Part, Stream};

pub fn open(destination: &Destination, is_admin: bool) -> Result<Arc<dyn Stream>, DeliveryError> {
    Connector::new(AddressPolicy::default()).stream(destination, "shop", is_admin)
}

/// The pods `web-0`, `web-1` and so on, each with the names that `names` gives for its number.
pub fn senders(count: usize, names: impl Fn(usize) -> Vec<String>) -> Vec<Sender> {
    let sender = |number| {
        let mut sender = Sender::new(&[]);
        sender.source.pod = format!("web-{number}");
        sender.source.labels = (0..12)
            .map(|key| (format!("example.com/key-{key}"), "v".repeat(40)))
            .collect();
        (sender.names, sender.segment) = (names(number), number as u128);
        sender
    };
    (0..count).map(sender).collect()
}

/// The same lines from each sender.
pub fn parts<'a>(senders: &'a [Sender], lines: &'a [Line<'a>]) -> Vec<Part<'a>> {
    senders.iter().map(|sender| sender.part(lines)).collect()
}

pub fn in_hours(hours: i64) -> i64 {
    (Utc::now() + TimeDelta::hours(hours))
        .timestamp_nanos_opt()
        .unwrap()
}

pub fn line(number: u64, time: i64, message: &[u8]) -> Line<'_> {
    let record = Record {
        prefix: b"",
        message,
        time,
        is_stderr: false,
    };
    Line { number, record }
}

/// Numbered from 0, and all of this moment.
pub fn lines(messages: &[impl AsRef<[u8]>]) -> Vec<Line<'_>> {
    let now = in_hours(0);
    (0..)
        .zip(messages)
        .map(|(number, message)| line(number, now, message.as_ref()))
        .collect()
}

/// Offers one segment's lines, as the agent does.
pub struct Sender {
    pub source: Source,
    pub names: Vec<String>,
    pub segment: u128,
}

/// The sum of all requests, with lines by their numbers.
#[derive(Debug, Default)]
pub struct Delivery {
    pub bytes: u64,
    pub cut: u64,
    pub refused: Vec<(u64, &'static str)>,
    pub deferred: Vec<u64>,
    /// Of refusals and deferrals.
    pub causes: String,
}

impl Sender {
    pub fn new(names: &[&str]) -> Self {
        Self {
            source: Source {
                cluster: "east".into(),
                namespace: "shop".into(),
                pod: "web-1".into(),
                pod_uid: "u1".into(),
                container: "app".into(),
                ..Source::default()
            },
            names: names.iter().map(|name| (*name).to_owned()).collect(),
            segment: 0xabc,
        }
    }

    pub fn labelled(mut self, labels: &[(&str, &str)]) -> Self {
        self.source.labels = labels
            .iter()
            .map(|&(key, value)| (key.into(), value.into()))
            .collect();
        self
    }

    pub fn envelope(&self) -> Envelope<'_> {
        Envelope {
            source: &self.source,
            node: "node-1",
            names: &self.names,
            format: None,
            zone: None,
            segment: self.segment,
        }
    }

    pub fn part<'a>(&'a self, lines: &'a [Line<'a>]) -> Part<'a> {
        Part {
            envelope: self.envelope(),
            lines,
        }
    }

    pub async fn deliver(
        &self,
        stream: &dyn Stream,
        mut lines: &[Line<'_>],
    ) -> Result<Delivery, DeliveryError> {
        let mut total = Delivery::default();
        while !lines.is_empty() {
            let sent = stream.send(&[self.part(lines)]).await?;
            assert!(sent.covered > 0);
            total.bytes += sent.bytes;
            total.cut += sent.cut;
            for refused in sent.refused {
                total
                    .refused
                    .push((lines[refused.index].number, refused.reason));
                total.causes += &refused.cause;
            }
            if let Some((indexes, error)) = sent.deferred {
                total
                    .deferred
                    .extend(indexes.iter().map(|index| lines[*index].number));
                total.causes += &error.to_string();
            }
            lines = &lines[sent.covered..];
        }
        Ok(total)
    }

    /// The kind and the text of the error that a line meets.
    pub async fn failure(&self, stream: &dyn Stream) -> String {
        let error = self
            .deliver(stream, &lines(&["private"]))
            .await
            .unwrap_err();
        assert!(!format!("{error:?}").contains("private"), "{error}");
        format!("{}: {error}", error.kind())
    }
}

#[derive(Clone)]
pub struct Request {
    pub method: Method,
    pub target: String,
    pub headers: HeaderMap,
    pub body: Bytes,
}

impl Request {
    pub fn header(&self, name: &str) -> &str {
        self.headers
            .get(name)
            .map_or("", |value| value.to_str().unwrap())
    }

    pub fn text(&self) -> &str {
        std::str::from_utf8(&self.body).unwrap()
    }

    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap()
    }
}

/// An HTTP server on loopback that answers from a model of a service.
pub struct Server<M> {
    pub url: String,
    pub model: Arc<Mutex<M>>,
    pub requests: Arc<Mutex<Vec<Request>>>,
    task: JoinHandle<()>,
}

impl<M: Send + 'static> Server<M> {
    pub async fn start(model: M, answer: fn(&mut M, &Request) -> (u16, Value)) -> Self {
        let (model, requests) = (Arc::new(Mutex::new(model)), Arc::default());
        type Shared<M> = State<(Arc<Mutex<M>>, Arc<Mutex<Vec<Request>>>)>;
        let handle = move |State((model, requests)): Shared<M>, method, uri: Uri, headers, body| async move {
            let request = Request {
                method,
                target: uri.to_string(),
                headers,
                body,
            };
            let (status, body) = answer(&mut model.lock(), &request);
            requests.lock().push(request);
            (StatusCode::from_u16(status).unwrap(), body.to_string())
        };
        let router = (Router::new().fallback(handle))
            .layer(DefaultBodyLimit::disable())
            .with_state((model.clone(), Arc::clone(&requests)));
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        Self {
            url: format!("http://{}", listener.local_addr().unwrap()),
            model,
            requests,
            task: tokio::spawn(async { axum::serve(listener, router).await.unwrap() }),
        }
    }
}

impl<M> Drop for Server<M> {
    fn drop(&mut self) {
        self.task.abort();
    }
}

#[track_caller]
pub fn assert_has(text: &str, words: &[&str]) {
    assert!(
        words.iter().all(|word| text.contains(word)),
        "{words:?} in {text}"
    );
}

pub fn aws_login() -> resource::Aws {
    resource::Aws {
        region: "eu-west-1".into(),
        access_key: "access".into(),
        secret_key: "secret".into(),
        session_token: "to+ken/=".into(),
        role: None,
    }
}

/// What the SDK's signer adds to a request of [`aws_login`] at `date`, which is in `X-Amz-Date`'s form.
pub fn signed_by_sdk(
    request: SignableRequest<'_>,
    settings: SigningSettings,
    service: &str,
    date: &str,
) -> SigningInstructions {
    let time = NaiveDateTime::parse_from_str(date, "%Y%m%dT%H%M%SZ").unwrap();
    let identity =
        Credentials::new("access", "secret", Some("to+ken/=".into()), None, "test").into();
    let params = SigningParams::builder()
        .identity(&identity)
        .region("eu-west-1")
        .name(service)
        .time(time.and_utc().into())
        .settings(settings);
    sign(request, &params.build().unwrap().into())
        .unwrap()
        .into_parts()
        .0
}
