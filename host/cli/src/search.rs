//! `pincer search`: reads back what a rule exported.

use std::io::{self, BufWriter, IsTerminal, StdoutLock, Write};
use std::num::NonZeroU64;
use std::ops::ControlFlow;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::{Context, bail};
use chrono::{DateTime, TimeDelta, Utc};
use indicatif::{HumanBytes, ProgressBar};
use pincer_agent::Declaration;
use pincer_export::{AddressPolicy, Archives};
use pincer_sandbox::ChainSpec;
use pincer_search::{Hit, Observer, Query, Report, Search};
use pincer_spec::{Destination, ModuleRef, Rule, Store};

use crate::limits::RuleLimits;
use crate::output::{Output, count};
use crate::test::sinks::names;
use crate::units::duration;

const REFRESH: Duration = Duration::from_millis(100);

#[derive(clap::Args)]
pub struct Args {
    /// A manifest file or folder
    #[arg(value_name = "SINK")]
    sink: PathBuf,
    /// RULE, SINK/RULE or NAMESPACE/SINK/RULE, if more than one exports to S3 or a folder
    #[arg(long, env = "PINCER_RULE", value_name = "NAME")]
    rule: Option<String>,
    /// From this time on: one like 2025-01-06T14:00:00+09:00, or an age like 90m
    #[arg(long, env = "PINCER_SINCE", value_name = "TIME", value_parser = time)]
    since: Option<i64>,
    /// Only before this time
    #[arg(long, env = "PINCER_UNTIL", value_name = "TIME", value_parser = time)]
    until: Option<i64>,
    /// Skip dated folders from longer than this before --since
    #[arg(long, env = "PINCER_LOOKBACK", value_name = "TIME", value_parser = duration, requires = "since")]
    lookback: Option<Duration>,
    /// Only this namespace, or with a final * those whose names start so
    #[arg(long, env = "PINCER_NAMESPACE", value_name = "NAME")]
    namespace: Option<String>,
    /// Only this pod, or with a final * those whose names start so
    #[arg(long, env = "PINCER_POD", value_name = "NAME")]
    pod: Option<String>,
    /// Only this cluster, where paths or entries name one
    #[arg(long, env = "PINCER_CLUSTER", value_name = "NAME")]
    cluster: Option<String>,
    /// Only lines that match this pattern
    #[arg(
        long,
        env = "PINCER_INCLUDE",
        value_name = "PATTERN",
        allow_hyphen_values = true
    )]
    include: Option<String>,
    /// No lines that match this pattern
    #[arg(
        long,
        env = "PINCER_EXCLUDE",
        value_name = "PATTERN",
        allow_hyphen_values = true
    )]
    exclude: Option<String>,
    /// A filter or transform module to run after the patterns
    #[arg(long, env = "PINCER_MODULE", value_name = "FILE")]
    module: Option<PathBuf>,
    /// The module's configuration [default: {}]
    #[arg(long, env = "PINCER_CONFIG", value_name = "JSON", value_parser = crate::units::json, requires = "module")]
    config: Option<String>,
    /// Stop after so many lines
    #[arg(long, env = "PINCER_LIMIT", value_name = "N")]
    limit: Option<NonZeroU64>,
    /// The form of each line
    #[arg(
        long,
        env = "PINCER_OUTPUT",
        value_name = "FORMAT",
        default_value = "text"
    )]
    output: Output,
    #[command(flatten)]
    limits: RuleLimits,
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    let declared = Declaration::read(std::slice::from_ref(&args.sink), &args.limits.policy())
        .with_destinations();
    let rule = choose_rule(&declared, args.rule.as_deref())?;
    let sandbox = args.limits.plain_sandbox()?;
    let mut modules = Vec::new();
    if let Some(path) = &args.module {
        let bytes = (declared.modules.read(
            "",
            &ModuleRef::File(path.clone()),
            sandbox.limits().module_bytes,
        ))
        .map_err(|refusal| anyhow::anyhow!(refusal.cause))?;
        let module = sandbox
            .load(&bytes)
            .with_context(|| format!("cannot load {}", path.display()))?;
        modules.push((module, args.config.unwrap_or_else(|| "{}".into())));
    }
    let query = Query {
        since: args.since,
        until: args.until,
        lookback: args.lookback,
        namespace: args.namespace,
        pod: args.pod,
        cluster: args.cluster,
        filter: ChainSpec {
            include: args.include,
            exclude: args.exclude,
            modules,
        },
    };

    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(1)
        .enable_all()
        .build()?;
    let archives = Archives::new(AddressPolicy::default(), runtime.handle().clone());
    let mut search = Search::new(&sandbox, &archives, &rule, query)?;
    if !search.is_exclusive() {
        eprintln!(
            "note: the rule's paths lack its namespace, sink or name, so another rule's objects there are searched too"
        );
    }
    let mut printer = Printer::new(args.output, args.limit);
    printer.names_namespace = rule.selector.is_cluster_wide();
    let outcome = search.stream(&mut printer);
    printer.finish()?;
    Ok(summarise(&outcome?))
}

fn choose_rule(declared: &Declaration, wanted: Option<&str>) -> anyhow::Result<Rule> {
    let stores_objects = |rule: &&Rule| {
        let destination = rule.export.as_ref().map(|export| &export.destination);
        matches!(
            destination,
            Some(Destination::Bucket {
                store: Store::S3(_) | Store::Local { .. },
                ..
            })
        )
    };
    let searchable: Vec<_> = declared
        .rules
        .iter()
        .map(|loaded| &loaded.rule)
        .filter(stores_objects)
        .collect();
    let is_wanted =
        |rule: &&Rule| wanted.is_none_or(|name| names(rule).iter().any(|own| own == name));
    let errors: Vec<_> = declared
        .problems
        .iter()
        .filter(|problem| problem.is_error())
        .collect();
    let chosen: Vec<_> = searchable.iter().copied().filter(is_wanted).collect();
    // Without a name, the rule that was meant may be the one with the error.
    if let ([rule], true) = (&*chosen, wanted.is_some() || errors.is_empty()) {
        let mut rule = (*rule).clone();
        // There is no cluster to read a Secret from, so the caller's own AWS credentials serve.
        if let Some(Destination::Bucket {
            store: Store::S3(store),
            ..
        }) = rule.export.as_mut().map(|export| &mut export.destination)
        {
            store.secret_ref = None;
        }
        return Ok(rule);
    }
    errors.iter().for_each(|problem| eprintln!("{problem}"));
    if searchable.is_empty() {
        bail!(
            "no valid rule there exports to `s3Bucket` or `localDirectory`, which are what can be searched"
        );
    }
    let choices: Vec<_> = searchable
        .into_iter()
        .map(|rule| names(rule)[2].escape_debug().to_string())
        .collect();
    bail!(
        "choose a rule with --rule. These can be searched: {}",
        choices.join(", ")
    )
}

/// Says what the lines alone do not. It is a failure if some may be missing.
fn summarise(report: &Report) -> ExitCode {
    let counted = |number: u64, noun| count(number as usize, noun);
    report
        .problems
        .iter()
        .for_each(|problem| eprintln!("error: {problem}"));
    if report.lines_cut > 0 {
        eprintln!(
            "warning: only the first 8 MiB of {} were searched",
            counted(report.lines_cut, "line")
        );
    }
    if report.lines_found == 0 || io::stderr().is_terminal() {
        eprintln!(
            "{} in {}",
            counted(report.lines_found, "line"),
            counted(report.objects_read, "object")
        );
    }
    if report.objects_unreadable > 0 {
        eprintln!(
            "error: lines of {} are missing",
            counted(report.objects_unreadable, "object")
        );
        return ExitCode::FAILURE;
    }
    ExitCode::SUCCESS
}

struct Printer {
    out: BufWriter<StdoutLock<'static>>,
    output: Output,
    is_terminal: bool,
    /// Pods of two namespaces may have one name.
    names_namespace: bool,
    lines_left: u64,
    /// It draws only on a terminal, and never beside lines on that terminal.
    bar: Option<ProgressBar>,
    refreshed: Instant,
    failure: Option<io::Error>,
}

impl Printer {
    fn new(output: Output, limit: Option<NonZeroU64>) -> Self {
        Self {
            out: BufWriter::with_capacity(64 << 10, io::stdout().lock()),
            output,
            is_terminal: io::stdout().is_terminal(),
            names_namespace: false,
            lines_left: limit.map_or(u64::MAX, u64::from),
            bar: None,
            refreshed: Instant::now(),
            failure: None,
        }
    }

    fn print(&mut self, hit: &Hit) -> io::Result<()> {
        if self.output == Output::Json {
            serde_json::to_writer(&mut self.out, hit)?;
            return writeln!(self.out);
        }
        let (time, pod) = (hit.rfc3339(), hit.pod.as_deref().unwrap_or("-"));
        write!(self.out, "{} ", time.as_deref().unwrap_or("-"))?;
        if let Some(namespace) = hit.namespace.as_ref().filter(|_| self.names_namespace) {
            write!(self.out, "{}/", namespace.escape_debug())?;
        }
        write!(self.out, "{}", pod.escape_debug())?;
        if let Some(container) = &hit.container {
            write!(self.out, "/{}", container.escape_debug())?;
        }
        self.out.write_all(b" ")?;
        if self.is_terminal {
            self.out
                .write_all(crate::output::harmless(&hit.message).as_bytes())?;
        } else {
            self.out.write_all(&hit.message)?;
        }
        writeln!(self.out)
    }

    fn clear_bar(&mut self) {
        if let Some(bar) = self.bar.take() {
            bar.finish_and_clear();
        }
    }

    fn finish(mut self) -> io::Result<()> {
        self.clear_bar();
        self.failure.take().map_or_else(|| self.out.flush(), Err)
    }
}

impl Observer for Printer {
    fn line(&mut self, hit: Hit) -> ControlFlow<()> {
        if self.is_terminal {
            self.clear_bar();
        }
        self.failure = self.print(&hit).err();
        self.lines_left -= 1;
        if self.failure.is_some() || self.lines_left == 0 {
            return ControlFlow::Break(());
        }
        ControlFlow::Continue(())
    }

    fn progress(&mut self, report: &Report) {
        if self.refreshed.elapsed() < REFRESH {
            return;
        }
        self.refreshed = Instant::now();
        // A failure stays in the buffer, and meets the next line.
        let _ = self.out.flush();
        let bar = self.bar.get_or_insert_with(ProgressBar::new_spinner);
        bar.set_message(if report.bytes_read == 0 {
            format!(
                "listing: {} objects to read among {} keys",
                report.objects_found, report.listed
            )
        } else {
            let (read, found) = (report.objects_read, report.objects_found);
            format!(
                "{read} of {found} objects, {}, {} lines found",
                HumanBytes(report.bytes_read),
                report.lines_found
            )
        });
        bar.tick();
    }
}

/// Nanoseconds since the Unix epoch.
fn time(text: &str) -> Result<i64, String> {
    let ago = || Utc::now().checked_sub_signed(TimeDelta::from_std(duration(text).ok()?).ok()?);
    (DateTime::parse_from_rfc3339(text)
        .ok()
        .map(|time| time.to_utc())
        .or_else(ago))
    .and_then(|time| time.timestamp_nanos_opt())
    .ok_or_else(|| {
        "give a time with its zone, such as 2025-01-06T14:00:00Z, or an age, such as 90m or 48h"
            .into()
    })
}
