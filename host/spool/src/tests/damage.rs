use super::*;

/// Two commits, of five lines each.
fn write_ten(folder: &Path) {
    let (spool, _) = open(folder);
    let mut writer = start(&spool, 0..5).unwrap();
    commit(&spool, 5, writer.growth()).unwrap();
    writer.append(&mut frames(5..10)).unwrap();
    commit(&spool, 10, writer.growth()).unwrap();
}

#[test]
fn a_damaged_checkpoint_or_journal_is_reported_and_repeats_rather_than_loses() {
    let damages: [fn(&mut Vec<u8>); 5] = [
        Vec::clear,
        |bytes| bytes.truncate(bytes.len() / 2),
        |bytes| bytes.fill(0),
        |bytes| bytes[50] ^= 4,
        |bytes| bytes["pincer-state ".len()] ^= 2,
    ];
    for damage in damages {
        for (names, expected) in [
            (&["checkpoint"][..], Some(10)),
            (&["checkpoint", "checkpoint.previous"], None),
            (&["journal"], None),
        ] {
            let folder = tempfile::tempdir().unwrap();
            write_ten(folder.path());
            for name in names {
                let mut bytes = fs::read(folder.path().join(name)).unwrap();
                damage(&mut bytes);
                fs::write(folder.path().join(name), bytes).unwrap();
            }
            let (spool, recovered) = open(folder.path());
            assert_eq!(position(&recovered), expected, "{names:?}");
            assert_eq!(read(&spool, &recovered.waiting), (Vec::from_iter(0..10), 0));
            assert!(
                recovered.findings[0].contains("checkpoint"),
                "{:?}",
                recovered.findings
            );
            drop(spool);
            assert_eq!(open(folder.path()).1.findings, [""; 0]);
        }
    }
}

#[test]
fn a_torn_last_record_is_no_damage() {
    let folder = tempfile::tempdir().unwrap();
    write_ten(folder.path());
    let journal = fs::read(folder.path().join("journal")).unwrap();
    fs::write(folder.path().join("journal"), &journal[..journal.len() - 5]).unwrap();
    let (spool, recovered) = open(folder.path());
    assert_eq!(
        (position(&recovered), recovered.findings.len()),
        (Some(5), 0)
    );
    assert_eq!(read(&spool, &recovered.waiting), (Vec::from_iter(0..5), 0));
}

#[test]
fn damage_anywhere_in_a_data_file_costs_one_frame_and_is_measured() {
    let folder = tempfile::tempdir().unwrap();
    let (spool, _) = open(folder.path());
    let file = || files(&folder.path().join("spool")).remove(0);
    let mut writer = start(&spool, 0..3).unwrap();
    let second = file().1.len();
    writer.append(&mut frames(3..6)).unwrap();
    let third = file().1.len();
    writer.append(&mut frames(6..9)).unwrap();
    commit(&spool, 9, [writer.seal()]).unwrap();
    drop(spool);
    let (path, whole) = file();
    let read_back = |bytes: &[u8]| {
        fs::write(&path, bytes).unwrap();
        let (spool, recovered) = open(folder.path());
        read(&spool, &recovered.waiting)
    };

    for at in second..third {
        let mut bytes = whole.clone();
        bytes[at] ^= 0x10;
        let (numbers, damaged) = read_back(&bytes);
        assert_eq!(numbers, [0, 1, 2, 6, 7, 8], "byte {at}");
        assert!(damaged >= 3 * 18, "byte {at}");
    }
    assert_eq!(
        read_back(&whole[..whole.len() - 1]),
        (Vec::from_iter(0..6), 3 * 18)
    );
    assert_eq!(read_back(&[]), (vec![], read_back(&vec![0; whole.len()]).1));
    assert!(read_back(&[]).1 > 9 * 18);
}

#[test]
fn lines_after_damage_get_numbers_that_no_line_has_had() {
    let folder = tempfile::tempdir().unwrap();
    write_ten(folder.path());
    let (path, mut bytes) = files(&folder.path().join("spool")).remove(0);
    let first_line = bytes
        .windows(3)
        .position(|window| window == b"p 0")
        .unwrap();
    bytes[first_line - 20] ^= 1;
    fs::write(path, bytes).unwrap();
    let (spool, Recovered { waiting, .. }) = open(folder.path());
    let mut reader = waiting[0].read_from(spool.progress::<()>(&waiting[0].segment).0);
    assert_eq!(
        reader.read(&mut Vec::new()).unwrap(),
        Some(Read::Damage(36 + 5 * 18))
    );
    assert!(reader.offset().line >= 10);
}
