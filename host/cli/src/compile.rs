//! `pincer compile`: one self-contained component for each rule.

use std::collections::BTreeMap;
use std::fs;
use std::io::{Write, stdout};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, bail};
use pincer_agent::ModuleStore;
use pincer_compose::{Module, PathPart, RuleParts, compose};
use pincer_sandbox::{builtin, componentize};
use pincer_spec::{Destination, Directory, ModuleUse, Rule};
use serde_json::json;

use crate::limits::RuleLimits;
use crate::output::{Output, ReportForm, print_json};
use crate::test::sinks::{Sinks, names};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    sinks: Sinks,
    /// Where to write <sink>.<rule>.wasm
    #[arg(
        short,
        long,
        env = "PINCER_OUT_DIR",
        value_name = "DIR",
        default_value = "."
    )]
    out_dir: PathBuf,
    /// The cluster's name, as the plain functions give it to modules and templates
    #[arg(
        long,
        env = "PINCER_CLUSTER",
        value_name = "NAME",
        default_value = "unknown"
    )]
    cluster: String,
    #[command(flatten)]
    form: ReportForm,
    #[command(flatten)]
    limits: RuleLimits,
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    let sandbox = args.limits.plain_sandbox()?;
    // Composing runs nothing, so only this finds a pattern or a configuration that is refused.
    let (rules, store) = args.sinks.build(&sandbox, &args.limits.policy())?;
    let file_name = |rule: &Rule| format!("{}.{}.wasm", rule.sink.name, rule.name);
    let mut owners = BTreeMap::new();
    for (rule, _) in &rules {
        let [.., name] = names(rule);
        if let Some(other) = owners.insert(file_name(rule), name.clone()) {
            bail!(
                "{other} and {name} would both be {}; compile them to different folders, with --rule",
                file_name(rule)
            );
        }
    }

    fs::create_dir_all(&args.out_dir)
        .with_context(|| format!("cannot create {}", args.out_dir.display()))?;
    let mut written = Vec::new();
    for (rule, _) in &rules {
        let [.., name] = names(rule);
        let component = component(rule, &*store, &args.cluster, sandbox.limits().module_bytes)
            .with_context(|| format!("cannot compile {name}"))?;
        let file = args.out_dir.join(file_name(rule));
        replace_file(&file, &component)?;
        let command = format!(
            r#"wasmtime run --invoke 'matches("GET /health 200")' {}"#,
            shell_word(&file)
        );
        if args.form.output == Output::Text {
            writeln!(stdout(), "{command}")?;
        }
        written.push(json!({
            "namespace": rule.sink.namespace,
            "sink": rule.sink.name,
            "name": rule.name,
            "file": file.to_string_lossy(),
            "bytes": component.len(),
            "command": command,
        }));
    }
    if args.form.output == Output::Json {
        print_json(&json!({ "rules": written }))?;
    }
    Ok(ExitCode::SUCCESS)
}

fn component(
    rule: &Rule,
    store: &(dyn ModuleStore + 'static),
    cluster: &str,
    max_module_bytes: usize,
) -> anyhow::Result<Vec<u8>> {
    let read = |used: &ModuleUse| -> anyhow::Result<Vec<u8>> {
        let bytes = store.read(&rule.sink.namespace, &used.module, max_module_bytes)?;
        Ok(componentize(&bytes)?.into_owned())
    };
    let components = rule.modules.iter().map(read);
    let components = components.collect::<anyhow::Result<Vec<_>>>()?;
    let modules = components.iter().zip(&rule.modules);
    let modules = modules.map(|(component, used)| Module {
        component,
        config: &used.config,
    });

    let directory = match rule.export.as_ref().map(|export| &export.destination) {
        Some(Destination::Bucket { layout, .. }) => Some(&layout.directory),
        _ => None,
    };
    let (config, component);
    let path = match directory {
        None => None,
        Some(Directory::Template(template)) => {
            config = builtin::template_config(template);
            Some(PathPart::Builtin { config: &config })
        }
        Some(Directory::Dated {
            root_path,
            time_layout,
        }) => {
            config = builtin::dated_config(root_path.as_deref(), time_layout.as_deref());
            Some(PathPart::Builtin { config: &config })
        }
        Some(Directory::Module(used)) => {
            component = read(used)?;
            Some(PathPart::Module(Module {
                component: &component,
                config: &used.config,
            }))
        }
    };
    Ok(compose(&RuleParts {
        filter_config: &builtin::filter_config(rule.include.as_deref(), rule.exclude.as_deref()),
        modules: &modules.collect::<Vec<_>>(),
        path,
        namespace: rule.home_namespace(),
        sink: &rule.sink.name,
        name: &rule.name,
        cluster,
        zone: rule.sink.zone,
    })?)
}

/// In one step, since an agent may be watching the file.
pub fn replace_file(path: &Path, bytes: &[u8]) -> anyhow::Result<()> {
    let draft = path.with_file_name(format!(".pincer-{}.tmp", std::process::id()));
    fs::write(&draft, bytes)
        .and_then(|()| fs::rename(&draft, path))
        .inspect_err(|_| drop(fs::remove_file(&draft)))
        .with_context(|| format!("cannot write {}", path.display()))
}

/// A path as a POSIX shell must be given it.
pub fn shell_word(path: &Path) -> String {
    let text = path.to_string_lossy();
    let start = if text.starts_with('-') { "./" } else { "" };
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"/._-+".contains(&byte);
    match text.bytes().all(is_plain) {
        true => format!("{start}{text}"),
        false => format!("'{start}{}'", text.replace('\'', r"'\''")),
    }
}
