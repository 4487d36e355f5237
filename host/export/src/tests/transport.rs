//! What both HTTP destinations must do when the network or the server misbehaves.

use std::time::Duration;

use pincer_spec::{Destination, resource};

use super::body::{Fickle, flip_a_byte};
use super::mock::{Mock, Step, bound_socket, reply, status};
use super::*;
use crate::transport::Timeouts;

const STORES: [fn(&str) -> Store; 2] = [basic_store, |url| Store::S3(s3_store(url))];

fn impatient(store: &Store, stall: Duration) -> Arc<dyn Bucket> {
    let timeouts = Timeouts {
        stall,
        ..Timeouts::default()
    };
    Connector::with_timeouts(AddressPolicy::default(), timeouts)
        .bucket(store, true)
        .unwrap()
}

/// More than the kernel's socket buffers hold.
fn huge() -> Body {
    prepare(numbered(24 << 10), Compression::None)
}

#[tokio::test]
async fn a_refused_connection_surely_stored_nothing() {
    let socket = bound_socket();
    let url = format!("http://{}", socket.local_addr().unwrap());
    for store in STORES {
        assert_fails(
            open(&store(&url)).put(object(&small("x"))).await,
            "connect",
            false,
            &url,
        );
    }
}

#[tokio::test]
async fn a_lost_reply_may_have_stored_the_object() {
    for store in STORES {
        let mock = Mock::start([Step::HangUp]);
        assert_fails(
            open(&store(&mock.url())).put(object(&small("x"))).await,
            "interrupted",
            true,
            "broke",
        );
    }
}

#[tokio::test]
async fn a_body_that_was_cut_off_stored_nothing() {
    let body = huge();
    for store in STORES {
        let mock = Mock::start([Step::HangUpEarly]);
        assert_fails(
            open(&store(&mock.url())).put(object(&body)).await,
            "interrupted",
            false,
            "broke",
        );
    }
}

#[tokio::test]
async fn after_a_broken_upload_an_early_refusal_is_heard() {
    let refusals = std::iter::repeat_with(|| Step::RefuseUnread).take(5);
    let mock = Mock::start(
        [Step::HangUpEarly, status(200), Step::HangUpEarly]
            .into_iter()
            .chain(refusals),
    );
    let (bucket, body) = (open(&basic_store(&mock.url())), huge());
    assert_fails(
        bucket.put(object(&body)).await,
        "interrupted",
        false,
        "broke",
    );
    assert_eq!(bucket.put(object(&body)).await.unwrap(), Put::Stored);
    assert_fails(
        put_until_answered(&*bucket, &body).await,
        "rejected",
        false,
        "size limit",
    );
}

#[tokio::test]
async fn a_silent_server_times_out_and_holds_up_nobody_else() {
    let (small, huge) = (small("x"), huge());
    for store in STORES {
        for (step, body, may_have_arrived) in
            [(Step::Silence, &small, true), (Step::Stall, &huge, false)]
        {
            let mock = Mock::start([step]);
            let result = impatient(&store(&mock.url()), Duration::from_millis(1500))
                .put(object(body))
                .await;
            assert_fails(result, "timeout", may_have_arrived, "no answer");
        }

        let mock = Mock::start([Step::Stall, status(200)]);
        let connector = Connector::new(AddressPolicy::default());
        let [stuck, healthy] =
            [(); 2].map(|()| connector.bucket(&store(&mock.url()), true).unwrap());
        let second = async {
            while mock.requests().is_empty() {
                tokio::time::sleep(Duration::from_millis(5)).await;
            }
            healthy.put(object(&small)).await
        };
        tokio::select! {
            result = stuck.put(object(&huge)) => panic!("{result:?}"),
            result = second => assert_eq!(result.unwrap(), Put::Stored),
        }
    }
}

#[tokio::test]
async fn a_slow_upload_outlasts_the_timeout_while_it_moves() {
    // 384 pauses of 10 ms.
    let mock = Mock::start([Step::Crawl(Duration::from_millis(10))]);
    let bucket = impatient(&Store::S3(s3_store(&mock.url())), Duration::from_secs(3));
    assert_eq!(bucket.put(object(&huge())).await.unwrap(), Put::Stored);
}

#[tokio::test]
async fn an_endless_reply_gives_a_short_clean_error() {
    for store in STORES {
        let mock = Mock::start([Step::Flood]);
        let text = assert_fails(
            open(&store(&mock.url())).put(object(&small("x"))).await,
            "server",
            true,
            "answered 500",
        );
        assert!(
            text.len() < 600 && !text.contains(char::is_control),
            "{text}"
        );
    }
}

#[tokio::test]
async fn a_segment_that_changed_never_arrives_whole() {
    for store in STORES {
        let mock = Mock::start([status(200)]);
        let result = open(&store(&mock.url()))
            .put(object(&Fickle::body(flip_a_byte)))
            .await;
        assert_fails(result, "spool", false, "different bytes");
        assert!(mock.requests().iter().all(|request| request.body.is_none()));
    }
}

#[tokio::test]
async fn tenants_reach_loopback_only_when_the_administrator_allows_it() {
    let body = small("x");
    let allowing = AddressPolicy {
        allow: vec!["127.0.0.1/32".parse().unwrap()],
        ..AddressPolicy::default()
    };
    for store in STORES {
        let mock = Mock::start([status(200), status(200)]);
        let put = async |policy: &AddressPolicy, host: &str| {
            let store = store(&format!("http://{host}:{}", mock.port));
            Connector::new(policy.clone())
                .bucket(&store, false)
                .unwrap()
                .put(object(&body))
                .await
        };
        // Each is a spelling of the mock's own address.
        for host in [
            "127.0.0.1",
            "localhost",
            "2130706433",
            "0x7f.1",
            "[::ffff:127.0.0.1]",
        ] {
            assert_fails(
                put(&AddressPolicy::default(), host).await,
                "forbidden_address",
                false,
                "loopback",
            );
        }
        assert_eq!(mock.methods(), "");
        for host in ["127.0.0.1", "localhost"] {
            assert_eq!(put(&allowing, host).await.unwrap(), Put::Stored);
        }
    }
}

#[tokio::test]
async fn a_tenant_cannot_use_an_administrators_connections() {
    let mock = Mock::start([Step::Answer(
        "HTTP/1.1 200 OK\r\ncontent-length: 0\r\n\r\n".into(),
    )]);
    let (store, body) = (basic_store(&format!("localhost:{}", mock.port)), small("x"));
    let connector = Connector::new(AddressPolicy::default());
    assert_eq!(
        connector
            .bucket(&store, true)
            .unwrap()
            .put(object(&body))
            .await
            .unwrap(),
        Put::Stored
    );
    let result = connector
        .bucket(&store, false)
        .unwrap()
        .put(object(&body))
        .await;
    assert_fails(result, "forbidden_address", false, "loopback");
}

#[tokio::test]
async fn a_timeout_ends_an_uploads_thread() {
    for store in STORES {
        let mock = Mock::start([Step::Stall]);
        let records = Arc::new(numbered(24 << 10));
        let body = Body::prepare(vec![records.clone()], Default::default(), 0).unwrap();
        let bucket = impatient(&store(&mock.url()), Duration::from_millis(300));
        assert_fails(
            bucket.put(object(&body)).await,
            "timeout",
            false,
            "took no data",
        );
        drop(body);
        // The thread holds the records for as long as it runs.
        let ended = async {
            while Arc::strong_count(&records) > 1 {
                tokio::time::sleep(Duration::from_millis(10)).await;
            }
        };
        tokio::time::timeout(Duration::from_secs(10), ended)
            .await
            .unwrap();
    }
}

#[tokio::test]
async fn only_a_refusal_for_size_is_too_large() {
    let s3_error = |code| reply(400, &[], &format!("<Error><Code>{code}</Code></Error>"));
    for (store, step, is_too_large) in [
        (STORES[0], status(413), true),
        (STORES[0], status(400), false),
        (STORES[1], status(413), true),
        (STORES[1], s3_error("EntityTooLarge"), true),
        (STORES[1], s3_error("InvalidTag"), false),
    ] {
        let mock = Mock::start([step]);
        let error = open(&store(&mock.url()))
            .put(object(&small("x")))
            .await
            .unwrap_err();
        assert_eq!(
            (error.is_too_large(), error.may_have_arrived()),
            (is_too_large, false),
            "{error}"
        );
    }
}

#[test]
fn a_server_is_named_without_paths_credentials_or_the_order_of_brokers() {
    let search = |url: &str| {
        crate::server(&Destination::Elasticsearch(Box::new(
            resource::Elasticsearch {
                destination: url.into(),
                ..Default::default()
            },
        )))
    };
    assert_eq!(
        search("https://me:secret@Search.example:443/a?token=b"),
        "https://search.example"
    );
    let kafka = |brokers: [&str; 2]| {
        crate::server(&Destination::Kafka(Box::new(resource::Kafka {
            brokers: brokers.map(str::to_owned).into(),
            ..Default::default()
        })))
    };
    assert_eq!(kafka(["b:1", "a:1"]), kafka(["a:1", "b:1"]));
    assert_ne!(kafka(["b:1", "a:1"]), kafka(["a:1", "c:1"]));
}
