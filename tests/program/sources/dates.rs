//! A line lies in the dated folder of its own time.

use std::collections::BTreeMap;

use pincer_testbed::node::{Node, append};
use pincer_testbed::objects::{self, numbers_in};
use serde_json::{Value, json};

use crate::bucket::{Bucket, Mood};
use crate::{exporting, follow, once, pincer, up_to, with};

fn dated(name: &str, layout: &str) -> Value {
    let template = format!("/{{{{TimeLayout \"{layout}\"}}}}/{{{{.Pod}}}}/{{{{.Container}}}}");
    with(
        exporting(name),
        json!({ "localDirectory": { "pathTemplate": template } }),
    )
}

/// The lines of each object, by its top folder.
fn folders(node: &Node, rule: &str) -> BTreeMap<String, Vec<usize>> {
    let mut folders = BTreeMap::<_, Vec<_>>::new();
    for (key, body) in objects::read(&node.path(&format!("out/{rule}"))) {
        let lines = body.iter().filter(|&&byte| byte == b'\n').count();
        folders
            .entry(key.split('/').next().unwrap().into())
            .or_default()
            .push(lines);
    }
    folders
}

fn say(node: &Node, pod: &str, times: impl IntoIterator<Item = impl AsRef<str>>) {
    let line = |(number, time): (u64, _)| {
        format!("{} stdout F line {number}\n", AsRef::<str>::as_ref(&time))
    };
    node.pod("shop", pod)
        .append(String::from_iter((0..).zip(times).map(line)));
}

#[test]
fn an_object_ends_where_its_lines_have_another_directory_in_the_sinks_zone() {
    let node = Node::default();
    let times = [
        "2025-01-31T14:58:00Z",
        "2025-01-31T14:59:59Z",
        "2025-01-31T15:00:01Z",
    ];
    for pod in ["web-1", "web-2"] {
        say(&node, pod, times.iter().flat_map(|time| [time; 50]));
    }
    let merged = json!({ "format": "json", "localDirectory": { "groupBy": "rule" } });
    let rules = [
        dated("day", "2006-01-02"),
        dated("hour", "15"),
        dated("year", "2006"),
        exporting("month"),
        with(exporting("merged"), merged),
    ];
    let sink = pincer_testbed::node::sink("shop", "export", json!(rules));
    node.write(
        "sinks/export.json",
        with(sink, json!({ "spec": { "timezone": "Asia/Seoul" } })).to_string(),
    );
    once(&node, &[]).ok();
    for (rule, expected) in [
        (
            "day",
            json!({ "2025-01-31": [100, 100], "2025-02-01": [50, 50] }),
        ),
        ("hour", json!({ "00": [50, 50], "23": [100, 100] })),
        ("year", json!({ "2025": [150, 150] })),
        (
            "month",
            json!({ "2025-01": [100, 100], "2025-02": [50, 50] }),
        ),
        ("merged", json!({ "2025-01": [200], "2025-02": [100] })),
    ] {
        assert_eq!(json!(folders(&node, rule)), expected, "{rule}");
    }
    let name = "2025-01-31/web-1/app/2025-01-31T23:58:00+09:00_2025-01-31T23:59:59+09:00.log";
    assert_eq!(
        numbers_in(&objects::read(&node.path("out/day"))[name]),
        up_to(100)
    );
}

#[test]
fn a_stray_time_misfiles_no_other_line_and_each_is_found() {
    for stray in ["1970-01-01T00:00:00Z", "2200-01-01T00:00:00Z"] {
        let node = Node::default();
        let times = (0..1001).map(|at| {
            if at == 500 {
                stray
            } else {
                "2025-01-06T05:17:15Z"
            }
        });
        say(&node, "web-1", times.clone());
        let lines = (1001..)
            .zip(times)
            .map(|(number, time)| format!("{time} line {number}\n"));
        append(
            &node.empty_dir("web-1", "logs").join("app.log"),
            String::from_iter(lines),
        );
        node.sink("shop", "export", json!([dated("out", "2006-01-02")]));
        once(&node, &[]).ok();
        assert_eq!(
            json!(folders(&node, "out")),
            json!({ "2025-01-06": [1000, 1000], &stray[..10]: [1, 1] })
        );
        for (day, count) in [("2025-01-06", 2000), (&stray[..10], 2)] {
            let range = [
                format!("--since={day}T00:00:00Z"),
                format!("--until={day}T23:00:00Z"),
            ];
            let mut search = pincer();
            let found = search
                .current_dir(node.path(""))
                .args(["search", "sinks"])
                .args(range);
            assert_eq!(numbers_in(&found.output().unwrap().stdout).len(), count);
        }
    }
}

#[test]
fn times_that_alternate_and_a_fine_layout_make_few_objects() {
    let node = Node::default();
    say(
        &node,
        "web-1",
        (0..1000).map(|at| format!("2025-01-0{}T05:17:15Z", 6 + at % 2)),
    );
    say(
        &node,
        "web-2",
        (0..1000).map(|at| format!("2025-01-08T{:02}:{:02}:00Z", at / 60, at % 60)),
    );
    node.sink(
        "shop",
        "export",
        json!([dated("day", "2006-01-02"), dated("second", "02T150405")]),
    );
    once(&node, &[]).ok();
    let days = json!({ "2025-01-06": [500], "2025-01-07": [500], "2025-01-08": [1000] });
    assert_eq!(json!(folders(&node, "day")), days);
    let seconds = Vec::from_iter(folders(&node, "second").into_values().flatten());
    assert_eq!((seconds.len(), seconds.iter().sum()), (2 + 64, 2000));
}

#[test]
fn days_that_are_too_large_for_the_bucket_go_in_parts_once_each_across_kills() {
    for group_by in ["source", "rule"] {
        let (node, bucket) = (Node::default(), Bucket::start(Mood::TakesUpTo(8000)));
        for pod in ["web-1", "web-2"] {
            say(
                &node,
                pod,
                (0..900).map(|at| format!("2025-01-0{}T05:17:15Z", 1 + at % 3)),
            );
        }
        let layout =
            json!({ "groupBy": group_by, "pathTemplate": "/{{TimeLayout \"2006-01-02\"}}" });
        let rule = with(
            bucket.rule("out"),
            json!({ "format": "json", "basicBucket": layout }),
        );
        node.sink("shop", "export", json!([rule]));
        for objects in [1, 8, 20] {
            // Dropping it kills it.
            follow(&node, &[]).wait_for("more objects", |_| bucket.objects().len() >= objects);
        }
        once(&node, &[]).ok();

        let mut lines = Vec::new();
        for (key, body) in bucket.objects() {
            for line in String::from_utf8(body).unwrap().lines() {
                let record: Value = serde_json::from_str(line).unwrap();
                let day = &record["time"].as_str().unwrap()[..10];
                assert!(key.contains(&format!("{day}/")), "{key}: {line}");
                lines.push(line.to_owned());
            }
        }
        let distinct = std::collections::BTreeSet::from_iter(&lines);
        assert_eq!((lines.len(), distinct.len()), (1800, 1800));
    }
}
