//! The agent's view of a cluster: the [`Feed`](pincer_agent::Feed) of `--kube` and `--sync-url`.
//!
//! Tasks keep tables in step with the API server (`watch`) and with an operator elsewhere
//! (`synced`). The tables hold every sink as text, and this node's pods. `demand` reads the sinks
//! of the namespaces that are on the node and picks the rules that select something there, which
//! `feed` declares. `supplies` gets modules, Secrets and shared destinations when a rule is built, and `events` tells
//! tenants what goes wrong.

mod addresses;
mod api;
mod demand;
mod events;
mod feed;
mod health;
mod listed;
mod modules;
mod pods;
mod saved;
mod secrets;
mod sinks;
mod supplies;
mod synced;
#[cfg(test)]
mod tests;
mod watch;

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use pincer_agent::{FileFeed, Settings};
use pincer_export::Connector;
use pincer_spec::Policy;
use tokio::task::JoinSet;

use self::api::Api;
use self::demand::Demand;
pub use self::events::Reporter;
pub use self::feed::ClusterFeed;
use self::health::{ListHealth, Metrics};
use self::modules::ModuleTable;
use self::pods::{NodePods, PodTable};
use self::saved::Saved;
use self::sinks::{Origin, SinkTable};
use self::supplies::{Changes, Depot};
use self::watch::Query;
use crate::client::ConnectError;
use crate::fetch::Cache;
use crate::sync::SyncClient;

/// How long a start waits for servers that neither answer nor fail, before it goes by what it saved.
const FIRST_ANSWERS: Duration = Duration::from_secs(5);

pub struct Options {
    pub kube: Option<KubeOptions>,
    pub sync: Option<SyncOptions>,
    pub admin_namespaces: BTreeSet<String>,
    /// The memory that one namespace's sinks may take.
    pub tenant_sink_bytes: usize,
    pub module_cache_bytes: u64,
}

pub struct KubeOptions {
    pub kubeconfig: Option<PathBuf>,
    /// After this long without a byte, a request is given up and made again.
    pub timeout: Duration,
}

pub struct SyncOptions {
    pub client: SyncClient,
    pub interval: Duration,
}

#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error(transparent)]
    Connect(#[from] ConnectError),
    #[error("cannot set up the metrics: {0}")]
    Metrics(#[from] prometheus::Error),
    #[error("the {0} could not be listed within --grace, and --once needs them; the log says why")]
    Unlisted(&'static str),
}

/// Who is a tenant, and what one may have.
struct Tenancy {
    admin_namespaces: BTreeSet<String>,
    policy: Policy,
    sink_bytes: usize,
}

impl Tenancy {
    fn policy(&self, namespace: &str) -> Policy {
        Policy {
            is_admin: self.admin_namespaces.contains(namespace),
            ..self.policy.clone()
        }
    }
}

/// Begins to follow the cluster, and closes the node's and the API server's addresses in
/// `settings`. `files` are the administrator's manifests, which join the cluster's.
///
/// Nothing is written to the state folder until the agent, which locks it, reads the feed.
pub async fn start(
    settings: &mut Settings,
    files: FileFeed,
    options: Options,
) -> Result<(ClusterFeed, Option<Reporter>), StartError> {
    let metrics = Metrics::new()?;
    let tenancy = Arc::new(Tenancy {
        admin_namespaces: options.admin_namespaces,
        policy: settings.policy.clone(),
        sink_bytes: options.tenant_sink_bytes,
    });
    let (state, changes) = (settings.state_dir.clone(), Changes::default());
    let (mut tasks, mut lists, mut demands) = (JoinSet::new(), Vec::new(), Vec::new());
    let mut add_origin = |origin: Origin, health: &Arc<ListHealth>| {
        let table = Saved::<SinkTable>::load(&state, origin.state_file());
        let shared = table.shared();
        let known = metrics.known_sinks(origin);
        demands.push(Demand::new(origin, table, health.clone(), known, settings));
        shared
    };

    let (mut api, mut pods, mut modules) = (None, None, None);
    if let Some(kube) = options.kube {
        let server = Arc::new(Api::connect(&kube, &metrics).await?);
        let [sink_health, module_health, pod_health] =
            ["lobstersinks", "lobstermodules", "pods"].map(|name| metrics.kube_health(name));

        let (table, rights) = (add_origin(Origin::Kube, &sink_health), tenancy.clone());
        let follow = watch::follow(
            server.clone(),
            Query::sinks(),
            Some(sink_health.clone()),
            move |change| table.lock().follow(change, &rights),
        );
        tasks.spawn(follow);

        let saved = Saved::<ModuleTable>::load(&state, "cluster-modules");
        let (table, news) = (modules.insert(saved).shared(), changes.clone());
        let health = Some(module_health.clone());
        tasks.spawn(watch::follow(
            server.clone(),
            Query::modules(),
            health,
            move |change| table.lock().follow(change, &news),
        ));

        let table = (pods.insert(Saved::<PodTable>::load(&state, "cluster-pods"))).shared();
        let (query, health) = (Query::pods(&settings.node), Some(pod_health.clone()));
        tasks.spawn(watch::follow(
            server.clone(),
            query,
            health,
            move |change| table.lock().follow(change),
        ));

        lists.extend([sink_health, module_health, pod_health]);
        api = Some(server);
    }
    let operator = options.sync.map(|sync| {
        let (health, client) = (metrics.sync_health(), Arc::new(sync.client));
        tasks.spawn(synced::follow(synced::Poller {
            client: client.clone(),
            interval: sync.interval,
            table: add_origin(Origin::Sync, &health),
            tenancy: tenancy.clone(),
            health: health.clone(),
            requests: metrics.sync_requests.clone(),
        }));
        lists.push(health);
        client
    });

    let (closed, waited) = tokio::join!(
        addresses::of_api_server(api.as_deref(), &state),
        wait_for_first_lists(&lists, settings)
    );
    waited?;
    let policy = &mut settings.addresses;
    policy.node_addresses.extend(addresses::of_interfaces());
    policy.api_server.extend(&closed.shared().lock().addresses);

    let depot = Arc::new(Depot {
        runtime: tokio::runtime::Handle::current(),
        connector: Connector::new(settings.addresses.clone()),
        cache: Cache::new(state.join("modules"), options.module_cache_bytes),
        modules: modules.as_ref().map(Saved::shared).unwrap_or_default(),
        secrets: Mutex::default(),
        api: api.clone(),
        operator,
        tenancy,
        changes,
        namespaces: Mutex::default(),
        destinations: Mutex::default(),
    });
    let feed = ClusterFeed::new(feed::Parts {
        files,
        demands,
        pods: NodePods::new(pods, settings),
        modules,
        addresses: closed,
        depot: depot.clone(),
        is_once: settings.once,
        lists,
        registry: metrics.registry,
        _tasks: tasks,
    });
    let reporter =
        api.map(|api| Reporter::new(api, depot, settings.node.clone(), feed.directory()));
    Ok((feed, reporter))
}

/// An agent that follows can begin with what it saved, and one that runs once cannot.
async fn wait_for_first_lists(
    lists: &[Arc<ListHealth>],
    settings: &Settings,
) -> Result<(), StartError> {
    let is_awaited =
        |health: &&Arc<ListHealth>| !health.is_listed() && (settings.once || !health.has_failed());
    let patience = if settings.once {
        settings.grace
    } else {
        FIRST_ANSWERS
    };
    let began = tokio::time::Instant::now();
    while let Some(health) = lists.iter().find(is_awaited) {
        if began.elapsed() > patience {
            return if settings.once {
                Err(StartError::Unlisted(health.name))
            } else {
                Ok(())
            };
        }
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    Ok(())
}
