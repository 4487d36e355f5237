//! S3 behaviour that the real server cannot be made to show.

use std::env;

use super::mock::{Mock, Step, reply, status};
use super::*;

fn bucket(mock: &Mock) -> Arc<dyn Bucket> {
    open(&Store::S3(s3_store(&mock.url())))
}

fn error(status: u16, code: &str) -> Step {
    reply(
        status,
        &[],
        &format!("<Error><Code>{code}</Code><Message>Not for {ACCESS_KEY}</Message></Error>"),
    )
}

/// The answer for an object of the size of `small("x")`.
fn head(hash: &str) -> Step {
    reply(
        200,
        &[("x-amz-meta-pincer-hash", hash), ("content-length", "2")],
        "",
    )
}

#[tokio::test]
async fn custom_endpoints_get_a_plain_conditional_put() {
    for body in [small("x"), large()] {
        let mock = Mock::start([status(200)]);
        assert_eq!(bucket(&mock).put(object(&body)).await.unwrap(), Put::Stored);

        let request = mock.requests().remove(0);
        assert!(
            request
                .target
                .starts_with("/logs/shop/web-1/2025-01-06T14%3A17%3A15%2B09"),
            "{}",
            request.target
        );
        assert_eq!(request.headers["if-none-match"], "*");
        assert_eq!(request.headers["x-amz-meta-pincer-hash"], HASH);
        assert!(request.headers["authorization"].contains("/US/s3/"));
        let headers = format!("{:?}", request.headers);
        for unwanted in [
            "checksum",
            "chunked",
            "trailer",
            "tagging",
            "STREAMING",
            "UNSIGNED",
        ] {
            assert!(!headers.contains(unwanted), "{headers}");
        }
        assert!(request.body.unwrap() == bytes_of(&body));
    }
}

#[tokio::test]
async fn a_checksum_is_sent_on_request_as_a_header() {
    let mock = Mock::start([status(200)]);
    let bucket = open(&Store::S3(S3Store {
        checksums: Some(true),
        ..s3_store(&mock.url())
    }));
    bucket.put(object(&small("hello"))).await.unwrap();
    assert_eq!(
        mock.requests()[0].headers["x-amz-checksum-crc32"],
        "NjowIA=="
    );
}

#[tokio::test]
async fn on_a_taken_name_the_hash_decides_and_failing_that_the_history() {
    let body = small("x");
    let sized = |length| reply(200, &[("content-length", length)], "");
    for (answer, may_have_arrived, expected) in [
        (head(HASH), false, Put::AlreadyOurs),
        (head(OTHER_HASH), true, Put::NameTaken),
        (
            reply(
                200,
                &[("x-amz-meta-pincer-hash", HASH), ("content-length", "1")],
                "",
            ),
            true,
            Put::NameTaken,
        ),
        (status(403), true, Put::AlreadyOurs),
        (status(403), false, Put::NameTaken),
        (sized("2"), true, Put::AlreadyOurs),
        (sized("2"), false, Put::NameTaken),
        (sized("3"), true, Put::NameTaken),
    ] {
        let mock = Mock::start([error(412, "PreconditionFailed"), answer]);
        assert_eq!(
            bucket(&mock)
                .put(Object {
                    may_have_arrived,
                    ..object(&body)
                })
                .await
                .unwrap(),
            expected
        );
        assert_eq!(mock.methods(), "PUT HEAD");
    }
}

#[tokio::test]
async fn a_transient_failure_to_read_the_hash_decides_nothing() {
    for (answer, kind) in [
        (status(500), "server"),
        (Step::HangUp, "interrupted"),
        (status(404), "conflict"),
    ] {
        let mock = Mock::start([status(412), answer]);
        assert_fails(
            bucket(&mock).put(retried(object(&small("x")))).await,
            kind,
            false,
            "",
        );
    }
}

#[tokio::test]
async fn a_broken_connection_is_settled_by_the_hash() {
    for (put, body, expected) in [
        (Step::HangUp, small("x"), Put::AlreadyOurs),
        (Step::HangUpEarly, large(), Put::NameTaken),
    ] {
        let mock = Mock::start([put, head(HASH)]);
        assert_eq!(bucket(&mock).put(object(&body)).await.unwrap(), expected);
    }
}

#[tokio::test]
async fn each_error_is_one_attempt_and_names_its_mend() {
    for (answer, kind, may_have_arrived, words) in [
        (
            error(409, "ConditionalRequestConflict"),
            "conflict",
            false,
            "should pass",
        ),
        (
            error(503, "SlowDown"),
            "throttled",
            false,
            "SlowDown: Not for ***",
        ),
        (error(500, "InternalError"), "server", true, "InternalError"),
        (
            error(200, "InternalError"),
            "rejected",
            true,
            "InternalError",
        ),
        (error(400, "RequestTimeout"), "timeout", false, "network"),
        (error(400, "ExpiredToken"), "credentials", false, "renew"),
        (
            error(403, "RequestTimeTooSkewed"),
            "credentials",
            false,
            "clock",
        ),
        (
            reply(301, &[("x-amz-bucket-region", "eu-west-1")], ""),
            "redirect",
            false,
            "is in eu-west-1",
        ),
        (
            reply(502, &[("x-odd", "é")], "<html>Bad gateway"),
            "server",
            true,
            "answered 502",
        ),
    ] {
        let mock = Mock::start([answer]);
        assert_fails(
            bucket(&mock).put(object(&small("x"))).await,
            kind,
            may_have_arrived,
            words,
        );
        assert_eq!(mock.methods(), "PUT");
    }
}

#[tokio::test]
async fn a_store_without_conditional_writes_is_asked_first() {
    let script = [
        error(501, "NotImplemented"),
        status(404),
        status(200),
        head(OTHER_HASH),
        head(HASH),
    ];
    let mock = Mock::start(
        script
            .into_iter()
            .chain([status(403), status(403), status(200)]),
    );
    let (bucket, body) = (bucket(&mock), small("x"));
    for expected in [Put::Stored, Put::NameTaken, Put::AlreadyOurs] {
        assert_eq!(bucket.put(object(&body)).await.unwrap(), expected);
    }
    // Where nothing can be read either, only a name with a suffix is written.
    assert_eq!(
        bucket.put(retried(object(&body))).await.unwrap(),
        Put::NameTaken
    );
    let key = KEY.replace(".log", "-01234567.log");
    assert_eq!(
        bucket
            .put(Object {
                key: &key,
                ..object(&body)
            })
            .await
            .unwrap(),
        Put::Stored
    );

    assert_eq!(mock.methods(), "PUT HEAD PUT HEAD HEAD HEAD HEAD PUT");
    assert!(
        mock.requests()[1..]
            .iter()
            .all(|request| !request.headers.contains_key("if-none-match"))
    );
}

#[tokio::test]
async fn a_501_for_another_reason_leaves_writes_conditional() {
    let mock = Mock::start([
        error(501, "NotImplemented"),
        status(404),
        error(501, "NotImplemented"),
        status(200),
    ]);
    let (bucket, body) = (bucket(&mock), small("x"));
    assert_fails(
        bucket.put(object(&body)).await,
        "rejected",
        false,
        "without `tags`",
    );
    assert_eq!(bucket.put(object(&body)).await.unwrap(), Put::Stored);
    assert_eq!(mock.requests()[3].headers["if-none-match"], "*");
}

#[tokio::test]
async fn odd_settings_are_errors_and_never_panics() {
    let mock = Mock::start([]);
    let base = || s3_store(&mock.url());
    for odd in ["", "a\nb", "é", "a b/../c?d#e", "\0"] {
        for store in [
            S3Store {
                region: Some(odd.into()),
                ..base()
            },
            S3Store {
                bucket: odd.into(),
                ..base()
            },
            S3Store {
                access_key: Some(odd.into()),
                ..base()
            },
            S3Store {
                secret_key: Some(odd.into()),
                ..base()
            },
            S3Store {
                tags: [(odd.into(), odd.into())].into(),
                ..base()
            },
        ] {
            let attempt = async {
                Connector::new(AddressPolicy::default())
                    .bucket(&Store::S3(store), true)?
                    .put(object(&small("x")))
                    .await
            };
            let text = attempt.await.unwrap_err().to_string();
            assert!(!text.contains(char::is_control), "{text:?}");
        }
    }
}

#[test]
fn rules_without_usable_keys_are_refused_outside_a_runtime() {
    let connector = Connector::new(AddressPolicy::default());
    let base = || s3_store("127.0.0.1:9");
    let keyless = || S3Store {
        access_key: None,
        secret_key: None,
        ..base()
    };
    for (store, is_admin, words) in [
        (keyless(), false, "only administrators"),
        (
            S3Store {
                secret_key: None,
                ..base()
            },
            true,
            "only one of",
        ),
        (
            S3Store {
                secret_ref: Some("keys".into()),
                ..keyless()
            },
            true,
            "the Secret `keys`",
        ),
    ] {
        let error = connector.bucket(&Store::S3(store), is_admin).err().unwrap();
        assert!(error.to_string().contains(words), "{error}");
    }
    assert!(connector.bucket(&Store::S3(keyless()), true).is_ok());
    assert_eq!(
        crate::address(&Store::S3(base())),
        "http://127.0.0.1:9/logs"
    );
}

/// The environment belongs to the process, so this test runs itself again with one of its own.
#[tokio::test]
async fn the_agents_environment_serves_administrators_only() {
    let body = small("x");
    if let (Ok(url), Ok(case)) = (env::var("TEST_S3_URL"), env::var("TEST_S3_CASE")) {
        let keyless = open(&Store::S3(S3Store {
            access_key: None,
            secret_key: None,
            ..s3_store(&url)
        }));
        if case == "no identity" {
            assert_fails(
                keyless.put(object(&body)).await,
                "credentials",
                false,
                "give the agent a role",
            );
            return;
        }
        keyless.put(object(&body)).await.unwrap();
        let policy = AddressPolicy {
            allow: vec!["127.0.0.1/32".parse().unwrap()],
            ..AddressPolicy::default()
        };
        let tenant = Connector::new(policy)
            .bucket(&Store::S3(s3_store(&url)), false)
            .unwrap();
        tenant.put(object(&body)).await.unwrap();
        return;
    }

    let (server, proxy) = (Mock::start([status(200), status(200)]), Mock::start([]));
    let home = tempfile::tempdir().unwrap();
    let identity = [
        ("AWS_ACCESS_KEY_ID", "ambient"),
        ("AWS_SECRET_ACCESS_KEY", "s"),
        ("AWS_SESSION_TOKEN", "token"),
    ];
    for (case, variables) in [("identity", &identity[..]), ("no identity", &[])] {
        let output = tokio::process::Command::new(env::current_exe().unwrap())
            .arg("the_agents_environment_serves_administrators_only")
            .env_clear()
            .envs(env::var_os("SSL_CERT_FILE").map(|file| ("SSL_CERT_FILE", file)))
            .env("HOME", home.path())
            .env("AWS_EC2_METADATA_DISABLED", "true")
            .envs([
                ("TEST_S3_URL", server.url()),
                ("HTTP_PROXY", proxy.url()),
                ("AWS_ENDPOINT_URL", proxy.url()),
            ])
            .env("TEST_S3_CASE", case)
            .envs(variables.iter().copied())
            .output()
            .await
            .unwrap();
        assert!(
            output.status.success(),
            "{}",
            String::from_utf8_lossy(&output.stdout)
        );
    }

    let [admin, tenant] = &server.requests()[..] else {
        panic!("{}", server.methods())
    };
    assert!(admin.headers["authorization"].contains("Credential=ambient/"));
    assert!(tenant.headers["authorization"].contains(ACCESS_KEY));
    assert!(!tenant.headers.contains_key("x-amz-security-token"));
    assert_eq!(proxy.methods(), "");
}
