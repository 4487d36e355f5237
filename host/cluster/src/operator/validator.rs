//! Validates a sink, a module or a destination as an agent would load it.

use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;
use pincer_agent::{
    Labels, ModuleStore, Program, Refusal, WatchedNamespaces, destination_ref, resolve_destination,
};
use pincer_export::Connector;
use pincer_sandbox::Sandbox;
use pincer_spec::{
    Destination, DestinationRef, Directory, LoadedRule, Manifest, ModuleContent, Policy,
    SharedDestination,
};
use serde_json::Value;
use tokio::runtime::Handle;
use tokio::task::JoinError;

use super::objects::{Key, Kind, Objects, RequestError};
use super::scheduler::{Scheduler, Work};
use super::validation::{Finding, Reason, Validation};
use crate::fetch::{self, Credentials, FetchError, Fetcher, ModuleSource};

pub(super) struct Validator {
    pub sandbox: Sandbox,
    pub objects: Objects,
    /// Replaced when the API server's addresses change.
    pub connector: Mutex<Connector>,
    pub policy: Policy,
    pub admin_namespaces: Vec<String>,
    pub scheduler: Scheduler,
}

impl Validator {
    /// `spec` is `None` if it nests too deeply to be read.
    pub async fn validate(self: &Arc<Self>, key: &Key, spec: Option<Value>) -> Validation {
        let findings = match (key.kind, spec) {
            (_, None) => Ok(vec![too_deep()]),
            (Kind::Destination, _) if !self.is_admin(&key.namespace) => Ok(vec![Finding::new(
                Reason::Invalid,
                "metadata.namespace",
                "only an administrator's namespace may share a destination",
                "move it to one, or write the destination in your own rule",
            )]),
            (Kind::Sink | Kind::Destination, Some(spec)) => self.rules(key, spec).await,
            (Kind::Module, Some(spec)) => self.module(key, spec).await,
        };
        let broken = |_| {
            let mend = "see the operator's log";
            vec![Finding::new(
                Reason::Unverified,
                "",
                "validation broke off",
                mend,
            )]
        };
        findings.unwrap_or_else(broken).into()
    }

    pub fn is_admin(&self, namespace: &str) -> bool {
        self.admin_namespaces.iter().any(|admin| admin == namespace)
    }

    pub fn parse(&self, key: &Key, spec: &Value) -> Manifest {
        let policy = Policy {
            is_admin: self.is_admin(&key.namespace),
            ..self.policy.clone()
        };
        let text = key.manifest(spec).to_string();
        Manifest::parse(Path::new(""), text.as_bytes(), &policy)
    }

    async fn rules(self: &Arc<Self>, key: &Key, spec: Value) -> Result<Vec<Finding>, JoinError> {
        let (validator, parsed) = (Arc::clone(self), key.clone());
        let parse = move || validator.parse(&parsed, &spec);
        let manifest = self
            .scheduler
            .run(&key.namespace, Work::BuiltIn, parse)
            .await?;
        let mut findings: Vec<_> = manifest.problems.into_iter().map(Finding::from).collect();
        let destinations = manifest.destinations.iter().map(|it| it.as_rule());
        let (with_modules, plain): (Vec<_>, Vec<_>) = manifest
            .rules
            .into_iter()
            .chain(destinations)
            .partition(may_wait);
        // Rules with modules go together, so that each module is fetched once.
        let batches = (plain.into_iter().map(|rule| (Work::BuiltIn, vec![rule])))
            .chain((!with_modules.is_empty()).then_some((Work::Modules, with_modules)));
        for (work, rules) in batches.collect::<Vec<_>>() {
            let modules = SinkModules {
                validator: Arc::clone(self),
                fetched: Mutex::default(),
                failure: Mutex::default(),
            };
            let build = move || -> Vec<Finding> {
                rules
                    .iter()
                    .filter_map(|rule| modules.build(rule))
                    .collect()
            };
            findings.extend(self.scheduler.run(&key.namespace, work, build).await?);
        }
        Ok(findings)
    }

    async fn module(self: &Arc<Self>, key: &Key, spec: Value) -> Result<Vec<Finding>, JoinError> {
        let (validator, loaded) = (Arc::clone(self), key.clone());
        let load = move || {
            let component = validator.component(&loaded, &spec)?;
            validator
                .sandbox
                .load(&component)
                .map(drop)
                .map_err(|error| {
                    let reason = Reason::Refused.unless_transient(error.is_transient);
                    Finding::new(reason, "", error.cause, &error.mend)
                })
        };
        let outcome = self
            .scheduler
            .run(&key.namespace, Work::Modules, load)
            .await?;
        Ok(outcome.err().into_iter().collect())
    }

    /// A module's verified bytes. It blocks.
    fn component(&self, key: &Key, spec: &Value) -> Result<Vec<u8>, Finding> {
        let mut manifest = self.parse(key, spec);
        let Some(module) = manifest.modules.pop() else {
            let problem = manifest.problems.into_iter().next();
            return Err(problem.map_or_else(too_deep, Finding::from));
        };
        let max_bytes = self.sandbox.limits().module_bytes;
        let field = match &module.content {
            ModuleContent::Inline(packed) => {
                return fetch::unpack(packed, &module.sha256, max_bytes)
                    .map_err(|error| found(Reason::Invalid, "spec.inline", error));
            }
            ModuleContent::Image(_) => "spec.image",
            ModuleContent::Url(_) => "spec.url",
        };
        let source = ModuleSource::from_object(&key.manifest(spec));
        let connector = self.connector.lock().for_tenant(&key.namespace);
        let fetcher = Fetcher::new(&connector, self.is_admin(&key.namespace), max_bytes);
        Handle::current().block_on(async {
            let credentials = self.credentials(&key.namespace, &source).await?;
            let downloaded = fetcher.download(&source, &credentials).await;
            downloaded.map_err(|error| found(Reason::DownloadFailed, field, error))
        })
    }

    async fn credentials(
        &self,
        namespace: &str,
        source: &ModuleSource,
    ) -> Result<Credentials, Finding> {
        const FIELD: &str = "spec.pullSecret";
        let Some(reference) = &source.pull_secret else {
            return Ok(Credentials::default());
        };
        let secret = self.objects.secret(namespace, &reference.name).await;
        let secret = secret.map_err(|error| {
            let mend = "agents check the module all the same; to validate it here, also bind the \
                        Role for this Secret to the operator's service account";
            Finding::new(Reason::Unverified, FIELD, error.to_string(), mend)
        })?;
        let Some(config) = secret.data.unwrap_or_default().remove(".dockerconfigjson") else {
            return Err(Finding::new(
                Reason::DownloadFailed,
                FIELD,
                "the Secret has no `.dockerconfigjson`",
                "make it with `kubectl create secret docker-registry`",
            ));
        };
        Credentials::from_docker_config(&config.0, &source.image)
            .map_err(|error| found(Reason::DownloadFailed, FIELD, error))
    }

    /// From the API server and not from the watch, so that a module counts as soon as it is stored.
    fn named_component(&self, namespace: &str, name: &str) -> Result<Vec<u8>, Finding> {
        let key = Key::new(Kind::Module, namespace, name);
        let stored = match super::objects::is_name(name) {
            true => Handle::current().block_on(self.objects.get(&key)),
            false => Ok(None),
        };
        match stored {
            Ok(Some(module)) => (module.spec().ok_or_else(too_deep))
                .and_then(|spec| self.component(&key, &spec))
                .map_err(|finding| Finding {
                    cause: format!("LobsterModule `{name}`: {}", finding.cause),
                    ..finding
                }),
            Ok(None) => Err(Finding::new(
                Reason::ModuleNotFound,
                "",
                format!("there is no LobsterModule `{name}` in namespace `{namespace}`"),
                "upload it with `pincer module push`",
            )),
            Err(error) => Err(Finding::new(Reason::Unverified, "", error.to_string(), "")),
        }
    }
}

pub(super) fn too_deep() -> Finding {
    let mend = "flatten the module's `config`";
    Finding::new(Reason::Invalid, "spec", "it nests too deeply", mend)
}

fn found(reason: Reason, field: &str, error: FetchError) -> Finding {
    Finding::new(reason, field, error.cause, &error.mend)
}

/// Whether building it asks the API server or the compiler.
fn may_wait(loaded: &LoadedRule) -> bool {
    let has_path_module = loaded.rule.export.as_ref().is_some_and(|export| {
        matches!(&export.destination, Destination::Bucket { layout, .. }
            if matches!(layout.directory, Directory::Module(_)))
    });
    has_path_module || !loaded.rule.modules.is_empty() || destination_ref(&loaded.rule).is_some()
}

/// The modules of one sink, while its rules are built.
struct SinkModules {
    validator: Arc<Validator>,
    /// Emptied when it holds more than the largest module.
    fetched: Mutex<HashMap<String, Result<Vec<u8>, Finding>>>,
    /// Why the last fetch failed, which a [`Refusal`] cannot carry.
    failure: Mutex<Option<Reason>>,
}

impl SinkModules {
    fn build(&self, loaded: &LoadedRule) -> Option<Finding> {
        let (sandbox, rule) = (&self.validator.sandbox, &mut loaded.rule.clone());
        let account = sandbox.account(&rule.sink.namespace, &rule.name);
        let refusal = resolve_destination(rule, self, &mut None)
            .inspect_err(|_| *self.failure.lock() = Some(Reason::DestinationRefused))
            .and_then(|()| Program::build(sandbox, &account, rule, self))
            .err()?;
        let reason = self.failure.lock().take().unwrap_or(Reason::Refused);
        Some(Finding {
            reason: reason.unless_transient(refusal.is_transient),
            ..(loaded.problem(&refusal.field, refusal.cause, refusal.mend)).into()
        })
    }
}

impl ModuleStore for SinkModules {
    fn fetch(&self, namespace: &str, name: &str, max_bytes: usize) -> Result<Vec<u8>, Refusal> {
        let mut fetched = self.fetched.lock();
        if fetched.values().flatten().map(Vec::len).sum::<usize>() > max_bytes {
            fetched.clear();
        }
        let outcome = (fetched.entry(name.to_owned()))
            .or_insert_with(|| self.validator.named_component(namespace, name));
        outcome.clone().map_err(|finding| {
            *self.failure.lock() = Some(finding.reason);
            Refusal::new(finding.cause, finding.mend)
        })
    }

    fn is_empty(&self) -> bool {
        false
    }

    fn destination(
        &self,
        reference: &DestinationRef,
    ) -> Result<Option<SharedDestination>, Refusal> {
        let (validator, key) = (
            &self.validator,
            Key::new(Kind::Destination, &reference.namespace, &reference.name),
        );
        if !validator.is_admin(&key.namespace) || !super::objects::is_name(&key.name) {
            return Ok(None);
        }
        let stored = Handle::current()
            .block_on(validator.objects.get(&key))
            .map_err(unanswered)?;
        let spec = stored.and_then(|object| object.spec());
        Ok(spec.and_then(|spec| Some(validator.parse(&key, &spec).destinations.pop()?.shared)))
    }

    fn namespaces(&self) -> Result<Arc<dyn WatchedNamespaces>, Refusal> {
        Ok(self.validator.clone())
    }
}

impl WatchedNamespaces for Validator {
    fn labels(&self, namespace: &str) -> Result<Labels, Refusal> {
        (Handle::current().block_on(self.objects.namespace_labels(namespace))).map_err(unanswered)
    }
}

fn unanswered(error: RequestError) -> Refusal {
    Refusal {
        is_transient: true,
        ..Refusal::new(error.to_string(), "")
    }
}
