use super::*;

fn texts(lines: &[SetAside]) -> Vec<&str> {
    lines
        .iter()
        .map(|line| str::from_utf8(&line.text).unwrap())
        .collect()
}

#[test]
fn the_line_at_fault_is_set_aside_in_few_calls() {
    let mut rule = Rule::of(&["transform/traps-on-bang"]);
    let mut lines = ["fine"; 1000];
    lines[617] = "secret!";
    let processed = rule.process(&lines);
    assert_eq!(output(&processed.kept, &lines), ["FINE"; 999]);
    assert!(!processed.kept.indexes.contains(&617));
    let [line] = &processed.set_aside[..] else {
        panic!("{:?}", processed.set_aside)
    };
    assert_eq!(
        (&line.text[..], line.time, line.stream),
        (&b"secret!"[..], 717, 1)
    );
    assert_eq!((processed.hold, line.fault.kind()), (Hold::None, "trap"));
    assert!(traps(&rule.account, "trap") <= 12);
}

#[test]
fn a_failure_is_held_until_that_module_handles_a_later_line() {
    let mut rule = Rule::of(&["filter/keep-containing", "filter/traps-on-bang"]);
    let processed = rule.process(&["#a", "#!", "dropped before the module"]);
    assert_eq!(
        (processed.kept.indexes, processed.hold),
        (vec![0], Hold::From(1))
    );
    for lines in [&["dropped", "#!!"][..], &[]] {
        let processed = rule.process(lines);
        assert_eq!(
            (processed.hold, processed.set_aside.len()),
            (Hold::Earlier, 0)
        );
    }
    let processed = rule.process(&["#b", "#!!!"]);
    assert_eq!(texts(&processed.set_aside), ["#!", "#!!"]);
    assert_eq!(
        (processed.kept.indexes, processed.hold),
        (vec![0], Hold::From(1))
    );
    assert_eq!(texts(&rule.suspects.drain()), ["#!!!"]);
    assert!(rule.suspects.is_empty());
}

#[test]
fn a_confirmed_failure_waits_behind_an_unconfirmed_one() {
    let mut rule = Rule::of(&[
        "filter/traps-on-bang",
        "filter/keep-containing",
        "transform/traps",
    ]);
    let processed = rule.process(&["#", "!", "confirms only the first module"]);
    assert_eq!(
        (processed.hold, processed.set_aside.len()),
        (Hold::From(0), 0)
    );
    assert_eq!(texts(&rule.suspects.drain()), ["#", "!"]);
}

#[test]
fn ten_failures_in_a_row_suspend_before_the_first() {
    let mut rule = Rule::of(&["transform/traps-on-bang"]);
    let processed = rule.process(&[&["a"][..], &["!"; 9], &["b"], &["!"; 6]].concat());
    assert!(processed.suspend.is_none());
    assert_eq!(
        (processed.set_aside.len(), processed.hold),
        (9, Hold::From(11))
    );

    let processed = rule.process(&["!", "!", "!", "!", "never reached"]);
    assert_eq!(
        (processed.suspend.unwrap().kind(), processed.hold),
        ("trap", Hold::Earlier)
    );
    assert!(processed.kept.indexes.is_empty() && processed.set_aside.is_empty());
    assert_eq!((processed.end, rule.suspects.len()), (4, 10));
}

#[test]
fn a_caller_that_goes_on_after_each_suspension_sets_every_line_aside_once() {
    let mut rule = Rule::of(&["transform/traps"]);
    let all: Vec<_> = (0..25).map(|number| number.to_string()).collect();
    let all: Vec<_> = all.iter().map(String::as_str).collect();
    let (mut rest, mut set_aside) = (&all[..], Vec::new());
    for end in [10, 10, 5] {
        let processed = rule.process(rest);
        assert_eq!(
            (processed.end, processed.suspend.is_some()),
            (end, end == 10)
        );
        set_aside.extend(rule.suspects.drain());
        rest = &rest[end..];
    }
    assert_eq!(texts(&set_aside), all);
}

#[test]
fn a_transform_that_always_fails_lets_nothing_out() {
    let mut rule = Rule::of(&["transform/traps"]);
    let processed = rule.process(&["secret"; 5000]);
    assert!(
        processed.suspend.is_some()
            && processed.kept.indexes.is_empty()
            && processed.set_aside.is_empty()
    );
    assert_eq!(
        (processed.hold, traps(&rule.account, "trap")),
        (Hold::From(0), 11)
    );
    drop(rule.suspects);
    assert_eq!(rule.account.memory_bytes(), 0);
}

#[test]
fn a_worn_out_instance_costs_no_line() {
    let mut rule = Rule::of(&["filter/wears-out"]);
    for count in [1, 1, 1, 1, 1, 7, 7, 7, 1] {
        let processed = rule.process(&vec!["a"; count]);
        assert_eq!(
            (processed.kept.indexes.len(), processed.hold),
            (count, Hold::None)
        );
    }
    assert!(traps(&rule.account, "trap") > 0);
}

#[test]
fn a_module_that_needs_small_batches_keeps_getting_them() {
    let mut rule = Rule::of(&["filter/traps-on-many"]);
    assert_eq!(rule.process(&["a"; 160]).kept.indexes.len(), 160);
    let failures = traps(&rule.account, "trap");
    assert!(failures <= 8, "{failures}");
    assert_eq!(rule.process(&["a"; 160]).kept.indexes.len(), 160);
    assert_eq!(traps(&rule.account, "trap"), failures);
}

#[test]
fn halving_does_not_lift_the_cap_on_replies() {
    let sandbox = sandbox_with(Limits {
        reply_bytes: 3 << 20,
        ..unthrottled()
    });
    let mut rule = Rule::new(&sandbox, &spec(&sandbox, &["transform/inflates"]));
    let processed = rule.process(&["a"; 40]);
    let count = processed.kept.indexes.len();
    assert!((1..=6).contains(&count), "{count}");
    assert_eq!(processed.end, count);
    assert_eq!(
        (processed.hold, processed.suspend.unwrap().kind()),
        (Hold::From(count), "bad_reply")
    );
}

#[test]
fn cancelling_consumes_nothing() {
    let mut rule = Rule::of(&["filter/traps-on-bang"]);
    rule.process(&["!"]);
    let interrupted = rule
        .try_process(&["a"], &AtomicBool::new(true))
        .unwrap_err();
    assert!(interrupted.fault().is_none());
    assert_eq!(texts(&rule.process(&["a"]).set_aside), ["!"]);
}

#[test]
fn every_line_is_kept_set_aside_or_held_exactly_once() {
    let mut random = fastrand::Rng::with_seed(5);
    let mut rule = Rule::of(&["filter/keep-containing", "transform/traps-on-bang"]);
    let (mut kept, mut set_aside) = (Vec::new(), Vec::new());
    // Every eighth line is sound, so that the rule is never suspended.
    let line = |number: usize| {
        let mark = ["#", "#", "#", "#!", "!", ""][if number.is_multiple_of(8) {
            0
        } else {
            random.usize(..6)
        }];
        format!("line {number}{mark}")
    };
    let all: Vec<String> = (0..600).map(line).collect();
    let all: Vec<&str> = all.iter().map(String::as_str).collect();
    let mut rest = &all[..];
    while !rest.is_empty() {
        let lines = rest
            .split_off(..random.usize(1..=rest.len().min(40)))
            .unwrap();
        let processed = rule.process(lines);
        assert!(processed.suspend.is_none());
        assert_eq!(processed.hold == Hold::None, rule.suspects.is_empty());
        kept.extend(output(&processed.kept, lines));
        set_aside.extend(processed.set_aside);
    }
    set_aside.extend(rule.suspects.drain());
    let ending = |mark: &'static str| all.iter().copied().filter(move |line| line.ends_with(mark));
    assert_eq!(kept, ending("#").map(str::to_uppercase).collect::<Vec<_>>());
    assert_eq!(texts(&set_aside), ending("#!").collect::<Vec<_>>());
}
