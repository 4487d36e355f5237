//! Makes a version that can run out of a rule's definition.

use std::sync::Arc;
use std::sync::mpsc::Sender;
use std::time::{Duration, Instant};

use pincer_export::Connector;
use pincer_sandbox::Sandbox;
use pincer_spec::{ModuleRef, Rule};

use crate::clock::Clock;
use crate::handle::RuleHandle;
use crate::modules::{ModuleStore, Refusal, WatchedSecret};
use crate::program::{Program, load_modules, module_uses};
use crate::version::{Target, Version};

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
}

pub(crate) struct Built {
    pub handle: Arc<RuleHandle>,
    pub revision: u64,
    pub version: Option<Arc<Version>>,
    pub refusal: Option<Refusal>,
    /// Why `version` lacks its Secret's values. It spools meanwhile.
    pub secret_fault: Option<Refusal>,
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
    /// If so, building it may wait for a download or the compiler.
    pub fn uses_modules(&self) -> bool {
        let mut recipes = self.declared.iter().chain(&self.last_good);
        recipes.any(|recipe| module_uses(&recipe.rule).next().is_some())
    }

    fn fill(self, builder: &Builder) -> Built {
        let (mut version, mut refusal, mut secret_fault) = (None, None, None);
        for Recipe { rule, store } in self.declared.iter().chain(&self.last_good) {
            let (mut rule, mut secret) = (rule.clone(), None);
            let fault = resolve_secret(&mut rule, &**store, &mut secret).err();
            match self.build(builder, &**store, &rule, secret) {
                Ok(built) => {
                    (version, secret_fault) = (Some(built), fault);
                    break;
                }
                Err(error) => refusal = refusal.or(Some(error)),
            }
        }
        Built {
            handle: self.handle,
            revision: self.revision,
            version,
            refusal,
            secret_fault,
        }
    }

    fn build(
        &self,
        builder: &Builder,
        store: &(dyn ModuleStore + 'static),
        rule: &Rule,
        secret: Option<Arc<dyn WatchedSecret>>,
    ) -> Result<Arc<Version>, Refusal> {
        check_reach(rule, &builder.cluster)?;
        let modules = load_modules(&builder.sandbox, rule, store)?;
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
        let program = Program::instantiate(&builder.sandbox, &self.handle.account, rule, modules)?;
        Ok(Arc::new(Version {
            secret,
            target: Target::new(&builder.connector, rule, &program.digests)?,
            ..Version::new(rule.clone(), program, self.since, builder.clock.now())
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
