//! Runs one object's lines through the query.

use std::io::Read;
use std::sync::Arc;
use std::time::Duration;

use pincer_sandbox::{Chain, Lines, Source};
use pincer_spec::{Format, Selection, Selector};

use crate::catalog::Object;
use crate::hit::{Hit, Position};
use crate::lines::{LineReader, Stored, source_of_entry};
use crate::meter::{Halt, Meter};
use crate::pattern::Field;
use crate::shape::Shape;
use crate::{Query, SearchError};

/// As in the agent, so that a module that keeps its deadline there does so here.
const BATCH_BYTES: usize = 256 << 10;
const BATCH_LINES: usize = 8192;
/// What fetching an object counts as, however small it is.
const OBJECT_BYTES: usize = 4096;
/// Kubernetes allows no longer name.
const LONGEST_NAME: usize = 253;

pub(crate) type Keep<'a> = &'a mut dyn FnMut(Position, Hit) -> Result<(), SearchError>;

pub(crate) struct Scanner {
    pub chain: Chain,
    pub format: Format,
    pub selector: Selector,
}

#[derive(Default)]
struct Batch {
    text: Vec<u8>,
    ends: Vec<u32>,
    times: Vec<i64>,
    streams: Vec<u8>,
    /// The position, the stored time and the stream of each line.
    lines: Vec<(Position, Option<i64>, Option<&'static str>)>,
}

/// One object, and which of its lines are wanted.
pub(crate) struct Task<'a> {
    pub object: &'a Object,
    pub shape: &'a Shape,
    pub query: &'a Query,
    pub after: Option<Position>,
}

impl Scanner {
    /// An object that cannot be read to its end is reported, and gives the lines before the damage.
    pub fn scan(
        &mut self,
        task: &Task<'_>,
        content: Box<dyn Read>,
        meter: &mut Meter<'_>,
        keep: Keep<'_>,
    ) -> Result<(), Halt> {
        meter.count_bytes(OBJECT_BYTES)?;
        let (mut batch, mut source) = (Batch::default(), Source::default());
        match self.read(task, content, (&mut batch, &mut source), meter, keep) {
            Err(Halt::Unreadable(error)) => meter.count_unreadable(&task.object.key, &error),
            outcome => outcome?,
        }
        self.flush(task.object, &mut batch, &source, keep)?;
        meter.report.objects_read += 1;
        Ok(())
    }

    fn read(
        &mut self,
        task: &Task<'_>,
        content: Box<dyn Read>,
        (batch, source): (&mut Batch, &mut Source),
        meter: &mut Meter<'_>,
        keep: Keep<'_>,
    ) -> Result<(), Halt> {
        let Task { object, query, .. } = *task;
        let mut reader = LineReader::new(content, object.compression)?;
        let mut position = Position::start_of(object.rank);
        let (mut source_hash, mut is_wanted) = (None, false);
        while let Some(line) = reader.next(meter)? {
            let stored = Stored::parse(line, self.format, object.rank);
            // Only lines that name their source can differ in it.
            if position.line == 0
                || stored
                    .source_hash
                    .is_some_and(|hash| Some(hash) != source_hash)
            {
                self.flush(object, batch, source, keep)?;
                source_hash = stored.source_hash;
                let found = self.source(task, source_hash.map(|_| source_of_entry(line)));
                if found.is_none() && source_hash.is_none() {
                    return Ok(());
                }
                is_wanted = found.is_some();
                *source = found.unwrap_or_default();
            }
            position.line += 1;
            position.time = stored
                .time
                .unwrap_or(position.time)
                .clamp(object.rank.earliest, object.rank.latest);
            if !is_wanted
                || Some(position) <= task.after
                || stored.time.is_some_and(|time| !query.overlaps(time, time))
            {
                continue;
            }
            batch.text.extend_from_slice(&stored.message);
            batch.ends.push(batch.text.len() as u32);
            batch.text.push(b'\n');
            batch.times.push(stored.time.unwrap_or(position.time));
            batch
                .streams
                .push(u8::from(stored.stream == Some("stderr")));
            batch.lines.push((position, stored.time, stored.stream));
            if batch.text.len() >= BATCH_BYTES || batch.lines.len() >= BATCH_LINES {
                self.flush(object, batch, source, keep)?;
            }
        }
        Ok(())
    }

    /// What is known of the object's source. `None` if it is not one that is searched for.
    fn source(&self, task: &Task<'_>, of_entry: Option<Source>) -> Option<Source> {
        let Task {
            object,
            shape,
            query,
            ..
        } = *task;
        if let Some(source) = of_entry {
            let is_rules = shape.is_exclusive || self.selects(&source);
            return (is_rules && query.admits(&source)).then_some(source);
        }
        if query.pod.is_some() && !shape.names(Field::Pod) {
            return None;
        }
        let pattern = shape
            .patterns
            .iter()
            .find(|pattern| pattern.matches(object.directory()))?;
        let values = pattern.values(object.directory());
        let value = |field: Field| values[field as usize].unwrap_or_default().to_owned();
        let is_pods = matches!(pattern.source_type, "stdstream" | "emptydir");
        let namespace = match self.selector.namespace() {
            _ if !is_pods => String::new(),
            Some(own) => own.to_owned(),
            None => value(Field::Namespace),
        };
        // One that the path leaves in doubt has matched the query there.
        let is_in_doubt = is_pods && namespace.is_empty();
        (is_in_doubt || query.admits_namespace(&namespace)).then(|| Source {
            cluster: value(Field::Cluster),
            namespace,
            pod: value(Field::Pod),
            container: value(Field::Container),
            source_type: pattern.source_type.into(),
            source_path: value(Field::SourcePath),
            ..Source::default()
        })
    }

    fn selects(&self, source: &Source) -> bool {
        let source = pincer_spec::Source {
            cluster: source.cluster.clone(),
            namespace: source.namespace.clone(),
            pod: source.pod.clone(),
            pod_uid: String::new(),
            container: source.container.clone(),
            source_type: serde_json::from_value(source.source_type.clone().into())
                .unwrap_or_default(),
            source_path: source.source_path.clone(),
            labels: source.labels.iter().cloned().collect(),
            ..Default::default()
        };
        // Labels change, so an entry's may not be those that it was selected for.
        self.selector.selects(&source, false) != Selection::No
    }

    fn flush(
        &mut self,
        object: &Object,
        batch: &mut Batch,
        source: &Source,
        keep: Keep<'_>,
    ) -> Result<(), SearchError> {
        let Batch {
            text,
            ends,
            times,
            streams,
            lines,
        } = std::mem::take(batch);
        if lines.is_empty() {
            return Ok(());
        }
        let input = Lines {
            text: &text,
            ends: &ends,
            times: &times,
            streams: &streams,
        };
        let kept =
            (self.chain.run(source, input, Duration::MAX)).map_err(|fault| SearchError::Guest {
                object: object.key.clone(),
                fault,
            })?;
        let name = |text: &str| {
            (1..=LONGEST_NAME)
                .contains(&text.len())
                .then(|| Arc::<str>::from(text))
        };
        let (key, pod, container) = (
            Arc::<str>::from(&*object.key),
            name(&source.pod),
            name(&source.container),
        );
        let namespace = name(&source.namespace);
        for (nth, index) in kept.indexes.iter().map(|index| *index as usize).enumerate() {
            let start = index
                .checked_sub(1)
                .map_or(0, |previous| ends[previous] as usize + 1);
            let message = kept
                .message(nth)
                .unwrap_or(&text[start..ends[index] as usize])
                .to_vec();
            let (position, time, stream) = lines[index];
            keep(
                position,
                Hit {
                    time,
                    stream,
                    namespace: namespace.clone(),
                    pod: pod.clone(),
                    container: container.clone(),
                    object: key.clone(),
                    message,
                },
            )?;
        }
        Ok(())
    }
}
