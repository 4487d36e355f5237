//! One attempt to send the waiting lines of many sources to a stream, at least once.
//!
//! Progress is recorded after each request, so a failure or a kill repeats only the requests that
//! were under way.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use pincer_export::{Envelope, Line, Part, Refused, Sent, Stream, Unnamed};
use pincer_rules::{NameFault, Namer, Trouble, Version};
use pincer_spec::{Export, Source};
use pincer_spool::{Offset, Read, Written, records};

use crate::attempt::{Attempt, Failure, Report};
use crate::limiter::Permit;
use crate::progress::{Note, Progress, REQUEST_LINES};

/// The most that one attempt reads.
pub(crate) const ATTEMPT_BYTES: u64 = 1 << 20;
/// What a source adds to an attempt before any other gets more: about one frame.
pub(crate) const SOURCE_BYTES: u64 = 128 << 10;
const FIXED_MEMORY: usize = 256 << 10;
/// The lines as they are read, as they are encoded and as the client holds them, and as much again
/// for their tables and what the allocator keeps.
const COPIES: usize = 4;
/// Different names in one source's lines, beyond which the rest waits for the next attempt.
const MOST_NAMES: usize = 64;
/// After so many refused names an attempt ends, as the trouble may be the server's.
const MOST_WRONG_NAMES: usize = 32;
/// More lines of one source than this are a backlog.
const FEW_LINES: usize = 100;
/// How long a source whose lines are sent waits for the others of its attempt.
const LONGEST_HOLD: Duration = Duration::from_millis(200);

pub(crate) fn memory_for(bytes: u64) -> usize {
    FIXED_MEMORY + COPIES * bytes.clamp(SOURCE_BYTES, ATTEMPT_BYTES) as usize
}

pub(crate) fn bytes_for(permit: &Permit) -> u64 {
    (permit.bytes.saturating_sub(FIXED_MEMORY) / COPIES) as u64
}

/// What an attempt has read of one segment.
struct Excerpt {
    segment: Written,
    id: u128,
    /// Each frame's start, and its payload in the attempt's buffer.
    frames: Vec<(Offset, Range<usize>)>,
    end: Offset,
    progress: Progress,
    report: Report,
}

impl Excerpt {
    /// Reads up to `bytes` and `lines`, and at least one frame.
    fn read(
        attempt: &Attempt,
        segment: Written,
        buffer: &mut Vec<u8>,
        bytes: u64,
        lines: u64,
    ) -> io::Result<Self> {
        let (start, note) = attempt.services.spool.progress::<Note>(&segment.segment);
        let mut note = note.unwrap_or_default();
        let id = match segment.segment.id.or(note
            .id
            .map(|[high, low]| u128::from(high) << 64 | u128::from(low)))
        {
            Some(id) => id,
            None => {
                let summary = segment.summary(start)?;
                if note.lines != Some(summary.lines) {
                    note = Note::default();
                }
                summary.hash
            }
        };
        let (mut reader, mut progress) = (segment.read_from(start), note.progress);
        let (mut frames, mut end) = (Vec::<(Offset, Range<usize>)>::new(), start);
        progress.advance(start.line, []);
        let is_enough = |first: &Offset, end: Offset, progress: &Progress| {
            end.bytes - first.bytes >= bytes
                || end.line - first.line >= lines
                || end.line >= progress.end_of_due()
        };
        while !frames
            .first()
            .is_some_and(|(first, _)| is_enough(first, end, &progress))
        {
            match reader.read(buffer)? {
                None => break,
                Some(Read::Lines(payload)) if reader.offset().line <= progress.first_due() => {
                    buffer.truncate(payload.start)
                }
                Some(Read::Lines(payload)) => frames.push((end, payload)),
                // Counted once the lines before it are through.
                Some(Read::Damage(_)) if !frames.is_empty() => break,
                Some(Read::Damage(bytes)) => {
                    attempt
                        .rule
                        .count_loss("spool_damaged", bytes, &*segment.segment.source);
                    progress.advance(reader.offset().line, []);
                }
            }
            end = reader.offset();
        }
        let mut excerpt = Self {
            segment,
            id,
            frames,
            end,
            progress,
            report: Report::default(),
        };
        if excerpt.start() != start {
            record(attempt, [&mut excerpt]);
        }
        excerpt.report.start = Some(excerpt.start().bytes);
        Ok(excerpt)
    }

    /// Of the first frame that has a line which is due.
    fn start(&self) -> Offset {
        let offsets = self
            .frames
            .iter()
            .map(|(offset, _)| *offset)
            .chain([self.end]);
        let passed = offsets.take_while(|offset| offset.line <= self.progress.first_due());
        passed.last().unwrap_or(self.end)
    }

    fn lines<'a>(&self, buffer: &'a [u8]) -> Vec<Line<'a>> {
        let frames = self.frames.iter();
        let lines = frames
            .flat_map(|(offset, payload)| (offset.line..).zip(records(&buffer[payload.clone()])));
        let due = lines
            .filter(|&(number, _)| self.progress.is_due(number))
            .take(REQUEST_LINES);
        due.map(|(number, record)| Line { number, record })
            .collect()
    }
}

/// Blocks briefly on the disk.
fn record<'a>(attempt: &Attempt, excerpts: impl IntoIterator<Item = &'a mut Excerpt>) {
    let entry = |excerpt: &'a mut Excerpt| {
        let start = excerpt.start();
        excerpt.report.start = Some(start.bytes);
        let Excerpt {
            segment,
            id,
            progress,
            ..
        } = &*excerpt;
        let id = segment
            .segment
            .id
            .is_none()
            .then_some([(id >> 64) as u64, *id as u64]);
        let note = (id.is_some() || !progress.is_at(start.line)).then(|| Note {
            progress: progress.clone(),
            id,
            lines: None,
        });
        (&*segment.segment, start, note)
    };
    attempt
        .services
        .spool
        .advance(&excerpts.into_iter().map(entry).collect::<Vec<_>>());
}

/// Gives one report for each segment. `waiting` is about how many bytes each has.
pub(crate) async fn send(
    attempt: Attempt,
    stream: Arc<dyn Stream>,
    segments: Vec<(Written, u64)>,
    permit: Permit,
) -> Vec<Report> {
    let (count, budget) = (segments.len(), bytes_for(&permit));
    let read = move |attempt: &Attempt| {
        let wanted = |waiting: &u64| SOURCE_BYTES.min(*waiting);
        let mut spare =
            budget.saturating_sub(segments.iter().map(|(_, waiting)| wanted(waiting)).sum());
        let mut buffer = Vec::with_capacity(
            segments
                .iter()
                .map(|(_, waiting)| waiting)
                .sum::<u64>()
                .min(budget + SOURCE_BYTES) as usize,
        );
        let (mut excerpts, mut lines) = (Vec::new(), REQUEST_LINES as u64);
        for (segment, waiting) in segments {
            let bytes = waiting.min(wanted(&waiting) + spare);
            spare -= bytes - wanted(&waiting);
            let excerpt = Excerpt::read(attempt, segment, &mut buffer, bytes, lines)?;
            lines = lines.saturating_sub(excerpt.end.line - excerpt.start().line);
            excerpts.push(excerpt);
            if lines == 0 || buffer.len() as u64 > budget {
                break;
            }
        }
        io::Result::Ok((buffer, excerpts))
    };
    let mut reports = match attempt.blocking(read).await {
        Ok((buffer, excerpts)) => send_excerpts(&attempt, &*stream, &buffer, excerpts).await,
        Err(error) => vec![Report::failed(error)],
    };
    drop(permit);
    reports.resize_with(count, Report::default);
    reports
}

/// Each of a source's names, with the number of its consecutive lines that have them.
type Names = Vec<(Vec<String>, usize)>;

/// `seconds` has each second with its number of consecutive lines. Stops at a fault, which it gives
/// only if no line comes before it.
async fn render_names(
    version: &Version,
    source: &Source,
    seconds: &[(i64, usize)],
) -> Result<Names, NameFault> {
    let Some(namer) = &version.namer else {
        return Ok(Vec::new());
    };
    let (mut namer, mut runs) = (namer.lock().await, Names::new());
    // Two, because standard output and error interleave around the turn of a second.
    let mut known = [None; 2];
    for &(second, lines) in seconds {
        if !known.contains(&Some(second)) {
            match namer.names(&version.rule, source, second).await {
                Err(fault) if runs.is_empty() => return Err(fault),
                Ok(names) if runs.last().is_some_and(|(last, _)| *last == names) => {
                    known = [Some(second), known[0]]
                }
                Ok(names) if runs.len() < MOST_NAMES => {
                    runs.push((names, 0));
                    known = [Some(second), None];
                }
                _ => break,
            }
        }
        runs.last_mut()
            .into_iter()
            .for_each(|(_, count)| *count += lines);
    }
    Ok(runs)
}

async fn name_lines(
    attempt: &Attempt,
    excerpts: &[Excerpt],
    lines: &[Vec<Line<'_>>],
) -> Vec<Result<Names, NameFault>> {
    if attempt.version.namer.is_none() {
        return lines
            .iter()
            .map(|lines| {
                Ok(Vec::from_iter(
                    (!lines.is_empty()).then(|| (Vec::new(), lines.len())),
                ))
            })
            .collect();
    }
    let second = |line: &Line<'_>| Namer::second_of(line.record.time);
    let seconds = excerpts.iter().zip(lines).map(|(excerpt, lines)| {
        let runs = lines
            .chunk_by(|a, b| second(a) == second(b))
            .map(|run| (second(&run[0]), run.len()));
        (
            excerpt.segment.segment.source.clone(),
            runs.collect::<Vec<_>>(),
        )
    });
    let (seconds, version): (Vec<_>, _) = (seconds.collect(), attempt.version.clone());
    let render = async move {
        let mut names = Vec::new();
        for (source, seconds) in seconds {
            names.push(render_names(&version, &source, &seconds).await);
        }
        names
    };
    attempt.in_sandbox(render).await
}

async fn send_excerpts(
    attempt: &Attempt,
    stream: &dyn Stream,
    buffer: &[u8],
    mut excerpts: Vec<Excerpt>,
) -> Vec<Report> {
    let lines: Vec<_> = excerpts
        .iter()
        .map(|excerpt| excerpt.lines(buffer))
        .collect();
    let names = name_lines(attempt, &excerpts, &lines).await;
    let sources: Vec<_> = excerpts
        .iter()
        .map(|excerpt| excerpt.segment.segment.source.clone())
        .collect();
    let rule = &attempt.version.rule;
    let sources: Vec<_> = sources.iter().map(|it| rule.shown_source(it)).collect();
    // Each part with the index of its excerpt.
    let mut parts: Vec<(usize, Part<'_>)> = Vec::new();
    for (index, excerpt) in excerpts.iter_mut().enumerate() {
        let mut rest = &lines[index][..];
        for (names, count) in names[index].iter().flatten() {
            let envelope = Envelope {
                source: &sources[index],
                node: &attempt.services.settings.node,
                names,
                format: rule.export.as_ref().and_then(Export::given_format),
                zone: rule.sink.zone,
                segment: excerpt.id,
            };
            parts.push((
                index,
                Part {
                    envelope,
                    lines: rest.split_off(..*count).unwrap_or_default(),
                },
            ));
        }
        if let Err(fault) = &names[index] {
            excerpt.report.failure = Some(Arc::new(Failure::Template(fault.clone())));
        }
    }

    // A backlog goes last, so that it is the one to wait if there are several requests.
    parts.sort_by_key(|&(index, _)| lines[index].len() > FEW_LINES);
    let (started, mut wrong_names) = (Instant::now(), 0..MOST_WRONG_NAMES);
    while let Some(&(_, first)) = parts.first() {
        let shared = ..stream.shared_names();
        let fits = |(_, part): &&(usize, Part<'_>)| {
            part.envelope.names.get(shared) == first.envelope.names.get(shared)
        };
        let offered: Vec<_> = parts
            .iter()
            .take_while(fits)
            .map(|&(_, part)| part)
            .collect();
        match stream.send(&offered).await {
            Ok(sent) => {
                let refused = settle(attempt, &mut excerpts, &mut parts, sent);
                // Each refused line costs many requests, so more of its source's wait for the others.
                parts.sort_by_key(|&(index, _)| {
                    let source = &excerpts[index].segment.segment.source;
                    refused
                        .iter()
                        .any(|lines| Arc::ptr_eq(&lines.source, source))
                });
                let conclude = move |attempt: &Attempt| {
                    refused
                        .into_iter()
                        .for_each(|lines| lines.set_aside(attempt));
                    let has_changed = |excerpt: &&mut Excerpt| {
                        excerpt.report.has_advanced || excerpt.report.failure.is_some()
                    };
                    record(attempt, excerpts.iter_mut().filter(has_changed));
                    excerpts
                };
                excerpts = attempt.blocking(conclude).await;
                // A source's later lines cannot go before this attempt has ended.
                let is_through = |index: usize| parts.iter().all(|part| part.0 != index);
                if started.elapsed() > LONGEST_HOLD && (0..excerpts.len()).any(is_through) {
                    break;
                }
            }
            Err(error) => {
                // These may be about the first source's names, and others are about the server.
                let names = first.envelope.names;
                let is_of_name =
                    matches!(error.kind(), "config" | "not_found") && !names.is_empty();
                // A server that is asked for each name apart may also limit or refuse each apart.
                let is_at_fault = is_of_name
                    || stream.shared_names() > 0
                        && matches!(error.kind(), "throttled" | "credentials");
                let failure = Arc::new(Failure::from(error));
                for (place, (index, part)) in parts.iter().enumerate() {
                    let is_blamed = match is_of_name {
                        // A source's later parts may never be reached.
                        true => {
                            part.envelope.names == names
                                && parts[..place].iter().all(|other| other.0 != *index)
                        }
                        false => place < offered.len(),
                    };
                    if is_blamed {
                        let report = &mut excerpts[*index].report;
                        (report.failure, report.is_at_fault) = (Some(failure.clone()), is_at_fault);
                    }
                }
                if !is_of_name || wrong_names.next().is_none() {
                    break;
                }
                parts.retain(|&(index, _)| excerpts[index].report.failure.is_none());
            }
        }
    }
    excerpts.into_iter().map(|excerpt| excerpt.report).collect()
}

/// One source's lines that the destination will never take, for one reason.
struct RefusedLines {
    source: Arc<Source>,
    reason: &'static str,
    /// With their times and causes.
    lines: Vec<(i64, Vec<u8>, String)>,
}

impl RefusedLines {
    fn set_aside(self, attempt: &Attempt) {
        let lines: Vec<_> = self
            .lines
            .iter()
            .map(|(time, text, cause)| (*time, &text[..], &**cause))
            .collect();
        let fate = attempt.rule.set_aside(
            attempt.services.spool.set_aside(),
            self.reason,
            &self.source,
            &lines,
        );
        let message = format!(
            "lines that the destination will never take ({}) are {fate}: {}",
            lines.len(),
            lines[0].2
        );
        attempt.rule.health.report(Trouble::SetAside, message);
    }
}

/// Gives the number of lines that it has counted as refused. If they may be all of the request's,
/// they go into `refused` instead, to be set aside.
fn count_unnamed(
    attempt: &Attempt,
    unnamed: Option<Unnamed>,
    covered: usize,
    refused: &mut Vec<Refused>,
) -> u64 {
    let Some(Unnamed {
        count,
        reason,
        cause,
    }) = unnamed
    else {
        return 0;
    };
    let Some(count) = count.filter(|&count| count < covered as u64) else {
        refused.extend((0..covered).map(|index| Refused {
            index,
            reason,
            cause: cause.clone(),
        }));
        return 0;
    };
    attempt.rule.count_refused(reason, count);
    let message = format!(
        "lines that the destination will never take ({count} of {covered}) are dropped, as it does not say which: {cause}"
    );
    attempt.rule.health.report(Trouble::SetAside, message);
    count
}

/// Takes what a request has covered out of `parts`, with all of a source that has deferred lines.
fn settle(
    attempt: &Attempt,
    excerpts: &mut [Excerpt],
    parts: &mut Vec<(usize, Part<'_>)>,
    mut sent: Sent,
) -> Vec<RefusedLines> {
    let (mut deferred, failure) = sent.deferred.map_or((Vec::new(), None), |(lines, error)| {
        (lines, Some(Arc::new(Failure::from(error))))
    });
    deferred.sort_unstable();
    let unsent =
        sent.skipped + count_unnamed(attempt, sent.unnamed, sent.covered, &mut sent.refused);
    attempt.rule.node.count_dropped("blank", sent.skipped);
    sent.refused.sort_by_key(|line| line.index);
    let (mut deferred, mut refused) = (
        deferred.into_iter().peekable(),
        sent.refused.into_iter().peekable(),
    );
    let (mut set_aside, mut accepted) = (Vec::<RefusedLines>::new(), 0_u64);
    // The text that was accepted of each excerpt, and its lines that must be sent again.
    let mut outcomes = vec![(0, Vec::new(), None); excerpts.len()];
    let mut places = 0..sent.covered.max(1);
    for (index, part) in parts.iter_mut() {
        let (excerpt, (text_bytes, again, last)) = (&mut excerpts[*index], &mut outcomes[*index]);
        let covered = part
            .lines
            .split_off(..part.lines.len().min(places.len()))
            .unwrap_or_default();
        for (line, place) in covered.iter().zip(&mut places) {
            *last = Some(line.number);
            if deferred.next_if_eq(&place).is_some() {
                again.push(line.number);
                continue;
            }
            excerpt.report.has_advanced = true;
            let Some(refusal) = refused.next_if(|refusal| refusal.index == place) else {
                (accepted, *text_bytes) = (
                    accepted + 1,
                    *text_bytes + line.record.message.len() as u64 + 1,
                );
                continue;
            };
            let (source, entry) = (
                &excerpt.segment.segment.source,
                (
                    line.record.time,
                    line.record.message.to_vec(),
                    refusal.cause,
                ),
            );
            match set_aside.last_mut() {
                Some(last)
                    if last.reason == refusal.reason && Arc::ptr_eq(&last.source, source) =>
                {
                    last.lines.push(entry)
                }
                _ => set_aside.push(RefusedLines {
                    source: source.clone(),
                    reason: refusal.reason,
                    lines: vec![entry],
                }),
            }
        }
    }
    attempt
        .rule
        .counts
        .delivered_lines
        .fetch_add(accepted - unsent.min(accepted), Relaxed);
    if sent.cut > 0 {
        attempt.rule.node.count_cut("destination_limit", sent.cut);
    }
    // The request's bytes are divided among its sources by their text.
    let (mut bytes, mut all_text) = (
        sent.bytes,
        outcomes.iter().map(|outcome| outcome.0).sum::<u64>(),
    );
    for (excerpt, (text_bytes, again, last)) in excerpts.iter_mut().zip(outcomes) {
        let Some(last) = last else { continue };
        if !again.is_empty() {
            excerpt.report.failure.clone_from(&failure);
        }
        excerpt.progress.advance(last + 1, again);
        let part =
            (u128::from(bytes) * u128::from(text_bytes) / u128::from(all_text.max(1))) as u64;
        attempt.series(&excerpt.segment.segment.source).add(part);
        (bytes, all_text) = (bytes - part, all_text - text_bytes);
    }
    parts.retain(|(index, part)| {
        !part.lines.is_empty() && excerpts[*index].report.failure.is_none()
    });
    set_aside
}
