//! Whatever the path component makes of a layout is found, and what others store beside it is not.

use std::time::Duration;

use pincer_sandbox::{Moment, PathSpec, RuleInfo};
use pincer_spec::{Directory, SourceType};

use super::*;

/// Stores one line where the agent would.
fn export(root: &Path, rule: &Rule, source: &Source, time: i64, message: &str) {
    let spec = match layout(rule).directory.clone() {
        Directory::Dated {
            root_path,
            time_layout,
        } => PathSpec::Dated {
            root_path,
            time_layout,
        },
        Directory::Template(template) => PathSpec::Template(template),
        Directory::Module(_) => unreachable!(),
    };
    let info = RuleInfo {
        namespace: source.namespace.clone(),
        sink: rule.sink.name.clone(),
        name: rule.name.clone(),
    };
    let info = if source.pod.is_empty() {
        RuleInfo {
            namespace: "shop".into(),
            ..info
        }
    } else {
        info
    };
    let guests = pincer_sandbox::Source {
        cluster: source.cluster.clone(),
        namespace: source.namespace.clone(),
        pod: source.pod.clone(),
        container: source.container.clone(),
        source_type: source.source_type.as_str().into(),
        source_path: source.source_path.clone(),
        ..Default::default()
    };
    let moment = Moment {
        unix_nanos: time,
        offset_seconds: 9 * 3600,
        zone: "Asia/Seoul".into(),
        abbreviation: "KST".into(),
    };
    let mut renderer = SANDBOX
        .path(&SANDBOX.account("shop", "test"), &spec)
        .unwrap();
    let directory = pincer_sandbox::block_on(renderer.directory(&info, &guests, &moment)).unwrap();
    store(
        root,
        object(
            rule,
            &directory,
            source,
            &[(time, message.into())],
            Compression::None,
        ),
    );
}

fn of_pod(name: &str) -> Query {
    Query {
        pod: Some(name.into()),
        ..Query::default()
    }
}

#[test]
fn every_kind_of_source_is_found_under_every_layout() {
    let node = |source_type, path: &str| Source {
        cluster: "east".into(),
        source_type,
        source_path: path.into(),
        ..Source::default()
    };
    let sources = [
        pod("web-1"),
        Source {
            cluster: String::new(),
            ..pod("web-10")
        },
        Source {
            container: "__emptydir__".into(),
            source_type: SourceType::EmptyDir,
            source_path: "logs_a.log".into(),
            ..pod("web-1")
        },
        node(SourceType::NodeFile, "/var/log/audit/a.log"),
        node(SourceType::Journald, "kubelet.service"),
    ];
    let filter = json!({ "sources": [
        { "type": "stdstream" }, { "type": "emptydir" }, { "type": "nodefile", "path": "/var/log/*/*" }, { "type": "journald", "path": "kubelet.service" },
    ] });
    let templates = [
        "/",
        "/{{.Cluster}}/{{.Namespace}}/{{.Pod}}/{{.Container}}/{{.SourceType}}/{{.SourcePath}}",
        r#"/logs/dt={{TimeLayout "2006/01/02/"}}{{ .Pod }}_{{.Container}}/{{.TimeFormat "15:04:05.000 MST"}}"#,
        r#"/{{.Pod | printf "%.3s"}}/{{or .SourcePath .Container}}/end"#,
        r#"/a/{{if eq .Pod "web-1"}}one/{{.Pod}}{{else}}other{{end}}/{{.Container}}"#,
        r#"/a {{- .Pod -}} /{{$x := "b"}}{{$x}}{{/* a comment */}}"#,
        "/a/{{.Pod}}/../b",
        r#"/{{.TimeInput.Year}}/{{TimeLayout "01/./02"}}/로그/{{.Pod}}"#,
        &"/{{.Pod}}-{{.Cluster}}/a/b".repeat(20),
    ];
    let mut fields: Vec<_> = templates
        .iter()
        .map(|template| json!({ "pathTemplate": template }))
        .collect();
    fields.extend([
        json!({}),
        json!({ "rootPath": "/a/{{b}}", "timeLayoutOfSubDirectory": "2006/01/02" }),
    ]);
    for mut fields in fields {
        let root = tempfile::tempdir().unwrap();
        fields["path"] = json!(root.path());
        let rule = rule(json!({ "filter": filter, "format": "entry", "localDirectory": fields }));
        for (number, source) in (0..).zip(&sources) {
            export(
                root.path(),
                &rule,
                source,
                NOON + number,
                &number.to_string(),
            );
        }
        let recent = Query {
            since: Some(NOON),
            until: Some(NOON + SECOND),
            lookback: Some(Duration::ZERO),
            ..Query::default()
        };
        for (query, expected) in [
            (Query::default(), "01234"),
            (recent, "01234"),
            (of_pod("web-1"), "02"),
            (of_pod("web-1*"), "012"),
            (
                Query {
                    cluster: Some("east".into()),
                    ..Query::default()
                },
                "0234",
            ),
        ] {
            assert_eq!(found(&rule, query).concat(), expected, "{fields}");
        }
    }
}

#[test]
fn other_rules_objects_are_left_out_where_paths_or_entries_tell() {
    for (template, format, is_exclusive, expected) in [
        ("", "raw", true, &["ours"][..]),
        (
            "/{{.Pod}}/{{.Namespace}}_{{.SinkName}}_{{.RuleName}}",
            "raw",
            true,
            &["ours"],
        ),
        (
            "/{{.Namespace}}/{{.Pod}}",
            "raw",
            false,
            &["ours", "rule", "sink"],
        ),
        ("/", "entry", false, &["ours", "rule", "sink"]),
    ] {
        let root = tempfile::tempdir().unwrap();
        let ours = local(root.path(), template, format);
        let (mut other_rule, mut other_sink) = (ours.clone(), ours.clone());
        (other_rule.name, other_sink.sink.name) = ("all-2".into(), "export-2".into());
        export(root.path(), &ours, &pod("web-1"), NOON, "ours");
        export(root.path(), &other_rule, &pod("web-1"), NOON + 1, "rule");
        export(root.path(), &other_sink, &pod("web-1"), NOON + 2, "sink");
        export(
            root.path(),
            &ours,
            &Source {
                namespace: "shop-2".into(),
                ..pod("web-1")
            },
            NOON,
            "namespace",
        );
        store(root.path(), ("notes.log".into(), b"stray".into()));
        let mut search = search(&ours, Query::default());
        assert_eq!(messages(&streamed(&mut search).0), expected, "{template}");
        assert_eq!(search.is_exclusive(), is_exclusive, "{template}");
    }
}

#[test]
fn a_path_names_a_pod_only_beyond_doubt() {
    for (template, named) in [
        ("", Some("web-1")),
        ("/{{.Pod}}_{{.Container}}", Some("web-1")),
        ("/{{.Pod}}-{{.Container}}", None),
        ("/{{.Container}}", None),
    ] {
        let root = tempfile::tempdir().unwrap();
        let rule = local(root.path(), template, "raw");
        export(root.path(), &rule, &pod("web-1"), NOON, "a");
        let (hits, _) = streamed(&mut search(&rule, Query::default()));
        assert_eq!(hits[0].pod.as_deref(), named, "{template}");
        assert_eq!(
            try_search(&rule, of_pod("web-1")).is_ok(),
            template != "/{{.Container}}"
        );
        for name in ["", "..", "a/b", "a*b"] {
            assert!(try_search(&rule, of_pod(name)).is_err(), "{name}");
        }
    }
}

#[test]
fn links_below_the_root_are_not_followed_and_a_missing_root_is_an_error() {
    let (root, outside) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    let rule = local(root.path(), "/{{.Pod}}", "raw");
    export(outside.path(), &rule, &pod("web-1"), NOON, "outside");
    std::os::unix::fs::symlink(outside.path().join("web-1"), root.path().join("web-1")).unwrap();
    for query in [Query::default(), of_pod("web-1"), of_pod("web-2")] {
        assert_eq!(found(&rule, query), [""; 0]);
    }
    let missing = local(&root.path().join("missing"), "/a/{{.Pod}}", "raw");
    let error = search(&missing, Query::default())
        .stream(&mut Vec::new())
        .unwrap_err();
    assert!(error.to_string().contains("cannot list"), "{error}");
}
