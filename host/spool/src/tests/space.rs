//! What the spool costs in syncs, writes, disk and memory.

use parking_lot::Mutex;
use serde_json::json;

use super::*;

fn disk_bytes(folder: &Path) -> u64 {
    fs::read_dir(folder.join("spool"))
        .unwrap()
        .map(|entry| entry.unwrap().metadata().unwrap().len())
        .sum()
}

#[test]
fn a_commit_takes_two_syncs_for_any_number_of_segments_and_none_when_nothing_moved() {
    let (folder, steps) = (
        tempfile::tempdir().unwrap(),
        Arc::new(Mutex::new(Vec::new())),
    );
    let seen = steps.clone();
    let faults = Faults::new(move |step| {
        seen.lock().extend((step != Step::Append).then_some(step));
        Ok(())
    });
    let (spool, _) = Spool::open::<String>(folder.path(), faults).unwrap();
    let mut writers: Vec<_> = (0..500).map(|_| start(&spool, 0..1).unwrap()).collect();
    commit(&spool, 1, writers.iter_mut().filter_map(Writer::growth)).unwrap();
    steps.lock().clear();

    writers
        .iter_mut()
        .for_each(|writer| writer.append(&mut frames(1..2)).unwrap());
    assert_eq!(
        commit(&spool, 2, writers.iter_mut().filter_map(Writer::growth))
            .unwrap()
            .len(),
        500
    );
    commit(&spool, 2, writers.iter_mut().filter_map(Writer::growth)).unwrap();
    assert_eq!(
        *steps.lock(),
        [Step::SyncData, Step::WriteJournal, Step::SyncJournal]
    );
}

#[test]
fn the_journal_holds_what_moved_and_stays_bounded() {
    let folder = tempfile::tempdir().unwrap();
    let (spool, _) = open(folder.path());
    let journal = || fs::metadata(folder.path().join("journal")).unwrap().len();
    let value = |at: u64| json!({ "labels": vec!["some text"; 100], "at": at });
    let commit_all = |at: &dyn Fn(u64) -> u64| {
        (0..250)
            .for_each(|key| spool.stage(&format!("{key:0100}"), Some(value(at(key))), Vec::new()));
        spool.commit(drop).unwrap();
    };
    commit_all(&|_| 0);
    commit_all(&|key| u64::from(key == 7));
    assert!(journal() < 200, "{}", journal());

    (2..100).for_each(|round| commit_all(&|_| round));
    assert!(journal() < 3 << 20, "{}", journal());
    drop(spool);
    let progress = open(folder.path()).1.progress;
    assert_eq!(progress.len(), 250);
    let last = value(99).to_string();
    assert!(progress.values().all(|stored| stored.get() == last));
}

#[test]
fn a_stuck_segment_pins_neither_delivered_bytes_nor_an_extent_for_each_append() {
    let folder = tempfile::tempdir().unwrap();
    let (spool, _) = open(folder.path());
    let (mut stuck, mut large) = (start(&spool, 0..1).unwrap(), Frames::default());
    large.push(Record {
        prefix: b"",
        message: &[b'x'; 1 << 20],
        time: 0,
        is_stderr: false,
    });
    for round in 0..100 {
        (1..=20).for_each(|line| {
            stuck
                .append(&mut frames(round * 20 + line..round * 20 + line + 1))
                .unwrap()
        });
        let flowing = spool
            .create_segment(RuleId(8), &Arc::default(), String::new(), &mut large)
            .unwrap()
            .seal();
        commit(
            &spool,
            round,
            stuck.growth().into_iter().chain([flowing.clone()]),
        )
        .unwrap();
        spool.remove(&[flowing.segment], drop);
        spool.compact().unwrap();
        assert!(disk_bytes(folder.path()) < 68 << 20, "round {round}");
        assert!(spool.extents() < 300, "round {round}");
    }
    let sealed = commit(&spool, 100, [stuck.seal()]).unwrap();
    assert_eq!(read(&spool, &sealed), (Vec::from_iter(0..2001), 0));
    drop(spool);
    let (spool, recovered) = open(folder.path());
    assert_eq!(
        read(&spool, &recovered.waiting),
        (Vec::from_iter(0..2001), 0)
    );
}

#[test]
fn lines_leave_room_for_the_commit_that_frees_them() {
    const MIB: u64 = 1 << 20;
    for (total, free, segments, room) in [
        (1000 * MIB, 17 * MIB, 0, MIB),
        (1000 * MIB, 117 * MIB, 25_600, MIB),
        (1000 * MIB, MIB, 0, 0),
        (8 * MIB, 2 * MIB, 0, MIB),
        (0, 0, 0, u64::MAX),
    ] {
        assert_eq!(
            store::room_for_lines(total, free, segments),
            room,
            "{free} of {total}"
        );
    }
}

#[test]
fn only_a_commit_tries_a_failed_checkpoint_again() {
    let folder = tempfile::tempdir().unwrap();
    let (spool, _) = open(folder.path());
    let sealed = commit(&spool, 0, [start(&spool, 0..1).unwrap().seal()]).unwrap();
    drop((sealed, spool));

    let (is_full, attempts) = (Arc::new(Mutex::new(true)), Arc::new(Mutex::new(0)));
    let (full, seen) = (is_full.clone(), attempts.clone());
    let faults = Faults::new(move |step| {
        *seen.lock() += u32::from(step == Step::WriteState);
        match step == Step::WriteState && *full.lock() {
            true => Err(std::io::ErrorKind::StorageFull.into()),
            false => Ok(()),
        }
    });
    let (spool, recovered) = Spool::open::<()>(folder.path(), faults).unwrap();
    let segment = &*recovered.waiting[0].segment;
    let start = spool.progress::<u32>(segment).0;
    (0..50).for_each(|note| _ = spool.advance(&[(segment, start, Some(note))]));
    assert_eq!(*attempts.lock(), 1);
    assert!(spool.commit(drop).is_err());
    *is_full.lock() = false;
    assert!(spool.commit(drop).unwrap());
    drop((recovered, spool));
    let (spool, recovered) = open(folder.path());
    assert_eq!(spool.progress(&recovered.waiting[0].segment).1, Some(49));
}
