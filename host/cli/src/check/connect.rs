//! `pincer check --connect`: tries destinations from this machine, and sends them no log.

use std::sync::Arc;

use chrono::Utc;
use pincer_agent::{Program, Settings};
use pincer_export::{BoxFuture, Connector, DeliveryError, Envelope};
use pincer_sandbox::block_on;
use pincer_spec::{Destination, Export, LoadedRule, Problem, Severity, Source};
use tokio::sync::Semaphore;

const AT_ONCE: usize = 16;
/// Stands for the pod and the container in templates.
const PLACEHOLDER: &str = "pincer-check";

/// What could be confirmed. A metric rule has nothing to confirm.
type Finding = Result<Option<String>, Problem>;
type Probe = BoxFuture<'static, Result<String, DeliveryError>>;

pub struct Trials<'a> {
    settings: Settings,
    connector: Connector,
    rules: Vec<(&'a LoadedRule, Result<Option<Probe>, Problem>)>,
}

impl<'a> Trials<'a> {
    pub fn new(cluster: Option<String>) -> Self {
        let mut settings = Settings::default();
        settings.cluster = cluster.unwrap_or(settings.cluster);
        Self {
            connector: Connector::new(settings.addresses.clone()),
            settings,
            rules: Vec::new(),
        }
    }

    pub fn add(&mut self, loaded: &'a LoadedRule, program: Program) {
        let export = loaded.rule.export.as_ref();
        let probe = export.map(|export| self.prepare(loaded, export, program));
        self.rules.push((loaded, probe.transpose()));
    }

    fn prepare(
        &self,
        loaded: &LoadedRule,
        export: &Export,
        program: Program,
    ) -> Result<Probe, Problem> {
        let (rule, destination) = (&loaded.rule, &export.destination);
        if destination.secret_ref().is_some() {
            let problem = loaded.problem(
                &export.field("secretRef"),
                "the destination was not tried, because only an agent in the cluster reads the Secret".into(),
                "to try it from here, write the Secret's fields in a copy of the rule".into(),
            );
            return Err(Problem {
                severity: Severity::Warning,
                ..problem
            });
        }
        let connector = self.connector.for_tenant(&rule.sink.namespace);
        let is_admin = rule.connects_as_admin();
        if let Destination::Bucket { store, .. } = destination {
            let bucket = connector.bucket(store, is_admin);
            return Ok(Box::pin(async move { bucket?.probe().await }));
        }
        let source = Source {
            cluster: self.settings.cluster.clone(),
            namespace: rule.home_namespace().to_owned(),
            pod: PLACEHOLDER.into(),
            container: PLACEHOLDER.into(),
            ..Source::default()
        };
        let now = Utc::now().timestamp_nanos_opt().unwrap_or_default();
        let names = program
            .path
            .map(|mut namer| block_on(namer.names(rule, &source, now)));
        let names = (names.transpose())
            .map_err(|fault| loaded.problem(&export.field(""), fault.to_string(), String::new()))?
            .unwrap_or_default();
        let stream = connector.stream(destination, &rule.sink.namespace, is_admin);
        let (node, format, zone) = (
            self.settings.node.clone(),
            export.given_format(),
            rule.sink.zone,
        );
        Ok(Box::pin(async move {
            let envelope = Envelope {
                source: &source,
                node: &node,
                names: &names,
                format,
                zone,
                segment: 0,
            };
            stream?.probe(envelope).await
        }))
    }

    /// Each rule's finding, in the order that they were added.
    pub fn run(self) -> anyhow::Result<Vec<(&'a LoadedRule, Finding)>> {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()?;
        let permits = Arc::new(Semaphore::new(AT_ONCE));
        let start = |probe: Probe| {
            let permits = permits.clone();
            runtime.spawn(async move {
                let _permit = permits.acquire().await;
                probe.await
            })
        };
        let started: Vec<_> = (self.rules.into_iter())
            .map(|(loaded, probe)| (loaded, probe.map(|probe| probe.map(start))))
            .collect();
        let mut findings = Vec::new();
        for (loaded, task) in started {
            let key = (loaded.rule.export.as_ref())
                .map(|export| export.field(""))
                .unwrap_or_default();
            let finding = match task {
                Ok(Some(task)) => (runtime.block_on(task)?.map(Some)).map_err(|error| {
                    loaded.problem(&key, error.cause().into(), error.mend().into())
                }),
                Ok(None) => Ok(None),
                Err(problem) => Err(problem),
            };
            findings.push((loaded, finding));
        }
        // A name look-up that has timed out may still be running.
        runtime.shutdown_background();
        Ok(findings)
    }
}
