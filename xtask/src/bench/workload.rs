//! Seeded logs: JSON lines, access logs and stack traces, with `error` in one line of a hundred.

use std::fmt::Write;

use fastrand::Rng;
use pincer_testbed::node::{Container, Node};
use serde_json::{Value, json};

pub const NAMESPACE: &str = "shop";
pub const NODE: &str = "bench";
pub const FOUR_WORDS: &str = "(?i)error|timeout|refused|panic";
pub const PATTERNS: [&str; 5] = [
    "error",
    "(?i)error",
    "timeout|refused|panic|fatal",
    r#"" 5\d\d "#,
    r"\d+\.\d+\.\d+\.\d+:\d+",
];
/// It has no rare text to search for, and more states than an automaton can keep.
pub const WORST_PATTERN: &str = r"[a-z].{30}[A-Z].{20}!?\b$";

const ROUTES: [&str; 8] = [
    "items", "cart", "checkout", "search", "users", "orders", "reviews", "stock",
];
const EVENTS: [&str; 6] = [
    "request finished",
    "cache refreshed",
    "order accepted",
    "session renewed",
    "message published",
    "query planned",
];
const TROUBLES: [&str; 8] = [
    "upstream timeout",
    "connection refused",
    "recovered from panic",
    "fatal signal",
    "ERROR from the gateway",
    "deadlock detected",
    "too many open files",
    "certificate expired",
];
const AGENTS: [&str; 4] = [
    "Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/131.0 Safari/537.36",
    "Mozilla/5.0 (iPhone; CPU iPhone OS 18_1 like Mac OS X) AppleWebKit/605.1.15 Mobile/15E148",
    "Mozilla/5.0 (Windows NT 10.0; Win64; x64; rv:133.0) Gecko/20100101 Firefox/133.0",
    "kube-probe/1.36",
];

/// What a tenant might watch for. Further ones differ by a number.
pub fn many_patterns(count: usize) -> Vec<String> {
    let plain = [
        "deadlock",
        "(?i)out of memory",
        "too many open files",
        "certificate expired",
        "(?i)exception",
        "Caused by:",
        "segfault",
        "(?i)unauthorized",
        "(?i)forbidden",
        "broken pipe",
        "connection reset",
        "no space left",
        "slow query",
        "rate limit",
        "circuit open",
        "(?i)retrying",
        "lease lost",
        "OOMKilled",
        "checksum mismatch",
        "(?i)deprecated",
        "permission denied",
        "disk pressure",
        "leader changed",
        "rollback",
        "evicted",
    ];
    let shaped = [
        r#""level":"warn""#,
        r#""level":"error""#,
        r#"" 404 "#,
        r#"" 429 "#,
        r#""duration_ms":\d{4,}"#,
        r"POST /api/v1/checkout/\d+",
        r"DELETE /api/v1/users",
        r#"user-0000\d"#,
        r"status=(failed|aborted)",
        r"took \d+s",
        r"(?i)panic|fatal",
        r"\bNaN\b",
        r"Illegal\w+Exception",
        r"at shop\.cart\.\w+\.save",
        r"exit code [1-9]",
        r"queue depth \d{4}",
        r"(?i)tls handshake",
        r"HTTP/1\.0",
        r"sql: .*denied",
    ];
    let known = [FOUR_WORDS]
        .into_iter()
        .chain(PATTERNS)
        .chain(plain)
        .chain(shaped)
        .map(str::to_owned);
    known
        .chain((0..).map(|number| format!("code E{number:04} raised")))
        .take(count)
        .collect()
}

pub struct Speaker {
    rng: Rng,
    is_json: bool,
    /// The lines left of a stack trace.
    frames: u8,
}

impl Speaker {
    pub fn new(index: usize) -> Self {
        Self {
            rng: Rng::with_seed(index as u64 + 1),
            is_json: index.is_multiple_of(2),
            frames: 0,
        }
    }

    /// Appends one CRI record.
    pub fn speak(&mut self, time: &str, out: &mut String) {
        let stream = if self.frames > 0 { "stderr" } else { "stdout" };
        let message = self.message();
        // Writing to a string cannot fail.
        let _ = writeln!(out, "{time} {stream} F {message}");
    }

    pub fn message(&mut self) -> String {
        let rng = &mut self.rng;
        let route = ROUTES[rng.usize(..ROUTES.len())];
        if self.frames > 0 {
            self.frames -= 1;
            return match self.frames {
                19 => format!(
                    "java.lang.IllegalStateException: {route} {} has no owner",
                    rng.u32(..1_000_000)
                ),
                _ => format!(
                    "\tat shop.{route}.Handler{0}.{1}(Handler{0}.java:{2})",
                    rng.u8(..20),
                    ["load", "save", "check"][rng.usize(..3)],
                    rng.u16(20..900)
                ),
            };
        }
        if self.is_json && rng.u16(..500) == 0 {
            self.frames = 20;
        }
        let (is_error, id) = (rng.u8(..100) == 0, rng.u32(..1_000_000));
        let method = ["GET", "GET", "GET", "GET", "POST", "PUT"][rng.usize(..6)];
        let address = format!("10.{}.{}.{}", rng.u8(..), rng.u8(..), rng.u8(..));
        if !self.is_json {
            let status = if is_error {
                500 + rng.u16(..4)
            } else {
                [200, 200, 200, 200, 200, 200, 201, 204, 304, 404][rng.usize(..10)]
            };
            let (agent, note) = (
                AGENTS[rng.usize(..AGENTS.len())],
                if is_error { "upstream_error" } else { "-" },
            );
            let request = format!(
                "\"{method} /api/v1/{route}/{id} HTTP/1.1\" {status} {}",
                rng.u32(..60_000)
            );
            return format!(
                "{address} - - [06/Jan/2025:12:{:02}:{:02} +0000] {request} \"-\" \"{agent}\" 0.{:03} {note}",
                rng.u8(..60),
                rng.u8(..60),
                rng.u16(..1000)
            );
        }
        let (level, text) = match (is_error, rng.u8(..200)) {
            (true, _) => ("error", format!("call to {address}:8443 failed")),
            (_, 0) => ("warn", TROUBLES[rng.usize(..TROUBLES.len())].to_owned()),
            _ => ("info", EVENTS[rng.usize(..EVENTS.len())].to_owned()),
        };
        let request = format!(
            r#""method":"{method}","path":"/api/v1/{route}/{id}","duration_ms":{}"#,
            rng.u16(..1010)
        );
        format!(
            r#"{{"level":"{level}","logger":"shop.{route}","msg":"{text}",{request},"user":"user-{:05}","trace_id":"{:032x}"}}"#,
            rng.u32(..100_000),
            rng.u128(..)
        )
    }
}

pub fn pod_name(index: usize) -> String {
    format!("app-{index}")
}

pub fn pods(node: &Node, count: usize) -> Vec<(Container, Speaker)> {
    (0..count)
        .map(|index| (node.pod(NAMESPACE, &pod_name(index)), Speaker::new(index)))
        .collect()
}

/// A pod of a Deployment, with the one container `app`.
pub struct Pod {
    pub namespace: String,
    pub name: String,
    /// Hexadecimal, or the collector would not find the pod's name in its log's path.
    pub uid: String,
}

impl Pod {
    fn new(index: usize, namespaces: usize) -> Self {
        Self {
            namespace: match index % namespaces {
                0 => NAMESPACE.to_owned(),
                nth => format!("team-{nth}"),
            },
            name: pod_name(index),
            uid: format!("00000000-0000-4000-8000-{index:012x}"),
        }
    }

    pub fn folder(&self) -> String {
        format!("{}_{}_{}", self.namespace, self.name, self.uid)
    }

    /// Without the UID, which an API server chooses.
    pub fn object(&self) -> Value {
        let labels = json!({ "app": "web", "tier": "backend", "version": "1.4.2", "pod-template-hash": "7d4b9c6f5" });
        let owner = json!({ "apiVersion": "apps/v1", "kind": "ReplicaSet", "name": "web-7d4b9c6f5", "uid": "1", "controller": true });
        json!({
            "apiVersion": "v1", "kind": "Pod",
            "metadata": { "namespace": self.namespace, "name": self.name, "labels": labels, "ownerReferences": [owner] },
            "spec": { "nodeName": NODE, "containers": [{ "name": "app", "image": "registry.example/web:1.4.2" }] },
        })
    }
}

/// A node whose logs are all written.
pub struct Workload {
    pub node: Node,
    pub pods: Vec<Pod>,
    pub lines: u64,
    pub bytes: u64,
}

impl Workload {
    pub fn write(files: usize, lines: u64) -> Self {
        Self::across(1, files, lines)
    }

    pub fn across(namespaces: usize, files: usize, lines: u64) -> Self {
        let (node, per_file) = (Node::default(), lines / files as u64);
        let pods = Vec::from_iter((0..files).map(|index| Pod::new(index, namespaces)));
        let (mut bytes, mut text) = (0, String::new());
        for (index, pod) in pods.iter().enumerate() {
            let (container, mut speaker) =
                (node.container(&pod.folder(), "app"), Speaker::new(index));
            for line in 0..per_file {
                let (second, nanos) = (line * 3600 / per_file, line * 7_654_321 % 1_000_000_000);
                speaker.speak(
                    &format!(
                        "2025-01-06T12:{:02}:{:02}.{nanos:09}Z",
                        second / 60,
                        second % 60
                    ),
                    &mut text,
                );
                if text.len() > 1 << 18 || line + 1 == per_file {
                    container.append(&text);
                    bytes += text.len() as u64;
                    text.clear();
                }
            }
        }
        Self {
            node,
            pods,
            lines: per_file * files as u64,
            bytes,
        }
    }
}
