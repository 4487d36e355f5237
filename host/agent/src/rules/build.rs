//! Makes a version that can run out of a rule's definition.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::mpsc::Sender;
use std::time::Instant;

use parking_lot::Mutex;
use pincer_spec::{ModuleRef, Rule};

use super::program::{load_modules, module_uses};
use super::slot::{Slot, Version};
use crate::delivery::Outlet;
use crate::shared::Shared;
use crate::{ModuleStore, Program, Refusal, WatchedSecret};

pub(super) struct Recipe {
    pub rule: Rule,
    pub store: Arc<dyn ModuleStore>,
}

pub(super) struct Order {
    pub slot: Arc<Slot>,
    pub edition: u64,
    pub declared: Option<Recipe>,
    /// Built when `declared` is missing or refused.
    pub last_good: Option<Recipe>,
    /// Kept, with its instances, if the definition and its modules are the same.
    pub running: Option<Arc<Version>>,
    pub since: Option<i64>,
}

pub(super) struct Built {
    pub slot: Arc<Slot>,
    pub edition: u64,
    pub version: Option<Arc<Version>>,
    pub refusal: Option<Refusal>,
    /// Why `version` lacks its Secret's values. It spools meanwhile.
    pub secret_fault: Option<Refusal>,
}

/// Answers every order, from a new thread.
pub(super) fn build_in_turn(shared: Arc<Shared>, mut orders: Vec<Order>, results: Sender<Built>) {
    orders.sort_by_key(|order| {
        order
            .declared
            .as_ref()
            .is_some_and(|recipe| module_uses(&recipe.rule).next().is_some())
    });
    let unanswered: Vec<_> = orders
        .iter()
        .map(|order| (order.slot.clone(), order.edition))
        .collect();
    let answers = results.clone();
    let work = move || {
        orders
            .into_iter()
            .try_for_each(|order| answers.send(order.fill(&shared)).ok())
    };
    if let Err(error) = std::thread::Builder::new().name("build".into()).spawn(work) {
        for (slot, edition) in unanswered {
            let refusal = Refusal::new(
                format!("the agent cannot start a thread: {error}"),
                "raise the agent's process limit",
            );
            let _ = results.send(Built {
                slot,
                edition,
                version: None,
                secret_fault: None,
                refusal: Some(Refusal {
                    is_transient: true,
                    ..refusal
                }),
            });
        }
    }
}

impl Order {
    fn fill(self, shared: &Shared) -> Built {
        let (mut version, mut refusal, mut secret_fault) = (None, None, None);
        for Recipe { rule, store } in self.declared.iter().chain(&self.last_good) {
            let (mut rule, mut secret) = (rule.clone(), None);
            let fault = resolve_secret(&mut rule, &**store, &mut secret).err();
            match self.build(shared, &**store, &rule, secret) {
                Ok(built) => {
                    (version, secret_fault) = (Some(built), fault);
                    break;
                }
                Err(error) => refusal = refusal.or(Some(error)),
            }
        }
        Built {
            slot: self.slot,
            edition: self.edition,
            version,
            refusal,
            secret_fault,
        }
    }

    fn build(
        &self,
        shared: &Shared,
        store: &(dyn ModuleStore + 'static),
        rule: &Rule,
        secret: Option<Arc<dyn WatchedSecret>>,
    ) -> Result<Arc<Version>, Refusal> {
        check_reach(rule, &shared.settings.cluster)?;
        let modules = load_modules(&shared.sandbox, rule, store)?;
        let is_same = |running: &&Arc<Version>| {
            running.rule == *rule
                && address(&running.secret) == address(&secret)
                && running
                    .digests
                    .iter()
                    .eq(modules.iter().map(|module| module.digest()))
        };
        if let Some(running) = self.running.as_ref().filter(is_same) {
            return Ok(running.clone());
        }
        let Program {
            chain,
            path,
            digests,
        } = Program::instantiate(&shared.sandbox, &self.slot.account, rule, modules)?;
        Ok(Arc::new(Version {
            outlet: rule
                .export
                .as_ref()
                .map(|export| Outlet::new(shared, rule, export, path, &digests))
                .transpose()?,
            rule: rule.clone(),
            secret,
            digests,
            chain: Mutex::new(chain),
            since: self.since,
            activated: Instant::now(),
            needs_own_thread: AtomicBool::new(!rule.modules.is_empty()),
            is_cancelled: AtomicBool::new(false),
        }))
    }
}

fn address(secret: &Option<Arc<dyn WatchedSecret>>) -> Option<*const ()> {
    secret.as_ref().map(|secret| Arc::as_ptr(secret).cast())
}

/// Sets `watched` even if the Secret cannot be used, so that its mending is noticed.
fn resolve_secret(
    rule: &mut Rule,
    store: &dyn ModuleStore,
    watched: &mut Option<Arc<dyn WatchedSecret>>,
) -> Result<(), Refusal> {
    let Some(destination) = rule.export.as_mut().map(|export| &mut export.destination) else {
        return Ok(());
    };
    let Some(name) = destination.secret_ref() else {
        return Ok(());
    };
    let data = store
        .secret(&rule.sink.namespace, name)
        .and_then(|secret| watched.insert(secret).data())
        .map_err(|refusal| refusal.at(format!("{}.secretRef", destination.key())))?;
    destination
        .resolve_secret(&data)
        .map_err(|problem| Refusal::new(problem.cause, problem.mend).at(problem.field))
}

/// Validation refuses all of this too. Here no feed and no stored rule can get round it.
fn check_reach(rule: &Rule, cluster: &str) -> Result<(), Refusal> {
    let selector = &rule.selector;
    let reaches_out = selector.namespace() != rule.sink.namespace
        || selector.node_files(cluster).next().is_some()
        || selector.journal_units(cluster).next().is_some()
        || module_uses(rule).any(|(_, used)| matches!(used.module, ModuleRef::File(_)));
    if reaches_out && !rule.sink.is_admin {
        return Err(Refusal::new(
            "a tenant's rule may read only its own namespace's pods and modules",
            "put the sink in an administrator's namespace",
        ));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use pincer_spec::{Manifest, Policy};

    use super::*;

    #[test]
    fn a_rule_that_skipped_a_tenants_validation_still_cannot_reach_out() {
        for (fields, is_allowed) in [
            ("filter: {namespace: shop}", true),
            ("filter: {namespace: bank}", false),
            ("filter: {sources: [{type: nodefile, path: /x.log}]}", false),
            (
                "filter: {sources: [{type: journald, path: x.service}]}",
                false,
            ),
            ("filter: {}, modules: [{module: ./x.wasm}]", false),
        ] {
            let text = format!(
                "{{apiVersion: lobster.io/v1, kind: LobsterSink, metadata: {{name: s, namespace: shop}},
                  spec: {{type: logMetricRules, logMetricRules: [{{name: r, {fields}}}]}}}}"
            );
            let mut manifest = Manifest::parse("s".as_ref(), text.as_bytes(), &Policy::default());
            let mut rule = manifest.rules.remove(0).rule;
            assert_eq!(check_reach(&rule, "any"), Ok(()));
            rule.sink.is_admin = false;
            assert_eq!(check_reach(&rule, "any").is_ok(), is_allowed, "{fields}");
        }
    }
}
