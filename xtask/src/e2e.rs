//! Runs the tests that need a real server or tool. Each test starts and stops its own servers.

use std::env;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use pincer_testbed::tools::Tool;

#[derive(clap::Args)]
pub struct Args {
    /// Run only the tests whose names hold this text
    filter: Option<String>,
    /// Install the tools and print where they are, without running tests
    #[arg(long, conflicts_with = "filter")]
    install_only: bool,
}

pub fn run(args: &Args) -> Result<()> {
    let (mut missing, mut variables) = (Vec::new(), Vec::new());
    for tool in Tool::ALL {
        match tool.install() {
            Ok(program) if args.install_only => println!("{}", program.display()),
            // The tests of `pincer-tail` do not depend on the testbed.
            Ok(program) if matches!(tool, Tool::JournalRemote) => {
                variables.push(("PINCER_JOURNAL_REMOTE", program))
            }
            Ok(_) => {}
            Err(error) => {
                eprintln!("error: {error:#}");
                missing.push(tool.name());
            }
        }
    }
    // The chosen tests may not need what is missing, and one that does fails by itself.
    ensure!(
        missing.is_empty() || args.filter.is_some(),
        "could not install {}",
        missing.join(", ")
    );
    if args.install_only {
        return Ok(());
    }

    let status = Command::new(env::var_os("CARGO").unwrap_or_else(|| "cargo".into()))
        // `--tests` leaves out examples in documentation, where `ignore` means "does not compile".
        .args([
            "test",
            "--workspace",
            "--tests",
            "--no-fail-fast",
            "--",
            "--ignored",
        ])
        .args(&args.filter)
        .env("AWS_EC2_METADATA_DISABLED", "true")
        .envs(variables)
        .status()
        .context("cannot run cargo")?;
    ensure!(status.success(), "the tests failed");
    Ok(())
}
