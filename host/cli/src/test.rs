//! `pincer test`: a dry run of sinks on log files, or on a node's live logs.

mod expect;
pub mod origin;
mod report;
pub mod sinks;

use std::fs::File;
use std::io::{self, IsTerminal, Read};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver};
use std::time::Duration;

use anyhow::{Context, ensure};
use pincer_agent::trial::{Live, Trial};
use pincer_agent::{Feed, FileFeed, Settings};
use pincer_sandbox::Sandbox;
use pincer_spec::{Pods, Policy};
use pincer_tail::{Batch, Multiline, Piped, Tail};

use crate::limits::RuleLimits;
use crate::output::{ReportForm, count};
use crate::run::{KubeletFolders, stop_signal};
use crate::units::size;
use expect::Expectation;
use report::{Part, Report};

const POLL: Duration = Duration::from_millis(200);

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    sinks: sinks::Sinks,
    /// CRI, Docker or plain logs, with or without gzip; `-` or none for standard input
    #[arg(value_name = "LOG")]
    logs: Vec<PathBuf>,
    /// Exit 1 unless the output is this file: the kept lines, with or without the summary
    #[arg(long, env = "PINCER_EXPECT", value_name = "FILE")]
    expect: Option<PathBuf>,
    /// Print one part alone [default: both, and the summary with --expect]
    #[arg(long, env = "PINCER_ONLY", value_name = "PART")]
    only: Option<Part>,
    #[command(flatten)]
    form: ReportForm,
    #[command(flatten)]
    pretence: origin::Pretence,
    #[command(flatten)]
    node: Node,
    #[command(flatten)]
    limits: RuleLimits,
    /// One line or multi-line record; a longer one is cut
    #[arg(long, env = "PINCER_MAX_LINE", value_name = "SIZE", default_value = "1MiB", value_parser = size)]
    max_line: usize,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Live logs")]
struct Node {
    /// Show matches in this node's pods' logs from now on, until interrupted
    #[arg(
        short,
        long,
        env = "PINCER_FOLLOW",
        conflicts_with_all = ["logs", "expect", "namespace", "pod", "container", "label", "multiline"]
    )]
    follow: bool,
    #[command(flatten)]
    folders: KubeletFolders,
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    let expectation = args.expect.as_deref().map(Expectation::open).transpose()?;
    let pods = args.pretence.read_pods()?;
    let limits = args.limits.sandbox_limits_for_lines(args.max_line);
    let sandbox = args.limits.sandbox(limits, None)?;
    let (mut rules, _) = args.sinks.build(&sandbox, &args.limits.policy())?;
    // The agent's container has no zone unless TZ gives one, whatever this machine's may be.
    if std::env::var_os("TZ").is_none() {
        for (rule, _) in &mut rules {
            rule.sink.zone = rule.sink.zone.or_else(|| "UTC".parse().ok());
        }
    }

    let mut trial = Trial::new(rules, args.node.follow);
    let only = args.only.or(args.expect.as_ref().map(|_| Part::Summary));
    let mut report = Report::new(
        &trial,
        args.form.output,
        only,
        args.node.follow,
        expectation,
    );
    let tail = pincer_tail::Settings {
        max_line_bytes: args.max_line,
        ..pincer_tail::Settings::default()
    };
    if args.node.follow {
        follow(&args, sandbox, tail, pods, &mut trial, &mut report)?;
    } else {
        let tail = Tail::new(tail);
        let standard_input = args.logs.is_empty().then_some(Path::new("-"));
        for path in args.logs.iter().map(PathBuf::as_path).chain(standard_input) {
            let (origin, multiline) = args.pretence.origin(path, &pods);
            let mut log = open_log(&tail, path, multiline)?;
            let (mut readers, mut batch) = (trial.open(&origin), Batch::default());
            readers.choose_presets(&mut log);
            while log.read(&mut batch).with_context(|| unreadable(path))? {
                trial.offer(&mut readers, (&batch, log.preset()), &mut |found| {
                    report.line(&found)
                })?;
                report.flush()?;
            }
            trial.close(readers);
        }
    }
    report.finish(&trial)
}

/// `-` is standard input.
pub fn open_log(
    tail: &Tail,
    path: &Path,
    multiline: Option<Multiline>,
) -> anyhow::Result<Piped<'static>> {
    let input: Box<dyn Read> = if path == Path::new("-") {
        if io::stdin().is_terminal() {
            eprintln!("Type or paste lines, and end with Ctrl-D.");
        }
        Box::new(io::stdin())
    } else {
        ensure!(
            !path.is_dir(),
            "{} is a folder; name the log files in it",
            path.display()
        );
        Box::new(File::open(path).with_context(|| unreadable(path))?)
    };
    let log = Piped::open(tail, input, multiline).with_context(|| unreadable(path))?;
    if let Some(flaw) = log.flaw() {
        tracing::warn!("{}: {flaw}", path.display());
    }
    Ok(log)
}

pub fn unreadable(path: &Path) -> String {
    format!("cannot read {}", path.display())
}

fn follow(
    args: &Args,
    sandbox: Sandbox,
    tail: pincer_tail::Settings,
    pods: Pods,
    trial: &mut Trial,
    report: &mut Report,
) -> anyhow::Result<()> {
    let mut feed = FileFeed::new(Vec::new(), args.pretence.pods.clone(), Policy::default())
        .map_err(|problem| anyhow::anyhow!("{problem}"))?;
    let settings = Settings {
        pod_logs: std::path::absolute(&args.node.folders.pod_logs)?,
        kubelet_pods: std::path::absolute(&args.node.folders.kubelet_pods)?,
        cluster: args.pretence.cluster.clone(),
        tail,
        ..Settings::default()
    };
    let mut live = Live::new(trial, sandbox, settings, Arc::new(pods))?;
    let (stop, mut is_announced) = (stop_requests()?, false);
    while trial.tallies().any(|(_, tally)| tally.stopped.is_none()) && stop.try_recv().is_err() {
        if let Some(pods) = feed.pods() {
            live.set_pods(trial, pods);
        }
        live.follow(trial, POLL, &mut |found| report.line(&found))?;
        report.flush()?;
        if live.is_ready() && !std::mem::replace(&mut is_announced, true) {
            report::explain_idle_rules(trial);
            let logs = count(live.log_count(), "log");
            eprintln!("Following {logs}, and any that appear. Ctrl-C ends it.");
        }
    }
    Ok(live.finish(trial, &mut |found| report.line(&found))?)
}

/// Gives a message at SIGINT or SIGTERM.
fn stop_requests() -> anyhow::Result<Receiver<()>> {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_io()
        .build()?;
    let signalled = runtime.block_on(async { stop_signal() })?;
    let (sender, receiver) = mpsc::channel();
    std::thread::Builder::new().spawn(move || {
        runtime.block_on(signalled);
        sender.send(())
    })?;
    Ok(receiver)
}
