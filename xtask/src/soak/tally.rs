//! Compares what a rule delivered with what it owed.

use std::collections::HashMap;
use std::fs;
use std::path::Path;

use anyhow::Result;
use pincer_testbed::objects;

use super::pods::{STREAMS, number_in};
use super::stream::Index;

/// The pod among those of an object, and the stream. Lines keep their order within one.
type Origin = (u64, usize);

#[derive(Default)]
pub struct Tally {
    pub objects: u64,
    pub lost: u64,
    pub repeated: u64,
    pub out_of_order: u64,
    /// Not whole, not for this rule, or under the name of another pod.
    pub mangled: u64,
    is_owed: Vec<bool>,
    has_arrived: Vec<bool>,
}

impl Tally {
    /// The rule owes those of the first `lines` numbers that it `selects`.
    pub fn new(lines: u64, selects: impl Fn(u64) -> bool) -> Self {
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
            self.add_object(&fs::read(path)?, parse);
        }
        Ok(self)
    }

    /// Of compressed objects that hold the JSON records of this many pods.
    pub fn of_merged(mut self, folder: &Path, pods: u64) -> Result<Self> {
        for path in objects::paths(folder) {
            let object = zstd::decode_all(&*fs::read(path)?)?;
            self.add_object(&object, |line| parse_json(line, pods));
        }
        Ok(self)
    }

    fn add_object(&mut self, object: &[u8], parse: impl Fn(&str) -> Option<(Origin, u64)>) {
        self.objects += 1;
        let mut last = HashMap::new();
        for line in String::from_utf8_lossy(object).lines() {
            let Some((origin, number)) = parse(line) else {
                self.mangled += 1;
                continue;
            };
            self.count(number);
            self.out_of_order += u64::from(last.insert(origin, number) > Some(number));
        }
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

/// The origin and the number, if the line is whole.
fn parse(line: &str) -> Option<(Origin, u64)> {
    let (stream, text) = line.split_once(' ')?.1.split_once(" F ")?;
    Some(((0, stream_index(stream)?), number_in(text)?))
}

/// Nothing in these records is escaped, and a JSON parser would take minutes in a debug build.
fn parse_json(line: &str, pods: u64) -> Option<(Origin, u64)> {
    let mut words = line.strip_prefix('{')?.strip_suffix("}}")?.split('"');
    let mut member = |name| words.find(|&word| word == name).and_then(|_| words.nth(1));
    let (stream, number) = (
        stream_index(member("stream")?)?,
        number_in(member("message")?)?,
    );
    let pod = member("pod")?.strip_prefix("pod-")?.parse().ok()?;
    (pod == number % pods).then_some(((pod, stream), number))
}

fn stream_index(name: &str) -> Option<usize> {
    STREAMS.iter().position(|&stream| stream == name)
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
    fn a_merged_object_must_keep_each_pods_order_and_name() {
        let record = |(pod, number)| {
            let text = message(number);
            format!(
                r#"{{"stream":"stdout","message":"{text}","kubernetes":{{"pod":"pod-{pod}"}}}}"#
            )
        };
        let object = [(1, 3), (0, 0), (0, 2), (0, 2), (1, 1), (1, 4)]
            .map(record)
            .join("\n");
        let bucket = tempfile::tempdir().unwrap();
        fs::write(
            bucket.path().join("a"),
            zstd::encode_all(object.as_bytes(), 1).unwrap(),
        )
        .unwrap();
        let tally = Tally::new(6, |_| true).of_merged(bucket.path(), 2).unwrap();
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
