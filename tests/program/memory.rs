//! The caps that follow from the agent's memory limit.

use pincer_testbed::node::Node;
use serde_json::json;

use crate::guests::{component, install};
use crate::{counting, follow, once, with};

#[test]
fn an_agent_with_256_mib_refuses_what_does_not_fit_and_runs_the_rest() {
    let node = Node::default();
    let web = node.pod("shop", "web-1");
    web.append("");
    let mut large = component("filter/keep-all");
    // A custom section of 6 MiB.
    large.extend([0, 0x80, 0x80, 0x80, 0x03]);
    large.resize(large.len() + (6 << 20), 0);
    node.write("sinks/large.wasm", large);
    let uses = |name: &str, module| with(counting(name), json!({ "modules": [module] }));
    let grows = install(&node, "filter/grows-memory");
    let mut rules = vec![
        uses("large", json!({ "module": "./large.wasm" })),
        uses("hoards", install(&node, "filter/hoards-memory")),
        uses("slow", install(&node, "filter/slow-to-compile")),
    ];
    rules.extend((0..20).map(|number| uses(&format!("grows-{number}"), grows.clone())));
    node.sink("shop", "count", json!(rules));
    let sound = uses("sound", install(&node, "filter/keep-all"));
    let sound = with(sound, json!({ "filter": { "namespace": "shop" } }));
    node.sink("ops", "count", json!([sound]));

    let mut agent = follow(&node, &["--max-memory=256MiB"]);
    agent.wait_for_log("larger than the limit of");
    for flag in ["--max-guest-memory", "--max-compile-memory"] {
        agent.wait_for_log(&format!("the agent's memory limit or {flag} raised"));
    }
    agent.wait_for_metrics("the last rule", |all| all.matched("grows-19").is_some());
    web.count(0..100);
    agent.wait_for_metrics("the neighbour's lines, and every hoarder", |all| {
        let has_failed = |number| {
            let rule = format!("sink_contents_name=grows-{number}");
            all.sum("pincer_rule_traps_total", &[&rule]) > Some(0)
        };
        all.matched("sound") == Some(100) && (0..20).all(has_failed)
    });
    let peak = agent.peak_bytes().unwrap();
    assert!(peak < 256 << 20, "{peak} bytes");
}

#[test]
fn flags_win_over_the_memory_limit_with_a_warning() {
    let node = Node::default();
    node.pod("shop", "web-1").count(0..3);
    let module = install(&node, "filter/hoards-memory");
    let rule = with(counting("hoards"), json!({ "modules": [module] }));
    node.sink("shop", "count", json!([rule]));

    let flags = [
        "--max-memory=256MiB",
        "--max-guest-memory=64MiB",
        "--max-tenant-memory=512MiB",
        "--max-node-memory=2GiB",
    ];
    let ended = once(&node, &flags);
    assert!(ended.log.contains("may be killed"), "{}", ended.log);
    assert_eq!(ended.ok().matched("hoards"), Some(3));
}
