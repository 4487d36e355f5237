//! Finds a rule's objects, and yields them in the order of the sweep.

use std::collections::{BTreeMap, VecDeque};
use std::io::Read;

use pincer_export::{Archive, Listed};
use pincer_spec::Compression;

use crate::meter::{Halt, Meter};
use crate::name::{self, Rank};
use crate::pattern::{Pattern, Piece, fixed_start, matches};

/// Objects whose downloads start before their turn, so that small ones do not wait in a row.
const READ_AHEAD: usize = 8;

pub(crate) struct Object {
    pub rank: Rank,
    pub key: String,
    pub compression: Compression,
    bytes: u64,
}

/// With its content.
type Opened = (Object, Box<dyn Read>);

pub(crate) struct Catalog<'a> {
    archive: &'a Archive,
    patterns: &'a [Pattern],
    is_wanted: &'a dyn Fn(Rank) -> bool,
    /// The memory for `waiting`. If more objects are wanted than fit, they take further listings.
    most_bytes: usize,
    waiting: BTreeMap<Rank, Object>,
    waiting_bytes: usize,
    /// Objects before this were yielded from earlier listings.
    floor: Option<Rank>,
    /// Objects from this on are left for the next listing.
    ceiling: Option<Rank>,
    is_listed: bool,
    opened: VecDeque<Opened>,
}

impl Object {
    /// With its final slash.
    pub fn directory(&self) -> &str {
        &self.key[..self.key.rfind('/').map_or(0, |slash| slash + 1)]
    }

    fn weight(&self) -> usize {
        2 * size_of::<(Rank, Self)>() + self.key.len()
    }
}

impl<'a> Catalog<'a> {
    pub fn new(
        archive: &'a Archive,
        patterns: &'a [Pattern],
        is_wanted: &'a dyn Fn(Rank) -> bool,
        most_bytes: usize,
    ) -> Self {
        Self {
            archive,
            patterns,
            is_wanted,
            most_bytes,
            waiting: BTreeMap::new(),
            waiting_bytes: 0,
            floor: None,
            ceiling: None,
            is_listed: false,
            opened: VecDeque::new(),
        }
    }

    /// Once a listing has ended, no object that is yet to be yielded has a lower rank than this.
    pub fn floor(&self) -> Option<Rank> {
        self.floor
    }

    pub fn next(&mut self, meter: &mut Meter<'_>) -> Result<Option<Opened>, Halt> {
        if self.opened.is_empty()
            && self.waiting.is_empty()
            && (!self.is_listed || self.ceiling.is_some())
        {
            (self.floor, self.waiting_bytes) = (self.ceiling.take(), 0);
            let patterns = self
                .patterns
                .iter()
                .map(|pattern| &*pattern.pieces)
                .collect();
            self.visit(String::new(), patterns, meter)?;
            self.is_listed = true;
        }
        while self.opened.len() < READ_AHEAD
            && let Some((_, object)) = self.waiting.pop_first()
        {
            let content = self.archive.read(&object.key, object.bytes);
            self.opened.push_back((object, content));
        }
        Ok(self.opened.pop_front())
    }

    /// Lists below `folder`. `tails` are what is left there of each pattern that fits it.
    fn visit(
        &mut self,
        mut folder: String,
        mut tails: Vec<&[Piece]>,
        meter: &mut Meter<'_>,
    ) -> Result<(), Halt> {
        let Some(start) = tails
            .iter()
            .map(|tail| fixed_start(tail))
            .reduce(common_start)
        else {
            return Ok(());
        };
        let prefix = format!("{folder}{start}");
        for part in start
            .split_inclusive('/')
            .filter(|part| part.ends_with('/'))
        {
            folder += part;
            tails = beyond(&tails, part);
        }

        // Going folder by folder takes more requests, and pays only if it rules some out.
        let is_deep = tails
            .iter()
            .any(|tail| first_part(tail).0.contains(&Piece::Anything))
            || !tails
                .iter()
                .any(|tail| tail.is_empty() || rules_out_folders(tail));
        // Objects of one directory come together, so the last answer mostly serves again.
        let mut last_match = None;
        for listed in self.archive.list(&prefix, is_deep) {
            meter.count_listed()?;
            match listed? {
                Listed::Object { key, bytes } => self.consider(key, bytes, &mut last_match, meter),
                Listed::Folder(inner) if !is_deep => {
                    let tails = beyond(&tails, inner.strip_prefix(&folder).unwrap_or_default());
                    self.visit(inner, tails, meter)?;
                }
                Listed::Folder(_) => {}
            }
        }
        Ok(())
    }

    fn consider(
        &mut self,
        key: String,
        bytes: u64,
        last_match: &mut Option<(String, bool)>,
        meter: &mut Meter<'_>,
    ) {
        let Some((rank, compression)) = name::parse(&key)
            .filter(|(rank, _)| (self.is_wanted)(*rank) && Some(*rank) >= self.floor)
        else {
            return;
        };
        let object = Object {
            rank,
            key,
            compression,
            bytes,
        };
        let directory = object.directory();
        last_match.take_if(|(known, _)| known != directory);
        let check = || {
            (
                directory.to_owned(),
                self.patterns
                    .iter()
                    .any(|pattern| pattern.matches(directory)),
            )
        };
        if !last_match.get_or_insert_with(check).1 {
            return;
        }
        meter.report.objects_found += u64::from(!self.is_listed);
        if self.ceiling.is_some_and(|ceiling| rank >= ceiling) {
            return;
        }
        self.waiting_bytes += object.weight();
        self.waiting.insert(rank, object);
        while self.waiting_bytes > self.most_bytes
            && self.waiting.len() > 1
            && let Some((rank, object)) = self.waiting.pop_last()
        {
            self.waiting_bytes -= object.weight();
            self.ceiling = Some(rank);
        }
    }
}

/// The pieces up to and including the first slash, and the rest.
fn first_part(pieces: &[Piece]) -> (&[Piece], &[Piece]) {
    pieces.split_at(
        pieces
            .iter()
            .position(|piece| *piece == Piece::Slash)
            .map_or(pieces.len(), |slash| slash + 1),
    )
}

/// What is left of each pattern that fits a folder's `name`, which ends in a slash.
fn beyond<'p>(tails: &[&'p [Piece]], name: &str) -> Vec<&'p [Piece]> {
    let step = |tail: &&'p [Piece]| match first_part(tail) {
        ([], _) => None,
        // It may go on in the folder, so all that can be said is that anything follows.
        (part, _) if part.contains(&Piece::Anything) => Some(&[Piece::Anything, Piece::Slash][..]),
        (part, rest) => (name.len() > 1 && matches(part, name)).then_some(rest),
    };
    tails.iter().filter_map(step).collect()
}

/// Whether more can be said of the folders than the text that all of them start with.
fn rules_out_folders(tail: &[Piece]) -> bool {
    let (part, rest) = first_part(tail);
    part.iter()
        .any(|piece| matches!(piece, Piece::Time(Some(_))))
        || rest
            .iter()
            .take_while(|piece| **piece != Piece::Anything)
            .any(Piece::narrows)
}

fn common_start(one: String, other: String) -> String {
    one.chars()
        .zip(other.chars())
        .take_while(|(a, b)| a == b)
        .map(|(a, _)| a)
        .collect()
}
