//! The text of `/metrics`. Names and labels here are a promise: add, but never change.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use pincer_rules::{Family, NodeCounters, RuleName, SeriesTable};
use pincer_spool::Usage;
use pincer_tail::Tail;
use prometheus::{Registry, TextEncoder};

use super::rule::{RuleState, RuleStatus};

const LOSS_REASONS: [&str; 7] = [
    "rotated_away",
    "deleted_file_cap",
    "truncated",
    "unreadable",
    "spool_damaged",
    "rule_deleted",
    "disk_error",
];
const RULE: [&str; 3] = ["sink_namespace", "sink_name", "sink_contents_name"];
const SOURCE: [&str; 5] = [
    "log_namespace",
    "log_pod",
    "log_container",
    "log_source_type",
    "log_source_path",
];

type Labels<'a> = [(&'static str, &'a str)];

/// Written directly, as the `prometheus` crate takes kilobytes for each series while it encodes.
/// A name that ends in `_total` is a counter.
#[derive(Default)]
pub(super) struct Exposition {
    text: String,
    /// By name and help, and then by labels. Samples with the same labels add up.
    samples: BTreeMap<(&'static str, &'static str), BTreeMap<String, f64>>,
}

fn rule_labels(rule: &RuleName) -> impl Iterator<Item = (&'static str, &str)> {
    RULE.into_iter()
        .zip([&*rule.namespace, &rule.sink, &rule.rule])
}

fn heading(text: &mut String, name: &str, help: &str) {
    let kind = if name.ends_with("_total") {
        "counter"
    } else {
        "gauge"
    };
    // Writing to a string cannot fail.
    let _ = write!(text, "# HELP {name} {help}\n# TYPE {name} {kind}\n");
}

fn write_labels(text: &mut String, labels: &mut Labels<'_>) {
    labels.sort_unstable();
    for (index, (name, value)) in labels.iter().enumerate() {
        text.extend([if index == 0 { "{" } else { "," }, name, "=\""]);
        for character in value.chars() {
            match character {
                '\\' | '"' => text.extend(['\\', character]),
                '\n' => text.push_str("\\n"),
                _ => text.push(character),
            }
        }
        text.push('"');
    }
    text.extend((!labels.is_empty()).then_some('}'));
}

impl Exposition {
    fn add(&mut self, name: &'static str, help: &'static str, labels: &Labels<'_>, value: f64) {
        let mut key = String::new();
        write_labels(&mut key, &mut labels.to_vec());
        *self
            .samples
            .entry((name, help))
            .or_default()
            .entry(key)
            .or_default() += value;
    }

    pub fn finish(mut self, feed: Option<&Registry>) -> prometheus::Result<String> {
        for ((name, help), samples) in self.samples {
            heading(&mut self.text, name, help);
            for (labels, value) in samples {
                let _ = writeln!(self.text, "{name}{labels} {value}");
            }
        }
        TextEncoder::new().encode_utf8(
            &feed.map(Registry::gather).unwrap_or_default(),
            &mut self.text,
        )?;
        Ok(self.text)
    }

    pub fn add_series(&mut self, series: &SeriesTable) {
        let mut rows = series.scrape(Instant::now());
        rows.sort_unstable_by(|(_, a, _), (_, b, _)| {
            (a.family, &a.rule, a.source()).cmp(&(b.family, &b.rule, b.source()))
        });
        for rows in rows.chunk_by(|(_, a, _), (_, b, _)| names(a.family) == names(b.family)) {
            for (index, (name, help)) in names(rows[0].1.family).into_iter().enumerate() {
                heading(&mut self.text, name, help);
                for (tenant, key, counts) in rows {
                    let mut labels = vec![("target_namespace", &**tenant)];
                    labels.extend(SOURCE.into_iter().zip(key.source()));
                    if let Some(rule) = &key.rule {
                        labels.extend(rule_labels(rule));
                    }
                    if let Family::Exported(sink_type) = key.family {
                        labels.push(("sink_type", sink_type));
                    }
                    self.text.push_str(name);
                    write_labels(&mut self.text, &mut labels);
                    let _ = writeln!(self.text, " {}", counts[index]);
                }
            }
        }
    }

    pub fn add_node(
        &mut self,
        counters: &NodeCounters,
        series: &SeriesTable,
        spool: &Usage,
        tail: &Tail,
    ) {
        for (rule, &count) in counters.invalid.lock().iter() {
            let labels = Vec::from_iter(rule_labels(rule));
            self.add(
                "lobster_log_sink_invalid_request_total",
                "Errors found in sinks.",
                &labels,
                count as f64,
            );
        }
        let read = |counter: &AtomicU64| counter.load(Relaxed);
        for (name, help, value) in [
            (
                "pincer_gaps_total",
                "Places where data of unknown size may have been deleted unseen.",
                read(&counters.gaps),
            ),
            (
                "pincer_skipped_nul_bytes_total",
                "Bytes in runs of NUL that were skipped.",
                read(&counters.nul_bytes),
            ),
            (
                "pincer_skipped_files_total",
                "Entries in log folders that are not read.",
                read(&counters.skipped_files),
            ),
            (
                "pincer_read_errors_total",
                "Failed attempts to list or read logs.",
                read(&counters.read_errors),
            ),
            (
                "pincer_unknown_pods_total",
                "Containers skipped by label rules because their pod was not known.",
                read(&counters.unknown_pods),
            ),
            (
                "pincer_series_overflows_total",
                "Times that a source was refused its own series by the cap.",
                read(&series.overflows),
            ),
            (
                "pincer_commits_total",
                "Times that positions and output were made durable.",
                read(&counters.commits),
            ),
            (
                "pincer_spool_errors_total",
                "Failed writes and commits in the state folder.",
                read(&counters.spool_errors),
            ),
            (
                "pincer_state_damage_total",
                "Findings of damage in the state folder at start.",
                read(&counters.state_findings),
            ),
            (
                "pincer_spool_bytes",
                "Undelivered output on disk.",
                spool.bytes(),
            ),
            (
                "pincer_deleted_open_bytes",
                "Size of the deleted files that are held open.",
                tail.deleted_bytes(),
            ),
            (
                "pincer_deleted_open_files",
                "Deleted files that are held open.",
                tail.deleted_files() as u64,
            ),
        ] {
            self.add(name, help, &[], value as f64);
        }
        for (name, help, counts) in [
            (
                "pincer_cut_lines_total",
                "Lines that were cut short.",
                counters.cut_lines.read(&["too_long", "destination_limit"]),
            ),
            (
                "pincer_dropped_lines_total",
                "Lines that were read and could not be used.",
                counters.dropped_lines.read(&[
                    "malformed",
                    "set_aside",
                    "too_large",
                    "rejected",
                    "too_old",
                    "too_new",
                    "blank",
                ]),
            ),
            (
                "pincer_lost_bytes_total",
                "Bytes that were gone before a rule could handle them, summed over rules.",
                counters.lost_bytes.read(&LOSS_REASONS),
            ),
        ] {
            for (reason, count) in counts {
                self.add(name, help, &[("reason", reason)], count as f64);
            }
        }
    }

    pub fn add_rules(&mut self, rules: &[RuleStatus]) {
        for rule in rules {
            let labels: Vec<_> = RULE
                .into_iter()
                .zip([&*rule.namespace, &rule.sink, &rule.name])
                .collect();
            for (name, help, value) in [
                (
                    "pincer_rule_matched_lines_total",
                    "Lines that a rule kept.",
                    rule.matched_lines,
                ),
                (
                    "pincer_rule_delivered_lines_total",
                    "Lines that a rule's destination confirmed.",
                    rule.delivered_lines,
                ),
                (
                    "pincer_rule_delivery_failures_total",
                    "A rule's failed attempts to deliver.",
                    rule.delivery_failures,
                ),
                (
                    "pincer_rule_set_aside_lines_total",
                    "Lines on which a rule's module failed, or that its destination refused.",
                    rule.set_aside_lines,
                ),
                (
                    "pincer_rule_lost_bytes_total",
                    "Bytes that were gone before a rule could handle them.",
                    rule.lost_bytes,
                ),
                (
                    "pincer_rule_denied_calls_total",
                    "Times that a module asked for sleep, files or the network.",
                    rule.denied_calls,
                ),
                (
                    "pincer_rule_lag_bytes",
                    "Bytes in the logs that a rule has yet to handle.",
                    rule.lag_bytes,
                ),
                (
                    "pincer_rule_spool_bytes",
                    "A rule's undelivered output on disk.",
                    rule.spool_bytes,
                ),
                (
                    "pincer_rule_memory_bytes",
                    "Memory of a rule's components and of its deliveries under way.",
                    rule.memory_bytes,
                ),
                (
                    "pincer_rule_definition_refused",
                    "1 while a rule's newest definition is refused.",
                    rule.is_definition_refused.into(),
                ),
            ] {
                self.add(name, help, &labels, value as f64);
            }
            self.add(
                "pincer_rule_cpu_seconds_total",
                "CPU time of a rule's components.",
                &labels,
                rule.cpu_seconds,
            );
            self.add(
                "pincer_rule_throttled_seconds_total",
                "Time that a rule waited for its CPU share.",
                &labels,
                rule.throttled_seconds,
            );
            for (kind, &count) in &rule.traps {
                self.add(
                    "pincer_rule_traps_total",
                    "Failed calls of a rule's components.",
                    &[&labels[..], &[("reason", *kind)]].concat(),
                    count as f64,
                );
            }
            for state in RuleState::ALL {
                let labels = [&labels[..], &[("state", state.as_str())]].concat();
                self.add(
                    "pincer_rule_state",
                    "1 for the state that a rule is in.",
                    &labels,
                    u8::from(state == rule.state).into(),
                );
            }
        }
    }
}

/// The name and help of a series' two counters.
fn names(family: Family) -> [(&'static str, &'static str); 2] {
    match family {
        Family::Matched => [
            (
                "lobster_log_metric_matched_logs_total",
                "Lines that a metric rule matched.",
            ),
            (
                "lobster_log_metric_matched_logs_error_total",
                "Lines that a metric rule could not judge.",
            ),
        ],
        Family::Exported(_) => [
            (
                "lobster_log_sink_bytes_total",
                "Bytes that an export rule's destination confirmed.",
            ),
            (
                "lobster_log_sink_failure_total",
                "Failed attempts to deliver.",
            ),
        ],
        Family::Tailed => [
            ("lobster_tailed_lines_total", "Lines read from a log."),
            ("lobster_tailed_bytes_total", "Bytes read from a log."),
        ],
    }
}
