//! Turns resources into rules.
//!
//! Patterns, templates and time layouts pass through unread: only the components that run them
//! know their grammars. To add a destination, give it a type in `resource`, a field in
//! `with_destinations!` and `Blocks`, a method like `Checker::kafka` and a row in `rule::DESTINATIONS`.

mod aws;
mod bucket;
mod filter;
mod http;
mod kafka;
mod module;
mod names;
mod rule;
mod secret;
mod shared;
mod stream;
mod template;
mod tls;

use std::collections::HashSet;
use std::path::Path;

use chrono::DateTime;
use chrono_tz::{TZ_VARIANTS, Tz};

pub(crate) use module::check_module;
pub(crate) use rule::{AnyRule, destination_keys};
pub(crate) use shared::check_destination;

use crate::problem::{has_errors, nearest, not_one_of, quote};
use crate::resource::{EXPORT_RULES, LobsterSink, METRIC_RULES};
use crate::{Policy, Problem, Rule, SinkInfo};

const REQUIRED: &str = "this field is required";

/// The rules of `sink` that are valid, and what is wrong with the others.
///
/// `base_dir` is the folder that relative module paths start at; without one they are refused.
pub fn validate(
    sink: &LobsterSink,
    policy: &Policy,
    base_dir: Option<&Path>,
) -> (Vec<Rule>, Vec<Problem>) {
    let metrics = &sink.spec.log_metric_rules;
    let exports = &sink.spec.log_export_rules;
    let counts = RuleCounts {
        metrics: metrics.len(),
        exports: exports.len(),
    };
    let (info, mut problems) = check_sink(sink, counts, policy);
    let Some(info) = info else {
        return (Vec::new(), problems);
    };
    let metrics = metrics.iter().map(AnyRule::Metric).enumerate();
    let exports = exports.iter().map(AnyRule::Export).enumerate();
    let mut names = HashSet::new();
    let mut rules = Vec::new();
    for (index, written) in metrics.chain(exports) {
        let list = written.list();
        let (rule, mut found) = match check_list(&sink.spec.sink_type, list) {
            Some(problem) => (None, vec![problem]),
            None => check_rule(written, &info, policy, base_dir),
        };
        match rule {
            Some(rule) if names.insert(rule.name.clone()) => rules.push(rule),
            Some(rule) => found.push(Problem::error(
                "name",
                format!("an earlier rule is also named `{}`", rule.name),
                "give each rule of a sink its own name",
            )),
            None => {}
        }
        let field = format!("spec.{list}[{index}]");
        problems.extend(found.into_iter().map(|problem| problem.under(&field)));
    }
    (rules, problems)
}

#[derive(Clone, Copy)]
pub(crate) struct RuleCounts {
    pub metrics: usize,
    pub exports: usize,
}

/// Checks all of a sink but its rules. An error here stops every rule.
pub(crate) fn check_sink(
    sink: &LobsterSink,
    counts: RuleCounts,
    policy: &Policy,
) -> (Option<SinkInfo>, Vec<Problem>) {
    let (namespace, mut problems) = names::check_metadata(&sink.metadata);
    problems.extend(check_type(&sink.spec.sink_type, counts));
    problems.extend(check_count(counts, policy));
    let zone = parse_zone(&sink.spec.timezone).unwrap_or_else(|problem| {
        problems.push(problem);
        None
    });
    let written = sink.metadata.creation_timestamp.as_deref();
    let created = written.and_then(|text| DateTime::parse_from_rfc3339(text).ok());
    if created.is_none() && written.is_some_and(|text| !text.is_empty()) {
        problems.push(Problem::error(
            "metadata.creationTimestamp",
            "this is not an RFC 3339 time",
            "remove it, or write it like 2025-01-06T14:17:15Z",
        ));
    }
    let info = SinkInfo {
        namespace,
        name: sink.metadata.name.clone(),
        uid: sink.metadata.uid.clone().filter(|uid| !uid.is_empty()),
        created: created.map(|time| time.to_utc()),
        zone,
        is_admin: policy.is_admin,
    };
    ((!has_errors(&problems)).then_some(info), problems)
}

fn check_type(sink_type: &str, counts: RuleCounts) -> Option<Problem> {
    match sink_type {
        "" if counts.metrics > 0 && counts.exports > 0 => Some(Problem::error(
            "spec",
            "a sink holds metric rules or export rules, not both",
            "move one of the lists to a sink of its own",
        )),
        "" | METRIC_RULES | EXPORT_RULES => None,
        _ => Some(not_one_of(
            "spec.type",
            sink_type,
            &[METRIC_RULES, EXPORT_RULES],
        )),
    }
}

fn check_count(counts: RuleCounts, policy: &Policy) -> Option<Problem> {
    let limit = policy.max_rules_per_sink;
    match counts.metrics + counts.exports {
        0 => Some(Problem::warning(
            "spec",
            "the sink has no rules",
            "add some under `logMetricRules` or `logExportRules`",
        )),
        count if count > limit => Some(Problem::error(
            "spec",
            format!("the sink has {count} rules, and the limit is {limit}"),
            "split it into several sinks",
        )),
        _ => None,
    }
}

fn parse_zone(name: &str) -> Result<Option<Tz>, Problem> {
    // `Local` is Go's name for the process's own zone.
    if name.is_empty() || name == "Local" {
        return Ok(None);
    }
    name.parse().map(Some).map_err(|_| {
        let mend = match nearest(name, TZ_VARIANTS.iter().map(|zone| zone.name())) {
            Some(zone) if name.len() > 3 || zone.eq_ignore_ascii_case(name) => {
                format!("did you mean `{zone}`?")
            }
            _ => "use a name such as Asia/Seoul or UTC".to_owned(),
        };
        let cause = format!("{} is not an IANA time zone", quote(name));
        Problem::error("spec.timezone", cause, mend)
    })
}

/// The error for a rule in the list that `spec.type` does not name, which Lobster would skip.
pub(crate) fn check_list(sink_type: &str, list: &str) -> Option<Problem> {
    (!sink_type.is_empty() && sink_type != list).then(|| {
        Problem::error(
            "",
            format!("the rule is under `{list}`, but `spec.type` is `{sink_type}`"),
            format!("set `type: {list}`, or move the rule to a sink of that type"),
        )
    })
}

/// Checks one rule. The problems' fields are relative to it.
pub(crate) fn check_rule(
    rule: AnyRule<'_>,
    sink: &SinkInfo,
    policy: &Policy,
    base_dir: Option<&Path>,
) -> (Option<Rule>, Vec<Problem>) {
    let mut checker = Checker::new(policy, base_dir);
    let rule = checker.rule(rule, sink);
    let problems = checker.problems;
    (rule.filter(|_| !has_errors(&problems)), problems)
}

/// Gathers the problems of one rule. Its methods carry on after an error, so that the author sees
/// them all at once; what they return is then thrown away.
struct Checker<'a> {
    policy: &'a Policy,
    base_dir: Option<&'a Path>,
    problems: Vec<Problem>,
}

impl<'a> Checker<'a> {
    fn new(policy: &'a Policy, base_dir: Option<&'a Path>) -> Self {
        Self {
            policy,
            base_dir,
            problems: Vec::new(),
        }
    }

    fn error(&mut self, field: &str, cause: impl Into<String>, mend: impl Into<String>) {
        self.problems.push(Problem::error(field, cause, mend));
    }

    fn warning(&mut self, field: &str, cause: impl Into<String>, mend: impl Into<String>) {
        self.problems.push(Problem::warning(field, cause, mend));
    }

    /// Whether `value` is given; an error if not.
    fn require(&mut self, field: &str, value: &str, mend: &str) -> bool {
        if value.is_empty() {
            self.error(field, REQUIRED, mend);
        }
        !value.is_empty()
    }

    /// Whether the author is an administrator; an error if not.
    fn require_admin(&mut self, field: &str, action: &str, mend: &str) -> bool {
        if !self.policy.is_admin {
            let cause = format!("only an administrator's sink may {action}");
            self.error(field, cause, mend);
        }
        self.policy.is_admin
    }

    /// YAML's `|` and `>` end a value with a line feed, which nobody sees and few want.
    fn warn_of_final_line_feed(&mut self, field: &str, value: &str) {
        if value.ends_with('\n') {
            let cause = "the value ends in a line feed, which counts as part of it";
            self.warning(field, cause, "start the block with `|-` or `>-`");
        }
    }

    /// `None` if `value` is omitted or wrong.
    fn choice<T: Copy>(&mut self, field: &str, value: &str, choices: &[(&str, T)]) -> Option<T> {
        let found = choices.iter().find(|(name, _)| *name == value);
        if found.is_none() && !value.is_empty() {
            let names: Vec<&str> = choices.iter().map(|(name, _)| *name).collect();
            self.problems.push(not_one_of(field, value, &names));
        }
        found.map(|(_, choice)| *choice)
    }

    fn one_of(&mut self, field: &str, value: &str, names: &[&str]) {
        if !value.is_empty() && !names.contains(&value) {
            self.problems.push(not_one_of(field, value, names));
        }
    }

    /// For a credential that goes into a header.
    fn one_line(&mut self, field: &str, key: &str) {
        if key.contains(char::is_control) || key.trim() != key {
            let cause = "the value holds a line break, or a space at one end";
            self.error(field, cause, "write it alone, on one line");
        }
    }

    /// Runs `check`, whose fields are relative to `parent`.
    fn within<T>(&mut self, parent: &str, check: impl FnOnce(&mut Self) -> T) -> T {
        let earlier = self.problems.len();
        let result = check(self);
        let found = self.problems.split_off(earlier);
        self.problems
            .extend(found.into_iter().map(|problem| problem.under(parent)));
        result
    }

    /// Checks each item of a list, until there are more problems than anyone would read.
    fn each<I, T>(
        &mut self,
        field: &str,
        items: &[I],
        mut check: impl FnMut(&mut Self, &I) -> Option<T>,
    ) -> Vec<T> {
        const ENOUGH_PROBLEMS: usize = 100;
        let mut checked = Vec::new();
        for (index, item) in items.iter().enumerate() {
            if self.problems.len() >= ENOUGH_PROBLEMS {
                self.error(
                    field,
                    "too many problems to go on",
                    "mend those above first",
                );
                break;
            }
            checked.extend(self.within(&format!("{field}[{index}]"), |this| check(this, item)));
        }
        checked
    }
}

fn given(text: &str) -> Option<String> {
    (!text.is_empty()).then(|| text.to_owned())
}
