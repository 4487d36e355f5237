//! Gets a rule's modules, its Secret and its shared destination while the rule is built, on its tenant's own thread.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::{Arc, Weak, mpsc};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use pincer_agent::{ModuleStore, Refusal, WatchedNamespaces, WatchedSecret};
use pincer_export::{Backoff, Connector};
use pincer_spec::{DestinationRef, SharedDestination};
use tokio::runtime::Handle;

use super::Tenancy;
use super::api::{Api, ApiError, is_name};
use super::listed::{Destinations, Listed, Namespaces, parse_destination, parse_namespace};
use super::modules::{Module, ModuleTable};
use super::secrets::{self, Secrets};
use super::sinks::Origin;
use super::watch::Query;
use crate::fetch::{Cache, Credentials, FetchError, Fetcher, ModuleSource, is_digest, unpack};
use crate::sync::SyncClient;

const FIRST_PAUSE: Duration = Duration::from_secs(4);
const LONGEST_PAUSE: Duration = Duration::from_secs(300);
const MAX_FAILURES: usize = 1024;

/// The namespaces in which a module, a Secret or a destination in use has changed, or whose labels have.
#[derive(Clone, Default)]
pub(super) struct Changes(Arc<Mutex<BTreeSet<String>>>);

impl Changes {
    pub fn note(&self, namespace: &str) {
        self.0.lock().insert(namespace.to_owned());
    }

    pub fn take(&self) -> BTreeSet<String> {
        std::mem::take(&mut self.0.lock())
    }
}

/// What all tenants' supplies come from.
pub(super) struct Depot {
    pub runtime: Handle,
    pub connector: Connector,
    pub cache: Cache,
    pub modules: Arc<Mutex<ModuleTable>>,
    pub secrets: Mutex<Secrets>,
    pub api: Option<Arc<Api>>,
    pub operator: Option<Arc<SyncClient>>,
    pub tenancy: Arc<Tenancy>,
    pub changes: Changes,
    /// Watched for as long as anything holds it.
    pub namespaces: Mutex<Weak<Namespaces>>,
    /// By administrator's namespace.
    pub destinations: Mutex<BTreeMap<String, Arc<Destinations>>>,
}

/// What the operator has sent with a tenant's sinks.
#[derive(Clone, Default, PartialEq)]
pub(super) struct Synced {
    pub modules: Vec<ModuleSource>,
    pub destinations: BTreeMap<DestinationRef, SharedDestination>,
}

/// One tenant's. It is replaced when anything that it gives has changed.
pub(super) struct Supplies {
    depot: Arc<Depot>,
    origin: Origin,
    pub synced: Synced,
    /// By module. It spares the servers a request for each rule and each retry, from every node.
    failures: Mutex<HashMap<String, Failure>>,
}

struct Failure {
    error: FetchError,
    retry_at: Instant,
    backoff: Backoff,
}

impl Supplies {
    pub fn new(depot: Arc<Depot>, origin: Origin, synced: Synced) -> Arc<Self> {
        Arc::new(Self {
            depot,
            origin,
            synced,
            failures: Mutex::default(),
        })
    }

    pub fn renewed(&self) -> Arc<Self> {
        Self::new(self.depot.clone(), self.origin, self.synced.clone())
    }

    fn obtain(&self, namespace: &str, name: &str, max_bytes: usize) -> Result<Vec<u8>, FetchError> {
        let depot = &self.depot;
        let cached = |source: &ModuleSource| depot.cache.get(namespace, &source.sha256, max_bytes);
        let (source, inline) = if self.origin == Origin::Sync {
            let source = self
                .synced
                .modules
                .iter()
                .find(|source| source.name == name);
            let source = source.filter(|source| is_digest(&source.sha256));
            (source.ok_or_else(missing)?.clone(), None)
        } else {
            let known = depot.modules.lock().current(namespace, name);
            if let Some(component) = known.as_ref().and_then(cached) {
                return Ok(component);
            }
            let module = depot.module(namespace, name)?;
            (module.source, module.inline)
        };
        if let Some(component) = cached(&source) {
            return Ok(component);
        }
        let component = match inline {
            Some(gzip) => unpack(&gzip, &source.sha256, max_bytes)?,
            None if source.is_inline() => depot.relayed(namespace, &source.sha256, max_bytes)?,
            None => depot.download(namespace, &source, max_bytes)?,
        };
        depot.cache.put(namespace, &source.sha256, &component);
        Ok(component)
    }

    fn obtain_sparingly(
        &self,
        namespace: &str,
        name: &str,
        max_bytes: usize,
    ) -> Result<Vec<u8>, FetchError> {
        let mut backoff = match self.failures.lock().get(name) {
            Some(last) if !last.error.is_transient || Instant::now() < last.retry_at => {
                return Err(last.error.clone());
            }
            Some(last) => last.backoff.clone(),
            None => Backoff::new(FIRST_PAUSE, LONGEST_PAUSE),
        };
        let outcome = self.obtain(namespace, name, max_bytes);
        let mut failures = self.failures.lock();
        failures.remove(name);
        if let Err(error) = &outcome
            && failures.len() < MAX_FAILURES
        {
            let (error, retry_at) = (error.clone(), Instant::now() + backoff.next_delay());
            failures.insert(
                name.to_owned(),
                Failure {
                    error,
                    retry_at,
                    backoff,
                },
            );
        }
        outcome
    }
}

impl ModuleStore for Supplies {
    fn fetch(&self, namespace: &str, name: &str, max_bytes: usize) -> Result<Vec<u8>, Refusal> {
        let outcome = self.obtain_sparingly(namespace, name, max_bytes);
        outcome.map_err(|error| Refusal {
            cause: format!("LobsterModule `{name}` cannot be used: {}", error.cause),
            ..error.into()
        })
    }

    fn is_empty(&self) -> bool {
        self.origin == Origin::Sync && self.synced.modules.is_empty()
    }

    fn earlier(&self, namespace: &str, sha256: &str, max_bytes: usize) -> Option<Vec<u8>> {
        self.depot.cache.get(namespace, sha256, max_bytes)
    }

    fn secret(&self, namespace: &str, name: &str) -> Result<Arc<dyn WatchedSecret>, Refusal> {
        let depot = &self.depot;
        let (api, mut secrets) = (depot.api(name)?, depot.secrets.lock());
        Ok(secrets.watch(api, &depot.runtime, &depot.changes, namespace, name)?)
    }

    fn destination(
        &self,
        reference: &DestinationRef,
    ) -> Result<Option<SharedDestination>, Refusal> {
        let (depot, namespace) = (&self.depot, &reference.namespace);
        if !depot.tenancy.admin_namespaces.contains(namespace) {
            return Ok(None);
        }
        let Some(api) = depot.api.as_ref().filter(|_| self.origin == Origin::Kube) else {
            return Ok(self.synced.destinations.get(reference).cloned());
        };
        let follow = || {
            let (changes, owner) = (depot.changes.clone(), namespace.clone());
            let query = Query::destinations(namespace);
            Listed::follow(api, &depot.runtime, query, parse_destination, move |_| {
                changes.note(&owner)
            })
        };
        let listed = (depot
            .destinations
            .lock()
            .entry(namespace.clone())
            .or_insert_with(follow))
        .clone();
        Ok(listed.get(&reference.name)?.map(|(shared, _)| shared))
    }

    fn namespaces(&self) -> Result<Arc<dyn WatchedNamespaces>, Refusal> {
        Ok(self.depot.namespaces().ok_or_else(|| {
            Refusal::new(
                "the grant depends on the namespace's labels, which the agent cannot read without --kube",
                "run it with --kube as well, or name the namespace in `allowedNamespaces`",
            )
        })?)
    }
}

impl Depot {
    /// `None` without `--kube`.
    pub fn namespaces(&self) -> Option<Arc<Namespaces>> {
        let (api, mut watched) = (self.api.as_ref()?, self.namespaces.lock());
        Some(watched.upgrade().unwrap_or_else(|| {
            let changes = self.changes.clone();
            let note = move |name: &str| changes.note(name);
            let listed = Listed::follow(
                api,
                &self.runtime,
                Query::namespaces(),
                parse_namespace,
                note,
            );
            *watched = Arc::downgrade(&listed);
            listed
        }))
    }

    /// Of a destination that some rule here has named.
    pub fn destination_uid(&self, reference: &DestinationRef) -> Option<String> {
        let listed = self.destinations.lock().get(&reference.namespace)?.clone();
        listed.peek(&reference.name).map(|(_, uid)| uid)
    }

    /// For a request about the object with this name.
    fn api(&self, name: &str) -> Result<&Arc<Api>, FetchError> {
        if !is_name(name) {
            let mend = "give a name of letters, digits, `-` and `.`";
            return Err(FetchError::lasting("this is not an object's name", mend));
        }
        self.api.as_ref().ok_or_else(|| {
            FetchError::lasting(
                format!("the agent cannot read the Secret `{name}` without --kube"),
                "run it with --kube as well, and create the Secret in its cluster",
            )
        })
    }

    fn get(
        &self,
        (group, resource): (&str, &'static str),
        namespace: &str,
        name: &str,
    ) -> Result<Result<Vec<u8>, ApiError>, FetchError> {
        let api = self.api(name)?.clone();
        let path = format!("{group}/namespaces/{namespace}/{resource}/{name}");
        self.wait(async move { api.get(resource, &path).await })
    }

    fn module(&self, namespace: &str, name: &str) -> Result<Module, FetchError> {
        self.modules.lock().expect(namespace, name);
        let object = self.get(("/apis/lobster.io/v1", "lobstermodules"), namespace, name)?;
        let object = object.map_err(|error| match error.code() {
            Some(404) => missing(),
            _ => secrets::unanswered(&error),
        })?;
        let module = Module::read(&object, &self.tenancy.policy(namespace))?;
        self.modules.lock().learn(namespace, name, &module);
        Ok(module)
    }

    fn relayed(&self, namespace: &str, sha256: &str, max: usize) -> Result<Vec<u8>, FetchError> {
        let operator = self.operator.clone().ok_or_else(missing)?;
        let place = (namespace.to_owned(), sha256.to_owned());
        let gzip = self.wait(async move { operator.module(&place.0, &place.1, max).await })?;
        let failed = |error: crate::sync::SyncError| {
            FetchError::transient(error.to_string(), "the agent will try again")
        };
        unpack(&gzip.map_err(failed)?, sha256, max)
    }

    fn download(
        &self,
        namespace: &str,
        source: &ModuleSource,
        max_bytes: usize,
    ) -> Result<Vec<u8>, FetchError> {
        // A pull secret is not watched, so its mending is found by trying again.
        let login = self.login(namespace, source).map_err(|error| FetchError {
            is_transient: true,
            ..error
        })?;
        let is_admin = self.tenancy.policy(namespace).is_admin;
        let fetcher = Fetcher::new(&self.connector.for_tenant(namespace), is_admin, max_bytes);
        let source = source.clone();
        self.wait(async move { fetcher.download(&source, &login).await })?
    }

    fn login(&self, namespace: &str, source: &ModuleSource) -> Result<Credentials, FetchError> {
        let Some(name) = source.pull_secret.as_ref().map(|secret| &secret.name) else {
            return Ok(Credentials::default());
        };
        let object = self.get(("/api/v1", "secrets"), namespace, name)?;
        let object = object.map_err(|error| secrets::explain(&error, namespace, name))?;
        let config = secrets::read(&object, name)?.remove(".dockerconfigjson");
        let config = config.ok_or_else(|| {
            FetchError::lasting(
                format!("the Secret `{name}` has no `.dockerconfigjson`"),
                "make it with `kubectl create secret docker-registry`",
            )
        })?;
        Credentials::from_docker_config(&config, &source.image)
    }

    /// Unlike `block_on`, this ends quietly when the runtime shuts down.
    fn wait<T: Send + 'static>(
        &self,
        work: impl Future<Output = T> + Send + 'static,
    ) -> Result<T, FetchError> {
        let (answer, answered) = mpsc::channel();
        self.runtime
            .spawn(async move { answer.send(work.await).is_ok() });
        let stopping = |_| FetchError::transient("the agent is stopping", "start it again");
        answered.recv().map_err(stopping)
    }
}

fn missing() -> FetchError {
    FetchError::lasting(
        "there is none of that name in the sink's namespace",
        "upload it with `pincer module push`",
    )
}
