//! The rules that `pincer test` and `pincer compile` work on.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{bail, ensure};
use pincer_agent::{Declaration, ModuleStore, Program};
use pincer_sandbox::Sandbox;
use pincer_spec::{Policy, Problem, Rule};

use crate::output::count;

#[derive(clap::Args)]
pub struct Sinks {
    /// A manifest file, or a folder of them
    #[arg(value_name = "SINK")]
    sink: PathBuf,
    /// Take only this rule, as RULE, SINK/RULE or NAMESPACE/SINK/RULE; repeatable
    #[arg(long, env = "PINCER_RULE", value_name = "NAME")]
    rule: Vec<String>,
}

/// The rules as the agent would run them, and where their modules came from.
type Built = (Vec<(Rule, Program)>, Arc<dyn ModuleStore>);

impl Sinks {
    /// Prints every problem, and fails if any is an error.
    pub fn build(&self, sandbox: &Sandbox, policy: &Policy) -> anyhow::Result<Built> {
        let Declaration {
            mut rules,
            modules,
            problems,
            ..
        } = Declaration::read(std::slice::from_ref(&self.sink), policy).with_destinations();
        self.report(&problems)?;
        ensure!(
            !rules.is_empty(),
            "{} has no rule; give a manifest with `kind: LobsterSink`, or a folder of them",
            self.sink.display()
        );
        let all = || rules.iter().map(|loaded| &loaded.rule);
        let is_unknown = |name: &&String| !all().any(|rule| names(rule).contains(name));
        if let Some(name) = self.rule.iter().find(is_unknown) {
            let known = short_names(&all().collect::<Vec<_>>()).join(", ");
            bail!("there is no rule {name:?}; give --rule one of {known}");
        }
        rules.retain(|loaded| {
            let names = names(&loaded.rule);
            self.rule.is_empty() || self.rule.iter().any(|name| names.contains(name))
        });

        let (mut built, mut refusals) = (Vec::new(), Vec::new());
        for loaded in rules {
            let account = sandbox.account(&loaded.rule.sink.namespace, &loaded.rule.name);
            match Program::build(sandbox, &account, &loaded.rule, &*modules) {
                Ok(program) => built.push((loaded.rule, program)),
                Err(why) => refusals.push(loaded.problem(&why.field, why.cause, why.mend)),
            }
        }
        self.report(&refusals)?;
        Ok((built, modules))
    }

    fn report(&self, problems: &[Problem]) -> anyhow::Result<()> {
        problems.iter().for_each(|problem| eprintln!("{problem}"));
        match problems.iter().filter(|problem| problem.is_error()).count() {
            0 => Ok(()),
            errors => bail!("{} has {}", self.sink.display(), count(errors, "error")),
        }
    }
}

/// From the shortest to the full one.
pub fn names(Rule { sink, name, .. }: &Rule) -> [String; 3] {
    [
        name.clone(),
        format!("{}/{name}", sink.name),
        format!("{}/{}/{name}", sink.namespace, sink.name),
    ]
}

/// For each rule, the shortest name that no other has.
pub fn short_names(rules: &[&Rule]) -> Vec<String> {
    let all: Vec<_> = rules.iter().map(|rule| names(rule)).collect();
    let shortest = |own: &[String; 3]| {
        let is_unique = |&form: &usize| all.iter().filter(|n| n[form] == own[form]).count() == 1;
        own[(0..2).find(is_unique).unwrap_or(2)].clone()
    };
    all.iter().map(shortest).collect()
}
