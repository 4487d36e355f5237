//! The results as Markdown tables, with each target beside its figure.

use std::fmt;

use super::live::Live;
use super::measure::{Cost, median};
use super::workload::{FOUR_WORDS, PATTERNS, WORST_PATTERN};

pub const PINCER: &str = "Pincer";
pub const RIPGREP: &str = "ripgrep";
pub const FLUENT_BIT: &str = "Fluent Bit";
pub const VLAGENT: &str = "vlagent";
pub const OTEL: &str = "OpenTelemetry collector";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Job {
    Count(&'static str),
    Rules(usize),
    Folder,
    Http,
    Ship,
    ShipUncompressed,
    Module,
    TenthOfLines,
    TenTimesFiles,
}

impl fmt::Display for Job {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Count(FOUR_WORDS) => f.write_str("Count four words"),
            Self::Count(pattern) => write!(f, "Count `{}`", pattern.replace('|', r"\|")),
            Self::Rules(rules) => write!(f, "Count with {rules} rules"),
            Self::Folder => f.write_str("Export every line to a folder"),
            Self::Http => f.write_str("Export every line, compressed, over HTTP"),
            Self::Ship => f.write_str("Ship 110 pods' lines with metadata, compressed"),
            Self::ShipUncompressed => {
                f.write_str("Ship 110 pods' lines with metadata, uncompressed")
            }
            Self::Module => f.write_str("Export errors by a custom Wasm filter"),
            Self::TenthOfLines => f.write_str("Count four words, a tenth of the lines"),
            Self::TenTimesFiles => f.write_str("Count four words, ten times the files"),
        }
    }
}

pub struct Row {
    pub job: Job,
    pub program: &'static str,
    pub lines: u64,
    pub costs: Vec<Cost>,
}

impl Row {
    fn cpu(&self) -> f64 {
        median(self.costs.iter().map(|cost| cost.cpu_seconds))
    }

    fn memory(&self) -> f64 {
        median(self.costs.iter().map(|cost| cost.peak_mib))
    }

    pub fn lines_per_cpu_second(&self) -> f64 {
        self.lines as f64 / self.cpu()
    }
}

#[derive(Default)]
pub struct Results {
    pub lines: u64,
    pub bytes: u64,
    pub rows: Vec<Row>,
    /// Lines per CPU second.
    pub worst_pattern: Option<f64>,
    pub live: Option<Live>,
}

#[derive(Clone, Copy)]
pub enum Bound {
    AtMost(f64),
    AtLeast(f64),
    /// The figure is only there to be read.
    Free,
}

/// Figures beside their targets. An infinite one stands for a time-out.
#[derive(Default)]
pub struct Figures(Vec<(String, f64, Bound)>);

impl Figures {
    pub fn add(&mut self, name: impl Into<String>, figure: f64, bound: Bound) {
        self.0.push((name.into(), figure, bound));
    }
}

impl fmt::Display for Figures {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "| Measure | Figure | Target | |\n|---|---|---|---|")?;
        let outcome = |is_met| if is_met { "met" } else { "**missed**" };
        for &(ref name, figure, bound) in &self.0 {
            let (target, outcome) = match bound {
                Bound::AtMost(most) => (format!("at most {most}"), outcome(figure <= most)),
                Bound::AtLeast(least) => (format!("at least {least}"), outcome(figure >= least)),
                Bound::Free => (String::new(), ""),
            };
            let figure = if figure.is_infinite() {
                "timed out".to_owned()
            } else if figure.fract() == 0.0 {
                figure.to_string()
            } else {
                round(figure)
            };
            writeln!(f, "| {name} | {figure} | {target} | {outcome} |")?;
        }
        Ok(())
    }
}

impl Results {
    /// Leaves out those that were not measured.
    fn targets(&self) -> Figures {
        use Bound::{AtLeast, AtMost};
        let row = |job, program| {
            self.rows
                .iter()
                .find(|row| row.job == job && row.program == program)
        };
        let ratio = |of: fn(&Row) -> f64, a: Option<&Row>, b: Option<&Row>| {
            a.zip(b).map(|(a, b)| of(a) / of(b))
        };
        let lead = |job, peer| ratio(Row::cpu, row(job, peer), row(job, PINCER));
        let four_words = Job::Count(FOUR_WORDS);
        let ours = |job| row(job, PINCER);
        let live = |figure: fn(&Live) -> f64| self.live.as_ref().map(figure);
        let slowest = PATTERNS
            .into_iter()
            .filter_map(|pattern| {
                ratio(
                    Row::cpu,
                    ours(Job::Count(pattern)),
                    row(four_words, RIPGREP),
                )
            })
            .reduce(f64::max);
        let targets = [
            (
                "The slowest of five patterns: CPU over ripgrep's for four words",
                slowest,
                AtMost(3.0),
            ),
            (
                "Four words: speed over Fluent Bit's",
                lead(four_words, FLUENT_BIT),
                AtLeast(25.0),
            ),
            (
                "50 rules: CPU over one rule's",
                ratio(Row::cpu, ours(Job::Rules(50)), ours(four_words)),
                AtMost(4.0),
            ),
            (
                "Export to a folder: speed over Fluent Bit's",
                lead(Job::Folder, FLUENT_BIT),
                AtLeast(15.0),
            ),
            (
                "Export over HTTP: speed over vlagent's",
                lead(Job::Http, VLAGENT),
                AtLeast(3.0),
            ),
            (
                "Export over HTTP: memory over vlagent's",
                ratio(Row::memory, ours(Job::Http), row(Job::Http, VLAGENT)),
                AtMost(1.0),
            ),
            (
                "Shipping with metadata: CPU over vlagent's",
                ratio(Row::cpu, ours(Job::Ship), row(Job::Ship, VLAGENT)),
                AtMost(0.5),
            ),
            (
                "Shipping with metadata: CPU over the collector's",
                ratio(Row::cpu, ours(Job::Ship), row(Job::Ship, OTEL)),
                AtMost(0.1),
            ),
            (
                "Shipping with metadata: peak MiB",
                ours(Job::Ship).map(Row::memory),
                AtMost(64.0),
            ),
            (
                "Custom filter: speed over Fluent Bit's Wasm filter",
                lead(Job::Module, FLUENT_BIT),
                AtLeast(20.0),
            ),
            (
                "Ten times the lines: CPU",
                ratio(Row::cpu, ours(four_words), ours(Job::TenthOfLines)),
                AtMost(10.0),
            ),
            (
                "Ten times the lines: memory",
                ratio(Row::memory, ours(four_words), ours(Job::TenthOfLines)),
                AtMost(1.1),
            ),
            (
                "Ten times the files: CPU",
                ratio(Row::cpu, ours(Job::TenTimesFiles), ours(four_words)),
                AtMost(10.0),
            ),
            (
                "Ten times the rules: CPU",
                ratio(Row::cpu, ours(Job::Rules(50)), ours(Job::Rules(5))),
                AtMost(10.0),
            ),
            (
                "Following 110 pods, 50 rules, 10,000 lines/s: cores",
                live(|live| live.following.cores),
                AtMost(0.02),
            ),
            (
                "The same: resident MiB",
                live(|live| live.following.resident_mib),
                AtMost(50.0),
            ),
            (
                "The same: seconds until a line is counted, at worst",
                live(|live| live.following.seconds_to_count),
                AtMost(1.0),
            ),
            (
                "The same, idle: cores",
                live(|live| live.following.idle_cores),
                AtMost(0.002),
            ),
            (
                "Throughput kept beside a module that spins",
                live(|live| live.beside_spinning),
                AtLeast(0.9),
            ),
            (
                "Throughput kept beside a destination that hangs",
                live(|live| live.beside_hanging),
                AtLeast(0.9),
            ),
            (
                "Seconds from start to the first line, warm cache",
                live(|live| live.seconds_to_start),
                AtMost(0.2),
            ),
        ];
        let measured =
            |(name, figure, bound): (&str, Option<f64>, _)| Some((name.to_owned(), figure?, bound));
        Figures(targets.into_iter().filter_map(measured).collect())
    }
}

/// Three digits.
pub fn round(value: f64) -> String {
    let decimals = (2 - value.abs().max(1e-4).log10().floor() as i32).max(0) as usize;
    format!("{value:.decimals$}")
}

impl fmt::Display for Results {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(
            f,
            "{} lines, {} MiB. Every program gave the right count.\n",
            self.lines,
            self.bytes >> 20
        )?;
        writeln!(
            f,
            "| Job | Program | CPU s (range) | Million lines per CPU s | Peak MiB |\n|---|---|---|---|---|"
        )?;
        for row in &self.rows {
            let bound = |pick: fn(f64, f64) -> f64| {
                round(
                    row.costs
                        .iter()
                        .map(|cost| cost.cpu_seconds)
                        .fold(row.cpu(), pick),
                )
            };
            let (cpu, speed) = (round(row.cpu()), round(row.lines_per_cpu_second() / 1e6));
            writeln!(
                f,
                "| {} | {} | {cpu} ({} to {}) | {speed} | {:.0} |",
                row.job,
                row.program,
                bound(f64::min),
                bound(f64::max),
                row.memory()
            )?;
        }
        write!(f, "\n{}", self.targets())?;
        self.worst_pattern.map_or(Ok(()), |speed| {
            writeln!(
                f,
                "\n`{WORST_PATTERN}`: {} million lines per CPU second.",
                round(speed / 1e6)
            )
        })
    }
}
