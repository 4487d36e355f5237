//! The docs' commands, manifests and links. Some pages have fuller tests beside their features.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use pincer_testbed::node::Node;
use pincer_testbed::objects;
use pincer_testbed::tools::Tool;
use serde_json::json;

use crate::{counting, exporting, once, pincer};

const CHECKOUT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../..");

fn pages() -> Vec<(PathBuf, String)> {
    let root = Path::new(CHECKOUT);
    let others = [
        "README.md",
        "CONTRIBUTING.md",
        "SECURITY.md",
        "examples/modules/README.md",
    ]
    .map(|page| root.join(page));
    let pages = objects::paths(&root.join("docs"))
        .into_iter()
        .chain(others)
        .filter(|path| path.extension().is_some_and(|extension| extension == "md"));
    pages
        .map(|path| (path.clone(), fs::read_to_string(path).unwrap()))
        .collect()
}

fn blocks(language: &str) -> Vec<String> {
    let of_page = |text: &str| -> Vec<String> {
        text.split("```")
            .skip(1)
            .step_by(2)
            .filter_map(|block| Some(block.strip_prefix(language)?.strip_prefix('\n')?.to_owned()))
            .collect()
    };
    pages().iter().flat_map(|(_, text)| of_page(text)).collect()
}

/// The arguments of each call of `program` in a shell block.
fn calls(program: &str) -> Vec<Vec<String>> {
    let console = blocks("console").concat();
    let script = blocks("sh")
        .concat()
        .replace("\\\n", " ")
        .replace("cargo run --", "pincer");
    let lines = script
        .lines()
        .chain(console.lines().filter_map(|line| line.strip_prefix("$ ")));
    let mut calls = Vec::new();
    for words in lines.filter_map(shlex::split) {
        let commands = words.split(|word| ["|", ">", "&", "&&"].contains(&&**word));
        calls.extend(
            commands.filter_map(|words| Some(words.strip_prefix(&[program.to_owned()])?.to_vec())),
        );
    }
    assert!(!calls.is_empty(), "the docs never call {program}");
    calls
}

/// A final `--help` has the program parse what comes before it, and do nothing.
fn assert_parses(mut command: Command, arguments: &[String]) {
    let output = command.args(arguments).arg("--help").output().unwrap();
    assert!(
        output.status.success(),
        "{arguments:?}: {}",
        String::from_utf8_lossy(&output.stderr)
    );
}

#[test]
fn every_pincer_command_parses() {
    calls("pincer")
        .iter()
        .for_each(|arguments| assert_parses(pincer(), arguments));
}

#[test]
#[ignore = "needs kubectl and helm: run `cargo xtask e2e`"]
fn every_kubectl_and_helm_command_parses() {
    for tool in [Tool::Kubectl, Tool::Helm] {
        calls(tool.name())
            .iter()
            .for_each(|arguments| assert_parses(Command::new(tool.path()), arguments));
    }
}

#[test]
fn every_sink_and_every_part_of_one_is_valid() {
    let node = Node::default();
    let sink = "apiVersion: lobster.io/v1\nkind: LobsterSink\nmetadata: {name: part, namespace: shop}\nspec:\n  logExportRules:\n  - name: part\n    interval: 1m\n";
    let indent = |block: &str, depth| {
        block
            .lines()
            .map(|line| format!("{}{line}\n", " ".repeat(depth)))
            .collect::<String>()
    };
    let mut checked = 0;
    for block in blocks("yaml") {
        let manifest = match block.split(':').next().unwrap() {
            "apiVersion" if block.contains("kind: LobsterSink") => block,
            "filter" => format!(
                "{sink}    localDirectory: {{path: out}}\n{}",
                indent(&block, 4)
            ),
            "pathTemplate" => format!(
                "{sink}    filter: {{}}\n    localDirectory:\n      path: out\n{}",
                indent(&block, 6)
            ),
            "cluster" => {
                // The chart's values, with one sink.
                let (_, spec) = block.split_once("    logExportRules:").unwrap();
                let (head, _) = sink.split_once("  logExportRules:").unwrap();
                format!("{head}  logExportRules:{spec}")
            }
            "apiVersion" | "kind" | "metadata" => continue,
            _destination => format!("{sink}    filter: {{}}\n{}", indent(&block, 4)),
        };
        let output = pincer()
            .args(["check", "--output=json"])
            .arg(node.write("sink.yaml", &manifest))
            .output()
            .unwrap();
        let report: serde_json::Value = serde_json::from_slice(&output.stdout).unwrap();
        // The modules that an example names are the reader's own.
        let is_missing_module = |problem: &serde_json::Value| {
            ["there is no LobsterModule", "cannot read"]
                .iter()
                .any(|cause| problem["cause"].as_str().unwrap().starts_with(cause))
        };
        assert!(
            report["problems"]
                .as_array()
                .unwrap()
                .iter()
                .all(is_missing_module),
            "{manifest}\n{report:#}"
        );
        checked += 1;
    }
    assert!(checked > 10, "{checked}");
}

#[test]
fn every_link_leads_to_a_file_and_a_heading() {
    let anchor = |heading: &str| {
        heading
            .trim_start_matches('#')
            .trim()
            .to_lowercase()
            .replace(' ', "-")
            .replace(|c: char| !c.is_alphanumeric() && !"-_".contains(c), "")
    };
    for (path, text) in pages() {
        let prose: String = text.split('`').step_by(2).collect();
        for link in prose
            .split("](")
            .skip(1)
            .filter_map(|rest| rest.split(')').next())
            .filter(|link| !link.contains("://"))
        {
            let (file, heading) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() {
                path.clone()
            } else {
                path.with_file_name(file)
            };
            assert!(target.exists(), "{}: {link}", path.display());
            let has_heading = || {
                fs::read_to_string(&target)
                    .unwrap()
                    .lines()
                    .any(|line| line.starts_with('#') && anchor(line) == heading)
            };
            assert!(
                heading.is_empty() || has_heading(),
                "{}: {link}",
                path.display()
            );
        }
    }
}

#[test]
fn the_agents_page_names_every_metric() {
    let node = Node::default();
    node.pod("shop", "web-1").count(0..1);
    node.sink("shop", "count", json!([counting("lines")]));
    node.sink("shop", "export", json!([exporting("out")]));
    let page = include_str!("../../docs/agent.md");
    for line in once(&node, &[]).ok().0.lines() {
        if let Some((name, _)) = line
            .strip_prefix("# TYPE ")
            .and_then(|rest| rest.split_once(' '))
        {
            assert!(
                page.contains(&format!("`{}", name.trim_start_matches("pincer_rule_"))),
                "{name}"
            );
        }
    }
}
