//! A file stays the same file throughout its volume or glob, and a twin stays another.

use std::fs;

use super::rig::*;
use crate::{Folder, FolderState, Place, Reader, Reason};

/// An emptyDir, and node files under each glob, with 100 lines of `app.log` delivered.
fn each_place(globs: &[&str], test: impl Fn(Rig)) {
    let nodes = globs
        .iter()
        .map(|glob| Rig::node_files(settings(333), glob));
    for mut rig in nodes.chain([Rig::empty_dir(settings(333))]) {
        println!("{:?}", rig.folder.place());
        rig.append("app.log", plain_lines(0..100));
        rig.expect(numbered(0..100));
        test(rig);
    }
}

fn of(lines: &[Line], name: &str) -> Vec<String> {
    let own = lines.iter().filter(|line| line.source.ends_with(name));
    own.map(|line| line.message.clone()).collect()
}

#[test]
fn a_file_that_moves_to_a_subfolder_is_finished_under_its_old_path() {
    for to in ["archive/app-2025-01-06.log", "a/b/c/app.log"] {
        for is_stopped in [false, true] {
            each_place(&["**/*.log"], |mut rig| {
                if is_stopped {
                    rig.restart();
                }
                rig.append("app.log", plain_lines(100..120));
                rig.rename("app.log", to);
                rig.append("app.log", plain_lines(120..130));
                let lines = rig.lines();
                assert!(
                    lines
                        .iter()
                        .all(|it| it.source == rig.log("app.log").source_path())
                );
                assert_eq!(of(&lines, ""), numbered(100..130));
                rig.restart();
                rig.expect_nothing();
            });
        }
    }
}

#[test]
fn a_copy_is_known_in_its_gz_whichever_steps_were_seen() {
    for (looks, copy) in (0..64).flat_map(|looks| [(looks, "app.log.1"), (looks, "app.1.log")]) {
        each_place(&["app.log"], |mut rig| {
            println!("{copy}, looks {looks:05b}");
            // An earlier copy, whose original was never seen, has made that name a log.
            if looks >= 32 {
                rig.append(copy, "unseen\n");
                rig.lines();
                rig.remove(copy);
                rig.lines();
            }
            let steps: [&dyn Fn(&Rig); 5] = [
                &|rig| {
                    rig.append("app.log", plain_lines(100..150));
                    rig.append(copy, "");
                },
                &|rig| rig.append(copy, plain_lines(0..150)),
                &|rig| rig.overwrite("app.log", plain_lines(150..200)),
                &|rig| rig.append(format!("{copy}.gz"), gzip(plain_lines(0..150))),
                &|rig| rig.remove(copy),
            ];
            // Within the grace, a file that has just appeared is held open.
            let ahead = std::mem::take(&mut rig.ahead);
            for (number, step) in steps.into_iter().enumerate() {
                step(&rig);
                if looks >> number & 1 == 1 {
                    rig.refresh();
                }
            }
            rig.ahead = ahead;
            rig.expect(numbered(100..200));
        });
    }
}

#[test]
fn a_live_file_that_is_compressed_and_then_truncated_is_sent_once() {
    each_place(&["app.log"], |mut rig| {
        rig.append("app.log", plain_lines(100..150));
        rig.append("app.log.1.gz", gzip(plain_lines(0..150)));
        rig.refresh();
        rig.overwrite("app.log", plain_lines(150..200));
        rig.expect(numbered(100..200));
    });
}

#[test]
fn files_that_were_rotated_away_while_stopped_are_found_by_their_content() {
    for (older, newer, end) in [
        ("app.log.2", "app.log.1", "zst"),
        ("old/app.log.2", "old/app.log.1", ""),
        ("old/app.log-20250106", "old/app.log-20250107", "gz"),
        ("app-2025-01-06-9.log", "app-2025-01-06-10.log", "gz"),
        ("old/app.2.log", "old/app.1.log", "gz"),
    ] {
        each_place(&["app.log", "**/app.log*"], |mut rig| {
            rig.restart();
            for (name, from) in [(older, 100), (newer, 150)] {
                rig.append("app.log", plain_lines(from..from + 50));
                // As across two disks, so that the inode tells nothing.
                rig.copy("app.log", name);
                rig.remove("app.log");
                if !end.is_empty() {
                    rig.pack(name, end);
                }
            }
            rig.append("app.log", plain_lines(200..210));
            rig.expect(numbered(100..210));
            rig.restart();
            rig.expect_nothing();
        });
    }
}

#[test]
fn a_backup_is_not_sent_and_nor_is_a_file_that_the_glob_leaves_out() {
    let mut rig = Rig::node_files(settings(333), "app.log");
    rig.append("app.log", plain_lines(0..100));
    rig.expect(numbered(0..100));
    rig.rename("app.log", "app.log.1");
    rig.append("app.log", "");
    rig.copy("app.log.1", "backup/app.log.1");
    for name in ["app-2.log", "other/app.log", "other/app.log.1"] {
        rig.append(name, "not selected\n");
    }
    rig.append("app-3.log.gz", gzip("not selected\n"));
    rig.expect_nothing();
    rig.remove("app.log.1");
    rig.expect_nothing();
}

#[test]
fn a_gap_names_the_rotated_file_that_cannot_be_read() {
    each_place(&["app.log"], |mut rig| {
        rig.restart();
        rig.remove("app.log");
        rig.append("app.log.1.xz", b"\xFD7zXZ\0");
        rig.append("app.log", plain_lines(150..160));
        assert_eq!((rig.messages(), rig.notes.gaps), (numbered(150..160), 1));
        assert!(
            rig.log("app.log")
                .unreadable_file()
                .unwrap()
                .ends_with("app.log.1.xz")
        );
    });
}

#[test]
fn a_tenants_bomb_is_unpacked_a_little_at_a_time_and_then_given_up() {
    let mut rig = Rig::empty_dir(settings(333));
    rig.append("app.log", "one\n");
    rig.expect(["one"]);
    rig.append(
        "app.log.1.zst",
        packed(&vec![b'\n'; 1 << 24], "zst").repeat(65),
    );
    // A header, and then empty blocks without end.
    rig.append("app.log.2.zst", b"\x28\xB5\x2F\xFD\0\0");
    let endless = fs::File::options()
        .write(true)
        .open(rig.path("app.log.2.zst"));
    endless.unwrap().set_len(1 << 40).unwrap();
    rig.append("app.log", "two\n");
    assert_eq!((0..).take_while(|_| rig.refresh().is_unpacking).count(), 64);
    assert_eq!(rig.messages(), ["two"]);
    assert_eq!(rig.named(), [(Reason::TooLarge, "app.log.1.zst")]);
    rig.append("app.log", "three\n");
    assert_eq!(rig.messages(), ["three"]);
}

#[test]
fn a_file_that_is_saved_by_renaming_goes_on() {
    for first in [3, 100] {
        for mut rig in [
            Rig::empty_dir(settings(333)),
            Rig::node_files(settings(333), "*"),
        ] {
            let mut sent = 0;
            for count in [first, first + 10, first + 20, first + 200, first + 200] {
                rig.overwrite(".tmp", plain_lines(0..count));
                rig.rename(".tmp", "app.log");
                rig.expect(numbered(sent..count));
                sent = count;
            }
        }
    }
}

#[test]
fn a_twin_that_is_deleted_while_it_is_held_is_sent() {
    each_place(&["*.log"], |mut rig| {
        rig.append("b.log", plain_lines(0..100));
        rig.expect_nothing();
        rig.remove("b.log");
        assert_eq!(of(&rig.lines(), "b.log"), numbered(0..100));
        rig.expect_nothing();
        assert_eq!(rig.pinned_files(), 0);
    });
}

#[test]
fn a_twin_that_grows_after_the_original_was_truncated_is_sent_from_its_start() {
    for is_stopped in [false, true] {
        each_place(&["*.log"], |mut rig| {
            rig.append("b.log", plain_lines(0..100));
            rig.expect_nothing();
            rig.overwrite("app.log", plain_lines(200..205));
            rig.expect(numbered(200..205));
            if is_stopped {
                rig.restart();
            }
            rig.append("b.log", plain_lines(100..107));
            let lines = rig.lines();
            assert_eq!((of(&lines, "b.log"), lines.len()), (numbered(0..107), 107));
            rig.expect_nothing();
        });
    }
}

#[test]
fn a_file_with_two_paths_is_read_once_under_one_of_them() {
    let mut rig = Rig::node_files(settings(333), "*/*.log");
    rig.append("real/app.log", plain_lines(0..20));
    rig.link("links/app.log", "../real/app.log");
    for numbers in [0..20, 20..30] {
        let lines = rig.lines();
        assert_eq!(
            (lines.len(), of(&lines, "real/app.log")),
            (numbers.len(), numbered(numbers))
        );
        rig.restart();
        rig.append("real/app.log", plain_lines(20..30));
        let _ = fs::hard_link(rig.path("real/app.log"), rig.path("hard/app.log"));
    }
}

#[test]
fn logs_that_were_followed_folder_by_folder_go_on_and_no_old_file_is_sent() {
    let mut rig = Rig::empty_dir(settings(333));
    let whole = rig.folder.place().clone();
    let part = Place::EmptyDir {
        volume: rig.dir.clone(),
        subfolder: "sub".into(),
    };
    rig.folder = Folder::open(&rig.tail, part.clone(), None);
    rig.append("sub/app.log", plain_lines(0..10));
    rig.expect(numbered(0..10));
    let mut state = FolderState::default();
    let key = whole.keys_from(&part)("app.log").unwrap();
    assert!(state.take_over(&rig.folder.state(), "app.log", &key));
    let reader = Reader::new(rig.readers["app.log"].position(), None);
    rig.readers = [(key, reader)].into();
    rig.folder = Folder::open(&rig.tail, whole, Some(state));

    rig.write_aged("sub/app.log.3.gz", "history\n", 30);
    rig.write_aged("sub/old/app.log.4", "more history\n", 40);
    rig.append("other/gone.log.1", "other history\n");
    rig.rename("sub/app.log", "sub/app.log.2");
    rig.append("sub/app.log.1", plain_lines(10..20));
    rig.append("sub/app.log", plain_lines(20..30));
    rig.expect(numbered(10..30));
    assert_eq!(rig.log("sub/app.log").source_path(), "logs_sub_app.log");
}
