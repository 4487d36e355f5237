//! Random patterns over random records: every prefilter must agree with the automaton alone.

use std::collections::BTreeMap;

use fastrand::Rng;
use pincer_sdk::testing::Lines;
use pincer_sdk::{Configure, Filter};

use crate::fuzz::{fuzz, matches_by_every_path};
use crate::matcher::Matcher;
use crate::{Config, Group, IncludeExclude};

/// Atoms, each with texts that it matches or nearly does.
const ATOMS: &[(&str, &[&[u8]])] = &[
    ("a", &[b"a", b"A", b"q"]),
    ("b", &[b"b"]),
    ("err", &[b"err", b"ERR", b"er"]),
    ("ask", &[b"ask", b"ASK", b"a\xc5\xbfk", b"as\xe2\x84\xaa"]),
    (
        "connection refused",
        &[b"connection refused", b"connection reset"],
    ),
    (":", &[b":"]),
    (r"\.", &[b"."]),
    (r"\n", &[b"\n"]),
    (r"\r?", &[b"\r", b""]),
    (r"\x00", &[b"\0"]),
    (r"\d", &[b"0", b"7", b"9", b"/"]),
    (r"\s", &[b" ", b"\n"]),
    (r"\w", &[b"_", b"z", b"\xc5\xbf"]),
    (r"\S", &[b"x", b"\xc3\xa9", b"\xff"]),
    (".", &[b"-", b"\n", b"\xea\xb0\x80", b"\x80"]),
    ("[ab:]", &[b"a", b"b", b":"]),
    ("[^a]", &[b"b", b"\n", b"\xc3"]),
    ("é", &[b"\xc3\xa9", b"\xc3\x89", b"\xc3"]),
    (
        "ор",
        &[
            b"\xd0\xbe\xd1\x80",
            b"\xd0\x9e\xd0\xa0",
            b"\xd0\xbe\xd0\x80",
        ],
    ),
    ("[aé가]", &[b"a", b"\xc3\xa9", b"\xea\xb0\x80"]),
    (r"\x{17f}", &[b"\xc5\xbf", b"s"]),
    (r"\x{fffd}", &[b"\xef\xbf\xbd", b"\xff", b"\xe2\x84"]),
    (r"[^\s\S]", &[b""]),
];
const LOOKS: &[&str] = &["^", "$", r"\b", r"\B", ""];
const REPEATS: &[(&str, usize, usize)] = &[
    ("?", 0, 1),
    ("*", 0, 3),
    ("+", 1, 3),
    ("+", 60, 70),
    ("{0}", 0, 1),
    ("{2}", 2, 2),
    ("{1,3}", 1, 4),
    ("{2,}", 1, 4),
    ("{34}", 33, 34),
];
const RECORDS: usize = 16;

/// A pattern, and one text per record that has a fair chance of matching it.
fn generate(rng: &mut Rng, depth: u32) -> (String, Vec<Vec<u8>>) {
    let mut texts = vec![Vec::new(); RECORDS];
    let pattern = match rng.u32(if depth == 0 { 0..4 } else { 3..11 }) {
        0 if rng.bool() => (*rng.choice(LOOKS).unwrap()).to_owned(),
        0..4 => {
            let &(atom, spellings) = rng.choice(ATOMS).unwrap();
            texts.fill_with(|| rng.choice(spellings).unwrap().to_vec());
            atom.to_owned()
        }
        4..6 => {
            let &(operator, least, most) = rng.choice(REPEATS).unwrap();
            let (inner, parts) = generate(rng, if most > 4 { 0 } else { depth - 1 });
            for (text, part) in texts.iter_mut().zip(parts) {
                *text = part.repeat(rng.usize(least..=most));
            }
            format!("(?:{inner}){operator}")
        }
        6..8 => {
            let (count, depth) = if rng.u32(..8) == 0 {
                (30, 1)
            } else {
                (rng.usize(2..4), depth)
            };
            let choices: Vec<_> = (0..count).map(|_| generate(rng, depth - 1)).collect();
            for (index, text) in texts.iter_mut().enumerate() {
                text.clone_from(&choices[rng.usize(..count)].1[index]);
            }
            let patterns: Vec<_> = choices.into_iter().map(|choice| choice.0).collect();
            format!("({})", patterns.join("|"))
        }
        _ => {
            let mut pattern = String::new();
            for _ in 0..rng.usize(2..5) {
                let (inner, parts) = generate(rng, depth - 1);
                pattern += &inner;
                texts
                    .iter_mut()
                    .zip(parts)
                    .for_each(|(text, part)| text.extend(part));
            }
            pattern
        }
    };
    (pattern, texts)
}

/// Puts the texts at every kind of offset, and splits some over two records.
fn records(rng: &mut Rng, texts: Vec<Vec<u8>>) -> Lines {
    let mut records = Vec::new();
    for mut text in texts {
        let longest = if rng.u32(..60) == 0 { 4200 } else { 70 };
        let mut padding = || b"~".repeat(rng.usize(..longest) * rng.usize(..2));
        text = [padding(), text, padding()].concat();
        if rng.u32(..4) == 0 {
            let at = text.iter().position(|&byte| byte == b'\n');
            let at = at.unwrap_or_else(|| rng.usize(..=text.len()));
            records.push(text[..at].to_vec());
            text.drain(..text.len().min(at + 1));
        }
        records.push(text);
    }
    records.into()
}

#[test]
fn every_plan_agrees_with_the_automaton() {
    let mut first_plans = BTreeMap::<String, u32>::new();
    let (mut matched, mut total) = (0, 0);
    for seed in 0..1000 {
        let mut rng = Rng::with_seed(seed);
        let flags = rng.choice(["", "", "(?i)", "(?s)", "(?im)"]).unwrap();
        let (pattern, texts) = generate(&mut rng, 1 + seed as u32 % 3);
        let pattern = format!("{flags}{pattern}");
        let lines = records(&mut rng, texts);
        let mut matcher = Matcher::new(&pattern).unwrap();
        matched += matches_by_every_path(&pattern, &mut matcher, &lines).len();
        total += lines.batch().ends().len();
        *first_plans.entry(matcher.describe_plan()).or_default() += 1;
    }
    // The generator is of use only if it reaches every kind of plan, and both answers.
    assert_eq!(first_plans.len(), 5, "{first_plans:?}");
    assert!(
        (total / 5..total * 4 / 5).contains(&matched),
        "{matched} of {total}"
    );
}

#[test]
fn a_group_agrees_with_each_rule_line_by_line() {
    let (mut gated, mut kept) = (0, 0);
    for seed in 0..60 {
        let mut rng = Rng::with_seed(seed);
        let (mut group, mut plain, mut texts) = (Group::default(), Vec::new(), Vec::new());
        for _ in 0..12 {
            let [include, exclude] = [5, 2].map(|odds| {
                let (pattern, samples) = generate(&mut rng, 1 + seed as u32 % 2);
                texts.extend(samples.into_iter().take(4));
                (rng.u8(..6) < odds)
                    .then(|| format!("{}{pattern}", rng.choice(["", "(?i)", "(?sm)"]).unwrap()))
            });
            let rule = || {
                IncludeExclude::configure(Config {
                    include: include.clone(),
                    exclude: exclude.clone(),
                })
                .unwrap()
            };
            gated += usize::from(rule().first().and_then(Matcher::gate).is_some());
            group.add(rule());
            plain.push(rule());
        }
        let party: Vec<u32> = (0..12).filter(|_| rng.u8(..6) > 0).collect();
        // The long runs pass the trials, after which scanners are tuned and common patterns leave.
        for _ in 0..if seed % 10 == 0 { 24 } else { 1 } {
            rng.shuffle(&mut texts);
            let lines = records(&mut rng, texts.clone());
            let batch = lines.batch();
            for (&rule, (indexes, _)) in
                party
                    .iter()
                    .zip(group.keep_each(&party, batch.bytes(), batch.ends()))
            {
                let is_kept = |&index: &u32| plain[rule as usize].keep(batch.line(index as usize));
                assert_eq!(
                    indexes,
                    Vec::from_iter((0..batch.ends().len() as u32).filter(is_kept)),
                    "seed {seed}, rule {rule}"
                );
                kept += indexes.len();
            }
        }
    }
    assert!(
        (100..650).contains(&gated) && kept > 10_000,
        "{gated} gated, {kept} kept"
    );
}

#[test]
fn a_match_is_found_at_every_offset() {
    for (pattern, text) in [
        ("(?i)ask|error", "aſK"),
        ("error", "error"),
        (r"\d+\.\d+:", "1.234:"),
    ] {
        let mut matcher = Matcher::new(pattern).unwrap();
        for offset in (0..300).chain(4085..4100) {
            let lines = Lines::from([&" ".repeat(offset), text]);
            assert_eq!(matches_by_every_path(pattern, &mut matcher, &lines), [1]);
        }
    }
}

#[test]
fn a_dollar_matches_before_the_cr_that_ends_a_line() {
    let lines = Lines::from([
        "state 6",
        "state 6\r",
        "state 6\r7",
        "6\r\r",
        "\r",
        "6\r\nat",
    ]);
    for (pattern, expected) in [
        ("state 6$", &[0, 1][..]),
        ("(6$|7$)", &[0, 1, 2]),
        (r"6\r$", &[1, 3]),
        (r"6\z", &[0]),
        ("^$", &[4]),
        ("(?m)6$", &[0, 1, 5]),
    ] {
        let mut matcher = Matcher::new(pattern).unwrap();
        assert_eq!(
            matches_by_every_path(pattern, &mut matcher, &lines),
            expected,
            "{pattern}"
        );
    }
}

#[test]
fn arbitrary_input_does_not_panic() {
    let pieces = br"()[]{}|*+?\^$.-:,<>PpQExdi012aks";
    let mut rng = Rng::with_seed(1);
    for _ in 0..5000 {
        let mut data: Vec<u8> = (0..rng.usize(..10))
            .map(|_| *rng.choice(pieces).unwrap())
            .collect();
        data.push(rng.choice([b'\n', b'\n', 0xff]).unwrap());
        data.extend((0..rng.usize(..20)).map(|_| *rng.choice(b"\0\n aks01\xc5\xbf").unwrap()));
        fuzz(&data);
    }
}
