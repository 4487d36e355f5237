//! Batches on their way into guests, and the checks on what comes back.

use std::ops::Range;
use std::sync::Arc;

use crate::account::Charge;
use crate::bindings;
use crate::limits::Size;

/// Where the lines of a batch come from. `wit/sink.wit` describes the fields.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[expect(missing_docs, reason = "the interface is the one description")]
pub struct Source {
    pub cluster: String,
    pub namespace: String,
    pub pod: String,
    pub pod_uid: String,
    pub container: String,
    pub source_type: String,
    pub source_path: String,
    /// Sorted by key.
    pub labels: Vec<(String, String)>,
}

impl Source {
    pub(crate) fn label_refs(&self) -> Vec<(&str, &str)> {
        let labels = self.labels.iter();
        labels.map(|(key, value)| (&**key, &**value)).collect()
    }

    pub(crate) fn to_wit<'a>(&'a self, labels: &'a [(&'a str, &'a str)]) -> bindings::Source<'a> {
        bindings::Source {
            cluster: &self.cluster,
            namespace: &self.namespace,
            pod: &self.pod,
            pod_uid: &self.pod_uid,
            container: &self.container,
            source_type: &self.source_type,
            source_path: &self.source_path,
            labels,
        }
    }
}

/// A batch of one source's lines.
#[derive(Clone, Copy, Debug, Default)]
pub struct Lines<'a> {
    /// The messages, each followed by LF. The first starts at 0.
    pub text: &'a [u8],
    /// The offset of each message's LF: strictly ascending, and within `text`.
    pub ends: &'a [u32],
    /// Nanoseconds since the Unix epoch. Only modules need them; a missing one is 0.
    pub times: &'a [i64],
    /// 0 for standard output, 1 for standard error. Only modules need them; a missing one is 0.
    pub streams: &'a [u8],
}

impl<'a> Lines<'a> {
    pub(crate) fn len(&self) -> usize {
        self.ends.len()
    }

    fn start(&self, index: usize) -> usize {
        index
            .checked_sub(1)
            .map_or(0, |previous| self.ends[previous] as usize + 1)
    }

    pub(crate) fn message(&self, index: usize) -> &'a [u8] {
        &self.text[self.start(index)..self.ends[index] as usize]
    }

    pub(crate) fn time(&self, index: usize) -> i64 {
        self.times.get(index).copied().unwrap_or(0)
    }

    pub(crate) fn stream(&self, index: usize) -> u8 {
        self.streams.get(index).copied().unwrap_or(0)
    }

    /// Some of the lines as a batch of their own. Their new ends are written to `ends`.
    pub(crate) fn slice(&self, range: Range<usize>, ends: &'a mut Vec<u32>) -> Self {
        let start = self.start(range.start);
        ends.clear();
        ends.extend(
            self.ends[range.clone()]
                .iter()
                .map(|end| end - start as u32),
        );
        Self {
            text: &self.text[start..self.start(range.end)],
            ends,
            times: self.times.get(range.clone()).unwrap_or_default(),
            streams: self.streams.get(range).unwrap_or_default(),
        }
    }

    pub(crate) fn batch(&self) -> bindings::Batch<'a> {
        let text = &self.text[..self.start(self.len())];
        bindings::Batch {
            text,
            ends: self.ends,
            times: self.times,
            streams: self.streams,
        }
    }
}

/// Messages laid out as in a batch.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Messages {
    text: Vec<u8>,
    ends: Vec<u32>,
}

impl Messages {
    pub fn select(lines: Lines<'_>, indexes: &[u32]) -> Self {
        let mut selected = Self::default();
        selected.extend(indexes.iter().map(|&index| lines.message(index as usize)));
        selected
    }

    fn extend<'a>(&mut self, messages: impl Iterator<Item = &'a [u8]> + Clone) {
        self.text
            .reserve(messages.clone().map(|message| message.len() + 1).sum());
        self.ends.extend(messages.map(|message| {
            self.text.extend_from_slice(message);
            self.text.push(b'\n');
            self.text.len() as u32 - 1
        }));
    }

    pub fn lines(&self) -> Lines<'_> {
        Lines {
            text: &self.text,
            ends: &self.ends,
            times: &[],
            streams: &[],
        }
    }
}

/// The lines of a batch that a chain keeps.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Kept {
    /// Indexes into the batch, strictly ascending.
    pub indexes: Vec<u32>,
    /// One message per index, if a transform ran.
    pub(crate) rewritten: Option<Messages>,
    pub(crate) growth: Growth,
}

/// The charges for the text that transforms added. The caller has budgeted for its batch alone.
#[derive(Clone, Debug, Default)]
pub(crate) struct Growth(pub Vec<Arc<Charge>>);

/// What was kept is the same, whoever pays for it.
impl PartialEq for Growth {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl Eq for Growth {}

impl Kept {
    /// Every one of `count` lines, unchanged: what a rule without patterns or modules keeps.
    pub fn all(count: usize) -> Self {
        Self {
            indexes: (0..count as u32).collect(),
            ..Self::default()
        }
    }

    /// The new text of the line `indexes[nth]`. In a chain with a transform every kept line has
    /// one, and it stands in for the original.
    pub fn message(&self, nth: usize) -> Option<&[u8]> {
        let lines = self.rewritten.as_ref()?.lines();
        (nth < lines.len()).then(|| lines.message(nth))
    }

    pub(crate) fn rewritten_bytes(&self) -> usize {
        self.rewritten
            .as_ref()
            .map_or(0, |messages| messages.text.len())
    }

    /// Keeps only these of the kept lines.
    pub(crate) fn narrow(&mut self, mut positions: Vec<u32>) {
        if positions.len() == self.indexes.len() {
            return;
        }
        if let Some(messages) = &mut self.rewritten {
            *messages = Messages::select(messages.lines(), &positions);
        }
        for position in &mut positions {
            *position = self.indexes[*position as usize];
        }
        self.indexes = positions;
    }

    /// Adds what was kept of a later piece of the batch, which starts at line `first`.
    pub(crate) fn append(&mut self, piece: Self, first: usize) {
        if first == 0 {
            *self = piece;
            return;
        }
        self.growth.0.extend(piece.growth.0);
        self.indexes
            .extend(piece.indexes.iter().map(|index| index + first as u32));
        if let Some(lines) = piece.rewritten.as_ref().map(Messages::lines) {
            let messages = (0..lines.len()).map(|index| lines.message(index));
            self.rewritten.get_or_insert_default().extend(messages);
        }
    }
}

/// Checks the indexes that a guest keeps of `count` lines.
pub(crate) fn check_indexes(indexes: Vec<u32>, count: usize) -> Result<Vec<u32>, String> {
    if !indexes.is_sorted_by(|earlier, later| earlier < later) {
        return Err("the indexes are not strictly ascending".into());
    }
    match indexes.last() {
        Some(&last) if last as usize >= count => {
            Err(format!("index {last} is outside the batch of {count}"))
        }
        _ => Ok(indexes),
    }
}

/// Checks what a transform made of `input`. No line may grow beyond `line_bytes`.
pub(crate) fn check_rewritten(
    reply: bindings::Rewritten,
    input: Lines<'_>,
    line_bytes: usize,
) -> Result<(Vec<u32>, Messages), String> {
    let bindings::Rewritten { kept, text, ends } = reply;
    let kept = check_indexes(kept, input.len())?;
    if kept.len() != ends.len() {
        return Err(format!(
            "it has {} indexes but {} ends",
            kept.len(),
            ends.len()
        ));
    }
    let mut start = 0;
    for (&index, &end) in kept.iter().zip(&ends) {
        let end = end as usize;
        if end < start || text.get(end) != Some(&b'\n') {
            return Err(format!(
                "end {end} is not the offset of a later LF in the text"
            ));
        }
        let length = end - start;
        if length > line_bytes && length > input.message(index as usize).len() {
            return Err(format!(
                "a line grew to {length} bytes, over {}",
                Size(line_bytes)
            ));
        }
        start = end + 1;
    }
    if start != text.len() {
        return Err("the text goes on after its last end".into());
    }
    Ok((kept, Messages { text, ends }))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn check(kept: &[u32], text: &str, ends: &[u32]) -> Result<Vec<String>, String> {
        let input = Lines {
            text: b"a\nlong line\n",
            ends: &[1, 11],
            ..Lines::default()
        };
        let reply = bindings::Rewritten {
            kept: kept.into(),
            text: text.into(),
            ends: ends.into(),
        };
        let (_, messages) = check_rewritten(reply, input, 4)?;
        let text_of = |nth| String::from_utf8(messages.lines().message(nth).into()).unwrap();
        Ok((0..kept.len()).map(text_of).collect())
    }

    #[test]
    fn sound_replies_pass() {
        assert_eq!(check(&[], "", &[]).unwrap(), [""; 0]);
        assert_eq!(check(&[0, 1], "\nx\ny\n", &[0, 4]).unwrap(), ["", "x\ny"]);
        assert_eq!(check(&[1], "LONG LINE\n", &[9]).unwrap(), ["LONG LINE"]);
    }

    #[test]
    fn each_flaw_in_a_reply_is_named() {
        let flawed: [(&[u32], &str, &[u32], &str); 9] = [
            (&[1, 0], "\n\n", &[0, 1], "ascending"),
            (&[0, 0], "\n\n", &[0, 1], "ascending"),
            (&[2], "\n", &[0], "outside"),
            (&[0], "\n\n", &[0, 1], "1 indexes but 2 ends"),
            (&[0, 1], "\n", &[0, 0], "later LF"),
            (&[0], "\n", &[u32::MAX], "later LF"),
            (&[0], "ab", &[1], "later LF"),
            (&[0], "a\nb", &[1], "goes on"),
            (&[0], "12345\n", &[5], "grew to 5 bytes"),
        ];
        for (kept, text, ends, flaw) in flawed {
            let error = check(kept, text, ends).unwrap_err();
            assert!(error.contains(flaw), "{error}");
        }
    }
}
