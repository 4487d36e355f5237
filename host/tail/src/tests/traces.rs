//! Stack traces, as the runtimes print them.

use std::process::Command;

use super::rig::*;
use crate::Multiline::{self, Auto, Dotnet, Go, Java, Node, Python};
use crate::decode_for_fuzzing;

const ERROR: &str = "2025-01-06 05:17:15 ERROR order 17 failed";

/// The records that these lines make, with and without a restart after each.
#[track_caller]
fn records(preset: Multiline, text: &str) -> Vec<String> {
    let [steady, restarted] = [false, true].map(|restarts| {
        let mut rig = Rig::container(settings(61));
        rig.multiline = Some(preset);
        let mut lines = Vec::new();
        for (number, line) in text.split('\n').enumerate() {
            rig.append(
                "0.log",
                format!("1970-01-01T00:00:00.{number:09}Z stderr F {line}\n"),
            );
            if restarts {
                lines.extend(rig.lines());
                rig.restart();
            }
        }
        rig.ahead += MULTILINE_TIMEOUT;
        lines.extend(rig.lines());
        let mut first = 0;
        for line in &lines {
            assert_eq!(line.time, first, "a record has its first line's time");
            first += line.message.split('\n').count() as i64;
        }
        Vec::from_iter(lines.into_iter().map(|line| line.message))
    });
    assert_eq!(steady, restarted);
    steady
}

/// It is one record under its preset and under `auto`: alone, twice, and with an error's line.
#[track_caller]
fn assert_whole(preset: Multiline, trace: &str) {
    decode_for_fuzzing(trace.as_bytes());
    for trace in [trace.to_owned(), trace.replace('\n', "\r\n") + "\r"] {
        let introduced = format!("{ERROR}\n{trace}");
        let expected = [
            "INFO before",
            &trace,
            "INFO after",
            ERROR,
            &introduced,
            "INFO after",
        ];
        for preset in [preset, Auto] {
            assert_eq!(
                records(preset, &expected.join("\n")),
                expected,
                "{preset:?}"
            );
        }
    }
}

/// What a program in `traces/` writes to stderr, for each of its cases.
fn run(command: &[&str], cases: &[&str]) -> Vec<String> {
    let print = |case| {
        let output = Command::new(command[0])
            .args(&command[1..])
            .arg(case)
            .current_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/src/tests/traces"))
            .output()
            .unwrap();
        let trace = String::from_utf8(output.stderr)
            .unwrap()
            .trim_end()
            .to_owned();
        assert!(trace.lines().count() > 3, "{case}: {trace}");
        trace
    };
    cases.iter().map(print).collect()
}

#[test]
#[ignore = "needs java: run `cargo xtask e2e`"]
fn the_traces_of_real_java_are_whole() {
    for trace in run(
        &["java", "Traces.java"],
        &["uncaught", "lines", "suppressed"],
    ) {
        assert_whole(Java, &trace);
    }
}

#[test]
#[ignore = "needs Python 3.11: run `cargo xtask e2e`"]
fn the_traces_of_real_python_are_whole() {
    let command = ["python3", "traces.py"];
    for trace in run(&command, &["chained", "group", "after_group", "syntax"]) {
        assert_whole(Python, &trace);
    }
    let logged = &run(&command, &["logged"])[0];
    assert_eq!(records(Auto, logged), [logged.as_str()]);
}

#[test]
#[ignore = "needs node: run `cargo xtask e2e`"]
fn the_traces_of_real_node_are_whole() {
    let cases = [
        "cause",
        "lines",
        "aggregate",
        "uncaught",
        "missing",
        "callback",
    ];
    for trace in run(&["node", "traces.js"], &cases) {
        assert_whole(Node, &trace);
    }
}

#[test]
#[ignore = "needs go: run `cargo xtask e2e`"]
fn the_traces_of_real_go_are_whole() {
    for trace in run(&["go", "run", "traces.go"], &["nil", "again", "deadlock"]) {
        assert_whole(Go, &trace);
    }
}

#[test]
fn each_language_has_its_trace_whole() {
    let java = "java.lang.IllegalStateException: could not run the query:\nSELECT 1\nFROM orders\n\
        \tat shop.Db.run(Db.java:10)\nCaused by: java.sql.SQLException: no such table\n  \
        Position: 15\n\t... 1 more";
    let python = "  + Exception Group Traceback (most recent call last):\n  |   File \"a.py\"\n  \
        | ExceptionGroup: two (1 sub-exception)\n  +-+---------------- 1 ----------------\n    \
        | ValueError: v\n    +------------------------------------";
    let node = "Error: query failed\n    at run (/a.js:1:1) {\n  status: 500,\n  \
        [cause]: Error: connect refused\n      at open (/a.js:2:1) {\n    port: 5432\n  }\n}";
    for (preset, trace) in [(Java, java), (Python, python), (Node, node)] {
        assert_whole(preset, trace);
    }
    for place in ["location", "location where exception was thrown"] {
        let trace = format!(
            "System.InvalidOperationException: no stock\nof item 17\n \
             ---> System.IO.IOException: closed\n   at Shop.Db.Read()\n   \
             --- End of inner exception stack trace ---\n   at Shop.Cart.AddAsync()\n\
             --- End of stack trace from previous {place} ---\n   at Shop.Program.Main()"
        );
        assert_whole(Dotnet, &trace);
        assert_whole(Dotnet, &format!("Unhandled exception. {trace}"));
    }
}

#[test]
fn a_trace_joins_the_line_before_it_only_if_that_has_a_high_level() {
    let trace = "java.lang.Error: no\n\tat a.B.c(B.java:1)";
    for line in [
        "05:17:15.123 [main] WARN  shop.Cart - slow",
        "SEVERE: failed",
        "CRITICAL:root:failed",
        "[05:17:15 ERR] failed",
        "2025-01-06T05:17:15Z error failed",
        "time=2025-01-06T05:17:15Z level=error msg=failed",
        r#"{"error":null,"level":"fatal"}"#,
        "E0106 05:17:15.123456 1 main.go:9] failed",
        "05:17:15 \x1b[1;31mERROR\x1b[0m failed",
        // Spring Boot leaves a line empty.
        "2025-01-06T05:17:15Z ERROR 1 --- [main] failed\n",
    ] {
        let text = format!("{line}\n{trace}");
        assert_eq!(records(Auto, &text), [text.as_str()]);
    }
    for line in [
        "INFO retrying after an ERROR",
        "there was no error at all",
        r#"{"error":null,"level":"info"}"#,
        "I0106 05:17:15.123456 1 main.go:9] fine",
        "TERROR",
    ] {
        assert_eq!(records(Auto, &format!("{line}\n{trace}")), [line, trace]);
    }
    let console = "fail: Shop.Cart[0]\n      failed\n      System.Exception: no\n         at A.B()";
    let text = format!("warn: Shop[0]\n      slow\n{console}");
    assert_eq!(
        records(Dotnet, &text),
        ["warn: Shop[0]", "      slow", console]
    );
}

#[test]
fn lines_after_an_exception_stay_apart_unless_a_frame_follows_soon() {
    let trace = format!("{ERROR}\njava.lang.Error: second\n\tat a.B.c(B.java:1)");
    let expected = [
        ERROR,
        "java.lang.Error: first",
        "one",
        "",
        "two",
        &trace,
        "",
        "last",
    ];
    assert_eq!(records(Java, &expected.join("\n")), expected);
    for (lines, expected) in [(64, 1), (65, 65 + 1)] {
        let text = format!(
            "java.lang.Error: long\n{}\tat a.B.c()",
            "more\n".repeat(lines)
        );
        assert_eq!(records(Java, &text).len(), expected);
    }
}
