use std::sync::atomic::Ordering::Relaxed;

use super::*;
use crate::limits::MIB;

#[test]
fn a_hoarder_exhausts_neither_its_siblings_nor_other_tenants() {
    let sandbox = sandbox_with(Limits {
        tenant_memory: 128 * MIB,
        node_memory: 192 * MIB,
        ..unthrottled()
    });
    let (hoard, modest) = (
        spec(&sandbox, &["filter/hoards-memory"]),
        spec(&sandbox, &["filter/keep-all"]),
    );
    let start = |tenant, spec| sandbox.chain(&sandbox.account(tenant, "rule"), spec);

    let first = Rule::new(&sandbox, &hoard);
    assert!((60 * MIB..61 * MIB).contains(&first.account.memory_bytes()));
    let error = start("tenant", &hoard).err().unwrap();
    assert!(error.is_transient);
    assert_says(error, "the tenant's 128 MiB");

    let _second = start("other", &hoard).unwrap();
    assert_says(start("third", &hoard).err().unwrap(), "the node's 192 MiB");
    assert!(start("tenant", &modest).is_ok() && start("third", &modest).is_ok());

    drop(first);
    assert!(start("third", &hoard).is_ok());
}

#[test]
fn many_small_modules_leave_room_for_a_neighbours_template() {
    let sandbox = sandbox_with(Limits {
        node_memory: 32 * MIB,
        ..unthrottled()
    });
    let small = spec(&sandbox, &["filter/keep-all"]);
    let start = || {
        sandbox
            .chain(&sandbox.account("tenant", "rule"), &small)
            .ok()
    };
    let chains: Vec<_> = std::iter::from_fn(start).collect();
    assert!(chains.len() > 20);

    let template = PathSpec::Template("/a".into());
    let mut renderer = sandbox
        .path(&sandbox.account("neighbour", "rule"), &template)
        .unwrap();
    let (rule, source, time) = Default::default();
    assert_eq!(
        block_on(renderer.directory(&rule, &source, &time)).unwrap(),
        "/a"
    );
}

#[test]
fn a_shortage_of_memory_blames_no_line() {
    let sandbox = sandbox_with(Limits {
        tenant_memory: 16 * MIB,
        ..unthrottled()
    });
    let mut rule = Rule::new(&sandbox, &spec(&sandbox, &["filter/grows-memory"]));
    let fault = rule
        .try_process(&["a"], &AtomicBool::new(false))
        .unwrap_err()
        .fault()
        .cloned()
        .unwrap();
    assert!(fault.is_transient() && rule.suspects.is_empty());
    assert_eq!(traps(&rule.account, "budget"), 1);
}

#[test]
fn a_tenant_pays_once_for_a_modules_code_while_it_runs_it() {
    let sandbox = sandbox_with(Limits {
        tenant_memory: 16 * MIB,
        ..unthrottled()
    });
    // Each has 3 MiB of data, which is held twice, in a core module that is never instantiated.
    let large = |letter: &str| {
        let unused = format!(
            r#"(core module (memory 48) (data (i32.const 0) "{}")) (core module $heap"#,
            letter.repeat(3 * MIB)
        );
        let text = guest_text("filter/keep-all").replace("(core module $heap", &unused);
        sandbox.load(&wat::parse_str(text).unwrap())
    };
    let start = |tenant, module: &Module| {
        let spec = ChainSpec {
            modules: vec![(module.clone(), "{}".into())],
            ..ChainSpec::default()
        };
        sandbox.chain(&sandbox.account(tenant, "rule"), &spec)
    };
    let [a, b] = ["a", "b"].map(|letter| large(letter).unwrap());
    let error = large("c").unwrap_err();
    assert!(error.is_transient);
    assert_says(error, "no room in guest memory for the module's");

    let of_a = [(); 3].map(|()| start("tenant", &a).unwrap());
    let c = large("c").unwrap();
    assert_says(
        start("tenant", &b)
            .and_then(|_b| start("tenant", &c))
            .err()
            .unwrap(),
        "the tenant's 16 MiB",
    );
    assert!(start("other", &c).is_ok());
    drop(of_a);
    assert!(start("tenant", &b).is_ok());
}

#[test]
fn text_that_a_transform_adds_is_charged_until_it_is_dropped() {
    let mut rule = Rule::of(&["transform/inflates"]);
    let processed = rule.process(&["a", "b"]);
    let with_text = rule.account.memory_bytes();
    drop(processed);
    assert_eq!(with_text - rule.account.memory_bytes(), 2 * MIB - 4);
}

#[test]
fn suspects_are_charged_to_their_rule() {
    let mut rule = Rule::of(&["filter/traps"]);
    rule.process(&[&"x".repeat(100_000)]);
    assert!(rule.account.memory_bytes() >= 100_000);
    rule.suspects.drain();
    assert_eq!(rule.account.memory_bytes(), 0);
}

#[test]
fn a_spinning_module_is_held_to_its_share_while_others_run() {
    const CORES: f64 = 0.01;
    let sandbox = sandbox_with(Limits {
        tenant_cores: Some(CORES),
        ..Limits::default()
    });
    let modest = spec(&sandbox, &["filter/keep-all"]);
    for name in ["filter/almost-too-slow", "filter/loops"] {
        let (spinning, start) = (spec(&sandbox, &[name]), Instant::now());
        let mut spinner = Rule::new(&sandbox, &spinning);
        let (account, cancel) = (spinner.account.clone(), AtomicBool::new(false));
        std::thread::scope(|scope| {
            scope.spawn(|| while spinner.try_process(&["a"], &cancel).is_ok() {});
            eventually(|| account.throttled_seconds() > 0.2);

            let account = sandbox.account("other", "rule");
            let chain = sandbox.chain(&account, &modest).unwrap();
            let mut other = Rule {
                account,
                chain,
                suspects: Suspects::default(),
            };
            let kept = other.process(&["a", "b"]).kept;
            cancel.store(true, Relaxed);
            assert_eq!(
                (kept.indexes, other.account.throttled_seconds()),
                (vec![0, 1], 0.0)
            );
        });
        // The margin is for a ticker that a loaded machine runs late.
        let earned = (start.elapsed().as_secs_f64() + 2.0) * CORES;
        assert!(
            account.cpu_seconds() < earned + 0.5,
            "{name}: {}",
            account.cpu_seconds()
        );
        assert_eq!(traps(&account, "deadline"), 0);
    }
}

#[test]
fn calls_that_cannot_wait_are_refused_deep_in_debt() {
    let sandbox = sandbox_with(Limits {
        tenant_cores: Some(0.001),
        ..Limits::default()
    });
    let mut rule = Rule::new(&sandbox, &spec(&sandbox, &["filter/keep-all"]));
    rule.account.count_cpu(Duration::from_secs(60));
    assert_eq!(rule.run(&["a"]).unwrap(), ["a"]);
    rule.account
        .spend_share(Duration::from_secs(60), Instant::now());
    let fault = rule.run(&["a"]).unwrap_err();
    assert_eq!((fault.kind(), fault.is_transient()), ("budget", true));
}

#[test]
fn a_share_must_be_a_positive_number() {
    for cores in [0.0, -1.0, f64::NAN, f64::INFINITY] {
        let limits = Limits {
            tenant_cores: Some(cores),
            ..Limits::default()
        };
        assert_says(Sandbox::new(config(limits)).err().unwrap(), "above 0");
    }
}
