//! Tells Pincer's objects from lists and from other kinds.

use super::{LoadedDestination, LoadedModule, Origin, Reader, tidy};
use crate::Problem;
use crate::problem::{nearest, quote};
use crate::resource::{
    API_VERSION, DESTINATION_KIND, EXPORT_RULES, LobsterModule, METRIC_RULES, MODULE_KIND,
    SINK_KIND,
};
use crate::validate::{check_destination, check_module};
use crate::yaml::{Node, Value, duplicate_keys};

const HEADER_MEND: &str = "start a sink with `apiVersion: lobster.io/v1` and `kind: LobsterSink`";

impl Reader<'_> {
    /// `implied_kind` is that of a typed list, whose items need not repeat it.
    pub(super) fn object(&mut self, origin: &Origin, implied_kind: Option<&str>) {
        let node = &origin.node;
        match node.value {
            Value::Map(_) => {}
            _ if node.is_blank() => return,
            Value::List(_) => return self.items(origin, implied_kind),
            Value::Flawed(flaw) => {
                return self.report(origin, [Problem::error("", flaw.cause, flaw.mend)]);
            }
            Value::Scalar { .. } => {
                let cause = "this is text, not a Kubernetes object";
                return self.report(origin, [Problem::error("", cause, HEADER_MEND)]);
            }
        }
        // Checked for every kind: without its `---`, a sink would hide in the object before it.
        if let Some(problem) = duplicate_keys(node).next() {
            return self.report(origin, [problem]);
        }
        let [Some(kind), Some(version)] = ["kind", "apiVersion"].map(|key| self.text(origin, key))
        else {
            return;
        };
        let (kind, version) = match implied_kind {
            Some(ours @ (SINK_KIND | MODULE_KIND | DESTINATION_KIND)) => {
                (or(&kind, ours), or(&version, API_VERSION))
            }
            Some(other) => (or(&kind, other), version.as_str()),
            None => (kind.as_str(), version.as_str()),
        };
        if let Some(item_kind) = kind.strip_suffix("List")
            && let Some(items) = node.entry("items")
        {
            let items = origin.child("items", &items.value);
            return self.items(&items, Some(item_kind).filter(|kind| !kind.is_empty()));
        }
        self.manifest.sinks += usize::from(kind == SINK_KIND);
        match kind {
            SINK_KIND | MODULE_KIND | DESTINATION_KIND if version != API_VERSION => {
                self.report(origin, [wrong_version(version)]);
            }
            SINK_KIND => self.sink(origin),
            MODULE_KIND => self.module(origin),
            DESTINATION_KIND => self.destination(origin),
            _ => self.report(origin, check_other_kind(node, kind, version)),
        }
    }

    /// Empty if the field is omitted, and `None` if it is not text.
    fn text(&mut self, origin: &Origin, key: &str) -> Option<String> {
        match origin.node.get(key) {
            Some(value) => self.decode(&origin.child(key, value), value),
            None => Some(String::new()),
        }
    }

    fn items(&mut self, list: &Origin, implied_kind: Option<&str>) {
        for (index, item) in self.list(list).iter().enumerate() {
            if self.has_given_up() {
                break;
            }
            self.object(&list.child(&format!("[{index}]"), item), implied_kind);
        }
    }

    /// The items of what should be a list.
    pub(super) fn list<'a>(&mut self, list: &'a Origin) -> &'a [std::sync::Arc<Node>] {
        if !matches!(list.node.value, Value::List(_)) {
            // Decoding words the error.
            self.decode::<Vec<String>>(list, &list.node);
        }
        list.node.items()
    }

    fn destination(&mut self, origin: &Origin) {
        let Some(written) = self.decode(origin, &tidy::without_noise(&origin.node)) else {
            return;
        };
        let (shared, problems) = check_destination(&written);
        self.report(origin, problems);
        let Some(shared) = shared else { return };
        let origin = origin.clone();
        let loaded = LoadedDestination { shared, origin };
        match self.seen.add_destination(&loaded) {
            Some(duplicate) => self.manifest.problems.push(duplicate),
            None => self.manifest.destinations.push(loaded),
        }
    }

    fn module(&mut self, origin: &Origin) {
        let node = tidy::without_noise(&origin.node);
        let Some(module) = self.decode::<LobsterModule>(origin, &node) else {
            return;
        };
        let checked = match check_module(&module) {
            Ok(checked) => checked,
            Err(problems) => return self.report(origin, problems),
        };
        let loaded = LoadedModule {
            namespace: checked.namespace,
            name: module.metadata.name,
            sha256: checked.sha256,
            content: checked.content,
            origin: origin.clone(),
        };
        match self.seen.add_module(&loaded) {
            Some(duplicate) => self.manifest.problems.push(duplicate),
            None => self.manifest.modules.push(loaded),
        }
    }
}

fn or<'a>(text: &'a str, fallback: &'a str) -> &'a str {
    if text.is_empty() { fallback } else { text }
}

fn wrong_version(version: &str) -> Problem {
    let cause = match version {
        "" => "this field is required".to_owned(),
        _ => format!("{} is not this kind's version", quote(version)),
    };
    Problem::error(
        "apiVersion",
        cause,
        format!("write `apiVersion: {API_VERSION}`"),
    )
}

/// Other kinds are skipped, unless the object looks meant for Pincer.
fn check_other_kind(node: &Node, kind: &str, version: &str) -> Option<Problem> {
    if kind.is_empty() {
        return Some(Problem::error(
            "kind",
            "this field is required",
            HEADER_MEND,
        ));
    }
    let lists = [
        "List",
        "LobsterSinkList",
        "LobsterModuleList",
        "LobsterDestinationList",
    ];
    if lists.contains(&kind) {
        let mend = "put the list's objects under `items`";
        return Some(Problem::error("items", "this field is required", mend));
    }
    let has_rules = node.get("spec").is_some_and(|spec| {
        spec.entry(METRIC_RULES).is_some() || spec.entry(EXPORT_RULES).is_some()
    });
    let is_ours = has_rules || version.to_ascii_lowercase().starts_with("lobster.io");
    let likely = nearest(
        kind,
        [SINK_KIND, MODULE_KIND, DESTINATION_KIND]
            .into_iter()
            .chain(lists),
    );
    let meant = match likely {
        // `Lint`, from some other group, is no slip for `List`.
        Some("List") if node.entry("items").is_none() => is_ours.then_some(SINK_KIND),
        _ => likely.or(is_ours.then_some(SINK_KIND)),
    }?;
    let cause = format!("{} is not a kind that Pincer knows", quote(kind));
    Some(Problem::error(
        "kind",
        cause,
        format!("did you mean `{meant}`?"),
    ))
}
