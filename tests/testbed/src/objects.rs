//! Reads back what was exported to a folder.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

/// Every file below `root`, leaving out hidden ones, where servers keep unfinished uploads.
pub fn paths(root: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(root).into_iter().flatten().flatten();
    let mut shown: Vec<_> = entries
        .filter(|entry| !entry.file_name().as_encoded_bytes().starts_with(b"."))
        .map(|entry| entry.path())
        .collect();
    shown.sort();
    shown
        .into_iter()
        .flat_map(|path| {
            if path.is_dir() {
                paths(&path)
            } else {
                vec![path]
            }
        })
        .collect()
}

/// By key.
pub fn read(root: &Path) -> BTreeMap<String, Vec<u8>> {
    let object = |path: PathBuf| {
        Some((
            path.strip_prefix(root).ok()?.to_string_lossy().into_owned(),
            fs::read(&path).ok()?,
        ))
    };
    paths(root).into_iter().filter_map(object).collect()
}

/// The lines of all objects, in the order of their keys.
pub fn lines(root: &Path) -> Vec<String> {
    read(root)
        .values()
        .flat_map(|body| {
            String::from_utf8_lossy(body)
                .lines()
                .map(str::to_owned)
                .collect::<Vec<_>>()
        })
        .collect()
}

/// Each line of a text as JSON. A last line without its end is still being written.
///
/// # Panics
/// If a line is something else.
pub fn json_lines(body: &[u8]) -> Vec<serde_json::Value> {
    let lines = body.split_inclusive(|&byte| byte == b'\n');
    let whole = lines.filter(|line| line.ends_with(b"\n"));
    whole
        .map(|line| serde_json::from_slice(line).expect("a line of JSON"))
        .collect()
}

/// The number that ends each line.
///
/// # Panics
/// If a line ends in something else.
pub fn numbers_in(body: &[u8]) -> Vec<u64> {
    let number = |line: &str| {
        line.rsplit(' ')
            .next()
            .and_then(|word| word.parse().ok())
            .unwrap_or_else(|| panic!("no number in {line:?}"))
    };
    String::from_utf8_lossy(body).lines().map(number).collect()
}

/// The numbers in all of these objects, sorted.
///
/// # Panics
/// If some object has them out of order.
pub fn sorted_numbers(objects: &BTreeMap<String, Vec<u8>>) -> Vec<u64> {
    let mut all = Vec::new();
    for (key, body) in objects {
        let numbers = numbers_in(body);
        assert!(numbers.is_sorted(), "{key} is out of order");
        all.extend(numbers);
    }
    all.sort_unstable();
    all
}

pub fn numbers(root: &Path) -> Vec<u64> {
    sorted_numbers(&read(root))
}
