//! Where a rule's lines would go if they came at their own times: objects, or a stream's names.

use std::collections::BTreeMap;

use pincer_export::ObjectName;
use pincer_rules::{Namer, directory};
use pincer_sandbox::block_on;
use pincer_spec::{Destination, Record, Source};
use serde::Serialize;

use super::{Reading, TrialRule};

/// Objects or names that a tally lists. The rest are still rendered, to find faults.
const MOST_OBJECTS: usize = 1000;
/// Stands for the hash in a name, which depends on the node and on the place in the log.
const UNKNOWN_SUFFIX: &str = "-xxxxxxxx";

#[derive(Debug, Serialize)]
pub struct PlannedObject {
    /// Beneath the bucket or the folder.
    pub path: String,
    pub lines: u64,
}

#[derive(Debug, Serialize)]
pub struct PlannedNames {
    /// By the destination's field, such as `index`.
    #[serde(flatten)]
    pub names: BTreeMap<String, String>,
    pub lines: u64,
}

/// Lines that go to one place. For a stream, those of one second.
pub(super) struct OpenObject {
    /// A line at this time or later starts the next object.
    due: i64,
    earliest: i64,
    latest: i64,
    lines: u64,
}

impl TrialRule {
    pub(super) fn add_to_object(&mut self, reading: &mut Reading, Record { time, .. }: Record<'_>) {
        let Some(export) = &self.version.rule.export else {
            return;
        };
        let (interval, is_stream) = (export.interval, export.destination.is_stream());
        let has_ended = |open: &OpenObject| match is_stream {
            true => Namer::second_of(time) != Namer::second_of(open.earliest),
            false => time >= open.due || self.leaves_directory(&reading.source, open, time),
        };
        if reading.object.as_ref().is_some_and(has_ended) {
            self.seal_object(reading);
        }
        let open = reading.object.get_or_insert(OpenObject {
            due: time.saturating_add(interval.as_nanos().try_into().unwrap_or(i64::MAX)),
            earliest: time,
            latest: time,
            lines: 0,
        });
        open.earliest = open.earliest.min(time);
        open.latest = open.latest.max(time);
        open.lines += 1;
    }

    /// Directories end at whole minutes, so only a line in a further one is worth asking about.
    fn leaves_directory(&self, source: &Source, open: &OpenObject, time: i64) -> bool {
        let minute = |time: i64| time.div_euclid(60_000_000_000);
        let is_within = (minute(open.earliest)..=minute(open.latest)).contains(&minute(time));
        let Some(namer) = self.version.namer.as_ref().filter(|_| !is_within) else {
            return false;
        };
        let namer = &mut *block_on(namer.lock());
        let mut at = |time| block_on(directory(namer, &self.version.rule, source, time)).ok();
        at(time) != at(open.earliest)
    }

    pub(super) fn seal_object(&mut self, reading: &mut Reading) {
        let Some(open) = reading.object.take().filter(|_| !self.has_path_fault) else {
            return;
        };
        if let Err(cause) = self.place(&reading.source, &open) {
            self.has_path_fault = true;
            self.tally.stopped.get_or_insert(cause);
        }
    }

    fn place(&mut self, source: &Source, open: &OpenObject) -> Result<(), String> {
        let (rule, tally, lines) = (&self.version.rule, &mut self.tally, open.lines);
        let (Some(export), Some(namer)) = (&rule.export, &self.version.namer) else {
            return Ok(());
        };
        let namer = &mut *block_on(namer.lock());
        let Destination::Bucket { layout, .. } = &export.destination else {
            let names = block_on(namer.names(rule, source, open.earliest))
                .map_err(|fault| fault.to_string())?;
            let fields = export.destination.name_templates().into_iter();
            let given = fields
                .zip(names)
                .filter(|((_, template), _)| !template.is_empty());
            let names: BTreeMap<_, _> = given.map(|((field, _), name)| (field, name)).collect();
            if names.is_empty() {
                return Ok(());
            }
            if let Some(known) = tally.names.iter_mut().rfind(|known| known.names == names) {
                known.lines += lines;
            } else if tally.names.len() < MOST_OBJECTS {
                tally.names.push(PlannedNames { names, lines });
            }
            return Ok(());
        };
        let directory = block_on(directory(namer, rule, source, open.earliest))
            .map_err(|fault| fault.to_string())?;
        let name = ObjectName {
            directory: &directory,
            earliest: open.earliest,
            latest: open.latest,
            zone: rule.sink.zone,
            layout,
        };
        let key = |suffix| name.key(suffix).map_err(|error| error.to_string());
        let mut path = key(None)?;
        if name.needs_suffix(&rule.group_source(source).pod)
            || tally.objects.iter().any(|other| other.path == path)
        {
            path = key(Some(0))?;
            if let Some(end) = path.rfind(".log") {
                path.replace_range(end - UNKNOWN_SUFFIX.len()..end, UNKNOWN_SUFFIX);
            }
        }
        match tally.objects.len() < MOST_OBJECTS {
            true => tally.objects.push(PlannedObject { path, lines }),
            false => tally.unlisted_objects += 1,
        }
        Ok(())
    }
}
