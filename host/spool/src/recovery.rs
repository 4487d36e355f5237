//! Brings the segments back to the last commit.
//!
//! Format 1 had a file for each segment: room for a note, and then the same frames. Such a file is
//! read where it lies, as a data file with one block. So the migration copies nothing and changes
//! nothing until the first checkpoint of format 2 replaces the old one, in one step.

use std::collections::{BTreeMap, HashMap};
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;

use pincer_spec::Source;
use serde_json::value::RawValue;
use xxhash_rust::xxh3::xxh3_64;

use crate::index::Extent;
use crate::reader::Reader;
use crate::state::{SegmentState, State};
use crate::store::Store;
use crate::{RuleId, Segment, Written, blocks, compaction, journal};

const FORMAT_1_NOTE_BYTES: u64 = 3 << 10;

/// What an earlier run left.
pub struct Recovered<R> {
    /// The last committed value of each key that was [staged](crate::Spool::stage).
    pub progress: BTreeMap<String, Box<RawValue>>,
    pub rules: Option<R>,
    /// Oldest first. Segments that were open are sealed at their committed length.
    pub waiting: Vec<Written>,
    /// Damage that was found, and what was done about it.
    pub findings: Vec<String>,
}

/// What the files hold, committed or not.
#[derive(Default)]
struct Found {
    segments: BTreeMap<u64, SegmentState>,
    /// The segments that format 1 had sealed, which its checkpoint does not list.
    sealed: Vec<u64>,
    last_synced: u64,
}

/// Turns the checkpoint into the state that the spool goes on from, and fills the index.
///
/// `is_current` is false if the checkpoint is a previous copy or none. When the last commit cannot
/// be known, every line in the files is kept, since its log may be gone; some are then repeated.
pub(crate) fn recover(
    folder: &Path,
    store: &Arc<Store>,
    state: &mut State,
    is_current: bool,
    findings: &mut Vec<String>,
) -> io::Result<Vec<Written>> {
    let mut found = scan(store)?;
    let (last_synced, highest) = journal::replay(folder, state);
    let last_synced = last_synced.max(found.last_synced);
    let is_exact = state
        .sequence
        .map_or(is_current, |last| last >= last_synced);
    if !is_exact && (state.sequence.is_some() || !found.segments.is_empty()) {
        findings.push(format!(
            "the last commit is missing from the checkpoint and its journal; {} segments are kept whole, and some lines may be repeated",
            found.segments.len()
        ));
    }
    let last_found = found
        .segments
        .last_key_value()
        .map(|(number, _)| number.saturating_add(1));
    state.next_segment = state.next_segment.max(last_found.unwrap_or(0));

    if state.sequence.is_none() {
        for (number, open) in &mut state.segments {
            open.len = open.len.saturating_sub(FORMAT_1_NOTE_BYTES);
            open.note = found
                .segments
                .get_mut(number)
                .and_then(|file| file.note.take());
        }
        // Delivered since the checkpoint.
        state
            .segments
            .retain(|number, _| found.segments.contains_key(number));
        for number in found.sealed {
            if let Some(sealed) = found.segments.remove(&number) {
                state.segments.entry(number).or_insert(sealed);
            }
        }
    }
    for (number, on_disk) in found.segments {
        match state.segments.get_mut(&number) {
            Some(known) if !is_exact && on_disk.len > known.len => known.len = on_disk.len,
            Some(_) => {}
            None if is_exact => store.index.lock().remove(number),
            None => drop(state.segments.insert(number, on_disk)),
        }
    }
    state.sequence = Some(highest.max(last_synced) + 1);

    let mut sources = HashMap::new();
    let segments = state.segments.values_mut();
    segments
        .map(|segment| open(store, segment, &mut sources))
        .collect()
}

fn open(
    store: &Arc<Store>,
    state: &mut SegmentState,
    sources: &mut HashMap<String, Arc<Source>>,
) -> io::Result<Written> {
    let SegmentState {
        rule, number, len, ..
    } = *state;
    let (label_len, label) = Reader::new(store, number, len).label()?;
    // Lines whose label is damaged are still worth sending.
    let unknown = || Source {
        pod: "unknown".into(),
        container: "unknown".into(),
        ..Source::default()
    };
    let source = label.map_or_else(|| Arc::new(unknown()), |label| label.source);
    let source = sources
        .entry(serde_json::to_string(&source)?)
        .or_insert(source);
    state.start.bytes = state.start.bytes.max(label_len);
    let mut index = store.index.lock();
    index.attribute(rule, number, &source.namespace);
    index.bound(rule, number, label_len, state.start.bytes..len);
    let segment = Segment {
        rule,
        number,
        source: source.clone(),
        id: state
            .id
            .map(|[high, low]| u128::from(high) << 64 | u128::from(low)),
        label_len,
        store: store.clone(),
    };
    Ok(Written {
        segment: Arc::new(segment),
        len,
        is_sealed: true,
    })
}

fn scan(store: &Store) -> io::Result<Found> {
    let (mut found, mut index) = (Found::default(), store.index.lock());
    for entry in fs::read_dir(&store.folder)? {
        let entry = entry?;
        let (path, metadata) = (entry.path(), entry.metadata()?);
        let (extension, len) = (
            path.extension().and_then(|text| text.to_str()),
            metadata.len(),
        );
        match (
            extension.filter(|_| metadata.is_file()),
            parse_format_1_name(&path),
        ) {
            (Some(compaction::UNFINISHED), _) => fs::remove_file(&path)?,
            (Some(blocks::EXTENSION), _) => {
                let file = index.add_file(path.clone(), len, None);
                blocks::scan(&path, len, |block, position| {
                    let (rule, number) = (block.rule, block.segment);
                    let extent = Extent {
                        offset: block.offset,
                        position,
                        len: block.len,
                        file,
                    };
                    index.place(rule, number, extent);
                    found.last_synced = found.last_synced.max(block.synced);
                    found.add(rule, number, extent.end());
                })?;
            }
            (Some(stage @ ("open" | "sealed")), Some((rule, number))) => {
                let file = index.add_file(path.clone(), len, None);
                let len = len.saturating_sub(FORMAT_1_NOTE_BYTES);
                for offset in (0..len).step_by(1 << 30) {
                    let extent = Extent {
                        offset,
                        position: FORMAT_1_NOTE_BYTES + offset,
                        len: (len - offset).min(1 << 30) as u32,
                        file,
                    };
                    index.place(rule, number, extent);
                }
                found.add(rule, number, len).note = read_format_1_note(&path);
                found.sealed.extend((stage == "sealed").then_some(number));
            }
            _ => {}
        }
    }
    Ok(found)
}

impl Found {
    fn add(&mut self, rule: RuleId, number: u64, end: u64) -> &mut SegmentState {
        let segment = self.segments.entry(number);
        let segment = segment.or_insert_with(|| SegmentState::new(rule, number, 0));
        segment.len = segment.len.max(end);
        segment
    }
}

fn parse_format_1_name(path: &Path) -> Option<(RuleId, u64)> {
    let (rule, number) = path.file_stem()?.to_str()?.split_once('-')?;
    Some((rule.to_owned().try_into().ok()?, number.parse().ok()?))
}

/// A checksum `u64`, and JSON that is padded with spaces.
fn read_format_1_note(path: &Path) -> Option<Box<RawValue>> {
    let mut room = [0; FORMAT_1_NOTE_BYTES as usize];
    File::open(path).ok()?.read_exact_at(&mut room, 0).ok()?;
    let (checksum, json) = room.split_first_chunk()?;
    (u64::from_le_bytes(*checksum) == xxh3_64(json)).then(|| serde_json::from_slice(json).ok())?
}
