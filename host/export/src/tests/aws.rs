//! Roles, temporary keys, the agent's own identity, and the settings of S3 and CloudWatch.

use std::env;
use std::time::Duration;

use aws_sdk_s3::presigning::PresigningConfig;
use pincer_spec::Destination;
use pincer_spec::resource::{CloudWatch, Role};
use pincer_testbed::moto::{Moto, REGION};
use serde_json::json;

use super::mock::{Mock, Step, reply, status};
use super::*;
use crate::service::testing::{self, Sender, Server, assert_has, lines};
use crate::transport::Transport;

const ARN: &str = "arn:aws:iam::123456789012:role/logs";

fn role(url: &str) -> Option<Role> {
    Some(Role {
        arn: ARN.into(),
        external_id: "shop-1".into(),
        destination: url.into(),
    })
}

fn assumed(access_key: &str) -> Step {
    let credentials = format!(
        "<AccessKeyId>{access_key}</AccessKeyId><SecretAccessKey>s</SecretAccessKey>\
         <SessionToken>of-role</SessionToken><Expiration>2100-01-01T00:00:00Z</Expiration>"
    );
    let result =
        format!("<AssumeRoleResult><Credentials>{credentials}</Credentials></AssumeRoleResult>");
    reply(
        200,
        &[],
        &format!("<AssumeRoleResponse>{result}</AssumeRoleResponse>"),
    )
}

#[tokio::test]
async fn a_role_is_assumed_once_with_the_rules_keys_and_its_failures_are_named() {
    let denied = format!(
        "<ErrorResponse><Error><Code>AccessDenied</Code><Message>{ACCESS_KEY}</Message></Error></ErrorResponse>"
    );
    let sts = Mock::start([reply(403, &[], &denied), assumed("a\nb"), assumed("ROLE")]);
    let s3 = Mock::start([status(200), status(200)]);
    let store = S3Store {
        role: role(&sts.url()),
        session_token: "of-rule".into(),
        ..s3_store(&s3.url())
    };
    let (bucket, body) = (open(&Store::S3(store)), small("x"));
    let words = format!("role {ARN} (the token service answered 403 AccessDenied)");
    assert_fails(
        bucket.put(object(&body)).await,
        "credentials",
        false,
        &words,
    );
    assert_fails(
        bucket.put(object(&body)).await,
        "server",
        false,
        "no usable credentials",
    );
    for _ in 0..2 {
        bucket.put(object(&body)).await.unwrap();
    }
    assert_eq!([sts.methods(), s3.methods()], ["POST POST POST", "PUT PUT"]);
    let (asked, put) = (sts.requests().remove(2), s3.requests().remove(1));
    assert_has(
        &String::from_utf8(asked.body.unwrap()).unwrap(),
        &["Action=AssumeRole", "role%2Flogs", "ExternalId=shop-1"],
    );
    assert_has(&asked.headers["authorization"], &[ACCESS_KEY, "/sts/"]);
    assert_has(&put.headers["authorization"], &["Credential=ROLE/"]);
    assert_eq!(
        [asked.headers, put.headers].map(|all| all["x-amz-security-token"].clone()),
        ["of-rule", "of-role"]
    );
}

#[tokio::test]
async fn an_error_that_repeats_the_roles_token_does_not_show_it() {
    let echo = "<Error><Code>InvalidToken</Code><Message>not of-role</Message></Error>";
    let (sts, s3) = (
        Mock::start([assumed("ROLE")]),
        Mock::start([reply(400, &[], echo)]),
    );
    let store = S3Store {
        role: role(&sts.url()),
        ..s3_store(&s3.url())
    };
    let outcome = open(&Store::S3(store)).put(object(&small("x"))).await;
    assert_fails(outcome, "credentials", false, "not ***");
}

#[tokio::test]
async fn a_tenants_role_needs_its_own_keys_and_an_open_address() {
    let sts = Mock::start([]);
    let connector = Connector::new(AddressPolicy::default());
    let store = S3Store {
        role: role(&sts.url()),
        ..s3_store(&sts.url())
    };
    let keyless = S3Store {
        access_key: None,
        secret_key: None,
        ..store.clone()
    };
    let refusal = connector.bucket(&Store::S3(keyless), false).err().unwrap();
    assert_has(refusal.cause(), &["only administrators"]);
    let bucket = connector.bucket(&Store::S3(store), false).unwrap();
    assert_fails(
        bucket.put(object(&small("x"))).await,
        "forbidden_address",
        false,
        "cannot assume the role",
    );
    assert_eq!(sts.methods(), "");
}

/// The environment belongs to the process, so this test runs itself again with one of its own.
#[tokio::test]
async fn the_cause_of_failing_ambient_credentials_is_named() {
    if let (Ok(url), Ok(words)) = (env::var("TEST_S3_URL"), env::var("TEST_WORDS")) {
        let store = S3Store {
            access_key: None,
            secret_key: None,
            ..s3_store(&url)
        };
        let outcome = open(&Store::S3(store)).put(object(&small("x"))).await;
        assert_fails(outcome, "credentials", false, &words);
        return;
    }
    let (server, home) = (Mock::start([]), tempfile::tempdir().unwrap());
    let config = home.path().join("config");
    for (profile, words) in [
        (String::new(), "there are none in the environment"),
        ("credential_process = /bin/false".into(), "not supported"),
        (
            "sso_start_url = x\nsso_region = x\nsso_account_id = 1\nsso_role_name = x".into(),
            "not supported",
        ),
        (
            format!("aws_secret_access_key = {SECRET_KEY}"),
            "aws_access_key_id",
        ),
        (
            format!("aws_secret_access_key {SECRET_KEY}"),
            "could not parse",
        ),
    ] {
        std::fs::write(&config, format!("[default]\n{profile}\n")).unwrap();
        let output = tokio::process::Command::new(env::current_exe().unwrap())
            .arg("the_cause_of_failing_ambient_credentials_is_named")
            .env_clear()
            .envs(env::var_os("SSL_CERT_FILE").map(|file| ("SSL_CERT_FILE", file)))
            .envs([("HOME", home.path()), ("AWS_CONFIG_FILE", &config)])
            .envs([
                ("AWS_EC2_METADATA_DISABLED", "true"),
                ("TEST_S3_URL", &server.url()),
                ("TEST_WORDS", words),
            ])
            .output();
        let output = output.await.unwrap();
        assert!(
            output.status.success(),
            "{}",
            String::from_utf8_lossy(&output.stdout)
        );
    }
    assert_eq!(server.methods(), "");
}

#[tokio::test]
async fn encryption_and_storage_class_go_with_a_write_and_never_with_a_look() {
    let mock = Mock::start([status(412), status(403)]);
    let bucket = open(&Store::S3(S3Store {
        encryption: Some("aws:kms".into()),
        kms_key: Some("alias/logs".into()),
        storage_class: Some("STANDARD_IA".into()),
        ..s3_store(&mock.url())
    }));
    assert_eq!(
        bucket.put(object(&small("x"))).await.unwrap(),
        Put::NameTaken
    );
    let [put, head] = &mock.requests()[..] else {
        panic!("{}", mock.methods())
    };
    for (name, value) in [
        ("x-amz-server-side-encryption", "aws:kms"),
        ("x-amz-server-side-encryption-aws-kms-key-id", "alias/logs"),
        ("x-amz-storage-class", "STANDARD_IA"),
    ] {
        assert_eq!((&*put.headers[name], head.headers.get(name)), (value, None));
    }
}

/// A presigned request shows the address, and is not sent.
#[tokio::test]
async fn addressing_puts_the_bucket_in_the_host_or_the_path() {
    let connector = Connector::new(AddressPolicy::default());
    for (endpoint, is_virtual_hosted, start) in [
        (None, true, "https://logs.s3.us-east-1.amazonaws.com/k?"),
        (None, false, "https://s3.us-east-1.amazonaws.com/logs/k?"),
        (
            Some("https://s3.example".into()),
            true,
            "https://logs.s3.example/k?",
        ),
    ] {
        let store = S3Store {
            endpoint,
            is_virtual_hosted,
            ..s3_store("")
        };
        let transport = Transport::new(connector.clients.clone(), false);
        let bucket =
            crate::s3::S3Bucket::new(&store, transport, &connector.registry, &Default::default())
                .unwrap();
        let (client, name) = bucket.access().await;
        let life = PresigningConfig::expires_in(Duration::from_secs(1)).unwrap();
        let request = client
            .get_object()
            .bucket(name)
            .key("k")
            .presigned(life)
            .await
            .unwrap();
        assert!(request.uri().starts_with(start), "{}", request.uri());
    }
}

#[tokio::test]
async fn a_store_that_ignores_conditions_gets_only_hashed_names_and_no_second_write() {
    let exists = || {
        let details =
            "does not have storage.objects.delete access to the Google Cloud Storage object.";
        reply(
            403,
            &[],
            &format!("<Error><Code>AccessDenied</Code><Details>{details}</Details></Error>"),
        )
    };
    let found = |hash| {
        reply(
            200,
            &[("content-length", "2"), ("x-amz-meta-pincer-hash", hash)],
            "",
        )
    };
    let (body, suffixed) = (small("x"), KEY.replace(".log", "-01234567.log"));
    let (bare, hashed) = (
        object(&body),
        Object {
            key: &suffixed,
            ..object(&body)
        },
    );
    for (object, script, methods, expected) in [
        (bare, vec![], "", Some(Put::NameTaken)),
        (
            retried(bare),
            vec![found(HASH)],
            "HEAD",
            Some(Put::AlreadyOurs),
        ),
        (
            retried(bare),
            vec![status(403)],
            "HEAD",
            Some(Put::NameTaken),
        ),
        (
            hashed,
            vec![status(403), status(200)],
            "HEAD PUT",
            Some(Put::Stored),
        ),
        (
            retried(hashed),
            vec![status(403), exists()],
            "HEAD PUT",
            Some(Put::AlreadyOurs),
        ),
        (
            hashed,
            vec![status(403), exists()],
            "HEAD PUT",
            Some(Put::NameTaken),
        ),
        (
            retried(hashed),
            vec![found(HASH)],
            "HEAD",
            Some(Put::AlreadyOurs),
        ),
        (
            retried(hashed),
            vec![found(OTHER_HASH)],
            "HEAD",
            Some(Put::NameTaken),
        ),
        (
            retried(hashed),
            vec![status(403), status(403)],
            "HEAD PUT",
            None,
        ),
    ] {
        let mock = Mock::start(script);
        let store = S3Store {
            conditional_writes: Some(false),
            ..s3_store(&mock.url())
        };
        let outcome = open(&Store::S3(store)).put(object).await.ok();
        assert_eq!((outcome, &*mock.methods()), (expected, methods));
    }
}

fn cloud_watch(url: &str, role: Option<Role>) -> Arc<dyn crate::Stream> {
    let service = CloudWatch {
        destination: url.into(),
        region: REGION.into(),
        access_key: ACCESS_KEY.into(),
        secret_key: SECRET_KEY.into(),
        role,
        retention_days: Some(30),
        kms_key: "arn:aws:kms:eu-west-1:123456789012:key/1".into(),
        ..CloudWatch::default()
    };
    testing::open(&Destination::CloudWatch(service.into()), true).unwrap()
}

#[tokio::test]
async fn a_refused_retention_loses_no_line() {
    let server = Server::start(false, |has_group, request| {
        match request.header("x-amz-target") {
            "Logs_20140328.PutRetentionPolicy" => {
                (400, json!({ "__type": "AccessDeniedException" }))
            }
            action if *has_group || action.ends_with("CreateLogGroup") => {
                *has_group = true;
                (200, json!({}))
            }
            _ => (400, json!({ "__type": "ResourceNotFoundException" })),
        }
    })
    .await;
    let done = Sender::new(&["g", "s"])
        .deliver(&*cloud_watch(&server.url, None), &lines(&["a"]))
        .await;
    assert_eq!(done.unwrap().bytes, 1);
    assert_eq!(server.requests.lock()[3].json()["retentionInDays"], 30);
}

#[tokio::test]
#[ignore = "needs moto: run `cargo xtask e2e`"]
async fn moto_gives_a_role_that_makes_a_group_with_a_retention_and_a_key() {
    let server = Moto::start();
    let stream = cloud_watch(&server.url(), role(&server.url()));
    Sender::new(&["g", "s"])
        .deliver(&*stream, &lines(&["a"]))
        .await
        .unwrap();
    assert_eq!(server.messages("g", "s"), ["a"]);
    let group = &server.ask("DescribeLogGroups", &json!({}))["logGroups"][0];
    assert_eq!(group["retentionInDays"], 30);
    assert_has(group["kmsKeyId"].as_str().unwrap(), &["key/1"]);
}
