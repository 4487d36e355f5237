//! What valid fields become, and what validation refuses.

use std::time::Duration;

use pincer_spec::{
    Compression, Destination, Directory, Export, Format, Layout, LobsterSink, ModuleContent,
    ModuleRef, ModuleUse, Policy, S3Store, Store, validate,
};

use crate::{load, load_as, only_problem, rules_of, sink_with, valid};

const EVERY_FIELD: &str = include_str!("every-field.yaml");

fn export_with(fields: &str) -> String {
    sink_with("logExportRules", &format!("interval: 1m, {fields}"))
}

fn tenant() -> Policy {
    Policy {
        is_admin: false,
        ..Policy::default()
    }
}

#[test]
fn fields_reach_the_rule() {
    let rules = valid(EVERY_FIELD);
    assert_eq!(rules[0].sink.zone, Some(chrono_tz::Asia::Seoul));
    assert_eq!(
        (rules[0].include.as_deref(), rules[0].exclude.as_deref()),
        (Some("(unclosed"), Some("GET"))
    );
    let redact = ModuleUse {
        module: ModuleRef::File("/etc/sinks/redact.wasm".into()),
        config: r#"{"fields":["card"],"keep":4,"ratio":0.5,"on":true,"zip":"007","text":"4","none":null}"#.into(),
    };
    let named = ModuleUse {
        module: ModuleRef::Named("sample".into()),
        config: "{}".into(),
    };
    assert_eq!(rules[0].modules, [redact, named]);
    let store = S3Store {
        endpoint: Some("http://s3.example:9000".into()),
        bucket: "logs".into(),
        region: Some("eu-west-1".into()),
        access_key: Some("key".into()),
        secret_key: Some("secret".into()),
        secret_ref: Some("s3-keys".into()),
        tags: [("days".into(), "30".into())].into(),
        checksums: Some(false),
        ..S3Store::default()
    };
    let layout = Layout {
        directory: Directory::Template("/{{.Pod}}".into()),
        encode_file_name: true,
        compression: Compression::Zstd,
        group_by: Default::default(),
    };
    let expected = Export {
        interval: Duration::from_secs(90),
        format: Format::Entry,
        is_format_given: true,
        shared: None,
        metadata: None,
        destination: Destination::Bucket {
            store: Store::S3(store),
            layout,
        },
    };
    assert_eq!(rules[0].export, Some(expected));

    let destinations: Vec<_> = rules
        .iter()
        .filter_map(|rule| Some(&rule.export.as_ref()?.destination))
        .collect();
    let keys: Vec<_> = destinations
        .iter()
        .map(|destination| destination.key())
        .collect();
    assert_eq!(keys, ["s3Bucket", "basicBucket", "localDirectory", "kafka"]);
    let Destination::Bucket { store, layout } = destinations[1] else {
        panic!()
    };
    assert_eq!(
        *store,
        Store::Basic {
            endpoint: "https://me:pass@logs.example/in".into(),
            secret_ref: None,
            tls: Default::default(),
        }
    );
    let dated = Directory::Dated {
        root_path: Some("/root".into()),
        time_layout: Some("20060102".into()),
    };
    assert_eq!(layout.directory, dated);
    let Destination::Bucket { store, .. } = destinations[2] else {
        panic!()
    };
    assert_eq!(*store, Store::Local { root: "out".into() });
}

#[test]
fn a_stored_rule_revives_wherever_the_agent_runs() {
    let manifest = load(EVERY_FIELD);
    assert_eq!(manifest.rules.len(), 5);
    for loaded in &manifest.rules {
        let stored = serde_json::to_string(&loaded.resource).unwrap();
        let sink: LobsterSink = serde_json::from_str(&stored).unwrap();
        for base_dir in [None, Some("/elsewhere".as_ref())] {
            assert_eq!(
                validate(&sink, &Policy::default(), base_dir),
                (vec![loaded.rule.clone()], vec![])
            );
        }
    }
}

#[test]
fn a_resource_from_a_cluster_keeps_its_uid_and_its_good_rules() {
    let sink = serde_json::json!({
        "metadata": {"name": "s", "namespace": "shop", "uid": "u1", "generation": 3},
        "spec": {"logMetricRules": [
            {"name": "a"},
            {"name": "a"},
            {"name": "b", "modules": [{"module": "./m.wasm"}]},
        ]},
    });
    let (rules, problems) = validate(
        &serde_json::from_value(sink).unwrap(),
        &Policy::default(),
        None,
    );
    assert_eq!(rules.len(), 1);
    assert_eq!(rules[0].sink.uid.as_deref(), Some("u1"));
    let fields: Vec<_> = problems
        .iter()
        .map(|problem| problem.field.as_str())
        .collect();
    assert_eq!(
        fields,
        [
            "spec.logMetricRules[1].name",
            "spec.logMetricRules[2].modules[0].module"
        ]
    );
    assert!(problems[0].to_string().starts_with("error: spec."));
}

#[test]
fn tenants_are_kept_to_their_namespace() {
    let bucket = "basicBucket: {destination: logs.example}";
    for (fields, field) in [
        (
            format!("{bucket}, filter: {{namespace: bank}}"),
            "filter.namespace",
        ),
        (
            format!("{bucket}, filter: {{sources: [{{type: journald, path: a.service}}]}}"),
            "filter.sources[0].type",
        ),
        (
            format!("{bucket}, filter: {{sources: [{{type: nodefile, path: /a}}]}}"),
            "filter.sources[0].type",
        ),
        (
            format!("{bucket}, modules: [{{module: m.wasm}}]"),
            "modules[0].module",
        ),
        (
            "basicBucket: {destination: a, pathModule: {module: /m}}".into(),
            "basicBucket.pathModule.module",
        ),
        ("localDirectory: {path: out}".into(), "localDirectory"),
        ("s3Bucket: {bucketName: logs}".into(), "s3Bucket.accessKey"),
    ] {
        let text = export_with(&fields);
        assert!(valid(&text)[0].sink.is_admin);
        let manifest = load_as(&text, &tenant());
        assert_eq!(
            only_problem(&manifest).field,
            format!("spec.logExportRules[0].{field}")
        );
        assert!(only_problem(&manifest).cause.contains("administrator"));
        assert!(manifest.rules.is_empty());
    }
    let own =
        export_with("filter: {namespace: shop}, s3Bucket: {bucketName: b, secretRef: {name: k}}");
    assert!(!rules_of(&load_as(own, &tenant()))[0].sink.is_admin);
}

#[test]
fn wrong_values_are_refused() {
    let local = "localDirectory: {path: out}";
    let source = |source| format!("{local}, filter: {{sources: [{source}]}}");
    let s3 = |fields: &str| format!("s3Bucket: {{bucketName: b, {fields}}}");
    let kafka = |fields| format!("kafka: {{brokers: ['k:9092'], topic: t, {fields}}}");
    let tags: String = (0..11).map(|number| format!("t{number}: v,")).collect();
    for (fields, field) in [
        (String::new(), ""),
        (format!("{local}, {}", s3("")), ".localDirectory"),
        (
            format!("{local}, format: raw, enableLogEntryFormat: true"),
            ".format",
        ),
        ("localDirectory: {}".into(), ".localDirectory.path"),
        (
            "basicBucket: {destination: 'http:/a'}".into(),
            ".basicBucket.destination",
        ),
        (
            "basicBucket: {secretRef: {}}".into(),
            ".basicBucket.secretRef.name",
        ),
        ("s3Bucket: {bucketName: a/b}".into(), ".s3Bucket.bucketName"),
        (s3("destination: 's3://logs'"), ".s3Bucket.destination"),
        (s3("region: a/b"), ".s3Bucket.region"),
        (s3("compression: lz4"), ".s3Bucket.compression"),
        (s3("secretRef: {}"), ".s3Bucket.secretRef.name"),
        (
            s3("pathTemplate: /a, pathModule: {module: m}"),
            ".s3Bucket.pathModule",
        ),
        (s3(&format!("tags: {{{tags}}}")), ".s3Bucket.tags"),
        (source("{type: stdout}"), ".filter.sources[0].type"),
        (source("{path: a.log}"), ".filter.sources[0].type"),
        (
            source("{type: stdstream, path: a.log}"),
            ".filter.sources[0].path",
        ),
        (source("{type: journald}"), ".filter.sources[0].path"),
        (
            source("{type: nodefile, path: a.log}"),
            ".filter.sources[0].path",
        ),
        (
            source("{type: nodefile, path: /a/../b}"),
            ".filter.sources[0].path",
        ),
        (
            source("{type: nodefile, path: '/a['}"),
            ".filter.sources[0].path",
        ),
        ("kafka: {topic: t}".into(), ".kafka.brokers"),
        (
            "kafka: {topic: t, brokers: ['a:1,b:2']}".into(),
            ".kafka.brokers[0]",
        ),
        (kafka("partition: -2"), ".kafka.partition"),
        (kafka("partition: 99999999999"), ".kafka.partition"),
        (kafka("retryMax: -1"), ".kafka.retryMax"),
        (kafka("retryBackoff: -1s"), ".kafka.retryBackoff"),
        (kafka("compression: brotli"), ".kafka.compression"),
        (
            kafka("sasl: {enable: true, mechanism: GSSAPI}"),
            ".kafka.sasl.mechanism",
        ),
        (
            kafka("sasl: {enable: true, mechanism: PLAIN, user: u}"),
            ".kafka.sasl.password",
        ),
    ] {
        let manifest = load(export_with(&fields));
        assert_eq!(
            only_problem(&manifest).field,
            format!("spec.logExportRules[0]{field}")
        );
        assert!(manifest.rules.is_empty(), "{fields}");
    }
}

#[test]
fn values_that_can_match_nothing_get_a_warning() {
    for filter in [
        "pods: [web-*]",
        r#"include: "error\n""#,
        "labels: [{app: 'a b'}]",
        "sources: [{type: emptydir, path: logs}]",
    ] {
        let manifest = load(sink_with(
            "logMetricRules",
            &format!("filter: {{{filter}}}"),
        ));
        assert!(!only_problem(&manifest).is_error());
        assert_eq!(manifest.rules.len(), 1);
    }
}

#[test]
fn modules_have_one_source_and_a_digest() {
    let digest = "AB".repeat(32);
    let text = |fields: &str| {
        format!(
            "apiVersion: lobster.io/v1\nkind: LobsterModule\nmetadata: {{name: m}}\nspec: {{{fields}}}\n"
        )
    };
    let with_digest = |fields| text(&format!("sha256: {digest}, {fields}"));
    for (fields, content) in [
        (
            "inline: H4sI AA==",
            ModuleContent::Inline(vec![0x1f, 0x8b, 8, 0]),
        ),
        (
            "image: 'r.example/m:1'",
            ModuleContent::Image("r.example/m:1".into()),
        ),
        (
            "url: 'https://a.example/m'",
            ModuleContent::Url("https://a.example/m".into()),
        ),
    ] {
        let module = load(with_digest(fields)).modules.remove(0);
        assert_eq!(
            (module.namespace.as_str(), module.name.as_str()),
            ("default", "m")
        );
        assert_eq!((module.sha256, module.content), ("ab".repeat(32), content));
    }
    for (text, field) in [
        (text("image: m, sha256: abc"), "spec.sha256"),
        (with_digest(""), "spec"),
        (with_digest("image: m, url: m"), "spec"),
        (with_digest("inline: AGFzbQ=="), "spec.inline"),
        (with_digest("inline: '%'"), "spec.inline"),
        (with_digest("image: 'me:pass@r.example/m'"), "spec.image"),
        (with_digest("url: 'file:///m'"), "spec.url"),
        (
            [with_digest("image: a"), with_digest("image: b")].join("---\n"),
            "metadata.name",
        ),
    ] {
        assert_eq!(only_problem(&load(text)).field, field);
    }
}
