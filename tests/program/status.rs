//! The status page, its JSON, `pincer status` and `pincer --version`.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::Command;

use pincer_testbed::browser::Browser;
use pincer_testbed::node::Node;
use pincer_testbed::program::Agent;
use serde_json::{Value, json};

use crate::guests::install;
use crate::{counting, exporting, follow, pincer, with};

const MARKUP: &str = "<img src=x onerror=alert(1)>";
const SECRET: &str = "hunter2";
/// What `filter/traps` prints, as a module may print the line that it fails on.
const PRINTED: &str = "giving up";

/// `shop` has a sound rule, and `bank` has one rule in each kind of trouble.
fn troubled_agent(node: &Node) -> Agent {
    node.sink("shop", "count", json!([counting("lines")]));
    let traps =
        json!({ "modules": [with(install(node, "filter/traps"), json!({ "config": SECRET }))] });
    let pattern = json!({ "filter": { "include": format!("({MARKUP}") } });
    node.sink(
        "bank",
        "count",
        json!([
            with(counting("traps"), traps),
            with(counting("pattern"), pattern)
        ]),
    );
    node.sink(
        "bank",
        "typo",
        json!([with(exporting("typo"), json!({ "interval": "soon" }))]),
    );
    let hangs_up = TcpListener::bind("127.0.0.1:0").unwrap();
    let destination = format!("http://{}", hangs_up.local_addr().unwrap());
    std::thread::spawn(move || hangs_up.incoming().for_each(drop));
    let bucket = json!({
        "destination": destination,
        "region": "test", "bucketName": "logs", "rootPath": "/", "accessKey": "key", "secretKey": SECRET,
    });
    node.sink(
        "bank",
        "export",
        json!([{ "name": "down", "interval": "5s", "filter": {}, "s3Bucket": bucket }]),
    );

    let pods = [node.pod("shop", "web-1"), node.pod("bank", "web-2")];
    let mut agent = follow(node, &["--node=node-1", "--max-segment=1"]);
    pods.iter().for_each(|pod| pod.count(0..20));
    agent.wait_for_metrics("each rule's state", |metrics| {
        metrics.is_in_state("traps", "suspended")
            && metrics.is_in_state("down", "failing")
            && metrics.is_in_state("pattern", "invalid")
            && metrics.matched("lines") == Some(20)
    });
    agent
}

fn report(agent: &Agent, query: &str) -> Value {
    serde_json::from_str(&agent.get(&format!("/status{query}")).unwrap().1).unwrap()
}

fn status(url: &str, flags: &[&str]) -> (Option<i32>, String) {
    let output = pincer()
        .args(["status", "--url", url])
        .args(flags)
        .output()
        .unwrap();
    (
        output.status.code(),
        String::from_utf8([output.stdout, output.stderr].concat()).unwrap(),
    )
}

#[test]
fn the_json_and_the_table_tell_each_rules_state_without_log_text_or_secrets() {
    let node = Node::default();
    let mut agent = troubled_agent(&node);
    let address = agent.address().unwrap();
    agent.wait_for("a sample", |agent| {
        report(agent, "?namespace=shop")["rules"][0]["matchRates"][0].as_f64() > Some(0.0)
    });
    agent.wait_for("the guest's words in the log", |agent| {
        let log = agent.log();
        log.lines()
            .any(|line| line.contains("the module printed") && line.contains(PRINTED))
            && log.contains("suspended for")
    });

    let all = report(&agent, "");
    let rules = all["rules"].as_array().unwrap();
    let states: Vec<_> = rules
        .iter()
        .map(|rule| [&rule["name"], &rule["state"]])
        .collect();
    assert_eq!(
        json!(states),
        json!([
            ["pattern", "invalid"],
            ["traps", "suspended"],
            ["down", "failing"],
            ["lines", "running"]
        ])
    );
    assert_eq!(all["node"], "node-1");
    assert!(
        rules[1]["lastError"]
            .as_str()
            .unwrap()
            .contains("it panicked"),
        "{all}"
    );
    assert!(rules[2]["spoolBytes"].as_u64() > Some(0), "{all}");
    // The refused pattern is its rule's last error, and is not told twice.
    let errors = all["manifestErrors"].as_array().unwrap();
    assert_eq!(
        errors
            .iter()
            .map(|error| &error["sink"])
            .collect::<Vec<_>>(),
        ["typo"]
    );

    let (code, table) = status(&address, &[]);
    assert_eq!(code, Some(0), "{table}");
    let row = |rule| -> Vec<_> {
        table
            .lines()
            .find(|line| line.starts_with(rule))
            .unwrap()
            .split_whitespace()
            .collect()
    };
    let (sound, traps) = (row("shop/count/lines"), row("bank/count/traps"));
    assert_eq!([sound[1], sound[2], sound[4]], ["metric", "running", "20"]);
    assert_eq!(
        traps.last(),
        Some(&&rules[1]["moduleDigests"][0].as_str().unwrap()[..12])
    );
    assert!(
        table.contains("cannot deliver") && table.contains("bank/typo"),
        "{table}"
    );
    for text in [all.to_string(), table] {
        for hidden in [SECRET, PRINTED, "this is the line"] {
            assert!(!text.contains(hidden), "{text}");
        }
    }

    let (_, shop) = status(&address, &["--namespace=shop", "--output=json"]);
    let shop: Value = serde_json::from_str(&shop).unwrap();
    assert_eq!(shop["rules"].as_array().unwrap().len(), 1);
    assert_eq!(shop["manifestErrors"], json!([]));
    assert_eq!(status(&address, &["--namespace=a&b"]).1, "No rules.\n");

    let (mut stream, mut page) = (TcpStream::connect(address).unwrap(), String::new());
    stream.write_all(b"GET / HTTP/1.0\r\n\r\n").unwrap();
    stream.read_to_string(&mut page).unwrap();
    assert!(
        page.contains("content-security-policy: default-src 'none';"),
        "{page}"
    );
}

#[test]
fn what_is_not_an_agent_gets_an_error_with_the_mend() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://user:{SECRET}@{}", listener.local_addr().unwrap());
    std::thread::spawn(move || {
        for reply in [
            "HTTP/1.0 404 Not Found\r\n\r\n",
            "HTTP/1.0 200 OK\r\n\r\n<html>",
            "",
        ] {
            let (mut stream, _) = listener.accept().unwrap();
            assert!(stream.read(&mut [0; 4096]).unwrap() > 0);
            stream.write_all(reply.as_bytes()).unwrap();
        }
    });
    for cause in ["404", "does not answer as a Pincer agent", "no status from"] {
        let (code, text) = status(&url, &[]);
        assert_eq!(code, Some(1), "{text}");
        assert!(
            text.contains(cause) && text.contains("--url") && !text.contains(SECRET),
            "{text}"
        );
    }
    assert_eq!(status("ftp://127.0.0.1", &[]).0, Some(2));
}

#[test]
fn the_version_names_the_commit_wasmtime_and_the_interface() {
    let version = String::from_utf8(pincer().arg("--version").output().unwrap().stdout).unwrap();
    let after = |text: &str, start: &str, end: char| {
        text.split_once(start)
            .unwrap()
            .1
            .split(end)
            .next()
            .unwrap()
            .to_owned()
    };
    let locked = after(
        include_str!("../../Cargo.lock"),
        "name = \"wasmtime\"\nversion = \"",
        '"',
    );
    let interface = after(include_str!("../../wit/sink.wit"), "\npackage ", ';');
    let (number, commit) = (env!("CARGO_PKG_VERSION"), env!("BUILD_COMMIT"));
    let git = |name: &str| {
        let output = Command::new("git").args(["cat-file", "-e", name]).output();
        output.is_ok_and(|output| output.status.success())
    };
    assert_eq!(
        git(commit.trim_end_matches("-modified")),
        git("HEAD"),
        "{commit}"
    );
    assert_eq!(
        version,
        format!("pincer {number}\ncommit {commit}\nwasmtime {locked}\ninterface {interface}\n")
    );
}

#[test]
#[ignore = "needs Chromium: run `cargo xtask e2e`"]
fn the_page_shows_filters_and_follows_the_agent() -> Result<(), anyhow::Error> {
    let node = Node::default();
    for sink in ["a", "b", "c"] {
        let rules: Vec<_> = (0..40)
            .map(|index| counting(&format!("rule-{index}")))
            .collect();
        node.sink("many", sink, json!(rules));
    }
    node.write(&format!("sinks/{MARKUP}\u{202e}.yaml"), "a: [");
    let mut agent = troubled_agent(&node);
    agent.wait_for_metrics("every rule", |metrics| {
        metrics.sum("pincer_rule_state", &["state=running"]) == Some(121)
    });
    let mut page = Browser::start()?;
    page.open(&format!("http://{}/", agent.address().unwrap()))?;
    page.wait_for("tbody")?;

    let states = page.texts("td.state")?;
    assert_eq!(states[..4], ["invalid", "suspended", "failing", "running"]);
    assert_eq!(states.len(), 100);
    page.evaluate("document.querySelector('#more').click()")?;
    assert_eq!(page.texts("#count")?, ["Showing 124 of 124"]);

    assert!(page.texts("td.notes")?[0].contains(MARKUP));
    let errors = page.texts("#errors li")?.concat();
    assert!(
        errors.contains(MARKUP) && !errors.contains('\u{202e}'),
        "{errors}"
    );
    assert_eq!(page.texts("main img")?.len(), 0);

    let mut backgrounds = Vec::new();
    for (width, theme) in [(1280, "light"), (360, "dark")] {
        page.emulate(width, theme)?;
        backgrounds.push(page.evaluate("getComputedStyle(document.body).backgroundColor")?);
        let fits = page.evaluate("document.documentElement.scrollWidth <= innerWidth")?;
        assert_eq!(fits, true, "at {width} px");
    }
    assert_ne!(backgrounds[0], backgrounds[1]);

    page.evaluate(
        "const menu = document.querySelector('#namespace');
         menu.value = 'shop';
         menu.dispatchEvent(new Event('change'))",
    )?;
    assert_eq!(page.texts("td.rule")?, ["shop / count / lines"]);
    assert_eq!(page.evaluate("location.search")?, "?namespace=shop");
    page.wait_for("td.rate polyline")?;
    assert_eq!(page.errors, [""; 0]);

    drop(agent);
    page.wait_for(".stale #notice:not([hidden])")?;
    assert_eq!(page.texts("td.matched")?, ["20"]);
    Ok(())
}
