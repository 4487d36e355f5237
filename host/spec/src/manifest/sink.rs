//! Loads a sink one rule at a time, so that a broken rule harms only itself.

use std::sync::Arc;

use super::{LoadedRule, Origin, Reader, tidy};
use crate::problem::is_quotable;
use crate::resource::{
    API_VERSION, EXPORT_RULES, LobsterSink, LobsterSinkSpec, METRIC_RULES, ModuleEntry, SINK_KIND,
};
use crate::validate::{AnyRule, RuleCounts, check_list, check_rule, check_sink, destination_keys};
use crate::yaml::{self, Node};
use crate::{ModuleRef, Problem, Rule, SinkInfo, Subject};

impl Reader<'_> {
    pub(super) fn sink(&mut self, origin: &Origin) {
        let first_problem = self.manifest.problems.len();
        self.sink_and_rules(origin);
        self.attribute(first_problem, origin, None);
    }

    /// Gives a subject to the problems from `first` on that have none.
    fn attribute(&mut self, first: usize, sink: &Origin, rule: Option<&Origin>) {
        let name = |node: Option<&Arc<Node>>, key| {
            let text = yaml::decode::<String>(node?.get(key)?).ok()?;
            is_quotable(&text).then_some(text)
        };
        let metadata = sink.node.get("metadata");
        let subject = Subject {
            namespace: name(metadata, "namespace").unwrap_or_else(|| "default".to_owned()),
            sink: name(metadata, "name").unwrap_or_default(),
            rule: name(rule.map(|rule| &rule.node), "name").unwrap_or_default(),
        };
        for problem in &mut self.manifest.problems[first..] {
            problem
                .subject
                .get_or_insert_with(|| Box::new(subject.clone()));
        }
    }

    fn sink_and_rules(&mut self, origin: &Origin) {
        let mut warnings = Vec::new();
        let node = tidy::sink_without_rules(&origin.node, &mut warnings);
        self.report(origin, warnings);
        let [metrics, exports] = [METRIC_RULES, EXPORT_RULES].map(|list| self.rules(origin, list));
        let Some(mut header) = self.decode::<LobsterSink>(origin, &node) else {
            return;
        };
        let counts = RuleCounts {
            metrics: metrics.len(),
            exports: exports.len(),
        };
        let (info, problems) = check_sink(&header, counts, self.policy);
        self.report(origin, problems);
        let Some(info) = info else { return };

        let sink_type = std::mem::take(&mut header.spec.sink_type);
        header.api_version = API_VERSION.to_owned();
        header.kind = SINK_KIND.to_owned();
        header.metadata.namespace.clone_from(&info.namespace);
        header.spec = LobsterSinkSpec {
            timezone: header.spec.timezone,
            ..LobsterSinkSpec::default()
        };
        for (list, rules) in [(METRIC_RULES, metrics), (EXPORT_RULES, exports)] {
            for rule in rules {
                let first_problem = self.manifest.problems.len();
                if let Some(kind) = self.rule_kind(&rule, list, &sink_type) {
                    let mut resource = header.clone();
                    resource.spec.sink_type = kind.to_owned();
                    self.rule(rule.clone(), resource, &info);
                }
                self.attribute(first_problem, origin, Some(&rule));
            }
        }
    }

    fn rules(&mut self, sink: &Origin, list: &str) -> Vec<Origin> {
        let Some(node) = sink.node.get("spec").and_then(|spec| spec.get(list)) else {
            return Vec::new();
        };
        let list = sink.child(&format!("spec.{list}"), node);
        let items = self.list(&list).iter().enumerate();
        items
            .filter(|(_, item)| !item.is_blank())
            .map(|(index, item)| list.child(&format!("[{index}]"), item))
            .collect()
    }

    /// The list that a rule written under `list` belongs in; `None` if it cannot run.
    fn rule_kind(
        &mut self,
        rule: &Origin,
        list: &'static str,
        sink_type: &str,
    ) -> Option<&'static str> {
        let has = |key: &&str| rule.node.get(key).is_some();
        if list == METRIC_RULES
            && let Some(destination) = destination_keys().find(has)
        {
            let warning = Problem::warning(
                "",
                format!("the rule has `{destination}`, so it runs as an export rule"),
                "put it under `logExportRules`, with `type: logExportRules`",
            );
            self.report(rule, [warning]);
            return Some(EXPORT_RULES);
        }
        let problem = check_list(sink_type, list);
        let kind = problem.is_none().then_some(list);
        self.report(rule, problem);
        kind
    }

    /// Adds the rule at `origin` to `resource`, which has none yet, and keeps both if it is valid.
    fn rule(
        &mut self,
        mut origin: Origin,
        mut resource: LobsterSink,
        info: &SinkInfo,
    ) -> Option<()> {
        let mut warnings = Vec::new();
        origin.node = tidy::rule(&origin.node, &mut warnings);
        self.report(&origin, warnings);
        let spec = &mut resource.spec;
        let rule = if spec.sink_type == METRIC_RULES {
            let written = self.decode(&origin, &origin.node)?;
            let rule = self.check(&origin, AnyRule::Metric(&written), info)?;
            spec.log_metric_rules.push(written);
            rule
        } else {
            let written = self.decode(&origin, &origin.node)?;
            let rule = self.check(&origin, AnyRule::Export(&written), info)?;
            spec.log_export_rules.push(written);
            rule
        };
        for entry in module_entries(spec) {
            self.make_absolute(entry);
        }
        let loaded = LoadedRule {
            rule,
            resource,
            origin,
        };
        match self.seen.add_rule(&loaded) {
            Some(duplicate) => self.manifest.problems.push(duplicate),
            None => self.manifest.rules.push(loaded),
        }
        Some(())
    }

    fn check(&mut self, origin: &Origin, written: AnyRule<'_>, info: &SinkInfo) -> Option<Rule> {
        let (rule, problems) = check_rule(written, info, self.policy, self.base_dir.as_deref());
        self.report(origin, problems);
        rule
    }

    fn make_absolute(&self, entry: &mut ModuleEntry) {
        if let ModuleRef::File(path) = entry.resolve(self.base_dir.as_deref())
            && let Some(path) = path.to_str()
        {
            entry.module = path.to_owned();
        }
    }
}

fn module_entries(spec: &mut LobsterSinkSpec) -> Vec<&mut ModuleEntry> {
    let mut entries = Vec::new();
    for rule in &mut spec.log_metric_rules {
        entries.extend(&mut rule.modules);
    }
    for rule in &mut spec.log_export_rules {
        entries.extend(&mut rule.modules);
        let path_modules = [
            rule.s3_bucket
                .as_mut()
                .map(|bucket| &mut bucket.path_module),
            rule.basic_bucket
                .as_mut()
                .map(|bucket| &mut bucket.path_module),
            rule.local_directory
                .as_mut()
                .map(|bucket| &mut bucket.path_module),
        ];
        entries.extend(path_modules.into_iter().flatten().flatten());
    }
    entries
}
