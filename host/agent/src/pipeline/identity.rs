//! Whose logs a folder holds, and which rules select them.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use pincer_rules::{Describe, Labels, Plan, Version};
use pincer_spec::{Metadata, OPT_OUT_ANNOTATION, Rule, Selection, Source, SourceType};
use pincer_tail::{ANY_CONTAINER, Place};

use super::context::Environment;
use super::progress::PodFacts;
use crate::discovery::Owner;

/// Of the annotations that all of a pod's rules choose.
const MOST_PATTERNS: usize = 256;

pub(super) struct Identity {
    pub place: Arc<Place>,
    pub owner: Arc<Owner>,
    /// False for a folder known only from the last commit that lies outside what this run looks at.
    pub is_in_scope: bool,
    pub pod: Option<Arc<PodFacts>>,
    pub namespace_labels: Option<Arc<Labels>>,
    /// Until when rules wait for what is not known of the pod or its namespace.
    pub label_deadline: Option<Instant>,
    /// A rule that needs the namespace's labels has had its wait.
    pub has_awaited_namespace: bool,
}

impl Identity {
    /// True if the pod or its namespace is known, and was not or was otherwise.
    pub fn learn(&mut self, plan: &Plan) -> bool {
        self.learn_namespace(plan) | self.learn_pod(plan)
    }

    pub fn has_opted_out(&self) -> bool {
        (self.pod.as_ref()).is_some_and(|pod| pincer_spec::has_opted_out(&pod.annotations))
    }

    fn rules<'a>(&self, plan: &'a Plan) -> impl Iterator<Item = &'a Rule> + use<'a> {
        let readers = plan.readers(&self.owner.namespace).iter();
        readers.filter_map(|rule| Some(&rule.version.as_ref()?.rule))
    }

    fn learn_namespace(&mut self, plan: &Plan) -> bool {
        let labels =
            (plan.pods.as_ref()).and_then(|pods| pods.namespaces.get(&self.owner.namespace));
        let news = labels.filter(|&labels| {
            self.namespace_labels.as_deref() != Some(labels)
                && self.rules(plan).any(Rule::needs_namespace_labels)
        });
        news.map(|labels| self.namespace_labels = Some(Arc::new(labels.clone())))
            .is_some()
    }

    fn learn_pod(&mut self, plan: &Plan) -> bool {
        let Owner {
            namespace,
            pod,
            uid,
            container,
        } = &*self.owner;
        let Some(info) = plan
            .pods
            .as_ref()
            .and_then(|pods| pods.get(namespace, pod, uid))
        else {
            return false;
        };
        let multiline = info.multiline.as_deref().map(str::parse).transpose().unwrap_or_else(|error| {
            if self.pod.is_none() {
                tracing::warn!(%namespace, %pod, "the annotation lobster.io/multiline is ignored: {error}");
            }
            None
        });
        let mut facts = PodFacts {
            labels: info.labels.clone(),
            multiline,
            ..PodFacts::default()
        };
        if self.rules(plan).any(Rule::waits_for_pod) {
            let chosen = self.rules(plan).filter_map(Rule::metadata);
            let chosen = BTreeSet::from_iter(chosen.flat_map(|it| it.annotations.iter().cloned()));
            // Beyond that, matching is left to each rule's own delivery, and costs no other's time.
            let is_all = chosen.len() > MOST_PATTERNS;
            let chosen = Metadata {
                annotations: Vec::from_iter(chosen),
                ..Metadata::default()
            };
            facts.annotations.clone_from(&info.annotations);
            (facts.annotations).retain(|key, _| {
                is_all || key == OPT_OUT_ANNOTATION || chosen.wants_annotation(key)
            });
            facts.image = info.images.get(container).cloned().unwrap_or_default();
            facts.workload.clone_from(&info.workload);
        }
        let is_new = self.pod.as_deref() != Some(&facts);
        if is_new {
            self.pod = Some(Arc::new(facts));
        }
        is_new
    }

    /// Whether any rule selects the container, or may once it is built or the pod is known. Ends
    /// the wait for labels if that is over.
    pub fn is_selected(&mut self, env: &Environment, plan: &Plan, now: Instant) -> bool {
        self.learn(plan);
        let source = self.source(env, "");
        let rules = plan.readers(&source.namespace);
        let versions = || rules.iter().filter_map(|rule| rule.version.as_ref());
        let lacks_namespace =
            self.namespace_labels.is_none() && self.rules(plan).any(Rule::needs_namespace_labels);
        if lacks_namespace && !std::mem::replace(&mut self.has_awaited_namespace, true) {
            self.label_deadline = Some(now + env.settings.wait_for_labels());
        }
        let waiting = self.selection();
        if (self.pod.is_some() && !lacks_namespace) || plan.pods.is_none() || source.pod.is_empty()
        {
            self.label_deadline = None;
        } else if self
            .label_deadline
            .take_if(|deadline| *deadline <= now)
            .is_some()
            && let Some(is_skipped) = versions()
                .filter(|version| waiting(version, &source) == Selection::NeedsLabels)
                .map(|version| version.rule.selector.selects(&source, true) == Selection::No)
                .max()
        {
            let (log, unknown) = (
                source.describe(),
                if self.pod.is_some() {
                    "namespace"
                } else {
                    "pod"
                },
            );
            if is_skipped {
                env.counters.unknown_pods.fetch_add(1, Relaxed);
                tracing::warn!(
                    "rules that select by label skip {log}, as its {unknown} is not known"
                );
            } else if self.pod.is_none() && self.rules(plan).any(|rule| rule.selector.has_opt_out())
            {
                tracing::warn!("{log} is read as if it had not opted out, as its pod is not known");
            } else {
                tracing::info!("{log} goes without some metadata, as its {unknown} is not known");
            }
        }
        let select = self.selection();
        versions().any(|version| select(version, &source) != Selection::No)
            || rules.iter().any(|rule| rule.awaits(&source))
            || source.container == ANY_CONTAINER
                && versions().any(|version| {
                    let (namespace, pod) = (&source.namespace, &source.pod);
                    (version.rule.selector).may_select_pod(
                        &source.cluster,
                        namespace,
                        pod,
                        None,
                        SourceType::StdStream,
                    )
                })
    }

    pub fn selection(&self) -> impl Fn(&Version, &Source) -> Selection + use<> {
        let (is_in_scope, is_waiting) = (self.is_in_scope, self.label_deadline.is_some());
        let (has_pod, has_namespace) = (self.pod.is_some(), self.namespace_labels.is_some());
        let place = self.place.clone();
        move |version, source| {
            let (rule, selector) = (&version.rule, &version.rule.selector);
            // Overlapping globs give one file a folder each, and a rule reads it through its first.
            // A glob that has the file itself comes before one that has a link to it.
            let is_first_way = !matches!(*place, Place::NodeFiles { .. }) || {
                let path = &source.source_path;
                let has_others = selector.node_files(&source.cluster).nth(1).is_some();
                let real = has_others
                    .then(|| std::fs::canonicalize(path).ok())
                    .flatten();
                let real = real.and_then(|real| selector.node_file_glob(real.to_str()?));
                (real.or_else(|| selector.node_file_glob(path)))
                    .is_some_and(|glob| Place::node_files(glob) == *place)
            };
            let is_known =
                !is_waiting || (has_pod && (has_namespace || !rule.needs_namespace_labels()));
            match selector.selects(source, is_known) {
                _ if !is_in_scope || !is_first_way => Selection::No,
                Selection::Yes if !is_known && rule.waits_for_pod() => Selection::NeedsLabels,
                selection => selection,
            }
        }
    }

    pub fn source(&self, env: &Environment, source_path: &str) -> Source {
        let (owner, pod) = (
            (*self.owner).clone(),
            self.pod.as_deref().cloned().unwrap_or_default(),
        );
        Source {
            cluster: env.settings.cluster.clone(),
            namespace: owner.namespace,
            pod: owner.pod,
            pod_uid: owner.uid,
            container: owner.container,
            source_type: match *self.place {
                Place::Container { .. } => SourceType::StdStream,
                Place::EmptyDir { .. } => SourceType::EmptyDir,
                Place::NodeFiles { .. } => SourceType::NodeFile,
                Place::Journal { .. } => SourceType::Journald,
            },
            source_path: source_path.to_owned(),
            labels: pod.labels,
            image: pod.image,
            workload: pod.workload,
            annotations: pod.annotations,
            namespace_labels: self
                .namespace_labels
                .as_deref()
                .cloned()
                .unwrap_or_default(),
        }
    }
}
