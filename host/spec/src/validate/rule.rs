//! The parts of a rule around its filter and destination.

use std::path::Path;
use std::time::Duration;

use super::{Checker, given, names};
use crate::problem::quote;
use crate::resource::{
    Blocks, EXPORT_RULES, LogExportRule, LogMetricRule, METRIC_RULES, ModuleEntry, RuleMetadata,
    SecretRef,
};
use crate::shared::LEAST_BUCKET_INTERVAL;
use crate::{
    Destination, DestinationRef, Export, Format, GroupBy, Metadata, ModuleRef, ModuleUse, Rule,
    SinkInfo, parse_duration,
};

const MAX_INTERVAL: Duration = Duration::from_secs(3600);

/// Gives `None` if this destination is not written.
type CheckDestination = fn(&mut Checker<'_>, Blocks<'_>) -> Option<Destination>;

const DESTINATIONS: [(&str, CheckDestination); 12] = [
    ("s3Bucket", |this, it| Some(this.s3_bucket(it.s3_bucket?))),
    ("basicBucket", |this, it| {
        Some(this.basic_bucket(it.basic_bucket?))
    }),
    ("localDirectory", |this, it| {
        Some(this.local_directory(it.local_directory?))
    }),
    ("kafka", |this, it| Some(this.kafka(it.kafka?))),
    ("syslog", |this, it| Some(this.syslog(it.syslog?))),
    ("elasticsearch", |this, it| {
        Some(this.elasticsearch(it.elasticsearch?))
    }),
    ("cloudWatch", |this, it| {
        Some(this.cloud_watch(it.cloud_watch?))
    }),
    ("cloudLogging", |this, it| {
        Some(this.cloud_logging(it.cloud_logging?))
    }),
    ("otlp", |this, it| Some(this.otlp(it.otlp?))),
    ("loki", |this, it| Some(this.loki(it.loki?))),
    ("splunk", |this, it| Some(this.splunk(it.splunk?))),
    ("http", |this, it| Some(this.http(it.http?))),
];

/// The fields of a rule that give a destination.
pub(crate) fn destination_keys() -> impl Iterator<Item = &'static str> {
    let own = DESTINATIONS.into_iter().map(|(key, _)| key);
    own.chain(["destinationRef"])
}

#[derive(Clone, Copy)]
pub(crate) enum AnyRule<'a> {
    Metric(&'a LogMetricRule),
    Export(&'a LogExportRule),
}

impl AnyRule<'_> {
    /// The list that such a rule belongs in.
    pub fn list(self) -> &'static str {
        match self {
            Self::Metric(_) => METRIC_RULES,
            Self::Export(_) => EXPORT_RULES,
        }
    }
}

impl ModuleEntry {
    /// Text that holds a slash or ends in `.wasm` is a path; anything else is a name.
    pub(crate) fn resolve(&self, base_dir: Option<&Path>) -> ModuleRef {
        if self.module.contains('/') || self.module.ends_with(".wasm") {
            let path = base_dir.unwrap_or(Path::new("")).join(&self.module);
            ModuleRef::File(path.components().collect())
        } else {
            ModuleRef::Named(self.module.clone())
        }
    }
}

impl Checker<'_> {
    pub(super) fn rule(&mut self, rule: AnyRule<'_>, sink: &SinkInfo) -> Option<Rule> {
        let (name, filter, modules, multiline) = match rule {
            AnyRule::Metric(rule) => (&rule.name, &rule.filter, &rule.modules, &rule.multiline),
            AnyRule::Export(rule) => (&rule.name, &rule.filter, &rule.modules, &rule.multiline),
        };
        self.problems.extend(names::check_rule_name(name));
        let selector = self.within("filter", |this| this.selector(filter, &sink.namespace));
        self.warn_of_final_line_feed("filter.include", &filter.include);
        self.warn_of_final_line_feed("filter.exclude", &filter.exclude);
        let modules = self.modules(modules);
        let presets = ["auto", "java", "python", "go", "dotnet", "node", "indented"];
        self.one_of("multiline", multiline, &presets);
        let export = match rule {
            AnyRule::Metric(_) => None,
            AnyRule::Export(rule) => Some(self.export(rule, sink, selector.is_cluster_wide())?),
        };
        Some(Rule {
            sink: sink.clone(),
            name: name.clone(),
            selector,
            include: given(&filter.include),
            exclude: given(&filter.exclude),
            modules,
            multiline: given(multiline),
            export,
        })
    }

    fn export(
        &mut self,
        rule: &LogExportRule,
        sink: &SinkInfo,
        is_cluster_wide: bool,
    ) -> Option<Export> {
        let first = self.problems.len();
        let format = self.format(rule);
        let destination = self.own_or_shared(rule, sink);
        if let Some(destination) = &destination {
            self.merged_format(destination, format);
            (self.problems).extend(destination.check_cluster_wide().filter(|_| is_cluster_wide));
        }
        let chosen =
            (rule.metadata.as_ref()).map(|it| self.within("metadata", |this| this.metadata(it)));
        // The interval's range depends on the destination, but its problems come first.
        let later = self.problems.split_off(first);
        let is_stream = destination.as_ref().is_some_and(Destination::is_stream);
        let least = if is_stream {
            1
        } else {
            LEAST_BUCKET_INTERVAL.as_secs()
        };
        let interval = self.interval(&rule.interval, least);
        self.problems.extend(later);
        let destination = destination?;
        let (always, on_request) = match destination {
            Destination::Http(_) if destination.takes_bare_records() => (format.is_none(), false),
            Destination::Http(_) | Destination::Shared(_) => (true, true),
            // Their documents stay as they were for a rule that an earlier release could run, as a
            // strict mapping refuses new fields.
            Destination::Elasticsearch(_) | Destination::CloudLogging(_) => (is_cluster_wide, true),
            _ => (false, false),
        };
        let always = always || format == Some(Format::Json);
        if chosen.is_some() && !always && !on_request {
            let cause = "this has no effect, because the rule's format has no place for it";
            self.warning("metadata", cause, "set `format: json`");
        }
        let mut export = Export {
            interval: interval?,
            format: format.unwrap_or_default(),
            is_format_given: format.is_some(),
            destination,
            shared: None,
            metadata: (chosen.filter(|_| always || on_request)).or(always.then(Metadata::default)),
        };
        export.add_service_annotations();
        Some(export)
    }

    fn metadata(&mut self, written: &RuleMetadata) -> Metadata {
        let is_key = |text: &str| {
            let start = text.strip_suffix('*').unwrap_or(text);
            (start.bytes()).all(|byte| byte.is_ascii_alphanumeric() || b"-_./".contains(&byte))
        };
        Metadata {
            annotations: self.patterns("annotations", &written.annotations, is_key),
            namespace_labels: self.patterns("namespaceLabels", &written.namespace_labels, is_key),
        }
    }

    pub(super) fn merged_format(&mut self, destination: &Destination, format: Option<Format>) {
        if destination.group_by() != GroupBy::Source
            && !matches!(format, Some(Format::Json | Format::Entry))
        {
            let cause = "with `groupBy`, each line must say whose it is";
            self.error("format", cause, "set `format: json` or `format: entry`");
        }
    }

    fn interval(&mut self, text: &str, least_seconds: u64) -> Option<Duration> {
        let mend = format!("give a duration from {least_seconds}s to 1h, such as `interval: 1m`");
        if !self.require("interval", text, &mend) {
            return None;
        }
        let interval = self.duration("interval", text, &mend)?;
        if !(Duration::from_secs(least_seconds)..=MAX_INTERVAL).contains(&interval) {
            self.error("interval", format!("{} is out of range", quote(text)), mend);
        }
        Some(interval)
    }

    pub(super) fn duration(&mut self, field: &str, text: &str, mend: &str) -> Option<Duration> {
        parse_duration(text)
            .map_err(|error| {
                let cause = format!("{} is not a valid duration: {error}", quote(text));
                self.error(field, cause, mend);
            })
            .ok()
    }

    pub(super) fn format_name(&mut self, name: &str) -> Option<Format> {
        let formats = [
            ("raw", Format::Raw),
            ("entry", Format::Entry),
            ("message", Format::Message),
            ("json", Format::Json),
        ];
        self.choice("format", name, &formats)
    }

    fn format(&mut self, rule: &LogExportRule) -> Option<Format> {
        let format = self.format_name(&rule.format);
        if rule.enable_log_entry_format != Some(true) {
            return format;
        }
        if format.is_some_and(|format| format != Format::Entry) {
            self.error(
                "format",
                "`enableLogEntryFormat: true` asks for the `entry` format instead",
                "remove one of the two fields",
            );
        }
        Some(Format::Entry)
    }

    fn own_or_shared(&mut self, rule: &LogExportRule, sink: &SinkInfo) -> Option<Destination> {
        match (self.destination(rule.blocks()), &rule.destination_ref) {
            (own @ Some(_), None) => return own,
            (None, Some(written)) => {
                let namespace = given(&written.namespace).unwrap_or_else(|| sink.namespace.clone());
                let name = written.name.clone();
                self.problems.extend(names::check_namespace(
                    "destinationRef.namespace",
                    &namespace,
                ));
                self.problems
                    .extend(names::check_object_name("destinationRef.name", &name));
                return Some(Destination::Shared(DestinationRef { namespace, name }));
            }
            (Some(own), Some(_)) => self.second_destination("destinationRef", &own),
            (None, None) => self.no_destination("the rule has no destination"),
        }
        None
    }

    pub(super) fn no_destination(&mut self, cause: &str) {
        let keys = DESTINATIONS.map(|(key, _)| key);
        self.error("", cause, format!("add one of {}", keys.join(", ")));
    }

    fn second_destination(&mut self, key: &str, first: &Destination) {
        let cause = format!("the rule already has the destination `{}`", first.key());
        self.error(key, cause, "write one rule for each destination");
    }

    pub(super) fn destination(&mut self, blocks: Blocks<'_>) -> Option<Destination> {
        let mut chosen: Option<Destination> = None;
        for (key, check) in DESTINATIONS {
            let Some(destination) = self.within(key, |this| check(this, blocks)) else {
                continue;
            };
            match &chosen {
                None => chosen = Some(destination),
                Some(first) => self.second_destination(key, first),
            }
        }
        (self.problems).extend(chosen.as_ref().and_then(Destination::check_grouping));
        chosen
    }

    fn modules(&mut self, entries: &[ModuleEntry]) -> Vec<ModuleUse> {
        let (count, limit) = (entries.len(), self.policy.max_modules_per_rule);
        if count > limit {
            self.error(
                "modules",
                format!("the rule has {count} modules, and the limit is {limit}"),
                "combine some of them into one",
            );
            return Vec::new();
        }
        self.each("modules", entries, |this, entry| Some(this.module(entry)))
    }

    pub(super) fn module(&mut self, entry: &ModuleEntry) -> ModuleUse {
        const MEND: &str = "put the component in a LobsterModule and give its name";
        let module = entry.resolve(self.base_dir);
        match &module {
            ModuleRef::Named(name) => self
                .problems
                .extend(names::check_object_name("module", name)),
            ModuleRef::File(path) => {
                if self.require_admin("module", "load a module from a file", MEND)
                    && self.base_dir.is_none()
                    && path.is_relative()
                {
                    self.error(
                        "module",
                        "only a sink in a file can use a relative path",
                        MEND,
                    );
                }
            }
        }
        let config = entry.config.as_ref();
        ModuleUse {
            module,
            config: config.map_or_else(|| "{}".to_owned(), ToString::to_string),
        }
    }

    pub(super) fn secret_ref(&mut self, reference: Option<&SecretRef>) -> Option<String> {
        let name = &reference?.name;
        self.problems
            .extend(names::check_object_name("secretRef.name", name));
        Some(name.clone())
    }
}
