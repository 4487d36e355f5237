//! Where rules and pods come from.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use chrono::{DateTime, Utc};
use pincer_spec::{LoadedDestination, LoadedRule, Pods, Problem};
use pincer_spool::RuleId;

use crate::modules::{ManifestModules, ModuleStore};

/// Every rule that should run.
pub struct Declaration {
    pub rules: Vec<LoadedRule>,
    pub modules: Arc<dyn ModuleStore>,
    /// Those of files, for a command that checks them. Rules find theirs in `modules`.
    pub destinations: Vec<LoadedDestination>,
    /// Origins with an error. Their earlier rules keep running even if `rules` lacks them.
    pub broken: BTreeSet<PathBuf>,
    pub problems: Vec<Problem>,
}

impl Default for Declaration {
    fn default() -> Self {
        Self {
            rules: Vec::new(),
            modules: Arc::new(ManifestModules::default()),
            destinations: Vec::new(),
            broken: BTreeSet::new(),
            problems: Vec::new(),
        }
    }
}

/// What the rules of one origin may do and use.
#[derive(Clone)]
pub struct Permissions {
    /// Also binds a last good version from the time when its origin had more rights.
    pub is_admin: bool,
    /// A rule is built again only when it changes, or this is another `Arc`.
    pub modules: Arc<dyn ModuleStore>,
}

/// A rule that the agent has state for.
pub struct HeldRule<'a> {
    pub id: RuleId,
    pub namespace: &'a str,
    /// Whether it has lines that are not read, not delivered or set aside.
    pub is_busy: bool,
    pub needs_namespace_labels: bool,
}

/// Asked a few times a second, from one thread. `rules` and `pods` answer `None` while nothing has
/// changed.
pub trait Feed: Send {
    /// The first call must answer.
    fn rules(&mut self) -> Option<Declaration>;

    /// A feed that knows nothing of pods never answers.
    fn pods(&mut self) -> Option<Arc<Pods>>;

    /// The feed's own metrics, which join the agent's. Asked once, at the start.
    fn metrics(&self) -> Option<prometheus::Registry> {
        None
    }

    /// Called before each `pods` and `rules`, for a feed that declares only what the node needs.
    fn note_held(&mut self, _held: &[HeldRule<'_>]) {}

    /// Whether the last declaration dropped this rule because it has nothing left to do here.
    /// That is no deletion: the agent forgets the rule until it is declared again.
    fn is_released(&self, _rule: RuleId) -> bool {
        false
    }

    /// For an export rule, where it starts. For a metric rule, when its definition arrived.
    /// `None` leaves it to the agent, which takes the rule to have arrived just now.
    fn start(&self, _rule: RuleId) -> Option<DateTime<Utc>> {
        None
    }

    /// `None` for the administrator's own manifests, which use the declaration's modules.
    fn permissions(&self, _origin: &Path, _namespace: &str) -> Option<Permissions> {
        None
    }
}
