//! A query that is ready to run, and the stream of its lines.

use std::io;
use std::ops::ControlFlow;
use std::time::Duration;

use pincer_export::{Archive, Archives, DeliveryError};
use pincer_sandbox::{ChainSpec, Fault, Sandbox, SetupError, Source};
use pincer_spec::{Destination, Format, Rule};
use serde::Serialize;
use xxhash_rust::xxh3::xxh3_64;

use crate::catalog::Catalog;
use crate::hit::{Hit, Position};
use crate::meter::Meter;
use crate::name::Rank;
use crate::pattern::Field;
use crate::scan::{Scanner, Task};
use crate::shape::Shape;
use crate::sorter::Sorter;

/// For the lines that wait for their turn, and as much again for the keys that wait to be read.
const MEMORY: usize = 48 << 20;

/// Which lines to find. The default is all of them.
#[derive(Clone, Default)]
pub struct Query {
    /// The earliest time, in nanoseconds since the Unix epoch.
    pub since: Option<i64>,
    /// The first time that is too late.
    pub until: Option<i64>,
    /// Skips dated folders from longer than this before `since`. An object lies in the folder of its
    /// earliest line, so one that spans more than this may be missed.
    pub lookback: Option<Duration>,
    /// A namespace's name, or the start of one followed by `*`.
    pub namespace: Option<String>,
    /// A pod's name, or the start of one followed by `*`.
    pub pod: Option<String>,
    /// A cluster's name. It has an effect only where paths or entries hold one.
    pub cluster: Option<String>,
    /// The patterns and modules that each message goes through.
    pub filter: ChainSpec,
}

/// The work done so far.
#[derive(Clone, Debug, Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Report {
    /// Keys and folders in listings.
    pub listed: u64,
    /// The rule's objects that may hold a wanted line.
    pub objects_found: u64,
    /// Those that have been read.
    pub objects_read: u64,
    /// Those among them that were damaged or gone, and whose lines are missing in part or in whole.
    pub objects_unreadable: u64,
    /// After decompression, and with 4 KiB more for each object.
    pub bytes_read: u64,
    /// Lines that were given.
    pub lines_found: u64,
    /// Stored lines of which only the first 8 MiB were searched.
    pub lines_cut: u64,
    /// The key and the cause for the first few unreadable objects.
    pub problems: Vec<String>,
}

/// Why a search could not start or go on.
#[derive(Debug, thiserror::Error)]
pub enum SearchError {
    /// The rule cannot be searched, or not by this query.
    #[error("{0}")]
    Rule(String),
    /// A pattern or a module's configuration was refused.
    #[error(transparent)]
    Filter(SetupError),
    /// A pattern or a module failed.
    #[error("in {object:?}: {fault}")]
    Guest {
        /// The key of the object that it was working on.
        object: String,
        /// What went wrong.
        fault: Fault,
    },
    /// The store cannot be listed or read.
    #[error(transparent)]
    Store(#[from] DeliveryError),
    /// Only a stream uses temporary files.
    #[error(
        "cannot sort in a temporary file ({0}): free some space, or name another folder in TMPDIR"
    )]
    Scratch(io::Error),
    /// The token is damaged, or is another query's.
    #[error(
        "the token is not from this search: repeat the query unchanged, or start again without it"
    )]
    Token,
    /// A whole budget did not bring the search any further.
    #[error(
        "too much must be listed or read to find the next line: narrow the search by time, pod or pattern"
    )]
    TooWide,
}

/// Takes a stream's results.
pub trait Observer {
    /// The next line. `Break` ends the search.
    fn line(&mut self, hit: Hit) -> ControlFlow<()>;

    /// Called for each listed key and each buffer that is read, so it must be quick.
    fn progress(&mut self, _report: &Report) {}
}

/// A query on one rule's objects.
pub struct Search {
    pub(crate) archive: Archive,
    pub(crate) shape: Shape,
    pub(crate) query: Query,
    pub(crate) scanner: Scanner,
    /// Of all that decides which lines are found.
    pub(crate) fingerprint: u64,
    pub(crate) memory: usize,
}

impl Query {
    pub(crate) fn overlaps(&self, earliest: i64, latest: i64) -> bool {
        self.since.is_none_or(|since| latest >= since)
            && self.until.is_none_or(|until| earliest < until)
    }

    pub(crate) fn admits(&self, source: &Source) -> bool {
        self.admits_namespace(&source.namespace)
            && fits(&self.pod, &source.pod)
            && fits(&self.cluster, &source.cluster)
    }

    pub(crate) fn admits_namespace(&self, namespace: &str) -> bool {
        fits(&self.namespace, namespace)
    }
}

fn fits(wanted: &Option<String>, name: &str) -> bool {
    wanted.as_ref().is_none_or(|wanted| {
        (wanted.strip_suffix('*')).map_or(name == wanted, |start| name.starts_with(start))
    })
}

impl Search {
    /// Sets up the guests, on the account of the sink's namespace. Nothing is listed yet.
    pub fn new(
        sandbox: &Sandbox,
        archives: &Archives,
        rule: &Rule,
        query: Query,
    ) -> Result<Self, SearchError> {
        let refuse = |cause: &str| Err(SearchError::Rule(cause.into()));
        let export = rule
            .export
            .as_ref()
            .map(|export| (export.format, &export.destination));
        let Some((format, Destination::Bucket { store, layout })) = export else {
            return refuse(
                "the rule stores no objects: search one that exports to `s3Bucket` or `localDirectory`",
            );
        };
        let archive = archives.open(store, rule.sink.is_admin)?;
        if [&query.namespace, &query.pod]
            .iter()
            .any(|name| name.as_deref() == Some(""))
            || [&query.namespace, &query.pod, &query.cluster]
                .into_iter()
                .flatten()
                .any(|name| !is_name(name))
        {
            return refuse(
                "that is not a namespace's, a pod's or a cluster's name: give one, or its start and a final `*`",
            );
        }
        if query
            .since
            .zip(query.until)
            .is_some_and(|(since, until)| since >= until)
        {
            return refuse("the range of times is empty: make `since` earlier than `until`");
        }
        let account = sandbox.account(
            &rule.sink.namespace,
            &format!("a search of {}/{}", rule.sink.name, rule.name),
        );
        let shape = Shape::of(sandbox, &account, rule, &layout.directory, &query)?;
        let has_records = matches!(format, Format::Entry | Format::Json);
        let names_namespace = rule.selector.namespace().is_some() || shape.names(Field::Namespace);
        if query.namespace.is_some() && !names_namespace && !has_records {
            return refuse(
                "neither the rule's paths nor its lines name a namespace: search without one",
            );
        }
        if query.pod.is_some() && !shape.names(Field::Pod) && !has_records {
            return refuse("neither the rule's paths nor its lines name a pod: search without one");
        }

        let Query {
            since,
            until,
            lookback,
            namespace,
            pod,
            cluster,
            filter,
        } = &query;
        let modules: Vec<_> = filter
            .modules
            .iter()
            .map(|(module, config)| (module.digest(), config))
            .collect();
        let asked = (
            since,
            until,
            lookback,
            namespace,
            pod,
            cluster,
            &filter.include,
            &filter.exclude,
            modules,
        );
        let searched = (
            &rule.sink.namespace,
            &rule.sink.name,
            &rule.name,
            pincer_export::address(store),
        );
        Ok(Self {
            fingerprint: xxh3_64(&serde_json::to_vec(&(asked, searched)).unwrap_or_default()),
            scanner: Scanner {
                chain: sandbox
                    .chain(&account, filter)
                    .map_err(SearchError::Filter)?,
                format,
                selector: rule.selector.clone(),
            },
            archive,
            shape,
            query,
            memory: MEMORY,
        })
    }

    /// False if the rule's paths lack its namespace, its sink's name or its own. Then the objects of
    /// another rule with the same store and layout are searched too.
    pub fn is_exclusive(&self) -> bool {
        self.shape.is_exclusive
    }

    /// Gives every line, and reads each object once. Lines that overlap in time beyond the memory for
    /// them wait in temporary files.
    pub fn stream(&mut self, observer: &mut dyn Observer) -> Result<Report, SearchError> {
        self.archive.set_deadline(None);
        let mut meter = Meter::observed(observer);
        let is_wanted = |rank: Rank| self.query.overlaps(rank.earliest, rank.latest);
        let mut catalog =
            Catalog::new(&self.archive, &self.shape.patterns, &is_wanted, self.memory);
        let mut sorter = Sorter::new(self.memory);
        loop {
            let next = catalog.next(&mut meter)?;
            let start = next
                .as_ref()
                .map(|(object, _)| Position::start_of(object.rank));
            while let Some(hit) = sorter.pop_before(start).map_err(SearchError::Scratch)? {
                meter.report.lines_found += 1;
                if meter
                    .observer
                    .as_mut()
                    .is_some_and(|observer| observer.line(hit).is_break())
                {
                    return Ok(meter.report);
                }
            }
            let Some((object, content)) = next else {
                return Ok(meter.report);
            };
            let task = Task {
                object: &object,
                shape: &self.shape,
                query: &self.query,
                after: None,
            };
            let mut keep = |position, hit| sorter.push(position, hit).map_err(SearchError::Scratch);
            self.scanner.scan(&task, content, &mut meter, &mut keep)?;
        }
    }
}

/// It becomes part of a path, and must stay one part.
fn is_name(name: &str) -> bool {
    let start = name.strip_suffix('*').unwrap_or(name);
    name.len() <= 253
        && !start.starts_with('.')
        && !start.contains(|c: char| matches!(c, '/' | '*') || c.is_control())
}
