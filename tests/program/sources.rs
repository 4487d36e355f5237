//! Each kind of log, through the whole agent.

mod dates;
mod files;
mod text;

use std::fs;
use std::io::Write;
use std::os::unix::fs::symlink;
use std::process::{Command, Stdio};

use pincer_testbed::node::{NOON, Node, append, now};
use pincer_testbed::objects;
use pincer_testbed::tools::Tool;
use rustix::fs::{CWD, FileType, Mode};
use serde_json::json;

use crate::{counting, exporting, exporting_messages, follow, once, up_to, with};

fn exported(node: &Node) -> Vec<String> {
    let mut lines = objects::lines(&node.path("out"));
    lines.sort();
    lines
}

#[test]
fn docker_logs_are_followed_behind_their_links_and_exported_in_cri_form() {
    let node = Node::default();
    let target = node.write("docker/id/id-json.log", "");
    symlink(&target, node.pod("shop", "web-1").live()).unwrap();
    let record = |text: &str| {
        format!(
            "{}\n",
            json!({ "log": text, "stream": "stderr", "time": NOON })
        )
    };
    node.sink("shop", "export", json!([exporting("out")]));
    let mut agent = follow(&node, &[]);
    append(&target, record("1 <first>\n"));
    agent.wait_for_metrics("the first line", |metrics| {
        metrics.of_rule("matched_lines_total", "out") == Some(1)
    });
    append(&target, record("2 split "));
    fs::rename(&target, target.with_added_extension("1")).unwrap();
    append(&target, record("by rotation\n"));
    agent.stop().ok();
    assert_eq!(
        exported(&node),
        [
            format!("{NOON} stderr F 1 <first>"),
            format!("{NOON} stderr F 2 split by rotation")
        ]
    );
}

#[test]
fn an_empty_dir_cannot_lead_out_of_itself_or_stall_the_agent() {
    let node = Node::default();
    node.pod("shop", "web-1");
    let volume = node.empty_dir("web-1", "logs");
    let outside = node.write("outside/secret.log", "not the tenant's\n");
    symlink(&outside, volume.join("link.log")).unwrap();
    symlink(outside.parent().unwrap(), volume.join("folder")).unwrap();
    symlink("nowhere", volume.join("dangling.log")).unwrap();
    rustix::fs::mknodat(CWD, volume.join("fifo.log"), FileType::Fifo, Mode::RWXU, 0).unwrap();
    fs::File::create(volume.join("hole.log"))
        .unwrap()
        .set_len(1 << 30)
        .unwrap();
    append(&volume.join("hole.log"), "after the hole\n");
    append(&volume.join("notes.txt"), "not a log\n");
    fs::create_dir(volume.join("sub")).unwrap();
    append(&volume.join("sub/app.log"), "real\n");
    node.sink("shop", "export", json!([exporting("out")]));

    let metrics = once(&node, &[]).ok();
    assert_eq!(exported(&node), ["after the hole", "real"]);
    assert!(
        objects::read(&node.path("out"))
            .keys()
            .any(|key| key.contains("/web-1/__emptydir__/logs_sub_app.log/"))
    );
    assert_eq!(
        metrics.sum("pincer_skipped_nul_bytes_total", &[]),
        Some(1 << 30)
    );
}

#[test]
fn empty_dir_files_rotate_by_rename_and_by_copytruncate() {
    let node = Node::default();
    node.pod("shop", "web-1");
    let log = node.empty_dir("web-1", "logs").join("app.log");
    let write = |numbers: std::ops::Range<u64>| {
        append(
            &log,
            numbers
                .map(|number| format!("line {number}\n"))
                .collect::<String>(),
        )
    };
    node.sink("shop", "export", json!([exporting("out")]));
    write(0..10);
    once(&node, &[]).ok();
    write(10..20);
    fs::rename(&log, log.with_added_extension("1")).unwrap();
    write(20..30);
    once(&node, &[]).ok();
    write(30..40);
    fs::copy(&log, log.with_file_name("app-copy.log")).unwrap();
    fs::write(&log, "").unwrap();
    write(40..70);
    once(&node, &[]).ok();
    assert_eq!(objects::numbers(&node.path("out")), up_to(70));
}

#[test]
fn node_files_are_read_once_and_only_by_rules_that_name_them() {
    let node = Node::default();
    let log = node.write("var/log/app/one.log", "line 0\n");
    let source = |glob: &str| json!({ "type": "nodefile", "path": node.path(glob) });
    node.sink("ops", "files", json!([with(exporting("out"), json!({ "filter": { "sources": [source("var/log/*/*.log"), source("var/log/app/one.*")] } }))]));
    node.sink("ops", "count", json!([counting("pods")]));
    fs::remove_dir(node.path("pods")).unwrap();
    let mut agent = follow(&node, &[]);
    append(&log, "line 1\n");
    node.write("var/log/later/two.log", "line 2\n");
    agent.wait_for_metrics("both files", |metrics| {
        metrics.of_rule("matched_lines_total", "out") >= Some(3)
    });
    assert_eq!(
        (
            agent.stop().ok().matched("pods"),
            objects::numbers(&node.path("out"))
        ),
        (None, up_to(3))
    );
}

#[test]
fn an_annotation_makes_a_stack_trace_one_record() {
    let node = Node::default();
    let trace = [
        "java.lang.IllegalStateException: no",
        "\tat a.B.c(B.java:1)",
        "Caused by: java.io.IOException",
        "\t... 3 more",
    ];
    let (joined, apart) = (node.pod("shop", "java-1"), node.pod("shop", "plain-1"));
    node.list_pods(json!([{ "namespace": "shop", "name": "java-1", "annotations": { "lobster.io/multiline": "java" } }]));
    node.sink(
        "shop",
        "export",
        json!([with(
            exporting("out"),
            json!({ "filter": { "include": "(?s)IllegalState.*IOException" } })
        )]),
    );
    let mut agent = follow(&node, &["--multiline-timeout=200ms"]);
    apart.say_at(NOON, trace);
    joined.say_at(NOON, trace);
    agent.wait_for_metrics("the flush", |metrics| {
        metrics.of_rule("matched_lines_total", "out") == Some(1)
    });
    agent.stop().ok();
    assert_eq!(
        objects::lines(&node.path("out")),
        trace.map(|line| format!("{NOON} stdout F {line}"))
    );
}

#[test]
fn cut_and_malformed_lines_are_counted_once_and_the_next_line_arrives() {
    let node = Node::default();
    let web = node.pod("shop", "web-1");
    web.say(["a", &"€".repeat(1 << 20)]);
    web.append("torn record\n");
    web.append(format!("{} stdout P {}\n", now(), "p".repeat(16_384)).repeat(100));
    web.say(["end of the pieces", "z"]);
    node.sink("shop", "export", json!([exporting_messages("out")]));
    node.sink("shop", "count", json!([counting("lines")]));

    let metrics = once(&node, &["--max-line=10"]).ok();
    assert_eq!(
        exported(&node),
        ["a", "pppppppppp...[truncated]", "z", "€€€...[truncated]"]
    );
    assert_eq!(metrics.sum("pincer_cut_lines_total", &[]), Some(2));
    assert_eq!(
        metrics.sum("pincer_dropped_lines_total", &["reason=malformed"]),
        Some(1)
    );
}

#[test]
fn a_last_piece_that_is_never_finished_is_flushed() {
    let node = Node::default();
    node.pod("shop", "job-1")
        .append(format!("{} stdout P last words\n", now()));
    append(
        &node.empty_dir("job-1", "logs").join("app.log"),
        "no line feed",
    );
    node.sink("shop", "export", json!([exporting_messages("out")]));
    let mut agent = follow(&node, &["--partial-timeout=300ms"]);
    agent.wait_for_metrics("the flush", |metrics| {
        metrics.of_rule("matched_lines_total", "out") == Some(2)
    });
    agent.stop().ok();
    assert_eq!(exported(&node), ["last words", "no line feed"]);
}

#[test]
#[ignore = "needs systemd-journal-remote: run `cargo xtask e2e`"]
fn a_journal_unit_resumes_at_its_cursor() {
    let node = Node::default();
    fs::create_dir(node.path("journal")).unwrap();
    let write = |numbers: std::ops::Range<u64>| {
        let mut remote = Command::new(Tool::JournalRemote.path());
        let mut remote = remote
            .arg("-o")
            .arg(node.path("journal/system.journal"))
            .arg("-")
            .stdin(Stdio::piped())
            .stderr(Stdio::null())
            .spawn()
            .unwrap();
        let mut input = remote.stdin.take().unwrap();
        for (number, unit) in numbers.flat_map(|number| [(number, "kubelet"), (number, "other")]) {
            let (time, boot) = (1_736_164_800_000_000 + number, "1".repeat(32));
            write!(input, "__REALTIME_TIMESTAMP={time}\n__MONOTONIC_TIMESTAMP={}\n_BOOT_ID={boot}\n_SYSTEMD_UNIT={unit}.service\nMESSAGE=entry {number}\n\n", number + 1).unwrap();
        }
        drop(input);
        assert!(remote.wait().unwrap().success());
    };
    node.sink(
        "ops",
        "journal",
        json!([with(
            exporting("out"),
            json!({ "filter": { "sources": [{ "type": "journald", "path": "kubelet" }] } })
        )]),
    );
    write(0..5);
    once(&node, &["--journal-dir=journal"]).ok();
    let mut agent = follow(&node, &["--journal-dir=journal"]);
    write(5..9);
    agent.wait_for_metrics("the new entries", |metrics| {
        metrics.of_rule("matched_lines_total", "out") == Some(4)
    });
    agent.stop().ok();
    assert_eq!(objects::numbers(&node.path("out")), up_to(9));
}
