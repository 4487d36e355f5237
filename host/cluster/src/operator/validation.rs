//! What validation found, and the status that says so.

use std::collections::BTreeMap;

use chrono::{DateTime, SecondsFormat, Utc};
use pincer_spec::Problem;
use serde_json::{Value, json};

use super::objects::Object;
use crate::crd::status::{Condition, Status};
use crate::crd::{EXPORT_RULES, METRIC_RULES};
use crate::text::printable;

const READY: &str = "Ready";
const MOST_SHOWN: usize = 10;
const MOST_CHARACTERS: usize = 1000;

/// The gravest comes first. The names are those of the `Ready` condition's reasons.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Reason {
    Invalid,
    ModuleNotFound,
    /// There is no such `LobsterDestination`, or the namespace may not use it.
    DestinationRefused,
    DownloadFailed,
    /// By the sandbox: a pattern, a template, a module or its `config`.
    Refused,
    /// The operator could not tell, and an agent may succeed.
    Unverified,
    ValidWithWarnings,
    Valid,
}

impl Reason {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Invalid => "Invalid",
            Self::ModuleNotFound => "ModuleNotFound",
            Self::DestinationRefused => "DestinationRefused",
            Self::DownloadFailed => "DownloadFailed",
            Self::Refused => "Refused",
            Self::Unverified => "Unverified",
            Self::ValidWithWarnings => "ValidWithWarnings",
            Self::Valid => "Valid",
        }
    }

    pub fn is_error(self) -> bool {
        self < Self::Unverified
    }

    pub fn unless_transient(self, is_transient: bool) -> Self {
        if is_transient { Self::Unverified } else { self }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Finding {
    pub reason: Reason,
    pub field: String,
    pub cause: String,
    pub mend: String,
}

impl Finding {
    pub fn new(reason: Reason, field: &str, cause: impl Into<String>, mend: &str) -> Self {
        Self {
            reason,
            field: field.to_owned(),
            cause: cause.into(),
            mend: mend.to_owned(),
        }
    }

    pub fn message(&self) -> String {
        let whole = match self.mend.as_str() {
            "" => self.cause.clone(),
            mend => format!("{}; {mend}", self.cause),
        };
        printable(&whole, MOST_CHARACTERS)
    }
}

impl From<Problem> for Finding {
    fn from(problem: Problem) -> Self {
        let reason = if problem.is_error() {
            Reason::Invalid
        } else {
            Reason::ValidWithWarnings
        };
        Self::new(reason, &problem.field, problem.cause, &problem.mend)
    }
}

/// The gravest findings come first.
#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Validation(Vec<Finding>);

impl From<Vec<Finding>> for Validation {
    fn from(mut findings: Vec<Finding>) -> Self {
        findings.sort_by_key(|finding| finding.reason);
        Self(findings)
    }
}

impl Validation {
    pub fn findings(&self) -> &[Finding] {
        &self.0
    }

    pub fn reason(&self) -> Reason {
        (self.0.first()).map_or(Reason::Valid, |finding| finding.reason)
    }

    /// Whether it could change though no object that is watched does.
    pub fn is_transient(&self) -> bool {
        (self.0.iter()).any(|finding| {
            matches!(
                finding.reason,
                Reason::DestinationRefused | Reason::DownloadFailed | Reason::Unverified
            )
        })
    }

    pub fn message(&self) -> String {
        let line = |finding: &Finding| match finding.field.as_str() {
            "" => finding.message(),
            field => {
                let field = printable(field, MOST_CHARACTERS);
                format!("{field}: {}", finding.message())
            }
        };
        let mut lines: Vec<_> = self.0.iter().take(MOST_SHOWN).map(line).collect();
        if self.0.len() > MOST_SHOWN {
            lines.push(format!("and {} more", self.0.len() - MOST_SHOWN));
        }
        lines.join("\n")
    }

    /// The status that `object` should have. Given that status, it gives the same again, whatever
    /// the times, so replicas that agree write once between them.
    pub fn status(&self, object: &Object, changed: DateTime<Utc>, now: DateTime<Utc>) -> Status {
        let (reason, generation) = (self.reason(), object.metadata.generation);
        let (init, readiness) = match reason {
            _ if reason.is_error() => ("failed", "False"),
            Reason::Unverified => ("succeeded", "Unknown"),
            _ => ("succeeded", "True"),
        };
        let mut ready = Condition {
            condition_type: READY.into(),
            status: readiness.into(),
            reason: reason.as_str().into(),
            message: self.message(),
            last_transition_time: now.to_rfc3339_opts(SecondsFormat::Secs, true),
            observed_generation: generation,
        };
        let mut conditions = object.status.conditions.clone();
        match (conditions.iter_mut()).find(|condition| condition.condition_type == READY) {
            // A transient doubt does not undo what was verified before.
            Some(old)
                if reason == Reason::Unverified
                    && old.status == "True"
                    && old.observed_generation == generation => {}
            Some(old) => {
                if old.status == ready.status {
                    ready.last_transition_time = std::mem::take(&mut old.last_transition_time);
                }
                *old = ready;
            }
            None => conditions.push(ready),
        }
        Status {
            init: init.into(),
            observed_generation: generation,
            conditions,
            rule_starts: rule_starts(object, changed),
        }
    }
}

fn rule_starts(object: &Object, changed: DateTime<Utc>) -> BTreeMap<String, String> {
    let Some(spec) = object.spec() else {
        return object.status.rule_starts.clone();
    };
    // The rules of a sink that no operator has seen may be as old as the sink.
    let created = json!(object.metadata.creation_timestamp);
    let start = match (object.status.observed_generation, created) {
        (None, Value::String(created)) => created,
        _ => changed.to_rfc3339_opts(SecondsFormat::Millis, true),
    };
    let rules = |list| spec[list].as_array().into_iter().flatten();
    // Lobster's documentation puts rules with a bucket in the wrong list, where they still export.
    let misplaced = rules(METRIC_RULES).filter(|rule| rule.get("interval").is_some());
    (rules(EXPORT_RULES).chain(misplaced))
        .filter_map(|rule| rule["name"].as_str())
        .map(|name| {
            let start = object.status.rule_starts.get(name).unwrap_or(&start);
            (name.to_owned(), start.clone())
        })
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sink(generation: i64, rules: &[&str], status: &Status) -> Object {
        let rules: Vec<_> = rules.iter().map(|name| json!({ "name": name })).collect();
        let object = json!({
            "metadata": { "generation": generation, "creationTimestamp": "1970-01-01T00:00:01Z" },
            "spec": { "logExportRules": rules },
            "status": status,
        });
        serde_json::from_str(&object.to_string()).unwrap()
    }

    fn status(reason: Reason, object: &Object, second: i64) -> Status {
        let time = DateTime::from_timestamp(second, 0).unwrap();
        Validation::from(vec![Finding::new(reason, "spec", "cause", "mend")])
            .status(object, time, time)
    }

    #[test]
    fn first_rules_start_with_the_sink_and_later_ones_when_they_are_added() {
        let first = status(Reason::Valid, &sink(1, &["a", "b"], &Status::default()), 10);
        let second = status(Reason::Valid, &sink(2, &["a", "c"], &first), 20);
        assert_eq!(
            json!(second.rule_starts),
            json!({ "a": "1970-01-01T00:00:01Z", "c": "1970-01-01T00:00:20.000Z" })
        );
        assert_eq!(
            second.conditions[0].last_transition_time,
            "1970-01-01T00:00:10Z"
        );
    }

    #[test]
    fn a_second_replica_finds_nothing_to_write() {
        for reason in [Reason::Valid, Reason::Invalid, Reason::Unverified] {
            let first = status(reason, &sink(1, &["a"], &Status::default()), 10);
            assert_eq!(status(reason, &sink(1, &["a"], &first), 20), first);
        }
    }

    #[test]
    fn doubt_replaces_only_an_older_generations_readiness() {
        let ready = status(Reason::Valid, &sink(1, &[], &Status::default()), 10);
        assert_eq!(status(Reason::Unverified, &sink(1, &[], &ready), 20), ready);
        let next = status(Reason::Unverified, &sink(2, &[], &ready), 20);
        assert_eq!(
            (&*next.init, &*next.conditions[0].status),
            ("succeeded", "Unknown")
        );
    }

    #[test]
    fn a_message_is_bounded_and_has_no_control_characters_but_its_line_ends() {
        let finding = Finding::new(Reason::Refused, "a\x1b", "\x1b[2J\n".repeat(9000), "");
        let message = Validation::from(vec![finding; 500]).message();
        assert!(message.len() < 16_000 && !message.contains('\x1b'));
        assert_eq!(message.lines().nth(MOST_SHOWN), Some("and 490 more"));
    }
}
