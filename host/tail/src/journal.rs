//! Follows a unit in systemd's journal files.
//!
//! Each file is a generation, known by the id in its header. Offsets count entries rather than
//! bytes, so a position and the ledger together are a cursor: a file and an entry's number in it.

mod file;
mod payload;
mod unit;

use std::collections::HashSet;
use std::fs::File;
use std::io::{self, Write};
use std::sync::Arc;
use std::time::Duration;

use chrono::{DateTime, Datelike, Timelike};

use self::file::{Fault, Header, JournalFile};
pub(crate) use self::unit::Unit;
use crate::batch::LossReason;
use crate::binding::{Fate, Newcomer, Plan, Sighting};
use crate::clock::Timers;
use crate::content::{Content, Fingerprint};
use crate::decoder::{Decoder, Output};
use crate::directory::{Directory, Stat};
use crate::error::{ReadError, Setback};
use crate::listing::{Entry, Listing, file_name};
use crate::names::{Age, Role};
use crate::record::Piece;
use crate::{Log, Scratch};

/// What an entry counts for in lag and in the size of a read.
pub(crate) const ENTRY_BYTES: u64 = 256;
const MAX_DIRECTORY_ENTRIES: usize = 4096;
/// A file without a valid header is taken to be in the making for this long.
const CREATION_TIME: Duration = Duration::from_secs(1);

/// The journal files in `directory` and in its subfolders that are named for a machine, or
/// for one of its namespaces.
pub(crate) fn list(directory: &Arc<Directory>, unit: &str) -> Result<Listing, Setback> {
    let mut listing = Listing::default();
    let mut queue = vec![Arc::clone(directory)];
    while let Some(next) = queue.pop() {
        let is_top = next == *directory;
        let Some((open, children)) = listing.enter(&next, MAX_DIRECTORY_ENTRIES)? else {
            listing.is_gone |= is_top;
            continue;
        };
        for child in children {
            let bytes = child.name.as_encoded_bytes();
            if is_top && names_machine(bytes) {
                queue.push(next.child(&child.name.to_string_lossy()));
            } else if bytes.ends_with(b".journal") || bytes.ends_with(b".journal~") {
                let name = file_name(&next, &child.name);
                let stat = open.stat(&name.name, true);
                let stat = stat.map_err(|cause| name.setback(cause))?;
                let is_archived = bytes.contains(&b'@') || bytes.ends_with(b"~");
                let age = if is_archived { Age::Dated } else { Age::Live };
                let role = Some(Role::new(unit.into(), age));
                let stat = stat.filter(|stat| stat.kind.is_file());
                listing.entries.extend(stat.map(|stat| Entry {
                    is_link: child.kind.is_symlink(),
                    ..Entry::new(name, role, stat)
                }));
            }
        }
    }
    listing.seal(&[unit].into());
    Ok(listing)
}

/// `<machine-id>` or `<machine-id>.<namespace>`.
fn names_machine(name: &[u8]) -> bool {
    name.split_at_checked(32).is_some_and(|(id, rest)| {
        id.iter().all(u8::is_ascii_hexdigit)
            && matches!(rest, [] | [b'.', _, ..])
            && !rest.ends_with(b".journal")
    })
}

/// Matches the listed files with the log's generations. Newcomers come oldest first.
pub(crate) fn plan(
    log: Option<&Log>,
    entries: &[Entry],
    timers: &mut Timers,
) -> Result<Plan, Setback> {
    let mut plan = Plan::default();
    let generations = log.map_or(&[][..], |log| &log.generations);
    let trusts_cache = log.is_some_and(|log| !log.is_stale);
    let mut found = Vec::new();
    for (index, entry) in entries.iter().enumerate() {
        // journald writes through a memory map, which need not move a live file's times.
        let mut cached = generations
            .iter()
            .filter(|g| trusts_cache && g.is_verified && !g.known.is_live);
        if let Some(generation) = cached.find(|g| g.stat == Some(entry.stat)) {
            let sighting = Sighting::unchanged(Some(index), entry.stat, generation.known.content);
            found.push((sighting, None));
            continue;
        }
        let file = match entry.name.open(entry.stat.inode) {
            Err(Setback::Failed(error))
                if error.cause.kind() == io::ErrorKind::PermissionDenied =>
            {
                plan.refused.push(error);
                continue;
            }
            other => other?,
        };
        let sighted = sight(Some(index), file).map_err(|cause| entry.name.setback(cause))?;
        if sighted.1.is_some() || timers.has_passed(entry.stat.changed_at, CREATION_TIME) {
            found.push(sighted);
        }
    }

    let id = |content: &Content| (content.print.head, content.print.tail);
    let mut fates = Vec::new();
    for generation in generations {
        let known = &generation.known;
        let is_it = |seen: &Sighting| id(&seen.content) == id(&known.content);
        let mut matches: Vec<_> = found.extract_if(.., |(seen, _)| is_it(seen)).collect();
        matches.sort_by_key(|(seen, _)| seen.content.print.len);
        let mut sighting = matches.pop().map(|(seen, _)| seen);
        plan.needs_second_listing |= sighting.is_none() && generation.name.is_some();
        if let (None, Some(file)) = (&sighting, generation.held_file()) {
            let held = sight(None, file).map_err(|cause| generation.setback(cause))?;
            sighting = Some(held.0).filter(is_it);
        }
        fates.push(sighting.map_or(Fate::Gone(LossReason::RotatedAway), Fate::Seen));
    }
    plan.fates.extend(log.map(|_| fates));

    // Sequence numbers survive a step of the clock, but compare only within one series.
    let headers = found.iter().filter_map(|(_, header)| header.as_ref());
    let is_one_series = headers.map(|h| h.series).collect::<HashSet<_>>().len() == 1;
    found.sort_by_key(|(_, header)| {
        header.as_ref().map(|h| match is_one_series {
            true => (h.entries == 0, h.first_number),
            false => (h.entries == 0, h.first_micros),
        })
    });
    let mut ids = HashSet::new();
    for (mut sighting, header) in found {
        if let (None, Some(index)) = (header, sighting.entry) {
            sighting.gap_follows = true;
            let cause = io::Error::other("it is damaged, or in a journal format that is too new");
            let path = entries[index].name.path();
            plan.refused.push(ReadError { path, cause });
        }
        if ids.insert(id(&sighting.content)) {
            plan.needs_second_listing = true;
            plan.newcomers.push(Newcomer {
                sighting,
                first_time: None,
                copy_of: None,
                taken: 0,
            });
        }
    }
    Ok(plan)
}

/// A file without a usable header is an empty generation, known by its inode.
fn sight(entry: Option<usize>, file: Arc<File>) -> io::Result<(Sighting, Option<Header>)> {
    let stat = Stat::of(&file)?;
    let is_settled = stat.is_settled();
    let header = Header::read(&file)?;
    let (len, [head, tail]) = header
        .as_ref()
        .map_or((0, [stat.inode, 0]), |h| (h.entries, h.id));
    let content = Content {
        print: Fingerprint { len, head, tail },
        open_line: Some(0),
        encoding: Default::default(),
    };
    let sighting = Sighting {
        file: Some(file),
        is_settled,
        ..Sighting::unchanged(entry, stat, content)
    };
    Ok((sighting, header))
}

/// Decodes the unit's messages among the given entries of `file`, until about `max_bytes` are read.
/// Returns the first entry that cannot be found, if the file is damaged that way.
pub(crate) fn read(
    file: &File,
    entries: std::ops::Range<u64>,
    log: &Log,
    decoder: &mut Decoder,
    scratch: &mut Scratch,
    out: &mut Output,
) -> io::Result<Option<u64>> {
    let header = Header::read(file)?.ok_or(io::ErrorKind::UnexpectedEof)?;
    let mut journal = JournalFile::new(file, header, scratch);
    let unit = log.unit.get_or_init(|| Box::new(Unit::new(&log.key)));
    let (mut prefix, mut message) = (Vec::new(), Vec::new());
    for number in entries.clone() {
        let start = decoder.offset();
        let found = journal.find_entry(number);
        let is_found = found.is_ok();
        let micros = found.and_then(|at| journal.message(at, unit, out.max_line, &mut message));
        match micros {
            Ok(None) => {}
            Ok(Some(micros)) if write_prefix(micros, &mut prefix).is_some() => {
                let piece = Piece {
                    prefix: &prefix,
                    stream: 0,
                    is_partial: false,
                    content: &message,
                };
                decoder.feed_piece(piece, out);
                out.batch.input_bytes += message.len() as u64;
            }
            // What has been decoded is delivered first. The next call meets the error again.
            Err(Fault::Io(_)) if number > entries.start => break,
            Err(Fault::Io(error)) => return Err(error),
            Err(Fault::Damaged) if !is_found => return Ok(Some(number)),
            _ => out.batch.notes.gaps += u64::from(start >= decoder.position().noted),
        }
        decoder.skip_to(start + 1, out);
        let weight = out.batch.input_bytes + (number + 1 - entries.start) * ENTRY_BYTES;
        if weight >= log.tail.settings.read_bytes as u64 {
            break;
        }
    }
    Ok(None)
}

fn write_prefix(micros: u64, prefix: &mut Vec<u8>) -> Option<()> {
    let time = DateTime::from_timestamp_nanos(i64::try_from(micros).ok()?.checked_mul(1000)?);
    let (year, month, day) = (time.year(), time.month(), time.day());
    let (hour, minute, second) = (time.hour(), time.minute(), time.second());
    let fraction = time.nanosecond();
    prefix.clear();
    write!(
        prefix,
        "{year}-{month:02}-{day:02}T{hour:02}:{minute:02}:{second:02}"
    )
    .ok()?;
    write!(prefix, ".{fraction:09}Z stdout F ").ok()
}
