//! What a file's name says about it. Names only suggest; content decides which generation it is.

use std::fmt::Write;

use globset::{GlobBuilder, GlobMatcher};

/// A file's place in its log, ordered oldest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Age {
    /// `.2` is older than `.1`.
    Numbered(std::cmp::Reverse<u32>),
    /// `.20250106-141715` and the like, which sort by name.
    Dated,
    Live,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Role {
    /// Of the log that the name belongs to.
    pub key: String,
    pub age: Age,
    /// The file is part of that log only if its content shows it.
    pub is_guess: bool,
    /// Its name would do, but it lies in a folder that the glob leaves out.
    pub is_aside: bool,
    /// It is named like a log of its own, and also like a copy of another: `app.1.log`.
    pub is_stamped: bool,
}

impl Role {
    pub fn new(key: String, age: Age) -> Self {
        Self {
            key,
            age,
            is_guess: false,
            is_aside: false,
            is_stamped: false,
        }
    }
}

const COMPRESSED: [&str; 2] = [".gz", ".zst"];
const UNREADABLE: [&str; 6] = [".xz", ".bz2", ".lz4", ".lzo", ".zip", ".Z"];

fn strip_any<'a>(name: &'a [u8], ends: &[&str]) -> Option<&'a [u8]> {
    ends.iter()
        .find_map(|end| name.strip_suffix(end.as_bytes()))
}

pub(crate) fn is_compressed(name: &[u8]) -> bool {
    strip_any(name, &COMPRESSED).is_some()
}

/// Whether it is compressed in a format that is not read.
pub(crate) fn is_unreadable(name: &[u8]) -> bool {
    strip_any(name, &UNREADABLE).is_some()
}

/// The name before any compression.
pub(crate) fn unpacked(name: &[u8]) -> &[u8] {
    let plain = strip_any(name, &COMPRESSED).or_else(|| strip_any(name, &UNREADABLE));
    plain.unwrap_or(name)
}

pub(crate) fn compile_glob(glob: &str) -> Result<GlobMatcher, globset::Error> {
    let glob = GlobBuilder::new(glob).literal_separator(true).build()?;
    Ok(glob.compile_matcher())
}

/// `<N>.log` and its rotated forms.
pub(crate) fn container_role(name: &[u8]) -> Option<Role> {
    let (run, rest) = name.split_at(name.iter().take_while(|b| b.is_ascii_digit()).count());
    let key = printable(run);
    key.parse::<u64>().ok()?;
    role_by_suffix(key, rest.strip_prefix(b".log")?)
}

/// The role of a file whose name is its log's live name followed by `suffix`.
pub(crate) fn role_by_suffix(key: String, suffix: &[u8]) -> Option<Role> {
    let plain = suffix.strip_suffix(b".gz");
    let age = match plain.unwrap_or(suffix) {
        [] if plain.is_none() => Age::Live,
        suffix => rotated_age(suffix)?,
    };
    Some(Role::new(key, age))
}

/// Each way to read `name` as another name with a rotation's suffix.
pub(crate) fn rotated_forms(name: &[u8]) -> impl Iterator<Item = (&[u8], Age)> {
    // No such suffix is longer than this.
    let splits = name.len().saturating_sub(40).max(1)..name.len();
    splits.filter_map(|at| Some((&name[..at], rotated_age(&name[at..])?)))
}

fn rotated_age(suffix: &[u8]) -> Option<Age> {
    let [b'.' | b'-' | b'_', rest @ ..] = suffix else {
        return None;
    };
    if matches!(rest, b"old" | b"bak") {
        return Some(Age::Dated);
    }
    let is_stamp = rest.first()?.is_ascii_digit()
        && rest
            .iter()
            .all(|b| b.is_ascii_digit() || b".-_:TZ".contains(b));
    let number = str::from_utf8(rest).ok().filter(|text| text.len() <= 4);
    match number.and_then(|text| text.parse().ok()) {
        _ if !is_stamp => None,
        Some(number) => Some(Age::Numbered(std::cmp::Reverse(number))),
        None => Some(Age::Dated),
    }
}

/// A name as text, with `\xNN` for bytes that are not UTF-8. Backslashes are escaped the same way,
/// so different names stay different.
pub(crate) fn printable(name: &[u8]) -> String {
    let mut text = String::with_capacity(name.len());
    for chunk in name.utf8_chunks() {
        text.push_str(&chunk.valid().replace('\\', "\\x5c"));
        for byte in chunk.invalid() {
            let _ = write!(text, "\\x{byte:02x}");
        }
    }
    text
}
