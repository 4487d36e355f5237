//! Makes a version that can run out of a rule's definition.

use std::sync::Arc;
use std::sync::mpsc::Sender;
use std::time::{Duration, Instant};

use pincer_export::Connector;
use pincer_sandbox::Sandbox;
use pincer_spec::{ModuleRef, Rule};

use crate::clock::Clock;
use crate::handle::RuleHandle;
use crate::modules::{ModuleStore, Refusal};
use crate::program::{Program, load_modules, module_uses};
use crate::registration::metric_arrival;
use crate::shared::{destination_ref, resolve_destination};
use crate::version::{Target, Version, Watches};

/// A thread builds one tenant's rules for this long, and then another tenant may have it.
const TIME_SLICE: Duration = Duration::from_millis(250);

pub struct Builder {
    pub sandbox: Sandbox,
    pub connector: Connector,
    pub cluster: String,
    pub clock: Arc<dyn Clock>,
}

pub(crate) struct Recipe {
    pub rule: Rule,
    pub store: Arc<dyn ModuleStore>,
}

pub(crate) struct Order {
    pub handle: Arc<RuleHandle>,
    pub revision: u64,
    pub declared: Option<Recipe>,
    /// Built when `declared` is missing or refused.
    pub last_good: Option<Recipe>,
    /// Kept, with its instances, if the definition and its modules are the same.
    pub running: Option<Arc<Version>>,
    pub since: Option<i64>,
    pub store: Arc<dyn ModuleStore>,
}

pub(crate) struct Built {
    pub handle: Arc<RuleHandle>,
    pub revision: u64,
    pub version: Option<Arc<Version>>,
    pub refusal: Option<Refusal>,
    /// Why `version` lacks its shared destination or its Secret's values. It spools meanwhile.
    pub destination_fault: Option<Refusal>,
    /// Nothing could be built, and the running version may no longer use its shared destination.
    pub is_revoked: bool,
}

/// What a thread has built, and the orders that it has not come to.
pub(crate) struct Report {
    pub tenant: String,
    pub built: Vec<Built>,
    pub rest: Vec<Order>,
}

impl Builder {
    /// Builds some of a tenant's last orders on a new thread: all with modules, or all without.
    pub(crate) fn spawn(
        self: &Arc<Self>,
        tenant: String,
        mut rest: Vec<Order>,
        reports: Sender<Report>,
    ) -> std::io::Result<()> {
        let builder = self.clone();
        let work = move || {
            let (started, mut built) = (Instant::now(), Vec::new());
            let uses_modules = rest.last().is_some_and(Order::uses_modules);
            while let Some(order) = rest.pop_if(|order| order.uses_modules() == uses_modules) {
                built.push(order.fill(&builder));
                if started.elapsed() >= TIME_SLICE {
                    break;
                }
            }
            // A registry that has ended needs no answer.
            let _ = reports.send(Report {
                tenant,
                built,
                rest,
            });
        };
        std::thread::Builder::new()
            .name("build".into())
            .spawn(work)
            .map(drop)
    }
}

impl Order {
    /// If so, building it may wait for a download, the API server or the compiler.
    pub fn uses_modules(&self) -> bool {
        let mut recipes = self.declared.iter().chain(&self.last_good);
        recipes.any(|Recipe { rule, .. }| {
            module_uses(rule).next().is_some() || destination_ref(rule).is_some()
        })
    }

    fn fill(self, builder: &Builder) -> Built {
        let (mut version, mut refusal, mut destination_fault) = (None, None, None);
        for Recipe { rule, store } in self.declared.iter().chain(&self.last_good) {
            let (mut rule, mut watches) = (rule.clone(), Watches::default());
            let fault = resolve_destination(&mut rule, &**store, &mut watches.namespaces)
                .and_then(|()| resolve_secret(&mut rule, &**store, &mut watches))
                .err();
            match self.build(builder, &**store, &rule, watches) {
                Ok(built) => {
                    (version, destination_fault) = (Some(built), fault);
                    break;
                }
                Err(error) => refusal = refusal.or(Some(error)),
            }
        }
        let is_revoked = version.is_none()
            && self.running.as_ref().is_some_and(|running| {
                let mut rule = running.rule.clone();
                let refusal = resolve_destination(&mut rule, &*self.store, &mut None).err();
                refusal.is_some_and(|refusal| !refusal.is_transient)
            });
        Built {
            is_revoked,
            handle: self.handle,
            revision: self.revision,
            version,
            refusal,
            destination_fault,
        }
    }

    fn build(
        &self,
        builder: &Builder,
        store: &(dyn ModuleStore + 'static),
        rule: &Rule,
        watches: Watches,
    ) -> Result<Arc<Version>, Refusal> {
        check_reach(rule)?;
        let modules = load_modules(&builder.sandbox, rule, store)?;
        let is_same = |running: &&Arc<Version>| {
            running.rule == *rule
                && running.watches == watches
                && running
                    .digests
                    .iter()
                    .eq(modules.iter().map(|module| module.digest()))
        };
        if let Some(running) = self.running.as_ref().filter(is_same) {
            return Ok(running.clone());
        }
        let program = Program::instantiate(&builder.sandbox, &self.handle.account, rule, modules)?;
        Ok(Arc::new(Version {
            watches,
            target: Target::new(&builder.connector, rule, &program.digests)?,
            arrived: self
                .since
                .filter(|_| rule.export.is_none())
                .map(metric_arrival),
            ..Version::new(rule.clone(), program, self.since, builder.clock.now())
        }))
    }
}

/// Watches the Secret even if it cannot be used, so that its mending is noticed.
fn resolve_secret(
    rule: &mut Rule,
    store: &dyn ModuleStore,
    watches: &mut Watches,
) -> Result<(), Refusal> {
    let Some(export) = &mut rule.export else {
        return Ok(());
    };
    let Some(name) = export.destination.secret_ref() else {
        return Ok(());
    };
    let owner = export
        .shared
        .as_ref()
        .map_or(&rule.sink.namespace, |shared| &shared.namespace);
    let field = format!("{}.secretRef", export.field(""));
    let data = store
        .secret(owner, name)
        .and_then(|secret| watches.secret.insert(secret).data())
        .map_err(|refusal| refusal.at(&field))?;
    (export.destination.resolve_secret(&data))
        .map_err(|problem| Refusal::new(problem.cause, problem.mend).at(field))
}

/// Validation refuses all of this too. Here no feed and no stored rule can get round it.
fn check_reach(rule: &Rule) -> Result<(), Refusal> {
    let reaches_out = !rule.selector.stays_within(&rule.sink.namespace)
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
            ("filter: {namespace: '*'}", false),
            ("filter: {excludeNamespaces: [x]}", false),
            ("filter: {namespaceLabels: [{a: b}]}", false),
            ("filter: {excludeContainers: [x], optOut: true}", true),
            ("filter: {}, modules: [{module: ./x.wasm}]", false),
        ] {
            let text = format!(
                "{{apiVersion: lobster.io/v1, kind: LobsterSink, metadata: {{name: s, namespace: shop}},
                  spec: {{type: logMetricRules, logMetricRules: [{{name: r, {fields}}}]}}}}"
            );
            let mut manifest = Manifest::parse("s".as_ref(), text.as_bytes(), &Policy::default());
            let mut rule = manifest.rules.remove(0).rule;
            assert_eq!(check_reach(&rule), Ok(()));
            rule.sink.is_admin = false;
            assert_eq!(check_reach(&rule).is_ok(), is_allowed, "{fields}");
        }
    }
}
