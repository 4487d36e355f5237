//! One definition of a rule, ready to run.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Instant;

use pincer_export::{Bucket, Connector, DeliveryError, Stream};
use pincer_sandbox::Chain;
use pincer_spec::{Destination, Directory, Export, Format, GroupBy, Layout, Rule};
use serde_json::json;
use tokio::sync::Mutex;
use xxhash_rust::xxh3::xxh3_64;

use crate::modules::{Refusal, WatchedNamespaces, WatchedSecret};
use crate::program::{Namer, Program};

/// What stays watched for as long as a version lives.
#[derive(Default)]
pub struct Watches {
    pub secret: Option<Arc<dyn WatchedSecret>>,
    pub namespaces: Option<Arc<dyn WatchedNamespaces>>,
}

impl PartialEq for Watches {
    fn eq(&self, other: &Self) -> bool {
        let address = |watches: &Self| watches.secret.as_ref().map(|it| Arc::as_ptr(it).addr());
        address(self) == address(other) && self.namespaces.is_some() == other.namespaces.is_some()
    }
}

pub struct Version {
    /// With its shared destination and its Secret's values, if it has any.
    pub rule: Rule,
    pub watches: Watches,
    pub digests: Vec<String>,
    pub chain: Mutex<Chain>,
    /// `None` when the destination has no directories or names.
    pub namer: Option<Mutex<Namer>>,
    pub target: Option<Target>,
    /// Where the rule starts in a log for which it has no position. `None` is the oldest line.
    pub since: Option<i64>,
    /// When a metric rule came, which may be a little after `since`.
    pub arrived: Option<i64>,
    /// A log that appears after this holds no history, whatever its lines' times say.
    pub activated: Instant,
    /// Set for good once the rule could hold up a worker; it runs in the guest pool from then on.
    pub is_heavy: AtomicBool,
    /// Ends the work in hand when this version is replaced or the agent stops.
    pub is_cancelled: AtomicBool,
}

impl Version {
    /// One that delivers nothing.
    pub fn new(rule: Rule, program: Program, since: Option<i64>, activated: Instant) -> Self {
        Self {
            arrived: since.filter(|_| rule.export.is_none()),
            rule,
            watches: Watches::default(),
            digests: program.digests,
            is_heavy: AtomicBool::new(!program.chain.is_light()),
            chain: Mutex::new(program.chain),
            namer: program.path.map(Mutex::new),
            target: None,
            since,
            activated,
            is_cancelled: AtomicBool::new(false),
        }
    }
}

/// A destination that lacks its Secret or its grant fails at each attempt, and its rule spools meanwhile.
type Connected<T> = Result<Arc<T>, DeliveryError>;

/// Where an export rule's lines go.
pub struct Target {
    pub sink_type: &'static str,
    /// Equal for targets on the same server.
    pub server: u64,
    pub kind: TargetKind,
}

pub enum TargetKind {
    Bucket(Arc<BucketTarget>),
    Stream(Connected<dyn Stream>),
}

pub struct BucketTarget {
    pub bucket: Connected<dyn Bucket>,
    pub address: String,
    pub layout: Layout,
    pub format: Format,
    /// Covers all that decides an object's place, name and bytes, and no credentials. Part of the
    /// state format.
    pub fingerprint: u64,
}

impl Target {
    /// `digests` are those of the rule's modules.
    pub fn new(
        connector: &Connector,
        rule: &Rule,
        digests: &[String],
    ) -> Result<Option<Self>, Refusal> {
        let Some(export) = &rule.export else {
            return Ok(None);
        };
        let (destination, sink) = (&export.destination, &rule.sink);
        let kind = match destination {
            Destination::Bucket { store, layout } => {
                let address = pincer_export::address(store);
                let directory = match &layout.directory {
                    Directory::Dated {
                        root_path,
                        time_layout,
                    } => json!([root_path, time_layout]),
                    Directory::Template(template) => json!(template),
                    Directory::Module(used) => {
                        json!({ "module": digests.last(), "config": used.config })
                    }
                };
                let zone = sink.zone.map(|zone| zone.name());
                let mut shape = json!([
                    address,
                    directory,
                    layout.encode_file_name,
                    layout.compression,
                    export.format,
                    zone
                ]);
                // Only where they count, so that the names chosen by an earlier release hold.
                if layout.group_by != GroupBy::Source || export.metadata.is_some() {
                    let chosen = export.metadata.clone().unwrap_or_default();
                    shape = json!([
                        shape,
                        layout.group_by,
                        chosen.annotations,
                        chosen.namespace_labels
                    ]);
                }
                TargetKind::Bucket(Arc::new(BucketTarget {
                    bucket: usable(
                        connector
                            .for_tenant(&sink.namespace)
                            .bucket(store, rule.connects_as_admin()),
                        export,
                    )?,
                    address,
                    layout: layout.clone(),
                    format: export.format,
                    fingerprint: xxh3_64(shape.to_string().as_bytes()),
                }))
            }
            _ => TargetKind::Stream(usable(
                connector.stream(destination, &sink.namespace, rule.connects_as_admin()),
                export,
            )?),
        };
        Ok(Some(Self {
            sink_type: pincer_export::sink_type(destination),
            server: xxh3_64(pincer_export::server(destination).as_bytes()),
            kind,
        }))
    }

    pub fn is_stream(&self) -> bool {
        matches!(self.kind, TargetKind::Stream(_))
    }
}

fn usable<T: ?Sized>(connected: Connected<T>, export: &Export) -> Result<Connected<T>, Refusal> {
    let destination = &export.destination;
    let is_pending =
        destination.secret_ref().is_some() || matches!(destination, Destination::Shared(_));
    match connected {
        Err(error) if !is_pending => Err(Refusal::new(error.to_string(), "").at(export.field(""))),
        connected => Ok(connected),
    }
}
