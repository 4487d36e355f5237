//! Measures Pincer beside ripgrep and other agents. `docs/performance.md` has the method.

mod chart;
mod live;
mod measure;
mod node;
mod peers;
mod programs;
mod receiver;
mod report;
mod workload;

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
use pincer_testbed::tools::Tool;

use crate::binary::Binary;
use measure::Cost;
use peers::Keep;
use programs::{Pincer, matches, ripgrep};
use receiver::Receiver;
use report::{Job, Results, Row};
use workload::{FOUR_WORDS, PATTERNS, WORST_PATTERN, Workload, many_patterns};

const FILES: usize = 50;
/// Of the part `ship`.
const PODS: usize = 110;
const NAMESPACES: usize = 11;

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Part {
    Count,
    Export,
    Ship,
    Module,
    Scale,
    Live,
    Node,
}

#[derive(clap::Args)]
pub struct Args {
    /// Run only these parts
    #[arg(long, value_delimiter = ',', value_name = "PART")]
    only: Vec<Part>,
    /// Run only these cases of the part `node`
    #[arg(long, value_delimiter = ',', conflicts_with = "only")]
    case: Vec<node::Case>,
    /// Interleaved runs of each job
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u8).range(1..))]
    runs: u8,
    #[arg(long, default_value_t = 2_000_000, value_parser = clap::value_parser!(u64).range(10_000..))]
    lines: u64,
    #[arg(long, value_name = "PATH")]
    fluent_bit: Option<PathBuf>,
    #[arg(long, value_name = "PATH")]
    vlagent: Option<PathBuf>,
    /// An OpenTelemetry collector with the filelog receiver, and the file and OTLP HTTP exporters
    #[arg(long, value_name = "PATH")]
    otel: Option<PathBuf>,
    /// Draw the agents side by side in this SVG file
    #[arg(long, value_name = "PATH")]
    chart: Option<PathBuf>,
    #[command(flatten)]
    binary: Binary,
}

impl Args {
    fn has(&self, part: Part) -> bool {
        if !self.case.is_empty() {
            return part == Part::Node;
        }
        self.only.is_empty() || self.only.contains(&part)
    }
}

/// One program on one job.
struct Trial<'a> {
    row: Row,
    /// What ripgrep counts, or all lines.
    expected: u64,
    run: Box<dyn Fn() -> Result<Cost> + 'a>,
}

#[derive(Default)]
struct Trials<'a>(Vec<Trial<'a>>);

impl<'a> Trials<'a> {
    fn add(
        &mut self,
        job: Job,
        program: &'static str,
        workload: &Workload,
        expected: u64,
        run: impl Fn() -> Result<Cost> + 'a,
    ) {
        self.0.push(Trial {
            row: Row {
                job,
                program,
                lines: workload.lines,
                costs: Vec::new(),
            },
            expected,
            run: Box::new(run),
        });
    }

    fn add_count(
        &mut self,
        pincer: &'a Pincer,
        job: Job,
        workload: &'a Workload,
        patterns: Vec<String>,
    ) -> Result<()> {
        self.add(
            job,
            report::PINCER,
            workload,
            matches(&workload.node, &patterns)?,
            move || pincer.count(workload, &patterns),
        );
        Ok(())
    }

    fn run(mut self, runs: u8) -> Result<Vec<Row>> {
        for round in 1..=runs {
            for Trial { row, expected, run } in &mut self.0 {
                let name = format!("{}, {}", row.program, row.job);
                let cost = run().context(name.clone())?;
                ensure!(
                    cost.count == *expected,
                    "{name}: it gave {} lines, where {expected} are right",
                    cost.count
                );
                eprintln!("run {round} of {runs}: {name}: {:.3} s", cost.cpu_seconds);
                row.costs.push(cost);
            }
        }
        Ok(self.0.into_iter().map(|trial| trial.row).collect())
    }
}

pub fn run(args: &Args) -> Result<()> {
    Tool::Ripgrep.install()?;
    let pincer = Pincer {
        binary: args.binary.get()?,
    };
    let mut parts = Part::value_variants().iter();
    if parts.any(|&part| part != Part::Node && args.has(part)) {
        compare(args, &pincer)?;
    }
    if args.has(Part::Node) {
        node::run(&pincer.binary, &args.case)?;
    }
    Ok(())
}

/// The parts that share one workload.
fn compare(args: &Args, pincer: &Pincer) -> Result<()> {
    let absolute = |path: &Option<PathBuf>| path.as_deref().map(Path::canonicalize).transpose();
    let (fluent_bit, vlagent, otel) = (
        absolute(&args.fluent_bit)?,
        absolute(&args.vlagent)?,
        absolute(&args.otel)?,
    );
    let main = &Workload::write(FILES, args.lines);
    let (tenth, spread) = (
        &Workload::write(FILES, args.lines / 10),
        &Workload::write(
            FILES * 10,
            if args.has(Part::Scale) { args.lines } else { 0 },
        ),
    );
    let full = &Workload::across(
        NAMESPACES,
        PODS,
        if args.has(Part::Ship) { args.lines } else { 0 },
    );
    let receiver = &Receiver::start()?;
    let filter = args
        .has(Part::Module)
        .then(|| pincer.build_filter())
        .transpose()?;
    let with_cluster = |part, workload| match vlagent.as_ref().filter(|_| args.has(part)) {
        Some(binary) => peers::announce_pods(workload).map(|cluster| Some((binary, cluster))),
        None => Ok(None),
    };
    let (exporting, shipping) = (
        with_cluster(Part::Export, main)?,
        with_cluster(Part::Ship, full)?,
    );
    // Fills the cache of compiled code, as any start but a node's first finds it.
    pincer.count(tenth, &many_patterns(1))?;
    pincer.export_to_folder(tenth, None)?;

    let mut trials = Trials::default();
    let four_words = matches(&main.node, &many_patterns(1))?;
    trials.add_count(pincer, Job::Count(FOUR_WORDS), main, many_patterns(1))?;
    trials.add(
        Job::Count(FOUR_WORDS),
        report::RIPGREP,
        main,
        four_words,
        || ripgrep(&main.node, FOUR_WORDS),
    );
    if args.has(Part::Count) {
        if let Some(binary) = &fluent_bit {
            trials.add(
                Job::Count(FOUR_WORDS),
                report::FLUENT_BIT,
                main,
                four_words,
                move || peers::fluent_bit(binary, main, Keep::Matching(FOUR_WORDS), four_words),
            );
        }
        if let Some(binary) = &otel {
            trials.add(
                Job::Count(FOUR_WORDS),
                report::OTEL,
                main,
                four_words,
                move || peers::otel(binary, main, Some(FOUR_WORDS), four_words),
            );
        }
        for pattern in PATTERNS {
            trials.add_count(pincer, Job::Count(pattern), main, vec![pattern.into()])?;
        }
        trials.add_count(pincer, Job::Rules(50), main, many_patterns(50))?;
    }
    if args.has(Part::Export) {
        trials.add(Job::Folder, report::PINCER, main, main.lines, || {
            pincer.export_to_folder(main, None)
        });
        if let Some(binary) = &fluent_bit {
            trials.add(
                Job::Folder,
                report::FLUENT_BIT,
                main,
                main.lines,
                move || peers::fluent_bit(binary, main, Keep::All, main.lines),
            );
        }
        if let Some(binary) = &otel {
            trials.add(Job::Folder, report::OTEL, main, main.lines, move || {
                peers::otel(binary, main, None, main.lines)
            });
        }
        trials.add(Job::Http, report::PINCER, main, main.lines, || {
            pincer.export_to_http(main, receiver)
        });
        if let Some((binary, cluster)) = &exporting {
            trials.add(Job::Http, report::VLAGENT, main, main.lines, move || {
                peers::vlagent(binary, main, cluster, receiver, false)
            });
        }
    }
    if args.has(Part::Ship) {
        trials.add(Job::Ship, report::PINCER, full, full.lines, || {
            pincer.ship(full, receiver, "zstd")
        });
        if let Some((binary, cluster)) = &shipping {
            trials.add(Job::Ship, report::VLAGENT, full, full.lines, move || {
                peers::vlagent(binary, full, cluster, receiver, true)
            });
        }
        if let Some(binary) = &otel {
            trials.add(Job::Ship, report::OTEL, full, full.lines, move || {
                peers::otel_by_otlp(binary, full, receiver)
            });
        }
        trials.add(
            Job::ShipUncompressed,
            report::PINCER,
            full,
            full.lines,
            || pincer.ship(full, receiver, "none"),
        );
    }
    if let Some(filter) = &filter {
        pincer.export_to_folder(tenth, Some(filter))?;
        let errors = ripgrep(&main.node, "error")?.count;
        trials.add(Job::Module, report::PINCER, main, errors, || {
            pincer.export_to_folder(main, Some(filter))
        });
        if let Some(binary) = &fluent_bit {
            trials.add(Job::Module, report::FLUENT_BIT, main, errors, move || {
                peers::fluent_bit(binary, main, Keep::ByWasm, errors)
            });
        }
    }
    if args.has(Part::Scale) {
        trials.add_count(pincer, Job::TenthOfLines, tenth, many_patterns(1))?;
        trials.add_count(pincer, Job::TenTimesFiles, spread, many_patterns(1))?;
        trials.add_count(pincer, Job::Rules(5), main, many_patterns(5))?;
    }

    let mut results = Results {
        lines: main.lines,
        bytes: main.bytes,
        rows: trials.run(args.runs)?,
        ..Results::default()
    };
    drop((exporting, shipping));
    if args.has(Part::Scale) {
        // ripgrep would let this pattern match into the prefix, so there is no count to check it by.
        results.worst_pattern =
            Some(tenth.lines as f64 / pincer.count(tenth, &[WORST_PATTERN.into()])?.cpu_seconds);
    }
    if args.has(Part::Live) {
        results.live = Some(live::measure(&pincer.binary, main, four_words, args.runs)?);
    }
    print!("{results}");
    if let Some(path) = &args.chart {
        fs::write(path, chart::draw(&results.rows))?;
    }
    Ok(())
}
