//! The directories that a rule may use for one kind of source.

use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;

/// What a directory can say of a source, beyond what the rule does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Field {
    Cluster,
    Namespace,
    Pod,
    Container,
    SourcePath,
}

/// By [`Field`].
pub(crate) type Values<'a> = [Option<&'a str>; 5];

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Piece {
    Slash,
    Text(String),
    /// Never empty. It starts with `start`, and has no more than that if it is exact.
    Value {
        field: Field,
        start: String,
        is_exact: bool,
    },
    /// A time, or a part of one between slashes. One of these texts, if they are known.
    Time(Option<Arc<BTreeSet<String>>>),
    /// The only piece that may hold slashes.
    Anything,
}

/// Stands for directories as keys start with them: each part is followed by a slash.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Pattern {
    pub source_type: &'static str,
    pub pieces: Vec<Piece>,
}

impl Piece {
    /// The text that it starts with, and whether that is all of it.
    fn start(&self) -> (&str, bool) {
        match self {
            Self::Slash => ("/", true),
            Self::Text(text) => (text, true),
            Self::Value {
                start, is_exact, ..
            } => (start, *is_exact),
            Self::Time(_) | Self::Anything => ("", false),
        }
    }

    /// Whether it rules out some names.
    pub fn narrows(&self) -> bool {
        matches!(self, Self::Time(Some(_))) || (*self != Self::Slash && !self.start().0.is_empty())
    }

    /// The lengths of the starts of `text` that it may stand for, shortest first.
    fn lengths<'a>(&'a self, text: &'a str) -> impl DoubleEndedIterator<Item = usize> + 'a {
        let (start, is_all) = self.start();
        let longest = match self {
            _ if is_all => start.len(),
            Self::Anything => text.len(),
            _ => text.find('/').unwrap_or(text.len()),
        };
        let may_start = text.starts_with(start);
        (start.len()..=longest).filter(move |&length| {
            may_start
                && text.get(..length).is_some_and(|taken| match self {
                    Self::Value { .. } => !taken.is_empty(),
                    Self::Time(Some(texts)) => texts.contains(taken),
                    _ => true,
                })
        })
    }
}

impl Pattern {
    pub fn matches(&self, directory: &str) -> bool {
        matches(&self.pieces, directory)
    }

    /// The values that a matching directory gives beyond doubt.
    pub fn values<'a>(&self, directory: &'a str) -> Values<'a> {
        let [shortest, longest] = [false, true]
            .map(|is_greedy| Matcher::run(&self.pieces, directory, is_greedy).unwrap_or_default());
        std::array::from_fn(|field| shortest[field].filter(|_| shortest[field] == longest[field]))
    }
}

pub(crate) fn matches(pieces: &[Piece], text: &str) -> bool {
    Matcher::run(pieces, text, false).is_some()
}

/// What every text that the pieces stand for starts with.
pub(crate) fn fixed_start(pieces: &[Piece]) -> String {
    let mut text = String::new();
    for (start, is_all) in pieces.iter().map(Piece::start) {
        text += start;
        if !is_all {
            break;
        }
    }
    text
}

struct Matcher<'a> {
    is_greedy: bool,
    values: Values<'a>,
    /// The numbers of pieces and bytes left at each failure. Without them time could grow exponentially.
    dead_ends: HashSet<(usize, usize)>,
}

impl<'a> Matcher<'a> {
    fn run(pieces: &[Piece], text: &'a str, is_greedy: bool) -> Option<Values<'a>> {
        let mut matcher = Self {
            is_greedy,
            values: Values::default(),
            dead_ends: HashSet::new(),
        };
        matcher.fits(pieces, text, true).then_some(matcher.values)
    }

    fn fits(&mut self, pieces: &[Piece], text: &'a str, is_between_parts: bool) -> bool {
        let Some((piece, rest)) = pieces.split_first() else {
            return text.is_empty();
        };
        // A part that came out empty has been cleaned away with its slash.
        if *piece == Piece::Slash && is_between_parts {
            return self.fits(rest, text, true);
        }
        if !self.dead_ends.insert((pieces.len(), text.len())) {
            return false;
        }
        let mut lengths = piece.lengths(text);
        while let Some(length) = if self.is_greedy {
            lengths.next_back()
        } else {
            lengths.next()
        } {
            let (taken, left) = text.split_at(length);
            if self.fits(
                rest,
                left,
                taken.ends_with('/') || (taken.is_empty() && is_between_parts),
            ) {
                if let Piece::Value { field, .. } = piece {
                    self.values[*field as usize] = Some(taken);
                }
                return true;
            }
        }
        false
    }
}
