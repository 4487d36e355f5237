//! Turns sealed segments into objects, exactly once.
//!
//! An object's name is durable before the first attempt, so every retry, in this run or a later one,
//! sends the same bytes under the same name. An object is one segment or, with `groupBy`, several:
//! one record gives them all the name, and one removes them all. If the bucket refuses an object as
//! too large, it gets fewer segments, and a single segment's lines go in parts, one after another.
//! Lines whose times give different directories go in different objects.

mod content;

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use pincer_export::{Body, DeliveryError, Object, ObjectName, Put, Records, Rendering};
use pincer_rules::{BucketTarget, Trouble, directory, directory_end};
use pincer_spec::{Compression, Rule};
use pincer_spool::{Spool, Summary, Written};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use self::content::{Content, Naming, Part};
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

/// What naming has found of an object.
enum Plan {
    Named(Content),
    Unnamed(Content, Summary),
    Settled(Report),
}

/// The name that a segment's next lines have in this bucket, if it is chosen.
pub(crate) fn stored_key(
    spool: &Spool,
    segment: &Written,
    target: &BucketTarget,
) -> Option<String> {
    let naming: Naming = spool.progress(&segment.segment).1?;
    if naming.is_for(target) {
        return Some(naming.key);
    }
    // In the middle of a period, a segment shares its object with no other.
    let is_alone = naming.from > 0 && naming.period.before.is_some();
    is_alone.then(|| format!("\n{}", segment.segment.number))
}

/// Names the next object of each list of segments, with one record in the spool for all of them.
pub(crate) async fn name(
    attempt: Attempt,
    target: Arc<BucketTarget>,
    objects: Vec<Vec<Written>>,
    most_bytes: u64,
) -> Vec<Report> {
    let bucket = target.clone();
    let plan = move |attempt: &Attempt, segments| {
        let mut content = Content::load(attempt, segments);
        if content.is_named_for(&bucket) {
            let differs = |hash| content.summary().is_ok_and(|now| now.hash as u64 != hash);
            if !content.naming().hash.is_some_and(differs) {
                return Plan::Named(content);
            }
        }
        // What damage has left must not overwrite the whole, which may have arrived.
        for part in content
            .0
            .iter_mut()
            .filter(|part| part.naming.is_for(&bucket))
        {
            part.naming.clashes += 1;
        }
        content.end_period(None);
        // The period is chosen from all lines, before the size.
        let most_bytes = if content.may_end_period() {
            u64::MAX
        } else {
            most_bytes
        };
        measure(attempt, content, most_bytes)
    };
    let plans = attempt
        .blocking(move |attempt| Vec::from_iter(objects.into_iter().map(|it| plan(attempt, it))))
        .await;

    let version = attempt.version.clone();
    let find_directories = async move {
        let (mut placed, mut is_slow) = (Vec::new(), false);
        for mut plan in plans {
            placed.push(match (&mut plan, &version.namer) {
                // Each of the others could take the whole deadline too.
                (Plan::Unnamed(..), _) if is_slow => {
                    (Plan::Settled(Report::default()), String::new())
                }
                (Plan::Unnamed(content, summary), Some(namer)) => {
                    let (namer, source) = (&mut *namer.lock().await, content.source());
                    match directory(namer, &version.rule, source, summary.earliest).await {
                        Ok(directory) => {
                            if content.may_end_period() {
                                let times = [summary.earliest, summary.latest];
                                let end = directory_end(
                                    namer,
                                    (&version.rule, source),
                                    &directory,
                                    times,
                                )
                                .await;
                                if end.is_some() && has_stray_times(&version.rule, content, summary)
                                {
                                    let report = Report::next(Step::Separate);
                                    placed.push((Plan::Settled(report), directory));
                                    continue;
                                }
                                content.end_period(end);
                            }
                            (plan, directory)
                        }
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
    let name = move |attempt: &Attempt| {
        let narrow = |(plan, directory)| match plan {
            Plan::Unnamed(content, _)
                if content.may_end_period()
                    && (most_bytes < u64::MAX || content.naming().period.before.is_some()) =>
            {
                (measure(attempt, content, most_bytes), directory)
            }
            plan => (plan, directory),
        };
        record_names(attempt, &target, plans.into_iter().map(narrow).collect())
    };
    attempt.blocking(name).await
}

/// Whether namespaces share an object whose times span more than an interval explains. It would
/// take the others' lines through every directory that one namespace's times give.
fn has_stray_times(rule: &Rule, content: &Content, summary: &Summary) -> bool {
    let interval = rule.export.as_ref().map(|export| export.interval);
    let usual = 2 * (interval.unwrap_or_default() + Duration::from_secs(60));
    let is_other =
        |part: &Part| part.segment.segment.source.namespace != content.source().namespace;
    u128::from(summary.latest.abs_diff(summary.earliest)) > usual.as_nanos()
        && content.0.iter().any(is_other)
}

fn measure(attempt: &Attempt, mut content: Content, most_bytes: u64) -> Plan {
    match content.plan(most_bytes) {
        Ok(Some(summary)) => Plan::Unnamed(content, summary),
        Ok(None) => Plan::Settled(finish(attempt, &content.0).unwrap_or_else(Report::failed)),
        Err(error) => Plan::Settled(Report::failed(error)),
    }
}

fn record_names(
    attempt: &Attempt,
    target: &BucketTarget,
    plans: Vec<(Plan, String)>,
) -> Vec<Report> {
    let choose = |(plan, directory): (Plan, String)| match plan {
        // Recorded again, as the run that chose it may have ended before it was durable.
        Plan::Named(content) => Ok((content, false)),
        Plan::Unnamed(mut content, summary) => {
            match choose_key(attempt, target, &mut content, &summary, &directory) {
                Ok(()) => Ok((content, true)),
                Err(failure) => Err(Report::failed(failure)),
            }
        }
        Plan::Settled(report) => Err(report),
    };
    let named: Vec<_> = plans.into_iter().map(choose).collect();
    let parts = named.iter().flatten().flat_map(|(content, _)| &content.0);
    let after = record(attempt, parts, Clone::clone);
    let report = |(_, is_new)| Report {
        has_advanced: true,
        ..Report::next(Step::Upload { after, is_new })
    };
    (named
        .into_iter()
        .map(|named| named.map_or_else(|settled| settled, report)))
    .collect()
}

/// Gives each part a new note, all in one record, whose number it returns.
fn record<'a>(
    attempt: &Attempt,
    parts: impl IntoIterator<Item = &'a Part>,
    note: impl Fn(&Naming) -> Naming,
) -> u64 {
    let change = |part: &'a Part| (&*part.segment.segment, part.start, Some(note(&part.naming)));
    (attempt.services.spool).advance(&Vec::from_iter(parts.into_iter().map(change)))
}

fn choose_key(
    attempt: &Attempt,
    target: &BucketTarget,
    content: &mut Content,
    summary: &Summary,
    directory: &str,
) -> Result<(), Failure> {
    let rule = &attempt.version.rule;
    let name = ObjectName {
        directory,
        earliest: summary.earliest,
        latest: summary.latest,
        zone: rule.sink.zone,
        layout: &target.layout,
    };
    let notes = content.0.iter().map(|part| &part.naming);
    let notes = notes.filter(|naming| naming.fingerprint == target.fingerprint);
    let mut clashes = notes.map(|naming| naming.clashes).max().unwrap_or(0);
    let mut key = name.key(None)?;
    if clashes > 0
        || name.needs_suffix(&rule.group_source(content.source()).pod)
        || !(attempt.services.spool.names()).claim(&format!("{}\n{key}", target.address))
    {
        clashes = clashes.max(1);
        key = name.key(Some(
            xxh3_64_with_seed(&summary.hash.to_le_bytes(), clashes) as u32,
        ))?;
    }
    for Part { naming, .. } in &mut content.0 {
        (naming.fingerprint, naming.clashes) = (target.fingerprint, clashes);
        (naming.key, naming.hash) = (key.clone(), Some(summary.hash as u64));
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

/// One attempt at the object that is named.
pub(crate) async fn upload(
    attempt: Attempt,
    target: Arc<BucketTarget>,
    segments: Vec<Written>,
    may_have_arrived: bool,
    permit: Permit,
) -> Report {
    let report = try_upload(&attempt, target, segments, may_have_arrived, permit).await;
    report.unwrap_or_else(Report::failed)
}

async fn try_upload(
    attempt: &Attempt,
    target: Arc<BucketTarget>,
    segments: Vec<Written>,
    may_have_arrived: bool,
    mut permit: Permit,
) -> Result<Report, Failure> {
    let bucket = target.bucket.clone()?;
    let (needs_length, memory) = (
        bucket.needs_length(),
        permit.bytes.saturating_sub(LEAST_BYTES),
    );
    let prepare = move |attempt: &Attempt| {
        let content = Content::load(attempt, segments);
        if !content.is_named_for(&target) {
            return io::Result::Ok(None);
        }
        let (key, hash) = (content.naming().key.clone(), content.summary()?.hash);
        let parts: Vec<_> = content.0.into_iter().map(Arc::new).collect();
        let records = parts
            .iter()
            .map(|part| part.clone() as Arc<dyn Records>)
            .collect();
        let rendering = Rendering {
            format: target.format,
            compression: target.layout.compression,
            zone: attempt.version.rule.sink.zone,
            node: attempt.services.settings.node.clone(),
        };
        let body = match needs_length {
            true => Body::prepare(records, rendering, memory)?,
            false => Body::unmeasured(records, rendering),
        };
        Ok(Some((key, format!("{hash:032x}"), body, parts)))
    };
    let Some((key, hash, body, parts)) = attempt.blocking(prepare).await? else {
        return Ok(Report::next(Step::Name));
    };
    permit.shrink_to(match needs_length && body.len() <= memory as u64 {
        true => REQUEST_BYTES + body.len() as usize,
        false => THREAD_BYTES,
    });

    let object = Object {
        key: &key,
        hash: &hash,
        body: &body,
        may_have_arrived,
    };
    let outcome = bucket.put(object).await;
    let bytes = body.len();
    drop((body, permit));
    let conclude = move |attempt: &Attempt| {
        let parts: Vec<&Part> = parts.iter().map(Arc::as_ref).collect();
        conclude(attempt, &parts, outcome, bytes)
    };
    attempt.blocking(conclude).await
}

fn conclude(
    attempt: &Attempt,
    parts: &[&Part],
    outcome: Result<Put, DeliveryError>,
    mut bytes: u64,
) -> Result<Report, Failure> {
    let text_bytes =
        || -> io::Result<u64> { parts.iter().map(|part| Ok(part.tally()?.bytes)).sum() };
    match outcome {
        Ok(Put::Stored | Put::AlreadyOurs) => {
            // The object's bytes are divided among its sources by their text.
            let mut all_text = text_bytes()?;
            for part in parts {
                let tally = part.tally()?;
                let own = (u128::from(bytes) * u128::from(tally.bytes)
                    / u128::from(all_text.max(1))) as u64;
                attempt.series(&part.segment.segment.source).add(own);
                (attempt.rule.counts.delivered_lines).fetch_add(tally.lines, Relaxed);
                (bytes, all_text) = (bytes - own, all_text - tally.bytes);
            }
            Ok(finish(attempt, parts.iter().copied())?)
        }
        Ok(Put::NameTaken) => {
            let clashes = parts[0].naming.clashes + 1;
            let unname = |naming: &Naming| Naming {
                key: String::new(),
                clashes,
                ..*naming
            };
            record(attempt, parts.iter().copied(), unname);
            match clashes >= CLASHES {
                true => Err(Failure::NamesTaken),
                false => Ok(Report::next(Step::Name)),
            }
        }
        Err(error) if error.is_too_large() && text_bytes()? > SMALL_OBJECT => {
            Ok(split(attempt, parts, &error.to_string())?)
        }
        Err(error) => Ok(Report {
            step: if error.may_have_arrived() {
                Step::RetryUnsure
            } else {
                Step::Retry
            },
            ..Report::failed(error)
        }),
    }
}

/// Halves an object that is too large, or sets its only line aside.
fn split(attempt: &Attempt, parts: &[&Part], cause: &str) -> io::Result<Report> {
    let (part, tally) = (parts[0], parts[0].tally()?);
    if parts.len() > 1 || tally.lines > 1 {
        record(attempt, parts.iter().copied(), |naming| {
            naming.unnamed(naming.from)
        });
        // Several segments are grouped by their size in the spool.
        let spooled = parts.iter().map(|part| part.segment.len - part.start.bytes);
        let bytes = if parts.len() > 1 {
            spooled.sum()
        } else {
            tally.bytes
        };
        return Ok(Report::next(Step::Split(bytes / 2)));
    }
    part.for_each(&mut |line| {
        let fate = attempt.rule.set_aside(
            attempt.services.spool.set_aside(),
            "too_large",
            &part.segment.segment.source,
            &[(line.time, line.message, cause)],
        );
        let message = format!("a line that is too large for the destination is {fate}: {cause}");
        attempt.rule.health.report(Trouble::SetAside, message);
        Ok(())
    })?;
    finish(attempt, [part])
}

/// Moves past an object. The report's start holds for all its parts, since only an object's only
/// part can end before its segment does.
fn finish<'a>(attempt: &Attempt, parts: impl IntoIterator<Item = &'a Part>) -> io::Result<Report> {
    let (mut start, mut notes) = (None, Vec::new());
    for part in parts {
        let (tally, segment) = (part.tally()?, &*part.segment.segment);
        if let Some(next_period) = part.naming.next_period() {
            // The later periods need the segment from its start.
            let rest = tally.next.map(|(_, line)| part.naming.unnamed(line));
            notes.push((segment, part.start, rest.or(Some(next_period))));
            continue;
        }
        (attempt.rule).count_loss("spool_damaged", tally.damaged_bytes, &*segment.source);
        start = Some(tally.next.map_or(u64::MAX, |(frame, line)| {
            notes.push((segment, frame, Some(part.naming.unnamed(line))));
            frame.bytes
        }));
    }
    if !notes.is_empty() {
        attempt.services.spool.advance(&notes);
    }
    Ok(Report {
        start,
        has_advanced: true,
        ..Report::next(Step::Name)
    })
}
