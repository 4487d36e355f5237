//! The agent against Elasticsearch, CloudWatch Logs and Cloud Logging.

use std::collections::BTreeMap;
use std::sync::Arc;

use axum::extract::State;
use axum::http::{HeaderMap, StatusCode, Uri};
use parking_lot::Mutex;
use pincer_testbed::moto::{Moto, REGION};
use pincer_testbed::node::{NOON, Node};
use pincer_testbed::objects::numbers_in;
use pincer_testbed::opensearch::OpenSearch;
use pincer_testbed::program::Agent;
use serde_json::{Value, json};

use crate::{follow, pincer, up_to, with};

/// For an agent that needs variables of its own.
const RUN_ONCE: &[&str] = &[
    "run",
    "--once",
    "--sinks=sinks",
    "--pod-logs=pods",
    "--kubelet-pods=kubelet",
    "--state-dir=state",
    "--log-level=trace",
];

fn sink(node: &Node, destinations: &[Value]) {
    let rule = |(number, destination): (usize, &Value)| {
        with(
            json!({ "name": format!("rule-{number}"), "interval": "1s", "filter": {} }),
            destination.clone(),
        )
    };
    node.sink(
        "shop",
        "export",
        destinations.iter().enumerate().map(rule).collect(),
    );
}

fn wait_for_lines(agent: &mut Agent, lines: u64) {
    agent.wait_for_metrics("deliveries", |metrics| {
        metrics.of_rule("delivered_lines_total", "rule-0") >= Some(lines)
    });
}

fn wait_for_failure(agent: &mut Agent) {
    agent.wait_for_metrics("a failure", |metrics| {
        metrics.is_in_state("rule-0", "failing")
    });
}

fn sorted_numbers<'a>(messages: impl IntoIterator<Item = &'a str>) -> Vec<u64> {
    let mut numbers: Vec<_> = messages
        .into_iter()
        .flat_map(|message| numbers_in(message.as_bytes()))
        .collect();
    numbers.sort_unstable();
    numbers
}

#[test]
#[ignore = "needs OpenSearch: run `cargo xtask e2e`"]
fn opensearch_holds_each_line_once_after_it_and_the_agent_are_killed() {
    let (node, mut server) = (Node::default(), OpenSearch::start());
    let web = node.pod("shop", "web-1");
    let elasticsearch =
        |index| json!({ "elasticsearch": { "destination": server.url(), "index": index } });
    let (dated, shared) = (
        elasticsearch(r#"logs-{{.Namespace}}-{{TimeLayout "2006.01.02"}}"#),
        elasticsearch("shared"),
    );
    // These two start at the same line and write to one index, so their ids must differ.
    let of_first_lines =
        |include| with(shared.clone(), json!({ "filter": { "include": include } }));
    sink(
        &node,
        &[
            dated,
            of_first_lines("^old [01]$"),
            of_first_lines("^old [02]$"),
        ],
    );
    web.say_at(NOON, ["old 0", "old 1", "old 2"]);
    let mut agent = follow(&node, &[]);
    web.count(3..1000);
    wait_for_lines(&mut agent, 1000);

    web.count(1000..6000);
    wait_for_lines(&mut agent, 1001);
    server.stop();
    web.count(6000..7000);
    wait_for_failure(&mut agent);
    drop(agent);

    web.count(7000..8000);
    server.restart();
    crate::once(&node, &[]).ok();
    let numbers = |indices| {
        sorted_numbers(
            server
                .documents(indices)
                .iter()
                .map(|document| document["log"].as_str().unwrap()),
        )
    };
    assert_eq!(numbers("logs-shop-*"), up_to(8000));
    assert_eq!(numbers("logs-shop-2025.01.06"), up_to(3));
    assert_eq!(numbers("shared"), [0, 0, 1, 2]);
}

#[test]
#[ignore = "needs moto: run `cargo xtask e2e`"]
fn moto_gets_every_line_across_an_outage_in_which_it_forgets_its_groups() {
    let (node, mut server) = (Node::default(), Moto::start());
    let web = node.pod("shop", "web-1");
    let service = json!({
        "destination": server.url(), "region": REGION, "accessKey": "access", "secretKey": "secret",
        "logGroup": "/k8s/{{.Namespace}}", "logStream": "{{.Pod}}/{{.Container}}",
    });
    sink(&node, &[json!({ "cloudWatch": service })]);
    web.say_at(NOON, ["too old"]);
    web.count(0..500);
    let mut agent = follow(&node, &[]);
    wait_for_lines(&mut agent, 500);
    let mut messages = server.messages("/k8s/shop", "web-1/app");

    server.stop();
    web.count(500..1000);
    wait_for_failure(&mut agent);
    web.count(1000..1500);
    server.restart();
    wait_for_lines(&mut agent, 1500);
    messages.extend(server.messages("/k8s/shop", "web-1/app"));
    let mut numbers = sorted_numbers(messages.iter().map(String::as_str));
    numbers.dedup();
    assert_eq!(numbers, up_to(1500));
    assert_eq!(
        agent
            .stop()
            .ok()
            .sum("pincer_dropped_lines_total", &["reason=too_old"]),
        Some(1)
    );
}

#[test]
#[ignore = "needs moto: run `cargo xtask e2e`"]
fn an_administrator_writes_to_cloud_watch_with_the_agents_own_keys() {
    let (node, server) = (Node::default(), Moto::start());
    let service =
        json!({ "destination": server.url(), "region": REGION, "logGroup": "g", "logStream": "s" });
    sink(&node, &[json!({ "cloudWatch": service })]);
    node.pod("shop", "web-1").say(["paid"]);
    let keys = [
        ("AWS_ACCESS_KEY_ID", "access"),
        ("AWS_SECRET_ACCESS_KEY", "secret"),
    ];
    for arguments in [&["check", "--connect", "sinks"], RUN_ONCE] {
        let ended = pincer()
            .current_dir(node.path(""))
            .envs(keys)
            .args(arguments)
            .output()
            .unwrap();
        assert!(ended.status.success(), "{ended:?}");
    }
    assert_eq!(server.messages("g", "s"), ["paid"]);
}

/// Stands in for both the metadata server and Cloud Logging.
#[derive(Default)]
struct Google {
    writes: Vec<Value>,
}

/// Every other write is stored and then answered with 503.
async fn answer(
    State(google): State<Arc<Mutex<Google>>>,
    uri: Uri,
    headers: HeaderMap,
    body: String,
) -> (StatusCode, &'static str) {
    let has = |name, value| headers.get(name).is_some_and(|found| found == value);
    match uri
        .path()
        .strip_prefix("/computeMetadata/v1/instance/")
        .filter(|_| has("metadata-flavor", "Google"))
    {
        Some("service-accounts/default/token") => (
            StatusCode::OK,
            r#"{"access_token":"private-token","expires_in":3000}"#,
        ),
        Some("attributes/cluster-name") => (StatusCode::OK, "gke-1"),
        Some("attributes/cluster-location") => (StatusCode::OK, "europe-west4"),
        _ if uri.path() == "/v2/entries:write" && has("authorization", "Bearer private-token") => {
            let writes = &mut google.lock().writes;
            writes.push(serde_json::from_str(&body).unwrap());
            (
                if writes.len() % 2 == 1 {
                    StatusCode::SERVICE_UNAVAILABLE
                } else {
                    StatusCode::OK
                },
                "{}",
            )
        }
        _ => (StatusCode::FORBIDDEN, ""),
    }
}

#[test]
fn an_administrator_writes_to_cloud_logging_as_the_workload_and_repeats_ids() {
    let (node, google) = (Node::default(), Arc::<Mutex<Google>>::default());
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let listener = runtime
        .block_on(tokio::net::TcpListener::bind("127.0.0.1:0"))
        .unwrap();
    let address = listener.local_addr().unwrap().to_string();
    runtime.spawn(
        axum::serve(
            listener,
            axum::Router::new()
                .fallback(answer)
                .with_state(google.clone()),
        )
        .into_future(),
    );

    let service = json!({ "destination": format!("http://{address}"), "project": "shop-1", "logName": "{{.Namespace}}/{{.Container}}" });
    sink(&node, &[json!({ "cloudLogging": service })]);
    node.pod("shop", "web-1").count(0..1500);
    let ended = (pincer()
        .current_dir(node.path(""))
        .env("GCE_METADATA_HOST", address))
    .args(RUN_ONCE)
    .output()
    .unwrap();
    let log = String::from_utf8_lossy(&ended.stderr);
    assert!(
        ended.status.success() && !log.contains("private-token"),
        "{log}"
    );

    let writes = &google.lock().writes;
    let first = &writes[0]["entries"][0];
    let place = &first["resource"]["labels"];
    assert_eq!(
        [
            &first["logName"],
            &place["cluster_name"],
            &place["location"]
        ],
        ["projects/shop-1/logs/shop%2Fapp", "gke-1", "europe-west4"]
    );
    let entries: Vec<_> = writes
        .iter()
        .flat_map(|write| write["entries"].as_array().unwrap())
        .collect();
    let by_id: BTreeMap<_, _> = entries
        .iter()
        .map(|entry| {
            (
                entry["insertId"].as_str(),
                entry["textPayload"].as_str().unwrap(),
            )
        })
        .collect();
    assert_eq!(
        (entries.len(), sorted_numbers(by_id.into_values())),
        (3000, up_to(1500))
    );
}
