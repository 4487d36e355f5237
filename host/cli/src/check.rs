//! `pincer check`: validates manifests, with the same components that the agent runs.

mod connect;

use std::io::{Write, stdout};
use std::path::PathBuf;
use std::process::ExitCode;

use pincer_agent::{Declaration, Program};
use pincer_spec::{LoadedDestination, Policy, Problem, Rule};
use serde_json::json;

use crate::limits::RuleLimits;
use crate::output::{Output, ReportForm, count, print_json};

#[derive(clap::Args)]
pub struct Args {
    /// Manifest files or folders
    #[arg(required = true, value_name = "FILE")]
    paths: Vec<PathBuf>,
    /// Judge the sinks as a tenant's, not the administrator's
    #[arg(long, env = "PINCER_TENANT")]
    tenant: bool,
    /// Also try each destination's address and credentials, without sending logs
    #[arg(long, env = "PINCER_CONNECT")]
    connect: bool,
    /// With --connect: the cluster's name, for templates that use it
    #[arg(long, env = "PINCER_CLUSTER", value_name = "NAME")]
    cluster: Option<String>,
    #[command(flatten)]
    form: ReportForm,
    #[command(flatten)]
    limits: RuleLimits,
}

pub fn run(args: &Args) -> anyhow::Result<ExitCode> {
    let policy = Policy {
        is_admin: !args.tenant,
        ..args.limits.policy()
    };
    let Declaration {
        rules: mut declared,
        modules,
        destinations,
        mut problems,
        ..
    } = Declaration::read(&args.paths, &policy).with_destinations();
    declared.extend(destinations.iter().map(LoadedDestination::as_rule));
    let sandbox = args.limits.plain_sandbox()?;
    let mut rules = Vec::new();
    let mut trials = connect::Trials::new(args.cluster.clone());
    for loaded in &declared {
        let account = sandbox.account(&loaded.rule.sink.namespace, &loaded.rule.name);
        match Program::build(&sandbox, &account, &loaded.rule, &*modules) {
            Ok(program) if args.connect => trials.add(loaded, program),
            Ok(_) => rules.push((&loaded.rule, None)),
            Err(refusal) => {
                problems.push(loaded.problem(&refusal.field, refusal.cause, refusal.mend))
            }
        }
    }
    for (loaded, finding) in trials.run()? {
        match finding {
            Ok(finding) => rules.push((&loaded.rule, finding)),
            Err(problem) => {
                rules.extend((!problem.is_error()).then_some((&loaded.rule, None)));
                problems.push(problem);
            }
        }
    }
    if rules.is_empty() && modules.is_empty() && !problems.iter().any(Problem::is_error) {
        let problem = Problem::error(
            "",
            "there is no LobsterSink with a rule",
            "give a manifest with `kind: LobsterSink`, or a folder of them",
        );
        problems.push(Problem {
            file: args.paths.first().cloned(),
            ..problem
        });
    }
    problems.sort_by(|a, b| (&a.file, a.line, a.column).cmp(&(&b.file, b.line, b.column)));
    let errors = problems.iter().filter(|problem| problem.is_error()).count();

    let destination = |rule: &Rule| rule.export.as_ref().map(|export| export.destination.key());
    // A destination is tried as a rule without a name.
    let (shared, rules): (Vec<_>, Vec<_>) = rules
        .into_iter()
        .partition(|(rule, _)| rule.name.is_empty());
    if args.form.output == Output::Json {
        let report = |(rule, finding): (&Rule, Option<String>)| {
            let (namespace, name, kind) =
                (&rule.sink.namespace, &rule.sink.name, destination(rule));
            let mut report = match rule.name.is_empty() {
                true => json!({ "namespace": namespace, "name": name, "destination": kind }),
                false => {
                    json!({ "namespace": namespace, "sink": name, "name": rule.name, "destination": kind })
                }
            };
            if let Some(finding) = finding {
                report["connection"] = finding.into();
            }
            report
        };
        let [rules, shared] =
            [rules, shared].map(|list| Vec::from_iter(list.into_iter().map(report)));
        let mut all = json!({ "valid": errors == 0, "rules": rules, "problems": problems });
        if !shared.is_empty() {
            all["destinations"] = shared.into();
        }
        print_json(&all)?;
    } else {
        for (rule, finding) in shared {
            let (sink, kind) = (&rule.sink, destination(rule).unwrap_or_default());
            let finding = finding.map_or_else(String::new, |finding| format!(": {finding}"));
            writeln!(
                stdout(),
                "ok  {}/{}  shared {kind}{finding}",
                sink.namespace,
                sink.name
            )?;
        }
        let valid = rules.len();
        for (rule, finding) in rules {
            let job = destination(rule).map_or("metric".into(), |key| format!("export to {key}"));
            let finding = finding.map_or_else(String::new, |finding| format!(": {finding}"));
            writeln!(
                stdout(),
                "ok  {}/{}/{}  {job}{finding}",
                rule.sink.namespace,
                rule.sink.name,
                rule.name.escape_debug()
            )?;
        }
        for problem in &problems {
            writeln!(stdout(), "{problem}")?;
        }
        writeln!(
            stdout(),
            "{}, {}, {}",
            count(valid, "valid rule"),
            count(errors, "error"),
            count(problems.len() - errors, "warning")
        )?;
    }
    Ok(if errors == 0 {
        ExitCode::SUCCESS
    } else {
        ExitCode::FAILURE
    })
}
