//! Requests to a cluster: which of its hosts gets them, and how they are packed and authenticated.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use http::header::{AUTHORIZATION, CONTENT_ENCODING, CONTENT_TYPE};
use http::{HeaderMap, HeaderValue, Method};
use pincer_spec::{Compression, resource};
use url::Url;

use crate::DeliveryError;
use crate::aws::sign::Signer;
use crate::aws::{Ambient, Identity};
use crate::error::Kind;
use crate::post::{compress, given_headers};
use crate::service::{Payload, basic_login, beneath};
use crate::transport::{Reply, Transport, parse_destination};

const SERVERLESS: &str = "aoss";

pub(super) struct Client {
    transport: Transport,
    /// Never empty.
    hosts: Vec<Url>,
    /// Requests stay with one host until it fails.
    current: AtomicUsize,
    headers: HeaderMap,
    compression: Compression,
    signer: Option<Signer>,
}

pub(super) struct Call<'a> {
    pub method: Method,
    pub path: &'a [&'a str],
    pub query: &'a [(&'a str, &'a str)],
    /// Lines of JSON.
    pub body: Option<Payload>,
    pub reply_bytes: usize,
}

impl Client {
    pub fn new(
        config: &resource::Elasticsearch,
        transport: Transport,
        ambient: &Ambient,
    ) -> Result<Self, DeliveryError> {
        let urls = [&config.destination]
            .into_iter()
            .chain(&config.more_destinations);
        let hosts: Vec<_> = urls
            .map(|url| parse_destination(url.expose()))
            .collect::<Result<_, _>>()?;
        let login = match config.api_key.expose() {
            "" => basic_login(&config.user, &config.password),
            key => Some(format!("ApiKey {key}")),
        };
        let is_collection =
            (hosts[0].domain()).is_some_and(|host| host.ends_with(".aoss.amazonaws.com"));
        let service = match (&*config.aws_service, is_collection) {
            (SERVERLESS, _) | ("", true) => SERVERLESS,
            _ => "es",
        };
        let signer = config.aws.as_ref().map(|login| {
            let region = login.region.clone();
            Identity::new(login, &transport, ambient).map(|identity| Signer {
                identity,
                region,
                service,
            })
        });
        Ok(Self {
            signer: signer.transpose()?,
            transport,
            hosts,
            current: AtomicUsize::new(0),
            headers: given_headers(&config.headers, login)?,
            compression: match &*config.compression {
                "gzip" => Compression::Gzip,
                _ => Compression::None,
            },
        })
    }

    pub fn is_serverless(&self) -> bool {
        (self.signer.as_ref()).is_some_and(|signer| signer.service == SERVERLESS)
    }

    /// Not a signature: Amazon answers 403 to a wrong one too.
    pub fn has_login(&self) -> bool {
        self.headers.contains_key(AUTHORIZATION)
    }

    pub fn host_count(&self) -> usize {
        self.hosts.len()
    }

    /// The host that requests go to.
    pub fn server(&self) -> String {
        self.hosts[self.current.load(Relaxed)]
            .origin()
            .ascii_serialization()
    }

    /// Makes one attempt. If the host is down, the next goes to another.
    pub async fn send(&self, call: Call<'_>) -> Result<Reply, DeliveryError> {
        let number = self.current.load(Relaxed);
        let mut url = self.hosts[number].clone();
        if !call.path.is_empty() {
            url = beneath(&url, call.path);
        }
        if !call.query.is_empty() {
            url.query_pairs_mut().extend_pairs(call.query);
        }
        let (mut headers, mut body) = (self.headers.clone(), Payload::default());
        if let Some(lines) = call.body {
            let packed = compress(lines, self.compression);
            let (packed, encoding) =
                packed.map_err(|error| DeliveryError::unreadable_segment(&error))?;
            headers.insert(
                CONTENT_TYPE,
                HeaderValue::from_static("application/x-ndjson"),
            );
            headers.extend(encoding.map(|name| (CONTENT_ENCODING, name)));
            body = packed;
        }
        if let Some(signer) = &self.signer {
            signer.sign(&call.method, &url, &mut headers, &body).await?;
        }
        let server = url.origin().ascii_serialization();
        let transport = self.transport.clone().with_reply_limit(call.reply_bytes);
        let failure = match transport.send(call.method, url, headers, body).await {
            Ok(reply) if matches!(reply.status.as_u16(), 502..=504) => {
                super::explain_reply(&server, &reply)
            }
            // A delay that the cluster has asked for is not to be dodged.
            Err(error) if error.kind != Kind::Throttled => error,
            outcome => return outcome,
        };
        // Requests that fail together move on by one host.
        let _ = (self.current).compare_exchange(
            number,
            (number + 1) % self.hosts.len(),
            Relaxed,
            Relaxed,
        );
        Err(failure)
    }
}
