//! Whose logs a folder holds, and which rules select them.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use pincer_rules::{Describe, Plan, Version};
use pincer_spec::{Selection, Source, SourceType};
use pincer_tail::Place;

use super::context::Environment;
use super::progress::PodFacts;
use crate::discovery::Owner;

pub(super) struct Identity {
    pub place: Arc<Place>,
    pub owner: Arc<Owner>,
    /// False for a folder known only from the last commit that lies outside what this run looks at.
    pub is_in_scope: bool,
    pub pod: Option<Arc<PodFacts>>,
    /// Until when rules that select by label wait for an unknown pod.
    pub label_deadline: Option<Instant>,
}

impl Identity {
    /// True if the pod is known, and was not or was otherwise.
    pub fn learn_pod(&mut self, plan: &Plan) -> bool {
        let Owner {
            namespace,
            pod,
            uid,
            ..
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
        let is_new = (self.pod.as_ref())
            .is_none_or(|known| (&known.labels, known.multiline) != (&info.labels, multiline));
        if is_new {
            self.pod = Some(Arc::new(PodFacts {
                labels: info.labels.clone(),
                multiline,
            }));
        }
        is_new
    }

    /// Whether any rule selects the container, or may once it is built or the pod is known. Ends
    /// the wait for labels if that is over.
    pub fn is_selected(&mut self, env: &Environment, plan: &Plan, now: Instant) -> bool {
        self.learn_pod(plan);
        let source = self.source(env, "");
        let rules = plan.readers(&source.namespace);
        let versions = || rules.iter().filter_map(|rule| rule.version.as_ref());
        if self.pod.is_some() || plan.pods.is_none() || source.pod.is_empty() {
            self.label_deadline = None;
        } else if self
            .label_deadline
            .take_if(|deadline| *deadline <= now)
            .is_some()
            && versions().any(|version| {
                version.rule.selector.selects(&source, false) == Selection::NeedsLabels
            })
        {
            env.counters.unknown_pods.fetch_add(1, Relaxed);
            tracing::warn!(
                "rules that select by label skip {}, as its pod is not known",
                source.describe()
            );
        }
        let select = self.selection();
        versions().any(|version| select(version, &source) != Selection::No)
            || rules.iter().any(|rule| rule.awaits(&source))
    }

    pub fn selection(&self) -> impl Fn(&Version, &Source) -> Selection + use<> {
        let (is_in_scope, are_labels_known) = (self.is_in_scope, self.label_deadline.is_none());
        let place = self.place.clone();
        move |version, source| {
            let selector = &version.rule.selector;
            // Overlapping globs give one file a folder each, and a rule reads it through its first.
            let is_first_way = match &*place {
                Place::NodeFiles { name_glob, .. } => selector
                    .node_file_glob(&source.source_path)
                    .is_some_and(|glob| Path::new(glob).ends_with(name_glob)),
                _ => true,
            };
            if is_in_scope && is_first_way {
                selector.selects(source, are_labels_known)
            } else {
                Selection::No
            }
        }
    }

    pub fn source(&self, env: &Environment, source_path: &str) -> Source {
        let owner = (*self.owner).clone();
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
            labels: self
                .pod
                .as_ref()
                .map(|pod| pod.labels.clone())
                .unwrap_or_default(),
        }
    }

    /// An error other than absence counts as existing, so that a transient fault costs no position.
    pub fn exists(&self) -> bool {
        let exists = |path: &Path| path.try_exists().unwrap_or(true);
        match &*self.place {
            Place::Container { dir }
            | Place::NodeFiles { dir, .. }
            | Place::Journal { dir, .. } => exists(dir),
            Place::EmptyDir { volume, subfolder } => {
                exists(volume)
                    && volume
                        .join(subfolder)
                        .symlink_metadata()
                        .is_ok_and(|entry| entry.is_dir())
            }
        }
    }
}
