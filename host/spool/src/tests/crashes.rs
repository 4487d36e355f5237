//! A crash is a step from which on every step fails, so that the folder stays as that step left it.

use std::collections::BTreeSet;
use std::process::Command;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use parking_lot::Mutex;

use super::*;

/// Plays `life` with a crash at each of its steps in turn, and then with none. Gives the steps.
fn crash_at_each_step(
    prepare: impl Fn(&Path),
    life: impl Fn(&Spool, Recovered<String>) -> io::Result<()>,
    check: impl Fn(&Path, bool),
) -> BTreeSet<Step> {
    let crashes = Arc::new(Mutex::new(BTreeSet::new()));
    for crash_at in 0.. {
        let folder = tempfile::tempdir().unwrap();
        prepare(folder.path());
        let (steps, crashed) = (Arc::new(AtomicUsize::new(0)), crashes.clone());
        let counted = steps.clone();
        let faults = Faults::new(
            move |step| match counted.fetch_add(1, SeqCst).cmp(&crash_at) {
                std::cmp::Ordering::Less => Ok(()),
                order => {
                    crashed.lock().extend(order.is_eq().then_some(step));
                    Err(io::Error::other("crash"))
                }
            },
        );
        let (spool, recovered) = Spool::open(folder.path(), faults).unwrap();
        let outcome = life(&spool, recovered);
        drop(spool);
        let is_whole = steps.load(SeqCst) <= crash_at;
        println!("crash at step {crash_at}");
        check(folder.path(), is_whole);
        if is_whole {
            outcome.unwrap();
            break;
        }
    }
    crashes.lock().clone()
}

#[test]
fn a_crash_at_any_step_leaves_exactly_the_lines_before_the_position() {
    let life = |spool: &Spool, _| {
        for from in (0..40).step_by(10) {
            let mut writer = start(spool, from..from + 5)?;
            commit(spool, from + 5, writer.growth())?;
            writer.append(&mut frames(from + 5..from + 10))?;
            // Delivered at once, which leaves the file sparse.
            let waste = start(spool, 1000..1500)?.seal();
            spool.pretend_to_be_short();
            commit(spool, from + 10, [writer.seal()])?;
            spool.remove(&[waste.segment], drop);
            spool.compact()?;
        }
        spool.commit(drop).map(drop)
    };
    let check = |folder: &Path, is_whole: bool| {
        let (spool, recovered) = open(folder);
        let position = position(&recovered).unwrap_or(0);
        assert_eq!(
            read(&spool, &recovered.waiting),
            (Vec::from_iter(0..position), 0)
        );
        assert!(
            position == 0 || recovered.findings.is_empty(),
            "{:?}",
            recovered.findings
        );
        assert!(position == 40 || !is_whole);
    };
    let steps = crash_at_each_step(|_| {}, life, check);
    assert_eq!(steps.len(), 10, "{steps:?}");
}

#[test]
fn a_crash_at_any_step_of_the_migration_keeps_each_segment_and_its_note() {
    let fixture = concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/../../tests/fixtures/state-1/state/."
    );
    let copy = |folder: &Path| {
        assert!(
            Command::new("cp")
                .arg("-R")
                .arg(fixture)
                .arg(folder)
                .status()
                .unwrap()
                .success()
        )
    };
    let contents = |folder: &Path| {
        let (spool, recovered) =
            Spool::open::<serde_json::Value>(folder, Faults::default()).unwrap();
        assert_eq!(recovered.findings, [""; 0]);
        let describe = |written: &Written| {
            let (start, note) = spool.progress::<serde_json::Value>(&written.segment);
            (
                written.segment.source.clone(),
                written.summary(start).unwrap(),
                note,
            )
        };
        let folders = recovered.progress.iter().filter(|(key, _)| *key != "log");
        let folders: Vec<_> = folders
            .map(|(key, value)| format!("{key} {value}"))
            .collect();
        (
            recovered.waiting.iter().map(describe).collect::<Vec<_>>(),
            folders,
        )
    };
    let original = tempfile::tempdir().unwrap();
    copy(original.path());
    let untouched = files(original.path());
    let expected = contents(original.path());
    assert_eq!(files(original.path()), untouched);
    let notes = expected.0.iter().filter(|(.., note)| note.is_some());
    assert_eq!(
        (expected.0.len(), expected.1.len(), notes.count()),
        (6, 2, 2)
    );

    let life = |spool: &Spool, _| {
        commit(spool, 1, [])?;
        spool.pretend_to_be_short();
        spool.compact()?;
        spool.commit(drop).map(drop)
    };
    let prepare = |folder: &Path| {
        copy(folder);
        // These tests have no type for them.
        fs::remove_file(folder.join("rules")).unwrap();
    };
    crash_at_each_step(prepare, life, |folder, is_whole| {
        assert_eq!(contents(folder), expected);
        for name in ["checkpoint", "checkpoint.previous"]
            .into_iter()
            .filter(|_| is_whole)
        {
            assert!(
                fs::read(folder.join(name))
                    .unwrap()
                    .starts_with(b"pincer-state 2 ")
            );
        }
    });
}

#[test]
fn a_full_disk_keeps_the_last_commit_and_clears_unaided() {
    let folder = tempfile::tempdir().unwrap();
    let is_full = Arc::new(AtomicBool::new(false));
    let disk = is_full.clone();
    let faults = Faults::new(move |_| match disk.load(SeqCst) {
        true => Err(io::ErrorKind::StorageFull.into()),
        false => Ok(()),
    });
    let (spool, _) = Spool::open::<String>(folder.path(), faults).unwrap();
    let mut writer = start(&spool, 0..5).unwrap();

    is_full.store(true, SeqCst);
    assert!(writer.append(&mut frames(5..500)).is_err());
    spool.stage("log", Some(5), vec![writer.seal()]);
    assert!(
        spool
            .commit(|_| panic!("delivered before its commit"))
            .is_err()
    );

    is_full.store(false, SeqCst);
    let next = start(&spool, 5..10).unwrap().seal();
    assert_eq!(
        read(&spool, &commit(&spool, 10, [next]).unwrap()),
        (Vec::from_iter(0..10), 0)
    );
    drop(spool);
    let (spool, recovered) = open(folder.path());
    assert_eq!(read(&spool, &recovered.waiting), (Vec::from_iter(0..10), 0));
}
