//! Certificates, logins to AWS, and the other settings that production needs.

use pincer_spec::{Destination, Policy, Store};

use crate::{load, load_as, only_problem, sink_with, valid};

const S3: &str = "s3Bucket: {bucketName: logs";
const KAFKA: &str = "kafka: {brokers: ['k:1'], topic: t";
const SEARCH: &str = "elasticsearch: {destination: 'https://es', index: logs";
const WATCH: &str = "cloudWatch: {region: eu-west-1, logGroup: g, logStream: s";
const MSK: &str =
    "sasl: {enable: true, mechanism: AWS_MSK_IAM, aws: {region: r, role: {arn: 'arn:x'}}}";
const CERTIFICATE: &str = "-----BEGIN CERTIFICATE-----";
const KEY: &str = "-----BEGIN PRIVATE KEY-----";

fn rule(start: &str, more: &str) -> String {
    sink_with(
        "logExportRules",
        &format!("interval: 5s, {start}, {more}}}"),
    )
}

fn destination(start: &str, more: &str) -> Destination {
    valid(rule(start, more))
        .remove(0)
        .export
        .unwrap()
        .destination
}

#[test]
fn a_setting_that_cannot_work_is_refused() {
    for (start, more, field) in [
        (S3, "addressing: dns", "addressing"),
        (S3, "serverSideEncryption: AES256, kmsKey: k", "kmsKey"),
        (S3, "storageClass: 'a b'", "storageClass"),
        (S3, "role: {arn: logs}", "role.arn"),
        (
            S3,
            &format!("destination: 'http://s3', caCertificate: '{CERTIFICATE}'"),
            "caCertificate",
        ),
        (
            S3,
            &format!("clientCertificate: '{CERTIFICATE}'"),
            "clientKey",
        ),
        (KAFKA, "maxRequestBytes: 100", "maxRequestBytes"),
        (KAFKA, MSK, "tls.enable"),
        (
            KAFKA,
            "sasl: {enable: true, mechanism: PLAIN, user: u, password: p, extensions: {a: b}}",
            "sasl.extensions",
        ),
        (SEARCH, "schema: otel", "schema"),
        (SEARCH, "awsService: es", "awsService"),
        (SEARCH, "apiKey: k, aws: {region: r}", "aws"),
        (
            SEARCH,
            "moreDestinations: ['https://u:p@es']",
            "moreDestinations[0]",
        ),
        (WATCH, "retentionDays: 2", "retentionDays"),
        ("syslog: {address: 'logs:514'", "standard: bsd", "standard"),
    ] {
        let manifest = load(rule(start, more));
        let found = &only_problem(&manifest).field;
        assert!(
            found.ends_with(&format!(".{field}")) && manifest.rules.is_empty(),
            "{found}"
        );
    }
}

#[test]
fn a_tenant_cannot_assume_a_role_without_keys() {
    let tenant = Policy {
        is_admin: false,
        ..Policy::default()
    };
    for text in [
        rule(S3, "role: {arn: 'arn:x'}"),
        rule(WATCH, "role: {arn: 'arn:x'}"),
        rule(SEARCH, "aws: {region: r, role: {arn: 'arn:x'}}"),
        rule(KAFKA, &format!("tls: {{enable: true}}, {MSK}")),
    ] {
        valid(&text);
        assert!(
            only_problem(&load_as(&text, &tenant))
                .field
                .ends_with(".accessKey")
        );
    }
}

#[test]
fn only_aws_itself_is_virtual_hosted_by_default_and_a_key_means_kms() {
    for (more, expected) in [
        ("kmsKey: k", (true, Some("aws:kms"))),
        ("addressing: path", (false, None)),
        ("destination: 'https://s3'", (false, None)),
    ] {
        let Destination::Bucket {
            store: Store::S3(store),
            ..
        } = destination(S3, more)
        else {
            panic!("{more}")
        };
        assert_eq!(
            (store.is_virtual_hosted, store.encryption.as_deref()),
            expected
        );
    }
}

#[test]
fn a_secret_holds_temporary_keys_and_a_client_certificate() {
    let keys = [
        ("accessKey", "a"),
        ("secretKey", "s"),
        ("sessionToken", "t"),
    ];
    let identity = [("clientCertificate", CERTIFICATE), ("clientKey", KEY)];
    let data = (keys.iter().chain(&identity))
        .map(|&(key, value)| (key.into(), value.into()))
        .collect();
    let fields = |pairs: &[(&str, &str)]| {
        pairs
            .iter()
            .map(|(key, value)| format!("{key}: '{value}', "))
            .collect::<String>()
    };
    for (start, form) in [
        (S3, "KEYS TLS region: r"),
        (WATCH, "KEYS TLS retentionDays: 7"),
        (SEARCH, "TLS aws: {KEYS region: r}"),
        (
            KAFKA,
            "tls: {TLS enable: true}, sasl: {enable: true, mechanism: AWS_MSK_IAM, aws: {KEYS region: r}}",
        ),
    ] {
        let filled = |keys: &str, tls: &str| form.replace("KEYS", keys).replace("TLS", tls);
        let mut resolved = destination(
            start,
            &format!("secretRef: {{name: s}}, {}", filled("", "")),
        );
        resolved.resolve_secret(&data).unwrap();
        assert_eq!(
            resolved,
            destination(start, &filled(&fields(&keys), &fields(&identity)))
        );
    }
}
