//! What is read first, and what is left out and named.

use std::fs::File;
use std::time::{Duration, SystemTime};

use rustix::fs::OFlags;

use super::rig::*;
use crate::directory::Directory;
use crate::{Flaw, Reason};

/// One-line files whose names sort before `app.log`, modified an hour apart.
fn add_old_files(rig: &Rig, count: usize) -> Vec<String> {
    for (hours, line) in (1..).zip(numbered(0..count)) {
        let name = format!("0-{hours}.log");
        rig.append(&name, line + "\n");
        let time = SystemTime::now() - Duration::from_secs(3600 * hours);
        File::open(rig.path(name))
            .unwrap()
            .set_modified(time)
            .unwrap();
    }
    numbered(0..count)
}

#[test]
fn a_live_file_comes_first_and_old_ones_take_turns() {
    let mut rig = Rig::empty_dir(settings(333));
    rig.ahead = Duration::ZERO;
    let old = add_old_files(&rig, 1100);
    rig.append("app.log", "live\n");
    let mut messages = rig.messages();
    assert!(messages.contains(&"live".into()) && messages.len() == 512);
    assert_eq!(rig.named().len(), 1101 - 512);
    assert!(
        rig.named()
            .contains(&(Reason::TooManyFiles(512), "0-1100.log"))
    );
    rig.append("new.log", "new\n");
    assert_eq!(rig.messages(), ["new"]);

    rig.ahead = COPY_HOLD * 2;
    for _ in 0..8 {
        messages.extend([rig.messages(), rig.messages()].concat());
        assert!(rig.folder.logs_mut().count() <= 513);
        rig.restart();
    }
    messages.sort();
    assert_eq!(messages, [old, vec!["live".into()]].concat());

    // A file that gave up its place goes on where it ended.
    assert!(rig.folder.log_mut("0-500.log").is_none());
    rig.append("0-500.log", "again\n");
    assert_eq!(
        [rig.messages(), rig.messages(), rig.messages()].concat(),
        ["again"]
    );
    assert!(rig.notes.is_empty());
}

#[test]
fn live_files_are_found_among_more_entries_than_are_listed() {
    let mut rig = Rig::empty_dir(settings(333));
    add_old_files(&rig, 12_000);
    // A directory's order is a hash, so some of these lie beyond the cap.
    (0..40).for_each(|number| rig.append(format!("live-{number}.log"), "live\n"));
    assert_eq!(rig.messages().iter().filter(|it| *it == "live").count(), 40);
    assert!(rig.named().contains(&(Reason::TooManyEntries, "")));
}

#[test]
fn a_file_keeps_its_place_until_it_is_drained() {
    let mut rig = Rig::empty_dir(settings(333));
    add_old_files(&rig, 600);
    rig.ahead = COPY_HOLD * 2;
    for _ in 0..3 {
        rig.refresh();
        rig.release();
    }
    let messages = (0..3).flat_map(|_| rig.messages());
    assert_eq!((messages.count(), rig.notes.is_empty()), (600, true));
}

#[test]
fn rotated_files_beyond_the_cap_stay_history() {
    let mut rig = Rig::empty_dir(settings(333));
    (0..1100).for_each(|number| rig.append(format!("app.log.{number}"), format!("{number}\n")));
    rig.append("app.log", "live\n");
    rig.ahead = COPY_HOLD * 2;
    rig.expect(["live"]);
    (0..3).for_each(|_| rig.expect_nothing());
    assert!(rig.notices.is_empty());
}

#[test]
fn a_link_is_followed_within_its_volume_from_one_target_to_the_next() {
    for [old, new] in [
        ["app.log.20250106", "app.log.20250107"],
        ["app-20250106.log", "app-20250107.log"],
        ["data/06", "data/../data/07"],
    ] {
        let mut rig = Rig::empty_dir(settings(333));
        rig.append(old, plain_lines(0..20));
        rig.link("current.log", old);
        rig.expect(numbered(0..20));
        rig.append(old, plain_lines(20..30));
        rig.append(new, plain_lines(30..40));
        rig.link("current.log", new);
        rig.expect(numbered(20..40));
        rig.restart();
        rig.append(old, "late\n");
        rig.expect(["late"]);
        assert!(rig.notices.is_empty());
        for (_, log) in rig.folder.logs_mut() {
            let mut paths = log.link_paths().chain([log.source_path().into()]);
            assert!(paths.any(|path| path == "logs_current.log"));
        }
    }
}

#[test]
fn no_link_leads_out_of_a_volume_with_or_without_the_kernels_help() {
    let mut rig = Rig::empty_dir(settings(333));
    rig.append("../secret", "secret\n");
    rig.append("data", "data\n");
    rig.link("up", "..");
    rig.link("hop", "../secret");
    let links = [
        ("absolute.log", rig.path("../secret")),
        ("back.log", "../logs/data".into()),
        ("folder.log", "up/secret".into()),
        ("hop.log", "hop".into()),
        ("loop.log", "loop.log".into()),
    ];
    let open = Directory::trusted(&rig.dir).open().unwrap();
    let opens = |name: &str| open.open_neighbour(name.as_ref(), OFlags::RDONLY).is_ok();
    for (name, target) in &links {
        rig.link(name, target);
        assert!(!opens(name), "{name}");
    }
    rig.link("near.log", "./data");
    assert!(opens("near.log"));
    rig.expect(["data"]);
    assert_eq!(
        rig.named(),
        links.map(|(name, _)| (Reason::LinkLeavesVolume, name))
    );
}

#[test]
fn a_node_file_that_is_not_text_is_named_once_and_text_of_any_kind_is_read() {
    let mut rig = Rig::node_files(settings(4096), "*");
    let mut login = [0; 384];
    for (at, field) in [
        (0, "\x07"),
        (4, "\n\x12"),
        (8, "pts/0"),
        (44, "root"),
        (340, "\x11q|g"),
    ] {
        login[at..at + field.len()].copy_from_slice(field.as_bytes());
    }
    let mut random = fastrand::Rng::with_seed(1);
    rig.append("noise", Vec::from_iter((0..5000).map(|_| random.u8(..))));
    rig.append("wtmp", "");
    rig.expect_nothing();
    rig.append("wtmp", login.repeat(600));
    rig.append("a-nuls", "\0\0\0one \0 inside\n".repeat(2));
    rig.append("b-invalid", b"ok\n\xFF\xFE\nok\n");
    rig.append("c-utf16", utf16("wide\n", u16::to_le_bytes));
    rig.append("d-padded", "text\n\0\0\0\0\0\0\0\0");
    rig.append("e-colours", "\x1b[31mred\x1b[0m\x07\x08\n");
    assert_eq!(rig.messages().len(), 8);
    rig.append("wtmp", login);
    assert!(rig.messages().is_empty());
    assert_eq!(
        rig.named(),
        ["noise", "wtmp"].map(|name| (Reason::NotText, name))
    );
}

#[test]
fn lines_that_end_in_cr_are_named_once() {
    let mut rig = Rig::empty_dir(settings(4096));
    rig.append("bar.log", "10%\r20%\r30%\ndone\n");
    rig.append("mac.log", plain_lines(0..100).replace('\n', "\r"));
    rig.expect(["10%\r20%\r30%", "done"]);
    rig.append("mac.log", "more\r");
    rig.expect_nothing();
    assert_eq!(rig.named(), [(Reason::Misread(Flaw::EndsInCr), "mac.log")]);
}
