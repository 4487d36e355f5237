//! `pincer operator`: validates a cluster's sinks, modules and destinations, and serves their API.
//!
//! - `watch` fills the `mirror`, which knows what is due. `reconcile` has the `validator` check that,
//!   on the `scheduler`'s threads, and writes the `validation` as a status.
//! - `api` is the routes, served by `server` with `tls`.
//! - `/sync` answers with a `catalog`: of this cluster's sinks, or of another's through the `relay`.
//!
//! Replicas share nothing but the API server, and need no leader.

mod addresses;
mod api;
mod catalog;
mod files;
mod metrics;
mod mirror;
pub(crate) mod objects;
mod reconcile;
mod relay;
mod scheduler;
mod server;
mod tls;
mod validation;
mod validator;
mod watch;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use pincer_export::{AddressPolicy, Archives, Connector};
use pincer_sandbox::Sandbox;
use pincer_spec::Policy;
use tokio::net::TcpListener;
use tokio::runtime::Handle;
use tokio::sync::{Notify, Semaphore};
use tokio::task::JoinSet;

use self::api::Gate;
use self::catalog::OwnCatalog;
use self::metrics::Metrics;
use self::mirror::Mirror;
use self::objects::{Kind, Objects};
use self::relay::Relay;
use self::scheduler::Scheduler;
use self::server::Server;
use self::tls::Certificate;
pub use self::tls::TlsError;
use self::validator::Validator;
use crate::client::{self, ConnectError};
use crate::sync::SyncClient;

pub struct Settings {
    pub kubeconfig: Option<PathBuf>,
    pub listen: SocketAddr,
    pub metrics_listen: SocketAddr,
    /// False lets every caller do everything.
    pub checks_callers: bool,
    pub tls: Tls,
    pub request_timeout: Duration,
    /// For a self-signed certificate and what is relayed.
    pub state_dir: PathBuf,
    /// Its `is_admin` is replaced for each object.
    pub policy: Policy,
    pub admin_namespaces: Vec<String>,
    pub addresses: AddressPolicy,
    /// The operator whose sinks `/sync` serves in place of this cluster's.
    pub upstream: Option<SyncClient>,
    pub sync_interval: Duration,
}

pub enum Tls {
    Off,
    Files {
        chain: PathBuf,
        key: PathBuf,
    },
    /// For these names, beside loopback's.
    SelfSigned(Vec<String>),
}

#[derive(Debug, thiserror::Error)]
pub enum OperatorError {
    #[error(transparent)]
    Connect(#[from] ConnectError),
    #[error(transparent)]
    Tls(#[from] TlsError),
    #[error("cannot listen on {0}: {1}; choose another address with {2}")]
    Listen(SocketAddr, std::io::Error, &'static str),
    #[error("cannot set up the metrics: {0}")]
    Metrics(#[from] prometheus::Error),
    #[error("one of the operator's tasks has ended; it must be started again")]
    TaskEnded,
}

struct Shared {
    objects: Objects,
    validator: Arc<Validator>,
    /// Replaced when the API server's addresses change.
    archives: Mutex<Archives>,
    mirror: Mutex<Mirror>,
    /// Something in the mirror may have fallen due.
    work: Notify,
    /// Bounds the requests to the API server that a burst of objects or agents causes.
    request_permits: Semaphore,
    gate: Gate,
    request_timeout: Duration,
    catalog: OwnCatalog,
    relay: Option<Arc<Relay>>,
    metrics: Metrics,
}

impl Shared {
    fn definition_drops_fields(&self) -> bool {
        self.metrics.crd_drops_fields.get() == 1
    }
}

/// Serves until `stop`. An API server that is down is waited for.
pub async fn run(
    settings: Settings,
    sandbox: Sandbox,
    stop: impl Future<Output = ()>,
) -> Result<(), OperatorError> {
    let config = client::config(settings.kubeconfig.as_deref()).await?;
    let api_server = config.cluster_url.clone();
    let objects = Objects(client::from_config(config)?);
    let certificate = match &settings.tls {
        Tls::Off => None,
        Tls::Files { chain, key } => Some(Certificate::from_files(chain, key)?),
        Tls::SelfSigned(names) => Some(Certificate::self_signed(&settings.state_dir, names)?),
    };
    let tls = certificate
        .as_ref()
        .map(Certificate::acceptor)
        .transpose()?;
    let (listener, address) = bind(settings.listen, "--listen").await?;
    let (probes, probe_address) = bind(settings.metrics_listen, "--metrics-listen").await?;

    let addresses = addresses::with_api_server(settings.addresses, &objects, &api_server).await;
    let relay = settings.upstream.map(|upstream| {
        let (folder, max_bytes) = (&settings.state_dir, sandbox.limits().module_bytes);
        Arc::new(Relay::new(
            upstream,
            folder,
            settings.sync_interval,
            max_bytes,
        ))
    });
    let shared = Arc::new(Shared {
        validator: Arc::new(Validator {
            sandbox,
            objects: objects.clone(),
            connector: Mutex::new(Connector::new(addresses.clone())),
            policy: settings.policy,
            admin_namespaces: settings.admin_namespaces,
            scheduler: Scheduler::new(),
        }),
        objects,
        archives: Mutex::new(Archives::new(addresses.clone(), Handle::current())),
        mirror: Mutex::default(),
        work: Notify::new(),
        request_permits: Semaphore::new(16),
        gate: Gate::new(settings.checks_callers),
        request_timeout: settings.request_timeout,
        catalog: OwnCatalog::default(),
        relay,
        metrics: Metrics::new()?,
    });

    let mut tasks = JoinSet::new();
    for kind in Kind::ALL {
        tasks.spawn(watch::follow_objects(Arc::clone(&shared), kind));
    }
    tasks.spawn(watch::follow_definition(Arc::clone(&shared)));
    tasks.spawn(addresses::follow(
        Arc::clone(&shared),
        addresses,
        api_server,
    ));
    tasks.spawn(reconcile::run(Arc::clone(&shared)));
    if let Some(certificate) = certificate {
        tasks.spawn(certificate.follow_files());
    }
    if let Some(relay) = &shared.relay {
        let last_success = shared.metrics.relay_success.with_label_values::<&str>(&[]);
        tasks.spawn(Arc::clone(relay).follow_sinks(last_success));
        tasks.spawn(Arc::clone(relay).follow_modules());
    }

    if !settings.checks_callers {
        tracing::warn!("with --auth none, whoever can connect can read and change every sink");
    }
    let scheme = if tls.is_some() { "https" } else { "http" };
    tracing::info!("API at {scheme}://{address}/, metrics at http://{probe_address}/metrics");
    let (stopping, stopped) = tokio::sync::watch::channel(());
    let server = |routes, tls| Server {
        routes,
        tls,
        request_timeout: shared.request_timeout,
        stop: stopped.clone(),
    };
    let end = async {
        let outcome = tokio::select! {
            () = stop => Ok(()),
            _ = tasks.join_next() => Err(OperatorError::TaskEnded),
        };
        stopping.send_replace(());
        outcome
    };
    let (outcome, (), ()) = tokio::join!(
        end,
        server(api::router(Arc::clone(&shared)), tls).run(listener),
        server(metrics::routes(Arc::clone(&shared)), None).run(probes),
    );
    outcome
}

async fn bind(
    address: SocketAddr,
    flag: &'static str,
) -> Result<(TcpListener, SocketAddr), OperatorError> {
    let failed = |error| OperatorError::Listen(address, error, flag);
    let listener = TcpListener::bind(address).await.map_err(failed)?;
    let bound = listener.local_addr().map_err(failed)?;
    Ok((listener, bound))
}
