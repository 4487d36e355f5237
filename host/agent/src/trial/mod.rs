//! Runs rules on logs as the agent would, but keeps no state and delivers nothing.
//!
//! A [`Trial`] takes batches from any number of logs. It hands over each kept line at once, and
//! keeps a bounded [`Tally`] for each rule. [`Live`] feeds it from a node's live logs.

mod bench;
mod live;
mod objects;

use std::io;
use std::sync::Arc;
use std::time::Instant;

use chrono::Utc;
use pincer_export::Formatter;
use pincer_rules::{
    Describe, NodeCounters, Program, RuleHandle, RuleName, Version, guest_source, rule_id,
};
use pincer_sandbox::{Kept, SetAside, Suspects, block_on};
use pincer_spec::{Format, Record, Rule, Selection, Source};
use pincer_tail::{Batch, Multiline, Notes, Piped};
use serde::Serialize;

use crate::pipeline;
pub use bench::{Bench, BenchError, Measurement, Sample};
pub use live::Live;
use objects::OpenObject;
pub use objects::{PlannedNames, PlannedObject};

/// Failed lines that a tally quotes. The rest are only counted.
const MOST_FAILURES: usize = 10;
const QUOTED_BYTES: usize = 200;

/// Whose log the lines are from.
#[derive(Clone, Debug, PartialEq)]
pub struct Origin {
    /// An empty namespace stands for the one that each rule reads.
    pub source: Source,
    /// Every rule takes a sample, whichever pods it selects.
    pub is_sample: bool,
    pub has_labels: bool,
}

/// What a rule has done so far.
#[derive(Debug, Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Tally {
    /// Logs that it selected.
    pub logs: u64,
    /// Logs that it might have selected, had the pod's labels been known.
    pub logs_without_labels: u64,
    pub read: u64,
    pub kept: u64,
    /// Kept lines whose text changed.
    pub rewritten: u64,
    /// Lines that a module failed on. The agent would set them aside.
    pub failed: u64,
    /// The first of them.
    pub failures: Vec<FailedLine>,
    pub objects: Vec<PlannedObject>,
    /// Objects beyond the most that are listed.
    pub unlisted_objects: u64,
    /// For a stream whose names are templates.
    pub names: Vec<PlannedNames>,
    /// Why it took no more lines. The agent would retry from there.
    pub stopped: Option<String>,
}

#[derive(Debug, Serialize)]
pub struct FailedLine {
    /// The start of the original text.
    pub message: String,
    pub cause: String,
}

/// A line that a rule keeps.
pub struct Match<'a> {
    /// The rule's place among those of the trial.
    pub rule: usize,
    pub source: &'a Source,
    pub record: Record<'a>,
    /// The text as it was read, if a module changed it.
    pub original: Option<&'a [u8]>,
    /// Writes the rule's `format`; for a metric, or a stream that names none, the message alone.
    pub formatter: &'a Formatter,
}

/// Takes the kept lines in the log's order, and one line's matches in the rules' order.
pub type Emit<'a> = dyn FnMut(Match<'_>) -> io::Result<()> + 'a;

pub struct Trial {
    rules: Vec<TrialRule>,
    notes: Notes,
    counters: Arc<NodeCounters>,
    /// Troubles are logged as they come, and no objects are planned.
    is_live: bool,
}

struct TrialRule {
    handle: Arc<RuleHandle>,
    version: Arc<Version>,
    tally: Tally,
    /// An object could not be named, so no later one would be sent.
    has_path_fault: bool,
}

/// The rules that read one log.
pub struct OpenLog(Vec<Reading>);

impl OpenLog {
    /// Has `log` decoded as each rule needs it. A preset that it was opened with is the pod's, and
    /// holds for all of them.
    pub fn choose_presets(&mut self, log: &mut Piped<'_>) {
        let pods = log.preset();
        for reading in &mut self.0 {
            reading.multiline = pods.or(reading.multiline);
            log.add_preset(reading.multiline);
        }
    }
}

/// One rule on one log.
struct Reading {
    rule: usize,
    source: Source,
    guest: pincer_sandbox::Source,
    formatter: Formatter,
    multiline: Option<Multiline>,
    suspects: Suspects,
    object: Option<OpenObject>,
}

impl Reading {
    fn new(index: usize, rule: &Rule, source: Source) -> Self {
        let format = rule.export.as_ref().and_then(|export| {
            let is_json = export.destination.key() == "http";
            let is_own = export.is_format_given || !export.destination.is_stream();
            is_own
                .then_some(export.format)
                .or(is_json.then_some(Format::Json))
        });
        Self {
            rule: index,
            guest: guest_source(&source),
            formatter: Formatter::new(
                &rule.shown_source(&source),
                "",
                format.unwrap_or(Format::Message),
                rule.sink.zone,
            ),
            source,
            multiline: pipeline::preset_of(rule),
            suspects: Suspects::default(),
            object: None,
        }
    }
}

impl Trial {
    pub fn new(rules: Vec<(Rule, Program)>, is_live: bool) -> Self {
        let (counters, since) = (
            Arc::<NodeCounters>::default(),
            Utc::now().timestamp_nanos_opt(),
        );
        let rules = rules.into_iter().zip(0..).map(|((rule, program), number)| {
            let (name, account) = (RuleName::of(&rule), program.account.clone());
            let handle = RuleHandle::new(
                (rule_id(&rule), number),
                name,
                false,
                account,
                Arc::default(),
                counters.clone(),
            );
            TrialRule {
                handle: Arc::new(handle),
                version: Arc::new(Version::new(rule, program, since, Instant::now())),
                tally: Tally::default(),
                has_path_fault: false,
            }
        });
        Self {
            rules: rules.collect(),
            notes: Notes::default(),
            counters,
            is_live,
        }
    }

    pub fn tallies(&self) -> impl Iterator<Item = (&Rule, &Tally)> {
        self.rules
            .iter()
            .map(|rule| (&rule.version.rule, &rule.tally))
    }

    /// What was wrong with the logs themselves.
    pub fn notes(&self) -> &Notes {
        &self.notes
    }

    /// Finds the rules that select a log. [`Self::close`] must follow its last batch.
    pub fn open(&mut self, origin: &Origin) -> OpenLog {
        let mut readings = Vec::new();
        for (index, TrialRule { version, tally, .. }) in self.rules.iter_mut().enumerate() {
            let rule = &version.rule;
            let mut source = origin.source.clone();
            if source.namespace.is_empty() {
                rule.home_namespace().clone_into(&mut source.namespace);
            }
            let selection = rule.selector.selects(&source, origin.has_labels);
            if !origin.is_sample && selection != Selection::Yes {
                tally.logs_without_labels += u64::from(selection == Selection::NeedsLabels);
                continue;
            }
            tally.logs += 1;
            readings.push(Reading::new(index, rule, source));
        }
        OpenLog(readings)
    }

    /// Fails only when `emit` does.
    pub fn offer(
        &mut self,
        log: &mut OpenLog,
        (batch, multiline): (&Batch, Option<Multiline>),
        emit: &mut Emit<'_>,
    ) -> io::Result<()> {
        self.notes += batch.notes();
        let readings = log.0.iter_mut();
        let kept: Vec<Kept> = readings
            .map(|reading| match reading.multiline == multiline {
                true => self.rules[reading.rule].filter(reading, batch),
                false => Kept::default(),
            })
            .collect();
        self.emit(log, batch, &kept, emit)
    }

    fn emit(
        &mut self,
        OpenLog(readings): &mut OpenLog,
        batch: &Batch,
        kept: &[Kept],
        emit: &mut Emit<'_>,
    ) -> io::Result<()> {
        // By line and not by rule, so that the order does not depend on where batches end.
        let mut next = vec![0; readings.len()];
        for line in 0..batch.len() {
            for ((reading, kept), next) in readings.iter_mut().zip(kept).zip(&mut next) {
                if kept.indexes.get(*next) != Some(&(line as u32)) {
                    continue;
                }
                let read = batch.message(line);
                let record = Record {
                    prefix: batch.prefix(line),
                    message: kept.message(*next).unwrap_or(read),
                    time: batch.times()[line],
                    is_stderr: batch.streams()[line] != 0,
                };
                *next += 1;
                let original = Some(read).filter(|&read| read != record.message);
                let rule = &mut self.rules[reading.rule];
                rule.tally.kept += 1;
                rule.tally.rewritten += u64::from(original.is_some());
                if !self.is_live {
                    rule.add_to_object(reading, record);
                }
                emit(Match {
                    rule: reading.rule,
                    source: &reading.source,
                    record,
                    original,
                    formatter: &reading.formatter,
                })?;
            }
        }
        Ok(())
    }

    pub fn close(&mut self, OpenLog(readings): OpenLog) {
        for mut reading in readings {
            let rule = &mut self.rules[reading.rule];
            rule.set_aside(reading.suspects.drain(), &reading.source);
            rule.seal_object(&mut reading);
        }
    }
}

impl TrialRule {
    fn filter(&mut self, reading: &mut Reading, batch: &Batch) -> Kept {
        if self.tally.stopped.is_some() || batch.is_empty() {
            return Kept::default();
        }
        self.tally.read += batch.len() as u64;
        match block_on(pipeline::filter(
            &self.version,
            &reading.guest,
            batch,
            &mut reading.suspects,
        )) {
            Ok(processed) => {
                self.set_aside(processed.set_aside, &reading.source);
                if let Some(fault) = processed.suspend {
                    // The agent would read them again.
                    (self.tally.stopped, reading.suspects) =
                        (Some(fault.to_string()), Suspects::default());
                }
                processed.kept
            }
            Err(interrupted) => {
                self.tally.stopped = Some(interrupted.to_string());
                Kept::default()
            }
        }
    }

    fn set_aside(&mut self, lines: Vec<SetAside>, source: &Source) {
        self.fail(
            lines
                .into_iter()
                .map(|line| (line.text, line.fault.to_string())),
            source,
            false,
        );
    }

    /// Takes each line's text and cause.
    fn fail(
        &mut self,
        lines: impl IntoIterator<Item = (Vec<u8>, String)>,
        source: &Source,
        is_logged: bool,
    ) {
        for (text, cause) in lines {
            let message =
                String::from_utf8_lossy(&text[..text.len().min(QUOTED_BYTES)]).into_owned();
            if is_logged {
                let (rule, log) = (&self.version.rule.name, source.describe());
                tracing::warn!(rule, log, "failed on {message:?}: {cause}");
            }
            self.tally.failed += 1;
            if self.tally.failures.len() < MOST_FAILURES {
                self.tally.failures.push(FailedLine { message, cause });
            }
        }
    }
}
