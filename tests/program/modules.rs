//! Tenants' modules in the agent.

use std::time::Duration;

use pincer_testbed::node::{NOON, Node};
use pincer_testbed::objects;
use serde_json::json;

use crate::guests::{component, install};
use crate::{counting, exporting, exporting_messages, follow, once, up_to, with};

#[test]
fn modules_run_in_order_with_their_configuration_and_choose_the_path() {
    let node = Node::default();
    node.pod("shop", "web-1")
        .say_at(NOON, ["quiz", "quiet GET", "other"]);
    let (upper, keep) = (
        install(&node, "transform/upper-case"),
        install(&node, "filter/keep-containing"),
    );
    let modules = json!({ "filter": { "exclude": "GET" }, "modules": [upper, with(keep, json!({ "config": "Q" }))] });
    let path = json!({ "localDirectory": { "pathModule": install(&node, "path/fixed") } });
    node.sink(
        "shop",
        "export",
        json!([with(with(exporting("out"), modules.clone()), path)]),
    );
    node.sink("shop", "count", json!([with(counting("lines"), modules)]));

    assert_eq!(once(&node, &[]).ok().matched("lines"), Some(1));
    let (key, body) = objects::read(&node.path("out/out")).pop_first().unwrap();
    assert_eq!(
        (key.starts_with("fixed/path/2025-01-06T12:00:00Z_"), body),
        (true, format!("{NOON} stdout F QUIZ\n").into_bytes()),
        "{key}"
    );
}

#[test]
fn replacing_a_module_under_load_loses_and_repeats_no_line() {
    let node = Node::default();
    let web = node.pod("shop", "web-1");
    node.write("sinks/module.wasm", component("filter/keep-all"));
    node.sink(
        "shop",
        "export",
        json!([with(
            exporting_messages("out"),
            json!({ "modules": [{ "module": "./module.wasm" }] })
        )]),
    );
    let mut agent = follow(&node, &[]);
    let mut written = 0;
    let mut write_until_loaded = |agent: &mut pincer_testbed::program::Agent, loads| {
        agent.wait_for("the module", |agent| {
            web.count(written..written + 50);
            written += 50;
            agent.log().matches("rule loaded").count() == loads
                && agent.metrics().of_rule("matched_lines_total", "out") > Some(0)
        });
    };
    write_until_loaded(&mut agent, 1);
    node.write("sinks/module.wasm", "not WebAssembly");
    agent.wait_for_log("last good version keeps running");
    node.write("sinks/module.wasm", component("transform/upper-case"));
    write_until_loaded(&mut agent, 2);
    web.count(written..written + 1);
    agent.wait_for_metrics("every line", |metrics| {
        metrics.of_rule("matched_lines_total", "out") == Some(written + 1)
    });
    agent.stop().ok();

    assert_eq!(objects::numbers(&node.path("out")), up_to(written + 1));
    let mut lines = objects::lines(&node.path("out"));
    lines.sort_by_key(|line| objects::numbers_in(line.as_bytes()));
    let is_new: Vec<bool> = lines.iter().map(|line| line.starts_with("THIS")).collect();
    assert!(is_new.is_sorted() && !is_new[0] && is_new[is_new.len() - 1]);
}

#[test]
fn a_line_that_a_transform_fails_on_is_set_aside_and_never_exported() {
    let node = Node::default();
    let web = node.pod("shop", "web-1");
    web.say(["one", "secret!", "two", "last!"]);
    node.sink(
        "shop",
        "export",
        json!([with(
            exporting_messages("out"),
            json!({ "modules": [install(&node, "transform/traps-on-bang")] })
        )]),
    );
    // Nothing has cleared the module after the last line yet, so that one is kept for the next run.
    let ended = once(&node, &[]);
    assert_eq!(
        (
            ended.code,
            ended.metrics.of_rule("set_aside_lines_total", "out")
        ),
        (Some(1), Some(1)),
        "{}",
        ended.log
    );
    assert!(
        ended.log.contains("set aside") && !ended.log.contains("secret"),
        "{}",
        ended.log
    );

    web.say(["three"]);
    assert_eq!(
        once(&node, &[])
            .ok()
            .sum("pincer_dropped_lines_total", &["reason=set_aside"]),
        Some(1)
    );
    let mut lines = objects::lines(&node.path("out"));
    lines.sort();
    assert_eq!(lines, ["ONE", "THREE", "TWO"]);
    let message =
        |line: &String| serde_json::from_str::<serde_json::Value>(line).unwrap()["message"].clone();
    assert_eq!(
        objects::lines(&node.path("state/set-aside"))
            .iter()
            .map(message)
            .collect::<Vec<_>>(),
        ["secret!", "last!"]
    );
}

#[test]
fn a_suspended_rule_misses_nothing_once_its_module_is_mended() {
    let node = Node::default();
    let mut web = node.pod("shop", "web-1");
    node.write("sinks/module.wasm", component("transform/traps"));
    node.sink(
        "shop",
        "export",
        json!([with(
            exporting("out"),
            json!({ "modules": [{ "module": "./module.wasm" }] })
        )]),
    );
    let mut agent = follow(&node, &[]);
    for number in 0..12 {
        web.count(number..number + 1);
        std::thread::sleep(Duration::from_millis(50));
    }
    web.rotate();
    web.count(12..100);
    agent.wait_for_metrics("the suspension", |metrics| {
        metrics.is_in_state("out", "suspended")
    });
    drop(agent);

    let mut agent = follow(&node, &[]);
    node.write("sinks/module.wasm", component("filter/keep-all"));
    agent.wait_for_metrics("the mended rule", |metrics| {
        metrics.is_in_state("out", "running")
            && metrics.of_rule("matched_lines_total", "out") == Some(100)
    });
    assert_eq!(
        (
            agent.stop().ok().of_rule("set_aside_lines_total", "out"),
            objects::numbers(&node.path("out"))
        ),
        (Some(0), up_to(100))
    );
}

#[test]
fn a_module_that_fails_on_one_pod_suspends_only_that_and_its_lines_are_set_aside_when_it_goes() {
    let node = Node::default();
    let (bad, good) = (node.pod("shop", "bad"), node.pod("shop", "good"));
    let modules = json!({ "modules": [install(&node, "filter/traps-on-bang")] });
    node.sink("shop", "count", json!([with(counting("lines"), modules)]));
    let mut agent = follow(&node, &[]);
    bad.say(["no!"; 10].into_iter().chain(["fine"]));
    agent.wait_for_metrics("the suspension", |metrics| {
        metrics.is_in_state("lines", "suspended")
    });
    good.count(0..5);
    agent.wait_for_metrics("the other pod's lines", |metrics| {
        metrics.matched("lines") == Some(5)
    });

    bad.delete_pod();
    agent.wait_for_metrics("the rule to run", |metrics| {
        metrics.is_in_state("lines", "running")
            && metrics.matched("lines") == Some(6)
            && metrics.sum("pincer_deleted_open_files", &[]) == Some(0)
    });
    let metrics = agent.stop().ok();
    assert_eq!(
        (
            metrics.of_rule("set_aside_lines_total", "lines"),
            metrics.lost_bytes()
        ),
        (Some(10), Some(0))
    );
}

#[test]
fn a_rule_that_returns_broken_is_not_said_to_keep_running() {
    let node = Node::default();
    node.write("sinks/module.wasm", component("filter/keep-all"));
    let rule = with(
        counting("lines"),
        json!({ "modules": [{ "module": "./module.wasm" }] }),
    );
    let manifest = node.sink("shop", "count", json!([rule]));
    let mut agent = follow(&node, &[]);
    agent.wait_for_log("rule loaded");
    std::fs::remove_file(manifest).unwrap();
    agent.wait_for_metrics("the deletion", |metrics| {
        metrics.is_in_state("lines", "deleted")
    });

    node.write("sinks/module.wasm", "not WebAssembly");
    node.sink("shop", "count", json!([rule]));
    agent.wait_for_metrics("the refusal", |metrics| {
        metrics.is_in_state("lines", "invalid")
    });
    let log = agent.stop().log;
    assert!(!log.contains("keeps running"), "{log}");
}

#[test]
fn many_sources_take_turns_on_one_module() {
    let node = Node::default();
    (0..40).for_each(|pod| {
        node.pod("shop", &format!("web-{pod}"))
            .count(pod * 4000..pod * 4000 + 4000)
    });
    node.sink(
        "shop",
        "count",
        json!([with(
            counting("lines"),
            json!({ "modules": [install(&node, "filter/keep-all")] })
        )]),
    );
    assert_eq!(once(&node, &[]).ok().matched("lines"), Some(160_000));
}

#[test]
fn a_pod_that_comes_and_goes_while_a_module_loads_is_still_read() {
    let node = Node::default();
    // The module loads until the test lets go of this pipe.
    let module = node.path("sinks/module.wasm");
    rustix::fs::mknodat(
        rustix::fs::CWD,
        &module,
        rustix::fs::FileType::Fifo,
        rustix::fs::Mode::RWXU,
        0,
    )
    .unwrap();
    node.sink(
        "shop",
        "count",
        json!([with(
            counting("lines"),
            json!({ "modules": [{ "module": "./module.wasm" }] })
        )]),
    );
    let mut agent = follow(&node, &[]);
    let pipe = std::fs::File::create(&module).unwrap();
    let job = node.pod("shop", "job-1");
    job.count(0..3);
    agent.wait_for("the log to be opened", |agent| {
        agent.holds_open(&job.live())
    });
    job.delete_pod();
    std::thread::sleep(Duration::from_millis(700));

    node.write("sinks/module.wasm", component("filter/keep-all"));
    agent.wait_for_metrics("the rule to be starting", |metrics| {
        metrics.is_in_state("lines", "starting")
    });
    std::io::Write::write_all(&mut { pipe }, &component("filter/keep-all")).unwrap();
    agent.wait_for_metrics("the pod's lines", |metrics| {
        metrics.matched("lines") == Some(3)
    });
}
