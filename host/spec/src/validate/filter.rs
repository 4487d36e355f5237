//! Turns a filter into a selector.

use std::collections::BTreeMap;

use super::{Checker, given, names};
use crate::problem::quote;
use crate::resource::{Filter, FilterSource};
use crate::selector::{FileGlob, SourcePattern};
use crate::{Selector, SourceType};

const MAX_GLOB_BYTES: usize = 1024;
const MAX_PATTERNS: usize = 256;
const MAX_PATTERN_BYTES: usize = 320;
const POD_SOURCES_MEND: &str = "use `stdstream` or `emptydir`";

impl Checker<'_> {
    pub(super) fn selector(&mut self, filter: &Filter, own_namespace: &str) -> Selector {
        let is_blank = |source: &FilterSource| *source == FilterSource::default();
        self.refuse_only_blanks("sources", &filter.sources, is_blank);
        for (field, is_given) in [
            ("excludeNamespaces", !filter.exclude_namespaces.is_empty()),
            ("namespaceLabels", !filter.namespace_labels.is_empty()),
        ] {
            let may_choose = !is_given
                || self.require_admin(field, "choose among namespaces", "remove the field");
            if is_given && may_choose && filter.namespace != "*" {
                let mend = r#"add `namespace: "*"`, or remove the field"#;
                self.warning(field, "the rule reads only one namespace", mend);
            }
        }
        let is_pattern = |text: &str| text.split('*').all(could_be_name);
        Selector {
            namespace: self.namespace(&filter.namespace, own_namespace),
            excluded_namespaces: self
                .namespace_patterns("excludeNamespaces", &filter.exclude_namespaces),
            namespace_labels: self.label_lists("namespaceLabels", &filter.namespace_labels),
            excluded_containers: self.patterns(
                "excludeContainers",
                &filter.exclude_containers,
                is_pattern,
            ),
            has_opt_out: filter.opt_out,
            clusters: self.values("clusters", &filter.clusters, |_| true),
            labels: self.each("labels", &filter.labels, Self::labels),
            set_names: self.values("setNames", &filter.set_names, could_be_name),
            pods: self.values("pods", &filter.pods, could_be_name),
            containers: self.values("containers", &filter.containers, could_be_name),
            sources: self.each("sources", &filter.sources, |this, source| {
                (!is_blank(source)).then(|| this.source(source))?
            }),
        }
    }

    fn namespace(&mut self, written: &str, own: &str) -> Option<String> {
        if written.is_empty() || written == own {
            return Some(own.to_owned());
        }
        let mend = format!("remove the field, or set it to `{own}`");
        if written == "*" {
            self.require_admin("namespace", "read every namespace", &mend);
            return None;
        }
        self.require_admin("namespace", "read another namespace", &mend);
        self.problems
            .extend(names::check_namespace("namespace", written));
        Some(written.to_owned())
    }

    pub(super) fn namespace_patterns(&mut self, field: &str, patterns: &[String]) -> Vec<String> {
        let is_allowed = |byte: u8| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-' | b'*');
        self.patterns(field, patterns, |text| text.bytes().all(is_allowed))
    }

    /// One that can match nothing is an error, as it would let through what it is meant to stop.
    pub(super) fn patterns(
        &mut self,
        field: &str,
        patterns: &[String],
        is_valid: impl Fn(&str) -> bool,
    ) -> Vec<String> {
        if patterns.len() > MAX_PATTERNS {
            let cause = format!("there are more than {MAX_PATTERNS} entries");
            self.error(field, cause, "cover several with `*`");
            return Vec::new();
        }
        self.each(field, patterns, |this, pattern| {
            if pattern.len() > MAX_PATTERN_BYTES || !is_valid(pattern) {
                let mend = "give each name as its own entry; `*` is the only wildcard";
                this.error("", format!("{} can match no name", quote(pattern)), mend);
            }
            given(pattern)
        })
    }

    /// Unlike a pod's `labels`, where Lobster skips them, empty maps alone are an error.
    pub(super) fn label_lists(
        &mut self,
        field: &str,
        lists: &[BTreeMap<String, String>],
    ) -> Vec<BTreeMap<String, String>> {
        self.refuse_only_blanks(field, lists, BTreeMap::is_empty);
        self.each(field, lists, Self::labels)
    }

    /// Blank entries are skipped, but skipping all of them would select everything.
    fn refuse_only_blanks<T>(&mut self, field: &str, items: &[T], is_blank: impl Fn(&T) -> bool) {
        if !items.is_empty() && items.iter().all(is_blank) {
            self.error(
                field,
                "the list holds only empty entries",
                "fill them in, or remove the field to allow any value",
            );
        }
    }

    fn values(
        &mut self,
        field: &str,
        values: &[String],
        is_likely: fn(&str) -> bool,
    ) -> Vec<String> {
        self.refuse_only_blanks(field, values, String::is_empty);
        self.each(field, values, |this, value| {
            if !is_likely(value) {
                this.warning(
                    "",
                    format!(
                        "{} is not a Kubernetes name, so it matches nothing",
                        quote(value)
                    ),
                    "give each whole name as its own entry; there are no wildcards",
                );
            }
            given(value)
        })
    }

    fn labels(&mut self, labels: &BTreeMap<String, String>) -> Option<BTreeMap<String, String>> {
        let is_likely = |text: &String| {
            text.bytes()
                .all(|byte| byte.is_ascii_alphanumeric() || b"-_./".contains(&byte))
        };
        if !labels.keys().chain(labels.values()).all(is_likely) {
            self.warning(
                "",
                "a key or value is not valid in a Kubernetes label, so this matches nothing",
                "write whole labels like `app: web`; there are no wildcards",
            );
        }
        (!labels.is_empty()).then(|| labels.clone())
    }

    fn source(&mut self, source: &FilterSource) -> Option<SourcePattern> {
        let types = [
            SourceType::StdStream,
            SourceType::EmptyDir,
            SourceType::NodeFile,
            SourceType::Journald,
        ];
        let types = types.map(|source_type| (source_type.as_str(), source_type));
        self.require("type", &source.source_type, POD_SOURCES_MEND);
        let path = source.path.as_str();
        match self.choice("type", &source.source_type, &types)? {
            SourceType::StdStream => {
                if !path.is_empty() {
                    let mend = "remove it, or use `type: emptydir` for a file";
                    self.error("path", "a `stdstream` source has no path", mend);
                }
                Some(SourcePattern::StdStream)
            }
            SourceType::EmptyDir => Some(SourcePattern::EmptyDir(self.empty_dir_file(path))),
            SourceType::NodeFile => self.node_glob(path).map(SourcePattern::NodeFile),
            SourceType::Journald => {
                self.require_admin("type", "read the journal", POD_SOURCES_MEND);
                self.require("path", path, "name a unit, such as kubelet.service");
                Some(SourcePattern::Journald(path.to_owned()))
            }
        }
    }

    fn empty_dir_file(&mut self, path: &str) -> Option<String> {
        let flat = given(path)?.replace('/', "_");
        // No volume's name starts with an underscore, so this one is Lobster's other spelling.
        let flat = flat.strip_prefix('_').unwrap_or(&flat);
        if !flat.ends_with(".log") || !flat.contains('_') || flat.contains('*') {
            self.warning(
                "path",
                format!("{} does not name a `.log` file in a volume", quote(path)),
                "write the volume and file like logs_app.log, or omit `path` for every file",
            );
        }
        Some(flat.to_owned())
    }

    fn node_glob(&mut self, path: &str) -> Option<FileGlob> {
        const MEND: &str = "give an absolute glob, such as /var/log/audit/*.log";
        if !self.require_admin("type", "read the node's files", POD_SOURCES_MEND)
            || !self.require("path", path, MEND)
        {
            return None;
        }
        // Files are matched by their clean paths, which such a glob would never equal.
        let is_unclean = |part: &str| matches!(part, "" | "." | "..");
        let cause = if !path.starts_with('/') {
            "the path is not absolute".to_owned()
        } else if path.split('/').skip(1).any(is_unclean) {
            "the path has an empty, `.` or `..` part".to_owned()
        } else if path.len() > MAX_GLOB_BYTES {
            format!("the glob is longer than {MAX_GLOB_BYTES} bytes")
        } else {
            match FileGlob::new(path) {
                Ok(glob) => return Some(glob),
                Err(error) => format!("the glob is not valid: {}", error.kind()),
            }
        };
        self.error("path", cause, MEND);
        None
    }
}

fn could_be_name(text: &str) -> bool {
    text.bytes()
        .all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-' | b'.' | b'_'))
}
