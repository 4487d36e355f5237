//! Carries out what [`binding`](crate::binding) has decided about a log's generations.

use crate::Log;
use crate::batch::LossReason;
use crate::binding::{Fate, Sighting};
use crate::clock::Nanos;
use crate::generation::{Generation, Known};
use crate::listing::Entry;

/// Carries out the fates of one log's generations.
pub(crate) fn rebind(log: &mut Log, fates: Vec<Fate>, entries: &[Entry], now: Nanos) {
    log.is_stale = false;
    // An empty file that was not held open may be any file with that inode, so it vouches for nothing.
    let vouches = |(fate, generation): (&Fate, &Generation)| {
        !matches!(fate, Fate::Void) || generation.handle.is_some()
    };
    let newest = fates.iter().zip(&log.generations).rposition(vouches);
    let mut index = 0;
    for (number, fate) in fates.into_iter().enumerate() {
        match fate {
            Fate::Seen(sighting) => {
                update(log, index, sighting, entries, now);
                index += 1;
            }
            Fate::Gone(reason) => {
                let known = log.generations[index].known;
                let may_have_grown = (Some(number) == newest || known.is_live)
                    && !has_survived(&log.generations[..=index]);
                log.lose(index, reason, may_have_grown);
            }
            Fate::Ended => log.lose(index, LossReason::Truncated, false),
            Fate::Void => drop(log.generations.remove(index)),
        }
    }
}

/// Adds a generation after the log's others. The ledger never takes its first `taken` bytes.
pub(crate) fn adopt<'a>(
    log: &'a mut Log,
    sighting: Sighting,
    taken: u64,
    entries: &[Entry],
    now: Nanos,
) -> &'a mut Generation {
    let last_has_survived = has_survived(&log.generations);
    if let Some(last) = log.generations.last_mut() {
        // Files are deleted oldest first, so others may have gone between that one and this.
        last.known.gap_follows |= last.is_deleted()
            && !last.has_successor
            && !last_has_survived
            && sighting
                .entry
                .is_some_and(|index| !entries[index].is_live());
        last.has_successor = true;
    }
    let id = log.new_id();
    log.generations.push(Generation::new(Known {
        id,
        inode: sighting.stat.inode,
        content: sighting.content,
        taken,
        compressed_len: None,
        is_live: false,
        gap_follows: false,
        is_copy: false,
    }));
    let index = log.generations.len() - 1;
    update(log, index, sighting, entries, now);
    &mut log.generations[index]
}

/// Whether the last of these is an empty file that lives on under another name. An empty file cannot
/// be recognised once compressed. But files are deleted oldest first, so if an older one is still
/// there, then so is whatever that one became.
fn has_survived(generations: &[Generation]) -> bool {
    generations.split_last().is_some_and(|(last, older)| {
        last.known.len() == 0 && older.iter().any(|older| older.name.is_some())
    })
}

/// Binds a generation to the file in which it was sighted.
fn update(log: &mut Log, index: usize, sighting: Sighting, entries: &[Entry], now: Nanos) {
    let entry = sighting.entry.map(|index| &entries[index]);
    let known = log.generations[index].known;
    let is_same_file = known.inode == sighting.stat.inode;
    let is_compressed =
        entry.is_some_and(Entry::is_compressed) || is_same_file && known.compressed_len.is_some();
    if sighting.content.print.len < known.len() {
        let reason = match is_compressed {
            true => LossReason::Unreadable,
            false => LossReason::Truncated,
        };
        log.lose_from(index, sighting.content.print.len, reason);
    }
    let generation = &mut log.generations[index];
    if !is_same_file {
        generation.handle = None;
        generation.known.is_copy = entry.is_some_and(|it| it.is_live() && !it.belongs_to(&log.key));
    }
    generation.known.inode = sighting.stat.inode;
    generation.known.content = sighting.content;
    generation.known.compressed_len = is_compressed.then_some(sighting.stat.len);
    generation.known.gap_follows |= sighting.gap_follows;
    generation.name = entry.map(|entry| entry.name.clone());
    generation.known.is_live =
        entry.is_some_and(|entry| entry.is_live() && entry.belongs_to(&log.key));
    generation.is_verified = sighting.is_settled;
    generation.set_stat(sighting.stat, now);
    generation.head = sighting.head.filter(|_| entry.is_some_and(Entry::is_live));
    generation.flaw = sighting.flaw;
    if let Some(entry) = entry.filter(|entry| entry.name.directory.is_untrusted()) {
        let own = entry.key().filter(|_| entry.is_link && entry.is_live());
        log.add_aliases(entry.aliases.iter().map(String::as_str).chain(own));
    }
    if let Some(file) = &sighting.file {
        log.hold(index, file);
    }
}
