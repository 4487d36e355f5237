//! Plays what programs and rotators do to a plain log. The agent may look, read or restart between
//! any two of their steps.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use fastrand::Rng;

use super::super::rig::*;
use super::{random_settings, seeds};

struct Model {
    rig: Rig,
    random: Rng,
    /// Where rotated files go.
    archive: &'static str,
    /// The compression of `app.log.1`, `app.log.2` and so on.
    suffixes: Vec<String>,
    /// The lines in `app.log`, which may be followed by padding.
    live: std::ops::Range<usize>,
    twins: Vec<String>,
    lines: Vec<Line>,
    /// Nothing tells what became of a file that was empty when it was last seen.
    has_seen_empty: bool,
}

impl Model {
    fn write(&mut self, count: usize) {
        let mut options = File::options();
        let file = options
            .write(true)
            .create(true)
            .open(self.rig.path("app.log"))
            .unwrap();
        let text = plain_lines(self.live.end..self.live.end + count);
        file.write_all_at(text.as_bytes(), self.text().len() as u64)
            .unwrap();
        self.live.end += count;
    }

    fn text(&self) -> String {
        plain_lines(self.live.clone())
    }

    /// Lets the agent do something, or nothing.
    fn pause(&mut self) {
        self.has_seen_empty |= self.live.is_empty();
        match self.random.u8(..8) {
            0 => self.rig.restart(),
            1 | 2 => drop(self.rig.refresh()),
            3 => self.lines.extend(self.rig.lines()),
            _ => {}
        }
    }

    fn rotated(&self, at: usize) -> String {
        format!("{}app.log.{}", self.archive, at + 1)
    }

    fn rotate(&mut self) {
        for at in (0..self.suffixes.len()).rev() {
            let [from, to] = [at, at + 1].map(|it| self.rotated(it) + &self.suffixes[at]);
            self.rig.rename(&from, &to);
        }
        self.suffixes.insert(0, String::new());
        let name = self.rotated(0);
        if self.random.bool() {
            self.write_slowly(&name, &fs::read(self.rig.path("app.log")).unwrap());
        } else {
            self.rig.rename("app.log", &name);
        }
        self.pause();
        self.rig.overwrite("app.log", "");
        self.live.start = self.live.end;
        if self.random.bool() {
            let count = self.random.usize(1..3);
            self.write(count);
            self.pause();
            self.compress();
        }
    }

    fn write_slowly(&mut self, name: &str, bytes: &[u8]) {
        let (first, rest) = bytes.split_at(self.random.usize(..=bytes.len()));
        for part in [&[], first, rest] {
            self.rig.append(name, part);
            self.pause();
        }
    }

    fn compress(&mut self) {
        if let Some(at) = self.suffixes.iter().rposition(String::is_empty) {
            let (name, end) = (self.rotated(at), ["gz", "zst"][self.random.usize(..2)]);
            let bytes = packed(&fs::read(self.rig.path(&name)).unwrap(), end);
            self.write_slowly(&format!("{name}.{end}"), &bytes);
            self.rig.remove(&name);
            self.suffixes[at] = format!(".{end}");
        }
    }

    fn save_by_renaming(&mut self) {
        self.live.end += self.random.usize(1..20);
        self.write_slowly("app.log.tmp", self.text().as_bytes());
        self.rig.rename("app.log.tmp", "app.log");
        // Unseen, a copy could take the old file's inode, and pass for that file rotated.
        self.pause();
        self.rig.refresh();
    }

    fn pad(&mut self) {
        let file = File::options().write(true).open(self.rig.path("app.log"));
        let len = self.text().len() + self.random.usize(..9000);
        file.unwrap().set_len(len as u64).unwrap();
    }

    /// Another log says what this one has said so far, and then something of its own.
    fn add_twin(&mut self) {
        let name = format!("twin-{}.log", self.lines.len() + self.twins.len());
        if !self.rig.path(&name).exists() {
            self.lines.extend(self.rig.lines());
            self.write_slowly(&name, self.text().as_bytes());
            self.rig.append(&name, format!("{name}\n"));
            self.twins
                .extend(numbered(self.live.clone()).into_iter().chain([name]));
            self.lines.extend(self.rig.lines());
        }
    }

    fn read(&mut self) {
        for _ in 0..self.random.u8(..20) {
            self.lines.extend(self.rig.read("app.log").0);
        }
    }
}

#[test]
fn plain_logs_give_each_line_once_whatever_becomes_of_their_files() {
    for seed in seeds() {
        println!("seed {seed}");
        let mut random = Rng::with_seed(seed);
        let settings = random_settings(&mut random);
        let mut model = Model {
            rig: match random.u8(..3) {
                0 => Rig::empty_dir(settings),
                1 => Rig::node_files(settings, "*.log"),
                _ => Rig::node_files(settings, "**/*.log*"),
            },
            random: random.fork(),
            archive: ["", "old/"][random.usize(..2)],
            suffixes: Vec::new(),
            live: 0..0,
            twins: Vec::new(),
            lines: Vec::new(),
            has_seen_empty: false,
        };
        model.write(1);
        model.rig.refresh();
        for _ in 0..50 {
            if seed % 4 > 0 && model.live.is_empty() {
                model.write(1);
            }
            match random.u8(..16) {
                0..4 => model.write(random.usize(..80)),
                4 | 5 => model.rotate(),
                6 => model.compress(),
                7 => model.save_by_renaming(),
                8 => model.pad(),
                9 if seed % 2 == 0 => model.add_twin(),
                10 if seed % 3 == 0 => model.rig.link("links/current.log", "../app.log"),
                11 => model.rig.release(),
                12 | 13 => model.read(),
                _ => model.pause(),
            }
        }
        model.lines.extend(model.rig.lines());
        let (own, twins): (Vec<_>, Vec<_>) =
            (model.lines.into_iter()).partition(|line| line.source.ends_with("app.log"));
        let numbers = Vec::from_iter(
            own.iter()
                .map(|it| it.message[5..].parse::<usize>().unwrap()),
        );
        let runs = numbers.chunk_by(|a, b| a + 1 == *b);
        let runs = Vec::from_iter(runs.map(|run| (run[0], run[0] + run.len())));
        assert_eq!(runs, [(0, model.live.end)]);
        assert!(twins.into_iter().map(|line| line.message).eq(model.twins));
        assert_eq!(model.rig.notes.lost_bytes.total(), 0);
        assert!(model.rig.notes.gaps == 0 || model.has_seen_empty);
    }
}
