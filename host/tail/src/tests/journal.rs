//! Journal files as systemd's own code writes them.

use std::fs::{self, File};
use std::io::Write;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use super::rig::*;
use crate::{CUT_SUFFIX, Folder, Place, Settings};

const LIVE: &str = "0123456789abcdef0123456789abcdef/system.journal";
const ARCHIVED: [&str; 2] = [
    "0123456789abcdef0123456789abcdef/system@2.journal",
    "0123456789abcdef0123456789abcdef/system@1.journal~",
];

fn journal(settings: Settings) -> Rig {
    let unit = "kubelet".into();
    Rig::new(settings, |dir| Place::Journal { dir, unit })
}

fn start_writer(path: &Path, is_compact: bool) -> Child {
    let program = std::env::var_os("PINCER_JOURNAL_REMOTE");
    Command::new(program.unwrap_or("/lib/systemd/systemd-journal-remote".into()))
        .env(
            "SYSTEMD_JOURNAL_COMPACT",
            if is_compact { "1" } else { "0" },
        )
        .args([Path::new("-o"), path, Path::new("-")])
        .stdin(Stdio::piped())
        .stderr(Stdio::null())
        .spawn()
        .unwrap()
}

fn write_as(path: &Path, is_compact: bool, export: &[u8]) {
    let mut writer = start_writer(path, is_compact);
    writer.stdin.take().unwrap().write_all(export).unwrap();
    assert!(writer.wait().unwrap().success());
}

fn write(rig: &Rig, numbers: Range<usize>) {
    write_as(&rig.path(LIVE), true, entries(numbers).as_bytes());
}

/// An entry in the export format.
fn entry(number: usize, fields: &str) -> String {
    let (micros, boot) = (1_736_140_635_000_000 + number, "a".repeat(32));
    format!(
        "__REALTIME_TIMESTAMP={micros}\n__MONOTONIC_TIMESTAMP={}\n_BOOT_ID={boot}\n{fields}\n\n",
        number + 1
    )
}

/// Numbered lines of the kubelet, each followed by another unit's.
fn entries(numbers: Range<usize>) -> String {
    let pair = |(number, line)| {
        entry(
            2 * number,
            &format!("_SYSTEMD_UNIT=kubelet.service\nMESSAGE={line}"),
        ) + &entry(2 * number + 1, "_SYSTEMD_UNIT=sshd.service\nMESSAGE=other")
    };
    numbers.clone().zip(numbered(numbers)).map(pair).collect()
}

#[test]
#[ignore = "needs systemd-journal-remote: run `cargo xtask e2e`"]
fn a_units_entries_come_in_cri_form_from_both_layouts() {
    for is_compact in [false, true] {
        let mut rig = journal(Settings {
            max_line_bytes: 2000,
            ..settings(600)
        });
        let own = "_SYSTEMD_UNIT=kubelet.service";
        let fields = [
            format!("{own}\nMESSAGE=plain"),
            "_PID=1\nUNIT=kubelet.service\nMESSAGE=Started".into(),
            "_PID=7\nUNIT=kubelet.service\nMESSAGE=forged".into(),
            format!("{own}2\nMESSAGE=another unit"),
            format!("{own}\nMESSAGE\n\x03\0\0\0\0\0\0\0a\nb"),
            format!(
                "{own}\nLONG={}\nMESSAGE={}",
                "l".repeat(900),
                "m".repeat(1000)
            ),
            format!("{own}\nMESSAGE={}", "n".repeat(5000)),
        ];
        let export: String = (0..)
            .zip(fields)
            .map(|(number, f)| entry(number, &f))
            .collect();
        write_as(&rig.path(LIVE), is_compact, export.as_bytes());
        let lines = rig.lines();
        assert_eq!(lines[1].prefix, "2025-01-06T05:17:15.000001000Z stdout F ");
        assert_eq!(
            (lines[1].time, lines[1].source.as_str()),
            (1_736_140_635_000_001_000, "kubelet")
        );
        let messages: Vec<_> = lines.into_iter().map(|line| line.message).collect();
        let cut = "n".repeat(2000) + CUT_SUFFIX;
        assert_eq!(
            messages,
            ["plain", "Started", "a\nb", &"m".repeat(1000), &cut]
        );
    }
}

#[test]
#[ignore = "needs systemd-journal-remote: run `cargo xtask e2e`"]
fn reading_resumes_just_after_the_cursor_through_rotations() {
    each_size(|settings| {
        let mut rig = journal(settings);
        write(&rig, 0..100);
        rig.expect(numbered(0..100));
        write(&rig, 100..110);
        rig.rename(LIVE, ARCHIVED[0]);
        write(&rig, 110..120);
        rig.expect(numbered(100..120));
        rig.restart();
        write(&rig, 120..130);
        rig.rename(LIVE, ARCHIVED[1]);
        rig.remove(ARCHIVED[0]);
        write(&rig, 130..140);
        rig.expect(numbered(120..140));
        rig.restart();
        rig.expect_nothing();
    });
}

#[test]
#[ignore = "needs systemd-journal-remote: run `cargo xtask e2e`"]
fn a_cursor_whose_file_is_gone_gives_a_gap_and_the_next_entry() {
    let mut rig = journal(settings(4096));
    write(&rig, 0..10);
    rig.expect(numbered(0..10));
    rig.restart();
    write(&rig, 10..20);
    rig.remove(LIVE);
    for (name, from) in ARCHIVED.into_iter().zip([20, 30]) {
        write(&rig, from..from + 10);
        rig.rename(LIVE, name);
    }
    assert_eq!(rig.messages(), numbered(20..40));
    assert_eq!(rig.notes.gaps, 1);
}

#[test]
#[ignore = "needs systemd-journal-remote: run `cargo xtask e2e`"]
fn a_file_is_followed_while_it_is_written() {
    let mut rig = journal(settings(4096));
    let mut writer = start_writer(&rig.path(LIVE), true);
    let mut input = writer.stdin.take().unwrap();
    // The rig's clock would make a file that is being created look long abandoned.
    rig.ahead = Duration::ZERO;
    let feeder = std::thread::spawn(move || {
        for from in (0..5000).step_by(50) {
            input
                .write_all(entries(from..from + 50).as_bytes())
                .unwrap();
            std::thread::sleep(Duration::from_millis(2));
        }
    });
    let (mut messages, deadline) = (Vec::new(), Instant::now() + Duration::from_secs(120));
    while messages.len() < 5000 && Instant::now() < deadline {
        messages.extend(rig.messages());
    }
    feeder.join().unwrap();
    writer.wait().unwrap();
    assert_eq!(messages, numbered(0..5000));
    assert!(rig.notes.is_empty());
}

#[test]
#[ignore = "needs systemd-journal-remote: run `cargo xtask e2e`"]
fn damage_is_reported_and_later_files_are_still_read() {
    let mut rig = journal(settings(64 << 10));
    write(&rig, 0..300);
    rig.rename(LIVE, ARCHIVED[0]);
    write(&rig, 300..310);
    let whole = fs::read(rig.path(ARCHIVED[0])).unwrap();
    let find = |text: &[u8]| memchr::memmem::find(&whole, text).unwrap();
    let (first, last) = (find(b"line 00000"), find(b"line 00299"));
    let file = File::options()
        .write(true)
        .open(rig.path(ARCHIVED[0]))
        .unwrap();
    let mut random = fastrand::Rng::with_seed(1);
    for round in 0..40 {
        let at = random.usize(first..last - 4096) as u64;
        match round {
            0 => file.write_all_at(&[0; 64], 0).unwrap(),
            1 => file.write_all_at(&[0x80], 12).unwrap(),
            2..8 => file.set_len(at).unwrap(),
            8..16 => file.write_all_at(&[0; 4096], at).unwrap(),
            _ => {
                let noise: Vec<_> = (0..400).map(|_| random.u8(..)).collect();
                file.write_all_at(&noise, at).unwrap();
            }
        }
        rig.folder = Folder::open(&rig.tail, rig.folder.place().clone(), None);
        (rig.readers, rig.notes) = Default::default();
        let messages = rig.messages();
        assert!(messages.ends_with(&numbered(300..310)), "round {round}");
        assert!(rig.notes.gaps > 0 || messages.len() == 310, "round {round}");
        assert!(round < 2 || messages[0] == "line 00000", "round {round}");
        file.write_all_at(&whole[..272], 0).unwrap();
        file.write_all_at(&whole[first..last + 8192], first as u64)
            .unwrap();
    }
}

#[test]
fn a_file_that_is_no_journal_is_reported_once() {
    let mut rig = journal(settings(4096));
    rig.append(ARCHIVED[0], "not a journal");
    assert!(rig.refresh().error.unwrap().to_string().contains("damaged"));
    assert!(rig.messages().is_empty());
    rig.restart();
    assert!(rig.messages().is_empty());
    assert_eq!(rig.notes.gaps, 1);
}

#[test]
#[ignore = "needs systemd-journal-remote and journalctl: run `cargo xtask e2e`"]
fn a_unit_gives_what_journalctl_gives() {
    let dump = "MESSAGE_ID=fc2e22bc6ee647b6b90729ab34a250b1 COREDUMP_UNIT=web.service";
    let own = |unit: &str| format!("_SYSTEMD_UNIT={unit}.service _SYSTEMD_SLICE=shop.slice");
    let fields = [
        &own("web"),
        &own("web"),
        &own("web"),
        "UNIT=web.service _PID=1",
        &format!("{dump} _UID=0"),
        "OBJECT_SYSTEMD_UNIT=web.service _UID=0",
        &own("worker@1"),
        &own("worker@2"),
        "UNIT=web.service _PID=7 _UID=0",
        "OBJECT_SYSTEMD_UNIT=web.service _UID=1000",
        &format!("{dump} _UID=1000"),
        "COREDUMP_UNIT=web.service _UID=0",
        r"_SYSTEMD_UNIT=mnt-a\x2db.mount",
    ];
    let numbered = |(number, fields): (usize, &str)| {
        entry(
            number,
            &format!("{}\nMESSAGE={number}", fields.replace(' ', "\n")),
        )
    };
    let export: String = fields.into_iter().enumerate().map(numbered).collect();
    for (unit, count) in [
        ("web", 6),
        ("worker@*", 2),
        ("shop.slice", 5),
        ("worker@[2-9].service", 1),
        ("w*", 8),
        ("sho?.*", 5),
        (r"mnt-a\x2d*", 1),
        ("worker@?", 0),
    ] {
        let mut rig = Rig::new(settings(4096), |dir| Place::Journal {
            dir,
            unit: unit.into(),
        });
        write_as(&rig.path("system.journal"), true, export.as_bytes());
        let mut journalctl = Command::new("journalctl");
        let shown = journalctl
            .args(["-q", "-o", "cat", "-u", unit, "-D"])
            .arg(&rig.dir);
        let shown = String::from_utf8(shown.output().unwrap().stdout).unwrap();
        assert_eq!(shown.lines().count(), count, "{unit}");
        rig.expect(shown.lines());
    }
}

#[test]
#[ignore = "needs systemd-journal-remote: run `cargo xtask e2e`"]
fn a_namespaces_folder_is_read_like_the_machines() {
    let mut rig = journal(settings(4096));
    write(&rig, 0..5);
    rig.expect(numbered(0..5));
    let path = rig.path(LIVE.replace('/', ".audit/"));
    write_as(&path, true, entries(5..10).as_bytes());
    rig.expect(numbered(5..10));
}
