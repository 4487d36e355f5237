//! Measures one module by itself: what its calls cost, copies across the sandbox included.

use std::io;
use std::sync::atomic::AtomicBool;
use std::time::{Duration, Instant};

use pincer_sandbox::{
    Account, Chain, ChainSpec, Fault, Interrupted, Lines, Module, Moment, PathRenderer, PathSpec,
    RuleInfo, Sandbox, SetupError, Source, Suspects, block_on,
};
use pincer_tail::{Batch, Piped};
use rustix::time::{ClockId, clock_gettime};

/// The text in a batch of a busy log.
const BATCH_BYTES: usize = 256 << 10;
/// Memory for the start of a log. The rest is not read.
const SAMPLE_BYTES: usize = 64 << 20;
/// A line's LF, end, time and stream.
const LINE_OVERHEAD: usize = 14;
/// Calls of a path module between two looks at the clock.
const PATHS_AT_ONCE: usize = 64;

/// The start of a log, decoded beforehand, in batches of the size that a busy log gives.
pub struct Sample(Vec<Part>);

#[derive(Default)]
struct Part {
    text: Vec<u8>,
    ends: Vec<u32>,
    times: Vec<i64>,
    streams: Vec<u8>,
}

impl Part {
    fn push(&mut self, batch: &Batch, line: usize) {
        self.text.extend_from_slice(batch.message(line));
        self.ends.push(self.text.len() as u32);
        self.text.push(b'\n');
        self.times.push(batch.times()[line]);
        self.streams.push(batch.streams()[line]);
    }

    fn double(&mut self) {
        let (length, lines) = (self.text.len() as u32, self.ends.len());
        self.text.extend_from_within(..);
        self.ends.extend_from_within(..);
        self.ends[lines..].iter_mut().for_each(|end| *end += length);
        self.times.extend_from_within(..);
        self.streams.extend_from_within(..);
    }

    fn lines(&self) -> Lines<'_> {
        Lines {
            text: &self.text,
            ends: &self.ends,
            times: &self.times,
            streams: &self.streams,
        }
    }
}

impl Sample {
    /// `None` if the log has no lines.
    pub fn read(mut log: Piped<'_>) -> io::Result<Option<Self>> {
        let (mut parts, mut open) = (Vec::new(), Part::default());
        let (mut batch, mut bytes) = (Batch::default(), 0);
        while bytes < SAMPLE_BYTES && log.read(&mut batch)? {
            bytes += batch.text().len() + batch.len() * LINE_OVERHEAD;
            for line in 0..batch.len() {
                if open.text.len() >= BATCH_BYTES {
                    parts.push(std::mem::take(&mut open));
                }
                open.push(&batch, line);
            }
        }
        if open.ends.is_empty() {
            return Ok(None);
        }
        // A few lines alone would measure the cost of a call, not that of the module.
        while parts.is_empty() && open.text.len() <= BATCH_BYTES / 2 {
            open.double();
        }
        parts.push(open);
        Ok(Some(Self(parts)))
    }
}

#[derive(Debug, Default)]
pub struct Measurement {
    /// Lines offered, or for a path module the directories that it chose.
    pub items: u64,
    /// Of the lines' messages, each with its LF.
    pub bytes: u64,
    pub kept: u64,
    pub failed: u64,
    pub cpu: Duration,
    pub slowest_call: Duration,
    /// As it counts towards the limit on an instance's memory.
    pub peak_memory: usize,
}

#[derive(Debug, thiserror::Error)]
pub enum BenchError {
    #[error("the agent would suspend this module: {0}")]
    Fault(#[from] Fault),
    #[error("the agent would suspend this module: {0}")]
    Interrupted(#[from] Interrupted),
}

/// A configured instance of a module.
pub struct Bench {
    account: Account,
    guest: Guest,
}

enum Guest {
    Lines(Chain),
    Path(Box<PathRenderer>),
}

impl Bench {
    /// A module that works on lines and also chooses paths is measured on lines.
    pub fn start(
        sandbox: &Sandbox,
        account: &Account,
        module: Module,
        config: String,
    ) -> Result<Self, SetupError> {
        let guest = if module.is_filter() || module.is_transform() {
            let spec = ChainSpec {
                modules: vec![(module, config)],
                ..ChainSpec::default()
            };
            Guest::Lines(sandbox.chain(account, &spec)?)
        } else {
            let spec = PathSpec::Module(module, config);
            Guest::Path(Box::new(sandbox.path(account, &spec)?))
        };
        let account = account.clone();
        Ok(Self { account, guest })
    }

    pub fn chooses_paths(&self) -> bool {
        matches!(self.guest, Guest::Path(_))
    }

    /// Goes through the sample again and again for `duration`, telling `progress` the time taken.
    pub fn run(
        &mut self,
        sample: &Sample,
        source: &Source,
        duration: Duration,
        mut progress: impl FnMut(Duration),
    ) -> Result<Measurement, BenchError> {
        let mut measured = Measurement::default();
        let (mut suspects, never) = (Suspects::default(), AtomicBool::new(false));
        let started = Instant::now();
        for part in sample.0.iter().cycle() {
            match &mut self.guest {
                Guest::Lines(chain) => {
                    let processed = measured.time(|| {
                        block_on(chain.process(source, part.lines(), &mut suspects, &never))
                    })?;
                    if let Some(fault) = processed.suspend {
                        return Err(fault.into());
                    }
                    measured.items += part.ends.len() as u64;
                    measured.bytes += part.text.len() as u64;
                    measured.kept += processed.kept.indexes.len() as u64;
                    measured.failed += processed.set_aside.len() as u64;
                }
                Guest::Path(renderer) => {
                    let rule = RuleInfo {
                        namespace: source.namespace.clone(),
                        sink: "bench".into(),
                        name: "bench".into(),
                    };
                    for &unix_nanos in part.times.iter().take(PATHS_AT_ONCE) {
                        let moment = Moment {
                            unix_nanos,
                            offset_seconds: 0,
                            zone: "UTC".into(),
                            abbreviation: "UTC".into(),
                        };
                        measured.time(|| block_on(renderer.directory(&rule, source, &moment)))?;
                        measured.items += 1;
                    }
                }
            }
            measured.peak_memory = measured.peak_memory.max(self.account.memory_bytes());
            progress(started.elapsed());
            if started.elapsed() >= duration {
                break;
            }
        }
        measured.failed += suspects.drain().len() as u64;
        Ok(measured)
    }
}

impl Measurement {
    /// By this thread's CPU time, which a busy machine disturbs least.
    fn time<T>(&mut self, call: impl FnOnce() -> T) -> T {
        let now = || Duration::try_from(clock_gettime(ClockId::ThreadCPUTime)).unwrap_or_default();
        let before = now();
        let outcome = call();
        let taken = now().saturating_sub(before);
        self.cpu += taken;
        self.slowest_call = self.slowest_call.max(taken);
        outcome
    }
}
