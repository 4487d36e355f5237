//! `pincer run --kube` and `--sync-url`. The agent has the chart's own service account.

mod faults;
mod mock;
mod modules;
mod outage;
mod pods;
mod scale;
mod shipping;
mod synced;
mod tenants;

use std::thread;
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use pincer_cluster::fetch::digest;
use pincer_testbed::kube::Cluster;
use pincer_testbed::node::{Container, Node, sink};
use pincer_testbed::program::{Agent, eventually};
use serde_json::{Value, json};

use crate::{follow, with};

/// Test servers listen on loopback, which is closed to tenants unless it is opened.
const OPEN_LOOPBACK: &str = "--allow-address=127.0.0.1";

/// A node of a real cluster. It and its first namespace have one name.
struct Site<'a> {
    cluster: &'a Cluster,
    name: &'static str,
    node: Node,
    flags: [String; 3],
}

impl<'a> Site<'a> {
    fn new(cluster: &'a Cluster, name: &'static str) -> Self {
        cluster.create_namespace(name);
        let kubeconfig = format!("--kubeconfig={}", cluster.agent_kubeconfig().display());
        Self {
            cluster,
            name,
            node: Node::default(),
            flags: ["--kube".into(), format!("--node={name}"), kubeconfig],
        }
    }

    fn flags<'b>(&'b self, more: &[&'b str]) -> Vec<&'b str> {
        let own = self.flags.iter().map(String::as_str);
        own.chain(more.iter().copied()).collect()
    }

    fn follow(&self, flags: &[&str]) -> Agent {
        follow(&self.node, &self.flags(flags))
    }

    fn apply(&self, object: Value) {
        self.cluster.apply(&object.to_string());
    }

    fn sink(&self, name: &str, rules: Value) {
        self.apply(sink(self.name, name, rules));
    }

    fn pod_object(&self, metadata: Value) -> Value {
        json!({
            "apiVersion": "v1",
            "kind": "Pod",
            "metadata": with(json!({ "namespace": self.name }), metadata),
            "spec": { "nodeName": self.name, "containers": [{ "name": "app", "image": "app" }] },
        })
    }

    /// Creates the pod and its log folder.
    fn pod(&self, metadata: Value) -> Container {
        let object = self.pod_object(metadata).to_string();
        let folder = "--output=jsonpath={.metadata.namespace}_{.metadata.name}_{.metadata.uid}";
        let create = ["create", "--validate=false", "-f", "-", folder];
        let folder = self.cluster.try_kubectl(&create, &object).unwrap();
        self.node.container(folder.trim(), "app")
    }

    fn kubectl(&self, command: &str) -> String {
        let words: Vec<_> = command.split_whitespace().collect();
        (self.cluster).kubectl(&[&["--namespace", self.name], &words[..]].concat())
    }

    /// Waits for an Event on one of the namespace's sinks, and returns its message.
    #[track_caller]
    fn event(&self, agent: &Agent, reason: &str, text: &str) -> String {
        let find = || {
            thread::sleep(Duration::from_millis(500));
            let mut events = self.events().into_iter();
            events.find(|(found, message)| found == reason && message.contains(text))
        };
        let found = eventually(find);
        let (_, message) = found.unwrap_or_else(|| {
            panic!(
                "no {reason} with {text}: {:?}\n{}",
                self.events(),
                agent.log()
            )
        });
        message
    }

    /// Their reasons and messages.
    fn events(&self) -> Vec<(String, String)> {
        let ours = "--field-selector=source=pincer-agent";
        let events = self.cluster.get(&["events", "-n", self.name, ours]);
        let text = |value: &Value| value.as_str().unwrap().to_owned();
        let events = events["items"].as_array().unwrap().iter();
        events
            .map(|event| (text(&event["reason"]), text(&event["message"])))
            .collect()
    }

    /// Runs the commands that an Event gives for letting the agent read a Secret.
    fn grant(&self, message: &str) {
        for command in message.split_once("allow it with: ").unwrap().1.split("&&") {
            let words: Vec<_> = command.split_whitespace().skip(1).collect();
            self.cluster.kubectl(&words);
        }
    }

    fn secret(&self, name: &str, data: Value) {
        let metadata = json!({ "namespace": self.name, "name": name });
        self.apply(
            json!({ "apiVersion": "v1", "kind": "Secret", "metadata": metadata, "stringData": data }),
        );
    }
}

fn module(namespace: &str, name: &str, spec: Value) -> Value {
    json!({
        "apiVersion": "lobster.io/v1",
        "kind": "LobsterModule",
        "metadata": { "namespace": namespace, "name": name },
        "spec": spec,
    })
}

fn gzip(component: &[u8]) -> Vec<u8> {
    let mut packer = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    std::io::Write::write_all(&mut packer, component).unwrap();
    packer.finish().unwrap()
}

fn inline(component: &[u8]) -> Value {
    json!({ "inline": STANDARD.encode(gzip(component)), "sha256": digest(component) })
}

/// `rule`, for the pods that have the label `app` with this value.
fn for_app(app: &str, rule: Value) -> Value {
    with(rule, json!({ "filter": { "labels": [{ "app": app }] } }))
}

fn through(module: &str, rule: Value) -> Value {
    with(rule, json!({ "modules": [{ "module": module }] }))
}

#[track_caller]
fn wait_for_count(agent: &mut Agent, rule: &str, lines: u64) {
    agent.wait_for_metrics(&format!("{lines} lines of {rule}"), |metrics| {
        metrics.matched(rule) == Some(lines)
    });
}

#[track_caller]
fn wait_for_state(agent: &mut Agent, rule: &str, state: &str) {
    agent.wait_for_metrics(&format!("{rule} to be {state}"), |metrics| {
        metrics.is_in_state(rule, state)
    });
}

fn is_loaded(agent: &Agent, rule: &str) -> bool {
    agent.metrics().of_rule("state", rule).is_some()
}
