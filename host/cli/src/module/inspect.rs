//! `pincer module inspect`: what a file holds, and what the agent would say to it.

use std::io::{Write, stdout};
use std::path::PathBuf;
use std::process::ExitCode;

use pincer_agent::trial::Bench;
use pincer_sandbox::{LoadError, Sandbox, inspect};
use serde_json::json;

use super::{read_module, rounded_size};
use crate::limits::RuleLimits;
use crate::output::{Output, ReportForm, print_json};

#[derive(clap::Args)]
pub struct Args {
    /// A component, or a core module built with the SDK
    #[arg(value_name = "MODULE")]
    module: PathBuf,
    /// A rule's `config`, which the module must then accept
    #[arg(long, env = "PINCER_CONFIG", value_name = "JSON", value_parser = crate::units::json)]
    config: Option<String>,
    #[command(flatten)]
    form: ReportForm,
    #[command(flatten)]
    limits: RuleLimits,
}

pub fn run(args: &Args) -> anyhow::Result<ExitCode> {
    let sandbox = args.limits.plain_sandbox()?;
    let bytes = read_module(&args.module, sandbox.limits().module_bytes)?;
    let checked = check(&sandbox, &bytes, args.config.as_deref());
    // What keeps a file from being listed is a refusal too.
    let found = inspect(&bytes).ok();
    let found = found.as_ref();

    if args.form.output == Output::Json {
        let refusal = checked.as_ref().err();
        print_json(&json!({
            "kind": found.map(|found| found.kind),
            "bytes": bytes.len(),
            "digest": found.map(|found| &found.digest),
            "exports": found.map_or(&[][..], |found| &found.exports),
            "imports": found.map_or(&[][..], |found| &found.imports),
            "accepted": checked.is_ok(),
            "needsConfig": checked.as_ref().ok(),
            "refusal": refusal.map(|error| json!({ "cause": error.cause, "mend": error.mend })),
        }))?;
    } else {
        let list = |names: &[String]| match names {
            [] => "nothing".to_owned(),
            _ => names.join("\n         "),
        };
        let mut out = stdout();
        if let Some(found) = found {
            writeln!(
                out,
                "kind     {}, {}",
                found.kind,
                rounded_size(bytes.len())
            )?;
            writeln!(out, "sha256   {}", found.digest)?;
            writeln!(out, "exports  {}", list(&found.exports))?;
            writeln!(out, "imports  {}", list(&found.imports))?;
        }
        match &checked {
            Ok(None) => writeln!(out, "checked  accepted")?,
            Ok(Some(why)) => writeln!(
                out,
                "checked  accepted, but a rule must give `config`: {why}"
            )?,
            Err(error) => writeln!(out, "checked  refused: {error}")?,
        }
    }
    Ok(checked.map_or(ExitCode::FAILURE, |_| ExitCode::SUCCESS))
}

/// Compiles and starts the module. Gives its objection if it will not start without a `config`.
fn check(
    sandbox: &Sandbox,
    bytes: &[u8],
    config: Option<&str>,
) -> Result<Option<String>, LoadError> {
    let module = sandbox.load(bytes)?;
    let account = sandbox.account("default", "inspect");
    let Err(error) = Bench::start(sandbox, &account, module, config.unwrap_or("{}").into()) else {
        return Ok(None);
    };
    if config.is_none() && account.traps().contains(&("refused", 1)) {
        return Ok(Some(error.cause));
    }
    Err(LoadError {
        cause: error.cause,
        mend: error.mend,
        is_transient: error.is_transient,
    })
}
