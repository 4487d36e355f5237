//! Text as it is saved: byte-order marks, UTF-16 and padding.

use std::fs::File;
use std::os::unix::fs::FileExt;

use super::rig::*;
use crate::{Batch, CUT_SUFFIX, Flaw, Piped, Settings, Tail};

const ORDERS: [fn(u16) -> [u8; 2]; 2] = [u16::to_le_bytes, u16::to_be_bytes];

/// With characters that have the bytes of an LF in them, in either order and across two units.
fn timed_lines() -> Vec<String> {
    let line = |second| format!("1970-01-01T00:00:0{second}Z número 上\u{a05}\u{100}\u{a05}😀");
    (0..10).map(line).collect()
}

#[test]
fn utf16_is_decoded_wherever_a_write_or_a_restart_cuts_it() {
    for (order, piece_len) in [(ORDERS[0], 1), (ORDERS[0], 7), (ORDERS[1], 7)] {
        each_size(|settings| {
            let mut rig = Rig::empty_dir(settings);
            let mut lines = Vec::new();
            for piece in utf16(&(timed_lines().join("\n") + "\n"), order).chunks(piece_len) {
                rig.append("app.log", piece);
                lines.extend(rig.lines());
                if piece_len > 1 {
                    rig.restart();
                }
            }
            assert!(lines.iter().map(|it| it.time / 1_000_000_000).eq(0..10));
            assert!(lines.iter().all(|line| line.prefix.is_empty()));
            assert!(lines.into_iter().map(|it| it.message).eq(timed_lines()));
            rig.rename("app.log", "app.log.1");
            rig.append("app.log", "bytes again\n");
            rig.expect(["bytes again"]);
        });
    }
}

#[test]
fn a_long_line_of_utf16_is_cut_like_any_other() {
    let mut rig = Rig::empty_dir(Settings {
        max_line_bytes: 4,
        ..settings(7)
    });
    rig.append(
        "app.log",
        utf16("abcd\nabcdefghijklmnop\n\nnext\n", ORDERS[0]),
    );
    assert_eq!(
        rig.messages(),
        ["abcd", &format!("abcd{CUT_SUFFIX}"), "", "next"]
    );
    assert_eq!(rig.notes.cut_lines, 1);
}

#[test]
fn a_utf8_mark_is_a_prefix_and_no_part_of_the_message() {
    each_size(|settings| {
        let mut rig = Rig::empty_dir(settings);
        rig.append("app.log", format!("\u{feff}{}\n", timed_lines().join("\n")));
        let lines = rig.lines();
        assert_eq!((lines[0].prefix.as_str(), lines[0].time), ("\u{feff}", 0));
        assert!(lines.into_iter().map(|it| it.message).eq(timed_lines()));
    });
}

fn piped(bytes: &[u8]) -> (Vec<String>, Option<Flaw>) {
    let mut log = Piped::open(&Tail::new(settings(333)), bytes, None).unwrap();
    let (mut batch, mut messages) = (Batch::default(), Vec::new());
    while log.read(&mut batch).unwrap() {
        let message = |line| String::from_utf8_lossy(batch.message(line)).into_owned();
        messages.extend((0..batch.len()).map(message));
    }
    (messages, log.flaw())
}

#[test]
fn a_piped_log_gives_the_lines_of_a_clean_one_or_says_why_not() {
    for text in [plain_lines(0..50), cri_lines(0..50), docker_lines(0..50)] {
        let [little, big] = ORDERS.map(|order| utf16(&text, order));
        assert_eq!(piped(&little[2..]).1, Some(Flaw::NotText));
        assert_eq!(
            piped(text.replace('\n', "\r").as_bytes()).1,
            Some(Flaw::EndsInCr)
        );
        for bytes in [format!("\u{feff}{text}").into_bytes(), little, big] {
            assert_eq!(piped(&bytes), (numbered(0..50), None));
        }
    }
    for text in [
        "10%\r20%\r30%\ndone\n",
        "\r10%\r20%\r",
        "a\r\nb\r\n",
        "8=FIX\x019=5\x01\n",
    ] {
        assert_eq!(piped(text.as_bytes()).1, None);
    }
}

#[test]
fn text_that_fills_a_files_padding_is_read() {
    for (first, size, is_sparse) in [
        (0, 64 << 10, false),
        (5, 64 << 10, false),
        (200, 4 << 20, false),
        (200, 1 << 36, true),
    ] {
        for is_stopped in [false, true] {
            let mut rig = Rig::empty_dir(settings(4096));
            let file = File::create(rig.path("app.log")).unwrap();
            match is_sparse {
                true => file.set_len(size).unwrap(),
                false => file.write_all_at(&vec![0; size as usize], 0).unwrap(),
            }
            let mut written = 0;
            for count in [first, 50, 1000, 50] {
                let at = plain_lines(0..written).len() as u64;
                file.write_all_at(plain_lines(written..written + count).as_bytes(), at)
                    .unwrap();
                rig.expect(numbered(written..written + count));
                written += count;
                if is_stopped {
                    rig.restart();
                }
            }
            rig.append("app.log", "after the padding\n");
            assert_eq!(rig.messages(), ["after the padding"]);
            assert_eq!(
                rig.notes.nul_bytes,
                size - plain_lines(0..written).len() as u64
            );
        }
    }
}

#[test]
fn an_idle_padded_file_is_not_read_through_again() {
    let read_bytes = || {
        let counts = std::fs::read_to_string("/proc/thread-self/io").unwrap();
        counts
            .split_whitespace()
            .nth(1)
            .unwrap()
            .parse::<u64>()
            .unwrap()
    };
    let mut rig = Rig::empty_dir(settings(4096));
    rig.append("app.log", [b"text\n".as_slice(), &[0; 1 << 20]].concat());
    while rig
        .folder
        .log_mut("app.log")
        .is_none_or(|log| !log.generations[0].is_verified)
    {
        rig.refresh();
    }
    let before = read_bytes();
    rig.refresh();
    assert!(read_bytes() - before < 8192);
}
