//! Plain files that move, link, crowd each other or are no text.

use std::fs;
use std::ops::Range;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};

use pincer_testbed::node::{Node, append};
use pincer_testbed::{objects, state};
use serde_json::{Value, json};

use crate::{counting, exporting, follow, once, up_to, with};

fn lines(numbers: Range<u64>) -> String {
    numbers.map(|number| format!("line {number}\n")).collect()
}

/// A node whose pod has the volume `logs`.
pub(super) fn with_volume() -> (Node, PathBuf) {
    let node = Node::default();
    node.pod("shop", "web-1");
    let volume = node.empty_dir("web-1", "logs");
    (node, volume)
}

fn reading(name: &str, kind: &str, paths: &[&Path]) -> Value {
    let sources = paths
        .iter()
        .map(|path| json!({ "type": kind, "path": path }));
    with(
        exporting(name),
        json!({ "filter": { "sources": Value::from_iter(sources) } }),
    )
}

#[test]
fn a_file_that_is_rolled_into_a_subfolder_is_sent_once() {
    let (node, volume) = with_volume();
    let glob = reading("glob", "nodefile", &[&volume.join("**/*.log")]);
    node.sink("shop", "export", json!([exporting("volume"), glob]));
    let log = volume.join("app.log");
    append(&log, lines(0..100));
    let mut agent = follow(&node, &[]);
    let has_sent = |count| {
        move |metrics: &pincer_testbed::metrics::Metrics| {
            ["volume", "glob"]
                .map(|rule| metrics.of_rule("matched_lines_total", rule) >= Some(count))
                == [true; 2]
        }
    };
    agent.wait_for_metrics("the first lines", has_sent(100));
    append(&log, lines(100..110));
    fs::create_dir_all(volume.join("archive/01")).unwrap();
    fs::rename(&log, volume.join("archive/01/app-2025-01-06.log")).unwrap();
    append(&log, lines(110..120));
    agent.wait_for_metrics("the rest", has_sent(120));
    agent.stop().ok();
    once(&node, &[]).ok();
    for rule in ["out/volume", "out/glob"] {
        assert_eq!(objects::numbers(&node.path(rule)), up_to(120));
        assert!(!(objects::read(&node.path(rule)).keys()).any(|key| key.contains("archive")));
    }
}

#[test]
fn a_new_pods_file_that_was_rotated_before_the_first_look_is_sent() {
    let (node, volume) = with_volume();
    node.sink("shop", "export", json!([exporting("volume")]));
    append(&volume.join("app.log"), lines(0..10));
    let mut agent = follow(&node, &[]);
    agent.wait_for_metrics("the old pod", |it| {
        it.of_rule("matched_lines_total", "volume") >= Some(10)
    });
    let volume = node.empty_dir("web-2", "logs");
    append(&volume.join("app.log.1"), lines(10..20));
    append(&volume.join("app.log"), lines(20..30));
    node.pod("shop", "web-2");
    agent.wait_for_metrics("the new pod", |it| {
        it.of_rule("matched_lines_total", "volume") == Some(30)
    });
    agent.stop().ok();

    // Only its time of creation tells that a volume came between two runs.
    let volume = node.empty_dir("web-3", "logs");
    if volume.metadata().unwrap().created().is_ok() {
        append(&volume.join("app.log.1"), lines(30..40));
        append(&volume.join("app.log"), lines(40..50));
        node.pod("shop", "web-3");
        once(&node, &[]).ok();
        let mut numbers = objects::numbers(&node.path("out/volume"));
        numbers.sort();
        assert_eq!(numbers, up_to(50));
    }
}

#[test]
fn a_glob_that_is_widened_keeps_its_positions() {
    let node = Node::default();
    let log = node.write("var/a/app.log", lines(0..10));
    node.write("var/b/app.log.1", "history\n");
    for (glob, end) in [
        ("var/a/*.log", 10),
        ("var/*/*.log", 20),
        ("var/a/*.log", 30),
    ] {
        node.sink(
            "ops",
            "files",
            json!([reading("out", "nodefile", &[&node.path(glob)])]),
        );
        once(&node, &[]).ok();
        assert_eq!(objects::numbers(&node.path("out")), up_to(end), "{glob}");
        append(&log, lines(end..end + 10));
    }
}

#[test]
fn a_glob_that_is_edited_while_the_agent_runs_keeps_its_positions() {
    for is_shared in [false, true] {
        let node = Node::default();
        let log = node.write("var/a/app.log", lines(0..10));
        let rule = |name, glob| reading(name, "nodefile", &[&node.path(glob)]);
        node.sink("ops", "files", json!([rule("out", "var/a/*.log")]));
        if is_shared {
            node.sink("ops", "other", json!([rule("other", "var/a/*.log")]));
        }
        let mut agent = follow(&node, &[]);
        agent.wait_for_metrics("the first lines", |metrics| {
            metrics.of_rule("matched_lines_total", "out") == Some(10)
        });
        node.write("var/b/app.log", lines(10..20));
        node.sink("ops", "files", json!([rule("out", "var/*/*.log")]));
        agent.wait_for_metrics("the other folder", |metrics| {
            metrics.of_rule("matched_lines_total", "out") >= Some(20)
        });
        append(&log, lines(20..30));
        agent.stop().ok();
        once(&node, &[]).ok();
        assert_eq!(objects::numbers(&node.path("out/out")), up_to(30));
        assert_eq!(
            objects::lines(&node.path("out/other")).len(),
            20 * usize::from(is_shared)
        );
    }
}

#[test]
fn positions_that_were_saved_folder_by_folder_are_taken_over() {
    let (node, volume) = with_volume();
    let fixture = concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/../../tests/fixtures/state-1-folders"
    );
    state::copy(Path::new(fixture), &node.path("")).unwrap();
    append(&volume.join("app.log"), lines(0..1));
    append(&volume.join("sub/app.log"), lines(1..2));
    append(&volume.join("sub/deep/other.log"), lines(2..3));
    for _ in 0..2 {
        let metrics = once(&node, &[]).ok();
        assert_eq!(objects::numbers(&node.path("out")), up_to(3));
        assert_eq!(metrics.sum("pincer_gaps_total", &[]), Some(0));
    }
}

#[test]
fn a_rule_gets_a_linked_file_once_by_whichever_name_it_selects() {
    for [old, new] in [
        ["app.log.20250106", "app.log.20250107"],
        ["app-06.log", "app-07.log"],
    ] {
        let (node, volume) = with_volume();
        let by_link = reading("link", "emptydir", &[Path::new("logs_current.log")]);
        let globs = [volume.join("current.log"), volume.join("app-*.log")];
        let by_globs = reading("globs", "nodefile", &[&globs[0], &globs[1]]);
        node.sink(
            "shop",
            "export",
            json!([exporting("all"), by_link, by_globs]),
        );
        append(&volume.join(old), lines(0..20));
        symlink(old, volume.join("current.log")).unwrap();
        symlink("/etc/hostname", volume.join("host.log")).unwrap();
        let mut agent = follow(&node, &[]);
        agent.wait_for_log("host.log");
        agent.wait_for_metrics("the old file", |metrics| {
            metrics.sum("pincer_rule_matched_lines_total", &[]) == Some(3 * 20)
        });
        append(&volume.join(old), lines(20..30));
        append(&volume.join(new), lines(30..40));
        symlink(new, volume.join("next")).unwrap();
        fs::rename(volume.join("next"), volume.join("current.log")).unwrap();
        agent.wait_for_metrics("the new file", |metrics| {
            metrics.sum("pincer_rule_matched_lines_total", &[]) >= Some(3 * 40)
        });
        agent.stop().ok();
        once(&node, &[]).ok();
        for rule in ["out/all", "out/link", "out/globs"] {
            assert_eq!(
                objects::numbers(&node.path(rule)),
                up_to(40),
                "{rule} {old}"
            );
        }
        let by_link = objects::read(&node.path("out/link"));
        assert!(by_link.keys().all(|key| key.contains("/logs_current.log/")));
    }
}

#[test]
fn more_files_than_a_volume_has_room_for_are_named_and_all_read() {
    let (node, volume) = with_volume();
    node.sink("shop", "count", json!([counting("lines")]));
    for number in 0..700 {
        let path = volume.join(format!("app-{number:03}.log"));
        append(&path, lines(number..number + 1));
        let time = std::time::UNIX_EPOCH + std::time::Duration::from_secs(3600 * (number + 1));
        fs::File::open(path).unwrap().set_modified(time).unwrap();
    }
    let ended = once(&node, &[]);
    assert!(
        ended.log.contains("512 files") && ended.log.contains("app-000.log"),
        "{}",
        ended.log
    );
    assert_eq!(
        ended.metrics.sum("pincer_skipped_files_total", &[]),
        Some(700 - 512)
    );
    assert_eq!(
        ended.metrics.of_rule("matched_lines_total", "lines"),
        Some(700)
    );
    let again = once(&node, &[]).ok();
    assert_eq!(again.of_rule("matched_lines_total", "lines"), Some(0));
}

#[test]
fn a_new_metric_rule_counts_no_history_in_a_file_that_was_just_written() {
    let (node, volume) = with_volume();
    let (log, error) = (
        volume.join("app.log"),
        "2025-01-06 05:17:15,123 ERROR old\n",
    );
    append(&log, error.repeat(500));
    let mut agent = follow(&node, &[]);
    let rule = |name, source| {
        with(
            counting(name),
            json!({ "filter": { "include": "ERROR", "sources": [source] } }),
        )
    };
    let glob = json!({ "type": "nodefile", "path": volume.join("*.log") });
    let rules = [
        rule("volume", json!({ "type": "emptydir" })),
        rule("glob", glob),
    ];
    // Files have coarser times than rules, so the file must be plainly the older.
    std::thread::sleep(std::time::Duration::from_millis(50));
    node.sink("shop", "count", json!(rules));
    agent.wait_for_metrics("the series", |metrics| {
        append(&log, "INFO fresh\n");
        metrics
            .matched("volume")
            .and(metrics.matched("glob"))
            .is_some()
    });
    append(&log, error.repeat(3));
    append(&volume.join("new.log"), "ERROR new\n");
    let metrics = agent.stop().ok();
    assert_eq!(
        ["volume", "glob"].map(|rule| metrics.matched(rule)),
        [Some(4); 2]
    );
}

#[test]
fn what_cannot_be_read_is_named_with_its_cause() {
    let (node, volume) = with_volume();
    append(&volume.join("mac.log"), lines(0..100).replace('\n', "\r"));
    let log = node.write("var/app.log", lines(0..10));
    node.write("var/wtmp", b"\x07\0\0\0root\0\0\0\0".repeat(600));
    let files = reading("out", "nodefile", &[&node.path("var/*")]);
    node.sink("shop", "export", json!([files, exporting("volume")]));
    let ended = once(&node, &[]);
    for (name, cause) in [("wtmp", "not text"), ("mac.log", "end in CR")] {
        let warnings = ended
            .log
            .lines()
            .filter(|it| it.contains(name) && it.contains(cause));
        assert_eq!(warnings.count(), 1, "{}", ended.log);
    }
    assert_eq!(
        ended.metrics.sum("pincer_skipped_files_total", &[]),
        Some(1)
    );
    assert_eq!(objects::numbers(&node.path("out/out")), up_to(10));

    fs::remove_file(log).unwrap();
    node.write("var/app.log.1.xz", b"\xFD7zXZ\0");
    let log = once(&node, &[]).log;
    assert!(
        log.contains("app.log.1.xz") && !log.contains("keep more"),
        "{log}"
    );
}

#[test]
fn a_pods_folder_that_links_to_a_missing_disk_is_an_error_until_that_appears() {
    for (link, below) in [
        ("pods/shop_web-0_u", "app/0.log"),
        ("pods/shop_web-0_u/app", "0.log"),
    ] {
        let node = Node::default();
        fs::create_dir_all(node.path(link).parent().unwrap()).unwrap();
        symlink(node.path("disk/web"), node.path(link)).unwrap();
        let rule = with(
            exporting("out"),
            json!({ "filter": { "containers": ["app"] } }),
        );
        node.sink("shop", "export", json!([rule]));
        let ended = once(&node, &[]);
        let words = ["web-0", "disk/web", "mount it"];
        assert!(
            words.iter().all(|word| ended.log.contains(word)),
            "{}",
            ended.log
        );
        assert!(
            ended.code == Some(1) && ended.metrics.sum("pincer_read_errors_total", &[]) > Some(0)
        );

        let mut agent = follow(&node, &[]);
        node.write(
            &format!("disk/web/{below}"),
            "2025-01-06T12:00:00Z stdout F line 0\n",
        );
        agent.wait_for_metrics("the line", |metrics| {
            metrics.of_rule("matched_lines_total", "out") == Some(1)
        });
        agent.stop().ok();
    }
}
