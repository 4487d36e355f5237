//! The `pincer` command: arguments and output only.

mod allocator;
mod check;
mod compile;
mod crd;
mod demo;
mod limits;
mod logging;
mod module;
mod operator;
mod output;
mod push;
mod run;
mod search;
mod status;
mod tenancy;
mod test;
mod units;

use std::backtrace::{Backtrace, BacktraceStatus};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

/// As Rust gives for a panic on the main thread.
const PANIC_CODE: i32 = 101;

/// A WebAssembly-extensible log sink runtime for Kubernetes
#[derive(Parser)]
#[command(name = "pincer", version, long_version = long_version(), max_term_width = 110)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    logging: logging::Args,
}

#[derive(Subcommand)]
enum Command {
    /// Run the example sinks on a simulated node
    Demo(demo::Args),
    /// Run the agent: follow a node's logs, count matches and export them
    Run(Box<run::Args>),
    /// Validate sink manifests
    Check(Box<check::Args>),
    /// Try sinks on log files under production limits, and send nothing
    Test(Box<test::Args>),
    /// Make one self-contained component of each rule
    Compile(Box<compile::Args>),
    /// Write, build, inspect, measure and upload modules
    Module(Box<module::Args>),
    /// Read back what a rule exported
    Search(Box<search::Args>),
    /// Show a running agent's rules
    Status(Box<status::Args>),
    /// Run the operator: validate sinks, and serve their API
    Operator(Box<operator::Args>),
    /// Print the custom resource definitions
    Crd,
    /// Print a shell's completion script
    Completions { shell: clap_complete::Shell },
    /// Write the manual pages into a folder
    #[command(name = "internal-man", hide = true)]
    Man { folder: PathBuf },
    /// The child process in which tenants' modules are compiled
    #[command(name = limits::COMPILER_COMMAND, hide = true)]
    Compiler,
}

fn main() -> ExitCode {
    allocator::limit_arenas();
    let Cli { command, logging } = Cli::parse();
    let is_server = matches!(command, Command::Run(_) | Command::Operator(_));
    logging.install(is_server);
    if is_server {
        exit_on_panic();
    }
    let outcome = match command {
        Command::Demo(args) => demo::run(&args),
        Command::Run(args) => run::run(*args),
        Command::Check(args) => check::run(&args),
        Command::Test(args) => test::run(*args),
        Command::Compile(args) => compile::run(*args),
        Command::Module(args) => module::run(*args),
        Command::Search(args) => search::run(*args),
        Command::Status(args) => status::run(*args),
        Command::Operator(args) => operator::run(*args),
        Command::Crd => crd::run(),
        Command::Completions { shell } => print_completions(shell),
        Command::Man { folder } => write_manual(&folder),
        Command::Compiler => Ok(pincer_sandbox::compiler_main()),
    };
    outcome.unwrap_or_else(|error| {
        if !output::is_closed_pipe(&error) {
            eprintln!("error: {error:#}");
        }
        ExitCode::FAILURE
    })
}

/// A server without one of its threads or tasks would look healthy, while a restart loses nothing.
fn exit_on_panic() {
    let print = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        let backtrace = Backtrace::capture();
        if tracing::enabled!(tracing::Level::ERROR) {
            tracing::error!(
                thread = std::thread::current().name(),
                place = panic.location().map(tracing::field::display),
                cause = panic.payload_as_str(),
                backtrace = (backtrace.status() == BacktraceStatus::Captured)
                    .then(|| tracing::field::display(&backtrace)),
                "stopping after a panic; this is a bug in Pincer, so please report it"
            );
        } else {
            print(panic);
        }
        std::process::exit(PANIC_CODE);
    }));
}

fn long_version() -> String {
    format!(
        "{}\ncommit {}\nwasmtime {}\ninterface pincer:sink@{}",
        env!("CARGO_PKG_VERSION"),
        env!("BUILD_COMMIT"),
        wasmtime_environ::VERSION,
        pincer_sandbox::INTERFACE_VERSION
    )
}

fn write_manual(folder: &Path) -> anyhow::Result<ExitCode> {
    clap_mangen::generate_to(Cli::command(), folder)?;
    Ok(ExitCode::SUCCESS)
}

fn print_completions(shell: clap_complete::Shell) -> anyhow::Result<ExitCode> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "pincer", &mut script);
    std::io::Write::write_all(&mut std::io::stdout(), &script)?;
    Ok(ExitCode::SUCCESS)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn assert_variables(command: &clap::Command) {
        for flag in command
            .get_arguments()
            .filter(|flag| !["help", "version"].contains(&flag.get_id().as_str()))
        {
            if let Some(long) = flag.get_long() {
                let expected = format!("PINCER_{}", long.to_uppercase().replace('-', "_"));
                assert_eq!(
                    flag.get_env().and_then(|name| name.to_str()),
                    Some(&*expected),
                    "{} --{long}",
                    command.get_name()
                );
            }
        }
        command.get_subcommands().for_each(assert_variables);
    }

    /// Started again with a place as its last argument, this test panics there.
    #[test]
    fn a_panic_on_a_thread_or_in_a_task_is_logged_and_ends_the_process() {
        const NAME: &str = "tests::a_panic_on_a_thread_or_in_a_task_is_logged_and_ends_the_process";
        const PLACES: [&str; 2] = ["on-a-thread", "in-a-task"];
        if let Some(place) = std::env::args().find(|argument| PLACES.contains(&&**argument)) {
            Cli::parse_from(["pincer", "crd"]).logging.install(true);
            exit_on_panic();
            match &*place {
                "on-a-thread" => _ = std::thread::spawn(|| panic!("a bug")).join(),
                _ => _ = run::serve(async { Ok(tokio::spawn(async { panic!("a bug") }).await) }),
            }
            // Libtest's own code for a failure is the same as a panic's.
            std::process::exit(0);
        }
        for place in PLACES {
            let mut command = std::process::Command::new(std::env::current_exe().unwrap());
            let output = command.args(["--exact", NAME, place]).output().unwrap();
            let log = String::from_utf8_lossy(&output.stderr);
            assert_eq!(output.status.code(), Some(PANIC_CODE), "{place}: {log}");
            assert!(
                log.contains("stopping after a panic") && log.contains("a bug\""),
                "{log}"
            );
        }
    }

    #[test]
    fn every_flag_has_a_variable_of_the_same_name() {
        Cli::command().debug_assert();
        assert_variables(&Cli::command());
    }
}
