//! The one way out over HTTP. Every destination gets the address policy, the timeouts and the cap
//! on replies from here.

mod delays;
mod dns;
mod watch;
pub mod web;

use std::fmt;
use std::future::poll_fn;
use std::net::{IpAddr, SocketAddr};
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use aws_smithy_runtime_api::box_error::BoxError;
use bytes::Bytes;
use http::{HeaderMap, Method, StatusCode};
use http_body::Body;
use reqwest::dns::{Addrs, Name, Resolve, Resolving};
use tokio::sync::OnceCell;
use tokio::time::{timeout, timeout_at};
use url::{Host, Url};

pub use self::delays::retry_after;
pub(crate) use self::delays::{Delays, Scope, TENANT_HEADER};
use self::dns::Resolver;
use self::watch::Watch;
use crate::error::{Kind, causes, quote};
use crate::registry::Registry;
use crate::tls::Tls;
use crate::{AddressPolicy, DeliveryError};

/// The most of a reply's body that is read, unless a destination needs more.
const REPLY_LIMIT: usize = 64 << 10;
/// Below the usual 5 s after which servers close an idle connection, perhaps under a request.
const KEEP_IDLE: Duration = Duration::from_secs(4);

/// There is none for a whole request: a large object may take as long as it keeps moving.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Timeouts {
    /// For the name look-up, TCP and TLS together. Also for reading a reply's body.
    pub connect: Duration,
    /// For the server to take more of the request or, once it has it all, to start its reply.
    pub stall: Duration,
}

impl Default for Timeouts {
    fn default() -> Self {
        Self {
            connect: Duration::from_secs(10),
            stall: Duration::from_secs(60),
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Route {
    /// Under the address policy, and so never through a proxy, which would hide the address.
    Tenant,
    /// Through the proxy that the environment names, if any.
    Admin,
    AdminLoopback,
}

/// The connection pools that a tenant's rules share, each made at its first use.
pub(crate) struct Clients {
    policy: Arc<AddressPolicy>,
    timeouts: Timeouts,
    resolver: Arc<Resolver>,
    certificates: Tls,
    /// For gRPC. Otherwise rules would share one connection, and could stall each other.
    is_http2: bool,
    tls: OnceCell<Arc<rustls::ClientConfig>>,
    /// By route, then without and with TLS. Plain HTTP must work where there are no TLS roots.
    pools: [[OnceCell<reqwest::Client>; 2]; 3],
}

impl Clients {
    pub fn new(policy: AddressPolicy, timeouts: Timeouts) -> Self {
        Self {
            policy: Arc::new(policy),
            timeouts,
            resolver: Arc::default(),
            certificates: Tls::default(),
            is_http2: false,
            tls: OnceCell::new(),
            pools: Default::default(),
        }
    }

    pub fn for_tenant(&self, registry: &Registry) -> Arc<Self> {
        registry.get((), || self.sibling(Tls::default(), false, registry))
    }

    fn sibling(&self, certificates: Tls, is_http2: bool, registry: &Registry) -> Self {
        Self {
            policy: self.policy.clone(),
            timeouts: self.timeouts,
            resolver: registry.get((), Resolver::default),
            certificates,
            is_http2,
            tls: OnceCell::new(),
            pools: Default::default(),
        }
    }

    async fn tls(&self) -> Result<&Arc<rustls::ClientConfig>, BoxError> {
        let build = || async {
            let certificates = self.certificates.clone();
            // Loading the roots reads files.
            let mut config =
                tokio::task::spawn_blocking(move || certificates.client_config()).await??;
            config
                .alpn_protocols
                .extend(self.is_http2.then(|| b"h2".to_vec()));
            Ok(Arc::new(config))
        };
        self.tls.get_or_try_init(build).await
    }

    async fn get(&self, route: Route, is_tls: bool) -> Result<&reqwest::Client, DeliveryError> {
        let build = || async {
            let mut builder = reqwest::Client::builder()
                .user_agent(concat!("pincer/", env!("CARGO_PKG_VERSION")))
                .redirect(reqwest::redirect::Policy::none())
                .retry(reqwest::retry::never())
                .connect_timeout(self.timeouts.connect)
                .pool_idle_timeout(KEEP_IDLE)
                .pool_max_idle_per_host(8);
            builder = match self.is_http2 {
                // Without pings, a connection that has died unseen would take every later request.
                true => (builder.http2_prior_knowledge())
                    .http2_keep_alive_interval(self.timeouts.stall / 2),
                false => builder.http1_only(),
            };
            // An abandoned connection stays open until its queue is sent, unless the kernel ends it.
            #[cfg(target_os = "linux")]
            {
                builder = builder.tcp_user_timeout(self.timeouts.stall + Duration::from_secs(1));
            }
            if route != Route::Admin {
                builder = builder.no_proxy();
            }
            builder = builder.dns_resolver(PolicyResolver {
                resolver: self.resolver.clone(),
                policy: (route == Route::Tenant).then(|| self.policy.clone()),
            });
            builder = if is_tls {
                builder.tls_backend_preconfigured(rustls::ClientConfig::clone(self.tls().await?))
            } else {
                builder.tls_certs_only([])
            };
            Ok::<_, BoxError>(builder.build()?)
        };
        self.pools[route as usize][usize::from(is_tls)]
            .get_or_try_init(build)
            .await
            .map_err(|error| {
                let cause = format!("cannot set up the HTTP client ({})", root_cause(&*error));
                DeliveryError::new(
                    Kind::Connect,
                    cause,
                    "install CA certificates, or name a bundle in SSL_CERT_FILE",
                )
            })
    }
}

/// Sends requests on behalf of one rule, or of a tenant's rules with equal settings.
#[derive(Clone)]
pub(crate) struct Transport {
    clients: Arc<Clients>,
    default_clients: Arc<Clients>,
    pub is_admin: bool,
    reply_limit: usize,
    /// A server that refuses a large request unread resets the connection, which can destroy its
    /// answer. So from a broken upload to the next good one, each starts slowly, to hear it.
    was_cut_off: Arc<AtomicBool>,
    pub delays: Arc<Delays>,
}

impl fmt::Debug for Transport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Transport")
            .field("is_admin", &self.is_admin)
            .finish_non_exhaustive()
    }
}

pub(crate) struct Reply {
    pub status: StatusCode,
    /// With its trailers.
    pub headers: HeaderMap,
    /// As much as came in time, up to the limit on replies.
    pub body: Vec<u8>,
}

impl Transport {
    pub fn new(clients: Arc<Clients>, is_admin: bool) -> Self {
        Self {
            default_clients: clients.clone(),
            clients,
            is_admin,
            reply_limit: REPLY_LIMIT,
            was_cut_off: Arc::default(),
            delays: Arc::default(),
        }
    }

    pub fn with_reply_limit(self, reply_limit: usize) -> Self {
        Self {
            reply_limit,
            ..self
        }
    }

    pub fn with_tls(
        self,
        settings: &pincer_spec::Tls,
        registry: &Registry,
    ) -> Result<Self, DeliveryError> {
        self.with_connections(settings, false, registry)
    }

    /// For a token service, which the rule's certificates are not meant for.
    pub fn with_default_tls(&self) -> Self {
        Self::new(self.default_clients.clone(), self.is_admin)
    }

    /// Only rules with equal settings share connections.
    pub fn with_connections(
        self,
        settings: &pincer_spec::Tls,
        is_http2: bool,
        registry: &Registry,
    ) -> Result<Self, DeliveryError> {
        if *settings == pincer_spec::Tls::default() && !is_http2 {
            return Ok(self);
        }
        let clients = registry.try_get((settings, is_http2), || {
            Tls::new(settings).map(|tls| self.clients.sibling(tls, is_http2, registry))
        })?;
        Ok(Self { clients, ..self })
    }

    /// For a connection that is not made here.
    pub async fn tls(&self) -> Result<Arc<rustls::ClientConfig>, BoxError> {
        self.clients.tls().await.cloned()
    }

    pub fn timeouts(&self) -> Timeouts {
        self.clients.timeouts
    }

    /// For a connection that is not made here.
    pub fn permit(&self, address: IpAddr) -> Result<(), DeliveryError> {
        if self.is_admin {
            return Ok(());
        }
        check_address(&self.clients.policy, address)
    }

    /// The addresses of `host:port` that the rule may connect to.
    pub async fn resolve(&self, name: &str) -> Result<Vec<SocketAddr>, DeliveryError> {
        let found = timeout(self.timeouts().connect, self.clients.resolver.resolve(name)).await;
        let found = found
            .unwrap_or_else(|late| Err(late.into()))
            .map_err(|error| {
                let cause = format!("cannot look up {name} ({})", root_cause(&error));
                DeliveryError::new(Kind::Connect, cause, "check the name")
            })?;
        keep_allowed(found, |address| self.permit(address))
    }

    /// Sends one request, whose body knows its length, and follows no redirect.
    pub async fn send<B>(
        &self,
        method: Method,
        url: Url,
        headers: HeaderMap,
        body: B,
    ) -> Result<Reply, DeliveryError>
    where
        B: Body<Data = Bytes, Error: Into<BoxError>> + Unpin + Send + Sync + 'static,
    {
        let (server, scope) = (
            url.origin().ascii_serialization(),
            Scope::of(&url, &headers),
        );
        self.delays.check(&scope)?;
        let client = self
            .clients
            .get(self.route(&url)?, url.scheme() == "https")
            .await?;
        let Timeouts { connect, stall } = self.clients.timeouts;

        let (watch, body) = Watch::new(body, self.was_cut_off.load(Ordering::Relaxed));
        let has_body = body.is_some();
        let mut request = reqwest::Request::new(method, url);
        *request.headers_mut() = headers;
        *request.body_mut() = body;

        let mut response = pin!(client.execute(request));
        let failure = loop {
            let moved_at = watch.moved_at();
            match timeout_at(moved_at + stall, &mut response).await {
                Ok(Ok(response)) => {
                    if has_body && response.status().is_success() {
                        self.was_cut_off.store(false, Ordering::Relaxed);
                    }
                    self.delays.note(scope, &response);
                    return Ok(read_reply(response, connect, self.reply_limit).await);
                }
                Ok(Err(error)) => break explain(&server, &error.without_url()),
                Err(_) if watch.moved_at() != moved_at => {}
                Err(_) => {
                    let cause = format!("{server} took no data and gave no answer for {stall:?}");
                    break DeliveryError::new(
                        Kind::Timeout,
                        cause,
                        "check the server and the network to it",
                    );
                }
            }
        };

        if has_body && failure.kind == Kind::Interrupted {
            self.was_cut_off.store(true, Ordering::Relaxed);
        }
        let was_all_sent = watch
            .stop()
            .map_err(|error| DeliveryError::unreadable_segment(&error))?;
        let was_connected = matches!(failure.kind, Kind::Timeout | Kind::Interrupted);
        Err(failure.arrived_if(was_connected && was_all_sent))
    }

    /// Also checks a literal address, which never reaches the resolver.
    fn route(&self, url: &Url) -> Result<Route, DeliveryError> {
        let literal = match url.host() {
            Some(Host::Ipv4(address)) => Some(IpAddr::from(address)),
            Some(Host::Ipv6(address)) => Some(IpAddr::from(address)),
            _ => None,
        };
        if self.is_admin {
            let is_loopback = literal.map_or(url.host_str() == Some("localhost"), |address| {
                address.is_loopback()
            });
            return Ok(if is_loopback {
                Route::AdminLoopback
            } else {
                Route::Admin
            });
        }
        if let Some(address) = literal {
            check_address(&self.clients.policy, address)?;
        }
        Ok(Route::Tenant)
    }
}

/// Parses a destination, which is plain HTTP if it has no scheme. The error never repeats it.
pub(crate) fn parse_destination(text: &str) -> Result<Url, DeliveryError> {
    let refuse = |cause| {
        DeliveryError::new(
            Kind::Config,
            cause,
            "write it as http://HOST:PORT or https://HOST",
        )
    };
    let url = if text.contains("://") {
        Url::parse(text)
    } else {
        Url::parse(&format!("http://{text}"))
    };
    match url {
        Ok(url) if matches!(url.scheme(), "http" | "https") => Ok(url),
        Ok(_) => Err(refuse("`destination` is not an HTTP address".to_owned())),
        Err(error) => Err(refuse(format!("`destination` is not a URL ({error})"))),
    }
}

/// A URL without the parts that may hold credentials, and without a final slash.
pub(crate) fn public_part(url: &Url) -> String {
    url.origin().ascii_serialization() + url.path().trim_end_matches('/')
}

fn check_address(policy: &AddressPolicy, address: IpAddr) -> Result<(), DeliveryError> {
    policy.check(address).map_err(|why| {
        let cause =
            format!("the destination leads to {address}, which is {why} and closed to tenants");
        DeliveryError::new(
            Kind::ForbiddenAddress,
            cause,
            "use another address, or ask the administrator to allow it",
        )
    })
}

/// Fails only if there were addresses, and none is allowed.
fn keep_allowed(
    addresses: Vec<SocketAddr>,
    check: impl Fn(IpAddr) -> Result<(), DeliveryError>,
) -> Result<Vec<SocketAddr>, DeliveryError> {
    let mut allowed = Vec::new();
    let mut refusal = None;
    for address in addresses {
        match check(address.ip()) {
            Ok(()) => allowed.push(address),
            Err(error) => refusal = Some(error),
        }
    }
    match refusal {
        Some(refusal) if allowed.is_empty() => Err(refusal),
        _ => Ok(allowed),
    }
}

/// Gives the connector only addresses that the policy allows. The addresses checked are thus the
/// ones connected to, whatever the name resolves to at another time.
struct PolicyResolver {
    resolver: Arc<Resolver>,
    /// `None` for administrators.
    policy: Option<Arc<AddressPolicy>>,
}

impl Resolve for PolicyResolver {
    fn resolve(&self, name: Name) -> Resolving {
        let (resolver, policy) = (self.resolver.clone(), self.policy.clone());
        Box::pin(async move {
            let mut found = resolver.resolve(&format!("{}:0", name.as_str())).await?;
            if let Some(policy) = policy {
                found = keep_allowed(found, |address| check_address(&policy, address))?;
            }
            Ok(Box::new(found.into_iter()) as Addrs)
        })
    }
}

fn explain(server: &str, error: &reqwest::Error) -> DeliveryError {
    if let Some(refusal) = causes(error).find_map(|cause| cause.downcast_ref::<DeliveryError>()) {
        return refusal.clone();
    }
    let cause = root_cause(error);
    if error.is_connect() {
        let mend = "check `destination`, that the server is up, and its certificate if it has one";
        DeliveryError::new(
            Kind::Connect,
            format!("cannot connect to {server} ({cause})"),
            mend,
        )
    } else {
        let mend = "check the server's log, and whether it expects http or https";
        DeliveryError::new(
            Kind::Interrupted,
            format!("the connection to {server} broke ({cause})"),
            mend,
        )
    }
}

/// Quoted, because TLS errors repeat the names in the server's certificate.
pub(crate) fn root_cause(error: &(dyn std::error::Error + 'static)) -> String {
    quote(&causes(error).last().unwrap_or(error).to_string(), &[])
}

/// The status is the answer. The body only explains it, so failing to read that is no error.
async fn read_reply(response: reqwest::Response, limit: Duration, most_bytes: usize) -> Reply {
    let (head, mut frames) = http::Response::from(response).into_parts();
    let (mut headers, mut body) = (head.headers, Vec::new());
    let read = async {
        while body.len() < most_bytes
            && let Some(Ok(frame)) =
                poll_fn(|context| Pin::new(&mut frames).poll_frame(context)).await
        {
            match frame.into_data() {
                Ok(chunk) => {
                    body.extend_from_slice(&chunk[..chunk.len().min(most_bytes - body.len())])
                }
                Err(frame) => headers.extend(frame.into_trailers().unwrap_or_default()),
            }
        }
    };
    let _ = timeout(limit, read).await;
    Reply {
        status: head.status,
        headers,
        body,
    }
}
