//! Plays random histories against a model that knows where every numbered piece was written.

mod plain;

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use fastrand::Rng;

use super::rig::*;
use crate::{Reader, Settings};

/// Set `PINCER_MODEL_SEEDS` to play more.
fn seeds() -> Range<u64> {
    0..std::env::var("PINCER_MODEL_SEEDS").map_or(100, |count| count.parse().unwrap())
}

fn random_settings(random: &mut Rng) -> Settings {
    Settings {
        max_open_files: [0, 2, 100, 100][random.usize(..4)],
        max_deleted_files: [0, 1, 100][random.usize(..3)],
        ..settings([7, 50, 333, 4096][random.usize(..4)])
    }
}

struct Piece {
    stream: u8,
    is_last: bool,
    /// Where it lies among all bytes ever written.
    offset: usize,
    is_delivered: bool,
}

struct Model {
    rig: Rig,
    random: Rng,
    /// The agent may be down while files come and go, so offsets are not known to the model.
    is_blind: bool,
    pieces: Vec<Piece>,
    written: usize,
    /// The end of a record that has been written only in part.
    unwritten: String,
    /// Rotated files, oldest first, with the offsets at which they end.
    rotated: VecDeque<(String, usize)>,
    /// Everything before this has been deleted.
    deleted: usize,
    /// What the readers passed over as lost, and each gap as an empty range. Both end open records.
    losses: Vec<Range<usize>>,
    last_delivered: [Option<usize>; 2],
    records: Vec<Vec<usize>>,
}

impl Model {
    fn write(&mut self, stream: u8, is_last: bool) {
        self.finish_record();
        let (name, tag) = (
            ["stdout", "stderr"][usize::from(stream)],
            if is_last { 'F' } else { 'P' },
        );
        let number = self.pieces.len();
        let padding = " ".repeat(self.random.usize(..60));
        let mut record =
            format!("2025-01-06T05:17:15.{number:09}Z {name} {tag} {number}{padding};\n");
        self.pieces.push(Piece {
            stream,
            is_last,
            offset: self.written,
            is_delivered: false,
        });
        self.written += record.len();
        if self.random.u8(..8) == 0 {
            self.unwritten = record.split_off(self.random.usize(..record.len()));
        }
        self.rig.append("0.log", record);
    }

    fn finish_record(&mut self) {
        self.rig
            .append("0.log", std::mem::take(&mut self.unwritten));
    }

    fn rotate(&mut self) {
        self.write(0, false);
        self.finish_record();
        self.rotated
            .push_back((self.rig.rename_live(), self.written));
    }

    fn compress(&mut self) {
        let mut names = self.rotated.iter_mut().map(|(name, _)| name);
        if let Some(name) = names.find(|name| !name.ends_with(".gz")) {
            self.rig.compress(name);
            name.push_str(".gz");
        }
    }

    fn delete(&mut self) {
        if let Some((name, end)) = self.rotated.pop_front() {
            if !self.is_blind {
                self.rig.refresh();
            }
            if self.random.bool() {
                self.rig.restart();
            }
            self.rig.remove(&name);
            self.deleted = end;
        }
    }

    /// Reads one batch. With `crashes`, only some of its lines count, and the agent restarts.
    fn read(&mut self, crashes: bool) -> bool {
        let (mut lines, more) = self.rig.read("0");
        let batch = &self.rig.batch;
        let lost = batch.notes().lost_bytes.total() as usize;
        if lost > 0 || batch.notes().gaps > 0 {
            // Each gap takes up one offset.
            let earlier_gaps = self.rig.notes.gaps - batch.notes().gaps;
            let start = (batch.start().earliest().offset - earlier_gaps) as usize;
            self.losses.push(start..start + lost);
        }
        if crashes {
            lines.truncate(self.random.usize(..=lines.len()));
            let reader = Reader::new(batch.position_before(lines.len()), None);
            self.rig.readers.insert("0".into(), reader);
            self.rig.restart();
        }
        for line in lines {
            let numbers = line.message.split_terminator(';');
            let numbers: Vec<usize> = numbers.map(|n| n.trim().parse().unwrap()).collect();
            for &number in &numbers {
                let last = self.last_delivered[usize::from(line.stream)].replace(number);
                assert!(last < Some(number), "{line:?} came after {last:?}");
                assert_eq!(self.pieces[number].stream, line.stream);
                self.pieces[number].is_delivered = true;
            }
            assert_eq!(line.time % 1_000_000_000, numbers[0] as i64);
            self.records.push(numbers);
        }
        more
    }

    fn check(&self) {
        let notes = &self.rig.notes;
        let is_lost = |piece: &Piece| self.losses.iter().any(|loss| loss.contains(&piece.offset));
        for (number, piece) in self.pieces.iter().enumerate() {
            let is_reported = match self.is_blind {
                true => notes.gaps + notes.lost_bytes.total() > 0,
                false => is_lost(piece),
            };
            let is_excused = piece.offset < self.deleted && is_reported;
            assert!(piece.is_delivered || is_excused, "{number} is missing");
        }
        if self.is_blind {
            return;
        }
        assert!(notes.gaps == 0 || self.deleted > 0);
        assert!(
            self.losses
                .iter()
                .all(|loss| loss.is_empty() || loss.end <= self.deleted)
        );
        assert!(
            self.losses
                .windows(2)
                .all(|pair| pair[0].end <= pair[1].start)
        );
        for record in &self.records {
            let (last, others) = record.split_last().unwrap();
            assert!(others.iter().all(|&number| !self.pieces[number].is_last));
            let last = &self.pieces[*last];
            assert!(last.is_last || self.losses.iter().any(|loss| loss.end > last.offset));
        }
    }
}

#[test]
fn container_logs_give_each_piece_once_or_report_it_lost() {
    for seed in seeds() {
        println!("seed {seed}");
        let mut random = Rng::with_seed(seed);
        let mut model = Model {
            rig: Rig::container(random_settings(&mut random)),
            random: random.fork(),
            is_blind: seed % 3 == 0,
            pieces: Vec::new(),
            written: 0,
            unwritten: String::new(),
            rotated: VecDeque::new(),
            deleted: 0,
            losses: Vec::new(),
            last_delivered: [None; 2],
            records: Vec::new(),
        };
        model.write(0, true);
        model.rig.refresh();
        for _ in 0..150 {
            match random.u8(..20) {
                0..6 => (0..random.u8(..8))
                    .for_each(|_| model.write(random.u8(..2), random.u8(..3) > 0)),
                6..8 => model.rotate(),
                8..10 => model.compress(),
                10 if seed % 4 > 0 => model.delete(),
                11..14 => drop(model.rig.refresh()),
                14 => model.rig.release(),
                15 => drop(model.read(true)),
                _ => drop((0..random.u8(..20)).all(|_| model.read(false))),
            }
        }
        model.write(0, true);
        model.write(1, true);
        model.finish_record();
        // A file that the caps close during one refresh is written off in the next.
        for _ in 0..2 {
            model.rig.refresh();
            while model.read(false) {}
        }
        model.check();
        assert_eq!(model.rig.log("0").end(), model.rig.readers["0"].position());
        model.rig.release();
        assert_eq!(model.rig.pinned_files(), 0);
    }
}

#[test]
fn rotations_that_race_with_refreshes_neither_lose_nor_reorder() {
    let mut writer = Rig::container(settings(1));
    let mut rig = Rig::container(Settings {
        rotation_grace: Duration::ZERO,
        ..settings(4096)
    });
    rig.folder = crate::Folder::open(&rig.tail, writer.folder.place().clone(), None);
    let is_done = AtomicBool::new(false);
    let mut messages = Vec::new();
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for from in (0..4000).step_by(40) {
                writer.append("0.log", cri_lines(from..from + 20));
                std::thread::sleep(Duration::from_micros(500));
                writer.append("0.log", cri_lines(from + 20..from + 40));
                writer.rotate(200);
            }
            is_done.store(true, Ordering::SeqCst);
        });
        while !is_done.load(Ordering::SeqCst) {
            messages.extend(rig.messages());
        }
    });
    messages.extend(rig.messages());
    assert_eq!(messages, numbered(0..4000));
    assert!(rig.notes.is_empty(), "{:?}", rig.notes);
}
