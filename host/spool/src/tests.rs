mod crashes;
mod damage;
mod space;

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fs, io};

use pincer_spec::{Record, Source};

use crate::*;

const RULE: RuleId = RuleId(7);

fn open(folder: &Path) -> (Spool, Recovered<String>) {
    Spool::open(folder, Faults::default()).unwrap()
}

fn frames(numbers: Range<u32>) -> Frames {
    let mut frames = Frames::default();
    for number in numbers {
        frames.push(Record {
            prefix: b"p ",
            message: number.to_string().as_bytes(),
            time: number.into(),
            is_stderr: number % 2 == 1,
        });
    }
    frames
}

fn start(spool: &Spool, numbers: Range<u32>) -> io::Result<Writer> {
    let source = Arc::new(Source {
        pod: "web".into(),
        ..Source::default()
    });
    spool.create_segment(RULE, &source, "here".into(), &mut frames(numbers))
}

/// Gives what the commit hands out.
fn commit(
    spool: &Spool,
    position: u32,
    output: impl IntoIterator<Item = Written>,
) -> io::Result<Vec<Written>> {
    spool.stage("log", Some(position), output.into_iter().collect());
    let mut committed = Vec::new();
    spool
        .commit(|segments| committed = segments)
        .map(|_| committed)
}

fn position(recovered: &Recovered<String>) -> Option<u32> {
    recovered
        .progress
        .get("log")
        .map(|value| value.get().parse().unwrap())
}

/// The undelivered lines, and the bytes that are damaged.
fn read(spool: &Spool, segments: &[Written]) -> (Vec<u32>, u64) {
    let (mut numbers, mut damaged, mut buffer) = (Vec::new(), 0, Vec::new());
    for written in segments {
        let mut reader = written.read_from(spool.progress::<()>(&written.segment).0);
        while let Some(next) = reader.read(&mut buffer).unwrap() {
            match next {
                Read::Damage(bytes) => damaged += bytes,
                Read::Lines(payload) => numbers.extend(records(&buffer[payload]).map(|record| {
                    let number: u32 = str::from_utf8(record.message).unwrap().parse().unwrap();
                    assert_eq!(
                        (record.prefix, record.time, record.is_stderr),
                        (&b"p "[..], number.into(), number % 2 == 1)
                    );
                    number
                })),
            }
        }
    }
    (numbers, damaged)
}

fn files(folder: &Path) -> Vec<(PathBuf, Vec<u8>)> {
    let mut paths: Vec<_> = fs::read_dir(folder)
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .collect();
    paths.sort();
    let read = |path: PathBuf| match path.is_dir() {
        true => files(&path),
        false => vec![(path.clone(), fs::read(path).unwrap())],
    };
    paths.into_iter().flat_map(read).collect()
}

#[test]
fn progress_outlives_a_kill_without_a_commit_and_frees_what_is_delivered() {
    let folder = tempfile::tempdir().unwrap();
    let (spool, _) = open(folder.path());
    let mut writer = start(&spool, 0..3).unwrap();
    writer.append(&mut frames(3..6)).unwrap();
    let written = commit(&spool, 6, writer.growth()).unwrap().remove(0);
    let (whole, mut reader) = (
        spool.usage(RULE).bytes(),
        written.read_from(spool.progress::<()>(&written.segment).0),
    );
    reader.read(&mut Vec::new()).unwrap();
    let record = spool.advance(&[(&written.segment, reader.offset(), Some("a.log"))]);
    assert!(spool.synced() < record && spool.usage(RULE).bytes() < whole);
    drop(spool);

    let (spool, Recovered { waiting, .. }) = open(folder.path());
    let segment = &waiting[0].segment;
    assert_eq!(
        (segment.id, &*segment.source.pod),
        (written.segment.id, "web")
    );
    let (start, note) = spool.progress::<String>(segment);
    assert_eq!((start.line, note.unwrap()), (3, "a.log".into()));
    assert_eq!(read(&spool, &waiting), (vec![3, 4, 5], 0));
    let summary = waiting[0].summary(start).unwrap();
    assert_eq!((summary.lines, summary.earliest, summary.latest), (3, 3, 5));

    spool.remove(std::slice::from_ref(segment), |bytes| {
        assert_eq!(bytes, spool.total_usage().bytes())
    });
    assert!(spool.commit(drop).unwrap());
    assert_eq!(
        (spool.total_usage().bytes(), spool.total_usage().segments()),
        (0, 0)
    );
    assert_eq!(files(&folder.path().join("spool")), []);
}

#[test]
fn a_newer_format_is_refused_untouched() {
    let folder = tempfile::tempdir().unwrap();
    start(&open(folder.path()).0, 0..5).unwrap();
    fs::write(
        folder.path().join("checkpoint"),
        durable::envelope(FORMAT_VERSION + 1, b"[]"),
    )
    .unwrap();
    let before = files(folder.path());

    let error = Spool::open::<String>(folder.path(), Faults::default())
        .err()
        .unwrap();
    assert!(
        matches!(error, OpenError::NewerFormat { version: 3, .. }),
        "{error}"
    );
    assert_eq!(files(folder.path()), before);
}

#[test]
fn a_second_holder_is_refused() {
    let folder = tempfile::tempdir().unwrap();
    let _first = open(folder.path());
    assert!(matches!(
        Spool::open::<String>(folder.path(), Faults::default()),
        Err(OpenError::InUse(_))
    ));
}

#[test]
fn a_shorter_document_leaves_nothing_of_the_longer_one() {
    let folder = tempfile::tempdir().unwrap();
    let (spool, _) = open(folder.path());
    for rules in ["a rule and its old secret", "b", "c"] {
        spool.store_rules(&rules).unwrap();
    }
    drop(spool);
    assert_eq!(open(folder.path()).1.rules.unwrap(), "c");
    assert!(
        files(folder.path())
            .iter()
            .all(|(_, bytes)| !String::from_utf8_lossy(bytes).contains("secret"))
    );
}

#[test]
fn set_aside_lines_keep_their_bytes_within_a_bound() {
    let folder = tempfile::tempdir().unwrap();
    let (spool, _) = open(folder.path());
    let aside = spool.set_aside();
    let long = (1, &[b'x'; 600_000][..], "trap");
    aside.keep(RULE, &Source::default(), &[long; 10]).unwrap();
    aside
        .keep(RULE, &Source::default(), &[(2, b"a\xff", "trap")])
        .unwrap();
    let kept = files(&folder.path().join("set-aside"));
    assert_eq!(kept.len(), 2);
    assert!(kept[1].1.len() < 1_300_000);
    assert_eq!(
        serde_json::from_slice::<serde_json::Value>(&kept[0].1).unwrap()["hex"],
        "61ff"
    );

    aside.forget(RULE).unwrap();
    assert_eq!(files(&folder.path().join("set-aside")), []);
}
