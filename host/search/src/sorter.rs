//! Holds lines until their turn: in memory while they fit, and beyond that in temporary files.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, Read, Seek, Write};
use std::iter;
use std::sync::Arc;

use crate::hit::{Hit, Position};

/// Files that are open at once. At this number the smaller half are merged.
const MOST_RUNS: usize = 64;

pub(crate) struct Sorter {
    most_bytes: usize,
    held: BTreeMap<Position, Hit>,
    held_bytes: usize,
    runs: Runs,
}

/// Files of sorted lines, each by the position of its next. The line itself is read only in its turn.
#[derive(Default)]
struct Runs(BTreeMap<Position, Run>);

struct Run {
    file: BufReader<File>,
    bytes: u64,
}

impl Sorter {
    pub fn new(most_bytes: usize) -> Self {
        Self {
            most_bytes,
            held: BTreeMap::new(),
            held_bytes: 0,
            runs: Runs::default(),
        }
    }

    pub fn push(&mut self, position: Position, hit: Hit) -> io::Result<()> {
        self.held_bytes += hit.weight();
        self.held.insert(position, hit);
        if self.held_bytes > self.most_bytes {
            self.held_bytes = 0;
            self.runs
                .add(std::mem::take(&mut self.held).into_iter().map(Ok))?;
        }
        if self.runs.0.len() >= MOST_RUNS {
            let mut runs: Vec<_> = std::mem::take(&mut self.runs.0).into_iter().collect();
            runs.sort_by_key(|(_, run)| run.bytes);
            self.runs.0.extend(runs.drain(MOST_RUNS / 2..));
            let mut smaller = Runs(runs.into_iter().collect());
            self.runs.add(iter::from_fn(|| smaller.pop().transpose()))?;
        }
        Ok(())
    }

    /// The first line, if it comes before `limit` or there is no limit.
    pub fn pop_before(&mut self, limit: Option<Position>) -> io::Result<Option<Hit>> {
        let (held, filed) = (self.held.keys().next(), self.runs.0.keys().next());
        let first = held.into_iter().chain(filed).min();
        if first.is_none_or(|first| limit.is_some_and(|limit| *first >= limit)) {
            return Ok(None);
        }
        let popped = if first == held {
            self.held
                .pop_first()
                .inspect(|(_, hit)| self.held_bytes -= hit.weight())
        } else {
            self.runs.pop()?
        };
        Ok(popped.map(|(_, hit)| hit))
    }
}

impl Runs {
    fn add(&mut self, sorted: impl Iterator<Item = io::Result<(Position, Hit)>>) -> io::Result<()> {
        // It has no name, so it is gone however the process ends.
        let mut writer = BufWriter::new(tempfile::tempfile()?);
        for line in sorted {
            let (position, hit) = line?;
            writer.write_all(&position.to_bytes())?;
            write_hit(&mut writer, &hit)?;
        }
        let mut file = writer.into_inner()?;
        let bytes = file.stream_position()?;
        file.rewind()?;
        self.resume(Run {
            file: BufReader::new(file),
            bytes,
        })
    }

    fn pop(&mut self) -> io::Result<Option<(Position, Hit)>> {
        let Some((position, mut run)) = self.0.pop_first() else {
            return Ok(None);
        };
        let hit = read_hit(&mut run.file)?;
        self.resume(run)?;
        Ok(Some((position, hit)))
    }

    fn resume(&mut self, mut run: Run) -> io::Result<()> {
        if !run.file.fill_buf()?.is_empty() {
            self.0
                .insert(Position::from_bytes(&read_array(&mut run.file)?), run);
        }
        Ok(())
    }
}

/// Each field follows its length, and is empty if it is absent.
fn write_hit(out: &mut impl Write, hit: &Hit) -> io::Result<()> {
    let time = hit.time.map(i64::to_le_bytes);
    let texts = [
        hit.stream,
        hit.namespace.as_deref(),
        hit.pod.as_deref(),
        hit.container.as_deref(),
        Some(&hit.object),
    ];
    let texts = texts.map(|text| text.unwrap_or_default().as_bytes());
    for field in iter::once(time.as_slice().as_flattened())
        .chain(texts)
        .chain([&*hit.message])
    {
        out.write_all(&(field.len() as u32).to_le_bytes())?;
        out.write_all(field)?;
    }
    Ok(())
}

fn read_hit(input: &mut impl Read) -> io::Result<Hit> {
    let mut field = || {
        let mut bytes = vec![0; u32::from_le_bytes(read_array(input)?) as usize];
        input.read_exact(&mut bytes).map(|()| bytes)
    };
    let text = |bytes: Vec<u8>| Arc::<str>::from(String::from_utf8_lossy(&bytes));
    let name = |bytes: Vec<u8>| (!bytes.is_empty()).then(|| text(bytes));
    let (time, stream) = (field()?, field()?);
    Ok(Hit {
        time: time.try_into().ok().map(i64::from_le_bytes),
        stream: ["stdout", "stderr"]
            .into_iter()
            .find(|name| name.as_bytes() == stream),
        namespace: name(field()?),
        pod: name(field()?),
        container: name(field()?),
        object: text(field()?),
        message: field()?,
    })
}

fn read_array<const N: usize>(input: &mut impl Read) -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    input.read_exact(&mut bytes).map(|()| bytes)
}
