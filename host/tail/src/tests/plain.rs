//! emptyDir and node files.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, symlink};

use rustix::fs::{CWD, FileType, Mode, mknodat};

use super::rig::*;
use crate::{Folder, Place, Reason};

#[test]
fn truncation_is_seen_though_the_file_starts_as_before() {
    let header = "h".repeat(2047);
    for (count, is_stopped) in [(3, false), (3, true), (10, false), (50, false), (50, true)] {
        each_size(|settings| {
            let mut rig = Rig::empty_dir(settings);
            rig.append("app.log", format!("{header}\n{}", plain_lines(0..10)));
            assert_eq!(rig.messages().len(), 11);
            if is_stopped {
                rig.restart();
            }
            rig.overwrite(
                "app.log",
                format!("{header}\n{}", plain_lines(100..100 + count)),
            );
            let expected = [vec![header.clone()], numbered(100..100 + count)].concat();
            assert_eq!(rig.messages(), expected);
            assert_eq!((rig.notes.gaps, rig.notes.lost_bytes.total()), (1, 0));
        });
    }
}

#[test]
fn bytes_written_over_unread_ones_are_not_mistaken_for_them() {
    let mut rig = Rig::empty_dir(settings(64));
    rig.append("app.log", plain_lines(0..20));
    rig.refresh();
    rig.overwrite("app.log", plain_lines(100..130));
    assert_eq!(rig.read("app.log"), (vec![], false));
    assert_eq!(rig.messages(), numbered(100..130));
    assert_eq!(
        rig.notes.lost_bytes.truncated,
        plain_lines(0..20).len() as u64
    );
}

#[test]
fn only_the_unread_end_of_a_copy_is_sent() {
    for copy in ["app.log.1", "app-1.log"] {
        for is_stopped in [false, true] {
            each_size(|settings| {
                let mut rig = Rig::empty_dir(settings);
                rig.append("app.log", plain_lines(0..150));
                rig.expect(numbered(0..150));
                if is_stopped {
                    rig.restart();
                }
                rig.append("app.log", plain_lines(150..160));
                rig.copy("app.log", copy);
                rig.overwrite("app.log", plain_lines(160..170));
                rig.expect(numbered(150..170));
                rig.ahead += COPY_HOLD;
                rig.restart();
                rig.expect_nothing();
            });
        }
    }
}

#[test]
fn a_copy_is_recognised_while_it_is_still_being_written() {
    for copy in ["app.log.1", "app-1.log"] {
        let mut rig = Rig::empty_dir(settings(64));
        rig.append("app.log", plain_lines(0..200));
        rig.expect(numbered(0..200));
        for part in [0..0, 0..7, 7..150, 150..200] {
            rig.append(copy, plain_lines(part));
            rig.expect_nothing();
        }
        rig.overwrite("app.log", plain_lines(200..210));
        rig.ahead += COPY_HOLD;
        rig.expect(numbered(200..210));
    }
}

#[test]
fn a_copy_is_recognised_though_its_original_was_empty_when_last_seen() {
    for copy in ["app.log.1", "app-1.log"] {
        let mut rig = Rig::empty_dir(settings(64));
        rig.append("app.log", "");
        rig.expect_nothing();
        rig.append("app.log", plain_lines(0..20));
        rig.copy("app.log", copy);
        rig.expect(numbered(0..20));
        rig.overwrite("app.log", plain_lines(20..30));
        rig.expect(numbered(20..30));
    }
}

#[test]
fn lines_seen_between_the_copy_and_the_truncation_are_counted_if_unread() {
    for count in [5, 200] {
        let mut rig = Rig::empty_dir(settings(64));
        rig.append("app.log", plain_lines(0..count));
        rig.refresh();
        rig.copy("app.log", "app.log.1");
        rig.append("app.log", plain_lines(900..903));
        rig.refresh();
        rig.overwrite("app.log", plain_lines(count..count + 5));
        assert_eq!(rig.messages(), numbered(0..count + 5));
        assert_eq!(
            rig.notes.lost_bytes.truncated,
            plain_lines(900..903).len() as u64
        );
    }
}

#[test]
fn a_file_that_only_looks_like_a_copy_becomes_its_own_log() {
    let mut rig = Rig::empty_dir(settings(64));
    rig.append("a.log", "starting\n");
    rig.expect(["starting"]);
    rig.append("b.log", "starting\n");
    rig.append("c.log", "starting\n");
    rig.expect_nothing();
    assert!(rig.refresh().again_in.is_some());
    rig.append("c.log", "different\n");
    rig.expect(["starting", "different"]);
    rig.ahead += COPY_HOLD;
    let lines = rig.lines();
    assert_eq!((lines.len(), lines[0].source.as_str()), (1, "logs_b.log"));
}

#[test]
fn a_renamed_file_stays_in_its_log_whatever_it_is_called() {
    for name in [
        "app.log.1",
        "app.log-20250106",
        "app-1.log",
        "previous.txt",
        "../moved",
    ] {
        let mut rig = Rig::empty_dir(settings(64));
        rig.append("app.log", plain_lines(0..5));
        rig.expect(numbered(0..5));
        rig.rename("app.log", name);
        rig.expect_nothing();
        rig.append(name, plain_lines(5..8));
        rig.append("app.log", plain_lines(8..10));
        let lines = rig.lines();
        assert!(lines.iter().all(|line| line.source == "logs_app.log"));
        assert!(
            lines
                .into_iter()
                .map(|line| line.message)
                .eq(numbered(5..10))
        );
    }
}

#[test]
fn a_file_that_is_copied_and_then_deleted_is_not_repeated() {
    let mut rig = Rig::empty_dir(settings(64));
    rig.append("app.log", plain_lines(0..5));
    rig.expect(numbered(0..5));
    rig.copy("app.log", "app.log.1");
    rig.remove("app.log");
    rig.append("app.log", plain_lines(5..8));
    rig.expect(numbered(5..8));
}

#[test]
fn a_new_file_with_the_same_content_under_the_same_name_is_sent() {
    let mut rig = Rig::empty_dir(settings(64));
    for _ in 0..3 {
        rig.append("job.log", "ok\n");
        rig.expect(["ok"]);
        rig.remove("job.log");
    }
}

#[test]
fn rotated_files_at_first_sight_are_history_even_once_compressed() {
    each_size(|settings| {
        let mut rig = Rig::node_files(settings, "syslog*");
        rig.append("syslog.2.gz", gzip(plain_lines(0..200)));
        rig.append("syslog.1", plain_lines(200..400));
        rig.append("syslog", plain_lines(400..410));
        rig.append("other", "not wanted\n");
        rig.expect(numbered(400..410));
        assert_eq!(
            rig.log("syslog").source_path().to_owned(),
            rig.path("syslog").to_str().unwrap()
        );
        rig.restart();
        rig.append("syslog", plain_lines(410..420));
        rig.rename("syslog.2.gz", "syslog.4.gz");
        rig.rename("syslog.1", "syslog.3");
        rig.rename("syslog", "syslog.2");
        rig.compress("syslog.3");
        rig.compress("syslog.2");
        rig.append("syslog.1", plain_lines(420..430));
        rig.append("syslog", plain_lines(430..440));
        rig.expect(numbered(410..440));
    });
}

#[test]
fn special_files_and_links_in_a_volume_are_skipped() {
    let mut rig = Rig::empty_dir(settings(64));
    rig.append("../outside.log", "secret\n");
    mknodat(CWD, rig.path("fifo.log"), FileType::Fifo, Mode::RWXU, 0).unwrap();
    symlink("nowhere", rig.path("dangling.log")).unwrap();
    symlink(rig.path("../outside.log"), rig.path("escape.log")).unwrap();
    symlink("../outside.log", rig.path("app.log.1")).unwrap();
    rig.append("app.log", "real\n");
    rig.expect(["real"]);
    rig.expect_nothing();
    let links =
        ["app.log.1", "dangling.log", "escape.log"].map(|it| (Reason::LinkLeavesVolume, it));
    assert_eq!(
        rig.named(),
        [&[(Reason::NotRegular, "fifo.log")], &links[..]].concat()
    );
}

#[test]
fn a_file_swapped_for_a_fifo_or_a_link_after_the_listing_is_not_read() {
    for is_fifo in [false, true] {
        let mut rig = Rig::empty_dir(crate::Settings {
            max_open_files: 0,
            ..settings(64)
        });
        rig.append("app.log", "inside\n");
        rig.refresh();
        rig.rename("app.log", "../outside.log");
        match is_fifo {
            true => mknodat(CWD, rig.path("app.log"), FileType::Fifo, Mode::RWXU, 0).unwrap(),
            false => symlink("../outside.log", rig.path("app.log")).unwrap(),
        }
        assert_eq!(rig.read("app.log"), (vec![], false));
    }
}

#[test]
fn a_subfolder_cannot_lead_out_of_the_volume() {
    let mut rig = Rig::empty_dir(settings(64));
    rig.append("../outside.log", "secret\n");
    symlink("..", rig.path("link")).unwrap();
    for subfolder in ["link".into(), "..".into(), rig.root.path().to_owned()] {
        let volume = rig.dir.clone();
        rig.folder = Folder::open(&rig.tail, Place::EmptyDir { volume, subfolder }, None);
        assert!(rig.refresh().gone);
        rig.expect_nothing();
    }
}

#[test]
fn names_that_are_not_utf8_stay_distinct() {
    let mut rig = Rig::empty_dir(settings(64));
    rig.append(OsStr::from_bytes(b"\xfe.log"), "a\n");
    rig.append(OsStr::from_bytes(b"\xff.log"), "b\n");
    let sources: Vec<_> = rig.lines().into_iter().map(|line| line.source).collect();
    assert_eq!(sources, [r"logs_\xfe.log", r"logs_\xff.log"]);
    rig.restart();
    rig.expect_nothing();
}

#[test]
fn a_hole_is_skipped_without_reading_it() {
    each_size(|settings| {
        let mut rig = Rig::empty_dir(settings);
        let file = File::create(rig.path("app.log")).unwrap();
        file.write_all_at(b"after\nwith \0 inside\n", 1 << 30)
            .unwrap();
        rig.refresh();
        let lines = (0..12).flat_map(|_| rig.read("app.log").0);
        assert!(
            lines
                .map(|line| line.message)
                .eq(["after", "with \0 inside"])
        );
        assert_eq!(rig.notes.nul_bytes, 1 << 30);
    });
}

#[test]
fn a_line_takes_its_own_time_or_the_previous_or_that_of_reading() {
    each_size(|settings| {
        let mut rig = Rig::node_files(settings, "*.log");
        let text = "none\n1970-01-01T00:00:01Z one\nsame\n[1970-01-01 01:00:02,5+0100] two\n";
        fs::write(rig.path("app.log"), text).unwrap();
        let before = crate::clock::nanos(rig.now());
        let lines = rig.lines();
        assert!(lines[0].time >= before && lines[0].prefix.is_empty());
        let times: Vec<_> = lines[1..].iter().map(|line| line.time).collect();
        assert_eq!(times, [1_000_000_000, 1_000_000_000, 2_500_000_000]);
    });
}

#[test]
fn an_unterminated_line_waits_for_its_end_or_the_timeout() {
    each_size(|settings| {
        let mut rig = Rig::empty_dir(settings);
        rig.append("app.log", "wai");
        rig.expect_nothing();
        rig.restart();
        rig.append("app.log", "ted\nprompt> ");
        rig.expect(["waited"]);
        rig.ahead += PARTIAL_TIMEOUT;
        rig.expect(["prompt> "]);
        rig.restart();
        rig.append("app.log", "answer\n");
        rig.expect(["answer"]);
    });
}
