//! From a rule's destination to something that can be written to.

use std::sync::Arc;

use pincer_spec::{Destination, HttpApi, Store};

use crate::aws::Ambient;
use crate::basic::BasicBucket;
use crate::error::Kind;
use crate::local::LocalBucket;
use crate::registry::Registry;
use crate::s3::S3Bucket;
use crate::transport::{Clients, Delays, Timeouts, Transport, parse_destination, public_part};
use crate::{
    AddressPolicy, Bucket, DeliveryError, Stream, cloud_logging, cloud_watch, elasticsearch, kafka,
    post, syslog,
};

/// Makes buckets and streams. They share its connection pools, and so do its clones.
#[derive(Clone)]
pub struct Connector {
    pub(crate) clients: Arc<Clients>,
    pub(crate) registry: Registry,
    ambient: Ambient,
    /// Kept here, since a web client lasts for one download.
    pub(crate) web_delays: Arc<Delays>,
}

impl Connector {
    /// `policy` binds every sink that is not an administrator's.
    pub fn new(policy: AddressPolicy) -> Self {
        Self::with_timeouts(policy, Timeouts::default())
    }

    pub(crate) fn with_timeouts(policy: AddressPolicy, timeouts: Timeouts) -> Self {
        Self {
            clients: Arc::new(Clients::new(policy, timeouts)),
            registry: Registry::default(),
            ambient: Ambient::default(),
            web_delays: Arc::default(),
        }
    }

    /// A connector whose connections and name look-ups are the tenant's own, so that its hanging
    /// ones delay nobody else.
    #[must_use]
    pub fn for_tenant(&self, tenant: &str) -> Self {
        let registry = self.registry.for_tenant(tenant);
        Self {
            clients: self.clients.for_tenant(&registry),
            registry,
            ambient: self.ambient.clone(),
            web_delays: self.web_delays.clone(),
        }
    }

    /// Does no I/O and needs no runtime. It fails for a store that cannot work until the rule changes.
    pub fn bucket(&self, store: &Store, is_admin: bool) -> Result<Arc<dyn Bucket>, DeliveryError> {
        require_resolved(store.secret_ref())?;
        let transport = Transport::new(self.clients.clone(), is_admin);
        Ok(match store {
            Store::S3(store) => Arc::new(S3Bucket::new(
                store,
                transport,
                &self.registry,
                &self.ambient,
            )?),
            Store::Basic { endpoint, tls, .. } => {
                let transport = transport.with_tls(tls, &self.registry)?;
                Arc::new(BasicBucket::new(endpoint.expose(), transport)?)
            }
            Store::Local { root } if is_admin => Arc::new(LocalBucket { root: root.clone() }),
            Store::Local { .. } => {
                let cause =
                    "`localDirectory` writes to the node, which only administrators' sinks may do";
                return Err(DeliveryError::new(
                    Kind::Config,
                    cause,
                    "use `s3Bucket` or `basicBucket`",
                ));
            }
        })
    }

    /// As [`bucket`](Self::bucket), for a destination that takes lines. A tenant's rules with equal
    /// connection settings share a client.
    pub fn stream(
        &self,
        destination: &Destination,
        tenant: &str,
        is_admin: bool,
    ) -> Result<Arc<dyn Stream>, DeliveryError> {
        require_resolved(destination.secret_ref())?;
        let Self {
            clients,
            registry,
            ambient,
            ..
        } = &self.for_tenant(tenant);
        let transport = Transport::new(clients.clone(), is_admin);
        match destination {
            Destination::Elasticsearch(cluster) => {
                elasticsearch::connect(cluster, transport, registry, ambient)
            }
            Destination::CloudWatch(service) => {
                cloud_watch::connect(service, transport, registry, ambient)
            }
            Destination::CloudLogging(service) => {
                cloud_logging::connect(service, transport, registry)
            }
            Destination::Kafka(kafka) => kafka::connect(kafka, transport, registry, ambient),
            Destination::Syslog(syslog) => syslog::connect(syslog, transport, registry),
            Destination::Http(config) => post::connect(config, transport, registry),
            Destination::Shared(reference) => Err(DeliveryError::new(
                Kind::Config,
                format!("the rule cannot use LobsterDestination {reference}"),
                "see the sink's status or the agent's log for why",
            )),
            Destination::Bucket { .. } => Err(DeliveryError::new(
                Kind::Config,
                format!("`{}` does not take single lines", destination.key()),
                "use another destination",
            )),
        }
    }
}

fn require_resolved(secret_ref: Option<&str>) -> Result<(), DeliveryError> {
    secret_ref.map_or(Ok(()), |name| {
        Err(DeliveryError::new(
            Kind::Config,
            format!("`secretRef` names the Secret `{name}`, which the agent has not been able to use"),
            "with --kube, see the agent's log for why; without it, write the Secret's fields in the rule",
        ))
    })
}

/// The `sink_type` label of Lobster's metrics.
pub fn sink_type(destination: &Destination) -> &'static str {
    match destination {
        Destination::Bucket {
            store: Store::S3(_),
            ..
        } => "S3",
        Destination::Bucket {
            store: Store::Basic { .. },
            ..
        } => "BasicBucket",
        Destination::Bucket {
            store: Store::Local { .. },
            ..
        } => "LocalDirectory",
        Destination::Kafka(_) => "Kafka",
        Destination::Syslog(_) => "Syslog",
        Destination::Elasticsearch(_) => "Elasticsearch",
        Destination::CloudWatch(_) => "CloudWatch",
        Destination::CloudLogging(_) => "CloudLogging",
        Destination::Http(config) => match config.api {
            HttpApi::Otlp { .. } => "OTLP",
            HttpApi::Loki { .. } => "Loki",
            HttpApi::Splunk { .. } => "Splunk",
            HttpApi::Records { .. } => "HTTP",
        },
        Destination::Shared(_) => "LobsterDestination",
    }
}

/// Where a store points, without credentials. It changes when an edit moves the objects, and not
/// when one only changes keys, tags or a URL's query.
pub fn address(store: &Store) -> String {
    let url = |text| {
        parse_destination(text).map_or_else(|_| "(not a URL)".to_owned(), |url| public_part(&url))
    };
    match store {
        Store::S3(store) => match &store.endpoint {
            Some(endpoint) => format!("{}/{}", url(endpoint), store.bucket),
            None => format!("s3://{}", store.bucket),
        },
        Store::Basic { endpoint, .. } => url(endpoint.expose()),
        Store::Local { root } => root.display().to_string(),
    }
}

/// Equal for destinations on the same server or servers. It holds no credentials.
pub fn server(destination: &Destination) -> String {
    let origin = |text: &str| {
        parse_destination(text).map_or_else(
            |_| "(not a URL)".to_owned(),
            |url| url.origin().ascii_serialization(),
        )
    };
    match destination {
        Destination::Bucket { store, .. } => match store {
            Store::S3(store) => match &store.endpoint {
                Some(endpoint) => origin(endpoint),
                None => format!("s3://{}", store.region.as_deref().unwrap_or_default()),
            },
            Store::Basic { endpoint, .. } => origin(endpoint.expose()),
            Store::Local { root } => root.display().to_string(),
        },
        Destination::Kafka(kafka) => format!("kafka://{}", kafka::brokers(kafka).join(",")),
        Destination::Syslog(syslog) => format!("syslog://{}", syslog.address.to_lowercase()),
        Destination::Elasticsearch(cluster) => origin(cluster.destination.expose()),
        Destination::CloudWatch(service) => match service.destination.expose() {
            "" => format!("cloudwatch://{}", service.region),
            url => origin(url),
        },
        Destination::CloudLogging(service) => origin(cloud_logging::endpoint(service)),
        Destination::Http(config) => origin(config.url.expose()),
        Destination::Shared(reference) => reference.to_string(),
    }
}
