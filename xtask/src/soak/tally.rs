//! Compares what a rule delivered with what it owed.

use std::fs;
use std::path::Path;

use anyhow::Result;
use pincer_testbed::objects;

use super::pods::{STREAMS, number_in};
use super::stream::Index;

#[derive(Default)]
pub struct Tally {
    pub objects: u64,
    pub lost: u64,
    pub repeated: u64,
    pub out_of_order: u64,
    /// Not whole, or not for this rule.
    pub mangled: u64,
    is_owed: Vec<bool>,
    has_arrived: Vec<bool>,
}

impl Tally {
    /// The rule owes those of the first `lines` numbers that it `selects`.
    pub fn new(lines: u64, selects: fn(u64) -> bool) -> Self {
        let is_owed = Vec::from_iter((0..lines).map(selects));
        Self {
            lost: is_owed.iter().filter(|&&is_owed| is_owed).count() as u64,
            has_arrived: vec![false; is_owed.len()],
            is_owed,
            ..Self::default()
        }
    }

    pub fn of_bucket(mut self, folder: &Path) -> Result<Self> {
        for path in objects::paths(folder) {
            self.objects += 1;
            let mut last = [None; 2];
            for line in String::from_utf8_lossy(&fs::read(path)?).lines() {
                let Some((stream, number)) = parse(line) else {
                    self.mangled += 1;
                    continue;
                };
                self.count(number);
                self.out_of_order += u64::from(last[stream].replace(number) > Some(number));
            }
        }
        Ok(self)
    }

    /// A line is repeated if the index holds it under two ids.
    pub fn of_index(mut self, index: &Index) -> Self {
        self.mangled = index.mangled;
        index.stored.values().for_each(|&number| self.count(number));
        self
    }

    pub fn faults(&self) -> u64 {
        self.lost + self.repeated + self.out_of_order + self.mangled
    }

    fn count(&mut self, number: u64) {
        if self.is_owed.get(number as usize) != Some(&true) {
            self.mangled += 1;
        } else if std::mem::replace(&mut self.has_arrived[number as usize], true) {
            self.repeated += 1;
        } else {
            self.lost -= 1;
        }
    }
}

/// The stream and the number, if the line is whole.
fn parse(line: &str) -> Option<(usize, u64)> {
    let (stream, text) = line.split_once(' ')?.1.split_once(" F ")?;
    Some((
        STREAMS.iter().position(|&name| name == stream)?,
        number_in(text)?,
    ))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::soak::pods::message;

    fn faults(tally: &Tally) -> [u64; 4] {
        [
            tally.lost,
            tally.repeated,
            tally.out_of_order,
            tally.mangled,
        ]
    }

    #[test]
    fn the_tally_finds_each_kind_of_fault() {
        let bucket = tempfile::tempdir().unwrap();
        let object = [0, 2, 1, 2]
            .map(|number| format!("T stdout F {}\n", message(number)))
            .concat()
            + "T stdout F wrote line 3\n";
        fs::write(bucket.path().join("a.log"), object).unwrap();
        let tally = Tally::new(5, |_| true).of_bucket(bucket.path()).unwrap();
        assert_eq!(faults(&tally), [2, 1, 1, 1]);
    }

    #[test]
    fn an_index_must_hold_the_selected_lines_alone_and_under_one_id() {
        let stored = [("a", 0), ("b", 0), ("c", 1), ("d", 2)];
        let index = Index {
            stored: stored.map(|(id, number)| (id.to_owned(), number)).into(),
            ..Index::default()
        };
        let tally = Tally::new(5, |number| number % 2 == 0).of_index(&index);
        assert_eq!(faults(&tally), [1, 1, 0, 1]);
    }
}
