//! `cargo xtask guests`: rebuilds the components that the host embeds.
//!
//! Two compilers give different bytes, so staleness is judged by a digest of the sources, kept in a
//! `.digest` file beside each component.

mod sources;
mod toolchain;

use std::fs;
use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
use sha2::{Digest, Sha256};

use toolchain::Toolchain;

const TARGET: &str = "wasm32-unknown-unknown";

#[derive(clap::Args)]
pub struct Args {
    /// Only these components
    guests: Vec<Guest>,
    /// Build nothing, and fail if a component does not match its source
    #[arg(long)]
    check: bool,
    /// Use Debian's rustc-web, even if the Wasm target is installed
    #[arg(long, conflicts_with = "check")]
    build_std: bool,
}

#[derive(Clone, Copy, ValueEnum)]
enum Guest {
    IncludeExclude,
    PathTemplate,
    Rule,
}

impl Guest {
    /// The folder under `builtin-filters`.
    fn name(self) -> &'static str {
        match self {
            Self::IncludeExclude => "include-exclude",
            Self::PathTemplate => "path-template",
            Self::Rule => "rule",
        }
    }

    fn package(self) -> String {
        format!("pincer-{}", self.name())
    }

    fn artifact(self, extension: &str) -> String {
        let embedder = match self {
            Self::IncludeExclude | Self::PathTemplate => "sandbox",
            Self::Rule => "compose",
        };
        format!("host/{embedder}/guests/{}.{extension}", self.name())
    }
}

pub fn run(args: &Args) -> Result<()> {
    let guests = match args.guests.as_slice() {
        [] => Guest::value_variants(),
        chosen => chosen,
    };
    let toolchain = (!args.check)
        .then(|| Toolchain::find(args.build_std))
        .transpose()?;
    let mut failed = Vec::new();
    for &guest in guests {
        let outcome = match &toolchain {
            Some(toolchain) => build(guest, toolchain),
            None => check(guest),
        };
        match outcome {
            Ok(state) => println!("{}: {state}", guest.artifact("wasm")),
            Err(error) => {
                eprintln!("{}: {error:#}", guest.artifact("wasm"));
                failed.push(guest.name());
            }
        }
    }
    ensure!(failed.is_empty(), "not up to date: {}", failed.join(", "));
    Ok(())
}

fn build(guest: Guest, toolchain: &Toolchain) -> Result<String> {
    // Taken first, so that an edit during the build leaves the component stale.
    let sources = sources::digest(guest)?;
    let module = toolchain.build(&guest.package())?;
    let component = wit_component::ComponentEncoder::default()
        .validate(true)
        .module(&module)?
        .encode()
        .context("cannot turn the module into a component")?;
    let changed = write_if_changed(guest.artifact("wasm").as_ref(), &component)?;
    write_if_changed(
        guest.artifact("digest").as_ref(),
        stamp(&sources, &component).as_bytes(),
    )?;
    Ok(format!(
        "{} bytes, {}",
        component.len(),
        if changed { "written" } else { "unchanged" }
    ))
}

fn check(guest: Guest) -> Result<String> {
    const MEND: &str = "run `cargo xtask guests` and commit the result";
    let component = fs::read(guest.artifact("wasm")).context(MEND)?;
    let recorded = fs::read_to_string(guest.artifact("digest")).context(MEND)?;
    let current = stamp(&sources::digest(guest)?, &component);
    ensure!(
        recorded.lines().next() == current.lines().next(),
        "its sources have changed: {MEND}"
    );
    ensure!(
        recorded.lines().eq(current.lines()),
        "it is not the file that was built: {MEND}"
    );
    Ok("up to date".to_owned())
}

fn stamp(sources: &[u8], component: &[u8]) -> String {
    format!(
        "sources {}\ncomponent {}\n",
        hex::encode(sources),
        hex::encode(Sha256::digest(component))
    )
}

/// Leaves an equal file alone, since a new modification time would rebuild the host.
fn write_if_changed(path: &Path, bytes: &[u8]) -> Result<bool> {
    if fs::read(path).is_ok_and(|old| old == bytes) {
        return Ok(false);
    }
    fs::create_dir_all(path.parent().context("the path has no folder")?)?;
    fs::write(path, bytes).with_context(|| format!("cannot write {}", path.display()))?;
    Ok(true)
}

/// Runs a command and returns its standard output.
fn output(command: &mut Command) -> Result<String> {
    let output = command
        .stderr(Stdio::inherit())
        .output()
        .with_context(|| format!("cannot run {:?}", command.get_program()))?;
    ensure!(output.status.success(), "{command:?} failed");
    Ok(String::from_utf8(output.stdout)?.trim_end().to_owned())
}

/// The program that `variable` names, as Cargo sets it for `cargo run`, or else `name`.
fn program(variable: &str, name: &str) -> Command {
    Command::new(std::env::var_os(variable).unwrap_or_else(|| name.into()))
}
