//! Faults, and the sharing of producers. The whole-program tests use the real Kafka.

use std::time::Duration;

use futures_util::future::join_all;
use pincer_spec::Destination;
use pincer_spec::resource::{Kafka, KafkaSasl};
use rdkafka::mocking::MockCluster;
use rdkafka::types::RDKafkaRespErr;

use super::mock::{Mock, bound_socket, reply};
use super::*;
use crate::service::testing::{lines, parts, senders};
use crate::transport::Timeouts;
use crate::{Envelope, Stream};

/// The broker's port is closed.
async fn probe(sasl: KafkaSasl, is_admin: bool) -> DeliveryError {
    let broker = bound_socket();
    let kafka = Kafka {
        brokers: vec![broker.local_addr().unwrap().to_string()],
        topic: "logs".into(),
        sasl: KafkaSasl {
            enable: Some(true),
            ..sasl
        },
        ..Kafka::default()
    };
    let envelope = Envelope {
        source: &Source::default(),
        node: "node-1",
        names: &[],
        format: None,
        zone: None,
        segment: 0,
    };
    let connector = Connector::new(AddressPolicy::default());
    let error = match connector.stream(&Destination::Kafka(Box::new(kafka)), "shop", is_admin) {
        Ok(stream) => stream.probe(envelope).await.unwrap_err(),
        Err(error) => error,
    };
    assert!(!format!("{error:?}").contains("hunter2"), "{error:?}");
    error
}

fn oauth(issuer: &Mock) -> KafkaSasl {
    KafkaSasl {
        mechanism: "OAUTHBEARER".into(),
        client_id: "id".into(),
        client_secret: "hunter2".into(),
        token_url: issuer.url().into(),
        ..KafkaSasl::default()
    }
}

#[tokio::test]
async fn a_tenants_token_url_is_under_the_address_policy() {
    let issuer = Mock::start([]);
    assert_eq!(
        probe(oauth(&issuer), false).await.kind(),
        "forbidden_address"
    );
    assert_eq!(issuer.methods(), "");
}

#[tokio::test]
async fn a_token_servers_wrong_answers_are_explained_without_secrets() {
    for (status, body, kind, words) in [
        (
            400,
            "invalid_client hunter2",
            "credentials",
            "invalid_client ***",
        ),
        (404, "", "not_found", "check `tokenUrl`"),
        (
            200,
            "access_token=hunter2",
            "credentials",
            "without an `access_token`",
        ),
        (
            200,
            r#"{"access_token":"hunter2\u0001"}"#,
            "credentials",
            "holds characters",
        ),
        (
            200,
            r#"{"access_token":"hunter2","expires_in":"99999999999"}"#,
            "connect",
            "Connection refused",
        ),
    ] {
        let issuer = Mock::start([reply(status, &[], body)]);
        let error = probe(oauth(&issuer), true).await;
        assert!(
            error.kind() == kind && error.to_string().contains(words),
            "{error:?}"
        );
    }
}

#[tokio::test]
async fn a_password_that_librdkafka_cannot_take_is_not_repeated() {
    let sasl = KafkaSasl {
        mechanism: "PLAIN".into(),
        user: "user".into(),
        password: "hunter2\0".into(),
        ..KafkaSasl::default()
    };
    assert_eq!(probe(sasl, true).await.kind(), "config");
}

fn rule(connector: &Connector, broker: &str, client: &str, topic: &str) -> Arc<dyn Stream> {
    let kafka = Kafka {
        brokers: vec![broker.into()],
        client_id: client.into(),
        topic: topic.into(),
        ..Kafka::default()
    };
    let destination = Destination::Kafka(Box::new(kafka));
    connector.stream(&destination, "shop", true).unwrap()
}

#[tokio::test]
async fn many_sources_are_one_request_and_a_topics_failure_is_its_own() {
    let cluster = MockCluster::new(1).unwrap();
    let refusal = RDKafkaRespErr::RD_KAFKA_RESP_ERR_TOPIC_AUTHORIZATION_FAILED;
    cluster.topic_error("closed", refusal).unwrap();
    let connector = Connector::new(AddressPolicy::default());
    let streams = ["a", "closed", "b", "a"]
        .map(|topic| rule(&connector, &cluster.bootstrap_servers(), "", topic));
    let messages = vec!["x".repeat(100); 10];
    let (senders, lines) = (senders(110, |_| Vec::new()), lines(&messages));
    let parts = parts(&senders, &lines);
    for _ in 0..2 {
        let outcomes = join_all(streams.iter().map(|stream| stream.send(&parts))).await;
        let outcomes: Vec<_> = (outcomes.into_iter())
            .map(|sent| sent.map(|sent| sent.bytes).map_err(|error| error.kind()))
            .collect();
        assert_eq!(
            outcomes,
            [Ok(110_000), Err("credentials"), Ok(110_000), Ok(110_000)]
        );
    }
}

#[tokio::test]
async fn few_producers_are_open_at_once_and_none_waits_for_ever() {
    let cluster = MockCluster::new(1).unwrap();
    let silent = bound_socket().listen(64).unwrap();
    let timeouts = Timeouts {
        connect: Duration::from_secs(1),
        ..Timeouts::default()
    };
    let connector = Connector::with_timeouts(AddressPolicy::default(), timeouts);
    let (senders, lines) = (senders(1, |_| Vec::new()), lines(&["a"]));
    let parts = parts(&senders, &lines);
    let healthy = ["1", "2", "3", "4", "5"]
        .map(|client| rule(&connector, &cluster.bootstrap_servers(), client, "logs"));
    // Idle producers make way.
    for stream in &healthy {
        stream.send(&parts).await.unwrap();
    }

    let address = silent.local_addr().unwrap().to_string();
    let hanging =
        ["1", "1", "1", "2", "3", "4"].map(|client| rule(&connector, &address, client, "logs"));
    let order = futures_util::stream::FuturesUnordered::new();
    for (number, stream) in hanging.iter().chain(&healthy).enumerate() {
        let call = stream.send(&parts);
        order.push(async move { (number, call.await.is_ok()) });
    }
    let order: Vec<_> = futures_util::StreamExt::collect(order).await;
    assert!(
        order
            .iter()
            .all(|&(number, is_sent)| is_sent == (number >= 6)),
        "{order:?}"
    );
    // Three hanging producers took every place, so one of them had to end first.
    assert!(order[0].0 < 5, "{order:?}");
}
