//! Turns sealed segments into objects, exactly once.
//!
//! An object's name is durable before the first attempt, so every retry, in this run or a later one,
//! sends the same bytes under the same name. A segment is one object, unless the bucket refuses
//! that as too large: then its lines go in parts, one after another.

use std::io;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use pincer_export::{Body, Object, ObjectName, Put, Records};
use pincer_rules::{BucketTarget, Trouble, directory};
use pincer_spec::{Compression, Record};
use pincer_spool::{Offset, Read, Summary, Written, records};
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::{xxh3_64_with_seed, xxh3_128};

use crate::attempt::{Attempt, Failure, Report, Step};
use crate::limiter::{LEAST_BYTES, Permit};

/// Names that may be taken in a row before that is reported.
const CLASHES: u64 = 3;
/// No server's size limit is below this, so a smaller object is not at fault for its size.
const SMALL_OBJECT: u64 = 1024;
/// What an upload takes beside its body, if that is in memory.
const REQUEST_BYTES: usize = 128 << 10;
/// Any other upload has a thread. It keeps this much of its permit, so that there are few.
const THREAD_BYTES: usize = 2 << 20;

/// A segment's note. Part of the state format.
#[derive(Clone, Default, Serialize, Deserialize)]
struct Naming {
    fingerprint: u64,
    /// Empty until it is chosen.
    key: String,
    /// How many names were given up before this one. Any but the first has a suffix.
    clashes: u64,
    /// The lines before this are in earlier parts.
    #[serde(default)]
    from: u64,
    /// The line after this part, unless it is the last.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    until: Option<u64>,
    /// Of the lines that the key was chosen for.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    hash: Option<u64>,
}

impl Naming {
    fn is_for(&self, target: &BucketTarget) -> bool {
        !self.key.is_empty() && self.fingerprint == target.fingerprint
    }

    /// For the part from this line on.
    fn unnamed(from: u64) -> Self {
        Self {
            from,
            ..Self::default()
        }
    }
}

/// The lines of one object.
struct Part {
    segment: Written,
    start: Offset,
    naming: Naming,
    /// Set by the first whole reading.
    tally: OnceLock<Tally>,
}

#[derive(Clone, Copy, Default)]
struct Tally {
    lines: u64,
    bytes: u64,
    damaged_bytes: u64,
    /// The frame in which the next part starts, and its first line, if there is one.
    next: Option<(Offset, u64)>,
}

impl Part {
    fn load(attempt: &Attempt, segment: Written) -> Self {
        let (start, naming) = attempt.services.spool.progress(&segment.segment);
        Self {
            segment,
            start,
            naming: naming.unwrap_or_default(),
            tally: OnceLock::new(),
        }
    }

    /// Stops before the line that would take it past `most_bytes`, but not before its first.
    fn scan(
        &self,
        most_bytes: u64,
        visit: &mut dyn FnMut(Record<'_>) -> io::Result<()>,
    ) -> io::Result<Tally> {
        let (mut reader, mut buffer, mut tally) = (
            self.segment.read_from(self.start),
            Vec::new(),
            Tally::default(),
        );
        loop {
            let frame = reader.offset();
            buffer.clear();
            match reader.read(&mut buffer)? {
                None => return Ok(tally),
                Some(Read::Damage(bytes)) => tally.damaged_bytes += bytes,
                Some(Read::Lines(payload)) => {
                    for (number, record) in (frame.line..).zip(records(&buffer[payload])) {
                        let bytes = (record.prefix.len() + record.message.len() + 1) as u64;
                        let is_full = tally.lines > 0 && tally.bytes + bytes > most_bytes;
                        if is_full || self.naming.until.is_some_and(|until| number >= until) {
                            return Ok(Tally {
                                next: Some((frame, number)),
                                ..tally
                            });
                        }
                        if number >= self.naming.from {
                            (tally.lines, tally.bytes) = (tally.lines + 1, tally.bytes + bytes);
                            visit(record)?;
                        }
                    }
                }
            }
        }
    }

    fn tally(&self) -> io::Result<Tally> {
        self.tally
            .get()
            .map_or_else(|| self.scan(u64::MAX, &mut |_| Ok(())), |&tally| Ok(tally))
    }

    /// Its hash differs from that of every other part.
    fn summary(&self) -> io::Result<Summary> {
        let mut summary = self.segment.summary(self.start)?;
        if let Naming { from: 1.., .. } | Naming { until: Some(_), .. } = self.naming {
            let (from, until) = (self.naming.from, self.naming.until);
            summary.hash = xxh3_128(format!("{} {from} {until:?}", summary.hash).as_bytes());
        }
        Ok(summary)
    }

    /// Chooses where the part ends. `None` if damage has left it no lines.
    fn plan(&mut self, most_bytes: u64) -> io::Result<Option<Summary>> {
        self.naming.until = None;
        if self.naming.from == 0 && self.segment.len - self.start.bytes <= most_bytes {
            return Ok(Some(self.summary()?).filter(|summary| summary.lines > 0));
        }
        let (mut earliest, mut latest) = (i64::MAX, i64::MIN);
        let tally = self.scan(most_bytes, &mut |Record { time, .. }| {
            (earliest, latest) = (earliest.min(time), latest.max(time));
            Ok(())
        })?;
        self.naming.until = tally.next.map(|(_, line)| line);
        Ok((tally.lines > 0).then_some(Summary {
            earliest,
            latest,
            ..self.summary()?
        }))
    }
}

impl Records for Part {
    fn for_each(&self, visit: &mut dyn FnMut(Record<'_>) -> io::Result<()>) -> io::Result<()> {
        let tally = self.scan(u64::MAX, visit)?;
        self.tally.get_or_init(|| tally);
        Ok(())
    }
}

/// What naming has found of a segment.
enum Plan {
    Named(Part),
    Unnamed(Part, Summary),
    Settled(Report),
}

/// Names the next part of each segment, with one record in the spool for all of them.
pub(crate) async fn name(
    attempt: Attempt,
    target: Arc<BucketTarget>,
    segments: Vec<Written>,
    most_bytes: u64,
) -> Vec<Report> {
    let bucket = target.clone();
    let plan = move |attempt: &Attempt, segment| {
        let mut part = Part::load(attempt, segment);
        if part.naming.is_for(&bucket) {
            let differs = |hash| part.summary().is_ok_and(|now| now.hash as u64 != hash);
            if !part.naming.hash.is_some_and(differs) {
                return Plan::Named(part);
            }
            // What damage has left must not overwrite the whole, which may have arrived.
            part.naming.clashes += 1;
        }
        match part.plan(most_bytes) {
            Ok(Some(summary)) => Plan::Unnamed(part, summary),
            Ok(None) => Plan::Settled(finish(attempt, &part).unwrap_or_else(Report::failed)),
            Err(error) => Plan::Settled(Report::failed(error)),
        }
    };
    let plans = attempt
        .blocking(move |attempt| {
            Vec::from_iter(segments.into_iter().map(|segment| plan(attempt, segment)))
        })
        .await;

    let version = attempt.version.clone();
    let find_directories = async move {
        let (mut placed, mut is_slow) = (Vec::new(), false);
        for plan in plans {
            placed.push(match (&plan, &version.namer) {
                // Each of the others could take the whole deadline too.
                (Plan::Unnamed(..), _) if is_slow => {
                    (Plan::Settled(Report::default()), String::new())
                }
                (Plan::Unnamed(part, summary), Some(namer)) => {
                    let source = &part.segment.segment.source;
                    match directory(
                        &mut *namer.lock().await,
                        &version.rule,
                        source,
                        summary.earliest,
                    )
                    .await
                    {
                        Ok(directory) => (plan, directory),
                        Err(fault) => {
                            is_slow = fault.kind() == "deadline";
                            (
                                Plan::Settled(Report::failed(Failure::Path(fault))),
                                String::new(),
                            )
                        }
                    }
                }
                _ => (plan, String::new()),
            });
        }
        placed
    };
    let plans = attempt.in_sandbox(find_directories).await;
    attempt
        .blocking(move |attempt| record_names(attempt, &target, plans))
        .await
}

fn record_names(
    attempt: &Attempt,
    target: &BucketTarget,
    plans: Vec<(Plan, String)>,
) -> Vec<Report> {
    let choose = |(plan, directory): (Plan, String)| match plan {
        // Recorded again, as the run that chose it may have ended before it was durable.
        Plan::Named(part) => Ok((part, false)),
        Plan::Unnamed(mut part, summary) => {
            match choose_key(attempt, target, &mut part, &summary, &directory) {
                Ok(()) => Ok((part, true)),
                Err(failure) => Err(Report::failed(failure)),
            }
        }
        Plan::Settled(report) => Err(report),
    };
    let named: Vec<_> = plans.into_iter().map(choose).collect();
    let notes = named
        .iter()
        .flatten()
        .map(|(part, _)| (&*part.segment.segment, part.start, Some(&part.naming)));
    let after = attempt.services.spool.advance(&notes.collect::<Vec<_>>());
    let report = |(_, is_new)| Report {
        has_advanced: true,
        ..Report::next(Step::Upload { after, is_new })
    };
    named
        .into_iter()
        .map(|named| named.map_or_else(|settled| settled, report))
        .collect()
}

fn choose_key(
    attempt: &Attempt,
    target: &BucketTarget,
    part: &mut Part,
    summary: &Summary,
    directory: &str,
) -> Result<(), Failure> {
    let name = ObjectName {
        directory,
        earliest: summary.earliest,
        latest: summary.latest,
        zone: attempt.version.rule.sink.zone,
        layout: &target.layout,
    };
    let naming = &mut part.naming;
    if naming.fingerprint != target.fingerprint {
        (naming.fingerprint, naming.clashes) = (target.fingerprint, 0);
    }
    (naming.key, naming.hash) = (name.key(None)?, Some(summary.hash as u64));
    if naming.clashes > 0
        || name.needs_suffix(&part.segment.segment.source.pod)
        || !attempt
            .services
            .spool
            .names()
            .claim(&format!("{}\n{}", target.address, naming.key))
    {
        naming.clashes = naming.clashes.max(1);
        naming.key = name.key(Some(
            xxh3_64_with_seed(&summary.hash.to_le_bytes(), naming.clashes) as u32,
        ))?;
    }
    Ok(())
}

/// The memory that an upload of so many spooled bytes could use well.
pub(crate) fn memory_for(target: &BucketTarget, bytes: u64) -> usize {
    let most = if target.layout.compression == Compression::None {
        4 << 20
    } else {
        16 << 20
    };
    let wanted = LEAST_BYTES + bytes.saturating_mul(4).min(most) as usize;
    match &target.bucket {
        Ok(bucket) if !bucket.needs_length() => THREAD_BYTES,
        _ => wanted,
    }
}

/// One attempt at the part that is named.
pub(crate) async fn upload(
    attempt: Attempt,
    target: Arc<BucketTarget>,
    segment: Written,
    may_have_arrived: bool,
    permit: Permit,
) -> Report {
    let series = attempt.series(&segment.segment.source);
    let report = try_upload(&attempt, target, segment, may_have_arrived, permit).await;
    report.map_or_else(Report::failed, |(report, bytes)| {
        series.add(bytes);
        report
    })
}

/// Also gives the bytes that the bucket has confirmed.
async fn try_upload(
    attempt: &Attempt,
    target: Arc<BucketTarget>,
    segment: Written,
    may_have_arrived: bool,
    mut permit: Permit,
) -> Result<(Report, u64), Failure> {
    let bucket = target.bucket.clone()?;
    let (needs_length, memory) = (
        bucket.needs_length(),
        permit.bytes.saturating_sub(LEAST_BYTES),
    );
    let prepare = move |attempt: &Attempt| {
        let part = Arc::new(Part::load(attempt, segment));
        if !part.naming.is_for(&target) {
            return io::Result::Ok(None);
        }
        let (source, zone) = (&part.segment.segment.source, attempt.version.rule.sink.zone);
        let (format, compression) = (target.format, target.layout.compression);
        let body = match needs_length {
            true => Body::prepare(part.clone(), source, format, compression, zone, memory)?,
            false => Body::unmeasured(part.clone(), source, format, compression, zone),
        };
        Ok(Some((format!("{:032x}", part.summary()?.hash), body, part)))
    };
    let Some((hash, body, part)) = attempt.blocking(prepare).await? else {
        return Ok((Report::next(Step::Name), 0));
    };
    permit.shrink_to(match needs_length && body.len() <= memory as u64 {
        true => REQUEST_BYTES + body.len() as usize,
        false => THREAD_BYTES,
    });

    let object = Object {
        key: &part.naming.key,
        hash: &hash,
        body: &body,
        may_have_arrived,
    };
    let outcome = bucket.put(object).await;
    let bytes = body.len();
    drop((body, permit));
    let conclude = move |attempt: &Attempt| match outcome {
        Ok(Put::Stored | Put::AlreadyOurs) => {
            attempt
                .rule
                .counts
                .delivered_lines
                .fetch_add(part.tally()?.lines, Relaxed);
            Ok((finish(attempt, &part)?, bytes))
        }
        Ok(Put::NameTaken) => {
            let naming = Naming {
                key: String::new(),
                clashes: part.naming.clashes + 1,
                ..part.naming
            };
            let is_failure = naming.clashes >= CLASHES;
            attempt
                .services
                .spool
                .advance(&[(&part.segment.segment, part.start, Some(naming))]);
            Ok((
                if is_failure {
                    Report::failed(Failure::NamesTaken)
                } else {
                    Report::next(Step::Name)
                },
                0,
            ))
        }
        Err(error) if error.is_too_large() && part.tally()?.bytes > SMALL_OBJECT => {
            Ok((split(attempt, &part, &error.to_string())?, 0))
        }
        Err(error) => {
            let step = if error.may_have_arrived() {
                Step::RetryUnsure
            } else {
                Step::Retry
            };
            Ok((
                Report {
                    step,
                    ..Report::failed(error)
                },
                0,
            ))
        }
    };
    attempt.blocking(conclude).await
}

/// Halves a part that is too large, or sets its only line aside.
fn split(attempt: &Attempt, part: &Part, cause: &str) -> io::Result<Report> {
    let (tally, spool, segment) = (
        part.tally()?,
        &attempt.services.spool,
        &part.segment.segment,
    );
    if tally.lines > 1 {
        spool.advance(&[(segment, part.start, Some(Naming::unnamed(part.naming.from)))]);
        return Ok(Report::next(Step::Split(tally.bytes / 2)));
    }
    part.for_each(&mut |line| {
        let fate = attempt.rule.set_aside(
            spool.set_aside(),
            "too_large",
            &segment.source,
            &[(line.time, line.message, cause)],
        );
        let message = format!("a line that is too large for the destination is {fate}: {cause}");
        attempt.rule.health.report(Trouble::SetAside, message);
        Ok(())
    })?;
    finish(attempt, part)
}

/// Moves past a part.
fn finish(attempt: &Attempt, part: &Part) -> io::Result<Report> {
    let (tally, segment) = (part.tally()?, &part.segment.segment);
    attempt
        .rule
        .count_loss("spool_damaged", tally.damaged_bytes, &*segment.source);
    let start = tally.next.map_or(part.segment.len, |(frame, line)| {
        attempt
            .services
            .spool
            .advance(&[(segment, frame, Some(Naming::unnamed(line)))]);
        frame.bytes
    });
    Ok(Report {
        start: Some(start),
        has_advanced: true,
        ..Report::next(Step::Name)
    })
}
