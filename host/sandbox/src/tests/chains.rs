use super::*;

fn patterns(include: &str, exclude: &str) -> ChainSpec {
    ChainSpec {
        include: Some(include.into()),
        exclude: Some(exclude.into()),
        modules: Vec::new(),
    }
}

fn directory(spec: &PathSpec) -> Result<String, SetupError> {
    let mut renderer = SANDBOX.path(&SANDBOX.account("tenant", "rule"), spec)?;
    let rule = RuleInfo {
        namespace: "shop".into(),
        sink: "sink".into(),
        name: "rule".into(),
    };
    let source = Source {
        namespace: "shop".into(),
        pod: "web-0".into(),
        container: "app".into(),
        source_type: "stdstream".into(),
        ..Source::default()
    };
    // 2023-12-31T16:00:00Z, which is in the next year in Seoul.
    let time = Moment {
        unix_nanos: 1_704_038_400_000_000_000,
        offset_seconds: 9 * 3600,
        zone: "Asia/Seoul".into(),
        abbreviation: "KST".into(),
    };
    Ok(block_on(renderer.directory(&rule, &source, &time)).unwrap())
}

#[test]
fn patterns_include_and_then_exclude() {
    let lines = ["GET /", "GET /health", "POST /", "", "x\nGET"];
    let run = |include, exclude| {
        Rule::new(&SANDBOX, &patterns(include, exclude))
            .run(&lines)
            .unwrap()
    };
    assert_eq!(run("^GET", "health"), ["GET /"]);
    assert_eq!(run("", "GET"), ["POST /", ""]);
    assert_eq!(run("x\nG", ""), ["x\nGET"]);
}

#[test]
fn a_rule_without_patterns_or_modules_has_no_guest() {
    let mut rule = Rule::new(&SANDBOX, &patterns("", ""));
    assert_eq!(rule.run(&["a", "b"]).unwrap(), ["a", "b"]);
    assert_eq!(rule.process(&["a", "b"]).kept.indexes, [0, 1]);
    assert_eq!(
        (rule.account.memory_bytes(), rule.account.cpu_seconds()),
        (0, 0.0)
    );
}

#[test]
fn a_bad_pattern_names_its_field() {
    let account = SANDBOX.account("tenant", "rule");
    for (spec, stage) in [
        (patterns("(", "a"), Stage::Include),
        (patterns("a", "("), Stage::Exclude),
    ] {
        let error = SANDBOX.chain(&account, &spec).err().unwrap();
        assert_eq!((error.stage, error.is_transient), (stage, false));
        assert!(!error.cause.starts_with(&stage.to_string()), "{error}");
        assert_says(error.mend, "add `)`");
    }
    assert_eq!(account.memory_bytes(), 0);
}

#[test]
fn a_node_has_room_for_a_thousand_instances() {
    // Its own node, since it leaves other tests too little memory.
    let sandbox = sandbox_with(unthrottled());
    let spec = patterns("(?i)error|timeout", "health");
    let start = |index: usize| {
        let account = sandbox.account(&format!("tenant {}", index % 10), "rule");
        let mut rule = Rule {
            chain: sandbox.chain(&account, &spec).unwrap(),
            account,
            suspects: Suspects::default(),
        };
        assert_eq!(rule.run(&["Error", "fine"]).unwrap(), ["Error"]);
        rule
    };
    let rules: Vec<_> = (0..1000).map(start).collect();
    assert!(rules.iter().all(|rule| rule.account.memory_bytes() > 0));
}

#[test]
fn later_modules_see_the_lines_kept_so_far_with_their_new_text() {
    let modules = [
        "filter/keep-containing \"a\"",
        "transform/upper-case",
        "filter/keep-containing \"B\"",
    ];
    let spec = ChainSpec {
        exclude: Some("x".into()),
        ..spec(&SANDBOX, &modules)
    };
    let mut rule = Rule::new(&SANDBOX, &spec);
    let lines = ["abx", "b", "ab", "a", "", "b\na"];
    let processed = rule.process(&lines);
    assert_eq!(processed.kept.indexes, [2, 5]);
    assert_eq!(output(&processed.kept, &lines), ["AB", "B\nA"]);
    assert_eq!(processed.kept.message(2), None);
    assert_eq!(rule.run(&[]).unwrap(), [""; 0]);
}

#[test]
fn lines_keep_their_times_and_streams() {
    let mut rule = Rule::of(&[
        "filter/keep-containing",
        "transform/upper-case",
        "filter/keep-stderr",
    ]);
    assert_eq!(
        rule.run(&["a", "#b", "#c", "d", "e", "#f"]).unwrap(),
        ["#B", "#F"]
    );

    let batch = Batch::of(&["#a", "#b"]);
    let without_times = Lines {
        times: &[],
        ..batch.lines()
    };
    let kept = rule
        .chain
        .run(&Source::default(), without_times, Duration::MAX)
        .unwrap();
    assert_eq!(kept.indexes, [0; 0]);
}

#[test]
fn a_module_that_is_both_filters_first() {
    let keep_a = r#"(func (export "keep") (param i32) (result i32) (call $keep_with (local.get 0) (i32.const 97)))"#;
    let text = guest_text("transform/upper-case")
        .replace(";;filter ", "")
        .replace(";; Turns", &format!("{keep_a} ;;"));
    let module = SANDBOX.load(&wat::parse_str(text).unwrap()).unwrap();
    assert!(module.is_filter() && module.is_transform() && !module.is_path());
    let spec = ChainSpec {
        modules: vec![(module, "{}".into())],
        ..ChainSpec::default()
    };
    assert_eq!(Rule::new(&SANDBOX, &spec).run(&["b", "a"]).unwrap(), ["A"]);
}

#[test]
fn a_module_in_the_wrong_place_is_pointed_to_the_right_one() {
    let account = SANDBOX.account("tenant", "rule");
    let spec = spec(&SANDBOX, &["filter/keep-all", "path/fixed"]);
    let error = SANDBOX.chain(&account, &spec).err().unwrap();
    assert_eq!(error.stage, Stage::Module(1));
    assert_says(error, "`pathModule`");
    let filter = PathSpec::Module(spec.modules[0].0.clone(), "{}".into());
    assert_says(directory(&filter).unwrap_err(), "`modules`");
}

#[test]
fn each_form_of_path_is_rendered() {
    let template = PathSpec::Template(r#"/{{.Pod}}//{{TimeLayout "2006"}}"#.into());
    assert_eq!(directory(&template).unwrap(), "/web-0/2024");

    let dated = PathSpec::Dated {
        root_path: Some("/root".into()),
        time_layout: Some("2006-01-02".into()),
    };
    let dated = directory(&dated).unwrap();
    assert!(
        dated.starts_with("/root/") && dated.contains("/2024-01-01/"),
        "{dated}"
    );

    let module = PathSpec::Module(SANDBOX.load(&guest("path/fixed")).unwrap(), "{}".into());
    assert_eq!(directory(&module).unwrap(), "/fixed/path");

    assert_eq!(
        directory(&PathSpec::Template("/{{.Pod".into()))
            .unwrap_err()
            .stage,
        Stage::Path
    );
}
