//! Puts a `LobsterDestination` in place of a rule's reference, if the rule's namespace may use it.

use std::sync::Arc;

use pincer_spec::{Destination, DestinationRef, Rule, Selection, Severity};

use crate::feed::Declaration;
use crate::modules::{ModuleStore, Refusal, WatchedNamespaces};

/// What the rule refers to, whether or not that has been put in its place.
pub fn destination_ref(rule: &Rule) -> Option<&DestinationRef> {
    let export = rule.export.as_ref()?;
    match &export.destination {
        Destination::Shared(reference) => Some(reference),
        _ => export.shared.as_ref(),
    }
}

/// Leaves any other rule as it is. Sets `watched` if the grant depends on labels, even if it is
/// refused, so that a change of them is noticed.
pub fn resolve_destination(
    rule: &mut Rule,
    store: &dyn ModuleStore,
    watched: &mut Option<Arc<dyn WatchedNamespaces>>,
) -> Result<(), Refusal> {
    let labels = |namespace: &str| {
        watched
            .insert(store.namespaces()?)
            .labels(namespace)
            .map(Some)
    };
    resolve(rule, store, labels)
}

/// `labels` gives `None` to have the grant taken on trust.
fn resolve(
    rule: &mut Rule,
    store: &dyn ModuleStore,
    labels: impl FnOnce(&str) -> Result<Option<crate::modules::Labels>, Refusal>,
) -> Result<(), Refusal> {
    let Some(reference) = destination_ref(rule) else {
        return Ok(());
    };
    let namespace = &rule.sink.namespace;
    // The same for one that does not exist, which is not a tenant's to know.
    let denied = Refusal::new(
        format!(
            "there is no valid LobsterDestination {reference} that namespace `{namespace}` may use"
        ),
        format!(
            "check the name, or ask its administrator to add `{namespace}` to its `allowedNamespaces`"
        ),
    );
    let find = || {
        let is_tenants_own = !rule.sink.is_admin && reference.namespace == *namespace;
        let found = store.destination(reference)?.filter(|_| !is_tenants_own);
        let shared = found.ok_or_else(|| denied.clone())?;
        let is_allowed = match shared.allows(namespace, None) {
            Selection::NeedsLabels => labels(namespace)?
                .is_none_or(|labels| shared.allows(namespace, Some(&labels)) == Selection::Yes),
            selection => selection == Selection::Yes,
        };
        is_allowed.then_some(shared).ok_or_else(|| denied.clone())
    };
    let shared = find().map_err(|refusal| refusal.at("destinationRef"))?;
    (shared.apply_to(rule))
        .map_err(|problem| Refusal::new(problem.cause, problem.mend).at(problem.field))
}

impl Declaration {
    /// For a command that judges files on their own. A rule that may not use its destination gives
    /// way to a problem. What the files cannot tell is taken on trust, with a warning.
    #[must_use]
    pub fn with_destinations(mut self) -> Self {
        self.rules.retain_mut(|loaded| {
            let rule = &mut loaded.rule;
            let mut doubt = None;
            // A tenant cannot read the administrator's manifest.
            if self.destinations.is_empty()
                && destination_ref(rule).is_some_and(|it| it.namespace != rule.sink.namespace)
            {
                doubt = Some("the LobsterDestination is not among these files");
            } else if let Err(refusal) = resolve(rule, &*self.modules, |_| {
                doubt =
                    Some("the grant depends on the namespace's labels, which are not known here");
                Ok(None)
            }) {
                (self.problems).push(loaded.problem(&refusal.field, refusal.cause, refusal.mend));
                return false;
            }
            if let Some(cause) = doubt {
                let mend = "see the sink's status once it is applied";
                let mut warning = loaded.problem("destinationRef", cause.into(), mend.into());
                warning.severity = Severity::Warning;
                self.problems.push(warning);
            }
            true
        });
        self
    }
}
