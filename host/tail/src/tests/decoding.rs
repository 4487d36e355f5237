//! Records, partial lines, caps and stack traces.

use std::fs::File;
use std::os::unix::fs::FileExt;

use super::rig::*;
use crate::{CUT_SUFFIX, Multiline, Settings, decode_for_fuzzing};

#[test]
fn interleaved_streams_are_joined_apart_across_a_restart() {
    for restarts in [false, true] {
        each_size(|settings| {
            let mut rig = Rig::container(settings);
            rig.append("0.log", cri(&["stdout P a", "stderr F x"]));
            rig.expect(["x"]);
            if restarts {
                rig.restart();
            }
            rig.append("0.log", "2025-01-06T09:00:00Z stdout F b\n");
            let lines = rig.lines();
            assert_eq!(lines.len(), 1);
            assert_eq!((lines[0].stream, lines[0].message.as_str()), (0, "ab"));
            assert_eq!(lines[0].prefix, format!("{TIME} stdout F "));
        });
    }
}

#[test]
fn a_character_split_between_pieces_is_whole_again() {
    each_size(|settings| {
        let mut rig = Rig::container(settings);
        let time = TIME.as_bytes();
        rig.append(
            "0.log",
            [time, b" stdout P a\xe2\n", time, b" stdout F \x82\xac\n"].concat(),
        );
        rig.expect(["a€"]);
    });
}

#[test]
fn invalid_utf8_is_kept_as_it_is() {
    let mut rig = Rig::container(settings(4096));
    rig.append("0.log", [TIME.as_bytes(), b" stdout F \xff\xfe\n"].concat());
    rig.lines();
    assert_eq!(rig.batch.text(), b"\xff\xfe\n");
}

#[test]
fn a_long_line_is_cut_at_a_character_and_the_next_is_delivered() {
    each_size(|settings| {
        let mut rig = Rig::container(Settings {
            max_line_bytes: 10,
            ..settings
        });
        let long = format!("stdout F {}", "€".repeat(500));
        rig.append(
            "0.log",
            cri(&["stdout F 0123456789", &long, "stdout F after"]),
        );
        assert_eq!(
            rig.messages(),
            ["0123456789", &format!("€€€{CUT_SUFFIX}"), "after"]
        );
        assert_eq!((rig.notes.cut_lines, rig.notes.malformed_lines), (1, 0));
    });
}

#[test]
fn a_line_of_64_mib_never_makes_a_large_batch() {
    let mut rig = Rig::container(settings(256 << 10));
    rig.append(
        "0.log",
        format!("{TIME} stdout F before\n{TIME} stdout F x"),
    );
    let file = File::options().write(true).open(rig.path("0.log")).unwrap();
    file.write_all_at(format!("x\n{TIME} stdout F after\n").as_bytes(), 64 << 20)
        .unwrap();
    let lengths: Vec<_> = rig.messages().iter().map(String::len).collect();
    assert_eq!(lengths, [6, (1 << 20) + CUT_SUFFIX.len(), 5]);
    assert_eq!(rig.notes.cut_lines, 1);
}

#[test]
fn an_endless_run_of_pieces_is_emitted_once_it_passes_the_cap() {
    each_size(|settings| {
        let mut rig = Rig::container(Settings {
            max_line_bytes: 10,
            ..settings
        });
        rig.append("0.log", cri(&["stdout P abcd"; 3]));
        assert_eq!(rig.messages(), [format!("abcdabcdab{CUT_SUFFIX}")]);
        rig.restart();
        rig.append("0.log", cri(&["stdout P abcd"; 20]));
        rig.append(
            "0.log",
            cri(&["stderr F other", "stdout F end", "stdout F next"]),
        );
        assert_eq!(rig.messages(), ["other", "next"]);
        assert_eq!(rig.notes.cut_lines, 1);
    });
}

#[test]
fn an_unfinished_record_is_emitted_after_the_timeout_though_the_other_stream_is_busy() {
    let mut rig = Rig::container(settings(64));
    rig.append("0.log", cri(&["stdout P stuck"]));
    rig.expect_nothing();
    rig.ahead += PARTIAL_TIMEOUT;
    rig.append("0.log", cri(&["stderr F busy"]));
    rig.expect(["busy", "stuck"]);
}

#[test]
fn one_instant_parses_alike_in_every_zone_and_precision() {
    let mut rig = Rig::container(settings(4096));
    let mut expected = Vec::new();
    for (clock, zone) in [
        ("05:17:15", "Z"),
        ("14:17:15", "+09:00"),
        ("01:47:15", "-03:30"),
    ] {
        for (fraction, nanos) in [
            ("", 0),
            (".5", 500_000_000),
            (".12345678", 123_456_780),
            (".123456789", 123_456_789),
        ] {
            rig.append(
                "0.log",
                format!("2025-01-06T{clock}{fraction}{zone} stderr F a b c d e f\n"),
            );
            expected.push(1_736_140_635_000_000_000 + nanos);
        }
    }
    rig.expect(["a b c d e f"; 12]);
    assert_eq!(
        (rig.batch.times(), rig.batch.streams()),
        (&expected[..], &[1; 12][..])
    );
}

#[test]
fn content_that_looks_like_a_prefix_stays_content() {
    let mut rig = Rig::container(settings(4096));
    rig.append("0.log", "2025-01-06T05:17:15Z stdout F  stderr F x\n");
    rig.append("0.log", cri(&["stdout F ", "stdout P:x a", "stdout Z:y b"]));
    rig.expect([" stderr F x", "", "ab"]);
}

#[test]
fn lines_that_are_no_records_are_counted_once() {
    each_size(|settings| {
        let mut rig = Rig::container(settings);
        rig.append(
            "0.log",
            cri(&["stdout P a", "stderr P b", "stdin F x", "stdout F"]),
        );
        rig.append(
            "0.log",
            format!("\ntorn\n{{\"log\":\"x\n2025-01-06T05:1{TIME} stdout F x\n"),
        );
        assert!(rig.messages().is_empty());
        rig.restart();
        rig.append("0.log", cri(&["stdout F 1", "stderr F 2"]));
        assert_eq!(rig.messages(), ["a1", "b2"]);
        assert_eq!(rig.notes.malformed_lines, 6);
    });
}

#[test]
fn docker_records_are_unescaped_and_joined_after_a_torn_first_line() {
    each_size(|settings| {
        let mut rig = Rig::container(settings);
        let lines = [
            r#"ut","time":"2025-01-06T05:17:14Z"}"#,
            r#"{"log":"\u003ca\u003e \"q\" \ud83d\ude00","stream":"stderr","time":"2025-01-06T05:17:15.5Z"}"#,
            r#"{"log":"\r\n","stream":"stderr","attrs":{"log":"x"},"time":"2025-01-06T05:17:16Z"}"#,
        ];
        rig.append("0.log", lines.join("\n") + "\n");
        let lines = rig.lines();
        assert_eq!((lines.len(), rig.notes.malformed_lines), (1, 1));
        assert_eq!(lines[0].message, "<a> \"q\" 😀\r");
        assert_eq!(lines[0].prefix, "2025-01-06T05:17:15.5Z stderr F ");
    });
}

const JAVA: &str = "java.lang.IllegalStateException: no\n\tat a.B.c(B.java:1)\n\
    \tSuppressed: java.io.IOException\nCaused by: java.lang.Error\n\t... 3 more";
const PYTHON: &str = "Traceback (most recent call last):\n  File \"a.py\", line 1, in f\n    g()\n\
    KeyError: 'k'\n\nDuring handling of the above exception, another exception occurred:\n\n\
    Traceback (most recent call last):\n  File \"a.py\", line 3, in f\nValueError: v";
const GO: &str = "panic: boom\n[signal SIGSEGV: segmentation violation]\n\ngoroutine 1 [running]:\n\
    main.(*T).run(0x0, {0x1, 0x2})\n\t/src/main.go:9 +0x1d\ncreated by main.main in goroutine 1\n\
    \t/src/main.go:4 +0x25\nexit status 2";

#[test]
fn each_preset_makes_one_record_of_its_trace_across_restarts() {
    let indented = "config:\n  a: 1\n\tb: 2";
    for (name, trace) in [
        ("java", JAVA),
        ("python", PYTHON),
        ("go", GO),
        ("indented", indented),
    ] {
        each_size(|settings| {
            let mut rig = Rig::container(settings);
            rig.multiline = Some(name.parse().unwrap());
            let mut messages = Vec::new();
            for line in format!("before\n{trace}\nafter (all)").lines() {
                rig.append("0.log", cri(&[&format!("stderr F {line}")]));
                messages.extend(rig.messages());
                rig.restart();
            }
            rig.ahead += MULTILINE_TIMEOUT;
            messages.extend(rig.messages());
            assert_eq!(messages, ["before", trace, "after (all)"]);
        });
    }
    assert!(
        "ruby"
            .parse::<Multiline>()
            .unwrap_err()
            .to_string()
            .contains("indented")
    );
}

#[test]
fn a_trace_over_the_cap_is_split_between_lines() {
    let mut rig = Rig::empty_dir(Settings {
        max_line_bytes: 9,
        ..settings(5)
    });
    rig.multiline = Some(Multiline::Indented);
    rig.append("app.log", "top\n 1\n 2\n 3\n 4\nnext\n");
    rig.expect(["top\n 1\n 2", " 3\n 4"]);
}

#[test]
fn flushing_emits_traces_but_not_unfinished_records() {
    let mut rig = Rig::container(settings(64));
    rig.multiline = Some(Multiline::Indented);
    rig.append("0.log", cri(&["stdout F a", "stdout F  b", "stderr P c"]));
    rig.expect_nothing();
    rig.readers.get_mut("0").unwrap().flush_multiline();
    rig.expect(["a\n b"]);
}

#[test]
fn random_input_decodes_alike_at_any_buffer_size_and_restart() {
    let starts =
        ["stdout F ", "stdout P ", "stderr F ", "stderr P "].map(|s| format!("{TIME} {s}"));
    let docker = [
        r#"{"log":"a","stream":"stdout","time":"2025-01-06T05:17:15Z"}"#,
        &docker_lines(0..1),
    ];
    let long = "é".repeat(100);
    let mut texts = vec![
        "",
        "\0\0\0",
        "{",
        "text",
        "\u{feff}",
        "ERROR",
        "twenty bytes of text",
        &long,
    ];
    texts.extend(
        JAVA.lines()
            .chain(PYTHON.lines())
            .chain(GO.lines())
            .chain(docker),
    );
    for seed in 0..30 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut data = String::new();
        for _ in 0..random.usize(..25) {
            data += starts.get(random.usize(..6)).map_or("", String::as_str);
            let choices = if random.bool() { 6 } else { texts.len() };
            data += texts[random.usize(..choices)];
            data += if random.u8(..10) == 0 { "" } else { "\n" };
        }
        println!("seed {seed}");
        decode_for_fuzzing(data.as_bytes());
        decode_for_fuzzing(&utf16(&data, u16::to_le_bytes));
    }
}
