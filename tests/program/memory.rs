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
fn compressed_files_are_read_once_though_memory_is_short() {
    let (node, elsewhere) = (Node::default(), Node::default());
    let mut web = elsewhere.pod("shop", "web");
    web.count(0..100_000);
    (0..2).for_each(|_| _ = web.rotate());
    let mut files = std::fs::read_dir(&web.folder).unwrap().flatten();
    let packed = files.find(|file| file.path().extension() == Some("gz".as_ref()));
    let packed = packed.unwrap();
    let packed_len = packed.metadata().unwrap().len();
    for pod in 0..30 {
        let web = elsewhere.pod("shop", &format!("web-{pod}"));
        web.append("");
        std::fs::copy(packed.path(), web.folder.join(packed.file_name())).unwrap();
    }
    node.sink("shop", "count", json!([counting("lines")]));
    node.pod("shop", "first").append("");
    let mut agent = follow(&node, &["--max-memory=256MiB"]);
    agent.wait_for_metrics("the rule", |all| all.matched("lines").is_some());
    let bytes_read = |pid| {
        let io = std::fs::read_to_string(format!("/proc/{pid}/io")).unwrap();
        io.split_whitespace()
            .nth(1)
            .unwrap()
            .parse::<u64>()
            .unwrap()
    };
    let before = bytes_read(agent.pid());
    let pods = web.folder.ancestors().nth(2).unwrap();
    for pod in std::fs::read_dir(pods).unwrap().flatten() {
        let place = pod
            .path()
            .strip_prefix(elsewhere.path(""))
            .unwrap()
            .to_owned();
        std::fs::rename(pod.path(), node.path("").join(place)).unwrap();
    }
    agent.wait_for_metrics("every line", |all| all.matched("lines") == Some(3_100_000));
    let (read, stored) = (bytes_read(agent.pid()) - before, 31 * packed_len);
    assert!(read < 3 * stored, "{read} of {stored}");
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
