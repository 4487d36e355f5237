//! Kafka as it is run in production: far away, strict about sizes, and asking for certificates.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Instant;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::*;

#[test]
#[ignore = "needs Kafka: run `cargo xtask e2e`"]
fn kafka_as_in_production() {
    let (certificate, key) = identity();
    let broker = Broker {
        server: Kafka::start(&format!("{key}{certificate}")),
        certificate,
        runtime: tokio::runtime::Runtime::new().unwrap(),
    };
    certificates_go_both_ways(&broker, &key);
    topics_and_keys_follow_their_templates(&broker);
    extensions_go_with_the_token(&broker);
    // Where that listener tells clients to go.
    let real = broker.server.address(Listener::Misleading);
    let relay = Relay::start(&broker, &real.replace("127.0.0.1", "127.0.0.2"), real);
    no_request_exceeds_the_rules_limit(&broker, &relay);
    round_trips_do_not_bound_throughput(&broker, 1, "");
    round_trips_do_not_bound_throughput(&broker, 12, "{{.Pod}}");
}

/// Stands before a listener, and holds back each reply for 30 ms.
#[derive(Default)]
struct Relay {
    address: String,
    largest_request: AtomicUsize,
    /// The short ones.
    requests: Mutex<Vec<u8>>,
}

impl Relay {
    fn start(broker: &Broker, address: &str, real: String) -> Arc<Self> {
        let listener = broker
            .runtime
            .block_on(tokio::net::TcpListener::bind(address))
            .unwrap();
        let address = listener.local_addr().unwrap().to_string();
        let relay = Arc::new(Self {
            address,
            ..Self::default()
        });
        let shared = relay.clone();
        broker.runtime.spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                tokio::spawn(shared.clone().pass(client, real.clone()));
            }
        });
        relay
    }

    async fn pass(self: Arc<Self>, mut client: TcpStream, real: String) -> std::io::Result<()> {
        let mut server = TcpStream::connect(real).await?;
        loop {
            let request = frame(&mut client).await?;
            self.largest_request.fetch_max(request.len(), Relaxed);
            if request.len() < 1000 {
                self.requests.lock().extend(&request);
            }
            server.write_all(&request).await?;
            let reply = frame(&mut server).await?;
            tokio::time::sleep(Duration::from_millis(30)).await;
            client.write_all(&reply).await?;
        }
    }
}

async fn frame(socket: &mut TcpStream) -> std::io::Result<Vec<u8>> {
    let length = socket.read_u32().await?;
    let mut frame = length.to_be_bytes().to_vec();
    socket.take(length.into()).read_to_end(&mut frame).await?;
    Ok(frame)
}

fn certificates_go_both_ways(broker: &Broker, key: &str) {
    broker.create(&["mutual", "anonymous", "system"], 1, "1048588");
    let tls = json!({ "tls": { "enable": true, "caCertificate": broker.certificate } });
    let own = json!({ "tls": { "clientCertificate": broker.certificate, "clientKey": key } });
    let mutual = broker.rule("mutual", Listener::MutualTls, with(tls.clone(), own));
    let node = Node::default();
    node.sink("shop", "export", json!([mutual]));
    node.pod("shop", "web-1").count(0..10);
    once(&node, &[]).ok();
    assert_eq!(broker.numbers("mutual", 0), up_to(10));

    let system = broker.rule(
        "system",
        Listener::Tls,
        json!({ "tls": { "enable": true } }),
    );
    node.sink(
        "shop",
        "export",
        json!([broker.rule("anonymous", Listener::MutualTls, tls), system]),
    );
    let (_, report) = check_connect(&node);
    assert_ne!(problem_of(&report, "anonymous"), "", "{report}");
    assert!(problem_of(&report, "system").contains("SSL"), "{report}");

    node.sink("shop", "export", json!([system]));
    let mut check = crate::pincer();
    check.env(
        "SSL_CERT_FILE",
        node.write("roots.pem", &broker.certificate),
    );
    let output = check
        .current_dir(node.path(""))
        .args(["check", "sinks", "--connect"])
        .output()
        .unwrap();
    assert!(output.status.success(), "{output:?}");
}

fn topics_and_keys_follow_their_templates(broker: &Broker) {
    broker.create(&["of-web-1", "of-web-2", "by-pod"], 1, "1048588");
    let node = Node::default();
    let topics = json!({ "topic": "of-{{.Pod}}", "key": "{{.Container}}" });
    let rules = [
        broker.rule("topics", Listener::Plain, topics),
        broker.rule(
            "by-pod",
            Listener::Plain,
            json!({ "key": "{{.Namespace}}/{{.Pod}}" }),
        ),
    ];
    node.sink("shop", "export", json!(rules));
    node.pod("shop", "web-1").count(0..2);
    node.pod("shop", "web-2").count(2..3);
    once(&node, &[]).ok();
    let keyed = |topic| {
        let text = |bytes: Option<&[u8]>| String::from_utf8_lossy(bytes.unwrap()).into_owned();
        let describe = |record: &OwnedMessage| {
            format!("{} {}", text(record.key()), number(&text(record.payload())))
        };
        let mut all: Vec<_> = broker.records(topic, 0).iter().map(describe).collect();
        all.sort();
        all
    };
    assert_eq!(keyed("of-web-1"), ["app 0", "app 1"]);
    assert_eq!(keyed("of-web-2"), ["app 2"]);
    assert_eq!(
        keyed("by-pod"),
        ["shop/web-1 0", "shop/web-1 1", "shop/web-2 2"]
    );
}

fn extensions_go_with_the_token(broker: &Broker) {
    broker.create(&["extended"], 1, "1048588");
    let relay = Relay::start(broker, "127.0.0.1:0", broker.server.address(Listener::Sasl));
    let issue = async || axum::Json(json!({ "access_token": TOKEN }));
    let (_issuer, url) = serve(axum::Router::new().fallback(issue));
    let more = json!({ "brokers": [relay.address], "sasl": { "extensions": { "logicalCluster": "lkc-1" } } });
    let node = Node::default();
    node.sink(
        "shop",
        "export",
        json!([broker.rule("extended", Listener::Sasl, with(oauth(&url, ""), more))]),
    );
    node.pod("shop", "web-1").count(0..10);
    once(&node, &[]).ok();
    assert_eq!(broker.numbers("extended", 0), up_to(10));
    assert!(
        String::from_utf8_lossy(&relay.requests.lock()).contains("\x01logicalCluster=lkc-1\x01")
    );
}

fn no_request_exceeds_the_rules_limit(broker: &Broker, relay: &Relay) {
    broker.create(&["limited"], 1, "1048588");
    let node = Node::default();
    let more = json!({ "maxRequestBytes": 20_000, "key": "{{.Pod}}" });
    node.sink(
        "shop",
        "export",
        json!([broker.rule("limited", Listener::Misleading, more)]),
    );
    let web = node.pod("shop", "web-1");
    web.count(0..3000);
    web.say(["x".repeat(50_000)]);
    let metrics = once(&node, &[]).ok();
    assert_eq!(
        metrics.sum("pincer_cut_lines_total", &["reason=destination_limit"]),
        Some(1)
    );
    let texts = broker.texts("limited", 0);
    assert!(texts.len() == 3001 && texts[3000].ends_with("x...[truncated]"));
    let largest = relay.largest_request.load(Relaxed);
    assert!((18_000..=20_000).contains(&largest), "{largest}");
}

fn round_trips_do_not_bound_throughput(broker: &Broker, partitions: i32, key: &str) {
    const LINES: u64 = 110 * 2000;
    let topic = format!("distant-{partitions}");
    broker.create(&[&topic], partitions, "1048588");
    let node = Node::default();
    node.sink(
        "shop",
        "export",
        json!([broker.rule(
            "distant",
            Listener::Misleading,
            json!({ "topic": topic, "key": key })
        )]),
    );
    for pod in 0..110 {
        node.pod("shop", &format!("web-{pod}"))
            .say((0..LINES / 110).map(|number| format!("{number:0100}")));
    }
    let start = Instant::now();
    let metrics = once(&node, &[]).ok();
    let rate = LINES as f64 / start.elapsed().as_secs_f64();
    println!(
        "{rate:.0} lines a second to {partitions} partitions, with 30 ms to each acknowledgement"
    );
    assert_eq!(
        metrics.of_rule("delivered_lines_total", "distant"),
        Some(LINES)
    );
    assert!(rate >= 20_000.0, "{rate}");
}
